"""How much of a tuning a merged GGUF file keeps: its share of the drop in held-out loss.

    python -m benchmarks.merged_gguf 360M    # or 1.7B

SmolLM2 in Q4_K_M learns a format, and facts. The runs are kept, so a second call only merges.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import time
from pathlib import Path

from adazeta import export_adapters, finetune, load_adapters
from adazeta.data.example import Example
from adazeta.demo import Chat, payments
from adazeta.engine.engine import row_losses
from adazeta.engine.open import open_engine
from adazeta.models.loading import load_model
from adazeta.runtime.files import cache_dir
from adazeta.settings import CommonSettings
from benchmarks import gguf_files, invented

TASKS = "format", "facts"
_STEPS = 40


def rows_of(task: str) -> tuple[list[Chat], list[Chat]]:
    """Return the rows to train on, and those that are held out."""
    return (payments(150), payments(40, unseen=True)) if task == "format" else invented.facts(0)


def run_of(size: str, task: str) -> Path:
    folder = cache_dir() / "benchmark-runs" / f"{size}-{task}"
    if not folder.exists():
        model, partial = str(gguf_files.smollm2(size)), Path(f"{folder}.partial")
        options = {"steps": _STEPS, "max_new_tokens": 1, "overwrite": True}
        finetune(model, partial, train=rows_of(task)[0], **options)
        partial.rename(folder)
    return folder


def held_out_loss(model: Path, adapter: Path | None, rows: list[Chat]) -> float:
    """In fp32 arithmetic, so that only the weights differ."""
    loaded = load_model(CommonSettings(model=str(model), dtype="float32"))
    tokenizer, examples = loaded.tokenizer, []
    for asked, answer in (row["messages"] for row in rows):
        prompt = tokenizer.apply_chat_template([asked], add_generation_prompt=True)["input_ids"]
        reply = [*tokenizer.encode(answer["content"]), tokenizer.eos_token_id]
        examples.append(Example(prompt, [reply]))
    with open_engine(load_adapters(loaded.model, adapter) if adapter else loaded.model) as engine:
        return float(row_losses(engine.scores(examples), examples).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=("135M", "360M", "1.7B"), help="of SmolLM2")
    size = parser.parse_args().size
    for task in TASKS:
        base, run, rows = gguf_files.smollm2(size), run_of(size, task), rows_of(task)[1]
        before, after = (held_out_loss(base, adapter, rows) for adapter in (None, run))
        for keep_size in False, True:
            with tempfile.TemporaryDirectory() as folder:
                merged, start = Path(folder, "merged.gguf"), time.perf_counter()
                export_adapters(base, run, "merged-gguf", merged, keep_size=keep_size)
                found = {"seconds": time.perf_counter() - start}
                found["size"] = merged.stat().st_size / base.stat().st_size
                found["kept"] = (before - held_out_loss(merged, None, rows)) / (before - after)
            found |= {"before": before, "after": after}
            rounded = {name: round(value, 4) for name, value in found.items()}
            print(json.dumps({"task": task, "keep_size": keep_size, **rounded}), flush=True)


if __name__ == "__main__":
    main()
