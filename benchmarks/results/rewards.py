"""Three rewards on SmolLM2-135M, for the default recipe and for TRL's GRPOTrainer with LoRA.

Both are scored on the same unseen prompts, by greedy decoding.
"""

from __future__ import annotations

import random
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from adazeta import finetune
from adazeta.settings import EvalSettings
from adazeta.workflows.evaluate import evaluate
from benchmarks.assets import movie_reviews
from benchmarks.results.display import gigabytes, table
from benchmarks.results.jobs import MODELS, outcome_of
from benchmarks.results.record import Outcome, Record
from benchmarks.results.trl_rival import TimeLimit, common_options, loaded, lora_config

TEST_ROWS = 48


def short(completions, **_):
    """Forty characters are best."""
    return [-abs(len(completion[0]["content"]) - 40) / 40 for completion in completions]


def quoted_verdict(completions, **_):
    """A third each for opening with a quote, for closing it, and for a word of judgement."""
    checks = (r'\A"', r'"\s*\Z', r"\b(good|bad|great|poor)\b")
    texts = [completion[0]["content"] for completion in completions]
    return [fmean(bool(re.search(check, text)) for check in checks) for text in texts]


def right_sum(completions, total, **_):
    numbers = [re.findall(r"\d+", completion[0]["content"]) for completion in completions]
    return [float(found[-1:] == [str(right)]) for found, right in zip(numbers, total, strict=True)]


def _asked(text: str) -> list[dict[str, str]]:
    return [{"role": "system", "content": "You help."}, {"role": "user", "content": text}]


def rows_for(name: str) -> list[dict[str, object]]:
    if name != "sum":
        texts = [row["text"] for row in movie_reviews() if 40 < len(row["text"]) < 80][:400]
        return [{"prompt": _asked(f"Comment on this review: {text}")} for text in texts]
    pairs = [(a, b) for a in range(2, 22) for b in range(2, 22)]
    random.Random(0).shuffle(pairs)
    story = "I have {} pens and buy {} more. How many pens do I have?"
    return [{"prompt": _asked(story.format(a, b)), "total": a + b} for a, b in pairs]


TASKS = {"length": (short, 24), "format": (quoted_verdict, 24), "sum": (right_sum, 16)}


_SECONDS, _GRPO_RATE = 240, 3e-3


def _scored(task: str, adapter: str | None, trained: Outcome) -> Outcome:
    (reward, tokens), rows = TASKS[task], rows_for(task)[:TEST_ROWS]
    given = {"adapter": adapter, "data": rows, "reward": reward, "max_new_tokens": tokens}
    found = evaluate(EvalSettings(no_base=True, model=MODELS["135M"], **given)).metrics["reward"]
    return replace(trained, validation={}, test={"reward": round(found, 4)})


def rewarded(data_dir: Path | None, task: str, max_seconds: int) -> Outcome:
    if not max_seconds:
        return _scored(task, None, Outcome())
    (reward, tokens), rows = TASKS[task], rows_for(task)[TEST_ROWS:]
    with tempfile.TemporaryDirectory() as folder:
        flags = {"reward": reward, "max_new_tokens": tokens, "max_seconds": max_seconds}
        finetune(MODELS["135M"], folder, train=rows, keep_general=False, **flags)
        return _scored(task, folder, outcome_of(Path(folder)))


def trl_grpo(data_dir: Path | None, task: str, lr: float, max_seconds: int) -> Outcome:
    import datasets
    import trl

    (reward, tokens), rows = TASKS[task], rows_for(task)[TEST_ROWS:]
    model, tokenizer = loaded("135M")
    with tempfile.TemporaryDirectory() as folder:
        options = common_options(lr, batch_size=16)
        trainer = trl.GRPOTrainer(
            model,
            reward,
            trl.GRPOConfig(folder, num_generations=4, max_completion_length=tokens, **options),
            datasets.Dataset.from_list(rows),
            processing_class=tokenizer,
            peft_config=lora_config(),
        )
        return _scored(task, folder, TimeLimit(max_seconds).train(trainer))


def against_grpo(record: Record) -> str:
    rows = []
    for task in TASKS:
        before, own = (record(rewarded, task=task, max_seconds=s) for s in (0, _SECONDS))
        rival = record(trl_grpo, task=task, max_seconds=_SECONDS, lr=_GRPO_RATE)
        scores = (f"{run.test['reward']:.2f}" for run in (before, own, rival))
        peaks = f"{gigabytes(own.peak_bytes)} and {gigabytes(rival.peak_bytes)}"
        rows.append([f"`{task}`", *scores, f"{own.steps} and {rival.steps}", peaks])
    return table(["Reward", "Untrained", "adazeta", "TRL", "Steps", "Peak memory"], rows)
