"""The one way to write results into a folder, which may hold earlier results and others' files.

A run writes into a hidden subfolder, and its files move out once all are there. A record of their
names and hashes tells the next run which files are this one's.
"""

import hashlib
import json
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gmoba_torch.core import storage
from gmoba_torch.core.budget import uninterrupted
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.migrations import unrecorded_files

# What each kind of run saves as it goes, and can be resumed from.
PROGRESS = {
    "train": "last.ckpt",
    "evaluate": "solve_checkpoint*.safetensors",
    "comparison": "runs/*.json",
}
METRICS = "metrics.json"
_SHARING = {"train": "evaluate", "evaluate": "train"}  # each keeps the other's part of that file
_FORMATS = {"train": "training metrics", "evaluate": "metrics"}
_RECORD, _RECORDS = "folder record", ".{}.files.json"


class OutputFolder:
    """One run's claim on a folder. As a path, it is where the run writes its results.

    Attributes:
        folder: where they end up.
        progress: where the checkpoints go. Those of a run that is to replace another wait aside.
        resumes: whether there are any to go on from.
    """

    def __init__(
        self, folder: Path, kind: str, overwrite: bool, resume: bool, inputs: Iterable[Path]
    ) -> None:
        self.folder, self._kind, self._overwrite = folder, kind, overwrite
        self._inputs = list(inputs)
        self._record = record_of(folder, kind)
        self._new = folder / f".{uuid.uuid4().hex}.partial"
        self._aside = folder / f".{kind}.next"
        self._earlier, self._earlier_is_whole = self._recorded(kind)
        self._shares_metrics = kind in _SHARING and METRICS in self._recorded(_SHARING[kind])[0]
        saved, waiting = self._saved(folder), self._saved(self._aside)
        # Each stored run of a comparison is matched by its signature, so one always resumes.
        anew = overwrite and (not resume or bool(waiting) or kind == "comparison")
        self._replaces = anew and bool(saved or self._earlier)
        self.progress = self._aside if self._replaces else folder
        self.resumes = resume and bool(waiting if self._replaces else saved)
        continues = self.resumes or (resume and kind not in PROGRESS)
        if (found := [*saved, *map(Path, self._earlier)]) and not (overwrite or continues):
            raise InputError(
                f"{folder} holds an earlier run's {found[-1].name}. Choose another "
                "output_dir, or set overwrite=true to replace it"
                + (", or resume=true to continue it." if saved else ".")
            )
        if self._replaces and not self.resumes:
            shutil.rmtree(self._aside, ignore_errors=True)

    def __fspath__(self) -> str:
        self._new.mkdir(exist_ok=True)
        return str(self._new)

    @property
    def has_results(self) -> bool:
        return any(self._new.glob("*"))

    def _recorded(self, kind: str) -> tuple[dict[str, str], bool]:
        """The earlier run's files that nobody has changed since, with their hashes."""
        if not (path := record_of(self.folder, kind)).exists():
            others = "".join(p.read_text("utf-8") for p in self.folder.glob(_RECORDS.format("*")))
            found = unrecorded_files(self.folder, kind)
            return _hashes(self.folder, (p for p in found if f'"{p.name}"' not in others)), True
        record = storage.read_json(path, _RECORD, "Delete it, and set overwrite=true.")
        listed = {tuple(pair) for pair in record["files"]}
        paths, root = (self.folder / name for name, _ in listed), self.folder.resolve()
        # A record may have come with someone's folder, and must not reach outside it.
        present = _hashes(self.folder, (p for p in paths if p.resolve().is_relative_to(root)))
        return dict(present.items() & listed), bool(record["whole"])

    def _saved(self, folder: Path) -> list[Path]:
        found = folder.glob(PROGRESS[self._kind]) if self._kind in PROGRESS else ()
        return [p for p in found if p.suffix != ".json" or b'"gmoba-torch ' in p.read_bytes()]

    def _is_input(self, path: Path) -> bool:
        return any(own.exists() and path.samefile(own) for own in self._inputs)

    def _objection(self, paths: Iterable[Path]) -> str:
        """Why this run may not replace one of these, if it may not."""
        for path in filter(Path.exists, paths):
            if path.is_dir() or self._is_input(path):
                what = "a folder" if path.is_dir() else "an input of this run"
                return f"{path} is {what}, and a result has its name. Choose another output_dir."
            name = path.relative_to(self.folder).as_posix()
            shared = name == METRICS and self._shares_metrics
            if not (self._overwrite or shared or name in self._earlier):
                return (
                    f"{path} is not, or no longer, as this kind of run wrote it. Move it, choose "
                    "another output_dir, or set overwrite=true to replace it."
                )
        return ""

    def require_free(self, names: Iterable[str]) -> None:
        if objection := self._objection(p for name in names for p in self.folder.glob(name)):
            raise InputError(objection)

    def write_metrics(self, kind: str, figures: Mapping[str, Any]) -> None:
        """In a folder that a training and a solve share, the training's go under "training"."""
        path, own = self.folder / METRICS, {**storage.format_header(_FORMATS[kind]), **figures}
        known = self._shares_metrics or METRICS in self._earlier
        earlier = json.loads(path.read_bytes()) if known and path.exists() else {}
        of_a_solve = earlier.get("format") == storage.format_header("metrics")["format"]
        if kind == "train":
            own = earlier | {"training": own} if of_a_solve else own
        elif training := earlier.get("training") if of_a_solve else earlier:
            own["training"] = training
        storage.write_json(Path(self, METRICS), own)

    def end(self, *, whole: bool) -> None:
        """Move the results out. Those of a broken run replace only its own earlier attempt's."""
        written = _hashes(self._new, self._new.rglob("*"))
        objection = self._objection(self.folder / name for name in written)
        if whole and objection:
            raise InputError(f"{objection} The new results are in {self._new}.")
        if whole:
            allowed = True
        elif self._earlier:
            allowed = not (self._replaces or self._earlier_is_whole or objection)
        else:
            allowed = not (self._replaces or any((self.folder / n).exists() for n in written))
        if written and allowed:
            self.replace_with(written, whole=whole)
        elif not (whole or self._earlier or self._record.exists()) and self._saved(self.folder):
            with suppress(OSError):  # without it, the folder would pass for an earlier release's
                self._write_record([], whole=False)
        shutil.rmtree(self._new, ignore_errors=True)

    def replace_with(self, written: dict[str, str], *, whole: bool = True) -> None:
        """The earlier run's files go, once these, by name and hash, are in their places."""
        moves = {self.folder / name: self._new / name for name in written}
        old = [self.folder / name for name in self._earlier]
        if self._replaces:
            moves |= {self.folder / p.relative_to(self._aside): p for p in self._saved(self._aside)}
            old += self._saved(self.folder)
        with uninterrupted():
            # Should the process be killed among the moves, both runs' files are known.
            self._write_record([*self._earlier.items(), *written.items()], whole=False)
            for target, source in moves.items():
                target.parent.mkdir(parents=True, exist_ok=True)
                source.replace(target)
            for path in old:
                if path not in moves and path.exists() and not self._is_input(path):
                    path.unlink()
                    with suppress(OSError):  # a subfolder goes with its last file
                        path.parent.rmdir()
            self._write_record(written.items(), whole=whole)
            if self._replaces:
                shutil.rmtree(self._aside, ignore_errors=True)

    def _write_record(self, files: Iterable[tuple[str, str]], *, whole: bool) -> None:
        storage.write_json(
            self._record, storage.format_header(_RECORD) | {"whole": whole, "files": sorted(files)}
        )


