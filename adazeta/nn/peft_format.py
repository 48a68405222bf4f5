"""A peft LoRA as our own, which gives the same outputs. What would not is refused by name."""

from __future__ import annotations

import json
import logging
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F

from adazeta.errors import InputError, first_line
from adazeta.models.structure import ADAPTER, default_heads, linear_layers
from adazeta.nn.config import LoraConfig
from adazeta.nn.record import RECORD_FILE

logger = logging.getLogger(__name__)

CONFIG_FILE, WEIGHTS_FILE = "adapter_config.json", "adapter_model.safetensors"
PREFIX = "base_model.model."

# Any other key that is set names a variant, also one that a later peft brings.
_UNDERSTOOD = {
    *("peft_type", "task_type", "auto_mapping", "peft_version", "base_model_name_or_path"),
    *("revision", "inference_mode", "r", "lora_alpha", "lora_dropout", "fan_in_fan_out"),
    *("target_modules", "exclude_modules", "layers_to_transform", "layers_pattern"),
    *("use_rslora", "rank_pattern", "alpha_pattern", "modules_to_save", "init_lora_weights"),
    *("eva_config", "megatron_core", "qalora_group_size", "runtime_config", "ensure_weight_tying"),
}
_VARIANTS = {
    "use_dora": "DoRA",
    "alora_invocation_tokens": "an activated LoRA",
    "use_qalora": "QA-LoRA",
    "target_parameters": "a LoRA on parameters, such as experts",
}
_KEEPING_THE_BASE = True, False, None, "gaussian", "eva", "orthogonal"  # of init_lora_weights
_FACTOR = re.compile(r"(.+)\.lora_([AB])\.weight")
_TOWER = re.compile(r"vision|visual|audio|multi_modal")


def is_peft_folder(folder: Path) -> bool:
    return (folder / CONFIG_FILE).is_file() and not (folder / RECORD_FILE).exists()


def _refusal(name: object, what: str) -> InputError:
    return InputError(
        f"{name} is {what}, which cannot be reproduced here. Merge it with peft's "
        f"merge_and_unload, and give the result as --model."
    )


def check_config(name: object, config: Mapping[str, Any]) -> None:
    if (kind := getattr(config.get("peft_type"), "value", config.get("peft_type"))) != "LORA":
        raise _refusal(name, f"of peft's type {kind}")
    if (start := config.get("init_lora_weights")) not in _KEEPING_THE_BASE:
        raise _refusal(
            name, f"a LoRA with init_lora_weights={start}, a start that changes the base"
        )
    for key, value in config.items():
        if key not in _UNDERSTOOD and value and value != "none":
            raise _refusal(name, f"{_VARIANTS.get(key, 'a variant of LoRA')} ({key}={value})")
    if not all(
        isinstance(config.get(key), int | float) and config[key] > 0 for key in ("r", "lora_alpha")
    ):
        raise InputError(f"{name} is damaged: it has no usable r and lora_alpha.")


def read_config(folder: Path) -> dict[str, Any]:
    try:
        config = dict(json.loads((folder / CONFIG_FILE).read_bytes()))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{folder / CONFIG_FILE} is not a JSON object ({first_line(error)})."
        ) from None
    check_config(folder, config)
    if not (folder / WEIGHTS_FILE).exists() and (folder / "adapter_model.bin").exists():
        raise InputError(
            f"{folder} has its weights in a pickle, which can run code, and is not read. If you "
            f"trust it, load it with peft and save it again."
        )
    return config


def _scale(config: Mapping[str, Any], path: str, rank: int) -> float:
    patterns = config.get("alpha_pattern") or {}
    alpha = next((a for key, a in patterns.items() if re.fullmatch(rf"(.*\.)?({key})", path)), None)
    return float(alpha or config["lora_alpha"]) / (
        math.sqrt(rank) if config.get("use_rslora") else rank
    )


def _own_path(path: str, layers: list[str]) -> str | None:
    """A multimodal model's text layers have had several names, and may be loaded alone."""
    if path in layers or _TOWER.search(path):
        return None if _TOWER.search(path) else path
    tail = re.search(r"[^.]+\.\d+\..*", path)
    found = [own for own in layers if tail and own.endswith(tail[0]) and not _TOWER.search(own)]
    return found[0] if len(found) == 1 else path


@dataclass(frozen=True)
class _Site:
    theirs: str
    rank: int
    factor: float  # our `up` is theirs times this


class PeftLoRA:
    """Ours have one rank and one scale. So smaller ranks are padded with zeros, which stay zero,
    and any other scale goes into the weights.
    """

    def __init__(
        self,
        name: object,
        config: Mapping[str, Any],
        tensors: Mapping[str, Tensor],
        model: nn.Module,
    ) -> None:
        self._theirs = {key.removeprefix(PREFIX): tensor for key, tensor in tensors.items()}
        factors = [found for found in map(_FACTOR.fullmatch, self._theirs) if found]
        ranks = {found[1]: len(self._theirs[found[0]]) for found in factors if found[2] == "A"}
        self._heads = self._theirs.keys() - {found[0] for found in factors}
        heads = tuple(f"{path}." for path in default_heads(model))
        if whole := [
            key for key in self._heads if not (key.startswith(heads) or ".pooler." in key)
        ]:
            raise _refusal(name, f"a LoRA that has trained {min(whole)} too")
        if not ranks or {found[1] for found in factors if found[2] == "B"} != ranks.keys():
            raise InputError(f"{name} is damaged: its LoRAs' two halves do not match.")
        layers, rank = [path for path, _ in linear_layers(model)], max(ranks.values())
        alpha = max(round(config["lora_alpha"]), 1)
        self._sites: dict[str, _Site] = {}
        for path, own_rank in ranks.items():
            if (own := _own_path(path, layers)) and own not in layers:
                raise InputError(f"{name} is for another base model: this one has no layer {path}.")
            if own:
                self._sites[own] = _Site(
                    path, own_rank, _scale(config, path, own_rank) * rank / alpha
                )
        if len(self._sites) < len(ranks):
            logger.warning("%s also adapts images or sound. That part is left out.", name)
        self.config = LoraConfig(rank=rank, alpha=alpha, target_modules=list(self._sites))

    def as_ours(self) -> dict[str, Tensor]:
        found = {key: self._theirs[key] for key in self._heads}
        for path, site in self._sites.items():
            down, up = (self._theirs[f"{site.theirs}.lora_{half}.weight"].float() for half in "AB")
            spare = self.config.rank - site.rank
            found[f"{path}.{ADAPTER}.down"] = F.pad(down, (0, 0, 0, spare))
            found[f"{path}.{ADAPTER}.up"] = F.pad(up * site.factor, (0, spare))
        return found

    def as_theirs(self, ours: Mapping[str, Tensor]) -> dict[str, Tensor]:
        found = self._theirs | {key: ours[key] for key in self._heads}
        for path, site in self._sites.items():
            found[f"{site.theirs}.lora_A.weight"] = ours[f"{path}.{ADAPTER}.down"][: site.rank]
            found[f"{site.theirs}.lora_B.weight"] = (
                ours[f"{path}.{ADAPTER}.up"][:, : site.rank] / site.factor
            )
        return {PREFIX + key: tensor for key, tensor in found.items()}
