import csv
import dataclasses
import html
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gmoba_torch import BOME, GMOBA, SOBA, InputError, L2OInitializer, compare, solve
from gmoba_torch.experiments import Results, comparison, search
from gmoba_torch.experiments.reports import latex
from gmoba_torch.experiments.results import BestKnown, band
from gmoba_torch.methods import Method
from gmoba_torch.problems import Quadratic, QuadraticFamily
from tests.support import known
from tests.support.episodes import Proximal
from tests.support.networks import trained

SMALL = {"seeds": 1, "points": 3, "max_evaluations": 300}


@dataclasses.dataclass(frozen=True)
class Scale(Method):
    factor: float

    def advance(self, oracle, state):
        oracle.tally.count(len(state))
        return state.replace(flat_x=self.factor * state.flat_x, residual=state.residual + 1)


class Flattering(Method):
    """It ends at x = 1.5, with a y and objectives that no x has."""

    def advance(self, oracle, state):
        oracle.tally.count(len(state))
        y = state.flat_y.new_tensor([1, 1.5]).expand_as(state.flat_y)
        x = torch.full_like(state.flat_x, 1.5)
        claims = {"objectives": torch.zeros_like(state.objectives), "residual": state.residual + 1}
        return state.replace(flat_x=x, flat_y=y + 1e-9 * state.iteration, **claims)


class Crash(Method):
    def advance(self, oracle, state):
        raise ZeroDivisionError("<b>50% & more</b>")


def by_method(results):
    return {row["method"]: row for row in results.rows()}


def test_every_method_gets_the_same_budget_and_the_same_measurement():
    results = compare(
        known.two_wells(),
        [None, SOBA(0.1, 0.4), Flattering()],
        seeds=1,
        points=3,
        max_evaluations=900,
    )
    rows = by_method(results)
    assert 870 < rows["Flattering"]["evaluations"] <= 900
    assert rows["auto"]["status"] == "converged"
    np.testing.assert_allclose(results.runs[2]["objectives"], [[0.25, 0.25]] * 3)
    # The front is (t², (1 − t)²), whose hypervolume is 1.21 − 1/6.
    assert rows["Flattering"]["hypervolume"] == pytest.approx(0.85**2 / (1.21 - 1 / 6), rel=0.01)
    assert all(row["seconds"] > 0 and row["peak_mb"] > 0 for row in rows.values())
    assert rows["auto"]["device"].startswith("cpu (")


def test_watching_a_run_does_not_change_it(quadratic):
    (run,) = compare(quadratic, [None], seeds=[4], points=5).runs
    front = solve(quadratic, 5, seed=4, max_evaluations=5000, max_steps=3000)
    assert run["evaluations"] == front.info.evaluations
    np.testing.assert_allclose(run["objectives"], front.objectives, atol=1e-8)
    assert len(run["curve"]) > 3
    assert run["curve"][-1]["hypervolume"] == run["hypervolume"] > run["curve"][0]["hypervolume"]


def test_a_failure_is_a_row_that_says_so(tmp_path):
    methods = {"=<i>a_b</i>": Crash(), "fast": Scale(3.0), "slow": Scale(1.06), "still": Scale(1.0)}
    results = compare(known.two_wells(), methods, output_dir=tmp_path, **SMALL)
    crash, fast, slow, still = results.rows()
    assert (crash["status"], crash["hypervolume"]) == ("crashed", 0)
    assert "ZeroDivisionError: <b>50% & more</b> (test_comparison.py" in crash["note"]
    # The slow one stays far below the size at which a solve gives a point up.
    assert [(row["status"], row["diverged"]) for row in (fast, slow)] == [("diverged", 3)] * 2
    assert still["diverged"] == 0
    page = (tmp_path / "results.html").read_text()
    assert html.escape(crash["note"]) in page
    assert "<i>" not in page
    assert page.count("<img") == 2
    assert r"=$<$i$>$a\_b" in (tmp_path / "results.tex").read_text()
    assert "'=<i>a_b" in (tmp_path / "results.csv").read_text()
    assert Results.load(tmp_path / "results.json").rows() == results.rows()


