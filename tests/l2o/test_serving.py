"""Judging, serving and updating a trained network."""

import copy
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

from gmoba_torch import ConvergenceWarning, InputError, L2OInitializer, evaluate_initializer, prox
from gmoba_torch.core.weights import even_weights
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.problems import Quadratic, QuadraticFamily
from tests.support.families import AnySize, Concave, Fenced, Sampler, Wells
from tests.support.known import hooked

SMALL = TrainingSettings(kind="amortized", batch_size=16)
EVEN = even_weights(5, 2)
pytestmark = pytest.mark.filterwarnings("ignore:The network is poor")


@pytest.fixture(scope="module")
def network():
    return train_initializer(Sampler(Wells, spread=1.0), SMALL, max_steps=150)


def members(count, kind=Wells, **options):
    return [
        kind(seed, **({"spread": 1.0} if kind is Wells else {}), **options) for seed in range(count)
    ]


def contexts_of(problems):
    return tree_map(lambda *parts: torch.tensor(np.array(parts)), *(p.context() for p in problems))


def test_a_sequence_gives_each_members_own_points(network):
    problems = members(300)
    x, y = network.predict(problems, EVEN)
    assert x.shape == y.shape == (300, 5, 2)
    for k in (0, 250):
        torch.testing.assert_close(
            (x[k], y[k]), network.predict(problems[k], EVEN), atol=1e-5, rtol=0
        )
    problems[7].centres = problems[7].centres + 50
    with pytest.warns(ConvergenceWarning, match="context of member 7 is unlike.*slower"):
        again, _ = network.predict(problems, EVEN)
    torch.testing.assert_close(again[7], EVEN @ problems[7].centres, atol=0.05, rtol=0)
    assert torch.equal(again[8:], x[8:])
    with pytest.raises(InputError, match="BilevelProblem"):
        network.predict([], EVEN)
    steps = L2OInitializer(2, 2).predict([Quadratic.random(3, seed=k) for k in range(2)], EVEN)
    assert steps[0].shape == (2, 5, 3)


class Parts(Wells):
    """x has a part in each kind of set."""

    def __init__(self, seed=0):
        sets = {"box": prox.Box(0.0, [1.0, 2.0]), "ball": prox.Ball(0.5), "mix": prox.Simplex()}
        super().__init__(seed, constraint=sets, regularizers=[{"box": prox.L1(1e-4)}, None])

    def initial_point(self, generator):
        return {name: torch.zeros(2).double() for name in self.constraint}, torch.zeros(2).double()

    def lower(self, x, y):
        return (y - x["box"] - x["ball"] - x["mix"]).square().sum()


@pytest.fixture(scope="module")
def served():
    network, problems = train_initializer(Sampler(Parts), SMALL, max_steps=3), members(4, Parts)
    return network.as_module(problems[0]), contexts_of(problems), network.predict(problems, EVEN)[0]


@pytest.mark.parametrize("sizes", [(2, 3), (1, 1)])
def test_the_module_under_export_and_onnx_at_other_sizes(served, sizes, tmp_path):
    module, contexts, x = served
    example = tree_map(lambda t: t[: sizes[0]].clone(), contexts), EVEN[: sizes[1]].clone()
    free = torch.export.Dim.DYNAMIC
    shapes = {key: {0: free} for key in contexts}, {0: free}
    if 1 not in sizes:  # which torch.export itself refuses
        program = torch.export.export(module, example, dynamic_shapes=shapes)
        torch.testing.assert_close(program.module()(contexts, 3 * EVEN), x, atol=1e-5, rtol=0)
    torch.onnx.export(
        module, example, tmp_path / "a.onnx", dynamic_shapes=shapes, dynamo=True, verbose=False
    )
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    for count, points in (4, 5), (1, 5), (4, 1):
        given = [*(own[:count] for own in contexts.values()), EVEN[:points]]
        inputs = zip(session.get_inputs(), given, strict=True)
        found = session.run(None, {own.name: tensor.numpy() for own, tensor in inputs})
        expected = [own[:count, :points] for own in tree_leaves(x)]
        torch.testing.assert_close(list(map(torch.from_numpy, found)), expected, atol=1e-4, rtol=0)


