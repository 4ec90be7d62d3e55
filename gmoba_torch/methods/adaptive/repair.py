"""A second chance for final points that came out dominated, or on top of another."""

import moocore
import torch
from torch import Tensor

from gmoba_torch.core.weights import farthest_first
from gmoba_torch.methods.adaptive import fronts, spread
from gmoba_torch.methods.adaptive.stages import Final
from gmoba_torch.methods.adaptive.state import AdaptiveState, on_host

_ROUNDS = 3  # later ones gain next to nothing
_MOST_POINTS = 300  # a larger front can spare some
_CANDIDATES_PER_POINT = 6  # enough to find each hole's middle
_USUAL_QUANTILE, _BREAK = 0.75, 1.5  # a gap this much wider than most is a break
_REPEAT = 0.1  # of an even spacing: nearer points add nothing


def repaired(state: AdaptiveState, stage: Final) -> AdaptiveState:
    """The finished state, with any wasted walkers sent to the emptiest places on the front."""
    walkers, scale = state.walkers, state.survey.scale
    # A rank sees only its share, so it cannot tell a hole from another rank's point.
    free_to_move = state.oracle.m > 1 and state.task.ranks == 1 and not len(state.task.preferences)
    if not free_to_move or stage.repairs >= _ROUNDS or len(walkers) > _MOST_POINTS:
        return state
    useful = _useful(state)
    if useful.all() or useful.sum() < 2:
        return state

    nodes = walkers.take(useful)
    values = on_host(nodes.point.values, scale)
    count = _CANDIDATES_PER_POINT * len(walkers)
    candidates = spread.evenly(
        values,
        nodes.aim.share.cpu().double(),
        spread.pick_ends(values, state.survey.end_blend),
        count,
    )
    wasted = (~useful).nonzero()[:, 0]
    if stage.repairs:  # a wide hole that withstood a second try is a true break in the front
        reach = (torch.cdist(candidates.position, values) * (candidates.linear > 0)).amax(1)
        usual = (
            torch.cdist(values, values).fill_diagonal_(torch.inf).amin(1).quantile(_USUAL_QUANTILE)
        )
        candidates = candidates.take(
            reach.argsort()[: max(int((reach < _BREAK * usual).sum()), len(wasted))]
        )
    places = torch.cat([values, candidates.position])
    chosen = farthest_first(places, len(walkers), list(range(len(values))))[len(values) :]
    targets = candidates.take((chosen - len(values)).clamp_min(0))
    # With a share in every objective, a target cannot slide along the boundary.
    targets = targets.replace(share=targets.share + spread.TOKEN_SHARE)
    return state.replace(
        walkers=walkers.put(wasted, fronts.sent_to(state, targets, nodes, scale)),
        done=useful,
        stage=stage.replace(repairs=stage.repairs + 1),
    )


def _useful(state: AdaptiveState) -> Tensor:
    """Which walkers are sound, undominated and the first at their place."""
    sound = state.walkers.usable & ~state.escaped
    if not sound.any():
        return sound
    values = on_host(state.walkers.point.values[sound], state.survey.scale)
    repeats = (torch.cdist(values, values) < _REPEAT / len(sound)).tril(-1)
    undominated = torch.as_tensor(moocore.is_nondominated(values.numpy()))
    keep = undominated & ~(repeats & undominated).any(1)
    return sound.masked_scatter(sound, keep.to(sound.device))
