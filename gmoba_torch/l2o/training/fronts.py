"""The Lightning module of a network that learns whole fronts, whatever its kind."""

import copy
import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean
from typing import Any, ClassVar

import torch
from torch import Tensor

from gmoba_torch.core.budget import GIGABYTE, Budget, require_memory
from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.checks import warn_of_missing_gradients
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.fingerprint import fingerprint
from gmoba_torch.l2o.amortized.base import Batch, LearntFront
from gmoba_torch.l2o.amortized.loss import draw_preferences, extreme_preferences
from gmoba_torch.l2o.amortized.members import Members
from gmoba_torch.l2o.amortized.network import AmortizedInitializer
from gmoba_torch.l2o.amortized.pilot import Pilot, rough_front
from gmoba_torch.l2o.amortized.scope import Scope
from gmoba_torch.l2o.amortized.validation import (
    FEWEST_MEMBERS,
    Reference,
    mean_error,
    predicted_values,
    scores,
    validation_points,
)
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.sources import MOST_HELD_OUT, Draws, Source
from gmoba_torch.l2o.stacking import Member
from gmoba_torch.l2o.training.base import TrainingModule, copied_weights, trainable_copy
from gmoba_torch.l2o.training.references import solve_references
from gmoba_torch.l2o.training.settings import TrainingSettings, is_default

_PILOTS, _COMPARED = 3, 8  # members that are roughly solved, and that are compared for ``check``
_FIRST_DRAWN = 256  # members whose contexts set the input's units
# Of max_seconds: for each pilot, for solving held-out members, and for a slow sampler
# before and during the training.
_PILOT_SHARE, _REFERENCE_SHARE, _SET_UP_SHARE, _DRAWING_SHARE = 0.03, 0.08, 0.05, 0.25
_REFERENCE_STEPS = 40  # without max_seconds, the solver gets these and two for each of training's
_SCORE_ERROR = 0.04  # from the choice of members, which leaves 0.01 for the points' spacing
_USES = 5  # of each drawn member, on average
_FEWEST_ROWS, _BATCH_BYTES = 48, 2**25  # beyond these bytes, more rows cost their full time
_KEPT_SHARE = 0.25  # of memory_gb, for the members that training returns to
_WEIGHT_COPIES = 16  # with the gradients, the optimizer, the averages and a checkpoint's buffers
_WARM_UP, _SHORT_WARM_UP = 30, 4  # steps, for a new network and for a trained one
_AVERAGED = 0.1  # the share of the steps so far that the returned weights average over
_TIED = 0.005  # of the validation's score: within this, the network that trained longer is kept
_POOR = 0.9  # of the solved fronts' hypervolume
_STILL_RISING, _MEMORISED = 0.05, 0.1  # differences of the loss, and of that share
_FEW_STEPS = 200


