"""What each network for whole fronts adds to their training.

They differ in their first network, their loss, and how the learning rate is shared among their
weights. The amortized kind also reads, at its end, whether its family's constraints are affine.
"""

import math
from collections import defaultdict
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

import gmoba_torch.l2o.amortized.network as network
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.layout import describe
from gmoba_torch.fingerprint import fingerprint
from gmoba_torch.l2o.amortized.base import Batch, LearntFront
from gmoba_torch.l2o.amortized.context import ContextEncoder
from gmoba_torch.l2o.amortized.convolutions import Grid, acts_from_afar, is_rich, shared_grid
from gmoba_torch.l2o.amortized.feedforward import Feedforward, off_plateau, set_units
from gmoba_torch.l2o.amortized.loss import batch_loss, respond
from gmoba_torch.l2o.amortized.recurrent import RecurrentInitializer
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.stacking import Member, numbered
from gmoba_torch.l2o.training.affine import affine_repair
from gmoba_torch.l2o.training.fronts import FrontModule, Loss
from gmoba_torch.lower import Response

_PROBES = 8  # members on which a step's move of x is measured
# Times the rate: how far one step may move x, in units of its spread. With convolutions, the
# positions' gradients seldom agree, so a longer move is safe.
_LONGEST_MOVE, _LONGEST_ON_A_GRID = 0.3, 1.0
_LONG_X = 256  # entries, beyond which the perceptron for y would grow with their square
_MEMBERS_ON_A_GRID = 16  # in a step, as each has many positions to learn from
_CELLS = 2**12  # members times layers times entries of x, in a step of the recurrent kind
_ROUGH = 0.01  # of the error of y, for gradients that only show a pattern
_LAYERS_RATE = 0.1  # of the perceptrons' rate
_CUSTOM_RATE, _CUSTOM_BIAS_RATE = 0.4, 0.04  # likewise, for a user's network
_NOISE, _MOST_NOISE = 0.2, 0.1  # on a listed member's context: times √(features/members), at most


class FeedforwardModule(FrontModule):
    """For a network that maps a context straight to x."""

    initializer: Feedforward
    off_plateau: Tensor
    longest_move = _LONGEST_MOVE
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
        trained, before = self.initializer.weights_for_x(), self._probed()
        weights = [weight.detach().clone() for weight in trained]
        super().optimizer_step(*arguments, **options)
        moved = (self._probed() - before).square().mean().sqrt()
        undone = 1 - (self.longest_move * self.rate / moved).nan_to_num(1).clamp_max(1)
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
            shape["grid"] = (
                self.earlier.get("grid") if self.earlier else self._grid(drawn, fronts[0])
            )
            made = self.kind(first.m, settings.layers, layouts, encoder, **shape)
            positions = math.prod(shape["grid"]["shape"]) if shape["grid"] else 1
            set_units(made, members.oracle(drawn[0]), fronts, settings.steps, positions)
            if made.convolutions:
                made.convolutions.fit(seen.cpu())
        made.repair, self.identity["grid"] = None, made.shape["grid"]
        if made.convolutions:
            self.longest_move = _LONGEST_ON_A_GRID
            self.resize(_MEMBERS_ON_A_GRID)
        made.encoder, made.problem = encoder, "" if members.shapes else fingerprint(first.problem)
        self.off_plateau = off_plateau(made, members.oracle(drawn[0]), fronts[0])
        per_member = encoder.features / (members.draws.count("training") or math.inf)
        self.noise = min(_NOISE * math.sqrt(per_member), _MOST_NOISE)
        self.probes = [(seen[:_PROBES], min(len(drawn), _PROBES))]
        return made

    def _grid(self, drawn: list[Member], front: Response) -> Grid | None:
        """The positions for convolutions, where those learn sooner than a perceptron."""
        members, contexts, gradients = self.members, [], []
        grid = shared_grid(members.shapes, members.first.x_layout)
        if not (grid and is_rich(torch.stack([member.context for member in drawn]))):
            return None
        for part in (drawn[k : k + self.rows] for k in range(0, len(drawn), self.rows)):
            for batch in members.batches(part, self.most_batches):
                x = numbered(front.x.mean(0).expand(len(batch), -1), len(batch))
                start = batch.starts(len(batch)).replace(x=batch.oracle.terms.project(x))
                gradients.append(respond(batch.oracle, start, _ROUGH).gradients[..., :-1])
                contexts.append(batch.contexts)
        dense = acts_from_afar(members.shapes, grid, torch.cat(contexts), torch.cat(gradients))
        return None if dense else grid

    def rate_shares(self) -> list[tuple[list[Any], float]]:
        made = self.initializer
        perceptrons = [*made.weights_for_x(), *made.for_y.parameters()]
        return [(perceptrons, 1.0), ([made.shared, made.per_layer], _LAYERS_RATE)]

    def batch_loss(self, batch: Batch, preferences: Tensor, generator: torch.Generator) -> Loss:
        contexts = self.initializer.encoder.jittered(batch.contexts, self.noise, generator)
        return super().batch_loss(replace(batch, contexts=contexts), preferences, generator)

    def result(self) -> L2OInitializer:
        made: Any = super().result()
        made.repair = affine_repair(made.to(self.members.like.device), self.validation)
        return made.cpu()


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
        self.resize(max(_CELLS // (self.settings.layers * fronts[0].x.shape[1]), 2))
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
