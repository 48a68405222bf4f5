"""One forward pass of the stock model over a few tokens. It shows how the head is built, and gives
the result that the engine must reproduce.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adazeta.data.example import Example
from adazeta.engine.head import HeadLayout, Link, Pooling, Scale
from adazeta.engine.parts import GroupedExperts
from adazeta.errors import Unsupported, libraries_quiet
from adazeta.models.quantized import GGUFLinear, packed_product, packed_weight
from adazeta.models.structure import (
    Structure,
    default_heads,
    device_of,
    is_experts,
    is_norm,
    linear_shape,
)
from adazeta.ops.quantized_matmul import PackedWeight

_PROMPT, _ANSWER = 5, 4  # tokens
_FUNCTIONS: list[Link] = [F.gelu, torch.tanh, F.relu, F.silu]  # that a head calls with no module
# By block: the length of the tuple that it returns, or None if it returns a tensor.
Returns = dict[nn.Module, int | None]
# By a mixture's experts: those that each token chose, and their weights.
Routing = dict[nn.Module, tuple[Tensor, ...]]


@dataclass(frozen=True)
class Trace:
    head_layout: HeadLayout
    examples: Sequence[Example]  # the last is the one that was traced; packed, it has a neighbour
    features: Tensor  # [its reads, width]
    returns: Returns
    routing: Routing


@dataclass(frozen=True)
class _Call:
    module: nn.Module
    input: Tensor
    output: Tensor


def difference(found: Tensor, expected: Tensor) -> float:
    """Relative, and the median over tokens: in 16 bits a token may go to another expert."""
    if found.numel() != expected.numel():
        return float("inf")
    found, expected = (
        t.float().reshape(-1, expected.shape[-1]).nan_to_num(0, 0, 0) for t in (found, expected)
    )
    errors = (found - expected).norm(dim=1) / expected.norm(dim=1).clamp_min(1e-20)
    return float(errors.quantile(0.5))


def _is_same(found: Tensor, expected: Tensor) -> bool:
    rounding = max(torch.finfo(t.dtype).eps for t in (found, expected))
    return difference(found, expected) < max(2 * rounding, 1e-5)


def _examples(config: Any, text_config: Any, is_causal: bool) -> list[Example]:
    """Make examples of ordinary tokens, after a BOS token."""
    settings = vars(config) | vars(text_config)
    special = [v for name, v in settings.items() if name.endswith(("token_id", "token_index"))]
    ordinary = [i for i in range(min(text_config.vocab_size, 3000)) if i not in special]
    tokens = [ordinary[(389 * i + 211) % len(ordinary)] for i in range(2 * _PROMPT + _ANSWER)]
    if isinstance(bos := getattr(text_config, "bos_token_id", None), int):
        tokens[_PROMPT] = bos if bos < text_config.vocab_size else tokens[_PROMPT]
    neighbour, prompt, answer = tokens[: _PROMPT - 2], tokens[_PROMPT:-_ANSWER], tokens[-_ANSWER:]
    if not is_causal:
        return [Example(text, [[0]], read_at=1) for text in (neighbour, prompt + answer)]
    sources = (neighbour, prompt) if config.is_encoder_decoder else ((), ())
    return [
        Example(neighbour, [[0]], source=sources[0]),
        Example(prompt, [answer], source=sources[1]),
    ]


@contextlib.contextmanager
def _recording(modules: Sequence[nn.Module]) -> Iterator[list[_Call]]:
    calls: list[_Call] = []

    def note(module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        output = output if isinstance(output, Tensor) else output[0]
        is_given = inputs and isinstance(inputs[0], Tensor)
        calls.append(_Call(module, inputs[0] if is_given else output, output))

    with contextlib.ExitStack() as hooks:
        for module in modules:
            hooks.enter_context(module.register_forward_hook(note))
        yield calls


@contextlib.contextmanager
def _noting_returns(blocks: Sequence[nn.Module]) -> Iterator[Returns]:
    returns: Returns = {}

    def note(block: nn.Module, inputs: object, output: Any) -> None:
        returns[block] = None if isinstance(output, Tensor) else len(output)

    with contextlib.ExitStack() as hooks:
        for block in blocks:
            hooks.enter_context(block.register_forward_hook(note))
        yield returns


@contextlib.contextmanager
def _noting_routing(blocks: nn.Module) -> Iterator[Routing]:
    routing: Routing = {}
    with contextlib.ExitStack() as hooks:
        for experts in filter(is_experts, blocks.modules()):
            note = experts.register_forward_pre_hook(
                lambda m, given: routing.update({m: given[1:]})
            )
            hooks.enter_context(note)
        yield routing


@contextlib.contextmanager
def routed_as(stock: Trace, blocks: nn.Module) -> Iterator[None]:
    """Send the last tokens of an engine's pass to the experts that the stock pass chose. In 16 bits
    that pass's own rounding changes some choices, and then its result can be a third off.
    """

    def route(proxy: Any, given: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        both = zip(given[1:], stock.routing[proxy.original], strict=True)
        return given[0], *(torch.cat([own[: -len(its)], its.to(own.dtype)]) for own, its in both)

    with contextlib.ExitStack() as hooks:
        for module in blocks.modules():
            if isinstance(module, GroupedExperts) and stock.routing.get(module.original):
                hooks.enter_context(module.register_forward_pre_hook(route))
        yield


@contextlib.contextmanager
def _dequantizing(modules: Sequence[nn.Module]) -> Iterator[None]:
    """The engine quantizes only weights, where a library's own layer may round its inputs too."""

    def forward(weight: PackedWeight, bias: Any, x: Tensor) -> Tensor:
        y = packed_product(x.float(), weight)
        return (y if bias is None else y + bias).to(x.dtype)

    with contextlib.ExitStack() as undo:
        for module in modules:
            if (weight := packed_weight(module)) and "forward" not in vars(module):
                vars(module)["forward"] = partial(forward, weight, module.bias)
                undo.callback(vars(module).pop, "forward")
        yield


