"""The fair and the cleaned classifier on a user's own file, as the commands build them.

A file is read, its columns are recognised and encoded, and a share of its rows is held out as a
test split. The bilevel problems themselves are in ``problems/tabular``; the two classes here add
what a command needs: a summary of what was understood, the chosen model, and the result files.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

# First, as it says how to install pandas and scikit-learn where they are missing.
import gmoba_torch.problems.tabular  # noqa: F401

# isort: split
import pandas as pd

from gmoba_torch.core.errors import (
    InputError,
    require_choice,
    require_count,
    require_fraction,
    require_number,
)
from gmoba_torch.core.migrations import register_pickled_modules
from gmoba_torch.core.status import TableWarning
from gmoba_torch.problems.application import Split
from gmoba_torch.problems.tabular import fair
from gmoba_torch.problems.tabular.clean import MarginWeights, stacked_rows
from gmoba_torch.problems.tabular.model import (
    TableModel,
    class_codes,
    majority_note,
    majority_share,
)
from gmoba_torch.problems.tabular.stacking import Learner, boosted_trees
from gmoba_torch.solving.front import Front
from gmoba_torch.tables.columns import CATEGORIES, recognise
from gmoba_torch.tables.encoding import Encoder
from gmoba_torch.tables.reading import as_labels, column_named, read_table
from gmoba_torch.tables.words import NO, YES, counted, folded, listed

_FEWEST_ROWS = 20
_FEWEST_TO_NAME = 10  # rows that must have a value before a report names it
_FAR = 3  # times a column's largest number
_MODELS = ("linear", "boosted")

register_pickled_modules(__name__)


def _refuse_stale_totals(table: pd.DataFrame, labels: pd.Series) -> None:
    """Ask about a row with a label of its own that is unusually empty, or tops every column."""
    if not (lone := ~labels.duplicated(keep=False)).any():
        return
    blanks = (table == "").sum(axis=1)
    numbers = table.drop(columns=labels.name).apply(pd.to_numeric, errors="coerce")
    beyond = numbers[lone] > _FAR * numbers[~lone].abs().max()
    odd = (blanks[lone] > blanks[~lone].max()) & (blanks[lone] > 1)
    odd |= beyond.sum(axis=1) > numbers[lone].count(axis=1) / 2
    if odd.any():
        raise InputError(
            f"Row {odd.idxmax()} looks like a total, but is not the sum or the mean of the rows "
            f"above it, and no other row has its label {labels[odd.idxmax()]!r}. Delete the row, "
            "or empty its label to leave it out."
        )


def _census(words: pd.Series, shared: bool) -> str:
    """Each value with its count. A ``shared`` census does not name the rare ones."""
    rare = shared & (words.map(words.value_counts()) < _FEWEST_TO_NAME)
    parts = [counted(words[~rare]), f"{rare.sum():,} rows with a rarer one" if rare.any() else ""]
    return ", ".join(filter(None, parts))


class _File:
    """A table with its labels, its encoder, and the rows that are held out."""

    def __init__(
        self,
        path: Any,
        columns: dict[str, Any],
        ignore: Any,
        test_share: float,
        seed: int,
        model: str,
        **form: Any,
    ) -> None:
        for name, value in {"path": path, **columns}.items():
            if value is None:
                raise InputError(f"Name the file's {name}, as in problem.{name}=…")
        require_fraction("test_share", test_share)
        require_count("seed", seed, 0)
        require_choice("model", model, _MODELS)
        self.notes: list[str] = []
        self.seed, self.boosted = seed, model == "boosted"
        table, conventions = read_table(path, columns["target"], self.notes, **form)
        self.names = {role: column_named(table, name, role) for role, name in columns.items()}
        self.ignored = [
            column_named(table, name, "ignored column") for name in np.atleast_1d(ignore)
        ]
        if len(set(self.names.values())) < len(self.names):
            raise InputError(f"{' and '.join(self.names)} must be different columns.")
        words = as_labels(table[self.names["target"]], self.notes)
        if len(unlabelled := table.index[words == ""]):
            rows = listed(map(str, unlabelled))
            self.notes.append(f"{len(unlabelled)} rows with no label are left out: {rows}.")
        self.table, self.words = table.drop(unlabelled), words.drop(unlabelled)
        if (count := len(self.table)) < _FEWEST_ROWS:
            raise InputError(f"{path} has {count} labelled rows, and needs {_FEWEST_ROWS}.")
        if self.words.nunique() > count / 2:
            raise InputError(
                f"The target {self.names['target']!r} differs in most rows. Bin it into classes."
            )
        _refuse_stale_totals(self.table, self.words)
        self.classes, self.labels = class_codes(self.words)
        self.held = np.random.default_rng(seed).permutation(count) < test_share * count
        self.features = self.table.drop(columns=list({*self.names.values(), *self.ignored}))
        if not self.features.shape[1]:
            raise InputError(f"{path} has no column left to predict from.")
        kinds = recognise(self.features, conventions, self.notes)
        for name, column in zip(self.features.columns, kinds, strict=True):
            if column.kind == CATEGORIES:
                self.features[name] = as_labels(self.features[name], self.notes)
        self.encoder = Encoder.fit(self.features[~self.held], self.notes, kinds)

    def warn(self) -> None:
        for note in self.notes:
            warnings.warn(note, TableWarning, stacklevel=1)

    def summary(self, shared: bool, groups: pd.Series | None = None) -> list[str]:
        """What was understood. A ``shared`` summary quotes no cell that only a few rows have."""
        notes = [note for note in self.notes if not (shared and re.search("['\"]", note))]
        if withheld := len(self.notes) - len(notes):
            notes.append(f"{withheld} note(s) quote the table, and were only printed.")
        lines = [
            f"Kept {len(self.table):,} rows, of which {self.held.sum():,} are held out to test.",
            f"Classes in {self.names['target']!r}: {_census(self.words, shared)}.",
        ]
        if groups is not None:
            lines.append(f"Groups in {self.names['group']!r}: {_census(groups, shared)}.")
        ignored = [f"Ignored: {listed(map(repr, self.ignored))}."] if self.ignored else []
        return [*lines, *self.encoder.summary(), *ignored, *notes]

    def learner(self, rows: Any) -> Learner:
        return Learner(boosted_trees(self.seed), self.encoder, self.features.iloc[rows], self.seed)

    def split(self, rows: Any, encoder: Any = None, groups: Any = None) -> Any:
        """None if the mask has no row."""
        if not rows.any():
            return None
        design, own = (encoder or self.encoder)(self.features[rows]), torch.as_tensor(rows)
        return Split(design, self.labels[own], None if groups is None else groups[own])

    def rows(self, **columns: Any) -> pd.DataFrame:
        split = np.where(self.held, "test", "train")
        return pd.DataFrame(
            {"row": self.table.index, "split": split, "label": self.words.to_numpy(), **columns}
        )


class FairnessTable(fair.CellWeights):
    """A fair classifier for a CSV, TSV or xlsx file. The group is not among the features.

    The arguments are the keys of ``problem=fairness_table``.
    """

    result_files = ("model.safetensors", "predictions.csv", "points.csv")

    def __init__(
        self,
        path: Any,
        target: Any,
        group: Any,
        *,
        max_gap: float = 0.02,
        criterion: str = "demographic_parity",
        ignore: Any = (),
        test_share: float = 0.25,
        seed: int = 0,
        model: str = "linear",
        **form: Any,
    ) -> None:
        require_number("max_gap", max_gap, zero=True)
        require_choice("criterion", criterion, fair.CRITERIA)
        columns = {"target": target, "group": group}
        file = _File(path, columns, ignore, test_share, seed, model, **form)
        training = ~file.held
        words = as_labels(file.table[file.names["group"]], file.notes)
        groups = fair.group_codes(words, file.notes)
        file.warn()
        encoder: Any = file.encoder
        train, served = file.split(training, groups=groups), None
        if file.boosted:
            encoder, design = file.learner(training).for_fairness(
                train, len(file.classes), criterion
            )
            train = Split(design, train.targets, train.groups)
            served = file.split(training, encoder, groups)
        super().__init__(
            train, file.split(file.held, encoder, groups), len(file.classes), criterion, served
        )
        self.file, self.encoder, self._max_gap, self._words = file, encoder, max_gap, words

    def summary(self, front: Front | None = None) -> list[str]:
        summary = self.file.summary(front is not None, self._words)
        if front is None:
            return summary
        accuracy = float(self.decided(self.rows, front.y)["accuracy"][self.chosen(front)])
        return summary + majority_note(accuracy, majority_share(self.rows.targets))

    def refined(self, front: Front) -> Front:
        return fair.refined(self, front, self._max_gap)

    def chosen(self, front: Front) -> int:
        figures = fair.figures_of(self, front.y).iloc[front.sound_rows().tolist()]
        return fair.most_accurate(figures, self._max_gap)

    def model(self, front: Front) -> TableModel:
        """The chosen point's classifier."""
        return TableModel(self.encoder, front.y[self.chosen(front)].cpu(), self.file.classes)

    def save_model(self, front: Front, folder: Path) -> None:
        self.model(front).save(folder / "model.safetensors")

    def result_tables(self, front: Front) -> dict[str, list[dict[str, Any]]]:
        chances = self.model(front).predict_proba(self.file.features)
        rows = self.file.rows(
            prediction=self.file.classes[chances.argmax(1)], probability=chances.max(1)
        )
        splits = {"train ": None} | ({} if self.test is None else {"test ": self.test})
        points = pd.concat(
            [fair.figures_of(self, front.y, own).add_prefix(name) for name, own in splits.items()],
            axis=1,
        )
        points["chosen"] = points.index == self.chosen(front)
        return {"predictions": rows.to_dict("records"), "points": points.to_dict("records")}


