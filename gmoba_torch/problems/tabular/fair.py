"""A logistic regression with one weight for each cell of group and label, tuned against a gap."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import softplus

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError, require_choice
from gmoba_torch.problems.application import Split
from gmoba_torch.problems.reweighting import Reweighting, Rows
from gmoba_torch.problems.tabular.model import scores_of
from gmoba_torch.solving.front import Front
from gmoba_torch.tables.words import as_words, counted

CRITERIA = ("demographic_parity", "equalized_odds")
_MOST_GROUPS = 100
# Decisions are softened over scores of this size for so many rows, and less for more: enough rows
# must lie near the boundary to give a smooth slope.
_SOFTNESS, _SOFT_ROWS = 0.35, 1e3
_ROUNDED_GAP = 0.003  # the gap's kink at 0 is rounded over so much
_SHARPNESS = 8.0  # of the softplus that splits a signed weight
_PRIOR = 2e-4  # keeps the weights finite
_SAMPLE, _SAMPLE_PER_FEATURE = 10_000, 300  # rows to tune on; more would hardly move the fit
_FEWEST, _FEWEST_SHARE = 30, 0.05  # a group with fewer rows than both has no rate worth the name


def group_words(groups: Any, notes: list[str]) -> pd.Series:
    """Each row's group; several columns give their combinations."""
    frame = pd.DataFrame(groups)
    first, *others = (as_words(frame.iloc[:, j]) for j in range(frame.shape[1]))
    words = first.str.cat(others, sep=" & ") if others else first
    if not 2 <= words.nunique() <= _MOST_GROUPS:
        raise InputError(
            f"There are {words.nunique()} groups, and there must be 2 to {_MOST_GROUPS}. Choose "
            "another column, or bin a continuous one."
        )
    return words


def group_codes(words: pd.Series, training: Any, notes: list[str]) -> Tensor:
    """Numbers from 0. A group with too few ``training`` rows to measure gets −1."""
    counts = words[training].value_counts(sort=False)
    large = counts.index[counts >= min(_FEWEST, _FEWEST_SHARE * counts.sum())]
    if len(large) < 2:
        large = counts.index
    if (small := ~words.isin(large)).any():
        notes.append(f"Too small to measure, and left out of the gap: {counted(words[small])}.")
    return torch.as_tensor(large.get_indexer(words), dtype=torch.long)


