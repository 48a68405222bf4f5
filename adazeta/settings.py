"""Every setting of a command, with its default. The command line is derived from these classes.

This module must import quickly: no torch.
"""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

from adazeta.errors import InputError, require_count, require_number

DEFAULT_SHARE = 3 / 4  # of the blocks, from the top, in the default recipe
_RANGE = re.compile(r"(-?[0-9]+)?:(-?[0-9]+)?")

RECIPES = ("fast", "forward", "paper")
BACKENDS = ("auto", "reference", "native", "triton")
TASKS = (
    *("sst2", "sst5", "mr", "qnli", "mnli", "snli", "rte", "cb"),
    *("boolq", "wsc", "wic", "multirc", "copa", "record", "squad", "drop"),
)
TRACKERS = ("tensorboard", "wandb", "mlflow", "trackio")
BETA = 0.1
METHODS = ("adazeta", "mezo", "mezo-lora", "sparse-mezo", "ft", "lora", "linear-probe")


def default_range(depth: int) -> range:
    return range(int(depth * (1 - DEFAULT_SHARE)), depth)


def parse_block_range(layers: object) -> slice:
    if layers == "all":
        return slice(None)
    if not (isinstance(layers, str) and (found := _RANGE.fullmatch(layers))):
        raise InputError(f"--layers must be all, or a range such as 12:24 or 12:; got {layers!r}.")
    return slice(*(None if end is None else int(end) for end in found.groups()))


def block_range(layers: str, depth: int) -> range:
    """Read as Python reads a slice, but neither end may lie beyond the model's `depth`."""
    ends = parse_block_range(layers)
    blocks = range(depth)[ends]
    if not blocks or any(abs(end or 0) > depth for end in (ends.start, ends.stop)):
        raise InputError(
            f"--layers {layers} is empty, or not within this model's blocks, 0:{depth}."
        )
    return blocks


def setting(default: Any, kind: type, text: str, **rules: Any) -> Any:
    """Rules: `choices`; `least` for an int; `positive` for a float; `metavar`; `repeats`."""
    return field(default=default, metadata={"kind": kind, "help": text, **rules})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def size_in_bytes(size: object) -> int:
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(?:([KMGT])(I?))?B?", str(size).strip().upper())
    if found and (found[2] or float(found[1]) >= 1e6):  # a bare 8 does not mean 8 bytes
        power = " KMGT".index(found[2] or " ")
        if count := int(float(found[1]) * (1024 if found[3] else 1000) ** power):
            return count
    raise InputError(f"--max-memory {size!r} is not a size such as 8GB, 7.5GiB or 900MB.")


def _data(default: Any, text: str) -> Any:
    return setting(default, object, text, metavar="FILE")


def _files(text: str) -> Any:
    return setting(None, object, f"{text}; may be repeated", metavar="FILE", repeats=True)


def sources_in(value: Any) -> list[Any]:
    """A data setting holds one source, or a list of them. A list of records is one."""
    is_list = isinstance(value, list | tuple) and value and not isinstance(value[0], Mapping)
    each = value if is_list else [value]
    return [os.fspath(source) if isinstance(source, os.PathLike) else source for source in each]


def _metric() -> Any:
    text = "a function that scores answers, as a reward does, to report; may be repeated"
    return setting(None, object, text, metavar="FILE.py:NAME", repeats=True)


def _reward(text: str) -> Any:
    return setting(None, object, f"{text}; several add up", metavar="FILE.py:NAME", repeats=True)


@dataclass(frozen=True, kw_only=True)
class _Settings:
    """Checks each field by the rules that `setting` has given it."""

    max_length: int | None = setting(
        None, int, "most tokens of a row (default: the model's limit)", least=4
    )
    seed: int = setting(0, int, "seeds sampling, the adapters' start and the noise", least=0)

    def __post_init__(self) -> None:
        for item in fields(self):
            value, rules, name = getattr(self, item.name), item.metadata, flag(item.name)
            if isinstance(value, os.PathLike):
                object.__setattr__(self, item.name, value := os.fspath(value))
            if value is None and item.default is None:
                continue
            if rules["kind"] is int:
                require_count(name, value, rules.get("least", 1))
            elif rules["kind"] is float:
                require_number(name, value, positive=rules.get("positive", False))
            elif not isinstance(value, rules["kind"]) or (isinstance(value, str) and not value):
                raise InputError(f"{name} cannot be {value!r}.")
            if "choices" in rules and value not in rules["choices"]:
                raise InputError(f"{name} {value!r} is not one of {', '.join(rules['choices'])}.")
        if self.seed >= 2**64:
            raise InputError(f"--seed must be below 2^64; got {self.seed}.")


