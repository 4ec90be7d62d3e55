"""What tells problems with other data apart, but not one problem from itself in other rounding.

A ``fingerprint`` reads the tensors that a problem owns. A ``probe`` calls its functions, and so
also sees data in a closure, a global, a file or a loader.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, Subset, TensorDataset

from gmoba_torch.core.containers import parts
from gmoba_torch.core.devices import derive_seed, make_generator, seeded
from gmoba_torch.core.privacy import disguised
from gmoba_torch.core.storage import PathLike, require_same_run
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.minibatches import BatchStream
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.problem import BilevelProblem, owned_tensors

_MARK = " with checksum "
ROUNDING = 1e-5  # of the checksum; a cast to float32 changes it by far less
_CHUNK = 2**20
_NEAR = 0.1  # of a variable's size: off the start, where symmetry may hide a change
_FAR = 1e6  # times a variable's size, which is past the bounds of a lower term
_ROUNDINGS = 64  # of a value's last digit, which another order of summation may change
_AFTER_A_CAST = 4  # times as many, as the places and the data are then rounded too
_DEEPEST, _MOST_PARTS = 6, 10_000  # of the containers that hold a loader's tensors

Probe = dict[str, Any]  # plain numbers and texts, which JSON can hold


def fingerprint(problem: BilevelProblem) -> str:
    """The size of the data, and a checksum that also sees signs, order, bounds and terms."""
    tensors = owned_tensors(problem)
    dense = [t for t in tensors.values() if t.layout == torch.strided]
    size = sum(
        float((t.detach().cpu() + 0).abs().double().nan_to_num(0, 0, 0).sum()) for t in dense
    )
    plain = sorted(item for item in vars(problem).items() if type(item[1]) is float)
    numbers = "".join(f", {name} {value}" for name, value in plain if not name.startswith("_"))
    numbers += f", maximize {chosen}" if (chosen := vars(problem).get("_maximized")) else ""
    checksum = sum(_checksum(*pair) for pair in tensors.items()) + term_checksum(problem)
    return f"{type(problem).__name__}(data of size {size:.6g}{numbers}){_MARK}{checksum:.7f}"


def _term_constants(problem: BilevelProblem) -> Iterator[tuple[str, Tensor]]:
    terms = {"regularizers": problem.regularizers, "constraint": problem.constraint}
    return _constants("terms", terms)


def term_checksum(problem: BilevelProblem) -> float:
    """Of the weights and bounds of the g_i and X."""
    return sum(_checksum(*pair) for pair in _term_constants(problem))


def term_kinds(problem: BilevelProblem) -> str:
    """The class and place of each of the g_i and X, such as "constraint.Box"."""
    names = [name[len("terms.") : -1] for name, _ in _term_constants(problem) if name[-1] == "."]
    return " and ".join(names) or "no constraint and no regularizer"


def same_problem(stored: object, now: str) -> bool:
    """Whether two fingerprints agree. Those in older files have no checksum."""
    (text, _, checksum), (own_text, _, own) = (str(one).partition(_MARK) for one in (stored, now))
    return text == own_text and (not checksum or abs(float(checksum) - float(own)) <= ROUNDING)


def require_resumable(path: PathLike, saved: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """``require_same_run`` for settings that hold a fingerprint as their "problem"."""
    # Older files hold their settings undisguised.
    saved, now = (tree_map_only(str, disguised, dict(own)) for own in (saved, now))
    same = same_problem(saved.get("problem"), now["problem"])
    require_same_run(path, {**saved, "problem": now["problem"]} if same else saved, now)


def probe(
    problem: BilevelProblem, start: tuple[tuple[Layout, Layout], Tensor, Tensor] | None = None
) -> Probe:
    """The problem's functions at seeded places, with seeded batches and random numbers.

    Three places are at and near the start, in the problem's own units and domain. Two depend on
    the shapes alone, and so still tell when the start has changed.

    Args:
        start: the layouts and one row each of x and y, for a problem without ``initial_point``.
    """
    generator = make_generator("probe")

    def shares(row: Tensor) -> Tensor:
        return torch.rand(row.shape, generator=generator, dtype=torch.float32).to(row)

    def near(row: Tensor) -> Tensor:
        return row + _NEAR * (row.abs() + (row.abs().mean() if row.any() else 1)) * shares(row)

    with autograd_enabled(), seeded(0):
        layouts, x, y = start or one_start(problem, 0)
        oracle = Oracle(problem, layouts, x, y)
        streams = [own for own in (*oracle.streams.values(), oracle.episodes) if own is not None]
        return {
            "shapes": [oracle.columns, oracle.lower_limits, x.shape[1], y.shape[1]],
            "epsilon": torch.finfo(x.dtype).eps,
            "draws": f"{x.device.type} {x.dtype}" if oracle.is_random else "",
            "start": _checksum("x", x) + _checksum("y", y),
            "batches": _data_checksum(
                [*map(_stored_data, streams), *(s.sample() for s in streams)]
            ),
            "near": [_values(oracle, x, y), *(_values(oracle, near(x), near(y)) for _ in range(2))],
            "fixed": [_values(oracle, shares(x), shares(y)) for _ in range(2)],
        }


def has_changed(stored: Probe | None, probe_now: Callable[[], Probe]) -> bool:
    """Whether the problem is not the one that was probed. Older files have no probe.

    A problem that differs even from itself, by random numbers that no seed reaches, proves nothing.
    """
    if stored is None or _agree(stored, now := probe_now()):
        return False
    return _agree(now, probe_now())


def _values(oracle: Oracle, x: Tensor, y: Tensor) -> list[float]:
    """Both levels, the terms and the constraints at one place; none outside their domain."""
    with suppress(Exception):
        x, y = (row.detach().requires_grad_() for row in (oracle.terms.project(x), y))
        view = oracle.drawing(0)
        found = [*view.upper(x, y), view.lower(x, y), oracle.terms.values(x)]
        for name in ("lower_constraints", "upper_constraints"):
            limits = view.constraints(name, x, y)
            found += [limits.norm(), limits.clamp_min(0).norm()]
        if oracle.lower_term is not None:
            for z in (y, _FAR * (1 + y.abs()), -_FAR * (1 + y.abs())):
                moved, value = oracle.lower_term.prox(x, z, y.new_zeros(1))
                found += [moved.norm(), value]
        return torch.cat([part.detach().reshape(-1) for part in found]).tolist()
    return []


def _agree(first: Probe, second: Probe) -> bool:
    if first["shapes"] != second["shapes"] or abs(first["batches"] - second["batches"]) > ROUNDING:
        return False
    if first["draws"] and second["draws"] and first["draws"] != second["draws"]:
        return True  # another device or dtype has other random numbers
    epsilon = max(first["epsilon"], second["epsilon"])
    if first["epsilon"] != second["epsilon"]:
        epsilon *= _AFTER_A_CAST
    elif _undefined(first) != _undefined(second):
        return False
    if abs(first["start"] - second["start"]) > ROUNDING:
        return _close(first["fixed"], second["fixed"], epsilon)
    # Far from the start a problem may be badly conditioned, so only a plain change counts there.
    return _close(first["near"], second["near"], epsilon) and _close(
        first["fixed"], second["fixed"], epsilon ** (2 / 3)
    )


def _undefined(probed: Probe) -> list[list[bool]]:
    return [list(map(math.isnan, values)) for values in probed["fixed"]]


def _close(first: list[list[float]], second: list[list[float]], epsilon: float) -> bool:
    """Each function, to a small share of how much it varies from place to place."""
    pairs = [pair for pair in zip(first, second, strict=True) if all(pair)]
    if not pairs or any(len(one) != len(other) for one, other in pairs):
        return not pairs
    a, b = torch.tensor(pairs, dtype=torch.float64, device="cpu").unbind(1)
    finite = a.isfinite() & b.isfinite()  # what overflows in one dtype need not in another
    a, b = a.where(finite, 0), b.where(finite, 0)
    allowed = ROUNDING * (a.amax(0) - a.amin(0)) + _ROUNDINGS * epsilon * a.abs().amax(0)
    return bool(((a - b).abs() <= allowed + torch.finfo(torch.float32).tiny).all())


def _stored_data(stream: BatchStream) -> Any:
    """A list of batches, or a ``TensorDataset``'s tensors. Other attributes may be caches."""
    holder: Any = stream.loader
    while isinstance(holder, DataLoader | Subset):
        holder = holder.dataset
    if isinstance(holder, TensorDataset):
        return holder.tensors
    return holder if isinstance(holder, Tensor | list | tuple) else None


