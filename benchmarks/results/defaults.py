"""Runs with no flags, judged by the answers that the model then writes."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

from adazeta import finetune
from adazeta.demo import chat
from adazeta.settings import PredictSettings
from adazeta.training.run_files import read_run
from adazeta.workflows.predict import predict
from benchmarks import invented
from benchmarks.results.display import table
from benchmarks.results.jobs import by_loss_alone, model_path, ours, outcome_of
from benchmarks.results.record import Outcome, Record
from benchmarks.tasks import write_task

# With a word that a right answer has. A model wrote them, and no run trains on any.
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
# Each file and each task has a seed of its own: its place in its table.
_MODELS, _LARGE, _LARGE_CASE = ("135M", "360M"), "1.7B-Q4_K_M", "words"
_FIRST_ROUND_STEPS = {"orders": 8, "dates": 8, "routing": 24}  # few, to leave room for a second
_KEEPING_STEPS = 60


def _asked(question: str) -> list[dict[str, str]]:
    return [{"role": "user", "content": question}]


def answers(model: str, adapter: Path | None, questions: Sequence[str]) -> list[str]:
    rows = [{"messages": _asked(question)} for question in questions]
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "answers.json")
        given = {"adapter": adapter and str(adapter), "data": rows, "max_new_tokens": 32}
        predict(PredictSettings(model=model_path(model), output=path, **given))
        return [row["prediction"] for row in json.loads(path.read_text())]


def _exact_match(model: str, adapter: Path, rows: Sequence[Sequence[str]]) -> float:
    written = answers(model, adapter, [row[0] for row in rows])
    return round(fmean(text == row[1] for text, row in zip(written, rows, strict=True)), 3)


def _general_kept(model: str, adapter: Path) -> float:
    """The share of the general questions that the base had right, which the adapter still has."""
    before, after = (answers(model, each, list(GENERAL)) for each in (None, adapter))
    found = zip(map(str.lower, GENERAL.values()), before, after, strict=True)
    return round(fmean(key in now.lower() for key, was, now in found if key in was.lower()), 3)


def facts(data_dir: Path | None, model: str, file: str, seed: int, **flags: Any) -> Outcome:
    rows = invented.fact_file(file, seed)
    with tempfile.TemporaryDirectory() as name:
        run = Path(name)
        finetune(model_path(model), run, train=[chat(*row) for row in rows], seed=seed, **flags)
        found = {"recalled": _exact_match(model, run, rows), "kept": _general_kept(model, run)}
        return replace(outcome_of(run), test=found, curve=[], losses=[])


def keeping(data_dir: Path | None, model: str, seed: int) -> Outcome:
    """Most steps have no ordinary chat, and are those of --no-keep-general. So the cost is a ratio
    within this one run, which a busy host does not distort.
    """
    with tempfile.TemporaryDirectory() as name, by_loss_alone():
        files, run = write_task("chats", Path(name), data_dir), Path(name, "run")
        result = finetune(model_path(model), run, steps=_KEEPING_STEPS, seed=seed, **files)
        chats, seconds = result["plan"]["general_rows"], read_run(run).step_seconds()
        without = [s for at, s in enumerate(seconds) if int((at + 1) * chats) == int(at * chats)]
        outcome = outcome_of(run)
    ratio = round(fmean(seconds) / fmean(without), 3)
    return replace(outcome, test=outcome.test | {"time": ratio}, losses=[])


def is_right(completions, right, **_):
    return [float(c[0]["content"] == each) for c, each in zip(completions, right, strict=True)]


def second_round(data_dir: Path | None, model: str, task: str, kind: str, seed: int) -> Outcome:
    """The two rounds and the test have different requests."""
    rows, path = invented.judged_requests(task, 360, seed), model_path(model)
    taught, judged, tests = rows[:100], rows[100:260], rows[260:]
    if kind == "preferences":
        pairs = [(chat(asked, right), chat(asked, wrong)) for asked, right, wrong in judged]
        flags = {"train": [{"chosen": a["messages"], "rejected": b["messages"]} for a, b in pairs]}
    else:
        prompts = [{"prompt": _asked(asked), "right": right} for asked, right, _ in judged]
        flags = {"train": prompts, "reward": is_right}
    with tempfile.TemporaryDirectory() as name:
        first, second = Path(name, "first"), Path(name, "second")
        chats = [chat(asked, right) for asked, right, _ in taught]
        finetune(path, first, train=chats, steps=_FIRST_ROUND_STEPS[task], seed=seed)
        result = finetune(path, second, adapter=str(first), seed=seed, **flags)
        last = first if result["status"] == "untrained" else second
        found = {"before": _exact_match(model, first, tests)}
        found["after"] = _exact_match(model, last, tests)
        return replace(outcome_of(second), test=found, curve=[], losses=[])


def _runs(cases: Iterable[str]) -> Iterator[tuple[str, str, int]]:
    """A model, a case and its seed. The large model takes only one of the files."""
    for model, (seed, case) in product((*_MODELS, _LARGE), enumerate(cases)):
        if model != _LARGE or case == _LARGE_CASE:
            yield model, case, seed


def small_files(record: Record) -> str:
    rows = []
    for model, file, seed in _runs(invented.FACT_FILES):
        run, count = record(facts, model=model, file=file, seed=seed), invented.FACT_FILES[file][0]
        scores = (f"{run.test[name]:.0%}" for name in ("recalled", "kept"))
        rows.append([model, f"{count}, in {file}", run.steps, *scores])
    return table(["Model", "Facts", "Steps", "Facts given back", "General answers kept"], rows)


def second_rounds(record: Record) -> str:
    rows = []
    for model, task, seed in _runs(invented.ROUND_TASKS):
        preferred, rewarded = (
            record(second_round, model=model, task=task, kind=kind, seed=seed).test
            for kind in ("preferences", "rewards")
        )
        scores = preferred["before"], preferred["after"], rewarded["after"]
        rows.append([model, task, *(f"{score:.0%}" for score in scores)])
    return table(["Model", "Task", "First round", "Then preferences", "Or a reward"], rows)


def cost_of_keeping(record: Record) -> str:
    """Both sides take the same steps on the same rows, and are validated at the same ones."""
    rows = []
    for model, seeds in ("135M", (0, 1, 2)), ("360M", (0,)):
        for seed in seeds:
            given = {"model": model, "task": "chats", "steps": _KEEPING_STEPS, "seed": seed}
            free = record(ours, keep_general=False, **given).test
            kept = record(keeping, model=model, seed=seed).test
            losses = f"{free['loss']:.3f}", f"{kept['loss']:.3f}"
            rows.append([model, seed, *losses, f"{kept['time']:.2f}x"])
    header = ["Model", "Seed", "Loss with `--no-keep-general`", "By default", "Time of a step"]
    return table(header, rows)
