"""Which models the lane engine runs exactly, and the choice of engine."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from torch import nn
from transformers.pytorch_utils import Conv1D

from adazeta.engine.base import Engine
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.plain import PlainEngine
from adazeta.kernels.layout import KERNEL_DTYPES
from adazeta.models.budget import Budget
from adazeta.nn.families import family_of, model_type
from adazeta.nn.inject import CHILD, adapt_output, installation
from adazeta.nn.quantized import packed_weight
from adazeta.nn.sites import default_heads, device_of, linear_shape

logger = logging.getLogger(__name__)


def obstacle(model: Any) -> str | None:
    """Why the lane engine cannot run this model, or None if it can."""
    family, config = family_of(model), model.config
    if family is None or not type(model).__module__.startswith("transformers."):
        return f"it does not know the {model_type(model)} architecture of {type(model).__name__}"
    heads = default_heads(model)
    if heads and (family.causal or not type(model).__name__.endswith("SequenceClassification")):
        return f"it does not run the head of {type(model).__name__}"
    if not heads and model.get_output_embeddings() is None:
        return "the model has no head"
    if getattr(config, "use_bidirectional_attention" if family.causal else "is_decoder", False):
        return "the model attends in another direction than its family does"
    if len({tensor.device for tensor in model.parameters()}) > 1 or hasattr(model, "_hf_hook"):
        return "the model is spread over several devices"
    record = installation(model)
    if record is not None and record.heads != heads:
        return "it does not train modules_to_save"
    inside = set(model.base_model.get_submodule(family.blocks).modules())
    for path, module in model.named_modules():
        if CHILD in path.split("."):
            continue
        packed = packed_weight(module) is not None
        plain = packed or type(module) in (nn.Linear, Conv1D)
        if hasattr(module, CHILD) and not (plain and module in inside):
            return f"the adapter on {path} does not follow a linear layer in a block"
        if linear_shape(module) and not (
            (packed and module in inside)
            or (
                plain
                and type(module.weight) is nn.Parameter
                and module.weight.dtype in KERNEL_DTYPES
            )
        ):
            return f"it cannot read the weights of {path}"
        if module not in inside:
            continue
        hooks = [*module._forward_hooks.values(), *module._forward_pre_hooks.values()]
        # transformers leaves hooks of its own, which only record outputs.
        own = (adapt_output.__module__, "transformers.")
        if not all(str(getattr(hook, "__module__", "")).startswith(own) for hook in hooks):
            return f"{path} has a hook"
    return None


@contextlib.contextmanager
def open_engine(
    model: Any,
    backend: str = "auto",
    matmul: str | None = None,
    in_place: bool = False,
    budget: Budget | None = None,
) -> Iterator[Engine]:
    """The fastest engine for a model, which is in evaluation mode and the engine's meanwhile.

    `in_place` is for callers that use or change the model's weights while the engine is open.
    """
    modes = {module: module.training for module in model.modules()}
    model.eval()
    budget = budget or Budget.default(model.config, device_of(model))
    try:
        engine: Engine
        if reason := obstacle(model):
            noisy = " In 16 bits its gradients are noisy: prefer --dtype float32."
            logger.warning(
                "Using the slower plain path, not the fast engine: %s.%s",
                *(reason, noisy if model.dtype.itemsize < 4 else ""),
            )
            engine = PlainEngine(model, budget)
        else:
            engine = LaneEngine(model, backend, matmul, in_place, budget)
        with contextlib.closing(engine):
            yield engine
    finally:
        for module, training in modes.items():
            module.training = training
