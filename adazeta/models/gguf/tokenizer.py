"""A GGUF file's tokenizer. A model that is tuned from its file is served from it, so this gives the
tokens that llama.cpp gives, and refuses a file for which it cannot.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import transformers
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers

from adazeta.errors import InputError
from adazeta.models.gguf.file import GGUFFile
from adazeta.models.gguf.pre_tokenizers import PRE_TOKENIZERS, PreTokenizer
from adazeta.models.stop_tokens import END_MARKERS

_UNKNOWN, _CONTROL, _USER_DEFINED = 2, 3, 4  # types of token
_SPACE = "\u2581"
_SPECIAL = {"bos": "bos", "eos": "eos", "unk": "unknown", "pad": "padding"}  # GGUF's names
_SENTENCEPIECE_IDS = {"unknown_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
# With the values that do nothing.
_NOT_APPLIED = {"metaspace.prepend_scheme": "never", "normalizer.lowercase": False}

Merges = list[tuple[str, str]]


def _merges_by_score(numbers: Mapping[str, int], scores: Sequence[float]) -> Merges:
    """SentencePiece joins the pair that makes the best token, and of equal ones the first."""
    pairs = [
        (-scores[number], -cut, token[:cut], token[cut:])
        for token, number in numbers.items()
        for cut in range(1, len(token))
        if token[:cut] in numbers and token[cut:] in numbers
    ]
    return [(left, right) for _, _, left, right in sorted(pairs)]


def _with_spaces_as_marks(model: Any, has_prefix: bool) -> Tokenizer:
    """With `has_prefix`, a space goes before each run of text between markers."""
    core, prefix = Tokenizer(model), [normalizers.Prepend(_SPACE)] * has_prefix
    core.normalizer = normalizers.Sequence([*prefix, normalizers.Replace(" ", _SPACE)])
    steps = [decoders.Replace(_SPACE, " "), decoders.ByteFallback(), decoders.Fuse()]
    core.decoder = decoders.Sequence([*steps, *[decoders.Strip(" ", 1, 0)] * has_prefix])
    return core


class Vocabulary:
    def __init__(self, file: GGUFFile) -> None:
        prefix, self.file = "tokenizer.ggml.", file
        self.keys = {
            k.removeprefix(prefix): v for k, v in file.keys.items() if k.startswith(prefix)
        }
        if "tokens" not in self.keys:
            raise InputError(f"The model {file.path} has no tokenizer.")
        embedding, self.kind = file.tensors.get("token_embd.weight"), self.keys.get("model")
        tokens = self.keys["tokens"].read()[: embedding and embedding.shape[0]]
        self.tokens = [token or f"[EMPTY_{number}]" for number, token in enumerate(tokens)]
        if self.kind == "llama":
            self.keys = {**_SENTENCEPIECE_IDS, "add_bos_token": True, **self.keys}

    def _refusal(self, key: str) -> InputError:
        return InputError(
            f"The model {self.file.path} has tokenizer.ggml.{key} = {self.keys.get(key)}, for "
            "which adazeta cannot make the tokens that llama.cpp makes. Tune the model's "
            "safetensors folder: its adapters serve this file too."
        )

    def _pre_tokenizer(self) -> PreTokenizer:
        if (found := PRE_TOKENIZERS.get(self.keys.get("pre") or "default")) is None:
            raise self._refusal("pre")
        return found

    def _merges(self, numbers: Mapping[str, int]) -> Merges:
        if "merges" not in self.keys:
            raise InputError(f"The model {self.file.path} lacks the key tokenizer.ggml.merges.")
        cuts = ((merge, merge.find(" ", 1)) for merge in self.keys["merges"].read())
        pairs = ((merge[:cut], merge[cut + 1 :]) for merge, cut in cuts)
        return [(a, b) for a, b in pairs if a in numbers and b in numbers and a + b in numbers]

    def _core(self) -> Tokenizer:
        numbers = {token: number for number, token in enumerate(self.tokens)}
        if self.kind == "llama":
            merges = _merges_by_score(numbers, self.keys.get("scores") or [0.0] * len(self.tokens))
            model = models.BPE(numbers, merges, byte_fallback=True)
            return _with_spaces_as_marks(model, self.keys.get("add_space_prefix", True))
        if self.kind == "gemma4":
            model = models.BPE(numbers, self._merges(numbers), byte_fallback=True)
            core = _with_spaces_as_marks(model, has_prefix=False)
            core.pre_tokenizer = pre_tokenizers.Split(Regex("\n+"), "isolated")
            return core
        if self.kind != "gpt2":
            raise self._refusal("model")
        rule = self._pre_tokenizer()
        core = Tokenizer(models.BPE(numbers, self._merges(numbers), ignore_merges=rule.whole_words))
        cuts = [pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in rule.patterns]
        in_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
        core.pre_tokenizer = pre_tokenizers.Sequence([*cuts, in_bytes])
        core.decoder = decoders.ByteLevel()
        return core

    def _markers(self) -> list[AddedToken]:
        """List the tokens that are found in a text before it is cut into words."""
        name = str(self.file.keys.get("general.name")).lower()
        is_phi_3, found = "phi-3" in name or "phi3" in name, []
        for text, kind in zip(self.tokens, self.keys.get("token_type", ()), strict=False):
            is_special = kind in (_UNKNOWN, _CONTROL) or text in END_MARKERS
            if is_special or kind == _USER_DEFINED:
                strips = is_phi_3 and text not in ("<unk>", "<s>", "<|endoftext|>")
                found.append(AddedToken(text, rstrip=strips, normalized=False, special=is_special))
        return found

    def _token(self, name: str) -> str | None:
        number = self.keys.get(f"{name}_token_id", len(self.tokens))
        return self.tokens[number] if 0 <= number < len(self.tokens) else None

    def tokenizer(self, chat_template: str | None) -> Any:
        for key, neutral in _NOT_APPLIED.items():
            if self.keys.get(key, neutral) != neutral:
                raise self._refusal(key)
        core, special = self._core(), {f"{k}_token": self._token(v) for k, v in _SPECIAL.items()}
        # transformers copies a tokenizer through JSON, which for 260,000 tokens would take seconds
        # and leave 0.2 GB of holes in the heap. So it gets one that has the markers alone.
        model, markers = core.model, self._markers()
        named = {*(marker.content for marker in markers), *filter(None, special.values())}
        core.model = models.BPE({text: model.token_to_id(text) for text in named}, [])
        core.add_tokens(markers)
        usual = self.kind == "gpt2" and self._pre_tokenizer().adds_bos
        adds_bos = self.keys.get("add_bos_token", usual) or self.kind == "gemma4"
        tokenizer = transformers.TokenizersBackend(
            tokenizer_object=core,
            chat_template=chat_template,
            add_bos_token=adds_bos and special["bos_token"] is not None,
            add_eos_token=self.keys.get("add_eos_token", False)
            and special["eos_token"] is not None,
            **special,
        )
        tokenizer.backend_tokenizer.model = model
        if tokenizer.add_bos_token and chat_template:
            _open_with_bos(tokenizer)
        return tokenizer

    def end_tokens(self) -> list[int]:
        """List the tokens at which llama.cpp stops, with the eos first."""
        named = (self.keys.get(f"{name}_token_id") for name in ("eos", "eot", "eom"))
        markers = set(END_MARKERS)
        if "<|return|>" in self.tokens:  # in gpt-oss, this one ends a message within a turn
            markers.remove("<|end|>")
        known = [number for number, text in enumerate(self.tokens) if text in markers]
        return list(dict.fromkeys([*(token for token in named if token is not None), *known]))


def _open_with_bos(tokenizer: Any) -> None:
    """llama.cpp gives a chat a BOS too, whether or not its template writes one."""
    with contextlib.suppress(Exception):  # a template raises what it likes
        asked = [{"role": "user", "content": "a"}]
        if not tokenizer.apply_chat_template(asked, tokenize=False).startswith(tokenizer.bos_token):
            tokenizer.chat_template = "{{ bos_token }}" + tokenizer.chat_template
