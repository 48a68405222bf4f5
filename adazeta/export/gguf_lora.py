"""A LoRA file for llama.cpp."""

from __future__ import annotations

import contextlib
import ctypes
import io
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from adazeta.errors import InputError, RunError
from adazeta.export.tuned import Prompt, Tuned
from adazeta.models.families import family_of
from adazeta.models.families.base import Family
from adazeta.models.gguf.file import GGUFFile
from adazeta.models.gguf.places import place_of
from adazeta.nn.inject import require_installation

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoredLoRA:
    """The change to one of a file's tensors, `up @ down`, in the order of its rows and columns."""

    down: Tensor
    up: Tensor
    site: str  # a layer that has the tensor's input
    columns: Tensor | None  # the file's column for each of that layer's inputs


def _family(tuned: Tuned) -> Family:
    has_head, family = require_installation(tuned.model).heads, family_of(tuned.model.config)
    if has_head or family is None:
        kind = tuned.model.config.get_text_config().model_type
        what = "a trained head" if has_head else f"a {kind} model"
        raise InputError(
            f"A GGUF file cannot be written for {what}. Use --format peft or --format merged."
        )
    return family


@torch.no_grad()
def stored_loras(tuned: Tuned, file: GGUFFile | None) -> dict[str, StoredLoRA]:
    """The LoRAs of layers that the file has joined become one, with the sum of their ranks."""
    family, found = _family(tuned), dict[str, StoredLoRA]()
    for site, lora in tuned.loras.items():
        name = family.name(f"{site}.weight")
        if name is None or not name.startswith("blk."):
            raise InputError(f"llama.cpp has no place for an adapter on {site}. Use --format peft.")
        down, up = lora.down.float().cpu(), lora.scale * lora.up.float().cpu()
        place = place_of(family, file, name, (len(up), down.shape[1]))
        up = up if place.rows is None else up[place.rows.argsort()]
        down = down if place.columns is None else down[:, place.columns.argsort()]
        if file and place.is_joined:
            below = file.tensors[place.name].shape[0] - place.start - len(up)
            up = F.pad(up, (0, 0, place.start, below))
        if other := found.get(place.name):
            down, up = torch.cat([other.down, down]), torch.cat([other.up, up], 1)
        found[place.name] = StoredLoRA(down, up, site, place.columns)
    return found


def write(tuned: Tuned, path: Path) -> None:
    """llama.cpp multiplies each LoRA by one alpha, over its own rank."""
    import gguf

    first, tensors = next(iter(tuned.loras.values())), dict[str, Tensor]()
    alpha = first.scale * len(first.down)
    for name, lora in stored_loras(tuned, tuned.file).items():
        tensors |= {
            f"{name}.lora_a": lora.down,
            f"{name}.lora_b": lora.up * (len(lora.down) / alpha),
        }
    writer = gguf.GGUFWriter(path, _family(tuned).architecture)
    writer.add_type(gguf.GGUFType.ADAPTER)
    writer.add_string("adapter.type", "lora")
    writer.add_float32("adapter.lora.alpha", alpha)
    if tuned.invocation:
        kinds = gguf.GGUFValueType.ARRAY, gguf.GGUFValueType.UINT32
        writer.add_key_value("adapter.alora.invocation_tokens", list(tuned.invocation), *kinds)
    for name, tensor in tensors.items():
        writer.add_tensor(name, tensor.detach().float().cpu().contiguous().numpy())
    try:
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_tensors_to_file()
    finally:
        writer.close()
    if not _holds(path, tensors):  # the writer does not always tell of a full disk
        raise RunError(
            "The file does not read back whole, so nothing was replaced. Is the disk full?"
        )


def _holds(path: Path, tensors: Mapping[str, Tensor]) -> bool:
    import gguf

    try:
        reader = gguf.GGUFReader(path)
    except (ValueError, IndexError):
        return False
    found = {tensor.name: torch.tensor(tensor.data) for tensor in reader.tensors}
    is_padded = path.stat().st_size % reader.alignment == 0
    is_complete = is_padded and found.keys() == tensors.keys()
    return is_complete and all(found[name].equal(t.float().cpu()) for name, t in tensors.items())


class LlamaCpp:
    """A base model and a LoRA, which is switched on for a prompt's last `window` tokens, as
    llama-server switches an activated one on. With no window it acts on all of them.
    """

    def __init__(self, base: Path, lora: Path, window: int) -> None:
        import llama_cpp

        self.library, self.window = llama_cpp, window
        threads = dict.fromkeys(("n_threads", "n_threads_batch"), torch.get_num_threads())
        with contextlib.redirect_stderr(io.StringIO()):  # it prints a note for each adapted layer
            self.llama = llama_cpp.Llama(
                str(base), lora_path=str(lora), n_ctx=512, verbose=False, **threads
            )

    def _read(self, tokens: Sequence[int], scale: float) -> None:
        adapters = (self.library.llama_adapter_lora_p_ctypes * 1)(self.llama._lora_adapter)
        self.library.llama_set_adapters_lora(
            self.llama.ctx, adapters, 1, (ctypes.c_float * 1)(scale)
        )
        if tokens:
            self.llama.eval(tokens)

    def tokens(self, prompt: Prompt) -> list[int]:
        """Tokenize a prompt as llama-server does, which adds no second BOS."""
        own, bos = self.llama.tokenize(prompt.text.encode(), special=True), self.llama.token_bos()
        written = self.llama.tokenize(prompt.text.encode(), add_bos=False, special=True)
        return [*(written if written[:1] == [bos] else own), *prompt.after_text]

    def stops_at(self, token: int) -> bool:
        return bool(self.library.llama_vocab_is_eog(self.llama._model.vocab, token))

    def logits(self, prompt: Sequence[int]) -> Tensor:
        self.llama.reset()
        self._read(prompt[: -self.window], 0.0)
        self._read(prompt[-self.window :], 1.0)
        last = self.library.llama_get_logits_ith(self.llama.ctx, -1)
        return torch.tensor(last[: self.llama.n_vocab()])


def read_back(
    path: Path, prompts: Sequence[Prompt], base: GGUFFile | None, window: int, ending: Sequence[int]
) -> Tensor | str:
    """Get llama.cpp's logits. It tokenizes the prompts itself, so that a different
    tokenizer shows.
    """
    if find_spec("llama_cpp") is None:
        return "llama-cpp-python is not installed"
    if base is None:
        return "llama.cpp needs the base model as a .gguf file; give that as --model"
    try:
        served = LlamaCpp(base.path, path, window)
    except ValueError:  # as with a file in Ollama's dialect, or one that is newer than the library
        return "the llama.cpp that is installed does not load the base model"
    tokens = list(map(served.tokens, prompts))
    if tokens != [list(prompt.example.prompt) for prompt in prompts]:
        logger.warning(
            "llama.cpp makes other tokens of a prompt than the run did, which costs accuracy."
        )
    if ending and not any(map(served.stops_at, ending)):
        logger.warning("llama.cpp does not stop at the token that ends this run's answers.")
    return torch.stack(list(map(served.logits, tokens)))