@dataclass(frozen=True, kw_only=True)
class ModelSettings(_Settings):
    """Which model is loaded, and how."""

    model: Any = setting(
        MISSING, object, "a GGUF file, a folder, a hub id, owner/repo:Q4_K_M or ollama:NAME:TAG"
    )
    revision: str | None = setting(None, str, "a branch, tag or commit of a model on the hub")
    dtype: str = setting(
        "auto",
        str,
        "of the base model and its matmuls",
        choices=("auto", "float32", "bfloat16", "float16"),
    )
    quantize: str | None = setting(None, str, "the base model's blocks", choices=("int8", "int4"))
    max_memory: str | int | None = setting(
        None, object, "of the process, or of its GPU, as in 8GB", metavar="SIZE"
    )
    backend: str = setting("auto", str, "which kernels run", choices=BACKENDS)
    device: str = setting("auto", str, "cpu, cuda, cuda:1, mps, ...")
    device_map: str | None = setting(
        None, str, "spread over GPUs, memory and disk", choices=("auto", "balanced", "sequential")
    )
    trust_remote_code: bool = setting(False, bool, "run the code that comes with a model")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_memory is not None:
            size_in_bytes(self.max_memory)
        if self.device_map and (self.quantize or self.device != "auto"):
            raise InputError("--device-map goes with neither --quantize nor --device.")

    @property
    def allows_integers(self) -> bool:
        """Whether weights may be multiplied in integers. A type that is named is kept."""
        return self.dtype == "auto"


@dataclass(frozen=True, kw_only=True)
class ReadSettings(_Settings):
    """How a table is read."""

    task: str | None = setting(None, str, "a built-in task", choices=TASKS)
    prompt: str | None = setting(None, str, "a template of columns, as in '{title}: {body} It was'")
    labels: Any = setting(None, object, "labels, or their answer words, as in 0=terrible,1=great")
    label_column: str | None = setting(None, str, "the column with the label or the completion")
    input_columns: Any = setting(None, object, "comma-separated: the columns that the model reads")
    kind: str | None = setting(
        None,
        str,
        "of task, where the columns do not tell",
        choices=("classification", "regression", "generation", "text", "preference"),
    )
    skip_empty: bool = setting(False, bool, "leave out rows with an empty input or answer")
    encoding: str | None = setting(None, str, "of text files that are not Unicode, as in cp1252")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.input_columns is not None:
            if not isinstance(self.input_columns, str | list | tuple):
                raise InputError(f"--input-columns cannot be {self.input_columns!r}.")
            if self.prompt:
                raise InputError("Give --prompt or --input-columns, not both.")
        if self.task and (self.kind or self.input_columns):
            raise InputError("--task settles both --kind and --input-columns. Leave those out.")
        if self.labels is not None and self.kind not in (None, "classification"):
            raise InputError(f"--labels is for classes, and --kind is {self.kind}.")


@dataclass(frozen=True, kw_only=True)
class DataSettings(ReadSettings):
    """Which rows a run trains, validates and is tested on."""

    train: Any = _files("training rows: a file, a folder or a hub dataset")
    validation: Any = _files("rows that choose the best weights (default: a held-out share)")
    test: Any = _files("rows to score the best weights on, once, at the end")
    mix: Any = setting(
        None, object, "each --train's share of the rows, as in 3,1 (default: its size)"
    )
    train_rows: int | None = setting(None, int, "sample this many training rows")
    validation_rows: int | None = setting(None, int, "sample this many validation rows")
    test_rows: int | None = setting(None, int, "sample this many test rows")
    per_class: int | None = setting(None, int, "train, and validate, on this many rows per class")
    reward: Any = _reward("a function that scores written answers, to train on")
    metric: Any = _metric()

    @property
    def mix_weights(self) -> list[float]:
        if self.mix is None:
            return []
        try:
            weights = list(
                map(float, self.mix.split(",") if isinstance(self.mix, str) else self.mix)
            )
        except (TypeError, ValueError):
            weights = []
        if not (any(weights) and all(0 <= weight < float("inf") for weight in weights)):
            raise InputError(f"--mix must be numbers of 0 or more, as in 3,1; got {self.mix!r}.")
        return weights


