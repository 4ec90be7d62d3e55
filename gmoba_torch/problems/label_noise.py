"""Row weights as a function of each row's margin, with a few parameters in place of one a row."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from gmoba_torch.prox import Box

_CLIP = 8.0  # of the margins, beyond which a model's confidence means nothing
_NOISE_ROUNDS = 10  # of EM for the chances of each mislabelling
_SHARPNESS = (0.7, 1.0, 1.4, 2.0, 2.8, 4.0)
_FIRST_GUESS = {"slope": 2.0, "relabel": 0.2}
_SEPARATED = 0.8  # the typical class's share of labels that the held-out models agree with
_PSEUDOCOUNT = 0.1  # keeps a mislabelling possible that was never seen

# From the rows to fit [count] and their targets [count, classes], to all rows' log-probabilities.
Fit = Callable[[Tensor, Tensor], Tensor]


class LabelNoise(nn.Module):
    """For each row, the log-odds that its label is right, and the classes that it may be instead.

    They come from models that never saw the row, and from the estimated chance of each
    mislabelling. Each round fits those models to the last round's beliefs.

        weight_j = sigmoid(slope·margin_j + offset of its class)
        target_j = weight_j·label_j + (1 − weight_j)·relabel·alternative_j
    """

    margins: Tensor
    alternatives: Tensor
    given: Tensor

    def __init__(self, labels: Tensor, classes: int, fit: Fit, folds: int, rounds: int) -> None:
        super().__init__()
        given = nn.functional.one_hot(labels, classes).double()
        belief, logs = given, torch.empty_like(given)
        for round_number in range(rounds):
            order = torch.randperm(
                len(labels), generator=torch.Generator().manual_seed(round_number)
            )
            for held in order.tensor_split(folds):
                rest = order[~torch.isin(order, held)]
                logs[held] = fit(rest, belief[rest])[held].to(logs).log_softmax(1)
            # Fits to noisy or soft targets are too unsure; the likelihood says by how much.
            tried = (_with_noise((k * logs).log_softmax(1), given) for k in _SHARPNESS)
            joint = max(tried, key=lambda joint: float(joint.logsumexp(1).sum()))
            belief = joint.softmax(1)
        others = joint.masked_fill(given > 0, -torch.inf)
        margins = joint[given > 0] - others.logsumexp(1)
        self.register_buffer("margins", _CLIP * (margins / _CLIP).tanh())
        self.register_buffer("alternatives", others.softmax(1))
        self.register_buffer("given", given)

    def untuned(self) -> dict[str, Tensor]:
        """Equal weights, and no new labels."""
        zeros = self.margins.new_zeros
        return {"slope": zeros(()), "offsets": zeros(self.given.shape[1]), "relabel": zeros(())}

    def first_guess(self, offset: float = -3.0) -> dict[str, Tensor]:
        """The default offset is strict, as a network learns even a lightly weighted label."""
        guess = _FIRST_GUESS | {"offsets": offset}
        return {name: value + guess[name] for name, value in self.untuned().items()}

    @staticmethod
    def constraint() -> dict[str, Box]:
        return {"slope": Box(0, torch.inf), "relabel": Box(0, 1)}

    def logits(self, x: dict[str, Tensor], rows: Tensor | slice = slice(None)) -> Tensor:
        return x["slope"] * self.margins[rows] + self.given[rows] @ x["offsets"]

    def targets(self, x: dict[str, Tensor], rows: Tensor | slice = slice(None)) -> Tensor:
        """The weight of each class in each row's loss, [rows, classes]."""
        kept = self.logits(x, rows).sigmoid()[:, None]
        return kept * self.given[rows] + (1 - kept) * x["relabel"] * self.alternatives[rows]

    def row_weights(self, x: dict[str, Tensor], rows: Tensor | slice) -> Tensor:
        """The same for a mean over these rows, [classes, rows]."""
        targets = self.targets(x, rows)
        return targets.T / len(targets)


def _with_noise(logs: Tensor, given: Tensor) -> Tensor:
    """log P(true class, given label) [rows, classes], with P(given | true) fitted by EM.

    A class that loses labels to others looks rarer than it is, so the classes' shares are fitted
    too, unless the classes overlap: then a wrong share cannot be told from noise.
    """
    joint, recalls = logs, given[given.argmax(1) == logs.argmax(1)].sum(0) / given.sum(0)
    separated = recalls.nanmedian() > _SEPARATED
    for _ in range(_NOISE_ROUNDS):
        belief = joint.softmax(1)
        counts = belief.T @ given + _PSEUDOCOUNT
        shift = ((belief.sum(0) + 1) / (logs.exp().sum(0) + 1)).log()
        logs = (logs + separated * shift).log_softmax(1)
        joint = logs + given @ (counts / counts.sum(1, keepdim=True)).log().T
    return joint