def test_the_module_under_compile_vmap_and_autograd(served):
    module, contexts, x = served
    assert not module.training
    compiled = torch.compile(module, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(contexts, EVEN), x, atol=1e-5, rtol=0)
    one_by_one = torch.vmap(module, (0, None))(tree_map(lambda t: t[:, None], contexts), EVEN)
    torch.testing.assert_close(tree_map(lambda t: t[:, 0], one_by_one), x, atol=1e-5, rtol=0)
    wide, wanted = copy.deepcopy(module).double(), EVEN.clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda p: wide(contexts, p)["ball"], wanted[1:4].detach().requires_grad_()
    )
    assert torch.autograd.grad(module(contexts, wanted)["ball"].sum(), wanted)[0].isfinite().all()
    with pytest.raises(InputError, match=r"contexts\['units'\] must be .*\['members', 2\]"):
        module({"centres": contexts["centres"]}, EVEN)


def test_bounds_that_differ_by_member_stay_outside_the_module():
    network, problems = (
        train_initializer(Sampler(Concave), SMALL, max_steps=30),
        members(6, Concave),
    )
    with pytest.raises(InputError, match=r"differ by member.*bare=True"):
        network.as_module(problems[0])
    problems[1].constraint = {"place": prox.Box(0.0, 0.2)}
    bare = network.as_module(problems[0], bare=True)(contexts_of(problems), EVEN)["place"]
    tops = torch.tensor([[problem.constraint["place"].high] for problem in problems])
    assert (bare > tops).any()
    placed = network.predict(problems, EVEN)[0]["place"]
    torch.testing.assert_close(bare.clamp_min(0).minimum(tops), placed, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ["amortized", "fenced", "conditioned"])
def test_threads_leave_the_global_state_alone(kind, network):
    problem = Fenced() if kind == "fenced" else Wells(spread=1.0)
    if kind != "amortized":
        network = (
            L2OInitializer(2, 2)
            if kind == "conditioned"
            else train_initializer(Sampler(Fenced), SMALL, max_steps=1)
        )

    def state():
        flash = torch.backends.cuda.flash_sdp_enabled()
        return (
            torch.get_rng_state().tolist(),
            random.getstate(),
            np.random.get_state()[1].tolist(),
            flash,
        )

    before, alone = state(), network.predict(problem, EVEN)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: network.predict(problem, EVEN), range(40)))
    assert state() == before
    torch.testing.assert_close(found, [alone] * 40)


def test_another_thread_keeps_its_random_numbers(network):
    expected = torch.rand(2000, generator=torch.Generator().manual_seed(5))
    torch.manual_seed(5)
    with ThreadPoolExecutor(2) as pool:
        calls = [pool.submit(network.predict, Wells(spread=1.0), EVEN) for _ in range(50)]
        drawn = torch.cat([torch.rand(1) for _ in range(2000)])
    assert all(call.result() for call in calls)
    assert torch.equal(drawn, expected)


def three_goals():
    return hooked(Wells(), upper=lambda x, y: [y[0], y[1], y.sum()])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Wells(maximize=1), r"maximize=\[1\], and training had \[\]"),
        (three_goals, "m = 2 objectives, and the problem has 3"),
        (lambda: Wells(constraint=prox.Box(0, 1)), "constraint.Box, and training had no"),
        (lambda: Wells(regularizers=[None, prox.L1(1)]), "regularizers.1.L1"),
        (lambda: hooked(Wells(), lower_term=lambda x: prox.L1(1)), "has lower_term"),
    ],
)
def test_a_problem_of_another_family_is_refused(network, make, cause, tmp_path):
    network.save(tmp_path / "a.safetensors")
    loaded = L2OInitializer.load(tmp_path / "a.safetensors")
    for problems in (make(), [Wells(), make()]):
        with pytest.raises(InputError, match=cause):
            loaded.predict(problems, EVEN)


def test_other_bounds_are_refused():
    network = train_initializer(Sampler(Wells, constraint=prox.Ball(2)), SMALL, max_steps=1)
    with pytest.raises(InputError, match="other bounds"):
        network.predict([Wells(constraint=prox.Ball(2)), Wells(constraint=prox.Ball(3))], EVEN)


