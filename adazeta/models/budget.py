"""How much an engine may hold at a time. Memory depends on this, not on batch size or queries."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from adazeta.models.families import family_of
from adazeta.models.structure import FUSIONS

logger = logging.getLogger(__name__)
Result = TypeVar("Result")

# A CPU's matmuls are at full rate long before this.
_MAX_TOKENS = {"cpu": 2048, "cuda": 16384}
_MAX_BYTES = {"cpu": 256 << 20, "cuda": 768 << 20}
_LEAST_CACHE, _QUANTIZED_CACHE = 128 << 20, 104 << 20
_CACHE_SHARE = 0.07  # of the blocks' weights in 16 bits


@dataclass(frozen=True)
class Costs:
    """Bytes for each token, as far as a config tells."""

    in_pass: int  # its activations, in fp32
    keys: int  # its keys and values in one block, in 16 bits
    stored: int  # the numbers that autograd keeps of it in one block
    blocks: int
    width: int
    weights: int  # how many a block has, about. A mixture's count as one expert's.

    @classmethod
    def of(cls, config: Any) -> Costs:
        config, family = config.get_text_config(), family_of(config)
        blocks = getattr(config, "num_hidden_layers", 1)
        if getattr(config, "is_heterogeneous", False):  # Gemma 4's last block has the widest heads
            config = config.per_layer_config[-1]
        width = getattr(config, "hidden_size", 1024)
        heads = getattr(config, "num_attention_heads", 1)
        sizes = (getattr(config, f"{n}intermediate_size", 0) for n in ("", "shared_expert_"))
        inner: Any = next(filter(None, sizes), 4 * width)
        inner = max(inner) if isinstance(inner, list) else inner  # Gemma 3n has one for each block
        inner *= 2 if getattr(config, "use_double_wide_mlp", False) else 1
        dim = getattr(config, "head_dim", None) or width // heads
        keys = dim * (getattr(config, "num_key_value_heads", None) or heads)
        floats = 3 * inner + 2 * heads * dim + 4 * keys + 3 * width
        if value_heads := getattr(config, "linear_num_value_heads", 0):  # of Gated DeltaNet
            floats += (2 * config.linear_num_key_heads + value_heads) * config.linear_key_head_dim
        fused = config.model_type in FUSIONS or bool(family and family.parts)
        stored = 4 * inner + 4 * heads * dim + 6 * width
        weights = width * (3 * inner + 2 * heads * dim + 2 * keys)
        return cls(floats * (9 if fused else 14) // 2, 4 * keys, stored, blocks, width, weights)


@dataclass
class Budget:
    tokens: int  # times lanes, in a pass; a row that is longer goes alone
    cache_bytes: int  # of what lasts longer than a block does, such as prompts' keys and values

    @property
    def validation_bytes(self) -> int:
        """For what validation keeps of the blocks that are not trained."""
        return self.cache_bytes // 4

    @property
    def step_bytes(self) -> int:
        """The bytes that a backward pass may keep of the forward pass."""
        return self.cache_bytes - self.validation_bytes

    @classmethod
    def default(cls, config: Any, device: torch.device, quantized: bool = False) -> Budget:
        """Whoever quantizes a model is short of memory, so it gets the least that is fast."""
        costs, kind = Costs.of(config), device.type if device.type in _MAX_TOKENS else "cpu"
        pass_bytes = _MAX_BYTES[kind] // (2 if quantized and kind == "cpu" else 1)
        tokens = min(_MAX_TOKENS[kind], max(pass_bytes // costs.in_pass, 1))
        by_size = max(_LEAST_CACHE, int(_CACHE_SHARE * 2 * costs.weights * costs.blocks))
        kept = _QUANTIZED_CACHE if quantized else by_size
        return cls(tokens, max(kept, costs.keys * costs.blocks * 512))

    @classmethod
    def beside_weights(cls, config: Any, device: torch.device, quantized: bool = False) -> Budget:
        """For a model that is loaded. On a GPU a pass gets up to a sixth of the free memory, and
        the cache two thirds. That is rounded down, so that a resumed run will seldom have another
        budget.
        """
        budget = cls.default(config, device, quantized)
        if device.type != "cuda":
            return budget
        free = torch.cuda.mem_get_info(device)[0]
        free -= free % (1 << max(free.bit_length() - 3, 0))
        tokens = min(free // 6 // Costs.of(config).in_pass, _MAX_TOKENS["cuda"])
        return cls(max(budget.tokens, tokens), max(budget.cache_bytes, free * 2 // 3))

    def halve(self) -> bool:
        """False if there is nothing left to give."""
        if self.tokens == 1:
            return False
        self.tokens, self.cache_bytes = self.tokens // 2, self.cache_bytes // 2 + 1
        return True


def retrying(work: Callable[[], Result], budget: Budget, release: Callable[[], None]) -> Result:
    """When a GPU runs out of memory, halve the budget and try again. `work` must change nothing."""
    while True:
        try:
            return work()
        except torch.OutOfMemoryError:
            if not budget.halve():
                raise
        release()  # outside the handler, whose traceback holds the failed pass's tensors
        torch.cuda.empty_cache()
        logger.warning("Out of memory. Trying again with passes of %d tokens.", budget.tokens)