class FrontModule(TrainingModule):
    """Validates, and returns, a running average of the weights."""

    kind: ClassVar[type[LearntFront]]
    most_batches: ClassVar[int] = 6  # in one step, as each costs a lower solve of its own
    halving_steps: ClassVar[int] = 100
    save_every = 100
    initializer: LearntFront

    def __init__(
        self,
        source: Source,
        settings: TrainingSettings,
        device: torch.device | None,
        seconds: float,
        memory_gb: float | None,
        init: L2OInitializer | None,
    ) -> None:
        room = _KEPT_SHARE * GIGABYTE * (memory_gb or math.inf)
        shapes = init.encoder.shapes if isinstance(init, AmortizedInitializer) else None
        members = Members(
            Draws(source, settings.seed, device, MOST_HELD_OUT), self.kind, room, shapes
        )
        if init is not None:
            init.check_fits(members.first)
        self.members, place = members, members.like.device
        drawn = self._draw_and_check(settings, Budget(0, _SET_UP_SHARE * seconds))
        needed = self.rows * (1 + settings.layers) * bytes_per_point(members.first)
        remedy = "Lower batch_size or layers."
        require_memory(f"A step on {self.rows} points", needed, memory_gb, place, remedy)

        held_out, first = self._held_out(), members.oracle(drawn[0])
        pilots = [
            rough_front(members.oracle(one), members.like, _PILOT_SHARE * seconds)
            for one in drawn[: _PILOTS if init is None else 1]
        ]
        members.check(drawn[:_COMPARED], pilots[0].points.x, pilots[0].points.y)
        if "y" in self.kind.fixed_shapes:
            members.share_preconditioner(first)
        warn_of_missing_gradients(first, pilots[0].points.x, pilots[0].points.y)
        self.piloted = [_reference(pilot) for pilot in pilots]

        init = init and trainable_copy(init)
        network = self.first_network(settings, drawn, held_out, pilots, init).to(place).train()
        needed += _WEIGHT_COPIES * sum(weight.nbytes for weight in network.parameters())
        remedy = "Allow more memory, or shorten x, y or the context."
        require_memory("Training a network of this size", needed, memory_gb, place, remedy)
        identity = settings.identity() | {"problem": fingerprint(members("validation", 0).problem)}
        super().__init__(network, settings, identity)
        self.average = copy.deepcopy(network).requires_grad_(False)
        self.history: list[Tensor] = []  # the held-out objectives at each validation
        self.warm_up = _WARM_UP if init is None else _SHORT_WARM_UP
        self.falls_with_steps, self._drawing_seconds = True, 0.0

    def _draw_and_check(self, settings: TrainingSettings, budget: Budget) -> list[Member]:
        """The first members that are fit to train on."""
        members, count = self.members, self.members.draws.count("training")
        drawn = members.first_few(min(count or _COMPARED, _COMPARED))
        members.check(drawn)
        self.stackable = members.can_stack(drawn)
        while len(drawn) < min(count or _FIRST_DRAWN, members.kept) and budget.time_spent < 1:
            drawn.append(members("training", len(drawn)))
        self.drawn = len(drawn)
        self._choose_sizes(members, settings)
        members.screen([*drawn, *self._held_out()])
        return members.usual(drawn) or drawn

    def first_network(
        self,
        settings: TrainingSettings,
        drawn: Sequence[Member],
        held_out: Sequence[Member],
        pilots: Sequence[Pilot],
        init: Any,
    ) -> LearntFront:
        """The network to begin with: a new one in the family's units, or the copy ``init``."""
        raise NotImplementedError

    def batch_loss(
        self, batch: Batch, preferences: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """A sum over the rows to call ``backward`` on, and each row's distance from stationary."""
        raise NotImplementedError

    def _choose_sizes(self, members: Members, settings: TrainingSettings) -> None:
        """The members of a step and of the validation, so that a step's memory stays small."""
        m, draws, fewest = members.first.m, members.draws, FrontModule.most_batches
        rows, size = max(_BATCH_BYTES // bytes_per_point(members.first), 1), settings.batch_size
        self.least_rows = len(extreme_preferences(m)) + (m > 1)
        size = min(size, max(rows // self.least_rows, fewest)) if is_default(size) else size
        self.size = int(
            min(size, draws.count("training") or size, size if self.stackable else fewest)
        )
        self.rows = max(self.size * self.least_rows, _FEWEST_ROWS if m > 1 else 1)
        most = draws.count("validation") or MOST_HELD_OUT
        self.held_out = min(most, max(self.size // 2, FEWEST_MEMBERS))

    def _held_out(self) -> list[Member]:
        drawn = [self.members("validation", k) for k in range(self.held_out)]
        return self.members.usual(drawn) or drawn

    def setup(self, stage: str) -> None:
        device = self.trainer.strategy.root_device
        if device.type != "cpu":
            self.members.move_to(device)

    def on_train_start(self) -> None:
        super().on_train_start()
        if self.max_seconds < math.inf:  # the last validation also solves members
            self.validation_seconds += _REFERENCE_SHARE * self.max_seconds

    def on_train_batch_start(self, *_: Any) -> None:
        # A schedule in steps does not depend on max_steps, so that a run can be extended.
        step = self.global_step + 1
        factor = 1 / (1 + step / self.halving_steps) if self.falls_with_steps else 1.0
        if self.max_seconds < math.inf:
            left = self.trainer.strategy.broadcast(1 - self.seconds / self.max_seconds)
            factor = min(factor, max(left, 0.0))
        self.rate = self.settings.rate * min(step / self.warm_up, 1) * factor
        groups = self.trainer.optimizers[0].param_groups
        for group, share in zip(groups, self.rate_shares(), strict=True):
            group["lr"] = share * self.rate

    def rate_shares(self) -> Sequence[float]:
        """Each group of parameters' share of the learning rate."""
        return (1.0,)

    def _numbers(self, generator: torch.Generator) -> list[int]:
        """This step's members: any of a sequence, or a sampler's recent and new ones."""
        if count := self.members.draws.count("training"):
            return torch.randperm(count, generator=generator)[: self.size].tolist()
        if self.max_seconds == math.inf or self._drawing_seconds < _DRAWING_SHARE * self.seconds:
            self.drawn += math.ceil(self.size / _USES)
        ages = torch.randperm(min(self.drawn, self.members.kept), generator=generator)
        return (self.drawn - 1 - ages[: self.size]).tolist()

    def training_step(self, *_: Any) -> Tensor:
        generator = make_generator(self.settings.seed, "step", self.global_step, self.global_rank)
        began, like, m = time.monotonic(), self.members.like, self.initializer.objectives
        with autograd_enabled():
            chosen = [self.members("training", number) for number in self._numbers(generator)]
            self._drawing_seconds += time.monotonic() - began
            batches = self.members.batches(self.members.usual(chosen) or chosen, self.most_batches)
            each = max(_FEWEST_ROWS // sum(map(len, batches)), self.least_rows) if m > 1 else 1
            total, residuals = like.new_zeros(()), list[Tensor]()
            for batch in batches:
                wanted = draw_preferences(len(batch), each, m, generator).to(like)
                loss, residual = self.batch_loss(batch, wanted, generator)
                total, residuals = total + loss, [*residuals, residual]
        return self.noted(total / sum(map(len, residuals)), float(torch.cat(residuals).mean()))

    def backward(self, loss: Tensor, *_: Any, **__: Any) -> None:
        trained = [own for own in self.initializer.parameters() if own.requires_grad]
        loss.backward(inputs=trained)  # not the problems' own

    def on_train_batch_end(self, *_: Any) -> None:
        share = 1 / (1 + _AVERAGED * self.global_step)
        for mean, new in zip(self.average.parameters(), self.initializer.parameters(), strict=True):
            mean.lerp_(new.detach(), share)
        for kept, now in zip(self.average.buffers(), self.initializer.buffers(), strict=True):
            kept.copy_(now)
        super().on_train_batch_end()

    def _values(
        self, network: LearntFront, chosen: Sequence[Member]
    ) -> tuple[Tensor, dict[str, float]]:
        with autograd_enabled():
            return predicted_values(network.eval(), self.members, chosen)

    def keep_if_best(self) -> dict[str, float]:
        values, figures = self._values(self.average, self._held_out())
        self.history.append(values)
        # Better ends move the ranges, so the earlier fronts are judged anew.
        *earlier, now = scores(torch.stack(self.history)).tolist()
        # The loss needs no solve. It starts at 1, and is least where the fronts beat all before.
        behind = now - min(earlier) if earlier else 0.0
        lowest = self.best["loss"] if earlier else 1.0
        figures = {"validation_loss": lowest * math.exp(behind), **figures}
        self.best["loss"] = min(lowest, figures["validation_loss"])
        if behind <= _TIED:
            own = {"weights": copied_weights(self.average), "values": values}
            self.best |= own | {"step": self.curves[-1]["step"] if self.curves else 0}
        return figures

    def result(self) -> L2OInitializer:
        self.to(self.members.like.device)
        if "validation_loss" not in self.curves[-1]:
            self.curves[-1].update(self.keep_if_best())
        self.initializer.load_state_dict(self.best["weights"])
        held_out, values = self._held_out(), self.best.get("values")
        if values is None:
            values = self._values(self.initializer, held_out)[0]
        steps = _REFERENCE_STEPS + 2 * self.curves[-1]["step"]
        references = solve_references(
            [member.problem for member in held_out],
            values,
            steps if self.max_seconds == math.inf else math.inf,
            _REFERENCE_SHARE * self.max_seconds,
        )
        validated = [row for row in self.curves if "validation_loss" in row]
        for row in validated:
            row["validation_hypervolume"] = None
        for row, own in zip(validated[::-1], self.history[::-1], strict=False):
            # For a doubted member, predict hands out a solve in place of these points.
            if row.get("validation_doubted") == 0:
                row["validation_hypervolume"] = self._score(references, own)
        self._warn_if_poor(references, values)
        self.initializer.scope = self.members.scope
        return self.initializer.cpu()

    def _score(self, references: Sequence[Reference], values: Tensor) -> float | None:
        """The share of their whole fronts that new members get, if these members can tell it."""
        seen = torch.cat([*self.history, values], 1)
        for reference, own, witnesses in zip(references, values, seen, strict=False):
            if not reference.backs(own, witnesses):
                return None
        shares = [one.share(own) for one, own in zip(references, values, strict=False)]
        draws = self.members.draws
        if (count := draws.count("training")) == 1:  # the one problem is the whole family
            return round(shares[0], 3) if shares else None
        # A short list validates on the members that it trains on.
        unseen = count is None or draws.position("validation", 0) != draws.position("training", 0)
        return round(fmean(shares), 3) if unseen and mean_error(shares) <= _SCORE_ERROR else None

    def _warn_if_poor(self, references: Sequence[Reference], values: Tensor) -> None:
        """Even a rough solve can show that, as the whole front is no worse than its points."""
        share = _mean_share(references, values)
        if math.isnan(share):
            share = self._share_in_training()
        if not share < _POOR:
            return
        finding = "solves of a few members found clearly better fronts"
        row = self.curves[self.best["step"]] if "step" in self.best else {}
        if (score := row.get("validation_hypervolume")) is not None:
            finding = f"on held-out members it has {score:.2f} of the solved fronts' hypervolume"
        warnings.warn(
            f"The network is poor: {finding}. {self._remedy(share)}",
            ConvergenceWarning,
            stacklevel=6,
        )

    def _share_in_training(self) -> float:
        first = [self.members("training", number) for number in range(_COMPARED)]
        piloted = (self.members.usual(first) or first)[: len(self.piloted)]
        return _mean_share(self.piloted, self._values(self.initializer, piloted)[0])

    def _remedy(self, share: float) -> str:
        """The likeliest one for a poor network."""
        steps = self.curves[-1]["step"]
        losses = [row["validation_loss"] for row in self.curves if "validation_loss" in row]
        halfway = min(losses[: (len(losses) + 1) // 2])
        if steps < _FEW_STEPS or min(losses) < (1 - _STILL_RISING) * halfway:
            limit = "Raise max_seconds or max_steps."
            limit = "A callback stopped it, so give that more patience." if self.stopped else limit
            # A loss may go on falling toward a limit that is itself poor.
            other = "" if steps < _FEW_STEPS else f" If that fails: {self._other_remedy(share)}"
            return f"It took {steps} steps, and was still learning. {limit}{other}"
        return self._other_remedy(share)

    def _other_remedy(self, share: float) -> str:
        """For a network that more steps would not mend."""
        if self.curves[-1].get("validation_infeasible", 0) > 1 - _POOR:
            return "Many points stay infeasible. Check with solve that every member has feasible x."
        if not self.kind.reads_context:
            return "Raise layers, or use the network only as the init of solve."
        remedy = (
            "The context may not describe the members. Let context(self) return the data that "
            'decide the front, or use kind="recurrent", which needs no context.'
        )
        if self.members.draws.count("training") and self._share_in_training() > share + _MEMORISED:
            return f"It does better on those that it trained on, so give it more members. {remedy}"
        return remedy

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint.update(history=self.history, drawn=self.drawn, scope=asdict(self.members.scope))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.drawn = checkpoint["drawn"]
        # A released checkpoint's history may be of fewer members or points.
        shape = len(self._held_out()), validation_points(self.members.first.m)
        self.history = [own for own in checkpoint["history"] if own.shape[:2] == shape]
        if "scope" in checkpoint:
            self.members.scope = Scope(**checkpoint["scope"])
        if "values" not in self.best:  # a released one, whose loss is of another measure
            self.best["loss"] = 1.0


def _reference(pilot: Pilot) -> Reference:
    points = pilot.points.take(pilot.points.feasible)
    return Reference(points.values.cpu().double(), pilot.start_values.cpu().double())


def _mean_share(references: Sequence[Reference], values: Tensor) -> float:
    """Over the first members, against solves that may be rough; NaN without a feasible one."""
    shares = [one.share(own) for one, own in zip(references, values, strict=False)]
    return fmean([own for own in shares if not math.isnan(own)] or [math.nan])
