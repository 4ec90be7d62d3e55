"""The Lightning modules of the amortized kind: for its perceptrons, and for a user's network.

The Lightning module of the recurrent kind.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

import gmoba_torch.l2o.amortized.network as network
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.layout import describe
from gmoba_torch.fingerprint import fingerprint
from gmoba_torch.l2o.amortized.base import Batch
from gmoba_torch.l2o.amortized.context import ContextEncoder
from gmoba_torch.l2o.amortized.custom import CustomInitializer
from gmoba_torch.l2o.amortized.feedforward import Feedforward
from gmoba_torch.l2o.amortized.loss import batch_loss
from gmoba_torch.l2o.amortized.pilot import Pilot, off_plateau, set_units
from gmoba_torch.l2o.amortized.recurrent import RecurrentInitializer
from gmoba_torch.l2o.amortized.soap import SOAP
from gmoba_torch.l2o.stacking import Member
from gmoba_torch.l2o.training.fronts import FrontModule
from gmoba_torch.l2o.training.settings import TrainingSettings

_PROBES = 8  # members on which a step's move of x is measured
_LONGEST_MOVE = 0.3  # times the rate: how far one step may move x, in units of its spread
_LONG_X = 256  # entries, beyond which the perceptron for y would grow with their square
_LAYERS_RATE = 0.1  # of the perceptrons' rate
_CUSTOM_RATE, _CUSTOM_BIAS_RATE = 0.4, 0.04  # likewise, for a user's network
_NOISE, _MOST_NOISE = 0.2, 0.1  # on a listed member's context: times √(features/members), at most


class FeedforwardModule(FrontModule):
    initializer: Feedforward
    probes: list[tuple[Any, int]]  # stacks of contexts, and their lengths

    def batch_loss(
        self, batch: Batch, preferences: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        return batch_loss(self.initializer, batch, preferences, self.off_plateau)

    def _find_plateaus(self, own: Feedforward, member: Member, pilot: Pilot) -> None:
        oracle = self.members.oracle(member)
        self.off_plateau = off_plateau(oracle, pilot.points, own.scale[: own.sizes[0]])

    def _probed(self) -> Tensor:
        own, like, found = self.initializer, self.members.like, []
        wanted = even_weights(own.objectives + 1, own.objectives).to(like)
        with torch.no_grad():
            for contexts, count in self.probes:
                contexts = tree_map(lambda tensor: tensor.to(like.device), contexts)
                found.append(own.eval().standard_x(contexts, wanted.expand(count, -1, -1)))
        own.train()
        return torch.cat(found)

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

    def first_network(
        self,
        settings: TrainingSettings,
        drawn: Sequence[Member],
        held_out: Sequence[Member],
        pilots: Sequence[Pilot],
        init: Any,
    ) -> Feedforward:
        members, first = self.members, self.members.first
        if settings.layers and first.columns > first.m:
            raise InputError("The gMOBA layers cannot follow upper_constraints. Set layers=0.")
        contexts = [torch.stack([one.context for one in part]) for part in (drawn, held_out)]
        own = init
        encoder = ContextEncoder.fitted(
            members.shapes, contexts[0], contexts[1], own and own.encoder
        )
        fronts, oracle = [pilot.points for pilot in pilots], members.oracle(drawn[0])
        if init is None:
            layouts, compact = (first.x_layout, first.y_layout), first.x_layout.size > _LONG_X
            shape: Any = {"width": network.WIDTH, "compact": compact, "seed": settings.seed}
            own = self.kind(first.m, settings.layers, layouts, encoder, **shape)
            set_units(own, oracle, fronts, settings.steps)
        else:
            own.encoder = encoder
        self._find_plateaus(own, drawn[0], pilots[0])
        own.problem = "" if members.shapes else fingerprint(first.problem)
        per_member = encoder.features / (members.draws.count("training") or math.inf)
        self.noise = min(_NOISE * math.sqrt(per_member), _MOST_NOISE)
        self.probes = [(contexts[0][:_PROBES], min(len(drawn), _PROBES))]
        return own

    def configure_optimizers(self) -> Any:
        own = self.initializer
        perceptrons = [*own.for_x.parameters(), *own.for_y.parameters()]
        return SOAP([{"params": perceptrons}, {"params": [own.shared, own.per_layer]}], 0.0)

    def rate_shares(self) -> Sequence[float]:
        return 1.0, _LAYERS_RATE

    def batch_loss(
        self, batch: Batch, preferences: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        contexts = self.initializer.encoder.jittered(batch.contexts, self.noise, generator)
        return super().batch_loss(replace(batch, contexts=contexts), preferences, generator)


class CustomModule(FeedforwardModule):
    kind = CustomInitializer

    def first_network(
        self,
        settings: TrainingSettings,
        drawn: Sequence[Member],
        held_out: Sequence[Member],
        pilots: Sequence[Pilot],
        init: Any,
    ) -> Feedforward:
        assert settings.network is not None
        own, oracle = init, self.members.oracle(drawn[0])
        if init is None:
            own = CustomInitializer(oracle.m, oracle.x_layout, settings.network)
            set_units(own, oracle, [pilot.points for pilot in pilots], None)
        self._find_plateaus(own, drawn[0], pilots[0])
        self.probes = [(tree_map(lambda t: t[None], one.context), 1) for one in drawn[:_PROBES]]
        return own

    def configure_optimizers(self) -> Any:
        return SOAP([{"params": [own]} for own in self.initializer.for_x.parameters()], 0.0)

    def rate_shares(self) -> Sequence[float]:
        """A layer's falls with the root of its inputs, as torch's first weights do."""
        return [
            _CUSTOM_RATE / max(own[0].numel(), 1) ** 0.5 if own.ndim > 1 else _CUSTOM_BIAS_RATE
            for own in self.initializer.for_x.parameters()
        ]


class RecurrentModule(FrontModule):
    kind = RecurrentInitializer
    most_batches, halving_steps = 2, 300
    initializer: RecurrentInitializer

    def first_network(
        self,
        settings: TrainingSettings,
        drawn: Sequence[Member],
        held_out: Sequence[Member],
        pilots: Sequence[Pilot],
        init: Any,
    ) -> RecurrentInitializer:
        if init is not None:
            return init
        distances = defaultdict(list)
        for member, pilot in zip(drawn, pilots, strict=False):
            (layout, _), x, _ = member.start
            moves = pilot.points.x - self.members.oracle(member).terms.project(x)
            for path, move in zip(layout.paths, moves.split(layout.sizes, 1), strict=True):
                distances[describe("x", path)].append(float(move.square().mean().sqrt()))
        units = {name: statistics.fmean(own) or 1.0 for name, own in distances.items()}
        return self.kind(self.members.first.m, settings.layers, units, seed=settings.seed)

    def configure_optimizers(self) -> Any:
        return SOAP(self.initializer.parameters(), 0.0)

    def batch_loss(
        self, batch: Batch, preferences: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        return self.initializer.loss(batch, preferences)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        super().on_before_optimizer_step(optimizer)
        torch.nn.utils.clip_grad_norm_(self.initializer.parameters(), 1.0)
