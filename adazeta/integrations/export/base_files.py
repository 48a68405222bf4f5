"""What a merged folder has beside its weights: the base's files, and what other tools look for."""

from __future__ import annotations

import contextlib
import json
import re
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import huggingface_hub
from transformers.dynamic_module_utils import get_relative_import_files

from adazeta.errors import libraries_quiet
from adazeta.integrations.export.tuned import Tuned
from adazeta.nn.identity import public_name
from adazeta.runtime.files import write_json

# What loads a model, and its terms. A folder may hold anything else, such as its user's data.
_OWN_FILES = [
    *("config.json", "generation_config.json", "*processor_config.json", "params.json"),
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
    *("vocab.json", "vocab.txt", "merges.txt", "tekken.json", "*.tiktoken", "tokenizer.model*"),
    *("spiece.model", "spm.model", "sentencepiece*.model", "source.spm", "target.spm"),
    *("chat_template.json", "chat_template.jinja", "additional_chat_templates/*.jinja"),
    *("modules.json", "*sentence_transformers.json", "sentence_bert_config.json"),
    *("?_Pooling/config.json", "README.md", "LICEN[CS]E*", "NOTICE*", "USE_POLICY*"),
]
_CONFIGS = "config.json", "tokenizer_config.json", "generation_config.json"


def _base_folder(name: str) -> Path:
    if (path := Path(name).expanduser()).is_dir():
        return path
    with libraries_quiet(), contextlib.suppress(Exception):  # offline, the cache has most of them
        return Path(huggingface_hub.snapshot_download(name, allow_patterns=[*_OWN_FILES, "*.py"]))
    return Path(huggingface_hub.hf_hub_download(name, "config.json", local_files_only=True)).parent


def _own_code(base: Path) -> set[Path]:
    """The modules that a model's configs name, and those beside them that they import."""
    texts = [path.read_text("utf-8") for path in base.glob("*config.json")]
    names = {name for text in texts for name in re.findall(r'"(\w+)\.\w+"', text)}
    modules = {path for name in names if (path := base / f"{name}.py").is_file()}
    return modules | {Path(each) for path in modules for each in get_relative_import_files(path)}


def copy_missing(name: str, folder: Path) -> None:
    """Those of the base model's own files that the folder lacks."""
    base = _base_folder(name)
    for path in {
        *(path for pattern in _OWN_FILES for path in base.glob(pattern)),
        *_own_code(base),
    }:
        if path.is_file() and not (copy := folder / path.relative_to(base)).exists():
            copy.parent.mkdir(exist_ok=True)
            shutil.copyfile(path, copy)


def _drop_local_paths(config: dict[str, Any]) -> None:
    for key, value in list(config.items()):
        if isinstance(value, dict):
            _drop_local_paths(value)
        elif isinstance(value, str) and key.endswith(("name_or_path", "_file", "_dir", "_path")):
            config[key] = public_name(value)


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
    for name in _CONFIGS:
        amend(folder / name, _drop_local_paths)
    if isinstance(template := tuned.tokenizer.chat_template, str):  # Ollama looks nowhere else
        amend(folder / "tokenizer_config.json", lambda c: c.update(chat_template=template))
    add_stop_tokens(folder, tuned)
