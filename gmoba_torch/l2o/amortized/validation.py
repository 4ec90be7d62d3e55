"""The network's fronts on held-out members, compared by hypervolume. None of them is solved."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gmoba_torch.core.hypervolume import volume
from gmoba_torch.core.weights import even_weights
from gmoba_torch.l2o.amortized.loss import predicted, respond
from gmoba_torch.l2o.amortized.members import Batch
from gmoba_torch.l2o.amortized.network import AmortizedInitializer

_POINTS_EACH = 4  # for each objective
_REDUCTION = 1e-3
_RAYS = 256  # as all earlier fronts are judged anew each time


def held_out_values(
    network: AmortizedInitializer, batches: Sequence[Batch], like: Tensor
) -> Tensor:
    """Φ [members, points, m] at even preferences and a solved y; infinite where that fails."""
    m, found = network.objectives, []
    wanted = even_weights(_POINTS_EACH * m if m > 1 else 1, m).to(like)
    for batch in batches:
        with torch.no_grad():
            output, x = predicted(network, batch, wanted.repeat(len(batch.contexts), 1))
        end = network.unroll(batch.oracle, output.iterate(x))
        point, sound = respond(batch, end.x, end.y, output.v, _REDUCTION)
        found.append(point.values.where(sound[:, None], torch.inf).view(-1, *wanted.shape))
    return torch.cat(found).cpu().double()


def shortfalls(history: Tensor) -> Tensor:
    """For fronts [times, members, points, m]: 1 less their mean share of each member's best
    hypervolume, [times]. The ranges are those between the best ends that were ever seen."""
    pool = history.transpose(0, 1).flatten(1, 2)
    ends = pool.take_along_dim(pool.argmin(1)[..., None], 1)
    ideal = ends.amin(1, keepdim=True)
    ranges = ends.amax(1, keepdim=True) - ideal
    # With one objective, or none in conflict, the ends coincide.
    ranges = ranges.where(ranges > 0, pool.nan_to_num(posinf=-torch.inf).amax(1, True) - ideal)
    scaled = ((history - ideal) / ranges.where(ranges > 0, 1.0)).nan_to_num(torch.inf)
    volumes = torch.tensor([[volume(front, _RAYS) for front in fronts] for fronts in scaled])
    return 1 - (volumes / volumes.amax(0)).nan_to_num(0).mean(1)
