"""How a point ended, and what to do about it."""

from enum import StrEnum


class ConvergenceWarning(UserWarning):
    """Some points did not converge, or an initializer's output was not used."""


class TableWarning(UserWarning):
    """Something in a table was merged, assumed or left out."""


class Status(StrEnum):
    """The outcome for one point. It compares equal to its lower-case name."""

    # Checkpoints store positions in this list, so new members go at the end.
    CONVERGED = "converged"
    MAX_STEPS = "max_steps"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    DIVERGED = "diverged"
    NON_FINITE = "non_finite"
    LOWER_NOT_CONVEX = "lower_not_convex"
    LOWER_NOT_SOLVED = "lower_not_solved"
    INTERRUPTED = "interrupted"
    TRAINED = "trained"
    DERIVATIVE_MISMATCH = "derivative_mismatch"
    INFEASIBLE = "infeasible"
    INTERPOLATED = "interpolated"
    MAX_EVALUATIONS = "max_evaluations"
    SETTLED = "settled"

    @property
    def message(self) -> str:
        """What happened, and what to change."""
        return _MESSAGES[self]

    @property
    def failed(self) -> bool:
        """Whether the point's figures are unusable, not merely short of the tolerance."""
        return self in (
            Status.DIVERGED,
            Status.NON_FINITE,
            Status.LOWER_NOT_CONVEX,
            Status.INFEASIBLE,
        )

    @property
    def code(self) -> int:
        """The number that stands for this status in tensors and checkpoints."""
        return list(Status).index(self)


RUNNING = -1
# The budget or the user ended the search, before it could succeed or fail.
CUT_SHORT = Status.MAX_STEPS, Status.TIME_LIMIT, Status.MAX_EVALUATIONS, Status.INTERRUPTED

_MESSAGES = {
    Status.CONVERGED: "The measured stationarity meets the tolerance.",
    Status.SETTLED: (
        "More work no longer changes the objectives, but the stationarity is above the tolerance, "
        "as it may be at a kink. y is solved, and the point is feasible."
    ),
    Status.MAX_STEPS: "The steps ran out. Raise max_steps, or continue with init=front.",
    Status.TIME_LIMIT: "The time ran out. Raise max_seconds, or continue with init=front.",
    Status.MAX_EVALUATIONS: (
        "The evaluations ran out. Raise max_evaluations, or continue with init=front."
    ),
    Status.STALLED: (
        "The point stopped moving, or met the stop rule, short of the tolerance. Use float64, "
        "raise tol, or move any kink of upper into regularizers. Write an equality h = 0 as the "
        "two constraints [h, -h]."
    ),
    Status.DIVERGED: (
        "The iterates diverged, and the last sound one is returned. Lower the step sizes (alpha "
        "first), use the default method, or bound an objective that is unbounded below."
    ),
    Status.NON_FINITE: (
        "The problem gives NaN or infinity at this point. Check the data and the start, and "
        "keep x where upper and lower are defined with a constraint."
    ),
    Status.LOWER_NOT_CONVEX: (
        "The lower level is not strongly convex in y here, so y and its objectives may not be "
        "unique, or a lower constraint is not convex in y. Add a ridge term to lower, which also "
        "breaks a linear program's ties, or, for a network, define lower_optimizer. For "
        "lower_equation, its Jacobian in y is singular here: check that it fixes every entry of y."
    ),
    Status.LOWER_NOT_SOLVED: (
        "y or its adjoints could not be solved accurately, so the stationarity is not reliable. "
        "Make lower smooth, add a ridge term to it, or use float64. Write an equality h = 0 as the "
        "two constraints [h, -h]. For a network, define lower_optimizer. A lower_equation may have "
        "no root here, or need a start nearer to one."
    ),
    Status.INTERRUPTED: "The run was interrupted. Continue with init=front, or from a checkpoint.",
    Status.DERIVATIVE_MISMATCH: (
        "Autograd's derivatives disagree with the problem's values, so the stationarity cannot be "
        "trusted. If rivals' entries of y are detached to model a game, define lower_equation in "
        "place of lower."
    ),
    Status.INFEASIBLE: (
        "No place was found that meets the constraints; front.violation says by how much. Loosen "
        "them, or start nearer to where they hold. Write an equality h = 0 as the two constraints "
        "[h, -h], as a square or an absolute value has no useful gradient there."
    ),
    Status.TRAINED: (
        "y is a plain training at this x, or is solved for each episode. No stationarity is "
        "claimed: compare the objectives with front.untuned, beside front.noise."
    ),
    Status.INTERPOLATED: (
        "y is a weighted average of models that share their early training, and x the same average "
        "of their last x. The objectives are this model's own. A plain training at x may differ."
    ),
}
