"""`export`: a run's adapters in a format that other tools serve, checked against the run's own."""

from __future__ import annotations

import gc
import logging
import os
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from adazeta.compat import fast_format_1
from adazeta.data.shapes.chat import CHAT
from adazeta.data.shapes.completion import COMPLETION
from adazeta.data.task import Task
from adazeta.errors import InputError, RunError, libraries_quiet
from adazeta.integrations.export import gguf_lora, merged, peft_folder
from adazeta.integrations.export.base_files import add_stop_tokens
from adazeta.integrations.export.placing import check_place, placed
from adazeta.integrations.export.prompts import Prompt, fixed_ending, sample_prompts
from adazeta.integrations.export.served_class import served_model
from adazeta.integrations.export.tuned import Tuned, logits_of
from adazeta.models.loading import Loaded, load_model
from adazeta.models.preview import head_outputs
from adazeta.nn import peft_format, storage
from adazeta.nn.inject import add_adapters, remove_adapters, set_window, trains_to_loras
from adazeta.nn.record import AdapterRecord
from adazeta.reports.card import export_card
from adazeta.runtime.files import write_atomically
from adazeta.settings import ExportSettings
from adazeta.training.going_on import Adapters, with_base_model
from adazeta.training.run_files import CARD_FILE

logger = logging.getLogger(__name__)

_SECOND_CARD = "TUNING.md"  # where the base model has a card of its own
# Of the logits' spread: how far an export may be off. llama.cpp rounds its activations to 8 bits.
_EXACT, _ROUNDED = 1e-3, 0.5


@dataclass(frozen=True)
class Exported:
    output: str
    difference: float | None  # the largest between the export's logits and the run's, if checked
    unchecked: str | None  # why not


def export_adapters(
    model: str | os.PathLike[str],
    adapter: str | os.PathLike[str],
    format: str,
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    dtype: str = "auto",
    trust_remote_code: bool = False,
) -> dict[str, Any]:
    """What `adazeta export` does. `format` is "peft", "gguf" or "merged".

    Returns `output`, and either the `difference` that the check found or why it went `unchecked`.
    """
    given: dict[str, Any] = {"model": model, "adapter": adapter, "format": format, "output": output}
    given |= {"overwrite": overwrite, "dtype": dtype, "trust_remote_code": trust_remote_code}
    return asdict(export(ExportSettings(**given)))


def _refuse_inexact(record: AdapterRecord, folder: Path, format: str) -> None:
    if record.kind == "placed":
        raise InputError("These layers were placed by hand, and no LoRA equals them.")
    if record.kind == "probe":
        raise InputError("A linear probe cannot be exported. Train with --method adazeta or lora.")
    if record.kind == "full" and format != "merged":
        raise InputError("This run changed all the weights, and has no LoRA. Use --format merged.")
    if record.kind == "tt" and not fast_format_1.in_linear_range(
        storage.read_tensors(folder / storage.WEIGHTS_FILE)[0]
    ):
        raise InputError(
            "These are the paper's tensor-train adapters. They have a ReLU, so no LoRA equals "
            "them. Train with --recipe fast or --method mezo-lora, or use "
            "TTAdapterConfig(linear=True)."
        )
    has_bias = record.kind == "tt" or getattr(record.config, "bias", False)
    if format == "merged" and (record.window or has_bias):
        what = "act only from a prompt's end on" if record.window else "have a bias"
        raise InputError(
            f"These adapters {what}, so they cannot be merged. Train with --plain-lora, or use "
            "--format peft."
        )
    if format == "gguf" and has_bias:
        raise InputError(
            "These adapters have a bias, which llama.cpp's LoRA lacks. Train anew with "
            "--plain-lora, or use --format peft."
        )


def _head_size(folder: Path) -> int:
    """Of a peft adapter. Its head's last layer is the one with the fewest outputs."""
    tensors = storage.read_tensors(folder / peft_format.WEIGHTS_FILE)[0]
    return min((len(t) for name, t in tensors.items() if ".lora_" not in name), default=0)


def _load_base(
    settings: ExportSettings, record: AdapterRecord, task: Task | None, name: str | None
) -> Loaded:
    head, outputs = (task.head, task.outputs) if task else (None, 0)
    own = replace(settings, model=name or settings.model, max_length=record.max_length)
    if task is None and head_outputs(own):
        head = "classifier"
    if record.has_head:
        head, outputs = "classifier", _head_size(storage.adapter_folder(settings.adapter))
    # peft and a merge both need linear layers of floats.
    return load_model(own, outputs, dtype=record.dtype, head=head, dense=settings.format != "gguf")


