"""``last.ckpt``: a Lightning checkpoint that is versioned, written atomically and plain data.

A probe of each member of a family, so that a training is resumed only on its own data.
"""

import io
import json
import pickle
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch.utils._pytree import tree_map_only

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.storage import PathLike, check_header, format_header, write_atomically
from gmoba_torch.fingerprint import Probe, fingerprint, has_changed, probe, same_problem
from gmoba_torch.l2o.sources import Draws, Source

_KIND = "training checkpoint"


class SafeCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(tree_map_only(torch.Tensor, torch.Tensor.cpu, checkpoint), content)
        write_atomically(path, content.getvalue())


def stamped(checkpoint: dict[str, Any], **entries: Any) -> None:
    """Add the format's header and our own entries to a checkpoint."""
    checkpoint.update(format_header(_KIND), **entries)


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """The checkpoint's contents. No code from the file is run."""
    try:
        stored = torch.load(
            io.BytesIO(Path(path).read_bytes()), map_location="cpu", weights_only=True
        )
    except (RuntimeError, EOFError, ValueError, LookupError, pickle.UnpicklingError) as error:
        raise InputError(
            f"{path} is truncated, or is not a checkpoint of plain data. Restore it, or train "
            "anew without resume."
        ) from error
    check_header(path, _KIND, stored if isinstance(stored, dict) else {})
    return dict(stored)


_DRAWS_OF_A_SAMPLER = 64
_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.05, 0.5, 20.0  # of the training's time, for a long list


class FamilyProbe:
    def __init__(self, source: Source, seed: int, device: torch.device | None) -> None:
        self.draws = Draws(source, seed, device, most_held_out=0)
        self.count = self.draws.count("training") or _DRAWS_OF_A_SAMPLER

    def take(self, training_seconds: float) -> str:
        """As JSON, which a checkpoint saves far faster than so many single numbers.

        The members come in a random order, so those that the time allows are a fair sample.
        """
        seconds = min(max(_SHARE * training_seconds, _LEAST_SECONDS), _MOST_SECONDS)
        end, members = time.monotonic() + seconds, list[tuple[str, Probe]]()
        while len(members) < self.count and not (members and time.monotonic() > end):
            problem = self.draws("training", len(members))
            members.append((fingerprint(problem), probe(problem)))
        return json.dumps({"count": self.count, "members": members})

    def require_unchanged(self, checkpoint: Path, taken: str) -> None:
        stored = json.loads(taken)
        remedy = "Train anew in another output_dir. init= goes on from the old network."
        if stored["count"] != self.count:
            raise InputError(f"{checkpoint} is from a family of another size. {remedy}")
        for number, (text, probed) in enumerate(stored["members"]):
            if self._has_other_tensors(number, text) or has_changed(
                probed, partial(self._probe, number)
            ):
                which = "The problem" if self.count == 1 else self.draws.name("training", number)
                raise InputError(
                    f"{which} has other data or code than in the run of {checkpoint}. {remedy}"
                )

    def _probe(self, number: int) -> Probe:
        return probe(self.draws("training", number))

    def _has_other_tensors(self, number: int, stored: str) -> bool:
        """A sampler that gives another problem at each call proves nothing."""
        now = fingerprint(self.draws("training", number))
        if same_problem(stored, now):
            return False
        return same_problem(now, fingerprint(self.draws("training", number)))
