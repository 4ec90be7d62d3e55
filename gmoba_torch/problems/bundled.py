"""The applications on data that comes with scikit-learn.

The digits are from E. Alpaydin and C. Kaynak (UCI repository). The diabetes data are from Efron,
Hastie, Johnstone and Tibshirani, "Least angle regression" (2004).
"""

from typing import Any

import numpy as np

from gmoba_torch.core.errors import import_extra, require_choice, require_count, require_fraction
from gmoba_torch.problems.cleaning import LabelCleaning
from gmoba_torch.problems.fairness import Fairness
from gmoba_torch.problems.representation import Representation


def _random(seed: int) -> np.random.Generator:
    require_count("seed", seed, 0)
    return np.random.default_rng(seed)


def digits_cleaning(seed: int = 0, noise: float = 0.5, **options: Any) -> LabelCleaning:
    """900 training images with a share ``noise`` of changed labels, 300 clean ones, 597 to test."""
    require_fraction("noise", noise)
    pixels, labels = import_extra("sklearn.datasets", "data").load_digits(return_X_y=True)
    random, pixels = _random(seed), pixels / 16
    train, validation, test = np.split(random.permutation(len(labels)), [900, 1200])
    given, changed = labels[train], random.permutation(900)[: round(900 * noise)]
    given[changed] = (given[changed] + random.integers(1, 10, len(changed))) % 10

    def halves(rows: Any) -> list[tuple[Any, Any]]:
        return [
            (pixels[half], labels[half])
            for half in (rows[labels[rows] < 5], rows[labels[rows] >= 5])
        ]

    names = ["loss on 0-4", "loss on 5-9"]
    return LabelCleaning(
        (pixels[train], given), halves(validation), halves(test), names=names, **options
    )


def diabetes_fairness(
    seed: int = 0, task: str = "regression", group: str = "age", **options: Any
) -> Fairness:
    """Disease progression of 442 patients, split 4:3:3. Groups are by ``age`` or by ``sex``.

    For classification, the label is whether progression is above the median.
    """
    require_choice("group", group, ("age", "sex"))
    datasets = import_extra("sklearn.datasets", "data")
    features, targets = datasets.load_diabetes(return_X_y=True, scaled=False)
    groups = (
        np.where(features[:, 0] > 50, "over 50", "up to 50") if group == "age" else features[:, 1]
    )
    targets = targets > np.median(targets) if task == "classification" else targets
    parts = np.split(_random(seed).permutation(len(targets)), [176, 309])
    train, validation, test = ((features[rows], targets[rows], groups[rows]) for rows in parts)
    return Fairness(train, validation, test, task=task, **options)


def digits_representation(seed: int = 0, **options: Any) -> Representation:
    """Four tasks of five random digits, each with 50 training, 200 validation and 200 test images.

    No image is in two kinds of split.
    """
    digits = import_extra("sklearn.datasets", "data").load_digits()
    random, images, labels = _random(seed), digits.images / 16, digits.target
    pools = np.split(random.permutation(len(labels)), [400, 1100])
    tasks = [random.permutation(10)[:5] for _ in range(4)]

    def draw(pool: Any, count: int) -> list[tuple[Any, Any]]:
        chosen = [random.permutation(pool[np.isin(labels[pool], task)])[:count] for task in tasks]
        return [(images[rows], labels[rows]) for rows in chosen]

    return Representation(
        draw(pools[0], 50), draw(pools[1], 200), draw(pools[2], 200), seed=seed, **options
    )
