"""The class that users write against, and what the library may ask of an instance.

A problem has ``initial_point``, ``upper`` and ``lower``. Its optional methods say what kind it is,
and ``hook`` finds one and refuses a misspelt name or other arguments, which would otherwise be
ignored in silence. ``placement`` settles the dtype and the device of a solve.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from types import MethodType
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from gmoba_torch.core.devices import widest_float, within_widest_float
from gmoba_torch.core.errors import InputError, require_count
from gmoba_torch.prox import Term, Terms

# A tensor, or nested dicts, tuples and lists of tensors. Each problem narrows it in its own way.
Variable = Any


class BilevelProblem(nn.Module):
    """min_{x ∈ X} (F_i(x, y) + g_i(x))_{i = 1..m}  such that  y = argmin f(x, ·).

    Subclass it with ``initial_point``, ``upper`` and ``lower``, each written for one point.
    Optional methods say what kind of problem it is:

    * ``lower_optimizer(parameters)``: y is trained by this optimizer, or optimizer and scheduler.
      With a further parameter ``x``, it may read its settings from x.
    * ``lower_equation(x, y)``: in place of ``lower``, a residual G with y's structure. y solves
      G = 0, and with a term or constraints G takes the place of ∇_y f, as in a Nash game.
    * ``lower_term(x)``: a ``prox`` term on y that is added to f, and may depend on x.
    * ``lower_constraints(x, y)``: a tensor, convex in y, that the lower level keeps ≤ 0.
    * ``upper_constraints(x, y)``: a tensor that the upper level keeps ≤ 0.
    * ``lower_solver(x, y)``: the solved y at this x, from a guess y and by any library. It is
      checked against ``lower``, which is still what is differentiated.
    * ``context()``: a tensor or a dict of tensors that sets this member of a family apart, for an
      amortized initializer to read.
    * ``upper_optimizer(parameters)``: with ``episodes``, the optimizer that trains x.

    Args:
        regularizers: one g_i or ``None`` per objective. For a dict x, each may be a dict too.
        constraint: the set X, or a dict of sets.
        upper_loader, lower_loader: a level with a loader gets its batch as a third argument.
        measure_batches: how many batches of each loader the reported figures average over.
        maximize: the objectives, by position or name, of which more is better. Their g_i is
            subtracted.
        episodes: a loader whose batches have a leading axis of episodes, for meta-learning. Both
            levels get one episode as a third argument, and y is solved afresh for each.
    """

    def __init__(
        self,
        *,
        regularizers: Sequence[Terms] | None = None,
        constraint: Terms = None,
        upper_loader: Iterable[Any] | None = None,
        lower_loader: Iterable[Any] | None = None,
        measure_batches: int = 32,
        maximize: Sequence[int | str] | int | str = (),
        episodes: Iterable[Any] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(regularizers, Term | Mapping):
            raise InputError("regularizers must be a list with one term or None per objective.")
        require_count("measure_batches", measure_batches)
        if episodes is not None and not (upper_loader is None and lower_loader is None):
            raise InputError("episodes serves both levels. Omit upper_loader and lower_loader.")
        self._episode_loader = episodes  # private, as a subclass may own the name episodes
        self.regularizers = None if regularizers is None else list(regularizers)
        self.constraint = constraint
        self.upper_loader = upper_loader
        self.lower_loader = lower_loader
        self.measure_batches = measure_batches
        self._maximized = [maximize] if isinstance(maximize, int | str) else list(maximize)
        self._trained_on_batch_statistics: dict[str, bool] = {}  # by layer, after episodes
        self._cast_dtype: torch.dtype | None = None
        self._cast_device: torch.device | None = None

    def initial_point(self, generator: torch.Generator) -> tuple[Variable, Variable]:
        """One start (x, y), drawn with the given CPU generator."""
        raise InputError(f"{type(self).__name__} needs a method initial_point(generator).")

    if TYPE_CHECKING:  # subclasses choose whether these take a batch
        upper: Callable[..., Any]
        lower: Callable[..., Any]
    else:

        def upper(self, x: Variable, y: Variable) -> Sequence[Tensor] | Tensor:
            """F_1..F_m: a sequence of scalars or of functions that give them, or a tensor [m]."""
            raise InputError(f"{type(self).__name__} needs a method upper(x, y).")

        def lower(self, x: Variable, y: Variable) -> Tensor:
            """f: a scalar, strongly convex in y."""
            raise InputError(f"{type(self).__name__} needs a method lower or lower_equation.")

    def objective_names(self) -> Sequence[str] | None:
        """Override it to label plots and tables; the default is F1, F2, …"""
        return None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        fn = within_widest_float(fn)
        # Remembered, so that .double() and .to(device) also move a problem that owns no tensor.
        single, half = (fn(torch.empty(0, dtype=kind)) for kind in (torch.float32, torch.half))
        if single.dtype == half.dtype:
            self._cast_dtype = single.dtype
        if single.device.type != "cpu":
            self._cast_device = single.device
        elif self._cast_device is not None:
            self._cast_device = fn(torch.empty(0, device=self._cast_device)).device
        return super()._apply(fn, recurse)


def require_problem(problem: object) -> None:
    if not isinstance(problem, BilevelProblem):
        raise InputError(f"problem must be an instance of BilevelProblem, but got {problem!r}.")


# The optional methods that choose the kind of lower level, with their arguments.
HOOKS = {
    "lower_optimizer": ("parameters",),
    "lower_equation": ("x", "y"),
    "lower_term": ("x",),
    "lower_constraints": ("x", "y"),
    "upper_constraints": ("x", "y"),
}
CONDITIONS = tuple(HOOKS)[1:]  # those that change the problem itself, and so may never be ignored
_ARGUMENTS = {
    **HOOKS,
    "lower_solver": ("x", "y"),
    "context": (),
    "objective_names": (),
    "upper_optimizer": ("parameters",),
}


def hook(problem: BilevelProblem, name: str) -> Callable[..., Any] | None:
    """An optional method, however it is attached. Anything else under its name is refused."""
    found = getattr(problem, name, None)
    if found is None:
        slip = name.removesuffix("s") if name.endswith("s") else f"{name}s"
        if name in CONDITIONS and callable(getattr(problem, slip, None)):
            raise InputError(
                f"{type(problem).__name__} has {slip}, which would not be used. Name it {name} if "
                "it is part of the problem, and otherwise give it a name unlike that."
            )
        return None
    if name == "lower_equation" and _overrides(problem, "lower"):
        raise InputError(
            f"{type(problem).__name__} has both lower and lower_equation. Keep lower if y "
            "minimises one loss, and otherwise lower_equation."
        )
    function = found.forward if isinstance(found, nn.Module) else found
    if not (
        _method_fits(function.__func__, name)
        if inspect.ismethod(function)
        else callable(function) and _fits(function, name)
    ):
        has = "other arguments" if callable(found) else f"the type {type(found).__name__}"
        raise InputError(
            f"{name} must be a method {name}({', '.join(['self', *_ARGUMENTS[name]])}), or an "
            f"attribute that is called alike, but it has {has}. Take exactly these arguments, even "
            "if one is not needed. If it means something else, rename it."
        )
    return found


@lru_cache(maxsize=64)  # reading a signature takes a good part of a prediction's time
def _method_fits(function: Callable[..., Any], name: str) -> bool:
    return _fits(MethodType(function, object()), name)


def _fits(function: Callable[..., Any], name: str) -> bool:
    if name == "lower_equation" and _takes(function, "x", "y", "batch"):
        return True
    return _takes(function, *_ARGUMENTS[name]) or (name == "lower_optimizer" and reads_x(function))


def draws_starts(problem: BilevelProblem) -> bool:
    """Whether it has an ``initial_point``, which a problem that is given its starts may lack."""
    return _overrides(problem, "initial_point")


def _overrides(problem: BilevelProblem, name: str) -> bool:
    found = getattr(problem, name)
    return found is not None and getattr(found, "__func__", 0) is not getattr(BilevelProblem, name)


def _takes(method: Callable[..., Any], *arguments: str, **named: None) -> bool:
    try:
        inspect.signature(method).bind(*arguments, **named)
    except TypeError:
        return False
    return True


def reads_x(make: Callable[..., Any]) -> bool:
    """Whether a ``lower_optimizer`` has a parameter x after the list of tensors."""
    return "x" in inspect.signature(make).parameters and _takes(make, "parameters", x=None)


def episode_loader(problem: BilevelProblem) -> Iterable[Any] | None:
    return vars(problem).get("_episode_loader")


def owned_tensors(problem: BilevelProblem) -> dict[str, Tensor]:
    """The problem's parameters, buffers and plain tensor attributes, by name."""
    attributes = {name: value for name, value in vars(problem).items() if isinstance(value, Tensor)}
    return {**dict(problem.named_parameters()), **dict(problem.named_buffers()), **attributes}


