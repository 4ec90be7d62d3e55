"""The tables of ``docs/figures.md`` and the README, from the rows that were measured."""

import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from gmoba_torch.experiments.reports import markdown
from gmoba_torch.experiments.timing import Row

Rows = Sequence[Row]
_PEERS = {"FairClassifier": "the better of both", "CleanClassifier": "cleanlab"}


def short(value: float | None) -> str | None:
    """With two figures, as a time has no more."""
    return None if value is None else f"{float(f'{value:.2g}'):,g}"


def share(value: float | None) -> str | None:
    return None if value is None else f"{value:.3f}"


def _where(rows: Rows, **wanted: Any) -> Row:
    return next(row for row in rows if wanted.items() <= row.items())


def _grouped(rows: Rows, key: str) -> Iterator[tuple[str, list[Row]]]:
    names = list(dict.fromkeys(row[key] for row in rows))
    ordered = sorted(rows, key=lambda row: names.index(row[key]))
    return ((name, list(own)) for name, own in groupby(ordered, lambda row: row[key]))


def _median(rows: Rows, key: str) -> float | None:
    return statistics.median(row[key] for row in rows) if key in rows[0] else None


def _clock(rows: Rows) -> Iterable[Row]:
    for row in rows:
        if "accuracy" not in row:
            yield {
                "Problem": row["problem"],
                "Seconds": short(row["seconds"]),
                "By hand": short(row["by_hand"]),
                "Of the aim": short(row.get("most_of_allowance")),
                "Hypervolume": share(row.get("hypervolume")),
                "Warnings": row.get("warnings"),
            }


def _factors(rows: Rows) -> Iterable[Row]:
    for row in rows:
        times = {"Milliseconds": short(row["milliseconds"]), "Over SciPy": short(row["ratio"])}
        yield {"Problem": row["problem"], **times}


def _fronts(rows: Rows) -> Iterable[Row]:
    for row in (own for own in rows if "seconds" in own):
        yield {
            "Method": row["method"],
            "Seconds": short(row["seconds"]),
            "Task met": "yes" if row["reached"] else "no",
            "Hypervolume": share(row["hypervolume"]),
        }


def _rivals(rows: Rows) -> Iterable[Row]:
    for name, own in _grouped(rows, "problem"):
        cells = {r["method"]: f"{share(r['hypervolume'])}; {r['converged']:.0f}" for r in own}
        yield {"Problem": name, **cells}


def _reliability(rows: Rows) -> Iterable[Row]:
    for row in rows:
        yield {
            "Problems": row["problems"],
            "Count": row["count"],
            "Falsely converged": row["false_converged"],
            "Wrong objectives": row["wrong_objectives"],
            "Whole fronts": row["hypervolume_of_0.99"],
            "Least hypervolume": share(row["least_hypervolume"]),
        }


def _search(rows: Rows) -> Iterable[Row]:
    for row in rows:
        yield {
            "Problem": row["problem"],
            "Least hypervolume": share(row["hypervolume"]),
            "Median": share(row["median_hypervolume"]),
            "Most seconds": short(row["seconds"]),
        }


def _published(rows: Rows) -> Iterable[Row]:
    """In three pairs of columns, without the runs of other sizes."""
    usual = [row for row in rows if row["fronts"] and row["hypervolume"] is not None][:-1]
    cells = [(row["problem"], f"{row['hypervolume']:.2f}") for row in usual]
    for start in range(0, len(cells), 3):
        yield {
            title + " " * column: value
            for column, pair in enumerate(cells[start : start + 3])
            for title, value in zip(("Problem", "Share"), pair, strict=True)
        }


def _learnt(rows: Rows) -> Iterable[Row]:
    for name, seeds in _grouped(rows, "family"):
        if "gap" in seeds[0]:
            quality = "gap " + ", ".join(f"{short(100 * own['gap'])}%" for own in seeds)
        else:
            quality = ", ".join(f"{own['hypervolume']:.3f}" for own in seeds)
        yield {
            "Family": name,
            "Network": " or ".join({own["network"].partition(": ")[2]: 0 for own in seeds}),
            "Seconds of training": round(max(own["training_seconds"] for own in seeds)),
            "Hypervolume, or gap to the optimum": quality,
            "Worst member": share(min((r["worst"] for r in seeds if "worst" in r), default=None)),
            "Worst violation": f"{max(own['violation'] for own in seeds):.0e}".replace("e+00", ""),
        }


def _learnt_times(rows: Rows) -> Iterable[Row]:
    columns = {
        "Alone": "milliseconds_alone",
        "In a batch": "milliseconds_in_a_batch",
        "The peer": "peer_milliseconds",
        "A cold solve": "solve_milliseconds",
        "From the network": "started_over_cold",
    }
    for name, seeds in _grouped(rows, "family"):
        yield {"Family": name} | {k: short(_median(seeds, key)) for k, key in columns.items()}


