"""The first-order rival: peft's LoRA under AdamW, with all of its time spent on training.

    python -m benchmarks.peft_lora --task sst2 --train FILE [--test FILE] --lr 1e-3

It prints the accuracy on --test or, without that, on the validation rows that `adazeta train` would
hold out.
"""

from __future__ import annotations

import argparse
import json
import time

import peft
import torch

from adazeta.engine.base import cross_entropy
from adazeta.engine.plain import PlainEngine
from adazeta.engine.support import open_engine
from adazeta.settings import TrainSettings
from adazeta.tasks.sampling import batch_at
from adazeta.training import host
from adazeta.training.data import TrainingData
from adazeta.training.evaluation import Evaluator
from adazeta.training.models import load_model
from benchmarks import assets


def train(settings: TrainSettings) -> dict[str, object]:
    data = TrainingData(settings)
    splits, loaded = data.splits(data.task), load_model(settings)
    evaluator, engine = Evaluator(loaded, data.task, None), PlainEngine(loaded.model)
    torch.manual_seed(settings.seed)
    tuned = peft.get_peft_model(loaded.model, peft.LoraConfig(r=8, lora_alpha=16))
    trained = [tensor for tensor in tuned.parameters() if tensor.requires_grad]
    optimizer = torch.optim.AdamW(trained, settings.lr, weight_decay=0.0)
    started, step = time.monotonic(), 0
    while (spent := (time.monotonic() - started) / settings.max_seconds) < 1:
        optimizer.param_groups[0]["lr"] = settings.lr * min(1.0, 2 * (1 - spent))
        rows = batch_at(splits.train.rows, settings.batch_size, settings.seed, step)
        examples = sorted((evaluator.encoder(row) for row in rows), key=lambda e: e.tokens)
        for half in filter(None, (examples[::-1][8:], examples[-8:])):  # pads less than one batch
            (cross_entropy(engine.scores(half), half).sum() / len(rows)).backward()
        torch.nn.utils.clip_grad_norm_(trained, 1.0)
        optimizer.step()
        optimizer.zero_grad()
        step += 1
    peak = host.peak_memory(loaded.model.device)
    with open_engine(tuned.float().merge_and_unload()) as fast:
        metrics = evaluator.evaluate(fast, (splits.test or splits.validation).rows)
    return {"steps": step, "peak_memory_bytes": peak, "metrics": metrics}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("task", "train", "test"):
        parser.add_argument(f"--{name}", required=name != "test")
    parser.add_argument("--lr", type=float, required=True)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--batch-size", type=int, default=16)
    parser.add_argument("--max-length", type=int, default=2048)
    parser.add_argument("--max-seconds", type=float, default=300)
    parser.add_argument("--dtype", default="bfloat16")
    options = vars(parser.parse_args())
    print(json.dumps(train(TrainSettings(model=assets.smollm2(), output="unused", **options))))


if __name__ == "__main__":
    main()