def _as_lora(model: Any, record: AdapterRecord, path: Path) -> None:
    """Tensor trains in their linear range become the LoRAs that they equal."""
    stored = dict(storage.adapter_state(model))
    converted = fast_format_1.as_low_rank(remove_adapters(model), stored)
    add_adapters(model, fast_format_1.low_rank_config(stored))
    storage.copy_strictly(converted, storage.adapter_state(model), path)
    set_window(model, record.window)


def _tuned(
    loaded: Loaded, record: AdapterRecord, task: Task | None, folder: Path
) -> tuple[Tuned, list[Prompt], Tensor]:
    """And a few prompts, with the logits that the export has to give for them."""
    model = storage.load_adapters(loaded.model.eval(), folder)
    # Adapters from a loop of the user's own come with no task.
    converses = loaded.tokenizer.chat_template and loaded.head == "causal" and not record.window
    task = task or Task(kind=CHAT if converses else COMPLETION, prompt="{text}", head=loaded.head)
    prompts = sample_prompts(task, loaded.tokenizer, loaded.max_length)
    examples = [prompt.example for prompt in prompts]
    invocation = fixed_ending(task, examples, record.window) if record.window else []
    expected = logits_of(model, examples)
    if record.kind == "tt":
        _as_lora(model, record, folder)
    elif record.kind == "linear-tt":
        trains_to_loras(model)
    if task.labels and task.head == "classifier":
        model.config.id2label = dict(enumerate(task.labels))
        model.config.label2id = {label: index for index, label in enumerate(task.labels)}
    return Tuned(model, loaded.tokenizer, task, invocation), prompts, expected


def _difference(found: Tensor, expected: Tensor, is_exact: bool) -> float:
    difference = float((found - expected).abs().max())
    spread = max(float((expected - expected.mean(1, keepdim=True)).abs().max()), 1.0)
    if not difference <= (_EXACT if is_exact else _ROUNDED) * spread:
        raise RunError(
            f"The export's logits are {difference:.3g} off the run's, so nothing was written."
        )
    return difference


def _write(tuned: Tuned, settings: ExportSettings, path: Path, card: str) -> None:
    if settings.format == "gguf":
        gguf_lora.write(tuned, path)
        return
    if settings.format == "peft":
        peft_folder.write(tuned.model, path, tuned.invocation)
        add_stop_tokens(path, tuned)
    else:
        merged.write(tuned, path)
    write_atomically(path / (_SECOND_CARD if (path / CARD_FILE).exists() else CARD_FILE), card)


def export(settings: ExportSettings) -> Exported:
    if not isinstance(settings.model, str):
        raise InputError(
            "Give the base model's name or folder: an export loads it anew to check it."
        )
    settings = with_base_model(settings)
    adapters, output = Adapters.at(settings.adapter), Path(settings.output).expanduser()
    folder, record, task, format = adapters.folder, adapters.record, adapters.task, settings.format
    _refuse_inexact(record, folder, format)
    check_place(
        output, format == "gguf", settings.overwrite, [Path(settings.model).expanduser(), folder]
    )
    if record.quantize:
        logger.warning(
            "The run's base model was quantized to %s. The export is checked on the model as it "
            "is given, whose answers differ a little from those.",
            record.quantize,
        )
    tuned, prompts, expected = _tuned(
        _load_base(settings, record, task, None), record, task, folder
    )
    dtype, window, ending = tuned.dtype, len(tuned.invocation), tuned.ending
    served = type(served_model(tuned.model))
    is_ours, card = (
        served is type(tuned.model),
        export_card(settings, task, served.__name__, bool(window)),
    )

    def load(name: str) -> Any:
        if is_ours:
            return _load_base(settings, record, task, name).model.eval()
        with libraries_quiet():
            return served.from_pretrained(name, dtype=dtype)

    with placed(output.resolve()) as path:
        _write(tuned, settings, path, card)
        del tuned
        gc.collect()  # the check loads a model of its own
        examples = [prompt.example for prompt in prompts]
        if format == "gguf":
            found = gguf_lora.read_back(path, prompts, settings.model, window, ending)
        elif format == "peft":
            found = peft_folder.read_back(path, examples, partial(load, settings.model))
        else:
            found = logits_of(load(str(path)), examples)
        if isinstance(found, str):
            exported = Exported(str(output), None, found)
        else:
            is_exact = dtype == "float32" and format != "gguf"
            exported = Exported(str(output), _difference(found, expected, is_exact), None)
    if window:
        logger.warning(
            "This is an activated LoRA, which acts from a prompt's last token on. peft and "
            "llama-server know that; other tools would apply it to every token, and be wrong. For "
            "those, train with --plain-lora."
        )
    return exported