def _shared(rows: Rows) -> Iterable[Row]:
    for row in (own for own in rows if "hypervolume" in own):
        name = "Ours" if row["method"].startswith("shared") else row["method"]
        yield {
            "Method": name,
            "Hypervolume": f"{row['hypervolume']:.2f}",
            "Cost": short(row["trainings"]),
        }


def _tables(clock: Rows, boosted: Rows) -> Iterable[Row]:
    def line(case: str, model: str, accuracies: Iterable[float], times: Iterable[float]) -> Row:
        case = case.replace("demographic_parity", "fair").replace("random", "wrong labels")
        pairs = {"Accuracy": map(share, accuracies), "Seconds": map(short, times)}
        return {"Case": case, "Model": model} | {
            k: "; ".join(map(str, v)) for k, v in pairs.items()
        }

    for row in (own for own in clock if "accuracy" in own):
        figures = (row["accuracy"], row["peer_accuracy"]), (row["seconds"], row["by_hand"])
        yield line(row["problem"].removeprefix("estimator on "), "logistic", *figures)
    for ours in (row for row in boosted if row["method"] in _PEERS):
        both = ours, _where(boosted, case=ours["case"], method=_PEERS[ours["method"]])
        yield line(
            ours["case"], "trees", *([own[k] for own in both] for k in ("accuracy", "seconds"))
        )


def _headline(rows: Mapping[str, Rows]) -> Iterable[Row]:
    def line(case: str, ours: str, peer: str) -> Row:
        return {"Case": case, "Ours": ours, "The peer": peer}

    def beside_a_loop(case: str, row: Row) -> Row:
        ours = f"{short(row['seconds'])} s, with {row['hypervolume']:.2f} of the peer's hypervolume"
        return line(case, ours, f"{short(row['by_hand'])} s, SciPy by hand")

    ours, scipy = (
        short(_where(rows["fronts"], method=name)["seconds"])
        for name in ("AdaptiveGMOBA", "SciPy L-BFGS-B with CG")
    )
    yield line(
        "Our best case: 100 points of the paper's problem",
        f"{ours} s",
        f"{scipy} s, SciPy with autograd",
    )
    loops = [row for row in rows["clock"] if "hypervolume" in row]
    loops.sort(key=lambda row: row["seconds"] / row["by_hand"])
    middle = loops[len(loops) // 2]
    yield beside_a_loop(f"The median of {len(loops)} problems: {middle['problem']}", middle)
    yield beside_a_loop(f"Our worst loss: {loops[-1]['problem']}", loops[-1])
    days = [row for row in rows["learnt"] if row["family"] == "charging"]
    alone, peer = (short(_median(days, k)) for k in ("milliseconds_alone", "peer_milliseconds"))
    quality = min(row["hypervolume"] for row in days)
    yield line(
        "A new day's charging prices, after two minutes of training",
        f"{alone} ms, with {quality:.2f} of a solve's hypervolume",
        f"{peer} ms, SciPy by hand",
    )
    mixtures = [row for row in rows["shared"] if "hypervolume" in row]
    mixed, *others = mixtures
    best = max(others, key=lambda row: row["hypervolume"])
    texts = (f"{r['hypervolume']:.2f} for {short(r['trainings'])} trainings" for r in (mixed, best))
    yield line(
        "A transformer's text mixtures",
        f"Hypervolume {next(texts)}",
        f"{next(texts)}, {best['method']}",
    )
    fair = [r for r in rows["clock"] if r["problem"].endswith("parity")]
    row = max(fair, key=lambda own: own["seconds"] / own["by_hand"])
    yield line(
        "A fair logistic regression, on our slowest table",
        f"Accuracy {share(row['accuracy'])} in {short(row['seconds'])} s",
        f"{share(row['peer_accuracy'])} in {short(row['by_hand'])} s, fairlearn",
    )


def _machine(rows: Rows) -> str:
    hardware, versions = rows[0]["hardware"], rows[0]["versions"]
    return (
        f"The jobs' times add up to {sum(row['seconds'] for row in rows) / 60:.0f} minutes, which "
        f"two cores share. The machine is an {hardware['processor']}, with torch "
        f"{versions['torch']} and Python {versions['python']}.\n"
    )


def tables(rows: Mapping[str, Rows]) -> dict[str, str]:
    """The Markdown for each comment in the pages."""
    layouts = (
        _clock,
        _factors,
        _fronts,
        _rivals,
        _reliability,
        _search,
        _published,
        _learnt,
        _shared,
    )
    found = {layout.__name__[1:]: layout(rows[layout.__name__[1:]]) for layout in layouts}
    found["learnt_times"] = _learnt_times(rows["learnt"])
    found["tables"], found["headline"] = _tables(rows["clock"], rows["boosted"]), _headline(rows)
    return {k: markdown(list(own)) for k, own in found.items()} | {
        "machine": _machine(rows["machine"])
    }
