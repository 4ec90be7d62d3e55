"""What is known of the front after a stage: its ranges, and the nodes that stand for it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import mix, ratio
from gmoba_torch.lower import Guess
from gmoba_torch.methods.adaptive.chebyshev import Aim
from gmoba_torch.methods.adaptive.descent import JUMP, Walkers
from gmoba_torch.methods.adaptive.nodes import Targets, across, pick_ends, pick_nodes, undominated
from gmoba_torch.methods.adaptive.state import CORNER_BLEND, AdaptiveState, on_host

TIE_BLEND = 0.1 * CORNER_BLEND  # prefers a true end to its corner, unless it is only weakly best
# A range is noise below these multiples of eps, times the objective's fall and its size.
_FALL_ROUNDING, _VALUE_ROUNDING = 4, 30
# Distances are shares of the ranges.
_OFF_TARGET, _BEATEN = 0.01, 1e-4  # well above the error of a point that has arrived
_ON_FLOOR, _FLOOR_WEIGHT = 0.005, 20.0  # a target so near an objective's least is held to it


def noise_floor(state: AdaptiveState, table: Tensor) -> Tensor:
    fall = (state.survey.first_values - table.amin(0)).abs()
    return torch.finfo(table.dtype).eps * (
        _FALL_ROUNDING * fall + _VALUE_ROUNDING * table.abs().amax(0)
    )


@dataclass(frozen=True)
class Archive:
    """Undominated walkers, with their ``values`` scaled from the ``ideal`` by the ranges."""

    nodes: Walkers
    values: Tensor  # on the host, [nodes, m]
    ends: Tensor  # row numbers, [m]
    ideal: Tensor
    scale: Tensor
    real: Tensor  # which ranges are more than noise, [m]

    @classmethod
    def of(cls, state: AdaptiveState, pool: Walkers, blend: float, gap: float) -> "Archive":
        """Nodes ``gap`` apart. At an end, the other objectives count ``blend`` times."""
        raw, scale = pool.point.values, state.survey.scale
        for _ in range(2):  # which points count depends on the ranges, and those on the points
            values = on_host(raw, scale)
            ends, useful = pick_ends(values, blend), undominated(values, TIE_BLEND)
            if len(scale) == 2:  # nothing may lie beyond an end
                useful &= ((values > values[ends].amin(0)) & (values < values[ends].amax(0))).all(1)
            table = raw[useful.index_fill(0, ends, True).to(raw.device)]
            ideal, ranges = table.amin(0), table.amax(0) - table.amin(0)
            real = ranges > noise_floor(state, table)
            scale = torch.where(real, ranges, scale)
        values = on_host(raw, scale, ideal)
        rows = pick_nodes(values, useful, ends, gap)
        ends = (rows[None] == ends[:, None]).int().argmax(1)
        return cls(pool.take(rows.to(raw.device)), values[rows], ends, ideal, scale, real)

    def scaled(self, raw: Tensor) -> Tensor:
        return on_host(raw, self.scale, self.ideal)

    def only(self, kept: Tensor) -> "Archive":
        """With the nodes in a mask, which must hold the ends."""
        nodes, ends = self.nodes.take(kept.to(self.scale.device)), (kept.cumsum(0) - 1)[self.ends]
        return Archive(nodes, self.values[kept], ends, self.ideal, self.scale, self.real)

    def beats(self, walkers: Walkers) -> Tensor:
        """Which walkers some node clearly dominates."""
        values = self.scaled(walkers.point.values)[:, None]
        return ((self.values <= values).all(2) & (self.values < values - _BEATEN).any(2)).any(1)

    def missed(self, walkers: Walkers) -> Tensor:
        """Which walkers, of those that heed every objective, found no front at their targets."""
        astray = across(self.scaled(walkers.point.values) - self.scaled(walkers.aim.target))
        aimed = (walkers.aim.share > 0).all(1).cpu()
        return aimed & (~(astray.norm(dim=1) <= _OFF_TARGET) | self.beats(walkers))

    def sent_to(
        self, state: AdaptiveState, targets: Targets, *, jump: bool, held: bool = True
    ) -> Walkers:
        """A walker for each target: the nearest node, about to try a blend of the nodes.

        With ``jump`` it takes the blend even if that is worse, and so may find another basin. On
        a surface, targets at an objective's least value are ``held`` to that boundary.
        """
        nodes, point, scale = self.nodes, self.nodes.point, self.scale
        weights = mix(nodes.weights, nodes.aim.mixing)[:, : len(scale)] * scale
        prior = targets.first_weights(ratio(weights, weights.sum(1, keepdim=True)))
        position, units = targets.position.to(scale), scale
        if held and len(scale) > 2 and state.survey.irregular:
            units = scale / torch.where(position < _ON_FLOOR, _FLOOR_WEIGHT, 1.0)
        aim = Aim.toward(
            self.ideal + position * scale,
            targets.share.to(scale),
            prior,
            scale,
            state.survey.end_blend,
            units,
        )
        blend = targets.safe_blend(point.x)
        x, y, v = (torch.tensordot(blend, t, dims=1) for t in (point.x, point.y, point.v))
        walkers = nodes.take(targets.linear.argmax(1).to(scale.device))
        walkers = walkers.redirected(aim, Guess(state.oracle.terms.project(x), y, v))
        return walkers.replace(kind=torch.full_like(walkers.kind, JUMP)) if jump else walkers
