"""GGUF files, converted once: transformers takes most of a minute over even a small one."""

from __future__ import annotations

import contextlib
import hashlib
import io
import logging
import shutil
import sys
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer

from adazeta.errors import InputError
from adazeta.models.gguf_settings import GGUFSettings
from adazeta.runtime.files import cache_dir

logger = logging.getLogger(__name__)

_STAMP = "conversion-2"  # one without it may lack the file's rope scaling, and is replaced
_QUICKLY_HASHED = 2 << 30  # bytes


def _digest(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"The model {path} does not exist.")
    with path.open("rb") as file:
        if file.read(4) != b"GGUF":
            raise InputError(f"{path} is not a GGUF file.")
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


def any_conversion(path: Path) -> Path | None:
    """A folder with the file's config and tokenizer, if that is quicker than reading them."""
    if path.is_file() and path.stat().st_size > _QUICKLY_HASHED:
        return None
    folders = (cache_dir() / "gguf").glob(f"{_digest(path)}-*")
    return next((folder for folder in folders if not folder.suffix), None)


def converted(path: Path, dtype: torch.dtype) -> Path:
    """A model folder in the cache with the file's weights, dequantized to `dtype`."""
    folder = cache_dir() / "gguf" / f"{_digest(path)}-{str(dtype).removeprefix('torch.')}"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not (folder / _STAMP).exists():
            logger.info("Converting %s, once, into %s.", path.name, folder)
            partial = folder.with_suffix(".partial")
            try:
                with contextlib.ExitStack() as quiet:
                    if not sys.stderr.isatty():  # its progress bars do not check
                        quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
                    _convert(path, dtype, partial)
                (partial / _STAMP).touch()
                shutil.rmtree(folder, ignore_errors=True)
                partial.rename(folder)
            finally:
                shutil.rmtree(partial, ignore_errors=True)
    return folder


def _convert(path: Path, dtype: torch.dtype, folder: Path) -> None:
    from transformers import GgufConfig

    config, settings = (
        AutoConfig.from_pretrained(path.parent, gguf_file=path.name),
        GGUFSettings(path),
    )
    settings.apply(config)
    auto: Any = AutoModelForSeq2SeqLM if config.is_encoder_decoder else AutoModelForCausalLM
    loaded, info = auto.from_pretrained(
        path.parent,
        config=config,
        output_loading_info=True,
        gguf_file=path.name,
        dtype=dtype,
        quantization_config=GgufConfig(dequantize=True),
    )
    if missing := sorted(info["missing_keys"]):
        raise settings.refusal(f"no weights for {missing[0]}")
    if settings.biases > sum("bias" in name for name in loaded.state_dict()):
        raise settings.refusal("bias tensors that its type has no place for")
    # transformers will not save a model that came from GGUF, so a plain one takes its weights.
    if hasattr(loaded.config, "quantization_config"):
        del loaded.config.quantization_config
    with torch.device("meta"):
        plain = auto.from_config(loaded.config)
    plain.load_state_dict(loaded.state_dict(), assign=True)
    plain.tie_weights()
    plain.save_pretrained(folder)
    AutoTokenizer.from_pretrained(path.parent, gguf_file=path.name).save_pretrained(folder)
