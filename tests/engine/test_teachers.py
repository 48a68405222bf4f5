"""Scores against a teacher's predictions, which hold a model to its general answers."""

from dataclasses import replace

import pytest
import torch

from adazeta import adapter_parameters, add_adapters, finetune
from adazeta.engine.gradients import SweepGradients
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.methods import lora
from adazeta.methods.lora import default_config
from tests.data.samples import ASK, fill
from tests.support import VOCAB, random_examples, tiny_model


def log_probs(model, example):
    ids = torch.tensor([[*example.prompt, *example.answers[0][:-1]]])
    return model(ids).logits[0, len(example.prompt) - 1 :].log_softmax(-1)


@pytest.mark.parametrize("family", ["llama", "gemma2", "gpt2"])
def test_over_the_whole_vocabulary_the_score_and_its_gradient_are_the_kls(family):
    model, examples = tiny_model(family), random_examples([(4,), (2,), (5,)])
    with torch.no_grad():
        before = [log_probs(model, example) for example in examples]
    tensors = adapter_parameters(add_adapters(model, default_config(model)))
    with open_engine(model, in_place=True) as engine:
        teachers = engine.teachers(examples[:2], VOCAB)
        taught = [replace(e, teacher=t) for e, t in zip(examples, [*teachers, None], strict=True)]
        for tensor in tensors:
            tensor += 0.1 * torch.randn_like(tensor)
        gradients = SweepGradients(engine)
        sums, scores = gradients.start(), engine.scores(taught)[:, 0]
        gradients.add(taught, lambda found, _: found.sum())
    for tensor in tensors:
        tensor.requires_grad_()
    now = [log_probs(model, example) for example in examples]
    expected = [-(q.exp() * (q - p)).sum(-1).mean() for q, p in zip(before[:2], now, strict=False)]
    expected = torch.stack([*expected, now[2][range(5), examples[2].answers[0]].mean()])
    for found in scores, PlainEngine(model).scores(taught)[:, 0]:
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
    wanted = torch.cat([each.flatten() for each in torch.autograd.grad(expected.sum(), tensors)])
    assert (sums - wanted).norm() < 1e-3 * wanted.norm()


def test_a_few_top_tokens_give_no_gradient_where_the_models_agree():
    model, examples = tiny_model(), random_examples([(4,), (2,), (5,)])
    with open_engine(add_adapters(model, default_config(model)), in_place=True) as engine:
        teachers, gradients = engine.teachers(examples, 3), SweepGradients(engine)
        assert [t.tokens for t in teachers] == [
            t.tokens for t in PlainEngine(model).teachers(examples, 3)
        ]
        sums = gradients.start()
        taught = [replace(e, teacher=t) for e, t in zip(examples, teachers, strict=True)]
        assert abs(gradients.add(taught, lambda found, _: found.sum())) < 1e-6
    assert sums.abs().max() < 1e-6


def test_no_step_under_a_reward_moves_the_model_far(llama, tmp_path, monkeypatch):
    monkeypatch.setattr("adazeta.methods.plan.REWARD_LR", 0.2)
    measure, step, found = lora.RewardLearner._mean_kl, lora.RewardLearner._limited_step, []

    def noting(own, gradient, multiplier, asked):
        before = lora.with_teachers(own.engine, asked)
        moved, share = step(own, gradient, multiplier, asked)
        found.append((share, measure(own, before) / own.plan.max_step_kl))
        return moved, share

    monkeypatch.setattr(lora.RewardLearner, "_limited_step", noting)
    flags = {"train": fill({"prompt": ASK}), "steps": 6, "max_new_tokens": 4}
    finetune(llama, tmp_path, reward=lambda completion_ids: list(map(sum, completion_ids)), **flags)
    shares, of_the_limit = zip(*found, strict=True)
    assert min(shares) < 0.5
    assert 0.5 < max(of_the_limit) <= 1
