"""The rule that adapters act on a prompt's last positions and on its answer, and nowhere else."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from adazeta.models.structure import structure_of


def _prompt_ends(tokens: Tensor, mask: Any) -> Tensor:
    """[rows]: the column after each row's last token that is not padding."""
    rows, width = tokens.shape[:2]
    if not isinstance(mask, Tensor) or mask.dim() != 2:
        return torch.full((rows,), width, device=tokens.device)
    return (mask.bool() * torch.arange(1, mask.shape[1] + 1, device=mask.device)).amax(1)


def _tokens(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor | None:
    named = (kwargs.get(name) for name in ("inputs_embeds", "input_ids", "inputs"))
    return next((value for value in (*named, *args[:1]) if isinstance(value, Tensor)), None)


class Window:
    """Works out, on each call of a causal model, which positions its adapters act on.

    The prompt ends where `generate` began, or else before the first label. Failing both, a call
    with an empty KV cache is a prompt, and a call with a filled one is part of the answer.
    """

    _mask: Any = None  # of the model's call that is under way

    def __init__(self, model: Any, size: int) -> None:
        self.model, self.size = model, size
        self.active: Tensor | None = None  # [rows, tokens]
        self._ends: Tensor | None = None
        self._labels: Any = None
        self._replaced = vars(model).get("generate")
        model.generate = self.generate
        body = structure.trunk if (structure := structure_of(model)) else model.base_model
        self._hooks = [
            model.register_forward_pre_hook(self.note_labels, with_kwargs=True),
            body.register_forward_pre_hook(self.locate, with_kwargs=True),
        ]

    def detach(self) -> None:
        for hook in self._hooks:
            hook.remove()
        del self.model.generate
        if self._replaced is not None:
            self.model.generate = self._replaced

    @contextlib.contextmanager
    def prompts_end_at(self, ends: Tensor | None) -> Iterator[None]:
        outer, self._ends = self._ends, ends
        try:
            yield
        finally:
            self._ends = outer

    def generate(self, *args: Any, **kwargs: Any) -> Any:
        tokens, mask = _tokens(args, kwargs), kwargs.get("attention_mask")
        ends = torch.ones(1) if tokens is None else _prompt_ends(tokens, mask)
        with self.prompts_end_at(ends):
            if self._replaced is not None:
                return self._replaced(*args, **kwargs)
            return type(self.model).generate(self.model, *args, **kwargs)

    def note_labels(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        # A multimodal model's text trunk gets the mask in another form.
        self._labels, self._mask = kwargs.get("labels"), kwargs.get("attention_mask")

    def locate(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        tokens, labels, self._labels = _tokens(args, kwargs), self._labels, None
        mask = kwargs.get("attention_mask") if self._mask is None else self._mask
        self._mask = None
        if tokens is None:  # the model says what is missing
            return
        caches = [v for v in (*args, *kwargs.values()) if hasattr(v, "get_seq_length")]
        seen = caches[0].get_seq_length() if caches else 0
        if self._ends is not None:  # beams repeat each row
            ends = self._ends.repeat_interleave(len(tokens) // len(self._ends))
        else:
            ends = _prompt_ends(tokens, mask).to(tokens.device)
            if isinstance(labels, Tensor) and labels.shape == tokens.shape[:2]:
                labelled = labels.to(ends.device) != -100
                ends = torch.where(labelled.any(1), labelled.int().argmax(1), ends)
            ends = ends * (seen == 0)
        columns = torch.arange(tokens.shape[1], device=tokens.device) + seen
        self.active = columns >= ends.to(tokens.device)[:, None] - self.size

    def restrict(self, adapted: Tensor, plain: Tensor) -> Tensor:
        if self.active is None or self.active.numel() != plain.shape[:-1].numel():
            raise RuntimeError(
                "These adapters act on a prompt's last positions, so they must be reached through "
                "a call of the model, not of one of its layers."
            )
        active = self.active.to(plain.device).view(*plain.shape[:-1], 1)
        return torch.where(active, adapted, plain)
