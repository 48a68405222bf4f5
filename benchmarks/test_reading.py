"""Reading and checking a file should take time and memory in proportion to its rows."""

import json
import subprocess
import sys

import pytest

from benchmarks.test_long_rows import peak
from tests.support import tiny_model, tiny_tokenizer

READ = """
import json, sys, time, torch
from adazeta.settings import TrainSettings
from adazeta.data.splits import TrainingData
from adazeta.runtime.memory import peak_memory
cpu = torch.device("cpu")
before, start = peak_memory(cpu), time.perf_counter()
data = TrainingData(TrainSettings(model="unused", output="unused", train=sys.argv[1]))
splits = data.splits(data.task)
rows = len(splits.train.rows) + len(splits.validation.rows)
print(json.dumps([rows, time.perf_counter() - start, peak_memory(cpu) - before]))
"""


def test_a_million_rows(tmp_path, figure):
    found = []
    for count in (100_000, 1_000_000):
        rows = (f'"review {i}, {"a word " * 12}",{("bad", "good")[i % 2]}\n' for i in range(count))
        (tmp_path / "rows.csv").write_text("text,label\n" + "".join(rows))
        command = [sys.executable, "-c", READ, tmp_path / "rows.csv"]
        found.append(json.loads(subprocess.check_output(command)))
        assert found[-1][0] == count
    (_, short, small), (_, long, large) = found
    figure(
        "reading ten times the rows, time",
        long / short,
        "x",
        f"{long:.1f} s for a million",
        most=13,
    )
    figure(
        "reading ten times the rows, memory", large / small, "x", f"{large / 1e9:.2f} GB", most=13
    )


@pytest.mark.slow
def test_a_million_predictions(tmp_path, figure):
    tiny_model(num_hidden_layers=1).save_pretrained(tmp_path / "model")
    tiny_tokenizer().save_pretrained(tmp_path / "model")
    data, output, peaks = tmp_path / "rows.csv", tmp_path / "out.csv", []
    flags = ["--model", tmp_path / "model", "--data", data, "--output", output]
    for count in (100_000, 1_000_000):
        with data.open("w") as file:  # a child's peak starts at this process's
            file.write("id,text,note\n")
            file.writelines(f"{at},{at % 97},some note\n" for at in range(count))
        peaks.append(peak("predict", *flags, "--prompt", "{text}", "--labels", "good,bad"))
        with output.open() as file:
            assert sum(1 for _ in file) == count + 1
    label, detail = "predict: memory for ten times the rows", f"{peaks[1]:.2f} GB"
    figure(label, peaks[1] / peaks[0], "x", detail, most=1.1)
