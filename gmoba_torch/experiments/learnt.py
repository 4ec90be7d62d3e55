"""``evaluate_initializer``: is a learnt front worth its training?

Each held-out member is solved from a cold start, and the network's points are scored as a share of
that front's hypervolume. Two baselines show what would do without a network: the front of the
nearest solved member, and a cold solve that is stopped at the network's quality. The ``Evaluation``
holds the figures as tensors, prints as a table, and writes a page.
"""

import math
import statistics
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.devices import Stopwatch, host_by_default
from gmoba_torch.core.errors import InputError, require_count
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.storage import PathLike, write_csv
from gmoba_torch.core.weights import even_weights
from gmoba_torch.experiments.references import (
    Solved,
    given_references,
    nearest_front,
    solved_within,
)
from gmoba_torch.experiments.reports import Part, cell, markdown, write_page
from gmoba_torch.experiments.timing import timed_solve
from gmoba_torch.l2o.amortized import validation
from gmoba_torch.l2o.initializer import L2OInitializer, require_initializer
from gmoba_torch.plotting import draw_fronts, new_figure, plain
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.tariff import Tariff
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.solve import check_limits

FILES = ("learnt.html", "learnt.png", "learnt.csv")
_WORST = 5
_EXPLANATION = (
    "Each x is judged at an exactly solved y, and an infeasible point counts for nothing. "
    "Hypervolume is a share of a cold solve's with as many points, if that found the whole front. "
    "The baseline reuses the front of the nearest solved member."
)
_LINK = '<p><a href="report.html">One member\'s points, with their evidence</a></p>'


