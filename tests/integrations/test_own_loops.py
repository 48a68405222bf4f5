"""Closures on 16-bit models, wrapped models, and what ZOTrainer makes of them."""

import copy
import math

import peft
import pytest
import torch
from torch import nn

from adazeta import (
    ZOOptimizer,
    ZOTrainer,
    adapter_parameters,
    add_adapters,
    load_adapters,
    save_adapters,
)
from adazeta.ops.selfcheck import relative_error
from tests.families import miniature
from tests.integrations.test_trainer import base, flat, trainer
from tests.support import bits, tiny_model

IDS = torch.randint(3, 300, (8, 20), generator=torch.Generator().manual_seed(0))


def projected(model, closure=None):
    optimizer = ZOOptimizer(adapter_parameters(model), lr=0, queries=6)
    for _ in range(2):
        optimizer.step(closure or (lambda: model(input_ids=IDS, labels=IDS).loss))
    return optimizer.projected_grads


@pytest.mark.parametrize("family", ["llama", "gpt2", "gemma2", "bert"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_closure_on_a_16_bit_model_gets_the_fp32_signal(family, dtype, caplog):
    narrow = add_adapters(tiny_model(family)).to(dtype)
    before, addresses = narrow(IDS).logits, [tensor.data_ptr() for tensor in narrow.parameters()]
    assert relative_error(projected(narrow), projected(copy.deepcopy(narrow).float())) < 0.02
    assert bits([narrow(IDS).logits]) == bits([before])
    assert [tensor.data_ptr() for tensor in narrow.parameters()] == addresses
    assert "noisy" not in caplog.text


def test_where_that_cannot_be_had_it_is_said_once(caplog):
    model, head = add_adapters(tiny_model()).bfloat16(), torch.ones(320, 1, dtype=torch.bfloat16)
    assert projected(model, lambda: (model(IDS).logits @ head).mean()).isfinite().all()
    assert caplog.text.count("does not take the model's outputs in fp32") == 1
    projected(add_adapters(miniature("t5", num_layers=4)).bfloat16())
    assert caplog.text.count("casts its activations back to 16 bits") == 1


class OwnLoss(ZOTrainer):
    def compute_loss(self, *args, **kwargs):
        return super().compute_loss(*args, **kwargs)


@pytest.mark.parametrize("kind", ["causal", "classifier"])
def test_the_trainer_takes_the_same_steps_on_the_engine(kind, tmp_path):
    runs = [trainer(tmp_path, kind, cls, {"eps": 1e-2}) for cls in (ZOTrainer, OwnLoss)]
    start, calls = flat(runs[0].model), []
    for run in runs:
        run.model.register_forward_pre_hook(lambda *_, run=run: calls.append(run))
        run.train()
    assert [calls.count(run) for run in runs] == [1, 4 * 2]  # the one is the engine's own check
    assert relative_error(flat(runs[0].model) - start, flat(runs[1].model) - start) < 1e-3


@pytest.mark.parametrize("kind", ["causal", "classifier"])
def test_the_fast_recipe_learns_and_resumes(kind, tmp_path):
    options = {"extra": {"recipe": "fast"}, "learning_rate": 5e-5, "max_steps": 16, "save_steps": 8}
    whole, resumed = (trainer(tmp_path, kind, **options) for _ in range(2))
    before = whole.evaluate()["eval_loss"]
    whole.train()
    assert whole.evaluate()["eval_loss"] < 0.9 * before
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-8"))
    assert bits([flat(resumed.model)]) == bits([flat(whole.model)])
    with pytest.raises(ValueError, match="not the model's own"):
        trainer(tmp_path, kind, OwnLoss, **options).train()


def test_a_peft_models_own_lora_is_trained_saved_and_resumed(tmp_path):
    def run():
        torch.manual_seed(0)
        model = peft.get_peft_model(base("causal"), peft.LoraConfig(r=4, target_modules=["v_proj"]))
        return trainer(tmp_path, extra={"model": model}, save_steps=2, learning_rate=0.1)

    whole, resumed = run(), run()
    before = whole.model(IDS).logits
    whole.train()
    whole.save_model(tmp_path / "saved")
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    after = whole.model(IDS).logits
    assert not torch.allclose(before, after, atol=1e-4)
    for other in (
        peft.PeftModel.from_pretrained(base("causal"), tmp_path / "saved"),
        resumed.model,
    ):
        torch.testing.assert_close(other(IDS).logits, after)


@pytest.mark.parametrize(("steps", "last"), [(30, 10), (3, 3)])
def test_a_run_of_steps_that_are_not_finite_raises(steps, last, tmp_path):
    class Broken(ZOTrainer):
        def compute_loss(self, *args, **kwargs):
            return torch.tensor(math.nan)

    run = trainer(tmp_path, cls=Broken, max_steps=steps)
    with pytest.raises(RuntimeError, match=f"not finite in {last} steps"):
        run.train()
    assert run.state.global_step == last


class Ranker(nn.Module):
    def __init__(self):
        super().__init__()
        self.model = tiny_model("bert", head="SequenceClassification", num_labels=1)
        self.model.classifier.reset_parameters()
        self.config = self.model.config

    def forward(self, ids):
        return self.model(ids).logits


def test_a_wrapped_models_head_is_trained_and_saved(tmp_path):
    ranker = add_adapters(Ranker())
    head = ranker.model.classifier.weight.clone()
    ZOOptimizer(adapter_parameters(ranker), 1e-3).step(lambda: ranker(IDS).square().mean())
    save_adapters(ranker, tmp_path)
    assert not head.equal(ranker.model.classifier.weight)
    assert load_adapters(Ranker(), tmp_path)(IDS).equal(ranker(IDS))
