"""A base model with adapters in it, loaded as their run had it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from adazeta.models.heads import Head
from adazeta.models.loading import Loaded, load_model
from adazeta.nn import storage
from adazeta.runtime.ranks import Ranks
from adazeta.settings import InferenceSettings
from adazeta.training.going_on import Adapters

Settings = TypeVar("Settings", bound=InferenceSettings)


def as_trained(settings: Settings, adapters: Adapters | None) -> Settings:
    """What the flags leave open is as the adapters' run had it."""
    if adapters is None:
        return settings
    record = adapters.record
    # A type that is named keeps to floats, as that run did.
    names_dtype = record.dtype and not record.integers and settings.dtype == "auto"
    return replace(
        settings,
        dtype=str(record.dtype) if names_dtype else settings.dtype,
        max_length=settings.max_length or record.max_length,
        quantize=settings.quantize or record.quantize,
    )


def load_tuned(
    settings: InferenceSettings,
    adapters: Adapters | None,
    outputs: int = 0,
    head: Head | None = None,
    texts: Iterable[str] = (),
    ranks: Ranks | None = None,
) -> Loaded:
    """A linear probe is only checked against the model: it is no part of one."""
    if adapters is None:
        return load_model(settings, outputs, head=head, texts=texts, ranks=ranks)
    record, head = adapters.record, "classifier" if adapters.have_head else None
    dense = record.kind == "full"
    loaded = load_model(
        settings, outputs, dtype=record.dtype, head=head, texts=texts, ranks=ranks, dense=dense
    )
    if record.kind == "probe":
        storage.check_base_model(loaded.model, record.base_model, adapters.folder)
    else:
        storage.load_adapters(loaded.model, adapters.folder, backend=settings.backend)
    return loaded