def _pooled(states: Tensor) -> dict[Pooling, Tensor]:
    """states: [1, tokens, width]"""
    return {"first": states[:, 0], "last": states[:, -1], "mean": states.mean(1)}


def _between(output: Tensor, following: Tensor) -> list[Link] | None:
    """What a head does, with no module, to make one module's output the next one's input."""
    if output.numel() != following.numel():
        return None
    if _is_same(output, following):
        return []
    factor = float(following.float().norm() / output.float().norm())
    links: list[Link] = [*_FUNCTIONS, Scale(factor)]
    best = min(links, key=lambda link: difference(link(output), following))
    return [best] if _is_same(best(output), following) else None


def _outer_links(hidden: Tensor, calls: Sequence[_Call]) -> tuple[list[Link], Pooling]:
    """Back from the last call's input to the trunk's output. Calls that lead nowhere are passed."""
    links, wanted = list[Link](), calls[-1].input
    for call in reversed(calls[:-1]):
        if (found := _between(call.output, wanted)) is not None:
            links, wanted = [call.module, *found, *links], call.input
    sources: dict[Pooling, Tensor] = {"each": hidden, **_pooled(hidden)}
    for pooling, states in sources.items():
        if (found := _between(states, wanted)) is not None:
            return [*found, *links], pooling
    raise Unsupported("its head is not a chain of norms, linear layers and activations")


def _logit_steps(config: Any, last: _Call, logits: Tensor) -> tuple[list[Link], float]:
    """A factor on the logits, as one on the features; and the soft cap."""
    raw, cap = last.output.float(), getattr(config, "final_logit_softcapping", None)
    if cap and _is_same((cap * (raw / cap).tanh()).to(last.output.dtype), logits):
        return [], float(cap)
    found = _between(last.output, logits)
    if found == [] or (found and isinstance(found[0], Scale) and last.module.bias is None):
        return found, 0.0
    raise Unsupported("it changes its logits after its output layer")


def _readout(
    model: Any, structure: Structure, calls: list[_Call], logits: Tensor
) -> tuple[HeadLayout, Tensor]:
    """Find the head's layout, and its features: [tokens, width], or [1, width] for a classifier."""
    end = next((i for i, call in enumerate(calls) if call.module is structure.trunk), None)
    linear = [i for i, call in enumerate(calls) if type(call.module) in (nn.Linear, GGUFLinear)]
    if end is None or not linear or linear[-1] < end:
        raise Unsupported("its head does not end in a linear layer")
    hidden, last = calls[end].output, calls[linear[-1]]
    assert isinstance(last.module, nn.Linear | GGUFLinear)
    inside = set(structure.blocks.modules())
    # A pooler runs within the trunk, on what is also the trunk's output.
    made = max((i for i in range(end) if _is_same(calls[i].output, hidden)), default=end)
    after = [
        c for c in calls[made + 1 : linear[-1] + 1] if c.module not in (*inside, structure.trunk)
    ]
    outer, pooling = _outer_links(hidden, after)
    features, softcap = last.input.flatten(0, -2), 0.0
    if not default_heads(model):
        scaling, softcap = _logit_steps(structure.config, last, logits)
        outer += scaling
        features = scaling[0](features) if scaling else features
    elif pooling == "each" and _is_same(last.output[:, -1], logits):  # as on a decoder
        pooling, features = "last", features[-1:]
    elif not _is_same(last.output, logits):
        raise Unsupported("it changes its logits after its output layer")
    return HeadLayout(outer, last.module, softcap, pooling), features


@torch.no_grad()
def trace(model: Any, structure: Structure, is_causal: bool) -> Trace:
    """Raises Unsupported."""
    classifies, device = bool(default_heads(model)), device_of(model)
    examples = _examples(model.config, structure.config, is_causal and not classifies)
    example, inside = examples[-1], set(structure.blocks.modules())
    ids = torch.tensor([[*example.prompt, *example.read_back(example.answers[0])]], device=device)
    inputs = {"input_ids": ids}
    if example.source:
        inputs = {"input_ids": ids.new_tensor([example.source]), "decoder_input_ids": ids}
    leaves = [
        module
        for module in model.modules()
        if linear_shape(module) or is_norm(module) or not (module in inside or module._modules)
        if not isinstance(module, nn.Dropout | nn.Identity | nn.Embedding | nn.ModuleList)
    ]
    with contextlib.ExitStack() as stack:
        calls = stack.enter_context(_recording([*leaves, structure.trunk]))
        blocks = [*structure.blocks, *(structure.encoder_blocks or [])]
        returns = stack.enter_context(_noting_returns(blocks))
        routing = stack.enter_context(_noting_routing(structure.blocks))
        stack.enter_context(_dequantizing(leaves))
        stack.enter_context(libraries_quiet())
        stack.enter_context(torch.autocast(device.type, enabled=False))
        logits = model(**inputs, attention_mask=torch.ones_like(inputs["input_ids"]))[0]
    head_layout, features = _readout(model, structure, calls, logits)
    if head_layout.classifies:
        return Trace(
            head_layout, [replace(e, read_at=0) for e in examples], features, returns, routing
        )
    first = example.read_at % len(example.prompt)
    return Trace(head_layout, examples, features[first : first + example.reads], returns, routing)
