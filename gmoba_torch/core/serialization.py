"""An optimizer's nested state as plain data and as bytes. Loading it runs no code."""

import io
import pickle
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError


def plain_data(content: Any) -> Any:
    """An optimizer's or a scheduler's state with NumPy's types as Python's or torch's, and without
    its functions, which the code that resumes supplies again."""
    if isinstance(content, np.generic | np.ndarray):
        return content.item() if content.ndim == 0 else torch.as_tensor(content)
    if type(content) in (list, tuple):
        return type(content)(map(plain_data, content))
    if isinstance(content, dict):
        kept = {plain_data(k): plain_data(v) for k, v in content.items() if not callable(v)}
        return Counter(kept) if isinstance(content, Counter) else kept
    return content


def to_bytes(content: Any) -> Tensor:
    """Nested plain data and tensors, such as an optimizer's state, as one tensor of bytes."""
    stream = io.BytesIO()
    try:
        torch.save(plain_data(content), stream)
        unsafe = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(stream.getvalue()))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        unsafe = [str(error)]
    if unsafe:
        raise InputError(
            f"The optimizer or its scheduler keeps a state that is not plain data ({unsafe[0]}), "
            "so a checkpoint could not be loaded without running code. Keep numbers and tensors "
            "in that state, or run without checkpoint."
        )
    return torch.frombuffer(stream.getbuffer(), dtype=torch.uint8)


def from_bytes(stored: Tensor) -> Any:
    """What ``to_bytes`` was given, on the CPU. No code from it is run."""
    try:
        return torch.load(io.BytesIO(stored.numpy().tobytes()), "cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError) as error:
        raise InputError(
            "The checkpoint holds an optimizer or a scheduler whose state is not plain data, and "
            "loading that could run code. Run anew without resume."
        ) from error
