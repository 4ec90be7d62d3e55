"""The one check for gradients that are missing, misplaced or not finite.

Every route tells it what it saw, and it decides what to say. A gradient may be 0 at one place or on
one batch, so nothing is called missing before several looks.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.layout import Layout, describe

_PATIENCE = 32  # looks at x's gradient before a running loop is warned
_OBJECTIVE_PATIENCE = 4
_SHOWN = 5  # entries that a message lists
_SAME = 1e-3  # two passes over the same data agree so well, on any device


@dataclass
class _Objective:
    looks: int = 0
    last: float = math.nan
    varied: bool = False  # in a way that its gradient does not explain
    has_graph: bool = False
    in_x: bool = False
    in_y: bool = False


class GradientCheck:
    """For objectives with these ``names``; those in ``regularized`` may be their g_i alone."""

    def __init__(self, names: Sequence[str], layout: Layout, regularized: Sequence[int]) -> None:
        self.names, self.layout, self.regularized = names, layout, regularized
        self._objectives = [_Objective() for _ in names]
        self._marks: dict[str, Tensor] = {}  # masks that stay on the device until they are read
        self._looks, self._counts = 0, [-2, -1]
        self._unlike_data = self._searched = False
        self._said: set[str] = set()
        self._remarks: dict[str, str] = {}

    def doubts(self, index: int) -> bool:
        """Whether this objective has shown no gradient yet."""
        return not (self._objectives[index].in_x or self._objectives[index].in_y)

    def note_objective(
        self, index: int, value: float, graph: bool, in_x: bool, in_y: bool, *, same_x: bool = False
    ) -> None:
        """One look at an objective. ``same_x`` says that only y has changed since the last."""
        seen = self._objectives[index]
        seen.has_graph, seen.in_x, seen.in_y = (
            seen.has_graph | graph,
            seen.in_x | in_x,
            seen.in_y | in_y,
        )
        changed = abs(value - seen.last) > 1e-5 * abs(value)
        seen.varied = (seen.varied and (same_x or not in_x)) or (
            changed and (same_x or not seen.in_x)
        )
        seen.looks, seen.last = seen.looks + 1, value

    def _mark(self, name: str, mask: Tensor) -> None:
        self._marks[name] = mask | self._marks[name] if name in self._marks else mask

    def note_skipped(self, objectives: Tensor) -> None:
        """A mask [m] of those that a batch gave no finite value or gradient."""
        self._mark("skipped", objectives)

    def note_x(self, gradient: Tensor) -> None:
        """A gradient [nx] through which x moves."""
        self._mark("reached", gradient != 0)
        self._looks += 1
        if self._looks & (self._looks - 1) == 0 and not gradient.is_meta:
            self._counts = [self._counts[1], int(self._marks["reached"].sum())]

    def note_not_finite(self, entries: Tensor) -> None:
        self._mark("not finite", entries)

    def remark(self, kind: str, message: str) -> None:
        """Something else that makes the gradients doubtful, as the lower level found it."""
        self._remarks[kind] = message

    def note_search(self) -> None:
        """x was tuned by values too, so a missing gradient has done no harm."""
        self._searched = True

    def note_copies(self, first: Tensor, second: Tensor) -> None:
        """The lower loss of two equal models."""
        self._unlike_data |= bool((first - second).abs() > _SAME * first.abs())

    @property
    def settled(self) -> bool:
        """Whether every objective depends on y and every entry of x was reached."""
        reached = self._counts[1] == self.layout.size
        return reached and all(seen.in_y for seen in self._objectives)

    @property
    def misleads(self) -> bool:
        """Whether some objective changes while its gradient says that it does not."""
        return any(seen.varied and not seen.in_y for seen in self._objectives)

    def without_gradient(self, least_looks: int = 1) -> list[str]:
        """The objectives whose values their gradients cannot account for."""
        return [
            self.names[index]
            for index, seen in enumerate(self._objectives)
            if seen.looks >= least_looks
            and not seen.in_y
            and (seen.varied or not (seen.has_graph or index in self.regularized))
        ]

    def messages(self, *, final: bool = True) -> dict[str, str]:
        """By kind of fault. Unless the run is over, only what more looks are unlikely to change."""
        messages = dict(self._remarks)
        silent = self.without_gradient(1 if final else _OBJECTIVE_PATIENCE)
        if silent and not self._searched:
            messages["objectives"] = (
                f"No gradient comes from {', '.join(silent)}, so x is not tuned for that. An "
                "error rate, argmax, sign, round, detach(), item() or NumPy has none, and nor has "
                "a goal that ignores the model that it is given. Use a smooth stand-in such as "
                "cross-entropy or a sigmoid."
            )
        # Minibatches reach new entries for as long as they bring new rows.
        stale = self._counts[0] == self._counts[1] and (final or self._looks >= _PATIENCE)
        stale &= not (self._searched and self.misleads)
        if stale and len(silent) < len(self.names) and (entries := self._entries("reached", False)):
            messages["entries"] = (
                f"No gradient reaches {entries}, which therefore cannot be tuned. Use x in lower "
                "or upper, without detach(), item(), round or a copy of it, or take these entries "
                "out of x."
            )
        if "skipped" in self._marks and self._marks["skipped"].any():
            names = [self.names[i] for i in self._marks["skipped"].nonzero()[:, 0].tolist()]
            messages["skipped"] = (
                f"Some batches gave NaN or infinity for {', '.join(names)}, as a mean over no rows "
                "does, and were skipped for that objective. Larger or stratified batches avoid it."
            )
        if entries := self._entries("not finite", True):
            messages["not finite"] = (
                f"Some steps gave NaN or infinity as the gradient of {entries}, and did not move "
                "them. Check the batches, lower the learning rate, or keep x where lower is "
                "defined with a constraint."
            )
        if self._unlike_data:
            messages["data"] = (
                "lower gave two values for equal models, so the twins see different data and x's "
                "gradient is noise. Take the batch outside lower, as from a loader, and do not "
                "advance an iterator or a counter in it."
            )
        return messages

    def warn(self) -> None:
        """For a user's own loop: say each thing once."""
        for kind, message in self.messages(final=False).items():
            if kind not in self._said:
                self._said.add(kind)
                warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _entries(self, mark: str, wanted: bool) -> str:
        """Those with this value in a mask, as a user would type them."""
        if mark not in self._marks or self._marks[mark].is_meta:
            return ""
        names, layout = [], self.layout
        masks = layout.pieces(self._marks[mark].cpu() == wanted)
        for path, mask in zip(layout.paths, masks, strict=True):
            name = describe(layout.name, path)
            if mask.numel() and mask.all():
                names.append(name)
            elif mask.any():
                names += [f"{name}{index}" for index in mask.nonzero()[:_SHOWN].tolist()]
        count = sum(int(torch.count_nonzero(mask)) for mask in masks)
        more = f" ({count} entries in all)" if count > len(names[:_SHOWN]) else ""
        return ", ".join(names[:_SHOWN]) + more
