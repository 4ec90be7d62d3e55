"""A training ends with its score, and a sweep with its best run."""

import json
from pathlib import Path

import pytest
import torch

from gmoba_torch.cli import train

FAMILY = """
_target_: tests.support.families.Sampler
kind: {_target_: hydra.utils.get_class, path: tests.support.families.Wells}
"""
pytestmark = pytest.mark.filterwarnings("ignore:The network is poor")


def test_a_sweep_names_its_best_run_and_returns_each_score(command, capsys, monkeypatch):
    Path("wells.yaml").write_text(FAMILY)
    scores, work = [], train.train
    monkeypatch.setattr(train, "train", lambda config: scores.append(work(config)))
    command("train", "problem=wells.yaml", "trainer.max_steps=1,40", "output_dir=out", "-m")
    stored = [json.loads(Path(f"out/{k}/metrics.json").read_text()) for k in range(2)]
    assert [own["members"] for own in stored] == [8, 8]
    assert scores == [own["score"] for own in stored]
    assert scores[0] < 0.9 < scores[1]
    said = capsys.readouterr().out
    assert f"Hypervolume {scores[1]:.3f}" in said
    assert said.endswith("out/1 (trainer.max_steps=40).\n")


def test_a_training_and_a_solve_share_their_metrics(command):
    first, second = ("train", "l2o.layers=1", "trainer.max_steps=1"), ("evaluate", "points=2")
    for words in (first, second, (*second, "overwrite=true"), (*first, "overwrite=true")):
        command(*words, "problem.n=2", "output_dir=out")
        stored = json.loads(Path("out/metrics.json").read_text())
        assert stored.get("training", stored)["steps"] == 1
        assert words == first or stored["converged"] == 2


def test_one_problem_trains_as_the_conditioned_kind_does(command):
    options = "problem.n=2", "training.max_steps=1", "training.batch_size=3"
    for kind in ("auto", "conditioned"):
        command("train", *options, f"l2o={kind}", f"output_dir={kind}")
    chosen, named = (torch.load(f"{kind}/last.ckpt") for kind in ("auto", "conditioned"))
    assert chosen["identity"] == named["identity"]
    torch.testing.assert_close(chosen["state_dict"], named["state_dict"])
