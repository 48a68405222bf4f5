"""Three rewards on SmolLM2, for the default recipe and for TRL's GRPOTrainer with LoRA.

    python -m benchmarks.rewards length|format|sum [--grpo LR] [--seconds 150] [--seed 0]

Both are scored on the same 48 unseen prompts, by greedy decoding.
"""

from __future__ import annotations

import argparse
import json
import random
import re
import tempfile
import time
from statistics import fmean

import torch
import transformers

from adazeta import finetune
from adazeta.models.loading import load_model
from adazeta.runtime.memory import peak_memory
from adazeta.settings import CommonSettings
from benchmarks.assets import movie_reviews, smollm2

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


class _Timed(transformers.TrainerCallback):
    def __init__(self, seconds: float) -> None:
        self.deadline = time.monotonic() + seconds

    def on_step_end(self, args, state, control, **_):
        control.should_training_stop = time.monotonic() > self.deadline


def grpo(rows, reward, tokens: int, options: argparse.Namespace, folder: str):
    import datasets
    import peft
    import trl

    loaded = load_model(CommonSettings(model=smollm2(), dtype=options.dtype))
    config = trl.GRPOConfig(
        folder,
        learning_rate=options.grpo,
        lr_scheduler_type="constant",
        per_device_train_batch_size=16,
        num_generations=4,
        max_completion_length=tokens,
        gradient_checkpointing=False,
        bf16=False,
        use_cpu=True,
        seed=options.seed,
        save_strategy="no",
        disable_tqdm=True,
    )
    lora = peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear")
    trainer = trl.GRPOTrainer(
        loaded.model,
        reward,
        config,
        datasets.Dataset.from_list(rows),
        processing_class=loaded.tokenizer,
        peft_config=lora,
    )
    trainer.add_callback(_Timed(options.seconds))
    steps = trainer.train().global_step
    return trainer.model.float().merge_and_unload(), loaded.tokenizer, steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--grpo", type=float, metavar="LR", help="run TRL, at this rate")
    parser.add_argument("--dtype", default="auto", help="for TRL, take the host's faster type")
    parser.add_argument("--seconds", type=float, default=150)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    (reward, tokens), rows = TASKS[options.task], rows_for(options.task)
    train, test = rows[TEST_ROWS:], rows[:TEST_ROWS]
    flags = {"train": train, "test": test, "reward": reward, "max_new_tokens": tokens}
    flags |= {"seed": options.seed, "overwrite": True}
    with tempfile.TemporaryDirectory() as folder:
        if options.grpo:
            model, tokenizer, steps = grpo(train, reward, tokens, options, folder)
            found = {"steps": steps, "peak_memory_bytes": peak_memory(torch.device("cpu"))}
            flags |= {"tokenizer": tokenizer, "steps": 0, "validation_rows": 1}
            result = finetune(model, f"{folder}/scored", **flags) | found
        else:
            length = {"max_seconds": options.seconds} if options.seconds else {"steps": 0}
            result = finetune(smollm2(), folder, **flags | length)
    print(json.dumps({key: result[key] for key in ("steps", "peak_memory_bytes", "test_metrics")}))


if __name__ == "__main__":
    main()
