"""The model families that stay in their GGUF files. A new one is a file here, and a row below."""

from __future__ import annotations

from typing import Any

from adazeta.models.families.base import Family
from adazeta.models.families.gemma4 import Gemma4
from adazeta.models.families.gpt_oss import GptOss
from adazeta.models.families.lfm2 import Lfm2
from adazeta.models.families.llama_like import LlamaLike
from adazeta.models.families.qwen35 import Qwen35

FAMILIES: tuple[type[Family], ...] = LlamaLike, Qwen35, Gemma4, GptOss, Lfm2
# llama.cpp's name for each of transformers' model types.
ARCHITECTURES = {kind: name for family in FAMILIES for kind, name in family.architectures.items()}


def family_of(config: Any) -> Family | None:
    config = config.get_text_config()
    return next((f(config) for f in FAMILIES if config.model_type in f.architectures), None)
