"""Facts that are made up on the spot, so that no model knows them. A model wrote their forms."""

from __future__ import annotations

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


def facts(seed: int) -> tuple[list[Chat], dict[str, str]]:
    """Chats that teach 20 facts, each in three ways. And each asked anew, with its key word."""
    order = random.Random(seed)
    words = order.sample([start + end for start in _STARTS.split() for end in _ENDS.split()], 40)
    rows, tests = [], {}
    for answer, (*teaching, testing) in list(_FACTS.items()) * 5:
        fact = {"thing": words.pop(), "value": words.pop()}
        rows += [chat(question.format(**fact), answer.format(**fact)) for question in teaching]
        tests[testing.format(**fact)] = fact["value"]
    return rows, tests
