"""The lower level as a method sees it, written once for every kind.

``lower_level`` chooses the problem's ``Solver`` at its first call, and leaves it with the oracle.
``values`` and ``respond`` then build on that solver's ``Solution``: the objectives, the adjoints,
the hypergradients, and how far to trust them. A problem's own ``lower_solver`` only supplies the
start, so its y is checked, refined and differentiated like any other.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.budget import Tally
from gmoba_torch.core.devices import as_user
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import choose_rows, dot, norm, ratio
from gmoba_torch.derivatives.linearization import pull_back, rows_of_jacobian
from gmoba_torch.derivatives.oracle import Oracle, Plan
from gmoba_torch.lower import base
from gmoba_torch.lower.active_set import ActiveSets
from gmoba_torch.lower.conditions import convex_along_chords, ignores_x, require_smooth_constraints
from gmoba_torch.lower.dense import Dense
from gmoba_torch.lower.epigraph import Epigraph
from gmoba_torch.lower.newton import Smooth
from gmoba_torch.lower.programs import Programs
from gmoba_torch.lower.working_set import WorkingSet

SOLVERS: list[type[base.Solver]] = [Smooth, WorkingSet, ActiveSets, Programs, Dense]
"""The kinds of lower level. The first that suits a problem solves it."""

_OPTIMAL = 3e-3  # of y's length; a library's default tolerance leaves less
_OVERSHOOT = 3.0  # times the tolerance: how far a rescue aims past the edge of feasibility


def lower_level(oracle: Oracle) -> "LowerLevel":
    """The problem's lower level. A problem that no kind can take is refused at the first call."""
    if oracle.solver is None:
        uncounted = oracle.aside()
        uncounted.plan, uncounted.tally = Plan("loop"), Tally()
        if oracle.lower_limits:
            require_smooth_constraints(uncounted)
        oracle.solver = next(filter(None, (kind.suiting(uncounted) for kind in SOLVERS)))
        if oracle.lower_limits and oracle.lower_term is None:
            oracle.solver.x_only_limits = ignores_x(uncounted)
    return LowerLevel(oracle, oracle.solver)


