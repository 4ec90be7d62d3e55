"""The folder of a Hydra sweep, with one table for all the jobs of a comparison."""

from contextlib import ExitStack, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.output_folder import claimed, discard, record_of
from gmoba_torch.core.privacy import shareable
from gmoba_torch.core.storage import write_atomically

# Jobs that differ in one of these are runs of one table. Any other key makes another problem.
_CROSSED = ("problem_names", "methods", "initializers", "seed", "seeds", "output_dir")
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
        if config.overwrite and jobs[-1].name == str(len(jobs) - 1):
            for number in count(len(jobs)):  # the further jobs of a longer sweep
                if not record_of(job := self.folder / str(number), kind).exists():
                    break
                discard(job, kind)
                with suppress(OSError):  # it holds others' files
                    job.rmdir()

    def _join(self, folders: list[Path], overwrite: bool) -> None:
        from gmoba_torch.experiments.results import Results  # slow to import

        jobs = [_settings(folder / "benchmark_config.yaml") for folder in folders]
        swept = [key for key in jobs[0] if any(job.get(key) != jobs[0][key] for job in jobs)]
        labels = [shareable(" ".join(f"{key}={job.get(key)}" for key in swept)) for job in jobs]
        parts = (Results.load(folder / "results.json") for folder in folders)
        results = Results.joined(parts, labels)
        with claimed(self.folder, "sweep", overwrite=overwrite, resume=True) as output:
            page = results.write(output)
        print(f"\nAll {len(jobs)} jobs together:\n\n{results}\nOpen {page}")


def _settings(path: Path) -> dict[str, Any]:
    saved: Any = OmegaConf.to_container(OmegaConf.load(path))
    own = {f"problem.{key}": value for key, value in saved.pop("problem_settings").items()}
    return own | {key: value for key, value in saved.items() if key not in _CROSSED}
