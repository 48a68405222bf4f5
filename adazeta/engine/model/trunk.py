"""Calling a model's trunk on a batch: packed, through our attention, or padded, through its own."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import AttentionInterface

from adazeta.engine.model.state import PassState
from adazeta.errors import Unsupported
from adazeta.kernels.layout import upload
from adazeta.nn.anatomy import Anatomy
from adazeta.nn.families import POSITIONS_FOLLOW_PADDING
from adazeta.ops.attention import attention

_ATTENTION = "adazeta_packed"


def _window(module: Any, options: dict[str, Any]) -> int:
    """Some families leave their window to the mask, which packed rows do not have."""
    if "sliding_window" in options:
        return options["sliding_window"] or 0
    config = getattr(module, "config", None)
    kinds = getattr(config, "layer_types", None)
    if kinds and kinds[module.layer_idx] == "full_attention":
        return 0
    if getattr(config, "attention_chunk_size", None):
        raise Unsupported("its attention is in chunks")
    return getattr(config, "sliding_window", None) or 0


def _packed_attention(
    module: Any, q: Tensor, k: Tensor, v: Tensor, mask: Any, *, adazeta: PassState, **options: Any
) -> tuple[Tensor, None]:
    scale, window = options.get("scaling"), _window(module, options)
    causal = getattr(module, "is_causal", True)
    more = [n for n, value in options.items() if isinstance(value, Tensor) and n != "position_ids"]
    if mask is not None or more or (window and not causal):
        raise Unsupported("its attention has a mask, a bias or sinks of its own")
    adazeta.attentions += 1
    mixed = attention(
        *(q, *adazeta.tap.attended(k, v), adazeta.batch.segments),
        causal=causal,
        scale=q.shape[-1] ** -0.5 if scale is None else scale,
        window=window,
        softcap=options.get("softcap") or 0.0,
        rough=adazeta.rough,
        backend=adazeta.backend,
    )
    return mixed.to(q.dtype), None


class Trunk:
    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy, self.config = anatomy, anatomy.config
        self._accepted = inspect.signature(anatomy.trunk.forward).parameters
        follows_padding = self.config.model_type in POSITIONS_FOLLOW_PADDING
        self._first_position = self.config.pad_token_id + 1 if follows_padding else 0

    @contextlib.contextmanager
    def packed_attention(self) -> Iterator[None]:
        """Meanwhile the model's attention keeps to the segments of the state's batch."""
        AttentionInterface.register(_ATTENTION, _packed_attention)
        implementation = self.config._attn_implementation
        self.config._attn_implementation = _ATTENTION
        try:
            yield
        finally:
            self.config._attn_implementation = implementation

    def encode(
        self, sources: Sequence[Sequence[int]], device: torch.device
    ) -> tuple[Tensor, Tensor]:
        """An encoder-decoder's encoded texts, [texts, length, width], and their mask."""
        ids = upload(pad_sequence([torch.tensor(source) for source in sources], True, -1), device)
        mask = (ids >= 0).long()
        return self.anatomy.encoder(input_ids=ids.clamp_min(0), attention_mask=mask)[0], mask

    def __call__(
        self, state: PassState, lanes: int = 1, encoded: tuple[Tensor, Tensor] | None = None
    ) -> Tensor:
        """The last hidden states for the state's batch: [lanes, tokens, width]."""
        batch, padding = state.batch, state.batch.padding
        rows = 1 if padding is None else len(padding.mask)

        def by_lane(values: Tensor) -> Tensor:
            return values.view(rows, -1).repeat(lanes, 1)

        inputs: dict[str, Any] = {"input_ids": by_lane(batch.tokens)}
        if padding is None:
            # Without a mask, GPT-2 reads the ids on the host.
            inputs["attention_mask"] = torch.ones_like(inputs["input_ids"])
            inputs["position_ids"] = batch.positions[None] + self._first_position
            inputs["adazeta"] = state
        else:
            inputs["attention_mask"] = by_lane(padding.mask)
        if padding is not None and encoded is not None:
            states, mask = (t[padding.source_of.repeat(lanes)] for t in encoded)
            inputs |= {"encoder_hidden_states": states, "encoder_attention_mask": mask}
        if "use_cache" in self._accepted:
            inputs["use_cache"] = False
        if kinds := getattr(self.config, "type_vocab_size", 0):
            types = batch.token_types if kinds > 1 else None
            inputs["token_type_ids"] = by_lane(0 * batch.tokens if types is None else types)
        hidden: Tensor = self.anatomy.trunk(**inputs)[0]
        return hidden.reshape(lanes, -1, hidden.shape[-1])
