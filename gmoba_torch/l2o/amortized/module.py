"""An amortized network as a plain module, for export, compilation, ``vmap`` and autograd."""

import copy
from functools import reduce
from operator import getitem
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.layout import KeyPath
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.problem import Variable


class FrontNetwork(nn.Module):
    """x [members, points, …] from contexts [members, …] and preferences [points, m].

    Args:
        network: a ``Feedforward``, which is copied.
        terms: the g_i and X whose prox ends the network.
        entries: the keys and shape of each tensor of a context, in the order in which the network
            takes them as one row; None if it takes the contexts as they are.
    """

    def __init__(
        self,
        network: Any,
        terms: NonsmoothTerms,
        entries: list[tuple[KeyPath, tuple[int, ...]]] | None,
    ) -> None:
        super().__init__()
        self.network, self.terms, self.entries = copy.deepcopy(network), terms, entries
        for unused in ("for_y", "shared", "per_layer"):
            if hasattr(self.network, unused):
                delattr(self.network, unused)

    def _rows(self, contexts: Any, preferences: Tensor) -> Tensor:
        assert self.entries is not None
        if not self.entries:  # a network for one problem, which reads no context
            return preferences.new_zeros(1 if contexts is None else contexts.shape[0], 0)
        parts = []
        for path, shape in self.entries:
            try:
                tensor = reduce(getitem, path, contexts)
            except (LookupError, TypeError):
                tensor = None
            if not isinstance(tensor, Tensor) or tensor.ndim < 1 or tensor.shape[1:] != shape:
                name = "contexts" + "".join(f"[{key!r}]" for key in path)
                raise InputError(f"{name} must be a tensor of shape {['members', *shape]}.")
            parts.append((tensor.flatten(1) if shape else tensor[:, None]).to(self.network.centre))
        return torch.cat(parts, 1)

    def forward(self, contexts: Any, preferences: Tensor) -> Variable:
        network = self.network
        if preferences.ndim != 2 or preferences.shape[1] != network.objectives:
            raise InputError(f"preferences must have the shape [points, {network.objectives}].")
        contexts = contexts if self.entries is None else self._rows(contexts, preferences)
        shares = preferences / preferences.sum(1, keepdim=True)
        members, points = tree_leaves(contexts)[0].shape[0], shares.shape[0]
        # torch's kernels treat a length of 1 apart, and an export would keep that for any length.
        if _is_free_and_one(members):
            contexts = tree_map(_with_spare_row, contexts)
        if _is_free_and_one(points):
            shares = _with_spare_row(shares)
        shares = shares.expand(tree_leaves(contexts)[0].shape[0], -1, -1)
        z = network.in_units(network.standard_x(contexts, shares), shares)
        x = network.placed(z.flatten(0, 1), self.terms).reshape(z.shape)
        return network.layouts[0].unflatten(x[:members, :points])


def _is_free_and_one(length: Any) -> bool:
    """Whether an export leaves this length free, while its example has only one row."""
    if torch.compiler.is_dynamo_compiling() or not isinstance(length, torch.SymInt):
        return False
    return length.node.hint == 1


def _with_spare_row(rows: Tensor) -> Tensor:
    return torch.cat([rows, rows.select(0, 0)[None]])
