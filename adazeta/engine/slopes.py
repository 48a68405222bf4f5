"""The slope of a loss in the residual stream's last state, from the head alone.

A head is a short chain of norms, linear layers and activations, each with a known derivative. So a
forward pass gives the slope with no autograd graph, and nothing goes back through a block.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from adazeta.data.example import Example
from adazeta.engine.batch.packing import Packed
from adazeta.engine.branches import Branches, Measured
from adazeta.engine.jacobians import Feedback, probing
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.layers.head import answer_scores
from adazeta.engine.model.readout import Link
from adazeta.engine.model.state import PassState, Tap
from adazeta.nn.anatomy import is_norm
from adazeta.nn.inject import CHILD

# From scores, [rows, answers], to each row's loss and the slope of that loss in the scores.
ScoreSlopes = Callable[[Tensor], tuple[Tensor, Tensor]]

# A slope that has faded below this share of the head's is on a path that hardly matters, as at an
# encoder's first token. To move the answer along it would take a step that wrecks the state.
_FAINTEST = 0.2


class _NormSlope:
    """From the slope in a frozen norm's output to the slope in its input."""

    def __init__(self, norm: Any, like: Tensor) -> None:
        # Families store the gain in different ways, so ask for it: the signs have mean 0 and RMS 1.
        signs = 1 - 2 * (torch.arange(like.shape[-1], device=like.device) % 2).to(like)
        self.gain = (norm(signs) - norm(-signs)) * signs / 2
        self.centres = bool((norm(signs + 1) - norm(signs)).abs().max() < 1e-3)
        self.eps = getattr(norm, "variance_epsilon", None) or getattr(norm, "eps", None) or 0.0

    def __call__(self, x: Tensor, slope: Tensor) -> Tensor:
        slope = slope * self.gain
        if self.centres:  # then it cannot see a shift
            x, slope = (t - t.mean(-1, keepdim=True) for t in (x, slope))
        squares = x.square().mean(-1, keepdim=True) + self.eps
        along_x = (slope * x).mean(-1, keepdim=True) / squares  # the norm undoes such a move
        return slope.addcmul_(x, along_x, value=-1).mul_(squares.rsqrt_())


@dataclass(frozen=True)
class Slopes:
    """A pass's findings. A *read* is a token whose output predicts an answer token."""

    losses: Tensor  # [rows]
    choices: Tensor  # [rows]: the answers that scored highest
    slopes: Tensor  # [reads, width]: of the sum of the losses, in each read's last state
    weights: Tensor  # [reads]: those of a row sum to 1
    errors: Tensor  # [reads]: how much probability each has misplaced, times its weight
    inputs: dict[nn.Module, Tensor]  # for each LoRA, [reads, in]
    own_slopes: dict[nn.Module, Tensor]  # for the LoRAs that have better ones than `slopes`
    lengths: Tensor  # [reads]: of their last states
    features: Tensor  # [reads, in]: what the last linear layer has read
    score_slopes: Tensor  # [rows, answers]


