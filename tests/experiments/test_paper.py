import csv
import dataclasses

import pytest
import torch

from benchmarks import applications
from benchmarks.peers import evolutionary
from gmoba_torch import GMOBA, ConvergenceWarning, InputError, solve
from gmoba_torch.experiments import Setup, comparison, run_experiment
from gmoba_torch.experiments.paper import exact, paper_contenders
from gmoba_torch.experiments.reports import markdown, summarize
from gmoba_torch.experiments.runs import Limits
from gmoba_torch.methods import Method
from gmoba_torch.problems import Quadratic
from gmoba_torch.stopping import ObjectiveChange

TINY = Setup(
    n=3,
    points=4,
    instances=1,
    max_steps=10,
    search=False,
    training_steps=1,
    layers=2,
    generations=3,
)


@dataclasses.dataclass(frozen=True)
class Shrink(Method):
    factor: float = 0.5

    def advance(self, oracle, state):
        return state.replace(flat_x=self.factor * state.flat_x)


def results(folder):
    return list(csv.DictReader((folder / "results.csv").read_text().splitlines()))


def test_a_table_with_a_users_method_survives_an_interruption(tmp_path, monkeypatch):
    setup = dataclasses.replace(TINY, instances=2, search=True)
    own, calls, run = {"mine": [Shrink(3.0), Shrink(0.5)]}, [], comparison.attempt

    def counted(case, judge, contender, method, limits, seed):
        calls.append((contender.name, method, seed))
        if len(calls) == 40:
            raise KeyboardInterrupt
        return run(case, judge, contender, method, limits, seed)

    monkeypatch.setattr(comparison, "attempt", counted)
    with pytest.raises(KeyboardInterrupt):
        run_experiment("table1", tmp_path, setup, own)
    text = run_experiment("table1", tmp_path, setup, own)
    assert calls[39] == calls[40]
    assert not set(calls[:39]) & set(calls[40:])
    rows = {(row["method"], row["instance"]): row for row in results(tmp_path)}
    assert rows["mine (searched)", "1"]["settings"] == "Shrink(factor=0.5)"
    assert (rows["mine", "0"]["status"], rows["mine", "0"]["diverged"]) == ("diverged", "4")
    assert rows["gMOBA", "0"]["at_step_cap"] == "4"
    assert float(rows["L2O-gMOBA", "1"]["training_seconds"]) > 0
    assert all(part in text for part in ("±", "at step cap"))
    with pytest.raises(InputError, match="n=3, not 4"):
        run_experiment("table1", tmp_path, dataclasses.replace(setup, n=4))


@pytest.mark.parametrize(
    ("name", "objectives", "method", "plot"),
    [
        ("table4", (2, 3), "MORBiT", "fronts_m3.png"),
        ("losses", (2,), "L2O-gMOBA, L4", "convergence.png"),
        ("figures", (2,), "NSGA-II, x only", "evolutionary.png"),
    ],
)
def test_the_other_experiments(name, objectives, method, plot, tmp_path):
    text = run_experiment(name, tmp_path, dataclasses.replace(TINY, objectives=objectives))
    assert [int(row["m"]) for row in results(tmp_path) if row["method"] == method] == list(
        objectives
    )
    assert (tmp_path / plot).is_file()
    assert ("no feasible point" in text) == (name == "figures")


def test_the_applications_comparison(tmp_path, monkeypatch):
    name = "fairness, regression"
    monkeypatch.setattr(applications, "APPLICATIONS", {name: applications.APPLICATIONS[name]})
    run_experiment("applications", tmp_path, dataclasses.replace(TINY, seconds=0.2))
    volumes = {row["method"]: float(row["test_hypervolume"]) for row in results(tmp_path)}
    assert list(volumes) == ["untuned", "AdaptiveGMOBA", "MOML", "FORUM", "Optuna's TPE"]
    assert volumes["untuned"] == pytest.approx(0.25)


def test_every_search_has_the_same_size():
    assert {len(set(settings)) for settings in paper_contenders().values()} == {6}


def test_the_papers_method_is_mostly_pure():
    problem = Quadratic.random()
    with pytest.warns(ConvergenceWarning):
        front = solve(problem, 30, method=GMOBA(), stop=ObjectiveChange(), max_steps=3000)
    assert exact(problem).score(front.x, front.y)["purity"] >= 70


def test_evolution_finds_a_small_front_and_keeps_its_constraint():
    problem = Quadratic.random(2, mu=1.0)
    x = evolutionary.on_quadratic("NSGA-II", "x only", 40, problem, Limits(20)).x
    assert torch.cdist(x, problem.pareto_set(200)).amin(1).median() < 0.1
    for name, epsilon in evolutionary.PAPER_EPSILONS.items():
        found = evolutionary.on_quadratic(name, "relaxed", 20, problem, Limits(10))
        assert 0 < (found.y @ problem.B + found.y + found.x).abs().max() <= epsilon


def test_tables():
    rows = [{"name": "a|b", "value": value} for value in (1.0, 3.0, None)]
    assert (
        markdown(summarize(rows, ["name"], ["value"])).splitlines()[2]
        == r"| a\|b | 2 ± 1.4 (2 of 3) |"
    )
