"""Weights for the parts of a loss, learnt in a single training with no second model.

Every few steps, ``LearntWeights`` looks ahead along the goals' gradient, and sees whose loss falls
with theirs. One such verdict is mostly noise. ``SourceEvidence`` sums the verdicts, and moves a
source's weight only once they are more than noise would give.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.dropout import _DropoutNd

from gmoba_torch.core.devices import derive_seed, same_draws
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.migrations import migrated
from gmoba_torch.core.rows import ratio
from gmoba_torch.core.storage import check_header, format_header
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.isolation import buffer_slots, kept_modes, scratch_buffers
from gmoba_torch.derivatives.layout import Layout, as_scalars
from gmoba_torch.derivatives.minibatches import BatchStream
from gmoba_torch.optim.groups import average_over_ranks, objective_weights
from gmoba_torch.optim.mirroring import copy_values, is_sharded
from gmoba_torch.training.optimized import length, optimized

_RECALL = 0.9  # of the verdicts' mean square
_REACH = 2.5  # times the rate: how far a usual verdict moves the evidence
_FORGETTING = 0.18  # times the rate: the share of doubtful evidence that each look forgets
_DOUBT = 6.0  # evidence below this moves a weight only a little, as noise alone gives that much
_SLOPE = 0.6  # of the logits, beyond that
_MOST = 13.0  # so that a source that was given up can come back


@dataclass(frozen=True)
class SourceEvidence:
    """A fading sum of the verdicts against each source, in units of their root mean square.

    Attributes:
        against: [sources] on the CPU, where the best source has 0.
    """

    against: Tensor
    square: float = 0.0
    looks: int = 0

    @classmethod
    def none(cls, sources: int) -> "SourceEvidence":
        return cls(torch.zeros(sources, dtype=torch.float32, device="cpu"))

    @property
    def _conviction(self) -> Tensor:
        """e⁴/(e⁴ + doubt⁴), a smooth threshold that keeps alike sources nearly equal."""
        return self.against.pow(4) / (self.against.pow(4) + _DOUBT**4)

    @property
    def logits(self) -> Tensor:
        return -_SLOPE * self.against * self._conviction

    def after(self, verdicts: Tensor, rate: float) -> "SourceEvidence":
        """With one look's ``verdicts`` [sources], which are positive for a source that harms."""
        if not (size := float(verdicts.double().square().mean())):
            return self
        square, looks = _RECALL * self.square + (1 - _RECALL) * size, self.looks + 1
        usual = (square / (1 - _RECALL**looks)) ** 0.5
        # A source that is shut out does less harm, so only verdicts in its favour bring it back.
        kept = (1 - _FORGETTING * rate * (1 - self._conviction)).clamp_min(0)
        against = kept * self.against + _REACH * rate * verdicts / usual
        return SourceEvidence((against - against.min()).clamp_max(_MOST), square, looks)


_KIND = "source weights"
_GAIN = 0.01  # of the goals, which the look ahead should change: above half precision's noise
_LONGEST = 0.05  # of the parameters' length, should the goals be nearly flat
_SCALE, _BACK_OFF = 2.0**8, 2.0**-4  # of the goals, against underflow in float16
_MEMORY = 0.9  # of the goals' gradient, from look to look
_EARLY_LOOKS, _EARLY_SHARE = 10, 0.04  # the first steps that all have a look; of the run, at most

# The loss of each source [sources], or each row's loss [rows] with its source's number or name.
Losses = Tensor | tuple[Tensor, Any]


