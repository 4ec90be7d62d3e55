import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gmoba_torch import GMOBA, InputError, prox
from gmoba_torch.derivatives.starts import first_start
from gmoba_torch.methods.subproblem import minimum_norm_weights, stationarity
from tests.support.known import Given, cvxpy_update, follow, iterate, normal


def one_step(directions, x, alpha, **terms):
    problem = Given(lambda x, y: directions @ x, follow, x.shape[1], **terms)
    return iterate(GMOBA(alpha, 1.0, 1.0), problem, x, torch.zeros_like(x), 1).x


def assert_matches_cvxpy(m, seed, alpha, x=None, **terms):
    directions = normal(m, 6, seed=seed) + normal(6, seed=seed + 1)
    x = normal(3, 6, seed=seed + 2).clamp(-0.8, 1.2) if x is None else x
    for start, found in zip(x, one_step(directions, x, alpha, **terms), strict=True):
        torch.testing.assert_close(
            found, cvxpy_update(start, directions, alpha, **terms), atol=1e-5, rtol=0
        )


@pytest.mark.parametrize("m", [1, 2, 3, 5, 8])
@pytest.mark.parametrize("alpha", [0.05, 2.0])
def test_l1_terms_inside_a_box(m, alpha):
    terms = [
        prox.L1(0.2 * i, center=0.5 * normal(6, seed=i)) if i != 2 else None
        for i in range(1, m + 1)
    ]
    assert_matches_cvxpy(m, m, alpha, regularizers=terms, constraint=prox.Box(-0.8, 1.2))


@given(st.integers(2, 9), st.integers(0, 1000))
def test_smooth_update(m, seed):
    assert_matches_cvxpy(m, seed, 0.3)


@pytest.mark.parametrize("m", [2, 3])
def test_other_sets_and_groups(m):
    groups = [[0, 1, 2], [3, 4]]
    assert_matches_cvxpy(m, 0, 0.5, normal(3, 6).softmax(1), constraint=prox.Simplex())
    inside = 0.9 * torch.nn.functional.normalize(normal(3, 6))
    assert_matches_cvxpy(m, 1, 0.5, inside, constraint=prox.Ball(1.0))
    terms = [prox.GroupL2(0.7, groups), prox.L1(0.4), prox.GroupL2(0.2, groups)][:m]
    assert_matches_cvxpy(m, 2, 0.5, inside, regularizers=terms, constraint=prox.Ball(1.0))


def test_a_users_term_equals_the_built_in_one():
    own = prox.Custom(
        lambda x: 0.3 * x.abs().sum(), lambda x, t: x.sign() * (x.abs() - 0.3 * t).clamp_min(0)
    )
    directions, x = normal(2, 6), normal(3, 6, seed=1)
    found = one_step(directions, x, 0.5, regularizers=[own, None])
    expected = torch.stack([cvxpy_update(row, directions, 0.5, [prox.L1(0.3), None]) for row in x])
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def test_an_inexact_combination_is_refused_by_name():
    with pytest.raises(InputError, match=r"GroupL2 \+ Box"):
        one_step(
            normal(2, 6),
            normal(1, 6),
            0.1,
            regularizers=[prox.GroupL2(1.0), None],
            constraint=prox.Box(1, 2),
        )


@pytest.mark.parametrize("copies", [1, 2, 4])
@pytest.mark.parametrize(
    ("factors", "length"), [((1, 1), 1), ((1, -1), 0), ((0, 1), 0), ((0, 0), 0)]
)
def test_degenerate_gradients_give_valid_weights(factors, length, copies):
    vectors = torch.tensor(factors * copies)[:, None] * normal(5)
    weights = minimum_norm_weights(vectors[None])[0]
    assert (weights >= 0).all()
    assert float(weights.sum()) == pytest.approx(1)
    assert float((weights @ vectors).norm() / normal(5).norm()) == pytest.approx(length, abs=1e-6)


@pytest.mark.parametrize("m", [2, 3, 7])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_weights_ignore_a_common_scale(m, scale, dtype):
    vectors = normal(10, m, 9).to(dtype)
    torch.testing.assert_close(minimum_norm_weights(scale * vectors), minimum_norm_weights(vectors))


@pytest.mark.parametrize("m", [2, 3, 4])
def test_stationary_points_measure_zero_whatever_the_gradients_lengths(m):
    # The gradients are built to meet the KKT conditions on a small face of the simplex.
    points, size = 300, 20
    x = torch.nn.functional.pad(normal(points, m).softmax(1), (0, size - m))
    weights = (2 * normal(points, m, seed=1)).softmax(1)
    gradients = normal(points, m, size, seed=2) * (2 * normal(points, m, 1, seed=3)).exp()
    gradients[:, 1] = gradients[:, 1].lerp(gradients[:, 0], 0.999)
    wanted = 1 + normal(points, size, seed=4).abs() * (x == 0)
    gradients += (wanted - (weights[..., None] * gradients).sum(1))[:, None]
    problem = Given(lambda x, y: x[:m], follow, size, constraint=prox.Simplex())
    terms = first_start(problem)[0].terms
    assert stationarity(terms, x, gradients).max() < 1e-5


def test_a_rounding_error_off_the_simplex_is_not_counted():
    problem = Given(lambda x, y: y[:2], follow, 7, constraint=prox.Simplex())
    x, gradients = normal(20, 7).softmax(1).float(), torch.full((20, 2, 7), 1e3)
    gradients[:, 0, 0] += 1
    gradients[:, 1] = -gradients[:, 0] + 3e3
    assert stationarity(first_start(problem)[0].terms, x, gradients).max() < 1e-6
