"""Training on a reward."""

import asyncio
import json
import math
import sys

import pytest
import torch
import trl.rewards

from adazeta import finetune
from adazeta.methods.method import StepReport
from adazeta.training.divergence import Health
from tests.data.samples import ASK, fill, says, write_csv
from tests.support import read_log

ROWS = fill({"prompt": ASK, "Wanted": "PLACE"})
QUICK = {"train": ROWS[4:], "validation": ROWS[:4], "max_new_tokens": 4}
SOURCE = """
def low(completion_ids, **_):
    return [sum(token < 160 for token in ids) / len(ids) for ids in completion_ids]

def one(completions, **_):
    return [1.0] * len(completions)
"""
exec(SOURCE, functions := {})
low = functions["low"]


def test_a_reward_is_learned_logged_and_reported(cli, llama, tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    data, out = write_csv(tmp_path / "rows.csv", ROWS), tmp_path / "out"
    rewards = [
        word for name in ("low", "one") for word in ("--reward", f"{tmp_path}/mine.py:{name}")
    ]
    flags = {"model": llama, "max_new_tokens": 4}
    printed = cli("train", *rewards, train=data, validation=data, output=out, steps=30, **flags)
    assert "The reward one has returned the same value, 1.0," in printed.err
    result, log = json.loads((out / "result.json").read_text()), read_log(out)
    assert 2 >= result["metrics"]["reward"] > result["initial_metrics"]["reward"] + 0.2
    assert result["metrics"]["drift"] > 0 == result["initial_metrics"]["drift"]
    assert log[1]["reward"] == -log[1]["loss"]
    assert 1 <= log[1]["length"] <= 4
    assert all(
        text in (out / "report.html").read_text() for text in ("Training reward", "reward: ")
    )
    again = json.loads(cli("eval", *rewards, adapter=out, data=data, json=True, **flags).out)
    assert again["metrics"] == pytest.approx(result["metrics"], abs=1e-4)
    cli("predict", adapter=out, data=data, output=tmp_path / "answers.csv", **flags)


def test_a_reward_gets_what_trl_would_give_it(llama, tmp_path):
    calls = []

    def watch(prompts, completions, completion_ids, **columns):
        calls.append((prompts, completions, columns))
        return [None if place == "bow" else 2 for place in columns["Wanted"]]

    result = finetune(
        llama, tmp_path / "a", reward=[watch, lambda prompts: [1] * len(prompts)], steps=0, **QUICK
    )
    prompts, completions, columns = calls[0]
    assert (
        prompts[0],
        type(completions[0]),
    ) == (ROWS[0]["prompt"], str)
    assert list(columns) == ["Wanted", "trainer_state", "log_extra", "log_metric"]
    assert result["metrics"]["reward"] == (1 + 3 * 3) / 4
    chats = [row | {"prompt": [says("user", row["prompt"])]} for row in ROWS]
    theirs = [trl.rewards.think_format_reward, trl.rewards.get_soft_overlong_punishment(4, 2)]
    options = QUICK | {"train": chats[4:], "validation": chats[:4], "steps": 1}
    finetune(llama, tmp_path / "b", reward=[watch, *theirs], **options)
    prompts, completions, _ = calls[1]
    assert (prompts[0], completions[0][0]["role"]) == (chats[0]["prompt"], "assistant")


@pytest.mark.parametrize(
    ("misbehave", "message"),
    [
        (
            lambda places: [1 / (place != "mast") for place in places],
            "row 4: it raised ZeroDivision",
        ),
        (
            lambda places: [math.nan if p == "mast" else 1 for p in places],
            'row 4: it returned "nan"',
        ),
        (
            lambda places: [0] * (len(places) - ("mast" in places)),
            r"row \d+: it returned 15 values",
        ),
    ],
)
def test_a_reward_that_fails_is_named_and_the_best_weights_stay(
    misbehave, message, llama, tmp_path
):
    def judge(wanted):
        return misbehave(wanted)

    with pytest.raises(RuntimeError, match=f"The reward judge, on {message}"):
        finetune(llama, tmp_path, reward=judge, steps=3, **QUICK)
    assert (tmp_path / "adapters.safetensors").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"reward": "absent.py:f"}, "cannot be loaded"),
        ({"reward": "math:pi"}, "is not a function"),
        ({"reward": "math"}, "FILE.py:NAME"),
        ({"reward": low, "method": "lora"}, "needs a gradient"),
    ],
)
def test_a_reward_that_cannot_be_used(flags, message, llama, tmp_path):
    with pytest.raises(ValueError, match=message):
        finetune(llama, tmp_path, **QUICK | flags)