class LearntWeights:
    """The weights w = S·softmax(x) of S sources in the training loss f = mean(w·losses).

    Every few steps, v is a running mean of the goals' gradient, as the optimizer would scale it.
    With f_s the mean loss of source s, the verdict against that source is

        f_s(y − ε·v) − f_s(y + ε·v),  less its mean under the shares

    So a source gains weight if its own loss falls where the goals' does. This is the one-step
    hypergradient by central differences, as in DARTS, and needs no second model. x follows the
    ``SourceEvidence``.

    Attributes:
        average: that running mean, for each trained parameter.
    """

    def __init__(
        self,
        sources: int | Sequence[str],
        loaders: Sequence[Iterable[Any]],
        preference: Any,
        every: int,
        lr: float,
    ) -> None:
        self.names = list(map(str, range(sources) if isinstance(sources, int) else sources))
        if len(set(self.names)) < max(len(self.names), 2) or isinstance(sources, str):
            raise InputError(f"sources must be a count or two or more names, but got {sources!r}.")
        require_count("every", every)
        require_number("lr", lr, zero=True)
        self.loaders, self.preference, self.every, self.lr = loaders, preference, every, lr
        self.begin(anew=True)
        self._streams: list[BatchStream] = []
        self._check: GradientCheck | None = None

    def begin(self, *, anew: bool) -> None:
        """Before a training, whose steps count from 0. For a new model, the shares start equal."""
        self.last_step = -1
        if anew:
            self.evidence, self.scale = SourceEvidence.none(len(self.names)), _SCALE
            self.average: list[Tensor] = []

    @property
    def shares(self) -> dict[str, float]:
        return dict(zip(self.names, self.evidence.logits.softmax(0).tolist(), strict=True))

    def of(self, sources: Any) -> Tensor:
        """w [rows] for the rows' sources. Equal shares give exactly 1."""
        powers = self.evidence.logits.exp()
        return (powers / powers.mean())[source_numbers(sources, self.names)]

    def _by_row(self, losses: Losses) -> tuple[Tensor, Tensor]:
        count = len(self.names)
        values, sources = losses if isinstance(losses, tuple | list) else (losses, range(count))
        if values.shape != (len(sources),):
            raise InputError(
                f"The losses must have shape [{count}], one for each source, or be a pair of each "
                f"row's loss and its source. They have the shape {list(values.shape)}."
            )
        return values, source_numbers(sources, self.names)

    def weighted(self, losses: Losses) -> Tensor:
        """f at the current x."""
        values, sources = self._by_row(losses)
        return (self.of(sources).to(values) * values).mean()

    def look_at(self, step: int, total: float) -> int | None:
        """The number of the look at the goals after so many optimizer steps, if one is due."""
        early = int(min(_EARLY_LOOKS, _EARLY_SHARE * total))  # a bad source does most harm then
        if not (self.lr and step) or step == self.last_step or (step % self.every and step > early):
            return None
        return step if step <= early else early + step // self.every - early // self.every

    def update(
        self,
        model: nn.Module,
        optimizers: Sequence[torch.optim.Optimizer],
        lower: Callable[[], Losses],
        upper: Callable[..., Any],
        step: int,
        total: float,
    ) -> None:
        """Call it while no backward pass is pending, with the optimizer's steps so far and in all.

        ``lower`` gives a batch's losses, and ``upper`` the goals on a batch of each loader. It
        leaves no trace in the model, its gradients or the random generators.
        """
        if (look := self.look_at(step, total)) is None:
            return
        if is_sharded(model):
            raise InputError("The weights cannot be learnt on a sharded model. Use DDP.")
        states = {p: one.state.get(p, {}) for one in optimizers for p in optimized(one)}
        states = {p: state for p, state in states.items() if p.requires_grad}
        self.last_step, device = step, next(iter(states)).device
        with kept_modes(model), same_draws(device):
            move = self._move_without_trace(model, states, upper, look)
            model.eval()  # no dropout of any kind in the difference
            verdicts = self._difference(list(states), move, lower) if move else None
        if verdicts is not None:  # all processes agree on that, as they share the goals' gradient
            shared = [verdicts.nan_to_num(0, 0, 0).to(device)]
            average_over_ranks(shared)
            left = 1 - step / total if step < total else 1.0
            self.evidence = self.evidence.after(shared[0].cpu(), self.lr * left)

    def _move_without_trace(self, model: nn.Module, *arguments: Any) -> list[Tensor]:
        # The rest stays in training mode, which activation checkpointing and cuDNN's RNNs need.
        for part in model.modules():
            part.training &= not isinstance(part, _DropoutNd | _NormBase)
        try:
            with scratch_buffers(buffer_slots(model)):
                return self._move(*arguments)
        except RuntimeError as error:
            if "use_reentrant" not in str(error):
                raise
        model.eval()  # reentrant checkpointing allows no gradient but that of the training step
        return self._move(*arguments)

    def _move(
        self, states: dict[Tensor, dict[str, Any]], upper: Callable[..., Any], look: int
    ) -> list[Tensor]:
        """ε·v for the parameters with these optimizer states; nothing if it is not finite."""
        parameters, rank = list(states), dist.get_rank() if dist.is_initialized() else 0
        like = parameters[0].detach().new_zeros(0)
        self._streams = self._streams or [
            BatchStream(goals, derive_seed("goals", rank), like.cpu(), 1) for goals in self.loaders
        ]
        with torch.enable_grad():
            batches = (stream.batch(look) for stream in self._streams)
            values = torch.stack(as_scalars(upper(*batches), like.float()))
            weights = objective_weights(self.preference, len(values)).to(values)
            size = float(weights @ values.detach().abs())
            if not values.requires_grad:
                raise InputError(
                    "The goals have no gradient. Use a loss, not an accuracy, and call the model."
                )
            total = weights @ values * (self.scale / (size or 1))
            slopes: Any = torch.autograd.grad(total, parameters, materialize_grads=True)
        self._report(values)
        slopes = [slope.to_dense().float() / self.scale for slope in slopes]
        average_over_ranks(slopes)
        if not math.isfinite(length(slopes)):
            self.scale *= _BACK_OFF if values.isfinite().all() else 1
            return []
        if [t.shape for t in self.average] != [t.shape for t in slopes]:
            self.average = [torch.zeros_like(t) for t in slopes]
        # One batch's gradient is mostly noise, and the sources' verdicts with it.
        pairs = zip(self.average, slopes, strict=True)
        self.average = [mean.to(slope).lerp_(slope, 1 - _MEMORY) for mean, slope in pairs]
        del pairs, slopes
        move = list(map(_scaled, self.average, states.values()))
        gain = float(sum((a * b).sum() for a, b in zip(self.average, move, strict=True)))
        if not 0 < gain < torch.inf:
            return []
        step = min(_GAIN / gain, _LONGEST * (length(parameters) or 1) / length(move))
        return [step * t for t in move]

    def _report(self, values: Tensor) -> None:
        names = [f"goal {i + 1}" for i in range(len(values))]
        layout = Layout.of(self.evidence.against, "the weights")
        self._check = self._check or GradientCheck(names, layout, [])
        self._check.note_skipped(~values.isfinite())
        self._check.warn()

    def _difference(
        self, parameters: list[Tensor], move: list[Tensor], lower: Callable[[], Losses]
    ) -> Tensor:
        before, sides = [p.detach().clone() for p in parameters], []
        try:
            for sign in (-1, 1):
                with torch.no_grad():
                    _assign(parameters, (y + sign * v for y, v in zip(before, move, strict=True)))
                    values, sources = self._by_row(lower())
                sides.append(values.float().cpu())
        finally:
            _assign(parameters, before)
        counts = sources.bincount(minlength=len(self.names)).float()
        rises = torch.zeros_like(counts).index_add(0, sources, sides[0] - sides[1])
        rises, shares = ratio(rises, counts), self.evidence.logits.softmax(0) * (counts > 0)
        return (rises - shares @ rises / shares.sum()) * (counts > 0)

    def state_dict(self) -> dict[str, Any]:
        """As JSON would hold it. The ``average`` is stored beside it."""
        evidence = vars(self.evidence) | {"against": self.evidence.against.tolist()}
        return format_header(_KIND) | evidence | {"names": self.names, "scale": self.scale}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        check_header("The checkpoint", _KIND, stored)
        stored = migrated(_KIND, int(stored["format_version"]), stored)
        if stored["names"] != self.names:
            raise InputError(f"The checkpoint has the sources {stored['names']}, not {self.names}.")
        against = torch.tensor(stored["against"], dtype=torch.float32, device="cpu")
        self.evidence = SourceEvidence(against, stored["square"], stored["looks"])
        self.scale, self.last_step = stored["scale"], -1


