"""How text is cut into words before its byte pairs are merged, by a file's `tokenizer.ggml.pre`.

The patterns are those that the models' makers publish, in the form that llama.cpp gives them. Each
cuts the pieces that the one before it has left.
"""

from __future__ import annotations

from dataclasses import dataclass

_SUFFIX = r"(?:'[sS]|'[tT]|'[rR][eE]|'[vV][eE]|'[mM]|'[lL][lL]|'[dD])"
_LEAD, _SPACES = r"[^\r\n\p{L}\p{N}]?", r"\s*[\r\n]+|\s+(?!\S)|\s+"
_DIGIT, _THREE_DIGITS = r"\p{N}", r"\p{N}{1,3}"
_GPT_2 = r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)"
_FALCON_SIGNS, _TRIPLES = r"\p{P}$+<=>^~|", "[0-9][0-9][0-9]"
_BLOOM = r" ?[^(\s|.,!?\x{2026}\x{3002}\x{ff0c}\x{3001}\x{964}\x{6d4}\x{60c})]+"
_ASIAN = r"[\x{800}-\x{9fa5}\x{ac00}-\x{d7ff}]+"
_HAN_AND_KANA = r"[\x{4e00}-\x{9fa5}\x{3040}-\x{30ff}]+"
_CASED = (  # letters that have a case, but for those that DeepSeek's list leaves out
    r"[\p{Lu}\p{Ll}\p{Lt}&&[^\x{560}-\x{588}\x{10c7}-\x{10ff}\x{1c80}-\x{1c8a}\x{2d00}-\x{2d2d}"
    r"\x{a790}-\x{a7ff}\x{ab30}-\x{ab68}\x{10570}-\x{105bc}\x{16e40}-\x{1df2a}]]"
)
_DEEPSEEK_SIGNS = r"[!-/:-~\x{ff01}-\x{ff0f}\x{ff1a}-\x{ff5e}\x{2018}-\x{201f}\x{3000}-\x{3002}]"


def _like_gpt_4(digits: str, letters: str = r"\p{L}", after_signs: str = r"[\r\n]*") -> str:
    signs = rf" ?[^\s{letters}\p{{N}}]+{after_signs}"
    return f"{_SUFFIX}|{_LEAD}[{letters}]+|{digits}|{signs}|{_SPACES}"


def _by_case(digits: str, suffix: str = "") -> str:
    """llama.cpp knows the case of ASCII letters alone."""
    upper, lower = r"[\p{L}\p{M}&&[^a-z]]", r"[\p{L}\p{M}&&[^A-Z]]"
    words = f"{_LEAD}{upper}*{lower}+{suffix}|{_LEAD}{upper}+{lower}*{suffix}"
    return rf"{words}|{digits}| ?[^\s\p{{L}}\p{{N}}]+[\r\n/]*|{_SPACES}"


_DEEPSEEK_3 = (
    r"[!-/:-@\[-`{-~][A-Za-z]+|[^\r\n\p{L}\p{P}\p{S}]?[\p{L}\p{M}]+| ?[\p{P}\p{S}]+[\r\n]*|"
    + _SPACES
)


@dataclass(frozen=True)
class PreTokenizer:
    patterns: tuple[str, ...]
    whole_words: bool = False  # whether a word that is a token is taken with no merging
    adds_bos: bool = False  # unless the file says otherwise


_BY_NAMES = {
    "default": PreTokenizer((f"[{_FALCON_SIGNS}]+", _GPT_2, r"\p{N}+", _TRIPLES)),
    "falcon": PreTokenizer((f"[{_FALCON_SIGNS}`]+", _GPT_2, _TRIPLES)),
    "gpt-2 phi-2 gigachat a.x-4.0 mellum mpt olmo jais trillion granite-docling exaone4": (
        PreTokenizer((_GPT_2,))
    ),
    "smollm starcoder refact command-r codeshell exaone minerva-7b mellum2": (
        PreTokenizer((_DIGIT, _GPT_2))
    ),
    "llama3 llama-v3 llama-bpe falcon3 falcon-h1 midm-2.0 lfm2": (
        PreTokenizer((_like_gpt_4(_THREE_DIGITS),), whole_words=True, adds_bos=True)
    ),
    "dbrx smaug-bpe chatglm-bpe": PreTokenizer((_like_gpt_4(_THREE_DIGITS),)),
    "glm4 glm5": PreTokenizer((_like_gpt_4(_THREE_DIGITS),), whole_words=True),
    "qwen2 deepseek-r1-qwen kormo megrez stablelm2 hunyuan solar-open grok-2": (
        PreTokenizer((_like_gpt_4(_DIGIT),))
    ),
    "qwen35": PreTokenizer((_like_gpt_4(_DIGIT, r"\p{L}\p{M}"),)),
    "minicpm5": PreTokenizer((_THREE_DIGITS, _like_gpt_4(r"\p{N}+")), whole_words=True),
    "seed-coder": PreTokenizer((_like_gpt_4(_DIGIT, after_signs=""),)),
    "gpt-4o llama4 kanana2 minimax-m2": PreTokenizer((_by_case(_THREE_DIGITS, f"{_SUFFIX}?"),)),
    "tekken pixtral": PreTokenizer((_by_case(_DIGIT),), whole_words=True, adds_bos=True),
    "deepseek-llm": PreTokenizer(
        (r"[\r\n]", rf"\s?{_CASED}+", rf"\s?{_DEEPSEEK_SIGNS}+", r"\s+\z", _ASIAN, r"\p{N}+")
    ),
    "deepseek-coder": PreTokenizer((r"[\r\n]", r"\s?\p{L}+", r"\s?\p{P}+", _ASIAN, _DIGIT)),
    "deepseek-v3 hunyuan-dense joyai-llm": PreTokenizer(
        (_THREE_DIGITS, _HAN_AND_KANA, _DEEPSEEK_3)
    ),
    "bloom poro-chat gpt3-finnish": PreTokenizer((_BLOOM,)),
    "viking": PreTokenizer((_BLOOM, _DIGIT)),
}
PRE_TOKENIZERS = {name: each for names, each in _BY_NAMES.items() for name in names.split()}
