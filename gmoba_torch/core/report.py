"""A set of points as one HTML file that works offline."""

import html
import json
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from gmoba_torch.core.privacy import portable, shareable
from gmoba_torch.core.storage import PathLike, write_atomically


def write_report(
    path: PathLike,
    *,
    names: Sequence[str],
    records: Sequence[Mapping[str, Any]],
    messages: Sequence[str],
    baselines: Mapping[str, Sequence[float]],
    caption: str,
    first: int,
    saved_as: str,
    notes: Sequence[str],
) -> None:
    """Each record begins with the objectives. Users' text reaches the page only as JSON."""
    from plotly.offline import get_plotlyjs  # slow to import

    saved_as = portable(saved_as, Path(path).absolute().parent)
    content = {
        "names": names,
        # Plotly reads tags and entities in a label, and dollars as mathematics.
        "labels": [html.escape(name, quote=False).replace("$", "&#36;") for name in names],
        "evidence": list(records[0])[len(names) :] if records else [],
        "rows": [list(record.values()) for record in records],
        "messages": list(map(shareable, messages)),
        "baselines": baselines,
        "caption": caption,
        "first": first,
        "notes": list(map(shareable, notes)),
        "load": f"x, y = gmoba_torch.Front.load({saved_as!r}).point",
    }
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    page = Template(files("gmoba_torch.core").joinpath("report.html").read_text("utf-8"))
    data = json.dumps(strict).replace("<", "\\u003c")
    write_atomically(path, page.substitute(plotly=get_plotlyjs(), data=data))