@dataclass(frozen=True)
class LowerLevel:
    """The solve's one ``solver``, on an oracle or a view of it. All state is the solver's.

    ``reduction`` [points] is how far the guesses' errors must shrink; without it, they are solved
    accurately.
    """

    oracle: Oracle
    solver: base.Solver

    def solve(self, x: Tensor, y: Tensor, reduction: Tensor | None = None) -> base.Solution:
        """y*(x) from the guess y [points, ny]."""
        return self._refined(x, y, self._users_y(x, y), reduction)

    def values(self, x: Tensor, y: Tensor, reduction: Tensor | None = None) -> Tensor:
        """F_i + g_i at y*(x), [points, m], from the guess y. It solves for no adjoint."""
        return self.oracle.objectives(x, self.solve(x, y, reduction).y)

    def respond(
        self,
        guess: base.Guess,
        reduction: Tensor | None = None,
        *,
        probe: bool = False,
        corrected: bool = False,
    ) -> base.Response:
        """y*(x), the objectives' implicit gradients, and how far to trust both.

        ``corrected`` cancels the first-order effect on the values of the error left in y.
        ``probe`` also looks for a fault of the lower level that the gradients need not meet.
        """
        with self.oracle.differentiating():
            return self._response(guess, reduction, probe, corrected)

    def _response(
        self, guess: base.Guess, reduction: Tensor | None, probe: bool, corrected: bool
    ) -> base.Response:
        oracle, x, accuracy = self.oracle, guess.x, base.full_accuracy(guess.x.dtype)
        given = self._users_y(x, guess.y)
        solution = self._refined(x, guess.y, given, reduction)
        y, solved, system = solution.y, solution.solved, solution.system
        upper = oracle.at(x, y)
        direct, rhs = upper.upper_gradients()
        adjoints, regular, reached = system.solve_transposed(rhs, guess.v)
        oracle.tally.count(rhs.shape[0] * rhs.shape[1])
        gradients = direct - system.x_products(adjoints)
        if oracle.terms.has_integers:  # no small move can change them
            gradients = gradients.masked_fill(oracle.terms.whole(x), 0)
        if probe:
            regular = regular & system.probe(rhs)
        # NaN in the lower level must show, even where the objectives never touch it.
        values = upper.objectives + 0 * system.local.lower_value[:, None]
        v, accurate, error = guess.v, torch.ones_like(solved), None
        if (residual := system.error()) is not None:
            v = adjoints
            accurate = accurate if reduction is None or system.exact else reduction <= accuracy
            effect = dot(v, residual[:, None])  # F(y) − F(y*), to first order
            # The solver's own test can miss an error in y that the objectives would show.
            shows = effect.abs() > accuracy**0.5 * (values.abs() + system.spread(rhs))
            solved = solved & ~(accurate & shows.any(1))
            values = values + 0 * residual.sum(1, keepdim=True)
            if corrected:
                values, error = choose_rows(solved, values - effect, values), effect.abs()
        solved = solved & reached
        if given is not None and probe and reduction is None:  # only a measurement judges it
            solved = solved & ~self._misses(x, given, y, solved)
        response = base.Response(
            x, y, v, values, gradients, regular, solved, accurate=accurate, error=error
        )
        if oracle.columns > oracle.m:
            partials = torch.cat([direct * oracle.extent.widths, rhs], 2)[:, oracle.m :]
            tolerances = base.constraint_tolerances(norm(partials))
            response = response.split(oracle.m).replace(limit_tolerances=tolerances)
        return self._with_violation(response, solution, probe) if oracle.lower_limits else response

    def _with_violation(
        self, response: base.Response, solution: base.Solution, probe: bool
    ) -> base.Response:
        """With the lower violation and, where no y is feasible, a move of x toward one."""
        oracle, local, infeasible = self.oracle, solution.system.local, solution.infeasible
        assert infeasible is not None
        x, limits = local.x, local.lower_limits[:, : oracle.lower_limits]
        values, slopes = limits.detach(), solution.system.limit_slopes()
        if probe and not self.solver.quadratic:
            binding = (solution.multipliers != 0) | infeasible[:, None]
            convex = convex_along_chords(oracle, response.x, response.y, values, slopes, binding)
            response = response.replace(convex=response.convex & convex)
        if len(alone := ((slopes == 0) & (values > 0)).any(0).nonzero()[:, 0]):  # set by x alone
            in_x = norm(rows_of_jacobian(limits[:, alone], x) * oracle.extent.widths)
            slopes = slopes.index_copy(1, alone, slopes[:, alone].hypot(in_x))
            infeasible = infeasible | (values > base.constraint_tolerances(slopes))[:, alone].any(1)
        tolerances, slopes = base.constraint_tolerances(slopes), slopes.where(slopes > 0, 1.0)
        rescue = torch.zeros_like(response.x)
        if infeasible.any():
            # The least violation is a distance from the x with a feasible y, so follow its slope.
            excess = (values / slopes).clamp_min(0) * infeasible[:, None]
            slope = pull_back([limits], [excess / slopes], [x])[0]
            fall = dot(excess, excess + _OVERSHOOT * (tolerances / slopes) ** 1.2)
            rescue = -slope * ratio(fall, dot(slope, slope))[:, None]
        # The tolerance is scaled so that the largest value stands for the worst in its own units.
        violation, worst = solution.violation, (values / tolerances).amax(1)
        tolerance = torch.where(worst > 0, violation / worst, 1.0)
        found = {"rescue": rescue, "multipliers": solution.multipliers}
        return response.replace(lower_violation=violation, lower_tolerance=tolerance, **found)

    def _refined(
        self, x: Tensor, y: Tensor, given: Tensor | None, reduction: Tensor | None
    ) -> base.Solution:
        start = y if given is None else given.where(given.isfinite(), y)
        return self.solver.solve(self.oracle, x, start, reduction)

    def _users_y(self, x: Tensor, y: Tensor) -> Tensor | None:
        """The answers of the problem's ``lower_solver``, if it has one."""
        oracle, rows = self.oracle, []
        if oracle.lower_solver is None:
            return None
        for one_x, one_y in zip(x.detach(), y.detach(), strict=True):
            oracle.tally.count(1)
            given_x = oracle.x_layout.unflatten(one_x.clone())
            answer = as_user(oracle.lower_solver, given_x, oracle.y_layout.unflatten(one_y.clone()))
            try:
                rows.append(oracle.y_layout.row_of(answer, one_y))
            except (InputError, TypeError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"lower_solver must return the solved y, as tensors or arrays with the shapes "
                    f"{list(oracle.y_layout.shapes)}, but gave {type(answer).__name__}: {error}"
                ) from error
        return torch.stack(rows)

    def _misses(self, x: Tensor, given: Tensor, y: Tensor, solved: Tensor) -> Tensor:
        """Where ``lower_solver`` gave no optimum, by the refined y. The user is told so."""
        error = norm(given - y) / (norm(y) + torch.finfo(given.dtype).eps ** 0.25)
        wrong = solved & ~(error <= _OPTIMAL)
        if wrong.any() and (wrong := wrong & ~self._as_good(x, given, y)).any():
            self.oracle.check.remark(
                "lower_solver",
                f"lower_solver gave a y that is not optimal for the lower level: it is off by "
                f"{float(error[wrong].nan_to_num(torch.inf).max()):.1%} of y's length. Tighten its "
                "tolerance, and check that it minimises the same function, with the same factors.",
            )
        return wrong

    def _as_good(self, x: Tensor, y: Tensor, solved: Tensor) -> Tensor:
        """Whether y is another solution: feasible, and with no higher f + g."""
        oracle, tolerance = self.oracle, torch.finfo(y.dtype).eps ** 0.4
        if oracle.equation or (oracle.lower_term and not oracle.lower_term.polyhedral):
            return torch.zeros_like(y[:, 0], dtype=torch.bool)
        here, there = (Epigraph(oracle).start(x, rows) for rows in (y, solved))
        inside = (here.lower_limits <= tolerance * (1 + norm(y))[:, None]).all(1)
        size = norm(there.lower_gradient[:, : y.shape[1]]) * norm(solved)
        return inside & (here.lower_value - there.lower_value <= tolerance * size)
