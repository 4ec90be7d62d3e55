"""Training a network that learns whole fronts, with no solved example.

A few rough solves give the network its units. Each step then stacks a batch of members, draws
preferences for each, and descends their Chebyshev loss with SOAP. A running average of the weights
(Polyak and Juditsky, 1992) is validated, and the best such average is returned. Each time that it
stops gaining, the learning rate falls, and after the third time training ends.
"""

import copy
import math
import time
from dataclasses import asdict
from typing import Any, ClassVar

import torch
from torch import Tensor

from gmoba_torch.core.budget import GIGABYTE, Budget, require_memory
from gmoba_torch.core.devices import make_generator
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.checks import warn_of_missing_gradients
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.fingerprint import fingerprint
from gmoba_torch.l2o.amortized.base import Batch, LearntFront, Scope
from gmoba_torch.l2o.amortized.feedforward import rough_front
from gmoba_torch.l2o.amortized.loss import draw_preferences, extreme_preferences
from gmoba_torch.l2o.amortized.members import Members
from gmoba_torch.l2o.amortized.soap import SOAP
from gmoba_torch.l2o.amortized.validation import (
    FEWEST_MEMBERS,
    Reference,
    Validation,
    predicted_values,
)
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.sources import MOST_HELD_OUT, Draws, Source
from gmoba_torch.l2o.stacking import Member
from gmoba_torch.l2o.training.base import TrainingModule, copied_weights
from gmoba_torch.l2o.training.settings import is_default
from gmoba_torch.lower import Response

_PILOTS, _COMPARED = 3, 8  # members that are roughly solved, and that are compared for ``check``
_FIRST_DRAWN = 256  # members whose contexts set the input's units
# Of max_seconds: for each pilot, and for a slow sampler before and during the training.
_PILOT_SHARE, _SET_UP_SHARE, _DRAWING_SHARE = 0.03, 0.05, 0.25
_USES = 5  # of each drawn member, on average
_FEWEST_ROWS, _BATCH_BYTES = 48, 2**25  # beyond these bytes, more rows cost their full time
_KEPT_SHARE = 0.25  # of memory_gb, for the members that training returns to
_WEIGHT_COPIES = 16  # with the gradients, the optimizer, the averages and a checkpoint's buffers
_WARM_UP, _SHORT_WARM_UP = 30, 4  # steps, for a new network and for a trained one
_AVERAGED = 0.1  # the share of the steps so far that the returned weights average over
_TIED = 0.005  # of the validation's score: within this, the network that trained longer is kept

# A plateau: so large a share of the validations, and at least so many, have gained less than this
# in the loss, for one objective and for a front. The rate then falls by this factor.
_PATIENCE, _LEAST_PATIENCE, _GAIN = 0.25, 2, (2e-4, 1e-3)
_FALL, _PLATEAUS = 0.3, 3

# A sum over the rows to call ``backward`` on, and each row's distance from stationary.
Loss = tuple[Tensor, Tensor]


