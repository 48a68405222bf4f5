"""What can be known of a model without reading its weights, and without writing anything."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import transformers

from adazeta.models import gguf_cache, pretrained
from adazeta.models.heads import Head
from adazeta.nn.sites import default_heads
from adazeta.settings import CommonSettings


@dataclass(frozen=True)
class Preview:
    config: Any
    tokenizer: Any
    head: Head  # going by the config: a checkpoint may lack the head that it names


def _is_gguf(name: str) -> bool:
    return name.lower().endswith(".gguf")


def _read(load: Callable[..., Any], settings: CommonSettings) -> Any:
    name, options = settings.model, {"trust_remote_code": settings.trust_remote_code}
    with pretrained.failure_named(name):
        path = Path(name).expanduser()
        if not _is_gguf(name):
            return load(pretrained.checked_name(name), **options)
        if folder := gguf_cache.any_conversion(path):
            return load(folder)
        return load(path.parent, gguf_file=path.name)


def _has_classifier(config: Any) -> bool:
    return any(name.endswith("ForSequenceClassification") for name in config.architectures or ())


def head_outputs(settings: CommonSettings) -> list[str] | None:
    """The names of its classification head's outputs, if it has such a head."""
    if not isinstance(settings.model, str):
        config = getattr(settings.model, "config", None)
        if config is None or not default_heads(settings.model):
            return None
    else:
        config = (
            None
            if _is_gguf(settings.model)
            else _read(transformers.AutoConfig.from_pretrained, settings)
        )
        if config is None or not _has_classifier(config):
            return None
    return [str(config.id2label[index]) for index in sorted(config.id2label)]


def preview(settings: CommonSettings, tokenizer: Any = None) -> Preview:
    is_name = isinstance(settings.model, str)
    config = (
        _read(transformers.AutoConfig.from_pretrained, settings)
        if is_name
        else settings.model.config
    )
    pretrained.require_language_model(config)
    tokenizer = tokenizer or _read(pretrained.load_tokenizer, settings)
    if not pretrained.is_encoder(config):
        return Preview(config, tokenizer, pretrained.usual_head(config))
    kinds = config.architectures or ["MaskedLM"]
    masked = kinds[0].endswith(("MaskedLM", "PreTraining"))
    return Preview(config, tokenizer, "masked" if masked else "classifier")
