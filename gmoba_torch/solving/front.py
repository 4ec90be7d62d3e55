"""The result of a solve: its points with their evidence, ways to choose one, and its files."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import moocore
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from gmoba_torch.core.devices import host_by_default
from gmoba_torch.core.errors import InputError, import_extra
from gmoba_torch.core.migrations import migrated
from gmoba_torch.core.rows import section
from gmoba_torch.core.status import Status
from gmoba_torch.core.storage import PathLike, open_tensors, save_tensors, write_csv
from gmoba_torch.core.weights import as_preferences, normalized
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.problem import BilevelProblem, Variable
from gmoba_torch.solving.interpolation import blend_among, blend_for, spans_hole
from gmoba_torch.training.branches import Branches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PER_POINT = ["objectives", "stationarity", "steps", "used_plain_start", "preferences"]
_PER_POINT += ["violation", "feasible", "multipliers"]
_REQUIRED = ("objectives", "stationarity", "steps", "used_plain_start")
_OPTIONAL = ("preferences", "violation", "untuned", "noise", "feasible", "multipliers")
_DOMINATED = "Another point dominates this one; front.nondominated() drops it."
_RETURNED_START = (
    "Tuning did not beat the untuned start for this preference, so the point is that start. "
    "Try more steps or, with a lower_optimizer, TwinGMOBA(tuning=1)."
)


@dataclass(frozen=True)
class RunInfo:
    """How a front was made."""

    method: str = ""
    tol: float = 0.0  # the stationarity that every converged point meets
    batching: str = ""  # "vmap", "loop" or "traced"
    evaluations: int = 0  # gradients and Hessian-vector products, summed over the points
    measured_on: str = ""  # the data behind the objectives and the stationarity
    note: str = ""  # on the status non_finite
    notes: dict[str, str] = field(default_factory=dict, hash=False)  # on others, by status
    tol_given: bool = True  # else it follows from the front's scale
    constrained: bool = False  # a blend of its points could break a constraint at either level
    searched: bool = False  # a search by values ran, as gradients did not suffice


@dataclass(frozen=True, eq=False, repr=False)
class Front:
    """Points with their objectives, and the evidence for each.

    Attributes:
        x, y: the structure of ``initial_point``, with a leading points axis.
        objectives: F_i + g_i at (x, y), [points, m].
        stationarity: ‖d_ℓ(x)‖ for ℓ = 1, with y and v solved accurately, [points].
            NaN for trained models.
        status: a ``Status`` for each point.
        steps: the step at which each point finished, [points].
        used_plain_start: where an initializer's output, or a tuned x, was worse than the plain
            start, [points].
        preferences: the trade-offs asked for, [points, m], or None.
        names: a label for each objective.
        violation: the largest constraint value above 0, at either level, [points].
        feasible: whether the constraints hold, to a tolerance that follows their units, [points].
        multipliers: λ ≥ 0 for each row of ``lower_constraints``, in its units, so that
            ∇_y f + Σ λ∇_y c = 0, [points, rows]. NaN where y is not solved, and None with no rows.
        maximize: for each objective, whether more is better. All values have their own sign.
        untuned: for trained models and episodes, the objectives [m] at the start's x.
        noise: how far a second such training, with other random numbers, was from those, [m].
            With episodes, it is the objectives' standard error.
        info: the run's ``method``, ``tol``, ``batching``, the data that it was ``measured_on``, and
            its ``evaluations``: gradients and Hessian-vector products, summed over the points.
        branches: for ``TwinGMOBA(shared=…)``, the few models that all others are averages of.
    """

    x: Variable
    y: Variable
    objectives: Tensor
    stationarity: Tensor
    status: list[Status]
    steps: Tensor
    used_plain_start: Tensor
    preferences: Tensor | None
    names: list[str]
    info: RunInfo
    _state: dict[str, Any] = field(default_factory=dict)
    untuned: Tensor | None = None
    noise: Tensor | None = None
    violation: Tensor = None  # type: ignore[assignment]
    maximize: tuple[bool, ...] = ()
    branches: Branches | None = None
    feasible: Tensor = None  # type: ignore[assignment]
    multipliers: Tensor | None = None

    solver: ClassVar[Callable[..., "Front"]]  # solve, whose module imports this one and sets it

    def __post_init__(self) -> None:
        if self.violation is None:
            object.__setattr__(self, "violation", torch.zeros_like(self.stationarity))
        if self.feasible is None or len(self.feasible) != len(self):
            feasible = self._having([status != Status.INFEASIBLE for status in self.status])
            object.__setattr__(self, "feasible", feasible)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Through the constructors, so that a pickle of an earlier release gets the newer fields.
        self.__init__(**{**state, "info": RunInfo(**vars(state["info"]))})  # type: ignore[misc]

    @property
    def signs(self) -> Tensor:
        """−1 for each objective that is maximised, and 1 for the others, [m]."""
        return self.objectives.new_tensor(
            [-1 if more else 1 for more in self.maximize or [False] * len(self.names)]
        )

    @property
    def _minimised(self) -> Tensor:
        return (self.objectives * self.signs).cpu().double()

    def signed(self, maximize: Sequence[bool]) -> "Front":
        """This front of minimised values, with the maximised objectives' own signs."""
        marked = dataclasses.replace(self, maximize=tuple(maximize) if any(maximize) else ())
        untuned = None if self.untuned is None else self.untuned * marked.signs
        return dataclasses.replace(
            marked, objectives=self.objectives * marked.signs, untuned=untuned
        )

    @property
    def method_state(self) -> dict[str, Any]:
        """The method's own state, so that ``init=front`` continues exactly."""
        return self._state

    @property
    def returned_start(self) -> Tensor:
        """Where tuning did not beat the untuned model, which the point then is, [points]."""
        return self.used_plain_start & self._having([s == Status.TRAINED for s in self.status])

    @property
    def converged(self) -> Tensor:
        """Where the measured stationarity meets the tolerance, [points]."""
        return self._having([status == Status.CONVERGED for status in self.status])

    @property
    def messages(self) -> list[str]:
        """For each point, what happened and what to change."""
        pairs = zip(self.status, self.returned_start.tolist(), strict=True)
        texts = [_RETURNED_START if start else self._message(status) for status, start in pairs]
        marks = [f" {_DOMINATED}" if beaten else "" for beaten in self.dominated.tolist()]
        return [text + mark for text, mark in zip(texts, marks, strict=True)]

    @property
    @host_by_default()
    def dominated(self) -> Tensor:
        """Where another point is as good in every objective and better in one, [points].

        With one objective it is false, as each point is then a search of its own.
        """
        rows, marks = self.sound_rows(), torch.zeros(len(self), dtype=torch.bool)
        if len(rows) and len(self.names) > 1:
            values = self._minimised[rows].numpy()
            marks[rows] = ~torch.as_tensor(moocore.is_nondominated(values, keep_weakly=True))
        return marks.to(self.objectives.device)

    def _message(self, status: Status) -> str:
        notes = {Status.NON_FINITE.value: self.info.note, **self.info.notes}
        return f"{status.message} {notes.get(status, '')}".strip()

    def _having(self, flags: list[bool]) -> Tensor:
        return torch.tensor(flags, dtype=torch.bool, device=self.objectives.device)

    @host_by_default()
    def summary(self) -> str:
        """A line for each status: how many points have it, and its message."""
        return "\n".join(
            f"{count} of {len(self)} points {status}: {message}"
            for (status, message), count in Counter(
                zip(self.status, self.messages, strict=True)
            ).most_common()
        )

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in Counter(self.status).items())
        return f"Front({len(self)} points, {len(self.names)} objectives: {counts})"

    @host_by_default()
    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> "Front":
        """The chosen points as a front, by position, slice, list or mask."""
        chosen = index.cpu() if isinstance(index, Tensor) else index
        rows = torch.arange(len(self))[chosen].reshape(-1)
        variables = {name: getattr(self, name) for name in ("x", "y", *_PER_POINT)}
        taken = tree_map(lambda value: None if value is None else value[rows], variables)
        return dataclasses.replace(
            self, status=[self.status[i] for i in rows.tolist()], _state={}, **taken
        )

    def point(self, index: int) -> tuple[Variable, Variable]:
        """(x, y) of one point, without the points axis."""
        if self.branches is not None and self.preferences is not None:
            x = tree_map(lambda tensor: tensor[index], self.x)
            return x, self.branches.at(self.preferences[index])[1]  # with its batch statistics
        x, y = tree_map(lambda tensor: tensor[index], (self.x, self.y))
        for tensor in tree_leaves(x) if "adaptation" in self._state else ():
            tensor.gmoba_adaptation = self._state["adaptation"]  # how adapt must find its y
        return x, y

    @host_by_default()
    def at(
        self, preference: Any, problem: BilevelProblem | None = None
    ) -> tuple[Variable, Variable]:
        """(x, y) for any m weights, where a larger one makes that objective matter more.

        It is interpolated between the nearest points, and nothing is measured. Where a blend could
        break a constraint or lie in a hole, it is the nearest point itself. A front that was
        solved for given preferences goes by those, and warns of one outside them. With the
        ``problem``, it is corrected and checked as ``solve`` would, which warns if that fails.
        A front of networks needs ``TwinGMOBA(shared=…)``, and has nothing to correct.
        """
        wanted, rows = (
            as_preferences(preference, len(self.names), "preference"),
            self._undominated_rows(),
        )
        if len(wanted) > 1:
            raise InputError("at takes one preference. For several, call solve with preferences=.")
        if not len(rows):
            raise InputError(f"The front has no usable point.\n{self.summary()}")
        if self.branches is not None:
            return self.branches.at(wanted[0].to(self.objectives))
        if Status.TRAINED in self.status or self.untuned is not None:
            raise InputError(
                "These models were trained apart, so a blend of their weights is no usable model. "
                "Choose one with knee() or best(). With a lower_optimizer, solving with "
                "method=TwinGMOBA(shared=0.5) gives a model for any preference."
            )
        if problem is not None:
            start = self if len(rows) == len(self) and len(self.names) > 1 else self[rows]
            tol = (self.info.tol or None) if self.info.tol_given else None
            return Front.solver(problem, preferences=wanted, init=start, tol=tol).point(0)
        if self.preferences is None or len(self.names) == 1:
            blend = blend_for(self._minimised[rows], wanted[0])
        else:  # its points need not reach the ends, which a preference refers to
            blend = blend_among(self.preferences.cpu().double()[rows], wanted[0])
        if self.info.constrained or (
            self.preferences is None and spans_hole(self._minimised[rows], blend)
        ):
            return self.point(int(rows[blend.argmax()]))
        return tree_map(lambda t: torch.tensordot(blend.to(t), t[rows], 1), (self.x, self.y))

    def sound_rows(self) -> Tensor:
        """The rows that are feasible, have finite objectives, and have not failed."""
        sound = self._having([not status.failed for status in self.status])
        sound &= self.feasible.to(sound.device)
        return (sound & self.objectives.isfinite().all(1)).cpu().nonzero()[:, 0]

    @host_by_default()
    def _undominated_rows(self) -> Tensor:
        rows = self.sound_rows()
        values = self._minimised[rows]
        if not len(rows) or values.shape[1] == 1:
            return rows[values.argmin(0)] if len(rows) else rows
        return rows[torch.as_tensor(moocore.is_nondominated(values.numpy()))]

    def nondominated(self) -> "Front":
        """The front without its dominated, repeated and failed points."""
        return self[self._undominated_rows()]

    @host_by_default()
    def knee(self) -> int:
        """The index of the best compromise.

        With objectives scaled to their ranges, it is the point with the least sum: the one that
        bulges farthest toward the ideal. A front without a bulge gives the most balanced point.
        """
        rows = self._undominated_rows()
        if not len(rows):
            raise InputError(f"The front has no usable point.\n{self.summary()}")
        values = extent = self._minimised[rows]
        # A training that was meant for an end shows the range, even if it is dominated.
        if len(rows) <= len(self.names) or Status.TRAINED in self.status:
            extent = self._minimised[self.sound_rows()]
        scaled = normalized(values, extent)
        sums = scaled.sum(1)
        bulges = sums.min() < sums[scaled.argmin(0)].min() - 0.01
        return int(rows[(sums if bulges else scaled.amax(1)).argmin()])

    @host_by_default()
    def best(
        self, objective: int | str = 0, bounds: Mapping[int | str, float] | None = None
    ) -> int:
        """The index of the point that is best in one objective, with others no worse than bounds.

        Objectives go by position or name: ``front.best("loss", {"gap": 0.01})``.
        """
        rows = self._undominated_rows()
        values = self._minimised[rows]
        allowed = torch.ones(len(rows), dtype=torch.bool)
        for key, bound in (bounds or {}).items():
            allowed &= values[:, self._column(key)] <= bound * float(self.signs[self._column(key)])
        if not allowed.any():
            least = (
                dict(zip(self.names, (values.amin(0) * self.signs.cpu()).tolist(), strict=True))
                if len(rows)
                else {}
            )
            raise InputError(f"No point meets the bounds {bounds}. The best values are {least}.")
        return int(rows[allowed][values[allowed, self._column(objective)].argmin()])

    def _column(self, key: int | str) -> int:
        if key in self.names or key in range(len(self.names)):
            return self.names.index(key) if isinstance(key, str) else key
        raise InputError(
            f"There is no objective {key!r}. Use a position from 0, or one of {self.names}."
        )

    @host_by_default()
    def plot(self, path: PathLike | None = None, *, reference: Any = None) -> "Figure":
        """A figure of the front beside an optional reference front, also saved if given a path."""
        from gmoba_torch import plotting  # matplotlib is slow to import

        values, converged = self.objectives.cpu(), self.converged.cpu()
        sound = torch.zeros_like(converged).index_fill(0, self.sound_rows(), True)
        groups = {"converged": values[converged], "not converged": values[sound & ~converged]}
        if (beaten := self.dominated.cpu() & converged).any():
            groups |= {"converged": values[converged & ~beaten], "dominated": values[beaten]}
        if self.untuned is not None or self.branches is not None:
            groups = {"trained" if self.branches is None else "interpolated": values[sound]}
            groups |= {} if self.untuned is None else {"untuned": self.untuned[None]}
        figure = plotting.plot_fronts(groups, reference=reference, names=self.names)
        if path is not None:
            plotting.save_figure(figure, path)
        return figure

    def _records(self) -> list[dict[str, Any]]:
        evidence: dict[str, Any] = {
            "stationarity": self.stationarity.tolist(),
            "converged": self.converged.tolist(),
            "status": [status.value for status in self.status],
            "steps": self.steps.tolist(),
            "dominated": self.dominated.tolist(),
            "violation": self.violation.tolist(),
        }
        # An objective that is named like a piece of evidence must not hide it.
        names = [f"{name} (objective)" if name in evidence else name for name in self.names]
        columns = dict(zip(names, self.objectives.T.tolist(), strict=True)) | evidence
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def to_csv(self, path: PathLike) -> None:
        """Write each point's objectives and evidence."""
        write_csv(path, self._records())

    def to_frame(self) -> Any:
        """The same as a pandas data frame."""
        return import_extra("pandas", "data").DataFrame(self._records())

    @host_by_default()
    def to_html(
        self,
        path: PathLike,
        *,
        saved_as: PathLike = "front.safetensors",
        untuned: Any = None,
        chosen: int | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write an interactive report, as one file that works offline.

        It shows the line that loads a clicked point from ``saved_as``, and the ``untuned`` model's
        objectives [m], by default the front's own. It opens on ``chosen``, by default the knee.
        ``notes`` are sentences to show under the plot.
        """
        from gmoba_torch.plotting import write_report  # matplotlib is slow to import

        if chosen is None:
            chosen = self.knee() if len(self.sound_rows()) else 0
        elif chosen not in range(len(self)):
            raise InputError(f"chosen is {chosen!r}. Give a point from 0 to {len(self) - 1}.")
        untuned = self.untuned if untuned is None else torch.as_tensor(untuned).reshape(-1)
        noise = [] if self.noise is None else [("noise between two trainings", self.noise.tolist())]
        write_report(
            path,
            names=[
                f"{name} (maximised)" if sign < 0 else name
                for name, sign in zip(self.names, self.signs, strict=True)
            ],
            records=self._records(),
            messages=self.messages,
            baselines=dict(
                ([] if untuned is None else [("untuned model", untuned.tolist())]) + noise
            ),
            caption=f"{self.info.method}, measured on {self.info.measured_on}."
            if self.info.method
            else "",
            first=int(chosen),
            saved_as=str(saved_as),
            notes=notes,
        )

    def save(self, path: PathLike) -> None:
        """Write the whole front as one safetensors file."""
        fields = vars(self)
        tensors = {name: fields[name] for name in _REQUIRED + _OPTIONAL if fields[name] is not None}
        details = {name: fields[name] for name in ("status", "names", "maximize")}
        details |= {"info": dataclasses.asdict(self.info), "state": {}}
        if self.branches is not None:
            own, details["branches"] = self.branches.contents()
            tensors |= {f"branches.{name}": tensor for name, tensor in own.items()}
        for name in ("x",) if self.branches else ("x", "y"):
            layout = Layout.of(fields[name], name, leading=1)
            tensors[name], details[name] = layout.flatten(fields[name]), layout.to_json()
        for name, value in self._state.items():
            if isinstance(value, Tensor):
                tensors[f"state.{name}"] = value
            else:
                details["state"][name] = value
        save_tensors(path, "front", tensors, details)

    @classmethod
    def load(cls, path: PathLike) -> "Front":
        """Read a saved front onto the CPU. No code from the file is run."""
        with open_tensors(path, "front") as (tensors, details):
            info = migrated("front", details["format_version"], tensors | details)["info"]
            found: dict[str, Any] = {name: tensors.get(name) for name in _OPTIONAL}
            found |= {name: tensors[name] for name in _REQUIRED}
            for name in details.keys() & {"x", "y"}:
                found[name] = Layout.from_json(name, details[name]).unflatten(tensors[name])
            if "branches" in details:
                branches = Branches.loaded(section(tensors, "branches"), details["branches"])
                found |= {"branches": branches, "y": branches.models(tensors["preferences"])}
            return cls(
                status=[Status(status) for status in details["status"]],
                names=details["names"],
                maximize=tuple(details.get("maximize", ())),
                info=RunInfo(**info),
                _state=section(tensors, "state") | details["state"],
                **found,
            )
