"""What a user must be told about a front."""

from gmoba_torch.core.status import Status
from gmoba_torch.methods.adaptive.places import widest_hole
from gmoba_torch.methods.run import Goal, Outcome
from gmoba_torch.solving.front import Front

_HOLE = 0.3  # of an objective's range
_VISIBLE = 0.05  # of an objective's range; a trained point that loses by less has only been unlucky


def front_warnings(front: Front, goal: Goal, outcome: Outcome) -> list[str]:
    expected = {Status.CONVERGED, Status.SETTLED, Status.TRAINED, Status.INTERPOLATED}
    expected |= {Status.MAX_STEPS} if 0 in (goal.tol, goal.max_steps) else set()
    wrong = not expected.issuperset(front.status) or bool(front.returned_start.any())
    wrong = wrong or not front.feasible.all() or (outcome.placed and _has_dominated(front))
    messages = [front.summary()] if wrong else []
    if outcome.doubts:
        messages.append(
            f"The front may be incomplete: {'; '.join(outcome.doubts)}. Unless the objectives "
            "agree, let initial_point draw more varied starts, try another seed, or pass starts as "
            "init."
        )
    spreads = outcome.placed and goal.preferences is None and goal.max_steps > 0
    if spreads and (hole := _hole(front)):
        messages.append(hole)
    return [*messages, *outcome.cautions]


def _has_dominated(front: Front) -> bool:
    """Whether a converged point is dominated, or a trained one by more than the noise."""
    dominated = front.dominated
    if not dominated.any() or (dominated & front.converged).any():
        return bool(dominated.any())
    if not {Status.TRAINED, Status.INTERPOLATED} & set(front.status):
        return False
    values = front.objectives * front.signs
    sound = values[front.sound_rows()]
    noise = _VISIBLE * (sound.amax(0) - sound.amin(0))
    noise = noise if front.noise is None else noise.fmax(front.noise)
    losses = values[dominated, None] - sound
    return bool(((losses >= 0).all(2) & (losses > noise).any(2)).any())


def _hole(front: Front) -> str:
    """A sentence on the widest gap between converged points, if it is a hole."""
    values, m = front.objectives[front.converged].cpu().double(), len(front.names)
    if m == 1 or len(values) < len(front) / 2:
        return ""
    ranges = values.amax(0) - values.amin(0)
    scaled = (values - values.amin(0)) / ranges.where(ranges > 0, 1.0)
    if (hole := widest_hole(scaled, _HOLE)) is None:
        return ""
    first, second = (", ".join(f"{v:.4g}" for v in values[row].tolist()) for row in hole[:2])
    return (
        f"The front has a hole: no converged point lies between ({first}) and ({second}), which is "
        f"{hole[2]:.0%} of an objective's range. The true front may be in pieces. If not, "
        "solve again with init=front, with more points, or with another seed."
    )
