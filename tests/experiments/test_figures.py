"""``make figures`` goes on where it was, and fills each table of the pages."""

import json
import re

from benchmarks import manual
from gmoba_torch.experiments.timing import Bench
from tests.support.processes import ROOT


def test_only_the_jobs_without_a_result_are_run(tmp_path):
    (tmp_path / "table.old.json").write_text(json.dumps({"rows": [{"kept": 1}], "seconds": 1}))
    bench = Bench(n=2, points=2, layers=1, repeats=1, scale=0.01)
    jobs = {"table.old": None, "table.new": manual.jobs(bench)["factors"]}
    old, new, *_ = manual.measured(jobs, bench, tmp_path)["table"]
    assert old == {"kept": 1}
    assert new["gradients_error"] < 1e-8
    assert manual.measured(dict.fromkeys(jobs), bench, tmp_path)["table"][1] == new


def test_a_table_replaces_only_what_stands_between_its_comments():
    page = "Before\n<!-- a -->\nold\n<!-- end -->\nBetween\n<!-- b -->\n<!-- end -->\n"
    filled = manual.with_tables(page, {"a": "\\1\n", "b": "two\n"})
    assert re.sub(r"<!--.*?-->", "", filled).split() == ["Before", "\\1", "Between", "two"]


def test_every_table_of_the_pages_is_filled():
    for name in ("README.md", "docs/figures.md"):
        tables = re.findall(r"<!-- \w+ -->(.*?)<!-- end -->", (ROOT / name).read_text(), re.DOTALL)
        assert tables
        assert all(re.search(r"\d", table) for table in tables)
