"""Facts that are made up on the spot, so that no model knows them. A model wrote their forms."""

from __future__ import annotations

import json
import random

from adazeta.demo import Chat, chat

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


def facts(seed: int) -> tuple[list[Chat], list[Chat]]:
    """Chats that teach 20 facts, each in three ways, and chats that ask for each in a fourth."""
    order = random.Random(seed)
    words = order.sample([start + end for start in _STARTS.split() for end in _ENDS.split()], 40)
    rows, tests = [], []
    for answer, (*teaching, testing) in list(_FACTS.items()) * 5:
        fact = {"thing": words.pop(), "value": words.pop()}
        rows += [chat(question.format(**fact), answer.format(**fact)) for question in teaching]
        tests.append(chat(testing.format(**fact), answer.format(**fact)))
    return rows, tests


_NAMES = "Amber Birch Cedar Delta Ember Flint Grove Haven Iris Juno Kite Lark Elm Nova Oak Pine Sky"
_PEOPLE = "Priya Tomas Ingrid Kofi Mei Lucia Omar Hana Viktor Zara Noor Felix Sana Ravi Elena Jonas"
_TOWNS = "Oslo Lima Cairo Porto Quito Perth Turin Osaka Leeds Accra Dublin Geneva"
_ITEMS = "lamp kettle ladder pillow hammer basket mirror candle bucket wrench blanket teapot"
_MONTHS = "January February March April May June July August September October November December"
# By name: how many facts a file has, and the forms of their questions and answers.
FACT_FILES = {
    "words": (
        30,
        {
            "Who leads project {name}?": "{person}.",
            "Where is team {name} based?": "{town}.",
            "What does shop {name} sell?": "The {item}.",
        },
    ),
    "numbers": (
        20,
        {
            "Who do I ask about {name}?": "{person}, room {number}.",
            "What is the code of the {name} door?": "It is {number}.",
        },
    ),
    "sentences": (
        50,
        {
            "When was the {name} plan launched?": "It began in {month}, when {person} took over.",
            "How do I get a refund from {name}?": "Send {person} in {town} form {number}.",
            "Which gift comes with the {name} card?": "New members get a {item}, sent from {town}.",
        },
    ),
}


def fact_file(name: str, seed: int) -> list[tuple[str, str]]:
    """Questions and their answers, each once. None of the answers can be guessed."""
    order, (count, forms) = random.Random(seed), FACT_FILES[name]
    asked = [(form, thing) for thing in _NAMES.split() for form in forms][:count]
    kinds = {"person": _PEOPLE, "town": _TOWNS, "item": _ITEMS, "month": _MONTHS}

    def answer(form: str) -> str:
        values = {kind: order.choice(words.split()) for kind, words in kinds.items()}
        return forms[form].format(**values, number=order.randrange(100, 1000))

    return [(form.format(name=thing), answer(form)) for form, thing in asked]


def _order(order: random.Random) -> tuple[str, str, str]:
    """The wrong answer differs in one word."""
    item, (town, other) = order.choice(_ITEMS.split()), order.sample(_TOWNS.split(), 2)
    form = order.choice(
        (
            "Please send one {item} to {town}.",
            "{town} needs a {item}, soon.",
            "Our {other} depot has a spare {item} for {town}.",
            "Ship the {item} to {town}, not to {other}.",
            "Instead of {other}, let {town} have the {item}.",
        )
    )
    right, wrong = (json.dumps({"item": item, "town": each}) for each in (town, other))
    return form.format(item=item, town=town, other=other), right, wrong


def _date(order: random.Random) -> tuple[str, str, str]:
    year, month, day = order.randrange(1990, 2030), order.randrange(1, 13), order.randrange(1, 29)
    form = order.choice(("Due on {m} {d}, {y}.", "We met on {d} {m} {y}.", "In {y}, {m} {d}."))
    asked = form.format(y=year, m=_MONTHS.split()[month - 1], d=day)
    return asked, f"{year}-{month:02}-{day:02}", f"{year}-{day:02}-{month % 12 + 1:02}"


def _complaint(order: random.Random) -> tuple[str, str, str]:
    """Which team has which item is arbitrary, so each has to be learned."""
    teams, at = ("red", "green", "blue", "yellow"), order.randrange(len(_ITEMS.split()))
    form = order.choice(("My {} broke in {}.", "The {} never came to {}.", "Is a {} sold in {}?"))
    asked = form.format(_ITEMS.split()[at], order.choice(_TOWNS.split()))
    right, wrong = teams[at % 4], teams[(at + order.randrange(1, 4)) % 4]
    return asked, f"That goes to the {right} team.", f"That goes to the {wrong} team."


ROUND_TASKS = {"orders": _order, "dates": _date, "routing": _complaint}


def judged_requests(name: str, count: int, seed: int) -> list[tuple[str, str, str]]:
    """Different requests, each with its right answer and a wrong one."""
    order, found = random.Random(seed), {}
    while len(found) < count:
        request = ROUND_TASKS[name](order)
        found.setdefault(request[0], request)
    return list(found.values())
