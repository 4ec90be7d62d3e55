import pytest
import torch

from gmoba_torch import GMOBA, ConvergenceWarning, Front, InputError, prox, solve
from gmoba_torch.stopping import ObjectiveChange
from tests.support import known
from tests.support.fronts import Nested

STEADY = GMOBA(0.05, 0.5, 0.5)
BOTH = pytest.mark.parametrize("method", [None, STEADY], ids=["default", "gmoba"])


@BOTH
def test_dict_variables_with_terms_for_each_entry(method):
    problem = Nested(
        regularizers=[{"sparse": prox.L1(1.0)}] * 2, constraint={"more": {"boxed": prox.Box(0, 1)}}
    )
    front = solve(problem, 3, method=method and GMOBA(0.1, 0.4, 0.4))
    assert front.converged.all()
    assert front.x["sparse"].abs().max() < 1e-3
    torch.testing.assert_close(front.y["b"], torch.ones(len(front)))


@pytest.mark.parametrize(
    "terms", [{}, {"regularizers": [prox.L1(0.3), None], "constraint": prox.Box(-1, 1)}]
)
def test_stationarity_is_measured_with_y_solved(terms):
    problem = known.curved(**terms)
    front = solve(problem, 3, method=STEADY, tol=0, max_steps=2)
    expected = [known.independent_stationarity(problem, *front.point(i)) for i in range(3)]
    assert front.stationarity.tolist() == pytest.approx(expected, abs=1e-5)


def test_the_papers_stop_rule_is_not_convergence(quadratic):
    with pytest.warns(ConvergenceWarning, match="stalled"):
        front = solve(quadratic, 4, method=STEADY, stop=ObjectiveChange(1e-2))
    assert front.status == ["stalled"] * 4


def test_finished_points_cost_nothing_more():
    x, y = torch.tensor([[1.5]] * 9 + [[-50.0]]).double(), torch.full((10, 2), 1.5).double()
    front = solve(known.two_wells(), method=GMOBA(0.01, 0.4, 0.4), init=(x, y))
    assert front.steps[0] < front.steps[-1] / 10
    assert front.info.evaluations < 2 * 5 * front.steps.sum()


def test_a_saved_front_continues_exactly(quadratic, tmp_path):
    options = {"method": STEADY, "tol": 0}
    solve(quadratic, 4, max_steps=10, **options).save(tmp_path / "front")
    continued = solve(quadratic, init=Front.load(tmp_path / "front"), max_steps=10, **options)
    assert torch.equal(continued.x, solve(quadratic, 4, max_steps=20, **options).x)


@BOTH
def test_ctrl_c_keeps_the_front_and_the_run_resumes(method, quadratic, tmp_path):
    def interrupt(state):
        if state.iteration >= 8:
            raise KeyboardInterrupt

    options = {"points": 4, "method": method, "checkpoint": tmp_path / "run"}
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        partial = solve(quadratic, callback=interrupt, **options)
    torch.testing.assert_close(partial.objectives, quadratic.exact_objectives(partial.x))
    with pytest.raises(InputError, match="resume=True"):
        solve(quadratic, **options)
    with pytest.raises(InputError, match="seed=0, not 1"):
        solve(quadratic, resume=True, seed=1, **options)
    with pytest.raises(InputError, match="problem="):
        solve(known.scaled(quadratic, [1, 2]), resume=True, **options)
    assert torch.equal(
        solve(quadratic, resume=True, **options).x, solve(quadratic, 4, method=method).x
    )


@BOTH
def test_a_memory_budget_changes_the_chunks_and_not_the_front(method, quadratic):
    chunks = []
    options = {"method": method, "callback": lambda state: chunks.append(state.oracle.chunk)}
    whole, tight = (
        solve(quadratic, 20, **options),
        solve(quadratic, 20, memory_gb=1.5e-4, **options),
    )
    assert chunks[0] > 20 > chunks[-1]
    torch.testing.assert_close(
        tight.objectives, whole.objectives, atol=0.05 if method is None else 1e-9, rtol=0
    )


def test_a_time_limit_has_its_own_status(quadratic):
    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        assert solve(quadratic, 2, method=STEADY, max_seconds=1e-9).status == ["time_limit"] * 2


@pytest.mark.parametrize("shown", [True, False])
def test_progress_bar(shown, capsys):
    solve(known.two_wells(), 3, progress=shown)
    assert ("AdaptiveGMOBA" in capsys.readouterr().err) == shown
