"""What can be known of a model without reading its weights, and without writing anything."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from adazeta.models import pretrained
from adazeta.models.gguf_file import is_gguf
from adazeta.models.heads import Head
from adazeta.models.loading import Loaded
from adazeta.models.sources import source_of
from adazeta.models.stop_tokens import stop_tokens
from adazeta.nn.sites import default_heads
from adazeta.settings import CommonSettings


@dataclass(frozen=True)
class Preview:
    config: Any
    tokenizer: Any
    head: Head  # going by the config: a checkpoint may lack the head that it names
    stop_tokens: Sequence[int]  # at which its `generate` stops
    can_learn: Callable[[int], bool] = lambda token: True  # only the weights can say no

    @property
    def vocabulary(self) -> int:
        """How many tokens it has embeddings for."""
        return int(getattr(self.config.get_text_config(), "vocab_size", len(self.tokenizer)))

    @classmethod
    def of(cls, loaded: Loaded) -> Preview:
        model = loaded.model
        stops = stop_tokens(getattr(model, "generation_config", None))
        return cls(model.config, loaded.tokenizer, loaded.head, stops)


def _config(settings: CommonSettings) -> Any:
    with pretrained.failure_named(settings.model):
        return source_of(settings).config()


def _has_classifier(config: Any) -> bool:
    return any(name.endswith("ForSequenceClassification") for name in config.architectures or ())


def head_outputs(settings: CommonSettings) -> list[str] | None:
    """The names of its classification head's outputs, if it has such a head."""
    if not isinstance(settings.model, str):
        config = getattr(settings.model, "config", None)
        if config is None or not default_heads(settings.model):
            return None
    else:
        config = None if is_gguf(settings.model) else _config(settings)
        if config is None or not _has_classifier(config):
            return None
    return [str(config.id2label[index]) for index in sorted(config.id2label)]


def preview(settings: CommonSettings, tokenizer: Any = None) -> Preview:
    config = _config(settings) if isinstance(settings.model, str) else settings.model.config
    pretrained.require_language_model(config)
    if tokenizer is None:
        with pretrained.failure_named(settings.model):
            tokenizer = source_of(settings).tokenizer()
    if isinstance(settings.model, str):
        stops = stop_tokens(source_of(settings).generation_config(config))
    else:
        stops = stop_tokens(getattr(settings.model, "generation_config", None))
    if not pretrained.is_encoder(config):
        return Preview(config, tokenizer, pretrained.usual_head(config), stops)
    kinds = config.architectures or ["MaskedLM"]
    masked = kinds[0].endswith(("MaskedLM", "PreTraining"))
    return Preview(config, tokenizer, "masked" if masked else "classifier", stops)
