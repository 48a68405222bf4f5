"""The class that a checkpoint names, where we have loaded only its text model."""

from __future__ import annotations

import contextlib
from typing import Any

import torch
import transformers

from adazeta.models.gguf_file import is_gguf
from adazeta.nn.anatomy import anatomy_of
from adazeta.nn.sites import default_heads


def served_model(model: Any) -> Any:
    """Of that class, and with no weights. Or else the model itself."""
    name = str(getattr(model, "name_or_path", ""))
    if not name or is_gguf(name) or default_heads(model):
        return model
    with contextlib.suppress(OSError, ValueError):  # a model that came loaded may have any name
        config = transformers.AutoConfig.from_pretrained(
            name, local_files_only=True, trust_remote_code=False
        )
        kind = getattr(transformers, (config.architectures or ["none"])[0], type(model))
        if config.get_text_config() is not config and not isinstance(model, kind):
            with torch.device("meta"):
                return kind._from_config(config)
    return model


def served_path(path: str, model: Any, served: Any) -> str:
    """Of one of the model's modules or tensors, in the served model."""
    if served is model or not (own := anatomy_of(model)) or not (theirs := anatomy_of(served)):
        return path
    trunk, their_trunk = (each.path.rpartition(".")[0] + "." for each in (own, theirs))
    return their_trunk + path.removeprefix(trunk) if path.startswith(trunk) else path
