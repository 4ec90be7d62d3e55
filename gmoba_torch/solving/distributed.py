"""Sharing a solve among processes."""

import dataclasses
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils._pytree import tree_map

from gmoba_torch.core.errors import InputError
from gmoba_torch.solving.front import Front


def process_group(distributed: bool, points: int) -> tuple[int, int]:
    """This process's rank, and the number of processes that share the points."""
    if not distributed:
        return 0, 1
    if not dist.is_initialized():
        raise InputError("distributed=True needs torch.distributed.init_process_group() first.")
    if points < dist.get_world_size():
        raise InputError(
            f"{dist.get_world_size()} processes cannot share {points} points. Ask for more."
        )
    return dist.get_rank(), dist.get_world_size()


def gather(front: Front, points: int) -> Front:
    """Every rank's points as one front, in the order of a single process."""
    if front.branches is not None:  # each rank has them all
        return front
    device = front.objectives.device
    names = ["x", "y", "objectives", "stationarity", "steps", "used_plain_start"]
    names += ["violation", "feasible", *["multipliers"] * (front.multipliers is not None)]
    own = tree_map(Tensor.cpu, {name: getattr(front, name) for name in names})
    parts: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(parts, (own, front.status, front.info))
    tensors, statuses, infos = zip(*parts, strict=True)
    status = [entry for part in statuses for entry in part]
    if len(status) != points:  # objectives that do not conflict: every rank has the one point
        return front
    order = torch.cat(
        [torch.arange(rank, points, len(parts)) for rank in range(len(parts))]
    ).argsort()
    joined = tree_map(lambda *columns: torch.cat(columns)[order].to(device), *tensors)
    info = dataclasses.replace(
        front.info,
        tol=max(info.tol for info in infos),
        evaluations=sum(info.evaluations for info in infos),
        notes={k: note for info in infos for k, note in info.notes.items()},
    )
    return dataclasses.replace(
        front[:],
        status=[status[i] for i in order],
        info=info,
        preferences=front.preferences,
        **joined,
    )
