"""LoRA weights as a folder that peft loads."""

from __future__ import annotations

from pathlib import Path

from torch import nn

from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import CHILD, require_installation
from adazeta.nn.storage import adapter_state, write_tensors
from adazeta.runtime.files import write_json


def export_for_peft(model: nn.Module, folder: Path) -> None:
    record = require_installation(model)
    assert isinstance(record.config, LoraConfig)
    tensors, whole = {}, list(record.heads)
    for name, tensor in adapter_state(model).items():
        name = name.replace(f"{CHILD}.down", "lora_A.weight").replace(
            f"{CHILD}.up", "lora_B.weight"
        )
        tensors[f"base_model.model.{name}"] = tensor
    if any(".pooler." in name for name in tensors):
        whole.append("pooler")
    folder.mkdir(exist_ok=True)
    write_tensors(folder / "adapter_model.safetensors", tensors, {"format": "pt"})
    config = {
        "peft_type": "LORA",
        "base_model_name_or_path": getattr(model, "name_or_path", None),
        "r": record.config.rank,
        "lora_alpha": record.config.alpha,
        "target_modules": record.sites,
        "modules_to_save": whole or None,
        "fan_in_fan_out": not isinstance(model.get_submodule(record.sites[0]), nn.Linear),
    }
    write_json(folder / "adapter_config.json", config)
