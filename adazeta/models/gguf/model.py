"""A transformers model on a GGUF file's weights."""

from __future__ import annotations

import contextlib
import io
import logging
import sys
from typing import Any

import torch
import transformers
from accelerate import init_empty_weights
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from adazeta.errors import InputError
from adazeta.models.gguf.config import is_mapped
from adazeta.models.gguf.families import Layout
from adazeta.models.gguf.file import GGUFFile, StoredTensor
from adazeta.models.quantized import GGUFEmbedding, GGUFLinear, GGUFStack
from adazeta.models.structure import is_experts
from adazeta.runtime.memory import release_pages

logger = logging.getLogger(__name__)

# The tensors that an experts' stack may be made of.
_STACKS = {
    "gate_up_proj": [["ffn_gate_up_exps"], ["ffn_gate_exps", "ffn_up_exps"]],
    "down_proj": [["ffn_down_exps"]],
}


class _Filler:
    """Gives an empty model its weights. With `dense` they are its own, and none is quantized."""

    def __init__(self, file: GGUFFile, model: Any, dtype: torch.dtype, dense: bool) -> None:
        self.file, self.model, self.dtype, self.dense = file, model, dtype, dense
        self.layout = Layout(model.config)
        self.unused = {name for name in file.tensors if not name.startswith("rope_")}

    def _take(self, name: str, shape: tuple[int, ...]) -> StoredTensor:
        if (found := self.file.tensors.get(name)) is None:
            raise InputError(f"The model {self.file.path} lacks the tensor {name}.")
        if found.shape != shape:
            raise InputError(
                f"The model {self.file.path} is damaged: the tensor {name} has the shape "
                f"{found.shape}, and its settings call for {shape}."
            )
        self.unused.discard(name)
        return found

    def _floats(self, stored: StoredTensor, name: str) -> Tensor:
        if self.layout.has_one_added(name):
            return stored.floats(torch.float32) - 1
        values = stored.floats(self.dtype if self.dense or stored.is_quantized else None)
        if (order := self.layout.stored_rows(name, len(values))) is not None:
            values = values[order]
        if values.data_ptr() != stored.data.data_ptr():
            release_pages(stored.data)
        return values

    def _fill_experts(self, path: str, experts: Any) -> None:
        block = f"blk.{path.partition('.layers.')[2].partition('.')[0]}"
        for own_name, empty in list(experts.named_parameters(recurse=False)):
            choices = [[f"{block}.{name}.weight" for name in names] for names in _STACKS[own_name]]
            names = choices[0] if choices[0][0] in self.file.tensors else choices[-1]
            count, rows, columns = empty.shape
            parts = [self._take(name, (count, rows // len(names), columns)) for name in names]
            delattr(experts, own_name)
            if self.dense:
                joined = torch.cat([self._floats(part, block) for part in parts], 1)
                experts.register_parameter(own_name, nn.Parameter(joined))
            else:
                experts.add_module(own_name, GGUFStack([p.blocks() for p in parts], self.dtype))
                experts.config._experts_implementation = "eager"

    def _fill(self, path: str, module: Any, name: str) -> None:
        weight = None
        for own_name, empty in list(module.named_parameters(recurse=False)):
            is_transposed = isinstance(module, Conv1D) and own_name == "weight"
            shape = tuple(empty.shape)[:: -1 if is_transposed else 1]
            stored = self._take(f"{name}.{own_name}", shape)
            can_stay = isinstance(module, nn.Linear | Conv1D | nn.Embedding) and len(shape) == 2
            if can_stay and stored.is_quantized and not self.dense:
                weight = stored.blocks()
                continue
            values = self._floats(stored, name)
            setattr(
                module, own_name, nn.Parameter(values.T.contiguous() if is_transposed else values)
            )
        if weight and isinstance(module, nn.Embedding):
            self.model.set_submodule(path, GGUFEmbedding(weight, module))
        elif weight:
            order = self.layout.stored_rows(name, len(weight.data))
            self.model.set_submodule(path, GGUFLinear(weight, order, module))

    def _tie(self, path: str, head: Any) -> None:
        embedding = self.model.get_input_embeddings()
        if head.bias is not None:
            head.bias = nn.Parameter(self._take("output.bias", head.bias.shape).floats(self.dtype))
        if isinstance(embedding, GGUFEmbedding):
            self.model.set_submodule(path, head := GGUFLinear(embedding.blocks(), None, head))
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
                self.unused -= {"output.weight", "output.bias"}
            elif any(True for _ in module.parameters(recurse=False)):
                self._fill(path, module, self.layout.name(path) or path)
        if self.unused:
            raise self.file.refusal(f"the tensor {min(self.unused)}")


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
