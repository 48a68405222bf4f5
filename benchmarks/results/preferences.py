"""DPO on SmolLM2-360M, against TRL's DPOTrainer with LoRA."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

from benchmarks.results.display import gigabytes, table
from benchmarks.results.jobs import ours, scored, untrained
from benchmarks.results.record import Outcome, Record
from benchmarks.results.trl_rival import TimeLimit, common_options, loaded, lora_config
from benchmarks.tasks import TASKS, write_task

_WHAT = {"model": "360M", "task": "reviews"}
_SECONDS, _RATES = 75, (1e-4, 3e-4, 1e-3)


def trl_dpo(data_dir: Path | None, model: str, task: str, lr: float, max_seconds: int) -> Outcome:
    import datasets
    import trl

    with tempfile.TemporaryDirectory() as name:
        files, output = write_task(task, Path(name), data_dir), f"{name}/lora"
        rows = list(map(json.loads, Path(files["train"]).read_text().splitlines()))
        config = trl.DPOConfig(output, **common_options(lr, TASKS[task].rival_batch))
        base, tokenizer = loaded(model)
        trainer = trl.DPOTrainer(
            base,
            args=config,
            train_dataset=datasets.Dataset.from_list(rows),
            processing_class=tokenizer,
            peft_config=lora_config(),
        )
        trained = TimeLimit(max_seconds).train(trainer)
        return scored(model, task, files, output, trained)


def against_trl(record: Record) -> str:
    own = record(ours, **_WHAT, max_seconds=_SECONDS, keep_general=False, sft_weight=0)
    tried = [record(trl_dpo, **_WHAT, max_seconds=2 * _SECONDS, lr=rate) for rate in _RATES]
    rival = min(tried, key=lambda run: run.validation["loss"])
    rows = [["Inference alone", "", "", "", gigabytes(record(untrained, **_WHAT).peak_bytes)]]
    for name, run, seconds in ("adazeta", own, _SECONDS), ("TRL", rival, 2 * _SECONDS):
        scores = f"{run.test['accuracy']:.1%}", f"{run.test['loss']:.3f}"
        rows.append([name, f"{seconds} s", *scores, gigabytes(run.peak_bytes)])
    return table(["", "Time", "Held-out accuracy", "Loss", "Peak memory"], rows)
