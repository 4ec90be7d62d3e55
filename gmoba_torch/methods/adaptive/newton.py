"""The objectives' Hessians in x, measured once where x is short, for as long as they hold."""

import torch
from torch import Tensor

from gmoba_torch.core.rows import choose_rows, in_chunks, norm
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Response, lower_level

_LONGEST_X, _MOST_BYTES = 128, 2**23  # within these, one point for each entry is a cheap batch
_WIDTH_POWER, _REDUCTION = 0.3, 1e-3  # the differences' width is eps to this; y and v follow so far
_MISFIT = 0.05  # Hessians that predict the last change of gradient so well beat L-BFGS


def measured_hessians(oracle: Oracle, point: Response) -> Tensor:
    """[m, nx, nx] at one point, by differences of the gradients; no rows where that is dear."""
    size = point.x.shape[1]
    if (
        oracle.terms
        or oracle.conditions
        or size > _LONGEST_X
        or size * bytes_per_point(oracle) > _MOST_BYTES
    ):
        return point.x.new_zeros(0, 1, 1)
    width = torch.finfo(point.x.dtype).eps ** _WIDTH_POWER * (1 + norm(point.x))
    moves = width * torch.eye(size + 1, size).to(point.x)  # the last row stays in place
    copies = point.guess.take(torch.zeros_like(moves[:, 0], dtype=torch.long))
    found = in_chunks(
        lambda rows: lower_level(oracle).respond(rows, rows.x.new_full((len(rows),), _REDUCTION)),
        copies.replace(x=copies.x + moves),
        oracle.chunk,
    ).gradients
    hessians = ((found[:-1] - found[-1]) / width).transpose(0, 1)
    return ((hessians + hessians.mT) / 2).contiguous()


def newton_factors(
    hessians: Tensor, weights: Tensor, move: Tensor, change: Tensor
) -> tuple[Tensor, Tensor]:
    """The factors of Σ weights_i·H_i, and where that is definite and explains any last move."""
    predicted = (weights.T[..., None].to(move) * (move @ hessians)).sum(0)
    trusted = norm(predicted - change) <= _MISFIT * norm(change)
    if not trusted.any():
        return hessians, trusted
    factors, failed = torch.linalg.cholesky_ex(torch.tensordot(weights.to(move), hessians, dims=1))
    return choose_rows(failed == 0, factors, torch.eye(move.shape[1]).to(move)), trusted & (
        failed == 0
    )
