"""The Trainer's checkpoints, with JSON where it would write and load pickles."""

from __future__ import annotations

import json
import random
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from adazeta.compat import migrate
from adazeta.errors import InputError
from adazeta.nn.record import check_format
from adazeta.runtime.files import write_atomically
from adazeta.runtime.tensor_files import join_tensors, read_tensors, split_tensors, write_tensors

FORMAT_VERSION = 2
_OPTIMIZER_FILE, _RANDOM_FILE = "zo_optimizer.json", "random_state.json"
_TENSORS_FILE = "optimizer.safetensors"  # if the optimizer has any


def _write(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps({"format_version": FORMAT_VERSION, **content}))


def _read(path: Path) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} is missing or cut short, so training cannot resume: {error}"
        ) from None
    check_format(path, content, FORMAT_VERSION)
    return content


def _restore_counters(saved: Any, current: Any) -> Any:
    """JSON makes a Counter of steps, as MultiStepLR keeps, into a dict with text keys."""
    if isinstance(current, Counter):
        return Counter({int(step): count for step, count in saved.items()})
    if isinstance(saved, dict) and isinstance(current, dict):
        return {key: _restore_counters(value, current.get(key)) for key, value in saved.items()}
    if isinstance(saved, list) and isinstance(current, list) and len(saved) == len(current):
        return list(map(_restore_counters, saved, current))
    return saved


def _is_complete(folder: Path) -> bool:
    """The Trainer writes its state last, and not atomically."""
    try:
        json.loads((folder / "trainer_state.json").read_bytes())
    except (OSError, ValueError):
        return False
    return True


class PickleFreeState:
    """A mixin for transformers.Trainer."""

    args: Any
    optimizer: Any
    lr_scheduler: Any

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        if resume_from_checkpoint is True:  # pass over a checkpoint that a crash cut short
            folders = Path(self.args.output_dir).glob(f"{PREFIX_CHECKPOINT_DIR}-*")
            steps = {f: step for f in folders if (step := f.name.rpartition("-")[2]).isdigit()}
            whole = sorted(filter(_is_complete, steps), key=lambda folder: int(steps[folder]))
            if not whole:
                raise InputError(f"{self.args.output_dir} has no whole checkpoint to resume from.")
            resume_from_checkpoint = str(whole[-1])
        return super().train(resume_from_checkpoint, *args, **kwargs)  # type: ignore[misc]

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        if not self.args.should_save:
            return
        optimizer, tensors = split_tensors(self.optimizer.state_dict())
        if tensors:
            write_tensors(Path(output_dir, _TENSORS_FILE), tensors)
        state = {"optimizer": optimizer, "scheduler": self.lr_scheduler.state_dict()}
        _write(Path(output_dir, _OPTIMIZER_FILE), state)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None:
            state = _read(Path(checkpoint, _OPTIMIZER_FILE))
            path = Path(checkpoint, _TENSORS_FILE)
            tensors = read_tensors(path)[0] if path.exists() else {}
            if state["format_version"] < FORMAT_VERSION:
                state, tensors = migrate.trainer_state(state, tensors, Path(checkpoint))
            self.optimizer.load_state_dict(join_tensors(state["optimizer"], tensors))
            scheduler = _restore_counters(state["scheduler"], self.lr_scheduler.state_dict())
            self.lr_scheduler.load_state_dict(scheduler)

    def _save_rng_state(self, output_dir: str) -> None:
        if not self.args.should_save:
            return
        name, keys, *rest = np.random.get_state()
        gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
        states = [bytes(state.tolist()).hex() for state in (torch.get_rng_state(), *gpus)]
        numpy = [name, np.asarray(keys).tolist(), *rest]
        _write(
            Path(output_dir, _RANDOM_FILE),
            {"python": random.getstate(), "numpy": numpy, "torch": states},
        )

    def _load_rng_state(self, checkpoint: str | None) -> None:
        if checkpoint is None:
            return
        state = _read(Path(checkpoint, _RANDOM_FILE))
        version, words, spare = state["python"]
        random.setstate((version, tuple(words), spare))
        np.random.set_state(tuple(state["numpy"]))
        cpu, *gpus = (
            torch.tensor(list(bytes.fromhex(s)), dtype=torch.uint8) for s in state["torch"]
        )
        torch.set_rng_state(cpu)
        if torch.cuda.is_available():
            torch.cuda.set_rng_state_all(gpus[: torch.cuda.device_count()])
