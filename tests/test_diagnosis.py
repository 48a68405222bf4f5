"""`make gpu`, rehearsed, and its record."""

import json
import os
import subprocess
import sys

import pytest
import torch

from adazeta.diagnosis import checks, parts
from adazeta.diagnosis.figures import SCALES, Bench
from adazeta.diagnosis.record import Record
from adazeta.engine.stack import Sweep
from adazeta.errors import InputError
from adazeta.ops.backend import OPS
from benchmarks.results.gpu_records import gpu_table
from tests.support import ROOT

CPU = torch.device("cpu")
# What a borrowed machine may lack.
ABSENT = "gguf", "datasets", "bitsandbytes", "matplotlib", "openpyxl", "prompt_toolkit", "llama_cpp"


def test_the_rehearsal_passes_with_few_packages(tmp_path):
    hiding = f"import sys\nsys.modules.update(dict.fromkeys({ABSENT}))\n"
    (tmp_path / "sitecustomize.py").write_text(hiding)
    words = ["-m", "benchmarks.gpu", "--rehearse", "--profile", "--output", tmp_path / "gpu.json"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, *words], cwd=ROOT, env=environment, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
    found = json.loads((tmp_path / "gpu.json").read_text())["parts"]
    assert {name: part["status"] for name, part in found.items()} == dict.fromkeys(
        parts.PARTS, "passed"
    )
    assert [figure["what"].split(",")[0] for figure in found["kernels"]["figures"]] == list(OPS)
    figures = {figure["what"]: figure for figure in found["8B"]["figures"]}
    assert figures["Llama-3-8B: the default's step, bf16, over peft's step"]["value"] > 0
    assert "aten::" in figures["Llama-3-8B: the default's step, Q4_K: profile"]["note"]
    assert gpu_table(tmp_path) == "Records from a GPU: none."


def test_a_wrong_gradient_fails(monkeypatch):
    down = Sweep.down
    monkeypatch.setattr(Sweep, "down", lambda self, grad: down(self, grad * 1.05))
    with torch.no_grad():
        figures = list(checks.families(["llama"], Bench(CPU, SCALES["rehearsal"])))
    assert [figure.passed for figure in figures] == [False, False]


def says(value, passed=None):
    figure = {"what": "a step", "value": value, "unit": "x", "passed": passed, "note": ""}
    return f"print({json.dumps(figure)!r}, flush=True)"


@pytest.fixture
def programs(monkeypatch):
    programs = {}
    monkeypatch.setattr(
        Record, "_command", lambda self, part, _: [sys.executable, "-c", programs[part]]
    )
    return programs


def test_a_crash_or_a_hang_costs_only_its_own_part(programs, tmp_path):
    programs["kernels"] = f"{says(1.0)}; raise SystemExit('an illegal address')"
    programs["run"] = says(9.0, passed=False)
    programs["8B"] = f"print('a compiler talks'); {says(2.5)}"
    programs["1.7B"] = "import time; time.sleep(600)"
    path, named = tmp_path / "gpu.json", ["8B", "run", "kernels"]
    assert Record(path, CPU, "full").run(named) == ["kernels", "run"]
    assert Record(path, CPU, "full").run(["1.7B"], minutes=0.005) == ["1.7B"]
    found = json.loads(path.read_text())["parts"]
    assert {name: part["status"] for name, part in found.items()} == {
        "kernels": "crashed",
        "run": "failed",
        "8B": "passed",
        "1.7B": "out of time",
    }
    assert found["kernels"]["figures"][0]["value"] == 1.0
    assert "an illegal address" in found["kernels"]["error"]
    assert "| a step | 2.50x |" in gpu_table(tmp_path)
    assert "| kernels | crashed |" in gpu_table(tmp_path)


@pytest.mark.parametrize("content", ["notes", "[]", '{"setting": {"device": "another"}}'])
def test_another_file_is_not_replaced(content, tmp_path):
    (path := tmp_path / "gpu.json").write_text(content)
    with pytest.raises(InputError, match="no record of this device"):
        Record(path, CPU, "full")
    assert path.read_text() == content


def test_the_doctor_runs_it(programs, cli):
    programs |= dict.fromkeys(parts.PARTS, says(2.5))
    assert "a step: 2.50x" in cli("doctor", device="cpu", benchmark=True).out
    programs["run"] = says(2.5, passed=False)
    assert "did not pass: run" in cli("doctor", device="cpu", benchmark=True, code=1).err
