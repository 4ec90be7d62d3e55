"""The rules of the layout that import-linter does not hold."""

import ast
from dataclasses import dataclass

import pytest

from gmoba_torch import solve
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.methods import FrontMethod
from tests.support.known import two_wells
from tests.support.processes import ROOT

SOURCES = sorted((ROOT / "gmoba_torch").rglob("*.py"))


def private(names):
    return {name for name in names if name.startswith("_") and not name.endswith("__")}


def defined(tree):
    nodes = list(ast.walk(tree))
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    return private(
        [node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)]
        + [getattr(node, "attr", getattr(node, "id", "")) for node in stored]
    )


def used(tree):
    nodes = list(ast.walk(tree))
    return private(
        [node.attr for node in nodes if isinstance(node, ast.Attribute)]
        + [node.name for node in nodes if isinstance(node, ast.alias)]
    )


def test_no_module_uses_anothers_underscore_names():
    trees = {path: ast.parse(path.read_text()) for path in SOURCES}
    ours = set().union(*map(defined, trees.values()))
    borrowed = {path.name: (used(tree) & ours) - defined(tree) for path, tree in trees.items()}
    assert {name: names for name, names in borrowed.items() if names} == {}


@dataclass(frozen=True)
class WeightedSums(FrontMethod):
    """A user's own method that steers a front, on public names alone."""

    def advance(self, oracle, state):
        found = lower_level(oracle).respond(
            Guess(state.flat_x, state.flat_y, state.zero_adjoints())
        )
        second = found.x.new_tensor([[0.0], [0.5], [1.0]])
        direction = found.gradients[:, 0].lerp(found.gradients[:, 1], second)
        return state.replace(
            flat_x=found.x - 0.4 * direction, flat_y=found.y, residual=direction.norm(dim=1)
        )

    def finished(self, state):
        return state.iteration > 0 and state.residual.max() < 1e-6


def test_a_users_method_can_steer_a_front():
    front = solve(two_wells(), 3, method=WeightedSums())
    assert front.converged.all()
    assert front.x.flatten().tolist() == pytest.approx([1, 1.5, 2], abs=1e-5)
    assert front.steps.max() < 20
