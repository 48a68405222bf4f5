"""`export`: a run's adapters in a format that other tools serve, checked against the run's own."""

from __future__ import annotations

import gc
import logging
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor

from adazeta.compat import linear_range
from adazeta.data.example import Example
from adazeta.data.formats.chat import CHAT
from adazeta.data.formats.written import COMPLETION
from adazeta.data.task import Task
from adazeta.data.tokenize.template_choice import use_template
from adazeta.errors import InputError, RunError, libraries_quiet
from adazeta.export import gguf_lora, merged, merged_gguf, modelfile, peft_folder
from adazeta.export.card import export_card
from adazeta.export.merged import add_stop_tokens
from adazeta.export.output import check_place, placed
from adazeta.export.tuned import (
    Prompt,
    Tuned,
    fixed_ending,
    logits_of,
    sample_prompts,
    served_model,
)
from adazeta.models.conversion import stored_dtype
from adazeta.models.gguf.file import GGUFFile
from adazeta.models.loading import Loaded, dtype_name, head_outputs, load_model
from adazeta.models.sources import GGUF, explaining_load_errors, source_of
from adazeta.models.streaming import stream_all
from adazeta.nn import peft_format, storage
from adazeta.nn.inject import disable_adapters, installation, trains_to_loras
from adazeta.nn.record import AdapterRecord, public_name, read_record, write_record
from adazeta.runtime.files import for_the_shell, is_vacant, write_atomically
from adazeta.runtime.tensor_files import read_tensors, require_stored, write_tensors
from adazeta.settings import ExportSettings
from adazeta.training.run_files import CARD_FILE, LOG_FILE, Result, read_run
from adazeta.workflows.stored_adapters import Adapters, at_its_revision, with_base_model

logger = logging.getLogger(__name__)

_SECOND_CARD = "TUNING.md"  # where the base model has a card of its own
_FILES = "gguf", "merged-gguf"  # the other formats are folders
# Of the logits' spread: how far an export may be off. llama.cpp rounds its activations to 8 bits.
_EXACT, _ROUNDED = 1e-3, 0.5
_CLEAR_EFFECT = 0.1  # adapters that move the logits by so much cannot be hidden by rounding


@dataclass(frozen=True)
class Exported:
    output: str
    difference: float | None  # the largest between the export's logits and the run's, if compared
    unchecked: str | None  # why they were not
    verdict: str
    commands: Sequence[str] = ()  # that load a merged GGUF file


def export_adapters(
    model: str | os.PathLike[str],
    adapter: str | os.PathLike[str],
    format: str,
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    dtype: str = "auto",
    trust_remote_code: bool = False,
    quantize: str | None = None,
    keep_size: bool = False,
    revision: str | None = None,
) -> dict[str, Any]:
    """Do what `adazeta export` does. `format` is "merged-gguf", "gguf", "peft", "merged" or
    "adazeta".

    Returns `output`, the check's `verdict`, and either the `difference` that it found or why the
    logits went `unchecked`. For "merged-gguf", `commands` load the file.
    """
    given: dict[str, Any] = {"model": model, "adapter": adapter, "format": format, "output": output}
    given |= {"overwrite": overwrite, "dtype": dtype, "trust_remote_code": trust_remote_code}
    return asdict(
        export(ExportSettings(**given, quantize=quantize, keep_size=keep_size, revision=revision))
    )


def _refuse_inexact(record: AdapterRecord, folder: Path, format: str) -> None:
    as_they_are = "To share them as they are, use --format adazeta."
    if record.kind == "placed":
        raise InputError(
            f"These layers were placed by hand, and no LoRA equals them. {as_they_are}"
        )
    if record.kind == "probe":
        raise InputError(
            "A linear probe cannot be exported to other tools. Train with --method lora."
        )
    if record.kind == "full" and format != "merged":
        raise InputError("This run changed all the weights, and has no LoRA. Use --format merged.")
    if record.kind == "tt" and not linear_range.in_linear_range(
        read_tensors(folder / storage.WEIGHTS_FILE)[0]
    ):
        raise InputError(
            "These are the paper's tensor-train adapters. They have a ReLU, so no LoRA equals "
            "them. Train with --recipe fast or --method mezo-lora, or use "
            f"TTAdapterConfig(linear=True). {as_they_are}"
        )
    has_bias = record.kind == "tt" or getattr(record.config, "bias", False)
    if format.startswith("merged") and (record.window or has_bias):
        what = "act only from a prompt's end on" if record.window else "have a bias"
        raise InputError(
            f"These adapters {what}, so they cannot be merged. Train anew, or use --format peft."
        )
    if format == "gguf" and has_bias:
        raise InputError(
            "These adapters have a bias, which llama.cpp's LoRA lacks. Train anew, or use --format "
            "peft."
        )


