"""The error that marks a user's mistake, and the argument checks that raise it."""

import math
import re
from collections.abc import Collection
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class TrainingError(InputError):
    """A training that has given nothing better than its start."""


def refuse_fixed_argument(error: RuntimeError) -> None:
    """Explain torch's refusal of an argument that depends on x, such as a loss's class weights."""
    pattern = r"'(\w+)' is not differentiable with respect to argument '(\w+)'"
    if found := re.search(pattern, str(error)):
        weights = "1 + (pos_weight - 1) * target" if found[2] == "pos_weight" else "weight[target]"
        raise InputError(
            f"torch cannot differentiate {found[1]} with respect to {found[2]}. Omit it, "
            f"pass reduction='none', and weigh the rows yourself: (({weights}) * losses).mean()."
        ) from error


def require_number(name: str, value: object, *, zero: bool = False) -> None:
    """Refuse anything but a finite number above 0 (or equal to it, with ``zero``)."""
    if not isinstance(value, bool) and isinstance(value, Real):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            return
    kind = "non-negative" if zero else "positive"
    raise InputError(f"{name} must be a finite {kind} number, but got {value!r}.")


def require_fraction(name: str, value: float) -> None:
    """Refuse anything outside [0, 1)."""
    require_number(name, value, zero=True)
    if value >= 1:
        raise InputError(f"{name} must be below 1, but got {value!r}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but got {value!r}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse anything that is not one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, but got {value!r}.")


def require_known_keys(owner: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuse a setting that nothing would read."""
    for key in given:
        if key not in known:
            close = get_close_matches(key, known, n=1)
            remedy = f"Did you mean {close[0]}?" if close else "Remove it."
            raise InputError(f"{owner} has no setting {key!r}. {remedy}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f'In a clone of gmoba-torch, run: pip install ".[{extra}]"'
        ) from error
