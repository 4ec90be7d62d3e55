"""Published test problems, which ``get_problem`` gives by name.

Those with several objectives have one level as published, and here lie behind a lower level in
which y follows x. ZDT: Zitzler, Deb and Thiele (2000). DTLZ: Deb, Thiele, Laumanns and Zitzler
(2002). Kursawe (1991). Fonseca and Fleming (1995). Viennet (1996). The truss is from Stadler and
Dauer (1992), as RE21 of Tanabe and Ishibuchi (2020).

The bilevel ones have one objective, a strongly convex lower level and constraints that are ≤ 0.
Their formulas and best values are as collected in BOLIB (Zhou, Zemkoho and Tin, 2020), and each
name gives the source.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf, pi
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError, require_choice, require_count
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.prox import Box

# From points of the unit box [..., n] to objectives [..., m].
Objectives = Callable[[Tensor], Tensor]

_TINY = 1e-30  # y is x only up to rounding, and a root must not see a negative number


def _zdt(number: int, z: Tensor) -> Tensor:
    first, rest = z[..., 0], z[..., 1:].mean(-1)
    if number == 6:
        first, rest = (
            1 - (-4 * first).exp() * (6 * pi * first).sin() ** 6,
            rest.clamp_min(_TINY) ** 0.25,
        )
    g = 1 + 9 * rest
    if number == 4:
        wide = 10 * z[..., 1:] - 5
        g = 1 + (10 + wide**2 - 10 * (4 * pi * wide).cos()).sum(-1)
    share = first.clamp_min(_TINY) / g
    fall = share**2 if number in (2, 6) else share.sqrt()
    fall = fall + share * (10 * pi * first).sin() if number == 3 else fall
    return torch.stack([first, g * (1 - fall)], -1)


def _dtlz(number: int, m: int, z: Tensor) -> Tensor:
    place, rest = z[..., : m - 1], z[..., m - 1 :]
    if number == 7:
        g = 2 + 9 * rest.mean(-1, keepdim=True)
        last = g * m - (place * (1 + (3 * pi * place).sin())).sum(-1, keepdim=True)
        return torch.cat([place, last], -1)
    g = (rest - 0.5).square().sum(-1, keepdim=True)
    if number in (1, 3):
        g = 100 * (g + (1 - (20 * pi * (rest - 0.5)).cos()).sum(-1, keepdim=True))
    if number == 6:
        g = (rest.clamp_min(_TINY) ** 0.1).sum(-1, keepdim=True)
    place = place**100 if number == 4 else place
    if number in (5, 6):
        place = torch.cat([place[..., :1], (1 + 2 * g * place[..., 1:]) / (2 + 2 * g)], -1)
    columns, radius = [], (1 + g[..., 0]) / (2 if number == 1 else 1)
    for share in place.unbind(-1):
        columns.append(radius * (1 - share if number == 1 else (share * pi / 2).sin()))
        radius = radius * (share if number == 1 else (share * pi / 2).cos())
    return torch.stack([radius, *reversed(columns)], -1)


def _kursawe(z: Tensor) -> Tensor:
    z = 10 * z - 5
    pairs = (z[..., :-1] ** 2 + z[..., 1:] ** 2 + _TINY).sqrt()
    second = (z.abs() + _TINY) ** 0.8 + 5 * (z**3).sin()
    return torch.stack([(-10 * (-0.2 * pairs).exp()).sum(-1), second.sum(-1)], -1)


def _fonseca(z: Tensor) -> Tensor:
    centre = z.shape[-1] ** -0.5
    return torch.stack(
        [1 - (-(8 * z - 4 - c).square().sum(-1)).exp() for c in (centre, -centre)], -1
    )


def _viennet(z: Tensor) -> Tensor:
    a, b = (6 * z - 3).unbind(-1)
    r = a * a + b * b
    second = (3 * a - 2 * b + 4) ** 2 / 8 + (a - b + 1) ** 2 / 27 + 15
    return torch.stack([r / 2 + r.sin(), second, 1 / (r + 1) - 1.1 * (-r).exp()], -1)


def _truss(z: Tensor) -> Tensor:
    root = 2**0.5
    least = z.new_tensor([1, root, root, 1])
    a, b, c, d = (least + (3 - least) * z).unbind(-1)
    volume = 200 * (2 * a + root * b + c.sqrt() + d)
    return torch.stack([volume, 0.02 * (1 / a + root / b - root / c + 1 / d)], -1)


# The objectives, and the number of variables.
PUBLISHED: dict[str, tuple[Objectives, int]] = {
    "ZDT1": (partial(_zdt, 1), 30),
    "ZDT2": (partial(_zdt, 2), 30),
    "ZDT3": (partial(_zdt, 3), 30),
    "ZDT4": (partial(_zdt, 4), 10),
    "ZDT6": (partial(_zdt, 6), 10),
    "DTLZ1": (partial(_dtlz, 1, 3), 7),
    "DTLZ2, m = 3": (partial(_dtlz, 2, 3), 12),
    "DTLZ2, m = 5": (partial(_dtlz, 2, 5), 14),
    "DTLZ2, m = 10": (partial(_dtlz, 2, 10), 19),
    "DTLZ3": (partial(_dtlz, 3, 3), 12),
    "DTLZ4": (partial(_dtlz, 4, 3), 12),
    "DTLZ5": (partial(_dtlz, 5, 3), 12),
    "DTLZ6": (partial(_dtlz, 6, 3), 12),
    "DTLZ7": (partial(_dtlz, 7, 3), 22),
    "Kursawe": (_kursawe, 3),
    "Fonseca": (_fonseca, 3),
    "Viennet": (_viennet, 2),
    "four-bar truss": (_truss, 4),
}


class Published(BilevelProblem):
    """The objectives of y, for x in the unit box and f = ‖M(y − x)‖²/2.

    M is random, with singular values from 1 to 2.
    """

    mixer: Tensor

    def __init__(
        self, name: str, variables: int | None = None, seed: int = 0, objectives: int | None = None
    ) -> None:
        super().__init__(constraint=Box(0, 1))
        self.objectives, size = PUBLISHED[name]
        if objectives is not None:  # only DTLZ takes any m, and each further one adds a variable
            size += objectives - len(self.objectives(torch.zeros(size)))
            self.objectives = partial(_dtlz, int(name.removeprefix("DTLZ")[0]), objectives)
        size, generator = variables or size, make_generator("published", seed)
        left, right = torch.linalg.qr(torch.randn(2, size, size, generator=generator).double()).Q
        self.register_buffer("mixer", left * torch.linspace(1, 2, size) @ right)

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = torch.rand(len(self.mixer), generator=generator, dtype=torch.float64)
        return x, torch.zeros_like(x)

    def upper(self, x: Tensor, y: Tensor) -> Tensor:
        return self.objectives(y)

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return (self.mixer @ (y - x)).square().sum() / 2


Formula = Callable[[Tensor, Tensor], Any]


@dataclass(frozen=True)
class Definition:
    sizes: tuple[int, int]
    upper: Formula
    lower: Formula
    lower_constraints: Formula
    box: tuple[Any, Any]
    best: float
    upper_constraints: Formula | None = None


def _square(t: Tensor) -> Tensor:
    return t.square().sum()


def _outrata(
    weight: float, hessian: list[list[float]], best: float, coupling: Any = ((1, 0), (0, 1))
) -> Definition:
    return Definition(
        (2, 2),
        lambda x, y: weight * _square(x) + _square(y - y.new_tensor([3, 4])) / 2 - 12.5,
        lambda x, y: y @ y.new_tensor(hessian) @ y / 2 - y @ y.new_tensor(coupling) @ x,
        lambda x, y: [-0.333 * y[0] + y[1] - 2, y[0] - 0.333 * y[1] - 2, -y],
        (-inf, inf),
        best,
    )


CASES = {
    "Bard 1988, example 1": Definition(
        (1, 1),
        lambda x, y: _square(x - 5) + _square(2 * y + 1),
        lambda x, y: _square(y - 1) - 1.5 * x @ y,
        lambda x, y: [y - 3 * x + 3, x - y / 2 - 4, x + y - 7, -y],
        (0, inf),
        17.0,
    ),
    "Clark and Westerberg 1990": Definition(
        (1, 1),
        lambda x, y: _square(x - 3) + _square(y - 2),
        lambda x, y: _square(y - 5),
        lambda x, y: [y - 2 * x - 1, x - 2 * y + 2, x + 2 * y - 14],
        (0, 8),
        5.0,
    ),
    "De Silva 1978": Definition(
        (2, 2),
        lambda x, y: _square(x - 1) + _square(y) - 2,
        lambda x, y: _square(y - x),
        lambda x, y: [0.5 - y, y - 1.5],
        (-inf, inf),
        -1.0,
    ),
    "Dempe 1992": Definition(
        (1, 1),
        lambda x, y: _square(x - 3.5) + _square(y + 4),
        lambda x, y: _square(y - 3),
        lambda x, y: y**2 - x,
        (0, inf),
        28.25,
    ),
    "Shimizu and Aiyoshi 1981, example 1": Definition(
        (1, 1),
        lambda x, y: _square(x) + _square(y - 10),
        lambda x, y: _square(x + 2 * y - 30),
        lambda x, y: [x + y - 20, y - 20, -y],
        (0, 15),
        100.0,
        lambda x, y: y - x,
    ),
    "Shimizu and Aiyoshi 1981, example 2": Definition(
        (2, 2),
        lambda x, y: (x[0] - 30) ** 2 + (x[1] - 20) ** 2 - 20 * y[0] + 20 * y[1],
        lambda x, y: _square(x - y),
        lambda x, y: [y - 10, -y],
        (-inf, [inf, 15]),
        225.0,
        lambda x, y: [30 - x[0] - 2 * x[1], x.sum() - 25],
    ),
    "Aiyoshi and Shimizu 1984, example 2": Definition(
        (2, 2),
        lambda x, y: 2 * x.sum() - 3 * y.sum() - 60,
        lambda x, y: _square(y - x + 20),
        lambda x, y: [2 * y - x + 10, -10 - y, y - 20],
        (0, 50),
        0.0,
        lambda x, y: x.sum() + y[0] - 2 * y[1] - 40,
    ),
    "Falk and Liu 1995": Definition(
        (2, 2),
        lambda x, y: _square(x) - 3 * x.sum() + _square(y),
        lambda x, y: _square(y - x),
        lambda x, y: [0.5 - y, y - 1.5],
        (-inf, inf),
        -2.25,
    ),
    "Muu and Quy 2003, example 1": Definition(
        (1, 2),
        lambda x, y: _square(x) - 4 * x[0] + _square(y),
        lambda x, y: (
            y[0] ** 2 + y[1] ** 2 / 2 + y[0] * y[1] + (1 - 3 * x[0]) * y[0] + (1 + x[0]) * y[1]
        ),
        lambda x, y: [2 * y[0] + y[1] - 2 * x - 1, -y],
        (0, 2),
        -2.0769,
    ),
    "Outrata 1990, example 1a": _outrata(0.1, [[1, -2], [-2, 5]], -8.92),
    "Outrata 1990, example 1b": _outrata(1.0, [[1, -2], [-2, 5]], -7.56),
    "Outrata 1990, example 1c": _outrata(0.0, [[1, 3], [3, 10]], -12.0),
    "Outrata 1990, example 1d": _outrata(0.1, [[1, 3], [3, 10]], -3.6),
    "Outrata 1990, example 1e": _outrata(0.1, [[1, 3], [3, 10]], -3.15, ((-1, 2), (3, -3))),
}


class Standard(BilevelProblem):
    """A case, with starts that are uniform over its box, or over 10 units from its bound."""

    def __init__(self, name: str) -> None:
        case = CASES[name]
        super().__init__(constraint=Box(*case.box))
        self.case, self.best_known = case, case.best
        self.upper_constraints = case.upper_constraints

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        low, high = (torch.as_tensor(bound, dtype=torch.float64) for bound in self.case.box)
        low = low.nan_to_num(neginf=-5)
        shares = torch.rand(self.case.sizes[0], generator=generator, dtype=torch.float64)
        return low.lerp(high.where(high < inf, low + 10), shares), low.new_zeros(self.case.sizes[1])

    def upper(self, x: Tensor, y: Tensor) -> list[Tensor]:
        return [self.case.upper(x, y)]

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return self.case.lower(x, y)

    def lower_constraints(self, x: Tensor, y: Tensor) -> Any:
        return self.case.lower_constraints(x, y)


_FRONTS = {key.partition(",")[0].split()[-1].lower(): key for key in PUBLISHED} | {
    "dtlz2": "DTLZ2, m = 3"
}
# "Shimizu and Aiyoshi 1981, example 1" is shimizuaiyoshi1981ex1, as BOLIB spells it.
_BOLIB = {re.sub(r" and |ample|\W", "", title).lower(): title for title in CASES}
_FIXED_SIZE = ("viennet", "truss", *_BOLIB)


def problem_names() -> list[str]:
    """The names that ``get_problem`` takes."""
    return [*_FRONTS, *_BOLIB]


def get_problem(
    name: str, variables: int | None = None, objectives: int | None = None, seed: int = 0
) -> BilevelProblem:
    """A published test problem in float64, such as "zdt1", "dtlz2" or "bard1988ex1".

    ZDT, DTLZ and the other fronts have one level as published. Here their objectives read y, with
    x in the unit box and f = ‖M(y − x)‖²/2 for a random M. The problems of BOLIB have one objective
    and lower constraints; their attribute ``best_known`` is BOLIB's value.

    Args:
        name: one of ``problem_names()``, in any case.
        variables: the size of x, where the problem scales; by default, the usual one.
        objectives: m, for DTLZ; by default 3.
        seed: of M.
    """
    name = name.lower() if isinstance(name, str) else name
    require_choice("name", name, problem_names())
    require_count("seed", seed, 0)
    if objectives is not None:
        if not name.startswith("dtlz"):
            raise InputError(f"{name} has a fixed number of objectives. Omit objectives.")
        require_count("objectives", objectives, 2)
    if variables is not None:
        if name in _FIXED_SIZE:
            raise InputError(f"{name} has a fixed size. Omit variables.")
        require_count("variables", variables, (objectives or 3) if name.startswith("dtlz") else 2)
    if name in _BOLIB:
        return Standard(_BOLIB[name])
    return Published(_FRONTS[name], variables, seed, objectives)
