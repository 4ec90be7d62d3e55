"""The project as it is installed and as the docs show it."""

import inspect
import json
import pkgutil
import re
import shutil
import site
import subprocess
import venv
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

from gmoba_torch import Front
from tests.release.record import public_objects
from tests.support.manual import CHECKS, check_front
from tests.support.processes import ENVIRONMENT, ROOT, python, run

SOURCES = ("gmoba_torch", "benchmarks", "configs", "pyproject.toml", "README.md", "LICENSE")


def test_loading_an_initializer_imports_no_framework():
    code = (
        "import sys, gmoba_torch\n"
        "gmoba_torch.L2OInitializer.load('tests/fixtures/initializer_v1_paper.safetensors')\n"
        "print([name for name in sys.modules if 'lightning' in name or 'hydra' in name])"
    )
    assert python("-c", code, cwd=ROOT).strip() == "[]"


def test_the_installed_commands_run_from_an_empty_folder(tmp_path):
    """pip builds a wheel from the git address and installs that, so this covers both."""
    source, environment, empty = tmp_path / "source", tmp_path / "venv", tmp_path / "empty"
    empty.mkdir()
    source.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    pip, offline = ("-m", "pip"), ("--quiet", "--no-deps", "--no-index", "--no-build-isolation")
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.com")
    for arguments in (("init",), ("add", "."), ("commit", "--message=Add the sources")):
        run(*git, *arguments, cwd=source)
    package = f"git+{source.as_uri()}"
    venv.create(environment)
    # The dependencies are borrowed. A plain path does not activate this clone's editable install.
    (packages,) = environment.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    options = {"cwd": empty, "env": {**ENVIRONMENT, "PYTHONPATH": ""}}
    run(
        environment / "bin/python",
        *pip,
        "install",
        *offline,
        "--ignore-installed",
        package,
        **options,
    )
    run(
        environment / "bin/gmoba-train",
        "l2o.layers=3",
        "trainer.max_steps=1",
        "output_dir=out",
        **options,
    )
    run(
        environment / "bin/gmoba-evaluate",
        "initializer=out/initializer.safetensors",
        "points=3",
        "output_dir=out",
        **options,
    )
    assert Front.load(empty / "out/front.safetensors").x.shape == (3, 100)
    configs = [
        {p.relative_to(folder) for p in folder.rglob("*.yaml")}
        for folder in (ROOT / "configs", packages / "gmoba_torch/configs")
    ]
    assert configs[0] == configs[1]
    assert not list(packages.glob("benchmarks*"))
    times_itself_without_a_checkout(environment / "bin/gmoba-benchmark", options)


def times_itself_without_a_checkout(command, options):
    run(command, "n=2", "points=2", "layers=1", "repeats=1", "output_dir=timed", **options)
    timed = json.loads((options["cwd"] / "timed/benchmark.json").read_text())
    assert list(timed["results"]) == ["steps", "growth"]
    refused = subprocess.run([command, "sections=[kinks]"], capture_output=True, **options)
    assert refused.returncode
    assert b"needs a checkout" in refused.stderr


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
@pytest.mark.filterwarnings(
    "ignore:The network is poor"
)  # after seconds, on a machine of any speed
@pytest.mark.filterwarnings("error::gmoba_torch.ConvergenceWarning")
def test_the_docs_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for example in examples(page):
        exec(example, names)
    CHECKS.get(page.name, check_front)(SimpleNamespace(**names))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_links_lead_somewhere(page):
    links = re.findall(r'(?:\]\(|src=")(?!http)([^)#"]+)', page.read_text())
    assert [link for link in links if not Path(page.parent, link).exists()] == []


def test_the_reference_lists_what_the_pages_import():
    reference = "".join(page.read_text() for page in PAGES if page.parent.name == "reference")
    listed = [pkgutil.resolve_name(path) for path in re.findall(r"^::: (\S+)", reference, re.M)]
    code = "".join(example for page in PAGES for example in examples(page))
    imported = [
        pkgutil.resolve_name(f"{module}.{name}")
        for module, names in re.findall(r"^from (gmoba_torch\S*) import ([\w, ]+)$", code, re.M)
        for name in names.split(", ")
    ]
    assert [
        value for value in imported if value not in listed and not inspect.ismodule(value)
    ] == []


def test_every_exported_name_has_a_docstring():
    public = {n: v for n, v in public_objects() if callable(v) or isinstance(v, property)}
    assert [name for name, value in public.items() if not inspect.getdoc(value)] == []


def test_the_gallery_shows_every_notebook():
    gallery = (ROOT / "docs/gallery.md").read_text()
    names = [path.stem for path in (ROOT / "notebooks").glob("*.ipynb")]
    assert sorted(re.findall(r"\(gallery/(\w+)\.png", gallery)) == sorted(names)


def test_each_class_has_a_name_of_its_own():
    sources = "".join(path.read_text() for path in (ROOT / "gmoba_torch").rglob("*.py"))
    counts = Counter(re.findall(r"^class (\w+)", sources, re.MULTILINE))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_test_module_imports_another():
    for path in (ROOT / "tests").rglob("*.py"):
        assert not re.search(r"^from tests\S*\.test_", path.read_text(), re.MULTILINE), path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_an_example_shows_what_it_prints(page):
    blocks = re.findall(r"```python\n(.*?)```\n(\n```text\n)?", page.read_text(), re.DOTALL)
    assert [code for code, shown in blocks if "print(" in code and not shown] == []
