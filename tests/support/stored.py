"""What a folder holds, and a problem whose data no attribute shows."""

from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from gmoba_torch import BilevelProblem, ConvergenceWarning, prox, solve


def contents(folder):
    """Of the files that a user sees."""
    names = (path.relative_to(folder) for path in Path(folder).rglob("*") if path.is_file())
    return {str(n): Path(folder, n).read_bytes() for n in names if not str(n).startswith(".")}


def resumed(problem, points, when, folder):
    """The front of a solve that was interrupted once ``when(state)`` held, and then went on."""

    def interrupt(state):
        if when(state):
            raise KeyboardInterrupt

    path = folder / "run.safetensors"
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        solve(problem, points, checkpoint=path, callback=interrupt)
    return solve(problem, points, checkpoint=path, resume=True)


def ridge(data, *, unit=1.0, shift=0.0, start=0.0, noise=None, loader=False, bound=None):
    """None of its data is an attribute."""

    class Ridge(BilevelProblem):
        def initial_point(self, generator):
            return unit * torch.randn(3, generator=generator) + start, unit * torch.ones(3)

        def upper(self, x, y, batch=(data,)):
            rows = batch[0].to(y) + (noise() if noise else 0)
            return shift + (rows - y / unit).square().mean(), (x / unit).square().sum()

        def lower(self, x, y):
            return ((y - x) / unit).square().sum()

        if bound:

            def lower_term(self, x):
                return prox.Box(-bound, bound)

    batches = DataLoader(TensorDataset(data), 2, shuffle=True) if loader else None
    return Ridge(upper_loader=batches, measure_batches=2)
