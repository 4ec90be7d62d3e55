"""The choice between ``vmap`` and a loop over points, and how many points go at once."""

from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from gmoba_torch.core.budget import UNLIMITED, Limit, OutOfBudgetError, Tally
from gmoba_torch.core.devices import Stopwatch
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives import isolation
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.oracle import FEWEST_TO_BATCH, Oracle, Plan
from gmoba_torch.derivatives.rewriting import Replay, differs_by_point, record
from gmoba_torch.problem import BilevelProblem, episode_loader

MODES = ("auto", "vmap", "loop", "traced")
FIRST_ORDER = "first order"  # one point at a time, with no trial of second derivatives
WORKING_BYTES = 2**28
_RACE_POINTS = 8
_COSTLY_BYTES, _SHARING = 2**19, 8
_LARGE_POINT = 2**21  # bytes
_MATRICES = 6  # that a lower level with kinks holds at once
_SPARSE_SIZE = 256  # of a dense matrix that stands for a sparse solver's memory
_OFF_START = 1e-3  # at a start of zeros, a gradient with no graph may be 0, and so look right
_LARGEST_CPU_TENSOR = 2**23  # larger temporaries leave the cache, and cost page faults

# A race is run once for each problem, so that repeated solves agree to the last bit.
_winners: WeakKeyDictionary[nn.Module, dict[object, str]] = WeakKeyDictionary()


def batched_oracle(
    problem: BilevelProblem,
    layouts: tuple[Layout, Layout],
    x: Tensor,
    y: Tensor,
    seed: int,
    mode: str,
    limit: Limit = UNLIMITED,
) -> Oracle:
    """The problem's oracle, with the plan that ``mode`` names or that suits it best.

    A problem whose trials outlast the ``limit`` runs one point at a time.
    """
    if episode_loader(problem) is not None and mode != FIRST_ORDER:
        raise InputError(
            "With episodes, each has a y of its own, which only solve's default method, "
            "EpisodicGMOBA, provides. Use that, or pass the data as upper_loader and lower_loader."
        )
    oracle = Oracle(problem, layouts, x, y, seed=seed, mode=mode)
    if mode != FIRST_ORDER:
        x, y = x[:1].detach(), y[:1].detach()
        if not x.is_meta:
            leaf = (y + _OFF_START).requires_grad_()
            with isolation.explaining():
                loss = oracle.drawing(0).lower(x, leaf)
                limits = oracle.constraints("lower_constraints", x, leaf)
                isolation.require_second_derivatives(loss + limits.sum(), [leaf])
                # A recorded graph cannot look at values.
                singular = not oracle.equation and isolation.has_singular_operation(loss)
                oracle.may_be_singular = mode != "traced" and singular
        try:
            with oracle.tally.within(limit):
                oracle.skip_undefined_batches(x[0], y[0])
                oracle.plan = _choose(oracle, x, y, mode)
        except OutOfBudgetError:
            oracle.plan = Plan("loop", most_points=1)
    oracle.chunk, oracle.tally = points_within(WORKING_BYTES, oracle), Tally()
    return oracle


def similar_oracle(known: Oracle, problem: BilevelProblem, x: Tensor, y: Tensor) -> Oracle | None:
    """The oracle of a problem with the same shapes, without the trials; None if it is unlike."""
    layouts = known.x_layout, known.y_layout
    oracle = Oracle(problem, layouts, x, y, seed=known.seed, mode=known.requested_mode)
    counts = ("m", "columns", "lower_limits", "has_side_effects", "equation")
    if oracle.streams or any(getattr(oracle, name) != getattr(known, name) for name in counts):
        return None
    oracle.plan, oracle.chunk = known.plan, known.chunk
    oracle.may_be_singular = known.may_be_singular
    oracle.solver = known.solver and known.solver.fresh()
    return oracle


def _choose(oracle: Oracle, x: Tensor, y: Tensor, mode: str) -> Plan:
    """The plan for a problem. x and y are one row."""
    with isolation.explaining():
        _differentiate(oracle, Plan("loop"), x, y)  # a fault that is not vmap's shows here
    looped = _sized(oracle, Plan("loop"), x, y)
    looped.batchable = mode != "loop"
    # On a CPU, a batch of such large points gains nothing, and the race would take long.
    if mode == "loop" or (mode == "auto" and x.is_cpu and looped.graph_bytes > _LARGE_POINT):
        return looped
    try:
        batched = _sized(oracle, _working_vmap(oracle, x, y), x, y)
    except (RuntimeError, ValueError, TypeError) as error:
        if mode != "auto":
            raise InputError(
                f"vmap cannot take this problem ({error}). Use batching=loop."
            ) from error
        looped.batchable = False
        return looped
    if mode == "traced":
        _require_recordable(oracle, x, y)
        batched.replay = Replay()
    if mode == "auto" and x.device.type != "meta":
        known = _winners.setdefault(oracle.problem, {})
        key = (x.shape, y.shape, x.dtype, x.device)
        if key not in known:
            count = min(_RACE_POINTS, points_within(WORKING_BYTES, oracle))
            known[key] = _race(oracle, batched, x.repeat(count, 1), y.repeat(count, 1))
        mode = known[key]
    return looped if mode == "loop" else batched


