"""The choice of engine: the fastest that gives what the model's own forward pass gives."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from torch import nn
from transformers import PreTrainedModel
from transformers.pytorch_utils import Conv1D

from adazeta.engine.engine import Engine
from adazeta.engine.fused import can_fuse
from adazeta.engine.head import HeadLayout
from adazeta.engine.lanes import DESCRIPTIONS, LaneEngine, Level, MatmulChoice, is_swappable
from adazeta.engine.plain import PlainEngine
from adazeta.engine.tracing import Trace, difference, routed_as, trace
from adazeta.errors import InputError, RunError, Unsupported, first_line, is_out_of_memory
from adazeta.kernels.layout import KERNEL_DTYPES
from adazeta.models.budget import Budget
from adazeta.models.families import family_of
from adazeta.models.quantized import packed_weight
from adazeta.models.sources import is_encoder
from adazeta.models.streaming import Streamer
from adazeta.models.structure import (
    Structure,
    default_heads,
    device_of,
    linear_layers,
    structure_of,
)
from adazeta.nn.inject import CHILD, adapt_output, installation
from adazeta.runtime.memory import trim_heap

logger = logging.getLogger(__name__)


# How far the engine's features may be from the stock pass's. In 16 bits, that one rounds more.
_TOLERANCE = {4: 1e-3, 2: 0.15}
_OWN_HOOKS = adapt_output.__module__, Streamer.__module__


def _require_readable_layers(structure: Structure) -> None:
    for path, layer in linear_layers(structure.blocks, structure.path):
        weight = getattr(layer, "weight", None)
        stored = type(weight) is nn.Parameter and weight.dtype in KERNEL_DTYPES
        if not (packed_weight(layer) or (stored and isinstance(layer, nn.Linear | Conv1D))):
            raise Unsupported(f"it cannot read the weights of {path}")


def _require_plain_blocks(model: Any, structure: Structure) -> None:
    stacks = [structure.blocks, *([structure.encoder] if structure.encoder else [])]
    inside = {module for stack in stacks for module in stack.modules()}
    for path, module in model.named_modules():
        if CHILD in module._modules and not (is_swappable(module) and module in inside):
            raise Unsupported(f"the adapter on {path} does not follow a linear layer in a block")
        hooks = [*module._forward_hooks.values(), *module._forward_pre_hooks.values()]
        homes = [str(getattr(hook, "__module__", "")) for hook in hooks if module in inside]
        # transformers leaves hooks of its own, which only record outputs.
        if not all(home.startswith((*_OWN_HOOKS, "transformers.")) for home in homes):
            raise Unsupported(f"{path} has a hook")


def _checked_structure(model: Any) -> Structure:
    """What can be told with no forward pass."""
    structure, heads = structure_of(model), default_heads(model)
    if structure is None or not isinstance(model, PreTrainedModel):
        raise Unsupported(f"it finds no transformer blocks in {type(model).__name__}")
    if heads and not type(model).__name__.endswith("SequenceClassification"):
        raise Unsupported(f"it does not run the head of {type(model).__name__}")
    if not heads and model.get_output_embeddings() is None:
        raise Unsupported("the model has no head")
    if len({tensor.device for tensor in model.parameters()}) > 1 or hasattr(model, "_hf_hook"):
        raise Unsupported("the model is spread over several devices")
    record = installation(model)
    if record is not None and record.heads != heads:
        raise Unsupported("it does not train modules_to_save")
    if record is not None and (record.window or getattr(record.config, "bias", False)):
        raise Unsupported("it does not run adapters that have a window or a bias")
    _require_readable_layers(structure)
    _require_plain_blocks(model, structure)
    return structure


def _levels(structure: Structure, head_layout: HeadLayout) -> list[Level]:
    """List the levels that are worth trying, fastest first."""
    family = family_of(structure.config)
    convolves = any(isinstance(module, nn.Conv1d) for module in structure.blocks.modules())
    can_pack = structure.trunk._supports_attention_backend and not (convolves or structure.encoder)
    if not (can_pack or (family and family.parts)):
        return ["padded"]
    fuses = head_layout.pooling != "mean" and all(map(can_fuse, structure.blocks))
    return ["fused", "packed", "padded"] if fuses else ["packed", "padded"]


def _error(engine: LaneEngine, stock: Trace) -> float:
    """Measure how far the engine's features are from the stock pass's, or 0 if those overflow."""
    is_rounded = engine.model.dtype.itemsize < 4 or engine.state.integers
    routing = routed_as(stock, engine.blocks)
    with (
        engine.swapped(),
        routing if is_rounded and engine.level == "packed" else contextlib.nullcontext(),
    ):
        hidden = engine.hidden(engine.pack(stock.examples))
        features = engine.head_layout.features(hidden)[0, -len(stock.features) :]
    return difference(features, stock.features) if stock.features.isfinite().all() else 0.0


def _compare(engine: LaneEngine, stock: Trace) -> None:
    error, mixers = _error(engine, stock), engine.state.attentions + engine.state.recurrences
    if engine.level != "padded" and mixers < len(engine.blocks):
        raise Unsupported("not all of its blocks go through transformers' attention interface")
    if error > _TOLERANCE[min(max(engine.model.dtype.itemsize, 2), 4)]:
        raise _Differs(f"the result is {error:.1%} off the model's own forward pass")


def _try_integers(engine: LaneEngine, stock: Trace, is_named: bool) -> None:
    """They are tried last, since their rounding would hide a fault."""
    engine.use_integers(engine.integers)
    if engine.integers and not is_named and (error := _error(engine, stock)) > _TOLERANCE[2]:
        logger.info("Multiplying in floats: in integers this model is %.0f%% off.", 100 * error)
        engine.use_integers(False)


class _Differs(Unsupported):
    pass


@contextlib.contextmanager
def _failure_as_unsupported() -> Iterator[None]:
    """A model's code may fail in any way on what it was not written for."""
    try:
        yield
    except (Unsupported, InputError, RunError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise Unsupported(
            f"a trial pass raised {type(error).__name__}: {first_line(error)}"
        ) from error


def _lane_engine(model: Any, backend: str, choice: MatmulChoice, budget: Budget) -> LaneEngine:
    """Open the engine at the fastest level that reproduces the model's own forward pass."""
    structure = _checked_structure(model)
    with _failure_as_unsupported():
        stock = trace(model, structure, is_causal=not is_encoder(model.config))
    levels = _levels(structure, stock.head_layout)
    while True:
        level = levels.pop(0)
        try:
            with _failure_as_unsupported(), contextlib.ExitStack() as trial:
                parts = model, structure, stock, level
                engine = LaneEngine(*parts, backend, choice, budget)
                trial.callback(engine.close)
                _compare(engine, stock)
                _try_integers(engine, stock, is_named=choice.name is not None)
                trial.pop_all()
                engine.release()
                trim_heap()  # of what the stock pass has left
                return engine
        except Unsupported as reason:
            if not levels:
                raise
            say = logger.warning if isinstance(reason, _Differs) else logger.info
            say("Using %s, not %s: %s.", DESCRIPTIONS[levels[0]], DESCRIPTIONS[level], reason)


@contextlib.contextmanager
def open_engine(
    model: Any,
    backend: str = "auto",
    matmul: str | None = None,
    in_place: bool = False,
    budget: Budget | None = None,
    integers: bool = False,
) -> Iterator[Engine]:
    """The fastest engine for a model, which is in evaluation mode and the engine's meanwhile.

    `in_place` is for callers that use or change the model's weights while the engine is open.
    `integers` is for those that probe no weights, or only in lanes.
    """
    modes = {module: module.training for module in model.modules()}
    model.eval()
    budget = budget or Budget.default(model.config, device_of(model))
    try:
        engine: Engine
        try:
            engine = _lane_engine(model, backend, MatmulChoice(matmul, in_place, integers), budget)
        except Unsupported as reason:
            logger.warning("Using the slower plain path, not the fast engine: %s.", reason)
            engine = PlainEngine(model, budget)
        with contextlib.closing(engine):
            yield engine
    finally:
        for module, training in modes.items():
            module.training = training
