"""One GGUF file: the base model's, with the adapters added to its tensors, a slab at a time."""

from __future__ import annotations

import contextlib
import math
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from adazeta.data import general
from adazeta.data.tokenize.encoder import Encoder
from adazeta.export.gguf_lora import StoredLoRA, stored_loras
from adazeta.export.rounding import InputStatistics, add_to_blocks, in_q8_0
from adazeta.export.tuned import Tuned
from adazeta.kernels.layout import FLOAT_TYPES, GGUF_TYPES
from adazeta.models.gguf.file import ALIGNMENT, MAGIC, MERGED_KEY, STRING, GGUFFile, StoredTensor
from adazeta.models.structure import device_of, structure_of
from adazeta.ops.matmul import slabs
from adazeta.runtime.memory import release_pages, trim_heap

_TEMPLATE = "tokenizer.chat_template"
_SAMPLE_TOKENS = 384  # of ordinary chats, from which the layers' inputs are known
_SLAB, _ROWS = 1 << 20, 128  # the fewest weights and rows that are merged at a time
_COPIED = 1 << 24  # bytes


def _text(text: str) -> bytes:
    return struct.pack("<Q", len(encoded := text.encode())) + encoded


def _header(file: GGUFFile, kinds: Mapping[str, str], added: Mapping[str, str]) -> bytes:
    """The keys are copied byte for byte, but for those that tell of a split file's parts."""
    entries = {k: bytes(v) for k, v in file.contents.entries.items() if not k.startswith("split.")}
    entries |= {k: _text(k) + struct.pack("<I", STRING) + _text(v) for k, v in added.items()}
    tensors, alignment = file.contents.tensors, file.keys.get("general.alignment", ALIGNMENT)
    pieces = [MAGIC, struct.pack("<IQQ", 3, len(tensors), len(entries)), *entries.values()]
    offset = 0
    for tensor in tensors:
        kind, axes = GGUF_TYPES[kinds[tensor.name]], len(tensor.shape)
        described = struct.pack(f"<I{axes}QIQ", axes, *tensor.shape[::-1], kind.number, offset)
        pieces += _text(tensor.name), described
        offset += math.prod(tensor.shape) // kind.weights * kind.nbytes
        offset += -offset % alignment
    return b"".join(pieces)


@torch.no_grad()
def _input_statistics(tuned: Tuned, loras: Mapping[str, StoredLoRA]) -> dict[str, InputStatistics]:
    """Run the tuned model on some ordinary chats, end to end. None of the run's rows is needed."""
    found: dict[str, InputStatistics] = {}

    def noting(name: str) -> Any:
        def note(layer: object, inputs: tuple[Tensor, ...]) -> None:
            own = InputStatistics.of(inputs[0].flatten(0, -2).float().cpu())
            columns = loras[name].columns
            found[name] = own if columns is None else own.in_order(columns.argsort())
            trim_heap()  # what is kept here splits the holes that the activations leave

        return note

    model, most = tuned.model, min(_SAMPLE_TOKENS, tuned.max_length)
    chats = general.examples(Encoder(tuned.tokenizer, tuned.task, most), general.KEPT)
    tokens = [token for chat in chats for token in (*chat.prompt, *chat.answers[0][:-1])]
    tokens = tokens or tuned.tokenizer.encode("\n".join(map(" ".join, general.KEPT)))
    structure = structure_of(model)
    assert structure is not None
    with contextlib.ExitStack() as hooks:
        for name, lora in loras.items():
            layer = model.get_submodule(lora.site)
            hooks.enter_context(layer.register_forward_pre_hook(noting(name)))
        structure.trunk(torch.tensor([tokens[:most]], device=device_of(model)), use_cache=False)
    return found


def _copied(tensor: StoredTensor) -> Iterator[Tensor]:
    for piece in tensor.data.split(_COPIED):
        yield piece
        release_pages(piece)


def _merged(
    tensor: StoredTensor, kind: str, lora: StoredLoRA, inputs: InputStatistics | None
) -> Iterator[Tensor]:
    """`inputs` are needed where a quantized tensor keeps its type."""
    inputs = inputs and inputs.with_lora(lora.down)
    for span in slabs(tensor.shape, torch.device("cpu"), max(_SLAB, _ROWS * tensor.shape[1])):
        rows, change = tensor.rows(span.start, span.stop), lora.up[span] @ lora.down
        if inputs and kind != "Q8_0":
            add_to_blocks(
                kind, data := rows.blocks().data.view(torch.uint8).clone(), change, inputs
            )
            yield data
            continue
        weights = change.add_(rows.floats(torch.float32))
        if kind in FLOAT_TYPES:
            yield weights.to(FLOAT_TYPES[kind])
            continue
        data = in_q8_0(weights)
        if inputs:  # the new blocks' codes lie where the old ones did
            rounded = StoredTensor(tensor.name, kind, rows.shape, data.flatten()).floats()
            add_to_blocks(kind, data, weights - rounded, inputs)
        yield data
    release_pages(tensor.data)


def write(tuned: Tuned, file: GGUFFile, path: Path, keep_size: bool, digest: str) -> None:
    """An adapted tensor that is quantized becomes Q8_0, unless it is to keep its size. `digest`
    identifies the adapters.
    """
    loras = {file.tensors[name].name: lora for name, lora in stored_loras(tuned, file).items()}
    tensors, alignment = file.contents.tensors, file.keys.get("general.alignment", ALIGNMENT)
    adapted = [t for t in tensors if t.name in loras and t.is_quantized]
    kinds = {t.name: t.kind for t in tensors} | {t.name: "Q8_0" for t in adapted if not keep_size}
    on_their_grid = {t.name: loras[t.name] for t in adapted if kinds[t.name] == t.kind}
    inputs = _input_statistics(tuned, on_their_grid) if on_their_grid else {}
    added = {MERGED_KEY: digest}
    is_new = tuned.task.chat_template or not file.keys.get(_TEMPLATE)  # Ollama's lies beside it
    if is_new and tuned.tokenizer.chat_template:
        added[_TEMPLATE] = tuned.tokenizer.chat_template
    with path.open("wb") as out:
        out.write(_header(file, kinds, added))
        for tensor in tqdm(tensors, "Merging", unit="tensor", disable=None, leave=False):
            out.write(bytes(-out.tell() % alignment))
            pieces, name = _copied(tensor), tensor.name
            if name in loras:
                pieces = _merged(tensor, kinds[name], loras[name], inputs.pop(name, None))
            for piece in pieces:
                out.write(piece.view(-1).view(torch.uint8).numpy().data)
            trim_heap()
        out.write(bytes(-out.tell() % alignment))
