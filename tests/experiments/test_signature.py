import sys
import textwrap
from importlib import import_module

import pytest

from gmoba_torch.experiments.store import signature
from tests.support.processes import python

HELPER = "SHIFT = 1\ndef shifted(x):\n    return x + SHIFT\n"
LAZY = "def late(x):\n    return 5 * x\n"
MAIN = """
import numpy as np, pandas as pd, torch
import own_helper
from gmoba_torch import BilevelProblem

DATA, TABLE, NAMES = np.array([2.0]), pd.DataFrame({"a": [3.0]}), {"b", "c"}

def plain(x, power=4):
    return x**power

class Base(BilevelProblem):
    @torch.enable_grad()
    def lower(self, x, y):
        return 6 * y

class Own(Base):
    def __init__(self):
        super().__init__()
        self.rows = torch.utils.data.DataLoader(torch.tensor([7.0]))
        factor = 8
        self.scaled = lambda x: factor * x

    @property
    def weight(self):
        return 9

    def upper(self, x, y):
        from own_lazy import late
        return [own_helper.shifted(plain(x)) * DATA[0] * TABLE.a[0] * late(y) for _ in NAMES]

def unused():
    return "other"
"""


def write(folder, old="", new=""):
    for name, text in (("own_main", MAIN), ("own_helper", HELPER), ("own_lazy", LAZY)):
        (folder / f"{name}.py").write_text(textwrap.dedent(text).replace(old, new))


@pytest.fixture
def signed(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after(*edit):
        write(tmp_path, *edit)
        try:
            return signature(import_module("own_main").Own())
        finally:
            for name in ("own_main", "own_helper", "own_lazy"):
                sys.modules.pop(name, None)

    return after


@pytest.mark.parametrize(
    "old",
    ["SHIFT = 1", "[2.0", "[3.0", "power=4", "return 5", "return 6", "[7.0", "= 8", "return 9"],
)
def test_it_changes_with_all_that_the_code_reads(signed, old):
    assert signed() == signed() != signed(old, f"{old}1")


def test_it_stays_when_other_code_changes(signed):
    assert signed() == signed('"other"', '"changed"') == signed("DATA,", "# Moved.\n\nDATA,")


def test_it_is_the_same_in_another_process(signed, tmp_path):
    code = "import own_main\nfrom gmoba_torch.experiments.store import signature as s\n"
    assert signed() == python("-c", code + "print(s(own_main.Own()))", cwd=tmp_path).strip()
