"""Training a network that learns whole fronts, with no solved example.

A few rough solves give the network its units. Each step then stacks a batch of members, draws
preferences for each, and descends their Chebyshev loss with SOAP. A running average of the weights
(Polyak and Juditsky, 1992) is validated, and the best such average is returned. The kinds differ
only in their first network, their loss, and how the learning rate is shared among their weights.
"""

import copy
import math
import time
from collections import defaultdict
from dataclasses import asdict, replace
from statistics import fmean
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

import gmoba_torch.l2o.amortized.network as network
from gmoba_torch.core.budget import GIGABYTE, Budget, require_memory
from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.checks import warn_of_missing_gradients
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.layout import describe
from gmoba_torch.fingerprint import fingerprint
from gmoba_torch.l2o.amortized.base import Batch, LearntFront, Scope
from gmoba_torch.l2o.amortized.context import ContextEncoder
from gmoba_torch.l2o.amortized.feedforward import Feedforward, off_plateau, rough_front, set_units
from gmoba_torch.l2o.amortized.loss import batch_loss, draw_preferences, extreme_preferences
from gmoba_torch.l2o.amortized.members import Members
from gmoba_torch.l2o.amortized.recurrent import RecurrentInitializer
from gmoba_torch.l2o.amortized.soap import SOAP
from gmoba_torch.l2o.amortized.validation import FEWEST_MEMBERS, Validation, predicted_values
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.sources import MOST_HELD_OUT, Draws, Source
from gmoba_torch.l2o.stacking import Member
from gmoba_torch.l2o.training.base import TrainingModule, copied_weights
from gmoba_torch.l2o.training.settings import is_default
from gmoba_torch.lower import Response

_PILOTS, _COMPARED = 3, 8  # members that are roughly solved, and that are compared for ``check``
_FIRST_DRAWN = 256  # members whose contexts set the input's units
# Of max_seconds: for each pilot, for solving held-out members, and for a slow sampler
# before and during the training.
_PILOT_SHARE, _REFERENCE_SHARE, _SET_UP_SHARE, _DRAWING_SHARE = 0.03, 0.08, 0.05, 0.25
_REFERENCE_STEPS = 40  # without max_seconds, the solver gets these and two for each of training's
_USES = 5  # of each drawn member, on average
_FEWEST_ROWS, _BATCH_BYTES = 48, 2**25  # beyond these bytes, more rows cost their full time
_KEPT_SHARE = 0.25  # of memory_gb, for the members that training returns to
_WEIGHT_COPIES = 16  # with the gradients, the optimizer, the averages and a checkpoint's buffers
_WARM_UP, _SHORT_WARM_UP = 30, 4  # steps, for a new network and for a trained one
_AVERAGED = 0.1  # the share of the steps so far that the returned weights average over
_TIED = 0.005  # of the validation's score: within this, the network that trained longer is kept


_PROBES = 8  # members on which a step's move of x is measured
_LONGEST_MOVE = 0.3  # times the rate: how far one step may move x, in units of its spread
_LONG_X = 256  # entries, beyond which the perceptron for y would grow with their square
_LAYERS_RATE = 0.1  # of the perceptrons' rate
_CUSTOM_RATE, _CUSTOM_BIAS_RATE = 0.4, 0.04  # likewise, for a user's network
_NOISE, _MOST_NOISE = 0.2, 0.1  # on a listed member's context: times √(features/members), at most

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
        factor = 1 / (1 + step / self.halving_steps) if self.trainer.max_steps > 0 else 1.0
        if self.max_seconds < math.inf:
            left = self.trainer.strategy.broadcast(1 - self.seconds / self.max_seconds)
            factor = min(factor, max(left, 0.0))
        self.rate = self.settings.rate * min(step / self.warm_up, 1) * factor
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

    def keep_if_best(self) -> dict[str, float]:
        values, figures = predicted_values(self.average, self.members, self.validation.held_out())
        # The loss needs no solve. It starts at 1, and is least where the fronts beat all before.
        lag = self.validation.lag(values)
        lowest, behind = (1.0, 0.0) if lag is None else (self.best["loss"], lag)
        figures = {"validation_loss": lowest * math.exp(behind), **figures}
        self.best["loss"] = min(lowest, figures["validation_loss"])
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
        timed = self.max_seconds < math.inf
        steps = math.inf if timed else _REFERENCE_STEPS + 2 * self.curves[-1]["step"]
        validation.solve(best["values"], steps, _REFERENCE_SHARE * self.max_seconds)
        validation.add_scores(self.curves)
        validation.warn_if_poor(network, best, self.curves, self.stopped)
        network.scope = self.members.scope
        return network.cpu()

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


