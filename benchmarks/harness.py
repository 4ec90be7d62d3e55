"""What several sections share: runs of the comparison's runner, means, and counted reads."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from gmoba_torch.core.devices import reads_stall
from gmoba_torch.experiments.comparison import run_cases
from gmoba_torch.experiments.results import Results
from gmoba_torch.experiments.runs import Case, Contender
from gmoba_torch.experiments.store import CRASHED, REFUSED
from gmoba_torch.experiments.timing import Row


@dataclass(frozen=True)
class Rival(Contender):
    """A contender that may not run every time.

    Attributes:
        needs: the packages without which it is skipped.
        once: it runs for the first seed alone, being slow or the same for all.
    """

    needs: Sequence[str] = ()
    once: bool = False


def by_method(case: Case, seeds: int = 1) -> dict[str, list[Row]]:
    """Each contender's runs. A section is our own code, so a crash in it ends the benchmark."""
    runs: dict[str, list[Row]] = {}
    for contender in case.contenders:
        skipped = missing(*contender.needs) if isinstance(contender, Rival) else {}
        runs[contender.name] = [skipped] if skipped else []
    present = [contender for contender in case.contenders if not runs[contender.name]]
    repeated = [one for one in present if not (isinstance(one, Rival) and one.once)]
    first = run_cases([replace(case, contenders=present)], [0])
    later = run_cases([replace(case, contenders=repeated)], range(1, seeds))
    for run in Results.joined([first, later]).runs:
        if run["status"] in (CRASHED, REFUSED):
            raise RuntimeError(f"{run['method']} failed on {case.name}: {run['note']}")
        runs[run["method"]].append(run)
    return runs


def averaged(runs: list[dict[str, Row]]) -> Iterator[Row]:
    """A row for each method, with its means over the runs."""
    for method, first in runs[0].items():
        yield {"method": method} | {k: statistics.mean(r[method][k] for r in runs) for k in first}


def missing(*modules: str) -> Row:
    """A row that says which of these are not installed, or an empty one."""
    absent = [module for module in modules if find_spec(module) is None]
    return {"note": f"skipped: {', '.join(absent)} is not installed"} if absent else {}


def host_reads(work: Callable[[], Any]) -> int:
    """How often a call reads values, where reads stall. On a CPU, host-side work counts too."""
    token = reads_stall.set(True)
    try:
        with _Reads() as reads:
            work()
    finally:
        reads_stall.reset(token)
    return reads.count


class _Reads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        masked = name == "index" and any(i is not None and i.dtype == torch.bool for i in args[1])
        moved = name == "_to_copy" and result.is_cpu and not args[0].is_cpu
        self.count += masked or moved or name in ("_local_scalar_dense", "nonzero", "equal")
        return result
