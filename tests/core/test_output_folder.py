"""No run loses another's files, and none resumes on other data."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from gmoba_torch import InputError, solve
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.privacy import portable, shareable
from gmoba_torch.core.storage import write_atomically
from gmoba_torch.experiments.comparison import compare
from gmoba_torch.experiments.results import Results
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from tests.support.known import Given, follow, normal
from tests.support.processes import FIXTURES
from tests.support.stored import contents, ridge

TINY = TrainingSettings(layers=1, batch_size=2)


def run(folder, text, *names, error=None, **options):
    with claimed(folder, "train", **options) as output:
        output.progress.mkdir(exist_ok=True)
        (output.progress / "last.ckpt").write_text(text)
        for name in names:
            write_atomically(Path(output, name), text)
        if error:
            raise error
    return output


def test_an_overwrite_replaces_all_of_its_own_and_nothing_else(tmp_path):
    run(tmp_path, "old", "a", "model/b", "edited", "input")
    assert (tmp_path / "model/b").read_text() == "old"
    for name in ("notes", "edited"):
        (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="overwrite=true"):
        run(tmp_path, "new", "c")
    run(tmp_path, "new", "a", overwrite=True, inputs=[tmp_path / "input"])
    assert contents(tmp_path) == {
        **{"a": b"new", "last.ckpt": b"new"},
        **{"notes": b"mine", "edited": b"mine", "input": b"old"},
    }
    assert {path.name for path in tmp_path.iterdir()} == {*contents(tmp_path), ".train.files.json"}


@pytest.mark.parametrize("error", [KeyboardInterrupt, InputError, ZeroDivisionError])
def test_a_broken_overwrite_changes_nothing_and_can_be_resumed(error, tmp_path):
    run(tmp_path, "old", "a")
    before = contents(tmp_path)
    with pytest.raises(error):
        run(tmp_path, "half", "a", "b", overwrite=True, error=error)
    assert contents(tmp_path) == before
    for overwrite, text in ((False, "old"), (True, "half")):
        with claimed(tmp_path, "train", overwrite=overwrite, resume=True) as output:
            assert output.resumes
            assert (output.progress / "last.ckpt").read_text() == text


def test_a_broken_run_leaves_what_it_has_until_it_is_whole(tmp_path):
    for text in ("first", "second"):
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path, text, "a", resume=True, error=KeyboardInterrupt)
        assert (tmp_path / "a").read_text() == text
    run(tmp_path, "whole", "a", resume=True)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, "further", "a", resume=True, error=KeyboardInterrupt)
    assert contents(tmp_path) == {"a": b"whole", "last.ckpt": b"further"}


def test_an_unforeseen_name_loses_neither_file(tmp_path):
    (tmp_path / "a").write_text("mine")
    with pytest.raises(InputError, match="The new results are in") as refusal:
        run(tmp_path, "new", "a")
    assert (tmp_path / "a").read_text() == "mine"
    assert Path(str(refusal.value).rpartition(" in ")[2][:-1], "a").read_text() == "new"


def test_folder_record_version_1(tmp_path):
    shutil.copy(FIXTURES / "folder_record_v1.json", tmp_path / ".train.files.json")
    (tmp_path / "a").write_text("old")
    run(tmp_path, "new", "b", overwrite=True)
    assert set(contents(tmp_path)) == {"b", "last.ckpt"}


def test_a_folder_without_a_record_is_an_earlier_releases(tmp_path):
    own = ("solve_checkpoint.safetensors", "front.csv", "test_front.png", "suspects.csv")
    for name in (*own, "points.csv", "last.ckpt"):
        (tmp_path / name).write_text("old")
    (tmp_path / "evaluate_config.yaml").write_text("_target_: problems.tables.CleaningTable")
    with claimed(tmp_path, "evaluate", overwrite=True) as output:
        Path(output, "front.csv").write_text("new")
    assert contents(tmp_path) == {"front.csv": b"new", "points.csv": b"old", "last.ckpt": b"old"}


def test_functions_refuse_as_the_commands_do(tmp_path):
    problem = ridge(normal(4, 3))
    writers = {
        "initializer.safetensors": lambda **asked: train_initializer(
            problem, TINY, max_steps=1, output_dir=tmp_path, **asked
        ),
        "results.csv": lambda **asked: Results.load(FIXTURES / "comparison_v1.json").write(
            tmp_path, **asked
        ),
    }
    for name, write in writers.items():
        (tmp_path / name).write_text("mine")
        before = contents(tmp_path)
        with pytest.raises(InputError, match=name):
            write()
        assert contents(tmp_path) == before
        write(overwrite=True)
        assert contents(tmp_path)[name] != b"mine"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["one", "list", "longer list", "sampler"])
def test_a_training_resumes_only_on_its_own_data(family, tmp_path):
    def source(moved):
        data = [normal(4, 3, seed=seed) for seed in range(12)]
        if family == "longer list":
            return [ridge(own) for own in data[: 11 + moved]]
        data[7] = data[7] + moved
        if family == "sampler":
            return lambda generator: ridge(data[torch.randint(12, (), generator=generator)])
        return ridge(data[7]) if family == "one" else [ridge(own) for own in data]

    options = {"output_dir": tmp_path, "resume": True}
    train_initializer(source(0), TINY, max_steps=1, **options)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"other data|another size"):
        train_initializer(source(1), TINY, max_steps=2, **options)
    assert contents(tmp_path) == before
    train_initializer(source(0), TINY, max_steps=2, **options)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 2


@pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")
@pytest.mark.parametrize("kind", [{"loader": True}, {"noise": lambda: torch.randn(3)}])
def test_a_solve_with_batches_or_noise_resumes_only_on_its_own_data(kind, tmp_path):
    options = {"max_steps": 1, "checkpoint": tmp_path / "run", "resume": True}
    for _ in range(2):
        solve(ridge(normal(20, 3), **kind), 2, **options)
    with pytest.raises(InputError, match="gave other values"):
        solve(ridge(-normal(20, 3), **kind), 2, **options)


def test_a_comparison_runs_anew_after_a_data_file_has_changed(tmp_path, monkeypatch):
    file = str(tmp_path / "centre.json")

    def least(centre):
        Path(file).write_text(json.dumps(centre))
        problem = Given(
            lambda x, y: [y.square().sum() + json.loads(Path(file).read_text())], follow, 1
        )
        options = {"seeds": 1, "points": 1, "max_steps": 100, "output_dir": tmp_path}
        return compare(problem, [None], **options).runs[0]["objectives"][0][0]

    monkeypatch.setattr(Results, "write", lambda *_: None)
    assert [least(1.0), least(5.0)] == pytest.approx([1, 5], abs=1e-4)


def test_paths_are_cut_and_other_slashes_stay(tmp_path, monkeypatch):
    (home := tmp_path / "my home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    kept = "1/2 of a/b, in km / h on 01/02/2024, at https://example.org/tmp/a or /no/folder"
    assert shareable(f"No '{home}/a b.csv' in {home}/c: {kept}") == f"No 'a b.csv' in c: {kept}"
    assert portable(str(home / "run"), tmp_path) == "~/run"
    assert portable(str(home / "run"), home / "work") == "../run"
