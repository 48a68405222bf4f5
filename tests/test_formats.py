"""What earlier releases stored must open whole. The fixtures are never regenerated."""

import json
import shutil

import pytest
import transformers
from safetensors.torch import load_file

from adazeta import ZOTrainer, load_adapters
from adazeta.nn.storage import adapter_state
from tests.support import ROOT, read_log

FIXTURES = ROOT / "tests/fixtures/format-1"
BASE, DATA = FIXTURES / "base", FIXTURES / "rows.jsonl"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
RUNS = ["adazeta", "fast", "aimed", "lora", "mezo", "linear-probe"]  # one of each kind


@pytest.mark.parametrize("method", RUNS)
def test_format_1_adapters_give_their_loss(method, cli):
    printed = cli("eval", model=BASE, adapter=FIXTURES / method, data=DATA, json=True)
    assert json.loads(printed.out)["metrics"] == pytest.approx(
        EXPECTED[method]["metrics"], abs=1e-5
    )


@pytest.mark.parametrize("method", RUNS)
def test_format_1_checkpoints_go_on_as_they_would_have(method, cli, tmp_path):
    out = shutil.copytree(FIXTURES / method, tmp_path / "out")
    flags = {"model": BASE, "train": DATA, "validation": DATA, "recipe": "paper", "output": out}
    flags |= {
        "method": "adazeta" if method in ("fast", "aimed") else method,
        **EXPECTED[method]["flags"],
    }
    cli("train", steps=4, resume=True, **flags)
    losses = [line["loss"] for line in read_log(out) if "loss" in line]
    assert losses == pytest.approx(EXPECTED[method]["losses"], abs=1e-4)


def test_a_format_1_trainer_checkpoint(tmp_path):
    folder = FIXTURES / "trainer"
    model = load_adapters(transformers.AutoModelForCausalLM.from_pretrained(BASE), folder)
    stored = load_file(folder / "adapters.safetensors")
    assert all(tensor.equal(stored[name]) for name, tensor in adapter_state(model).items())
    arguments = transformers.TrainingArguments(str(tmp_path), **EXPECTED["trainer"]["arguments"])
    trainer = ZOTrainer(model, arguments, train_dataset=EXPECTED["trainer"]["rows"])
    trainer.train(resume_from_checkpoint=str(folder))
    losses = [line["loss"] for line in trainer.state.log_history if "loss" in line]
    assert losses == pytest.approx(EXPECTED["trainer"]["losses"], abs=1e-4)