def _refuse_other_base(record: AdapterRecord, settings: ExportSettings, is_gguf: bool) -> None:
    """Adapters on a base in NF4 have learned its rounding, and are wrong on any other."""
    if settings.format == "merged-gguf" and not is_gguf:
        raise InputError(
            f"--format merged-gguf starts from the base model's GGUF file, and {settings.model} is "
            "none. Give any quantization of the same model as --model, as in "
            "owner/repo-GGUF:Q4_K_M: these adapters serve them all."
        )
    is_for_nf4 = settings.format == "peft" and record.quantize == "int4" and not is_gguf
    if settings.quantize and not (is_for_nf4 and settings.quantize == "int4"):
        raise InputError("--quantize int4 is for --format peft, from a run that had it too.")
    if record.quantize == "int4" and settings.format != "merged" and not settings.quantize:
        way_out = ", or add --quantize int4 if your server loads the base in bitsandbytes' NF4"
        raise InputError(
            "This run's base model was quantized to int4, and on the model as it is given its "
            "adapters would answer differently. Use --format merged, which holds the weights that "
            f"the run had{way_out * is_for_nf4}."
        )


def _head_size(folder: Path) -> int:
    """Find the number of outputs of a peft adapter's head. Its head's last layer is the one with
    the fewest outputs.
    """
    tensors = read_tensors(folder / peft_format.WEIGHTS_FILE)[0]
    return min((len(t) for name, t in tensors.items() if ".lora_" not in name), default=0)


def _file_of(settings: ExportSettings) -> GGUFFile | None:
    return source.file if isinstance(source := source_of(settings), GGUF) else None


def _load_base(
    settings: ExportSettings, adapters: Adapters, name: str, quantize: str | None = None
) -> Loaded:
    record, task = adapters.record, adapters.task
    head, outputs = (task.head, task.outputs) if task else (None, 0)
    own = replace(settings, model=name, max_length=record.max_length, quantize=quantize)
    own = own if name == settings.model else replace(own, revision=None)
    if task is None and head_outputs(own):
        head = "classifier"
    if record.has_head:
        head, outputs = "classifier", _head_size(adapters.folder)
    dtype = record.dtype
    if record.quantize and dtype != "float32" and _file_of(own) is None:
        stored = stored_dtype(name)  # the run has rounded those, and not their 16-bit copies
        dtype = dtype_name(stored) if stored else dtype
    # peft and a merged folder both need linear layers of floats.
    loaded = load_model(own, outputs, dtype=dtype, head=head, dense=settings.format not in _FILES)
    use_template(task, loaded.tokenizer)
    return loaded


@dataclass(frozen=True)
class _Expected:
    """A few prompts, and the run's logits for them."""

    task: Task
    prompts: list[Prompt]
    logits: Tensor
    untuned: Tensor | None  # with the adapters switched off

    @property
    def examples(self) -> list[Example]:
        return [prompt.example for prompt in self.prompts]

    @classmethod
    def of(cls, loaded: Loaded, adapters: Adapters) -> _Expected:
        """Load the adapters into the model, and compute its logits."""
        model = storage.load_adapters(loaded.model.eval(), adapters.folder)
        # Adapters from a loop of the user's own come with no task.
        converses = loaded.tokenizer.chat_template and loaded.head == "causal"
        kind = CHAT if converses and not adapters.record.window else COMPLETION
        task = adapters.task or Task(kind=kind, prompt="{text}", head=loaded.head)
        prompts, untuned = sample_prompts(task, loaded.tokenizer, loaded.max_length), None
        examples = [prompt.example for prompt in prompts]
        if installation(model):
            with disable_adapters(model):
                untuned = logits_of(model, examples)
        return cls(task, prompts, logits_of(model, examples), untuned)

    def difference(self, found: Tensor, is_exact: bool) -> float:
        """The largest one. Raises unless it is what rounding explains."""

        def centered(logits: Tensor) -> Tensor:
            return logits - logits.mean(1, keepdim=True) if logits.shape[1] > 2 else logits

        difference = float((found - self.logits).abs().max())
        spread = max(float(centered(self.logits).abs().max()), 1.0)
        is_wrong = not difference <= (_EXACT if is_exact else _ROUNDED) * spread
        if self.untuned is not None:
            effect, error = centered(self.logits - self.untuned), centered(found - self.logits)
            is_clear = effect.abs().max() > _CLEAR_EFFECT * spread
            is_wrong |= bool(is_clear and error.norm() > (error + effect).norm())
        if is_wrong:
            raise RunError(
                f"The export's logits are {difference:.3g} off the run's, so nothing was written."
            )
        return difference