def non_finite_data(problem: BilevelProblem) -> str:
    """A sentence that names the problem's tensors with NaN or infinity, if it has any."""
    tensors = owned_tensors(problem).items()
    names = [name for name, t in tensors if t.layout == torch.strided and not t.isfinite().all()]
    return f"NaN or infinity is in the problem's {', '.join(names)}." if names else ""


def _given_names(problem: BilevelProblem) -> Sequence[str] | None:
    method = hook(problem, "objective_names")
    return method and method()


def maximized(problem: BilevelProblem, m: int) -> list[bool]:
    """For each objective, whether more is better."""
    chosen = vars(problem).get("_maximized", [])
    names = list(_given_names(problem) or [f"F{i + 1}" for i in range(m)]) if chosen else []
    for key in chosen:
        if isinstance(key, bool) or not (key in names or key in range(m)):
            raise InputError(f"maximize has {key!r}. Use a position from 0, or one of {names}.")
    return [i in chosen or any(name in chosen for name in names[i : i + 1]) for i in range(m)]


def objective_names(problem: BilevelProblem, m: int) -> list[str]:
    given = _given_names(problem)
    names = [f"F{i + 1}" for i in range(m)] if given is None else [str(name) for name in given]
    if len(names) != m or len(set(names)) != m:
        raise InputError(f"objective_names must give {m} different names, but gave {names}.")
    return names


