"""The default recipe, or peft's LoRA, on one of the tasks that docs/results.md compares them on.

    python -m benchmarks.against_lora 135M squad --seconds 60
    python -m benchmarks.against_lora 135M squad --seconds 120 --lora 1e-3

With `--seconds 0` it scores the untrained model. Both sides train and are scored on the same rows.
"""

from __future__ import annotations

import argparse
import json
import random
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from adazeta import finetune
from adazeta.data.writing import write_records
from adazeta.settings import TrainSettings
from benchmarks import gguf_files, peft_lora

Record = dict[str, object]
_HUB = {
    "squad": ("rajpurkar/squad",),
    "gsm8k": ("openai/gsm8k", "main"),
    "copa": ("aps/super_glue", "copa"),
}
_MOST_ROWS = 1500


def _chat(question: str, answer: str) -> Record:
    turns = [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]
    return {"messages": turns}


def _cause_or_effect(row: Record) -> Record:
    question = f"{row['premise']} What was the {row['question']}?"
    return _chat(question, row[f"choice{row['label'] + 1}"])


def _as_text(row: Record) -> Record:
    return {"text": f"{row['question']}\n{row['answer']}"}


def _payments(count: int, firsts: str, lasts: str, cities: str, order: random.Random) -> list:
    forms = (
        "{name} from {city} paid ${amount} yesterday.",
        "We received {amount} dollars from {name}, who lives in {city}.",
        "Invoice: ${amount}, customer {name}, branch {city}.",
        "Please refund ${amount} to {name} ({city} office).",
    )
    rows = []
    for _ in range(count):
        name = f"{order.choice(firsts.split())} {order.choice(lasts.split())}"
        facts = {"name": name, "city": order.choice(cities.split())}
        facts["amount"] = order.randint(5, 4999)
        rows.append(_chat(order.choice(forms).format(**facts), json.dumps(facts)))
    return rows


def _extraction() -> tuple[list[Record], list[Record]]:
    """Invented rows whose answer is copied from the prompt. The test's names and cities are new."""
    order = random.Random(0)
    seen = (
        "Alice Dmitri Farid Hiro Ines Kira Luis Olga Rosa Sven",
        "Okafor Tanaka Rossi Novak Larsen Kim",
        "Paris Berlin Tokyo Lagos Lima Oslo Denver Seoul",
    )
    new = (
        "Uma Viktor Wanda Yara Priya Mateo",
        "Petrov Mbeki Walsh Costa",
        "Lisbon Warsaw Accra Boston Mumbai",
    )
    return _payments(150, *seen, order), _payments(40, *new, order)


@dataclass(frozen=True)
class Task:
    source: str | None  # None for invented rows
    test_rows: int
    lora_batch: int
    as_row: Callable[[Record], Record] = dict
    new_tokens: int = 1  # more where the written answers are scored too


TASKS = {
    "squad": Task("squad", 100, lora_batch=2, new_tokens=16),
    "gsm8k": Task("gsm8k", 40, lora_batch=2),
    "chats": Task("copa", 100, lora_batch=4, as_row=_cause_or_effect),
    "text": Task("gsm8k", 40, lora_batch=2, as_row=_as_text),
    "extraction": Task(None, 40, lora_batch=4, new_tokens=40),
}


def _records(source: str, data_dir: Path | None) -> list[list[Record]]:
    """The training rows, and the held-out ones."""
    if data_dir:
        files = (data_dir / source / f"{split}.jsonl" for split in ("train", "validation"))
        return [list(map(json.loads, file.read_text().splitlines())) for file in files]
    import datasets

    splits = datasets.load_dataset(*_HUB[source])
    both = splits["train"], splits.get("validation") or splits["test"]
    return [list(split.shuffle(seed=0).take(min(len(split), _MOST_ROWS))) for split in both]


def data_flags(
    task_name: str, folder: Path, data_dir: Path | None = None, test_rows: int | None = None
) -> dict[str, object]:
    """Writes the task's files into `folder`."""
    task = TASKS[task_name]
    train, test = _records(task.source, data_dir) if task.source else _extraction()
    random.Random(0).shuffle(test)
    flags = {"task": "squad"} if task_name == "squad" else {}
    kept = task.test_rows if test_rows is None else test_rows
    for name, rows in (("train", train), ("test", test[:kept])):
        if rows:
            flags[name] = str(folder / f"{name}.jsonl")
            write_records(Path(flags[name]), list(map(task.as_row, rows)))
    return flags


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=("135M", "360M", "1.7B"), help="of SmolLM2")
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--seconds", type=float, default=0)
    parser.add_argument("--lora", type=float, metavar="RATE", help="run peft, at this rate")
    parser.add_argument("--validate", action="store_true", help="score peft's validation rows too")
    parser.add_argument("--dtype", default="auto", help="for peft, take the host's faster type")
    parser.add_argument("--gguf", action="store_true", help="from Q4_K_M; peft gets it dequantized")
    parser.add_argument("--steps", type=int, help="for ours, in place of --seconds")
    parser.add_argument("--tensor-train", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--test-rows", type=int)
    parser.add_argument("--data-dir", type=Path, help="holds NAME/train.jsonl and validation.jsonl")
    options = parser.parse_args()
    task, model = TASKS[options.task], f"HuggingFaceTB/SmolLM2-{options.size}-Instruct"
    model = str(gguf_files.smollm2(options.size)) if options.gguf else model
    with tempfile.TemporaryDirectory() as folder:
        flags = data_flags(options.task, Path(folder), options.data_dir, options.test_rows)
        flags |= {"seed": options.seed, "dtype": options.dtype, "max_new_tokens": task.new_tokens}
        if options.lora:
            flags |= {"lr": options.lora, "batch_size": task.lora_batch}
            settings = TrainSettings(model=model, output="-", max_seconds=options.seconds, **flags)
            found = peft_lora.train(settings, validates=options.validate)
        else:
            counted = {"steps": options.steps or 0, "validation_rows": 1}
            flags |= {"max_seconds": options.seconds} if options.seconds else counted
            result = finetune(model, f"{folder}/run", tensor_train=options.tensor_train, **flags)
            wanted = "steps", "train_seconds", "peak_memory_bytes", "trained_parameters"
            wanted += "metrics", "test_metrics"
            found = {key: result[key] for key in wanted}
    print(json.dumps(found))


if __name__ == "__main__":
    main()
