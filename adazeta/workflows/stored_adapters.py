"""Adapters that a command is given, and loading a model with them as their run had it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from adazeta.compat.readings import recorded_task
from adazeta.data.task import Task
from adazeta.data.tokenize.template_choice import use_template
from adazeta.errors import InputError
from adazeta.models.loading import Loaded, load_model
from adazeta.models.names import is_on_the_hub
from adazeta.models.structure import Head
from adazeta.nn import peft_format, storage
from adazeta.nn.record import RECORD_FILE, AdapterRecord
from adazeta.runtime.ranks import Ranks
from adazeta.settings import ExportSettings, InferenceSettings, TrainSettings
from adazeta.training.run_files import warn_if_untrained

Settings = TypeVar("Settings", bound=TrainSettings | InferenceSettings | ExportSettings)
Asking = TypeVar("Asking", bound=InferenceSettings)


@dataclass(frozen=True)
class Adapters:
    folder: Path
    record: AdapterRecord
    task: Task | None

    @classmethod
    def at(cls, name: str) -> Adapters:
        folder = storage.adapter_folder(name)
        record = storage.record_of(folder)
        warn_if_untrained(folder, record)
        task = recorded_task(record.task, folder / RECORD_FILE) if record.task else None
        return cls(folder, record, task)

    @property
    def have_head(self) -> bool:
        return self.task.head == "classifier" if self.task else bool(self.record.has_head)


def with_base_model(settings: Settings) -> Settings:
    """A peft folder as --model stands for its base model with that adapter."""
    folder = Path(settings.model).expanduser() if isinstance(settings.model, str) else None
    if (
        folder is None
        or not peft_format.is_peft_folder(folder)
        or any(folder.glob("model*.safetensors"))
    ):
        return settings
    if not (base := storage.record_of(folder).base_model.name):
        raise InputError(
            f"{folder} names no base model. Give it as --adapter, and that as --model."
        )
    # A relative name was meant from where the adapter was trained, which is mostly beside it.
    base = (
        str(beside)
        if not Path(base).exists() and (beside := folder.parent / base).exists()
        else base
    )
    if (
        settings.adapter
        and not (storage.adapter_folder(settings.adapter) / storage.START_FILE).exists()
    ):
        raise InputError(
            f"{folder} is an adapter already, and {settings.adapter} did not go on from one. Give "
            f"--model {base}."
        )
    return replace(settings, model=base, adapter=settings.adapter or str(folder))


def start_of(settings: TrainSettings) -> Adapters | None:
    """The adapters that a new run begins with."""
    if settings.adapter is None:
        return None
    start = Adapters.at(settings.adapter)
    if start.record.config is None and not peft_format.is_peft_folder(start.folder):
        raise InputError(
            f"{start.folder} holds no adapters that a run can go on from. If it has all of a "
            f"model's weights, export them with --format merged, and give that as --model."
        )
    return start


def at_its_revision(settings: Settings, record: AdapterRecord) -> Settings:
    """The hub model that a run was trained on is taken at the revision that the run was given."""
    is_the_same = settings.model == record.base_model.name and is_on_the_hub(settings.model)
    return (
        replace(settings, revision=settings.revision or record.revision)
        if is_the_same
        else settings
    )


def as_trained(settings: Asking, adapters: Adapters | None) -> Asking:
    """What the flags leave open is as the adapters' run had it."""
    if adapters is None:
        return settings
    record = adapters.record
    # A type that is named keeps to floats, as that run did.
    names_dtype = record.dtype and not record.integers and settings.dtype == "auto"
    return replace(
        at_its_revision(settings, record),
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
    use_template(adapters.task, loaded.tokenizer)
    if record.kind == "probe":
        storage.check_base_model(loaded.model, record.base_model, adapters.folder)
    else:
        storage.load_adapters(loaded.model, adapters.folder, backend=settings.backend)
    return loaded
