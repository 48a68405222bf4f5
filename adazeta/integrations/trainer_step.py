"""A Trainer's batch as the engine's examples, and the default recipe as an optimizer that a Trainer
can step.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.engine.engine import row_losses
from adazeta.engine.gradients import Gradients
from adazeta.errors import Unsupported
from adazeta.kernels.layout import upload
from adazeta.methods.lora import BETAS, lr_scales
from adazeta.methods.losses import BatchLoss, loss_and_gradient
from adazeta.methods.plan import SCHEDULE
from adazeta.models.sources import usual_head
from adazeta.models.structure import default_heads
from adazeta.nn.inject import adapter_parameters
from adazeta.optim.adam import Adam
from adazeta.runtime.ranks import Ranks

_IGNORED = -100


def _unpadded(inputs: Mapping[str, Any]) -> list[list[int]]:
    if more := inputs.keys() - {"input_ids", "attention_mask", "labels", "token_type_ids"}:
        raise Unsupported(f"the batch has {min(more)}")
    if not all(isinstance(inputs.get(name), Tensor) for name in ("input_ids", "labels")):
        raise Unsupported("the batch lacks input_ids or labels")
    ids, mask = inputs["input_ids"], inputs.get("attention_mask")
    mask = torch.ones_like(ids) if mask is None else mask
    if mask.shape != ids.shape or (mask[:, 1:] > mask[:, :-1]).any():
        raise Unsupported("the batch is not padded on the right")
    return [row[:length] for row, length in zip(ids.tolist(), mask.sum(1).tolist(), strict=True)]


def _written(rows: Sequence[list[int]], labels: Sequence[list[int]]) -> list[Example]:
    examples = []
    for row, wanted in zip(rows, labels, strict=True):
        learned = [at for at in range(1, len(wanted)) if wanted[at] != _IGNORED]
        if any(row[at : at + 1] != [wanted[at]] for at in learned):
            raise Unsupported("the labels are not the input's own tokens")
        if learned:
            first, answer = learned[0], row[learned[0] : learned[-1] + 1]
            given = frozenset(at for at in range(len(answer)) if wanted[first + at] == _IGNORED)
            examples.append(Example(row[:first], [answer], given=given))
    return examples


def _classified(config: Any, rows: Sequence[list[int]], inputs: Mapping[str, Any]) -> list[Example]:
    labels, answers = inputs["labels"], [[i] for i in range(config.num_labels)]
    one_label = config.problem_type in (None, "single_label_classification")
    if (
        labels.is_floating_point()
        or labels.numel() != len(rows)
        or len(answers) < 2
        or not one_label
    ):
        raise Unsupported("the loss is not that of one class for each row")
    if any(row[-1:] in ([], [config.pad_token_id]) for row in rows):
        raise Unsupported("a row ends in the pad token")
    types = inputs.get("token_type_ids", torch.zeros_like(inputs["input_ids"])).tolist()
    examples = []
    for row, label, own in zip(rows, labels.flatten().tolist(), types, strict=True):
        second = own.index(1) if 1 in own[: len(row)] else 0
        if own[: len(row)] != [int(0 < second <= at) for at in range(len(row))]:
            raise Unsupported("the token types are not those of a pair of texts")
        if label != _IGNORED:
            examples.append(Example(row, answers, label, 0, at_once=True, second_text=second))
    return examples


def examples_of(model: Any, inputs: Mapping[str, Any]) -> list[Example]:
    """Rows with no label are left out. Raises Unsupported."""
    rows = _unpadded(inputs)
    if default_heads(model):
        return _classified(model.config, rows, inputs)
    if usual_head(model.config) != "causal" or "token_type_ids" in inputs:
        raise Unsupported("the model neither continues a text nor classifies one")
    if getattr(model.config, "output_router_logits", False):
        raise Unsupported("the loss has a term for the experts' router")
    return _written(rows, inputs["labels"].tolist())


def terms(examples: Sequence[Example], device: torch.device) -> Tensor:
    """How many terms each has in the model's own loss, which is a mean over tokens."""
    return upload(torch.tensor([float(example.reads) for example in examples]), device)


class FastOptimizer(Adam):
    def __init__(self, model: Any, lr: float, weight_decay: float, ranks: Ranks) -> None:
        super().__init__(adapter_parameters(model), lr, weight_decay, BETAS, lr_scales(model))
        self.skipped_steps, self._ranks = 0, ranks
        self._gradient: Tensor | None = None  # of the coming step

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"skipped_steps": self.skipped_steps}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.skipped_steps = state_dict["skipped_steps"]

    def measure(self, gradients: Gradients, examples: Sequence[Example]) -> Tensor:
        """The coming step's loss: the Trainer's own mean, over all ranks' tokens or rows."""
        device = self.tensors[0].device
        counts, tallies = terms(examples, device), torch.zeros(2, device=device)
        tallies[1] = counts.sum()

        def loss(scores: Tensor, places: Sequence[int]) -> Tensor:
            value = row_losses(scores, [examples[place] for place in places]) @ counts[list(places)]
            tallies[0] += value.detach()
            return value

        gradient, sums = loss_and_gradient(
            gradients, self._ranks, BatchLoss(examples, loss, tallies)
        )
        self._gradient = gradient.div_(sums[1]) if sums[1] else None
        return sums[0] / sums[1].clamp_min(1)

    def step(self, closure: Any = None) -> Any:
        gradient, self._gradient = self._gradient, None
        if gradient is not None:
            moved = self.apply(gradient, SCHEDULE.lr_multiplier(self.steps))
            self.skipped_steps += int(moved.isnan())
