import math

import pytest
import torch
import transformers
from transformers import TrainerCallback, TrainingArguments

from adazeta import ZOOptimizer, ZOTrainer, adapter_parameters, add_adapters, load_adapters
from adazeta.ops.selfcheck import relative_error
from tests.support import bits, tiny_model


def rows(kind):
    ids = torch.randint(3, 300, (14, 6), generator=torch.Generator().manual_seed(0)).tolist()
    if kind == "causal":  # with unequal numbers of scored tokens
        return [
            {"input_ids": r, "labels": [-100] * (i % 4) + r[i % 4 :]} for i, r in enumerate(ids)
        ]
    return [{"input_ids": r, "labels": i % 2} for i, r in enumerate(ids)]


def base(kind):
    return tiny_model() if kind == "causal" else tiny_model("bert", head="SequenceClassification")


def trainer(folder, kind="causal", cls=ZOTrainer, extra=None, **changes):
    options = {"max_steps": 4, "learning_rate": 1e-2, "per_device_train_batch_size": 8}
    options |= {"report_to": "none", "disable_tqdm": True, "logging_steps": 1, "use_cpu": True}
    arguments = {"model": base(kind), "train_dataset": rows(kind), "eval_dataset": rows(kind)}
    return cls(
        args=TrainingArguments(str(folder), **options | changes), **arguments | (extra or {})
    )


def flat(model):
    return torch.cat([tensor.flatten() for tensor in adapter_parameters(model)])


@pytest.mark.parametrize("kind", ["causal", "classifier"])
def test_accumulation_equals_one_large_batch(kind, tmp_path):
    options = {"extra": {"eps": 1e-2, "queries": 2}}
    whole = trainer(tmp_path, kind, **options)
    parts = trainer(
        tmp_path, kind, per_device_train_batch_size=4, gradient_accumulation_steps=2, **options
    )
    start = flat(whole.model)
    losses = [each.train().training_loss for each in (whole, parts)]
    assert losses[0] == pytest.approx(losses[1], abs=1e-5)
    assert relative_error(flat(parts.model) - start, flat(whole.model) - start) < 1e-3


def test_callbacks_schedules_evaluation_and_the_best_model(tmp_path):
    logs = []

    class Reporter(TrainerCallback):
        def on_log(self, args, state, control, **kwargs):
            logs.append(kwargs["logs"])

    options = {
        "eval_strategy": "steps",
        "eval_steps": 1,
        "save_steps": 1,
        "load_best_model_at_end": True,
    }
    run = trainer(tmp_path, "classifier", extra={"callbacks": [Reporter]}, **options)
    run.train()
    assert [log["learning_rate"] for log in logs if "loss" in log] == pytest.approx(
        [0.01, 0.0075, 0.005, 0.0025]
    )
    best = min(log["eval_loss"] for log in logs if "eval_loss" in log)
    assert run.evaluate()["eval_loss"] == best
    run.save_model(tmp_path / "final")
    restored = load_adapters(base("classifier"), tmp_path / "final")
    assert bits(adapter_parameters(restored)) == bits(adapter_parameters(run.model))


def test_resume_is_exact_passes_over_a_torn_checkpoint_and_loads_no_pickle(tmp_path, monkeypatch):
    whole = trainer(tmp_path, max_steps=7, save_steps=3, weight_decay=0.1)
    whole.train()
    for step in (6, 7):
        (tmp_path / f"checkpoint-{step}/trainer_state.json").write_text("{")
    monkeypatch.setattr(torch, "load", None)
    resumed = trainer(tmp_path, max_steps=7, save_steps=3, weight_decay=0.1)
    resumed.train(resume_from_checkpoint=True)
    assert torch.equal(flat(resumed.model), flat(whole.model))
    assert {path.suffix for path in tmp_path.glob("*/*")} == {".json", ".safetensors"}


def test_a_custom_loss_may_be_a_float_or_nan(tmp_path):
    class Custom(ZOTrainer):
        def compute_loss(self, model, inputs, **_):
            assert not model.training
            inputs.pop("labels")
            return math.nan if self.state.global_step == 1 else float(model(**inputs).logits.mean())

    run = trainer(tmp_path, cls=Custom)
    run.train()
    history = run.state.log_history
    assert math.isnan(history[1]["loss"])
    assert history[3]["skipped_steps"] == 1
    assert flat(run.model).isfinite().all()


def test_own_optimizers_and_model_init(tmp_path):
    model = add_adapters(tiny_model())
    optimizer = ZOOptimizer(adapter_parameters(model), queries=3)
    trainer(tmp_path, extra={"model": model, "optimizers": (optimizer, None)}).train()
    assert (optimizer.steps, len(optimizer.projected_grads)) == (4, 3)
    with pytest.raises(ValueError, match="needs a ZOOptimizer"):
        trainer(tmp_path, extra={"optimizers": (torch.optim.SGD(model.parameters()), None)})
    made, given = (
        trainer(tmp_path, extra={"model": None, "model_init": lambda: tiny_model()}),
        trainer(tmp_path),
    )
    assert made.train().training_loss == given.train().training_loss


@pytest.mark.parametrize("recipe", ["paper", "fast"])
@pytest.mark.parametrize("kind", ["fp16", "bf16"])
def test_mixed_precision_changes_nothing(kind, recipe, tmp_path, monkeypatch, caplog):
    """accelerate gives fp16 its scaler and its autocast on a GPU alone, so they are put in."""
    plain = trainer(tmp_path / "plain", extra={"recipe": recipe})
    plain.train()
    create = transformers.Trainer.create_accelerator_and_postprocess

    def as_on_a_gpu(self):
        create(self)
        self.accelerator.native_amp, self.accelerator.scaler = True, torch.amp.GradScaler("cpu")
        monkeypatch.setitem(self.accelerator.state._shared_state, "_mixed_precision", kind)

    monkeypatch.setattr(transformers.Trainer, "create_accelerator_and_postprocess", as_on_a_gpu)
    mixed = trainer(tmp_path / "mixed", extra={"recipe": recipe})
    mixed.train()
    assert mixed.accelerator.mixed_precision == kind
    assert flat(mixed.model).equal(flat(plain.model))
    assert "slower" not in caplog.text


def test_the_forward_recipe_needs_no_rate_and_resumes(tmp_path):
    options = {"extra": {"recipe": "forward"}, "max_steps": 80, "save_steps": 40}
    options["learning_rate"] = TrainingArguments.learning_rate
    whole, cut = (trainer(tmp_path / name, **options) for name in ("whole", "cut"))
    before = whole.evaluate()["eval_loss"]
    whole.train()
    assert whole.evaluate()["eval_loss"] < before - 0.02
    cut.train(resume_from_checkpoint=str(tmp_path / "whole/checkpoint-40"))
    assert bits([flat(cut.model)]) == bits([flat(whole.model)])
