"""Teaching SmolLM2-360M 20 invented facts: what it recalls, and what it forgets."""

from __future__ import annotations

import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from adazeta import finetune
from adazeta.settings import PredictSettings
from adazeta.workflows.inference import predict
from benchmarks import invented
from benchmarks.results.display import table
from benchmarks.results.jobs import MODELS, outcome_of
from benchmarks.results.record import Outcome, Record

# With a word that a right answer has. A model wrote them, and `--keep-general` trains on none.
GENERAL = {
    "What is the capital of Japan?": "Tokyo",
    "What is the capital of Egypt?": "Cairo",
    "What is the capital of Canada?": "Ottawa",
    "Name the capital of Spain.": "Madrid",
    "Which city is the capital of Greece?": "Athens",
    "Who wrote Romeo and Juliet?": "Shakespeare",
    "Who wrote the novel Pride and Prejudice?": "Austen",
    "Name the author of 1984.": "Orwell",
    "Who founded the company Amazon?": "Bezos",
    "Who painted the Mona Lisa?": "Vinci",
    "Who developed the theory of relativity?": "Einstein",
    "Who was the first president of the United States?": "Washington",
    "Who was the first person to walk on the Moon?": "Armstrong",
    "Which sea does the river Nile flow into?": "Mediterranean",
    "Which river flows through London?": "Thames",
    "What is the largest ocean?": "Pacific",
    "What is the highest mountain on Earth?": "Everest",
    "Which planet is known as the red planet?": "Mars",
    "What is the largest planet in the solar system?": "Jupiter",
    "What is the chemical symbol for gold?": "Au",
    "Which gas do plants take in for photosynthesis?": "carbon dioxide",
    "Which organ pumps blood through the body?": "heart",
    "What is the currency of Japan?": "yen",
    "Which language is spoken in Brazil?": "Portuguese",
    "In which city is the Eiffel Tower?": "Paris",
    "In which year did the Second World War end?": "1945",
    "What is 6 times 7?": "42",
    "What do bees make?": "honey",
    "What colour do you get by mixing blue and yellow?": "green",
    "What is the fastest land animal?": "cheetah",
}


# The second has rows to rehearse too, so it gets more time.
_WAYS = {
    "The default": {"max_seconds": 150},
    "`--keep-general`": {"max_seconds": 450, "keep_general": True},
}


def _right(model: str, adapter: str | None, keys: dict[str, str], folder: Path) -> list[bool]:
    rows = [{"messages": [{"role": "user", "content": question}]} for question in keys]
    path = folder / "answers.json"
    predict(
        PredictSettings(model=model, adapter=adapter, data=rows, output=path, max_new_tokens=32)
    )
    answers = [row["prediction"].lower() for row in json.loads(path.read_text())]
    return [key.lower() in answer for key, answer in zip(keys.values(), answers, strict=True)]


def facts(data_dir: Path | None, model: str, **flags: Any) -> Outcome:
    rows, tests = invented.facts(seed=0)
    with tempfile.TemporaryDirectory() as name:
        folder, run = Path(name), f"{name}/run"
        drift = finetune(MODELS[model], run, train=rows, **flags)["general_drift"]
        before, after = (_right(MODELS[model], each, GENERAL, folder) for each in (None, run))
        counts = {
            "recalled": sum(_right(MODELS[model], run, tests, folder)),
            "known": sum(before),
            "kept": sum(was and still for was, still in zip(before, after, strict=True)),
        }
        return replace(outcome_of(Path(run)), test=counts | {"drift": round(drift, 3)})


def with_and_without(record: Record) -> str:
    rows = []
    for name, flags in _WAYS.items():
        run = record(facts, model="360M", **flags)
        found = run.test
        counts = f"{found['recalled']} of 20", f"{found['kept']} of {found['known']}"
        rows.append([name, f"{run.seconds:.0f} s", *counts, f"{found['drift']:.2f}"])
    header = ["", "Time", "Facts recalled", "General answers kept", "`general_drift`"]
    return table(header, rows)
