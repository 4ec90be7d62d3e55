"""Looks at a problem's gradients around some points, for the ``GradientCheck``."""

import warnings

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.derivatives.oracle import Oracle

_LOOKS, _MINIBATCH_LOOKS = 8, 64
_REACH = 0.1  # of an entry's size at the first look; it grows, to wake a unit that is switched off


def probe_gradients(oracle: Oracle, x: Tensor, y: Tensor) -> None:
    """At random places around rows x and y, until nothing is in doubt. Each x serves two looks."""
    check, generator = oracle.check, make_generator("probes", oracle.seed)

    def noise(rows: Tensor) -> Tensor:
        return torch.randn(rows.shape, generator=generator).to(rows)

    for look in range(_MINIBATCH_LOOKS if oracle.streams else _LOOKS):
        if check.settled or x.is_meta:
            return
        reach, row = _REACH * min(1 + look, _LOOKS) ** 1.5, slice(look // 2 % len(x), None)
        if look % 2 == 0:
            move = reach * oracle.extent.entry_sizes(x[row][:1]) * noise(x[:1])
            here = oracle.terms.project(x[row][:1] + move)
        leaves = here.detach(), y[row][:1] + reach * (1 + y[row][:1].abs()) * noise(y[:1])
        at_x, at_y = (leaf.requires_grad_() for leaf in leaves)
        view, reached = oracle.drawing(look // 2), torch.zeros_like(at_x)
        for index, value in enumerate(view.upper(at_x, at_y)):
            for_x, for_y = pull_back([value], [torch.ones_like(value)], [at_x, at_y])
            found = value.requires_grad, bool(for_x.any()), bool(for_y.any())
            check.note_objective(index, float(value.detach()), *found, same_x=look % 2 == 1)
            reached = reached + for_x.abs()
        lower = view.lower(at_x, at_y)
        others = [*pull_back([lower], [torch.ones_like(lower)], [at_y], create_graph=True)]
        others += [
            view.constraints(n, at_x, at_y) for n in ("lower_constraints", "upper_constraints")
        ]
        if oracle.lower_term is not None:
            far = at_y + 10.0 ** (look % 4) * noise(at_y)  # past its kinks and bounds
            others.append(oracle.lower_term.prox(at_x, far, torch.ones_like(lower))[0])
        check.note_x((reached + pull_back(others, list(map(noise, others)), [at_x])[0].abs())[0])


def warn_of_missing_gradients(oracle: Oracle, x: Tensor, y: Tensor) -> None:
    probe_gradients(oracle, x, y)
    for message in oracle.check.messages().values():
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
