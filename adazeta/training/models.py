"""Loading a base model and its tokenizer. Never a pickle, and remote code only on request."""

from __future__ import annotations

import contextlib
import errno
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers.models.auto import modeling_auto

from adazeta.errors import InputError, first_line, is_out_of_memory, libraries_quiet
from adazeta.nn.families import FAMILIES, family_of
from adazeta.nn.sites import default_heads
from adazeta.ops.backend import resolve
from adazeta.ops.matmul import cpu_rates
from adazeta.settings import CommonSettings
from adazeta.tasks.task import Head
from adazeta.training import gguf_cache
from adazeta.training.host import pick_device

DEFAULT_MAX_LENGTH = 2048


@dataclass(frozen=True)
class Loaded:
    model: Any
    tokenizer: Any
    head: Head
    max_length: int


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def fast_dtype(stored: torch.dtype, device: torch.device, backend: str) -> torch.dtype:
    """16 bits where they are faster, or where the checkpoint has no more and they are as fast."""
    if device.type == "cuda":
        with torch.cuda.device(device):
            native_bf16 = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native_bf16 and stored != torch.float16 else torch.float16
    if device.type != "cpu":
        return torch.float32

    def speedup(dtype: torch.dtype) -> float:
        rates, wide = cpu_rates(dtype, backend), cpu_rates(torch.float32, backend)
        # The native matmul does fp32 arithmetic on either type: a difference there is noise.
        return max(1.0 if name == "native" else rates[name] / max(wide.values()) for name in rates)

    if speedup(torch.bfloat16) > 1.4:
        return torch.bfloat16
    return stored if stored.itemsize == 2 and speedup(stored) > 0.8 else torch.float32


@contextlib.contextmanager
def _failure_named(name: str) -> Iterator[None]:
    """transformers and its formats raise errors of many types."""
    try:
        with libraries_quiet():
            yield
    except Exception as error:
        if (
            isinstance(error, InputError)
            or is_out_of_memory(error)
            or getattr(error, "errno", 0) == errno.ENOSPC
        ):
            raise
        text = str(error)
        if "trust_remote_code" in text:
            cause = "it needs its own code to run. If you trust that, pass --trust-remote-code."
        elif "model.safetensors" in text and "no file named" in text.lower().replace(
            "a file", "no file"
        ):
            cause = (
                "it has no safetensors weights. Pickles (.bin, .pt) can run code, and are not read."
            )
        elif not Path(name).exists():
            cause = (
                "it is not a folder or a file here, and the hub does not give it. Check the name "
                f"and the network. ({first_line(error)})"
            )
        else:
            cause = f"a file is missing, cut short or not a model's. ({first_line(error)})"
        raise InputError(f"The model {name} cannot be loaded: {cause}") from None


def _is_encoder(config: Any) -> bool:
    if config.model_type in FAMILIES:
        return not FAMILIES[config.model_type].causal and not getattr(config, "is_decoder", False)
    masked = config.model_type in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES
    causal = any(name.endswith(("CausalLM", "LMHeadModel")) for name in config.architectures or ())
    return masked and not causal


def _load_weights(source: str, config: Any, classes: int, head: Head | None, **options: Any) -> Any:
    def load(auto: Any, **more: Any) -> tuple[Any, list[str]]:
        model, info = auto.from_pretrained(
            source, use_safetensors=True, output_loading_info=True, **options, **more
        )
        return model, sorted(info["missing_keys"])

    if not _is_encoder(config):
        model, missing = load(transformers.AutoModelForCausalLM)
    elif head != "classifier":
        model, missing = load(transformers.AutoModelForMaskedLM)
    if _is_encoder(config) and (head == "classifier" or missing):
        auto = transformers.AutoModelForSequenceClassification
        model, missing = load(auto, num_labels=max(classes, 2), ignore_mismatched_sizes=True)
        inside = f"{model.base_model_prefix}."
        missing = [key for key in missing if key.startswith(inside) and ".pooler." not in key]
    if missing:
        raise InputError(f"The model {source} lacks {len(missing)} weights, such as {missing[0]}.")
    return model


def _load(
    settings: CommonSettings, dtype: str, classes: int, head: Head | None, device: torch.device
) -> tuple[Any, Any]:
    def choose(stored: object, fast_engine: bool = True) -> torch.dtype:
        if dtype != "auto":
            named: torch.dtype = getattr(torch, dtype)
            return named
        if not fast_engine and device.type == "cpu":
            return torch.float32
        stored = stored if isinstance(stored, torch.dtype) else torch.float32
        return fast_dtype(stored, device, settings.backend)

    source, chosen = str(Path(settings.model).expanduser()), None
    if source.lower().endswith(".gguf"):
        if not Path(source).is_file():
            raise InputError(f"The model {source} does not exist.")
        source = str(gguf_cache.converted(Path(source), chosen := choose(None)))
    elif Path(source).is_file():
        raise InputError(f"The model {source} is a file. Give its folder, or a .gguf file.")
    elif (Path(source) / "adazeta.json").exists():
        raise InputError(f"{source} holds adapters. Give it as --adapter, and its base as --model.")
    trust = {"trust_remote_code": settings.trust_remote_code}
    config = transformers.AutoConfig.from_pretrained(source, **trust)
    tokenizer = transformers.AutoTokenizer.from_pretrained(source, **trust)
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise InputError(f"The model {source} has no tokenizer files.")
    chosen = chosen or choose(config.dtype, config.model_type in FAMILIES)
    model = _load_weights(source, config, classes, head, dtype=chosen, device_map=device, **trust)
    model.name_or_path = settings.model
    for tensor in model.parameters():  # no one else has a view, so the engine may free its pages
        tensor.adazeta_unshared = True
    return model, tokenizer


def load_model(
    settings: CommonSettings,
    classes: int = 0,
    *,
    dtype: str | None = None,
    head: Head | None = None,
    tokenizer: Any = None,
) -> Loaded:
    """`dtype` stands in for auto. An encoder with no head gets one of `classes` outputs."""
    model = settings.model
    if isinstance(model, str):
        device = pick_device(settings.device)
        resolve("noise", settings.backend, device)
        dtype = dtype if dtype and settings.dtype == "auto" else settings.dtype
        with _failure_named(model), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)  # for a new head
            model, own_tokenizer = _load(settings, dtype, classes, head, device)
        tokenizer = tokenizer or own_tokenizer
    elif not isinstance(model, transformers.PreTrainedModel) or tokenizer is None:
        raise InputError(
            "model must be a name or a path, or a transformers model with a tokenizer."
        )
    elif settings.dtype not in ("auto", dtype_name(model.dtype)) or settings.device != "auto":
        raise InputError("A model that is loaded already keeps its dtype and device.")
    head = (
        "classifier"
        if default_heads(model)
        else "masked"
        if _is_encoder(model.config)
        else "causal"
    )
    if len(tokenizer) > model.get_input_embeddings().num_embeddings + len(
        tokenizer.added_tokens_decoder
    ):
        raise InputError("The tokenizer has more tokens than the model: it is another model's.")
    family = family_of(model)
    positions = getattr(model.config, "max_position_embeddings", None) or 2**31
    if family is not None and family.positions_follow_padding:
        positions -= model.config.pad_token_id + 1
    return Loaded(model, tokenizer, head, min(settings.max_length or DEFAULT_MAX_LENGTH, positions))
