"""A GGUF file's tokenizer, which gives the tokens that llama.cpp gives.

transformers builds the one that the file was converted from, as far as it can tell. A model that is
tuned from its file is served from it, so where the two differ, this follows llama.cpp.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping
from typing import Any

import gguf
import transformers
from tokenizers import AddedToken, Tokenizer, decoders, normalizers, pre_tokenizers
from transformers.integrations.gguf.gguf_tokenizer_mapping import (
    convert_gguf_tokenizer,
    get_gguf_tokenizer,
)

from adazeta.models.gguf.file import GGUFFile
from adazeta.models.stop_tokens import END_MARKERS

# By tokenizer.ggml.pre. The first get a BOS unless the file says otherwise.
_LIKE_LLAMA_3 = (
    *("llama3", "llama-v3", "llama-bpe", "falcon3", "falcon-h1", "midm-2.0", "lfm2"),
    *("pixtral", "tekken"),
)
_SINGLE_DIGITS = "smollm", "starcoder", "refact", "command-r", "codeshell", "exaone", "minerva-7b"
_MARKERS = gguf.TokenType.CONTROL, gguf.TokenType.USER_DEFINED
_SPACE = "\u2581"


def _with_markers(core: Tokenizer, described: Mapping[str, Any], strips: bool) -> Tokenizer:
    """transformers spells some in its byte alphabet, where they would match no text."""
    tokens, types = described["tokens"], described.get("token_type") or ()
    markers = {
        number: kind
        for number, kind in enumerate(types)
        if kind in _MARKERS and tokens[number].strip()
    }
    state = json.loads(core.to_str())
    if described.get("tokenizer_type") == "gpt2":
        ordinary = {t: n for t, n in state["model"]["vocab"].items() if n not in markers}
        state["model"]["vocab"] = ordinary | {tokens[number]: number for number in markers}
        state["model"]["ignore_merges"] = described.get("pre_tokenizer_type") in _LIKE_LLAMA_3
    state["added_tokens"] = [t for t in state["added_tokens"] if t["id"] < len(tokens)]
    core = Tokenizer.from_str(json.dumps(state))
    for number, kind in markers.items():
        text, is_special = tokens[number], kind == gguf.TokenType.CONTROL
        rstrip = strips and text not in ("<unk>", "<s>", "<|endoftext|>")
        core.add_tokens([AddedToken(text, rstrip=rstrip, normalized=False, special=is_special)])
    return core


def _split_as_llama_cpp(core: Tokenizer, described: Mapping[str, Any], has_prefix: bool) -> None:
    if described.get("pre_tokenizer_type") in _SINGLE_DIGITS:
        words = pre_tokenizers.ByteLevel(add_prefix_space=False)
        core.pre_tokenizer = pre_tokenizers.Sequence([pre_tokenizers.Digits(True), words])
    if described.get("tokenizer_type") == "llama":  # a space goes before each run between markers
        prefix = [normalizers.Prepend(_SPACE)] * has_prefix
        core.normalizer = normalizers.Sequence([*prefix, normalizers.Replace(" ", _SPACE)])
        core.pre_tokenizer = None
        steps = [decoders.Replace(_SPACE, " "), decoders.ByteFallback(), decoders.Fuse()]
        core.decoder = decoders.Sequence([*steps, *[decoders.Strip(" ", 1, 0)] * has_prefix])


def _open_with_bos(tokenizer: Any) -> None:
    """llama.cpp gives a chat a BOS too, whether or not its template writes one."""
    with contextlib.suppress(Exception):  # a template raises what it likes
        asked = [{"role": "user", "content": "a"}]
        if not tokenizer.apply_chat_template(asked, tokenize=False).startswith(tokenizer.bos_token):
            tokenizer.chat_template = "{{ bos_token }}" + tokenizer.chat_template


def read_tokenizer(file: GGUFFile) -> Any:
    architecture, described, options = get_gguf_tokenizer(str(file.path))
    is_phi_3 = any(name in str(file.keys.get("general.name")).lower() for name in ("phi-3", "phi3"))
    core = _with_markers(convert_gguf_tokenizer(architecture, described)[0], described, is_phi_3)
    _split_as_llama_cpp(core, described, described.get("add_prefix_space", True))
    options.setdefault("add_bos_token", described.get("pre_tokenizer_type") in _LIKE_LLAMA_3)
    options["add_bos_token"] |= described.get("tokenizer_type") == "gemma4"
    options["add_bos_token"] &= options["bos_token"] is not None
    tokenizer = transformers.TokenizersBackend(tokenizer_object=core, **options)
    if options["add_bos_token"] and tokenizer.chat_template:
        _open_with_bos(tokenizer)
    return tokenizer


def end_tokens(file: GGUFFile) -> list[int]:
    """List the tokens at which llama.cpp stops, with the eos first."""
    named = (file.keys.get(f"tokenizer.ggml.{name}_token_id") for name in ("eos", "eot", "eom"))
    tokens = get_gguf_tokenizer(str(file.path))[1]["tokens"]
    known = [number for number, text in enumerate(tokens) if text in END_MARKERS]
    # In gpt-oss, the first of these ends a message within a turn.
    if "<|return|>" in tokens and "<|end|>" in tokens:
        known.remove(tokens.index("<|end|>"))
    return list(dict.fromkeys([*(token for token in named if token is not None), *known]))