def test_evaluation_against_the_closed_form(network, tmp_path):
    problems = members(4)
    problems[2].name, problems[2].units = "=far <b>", problems[2].units * torch.tensor([1, 1e4])
    found = evaluate_initializer(network, problems, 5)
    for problem, share, (solved, learnt) in zip(
        problems, found.hypervolume, found.fronts, strict=True
    ):
        low, high = solved.objectives.aminmax(dim=0)

        def area(x, problem=problem, low=low, high=high):
            values = (torch.stack([problem.upper(own, own) for own in x]) - low) / (high - low)
            first, second = values[values[:, 0].argsort()].clamp_max(1.1).T
            return (
                first.diff(append=first.new_tensor([1.1])) * (1.1 - second.cummin(0).values)
            ).sum()

        torch.testing.assert_close(share, area(learnt.x) / area(solved.x), atol=1e-4, rtol=0)
    assert found.violation.tolist() == [0] * 4
    assert found.nearest_hypervolume.mean() < found.hypervolume[[0, 1, 3]].mean()
    assert found.unlike_training.tolist() == [False, False, True, False]
    assert found.worst()[0]["member"] == "=far <b>"
    assert "instances to pay back" in str(found)
    assert "=far &lt;b&gt;" in found.write(tmp_path).read_text()
    assert pd.read_csv(tmp_path / "learnt.csv").member[2] == "'=far <b>"


def test_evaluation_of_one_objective_and_of_unrolled_steps(tmp_path):
    network = train_initializer(Sampler(Wells, m=1), SMALL, max_steps=1)
    problem = Wells(1, m=1)
    found = evaluate_initializer(network, [problem])
    (x,), _ = network.predict(problem, [[1]])
    gap = (x - problem.centres).square().sum() / problem.centres.square().sum()
    assert float(found.hypervolume) == pytest.approx(max(1 - float(gap) / 1.1, 0), abs=1e-4)
    steps = evaluate_initializer(L2OInitializer(2, 2), [AnySize(size=n) for n in (2, 3)], 3)
    assert steps.nearest_hypervolume.isnan().all()
    assert [own.write(tmp_path, overwrite=True).exists() for own in (found, steps)] == [True, True]


def test_compare_judges_a_sampler(command, capsys):
    family = ("problem=quadratic_family", "problem.n=3", "output_dir=out")
    command("train", *family, "l2o=recurrent", "l2o.layers=2", "trainer.max_steps=1")
    first = "initializer=out/initializer.safetensors"
    command("evaluate", *family, first, "compare=true", "members=2", "points=3")
    assert "On 2 held-out members" in capsys.readouterr().out
    assert len(pd.read_csv("out/learnt.csv")) == 2
    with pytest.raises(SystemExit, match="Add l2o=recurrent"):
        command("train", *family[:2], first, "l2o=amortized", "output_dir=next")
    command("train", *family[:2], first, "trainer.max_steps=1", "output_dir=next")
    assert L2OInitializer.load("next/initializer.safetensors").layers == 2


class Drifted(Wells):
    def __init__(self, seed=0):
        super().__init__(seed, spread=1.0)
        self.centres = self.centres + 0.7


def test_fine_tuning_follows_a_drift_and_leaves_its_start(network):
    before = copy.deepcopy(network.state_dict())
    tuned = train_initializer(Sampler(Drifted), SMALL, max_steps=20, init=network)
    afresh = train_initializer(Sampler(Drifted), SMALL, max_steps=20)
    torch.testing.assert_close(network.state_dict(), before, atol=0, rtol=0)
    problems = members(10, Drifted)
    exact = torch.stack([EVEN @ problem.centres for problem in problems])
    errors = [
        (own.predict(problems, EVEN)[0] - exact).norm(dim=2).mean() for own in (tuned, afresh)
    ]
    assert errors[0] < min(0.15, errors[1] / 2)
    with pytest.raises(InputError, match="Give those of init"):
        train_initializer(Sampler(Drifted), TrainingSettings(kind="recurrent"), init=network)
    with pytest.raises(InputError, match="maximize"):
        train_initializer(Sampler(Wells, maximize=0), init=network)


def test_unrolled_steps_go_on_from_their_weights():
    first = train_initializer(QuadraticFamily(3), TrainingSettings(layers=3), max_steps=5)
    slow = TrainingSettings(learning_rate=1e-9)
    second = train_initializer(QuadraticFamily(4), slow, max_steps=1, init=first)
    assert first.per_layer.any()
    torch.testing.assert_close(second.per_layer, first.per_layer, atol=1e-6, rtol=0)
