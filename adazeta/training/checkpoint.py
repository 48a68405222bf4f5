"""checkpoint.safetensors: all that a run needs to go on (docs/formats.md)."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from torch import Tensor

from adazeta.errors import InputError
from adazeta.methods.learner import Saved
from adazeta.nn import storage
from adazeta.nn.record import check_format
from adazeta.training.health import Health
from adazeta.training.identity import Identity
from adazeta.training.progress import Progress

FORMAT_VERSION = 3


@dataclass(frozen=True)
class Checkpoint:
    learner: Saved
    progress: Progress
    health: Health
    identity: Identity
    log_bytes: int  # what lies beyond them in the log came after this checkpoint


def _checksum(description: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.detach().contiguous().view(-1).view(torch.uint8).cpu().numpy().data)
    return digest.hexdigest()


def write_checkpoint(checkpoint: Checkpoint) -> None:
    learner = checkpoint.learner
    tensors = {f"weights/{name}": tensor for name, tensor in learner.weights.items()}
    for index, moments in learner.optimizer["state"].items():
        tensors |= {f"optimizer/{index}/{name}": tensor for name, tensor in moments.items()}
    description = {
        "format_version": FORMAT_VERSION,
        "log_bytes": checkpoint.log_bytes,
        "progress": asdict(checkpoint.progress),
        "health": asdict(checkpoint.health),
        "identity": checkpoint.identity.to_json(),
        "optimizer": learner.optimizer | {"state": {}},
    }
    text = json.dumps(description)
    storage.write_tensors(
        learner.path, tensors, {"adazeta": text, "sha256": _checksum(text, tensors)}
    )


def read_checkpoint(path: Path) -> Checkpoint:
    tensors, metadata = storage.read_tensors(path)
    try:
        description = json.loads(metadata.get("adazeta", "null"))
    except ValueError:
        description = None
    if "sha256" in metadata and metadata["sha256"] != _checksum(
        metadata.get("adazeta", ""), tensors
    ):
        raise InputError(
            f"{path} is damaged: its content does not match its checksum. The best weights beside "
            f"it are untouched. To go on from those, start a run with --adapter {path.parent}."
        )
    check_format(path, description, FORMAT_VERSION)
    try:
        weights, optimizer = {}, description["optimizer"]
        for key, tensor in tensors.items():
            kind, _, name = key.partition("/")
            if kind == "weights":
                weights[name] = tensor
            else:
                index, _, moment = name.partition("/")
                optimizer["state"].setdefault(int(index), {})[moment] = tensor.clone()
        return Checkpoint(
            Saved(path, weights, optimizer),
            Progress(**description["progress"]),
            Health(**description["health"]),
            Identity.from_json(description["identity"]),
            description["log_bytes"],
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, so its run cannot be resumed: {error!r}.") from None
