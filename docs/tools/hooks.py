"""Turns pages that are written for the repository into a site that needs no network."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
LINKED = (
    "notebooks/*.ipynb",
    "configs/problem/*.yaml",
    "configs/benchmark.yaml",
    "CITATION.cff",
    "LICENSE",
)
EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """The README is the home page, and the files that pages link to come along."""
    for source, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / source).read_text())
        files.append(File.generated(config, page, content=text))
    for path in (path for pattern in LINKED for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    return markdown if "/" in page.file.src_uri else markdown.replace("](../", "](")


def on_page_content(content: str, **_: Any) -> str:
    """Equations become MathML, which browsers typeset themselves."""

    def typeset(found: re.Match[str]) -> str:
        display = "block" if found[2] == "div" else "inline"
        mathml = convert(html.unescape(found[3]), display=display)
        if "\\" in mathml:
            raise ValueError(f"This equation has a command that cannot be typeset: {found[3]}")
        return found[1] + mathml + found[4]

    return EQUATION.sub(typeset, content)
