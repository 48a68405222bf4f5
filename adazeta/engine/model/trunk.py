"""What a model's trunk is given for a batch: packed rows, or padded ones."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import AttentionInterface

from adazeta.engine.layers.stock_block import packed_attention
from adazeta.engine.model.state import PassState
from adazeta.kernels.layout import upload
from adazeta.nn.anatomy import Anatomy
from adazeta.nn.families import POSITIONS_FOLLOW_PADDING

_ATTENTION = "adazeta_packed"

Inputs = dict[str, Any]  # a trunk's keyword arguments
Encoded = tuple[Tensor, Tensor]  # an encoder's states, [texts, length, width], and their mask


def encoder_inputs(sources: Sequence[Sequence[int]], device: torch.device) -> Inputs:
    ids = upload(pad_sequence([torch.tensor(source) for source in sources], True, -1), device)
    return {"input_ids": ids.clamp_min(0), "attention_mask": (ids >= 0).long()}


class Trunk:
    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy, self.config = anatomy, anatomy.config
        self._accepted = inspect.signature(anatomy.trunk.forward).parameters
        follows_padding = self.config.model_type in POSITIONS_FOLLOW_PADDING
        self._first_position = self.config.pad_token_id + 1 if follows_padding else 0

    @contextlib.contextmanager
    def packed_attention(self) -> Iterator[None]:
        """Meanwhile the model's attention keeps to the segments of the state's batch."""
        AttentionInterface.register(_ATTENTION, packed_attention)
        implementation = self.config._attn_implementation
        self.config._attn_implementation = _ATTENTION
        try:
            yield
        finally:
            self.config._attn_implementation = implementation

    def inputs(self, state: PassState, encoded: Encoded | None = None) -> Inputs:
        """For the state's batch, in each of its lanes."""
        lanes = state.lanes.count if state.lanes else 1
        batch, padding = state.batch, state.batch.padding
        rows = 1 if padding is None else len(padding.mask)

        def by_lane(values: Tensor) -> Tensor:
            return values.view(rows, -1).repeat(lanes, 1)

        inputs: Inputs = {"input_ids": by_lane(batch.tokens)}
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
        return inputs
