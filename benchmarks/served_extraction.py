"""Tunes a GGUF file on the extraction task, and compares adazeta's answers with llama-server's.

python -m benchmarks.served_extraction 1.7B --seconds 120    # llama-server must be on the PATH
"""

from __future__ import annotations

import argparse
import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path

import torch

from adazeta import export_adapters, finetune
from adazeta.data.writing import write_records
from adazeta.demo import payments
from benchmarks import gguf_files

_TOKENS = 40
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextlib.contextmanager
def serving(model: Path, lora: Path) -> Iterator[str]:
    """Gives the server's address."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    words = ["llama-server", "-m", model, "--lora", lora, "--port", port, "-c", 512]
    words += ["-t", torch.get_num_threads()]
    server = subprocess.Popen(list(map(str, words)), stderr=subprocess.DEVNULL)
    try:
        address = f"http://127.0.0.1:{port}"
        while server.poll() is None:
            with contextlib.suppress(OSError), _OPENER.open(f"{address}/health"):
                break
            time.sleep(1)
        yield address
    finally:
        server.terminate()


def served_answer(address: str, messages: list[dict[str, str]]) -> str:
    request = {"messages": messages, "temperature": 0, "max_tokens": _TOKENS}
    with _OPENER.open(f"{address}/v1/chat/completions", json.dumps(request).encode()) as reply:
        return json.load(reply)["choices"][0]["message"]["content"].strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=("135M", "360M", "1.7B"), help="of SmolLM2")
    parser.add_argument("--seconds", type=float, required=True)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    model = gguf_files.smollm2(options.size)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_records(folder / "test.jsonl", payments(40, unseen=True))
        finetune(
            str(model),
            folder / "run",
            train=payments(150),
            max_seconds=options.seconds,
            seed=options.seed,
        )
        export_adapters(str(model), folder / "run", "gguf", folder / "lora.gguf")
        words = ["--model", model, "--adapter", folder / "run", "--data", folder / "test.jsonl"]
        words += ["--output", folder / "answers.jsonl", "--max-new-tokens", _TOKENS]
        subprocess.run([sys.executable, "-m", "adazeta", "predict", *map(str, words)], check=True)
        rows = list(map(json.loads, (folder / "answers.jsonl").read_text().splitlines()))
        with serving(model, folder / "lora.gguf") as address:
            served = [served_answer(address, row["messages"][:-1]) for row in rows]
    wanted, own = (
        [row["messages"][-1]["content"] for row in rows],
        [row["prediction"] for row in rows],
    )
    counts = {
        name: sum(map(str.__eq__, answers, wanted))
        for name, answers in (("adazeta", own), ("llama-server", served))
    }
    print(json.dumps({"rows": len(rows), "exact": counts, "first_served": served[:3]}))


if __name__ == "__main__":
    main()
