"""Finding the parts of a transformers model from its structure."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from adazeta.nn.families import SIDE_BRANCHES

ADAPTER = "adazeta"  # an adapter's name in the module that it follows
# A layer may be as wide as the residual stream by chance, and yet read it.
_READS = re.compile(r"([qkv]|query|key|value|gate|up|in|x|dt)(_proj|_lin)?|fc1|lin1|w[13]|wi(_\d)?")


def linear_shape(module: nn.Module) -> tuple[int, int] | None:
    """(in, out) of a linear layer, GPT-2's transposed Conv1D included."""
    for names in (("in_features", "out_features"), ("nx", "nf")):
        inputs, outputs = (getattr(module, name, None) for name in names)
        if isinstance(inputs, int) and isinstance(outputs, int):
            return inputs, outputs
    return None


def is_norm(module: object) -> bool:
    return "Norm" in type(module).__name__


def is_experts(module: nn.Module) -> bool:
    """A mixture's experts, whose matrices are stacked in tensors of three axes."""
    return type(module).__name__.endswith("Experts") and not isinstance(module, nn.ModuleList)


def takes_one_expert_at_a_time(module: nn.Module) -> bool:
    """Whether it has transformers' eager loop, which only indexes its stacked matrices."""
    return is_experts(module) and hasattr(module, "has_gate")


def linear_layers(module: nn.Module, path: str = "") -> Iterator[tuple[str, nn.Module]]:
    """With their paths. What a linear layer holds, such as its adapter, is not looked into."""
    if linear_shape(module):
        yield path, module
        return
    for name, child in module.named_children():
        if name != ADAPTER:
            yield from linear_layers(child, f"{path}.{name}" if path else name)


@dataclass(frozen=True)
class Anatomy:
    trunk: Any  # from token ids to the last hidden state; of an encoder-decoder, the decoder
    blocks: nn.ModuleList
    path: str  # of the blocks, in the model
    encoder: Any = None  # of an encoder-decoder
    encoder_blocks: nn.ModuleList | None = None

    @property
    def config(self) -> Any:
        return self.trunk.config

    def layers(self) -> list[str]:
        """Every linear layer in the blocks."""
        return [path for path, _ in linear_layers(self.blocks, self.path)]

    def possible_writers(self) -> list[list[str]]:
        """For each attention, feed-forward network or other part of a block, the linear layers
        that might be the one that writes to the residual stream.
        """
        return [
            [f"{self.path}.{index}.{path}" for path in paths]
            for index, block in enumerate(self.blocks)
            for paths in _possible_writers(block, self.config.hidden_size)
        ]


def _sublayers(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
    for name, child in module.named_children():
        if isinstance(child, nn.ModuleList):  # as T5 keeps them
            yield from _sublayers(child, f"{prefix}{name}.")
        elif name not in (*SIDE_BRANCHES, ADAPTER, "intermediate"):
            yield prefix + name, child


def _possible_writers(block: nn.Module, width: int) -> Iterator[list[str]]:
    for name, sublayer in _sublayers(block):
        fitting = [
            path
            for path, layer in linear_layers(sublayer, name)
            if (linear_shape(layer) or (0, 0))[1] == width and "experts" not in path.split(".")
            if not _READS.fullmatch(path.rpartition(".")[2])
        ]
        if fitting:
            yield fitting


def is_model(module: nn.Module) -> bool:
    """Whether it is a transformers model. This layer does not import that library."""
    return any(kind.__name__ == "PreTrainedModel" for kind in type(module).__mro__)


def _stacks(module: nn.Module, path: str, owner: Any) -> Iterator[Anatomy]:
    """Each outermost list of blocks, with the innermost transformers model around it."""
    owner = module if is_model(module) else owner
    for name, child in module.named_children():
        inner = f"{path}.{name}" if path else name
        if not isinstance(child, nn.ModuleList):
            yield from _stacks(child, inner, owner)
        elif owner is not None and len(child) and len(list(linear_layers(child[0]))) > 1:
            yield Anatomy(owner, child, inner)


def _reads_tokens(stack: Anatomy) -> bool:
    """A vision or audio tower does not."""
    vocabulary = getattr(stack.config, "vocab_size", None)
    tables = (m for m in stack.trunk.modules() if isinstance(m, nn.Embedding))
    has_width = getattr(stack.config, "hidden_size", None) is not None
    return has_width and any(table.num_embeddings == vocabulary for table in tables)


def anatomy_of(model: nn.Module) -> Anatomy | None:
    """Of a transformers model, or of a module that holds one. None if it has no list of blocks."""
    stacks = list(filter(_reads_tokens, _stacks(model, "", None)))
    if not stacks:
        return None
    outermost: Any = next(filter(is_model, model.modules()))
    if getattr(outermost.config, "is_encoder_decoder", False) and len(stacks) > 1:
        return replace(stacks[-1], encoder=stacks[0].trunk, encoder_blocks=stacks[0].blocks)
    return max(stacks, key=lambda stack: len(stack.layers()))
