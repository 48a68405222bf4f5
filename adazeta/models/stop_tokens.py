"""The tokens at which a served model stops, and whether a model can learn to write one."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from adazeta.models.quantized import GGUFLinear, rows_at
from adazeta.models.streaming import fetched

# llama.cpp stops at these by their text, whatever a file says.
END_MARKERS = (
    *("<|eot_id|>", "<|eom_id|>", "<|im_end|>", "<|end|>", "<|return|>", "<|call|>"),
    *("<end_of_turn>", "<turn|>", "<eos>", "<|endoftext|>", "<|end_of_text|>", "<EOT>"),
    "<end_of_utterance>",
)
_ROWS_AT_ONCE = 1024
# Of the rows' usual distance from their mean. A trained row is several times as far from any other.
_ALIKE = 0.05


def stop_tokens(generation_config: Any) -> list[int]:
    """List the tokens at which transformers' `generate` stops."""
    given = getattr(generation_config, "eos_token_id", None)
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


@torch.no_grad()
def can_be_learned(model: Any, token: int) -> bool:
    """Adapters leave the output embedding as it is. A token whose row there was never trained is
    about the same as other such rows, their mean or zero, and no state can give it the highest
    logit.
    """
    head: Any = model.get_output_embeddings()
    if head is None or head.weight.is_meta:
        return True
    head, count = fetched(model, head), len(head.weight)
    weight: Tensor = head.weight

    def rows(start: int, stop: int) -> Tensor:
        if isinstance(head, GGUFLinear):
            return rows_at(head, torch.arange(start, stop, device=weight.device)).float()
        return weight[start:stop].float()

    # Both sums are made first: a small tensor that outlives a slab would pin its hole in the heap.
    own = rows(token, token + 1)
    to_others, total = own.new_empty(count), torch.zeros_like(own[0])
    for start in range(0, count, _ROWS_AT_ONCE):
        gaps = rows(start, min(start + _ROWS_AT_ONCE, count)) - own
        to_others[start : start + len(gaps)] = gaps.norm(dim=1)
        total += gaps.sum(0)
    to_mean = (total / count).norm()
    usual = (to_others.square().mean() - to_mean**2).sqrt()
    to_others[token] = to_mean
    return not min(float(to_others.min()), float(own.norm())) < _ALIKE * float(usual)
