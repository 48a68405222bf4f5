"""The demo's task from a merged GGUF file, in llama-server and in Ollama, beside adazeta's answers.

python -m benchmarks.served_extraction 360M    # llama-server and ollama must be on the PATH
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from adazeta import export_adapters
from adazeta.data.writing import write_records
from benchmarks import gguf_files, merged_gguf

_TOKENS = 64
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port() -> int:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


@contextlib.contextmanager
def running(words: Sequence[object], ready_at: str, **options: object) -> Iterator[None]:
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(list(map(str, words)), **quiet, **options) as server:
        try:
            while server.poll() is None:
                with contextlib.suppress(OSError), _OPENER.open(ready_at):
                    break
                time.sleep(1)
            yield
        finally:
            server.terminate()


@contextlib.contextmanager
def in_llama_server(model: Path) -> Iterator[str]:
    """Gives the server's address."""
    address = f"http://127.0.0.1:{(port := free_port())}"
    words = ["llama-server", "-m", model, "--port", port, "-c", 512, "-t", torch.get_num_threads()]
    with running(words, f"{address}/health"):
        yield address


@contextlib.contextmanager
def in_ollama(model: Path) -> Iterator[str]:
    """It gets a store of its own, beside the model."""
    address, modelfile = f"http://127.0.0.1:{free_port()}", model.with_name("Modelfile")
    own = {"HOME": str(model.parent), "OLLAMA_MODELS": str(model.parent / "store")}
    environment = os.environ | own | {"OLLAMA_HOST": address, "OLLAMA_NO_CLOUD": "1"}
    with modelfile.open("a") as file:
        file.write(f"PARAMETER num_thread {torch.get_num_threads()}\n")
    with running(["ollama", "serve"], address, env=environment):
        words = ["ollama", "create", "tuned", "-f", modelfile]
        subprocess.run(words, env=environment, capture_output=True, check=True)
        yield address


def served_message(address: str, messages: list[dict[str, str]], **more: object) -> dict[str, Any]:
    request = {"model": "tuned", "messages": messages, "temperature": 0, "max_tokens": _TOKENS}
    body = json.dumps(request | more).encode()
    with _OPENER.open(f"{address}/v1/chat/completions", body) as reply:
        return json.load(reply)["choices"][0]["message"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=("135M", "360M", "1.7B"), help="of SmolLM2")
    size = parser.parse_args().size
    model, run = gguf_files.smollm2(size), merged_gguf.run_of(size, "format")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_records(folder / "test.jsonl", merged_gguf.rows_of("format")[1])
        words = ["--model", model, "--adapter", run, "--data", folder / "test.jsonl"]
        words += ["--output", folder / "answers.jsonl", "--max-new-tokens", _TOKENS]
        subprocess.run([sys.executable, "-m", "adazeta", "predict", *map(str, words)], check=True)
        rows = list(map(json.loads, (folder / "answers.jsonl").read_text().splitlines()))
        answers = {"adazeta": [row["prediction"] for row in rows]}
        for flag in "", " --keep-size":
            merged, options = folder / str(len(flag)) / "tuned.gguf", {"keep_size": bool(flag)}
            export_adapters(model, run, "merged-gguf", merged, **options)
            for server, serving in ("llama-server", in_llama_server), ("Ollama", in_ollama):
                with serving(merged) as address:
                    answers[server + flag] = [
                        served_message(address, r["messages"][:-1])["content"].strip() for r in rows
                    ]
    wanted = [row["messages"][-1]["content"] for row in rows]
    counts = {name: sum(map(str.__eq__, own, wanted)) for name, own in answers.items()}
    print(json.dumps({"rows": len(rows), "exact": counts, "first": answers["Ollama"][:3]}))


if __name__ == "__main__":
    main()
