import gc
import importlib
import signal
import sys

import pytest
import torch
from hypothesis import Phase, settings

from gmoba_torch.core.budget import handling
from gmoba_torch.problems import Quadratic

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    max_examples=25,
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries' millions of objects would otherwise be searched for cycles again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def quadratic():
    return Quadratic.random(n=6, m=2, mu=0.5, seed=0)


@pytest.fixture
def default_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [f"gmoba-{name}", *arguments])
        importlib.import_module(f"gmoba_torch.cli.{name}").main()

    return run


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_as_in_a_terminal():
    """A shell's background job ignores SIGINT, and so would the commands that the tests start."""
    with handling(signal.default_int_handler, signal.SIGINT):
        yield