def record_of(folder: Path, kind: str) -> Path:
    return folder / _RECORDS.format(kind)


def discard(folder: Path, kind: str) -> None:
    """Remove the files of a run of this kind, and no others."""
    OutputFolder(folder, kind, overwrite=True, resume=False, inputs=()).replace_with({})
    record_of(folder, kind).unlink()


def _hashes(folder: Path, paths: Iterable[Path]) -> dict[str, str]:
    """Of the files among these, by their names within the folder."""
    hashes = {}
    for path in sorted(filter(Path.is_file, paths)):
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256")
        hashes[path.relative_to(folder).as_posix()] = digest.hexdigest()[:16]
    return hashes


@contextmanager
def claimed(
    folder: storage.PathLike,
    kind: str,
    names: Iterable[str] = (),
    *,
    overwrite: bool = False,
    resume: bool = False,
    inputs: Iterable[Path] = (),
) -> Iterator[OutputFolder]:
    """A folder for a run of this kind, whose results appear there when the block ends.

    Given another block's ``OutputFolder``, the results are a part of that block's.

    Args:
        names: patterns of the results, so that a file in their way is refused before any work.
        overwrite: the results may replace any file but the ``inputs``.
        resume: they may replace those of the run that this one goes on from.
    """
    if isinstance(folder, OutputFolder):
        folder.require_free(names)
        yield folder
        return
    if not isinstance(overwrite, bool):
        raise InputError(f"overwrite must be true or false, but got {overwrite!r}.")
    storage.require_writable(place := Path(folder).expanduser())
    output = OutputFolder(place.absolute(), kind, overwrite, resume, inputs)
    output.require_free(names)
    try:
        yield output
    except BaseException:
        output.end(whole=False)
        raise
    output.end(whole=True)
