"""Bringing the checkpoints of formats 1 to 3 up to today's. No other code knows those formats."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adazeta.compat import linear_range
from adazeta.nn.inject import CHILD
from adazeta.nn.record import read_record, record_as_json
from adazeta.optim.adam import Schedule
from adazeta.runtime.tensor_files import split_tensors

logger = logging.getLogger(__name__)

Json = dict[str, Any]
_USUAL_EVAL_EVERY = 200  # it was stored also where no flag gave it


def _optimizer(stored: Json, tensors: Mapping[str, Tensor], source: Path) -> Json | None:
    """Convert torch's state_dict, whose tensors are named INDEX/NAME. None if its rule is gone."""
    state: dict[int, dict[str, Tensor]] = {}
    for key, tensor in tensors.items():
        index, _, name = key.partition("/")
        if name != "best":
            state.setdefault(int(index), {})[name] = tensor
    groups = stored["param_groups"]
    first = groups[0]
    if first.get("rule") == "adam":
        moments = [state[0][name] for name in ("mean", "square") if name in state.get(0, ())]
        return {"lr": first["lr"], "steps": first["steps"], "moments": moments}
    if "betas" in first:  # torch's AdamW; `adam_state` finishes this
        steps = max((int(own["step"]) for own in state.values()), default=0)
        return {"lr": first["lr"], "steps": steps, "by_tensor": state}
    if "adazeta" in stored and first.keys().isdisjoint(("aimed", "squares", "gain")):
        return stored | {"state": state}
    logger.warning(
        "%s is from an earlier release, whose recipe stepped by another rule. The run goes on from "
        "its weights, under this release's.",
        source,
    )
    return None


def adam_state(state: Json | None, tensors: Sequence[Tensor]) -> Json | None:
    """AdamW had its moments by tensor, matrices first. Only the model tells the tensors' order."""
    if state is None or "by_tensor" not in state:
        return state
    places = {id(t): at for at, t in enumerate(sorted(tensors, key=lambda t: t.dim() < 2))}

    def flat(name: str) -> Tensor:
        found = [state["by_tensor"].get(places[id(t)], {}).get(name) for t in tensors]
        pairs = zip(found, tensors, strict=True)
        return torch.cat([torch.zeros(t.numel()) if m is None else m.flatten() for m, t in pairs])

    moments = [flat("exp_avg"), flat("exp_avg_sq")]
    return {"lr": state["lr"], "steps": state["steps"], "moments": moments}


def _plan(flags: Mapping[str, Any], method: str) -> Json:
    """The choices that such a run had made. The others are made anew."""
    plan = {"method": method, "batch_size": flags["--batch-size"], "sft_weight": 0.0}
    if (lr := flags["--lr"]) is not None:
        schedule = Schedule(warmup_steps=3 if method == "fast" else 1)
        plan |= {"lr": lr, "tunes_lr": False, "schedule": asdict(schedule), "max_step_kl": None}
    if flags["--eval-every"] != _USUAL_EVAL_EVERY:
        plan["eval_every"] = flags["--eval-every"]
    return plan if flags.get("--keep-general") else plan | {"general_rows": 0.0}


def checkpoint(
    old: Json, tensors: Mapping[str, Tensor], path: Path
) -> tuple[Json, dict[str, Tensor]]:
    """Convert a checkpoint's description and tensors. What those formats left out is in
    adazeta.json beside it.
    """
    weights, moments = (
        {key.removeprefix(kind): t for key, t in tensors.items() if key.startswith(kind)}
        for kind in ("weights/", "optimizer/")
    )
    record, flags = read_record(path.parent), dict(old["identity"])
    if record.kind == "tt" and any(name.endswith(f".{CHILD}.down") for name in weights):
        # A later release has converted format 1's adapters, and has not bettered them yet.
        record = replace(record, kind="lora", config=linear_range.lora_config(weights))
    method = flags["--recipe"] if flags["--method"] == "adazeta" else flags["--method"]
    stored = old["optimizer"]
    if method == "fast" and linear_range.in_linear_range(weights):
        stored = {"param_groups": [{}]}
    elif method == "fast" and "adazeta" in stored:  # the default had found no gradient
        method = "forward"
    if method == "forward" and flags["--lr"] is None:
        stored = {"param_groups": [{}]}
    optimizer = _optimizer(stored, moments, path)
    learner, own = split_tensors(
        {
            "optimizer": optimizer,
            "fallback": moments.get("0/best") if optimizer else None,
        },
        "learner",
    )
    identity = {name: flags.pop(name) for name in ("base_model", "host", "matmul")}
    description = old | {
        "record": record_as_json(record),
        "plan": _plan(flags, method),
        "identity": identity | {"fixed": flags},
        "learner": learner,
        "progress": {k: v for k, v in old["progress"].items() if k != "evaluated_at"},
    }
    return description, {f"weights/{name}": t for name, t in weights.items()} | own


def trainer_state(
    old: Json, tensors: Mapping[str, Tensor], path: Path
) -> tuple[Json, dict[str, Tensor]]:
    """A ZOTrainer's zo_optimizer.json of format 1, and the tensors beside it."""
    first = old["optimizer"]["param_groups"][0]
    fresh = {"lr": first["lr"], "steps": 0, "moments": []}
    optimizer = _optimizer(old["optimizer"], tensors, path) or fresh
    own, parts = split_tensors(optimizer | {"skipped_steps": first.get("skipped_steps", 0)})
    return old | {"optimizer": own}, parts
