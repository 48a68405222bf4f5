"""What is known of a model family: how llama.cpp stores it, and which of its modules the engine may
replace by fused ones.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from adazeta.models.gguf.file import GGUFFile

IN_A_BLOCK = re.compile(r"(?:.*\.)?layers\.(\d+)\.(.*)")
# The names that most families share, by the path of a module in a block, or else in the trunk.
USUAL_NAMES = {
    "embed_tokens": "token_embd",
    "norm": "output_norm",
    "lm_head": "output",
    "input_layernorm": "attn_norm",
    "post_attention_layernorm": "post_attention_norm",
    **{f"self_attn.{head}_proj": f"attn_{head}" for head in "qkv"},
    **{f"self_attn.{head}_norm": f"attn_{head}_norm" for head in "qk"},
    "self_attn.o_proj": "attn_output",
    **{f"mlp.{part}_proj": f"ffn_{part}" for part in ("gate", "up", "down")},
}


@dataclass(frozen=True)
class Parts:
    """A family whose norms and feed-forward networks have been read, and do no more than ours."""

    norms_add_one: bool = False  # whether a norm multiplies by 1 + its weight
    mlp: tuple[str, str, str] = "gate_proj", "up_proj", "down_proj"
    activation: str = "hidden_act"  # the config's attribute
    # If not, a feed-forward network's output is only added, and no gradient depends on its value.
    has_output_norms: bool = False
    last_norm: str = "norm"  # all that the trunk does after its blocks


class Family:
    architectures: ClassVar[Mapping[str, str]]  # llama.cpp's name, by transformers' model type
    names: ClassVar[Mapping[str, str]] = USUAL_NAMES  # a key may also be a tensor's path

    def __init__(self, config: Any) -> None:
        self.config, self.architecture = config, self.architectures[config.model_type]

    @classmethod
    def model_type(cls, file: GGUFFile) -> str | None:
        """Return the model type of a file, if that is of this family."""
        return next((k for k, name in cls.architectures.items() if name == file.architecture), None)

    @classmethod
    def settings(cls, file: GGUFFile) -> dict[str, Any]:
        """Return the config's arguments that a file's usual keys do not give, or give wrongly."""
        return {}

    @property
    def parts(self) -> Parts | None:
        return None

    def name(self, path: str) -> str | None:
        """Return a file's name for the tensor with this path in the model."""
        block, own = "", re.sub(r"^model\.(language_model\.)?", "", path)
        if found := IN_A_BLOCK.fullmatch(path):
            block, own = f"blk.{found[1]}.", found[2]
        module, _, leaf = own.rpartition(".")
        if own in self.names:
            return block + self.names[own]
        return f"{block}{self.names[module]}.{leaf}" if module in self.names else None

    def stored_rows(self, name: str, count: int) -> Tensor | None:
        """Return the file's row for each of a tensor's rows, unless they are the same."""
        return None

    def stored_columns(self, name: str, count: int) -> Tensor | None:
        """Return the file's column for each of a matrix's columns, unless they are the same."""
        return None

    def is_transformed(self, name: str) -> bool:
        """Whether a file holds other numbers for this tensor than the model does."""
        return False

    def from_stored(self, name: str, values: Tensor) -> Tensor:
        """Undo that transformation, in fp32. Most often it is a norm's 1 + weight."""
        return values - 1

    def is_spare(self, name: str) -> bool:
        """Whether a file may hold this tensor, although it plays no part in the model's result."""
        return False