@pytest.mark.parametrize("flags", [{}, {"recipe": "paper", "batch_size": 2}])
def test_a_resumed_run_samples_as_an_unbroken_one(flags, llama, tmp_path):
    flags = QUICK | flags | {"reward": low}
    finetune(llama, tmp_path / "whole", steps=4, **flags)
    finetune(llama, tmp_path / "parts", steps=2, **flags)
    finetune(llama, tmp_path / "parts", steps=4, resume=True, **flags)
    assert read_log(tmp_path / "parts")[-3:] == read_log(tmp_path / "whole")[-3:]


def test_a_collapse_is_a_divergence_and_a_low_reward_is_not():
    health, best = Health(), {"reward": 1.0, "loss": -1.0, "drift": 0.0}
    assert health.after_validation(0, best, {}) is None
    assert not any(health.after_step(step, StepReport(100.0, 1e-3)) for step in range(2, 30))
    assert health.after_validation(30, {"reward": 2.0, "loss": -2.0, "drift": 5.0}, best) is None
    assert "drifted" in health.after_validation(40, {"loss": 0.0, "drift": 5.0}, best)


def test_a_reward_that_collapses_between_validations_is_noticed_and_noise_is_not():
    def verdicts(rewards):
        health = Health(is_rewarded=True)
        reports = (StepReport(-reward, 1.0, reward=reward) for reward in rewards)
        return [health.after_step(step, report) for step, report in enumerate(reports, 1)]

    noisy = (0.5 + 0.1 * torch.randn(2000)).tolist()
    assert not any(verdicts(noisy))
    assert not any(verdicts([1.0] * 20 + [1.0, 0.9] * 20))
    *before, last = verdicts(noisy[:30] + [0.0] * 10)
    assert not any(before)
    assert "far below its best" in last


def test_rewards_see_the_trainers_state_and_share_one_event_loop(llama, tmp_path):
    seen, loops = [], set()

    async def judge(completion_ids, **given):
        seen.append((given["trainer_state"].global_step, given["trainer_state"].max_steps))
        loops.add(asyncio.get_running_loop())
        return low(completion_ids)

    async def in_a_notebook():
        finetune(llama, tmp_path, reward=judge, steps=3, **QUICK)

    asyncio.run(in_a_notebook())
    assert (sorted(set(seen)), len(loops)) == ([(step, 3) for step in range(4)], 1)


async def exits(**_):
    sys.exit(3)


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        (lambda prompts: [torch.ones(2).numpy() for _ in prompts], "returned an array"),
        (lambda prompts: torch.ones(len(prompts), 2), "returned an array"),
        (lambda prompts: sys.exit(0), r"called sys.exit\(0\)"),
        (exits, r"called sys.exit\(3\)"),
    ],
)
def test_a_reward_that_gives_no_numbers(reward, message, llama, tmp_path):
    with pytest.raises(RuntimeError, match=message):
        finetune(llama, tmp_path, reward=reward, steps=1, **QUICK)


def test_a_resume_scores_the_best_weights_under_the_reward_as_it_is_now(llama, tmp_path):
    for steps, offset in (2, 100), (4, 0):

        def judge(completion_ids, offset=offset):
            return [offset + value for value in low(completion_ids)]

        result = finetune(llama, tmp_path, reward=judge, steps=steps, resume=True, **QUICK)
    assert result["metrics"]["reward"] <= 1
