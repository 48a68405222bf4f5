"""checkpoint.safetensors: all that a run needs to go on, and what must be the same for that."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adazeta.compat import migrate
from adazeta.data import general
from adazeta.data.splits import Splits
from adazeta.data.tokenize.encoder import Encoder
from adazeta.errors import InputError
from adazeta.evaluation.metrics import Metrics
from adazeta.evaluation.samples import WRITTEN_SAMPLES
from adazeta.methods.method import LearnerState
from adazeta.nn.record import (
    AdapterRecord,
    Fingerprint,
    check_format,
    record_as_json,
    record_from_json,
)
from adazeta.runtime.hardware import Hardware
from adazeta.runtime.tensor_files import join_tensors, read_tensors, split_tensors, write_tensors
from adazeta.settings import flag
from adazeta.training.divergence import Health

FORMAT_VERSION = 4

# Files and the model are compared by their content, so that they can move.
_MAY_CHANGE = (
    *("model", "output", "train", "validation", "test", "test_rows", "encoding"),
    *("steps", "epochs", "max_seconds", "save_every", "resume", "overwrite"),
    *("device", "device_map", "max_memory", "trust_remote_code", "dry_run", "report_to", "adapter"),
    "metric",
)
# Where these are not given, a resumed run keeps what its plan has chosen.
PLANNED = "batch_size", "lr", "eval_every", "max_length", "keep_general", "sft_weight"
# Of a config: those that change a model's result, and none of its weights' shapes.
_MODEL_SETTINGS = (
    *("rope_parameters", "sliding_window", "layer_types", "hidden_act", "rms_norm_eps"),
    *("attn_logit_softcapping", "final_logit_softcapping", "num_experts_per_tok"),
)


@dataclass
class Progress:
    """The state of a run's loop."""

    step: int = 0
    seconds: float = 0.0
    evaluated_step: int = -1
    evaluation_seconds: float = 0.0
    validation_rows: int | None = None  # set if the time allowed only so many
    initial_metrics: Metrics = field(default_factory=dict)
    best_step: int = -1  # that of the weights that are kept
    best_metrics: Metrics = field(default_factory=dict)
    diverged: str | None = None
    back_offs: int = 0
    first_lr: float = 0.0
    # The best of the validations that an unbroken run makes too, which leaves out closing ones.
    best_scheduled: Metrics | None = None
    unlearned_row: int = 0  # the place of the row that last showed there was more to learn
    # For the report: the first validation rows' answers, and the best weights' confusion matrix.
    first_samples: list[str] = field(default_factory=list)
    best_samples: list[str] = field(default_factory=list)
    best_confusion: list[list[int]] = field(default_factory=list)
    worst_rows: list[int] = field(default_factory=list)  # places among the validation rows
    worst_samples: list[str] = field(default_factory=list)
    general_prompts: int = len(general.MEASURED)  # on how many the drift will be measured
    sample_rows: int = WRITTEN_SAMPLES  # how many answers are written, of the first and the worst
    sample_seconds: float = 0.0  # that writing the samples will take at the end


@dataclass(frozen=True)
class Identity:
    """The facts that identify a checkpoint's run."""

    fixed: Mapping[str, Any]  # by flag or by description; a resumed run must have the same
    base_model: Fingerprint
    host: Hardware
    matmul: str | None  # on the same host a resumed run takes it again, to round alike


@dataclass(frozen=True)
class Checkpoint:
    record: AdapterRecord
    weights: Mapping[str, Tensor]
    plan: Mapping[str, Any]  # the fields of its Plan
    learner: LearnerState
    progress: Progress
    health: Health
    identity: Identity
    log_bytes: int = 0  # what lies beyond them in the log came after this checkpoint


def _checksum(description: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.detach().contiguous().view(-1).view(torch.uint8).cpu().numpy().data)
    return digest.hexdigest()


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    learner, tensors = split_tensors(vars(checkpoint.learner), "learner")
    tensors |= {f"weights/{name}": tensor for name, tensor in checkpoint.weights.items()}
    description = {
        "format_version": FORMAT_VERSION,
        "record": record_as_json(checkpoint.record),
        "plan": checkpoint.plan,
        "learner": learner,
        "progress": asdict(checkpoint.progress),
        "health": asdict(checkpoint.health),
        "identity": asdict(checkpoint.identity),
        "log_bytes": checkpoint.log_bytes,
    }
    text = json.dumps(description)
    write_tensors(path, tensors, {"adazeta": text, "sha256": _checksum(text, tensors)})


def read_checkpoint(path: Path) -> Checkpoint:
    tensors, metadata = read_tensors(path)
    text = metadata.get("adazeta", "")
    if "sha256" in metadata and metadata["sha256"] != _checksum(text, tensors):
        raise InputError(
            f"{path} is damaged: its content does not match its checksum. The best weights beside "
            f"it are untouched. To go on from those, start a run with --adapter {path.parent}."
        )
    try:
        found = json.loads(text)
    except ValueError:
        found = None
    check_format(path, found, FORMAT_VERSION)
    try:
        if found["format_version"] < FORMAT_VERSION:
            found, tensors = migrate.checkpoint(found, tensors, path)
        then, kind = found["identity"], "weights/"
        base_model, host = Fingerprint(**then["base_model"]), Hardware(**then["host"])
        return Checkpoint(
            record_from_json(found["record"], path),
            {key.removeprefix(kind): t for key, t in tensors.items() if key.startswith(kind)},
            found["plan"],
            LearnerState(**join_tensors(found["learner"], tensors)),
            Progress(**found["progress"]),
            Health(**found["health"]),
            Identity(then["fixed"], base_model, host, then["matmul"]),
            found["log_bytes"],
        )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, so its run cannot be resumed: {error!r}.") from None


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def fixed_facts(
    settings: Mapping[str, object], splits: Splits, encoder: Encoder, config: Any
) -> dict[str, object]:
    """Collect the settings, data and model facts that must not change when a run is resumed."""
    flags = {flag(name): value for name, value in settings.items() if name not in _MAY_CHANGE}
    config, first = config.get_text_config(), encoder(splits.train.rows[0])
    return flags | {
        "the training data": splits.train.digest(),
        "the validation data": splits.validation and splits.validation.digest(),
        "the chat template": encoder.template and _digest(encoder.tokenizer.chat_template),
        "the tokenizer's reading of a row": _digest(
            [*first.source, *first.prompt, *map(list, first.answers)]
        ),
        **{
            f"the model's {name}": json.dumps(getattr(config, name, None), sort_keys=True)
            for name in _MODEL_SETTINGS
        },
    }


def require_same(folder: object, then: Mapping[str, object], now: Mapping[str, object]) -> None:
    def shown(value: Any) -> str:
        return "the default" if value is None else str(value)

    changes = [
        f"{name} was {shown(then[name])} and is now {shown(value)}"
        for name, value in now.items()
        if name in then and then[name] not in (value, [value]) and [then[name]] != value
    ]
    if changes:
        raise InputError(
            f"The run in {folder} cannot be resumed like this: {'; '.join(changes)}. "
            "Put that back, or start a new run in another --output."
        )