class CellWeights(Reweighting):
    """1 + x [groups, classes] holds the cells' weights, and y a classifier:

        f   = the weighted mean loss + ‖y‖²/(2·rows)
        F_1 = a smooth error rate,   F_2 = a smooth gap between the groups' rates

    A negative weight trains its cell toward the other classes, as in the reduction of Agarwal et
    al. (2018). Positive weights cannot close a gap where the features hardly show the group.

    x is so short that the training rows serve to measure both. A long table is tuned on a sample
    that takes from each cell alike, with weights that undo this; ``decided`` reads any rows.
    Rows of the group −1 count for the error alone.
    """

    start_noise = 0.05
    scale: Tensor

    def __init__(self, train: Split, test: Split | None, classes: int, criterion: str) -> None:
        super().__init__()
        require_choice("criterion", criterion, CRITERIA)
        self.rows, self.test, self.classes, self.criterion = train, test, classes, criterion
        self.groups = 1 + int(train.groups.max())
        most = max(_SAMPLE, _SAMPLE_PER_FEATURE * train.features.shape[1])
        rows, scale = _sample(self._cells(train), most)
        whole = len(rows) == len(train.targets)
        self.validation: Split = (
            train if whole else Split(train.features[rows], train.targets[rows], train.groups[rows])
        )
        self.register_buffer("scale", scale.to(train.features))
        self.softness = _SOFTNESS * (len(rows) / _SOFT_ROWS) ** -0.25

    def _cells(self, data: Split) -> Tensor:
        return data.groups % (self.groups + 1) * self.classes + data.targets

    def _weights(self, data: Split) -> Tensor:
        """How many of the table's rows each row stands for."""
        return self.scale if data is self.validation else torch.ones_like(data.features[:, 0])

    def untuned_point(self) -> tuple[Tensor, Tensor]:
        like = self.rows.features
        return like.new_zeros(self.groups, self.classes), like.new_zeros(
            self.classes - 1, like.shape[1]
        )

    def _fitted_rows(self) -> Split:
        return self.validation

    def _row_weights(self, x: Tensor, rows: Rows) -> Tensor:
        signed = 1 + torch.cat([x, x.mean(0, keepdim=True)])
        own, other = (softplus(sign * signed, _SHARPNESS) for sign in (1, -1))
        same = torch.eye(self.classes, dtype=torch.bool, device=x.device)[:, None]
        by_cell = own.where(same, other / (self.classes - 1)).flatten(1)
        weights = by_cell.index_select(1, self._cells(self.validation)) * self.scale
        return weights / weights.sum()

    def _scores(self, y: Tensor, features: Tensor) -> Tensor:
        return scores_of(y, features, self.classes)

    def _ridge_term(self, x: Tensor, y: Tensor) -> Tensor:
        return y.square().sum() / (2 * len(self.scale))

    def _rates(self, data: Split, decisions: Tensor) -> tuple[Tensor, Tensor]:
        """Each class's rate [classes, strata, groups], and which [strata, groups] have rows."""
        strata = self.classes if self.criterion == "equalized_odds" else 1
        width, weights = self.groups + 1, self._weights(data)
        cells = (data.targets % strata) * width + data.groups % width
        counts = weights.new_zeros(strata * width).index_add(0, cells, weights)
        sums = decisions.new_zeros(self.classes, len(counts)).index_add(
            1, cells, decisions * weights
        )
        rates = (sums / counts.clamp_min(1)).view(self.classes, strata, width)
        return rates[..., :-1], counts.view(strata, width)[:, :-1] > 0

    def objectives_on(self, data: Split, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        decisions = (scores_of(y, data.features, self.classes) / self.softness).softmax(0)
        rates, filled = self._rates(data, decisions)
        means = rates.sum(2, keepdim=True) / filled.sum(1, keepdim=True).clamp_min(1)
        # For two groups and two classes, this is the difference of their rates.
        gap = (((rates - means) * filled).square().sum() + _ROUNDED_GAP**2).sqrt()
        weights = self._weights(data)
        return 1 - (decisions.gather(0, data.targets[None])[0] * weights).sum() / weights.sum(), gap

    def _prior_term(self, x: Tensor) -> Tensor:
        return _PRIOR * x.square().mean()

    def objective_names(self) -> Sequence[str]:
        return ["smooth error", "smooth gap"]

    def decided(self, data: Any, y: Tensor) -> dict[str, float]:
        """The accuracy, and the largest difference in a rate, of the classifier's own decisions."""
        predicted = scores_of(y.to(data.features), data.features, self.classes).max(0).indices
        rates, filled = self._rates(
            data, torch.nn.functional.one_hot(predicted, self.classes).T.to(data.features)
        )
        gap = rates.where(filled, -torch.inf).amax(2) - rates.where(filled, torch.inf).amin(2)
        return {
            "accuracy": float((predicted == data.targets).float().mean()),
            "gap": float(gap.max()),
        }

    def test_figures(self, one: Front) -> dict[str, float]:
        return self.decided(self.require_test(), one.y[0])


def _sample(cells: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """About ``most`` rows, among them all of each small cell, and the weight of each."""
    counts = cells.bincount()
    share = (0.8 * most / len(cells) * counts).clamp_min(0.2 * most / (counts > 0).sum()) / counts
    share = share.clamp_max(1) if len(cells) > 1.2 * most else torch.ones_like(share)
    rows = (torch.rand(len(cells), generator=make_generator("sample")) < share[cells]).nonzero()[
        :, 0
    ]
    return rows, (counts / cells[rows].bincount(minlength=len(counts)))[cells[rows]]
