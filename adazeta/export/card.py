"""The model card of an export. It names no local path, and holds no row."""

from __future__ import annotations

import json
import re
import shlex

from adazeta.data.task import Task
from adazeta.training.run_files import Result, summary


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
    lines = [f"library_name: {library}", "tags: [adazeta]"]
    repository = model.partition(":")[0]
    lines += [f"base_model: {json.dumps(repository)}"] if "/" in repository else []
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


def _place(base: str) -> str:
    """A hub id, or else a stand-in for wherever the reader keeps that model."""
    return base if "/" in base or ":" in base else f"path/to/{base}"


def _loading_code(base: str, format: str, class_name: str, task: Task | None, nf4: bool) -> str:
    is_peft, options = format == "peft", ""
    source = [repr(_place(base) if is_peft else ".")]
    if is_peft and ":" in base:  # the name of a GGUF file, which transformers does not know
        source = ["'path/to/the/original/model'"]
    elif is_peft and base.lower().endswith(".gguf"):
        source = ["'path/to'", f"gguf_file={base!r}"]
    if is_peft and task and task.head == "classifier":
        options = f", num_labels={task.outputs}, ignore_mismatched_sizes=True"
    options += ", quantization_config=nf4" * nf4
    code = [
        *(["from peft import PeftModel"] if is_peft else []),
        f"from transformers import AutoTokenizer, {'BitsAndBytesConfig, ' * nf4}{class_name}\n",
        *(['nf4 = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")'] * nf4),
        f"tokenizer = AutoTokenizer.from_pretrained({', '.join(source)})",
        *(
            ['tokenizer.chat_template = open("chat_template.jinja", encoding="utf-8").read()']
            * bool(is_peft and task and task.chat_template)
        ),
        f"model = {class_name}.from_pretrained({', '.join(source)}{options})",
        *(['model = PeftModel.from_pretrained(model, ".")'] if is_peft else []),
    ]
    return _fenced("\n".join(code), "python")


def _results(result: Result) -> list[str]:
    """Without the figures of single files, which name those."""
    rows = [f"| {name} | {text} |" for name, text in summary(result).items() if "/" not in name]
    caveat = "The validation rows chose these weights, so their figures lean to the good side."
    is_chosen = result.plan.get("keeps", "best") == "best"
    return ["## Results", *[caveat] * is_chosen, "\n".join(["| | |", "|---|---|", *rows])]


def export_card(
    base: str,
    format: str,
    task: Task | None,
    result: Result | None,
    class_name: str = "",
    activated: bool = False,
    nf4: bool = False,
) -> str:
    """`base` is the base model's public name, and `class_name` the class that loads it."""
    if format == "adazeta":
        given = f"--model {shlex.quote(_place(base))} --adapter ."
        usage = _fenced(f"adazeta predict {given} --data rows.csv --output predictions.csv", "sh")
    else:
        usage = _loading_code(base, format, class_name, task, nf4)
    sections = [
        _front(base, "transformers" if format == "merged" else format),
        f"# {base.rpartition('/')[2]}, tuned with adazeta",
        "The base model's licence applies. From this folder:",
        usage,
        *(["It is an activated LoRA, so the prompt must end as it does below."] * activated),
        *(_prompt_and_labels(task) if task else []),
        *(_results(result) if result else []),
    ]
    return "\n\n".join(sections) + "\n"
