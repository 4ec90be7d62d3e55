"""What the manual's examples must have achieved, by the names that they leave."""

from collections import Counter
from pathlib import Path

from gmoba_torch import metrics


def check_front(shown):
    assert set(shown.front.status) <= {"converged", "settled"}


def check_comparing(shown):
    rows = shown.results.rows()
    assert Counter(row["method"] for row in rows) == {"mine": 2, "ours": 2, "SOBA": 2}
    assert "crashed" not in {row["status"] for row in rows}
    assert max(row["hypervolume"] for row in rows) > 0.5


def check_episodes(shown):
    assert set(shown.learnt.status) == {"trained"}
    assert (shown.learnt.objectives < shown.learnt.untuned).any(1).all()
    problem, task = shown.Maml(), shown.tasks[0]
    assert problem.lower(shown.x, shown.y, task) < problem.lower(shown.x, shown.x, task)


def check_kinks(shown):
    for front in (shown.lasso, shown.svm, shown.prices, shown.again):
        assert set(front.status) <= {"converged", "settled"}
    assert (shown.lasso.y == 0).any()
    assert metrics.hypervolume_ratio(shown.again, shown.lasso) > 0.98


def check_predictions(shown):
    # The customers buy y = demand - x, and the revenue alone is greatest at x = demand / 2.
    demand = shown.contexts["demand"]
    assert (shown.y - (demand[:, None] - shown.x)).abs().mean() < 0.1
    assert (shown.x[:, 0] - demand / 2).abs().mean() < 0.1
    assert Path("front.onnx").is_file()
    assert Path("report/learnt.html").is_file()


def check_serving(shown):
    check_predictions(shown)
    check_front(shown)


def check_estimators(shown, gap=0.2):
    """The first example ends by selecting a wider gap."""
    decided, in_a = shown.fair.predict(shown.table), shown.group == "a"
    assert abs(decided[in_a].mean() - decided[~in_a].mean()) <= gap
    assert shown.clean.score(shown.table, shown.hired) > 0.88


def check_tables(shown):
    check_estimators(shown, gap=0.05)
    assert shown.pipeline.score(shown.table, shown.hired) > 0.88


def check_trainers(shown):
    assert shown.weights.shares["good"] > shown.weights.shares["bad"]
    assert shown.trainer.shares["up"] > shown.trainer.shares["down"]


# What each page's examples must have achieved. Any other page must leave a solved ``front``.
CHECKS = {
    "comparing.md": check_comparing,
    "episodes.md": check_episodes,
    "kinks.md": check_kinks,
    "initializers.md": check_serving,
    "tables.md": check_tables,
    "trainers.md": check_trainers,
}