class FrontModule(TrainingModule):
    """Validates, and returns, a running average of the weights."""

    kind: ClassVar[type[LearntFront]]
    most_batches: ClassVar[int] = 6  # in one step, as each costs a lower solve of its own
    halving_steps: ClassVar[int] = 100
    save_every = 100
    _drawing_seconds = 0.0
    initializer: LearntFront

    def set_up(self, source: Source, device: torch.device | None, init: Any) -> None:
        settings, seconds, memory_gb = self.settings, self.max_seconds, self.memory_gb
        draws = Draws(source, settings.seed, device, MOST_HELD_OUT)
        room = _KEPT_SHARE * GIGABYTE * (memory_gb or math.inf)
        self.members = members = Members(draws, self.kind, room, init)
        members.first.terms.refuse_integers("An initializer")
        if init is not None:
            init.check_fits(members.first)
        drawn, place = self._draw_and_check(), members.like.device
        needed = self.rows * (1 + settings.layers) * bytes_per_point(members.first)
        remedy = "Lower batch_size or layers."
        require_memory(f"A step on {self.rows} points", needed, memory_gb, place, remedy)

        first = members.oracle(drawn[0])
        pilots = [
            rough_front(members.oracle(one), members.like, _PILOT_SHARE * seconds)
            for one in drawn[: _PILOTS if init is None else 1]
        ]
        fronts = [pilot.points for pilot in pilots]
        members.check(drawn[:_COMPARED], fronts[0].x, fronts[0].y)
        if "y" in self.kind.fixed_shapes:
            members.share_preconditioner(first)
        warn_of_missing_gradients(first, fronts[0].x, fronts[0].y)
        for pilot in pilots:
            self.validation.note_pilot(pilot)

        init = init and copy.deepcopy(init).cpu().requires_grad_()
        self.initializer = self.first_network(drawn, fronts, init).to(place).train()
        needed += _WEIGHT_COPIES * sum(weight.nbytes for weight in self.initializer.parameters())
        remedy = "Allow more memory, or shorten x, y or the context."
        require_memory("Training a network of this size", needed, memory_gb, place, remedy)
        self.identity["problem"] = fingerprint(members("validation", 0).problem)
        self.average = copy.deepcopy(self.initializer).requires_grad_(False)
        self.notes["size"] = int(self.size)
        self.warm_up = _WARM_UP if init is None else _SHORT_WARM_UP

    def first_network(self, drawn: list[Member], fronts: list[Response], init: Any) -> LearntFront:
        """A new one in the units of the first members' rough ``fronts``, or the copy ``init``."""
        raise NotImplementedError

    def batch_loss(self, batch: Batch, preferences: Tensor, generator: torch.Generator) -> Loss:
        raise NotImplementedError

    def rate_shares(self) -> list[tuple[list[Any], float]]:
        """The groups of parameters, each with its share of the learning rate."""
        return [([*self.initializer.parameters()], 1.0)]

    def configure_optimizers(self) -> Any:
        return SOAP([{"params": group} for group, _ in self.rate_shares()], 0.0)

    def _draw_and_check(self) -> list[Member]:
        """The first members that are fit to train on."""
        members, count = self.members, self.members.draws.count("training")
        budget = Budget(0, _SET_UP_SHARE * self.max_seconds)
        drawn = members.first_few(min(count or _COMPARED, _COMPARED))
        members.check(drawn)
        stackable = members.can_stack(drawn)
        while len(drawn) < min(count or _FIRST_DRAWN, members.kept) and budget.time_spent < 1:
            drawn.append(members("training", len(drawn)))
        self.drawn = len(drawn)
        self._choose_sizes(stackable)
        members.screen([*drawn, *self.validation.held_out()])
        return members.usual(drawn)

    def _choose_sizes(self, stackable: bool) -> None:
        """The members of a step and of the validation, so that a step's memory stays small."""
        members, size, fewest = self.members, self.settings.batch_size, FrontModule.most_batches
        m, rows = members.first.m, max(_BATCH_BYTES // bytes_per_point(members.first), 1)
        self.least_rows = len(extreme_preferences(m)) + (m > 1)
        size = min(size, max(rows // self.least_rows, fewest)) if is_default(size) else size
        size = size if stackable else min(size, fewest)
        self.size = min(size, members.draws.count("training") or size)
        self.rows = max(self.size * self.least_rows, _FEWEST_ROWS if m > 1 else 1)
        most = members.draws.count("validation") or MOST_HELD_OUT
        self.validation = Validation(members, min(most, max(self.size // 2, FEWEST_MEMBERS)))

    def resize(self, most: int) -> None:
        """Take no more members in a step, unless the user or an earlier part of the run chose."""
        if is_default(self.settings.batch_size):
            self.size = (
                self.earlier.get("size", self.size) if self.earlier else min(self.size, most)
            )

    def setup(self, stage: str) -> None:
        device = self.trainer.strategy.root_device
        if device.type != "cpu":
            self.members.move_to(device)

    def on_train_batch_start(self, *_: Any) -> None:
        # A schedule in steps does not depend on max_steps, so that a run can be extended.
        step = self.global_step + 1
        factor = 1 / (1 + step / self.halving_steps) if self.trainer.max_steps > 0 else 1.0
        if self.max_seconds < math.inf:
            left = self.trainer.strategy.broadcast(1 - self.seconds / self.max_seconds)
            factor = min(factor, max(left, 0.0))
        self.rate = self.settings.rate * min(step / self.warm_up, 1) * factor * _FALL**self.plateaus
        shares = [pair[1] for pair in self.rate_shares()]
        for group, share in zip(self.trainer.optimizers[0].param_groups, shares, strict=True):
            group["lr"] = share * self.rate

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
            batches = self.members.batches(self.members.usual(chosen), self.most_batches)
            each = max(_FEWEST_ROWS // sum(map(len, batches)), self.least_rows) if m > 1 else 1
            total, residuals = like.new_zeros(()), list[Tensor]()
            for batch in batches:
                wanted = draw_preferences(len(batch), each, m, generator).to(like)
                loss, residual = self.batch_loss(batch, wanted, generator)
                total, residuals = total + loss, [*residuals, residual]
        return self.noted(total / sum(map(len, residuals)), float(torch.cat(residuals).mean()))

    def backward(self, loss: Tensor, *_: Any, **__: Any) -> None:
        trained = [weight for weight in self.initializer.parameters() if weight.requires_grad]
        loss.backward(inputs=trained)  # not the problems' own

    def on_train_batch_end(self, *_: Any) -> None:
        share = 1 / (1 + _AVERAGED * self.global_step)
        for mean, new in zip(self.average.parameters(), self.initializer.parameters(), strict=True):
            mean.lerp_(new.detach(), share)
        for kept, now in zip(self.average.buffers(), self.initializer.buffers(), strict=True):
            kept.copy_(now)
        super().on_train_batch_end()

    @property
    def plateaus(self) -> int:
        """How often the held-out members have stopped gaining, by the curves, which resume."""
        return next((row["plateaus"] for row in reversed(self.curves) if "plateaus" in row), 0)

    @property
    def is_done(self) -> bool:
        return self.plateaus >= _PLATEAUS

    def _has_plateaued(self, loss: float) -> bool:
        """Whether the last quarter of the validations, all at this rate, has gained nothing."""
        rows = [row for row in self.curves if "validation_loss" in row]
        recent = rows[-max(int(_PATIENCE * len(rows)), _LEAST_PATIENCE) :]
        if len(rows) <= _LEAST_PATIENCE or recent[0].get("plateaus", 0) < self.plateaus:
            return False
        before = min(row["validation_loss"] for row in rows[: 1 - len(recent)])
        return min(loss, self.best["loss"]) > (1 - _GAIN[self.initializer.objectives > 1]) * before

    def keep_if_best(self) -> dict[str, float]:
        values, figures = predicted_values(self.average, self.members, self.validation.held_out())
        # The loss needs no solve. It starts at 1, and is least where the fronts beat all before.
        lag = self.validation.lag(values)
        lowest, behind = (1.0, 0.0) if lag is None else (self.best["loss"], lag)
        figures = {"validation_loss": lowest * math.exp(behind), **figures}
        self.best["loss"] = min(lowest, figures["validation_loss"])
        figures["plateaus"] = self.plateaus + self._has_plateaued(figures["validation_loss"])
        if behind <= _TIED:
            step = self.curves[-1]["step"] if self.curves else 0
            self.best.update(weights=copied_weights(self.average), values=values, step=step)
        return figures

    def result(self) -> L2OInitializer:
        self.to(self.members.like.device)
        if "validation_loss" not in self.curves[-1]:
            self.curves[-1].update(self.keep_if_best())
        network, validation, best = self.initializer, self.validation, self.best
        network.load_state_dict(best["weights"])
        if "values" not in best:
            best["values"] = predicted_values(network, self.members, validation.held_out())[0]
        validation.solve(best["values"], *self.scoring_budget())
        validation.add_scores(self.curves)
        validation.warn_if_poor(network, best, self.curves, self.stopped)
        network.scope = self.members.scope
        return network.cpu()

    def solved_members(self) -> list[Reference]:
        return self.validation.references

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        scope = asdict(self.members.scope)
        checkpoint.update(history=self.validation.history, drawn=self.drawn, scope=scope)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.drawn = checkpoint["drawn"]
        self.validation.resume(checkpoint["history"])
        if "scope" in checkpoint:
            self.members.scope = Scope(**checkpoint["scope"])
