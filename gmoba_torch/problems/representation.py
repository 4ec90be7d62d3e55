"""Meta-learning a representation that serves several tasks, clean and under attack."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from gmoba_torch.core.devices import seeded
from gmoba_torch.core.errors import InputError, require_number
from gmoba_torch.modules import ModuleVariable
from gmoba_torch.problems.application import Application, Split, cross_entropies, require_known
from gmoba_torch.solving.front import Front
from gmoba_torch.tables.arrays import Categories, Columns, unpack

_PARTS = ("images", "labels")

Weights = dict[str, Tensor]


class Representation(Application):
    """x is an encoder, and y holds a linear head [classes, features + 1] for each task:

        f   = mean over tasks of the loss on the training rows + ridge·‖y‖²/2
        F_1 = the same loss on the validation rows
        F_2 = that loss after each image moves by ε·tanh(3g/rms(g)), for its loss's gradient g

    F_2 is a smooth form of the fast gradient sign attack, and is differentiated through it.
    Solving adds prior·‖x‖²/2 to both objectives.

    Args:
        train, validation, test: lists with one (images, labels) for each task. Images are
            [rows, height, width] or [rows, channels, height, width]. ``test`` is optional.
        encoder: any module from images to features; a small convolutional one by default.
        epsilon: the most that the attack changes a pixel by.
        prior: without it the encoder saturates, which hides the attack's gradient and makes F_2
            nearly discontinuous.

    It runs in float32.
    """

    start_noise = 0.01

    def __init__(
        self,
        train: Sequence[tuple[Any, Any]],
        validation: Sequence[tuple[Any, Any]],
        test: Sequence[tuple[Any, Any]] | None = None,
        *,
        encoder: nn.Module | None = None,
        epsilon: float = 0.15,
        ridge: float = 0.01,
        prior: float = 1e-3,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_number("epsilon", epsilon)
        require_number("ridge", ridge)
        require_number("prior", prior, zero=True)
        if not train or len(validation) != len(train) or len(test or train) != len(train):
            raise InputError(
                "train, validation and test must each list one (images, labels) per task."
            )
        self.epsilon, self.ridge, self.prior = epsilon, ridge, prior
        self._columns = Columns(unpack("Each task of train", train[0], _PARTS)[0])
        if len(self._columns.shape) not in (2, 3):
            raise InputError(
                f"Each image has shape {list(self._columns.shape)}. Reshape the images to "
                "[rows, height, width] or [rows, channels, height, width]."
            )
        self._classes = [
            Categories(
                f"The labels of task {t + 1}",
                [unpack(f"task {t + 1}", s, _PARTS)[1] for s in splits],
            )
            for t, splits in enumerate(zip(train, validation, strict=True))
        ]
        self.training_rows = self._read("train", train)
        self.validation = self._read("validation", validation)
        self.test = None if test is None else self._read("test", test)
        images = self.training_rows.features[:2]
        with seeded(seed):
            self.encoder = ModuleVariable(
                _small_encoder(images.shape[1]) if encoder is None else encoder
            )
            self.float()
            self._width = self.encoder.build(self.encoder.initial(), images)(images)[0].numel() + 1

    def _read(self, name: str, tasks: Sequence[Any]) -> Split:
        """All tasks' rows in one split, so that one pass of the encoder serves them."""
        images, labels = [], []
        for t, (task, classes) in enumerate(zip(tasks, self._classes, strict=True)):
            where = f"task {t + 1} of {name}"
            pictures, given = unpack(where, task, _PARTS)
            rows = self._columns.read(where, pictures).float()
            images.append(rows if rows.ndim == 4 else rows[:, None])
            labels.append(require_known(where, classes.encode(where, given)))
        return _Tasks(torch.cat(images), torch.cat(labels), [len(part) for part in labels])

    def untuned_point(self) -> tuple[Weights, Weights]:
        like = self.training_rows.features
        heads = {
            f"task{t + 1}": like.new_zeros(len(c.labels), self._width)
            for t, c in enumerate(self._classes)
        }
        return self.encoder.initial(), heads

    def _scores(
        self, data: Any, images: Tensor, x: Weights, y: Weights
    ) -> list[tuple[Tensor, Tensor]]:
        features = nn.functional.pad(self.encoder(x, images).flatten(1), (0, 1), value=1.0)
        tasks = zip(
            y.values(), features.split(data.sizes), data.targets.split(data.sizes), strict=True
        )
        return [(head @ rows.T, labels) for head, rows, labels in tasks]

    def _loss(self, data: Any, images: Tensor, x: Weights, y: Weights) -> Tensor:
        losses = [cross_entropies(*task).mean() for task in self._scores(data, images, x, y)]
        return torch.stack(losses).mean()

    def _attack(self, data: Any, x: Weights, y: Weights) -> tuple[Tensor, Tensor]:
        """The attacked images, and the clean loss that their gradient came from."""
        slope, clean = torch.func.grad_and_value(lambda images: self._loss(data, images, x, y))(
            data.features
        )
        slope = slope * len(slope)
        size = (slope.square().mean((1, 2, 3), keepdim=True) + 1e-12).sqrt()
        return data.features + self.epsilon * (3 * slope / size).tanh(), clean

    def lower(self, x: Weights, y: Weights) -> Tensor:
        data = self.training_rows
        return self._loss(data, data.features, x, y) + self.ridge / 2 * _squared_length(y)

    def upper(self, x: Weights, y: Weights) -> Sequence[Tensor]:
        penalty = self.prior / 2 * _squared_length(x)
        return [loss + penalty for loss in self.objectives_on(self.validation, x, y)]

    def objectives_on(self, data: Any, x: Weights, y: Weights) -> Sequence[Tensor]:
        attacked, clean = self._attack(data, x, y)
        return clean, self._loss(data, attacked, x, y)

    def objective_names(self) -> Sequence[str]:
        return ["clean loss", "adversarial loss"]

    def test_figures(self, one: Front) -> dict[str, float]:
        data, (x, y) = self.require_test(), self.placed_point(one, 0)
        figures, attacked = {}, self._attack(data, x, y)[0]
        for name, images in (("clean", data.features), ("adversarial", attacked)):
            hits = [
                scores.argmax(0) == labels for scores, labels in self._scores(data, images, x, y)
            ]
            figures[f"{name} accuracy"] = float(torch.cat(hits).float().mean())
        return figures | super().test_figures(one)


class _Tasks(Split):
    def __init__(self, images: Tensor, labels: Tensor, sizes: list[int]) -> None:
        super().__init__(images, labels)
        self.sizes = sizes


def _squared_length(weights: Weights) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in weights.values()]).square().sum()


def _small_encoder(channels: int) -> nn.Module:
    """Smooth, as the attack is differentiated; and bounded, so that the ridge keeps its effect."""
    encoder = nn.Sequential(
        nn.Conv2d(channels, 4, kernel_size=3, stride=2, padding=1),
        nn.Tanh(),
        nn.AdaptiveAvgPool2d(4),
        nn.Flatten(),
        nn.Linear(64, 12),
        nn.Tanh(),
    )
    for name, parameter in encoder.named_parameters():
        # torch's default gives features too small for the heads to use without tuning.
        if name.endswith("weight"):
            nn.init.orthogonal_(parameter, gain=2.0)
    return encoder
