"""A file's tokens against llama.cpp's, on the vocabularies that come with its source."""

import random

import gguf
import pytest

from adazeta.errors import InputError
from adazeta.models.gguf.file import GGUFFile
from adazeta.models.gguf.pre_tokenizers import PRE_TOKENIZERS
from adazeta.models.gguf.tokenizer import Vocabulary
from benchmarks.gguf_files import finish
from benchmarks.llama_cpp_tools import vocabulary
from tests.support import llama_cpp_or_skip, llama_cpp_source_or_skip

WITH_EXPECTED_TOKENS = (
    "command-r deepseek-coder deepseek-llm falcon gemma-4 gpt-2 llama-bpe llama-spm mpt phi-3 "
    "qwen2 qwen35 refact starcoder"
)
WORDS = (
    "a B don 'T 's 'll Über naïve e\u0301 Привет 東京 かな 한글 नमस्ते ٣ 7 1234567 3.14 ½ 🙂 "
    "$ + / ` , . ! ? ( ) _ - \u2014 \u201c \u3002 \uff01 | ~ camelCase URLs"
)
PIECES = [*WORDS.split(), " ", " ", " ", "  ", "    ", "\n", "\n\n", "\t", "\r\n", "\u00a0"]


def texts(count=60):
    order = random.Random(0)
    return ["".join(order.choices(PIECES, k=order.randrange(1, 25))) for _ in range(count)]


def ours(path):
    return Vocabulary(GGUFFile(path)).tokenizer(None)


def assert_as_in_llama_cpp(path, tokenizer, more=()):
    theirs = llama_cpp_or_skip().Llama(str(path), vocab_only=True, verbose=False)
    for text in [*texts(), *more]:
        assert tokenizer.encode(text) == theirs.tokenize(text.encode(), special=True), repr(text)


@pytest.mark.parametrize("name", [*WITH_EXPECTED_TOKENS.split(), "gpt-neox", "aquila", "baichuan"])
def test_a_real_vocabulary(name):
    llama_cpp_source_or_skip()
    tokenizer = ours(path := vocabulary(name))
    if name in WITH_EXPECTED_TOKENS.split():
        given, expected = (
            path.with_suffix(f".gguf.{end}").read_bytes().decode() for end in ("inp", "out")
        )
        cases = zip(given.split("\n__ggml_vocab_test__\n"), expected.splitlines(), strict=False)
        for text, tokens in cases:
            assert tokenizer.encode(text, add_special_tokens=False) == list(
                map(int, tokens.split())
            )
            assert name == "phi-3" or tokenizer.decode(list(map(int, tokens.split()))) == text
    marker = tokenizer.eos_token
    assert_as_in_llama_cpp(path, tokenizer, [f"a{marker}b {marker} c{marker}{marker}\nd"])


def written(path, pre, model="gpt2"):
    """Every pair of bytes in the texts is a token, so that almost any cut between words shows."""
    from tokenizers.pre_tokenizers import ByteLevel

    in_bytes = ByteLevel(add_prefix_space=False, use_regex=False).pre_tokenize_str
    spelled = [in_bytes(text)[0][0] for text in texts()]
    pairs = sorted({text[at : at + 2] for text in spelled for at in range(len(text) - 1)})
    random.Random(0).shuffle(pairs)
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_tokenizer_model(model)
    writer.add_tokenizer_pre(pre)
    writer.add_token_list(["<s>", *sorted(ByteLevel.alphabet()), *pairs, "don"])
    writer.add_token_merges([" ".join(pair) for pair in pairs])
    writer.add_bos_token_id(0)
    finish(writer)
    return path


@pytest.mark.parametrize("pre", PRE_TOKENIZERS)
def test_each_pre_tokenizer_cuts_where_llama_cpp_cuts(pre, tmp_path):
    path = written(tmp_path / "vocabulary.gguf", pre)
    assert_as_in_llama_cpp(path, ours(path), ["don"])


@pytest.mark.parametrize(("pre", "model"), [("kimi-k2", "gpt2"), ("default", "rwkv")])
def test_any_other_is_refused_by_name(pre, model, tmp_path):
    with pytest.raises(InputError, match=r"pre = kimi-k2|model = rwkv"):
        ours(written(tmp_path / "vocabulary.gguf", pre, model))