@dataclass(frozen=True, kw_only=True)
class CommonSettings(ModelSettings, ReadSettings):
    max_new_tokens: int | None = setting(
        None, int, "most tokens of a generated answer (default: enough for the rows' own)"
    )
    chat_template: str | None = setting(
        None, str, "a Jinja template, in place of the model's own", metavar="FILE"
    )


@dataclass(frozen=True, kw_only=True)
class TrainSettings(CommonSettings, DataSettings):
    output: str = setting(MISSING, str, "the folder to write the run to", metavar="DIR")
    keep_general: bool | None = setting(
        None, bool, "hold the model to its answers to ordinary prompts (default: for chat models)"
    )
    adapter: str | None = setting(
        None, str, "start from these: a run, or a peft LoRA", metavar="DIR"
    )
    method: str = setting("adazeta", str, "what is trained, and how", choices=METHODS)
    recipe: str = setting(
        "fast",
        str,
        "for --method adazeta: gradients, forward passes, or Algorithm 1",
        choices=RECIPES,
    )
    objective: str = setting("loss", str, "what to train on", choices=("loss", "accuracy", "f1"))
    beta: float | None = setting(
        None,
        float,
        f"for preferences: higher stays closer to the start (default: {BETA})",
        positive=True,
    )
    sft_weight: float | None = setting(
        None, float, "for preferences: of the chosen answers' own loss (default: 1; TRL's is 0)"
    )
    steps: int | None = setting(None, int, "default: until no more is learned", least=0)
    epochs: int | None = setting(None, int, "in place of --steps")
    max_seconds: float | None = setting(
        None, float, "for all work after the model has loaded", positive=True
    )
    batch_size: int | None = setting(None, int, "rows per step (default: 16, or fewer if long)")
    lr: float | None = setting(None, float, "the learning rate (default: the method's)")
    eps: float | None = setting(
        None, float, "the size of a probe (default: the recipe's)", positive=True
    )
    queries: int | None = setting(None, int, "directions per step (default: the recipe's)")
    weight_decay: float | None = setting(None, float, "on all but biases (default: the method's)")
    rank: int | None = setting(None, int, "of an adapter (default: the method's)")
    bottleneck: int = setting(64, int, "the inner width of a tensor-train adapter")
    target_modules: Any = setting(None, object, "comma-separated names of the modules to adapt")
    layers: str | None = setting(None, str, "the blocks to adapt: all, or a range such as 12:24")
    tensor_train: bool = setting(False, bool, "train linear tensor trains, a tenth of LoRA's size")
    new_head: bool = setting(False, bool, "train a new classification head, not the model's own")
    eval_every: int | None = setting(None, int, "steps between validations (default: planned)")
    save_every: int = setting(100, int, "steps between checkpoints")
    report_to: Any = setting(
        None, object, f"comma-separated: {', '.join(TRACKERS)}", metavar="NAME", repeats=True
    )
    resume: bool = setting(False, bool, "continue the run in --output")
    overwrite: bool = setting(False, bool, "replace the run in --output")
    dry_run: bool = setting(False, bool, "print how the data is read, as JSON, and train nothing")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.train is None and self.task is None:
            raise InputError("There is nothing to train on. Give --train FILE, or a --task.")
        if self.reward is not None and (self.objective != "loss" or self.task):
            raise InputError("--reward goes with neither --objective nor --task.")
        if self.layers is not None:
            parse_block_range(self.layers)
        if self.tensor_train and (self.method, self.recipe) != ("adazeta", "fast"):
            raise InputError("--tensor-train is for the default method and recipe.")
        if (weights := self.mix_weights) and len(weights) != len(sources_in(self.train)):
            count = len(sources_in(self.train))
            raise InputError(
                f"--mix has {len(weights)} weights, and --train is given {count} times."
            )
        if unknown := set(self.trackers) - set(TRACKERS):
            raise InputError(f"--report-to {min(unknown)!r} is not one of {', '.join(TRACKERS)}.")
        if self.resume and self.overwrite:
            raise InputError("Give --resume or --overwrite, not both.")
        if self.steps is not None and self.epochs:
            raise InputError("Give --steps or --epochs, not both.")

    @property
    def trackers(self) -> list[str]:
        given = self.report_to if isinstance(self.report_to, list | tuple) else [self.report_to]
        names = (name.strip() for each in given if each for name in str(each).split(","))
        return [name for name in dict.fromkeys(names) if name != "none"]

    @property
    def method_name(self) -> str:
        """--method or, for --method adazeta, --recipe."""
        return self.recipe if self.method == "adazeta" else self.method


