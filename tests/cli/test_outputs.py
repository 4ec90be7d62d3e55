"""What the commands leave in a folder, and what they never write into it."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from gmoba_torch import GMOBA, Front
from gmoba_torch.cli import evaluate
from gmoba_torch.problems import Quadratic
from tests.support.processes import FIXTURES
from tests.support.stored import contents

SOLVE = ("evaluate", "problem.n=2", "points=2")
TRAIN = ("train", "problem.n=2", "l2o.layers=1", "trainer.max_steps=1")
COMPARE = ("benchmark", "problem=quadratic", "problem.n=2", "methods=soba")
QUICK = ("seeds=1", "points=2", "max_evaluations=20", "search=false")
SECRET = "s3cr3t-Value"


@pytest.mark.parametrize(
    ("arguments", "slips", "change"),
    [
        (SOLVE, ("max_seconds=10s", "points=0", "batching=vmpa"), "seed=1"),
        (TRAIN, ("trainer.max_seconds=10s", "+trainer.epochs=1"), "seed=1"),
        ((*COMPARE, *QUICK), ("max_seconds=10s", "points=0"), "methods=aid"),
    ],
)
def test_a_typing_error_loses_nothing(command, arguments, slips, change):
    command(*arguments, "output_dir=out")
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    for slip in slips:
        with pytest.raises(SystemExit, match="error"):
            command(*arguments, "output_dir=out", "overwrite=true", slip)
        assert contents("out") == before
    command(*arguments, "output_dir=out", "overwrite=true", change)
    after = contents("out")
    assert len(after) == len(before)
    assert after["notes.txt"] == b"mine"
    assert after != before
    assert not [name for name in after if "soba" in name.lower()]


def test_an_interrupted_overwrite_keeps_the_old_front(command, monkeypatch):
    def interrupt(state):
        raise KeyboardInterrupt

    command(*SOLVE, "output_dir=out")
    before, solve = contents("out"), evaluate.solve
    again = (*SOLVE, "output_dir=out", "overwrite=true", "points=3")
    with monkeypatch.context() as patch:
        patch.setattr(evaluate, "solve", lambda *a, **k: solve(*a, callback=interrupt, **k))
        with pytest.raises(SystemExit, match="130"):
            command(*again)
    assert contents("out") == before
    command(*again, "resume=true")
    assert len(contents("out")["front.csv"].splitlines()) == 4


def test_a_tables_files(command):
    def clean(path, *keys):
        table = "problem=cleaning_table", f"problem.path={path}", f"problem.target={target}"
        command("evaluate", *table, "points=2", "max_steps=1", "output_dir=.", *keys)

    shutil.copy(FIXTURES / "tables/people.csv", "suspects.csv")
    target = Path("suspects.csv").read_text().splitlines()[0].split(",")[-1]
    with pytest.raises(SystemExit, match="an input of this run"):
        clean("suspects.csv", "overwrite=true")
    Path("suspects.csv").rename("people.csv")
    Path("model.safetensors").write_text("someone's")
    with pytest.raises(SystemExit, match=r"model\.safetensors"):
        clean("people.csv")
    assert set(contents(".")) == {"people.csv", "model.safetensors"}
    clean("people.csv", "overwrite=true")
    assert "test_objectives.csv" in contents(".")
    clean("people.csv", "overwrite=true", "problem.test_share=0")
    assert not [name for name in contents(".") if name.startswith("test_")]


def test_each_job_of_a_sweep_has_its_folder(command):
    command("evaluate", "--multirun", "problem.n=3,4", "points=3", "output_dir=out")
    assert [Front.load(f"out/{job}/front.safetensors").x.shape[1] for job in "01"] == [3, 4]


def test_a_shorter_sweep_replaces_a_longer_one(command):
    sweep = (*TRAIN, "--multirun", "output_dir=out")
    command(*sweep, "seed=0,1")
    command(*sweep, "seed=2", "overwrite=true")
    assert [path.name for path in Path("out").iterdir()] == ["0"]


def served(token, path):
    return Quadratic.random(2)


@dataclass(frozen=True)
class Remote(GMOBA):
    token: str = ""
    path: str = ""
    fails: bool = False

    def advance(self, oracle, state):
        if self.fails:
            raise OSError(f"{self.token} may not read {self.path}")
        return super().advance(oracle, state)


@pytest.mark.parametrize(
    "arguments",
    [
        ("evaluate", "method=method.yaml", "points=2", "max_steps=2"),
        ("train", *TRAIN[2:], "+trainer.logger=true", "--multirun"),
        ("benchmark", "methods=[method.yaml,fails.yaml]", *QUICK),
    ],
)
def test_no_secret_and_no_home_folder_is_written(command, arguments, tmp_path, monkeypatch):
    (home := tmp_path / "jane-doe").mkdir()
    (home / "data.csv").touch()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("TOKEN", SECRET)
    keys = f"token: ${{oc.env:TOKEN}}\npath: {home}/data.csv\n"
    for name, target in (("problem", "served"), ("method", "Remote"), ("fails", "Remote")):
        more = "fails: true" * (name == "fails")
        Path(f"{name}.yaml").write_text(f"_target_: {__name__}.{target}\n{keys}{more}")
    command(*arguments, "problem=problem.yaml", "output_dir=~/run")
    written = {path: path.read_bytes() for path in (home / "run").rglob("*") if path.is_file()}
    for path, content in written.items():
        for hidden in (SECRET, SECRET[:6], home.name):
            assert hidden.encode() not in content + path.name.encode(), path
    shown = "may not read data.csv" if arguments[0] == "benchmark" else "${oc.env:TOKEN}"
    assert shown.encode() in b"".join(written.values())