class CleaningTable(MarginWeights):
    """A classifier for a file with wrong labels. The column ``trusted``, if any, marks sure ones.

    The arguments are the keys of ``problem=cleaning_table``.
    """

    result_files = ("model.safetensors", "suspects.csv")

    def __init__(
        self,
        path: Any,
        target: Any,
        *,
        trusted: Any = None,
        ignore: Any = (),
        test_share: float = 0.25,
        seed: int = 0,
        model: str = "linear",
        **form: Any,
    ) -> None:
        columns = {"target": target} | ({} if trusted is None else {"trusted": trusted})
        file = _File(path, columns, ignore, test_share, seed, model, **form)
        sure, classes = np.zeros_like(file.held), len(file.classes)
        if trusted is not None:
            marks = as_labels(file.table[file.names["trusted"]], []).map(folded)
            if len(odd := marks[~marks.isin(YES | NO)]):
                raise InputError(
                    f"Row {odd.index[0]} has {odd.iloc[0]!r} as trusted. Write yes or no."
                )
            sure = marks.isin(YES).to_numpy()
        doubtful, known = ~sure & ~file.held, sure & ~file.held
        if doubtful.sum() < _FEWEST_ROWS // 2:
            raise InputError("Nearly every row is trusted, so there is nothing to clean.")
        file.warn()
        if file.boosted:
            rows = np.concatenate([np.flatnonzero(doubtful), np.flatnonzero(known)])
            learner, count = file.learner(rows), int(doubtful.sum())
            super().__init__(*stacked_rows(learner, file.labels[rows], count, classes))
        else:
            super().__init__(file.split(doubtful), file.split(known), None, classes)
        self.file, self.sure, self.doubtful = file, sure, doubtful
        self._fitted: dict[bytes, TableModel] = {}
        self.test = file.split(
            file.held, self._point_model(self.untuned(), 0).encoder if file.boosted else None
        )

    def summary(self, front: Front | None = None) -> list[str]:
        summary = [*self.file.summary(front is not None), f"{self.sure.sum():,} rows are trusted."]
        return summary + ([] if front is None else self.majority_note(front))

    def _point_model(self, front: Front, index: int) -> TableModel:
        key = b"".join(part.cpu().numpy().tobytes() for part in front.point(index)[0].values())
        if key not in self._fitted:
            self._fitted[key] = self.final_model(front, index, self.file.encoder, self.file.classes)
        return self._fitted[key]

    def model(self, front: Front) -> TableModel:
        """The chosen point's classifier."""
        return self._point_model(front, self.chosen(front))

    def save_model(self, front: Front, folder: Path) -> None:
        self.model(front).save(folder / "model.safetensors")

    def test_figures(self, one: Front) -> dict[str, float]:
        self.require_test()
        predicted = self._point_model(one, 0).predict(self.file.features[self.file.held])
        return {"accuracy": float((predicted == self.file.words[self.file.held]).mean())}

    def result_tables(self, front: Front) -> dict[str, list[dict[str, Any]]]:
        chances = self.model(front).predict_proba(self.file.features)
        # The model never saw a test row, so its own belief in the label serves there.
        quality = chances[np.arange(len(chances)), self.file.labels]
        quality[self.doubtful] = self.label_quality().cpu().numpy()
        rows = self.file.rows(quality=quality, suggestion=self.file.classes[chances.argmax(1)])
        return {
            "suspects": rows[~self.sure].sort_values("quality", kind="stable").to_dict("records")
        }