def bytes_per_point(oracle: Oracle) -> int:
    """An estimate of the working memory for differentiating at one point."""
    vectors = 8 * (oracle.columns + 1) * (oracle.x_layout.size + oracle.y_layout.size)
    size = oracle.y_layout.size + oracle.lower_limits
    # Sparse solvers work on each point alone, so none is cheaper than a small dense one.
    if oracle.lower_term is None or oracle.lower_term.polyhedral:
        size = min(size, _SPARSE_SIZE)
    dense = _MATRICES * size**2 if oracle.has_kinks else 0
    return 3 * oracle.plan.graph_bytes + 8 * (vectors + dense)


def point_cost(oracle: Oracle) -> int:
    """Of one more point in a batch, as the bytes that it works on. Shared data count less."""
    return bytes_per_point(oracle) + oracle.plan.data_bytes // _SHARING


def is_costly(oracle: Oracle) -> bool:
    """Whether each point's arithmetic counts, beside the overhead of a batch."""
    return point_cost(oracle) > _COSTLY_BYTES


def points_within(budget: int, oracle: Oracle) -> int:
    """How many points can be differentiated at once in ``budget`` bytes; at least one."""
    return max(1, min(budget // bytes_per_point(oracle), oracle.plan.most_points))


def _differentiate(oracle: Oracle, plan: Plan, x: Tensor, y: Tensor) -> float:
    """The seconds that one gMOBA step's derivatives take under a plan."""
    oracle.plan = plan
    watch = Stopwatch(x.device)
    oracle.drawing(0).at(x, y).directions(y[:, None].expand(-1, oracle.columns, -1))
    oracle.constraints("lower_constraints", x, y)
    return watch.read()


def _working_vmap(oracle: Oracle, x: Tensor, y: Tensor) -> Plan:
    if oracle.has_side_effects:
        raise RuntimeError("it draws random numbers or writes to a buffer")
    x, y = x.repeat(FEWEST_TO_BATCH, 1), y.repeat(FEWEST_TO_BATCH, 1)
    plan = Plan("vmap", rewrite=True)
    try:
        _differentiate(oracle, plan, x, y)
        plan.rewrite = plan.rewriting_helped
    except RuntimeError:  # such as torch.func.grad around a rewritten product
        plan.rewrite = False
        _differentiate(oracle, plan, x, y)
    return plan


def _require_recordable(oracle: Oracle, x: Tensor, y: Tensor) -> None:
    if oracle.streams:
        raise InputError("A traced step would reuse one minibatch. Use batching=auto.")
    x, y = x.repeat(FEWEST_TO_BATCH, 1), y.repeat(FEWEST_TO_BATCH, 1)
    try:
        record(oracle.single_loop, x, y, y[:, None].repeat(1, oracle.m, 1))
    except RuntimeError as error:
        raise InputError(f"This problem cannot be traced ({error}). Use batching=auto.") from error


def _race(oracle: Oracle, batched: Plan, x: Tensor, y: Tensor) -> str:
    loop, sample = Plan("loop"), min(2, len(x))
    best_batched = best_loop = float("inf")
    for _ in range(4):
        best_batched = min(best_batched, _differentiate(oracle, batched, x, y))
        best_loop = min(
            best_loop, _differentiate(oracle, loop, x[:sample], y[:sample]) * len(x) / sample
        )
        if not 0.5 < best_batched / best_loop < 3:
            break
    return "vmap" if best_batched < best_loop else "loop"


def _sized(oracle: Oracle, plan: Plan, x: Tensor, y: Tensor) -> Plan:
    """The plan, with what a point costs under it; the problem's own data, being shared, is free."""
    oracle.plan = plan
    if x.device.type == "meta":
        return plan
    count = FEWEST_TO_BATCH if plan.mode == "vmap" else 1
    saved: dict[int, Tensor] = {}
    largest = _LargestResult()

    def keep(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            saved[tensor.untyped_storage().data_ptr()] = tensor.detach()
        return tensor.detach()

    def total(count: int) -> int:
        rows = x.repeat(count, 1), y.repeat(count, 1)
        try:
            with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
                local = oracle.at(*rows)
                _ = local.objectives, local.lower_gradient
        except RuntimeError:  # torch.func.grad inside a level does not allow these hooks
            saved.clear()
        return sum(tensor.untyped_storage().nbytes() for tensor in saved.values())

    # The sum only grows, and its second difference leaves out what a call costs at any size.
    first, second, third = total(count), total(count), total(2 * count)
    plan.graph_bytes = max(third - 2 * second + first, 0) // count
    plan.data_bytes = max(2 * first - second, 0)
    if plan.mode == "vmap":
        with largest:
            oracle.upper(x.repeat(count, 1), y.repeat(count, 1))
            oracle.lower(x.repeat(count, 1), y.repeat(count, 1))
        plan.graph_bytes = max(plan.graph_bytes, largest.bytes)
        if x.device.type == "cpu":
            plan.most_points = max(_RACE_POINTS, _LARGEST_CPU_TENSOR // max(largest.bytes, 1))
    return plan


class _LargestResult(TorchFunctionMode):
    """The size of the largest tensor that a function makes for one point under ``vmap``."""

    bytes = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and differs_by_point(result):
            self.bytes = max(self.bytes, result.numel() * result.element_size())
        return result
