"""A folder that peft loads."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import Tensor

from adazeta.data.example import Example
from adazeta.integrations.export.tuned import Reload, Tuned, logits_of
from adazeta.models.pretrained import usual_head
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import CHILD, require_installation
from adazeta.nn.quantized import import_library_first
from adazeta.nn.storage import adapter_state, write_tensors
from adazeta.runtime.files import write_json

_NAMES = {"down": "lora_A.weight", "up": "lora_B.weight", "bias": "lora_B.bias"}
_TASK_TYPES = {"causal": "CAUSAL_LM", "seq2seq": "SEQ_2_SEQ_LM"}


def _peft_name(name: str) -> str:
    site, found, own = name.partition(f".{CHILD}.")
    return f"base_model.model.{site}.{_NAMES[own]}" if found else f"base_model.model.{name}"


def write(tuned: Tuned, folder: Path) -> None:
    model, record = tuned.model, require_installation(tuned.model)
    assert isinstance(record.config, LoraConfig)
    tensors = {_peft_name(name): tensor for name, tensor in adapter_state(model).items()}
    whole = [*record.heads, *(["pooler"] if any(".pooler." in name for name in tensors) else [])]
    config: dict[str, Any] = {
        "peft_type": "LORA",
        "task_type": "SEQ_CLS" if record.heads else _TASK_TYPES.get(usual_head(model.config)),
        "base_model_name_or_path": getattr(model, "name_or_path", None),
        "r": record.config.rank,
        "lora_alpha": record.config.alpha,
        "target_modules": record.sites,
        "modules_to_save": list(dict.fromkeys(whole)) or None,
        "fan_in_fan_out": type(model.get_submodule(record.sites[0])).__name__ == "Conv1D",
    }
    if tuned.has_bias:
        config["lora_bias"] = True
    if tuned.invocation:
        config["alora_invocation_tokens"] = list(tuned.invocation)
    folder.mkdir(exist_ok=True)
    write_tensors(folder / "adapter_model.safetensors", tensors, {"format": "pt"})
    write_json(folder / "adapter_config.json", config)


def read_back(folder: Path, prompts: Sequence[Example], reload: Reload) -> Tensor | str:
    if find_spec("peft") is None:
        return "peft is not installed"
    import_library_first()
    import peft

    return logits_of(peft.PeftModel.from_pretrained(reload(None), folder).eval(), prompts)
