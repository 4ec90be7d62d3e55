"""A logistic regression with one weight for each cell of group and label, tuned against a gap."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import softplus

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError, require_choice
from gmoba_torch.problems.application import Reweighting, Rows, Split
from gmoba_torch.problems.tabular.model import scores_of
from gmoba_torch.solving.front import Front

CRITERIA = ("demographic_parity", "equalized_odds")
_MOST_GROUPS = 100
# Decisions are softened over scores of this size for so many rows, and less for more: enough rows
# must lie near the boundary to give a smooth slope.
_SOFTNESS, _SOFT_ROWS = 0.35, 1e3
_ROUNDED_GAP = 0.003  # the gap's kink at 0 is rounded over so much
_SHARPNESS = 8.0  # of the softplus that splits a signed weight
_PRIOR = 2e-4  # keeps the weights finite
_SAMPLE, _SAMPLE_PER_FEATURE = 10_000, 300  # rows to tune on; more would hardly move the fit
_SMALL_GROUP = 30  # rows; with fewer, one decision moves a rate by more than the usual max_gap
_SCORES = 4_000_000  # held at once


def group_codes(groups: Any, notes: list[str]) -> Tensor:
    """A number from 0 for each distinct value, or row of values. A missing one is a group too."""
    columns = [pd.factorize(column)[0] for _, column in pd.DataFrame(groups).items()]
    codes = torch.as_tensor(pd.MultiIndex.from_arrays(columns).factorize()[0], dtype=torch.long)
    sizes = codes.bincount()
    if not 2 <= len(sizes) <= _MOST_GROUPS:
        raise InputError(
            f"There are {len(sizes)} groups, and there must be 2 to {_MOST_GROUPS}. Choose "
            "another column, or bin a continuous one."
        )
    if sizes.min() < min(_SMALL_GROUP, int(sizes.max()) / 2):
        notes.append(
            f"The smallest group has {int(sizes.min())} row(s). It counts in the gap as any other "
            "does, which can cost much accuracy. Merge it with another if that suits your purpose."
        )
    return codes


class CellWeights(Reweighting):
    """1 + x [groups, classes] holds the cells' weights, and y a classifier:

        f   = the weighted mean loss + ‖y‖²/(2·rows)
        F_1 = a smooth error rate,   F_2 = a smooth gap between the groups' rates

    A negative weight trains its cell toward the other classes, as in the reduction of Agarwal et
    al. (2018). Positive weights cannot close a gap where the features hardly show the group.

    x is so short that the training rows serve to measure both. A long table is tuned on a sample
    that takes from each cell alike, with weights that undo this; ``decided`` reads any rows.

    If the features of ``train`` are held-out probabilities, ``served`` has the same rows as the
    finished model sees them.
    """

    start_noise = 0.05
    scale: Tensor

    def __init__(
        self,
        train: Split,
        test: Split | None,
        classes: int,
        criterion: str,
        served: Split | None = None,
    ) -> None:
        super().__init__()
        require_choice("criterion", criterion, CRITERIA)
        self.rows, self.test, self.classes, self.criterion = train, test, classes, criterion
        self.served = served
        self.groups = 1 + max(int(own.groups.max()) for own in (train, test or train))
        most = max(_SAMPLE, _SAMPLE_PER_FEATURE * train.features.shape[1])
        rows, scale = _sample(self._cells(train), most)
        whole = len(rows) == len(train.targets)
        self.validation: Split = (
            train if whole else Split(train.features[rows], train.targets[rows], train.groups[rows])
        )
        self.register_buffer("scale", scale.to(train.features))
        self.softness = _SOFTNESS * (len(rows) / _SOFT_ROWS) ** -0.25

    def _cells(self, data: Split) -> Tensor:
        return data.groups * self.classes + data.targets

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
        own, other = (softplus(sign * (1 + x), _SHARPNESS) for sign in (1, -1))
        same = torch.eye(self.classes, dtype=torch.bool, device=x.device)[:, None]
        by_cell = own.where(same, other / (self.classes - 1)).flatten(1)
        weights = by_cell.index_select(1, self._cells(self.validation)) * self.scale
        return weights / weights.sum()

    def _scores(self, y: Tensor, features: Tensor) -> Tensor:
        return scores_of(y, features, self.classes)

    def _ridge_term(self, x: Tensor, y: Tensor) -> Tensor:
        return y.square().sum() / (2 * len(self.scale))

    def _rates(self, data: Split, decisions: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The rates [..., strata, groups] of decisions [..., rows], and which cells have rows."""
        strata = self.classes if self.criterion == "equalized_odds" else 1
        cells = ((data.targets % strata) * self.groups + data.groups).to(weights.device)
        counts = weights.new_zeros(strata * self.groups).index_add(0, cells, weights)
        sums = weights.new_zeros(*decisions.shape[:-1], len(counts))
        rates = sums.index_add(-1, cells, decisions * weights) / counts.clamp_min(1)
        return rates.unflatten(-1, (strata, -1)), counts.view(strata, -1) > 0

    def objectives_on(self, data: Split, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        decisions = (scores_of(y, data.features, self.classes) / self.softness).softmax(0)
        weights = self._weights(data)
        rates, filled = self._rates(data, decisions, weights)
        means = rates.sum(2, keepdim=True) / filled.sum(1, keepdim=True).clamp_min(1)
        # For two groups and two classes, this is the difference of their rates.
        gap = (((rates - means) * filled).square().sum() + _ROUNDED_GAP**2).sqrt()
        return 1 - (decisions.gather(0, data.targets[None])[0] * weights).sum() / weights.sum(), gap

    def _prior_term(self, x: Tensor) -> Tensor:
        return _PRIOR * x.square().mean()

    def objective_names(self) -> Sequence[str]:
        return ["smooth error", "smooth gap"]

    def decided(self, data: Split, y: Tensor) -> dict[str, Tensor]:
        """Each classifier's accuracy [points], and its largest difference in a rate.

        In float64, as ``predict`` decides, so that both agree on a row near the boundary.
        """
        design, classes = data.features.cpu().double(), torch.arange(self.classes)[:, None]
        accuracies, gaps = [], []
        for part in y.cpu().double().split(1 + _SCORES // (len(design) * self.classes)):
            predicted = scores_of(part, design, self.classes).max(1, keepdim=True).indices
            rates, filled = self._rates(data, predicted == classes, design.new_ones(len(design)))
            gaps.append(
                (rates.where(filled, 0).amax(3) - rates.where(filled, 1).amin(3)).amax((1, 2))
            )
            accuracies.append((predicted[:, 0] == data.targets.cpu()).double().mean(1))
        return {"accuracy": torch.cat(accuracies), "gap": torch.cat(gaps)}

    def test_figures(self, one: Front) -> dict[str, float]:
        return {name: float(own) for name, own in self.decided(self.require_test(), one.y).items()}


def _sample(cells: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """About ``most`` rows, among them all of each small cell, and the weight of each."""
    counts = cells.bincount()
    share = (0.8 * most / len(cells) * counts).clamp_min(0.2 * most / (counts > 0).sum()) / counts
    share = share.clamp_max(1) if len(cells) > 1.2 * most else torch.ones_like(share)
    rows = (torch.rand(len(cells), generator=make_generator("sample")) < share[cells]).nonzero()[
        :, 0
    ]
    return rows, (counts / cells[rows].bincount(minlength=len(counts)))[cells[rows]]