def _data_checksum(holder: Any, depth: int = _DEEPEST) -> float:
    if isinstance(holder, Tensor):
        return _checksum("data", holder)
    own = list(parts(holder).values())[:_MOST_PARTS] if depth else []
    return sum(math.cos(k) * _data_checksum(part, depth - 1) for k, part in enumerate(own))


def _constants(name: str, holder: Any) -> Iterator[tuple[str, Tensor]]:
    """The numbers in nested terms, each named by its place and its term's class."""
    if isinstance(holder, Tensor | float | int):
        yield name, torch.as_tensor(holder)
    elif isinstance(holder, Mapping | list | tuple):
        for key, part in holder.items() if isinstance(holder, Mapping) else enumerate(holder):
            yield from _constants(f"{name}.{key}", part)
    elif hasattr(holder, "prox"):
        # A whole number may be a counter, which changes during a run.
        own = {k: v for k, v in getattr(holder, "__dict__", {}).items() if type(v) is not int}
        yield from _constants(f"{name}.{type(holder).__name__}", {"": 1, **own})


@lru_cache
def _checksum_of_number(name: str, number: float) -> float:
    """Remembered, as each prediction checks its problem's terms."""
    return _checksum(name, torch.tensor([number], dtype=torch.float64, device="cpu"))


def _checksum(name: str, tensor: Tensor) -> float:
    """The entries times fixed, unequal weights, over their length; and that length's logarithm."""
    if not tensor.ndim and not tensor.is_complex():
        return _checksum_of_number(name, float(tensor.detach()))
    tensor = tensor.detach().cpu()
    if tensor.layout != torch.strided:
        sparse = tensor.to_sparse_coo().coalesce()
        return _checksum(name, sparse.values()) + _checksum(f"{name} at", sparse.indices())
    tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor + 0
    phase, total, squares = derive_seed(name) % 1000, 0.0, 0.0
    for number, part in enumerate(tensor.reshape(-1).split(_CHUNK)):
        entries = part.double().nan_to_num(0.5, 1.5, -2.5)
        places = torch.arange(len(part), dtype=torch.float64, device="cpu") + number * _CHUNK
        total += float(entries @ (phase + places**1.5).sin())
        squares += float(entries @ entries)
    return total / squares**0.5 + math.log(squares) * math.cos(phase) / 2 if squares else 0.0
