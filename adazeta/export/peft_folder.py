"""A folder that peft loads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import Tensor

from adazeta.data.example import Example
from adazeta.export.tuned import logits_of, served_model, served_path
from adazeta.models.quantized import import_library_first
from adazeta.models.sources import usual_head
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import CHILD, require_installation
from adazeta.nn.peft_format import CONFIG_FILE, PREFIX, WEIGHTS_FILE
from adazeta.nn.storage import adapter_state
from adazeta.runtime.files import write_json
from adazeta.runtime.tensor_files import require_stored, write_tensors

_NAMES = {"down": "lora_A.weight", "up": "lora_B.weight", "bias": "lora_B.bias"}
_TASK_TYPES = {"causal": "CAUSAL_LM", "seq2seq": "SEQ_2_SEQ_LM"}


def _peft_name(name: str) -> str:
    site, found, own = name.partition(f".{CHILD}.")
    return PREFIX + (f"{site}.{_NAMES[own]}" if found else name)


def write(
    model: Any,
    folder: Path,
    base_name: str,
    invocation: Sequence[int] = (),
    revision: str | None = None,
) -> None:
    """Write the LoRA for the class that the base model's checkpoint names."""
    record, served = require_installation(model), served_model(model)
    assert isinstance(record.config, LoraConfig)
    tensors = {
        _peft_name(served_path(name, model, served)): tensor
        for name, tensor in adapter_state(model).items()
    }
    whole = [*record.heads, *(["pooler"] if any(".pooler." in name for name in tensors) else [])]
    config: dict[str, Any] = {
        "peft_type": "LORA",
        "task_type": "SEQ_CLS" if record.heads else _TASK_TYPES.get(usual_head(model.config)),
        "base_model_name_or_path": base_name or None,
        "revision": revision,
        "r": record.config.rank,
        "lora_alpha": record.config.alpha,
        "target_modules": [served_path(site, model, served) for site in record.sites],
        "modules_to_save": list(dict.fromkeys(whole)) or None,
        "fan_in_fan_out": type(model.get_submodule(record.sites[0])).__name__ == "Conv1D",
    }
    if record.config.bias:
        config["lora_bias"] = True
    if invocation:
        config["alora_invocation_tokens"] = list(invocation)
    folder.mkdir(exist_ok=True)
    write_tensors(folder / WEIGHTS_FILE, tensors, {"format": "pt"})
    require_stored(folder / WEIGHTS_FILE, tensors)
    write_json(folder / CONFIG_FILE, config)


def read_back(
    folder: Path, prompts: Sequence[Example], load_base: Callable[[], Any]
) -> Tensor | str:
    if find_spec("peft") is None:
        return "peft is not installed"
    import_library_first()
    import peft

    return logits_of(peft.PeftModel.from_pretrained(load_base(), folder).eval(), prompts)
