"""The model card that a run leaves beside its adapters."""

from __future__ import annotations

import json
import re
import shlex
from pathlib import Path

from adazeta.compat.readings import recorded_task
from adazeta.data.task import Task
from adazeta.nn.record import AdapterRecord
from adazeta.reports.page import summary
from adazeta.settings import ExportSettings
from adazeta.training.results import Result


def _fenced(text: str, language: str = "") -> str:
    """A code block that no backticks in the text can end."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text}\n{fence}"


def _prompt(task: Task) -> str:
    if task.converses and not task.is_chat:
        columns = "\n\n".join(f"{{{column}}}" for column in task.inputs)
        return (
            f"The user's message in the model's chat template is:\n\n{_fenced(columns)}\n\n"
            f"On a model with no template, this follows it:\n\n{_fenced(task.prompt)}"
        )
    if task.is_chat or task.is_plain_text:
        return "The model's chat template." if task.is_chat else "Any text."
    if not task.is_regression:
        return _fenced(task.prompt)
    output = "the head's output"
    if task.head != "classifier":
        output = 'the logit of "high" less that of "low"'
    formula = f"The score is {task.center:.6g} + {task.spread:.6g} times {output}."
    return f"{_fenced(task.prompt)}\n\n{formula}"


def _front(model: str, library: str) -> str:
    on_hub = re.fullmatch(r"[\w.-]+/[\w.-]+", model) and not Path(model).exists()
    lines = [f"library_name: {library}", "tags: [adazeta]"]
    lines += [f"base_model: {json.dumps(model)}"] if on_hub else []
    return "---\n" + "\n".join(lines) + "\n---"


def _prompt_and_labels(task: Task) -> list[str]:
    sections = ["## Prompt", _prompt(task)]
    if not task.labels:
        return sections
    if task.head == "classifier":
        outputs = [f"{index} -> {label}" for index, label in enumerate(task.labels)]
        return [*sections, "## The head's outputs", _fenced("\n".join(outputs))]
    answers = [f"{label} -> {word}" for label, word in zip(task.labels, task.words, strict=True)]
    sections += ["## Labels and their answer words", _fenced("\n".join(answers))]
    if task.one_position or task.head == "masked":
        sections.append(
            "Compare the words' logits at one position. After a prompt, first append any tokens "
            "that all the words begin with, and then compare their next tokens. If some of those "
            "are the same, or under a mask, take the mean logit of each word's tokens."
        )
    return sections


def export_card(
    settings: ExportSettings, task: Task | None, class_name: str, activated: bool
) -> str:
    """For a folder that is loaded without adazeta."""
    base, is_peft = str(settings.model), settings.format == "peft"
    path, options = Path(base), ""
    source = [repr(base if is_peft else ".")]
    if is_peft and path.suffix.lower() == ".gguf":
        source = [repr(str(path.parent)), f"gguf_file={path.name!r}"]
    if is_peft and task and task.head == "classifier":
        options = f", num_labels={task.outputs}, ignore_mismatched_sizes=True"
    code = [
        *(["from peft import PeftModel"] if is_peft else []),
        f"from transformers import AutoTokenizer, {class_name}\n",
        f"tokenizer = AutoTokenizer.from_pretrained({', '.join(source)})",
        f"model = {class_name}.from_pretrained({', '.join(source)}{options})",
        *(['model = PeftModel.from_pretrained(model, ".")'] if is_peft else []),
    ]
    sections = [
        _front(base, "peft" if is_peft else "transformers"),
        f"# {path.name}, tuned with adazeta",
        "The base model's licence applies. From this folder:",
        _fenced("\n".join(code), "python"),
        *(["It is an activated LoRA, so the prompt must end as it does below."] * activated),
        *(_prompt_and_labels(task) if task else []),
    ]
    return "\n\n".join(sections) + "\n"


def model_card(result: Result, record: AdapterRecord) -> str:
    settings, task = result.settings, recorded_task(record.task or {}, "the record")
    model = str(settings["model"])
    given = f"--model {shlex.quote(model)} --adapter ."
    commands = [f"adazeta predict {given} --data rows.csv --output predictions.csv"]
    if record.kind in ("lora", "linear-tt", "full"):
        format = "merged" if record.kind == "full" else "peft"
        commands.append(f"adazeta export {given} --format {format} --output exported")
    chosen = {k: v for k, v in settings.items() if v is not None and v is not False}
    sections = [
        _front(model, "adazeta"),
        f"# {task.name or task.public_kind.capitalize()}, tuned with {record.method}",
        "These weights need their base model, whose licence applies. From this folder:",
        _fenced("\n".join(commands), "sh"),
        *_prompt_and_labels(task),
        "## Results",
        "The validation rows chose these weights, so their figures lean to the good side.",
        "| | |\n|---|---|\n" + "\n".join(f"| {k} | {v} |" for k, v in summary(result).items()),
        "## Settings",
        _fenced(json.dumps(chosen, indent=2, ensure_ascii=False), "json"),
    ]
    return "\n\n".join(sections) + "\n"