class _Reading(Tap):
    """Keeps what LoRAs and norms read at the reads, and shows the keys to any branches."""

    def __init__(self, state: PassState, branches: Branches | None) -> None:
        self.state, self.branches, self.inputs = state, branches, dict[nn.Module, Tensor]()

    def attended(self, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        if self.branches:
            self.branches.attended(k, v)
        return k, v

    def adapted(self, lora: nn.Module, inputs: Tensor) -> None:
        rows, state = inputs.flatten(0, -2), self.state
        self.inputs[lora] = rows.clone() if state.trimmed else state.batch.gather(rows)

    def watching(self, norm: nn.Module) -> RemovableHandle:
        return norm.register_forward_pre_hook(lambda _, args: self.adapted(norm, args[0]))


def _worth_as_much(
    found: dict[nn.Module, Tensor], slopes: Tensor, faintest: float
) -> dict[nn.Module, Tensor]:
    """Slopes further inside, scaled so that a step along them is worth one along `slopes`."""
    if not found:
        return {}
    loras = list(found)
    inner, lengths = torch.stack([found.pop(lora) for lora in loras]), slopes.norm(dim=1)
    worth = (lengths / inner.norm(dim=2).maximum(faintest * lengths + 1e-15)).square_()
    return dict(zip(loras, inner.mul_(worth[..., None]), strict=True))


class SlopeEngine:
    def __init__(self, engine: LaneEngine) -> None:
        self.engine, readout = engine, engine.readout
        self.classifier = readout.last if readout.classifies else None
        self._site_norms: dict[nn.Module, nn.Module] = {
            getattr(site, CHILD): norm
            for site, norm in readout.site_norms.items()
            if hasattr(site, CHILD)
        }
        # By block, its LoRAs, each with whether it is on the block's last output.
        self._loras = [
            {
                getattr(site, CHILD): path == paths[-1]
                for path in paths
                if hasattr(site := engine.model.get_submodule(path), CHILD)
            }
            for paths in engine.trunk.anatomy.writers()
        ]
        # In BERT and its kind, the residual stream itself goes through each block's norms.
        norms = [module for module in engine.blocks.modules() if is_norm(module)]
        self._stream_norms = norms[:-1] if norms[-1:] == [readout.inner[0]] else []
        self._norm_slopes: dict[Link, _NormSlope] = {}

    def _through(self, link: Link, x: Tensor, slope: Tensor) -> Tensor:
        """From the slope in a link's output to the slope in its input, x."""
        if isinstance(link, nn.Linear):
            return slope @ link.weight
        if is_norm(link):
            if link not in self._norm_slopes:
                self._norm_slopes[link] = _NormSlope(link, x)
            return self._norm_slopes[link](x, slope)
        step = 1e-2  # an activation acts on each number alone, so one difference serves them all
        return slope * (link(x + step) - link(x - step)) / (2 * step)

    def measure(
        self, examples: Sequence[Example], loss: ScoreSlopes, feedback: Feedback | None = None
    ) -> Slopes:
        """One pass."""
        # What probes find must not depend on which of the step's rows share a pass.
        opening = feedback.opening if feedback and feedback.new else None
        batch, readout = self.engine.pack(examples, opening), self.engine.readout
        branches = Branches.if_any(self.engine, examples, batch, feedback)
        with self.engine.swapped():
            with probing(list(self.engine.blocks), examples, batch, feedback):
                inputs, last_state, features = self._forward(batch, opening is None, branches)
            states = [last_state]  # what each link reads
            for link in readout.inner[:-1]:
                states.append(link(states[-1]))
            for link in readout.outer:
                states.append(features)
                features = link(features)
            values, value_slopes = self._values(features, batch)
            scores = answer_scores(values[None], batch)[0]

            losses, score_slopes = loss(scores)
            target_slopes = _spread_over_targets(score_slopes, batch)
            slopes = _sum_by_read(target_slopes[:, None] * value_slopes, batch)
            for link, state in zip(
                [*readout.inner, *readout.outer][::-1], states[::-1], strict=True
            ):
                slopes = self._through(link, state, slopes)
            measured = branches.measure(last_state, slopes) if branches else None
            own_slopes = self._own_slopes(inputs, slopes, feedback, measured)

        # Among a choice of single tokens, half of the slopes' sum is the misplaced probability.
        misplaced = -values.expm1() if batch.normalized else 0.5
        even_shares = _spread_over_targets(torch.ones_like(scores) / _answers(batch), batch)
        return Slopes(
            losses=losses,
            choices=scores.argmax(-1),
            slopes=slopes,
            weights=_sum_by_read(even_shares, batch),
            errors=_sum_by_read(target_slopes.abs() * misplaced, batch),
            inputs=inputs,
            own_slopes=own_slopes,
            lengths=last_state.norm(dim=1),
            features=features,
            score_slopes=score_slopes,
        )

    def _in_the_stream(
        self,
        inputs: dict[nn.Module, Tensor],
        slopes: Tensor,
        feedback: Feedback | None,
        measured: Measured | None,
    ) -> dict[nn.Module, Tensor]:
        """For each LoRA, the slopes where its layer's output joins the residual stream."""
        found: dict[nn.Module, Tensor] = {}
        if self._stream_norms:
            for module in reversed(list(inputs)):  # they are in the order of their calls
                if is_norm(module):
                    slopes = self._through(module, inputs.pop(module), slopes)
                else:
                    found[module] = slopes
        elif feedback is not None:
            for block in range(-1, -len(feedback.known.changes) - 1, -1):
                after, slopes = slopes, feedback.known.carried_down(block, slopes)
                if measured and block == measured.block:
                    slopes = measured.put_into(slopes)
                loras = self._loras[block].items()
                found |= {lora: after if last else slopes for lora, last in loras}
        return found

    def _own_slopes(
        self,
        inputs: dict[nn.Module, Tensor],
        slopes: Tensor,
        feedback: Feedback | None,
        measured: Measured | None,
    ) -> dict[nn.Module, Tensor]:
        """For the LoRAs whose slopes are known better than as the head's. Uses up norms' inputs."""
        found = self._in_the_stream(inputs, slopes, feedback, measured)
        behind_norms = {  # a norm's gain is arbitrary, so none of these is too faint
            lora: self._through(norm, inputs.pop(norm), found.pop(lora, slopes))
            for lora, norm in self._site_norms.items()
        }
        own = _worth_as_much(found, slopes, _FAINTEST) | _worth_as_much(behind_norms, slopes, 0.0)
        if measured:
            for lora in chain(*self._loras[: measured.block]):
                own[lora] *= measured.gains
        return own

    def _forward(
        self, batch: Packed, trim: bool, branches: Branches | None
    ) -> tuple[dict[nn.Module, Tensor], Tensor, Tensor]:
        """What the LoRAs and sites' norms read, the residual stream's end, the trunk's output."""
        tap = _Reading(self.engine.state, branches)
        last_norm: Any = self.engine.readout.inner[0]
        with ExitStack() as hooks:
            for norm in (last_norm, *self._site_norms.values(), *self._stream_norms):
                hooks.enter_context(tap.watching(norm))
            if branches:
                branches.watch(hooks)
            output = self.engine.hidden(batch, tap=tap, trim=trim)[0]
        return tap.inputs, tap.inputs.pop(last_norm), output

    def _values(self, features: Tensor, batch: Packed) -> tuple[Tensor, Tensor]:
        """Each target's value, and that value's slope in the features that it is read from."""
        if self.engine.vocabulary is not None:
            return self.engine.vocabulary.values_and_slopes(features, batch)
        assert self.classifier is not None
        logits = self.classifier(features)[batch.target_read, batch.target]
        return logits, self.classifier.weight[batch.target]


def _answers(batch: Packed) -> Tensor:
    """[rows, 1]: how many answers each row has."""
    return batch.present.any(-1).sum(-1, keepdim=True)


def _spread_over_targets(per_answer: Tensor, batch: Packed) -> Tensor:
    """From [rows, answers] to [targets]. An answer's score is the mean of its targets' values."""
    shares = per_answer / batch.present.sum(-1).clamp_min(1)
    shares = torch.where(batch.present, shares[..., None], 0.0)
    return shares.new_zeros(len(batch.target)).index_add_(
        0, batch.members.flatten(), shares.flatten()
    )


def _sum_by_read(per_target: Tensor, batch: Packed) -> Tensor:
    # On a GPU index_add_ sums in any order, and a resumed run could not repeat it bit for bit.
    sums = per_target.new_zeros(len(batch.read), *per_target.shape[1:])
    return sums.index_put_((batch.target_read,), per_target, accumulate=True)
