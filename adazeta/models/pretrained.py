"""Reading a checkpoint through transformers. Never a pickle, and one message for a failure."""

from __future__ import annotations

import contextlib
import copy
import errno
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers.models.auto import modeling_auto

from adazeta.errors import InputError, RunError, first_line, is_out_of_memory, libraries_quiet
from adazeta.models import gguf_cache
from adazeta.models.heads import Head
from adazeta.nn.families import FAMILIES


@contextlib.contextmanager
def failure_named(name: str) -> Iterator[None]:
    """transformers and its formats raise errors of many types."""
    try:
        with libraries_quiet():
            yield
    except Exception as error:
        if (
            isinstance(error, InputError | RunError)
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
        elif isinstance(error, ImportError):
            cause = f"it needs a package that is not installed. ({first_line(error)})"
        elif not Path(name).exists():
            cause = (
                "it is not a folder or a file here, and the hub does not give it. Check the name "
                f"and the network. ({first_line(error)})"
            )
        else:
            cause = f"a file is missing, cut short or not a model's. ({first_line(error)})"
        raise InputError(f"The model {name} cannot be loaded: {cause}") from None


def is_encoder(config: Any) -> bool:
    if config.model_type in FAMILIES:
        return not FAMILIES[config.model_type].causal and not getattr(config, "is_decoder", False)
    masked = config.model_type in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES
    causal = any(name.endswith(("CausalLM", "LMHeadModel")) for name in config.architectures or ())
    return masked and not causal


def _language_model(config: Any) -> Any:
    encoder = is_encoder(config)
    return transformers.AutoModelForMaskedLM if encoder else transformers.AutoModelForCausalLM


def load_weights(source: str, config: Any, classes: int, head: Head | None, **options: Any) -> Any:
    def load(auto: Any, **more: Any) -> tuple[Any, list[str]]:
        model, info = auto.from_pretrained(
            source, use_safetensors=True, output_loading_info=True, **options, **more
        )
        return model, sorted(info["missing_keys"])

    if head != "classifier":
        model, missing = load(_language_model(config))
    if head == "classifier" or (missing and is_encoder(config)):
        size = {} if classes in (0, config.num_labels) else {"num_labels": classes}
        auto = transformers.AutoModelForSequenceClassification
        model, missing = load(auto, ignore_mismatched_sizes=True, **size)
        inside = f"{model.base_model_prefix}."
        missing = [key for key in missing if key.startswith(inside) and ".pooler." not in key]
    if missing:
        raise InputError(f"The model {source} lacks {len(missing)} weights, such as {missing[0]}.")
    return model


def checked_name(name: str) -> str:
    """Of a model that is no GGUF file."""
    path = Path(name).expanduser()
    if path.is_file():
        raise InputError(f"The model {path} is a file. Give its folder, or a .gguf file.")
    if (path / "adazeta.json").exists():
        raise InputError(f"{path} holds adapters. Give it as --adapter, and its base as --model.")
    return str(path)


def locate(name: str, gguf_dtype: Callable[[], torch.dtype]) -> str:
    """What to give transformers: a hub id or a folder."""
    if name.lower().endswith(".gguf"):
        return str(gguf_cache.converted(Path(name).expanduser(), gguf_dtype()))
    return checked_name(name)


def skeleton(config: Any, trust_remote_code: bool) -> Any:
    """The model with no weights."""
    auto = _language_model(config)
    with torch.device("meta"):
        return auto.from_config(copy.deepcopy(config), trust_remote_code=trust_remote_code)
