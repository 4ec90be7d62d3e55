"""Averaging over the processes of ``torch.distributed``."""

import torch
import torch.distributed as dist
from torch import Tensor


def average_over_ranks(tensors: list[Tensor]) -> None:
    """Average in place over the ranks, in one message."""
    if tensors and dist.is_available() and dist.is_initialized():
        joined = torch.cat([tensor.reshape(-1) for tensor in tensors]) / dist.get_world_size()
        dist.all_reduce(joined)
        for tensor, part in zip(tensors, joined.split([t.numel() for t in tensors]), strict=True):
            tensor.data = part.view(tensor.shape).to(tensor)
