"""What follows a sweep: its comparisons are joined in one table, and its trainings are ranked."""

import json
from contextlib import ExitStack, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.output_folder import METRICS, claimed, discard, record_of
from gmoba_torch.core.privacy import shareable
from gmoba_torch.core.storage import write_atomically

# Jobs that differ in one of these are runs of one table. Any other key makes another problem.
_CROSSED = ("problem_names", "methods", "initializers", "seed", "seeds", "output_dir")
_RANKED = ("kind", "score", "worst", "violation", "predict_milliseconds", "training_seconds")
_DATA = ("seed", "problem")  # the keys that decide a training's held-out members
_KINDS = ("train", "evaluate", "benchmark", "comparison")

AFTER_SWEEP = ExitStack()  # the launch closes it, as Hydra calls nothing after a job has failed


class Sweep(Callback):
    """It runs in the launching process. Folders that an earlier sweep has left are passed over."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.folder = Path(config.hydra.sweep.dir).expanduser()
        self.before = self._records()
        # Hydra replaces this file unasked, with one that is full of this machine's paths.
        file = Path(config.hydra.sweep.dir, "multirun.yaml")
        if file.is_file():
            AFTER_SWEEP.callback(write_atomically, file, file.read_bytes())
        else:
            AFTER_SWEEP.callback(partial(file.unlink, missing_ok=True))

    def _records(self) -> set[tuple[Path, str, int]]:
        found = (
            (job, kind, record_of(job, kind)) for job in self.folder.glob("*") for kind in _KINDS
        )
        return {(job, kind, own.stat().st_mtime_ns) for job, kind, own in found if own.is_file()}

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        if not (new := self._records() - self.before):
            return
        jobs = sorted((job for job, _, _ in new), key=lambda job: (len(job.name), job))
        kind = next(iter(new))[1]
        if kind == "comparison" and all((job / "results.json").exists() for job in jobs):
            try:
                self._join(jobs, config.overwrite)
            except InputError as error:  # Hydra would make a warning of it
                raise SystemExit(f"error: {error}") from None
        if kind == "train":
            _rank([job for job in jobs if (job / METRICS).exists()])
        if config.overwrite and jobs[-1].name == str(len(jobs) - 1):
            for number in count(len(jobs)):  # the further jobs of a longer sweep
                if not record_of(job := self.folder / str(number), kind).exists():
                    break
                discard(job, kind)
                with suppress(OSError):  # it holds others' files
                    job.rmdir()

    def _join(self, folders: list[Path], overwrite: bool) -> None:
        from gmoba_torch.experiments.results import Results  # slow to import

        labels = _labels([_settings(folder / "benchmark_config.yaml") for folder in folders])
        parts = (Results.load(folder / "results.json") for folder in folders)
        results = Results.joined(parts, labels)
        with claimed(self.folder, "sweep", overwrite=overwrite, resume=True) as output:
            page = results.write(output)
        print(f"\nAll {len(folders)} jobs together:\n\n{results}\nOpen {page}")


def _labels(jobs: list[dict[str, Any]]) -> list[str]:
    """For each job, its values of the keys in which the jobs differ."""
    keys = dict.fromkeys(key for job in jobs for key in job)
    swept = [key for key in keys if any(job.get(key) != jobs[0].get(key) for job in jobs)]
    return [shareable(" ".join(f"{key}={job.get(key)}" for key in swept)) for job in jobs]


def _rank(folders: list[Path]) -> None:
    """Print the trainings' scores, and name the best."""
    from gmoba_torch.experiments.reports import markdown  # slow to import

    configs = [_flat(OmegaConf.load(folder / "train_config.yaml")) for folder in folders]
    rows = []
    for folder, label in zip(folders, _labels(configs), strict=True):
        stored = json.loads((folder / METRICS).read_bytes())
        own = {name: stored.get("training", stored)[name] for name in _RANKED}
        rows.append({"run": folder.name, "settings": label, **own})
    if scored := [k for k, row in enumerate(rows) if row["score"] is not None]:
        best = max(scored, key=lambda k: rows[k]["score"])
        print(f"\n{markdown(rows)}")
        if len({str([v for k, v in c.items() if k.startswith(_DATA)]) for c in configs}) > 1:
            print("The runs differ in their seed or problem, and so were scored on other members.")
        print(f"The best run is {folders[best]} ({rows[best]['settings'] or 'the only one'}).")


def _flat(node: Any, prefix: str = "") -> dict[str, Any]:
    node = OmegaConf.to_container(node) if isinstance(node, DictConfig) else node
    if not isinstance(node, dict):
        return {prefix[:-1]: node}
    return {k: v for key, own in node.items() for k, v in _flat(own, f"{prefix}{key}.").items()}


def _settings(path: Path) -> dict[str, Any]:
    saved: Any = OmegaConf.to_container(OmegaConf.load(path))
    own = {f"problem.{key}": value for key, value in saved.pop("problem_settings").items()}
    return own | {key: value for key, value in saved.items() if key not in _CROSSED}
