"""Reading a checkpoint through transformers. Never a pickle, and one message for a failure."""

from __future__ import annotations

import contextlib
import copy
import errno
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers.models.auto import modeling_auto

from adazeta.errors import InputError, RunError, first_line, is_out_of_memory, libraries_quiet
from adazeta.models.heads import Head


def _conversion_command(name: str) -> str:
    code = (
        "import sys, transformers as t; m, out = sys.argv[1:]; "
        "kind = getattr(t, (t.AutoConfig.from_pretrained(m).architectures or ['AutoModel'])[0]); "
        "kind.from_pretrained(m).save_pretrained(out); "
        "t.AutoTokenizer.from_pretrained(m).save_pretrained(out)"
    )
    return f'python -c "{code}" {shlex.quote(name)} {shlex.quote(Path(name).name)}-safetensors'


def _is_missing(name: str, error: Exception) -> bool:
    """transformers reports a failed download as an OSError, and so it does a name that is wrong."""
    return not Path(name).expanduser().exists() and (
        isinstance(error, OSError)
        or type(error).__module__.startswith(("huggingface_hub", "httpx"))
    )


@contextlib.contextmanager
def failure_named(name: str) -> Iterator[None]:
    """transformers and its formats raise errors of many types."""
    try:
        with libraries_quiet():
            yield
    except Exception as error:
        if (
            isinstance(error, InputError | RunError)
            or is_out_of_memory(error)
            or getattr(error, "errno", 0) == errno.ENOSPC
        ):
            raise
        text = str(error)
        if "trust_remote_code" in text:
            cause = "it needs its own code to run. If you trust that, pass --trust-remote-code."
        elif "model.safetensors" in text and "no file named" in text.lower().replace(
            "a file", "no file"
        ):
            cause = (
                "it has no safetensors weights. Pickles (.bin, .pt) can run code, and are not "
                f"read. If you trust it, convert it once:\n{_conversion_command(name)}"
            )
        elif "does not recognize this architecture" in text:
            kind = re.search(r"model type `(.+?)`", text)
            cause = (
                f"transformers {transformers.__version__} does not know its type"
                f"{f', {kind[1]}' if kind else ''}. Try: pip install --upgrade transformers"
            )
        elif re.search(
            r"not supported|Unrecognized configuration class|Unknown quantization", text
        ):
            cause = f"it is of a kind that transformers does not load. ({first_line(error)})"
        elif isinstance(error, ImportError):
            cause = f"it needs a package that is not installed. ({first_line(error)})"
        elif _is_missing(name, error):
            cause = (
                "it is not a folder or a file here, and the hub does not give it. Check the name "
                f"and the network. ({first_line(error)})"
            )
        else:
            cause = f"a file is missing, cut short or not a model's. ({first_line(error)})"
        raise InputError(f"The model {name} cannot be loaded: {cause}") from None


def is_encoder(config: Any) -> bool:
    if config.is_encoder_decoder or getattr(config, "is_decoder", False):
        return False
    masked = config.model_type in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES
    causal = any(name.endswith(("CausalLM", "LMHeadModel")) for name in config.architectures or ())
    return masked and not causal


def usual_head(config: Any) -> Head:
    return "seq2seq" if config.is_encoder_decoder else "masked" if is_encoder(config) else "causal"


def language_model(config: Any) -> Any:
    """The class that loads it. Of a multimodal model, the text path alone is used."""
    kind = config.model_type
    if is_encoder(config):
        return transformers.AutoModelForMaskedLM
    if config.is_encoder_decoder:
        if kind in modeling_auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES:
            return transformers.AutoModelForSeq2SeqLM
    elif kind in modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES or hasattr(config, "auto_map"):
        return transformers.AutoModelForCausalLM
    elif kind in modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES:
        return transformers.AutoModelForImageTextToText
    raise InputError(
        f"The model {config.name_or_path} is of type {kind}, which is not a language model: it "
        "neither continues a text, nor fills in a mask, nor turns one text into another."
    )


def load_tokenizer(source: object, **options: Any) -> Any:
    """A Tekken vocabulary is converted: Mistral's own tokenizer has no chat template to read."""
    tokenizer: Any = transformers.AutoTokenizer.from_pretrained(
        source, mistral_format=False, **options
    )
    if str(tokenizer.init_kwargs.get("vocab_file")).endswith("tekken.json"):
        # The conversion leaves out what Mistral's own tokenizer does with these two.
        tokenizer.bos_token, tokenizer.eos_token, tokenizer.add_bos_token = "<s>", "</s>", True
    return tokenizer


def require_language_model(config: Any) -> None:
    language_model(config)


def load_weights(source: str, config: Any, classes: int, head: Head | None, **options: Any) -> Any:
    def load(auto: Any, **more: Any) -> tuple[Any, list[str]]:
        model, info = auto.from_pretrained(
            source, use_safetensors=True, output_loading_info=True, **options, **more
        )
        return model, sorted(info["missing_keys"])

    if head != "classifier":
        model, missing = load(language_model(config))
    if head == "classifier" or (missing and is_encoder(config)):
        size = {} if classes in (0, config.num_labels) else {"num_labels": classes}
        auto = transformers.AutoModelForSequenceClassification
        model, missing = load(auto, ignore_mismatched_sizes=True, **size)
        inside = f"{model.base_model_prefix}."
        missing = [key for key in missing if key.startswith(inside) and ".pooler." not in key]
    if missing:
        raise InputError(f"The model {source} lacks {len(missing)} weights, such as {missing[0]}.")
    return model


def checked_name(name: str) -> str:
    """Of a model that is no GGUF file."""
    path = Path(name).expanduser()
    if path.is_file():
        raise InputError(f"The model {path} is a file. Give its folder, or a .gguf file.")
    if (path / "adazeta.json").exists():
        raise InputError(f"{path} holds adapters. Give it as --adapter, and its base as --model.")
    return str(path)


def skeleton(config: Any, trust_remote_code: bool) -> Any:
    """The model with no weights."""
    auto = language_model(config)
    with torch.device("meta"):
        return auto.from_config(copy.deepcopy(config), trust_remote_code=trust_remote_code)