def test_work_that_bypasses_the_oracle_is_not_taken_as_free():
    class Uncounted(Method):
        def advance(self, oracle, state):
            return state

    assert "not counted" in compare(known.two_wells(), Uncounted(), **SMALL).rows()[0]["note"]


def test_a_method_that_cannot_take_the_problem_is_refused_without_a_search():
    limited = known.hooked(known.two_wells(), upper_constraints=lambda x, y: x - 1.5)
    rows = by_method(compare(limited, [None, SOBA()], seeds=1, points=3))
    assert (rows["SOBA"]["status"], rows["SOBA"].get("search_trials")) == ("refused", None)
    assert (rows["auto"]["status"], rows["SOBA"]["hypervolume"]) == ("converged", 0)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_the_search_finds_steps_in_any_units(factor):
    wells = known.two_wells()
    problem = known.Given(
        lambda x, y: [factor * own for own in wells.upper(x, y)],
        lambda x, y: wells.lower(x, y) / factor,
        1,
        2,
    )
    methods = {"searched": SOBA(), "set": SOBA(0.02)}
    rows = by_method(
        compare(problem, methods, tol=1e-4 * min(factor, 1), **SMALL | {"max_evaluations": 600})
    )
    best = (0.85**2 + 2 * 0.1 * 0.25) / (1.21 - 1 / 6)  # of the two ends and the middle
    # Ends that stop short of their minima lie nearer the knee, and so may have more.
    assert best - 0.015 < rows["searched"]["hypervolume"] < 1
    assert 10 <= (trials := rows["searched"]["search_trials"]) <= 14
    # Seven quarters and three whole runs, any past an edge, and the curvature at ten starts.
    assert 600 < rows["searched"]["search_evaluations"] < (4.75 + trials - 10) * 600 + 1200
    assert rows["set"]["settings"] == repr(SOBA(0.02))
    assert "search_trials" not in rows["set"]


@pytest.mark.parametrize("best", [1e-8, 3000.0])
def test_a_search_goes_on_while_its_best_step_lies_at_the_edge(best):
    def trial(method, _):
        return {"objectives": [[0.0, 0.0]], "miss": abs(math.log2(method.alpha / best))}

    contender = search.searched("BOME", BOME())
    chosen, _ = search.search(contender, trial, lambda: {"steps": None}, lambda run: -run["miss"])
    assert best / 2 < chosen.alpha < 2 * best


def test_runs_are_reused_until_their_code_data_or_budget_changes(tmp_path, monkeypatch):
    calls, attempt = [], comparison.attempt

    def counted(case, judge, contender, method, limits, seed):
        calls.append((contender.name, seed))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return attempt(case, judge, contender, method, limits, seed)

    def ran(mu=0.5, **changes):
        before, options = len(calls), SMALL | {"seeds": 2, "max_evaluations": 30} | changes
        methods = [Scale(0.5), SOBA(0.1)]
        compare(Quadratic.random(2, mu=mu), methods, output_dir=tmp_path, **options)
        return calls[before:]

    monkeypatch.setattr(comparison, "attempt", counted)
    monkeypatch.setattr(Results, "write", lambda *_: None)
    with pytest.raises(KeyboardInterrupt):
        ran()
    assert ran() == [("Scale", 1), ("SOBA", 1)]
    assert ran() == []
    assert len(ran(mu=0.6)) == len(ran(max_evaluations=31)) == 4
    monkeypatch.setattr(Scale, "advance", lambda self, oracle, state: state)
    assert ran() == [("Scale", 0), ("Scale", 1)]


