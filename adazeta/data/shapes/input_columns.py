"""Which columns the model reads, and in which order."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from statistics import fmean

from adazeta.data.shapes import names
from adazeta.data.shapes.base import Given
from adazeta.data.sources.table import Table, is_blank, listed
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

_WAY_OUT = "Name the input's columns with --input-columns, or in --prompt, as in '{title}: {body}'."
_FIRST_OF_TWO = re.compile(r"(.+?)(1|[_ ]a)")
_PROSE = 4  # words in a cell, on average


def _is_prose(table: Table, column: str) -> bool:
    texts = {cell for cell in table.sample(column) if isinstance(cell, str) and not is_blank(cell)}
    return len(texts) > 1 and fmean(len(text.split()) for text in texts) >= _PROSE


def _repeats(table: Table, column: str, others: Sequence[str]) -> bool:
    """Whether it holds the other columns again, as Alpaca's `text` holds a whole example."""
    rows = list(zip(*map(table.sample, (column, *others)), strict=True))
    holding = sum(all(str(cell).strip() in str(whole) for cell in rest) for whole, *rest in rows)
    return holding >= 0.9 * len(rows)


def _pair(columns: Sequence[str]) -> list[str]:
    numbered = [
        (column, found[1] + found[2][:-1] + {"1": "2", "a": "b"}[column[-1]])
        for column in columns
        if (found := _FIRST_OF_TWO.fullmatch(column))
    ]
    pairs = [pair for pair in (*names.PAIRS, *numbered) if set(pair) <= set(columns)]
    return list(pairs[0]) if pairs else []


def _by_name(table: Table, free: Sequence[str], answer: str) -> list[str]:
    """An instruction goes before what it is about, and a question after it."""
    asks = [name for name in names.INSTRUCTION if name in free]
    if answer not in names.COMPLETION:  # a response that is judged is part of the input
        closing = [name for name in names.COMPLETION if name in free][:1]
    else:
        closing = []

    def adds_something(column: str) -> bool:
        return not asks or column == asks[0] or not _repeats(table, column, [asks[0], answer])

    asks = list(filter(adds_something, asks))
    contexts = _pair(free)
    contexts = contexts or [n for n in names.CONTEXT if n in free and adds_something(n)]
    if len(contexts) > 1 and not asks and not _pair(free):
        contexts.sort(key=lambda name: name in names.TEXT)  # the text follows its context
    orders = [name for name in asks if name in ("instruction", "prompt")]
    questions = [name for name in asks if name not in orders and name not in contexts]
    if contexts == ["sentence"]:  # as QNLI has them
        return [*orders, *questions, *contexts, *closing]
    return [*orders, *contexts, *questions, *closing] if asks or contexts else []


def _is_constant(table: Table, columns: Sequence[str]) -> bool:
    """Too few different inputs to tell the rows apart."""
    rows = list(zip(*map(table.sample, columns), strict=True))
    return len(set(map(str, rows))) <= max(len(rows) / 4, 1)


def input_columns(table: Table, given: Given, taken: Sequence[str], written: bool) -> list[str]:
    """`taken` are the answer's column, and then any that the shape reads in its own way."""
    if given.input_columns:
        table.require(given.input_columns, "Correct --input-columns.")
        if taken[0] in given.input_columns:
            raise InputError(f"--input-columns names {taken[0]}, which is the column to learn.")
        return list(given.input_columns)
    free = [column for column in table.columns if column not in taken]
    found = _by_name(table, free, taken[0])
    others = [c for c in free if c not in found and not names.BOOKKEEPING.fullmatch(c)]
    prose = [column for column in others if _is_prose(table, column)]
    if not found:
        for candidates in (free, others, prose):
            if len(candidates) == 1:
                return list(candidates)
        table.require(["prompt" if written else "text"], _WAY_OUT)
    doubtful = [
        column
        for column in prose
        if not _repeats(table, column, [found[0], taken[0]])
        if not names.ABOUT_THE_ANSWER.fullmatch(column) or _is_constant(table, found)
    ]
    if len(doubtful) == 1 and _is_constant(table, found):
        return [*found, *doubtful]
    if doubtful:
        doubt = f"{table.name}: the input is {listed(found)}, and could include {listed(doubtful)}."
        if written:
            raise InputError(f"{doubt} {_WAY_OUT}")
        logger.warning("%s It does not. %s", doubt, _WAY_OUT)
    return found


def default_prompt(table: Table, given: Given, taken: Sequence[str], cue: str) -> str:
    """For a task whose answers are chosen: the input's columns, a line each, and then `cue`."""
    if given.prompt:
        return given.prompt
    columns = input_columns(table, given, taken, written=False)
    return "".join(f"{{{column}}}\n" for column in columns) + cue
