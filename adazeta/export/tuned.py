"""What every format starts from: a base model with its adapters, the class that serves it, and
made-up prompts to check an export on.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import transformers
from torch import Tensor

from adazeta.data.example import Example
from adazeta.data.rows import row_of_text
from adazeta.data.task import Task, template
from adazeta.data.tokenize.encoder import Encoder
from adazeta.errors import InputError, libraries_quiet
from adazeta.models.gguf.file import GGUFFile
from adazeta.models.loading import dtype_name
from adazeta.models.stop_tokens import stop_tokens
from adazeta.models.structure import default_heads, device_of, structure_of
from adazeta.nn.inject import CHILD, require_installation
from adazeta.nn.lora import LoRA

_TEXTS = ("The film was a delight from start to end", "Nobody answered my 3 letters.", "Is it far?")


def served_model(model: Any) -> Any:
    """Build the class that the checkpoint names, with no weights, if we loaded only its text model.
    Or else the model itself.
    """
    name = os.path.expanduser(getattr(model, "name_or_path", ""))
    if not name or os.path.isfile(name) or default_heads(model):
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
    """Translate the path of a module or a tensor to the served model's."""
    if served is model or not (own := structure_of(model)) or not (theirs := structure_of(served)):
        return path
    trunk, their_trunk = (each.path.rpartition(".")[0] + "." for each in (own, theirs))
    return their_trunk + path.removeprefix(trunk) if path.startswith(trunk) else path


@dataclass(frozen=True)
class Prompt:
    example: Example
    text: str  # as a server is given it
    after_text: Sequence[int]  # what all the classes' words begin with


def sample_prompts(task: Task, tokenizer: Any, max_length: int) -> list[Prompt]:
    encoder = Encoder(tokenizer, task, max_length)
    rows = [row_of_text(task, text) for text in _TEXTS]
    return [Prompt(replace(encoder(row), answers=[]), *encoder.as_served(row)) for row in rows]


def fixed_ending(task: Task, prompts: Sequence[Example], window: int) -> list[int]:
    """The last `window` tokens, which must be the same in every prompt."""
    endings = {tuple(example.prompt[-window:]) for example in prompts}
    closes = task.converses or template(task.prompt).literals[-1].strip(" ")
    if len(endings) > 1 or not closes:
        raise InputError(
            "These adapters act from a prompt's last token on, and their prompt, "
            f"{task.prompt!r}, has no fixed ending by which another tool could find that. Train "
            "anew, or share them with --format adazeta."
        )
    return list(endings.pop())


@dataclass(frozen=True)
class Tuned:
    model: Any
    tokenizer: Any
    task: Task
    max_length: int
    file: GGUFFile | None  # the base model's, if it is one
    invocation: Sequence[int] = ()  # if the adapters act from a prompt's end: its last tokens
    quantize: str | None = None  # how the run rounded the weights, which `model` has as they came

    @property
    def dtype(self) -> str:
        return dtype_name(self.model.dtype)

    @property
    def stop_tokens(self) -> list[int]:
        """The base model's."""
        return stop_tokens(getattr(self.model, "generation_config", None))

    @property
    def ending(self) -> Sequence[int]:
        """The tokens that close its answers."""
        task = self.task
        return task.turn_ending if task.converses and task.turn_ending else task.text_ending

    @property
    def loras(self) -> dict[str, LoRA]:
        sites = require_installation(self.model).sites
        return {site: self.model.get_submodule(f"{site}.{CHILD}") for site in sites}


@torch.no_grad()
@libraries_quiet()
def logits_of(model: Any, prompts: Sequence[Example]) -> Tensor:
    """[prompts, outputs]: from the model's own forward call, where each prompt is read."""
    found = []
    for prompt in prompts:
        ids = torch.tensor([prompt.source or prompt.prompt], device=device_of(model))
        inputs = {"decoder_input_ids": ids.new_tensor([prompt.prompt])} if prompt.source else {}
        logits = model(input_ids=ids, **inputs).logits[0].float().cpu()
        found.append(logits if logits.dim() == 1 else logits[prompt.read_at])
    return torch.stack(found)