def _as_tuned(
    loaded: Loaded, record: AdapterRecord, expected: _Expected, file: GGUFFile | None
) -> Tuned:
    """Replace the model's adapters by the plain LoRAs that they equal."""
    model, task = loaded.model, expected.task
    invocation = fixed_ending(task, expected.examples, record.window) if record.window else []
    linear_range.convert(model)
    if record.kind == "linear-tt":
        trains_to_loras(model)
    if task.labels and task.head == "classifier":
        model.config.id2label = dict(enumerate(task.labels))
        model.config.label2id = {label: index for index, label in enumerate(task.labels)}
    return Tuned(
        model, loaded.tokenizer, task, loaded.max_length, file, invocation, record.quantize
    )


def _write(
    tuned: Tuned, settings: ExportSettings, path: Path, card: str, revision: str | None
) -> None:
    if settings.format == "gguf":
        gguf_lora.write(tuned, path)
        return
    if settings.format == "peft":
        peft_folder.write(
            tuned.model, path, public_name(settings.model), tuned.invocation, revision
        )
        add_stop_tokens(path, tuned)
    else:
        merged.write(tuned, path)
    if template := tuned.task.chat_template:  # this file counts before a tokenizer's config
        (path / "chat_template.json").unlink(missing_ok=True)
        write_atomically(path / "chat_template.jinja", template)
    write_atomically(path / (_SECOND_CARD if (path / CARD_FILE).exists() else CARD_FILE), card)


def _result_of(folder: Path) -> Result | None:
    return read_run(folder).result if (folder / LOG_FILE).exists() else None


def _export_as_they_are(settings: ExportSettings, adapters: Adapters, output: Path) -> Exported:
    """Without the run's log, report and checkpoint."""
    folder, record, base = adapters.folder, adapters.record, public_name(settings.model)
    if peft_format.is_peft_folder(folder):
        model = storage.load_adapters(_load_base(settings, adapters, settings.model).model, folder)
        record = storage.adapter_record(model)
        files = {storage.WEIGHTS_FILE: storage.adapter_state(model)}
    else:
        names = [
            storage.WEIGHTS_FILE,
            *[storage.START_FILE] * (folder / storage.START_FILE).exists(),
        ]
        files = {name: read_tensors(folder / name)[0] for name in names}
    known_as = public_name(record.base_model.name)
    if record.task:  # those fields are the rows' own text
        task = {name: value for name, value in record.task.items() if not name.startswith("usual_")}
        record = replace(record, task=task)
    with placed(output.resolve()) as path:
        path.mkdir()
        for name, tensors in files.items():
            write_tensors(path / name, tensors)
            require_stored(path / name, tensors)
        write_record(path, replace(record, base_model=replace(record.base_model, name=known_as)))
        read_record(path)
        card = export_card(base, "adazeta", adapters.task, _result_of(folder))
        write_atomically(path / CARD_FILE, card)
    return Exported(str(output), 0.0, None, "passed: it holds the run's weights, bit for bit")


def _export_one_file(
    settings: ExportSettings, adapters: Adapters, file: GGUFFile, output: Path
) -> Exported:
    """Both models are read a block at a time, so that a merge takes little memory."""
    on_the_cpu, beside = replace(settings, device="cpu"), modelfile.place_beside(output)

    def load(name: str) -> Loaded:
        loaded = _load_base(
            replace(on_the_cpu, dtype=dtype_name(file.dtype or torch.float32)), adapters, name
        )
        stream_all(loaded.model.eval())
        return loaded

    loaded = load(settings.model)
    with loaded.files.watching(), placed(output.resolve()) as path:
        expected, files = _Expected.of(loaded, adapters), loaded.files
        digest = storage.digest(storage.adapter_state(loaded.model))
        tuned = _as_tuned(loaded, adapters.record, expected, file)
        merged_gguf.write(tuned, file, path, settings.keep_size, digest)
        text = modelfile.modelfile(tuned, output)
        del tuned, loaded
        gc.collect()
        difference = expected.difference(logits_of(load(str(path)).model, expected.examples), False)
        files.check()
    write_atomically(beside, text)
    verdict = "passed: it answers as the run does, up to rounding"
    return Exported(str(output), difference, None, verdict, modelfile.commands(output, beside))


