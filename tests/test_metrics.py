import dataclasses
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gmoba_torch import InputError, Status, metrics, solve
from tests.support import known
from tests.support.known import two_wells

REFERENCE = [[0, 4], [2, 2], [4, 0]]
FRONT = [[0, 4], [1, 3], [5, 4]]


def test_cases_worked_out():
    assert metrics.purity(FRONT, REFERENCE) == pytest.approx(2 / 3)
    # The squared distances to the nearest reference points are 0, 2 and 13.
    assert metrics.generational_distance(FRONT, REFERENCE) == pytest.approx(math.sqrt(15) / 3)
    # The ℓ1 distances to the nearest neighbours are 2, 2 and 5.
    assert metrics.spacing(FRONT) == pytest.approx(math.sqrt((1 + 1 + 4) / 2))
    # The gaps are (1, 4) and (1, 0); those to the reference's extremes, (0, 1) and (3, 0).
    assert metrics.spread_gamma(FRONT) == 4
    assert metrics.spread_delta(FRONT) == pytest.approx(max(3 / 5, 1 / 1))
    assert metrics.spread_gamma(FRONT[:2], REFERENCE) == 3
    assert metrics.spread_delta(FRONT[:2], REFERENCE) == pytest.approx(3 / 4)
    assert metrics.igd_plus(FRONT, REFERENCE) == pytest.approx((0 + 1 + 3) / 3)
    assert metrics.hypervolume(FRONT, [5, 5]) == 1 + 4 * 2
    assert metrics.pareto_distance([[3, 4], [0, 1]], [[0, 0], [9, 9]], n=2) == pytest.approx(1.5)


def test_bilevel_metrics():
    x, y = torch.tensor([[0.0], [1.5]]).double(), torch.tensor([[1.0, 2], [1.5, 1.5]]).double()
    assert metrics.feasibility(known.two_wells(), x, y) == pytest.approx(5 / 2)
    assert metrics.stationarity(known.two_wells(), x, y).tolist() == pytest.approx([2, 0])


def test_hypervolume_of_negative_integers():
    assert metrics.hypervolume(torch.tensor([[-2, -1, -1], [-1, -2, -1]]), [0, 0, 0]) == 2 + 2 - 1


@given(st.lists(st.lists(st.integers(-4, 2), min_size=3, max_size=3), min_size=1, max_size=6))
def test_hypervolume_counts_unit_cells(points):
    cells = np.mgrid[-4:1, -4:1, -4:1].reshape(3, -1).T
    assert (
        metrics.hypervolume(points, [1, 1, 1])
        == (np.array(points)[:, None] <= cells).all(2).any(0).sum()
    )


@pytest.mark.parametrize("front", [[[2, 2]], [[2, 2]] * 3, [[2, 2], [math.nan, 0], [math.inf, 1]]])
def test_single_repeated_and_diverged_points(front):
    spreads = (metrics.spacing, metrics.spread_gamma, metrics.spread_delta)
    assert [metric(front) for metric in spreads] == [0, 0, 0]
    assert metrics.generational_distance(front, REFERENCE) == 0
    assert metrics.purity(front, REFERENCE) == pytest.approx(np.isfinite(front).all(1).mean())


def test_no_point_left():
    lost = [[math.nan, math.nan]]
    assert (metrics.purity(lost, REFERENCE), metrics.hypervolume(lost, 5)) == (0, 0)
    assert (
        metrics.igd_plus(lost, REFERENCE)
        == metrics.generational_distance(lost, REFERENCE)
        == math.inf
    )


def test_a_large_reference():
    t = np.linspace(0, 1, 100_000)
    reference = np.stack([t, 1 - t], 1)
    front = reference[::1000] + 0.01
    assert metrics.purity(front, reference) == 0
    assert metrics.generational_distance(front, reference) == pytest.approx(
        0.01 * math.sqrt(2) / 10
    )


def test_a_wrong_shape_is_refused():
    with pytest.raises(InputError, match="2 objectives"):
        metrics.purity(FRONT, [[1, 2, 3]])


def test_a_failed_point_earns_no_hypervolume():
    front = solve(two_wells(), 3)
    flattering = dataclasses.replace(front, status=[Status.CONVERGED] * 2 + [Status.INFEASIBLE])
    assert metrics.hypervolume(flattering, [2, 2]) == metrics.hypervolume(front[:2], [2, 2])
    assert metrics.purity(flattering, front) == pytest.approx(2 / 3)
