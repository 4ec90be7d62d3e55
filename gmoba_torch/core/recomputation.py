"""Activation checkpointing inside a module whose parameters are swapped for one call.

``torch.utils.checkpoint`` runs a part again in the backward pass, when the call has long returned
the module's own weights. It has no hook for that, so its two entry points are wrapped meanwhile.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import Any

from torch.utils import checkpoint

Setting = Callable[[], AbstractContextManager[Any]]


@contextmanager
def recomputing_within(setting: Setting) -> Iterator[None]:
    """Parts that the block checkpoints are recomputed within ``setting()``."""
    entries = vars(checkpoint)
    originals = {
        name: entries[name]
        for name in ("_checkpoint_without_reentrant_generator", "CheckpointFunction")
    }

    def recorder(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        def again(*inputs: Any, **options: Any) -> Any:
            with setting(), recomputing_within(setting):
                return function(*inputs, **options)

        return originals["_checkpoint_without_reentrant_generator"](again, *args, **kwargs)

    def reentrant(function: Callable[..., Any], preserve: bool, *inputs: Any) -> Any:
        # The reentrant form does not work with autograd.grad; the other gives the same values.
        return checkpoint.checkpoint(
            function, *inputs, use_reentrant=False, preserve_rng_state=preserve
        )

    entries.update(
        _checkpoint_without_reentrant_generator=recorder,
        CheckpointFunction=SimpleNamespace(apply=reentrant),
    )
    try:
        yield
    finally:
        entries.update(originals)
