"""Where a model comes from: transformers' files, in a folder or on the hub, or a GGUF file."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers

from adazeta.models import (
    conversion,
    gguf_config,
    gguf_model,
    gguf_tokenizer,
    pretrained,
    separate_experts,
)
from adazeta.models.gguf_file import GGUFFile, is_gguf
from adazeta.models.heads import Head
from adazeta.nn.storage import read_tensors
from adazeta.settings import CommonSettings


@dataclass(frozen=True)
class Wanted:
    """What is asked of a model's weights."""

    classes: int
    head: Head | None
    dense: bool  # whether they must be floats that can be changed
    quantize: str | None
    dtype: torch.dtype = torch.float32  # chosen once the config has been read


class Source(ABC):
    @abstractmethod
    def config(self) -> Any: ...

    @abstractmethod
    def tokenizer(self) -> Any: ...

    @abstractmethod
    def files(self) -> list[Path]:
        """Those that hold the weights."""

    @abstractmethod
    def stored_dtype(self) -> torch.dtype | None:
        """The type in which weights can be used where they lie in their files, if there is one."""

    def generation_config(self, config: Any) -> Any:
        return transformers.GenerationConfig.from_model_config(config)

    def quantized_bytes(self) -> dict[str, int] | None:
        """Of each block and each other tensor, if they stay quantized in their files."""
        return None

    @abstractmethod
    def mapped(self, config: Any, wanted: Wanted) -> Any:
        """The model on the CPU, with its weights left in their files as far as they can be."""


class Folder(Source):
    def __init__(self, name: str, trust_remote_code: bool) -> None:
        self.name = pretrained.checked_name(name)
        self.options: dict[str, Any] = {"trust_remote_code": trust_remote_code}

    def config(self) -> Any:
        return transformers.AutoConfig.from_pretrained(self.name, **self.options)

    def tokenizer(self) -> Any:
        return pretrained.load_tokenizer(self.name, **self.options)

    def generation_config(self, config: Any) -> Any:
        try:
            return transformers.GenerationConfig.from_pretrained(self.name)
        except OSError:  # a model need not have one
            return super().generation_config(config)

    def files(self) -> list[Path]:
        return conversion.weight_files(self.name)

    def stored_dtype(self) -> torch.dtype | None:
        return conversion.stored_dtype(self.name)

    def loaded(self, config: Any, wanted: Wanted, **options: Any) -> Any:
        """With these of transformers' options."""
        options = {"dtype": wanted.dtype, **self.options, **options}
        return pretrained.load_weights(self.name, config, wanted.classes, wanted.head, **options)

    def _with_separate_experts(self, config: Any, wanted: Wanted) -> Any:
        """None if the checkpoint has none, or is not as `separate_experts` takes it to be."""
        skeleton = pretrained.skeleton(config, self.options["trust_remote_code"])
        if wanted.head == "classifier" or not separate_experts.can_take_them(skeleton):
            return None
        tensors = {k: v for file in self.files() for k, v in read_tensors(file)[0].items()}
        tensors, stacks = separate_experts.split_off(tensors)
        if not stacks:
            return None
        options = {"config": config, "dtype": stacks[0].dtype, "output_loading_info": True}
        model, info = type(skeleton).from_pretrained(None, state_dict=tensors, **options)
        model.generation_config = self.generation_config(config)
        is_whole = not info["missing_keys"] and separate_experts.put_back(model, stacks)
        return model if is_whole else None

    def mapped(self, config: Any, wanted: Wanted) -> Any:
        if wanted.quantize and (model := self._with_separate_experts(config, wanted)):
            return model
        return self.loaded(
            config, wanted, dtype=self.stored_dtype() or wanted.dtype, device_map="cpu"
        )


class GGUF(Source):
    def __init__(self, name: str) -> None:
        self.file = GGUFFile(name)

    def config(self) -> Any:
        return gguf_config.read_config(self.file)

    def tokenizer(self) -> Any:
        return gguf_tokenizer.read_tokenizer(self.file)

    def generation_config(self, config: Any) -> Any:
        found = super().generation_config(config)
        found.eos_token_id = gguf_tokenizer.end_tokens(self.file) or None
        return found

    def files(self) -> list[Path]:
        return self.file.parts

    def stored_dtype(self) -> torch.dtype | None:
        return self.file.dtype if gguf_config.is_mapped(self.file) else None

    def quantized_bytes(self) -> dict[str, int] | None:
        if not (self.file.is_quantized and gguf_config.is_mapped(self.file)):
            return None
        sizes: dict[str, int] = {}
        for name, tensor in self.file.tensors.items():
            part = ".".join(name.split(".")[:2])
            sizes[part] = sizes.get(part, 0) + len(tensor.data)
        return sizes

    def mapped(self, config: Any, wanted: Wanted) -> Any:
        auto = pretrained.language_model(config)
        if wanted.head == "classifier":
            auto = transformers.AutoModelForSequenceClassification
            config.num_labels = wanted.classes or config.num_labels
        dense = wanted.dense or wanted.quantize is not None
        model = gguf_model.load(self.file, config, auto, wanted.dtype, dense)
        model.generation_config = self.generation_config(config)
        return model


def source_of(settings: CommonSettings) -> Source:
    name = settings.model
    return GGUF(name) if is_gguf(name) else Folder(name, settings.trust_remote_code)
