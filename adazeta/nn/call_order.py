"""Which linear layers a model's own pass calls, and in which order."""

from __future__ import annotations

import contextlib
from typing import Any

import torch
from torch import nn

from adazeta.errors import is_out_of_memory
from adazeta.nn.anatomy import is_model, linear_layers


@torch.no_grad()
def called_layers(model: nn.Module) -> list[str] | None:
    """Their paths, from a pass over a few tokens. None if the model cannot run as it is."""
    paths = {layer: path for path, layer in linear_layers(model)}
    whole: Any = next(filter(is_model, model.modules()))
    called: list[str] = []
    with contextlib.ExitStack() as undo:
        for module in model.modules():  # dropout would draw random numbers
            undo.callback(setattr, module, "training", module.training)
            module.training = False
        for layer in paths:
            undo.enter_context(layer.register_forward_hook(lambda m, *_: called.append(paths[m])))
        ids = torch.arange(3, 7, device=whole.device)[None]
        more = {"decoder_input_ids": ids} if whole.config.is_encoder_decoder else {}
        try:
            whole(input_ids=ids, **more)
        except Exception as error:  # it may have no weights yet, or need other inputs
            if is_out_of_memory(error):
                raise
            return None
    return called
