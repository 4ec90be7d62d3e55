"""One set of tables and figures as CSV, Markdown, LaTeX and a page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gmoba_torch.core.figures import save_figure
from gmoba_torch.core.storage import write_atomically, write_csv
from gmoba_torch.experiments.pages import heading, paragraph, picture, write_page
from gmoba_torch.experiments.tables import (
    Records,
    as_text,
    cell,
    grouped,
    html_table,
    latex,
    markdown,
)

FILES = (
    *(f"results.{suffix}" for suffix in ("csv", "md", "tex", "html", "json")),
    *("convergence.png", "fronts.png"),
)


@dataclass(frozen=True)
class Part:
    title: str
    text: str
    tables: Sequence[Records]


def failures(runs: Records, labels: Sequence[str]) -> list[Part]:
    """A part that lists the runs with a note, if there are any."""
    keys = (*labels, "note")
    rows = [
        dict(zip(keys, key, strict=True)) | {"seeds": ", ".join(str(run["seed"]) for run in own)}
        for key, own in grouped([run for run in runs if run.get("note")], keys).items()
    ]
    return (
        [Part("Failures", "A point that has failed adds no hypervolume.", [rows])] if rows else []
    )


def as_markdown(title: str, parts: Sequence[Part]) -> str:
    blocks = [f"# {cell(title)}\n"]
    for part in parts:
        blocks += [f"## {cell(part.title)}\n", f"{cell(part.text)}\n", *map(markdown, part.tables)]
    return "\n".join(blocks)


def write_files(
    folder: Path, title: str, rows: Records, parts: Sequence[Part], figures: Mapping[str, Any]
) -> None:
    """Write them, with the figures under their names."""
    write_csv(folder / "results.csv", rows)
    write_atomically(folder / "results.md", as_markdown(title, parts))
    tabulars = (
        f"% {as_text(part.title)}. {as_text(part.text)}\n{latex(table)}"
        for part in parts
        for table in part.tables
    )
    write_atomically(folder / "results.tex", "\n".join(tabulars))
    for name, figure in figures.items():
        save_figure(figure, folder / name)
    first, *others = (
        "".join([heading(part.title), paragraph(part.text), *map(html_table, part.tables)])
        for part in parts
    )
    pictures = [picture(folder / name, Path(name).stem) for name in figures]
    write_page(folder / "results.html", title, [first, *pictures, *others])