def recorded_settings(settings: TrainSettings) -> dict[str, object]:
    """The settings as JSON. An object from Python is noted by its name or its type."""

    def plain(value: Any) -> Any:
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if inspect.isroutine(value):
            return f"<{value.__name__}>"
        if isinstance(value, list | tuple) and not any(isinstance(v, dict) for v in value[:1]):
            return list(map(plain, value))
        if isinstance(value, dict):
            return {str(key): str(item) for key, item in value.items()}
        return str(getattr(value, "name_or_path", "")) or f"<{type(value).__name__}>"

    return {item.name: plain(getattr(settings, item.name)) for item in fields(settings)}


@dataclass(frozen=True, kw_only=True)
class InferenceSettings(CommonSettings):
    adapter: str | None = setting(
        None, str, "a run, or a peft LoRA: a folder or a hub id", metavar="DIR"
    )
    shots: int = setting(0, int, "solved examples to put before each row", least=0)
    train: Any = _data(None, "the rows that --shots draws from")


@dataclass(frozen=True, kw_only=True)
class EvalSettings(InferenceSettings):
    data: Any = _data(None, "rows to score (default: the task's hub dataset)")
    limit: int | None = setting(None, int, "score only the first so many rows")
    reward: Any = _reward("a function that scores written answers")
    metric: Any = _metric()
    no_base: bool = setting(False, bool, "do not also score the model without its adapters")
    json: bool = setting(False, bool, "print one JSON object")


@dataclass(frozen=True, kw_only=True)
class PredictSettings(InferenceSettings):
    data: Any = _data(MISSING, "rows to answer")
    output: str = setting(MISSING, str, "a .csv, .tsv, .jsonl or .json file", metavar="FILE")
    overwrite: bool = setting(False, bool, "replace a file at --output that holds no predictions")


@dataclass(frozen=True, kw_only=True)
class ChatSettings(InferenceSettings):
    system: str | None = setting(None, str, "a system prompt")


@dataclass(frozen=True, kw_only=True)
class ExportSettings(CommonSettings):
    adapter: str = setting(
        MISSING, str, "a run, or a peft LoRA: a folder or a hub id", metavar="DIR"
    )
    format: str = setting(
        MISSING, str, "what to write", choices=("peft", "gguf", "merged", "merged-gguf", "adazeta")
    )
    output: str = setting(MISSING, str, "a folder, or a .gguf file", metavar="PATH")
    keep_size: bool = setting(False, bool, "for merged-gguf: keep each tensor's type")
    overwrite: bool = setting(False, bool, "replace an earlier export at --output")


@dataclass(frozen=True, kw_only=True)
class CompareSettings:
    """The settings that `compare` adds to those of `train`."""

    methods: str = setting(
        "zero-shot,adazeta,mezo,mezo-lora,sparse-mezo",
        str,
        "methods, zero-shot and in-context; each may carry settings, as in adazeta:lr=2e-4",
    )
    tasks: str | None = setting(None, str, "built-in tasks (default: --task, or --train)")
    seeds: str = setting("0,1,2", str, "a run for each")
    data_dir: str | None = setting(
        None, str, "holds TASK/train.jsonl and TASK/validation.jsonl, in place of the hub"
    )
    shots: int = setting(32, int, "solved examples for in-context")
    loss_threshold: float | None = setting(
        None, float, "time to this validation loss (default: the lowest that all runs reach)"
    )