class FeedforwardModule(FrontModule):
    """For a network that maps a context straight to x."""

    initializer: Feedforward
    off_plateau: Tensor
    probes: list[tuple[Any, int]]  # stacks of contexts, and their lengths

    def batch_loss(self, batch: Batch, preferences: Tensor, generator: torch.Generator) -> Loss:
        return batch_loss(self.initializer, batch, preferences, self.off_plateau)

    @torch.no_grad()
    def _probed(self) -> Tensor:
        """x on the probes, in units of its spread."""
        like, m, outputs = self.members.like, self.initializer.objectives, []
        wanted = even_weights(m + 1, m).to(like)
        self.initializer.eval()
        for contexts, count in self.probes:
            contexts = tree_map(lambda tensor: tensor.to(like.device), contexts)
            outputs.append(self.initializer.standard_x(contexts, wanted.expand(count, -1, -1)))
        self.initializer.train()
        return torch.cat(outputs)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        """A trust region on the output. Where x is short, the rows' gradients agree, and a rate
        that suits a long x would swing the front's ends past each other."""
        trained, before = list(self.initializer.for_x.parameters()), self._probed()
        weights = [weight.detach().clone() for weight in trained]
        super().optimizer_step(*arguments, **options)
        moved = (self._probed() - before).square().mean().sqrt()
        undone = 1 - (_LONGEST_MOVE * self.rate / moved).nan_to_num(1).clamp_max(1)
        with torch.no_grad():
            for new, old in zip(trained, weights, strict=True):
                new.lerp_(old, undone.to(new))


class AmortizedModule(FeedforwardModule):
    kind = network.AmortizedInitializer
    initializer: network.AmortizedInitializer

    def first_network(self, drawn: list[Member], fronts: list[Response], init: Any) -> Feedforward:
        settings, members, first = self.settings, self.members, self.members.first
        if settings.layers and first.columns > first.m:
            raise InputError("The gMOBA layers cannot follow upper_constraints. Set layers=0.")
        parts = drawn, self.validation.held_out()
        seen, unseen = (torch.stack([member.context for member in part]) for part in parts)
        encoder = ContextEncoder.fitted(members.shapes, seen, unseen, init and init.encoder)
        if (made := init) is None:
            layouts, compact = (first.x_layout, first.y_layout), first.x_layout.size > _LONG_X
            shape: Any = {"width": network.WIDTH, "compact": compact, "seed": settings.seed}
            made = self.kind(first.m, settings.layers, layouts, encoder, **shape)
            set_units(made, members.oracle(drawn[0]), fronts, settings.steps)
        made.encoder, made.problem = encoder, "" if members.shapes else fingerprint(first.problem)
        self.off_plateau = off_plateau(made, members.oracle(drawn[0]), fronts[0])
        per_member = encoder.features / (members.draws.count("training") or math.inf)
        self.noise = min(_NOISE * math.sqrt(per_member), _MOST_NOISE)
        self.probes = [(seen[:_PROBES], min(len(drawn), _PROBES))]
        return made

    def rate_shares(self) -> list[tuple[list[Any], float]]:
        made = self.initializer
        perceptrons = [*made.for_x.parameters(), *made.for_y.parameters()]
        return [(perceptrons, 1.0), ([made.shared, made.per_layer], _LAYERS_RATE)]

    def batch_loss(self, batch: Batch, preferences: Tensor, generator: torch.Generator) -> Loss:
        contexts = self.initializer.encoder.jittered(batch.contexts, self.noise, generator)
        return super().batch_loss(replace(batch, contexts=contexts), preferences, generator)


class CustomModule(FeedforwardModule):
    kind = network.CustomInitializer

    def first_network(self, drawn: list[Member], fronts: list[Response], init: Any) -> Feedforward:
        made, oracle = init, self.members.oracle(drawn[0])
        if init is None:
            assert self.settings.network is not None
            made = self.kind(oracle.m, oracle.x_layout, self.settings.network)
            set_units(made, oracle, fronts, None)
        self.off_plateau = off_plateau(made, oracle, fronts[0])
        self.probes = [(tree_map(lambda t: t[None], one.context), 1) for one in drawn[:_PROBES]]
        return made

    def rate_shares(self) -> list[tuple[list[Any], float]]:
        """A layer's falls with the root of its inputs, as torch's first weights do."""
        return [
            ([w], _CUSTOM_RATE / max(w[0].numel(), 1) ** 0.5 if w.ndim > 1 else _CUSTOM_BIAS_RATE)
            for w in self.initializer.for_x.parameters()
        ]


class RecurrentModule(FrontModule):
    kind = RecurrentInitializer
    most_batches, halving_steps, clips = 2, 300, True
    initializer: RecurrentInitializer

    def first_network(self, drawn: list[Member], fronts: list[Response], init: Any) -> LearntFront:
        if init is not None:
            return init
        distances = defaultdict(list)
        for member, front in zip(drawn, fronts, strict=False):
            (layout, _), x, _ = member.start
            moves = front.x - self.members.oracle(member).terms.project(x)
            for path, move in zip(layout.paths, moves.split(layout.sizes, 1), strict=True):
                distances[describe("x", path)].append(float(move.square().mean().sqrt()))
        units = {name: fmean(values) or 1.0 for name, values in distances.items()}
        return self.kind(self.members.first.m, self.settings.layers, units, seed=self.settings.seed)

    def batch_loss(self, batch: Batch, preferences: Tensor, generator: torch.Generator) -> Loss:
        return self.initializer.loss(batch, preferences)
