"""Label cleaning: a weight for each training row, tuned against several validation sets.

With a linear model, x has a logit for each row, and the rows of least weight are the suspects.
With a network, x is the few parameters of ``LabelNoise``, which weigh each row by its margin.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any

import torch
from torch import Tensor, nn

from gmoba_torch.core.devices import seeded
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.modules import ModuleVariable
from gmoba_torch.problems.application import Reweighting, Rows, Split, require_known, row_losses
from gmoba_torch.problems.label_noise import LabelNoise
from gmoba_torch.solving.front import Front
from gmoba_torch.tables.arrays import Categories, Columns, unpack
from gmoba_torch.training.optimized import checked_optimizer

_FOLDS, _ROUNDS = 3, 3  # of the reference networks; more gain little
_EVALUATION_ROWS = 512
_PARTS = ("features", "labels")


class LabelCleaning(Reweighting):
    """x [rows] holds a logit for each training row, and y [classes, features + 1] a classifier:

        f   = mean_j sigmoid(x_j)·loss_j(y) + ridge·‖y‖²/2
        F_i = the mean loss on validation set i + prior·mean(x²)/2

    Args:
        train: (features, labels), with some labels wrong.
        validation: a list of clean (features, labels), one for each objective.
        test: a list like ``validation``, for ``test_objectives`` and ``report``.
        prior: keeps the logits finite, so that the front has stationary points.
        names: a label for each validation set.

    Features should be of order 1, as the ridge treats them alike. With ``model=``, y is your own
    network instead: see ``NetworkCleaning``.
    """

    result_files = ("suspects.csv",)

    def __init__(
        self,
        train: tuple[Any, Any],
        validation: Sequence[tuple[Any, Any]],
        test: Sequence[tuple[Any, Any]] | None = None,
        *,
        ridge: float = 1e-3,
        prior: float = 0.01,
        names: Sequence[str] | None = None,
        model: nn.Module | None = None,
    ) -> None:
        super().__init__()
        require_number("ridge", ridge)
        require_number("prior", prior, zero=True)
        if not validation or (test is not None and len(test) != len(validation)):
            raise InputError("Give a list of validation sets, and as many test sets or none.")
        train = tuple(unpack("train", train, _PARTS))
        sets = [
            unpack(f"Each validation set (number {i + 1})", s, _PARTS)
            for i, s in enumerate(validation)
        ]
        self._columns = Columns(train[0])
        categories = Categories("The labels", [labels for _, labels in (train, *sets)])

        def read(name: str, split: Any) -> Split:
            features, labels = unpack(name, split, _PARTS)
            codes = require_known(name, categories.encode(name, labels))
            return Split(self._inputs(name, features), codes)

        self.classes, self.ridge, self.prior, self._names = categories.labels, ridge, prior, names
        self.training_rows = read("train", train)
        self.validation = nn.ModuleList(
            read(f"validation set {i + 1}", s) for i, s in enumerate(sets)
        )
        tests = [read(f"test set {i + 1}", s) for i, s in enumerate(test or ())]
        self.test = nn.ModuleList(tests) if tests else None

    @wraps(__init__)  # type: ignore[misc]  # for its signature
    def __new__(cls, *args: Any, **options: Any) -> "LabelCleaning":
        network = cls is LabelCleaning and options.get("model") is not None
        return super().__new__(NetworkCleaning if network else cls)

    def _inputs(self, name: str, features: Any) -> Tensor:
        return self._columns.design(name, features)

    def _classifier(self, y: Any) -> Callable[[Tensor], Tensor]:
        """One point's model as it is used, from inputs to class numbers."""
        return lambda inputs: (y @ inputs.T).argmax(0)

    def _weight_logits(self, x: Any) -> Tensor:
        return x

    def untuned_point(self) -> tuple[Any, Any]:
        rows, width = self.training_rows.features.shape
        like = self.training_rows.features
        return like.new_zeros(rows), like.new_zeros(len(self.classes), width)

    def _row_weights(self, x: Any, rows: Rows) -> Tensor:
        return x.sigmoid() / len(x)

    def _ridge_term(self, x: Any, y: Any) -> Tensor | float:
        return self.ridge / 2 * y.square().sum()

    def _prior_term(self, x: Any) -> Tensor:
        return self.prior / 2 * x.square().mean()

    def objectives_on(self, data: Any, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return [row_losses(self._scores(y, s.features), s.targets).mean() for s in data]

    def objective_names(self) -> Sequence[str]:
        return self._names or [
            f"loss on set {i + 1}" for i, _ in enumerate(self.validation.children())
        ]

    def predict(self, front: Front, features: Any, index: int | None = None) -> list[Any]:
        """The labels that one point's classifier gives; by default, the knee's."""
        _, y = self.placed_point(front, index)
        inputs = self._inputs("features", features).to(self.training_rows.features)
        return [self.classes[code] for code in self._classifier(y)(inputs).tolist()]

    def suspects(
        self, front: Front, count: int | None = None, index: int | None = None
    ) -> list[dict[str, Any]]:
        """Training rows from the lowest weight up, at one point; by default, the knee.

        Each has its ``row`` position, ``label``, ``weight`` and the classifier's ``suggestion``.
        """
        if count is not None:
            require_count("count", count)
        x, y = self.placed_point(front, index)
        labels = self.training_rows.targets.tolist()
        suggested = self._classifier(y)(self.training_rows.features).tolist()
        x = self._weight_logits(x)
        weights = x.sigmoid().tolist()
        return [
            {
                "row": j,
                "label": self.classes[labels[j]],
                "weight": weights[j],
                "suggestion": self.classes[suggested[j]],
            }
            for j in x.argsort(stable=True)[:count].tolist()
        ]

    def result_tables(self, front: Front) -> dict[str, list[dict[str, Any]]]:
        return {"suspects": self.suspects(front)}

    def test_figures(self, one: Front) -> dict[str, float]:
        _, y = self.placed_point(one, 0)
        classify = self._classifier(y)
        hits = [classify(split.features) == split.targets for split in self.require_test()]
        return {"accuracy": float(torch.cat(hits).float().mean()), **super().test_figures(one)}


class NetworkCleaning(LabelCleaning):
    """``LabelCleaning(train, validation, test, model=network)``: y is the network's parameters.

    x is a few parameters of ``LabelNoise``, which turn each row's margin into its weight and let
    a doubted row train toward another class. The margins come from short trainings of copies of
    the network, made here, which see the validation rows too. A solve starts from the margins'
    own verdict, so ``front.untuned`` is that model; ``report`` compares with equal weights.

    Args:
        model: from a batch of features, in their own shape, to logits for the sorted classes.
        optimizer: a function from parameters to an optimizer, or to that and a scheduler.
            By default, Adam at 1e-3.
        reference_steps: the length of each of the nine short trainings.
    """

    def __init__(
        self,
        train: tuple[Any, Any],
        validation: Sequence[tuple[Any, Any]],
        test: Sequence[tuple[Any, Any]] | None = None,
        *,
        model: nn.Module,
        optimizer: Callable[[list[Tensor]], Any] = torch.optim.Adam,
        batch_size: int = 128,
        reference_steps: int = 300,
        names: Sequence[str] | None = None,
        seed: int = 0,
    ) -> None:
        require_count("batch_size", batch_size)
        require_count("reference_steps", reference_steps)
        super().__init__(train, validation, test, names=names)
        self.model, self.make_optimizer = ModuleVariable(model), optimizer
        self.batch_size, self.reference_steps = batch_size, reference_steps
        like, rows = next(model.parameters()), self.training_rows
        self.to(like)
        self._require_logits()
        with seeded(seed, like.device), autograd_enabled():
            self.noise = LabelNoise(
                rows.targets.cpu(), len(self.classes), self._reference, _FOLDS, _ROUNDS
            ).to(like)
        self.constraint = LabelNoise.constraint()
        self.lower_loader = _Shuffled([len(rows.targets)], batch_size)
        sizes = [len(split.targets) for split in self._trusted]
        self.upper_loader = (
            _Shuffled(sizes, _EVALUATION_ROWS) if max(sizes) > _EVALUATION_ROWS else None
        )

    @property
    def _trusted(self) -> list[Any]:
        return list(self.validation.children())

    def _require_logits(self) -> None:
        sample = self.training_rows.features[:2]
        try:
            shape = list(copy.deepcopy(self.model.module).eval()(sample).shape)
        except RuntimeError as error:
            raise InputError(
                f"The model cannot take features of shape {list(sample.shape)} ({error}). "
                "Reshape them as it expects."
            ) from error
        if shape != [len(sample), len(self.classes)]:
            raise InputError(
                f"The model must give {len(self.classes)} logits a row, one for each class, but "
                f"gave the shape {shape} for {len(sample)} rows. Change its last layer."
            )

    def _reference(self, rows: Tensor, targets: Tensor) -> Tensor:
        network, features = copy.deepcopy(self.model.module), self.training_rows.features
        inputs = torch.cat([features[rows], *(split.features for split in self._trusted)])
        trusted = torch.cat([split.targets for split in self._trusted])
        targets = torch.cat([targets.to(inputs), torch.eye(len(self.classes)).to(inputs)[trusted]])
        trainable = [parameter for parameter in network.parameters() if parameter.requires_grad]
        optimizer, _ = checked_optimizer(self.make_optimizer, trainable, "optimizer")
        for batch in torch.randint(len(inputs), (self.reference_steps, self.batch_size)):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(inputs[batch]), targets[batch]).backward()
            optimizer.step()
        return _logits(network.eval(), features).cpu()

    def _inputs(self, name: str, features: Any) -> Tensor:
        return self._columns.read(name, features)

    def _classifier(self, y: Any) -> Callable[[Tensor], Tensor]:
        network = self._built(y)
        return lambda inputs: _logits(network, inputs).argmax(1)

    def _built(self, y: Any) -> nn.Module:
        return self.model.build(y, self.training_rows.features.split(_EVALUATION_ROWS))

    def network(self, front: Front, index: int | None = None) -> nn.Module:
        """One point's trained network, in evaluation mode; by default, the knee's."""
        return self._built(self.placed_point(front, index)[1])

    def _weight_logits(self, x: Any) -> Tensor:
        return self.noise.logits(x)

    def untuned_point(self) -> tuple[Any, Any]:
        return self.noise.untuned(), self.model.initial()

    def initial_point(self, generator: torch.Generator) -> tuple[Any, Any]:
        return self.noise.first_guess(), self.model.initial()

    def lower_optimizer(self, parameters: list[Tensor]) -> Any:
        return self.make_optimizer(parameters)

    def _row_weights(self, x: Any, rows: Rows) -> Tensor:
        return self.noise.row_weights(x, rows)

    def _scores(self, y: Any, features: Tensor) -> Tensor:
        return self.model(y, features).T

    def _ridge_term(self, x: Any, y: Any) -> float:
        return 0.0  # the user's optimizer brings any weight decay

    def upper(self, x: Any, y: Any, *batch: Any) -> Sequence[Tensor]:
        chosen = batch[0] if batch else [slice(None)] * len(self._trusted)
        return [
            row_losses(self._scores(y, split.features[rows]), split.targets[rows]).mean()
            for split, rows in zip(self._trusted, chosen, strict=True)
        ]

    def objectives_on(self, data: Any, x: Any, y: Any) -> Sequence[Tensor]:
        network = self._built(y)
        return [nn.functional.cross_entropy(_logits(network, s.features), s.targets) for s in data]


class _Shuffled:
    """Batches of row numbers, one tensor for each of several splits. The longest sets the epoch."""

    def __init__(self, sizes: list[int], batch_size: int) -> None:
        self.sizes, self.batches = sizes, -(-max(sizes) // batch_size)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        orders = [torch.randperm(max(size, self.batches)) % size for size in self.sizes]
        return zip(*(order.tensor_split(self.batches) for order in orders), strict=True)


@torch.no_grad()
def _logits(network: nn.Module, inputs: Tensor) -> Tensor:
    return torch.cat([network(part) for part in inputs.split(_EVALUATION_ROWS)])
