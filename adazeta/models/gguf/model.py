"""A transformers model on a GGUF file's weights."""

from __future__ import annotations

import contextlib
import io
import logging
import sys
from dataclasses import replace
from typing import Any

import torch
import transformers
from accelerate import init_empty_weights
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from adazeta.errors import InputError
from adazeta.models.families import family_of
from adazeta.models.gguf.config import is_mapped
from adazeta.models.gguf.file import GGUFFile, StoredTensor
from adazeta.models.gguf.places import Place, place_of
from adazeta.models.quantized import GGUFEmbedding, GGUFLinear, GGUFStack
from adazeta.models.structure import is_experts
from adazeta.runtime.memory import release_pages

logger = logging.getLogger(__name__)

# The tensors that an experts' stack may be made of, by its name without "_bias".
_STACKS = {
    "gate_up_proj": [["ffn_gate_up_exps"], ["ffn_gate_exps", "ffn_up_exps"]],
    "down_proj": [["ffn_down_exps"]],
}


class _Filler:
    """Gives an empty model its weights. With `dense` they are its own, and none is quantized."""

    def __init__(self, file: GGUFFile, model: Any, dtype: torch.dtype, dense: bool) -> None:
        self.file, self.model, self.dtype, self.dense = file, model, dtype, dense
        family = family_of(model.config)
        assert family is not None
        self.family = family
        self.unread_rows = {
            name: tensor.shape[0]
            for name, tensor in file.tensors.items()
            if not (name.startswith("rope_") or family.is_spare(name))
        }

    def _take(self, place: Place, shape: tuple[int, ...]) -> StoredTensor:
        """A file leaves out axes of size 1."""
        whole = self.file.tensor(place.name)
        found = whole.rows(place.start, place.start + shape[0]) if place.is_joined else whole
        if [size for size in found.shape if size > 1] != [size for size in shape if size > 1]:
            raise InputError(
                f"The model {self.file.path} is damaged: the tensor {place.name} has the shape "
                f"{whole.shape}, and its settings call for {shape}."
            )
        self.unread_rows[place.name] -= found.shape[0]
        return replace(found, shape=shape)

    def _floats(self, stored: StoredTensor, place: Place) -> Tensor:
        if self.family.is_transformed(place.name):
            values = self.family.from_stored(place.name, stored.floats(torch.float32))
        else:
            values = stored.floats(self.dtype if self.dense or stored.is_quantized else None)
        values = values if place.rows is None else values[place.rows]
        values = values if place.columns is None else values[:, place.columns]
        if values.data_ptr() != stored.data.data_ptr():
            release_pages(stored.data)
        return values

    def _fill_experts(self, path: str, experts: Any) -> None:
        """A file has each matrix as [rows, columns], with the gates before what they gate."""
        block = f"blk.{path.partition('.layers.')[2].partition('.')[0]}"
        for own_name, empty in list(experts.named_parameters(recurse=False)):
            stack, is_bias, _ = own_name.partition("_bias")
            leaf = "bias" if is_bias else "weight"
            is_transposed = experts.is_transposed and not is_bias
            choices = [[f"{block}.{name}.{leaf}" for name in names] for names in _STACKS[stack]]
            is_joined = choices[0][0] in self.file.tensors and experts.is_concatenated
            places = [Place(name) for name in choices[0 if is_joined else -1]]
            count, rows, *columns = empty.mT.shape if is_transposed else empty.shape
            parts = [self._take(place, (count, rows // len(places), *columns)) for place in places]
            delattr(experts, own_name)
            if self.dense or is_bias:
                each = list(map(self._floats, parts, places))
                joined = torch.stack(each, 1 if experts.is_concatenated else 2).flatten(1, 2)
                joined = joined.mT.contiguous() if is_transposed else joined
                experts.register_parameter(own_name, nn.Parameter(joined))
            else:
                blocks = [part.blocks() for part in parts]
                experts.add_module(own_name, GGUFStack(blocks, self.dtype, experts))
                experts.config._experts_implementation = "eager"

    def _fill(self, path: str, module: Any) -> None:
        weight = None
        for own_name, empty in list(module.named_parameters(recurse=False)):
            is_transposed = isinstance(module, Conv1D) and own_name == "weight"
            shape = tuple(empty.shape)[:: -1 if is_transposed else 1]
            name = self.family.name(f"{path}.{own_name}") or f"{path}.{own_name}"
            stored = self._take(place := place_of(self.family, self.file, name, shape), shape)
            can_stay = isinstance(module, nn.Linear | Conv1D | nn.Embedding) and len(shape) == 2
            if can_stay and stored.is_quantized and not self.dense:
                weight = stored.blocks(), place
                continue
            values = self._floats(stored, place)
            if stored.is_quantized:
                module.kind = stored.kind  # as a quantized layer has: its values are as coarse
            setattr(
                module, own_name, nn.Parameter(values.T.contiguous() if is_transposed else values)
            )
        if weight and isinstance(module, nn.Embedding):
            self.model.set_submodule(path, GGUFEmbedding(weight[0], module))
        elif weight:
            blocks, place = weight
            self.model.set_submodule(path, GGUFLinear(blocks, module, place.rows, place.columns))

    def _tie(self, path: str, head: Any) -> None:
        embedding = self.model.get_input_embeddings()
        if head.bias is not None:
            head.bias = nn.Parameter(
                self._take(Place("output.bias"), head.bias.shape).floats(self.dtype)
            )
        if isinstance(embedding, GGUFEmbedding):
            self.model.set_submodule(path, head := GGUFLinear(embedding.blocks(), head))
        head.weight = embedding.weight

    def fill(self) -> None:
        head = self.model.get_output_embeddings()
        for path, module in list(self.model.named_modules()):
            if is_experts(module):
                self._fill_experts(path, module)
            elif module is head and self.model.config.tie_word_embeddings:
                self._tie(path, head)
            elif head is None and path == "score":  # a new classification head
                self.model._init_weights(module.to_empty(device="cpu"))
                self.unread_rows |= {"output.weight": 0, "output.bias": 0}
            elif any(True for _ in module.parameters(recurse=False)):
                self._fill(path, module)
        for path, buffer in self.model.named_buffers():
            if (name := self.family.name(path)) in self.unread_rows:
                buffer.copy_(self._take(Place(name), buffer.shape).floats())
        if unread := [name for name, rows in self.unread_rows.items() if rows]:
            raise self.file.refusal(f"the tensor {min(unread)}")


def _by_transformers(file: GGUFFile, config: Any, auto: Any, dtype: torch.dtype) -> Any:
    logger.warning(
        "The weights of a %s file cannot stay in it. They take the memory of %s, and are converted "
        "at each load.",
        *(file.architecture, str(dtype).removeprefix("torch.")),
    )
    with contextlib.ExitStack() as quiet:
        if not sys.stderr.isatty():  # its progress bars do not check
            quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
        loaded, info = auto.from_pretrained(
            file.path.parent,
            config=config,
            output_loading_info=True,
            gguf_file=file.path.name,
            dtype=dtype,
            quantization_config=transformers.GgufConfig(dequantize=True),
        )
    if missing := sorted(set(info["missing_keys"]) - {"score.weight"}):
        raise file.refusal(f"no weights for {missing[0]}")
    biases = sum(name.endswith(".bias") for name in file.tensors)
    if biases > sum("bias" in name for name in loaded.state_dict()):
        raise file.refusal("bias tensors that its type has no place for")
    # transformers will not save a model that came from GGUF, so a plain one takes its weights.
    if hasattr(loaded.config, "quantization_config"):
        del loaded.config.quantization_config
    with init_empty_weights(include_buffers=False):
        plain = auto.from_config(loaded.config)
    plain.load_state_dict(loaded.state_dict(), assign=True)
    plain.tie_weights()
    return plain


def load_from_file(file: GGUFFile, config: Any, auto: Any, dtype: torch.dtype, dense: bool) -> Any:
    """Floats may be left in the file's type, for the caller to convert."""
    if not is_mapped(file):
        return _by_transformers(file, config, auto, dtype).eval()
    with init_empty_weights(include_buffers=False):
        model = auto.from_config(config, dtype=torch.float32)
    with torch.no_grad():
        _Filler(file, model, dtype, dense).fill()
    return model.eval()
