"""A PeftModel for `finetune`: its LoRA is trained as ours, and is then given back."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from adazeta.errors import InputError
from adazeta.nn.inject import remove_adapters
from adazeta.nn.peft_format import PeftLoRA, check_config
from adazeta.nn.storage import adapter_state, add_stored

_NAME = "The PeftModel's adapter"


def is_peft_model(model: object) -> bool:
    return any(kind.__name__ == "PeftModel" for kind in type(model).__mro__)


@contextlib.contextmanager
def _without_peft_layers(model: Any, name: str) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for parent in list(model.modules()):
            for place, layer in list(parent.named_children()):
                if getattr(layer, "merged", False):
                    raise InputError(f"{_NAME} is merged. Call unmerge_adapter first.")
                copies = layer._modules.get("modules_to_save") or {}
                inner = copies[name] if name in copies else layer._modules.get("base_layer")
                if inner is not None:
                    setattr(parent, place, inner)
                    undo.callback(setattr, parent, place, layer)
        yield


@contextlib.contextmanager
def as_our_adapters(tuned: Any) -> Iterator[Any]:
    """Yields the base model, which has them meanwhile."""
    import peft

    if len(tuned.active_adapters) != 1:
        raise InputError("The PeftModel must have exactly one active adapter.")
    name, model = tuned.active_adapters[0], tuned.get_base_model()
    check_config(_NAME, config := tuned.peft_config[name].to_dict())
    theirs = peft.get_peft_model_state_dict(tuned, adapter_name=name, save_embedding_layers=False)
    with _without_peft_layers(model, name):
        lora = PeftLoRA(_NAME, config, theirs, model)
        add_stored(model, lora.config, lora.as_ours(), Path(_NAME))
        try:
            yield model
            trained = lora.as_theirs(adapter_state(model))
        finally:
            remove_adapters(model)
    peft.set_peft_model_state_dict(tuned, trained, adapter_name=name)
