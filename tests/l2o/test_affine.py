"""Affine upper constraints are kept by a fixed computation, also in an export."""

import cvxpy as cp
import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gmoba_torch import prox, train_initializer
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.starts import first_start
from gmoba_torch.l2o.amortized.affine import AffineRepair
from tests.support.families import AnySize, Fenced, Sampler
from tests.support.known import hooked, normal
from tests.support.sets import SETS

pytestmark = pytest.mark.filterwarnings("ignore:The network is poor")
EVEN, BOX = even_weights(5, 2), {"constraint": prox.Box(-1.0, 2.5)}


@settings(max_examples=24)
@given(seed=st.integers(0, 999), name=st.sampled_from(list(SETS)), equality=st.booleans())
def test_a_point_comes_in_nearly_as_cvxpy_projects_it(seed, name, equality):
    rows = normal(5, 4, seed=seed) * 10.0 ** torch.arange(-2, 3)[:, None]
    room = 0.05 * rows.norm(dim=1)
    if equality:
        rows[1], room[:2] = -rows[0], 0
    bounds, (region, in_cvxpy) = 0.25 * rows.sum(1) + room, SETS[name]
    samples, terms = normal(20, 4, seed=1), first_start(AnySize(size=4, constraint=region))[0].terms
    repair = AffineRepair.fitted(samples, samples[:, :0], samples @ rows.T - bounds, samples, 4)
    x, u = terms.project(normal(1, 4, seed=seed + 1)), cp.Variable(4)
    arguments = x, x[:, :0], torch.ones(1, 4).double(), terms.project
    (found,), _ = repair(*arguments)
    assert (rows @ found - bounds <= 1e-7 * rows.norm(dim=1)).all()
    torch.testing.assert_close(repair(*arguments, fixed=True)[0][0], found)
    limits = [rows.numpy() @ u <= bounds.numpy(), *in_cvxpy(u)]
    least = cp.Problem(cp.Minimize(cp.norm(u - x[0].numpy())), limits).solve(cp.CLARABEL)
    assert (found - x[0]).norm() <= 1.3 * least + 1e-6


def test_a_curved_constraint_is_not_taken_for_affine():
    x = normal(40, 3)
    assert AffineRepair.fitted(x, x[:, :0], x.sum(1, True) + 1e-4 * x[:, :1] ** 2, x, 4) is None


@pytest.fixture(scope="module")
def network():
    return train_initializer(Sampler(Fenced, **BOX), max_steps=100)


def test_the_module_and_its_export_keep_the_wall(network, tmp_path):
    members = [Fenced(seed, **BOX) for seed in range(6)]
    caps = torch.tensor([one.cap for one in members], dtype=torch.float64)
    contexts = {k: torch.stack([one.context()[k] for one in members]) for k in ("centres", "units")}
    contexts["cap"], free = caps, {0: torch.export.Dim.DYNAMIC}
    module, (x, y) = network.as_module(members[0]), network.predict(members, EVEN)
    torch.testing.assert_close(y, x)
    assert (x[..., 0] <= caps[:, None]).all()
    assert (network.as_module(members[0], bare=True)(contexts, EVEN)[..., 0] > caps[:, None]).any()
    torch.testing.assert_close(module(contexts, EVEN), x)
    example = {k: own[:2].clone() for k, own in contexts.items()}, EVEN[:3].clone()
    options = {"dynamic_shapes": (dict.fromkeys(contexts, free), free), "dynamo": True}
    torch.onnx.export(module, example, tmp_path / "front.onnx", **options)
    session = onnxruntime.InferenceSession(tmp_path / "front.onnx")
    inputs = zip(session.get_inputs(), [*contexts.values(), EVEN], strict=True)
    (served,) = session.run(None, {entry.name: own.numpy() for entry, own in inputs})
    assert served == pytest.approx(x.numpy(), abs=1e-5)
    assert (served[..., 0] <= caps[:, None].numpy()).all()


def test_a_members_own_functions_overrule_what_the_family_shared(network):
    nearer = hooked(Fenced(**BOX), upper_constraints=lambda x, y: y[0] - 1)
    stretched = Fenced(**BOX)
    stretched.length = 0.5
    x, y = network.predict([Fenced(**BOX), nearer, stretched], EVEN)
    assert y[1, :, 0].max() == pytest.approx(1, abs=0.1)
    assert y[1, :, 0].max() <= 1 + 1e-6
    torch.testing.assert_close(y[2], 2 * x[2])
    assert y[2, :, 0].max() <= stretched.cap + 1e-6
