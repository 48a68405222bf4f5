"""Where an adapter's output should point to tell a task's answers apart, read off the weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.nn.families import FAMILIES, model_type


def _final_gain(model: Any, like: Tensor) -> Tensor:
    """What the last norm multiplies each unit by. Families store that differently, so ask it."""
    inside = set(model.base_model.get_submodule(FAMILIES[model_type(model)].blocks).modules())
    norms = [m for m in model.base_model.modules() if "Norm" in type(m).__name__]
    signs, gain = 1 - 2 * (torch.arange(len(like)) % 2).to(like), torch.ones_like(like)
    for norm in (m for m in norms if m not in inside):
        gain = (norm(signs) - norm(-signs)) * signs / 2
    return gain


def answer_directions(model: Any, tokens: Sequence[int]) -> Tensor:
    """[tokens - 1, width], orthonormal: the moves of a causal model's last state that favour some
    of these tokens over others. The residual stream carries a block's output there.
    """
    rows = model.get_output_embeddings().weight[list(tokens)]
    rows = rows.cpu().double() * _final_gain(model, rows[0]).cpu()
    directions: Tensor = torch.linalg.svd(rows - rows.mean(0), full_matrices=False).Vh[:-1]
    return directions


def _leading(matrix: Tensor, count: int) -> Tensor:
    """[count, columns]: the leading right singular vectors, and zeros where there are too few."""
    vectors = torch.linalg.eigh(matrix.T @ matrix).eigenvectors.T.flip(0)[:count]
    return nn.functional.pad(vectors, (0, 0, 0, count - len(vectors)))


def nearest_cores(directions: Tensor, modes: Sequence[int], rank: int) -> list[Tensor]:
    """Three cores whose product is the directions at unit length, as nearly as the rank allows."""
    rest = nn.functional.pad(directions, (0, math.prod(modes) - directions.shape[1]))
    last = _leading(rest := rest.reshape(-1, modes[2]), rank)
    middle = _leading(rest := (rest @ last.T).view(-1, modes[1] * rank), rank)
    first = nn.functional.normalize((rest @ middle.T).view(len(directions), -1))
    cores = first, middle, last
    return [c.float().reshape(len(c), mode, -1) for c, mode in zip(cores, modes, strict=True)]
