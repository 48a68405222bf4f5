"""The default recipe's peak memory on long prompts and answers, beside scoring the same rows."""

import os
import random
import subprocess
import sys

import pytest

from adazeta.data.writing import write_records

WORDS = "the of and to in is that for it as was with be by on not he this are or his from at"
MOST = {"135M": 1.2, "1.7B": 1.1}


def peak(command, *flags):
    """In GB, of a whole process."""
    words = [sys.executable, "-m", "adazeta", command, *map(str, flags)]
    _, status, usage = os.wait4(subprocess.Popen(words).pid, 0)
    assert status == 0
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def rows_file(path, count, prompt, answer):
    """Each of these words is one token."""
    order = random.Random(0)

    def text(tokens):
        return "".join(f" {word}" for word in order.choices(WORDS.split(), k=tokens))

    write_records(
        path, [{"prompt": text(prompt), "completion": text(answer)} for _ in range(count)]
    )
    return path


@pytest.mark.slow
@pytest.mark.parametrize("long", ["prompt", "answer"])
@pytest.mark.parametrize("tokens", [256, 2048, 8192])
@pytest.mark.parametrize("size", MOST)
def test_training_beside_scoring(size, tokens, long, tmp_path, figure):
    steps = 2 if tokens < 8192 else 1
    lengths = (tokens - 16, 8) if long == "prompt" else (8, tokens - 16)
    rows = rows_file(tmp_path / "rows.jsonl", steps, *lengths)
    short = rows_file(tmp_path / "short.jsonl", 1, 8, 8)
    same = ["--model", f"HuggingFaceTB/SmolLM2-{size}-Instruct", "--device", "cpu"]
    same += ["--max-length", 8192, "--max-new-tokens", 1]
    scoring = peak("eval", *same, "--data", rows)
    flags = ["--train", rows, "--validation", short, "--steps", steps, "--output", tmp_path / "run"]
    training = peak("train", *same, *flags)
    label = f"default: peak memory over scoring, {size}, {long}s of {tokens} tokens"
    reason = "a short row keeps its activations in a long one's room" if tokens == 256 else None
    detail = f"{training:.2f} and {scoring:.2f} GB"
    figure(label, training / scoring, "x", detail, most=MOST[size], known_miss=reason)
