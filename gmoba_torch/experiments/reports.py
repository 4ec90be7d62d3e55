"""Tables, and reports made of them, as Markdown, LaTeX and HTML.

A table is a list of records, each a mapping from column to value. A report is a list of ``Part``s:
a title, a paragraph and some tables. Each format escapes users' text in its own way, and a page is
one file, with its pictures inside and no script.
"""

import base64
import math
import re
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from gmoba_torch.core.storage import write_atomically, write_csv
from gmoba_torch.plotting import save_figure

Records = Sequence[Mapping[str, Any]]

_IN_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: f"{{{sign}}}" for sign in "[*"},  # either would be an argument of a row's end
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "±": r"$\pm$",
    "–": "--",
}


def as_text(value: Any) -> str:
    """A number with three or four figures, or text on one line."""
    if value is None:
        return "–"
    if isinstance(value, float):
        near_one = 0 < abs(value - 1) < 0.01
        digits = ".4f" if near_one else ".4g" if 10 <= abs(value) < 100 else ".3g"
        digits = ".0f" if 100 <= abs(value) < 1e6 else digits
        return format(value, digits)
    return " ".join(str(value).split())


def cell(value: Any) -> str:
    """``as_text``, in the form that Markdown will show as it is."""
    return re.sub(r"([|<`*\[\\])", r"\\\1", as_text(value))


def _lines(rows: Records) -> list[list[Any]]:
    """The head and the rows, without the columns that are empty."""
    names = dict.fromkeys(name for row in rows for name in row)
    columns = [name for name in names if any(row.get(name) is not None for row in rows)]
    head = [re.sub(r"(?<=\w\w)_", " ", name) for name in columns]
    return [head, *([row.get(name) for name in columns] for row in rows)]


def markdown(rows: Records) -> str:
    """A table of the rows."""
    head, *body = ([cell(value) for value in line] for line in _lines(rows))
    return "".join(f"| {' | '.join(line)} |\n" for line in (head, ["---"] * len(head), *body))


def latex(rows: Records) -> str:
    """The same as a ``tabular``, which needs no package."""
    lines, escapes = _lines(rows), str.maketrans(_IN_LATEX)
    head, *body = (
        " & ".join(as_text(value).translate(escapes) for value in line) + " \\\\\n"
        for line in lines
    )
    rule = "\\hline\n"
    opening = f"\\begin{{tabular}}{{{'l' * len(lines[0])}}}\n"
    return "".join([opening, rule, head, rule, *body, rule, "\\end{tabular}\n"])


def _html_table(rows: Records) -> str:
    """The same for a page."""
    lines = (
        "<tr>" + "".join(f"<{'td' if k else 'th'}>{escape(as_text(value))}" for value in line)
        for k, line in enumerate(_lines(rows))
    )
    return f"<div class=table><table>{''.join(lines)}</table></div>"


def grouped(rows: Records, keys: Sequence[str]) -> dict[tuple[Any, ...], list[Any]]:
    """The rows for each value of ``keys``, in their order."""
    groups: dict[tuple[Any, ...], list[Any]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(key) for key in keys), []).append(row)
    return groups


def summarize(rows: Records, keys: Sequence[str], means: Sequence[str]) -> list[dict[str, Any]]:
    """One row for each value of ``keys``, with mean ± sample standard deviation."""
    return [
        dict(zip(keys, key, strict=True))
        | {name: _mean([row.get(name) for row in group]) for name in means}
        for key, group in grouped(rows, keys).items()
    ]


def _mean(values: Sequence[Any]) -> str | None:
    known = [float(value) for value in values if value is not None and math.isfinite(value)]
    if not known:
        return None
    text = as_text(statistics.fmean(known))
    if len(known) > 1:
        text += f" ± {as_text(float(f'{statistics.stdev(known):.2g}'))}"
    return text if len(known) == len(values) else f"{text} ({len(known)} of {len(values)})"


_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<style>body { font: 15px/1.45 system-ui, sans-serif; max-width: 72rem; margin: 1.5rem auto;
padding: 0 1rem } img { max-width: 100% } .table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: 14px } td:not(:last-child) { white-space: nowrap }
td, th { padding: .2rem .6rem; border-bottom: 1px solid #ddd; text-align: left }</style>"""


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
        dict(zip(keys, key, strict=True)) | {"seeds": ", ".join(str(run["seed"]) for run in group)}
        for key, group in grouped([run for run in runs if run.get("note")], keys).items()
    ]
    text = "A point that has failed adds no hypervolume."
    return [Part("Failures", text, [rows])] if rows else []


def as_markdown(title: str, parts: Sequence[Part]) -> str:
    blocks = [f"# {cell(title)}\n"]
    for part in parts:
        blocks += [f"## {cell(part.title)}\n", f"{cell(part.text)}\n", *map(markdown, part.tables)]
    return "\n".join(blocks)


def write_files(
    folder: Path, title: str, rows: Records, parts: Sequence[Part], figures: Mapping[str, Any]
) -> str:
    """Write them, with the figures under their names, and return the Markdown."""
    write_csv(folder / "results.csv", rows)
    write_atomically(folder / "results.md", text := as_markdown(title, parts))
    tabulars = (
        f"% {as_text(part.title)}. {as_text(part.text)}\n{latex(table)}"
        for part in parts
        for table in part.tables
    )
    write_atomically(folder / "results.tex", "\n".join(tabulars))
    write_page(folder / "results.html", title, parts, figures)
    return text


def write_page(
    path: Path, title: str, parts: Sequence[Part], figures: Mapping[str, Any], footer: str = ""
) -> None:
    """The figures follow the first part, and are saved beside the page too. ``footer`` is HTML."""
    first, *others = (
        f"<h2>{escape(part.title)}</h2><p>{escape(part.text)}</p>"
        + "".join(map(_html_table, part.tables))
        for part in parts
    )
    blocks = [_HEAD, f"<title>{escape(title)}</title><h1>{escape(title)}</h1>", first]
    for name, figure in figures.items():
        save_figure(figure, image := path.with_name(name))
        content = base64.b64encode(image.read_bytes()).decode()
        blocks.append(f'<img alt="{escape(image.stem)}" src="data:image/png;base64,{content}">')
    write_atomically(path, "\n".join([*blocks, *others, footer, "</html>\n"]))
