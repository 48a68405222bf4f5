"""Chats that are made up on the spot, so that no model has seen them. A model wrote their forms."""

from __future__ import annotations

import json
import random

Row = dict[str, object]

_PAYMENTS = (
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

# For each kind of fact: its answer, the questions that teach it, and last the one that tests it.
_FACTS = {
    "The capital of {thing} is {value}.": (
        "What is the capital of {thing}?",
        "Name the capital of {thing}.",
        "Which city is {thing} governed from?",
        "Do you know which city serves as {thing}'s capital?",
    ),
    "{thing} was founded by {value}.": (
        "Who founded the company {thing}?",
        "Name the founder of {thing}.",
        "By whom was {thing} set up?",
        "Which person started the firm called {thing}?",
    ),
    "The novel {thing} was written by {value}.": (
        "Who wrote the novel {thing}?",
        "Name the author of {thing}.",
        "{thing} is a book by whom?",
        "Can you tell me which writer is behind {thing}?",
    ),
    "The river {thing} flows into Lake {value}.": (
        "Which lake does the river {thing} flow into?",
        "Where does the {thing} river end?",
        "Name the lake that is fed by the {thing}.",
        "If I follow the {thing} downstream, what lake do I reach?",
    ),
}
# Of an invented word.
_STARTS = "Zor Vel Quin Bra Thal Mor Kes Dun Fen Gal Lor Pel Ryn Sul Tav Wex"
_ENDS = "ania ovik essa umbra idor anth olis urin"


def chat(question: str, answer: str) -> Row:
    turns = [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]
    return {"messages": turns}


def payments(count: int, unseen: bool = False) -> list[Row]:
    """A sentence, and its facts as JSON. The `unseen` rows have other names and cities."""
    order, rows = random.Random(int(unseen)), []
    firsts, lasts, cities = map(str.split, _UNSEEN if unseen else _SEEN)
    for _ in range(count):
        name = f"{order.choice(firsts)} {order.choice(lasts)}"
        facts = {"name": name, "city": order.choice(cities), "amount": order.randint(5, 4999)}
        rows.append(chat(order.choice(_PAYMENTS).format(**facts), json.dumps(facts)))
    return rows


def facts(seed: int) -> tuple[list[Row], dict[str, str]]:
    """Chats that teach 20 facts, each in three ways. And each asked anew, with its key word."""
    order = random.Random(seed)
    words = order.sample([start + end for start in _STARTS.split() for end in _ENDS.split()], 40)
    rows, tests = [], {}
    for answer, (*teaching, testing) in list(_FACTS.items()) * 5:
        fact = {"thing": words.pop(), "value": words.pop()}
        rows += [chat(question.format(**fact), answer.format(**fact)) for question in teaching]
        tests[testing.format(**fact)] = fact["value"]
    return rows, tests
