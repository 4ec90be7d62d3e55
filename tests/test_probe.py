"""A probe sees data wherever a problem keeps them, and does not see rounding."""

import json

import numpy as np
import pytest
import torch

from gmoba_torch.fingerprint import has_changed, probe
from gmoba_torch.problems import get_problem
from tests.support.known import normal
from tests.support.stored import ridge


def changed(before, after):
    return has_changed(json.loads(json.dumps(probe(before))), lambda: probe(after))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [{}, {"unit": 1e-6}, {"unit": 1e6}, {"loader": True}, {"noise": lambda: torch.randn(3)}],
)
def test_one_changed_row_is_seen_and_a_cast_is_not(options, seed):
    data = normal(100, 3, seed=seed).float()
    other = data.clone()
    other[17] += 2
    assert changed(ridge(data, **options), ridge(other, **options))
    assert not changed(ridge(data, **options), ridge(data, **options))
    assert not changed(ridge(data, **options), ridge(data, **options).double())


def test_neither_a_large_constant_nor_another_start_hides_a_change():
    data = normal(20, 3)
    assert changed(ridge(data, shift=1e8).double(), ridge(-data, shift=1e8).double())
    assert changed(ridge(data), ridge(-data, start=1.0))
    assert not changed(ridge(data), ridge(data, start=1.0))
    assert changed(ridge(data), ridge(data.log()))  # now with NaN
    assert changed(ridge(data, bound=50.0), ridge(data, bound=60.0))


def test_a_cast_is_no_change_where_values_underflow():
    assert not changed(get_problem("dtlz4").double(), get_problem("dtlz4").float())


def test_noise_that_no_seed_reaches_proves_nothing():
    problem = ridge(normal(20, 3), noise=lambda: np.random.default_rng().normal())
    assert not changed(problem, problem)
