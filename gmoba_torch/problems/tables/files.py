"""The two table problems on a user's own file, with a test split held out."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from gmoba_torch.core.errors import InputError, require_count, require_fraction, require_number
from gmoba_torch.problems.application import Split
from gmoba_torch.problems.tables.clean import MarginWeights
from gmoba_torch.problems.tables.encoding import Encoder, as_words
from gmoba_torch.problems.tables.fair import CellWeights, group_codes, most_accurate
from gmoba_torch.problems.tables.model import TableModel, class_codes
from gmoba_torch.problems.tables.reading import column_named, read_table
from gmoba_torch.solving.front import Front

_FEWEST_ROWS = 20
_YES = {"1", "true", "yes", "y", "x", "trusted"}
_NO = {"0", "false", "no", "n", ""}


class _File:
    """A table with its labels, its design, and the rows that are held out."""

    def __init__(
        self,
        path: Any,
        columns: dict[str, Any],
        ignore: Any,
        test_share: float,
        seed: int,
        **form: Any,
    ) -> None:
        for name, value in {"path": path, **columns}.items():
            if value is None:
                raise InputError(f"Name the file's {name}, as in problem.{name}=…")
        require_fraction("test_share", test_share)
        require_count("seed", seed, 0)
        table = read_table(path, columns["target"], **form)
        self.names = {role: column_named(table, name, role) for role, name in columns.items()}
        ignored = [column_named(table, name, "ignored column") for name in np.atleast_1d(ignore)]
        if len(set(self.names.values())) < len(self.names):
            raise InputError(f"{' and '.join(self.names)} must be different columns.")
        if len(unlabelled := table.index[table[self.names["target"]].isna()]):
            warnings.warn(
                f"{len(unlabelled)} rows with no label are left out; the first is {unlabelled[0]}.",
                stacklevel=1,
            )
        self.table = table = table.drop(unlabelled)
        if len(table) < _FEWEST_ROWS:
            raise InputError(f"{path} has {len(table)} labelled rows, and needs {_FEWEST_ROWS}.")
        self.words = as_words(table[self.names["target"]])
        if self.words.nunique() > len(table) / 2:
            raise InputError(
                f"The target {self.names['target']!r} differs in most rows. Bin it into classes."
            )
        self.classes, self.labels = class_codes(self.words)
        self.held = np.random.default_rng(seed).permutation(len(table)) < test_share * len(table)
        self.features = table.drop(columns=list({*self.names.values(), *ignored}))
        if not self.features.shape[1]:
            raise InputError(f"{path} has no column left to predict from.")
        self.encoder = Encoder.fit(self.features[~self.held])

    def splits(self, *masks: Any, groups: Any = None) -> list[Any]:
        design = self.encoder(self.features)
        return [
            Split(design[rows], self.labels[rows], None if groups is None else groups[rows])
            if rows.any()
            else None
            for rows in map(torch.as_tensor, masks)
        ]

    def rows(self, **columns: Any) -> pd.DataFrame:
        split = np.where(self.held, "test", "train")
        return pd.DataFrame(
            {"row": self.table.index, "split": split, "label": self.words.to_numpy(), **columns}
        )


class FairnessTable(CellWeights):
    """``CellWeights`` on a CSV, TSV or xlsx file. The group is not among the features."""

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
        **form: Any,
    ) -> None:
        require_number("max_gap", max_gap, zero=True)
        file = _File(path, {"target": target, "group": group}, ignore, test_share, seed, **form)
        train, test = file.splits(
            ~file.held, file.held, groups=group_codes(file.table[file.names["group"]])
        )
        super().__init__(train, test, len(file.classes), criterion)
        self.file, self._max_gap = file, max_gap

    def _figures(self, front: Front, data: Any) -> pd.DataFrame:
        return pd.DataFrame([self.decided(data, y) for y in front.y])

    def chosen(self, front: Front) -> int:
        return most_accurate(
            self._figures(front, self.rows).iloc[front.sound_rows().tolist()], self._max_gap
        )

    def model(self, front: Front) -> TableModel:
        return TableModel(self.file.encoder, front.y[self.chosen(front)].cpu(), self.file.classes)

    def save_model(self, front: Front, folder: Path) -> None:
        self.model(front).save(folder / "model.safetensors")

    def result_tables(self, front: Front) -> dict[str, list[dict[str, Any]]]:
        chances = self.model(front).predict_proba(self.file.features)
        rows = self.file.rows(
            prediction=self.file.classes[chances.argmax(1)], probability=chances.max(1)
        )
        splits = {"train ": self.rows} | ({} if self.test is None else {"test ": self.test})
        points = pd.concat(
            [self._figures(front, data).add_prefix(name) for name, data in splits.items()], axis=1
        )
        points["chosen"] = points.index == self.chosen(front)
        return {"predictions": rows.to_dict("records"), "points": points.to_dict("records")}


class CleaningTable(MarginWeights):
    """``MarginWeights`` on a file. The column ``trusted``, if any, marks rows with sure labels."""

    def __init__(
        self,
        path: Any,
        target: Any,
        *,
        trusted: Any = None,
        ignore: Any = (),
        test_share: float = 0.25,
        seed: int = 0,
        **form: Any,
    ) -> None:
        columns = {"target": target} | ({} if trusted is None else {"trusted": trusted})
        file = _File(path, columns, ignore, test_share, seed, **form)
        sure = np.zeros_like(file.held)
        if trusted is not None:
            marks = as_words(file.table[file.names["trusted"]]).str.casefold()
            if len(odd := marks[~marks.isin(_YES | _NO)]):
                raise InputError(
                    f"Row {odd.index[0]} has {odd.iloc[0]!r} as trusted. Write yes or no."
                )
            sure = marks.isin(_YES).to_numpy()
        doubtful = ~sure & ~file.held
        if doubtful.sum() < _FEWEST_ROWS // 2:
            raise InputError("Nearly every row is trusted, so there is nothing to clean.")
        train, known, test = file.splits(doubtful, sure & ~file.held, file.held)
        super().__init__(train, known, test, len(file.classes))
        self.file, self.sure, self.doubtful = file, sure, doubtful

    def model(self, front: Front) -> TableModel:
        return TableModel(
            self.file.encoder, self.final_weights(front, self.chosen(front)), self.file.classes
        )

    def save_model(self, front: Front, folder: Path) -> None:
        self.model(front).save(folder / "model.safetensors")

    def result_tables(self, front: Front) -> dict[str, list[dict[str, Any]]]:
        chances = self.model(front).predict_proba(self.file.features)
        # The model never saw a test row, so its own belief in the label serves there.
        quality = chances[np.arange(len(chances)), self.file.labels]
        quality[self.doubtful] = self.label_quality().cpu().numpy()
        rows = self.file.rows(quality=quality, suggestion=self.file.classes[chances.argmax(1)])
        return {
            "suspects": rows[~self.sure].sort_values("quality", kind="stable").to_dict("records")
        }