def source_numbers(sources: Any, names: Sequence[str]) -> Tensor:
    """Each row's source [rows] on the CPU, from numbers or names."""
    if not isinstance(sources, Tensor):
        if strange := [one for one in sources if isinstance(one, str) and one not in names]:
            raise InputError(f"The source {strange[0]!r} is not among sources={list(names)}.")
        numbers = [names.index(one) if isinstance(one, str) else one for one in sources]
        sources = torch.stack([torch.as_tensor(one, device="cpu") for one in numbers])
    numbers = sources.cpu()
    whole = numbers.ndim == 1 and not numbers.is_floating_point()
    if not (whole and 0 <= int(numbers.min()) <= int(numbers.max()) < len(names)):
        raise InputError(
            f"A row's source must be a name or a whole number from 0 to {len(names) - 1}, for "
            f"{list(names)}."
        )
    return numbers.long()


def _assign(parameters: list[Tensor], values: Iterable[Tensor]) -> None:
    copy_values(parameters, values)
    torch.clear_autocast_cache()  # it holds casts of the old values


def _scaled(slope: Tensor, state: dict[str, Any]) -> Tensor:
    """As Adam or RMSprop would. A floor keeps rarely trained entries from taking over."""
    squares = state.get("exp_avg_sq", state.get("square_avg"))
    if not isinstance(squares, Tensor) or squares.shape != slope.shape:
        return slope
    sizes = squares.float().sqrt()
    return (slope / (sizes + sizes.mean())).where(sizes.mean() > 0, 0.0)
