"""Telling whether a model is the one that adapters were trained on.

Names and paths change, and a checksum would tell a model from its own bf16 copy. So the record is
a few of its weights, which are compared to within rounding.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import torch
from torch import Tensor, nn

from adazeta.nn.families import model_type
from adazeta.nn.gguf_layers import GGUFEmbedding, GGUFLinear
from adazeta.nn.streaming import fetched

_SAMPLES = 32
_ROWS = 1000  # that they come from: added tokens do not make another model
_TOLERANCE = 0.01  # relative RMS; a cast to bf16 gives 0.002


@dataclass(frozen=True)
class Fingerprint:
    type: str
    name: str
    samples: dict[str, list[float]]  # of some modules' weights, by path


def _sample(module: nn.Module) -> list[float] | None:
    """None for weights that are offloaded, or that were quantized after they were read."""
    weight = getattr(module, "weight", None)
    if isinstance(module, GGUFLinear | GGUFEmbedding):
        weight = module.first_rows(_ROWS)
    if type(weight) not in (nn.Parameter, Tensor) or not isinstance(weight, Tensor):
        return None
    if not weight.is_floating_point() or weight.itemsize < 2 or weight.is_meta:
        return None
    flat = weight.detach()[:_ROWS].flatten()
    values = flat[:: max(len(flat) // _SAMPLES, 1) | 1][:_SAMPLES].float().nan_to_num()
    return [float(f"{value:.5g}") for value in values.tolist()]


def public_name(model: object) -> str:
    """A hub id as it is. Of a local path, which may name its user, only the last part."""
    name = str(getattr(model, "name_or_path", model if isinstance(model, str) else ""))
    is_hub_id = re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) and not Path(name).exists()
    if is_hub_id or not name:
        return name
    if cached := re.search(r"models--([\w.-]+?)--([\w.-]+)[/\\]snapshots[/\\]\w+[/\\]?$", name):
        return f"{cached[1]}/{cached[2]}"
    return PureWindowsPath(os.path.abspath(name)).name  # it splits at both kinds of slash


def fingerprint(model: nn.Module, sites: Sequence[str] = ()) -> Fingerprint:
    """The model's weights must still be the pretrained ones."""
    embeddings = [path for path, m in model.named_modules() if isinstance(m, nn.Embedding)]
    paths = [*embeddings[:1], *sites[:1], *sites[-1:]]
    samples = {path: _sample(fetched(model, model.get_submodule(path))) for path in paths}
    found = {path: values for path, values in samples.items() if values}
    return Fingerprint(model_type(model), public_name(model), found)


def different_weights(model: nn.Module, recorded: Fingerprint) -> str | None:
    """The path of a module whose weights are not the recorded ones, if there is one."""
    modules = dict(model.named_modules())
    for path, expected in recorded.samples.items():
        values = _sample(fetched(model, modules[path])) if path in modules else None
        if values is None:
            continue
        ours, theirs = torch.tensor(values), torch.tensor(expected)
        if ours.shape != theirs.shape or (ours - theirs).norm() > _TOLERANCE * theirs.norm():
            return str(path)
    return None
