"""`python -m adazeta.demo`: teach SmolLM2-135M to turn a sentence into JSON, and export it.

The answers that it prints come from stock transformers: first from the base model, and then from
the exported folder.
"""

from __future__ import annotations

import json
import random
import sys
from pathlib import Path

import transformers

from adazeta import export_adapters, finetune
from adazeta.cli.commands import show_messages
from adazeta.data.writing import write_records

Chat = dict[str, list[dict[str, str]]]

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
FOLDER = Path("runs/demo")
_SECONDS, _ASKED, _SHOWN = 60, 8, 3

_SENTENCES = (
    "{name} from {city} paid ${amount} yesterday.",
    "We received {amount} dollars from {name}, who lives in {city}.",
    "Invoice: ${amount}, customer {name}, branch {city}.",
    "Please refund ${amount} to {name} ({city} office).",
)
# First names, last names and cities.
_SEEN = (
    "Alice Dmitri Farid Hiro Ines Kira Luis Olga Rosa Sven",
    "Okafor Tanaka Rossi Novak Larsen Kim",
    "Paris Berlin Tokyo Lagos Lima Oslo Denver Seoul",
)
_UNSEEN = (
    "Uma Viktor Wanda Yara Priya Mateo",
    "Petrov Mbeki Walsh Costa",
    "Lisbon Warsaw Accra Boston Mumbai",
)


def chat(question: str, answer: str) -> Chat:
    turns = [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]
    return {"messages": turns}


def payments(count: int, unseen: bool = False) -> list[Chat]:
    """A sentence, and its facts as JSON. The `unseen` rows have other names and cities."""
    order, rows = random.Random(int(unseen)), []
    firsts, lasts, cities = map(str.split, _UNSEEN if unseen else _SEEN)
    for _ in range(count):
        name = f"{order.choice(firsts)} {order.choice(lasts)}"
        facts = {"name": name, "city": order.choice(cities), "amount": order.randint(5, 4999)}
        rows.append(chat(order.choice(_SENTENCES).format(**facts), json.dumps(facts)))
    return rows


def _answers(model: str, chats: list[Chat]) -> list[str]:
    write = transformers.pipeline("text-generation", model, dtype="float32")
    asked = [row["messages"][:1] for row in chats]
    options = transformers.GenerationConfig(max_new_tokens=32, do_sample=False)
    written = write(asked, generation_config=options, batch_size=len(asked))
    return [each[0]["generated_text"][-1]["content"] for each in written]


def main() -> None:
    show_messages()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    chats, run, merged = FOLDER / "chats.jsonl", FOLDER / "run", FOLDER / "merged"
    FOLDER.mkdir(parents=True, exist_ok=True)
    write_records(chats, payments(200))
    finetune(MODEL, run, train=chats, max_seconds=_SECONDS, overwrite=True)
    export_adapters(MODEL, run, "merged", merged, overwrite=True)

    unseen = payments(_ASKED, unseen=True)
    questions, wanted = ([row["messages"][turn]["content"] for row in unseen] for turn in (0, 1))
    before, after = _answers(MODEL, unseen[:_SHOWN]), _answers(str(merged), unseen)
    for question, old, new in zip(questions, before, after, strict=False):
        print(f"\n{question}\n  before: {' '.join(old.split())}\n  after:  {new}")
    right = sum(map(str.__eq__, after, wanted))
    print(f"\n{right} of {_ASKED} answers are exact, for names and cities that it has not seen.")
    print(f"The tuned model is in {merged}, and its curves in {run / 'report.html'}. Try it:")
    print(f"  adazeta chat --model {MODEL} --adapter {run}")


if __name__ == "__main__":
    try:
        main()
    except ValueError as error:
        sys.exit(str(error))
