"""What a merged folder has beside its weights: the base's files, and what other tools look for."""

from __future__ import annotations

import contextlib
import json
import shutil
from collections.abc import Callable, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import huggingface_hub

from adazeta.errors import libraries_quiet
from adazeta.integrations.export.tuned import Tuned
from adazeta.runtime.files import write_json

# Copies of the weights in other formats would be the untuned ones.
_WEIGHTS = [
    f"*.{suffix}"
    for suffix in (
        *("safetensors", "bin", "pt", "pth", "ckpt", "h5", "msgpack", "ot", "tflite", "gguf"),
        *("onnx", "onnx_data", "index.json"),
    )
]
_LEFT_OUT = [*_WEIGHTS, ".*", "*/.*", "onnx/*", "openvino/*", "coreml/*", "original/*", "runs/*"]


def _base_folder(name: str) -> Path:
    if (path := Path(name).expanduser()).is_dir():
        return path
    with libraries_quiet(), contextlib.suppress(Exception):  # offline, the cache has most of them
        return Path(huggingface_hub.snapshot_download(name, ignore_patterns=_LEFT_OUT))
    return Path(huggingface_hub.hf_hub_download(name, "config.json", local_files_only=True)).parent


def copy_missing(name: str, folder: Path) -> None:
    """All of the base's files that the folder lacks, but for weights, and for runs inside it."""
    base = _base_folder(name)
    inner = [path.parent for path in base.glob("*/**/*adazeta*.json")]
    for path in [path for path in base.rglob("*") if path.is_file()]:
        relative = path.relative_to(base)
        is_left_out = any(fnmatch(relative.as_posix(), pattern) for pattern in _LEFT_OUT)
        if not (is_left_out or (folder / relative).exists() or set(inner) & set(path.parents)):
            (folder / relative).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, folder / relative)


def amend(path: Path, change: Callable[[dict[str, Any]], None]) -> None:
    """A JSON file that needs no change keeps its bytes."""
    before, content = (json.loads(path.read_bytes() if path.exists() else "{}") for _ in range(2))
    change(content)
    if content != before:
        write_json(path, content)


def _add_earlier_rope_keys(config: dict[str, Any]) -> None:
    """Ollama's converter reads these, and not `rope_parameters`."""
    if ropes := config.get("rope_parameters"):
        rope = dict(ropes.get("full_attention", ropes))
        if "rope_theta" in rope:
            config.setdefault("rope_theta", rope.pop("rope_theta"))
        if local := ropes.get("sliding_attention"):
            config.setdefault("rope_local_base_freq", local["rope_theta"])
        if "partial_rotary_factor" in ropes:
            config.setdefault("partial_rotary_factor", rope["partial_rotary_factor"])
        # Of those with a rope for each kind of layer, only Gemma 3 reads this key as it is meant.
        is_understood = "full_attention" not in ropes or config.get("model_type") == "gemma3_text"
        if rope.get("rope_type", "default") != "default" and is_understood:
            config.setdefault("rope_scaling", rope)


def add_stop_tokens(folder: Path, tuned: Tuned) -> None:
    """So that `generate` stops at a reply's first closing token."""
    own: Sequence[int] = tuned.stop_tokens
    if missing := [token for token in tuned.ending[:1] if token not in own]:
        if not (folder / "generation_config.json").exists():
            tuned.model.generation_config.to_json_file(folder / "generation_config.json")
        amend(folder / "generation_config.json", lambda c: c.update(eos_token_id=[*own, *missing]))


def fit_other_tools(folder: Path, tuned: Tuned) -> None:
    def change_config(config: dict[str, Any]) -> None:
        for each in filter(None, (config, config.get("text_config"))):
            _add_earlier_rope_keys(each)
            each.update(dict.fromkeys(each.keys() & {"dtype", "torch_dtype"}, tuned.dtype))

    amend(folder / "config.json", change_config)
    if isinstance(template := tuned.tokenizer.chat_template, str):  # Ollama looks nowhere else
        amend(folder / "tokenizer_config.json", lambda c: c.update(chat_template=template))
    add_stop_tokens(folder, tuned)
