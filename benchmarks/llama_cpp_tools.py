"""llama.cpp's own converter and quantizer, which make the GGUF files of tests and benchmarks.

`make llama-cpp` puts its source in build/llama.cpp. The converter brings its own version of the
gguf package, so it runs in a process of its own: this file, as a script.
"""

from __future__ import annotations

import ctypes
import dataclasses
import json
import runpy
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

SOURCE = Path(__file__).parent.parent / "build" / "llama.cpp"


@dataclasses.dataclass(frozen=True)
class Conversion:
    folder: Path  # of a transformers model
    output: Path
    flags: Sequence[str] = ()
    vocabulary: Path | None = None  # a GGUF file whose tokenizer takes the place of the folder's


def vocabulary(name: str) -> Path:
    """Find one of the real vocabularies that come with llama.cpp's source."""
    return SOURCE / "models" / f"ggml-vocab-{name}.gguf"


def convert(*conversions: Conversion) -> None:
    """They share a process, whose start takes longer than a miniature's conversion."""
    jobs = json.dumps(list(map(dataclasses.asdict, conversions)), default=str)
    done = subprocess.run([sys.executable, "-P", __file__, jobs], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"llama.cpp's converter failed:\n{done.stderr[-2000:]}")


def quantize(source: Path, output: Path, mix: str, pure: bool = False) -> Path:
    """`mix` is a name such as Q4_K_M. With `pure`, all matrices get its main type."""
    import llama_cpp

    options = llama_cpp.llama_model_quantize_default_params()
    options.ftype, options.pure = getattr(llama_cpp, f"LLAMA_FTYPE_MOSTLY_{mix}"), pure
    if llama_cpp.llama_model_quantize(bytes(source), bytes(output), ctypes.byref(options)):
        raise RuntimeError(f"llama.cpp could not quantize {source}.")
    return output


def _copy_tokenizer(path: str, converter: Any) -> None:
    import gguf

    for key, field in gguf.GGUFReader(path).fields.items():
        if key.startswith("tokenizer."):
            converter.gguf_writer.add_key_value(key, field.contents(), *field.types[:2])


def _run_converter(jobs: Sequence[dict[str, Any]]) -> None:
    sys.path.insert(0, str(SOURCE))
    script = runpy.run_path(str(SOURCE / "convert_hf_to_gguf.py"))
    for job in jobs:
        config = json.loads(Path(job["folder"], "config.json").read_text())
        if path := job["vocabulary"]:
            converter = script["get_model_class"](config["architectures"][0])
            converter.set_vocab = lambda own, path=path: _copy_tokenizer(path, own)
            # Gemma's converter cuts the embedding to the number of tokens that it finds here.
            counted = {"model": {"vocab": [0] * config["vocab_size"]}, "added_tokens": []}
            Path(job["folder"], "tokenizer.json").write_text(json.dumps(counted))
        sys.argv[1:] = job["folder"], "--outfile", job["output"], *job["flags"]
        script["main"]()


if __name__ == "__main__":
    _run_converter(json.loads(sys.argv[1]))
