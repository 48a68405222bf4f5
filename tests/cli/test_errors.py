import json
import shutil
import subprocess
import sys

import pytest
import torch

from adazeta.training.loop import Loop
from tests.support import tiny_model


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "adazeta", "train", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--max-seconds" in done.stdout
    assert not any(name in done.stderr for name in ("torch", "transformers", "numpy"))


def test_doctor_names_the_device_backends_and_versions(cli, monkeypatch):
    monkeypatch.setattr("adazeta.ops.backend.OPS", ("adapter",))
    printed = cli("doctor", device="cpu").out
    assert all(
        text in printed for text in ("device: cpu", torch.__version__, "native (adapter): ok")
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"lr": "nan"}, "--lr must be a finite number"),
        ({"batch_size": 0}, "--batch-size must be"),
        ({"max_seconds": 0}, "--max-seconds must be"),
        ({"device": "quantum"}, "--device quantum"),
        ({"prompt": "{text"}, "stray {"),
        ({"prompt": "It was"}, "names no column"),
        ({"prompt": "{body}"}, 'no column "body"'),
        ({"labels": "negative,neutral"}, 'row 2: label "positive" is not one of negative, neutral'),
        ({"train": "missing.csv"}, "missing.csv does not exist"),
        ({"train": "nobody/nothing"}, "did not load from the hub"),
        ({"model": "nobody/nothing"}, "Check the name and the network"),
        ({"model": "missing.gguf"}, "does not exist"),
        ({"method": "lora", "queries": 2}, "do not apply"),
        ({"target_modules": "nowhere"}, "matches no module"),
        ({"config": "gpt-9"}, "Built in are: llama-2-7b"),
        ({"resume": True, "overwrite": True}, "not both"),
    ],
)
def test_bad_flags_get_one_line(flags, cause, no_hub, cli, llama, data, tmp_path):
    flags = {"model": llama, "train": data, "output": tmp_path / "out"} | flags
    printed = cli("train", code=2, **flags)
    assert cause in printed.err.splitlines()[-1]
    assert not printed.out


def test_the_data_is_checked_before_the_model(cli, tmp_path):
    (tmp_path / "a.csv").write_text("text,label\na,x\nb,y\nc,\n")
    printed = cli(
        "train", model="nobody/nothing", train=tmp_path / "a.csv", output=tmp_path / "o", code=2
    )
    assert "a.csv, row 4" in printed.err
    assert not (tmp_path / "o").exists()


def only_a_pickle(folder):
    (folder / "model.safetensors").unlink()
    torch.save(tiny_model().state_dict(), folder / "pytorch_model.bin")


def with_code(folder):
    (folder / "own.py").write_text("raise SystemExit('this ran')")
    config = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}
    (folder / "config.json").write_text(json.dumps(config))


def cut_weights(folder):
    (folder / "model.safetensors").write_bytes((folder / "model.safetensors").read_bytes()[:-99])


def more_layers(folder):
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"num_hidden_layers": 3}))


def quantized_by_an_absent_library(folder):
    config = json.loads((folder / "config.json").read_text())
    config["quantization_config"] = {"quant_method": "hqq"}
    (folder / "config.json").write_text(json.dumps(config))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (only_a_pickle, "Pickles"),
        (with_code, "--trust-remote-code"),
        (cut_weights, "cut short"),
        (more_layers, "lacks 9 weights"),
        (quantized_by_an_absent_library, "needs a package"),
        (lambda folder: [path.unlink() for path in folder.glob("tokenizer*")], "tokenizer"),
    ],
)
def test_a_bad_model_gets_one_message(damage, cause, cli, llama, data, tmp_path):
    damage(shutil.copytree(llama, tmp_path / "model"))
    assert cause in cli("eval", model=tmp_path / "model", data=data, code=2).err


@pytest.mark.parametrize(
    ("content", "cause"), [(b"text", "not a GGUF"), (b"GGUF\3\0\0\0", "cut short")]
)
def test_a_bad_gguf_file(content, cause, cli, data, tmp_path):
    (tmp_path / "m.gguf").write_bytes(content)
    assert cause in cli("eval", model=tmp_path / "m.gguf", data=data, code=2).err


def test_running_out_of_memory(cli, llama, data, tmp_path, monkeypatch):
    monkeypatch.setattr(Loop, "_step", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    printed = cli("train", model=llama, train=data, output=tmp_path / "out", code=1)
    assert "Out of memory. Try" in printed.err


def test_predict_and_report_refuse_bad_paths(cli, llama, data, tmp_path):
    assert "is the input file" in cli("predict", model=llama, data=data, output=data, code=2).err
    assert "must end in" in cli("predict", model=llama, data=data, output="a.xls", code=2).err
    assert "not the folder of a run" in cli("report", tmp_path, code=2).err


@pytest.mark.parametrize(
    ("flag", "path"), [("train", "chats.jsonl"), ("model", "model.gguf"), ("adapter", "./runs/x")]
)
def test_a_mistyped_path_is_told_before_torch_is_imported(flag, path, tmp_path):
    code = "import sys; from adazeta.cli.main import main; print(main(), 'torch' in sys.modules)"
    command = [sys.executable, "-c", code, "train", f"--{flag}", path]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, f"{path} does not exist" in done.stderr) == ("2 False\n", True)
