"""The usual step: MeZO's protocol on stock transformers, with grouped TT contraction in PyTorch.

It pads, repeats the prompt for each answer, forms logits at every position, and runs the two
signs one after the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from adazeta.data.example import Example
from adazeta.nn.inject import CHILD, require_installation
from adazeta.nn.tt import FusedTTAdapter
from adazeta.ops.adapter import tt_adapter


class GroupedAdapter(torch.nn.Module):
    def __init__(self, fused: FusedTTAdapter) -> None:
        super().__init__()
        self.tensors = torch.nn.ParameterList(fused.tensors())

    def forward(self, x: Tensor) -> Tensor:
        return tt_adapter(x, list(self.tensors), groups=2)


def make_usual(model: Any) -> Any:
    for path in require_installation(model).sites:
        site = model.get_submodule(path)
        setattr(site, CHILD, GroupedAdapter(getattr(site, CHILD)))
    return model


def usual_loss(model: Any, examples: Sequence[Example]) -> Tensor:
    rows = [torch.tensor([*e.prompt, *answer]) for e in examples for answer in e.answers]
    starts = torch.tensor([len(e.prompt) for e in examples for _ in e.answers])
    ids = pad_sequence(rows, batch_first=True).to(model.device)
    places = torch.arange(ids.shape[1])
    present = (places < torch.tensor([len(row) for row in rows])[:, None]).to(model.device)
    logits = model(input_ids=ids, attention_mask=present.long(), use_cache=False).logits
    log_p = logits[:, :-1].log_softmax(-1).gather(-1, ids[:, 1:, None])[..., 0].float()
    answer = (present & (places >= starts[:, None]).to(model.device))[:, 1:]
    scores = ((log_p * answer).sum(-1) / answer.sum(-1)).view(len(examples), -1)
    labels = torch.tensor([e.label for e in examples], device=model.device)
    return torch.nn.functional.cross_entropy(scores, labels)


def usual_step(
    model: Any, examples: Sequence[Example], lr: float, eps: float = 1e-3, seed: int = 0
) -> None:
    tensors = [t for m in model.modules() if isinstance(m, GroupedAdapter) for t in m.tensors]

    def move(amount: float) -> None:
        torch.manual_seed(seed)
        for tensor in tensors:
            tensor.add_(torch.randn_like(tensor), alpha=amount)

    move(eps)
    plus = usual_loss(model, examples)
    move(-2 * eps)
    minus = usual_loss(model, examples)
    move(eps)
    move(-lr * float(plus - minus) / (2 * eps))
