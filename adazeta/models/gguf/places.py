"""Where a model's tensor lies in a GGUF file, for those who read it and those who write to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from adazeta.models.families.base import Family
from adazeta.models.gguf.file import GGUFFile

# Converters may join tensors by their rows. For each part: the joined tensor, and how many times
# its own size it starts before the end of that; 0 for the first part.
_JOINED = {
    "attn_q": ("attn_qkv", 0),
    "attn_k": ("attn_qkv", 2),
    "attn_v": ("attn_qkv", 1),
    "attn_qkv": ("attn_qkv_gate", 0),
    "attn_gate": ("attn_qkv_gate", 1),
    "ssm_beta": ("ssm_beta_alpha", 0),
    "ssm_alpha": ("ssm_beta_alpha", 1),
}


@dataclass(frozen=True)
class Place:
    name: str
    start: int = 0  # its first row, in a joined tensor
    rows: Tensor | None = None  # for each of the model's rows, the file's row after `start`
    columns: Tensor | None = None  # the same for its columns
    is_joined: bool = False


def place_of(family: Family, file: GGUFFile | None, name: str, shape: Sequence[int]) -> Place:
    """`name` is the tensor's own. With no file, no tensors are taken to be joined."""
    orders = family.stored_rows(name, shape[0]), family.stored_columns(name, shape[-1])
    words = name.split(".")
    if file and name not in file.tensors and len(words) == 4 and words[2] in _JOINED:
        words[2], from_the_end = _JOINED[words[2]]
        if whole := file.tensors.get(joined := ".".join(words)):
            start = from_the_end and whole.shape[0] - from_the_end * shape[0]
            return Place(joined, start, *orders, is_joined=True)
    return Place(name, 0, *orders)
