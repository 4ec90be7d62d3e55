"""These check what the benchmarks measure and that the peers are right. No time is asserted."""

import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from benchmarks import harness
from benchmarks.peers import loops
from benchmarks.sections import SECTIONS, limits, published, warm
from gmoba_torch import GMOBA, ConvergenceWarning, InputError, solve
from gmoba_torch.experiments import benchmarks, run_experiment
from gmoba_torch.experiments.benchmarks import Bench, UserQuadratic, run_benchmarks
from gmoba_torch.experiments.timing import working_mb
from gmoba_torch.problems import Quadratic
from tests.support import known
from tests.support.known import iterate, normal
from tests.support.processes import FIXTURES
from tests.support.tiny import TINY, hurried


def test_the_plain_loop_takes_gmobas_steps(quadratic):
    rows = normal(6), normal(6, seed=1), torch.zeros(2, 6).double()
    state = iterate(GMOBA(), quadratic, rows[0][None], rows[1][None], 3)
    for _ in range(3):
        rows = loops.plain_step(quadratic, *rows)[:3]
    torch.testing.assert_close(rows, (state.x[0], state.y[0], state.v[0]))


def test_scipy_finds_the_exact_points(quadratic):
    found, _ = loops.scipy_front(UserQuadratic(quadratic), 4, 1e-4, math.inf)
    torch.testing.assert_close(torch.stack(found), quadratic.pareto_set(4), atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_torchjd_over_torchopt_reaches_a_stationary_point():
    problem = Quadratic(torch.eye(4).double().expand(2, 4, 4), normal(2, 4), torch.eye(2) / 10, 0.2)
    (x,) = loops.torchjd_front(problem, 1, 0.01, math.inf)
    assert known.independent_stationarity(problem, x, x) < 0.011


def test_a_small_run(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "find_spec", lambda name: None if name == "torchopt" else name)
    with hurried():
        assert "skipped: torchopt is not installed" in run_benchmarks(Bench(**TINY), tmp_path)
    stored = json.loads((tmp_path / "benchmark.json").read_text())
    assert json.loads((FIXTURES / "benchmark_v1.json").read_text()).keys() <= stored.keys()
    assert stored["versions"]["torch"] == torch.__version__
    assert stored["results"]["steps"][0]["evaluations"] == 5 * 4
    many_points = next(
        row for row in stored["results"]["growth"] if (row["axis"], row["size"]) == ("points", 40)
    )
    assert many_points["arithmetic_growth"] == pytest.approx(10)
    assert len(list(tmp_path.glob("benchmark_*.png"))) == 3


def test_working_memory_counts_what_is_held_at_once():
    def work():
        kept = torch.zeros(10**6, dtype=torch.uint8)
        for _ in range(3):
            (kept + 1).view(1000, -1).add_(1)

    assert working_mb(work) == 2


def test_a_seed_that_fails_is_the_least_share(monkeypatch):
    def seeds(*fronts):
        return [
            {"objectives": own, "converged": 0, "seconds": 1, "evaluations": 1} for own in fronts
        ]

    found = {"ours": seeds([[1, 1]], []), "pymoo": seeds([[1, 1]], [[1, 1]])}
    monkeypatch.setattr(published, "by_method", lambda *_: found)
    assert next(published.published(Bench(repeats=2)))["hypervolume"] == 0
    found = {"ours": seeds([[0, 1], [1, 0]]), "pymoo": seeds([[10, 10]])}  # far behind
    assert next(published.published(Bench(repeats=1)))["hypervolume"] == pytest.approx(120)


def test_starts_are_compared_with_the_cold_solve():
    rows = list(warm.starts(Bench(**TINY)))
    cold = solve(Quadratic.random(3), 4).info.evaluations
    assert [row["over_cold"] for row in rows] == [row["evaluations"] / cold for row in rows]
    assert {row["start"]: row["over_cold"] for row in rows}["its own front"] <= 0.1
    assert len(warm.plot(rows).axes[0].lines) == 6


def test_a_hurried_solve_is_cut_short(quadratic):
    with hurried(), pytest.warns(ConvergenceWarning):
        assert solve(quadratic, 2, method=GMOBA()).steps.tolist() == [2, 2]


class Threads(ThreadPoolExecutor):
    """Stands in for a new process, which would import torch anew. The job must still pickle."""

    def __init__(self, workers, context):
        super().__init__(workers)

    def submit(self, *job):
        return super().submit(*pickle.loads(pickle.dumps(job)))


# These four have their tests above.
@pytest.mark.parametrize(
    "section", [name for name in SECTIONS if name not in ("fronts", "steps", "growth", "starts")]
)
@pytest.mark.filterwarnings("ignore:Objective did not converge")  # scikit-learn, on so few rows
def test_a_section_runs_at_a_tiny_size(section, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ProcessPoolExecutor", Threads)
    # An untrained network's members are solved, and must get as far as a feasible point.
    with hurried(30 if section == "learnt" else 2):
        assert "skipped" not in run_benchmarks(Bench(sections=[section], **TINY), tmp_path)
    rows = json.loads((tmp_path / "benchmark.json").read_text())["results"][section]
    assert rows
    assert all(any(isinstance(value, float) for value in row.values()) for row in rows)


def test_another_package_named_benchmarks_is_not_taken_for_the_checkouts(tmp_path, monkeypatch):
    monkeypatch.setattr(benchmarks, "find_spec", lambda _: json.__spec__)
    for sections in ("all", ["steps", "kinks"]):
        with pytest.raises(InputError, match="but steps and growth needs a checkout"):
            run_benchmarks(Bench(sections=sections), tmp_path)
    with pytest.raises(InputError, match="The experiment applications needs a checkout"):
        run_experiment("applications", tmp_path)
    assert not list(tmp_path.iterdir())
