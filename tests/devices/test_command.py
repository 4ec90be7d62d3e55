"""``make gpu`` on the simulated device, and how it goes on past a failure."""

import json
import os
import subprocess
import sys
import time

import pytest
import torch

from gmoba_torch.core.storage import check_header
from tests.devices.__main__ import GROUPS, SECONDS
from tests.devices.supervision import PASSED, supervised
from tests.devices.unreliable import unreliable
from tests.support.processes import ROOT, STARTUP

simulated = pytest.mark.skipif(
    torch.__version__ < "2.10", reason="torch has no PrivateUse1 backend in Python"
)


def make_gpu(folder, options="", absent=()):
    """Only what is ``absent`` is on the path, so the checkout itself must be found."""
    for name in absent:
        (folder / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    options = f"GPU_OPTIONS={options} --output {folder / 'gpu.json'}"
    return subprocess.run(
        ["make", "gpu", f"PYTHON={sys.executable}", options],
        cwd=ROOT,
        env={**os.environ, "PYTHONPATH": f"{folder}{os.pathsep}{STARTUP}", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=SECONDS + 30,
        check=False,
    )


@simulated
@pytest.mark.parametrize("group", [name for name in GROUPS if name != "float64"])
def test_on_a_device_that_computes(group, tmp_path):
    absent = ["hydra"] if group == "sections" else ["hydra", "cvxpy"]
    done = make_gpu(tmp_path, f"--device remote --groups {group}", absent)
    assert done.returncode == 0, done.stderr
    stored = json.loads((tmp_path / "gpu.json").read_text())
    check_header("gpu.json", "benchmark", stored)
    rows = stored["results"][group]
    assert {row["status"] for row in rows} == {PASSED}
    assert group != "timings" or all(row["times_as_fast"] > 0 for row in rows)


@simulated
def test_a_missing_package_fails_only_the_checks_that_need_it(tmp_path):
    absent = ["hydra", "piqp", "plotly", "pytest"]
    done = make_gpu(tmp_path, "--device remote --groups float64", absent)
    rows = json.loads((tmp_path / "gpu.json").read_text())["results"]["float64"]
    failed = {row["name"]: row["note"] for row in rows if row["status"] != PASSED}
    assert failed == {"Programs": "It needs piqp, which is not installed."}
    assert rows[-1]["status"] == PASSED
    assert done.returncode


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is CUDA")
def test_without_cuda_it_says_so(tmp_path):
    done = make_gpu(tmp_path)
    assert done.returncode
    assert "There is no CUDA device" in done.stderr
    assert not (tmp_path / "gpu.json").exists()


def test_it_goes_on_past_a_crash_and_a_hang():
    rows = supervised(unreliable, {}, time.monotonic() + 60, job_seconds=3)
    assert [row["status"] for row in rows] == ["failed", PASSED, "timed out", PASSED]