def _export_for_other_tools(
    settings: ExportSettings, adapters: Adapters, file: GGUFFile | None, output: Path
) -> Exported:
    if (revision := settings.revision) and file is None:  # its files lie in a folder of their own
        with explaining_load_errors(settings.model):
            source_of(settings).files()
            snapshot = merged.base_folder(settings.model, revision)
        settings = replace(settings, model=str(snapshot), revision=None)
    record, format, base = adapters.record, settings.format, settings.model
    loaded = _load_base(settings, adapters, base, record.quantize)
    with loaded.files.watching(), placed(output.resolve()) as path:
        expected, files = _Expected.of(loaded, adapters), loaded.files
        if record.quantize:  # every format starts from floats
            loaded = _load_base(settings, adapters, base)
            storage.load_adapters(loaded.model.eval(), adapters.folder)
        tuned = _as_tuned(loaded, record, expected, file)
        dtype, window, ending = tuned.dtype, len(tuned.invocation), tuned.ending
        served, nf4 = type(served_model(tuned.model)), bool(settings.quantize)
        is_ours, result = served is type(tuned.model), _result_of(adapters.folder)
        card = export_card(
            public_name(base), format, adapters.task, result, served.__name__, bool(window), nf4
        )
        _write(tuned, settings, path, card, revision)
        del tuned, loaded
        gc.collect()  # the check loads a model of its own

        def load(name: str) -> Any:
            if is_ours and not nf4:
                return _load_base(settings, adapters, name).model.eval()
            options: dict[str, Any] = {"dtype": dtype}
            if nf4:
                options["quantization_config"] = transformers.BitsAndBytesConfig(
                    load_in_4bit=True, bnb_4bit_quant_type="nf4"
                )
            if expected.task.head == "classifier":
                options |= {"num_labels": expected.task.outputs, "ignore_mismatched_sizes": True}
            with libraries_quiet():
                model = served.from_pretrained(name, **options)
            for layer in model.modules() if nf4 else ():
                layer.support_avx512bf16_for_cpu = False  # that kernel refuses some layers' sizes
            return model

        if format == "gguf":
            found = gguf_lora.read_back(path, expected.prompts, file, window, ending)
        elif format == "peft":
            found = peft_folder.read_back(path, expected.examples, partial(load, base))
        else:
            found = logits_of(load(str(path)), expected.examples)
        files.check()
        if isinstance(found, str):
            verdict = f"passed: its weights read back whole. Its answers were not tried: {found}"
            return Exported(str(output), None, found, verdict)
        is_exact = dtype == "float32" and (
            format == "merged" or not (format == "gguf" or record.quantize)
        )
        difference = expected.difference(found, is_exact)
        verdict = "passed: it answers as the run does" + ("" if is_exact else ", up to rounding")
        return Exported(str(output), difference, None, verdict)


def export(settings: ExportSettings) -> Exported:
    if not isinstance(settings.model, str):
        raise InputError(
            "Give the base model's name or folder: an export loads it anew to check it."
        )
    settings = with_base_model(settings)
    adapters, output = Adapters.at(settings.adapter), Path(settings.output).expanduser()
    folder, record, format = adapters.folder, adapters.record, settings.format
    if record.step == 0:
        raise InputError(
            f"The run in {folder} has learned nothing: its weights are those of step 0. Train for "
            "longer, or export the adapters that it started from."
        )
    if settings.keep_size and format != "merged-gguf":
        raise InputError("--keep-size is for --format merged-gguf.")
    settings, file = at_its_revision(settings, record), None
    if format != "adazeta":
        _refuse_inexact(record, folder, format)
        _refuse_other_base(record, settings, (file := _file_of(settings)) is not None)
    inputs = [Path(settings.model).expanduser(), folder, *(file.parts if file else ())]
    check_place(output, format in _FILES, settings.overwrite, inputs)
    if format == "adazeta":
        return _export_as_they_are(settings, adapters, output)
    if format == "merged-gguf" and file:
        return _export_one_file(settings, adapters, file, output)
    template = adapters.task.chat_template if adapters.task and format == "gguf" else None
    beside = output.with_suffix(".jinja")  # llama.cpp takes no template from a LoRA
    is_free = not template or is_vacant(beside) or beside.read_bytes() == template.encode()
    if not is_free:
        raise InputError(f"{beside} is in the way of the run's chat template. Move it.")
    exported = _export_for_other_tools(settings, adapters, file, output)
    if template:
        write_atomically(beside, template)
        flags = f"--lora {for_the_shell(output)} --chat-template-file {for_the_shell(beside)}"
        exported = replace(exported, commands=[f"llama-server -m BASE.gguf --jinja {flags}"])
    if record.window:
        logger.warning(
            "This is an activated LoRA, which acts from a prompt's last token on. peft and "
            "llama-server know that; other tools would apply it to every token, and be wrong. For "
            "those, train anew."
        )
    return exported
