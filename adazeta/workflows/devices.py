"""--device auto on a Mac, where the processor has our kernels and the GPU has only torch's."""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from typing import TypeVar

import torch
import transformers

from adazeta.data.example import Example
from adazeta.engine.open import open_engine
from adazeta.errors import first_line
from adazeta.methods.lora import adapter_gradients, default_config
from adazeta.models.budget import Budget, Costs
from adazeta.models.loading import fast_dtype
from adazeta.models.sources import explaining_load_errors, source_of
from adazeta.nn.inject import add_adapters
from adazeta.ops.matmul import remembered_rates
from adazeta.runtime.launcher import launched
from adazeta.settings import ModelSettings

logger = logging.getLogger(__name__)
Settings = TypeVar("Settings", bound=ModelSettings)

_TOKENS, _HEAD = 256, 64


def _steps_a_second(costs: Costs, device: torch.device) -> float:
    """Time the default's gradient on one block of random weights, as large as the model's are."""
    heads = max(costs.width // _HEAD, 1)
    inner = max(costs.weights // costs.width - 4 * heads * _HEAD, 3 * _HEAD) // 3
    sizes = {"hidden_size": heads * _HEAD, "intermediate_size": inner, "num_attention_heads": heads}
    config = transformers.AutoConfig.for_model(
        "llama", num_hidden_layers=1, vocab_size=_TOKENS, **sizes
    )
    dtype, times = fast_dtype(torch.bfloat16, device, "auto"), []
    with torch.random.fork_rng(devices=[]):
        model = transformers.AutoModelForCausalLM.from_config(config, dtype=dtype).to(device)
        add_adapters(model, default_config(model))
    budget, rows = Budget.default(config, device), [Example([0], [range(_TOKENS)])]
    with open_engine(model, in_place=True, budget=budget, integers=True) as engine:
        gradients = adapter_gradients(model, engine, budget)
        for _ in range(3):
            start, sums = time.perf_counter(), gradients.start()
            gradients.add(rows, lambda scores, _: -scores.sum())
            if not sums.isfinite().all():  # reading it also waits for the device
                raise RuntimeError("the gradient is not finite")
            times.append(time.perf_counter() - start)
    return 1 / min(times)


def _rates(costs: Costs) -> dict[str, float]:
    rates = {"cpu": _steps_a_second(costs, torch.device("cpu")), "mps": 0.0}
    try:
        rates["mps"] = _steps_a_second(costs, torch.device("mps", 0))
    except (RuntimeError, TypeError) as error:  # MPS lacks some operations and types
        logger.info("Not using the GPU: %s.", first_line(error))
    return rates


def with_device(settings: Settings) -> Settings:
    """Name MPS if it is the faster for this model. It has no kernels for quantized weights, and no
    collectives.
    """
    is_open = settings.device == settings.backend == "auto" and isinstance(settings.model, str)
    if (
        not (is_open and torch.backends.mps.is_available())
        or settings.quantize
        or launched()[1] > 1
    ):
        return settings
    with explaining_load_errors(settings.model):
        config = (source := source_of(settings)).config()
    if source.quantized_bytes() or getattr(config, "quantization_config", None):
        return settings
    costs = Costs.of(config)
    rates = remembered_rates(
        f"{costs.width}|{costs.weights}", ["cpu", "mps"], lambda: _rates(costs)
    )
    if rates["mps"] <= rates["cpu"]:
        return settings
    logger.info("Using the GPU, which is %.1fx as fast here.", rates["mps"] / rates["cpu"])
    return replace(settings, device="mps")
