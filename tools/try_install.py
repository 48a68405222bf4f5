"""`python tools/try_install.py [MODEL.gguf]` uses an installed adazeta as a new user would.

It trains on the demo's chats, stops, resumes, answers and exports: from the hub's safetensors, and
then from a GGUF file of the same model. It needs nothing else of this repository.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from adazeta.demo import MODEL, payments


def adazeta(*words: object, typed: str = "") -> str:
    print("adazeta", *words, flush=True)
    command = [sys.executable, "-m", "adazeta", *map(str, words)]
    done = subprocess.run(
        command, input=typed, stdout=subprocess.PIPE, encoding="utf-8", check=True
    )
    return done.stdout


def job(model: str, run: str, formats: dict[str, str]) -> None:
    training = "train", "--model", model, "--train", "chats é.jsonl", "--output", run
    adazeta(*training, "--steps", 2, "--max-new-tokens", 4)
    adazeta(*training, "--steps", 24, "--max-new-tokens", 4, "--resume")
    result = json.loads(Path(run, "result.json").read_bytes())
    print(result["engine"], result["seconds_per_step"], result["peak_memory_bytes"])
    assert (result["backend"], result["status"], result["steps"]) == ("native", "finished", 24)

    tuned = "--model", model, "--adapter", run
    answer = adazeta("chat", *tuned, typed="Zoë Walsh from Łódź paid $314 yesterday.\n")
    print(answer.encode("ascii", "backslashreplace").decode())
    assert '"amount": 314' in answer
    for format, name in formats.items():
        for more in [], ["--overwrite"]:
            adazeta("export", *tuned, "--format", format, "--output", name, *more)


if __name__ == "__main__":
    files = [os.path.abspath(name) for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory(prefix="my runs ") as folder:
        os.chdir(folder)
        rows = "".join(json.dumps(row) + "\n" for row in payments(120))
        Path("chats é.jsonl").write_text(rows, encoding="utf-8")
        try:
            job(MODEL, "hub", {"peft": "lora", "merged": "merged", "adazeta": "shared"})
            for file in files:
                job(file, "file", {"gguf": "lora.gguf", "merged-gguf": "tuned.gguf"})
        finally:
            os.chdir(Path.home())
    print("All of it works.")