@dataclass(frozen=True, kw_only=True, repr=False)
class Evaluation:
    """What ``evaluate_initializer`` found. Each tensor is [members].

    Attributes:
        names: each member's attribute ``name``, or else its position.
        hypervolume: of the feasible predicted points, as a share of the solved front's. With one
            objective, the unit is the solve's gain over the plain start. It is NaN if the solve
            was cut short, did not converge, left a hole or was beaten, or if a y was not solved.
        violation: the largest constraint above 0 among the predicted points.
        feasible: the share of those that keep the constraints.
        nearest_hypervolume: the same share for the nearest solved member's x; NaN without one.
        predict_seconds, cold_seconds: for one call of ``predict``, and of ``solve``; the second is
            NaN for a given reference.
        stopped_seconds: for a solve that stops at the network's hypervolume, on a few members.
        unlike_training: whether ``predict`` did not trust its answer, and solved the member.
        fronts: each member's solved and predicted ``Front``. ``references`` are the first ones.
    """

    names: list[str]
    hypervolume: Tensor
    violation: Tensor
    feasible: Tensor
    nearest_hypervolume: Tensor
    predict_seconds: Tensor
    cold_seconds: Tensor
    stopped_seconds: Tensor
    unlike_training: Tensor
    training_seconds: float
    solved_for_nearest: int
    problems: list[BilevelProblem] = field(compare=False)
    fronts: list[tuple[Front, Front]] = field(compare=False)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def references(self) -> list[Front]:
        """For ``reference=``, to judge another network on the same members."""
        return [solved for solved, _ in self.fronts]

    def rows(self) -> list[dict[str, Any]]:
        """One for each member, with None for a figure that is not known."""
        columns = {k: own.tolist() for k, own in vars(self).items() if isinstance(own, Tensor)}
        return [
            {"member": name} | {key: _known(own[k]) for key, own in columns.items()}
            for k, name in enumerate(self.names)
        ]

    def worst(self, count: int = _WORST) -> list[dict[str, Any]]:
        """The rows of the members with the least hypervolume."""
        rows, shown = self.rows(), ("member", "hypervolume", "violation", "nearest_hypervolume")
        order = self.hypervolume.nan_to_num(math.inf).argsort(stable=True)[:count].tolist()
        return [{key: rows[k][key] for key in shown} for k in order]

    def summary(self) -> dict[str, Any]:
        """Means and extremes over the members, and after how many the training has paid."""
        fast, cold = float(self.predict_seconds.mean()), float(self.cold_seconds.mean())
        payback: Any = "never" if cold <= fast else None
        payback = math.ceil(self.training_seconds / (cold - fast)) if cold > fast else payback
        figures = {
            "hypervolume_mean": _mean(self.hypervolume),
            "hypervolume_worst": _least(self.hypervolume),
            "members_without_a_score": int(self.hypervolume.isnan().sum()),
            "violation_worst": float(self.violation.max()),
            "share_of_points_feasible": float(self.feasible.mean()),
            "nearest_solved_mean": _mean(self.nearest_hypervolume),
            "nearest_solved_worst": _least(self.nearest_hypervolume),
            "members_solved_for_nearest": self.solved_for_nearest,
            "predict_milliseconds": 1e3 * fast,
            "cold_seconds": cold,
            "times_as_fast_as_cold": cold / fast,
            "times_as_fast_at_equal_hypervolume": float(self.stopped_seconds.nanmean()) / fast,
            "training_seconds": self.training_seconds or None,
            "instances_to_pay_back": payback if self.training_seconds else None,
            "warned_as_unlike_training": int(self.unlike_training.sum()),
        }
        return {name: _known(value) for name, value in figures.items()}

    def _headline(self) -> str:
        figures = self.summary()
        text = f"The network gives a new front in {cell(figures['predict_milliseconds'])} ms"
        if figures["cold_seconds"] is not None:
            text += f", where a solve takes {cell(1e3 * figures['cold_seconds'])} ms"
        text += f".\nOn {len(self)} held-out member{'s' * (len(self) > 1)}"
        if figures["hypervolume_mean"] is None:
            return (
                f"{text} its hypervolume is not known, as the whole front of "
                f"{figures['members_without_a_score']} is not: the solve was cut short, did not "
                "converge, left a hole or was beaten by other points, or a y was not solved. Raise "
                "any max_seconds, and call solve on such a member to see which."
            )
        text += (
            f" it has {figures['hypervolume_mean']:.3f} of the solved front's hypervolume, and "
            f"{figures['hypervolume_worst']:.3f} at worst."
        )
        if unknown := figures["members_without_a_score"]:
            text += f" This leaves out {unknown}, whose whole front is not known."
        if (
            validation.mean_error(self.hypervolume[~self.hypervolume.isnan()].tolist())
            > validation.ACCURACY
        ):
            text += " That is too few members to tell what new ones will get."
        return text

    def _table(self) -> list[dict[str, Any]]:
        figures = self.summary().items()
        return [{"held-out members": name.replace("_", " "), "value": own} for name, own in figures]

    def __repr__(self) -> str:
        tables = markdown(self._table()), markdown(self.worst())
        return f"{self._headline()}\n\n{tables[0]}\nThe worst members:\n\n{tables[1]}"

    def write(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write ``learnt.html``, ``learnt.png`` and ``learnt.csv``, and give the page's path.

        Without ``overwrite``, a folder that holds one of these files is refused.
        """
        note = self.problems[0].note if isinstance(self.problems[0], Tariff) else ""
        parts = [
            Part("Summary", self._headline(), []),
            Part("Quality and speed", f"{_EXPLANATION} {note}", [self._table()]),
            Part("The worst members", "", [self.worst()]),
        ]
        link = _LINK * Path(folder, "report.html").exists()
        with claimed(folder, "learnt", FILES, overwrite=overwrite) as output:
            page, image, table = FILES
            write_csv(Path(output, table), self.rows())
            write_page(Path(output, page), "A learnt front", parts, {image: _figure(self)}, link)
        return output.folder / page


def _known(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value


def _mean(shares: Tensor) -> float:
    """NaN if those that are not known could move it far, as they are seldom typical."""
    return (
        float(shares.nanmean())
        if shares.isnan().double().mean() <= validation.ACCURACY
        else math.nan
    )


def _least(shares: Tensor) -> float:
    return math.nan if math.isnan(_mean(shares)) else float(shares[~shares.isnan()].min())


def _figure(result: Evaluation) -> Any:
    order = result.hypervolume.nan_to_num(math.inf).argsort(stable=True).tolist()
    scored = int(result.hypervolume.isfinite().sum())
    shown = {"typical": order[(scored or len(order)) // 2], "worst": order[0]}
    figure, problem = new_figure(12, 7), result.problems[shown["typical"]]
    layout = [["typical"] * 3 + ["worst"] * 3, ["quality"] * 4 + ["speed"] * 2]
    if isinstance(problem, Tariff):
        layout[0] = ["typical"] * 2 + ["prices"] * 2 + ["demand"] * 2
        del shown["worst"]
    names = result.fronts[0][0].names
    solid = {name: {"projection": "3d"} for name in shown if len(names) == 3}
    axes = figure.subplot_mosaic(layout, per_subplot_kw=solid)  # type: ignore[arg-type]
    for label, number in shown.items():
        fronts = dict(zip(("solved", "learnt"), result.fronts[number], strict=True))
        if isinstance(problem, Tariff):
            fronts["chosen"] = _draw_tariff(axes, problem, fronts["learnt"])
        draw_fronts(axes[label], fronts, None, names)
        title = label.capitalize() if scored else "Without a score"
        axes[label].set_title(plain(f"{title}: {result.names[number]}"))
    shares = {"nearest solved member": result.nearest_hypervolume, "learnt": result.hypervolume}
    for (label, own), color in zip(shares.items(), ("C0", "C1"), strict=True):
        if not own.isnan().all():
            axes["quality"].plot(own, "o", markersize=4, label=label, color=color)
    axes["quality"].set(xlabel="held-out member", ylabel="share of a cold solve's hypervolume")
    axes["quality"].locator_params("x", integer=True)
    if axes["quality"].lines:
        axes["quality"].legend(fontsize="small")
    times = {
        "cold solve": result.cold_seconds,
        "… stopped at\nequal quality": result.stopped_seconds,
        "predict": result.predict_seconds,
    }
    axes["speed"].boxplot([own[~own.isnan()].tolist() for own in times.values()])
    axes["speed"].set(xticklabels=list(times), yscale="log", ylabel="seconds for a front")
    return figure


def _draw_tariff(axes: dict[str, Any], problem: Tariff, front: Front) -> Front:
    """The knee's prices and demand. It gives that point."""
    knee = front.knee()
    x, y = (t.cpu() for t in front.point(knee))
    axes["prices"].step(range(len(x)), x, where="mid")
    axes["prices"].set(title="The chosen point", xlabel="hour", ylabel="price (mean 1)")
    axes["demand"].plot(problem.demand.sum(0).cpu(), label="at a flat price")
    axes["demand"].plot(y.sum(0), label="at these prices (model)")
    axes["demand"].set(xlabel="hour", ylabel="demand")
    axes["demand"].legend(fontsize="small")
    return front[knee]


_CALLS, _TIMING_SECONDS = 20, 0.2  # of predict, at most, whose median is its time
_STOPPED_MEMBERS = 3  # on which a cold solve is stopped early, as finding when takes several solves


def _timed_prediction(network: L2OInitializer, solved: Solved, wanted: Tensor) -> tuple[Any, float]:
    times = list[float]()
    while len(times) < 3 or (len(times) < _CALLS and sum(times) < _TIMING_SECONDS):
        clock = Stopwatch(solved.front.objectives.device)
        found = network.predict(solved.problem, wanted)
        times.append(clock.read())
    return found, statistics.median(times)


def member_name(problem: BilevelProblem, number: int) -> str:
    names = (getattr(problem, name, None) for name in ("name", "day"))
    return next((name for name in names if isinstance(name, str) and name), f"member {number}")


def judged(
    network: L2OInitializer, held_out: Sequence[Solved], library: Sequence[Solved], points: int
) -> Evaluation:
    """Quality and time on each solved member."""
    rows, fronts, stride = [], [], math.ceil(len(held_out) / _STOPPED_MEMBERS)
    for number, solved in enumerate(held_out):
        wanted = even_weights(points, network.objectives)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            prediction, seconds = _timed_prediction(network, solved, wanted)
        front, nearest = solved.measured(*prediction), nearest_front(library, solved)
        share = solved.score(front, nearest)
        timed = number % stride == 0 and not math.isnan(share + solved.seconds)
        fronts.append((solved.front, front))
        rows.append(
            {
                "hypervolume": share,
                "violation": float(front.violation.max()),
                "feasible": float(front.feasible.float().mean()),
                "nearest_hypervolume": solved.score(nearest, front),
                "predict_seconds": seconds,
                "cold_seconds": solved.seconds,
                "stopped_seconds": solved.seconds_to_reach(share) if timed else math.nan,
                "unlike_training": any("slower" in str(own.message) for own in caught),
            }
        )
    columns = {name: torch.from_numpy(np.array([row[name] for row in rows])) for name in rows[0]}
    return Evaluation(
        names=[member_name(one.problem, k) for k, one in enumerate(held_out)],
        training_seconds=network.training_seconds,
        solved_for_nearest=len(library) - (library is held_out),
        problems=[one.problem for one in held_out],
        fronts=fronts,
        **columns,
    )


@host_by_default()
def evaluate_initializer(
    network: L2OInitializer,
    members: BilevelProblem | Iterable[BilevelProblem],
    points: int = 20,
    *,
    library: Iterable[BilevelProblem] | None = None,
    max_seconds: float | None = None,
    reference: Sequence[Any] | None = None,
) -> Evaluation:
    """Judge a network of any kind on members that it never saw. Each of them is solved too.

    A solve is kept with its member, so that judging another network on it takes no second one.

    The result holds tensors [members], prints as a table, and writes ``learnt.html``. A member's
    hypervolume is NaN unless its solve found the whole front.

    Args:
        points: for each front; one, with one objective.
        library: members for the baseline, which reuses the nearest one's front. As many are solved
            as fit in the network's training time. By default, it takes the other ``members``.
        max_seconds: a limit on each solve. One that needs over a fifth of it backs no score.
        reference: for each member, a ``Front`` or its objectives as [points, m], in place of a
            solve. It is taken as the whole front.
    """
    require_initializer("network", network)
    require_count("points", points)
    check_limits(max_seconds=max_seconds)
    problems = list(members) if isinstance(members, Iterable) else [members]
    if not problems or not all(isinstance(one, BilevelProblem) for one in problems):
        raise InputError(
            "members must be a non-empty sequence of problems. From a sampler, draw them as "
            "[sampler(torch.Generator().manual_seed(k)) for k in range(10)]."
        )
    points = points if network.objectives > 1 else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for problem in problems:  # one of another family is refused before any solve
            network.predict(problem, even_weights(1, network.objectives))
    if reference is None:
        timed_solve(problems[0], points, max_steps=1)  # torch imports much at its first use
        held_out = [Solved.kept(problem, points, max_seconds) for problem in problems]
    else:
        held_out = given_references(problems, reference, network.objectives)
    solved = held_out
    if library is not None:
        solved = solved_within(library, points, network.training_seconds, max_seconds=max_seconds)
    return judged(network, held_out, solved, points)
