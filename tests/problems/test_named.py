import numpy as np
import pymoo.problems
import pytest
import torch

from gmoba_torch import InputError
from gmoba_torch.problems import get_problem, problem_names, published
from tests.support.known import normal


@pytest.mark.parametrize(
    ("name", "sizes", "theirs"),
    [
        ("ZDT1", {}, {}),
        ("zdt3", {"variables": 4}, {"n_var": 4}),
        ("dtlz2", {}, {"n_var": 12, "n_obj": 3}),
        ("dtlz1", {"objectives": 4}, {"n_var": 8, "n_obj": 4}),
        ("dtlz7", {"objectives": 2, "variables": 5}, {"n_var": 5, "n_obj": 2}),
    ],
)
def test_a_name_gives_pymoos_objectives(name, sizes, theirs):
    problem, peer = get_problem(name, **sizes), pymoo.problems.get_problem(name, **theirs)
    x, _ = problem.initial_point(torch.Generator().manual_seed(0))
    np.testing.assert_allclose(problem.upper(x, x), peer.evaluate(x.numpy()), atol=1e-12)
    assert problem.lower(x, x) == 0 < problem.lower(x, x + normal(len(x)))


def test_every_problem_of_bolib_has_a_name():
    cases = [getattr(get_problem(name), "case", None) for name in problem_names()]
    assert [case for case in cases if case] == list(published.CASES.values())
    assert get_problem("Bard1988Ex1").best_known == 17


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("zdt5",), "zdt1, zdt2"),
        (("zdt1", None, 3), "fixed number"),
        (("truss", 3), "fixed size"),
        (("dtlz2", 3, 5), "at least 5"),
    ],
)
def test_a_size_that_a_problem_lacks_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        get_problem(*arguments)