def copy_settings(source: BilevelProblem, target: BilevelProblem) -> None:
    """Give a wrapper its problem's casts, and the objectives that it maximises."""
    target._maximized = vars(source).get("_maximized", [])
    target._cast_dtype, target._cast_device = source._cast_dtype, source._cast_device


def placement(problem: BilevelProblem, given: Sequence[Tensor]) -> Tensor:
    """An empty tensor with the dtype and device to work in, from the module and a start.

    A cast of the module wins. Next comes a start whose dtype is not torch's default, as that was
    a choice; then the module's own tensors.
    """
    if any(tensor.is_complex() for tensor in given):
        raise InputError(
            "x and y must be real. Store a complex variable with torch.view_as_real, and turn it "
            "back with torch.view_as_complex inside upper and lower."
        )
    owned = owned_tensors(problem).values()
    given_types = {t.dtype for t in given if t.is_floating_point()}
    owned_types = {t.dtype for t in owned if t.is_floating_point()}
    default = torch.get_default_dtype()
    candidates = given_types - {default} or owned_types or {default}
    dtype = problem._cast_dtype or max(candidates, key=lambda kind: kind.itemsize)
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"The problem is in {dtype}. Call .float() or .double() on it.")
    elsewhere = [t.device for t in (*owned, *given) if t.device.type != "cpu"]
    device = problem._cast_device or next(iter(elsewhere), torch.device("cpu"))
    return torch.empty(
        0, dtype=min(dtype, widest_float(device), key=lambda kind: kind.itemsize), device=device
    )
