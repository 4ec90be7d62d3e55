"""The methods of the comparison, each with the settings that the search tries."""

from collections.abc import Mapping, Sequence
from itertools import product

from gmoba_torch.core.errors import InputError
from gmoba_torch.methods import FORUM, GMOBA, MOML, Method, MORBiT

Contenders = Mapping[str, Sequence[Method]]
OwnMethods = Mapping[str, Method | Sequence[Method]]

_FACTORS = (1, 0.3, 3)


def paper_contenders() -> dict[str, list[Method]]:
    """Six settings each: three steps for x, times two of a second setting.

    The first is the paper's, or FORUM's default, as the paper does not run FORUM.
    """

    def grid(step: float, second: tuple[float, float]) -> list[tuple[float, float]]:
        return [(round(step * k, 6), other) for k, other in product(_FACTORS, second)]

    return {
        "MOML, y restarts": [MOML(nu, mu, 5, False) for nu, mu in grid(0.01, (1.0, 1.6))],
        "MOML, y carries over": [MOML(nu, mu, 5, True) for nu, mu in grid(0.01, (1.0, 1.6))],
        "MORBiT": [MORBiT(alpha, 1.0, gamma) for alpha, gamma in grid(0.01, (0.003, 0.0003))],
        "MORBiT with its pull": [
            MORBiT(alpha, 1.0, gamma, pull=3.0) for alpha, gamma in grid(0.01, (0.003, 0.0003))
        ],
        "FORUM": [FORUM(alpha, 1.0, rho, 5) for alpha, rho in grid(0.03, (0.5, 2.0))],
        "gMOBA": [GMOBA(alpha, 1.0, eta) for alpha, eta in grid(0.0025, (0.1, 1.0))],
    }


def with_own(contenders: Contenders, own: OwnMethods | None) -> Contenders:
    """Add a user's methods. A list of settings is searched like the others."""
    added = {
        name: list(given) if isinstance(given, Sequence) else [given]
        for name, given in (own or {}).items()
    }
    for name, settings in added.items():
        if name in contenders or not settings or not all(isinstance(s, Method) for s in settings):
            raise InputError(
                f"The method {name!r} needs a name of its own, and an instance of "
                "gmoba_torch.methods.Method or a list of them."
            )
    return {**contenders, **added}
