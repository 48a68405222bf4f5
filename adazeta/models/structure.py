"""The parts of a transformers model, found from its structure; and, by model type, the few facts
that the structure does not show.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import nn

# The next token, the token under a mask, an output of a classification head, or the next token of
# a decoder whose encoder has read the prompt.
Head = Literal["causal", "masked", "classifier", "seq2seq"]
# Their first position is the pad id + 1.
POSITIONS_FOLLOW_PADDING = ("roberta", "xlm-roberta", "camembert", "mpnet", "longformer")
# Parts of Gemma 3n's and 4's blocks that are as wide as the residual stream, and lie beside it.
SIDE_BRANCHES = ("altup", "laurel", "per_layer_projection")

# peft refuses a LoRA on their `out_proj`, whose weight Mamba's kernels read themselves.
MAMBAS = ("falcon_h1", "falcon_mamba", "mamba", "mamba2", "nemotron_h")

ADAPTER = "adazeta"  # an adapter's name in the module that it follows
# A layer may be as wide as the residual stream by chance, and yet read it.
_READS = re.compile(r"([qkv]|query|key|value|gate|up|in|x|dt)(_proj|_lin)?|fc1|lin1|w[13]|wi(_\d)?")

_HEADED = ("Classification", "ForMultipleChoice", "ForQuestionAnswering")


@dataclass(frozen=True)
class Fusion:
    """How a family's block differs from Llama's: norm, rotary attention, norm, gated MLP."""

    windowed_by_config: bool = False  # else each attention module says if it has a window
    gemma: bool = False  # norms multiply by 1 + weight, and each output has a norm too


# The fused block replaces a block's own code, so a family is listed only once that has been read.
FUSIONS = {
    **dict.fromkeys(("llama", "qwen2", "qwen3", "ministral", "smollm3"), Fusion()),
    **dict.fromkeys(("mistral", "phi3"), Fusion(windowed_by_config=True)),
    "gemma3_text": Fusion(gemma=True),
}


def model_type(model: nn.Module) -> str:
    return str(getattr(getattr(model, "config", None), "model_type", "") or type(model).__name__)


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
    """Yield the linear layers with their paths. What a linear layer holds, such as its adapter, is
    not looked into.
    """
    if linear_shape(module):
        yield path, module
        return
    for name, child in module.named_children():
        if name != ADAPTER:
            yield from linear_layers(child, f"{path}.{name}" if path else name)


@dataclass(frozen=True)
class Structure:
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


def _stacks(module: nn.Module, path: str, owner: Any) -> Iterator[Structure]:
    """Each outermost list of blocks, with the innermost transformers model around it."""
    owner = module if is_model(module) else owner
    for name, child in module.named_children():
        inner = f"{path}.{name}" if path else name
        if not isinstance(child, nn.ModuleList):
            yield from _stacks(child, inner, owner)
        elif owner is not None and len(child) and len(list(linear_layers(child[0]))) > 1:
            yield Structure(owner, child, inner)


def _reads_tokens(stack: Structure) -> bool:
    """A vision or audio tower does not."""
    vocabulary = getattr(stack.config, "vocab_size", None)
    tables = (m for m in stack.trunk.modules() if isinstance(m, nn.Embedding))
    has_width = getattr(stack.config, "hidden_size", None) is not None
    return has_width and any(table.num_embeddings == vocabulary for table in tables)


def structure_of(model: nn.Module) -> Structure | None:
    """Find the structure of a transformers model, or of a module that holds one. None if it has no
    list of blocks.
    """
    stacks = list(filter(_reads_tokens, _stacks(model, "", None)))
    if not stacks:
        return None
    outermost: Any = next(filter(is_model, model.modules()))
    if getattr(outermost.config, "is_encoder_decoder", False) and len(stacks) > 1:
        return replace(stacks[-1], encoder=stacks[0].trunk, encoder_blocks=stacks[0].blocks)
    return max(stacks, key=lambda stack: len(stack.layers()))


def default_heads(model: nn.Module) -> list[str]:
    """The task head of a transformers model that has one, or that the module holds. A
    language-model head is pretrained.
    """
    for path, inner in model.named_modules():
        if is_model(inner):
            if not any(kind.__name__.endswith(_HEADED) for kind in type(inner).__mro__):
                return []
            base = inner.base_model
            children = inner.named_children() if base is not inner else ()
            names = [
                name for name, child in children if child is not base and list(child.parameters())
            ]
            return [f"{path}.{name}" if path else name for name in names]
    return []


def device_of(module: nn.Module) -> torch.device:
    """Return the device that a module's input goes to. If accelerate has offloaded its weights,
    that is not theirs.
    """
    device = next(module.parameters()).device
    if device.type != "meta":
        return device
    places = (getattr(vars(m).get("_hf_hook"), "execution_device", None) for m in module.modules())
    return next((torch.device(place) for place in places if place is not None), device)