def test_problems_methods_initializers_and_seeds_are_crossed(tmp_path):
    problems = {"family": QuadraticFamily(2), "one": Quadratic.random(2)}
    inits = {"plain": None, "learnt": L2OInitializer(2, 2)}
    options = SMALL | {"seeds": 2, "search": False, "output_dir": tmp_path}
    results = compare(problems, GMOBA(), initializers=inits, **options)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert [(row["problem"], row["seed"], row["initializer"]) for row in rows] == [
        (problem, seed, init) for problem in problems for seed in "01" for init in inits
    ]
    assert len({run["key"] for run in results.runs}) == 3
    axes = results.plot_curves("family").axes[0]
    assert len(axes.lines) == len(axes.collections) == 2


def test_a_maximised_objective_and_a_single_one():
    wells = known.two_wells()
    flipped = known.Given(
        lambda x, y: [wells.upper(x, y)[0], -wells.upper(x, y)[1]], wells.lower, 1, 2, maximize=1
    )
    results = compare({"a": wells, "b": flipped, "c": known.henrion()}, [None], **SMALL)
    first, second, single = (row["hypervolume"] for row in results.rows())
    assert (second, single) == pytest.approx((first, 1), abs=1e-3)
    assert results.plot_fronts("b").axes[0].get_ylim()[0] < -0.9
    assert results.plot_fronts("c").axes[0].collections


@pytest.mark.parametrize("make", [lambda: trained(Quadratic.random(2, mu=1.0)), Proximal])
def test_trained_models_are_compared_without_a_stationarity(make, tmp_path):
    (row,) = compare(make(), [None], seeds=1, points=2, max_steps=6, output_dir=tmp_path).rows()
    assert (row["hypervolume"], row["stationarity"]) == (pytest.approx(1), None), row


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"methods": SOBA}, "must be an instance"),
        ({"methods": [SOBA(), SOBA(0.1)]}, "have one name"),
        ({"methods": []}, "empty"),
        ({"problems": Quadratic}, "instance of BilevelProblem"),
        ({"problems": "zdt9"}, "zdt1, zdt2"),
        ({"seeds": [1, 1]}, "different"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"initializers": {"a": "file"}}, "init must be"),
    ],
)
def test_bad_input_is_refused_before_any_run(changes, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        compare(**{"problems": "zdt1", "methods": SOBA(), "output_dir": tmp_path} | changes)
    assert not list(tmp_path.iterdir())


def test_a_band_covers_all_runs():
    def run(*steps):
        return {"curve": [{"seconds": at, "hypervolume": value} for at, value in steps]}

    runs = [run((1, 0.0), (100, 1.0)), run((10, 0.2), (1000, 0.4))]
    costs, values = band(runs, "seconds", "hypervolume")
    assert costs.tolist() == [10, 100, 1000]
    np.testing.assert_allclose(values, [[0.5, 1, 1], [0.2, 0.3, 0.4]])


@given(st.integers(1, 7), st.integers(0, 1000))
def test_a_share_ignores_units_and_never_passes_one(m, seed):
    fronts, units = known.normal(2, 6, m, seed=seed).numpy(), known.normal(m).exp().numpy()
    start = np.full(m, 9.0)
    best, scaled = BestKnown(fronts, start), BestKnown(fronts * units + 5, start * units + 5)
    assert best.share(fronts[0]) == pytest.approx(scaled.share(fronts[0] * units + 5), rel=1e-4)
    assert best.share(fronts[0]) <= best.share(np.concatenate(fronts)) == pytest.approx(1)


def test_a_point_that_leads_by_rounding_does_not_stretch_the_scale():
    front = [[0, 1], [0.5, 0.5], [1, 0]]
    shares = [BestKnown([front, extra]).share(front[1:2]) for extra in ([], [[-1e-12, 50]])]
    assert shares == pytest.approx([0.36 / 0.46] * 2)


def test_latex():
    assert latex([{"a_b": "[x] 5% ± \\", "mean": 0.5}]).splitlines() == [
        r"\begin{tabular}{ll}",
        r"\hline",
        r"a\_b & mean \\",
        r"\hline",
        r"{[}x] 5\% $\pm$ \textbackslash{} & 0.5 \\",
        r"\hline",
        r"\end{tabular}",
    ]
