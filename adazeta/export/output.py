"""Putting an export in its place whole, or not at all. Only an earlier export is ever replaced."""

from __future__ import annotations

import contextlib
import gc
import json
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from adazeta.errors import InputError
from adazeta.models.gguf.file import MERGED_KEY, Contents
from adazeta.nn.record import RECORD_FILE
from adazeta.runtime.files import is_vacant, scratch_folder, starts_with, write_json
from adazeta.training.run_files import CARD_FILE, CHECKPOINT_FILE

LIST_FILE = ".adazeta-export.json"  # of the files that an export has written
# A folder with no such list is known by its card, and its files by their names.
_CARD = rb"---\nlibrary_name: (peft|transformers)\ntags: \[adazeta\]"
_UNLISTED = re.compile(
    r"README\.md|adapter_(config\.json|model\.safetensors)|model(-\d+-of-\d+)?\.safetensors"
    r"|(model\.safetensors\.index|config|generation_config|tokenizer|tokenizer_config)\.json"
    r"|chat_template\.jinja"
)
_LORA_KEYS = "adapter.", "general.architecture", "general.type"


def _files_in(folder: Path) -> list[str]:
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def _earlier_files(folder: Path) -> set[str]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        listed = set(json.loads((folder / LIST_FILE).read_bytes()))
        return {LIST_FILE, *listed.intersection(_files_in(folder))}
    if starts_with(folder / CARD_FILE, _CARD):
        return {path.name for path in folder.iterdir() if _UNLISTED.fullmatch(path.name)}
    return set()


def _is_our_gguf(path: Path) -> bool:
    """A merged model says so. In a LoRA, llama.cpp's own converter writes more keys than we do."""
    with contextlib.suppress(InputError):
        keys = Contents.read(path).keys
        is_lora = keys.get("general.type") == "adapter"
        return MERGED_KEY in keys or (is_lora and all(key.startswith(_LORA_KEYS) for key in keys))
    return False


def _in_the_way(path: Path) -> InputError:
    return InputError(
        f"{path} is in the way, and no export wrote it. Move it, or choose another --output."
    )


def check_place(path: Path, is_file: bool, overwrite: bool, inputs: Sequence[Path]) -> None:
    if is_file and path.suffix.lower() != ".gguf":
        raise InputError(f"--output {path} must end in .gguf.")
    if not path.exists():
        return
    holds_a_run = (path / RECORD_FILE).exists() and RECORD_FILE not in _earlier_files(path)
    if (
        holds_a_run
        or (path / CHECKPOINT_FILE).exists()
        or any(i.exists() and path.samefile(i) for i in inputs)
    ):
        raise InputError(
            f"--output {path} holds the base model or a run, or the adapters. Choose another."
        )
    if path.is_dir() == is_file:
        raise InputError(f"--output {path} is a {'folder' if is_file else 'file'}. Choose another.")
    if is_file and not (is_vacant(path) or _is_our_gguf(path)):
        raise _in_the_way(path)
    if not overwrite and (is_file or any(path.iterdir())):
        raise InputError(f"--output {path} exists. Replace it with --overwrite, or choose another.")


def _move_into(folder: Path, written: Path) -> None:
    earlier, names = _earlier_files(folder), _files_in(written)
    if CARD_FILE in names and CARD_FILE not in earlier and (folder / CARD_FILE).exists():
        names.remove(CARD_FILE)  # the user's own stays, and nothing needs ours
    # Whoever loads the folder would take other weights or another config for the export's.
    foreign = [path.name for path in folder.iterdir() if _UNLISTED.fullmatch(path.name)]
    for name in [*names, *(name for name in foreign if name != CARD_FILE)]:
        if name not in earlier and not is_vacant(folder / name):
            raise _in_the_way(folder / name)
    write_json(folder / LIST_FILE, sorted({*names, *earlier}))
    for name in earlier - {LIST_FILE}:
        (folder / name).unlink(missing_ok=True)
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (written / name).replace(folder / name)
    write_json(folder / LIST_FILE, names)


def _settle(written: Path) -> None:
    """Give each file the usual permissions, which safetensors does not, and have it on the disk."""
    probe = written.with_name(".mode")
    probe.touch()
    for file in filter(Path.is_file, written.rglob("*") if written.is_dir() else [written]):
        shutil.copymode(probe, file)
        with file.open("rb+") as opened:
            os.fsync(opened.fileno())


@contextlib.contextmanager
def placed(path: Path) -> Iterator[Path]:
    """Yields where to write."""
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            written = stack.enter_context(scratch_folder(path.parent)) / path.name
        except OSError as error:
            raise InputError(f"--output {path} cannot be written: {error.strerror}.") from None
        try:
            yield written
            if os.name == "nt":  # the check has loaded it, and Windows moves no file that is mapped
                gc.collect()
            _settle(written)
        except OSError as error:  # the scratch folder's name would mean nothing to the user
            raise OSError(error.errno, error.strerror or str(error), str(path)) from error
        if path.is_dir():
            _move_into(path, written)
            return
        if written.is_dir():
            write_json(written / LIST_FILE, _files_in(written))
        written.replace(path)
