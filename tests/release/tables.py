"""Made-up tables, and the estimators that a release fits to them and pickles.

It needs nothing else of the tests, so that any release can run it:

PYTHONPATH=RELEASE_CHECKOUT python -P tests/release/tables.py tests/fixtures/release_COMMIT
"""

import inspect
import json
import lzma
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn
from sklearn.ensemble import HistGradientBoostingClassifier

from gmoba_torch.estimators import CleanClassifier, FairClassifier

LABELS = {
    "fair": np.array([">50K", "<=50K"]),
    "clean": np.array(["Total loss", "=1+1", "très bien"]),
    "numbered": np.array([-1, 10]),
}


def people(rows, seed):
    """A frame, a score that depends on each of its columns, and each row's group."""
    random = np.random.RandomState(seed)  # whose stream NumPy never changes
    age, share, pay, rent, day, stamp, hours, noise = random.normal(size=(8, rows))
    town, rating, size, member, group = random.randint(0, [4, 4, 3, 2, 2], (rows, 5)).T

    def gappy(cells, blank=None):
        return pd.Series(cells).where(random.rand(rows) > 0.1, blank)

    def dates(offsets):
        return pd.Timestamp("2023-06-15") + pd.to_timedelta((100 * offsets).round(), unit="D")

    columns = {
        "age": gappy((40 + 10 * age + 5 * group).round()),
        "share": gappy([f"{50 + 10 * value:.1f}%" for value in share], "n/a"),
        "pay": gappy([f"${40_000 + 9_000 * value:,.2f}" for value in pay]),
        "rent €": gappy([f"{800 + 50 * value:.2f} €".replace(".", ",") for value in rent], "?"),
        "joined": gappy(dates(day).strftime("%d/%m/%Y"), ""),
        "last seen": gappy(dates(stamp)),
        "hours": gappy([f"{38 + 4 * value:.1f}" for value in hours], "refused"),
        "town": gappy(np.array(["Köln", " KÖLN ", "Oslo", "São Paulo"])[town]),
        "rating": np.array(["++", "+", "-", "--"])[rating],
        "size": pd.Categorical(np.array(["S", "M", "L"])[size]),
        "member": member == 1,
        "children": gappy(size + member).astype("Int64"),
    }
    score = age + share - pay + rent + day - stamp + hours + town - rating + size + group
    return pd.DataFrame(columns), score + 0.3 * noise, np.array(["F", "non-F"])[group]


def training(name):
    """The frame, labels that cut its score into equal parts, and the groups."""
    frame, score, groups = people(150, 0)
    return frame, LABELS[name][pd.qcut(score, len(LABELS[name]), labels=False)], groups


def new_rows():
    """With a town that training has not seen, and a row of which little is known."""
    frame = people(16, 1)[0]
    frame.loc[0, "town"] = "Lima"
    frame.loc[1, ["age", "share", "pay", "rent €", "joined", "last seen", "town"]] = None
    return frame


def as_exported(frame):
    """As text, the way that a command reads a file."""
    return frame.astype(str).where(frame.notna(), "")


def fitted():
    """Each estimator that this release has, by name."""
    models = {"": {}}
    if "estimator" in inspect.signature(FairClassifier).parameters:
        trees = HistGradientBoostingClassifier(max_iter=5, max_depth=3, min_samples_leaf=5)
        models["_boosted"] = {"estimator": trees}
    for suffix, model in models.items():
        frame, labels, groups = training("fair")
        fair = FairClassifier(0.1, points=4, **model)
        yield f"fair{suffix}", fair.fit(frame, labels, sensitive_features=groups)
        frame, labels, _ = training("clean")
        clean, sure = CleanClassifier(**model), (frame[:40], labels[:40])
        yield f"clean{suffix}", clean.fit(frame[40:], labels[40:], trusted=sure)
    frame, labels, groups = training("numbered")
    odds = FairClassifier(0.1, "equalized_odds", points=4)
    yield "numbered", odds.fit(frame, labels, sensitive_features=groups)


def answers(model, rows):
    return {"labels": model.predict(rows).tolist(), "chances": model.predict_proba(rows).tolist()}


def record_estimators(folder):
    """Each estimator's pickle and its model's file, with what its chosen and first points say."""
    outputs = {}
    for name, estimator in fitted():
        (folder / f"estimator_{name}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(estimator)))
        estimator.model_.save(folder / f"estimator_{name}.safetensors")
        outputs[name] = {
            "scikit-learn": sklearn.__version__,
            "chosen": answers(estimator, new_rows()),
            "first": answers(estimator.select(0), new_rows()),
        }
    (folder / "estimators.json").write_text(json.dumps(outputs))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record_estimators(Path(sys.argv[1]))
