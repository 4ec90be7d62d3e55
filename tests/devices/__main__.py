"""Checks and timings on a GPU, each beside the CPU's. It writes one JSON file."""

import argparse
import json
import sys
import time
from functools import partial
from pathlib import Path

from tests.devices.supervision import PASSED, UnusableError, supervised
from tests.devices.worker import serve

# The seconds that each group is sure to get. It also gets those that earlier ones leave.
GROUPS = {"float64": 50, "solves": 90, "kinds": 70, "timings": 200, "sections": 40}
SECONDS, JOB_SECONDS = sum(GROUPS.values()), 120


def options():
    parser = argparse.ArgumentParser(prog="make gpu", description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, or remote to simulate one")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    default = f"outputs/gpu/{time.strftime('%Y-%m-%d_%H-%M-%S')}.json"
    parser.add_argument("--output", type=Path, default=default)
    found = parser.parse_args()
    if found.output.exists():
        parser.error(f"{found.output} exists. Choose another --output.")
    return found


def write(path, content):
    """Atomically. The package's own writer needs torch, which only the workers load."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.partial")
    unfinished.write_text(json.dumps(content, indent=1), encoding="utf-8")
    unfinished.replace(path)


def main():
    chosen, began, header, results = options(), time.monotonic(), {}, {}
    settings = {"device": chosen.device, "sections": chosen.groups, "limit_seconds": SECONDS}
    for number, group in enumerate(chosen.groups):
        deadline = began + SECONDS - sum(GROUPS[later] for later in chosen.groups[number + 1 :])
        for row in supervised(partial(serve, chosen.device, group), header, deadline, JOB_SECONDS):
            results.setdefault(group, []).append(row)
            figures = (f"{k}={own:.3g}" for k, own in row.items() if isinstance(own, float))
            print(f"{row['status']:9} {group}: {row['name']}", *figures, flush=True)
            write(chosen.output, {**header, "settings": settings, "results": results})
    rows = [row for own in results.values() for row in own]
    failed = [row for row in rows if row["status"] != PASSED]
    for row in failed:
        print(f"\n{row['name']}: {row.get('trace', row['note'])}", file=sys.stderr)
    print(f"{len(rows) - len(failed)} of {len(rows)} passed. Wrote {chosen.output}")
    return int(bool(failed))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (UnusableError, OSError) as error:
        sys.exit(str(error))
