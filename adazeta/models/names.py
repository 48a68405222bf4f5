"""From the name that a user gives to a GGUF file, if it stands for one: a file under any name, a
folder with one model in such files, or a hub repository of them.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from pathlib import Path

import huggingface_hub
from huggingface_hub.errors import GatedRepoError, RevisionNotFoundError

from adazeta.errors import InputError, first_line
from adazeta.models.gguf.file import MAGIC, PART

HUB_NAME = re.compile(r"(\w[\w.-]*(?:/[\w.-]+)?)(?::([\w.-]+))?")  # a repository, and a tag
_USUAL_TAGS = "Q4_K_M", "Q8_0"  # as llama.cpp tries them
_NO_MODEL = re.compile(r"mmproj|imatrix|^mtp-", re.IGNORECASE)
_WEIGHTS = "model.safetensors", "model.safetensors.index.json"


def _models(names: Iterable[str]) -> dict[str, list[str]]:
    """Group the GGUF files that hold a model by their first part."""
    groups: dict[str, list[str]] = {}
    for name in sorted(names):
        if name.lower().endswith(".gguf") and not _NO_MODEL.search(Path(name).name):
            groups.setdefault(part[1] if (part := PART.fullmatch(name)) else name, []).append(name)
    return {parts[0]: parts for parts in groups.values()}


def _with_tag(names: Iterable[str], tag: str) -> str | None:
    """As in llama.cpp, a tag stands before a dot or a dash. It may also be a whole name. A file is
    preferred in which no letter or digit comes before it, so that F16 does not take BF16.
    """
    patterns = (rf"{start}{re.escape(tag)}([.-]|$)" for start in (r"(?<![^\W_])", ""))
    return next((n for p in patterns for n in names if re.search(p, n, re.IGNORECASE)), None)


def _listed(names: Iterable[str]) -> str:
    return ", ".join(Path(name).name for name in names)


def _is_a_model(path: Path) -> bool:
    """A LoRA or a projector says what it is within its first keys."""
    if path.suffix.lower() != ".gguf" or not path.is_file():
        return False
    with path.open("rb") as file:
        return not re.search(rb"general\.type.{12}(adapter|mmproj|imatrix)", file.read(4096), re.S)


def _in_folder(folder: Path, tag: str | None) -> Path | None:
    if not tag and any((folder / name).exists() for name in _WEIGHTS):
        return None
    names = list(_models(p.name for p in folder.iterdir() if _is_a_model(p)))
    if not tag and len(names) < 2:
        return folder / names[0] if names else None
    if tag and (found := _with_tag(names, tag)):
        return folder / found
    what = f"no GGUF file for the tag {tag}" if tag else "several models"
    raise InputError(f"{folder} holds {what}. Give one of its files: {_listed(names)}.")


def gated(name: str) -> InputError:
    return InputError(
        f"The model {name} is gated. Accept its terms on its page on the hub, and then log in: "
        "hf auth login"
    )


def _cached_files(repository: str, revision: str | None) -> list[str]:
    """List what the hub's cache has of a repository, with no request."""
    folder = Path(
        huggingface_hub.constants.HF_HUB_CACHE, f"models--{repository.replace('/', '--')}"
    )
    reference = folder / "refs" / (revision or "main")
    snapshot = (
        folder / "snapshots" / (reference.read_text() if reference.is_file() else str(revision))
    )
    return [path.relative_to(snapshot).as_posix() for path in snapshot.rglob("*") if path.is_file()]


@functools.cache
def _on_the_hub(repository: str, tag: str | None, revision: str | None) -> Path | None:
    names, failure = _cached_files(repository, revision), None
    try:
        if tag or not set(_WEIGHTS) & set(names):
            names = huggingface_hub.list_repo_files(repository, revision=revision)
    except GatedRepoError:
        raise gated(repository) from None
    except RevisionNotFoundError:
        raise InputError(f"The model {repository} has no revision {revision}.") from None
    except Exception as error:  # offline, the cache may serve; the client raises many types
        failure = first_line(error)
    models = _models(names)
    if not tag and (set(_WEIGHTS) & set(names) or not models):
        return None
    tagged = (_with_tag(models, each) for each in ([tag] if tag else _USUAL_TAGS))
    only = next(iter(models)) if len(models) == 1 and not tag else None
    if (chosen := next(filter(None, tagged), only)) is None:
        wanted = f"GGUF file for the tag {tag or ' or '.join(_USUAL_TAGS)}"
        if failure:
            raise InputError(
                f"The hub does not give the repository {repository}, and its cache here has no "
                f"{wanted}. Check the name and the network. ({failure})"
            )
        held = (
            f"It has {_listed(models)}." if models else "It has no GGUF files: leave out the tag."
        )
        raise InputError(f"The repository {repository} has no {wanted}. {held}")
    download, is_offline = huggingface_hub.hf_hub_download, failure is not None
    parts = [
        download(repository, name, revision=revision, local_files_only=is_offline)
        for name in models[chosen]
    ]
    return Path(parts[0])


def is_on_the_hub(name: str) -> bool:
    """Whether a name is a repository's, and not that of anything here."""
    named = HUB_NAME.fullmatch(name)
    return named is not None and not (Path(named[1]).exists() or Path(name).exists())


def gguf_path(name: str, revision: str | None = None) -> Path | None:
    """Find the GGUF file that a name stands for, and download it if it is on the hub. None for a
    model in transformers' files.
    """
    path = Path(name).expanduser()
    if path.is_dir():
        return _in_folder(path, None)
    if path.is_file():
        with path.open("rb") as file:
            return path if file.read(4) == MAGIC or path.suffix.lower() == ".gguf" else None
    place, colon, tag = name.rpartition(":")
    if place and Path(place).expanduser().is_dir():
        return _in_folder(Path(place).expanduser(), tag)
    named = HUB_NAME.fullmatch(name)
    if name.lower().endswith(".gguf") and not (named and colon):
        return path
    if named and named[2] and "/" not in named[1]:
        raise InputError(f"The model {name} is not here. For one of Ollama's, give ollama:{name}.")
    return _on_the_hub(named[1], named[2], revision) if named else None
