"""Which column is learned, whether it holds classes, numbers or text, and which columns are the
input.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from statistics import fmean

from adazeta.data.formats import names
from adazeta.data.formats.base import ColumnFlags, number_in
from adazeta.data.labels import label_key, refuse_several_labels
from adazeta.data.readers.table import Table, fold, is_blank, listed
from adazeta.data.task import template
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

NAME_THE_ANSWER = "Name the column to learn with --label-column."
_ENOUGH_ROWS = 8  # to tell free text from classes
_MANY_NUMBERS = 20

_NAME_THE_INPUT = (
    "Name the input's columns with --input-columns, or in --prompt, as in '{title}: {body}'."
)
_FIRST_OF_TWO = re.compile(r"(.+?)(1|[_ ]a)")
_PROSE = 4  # words in a cell, on average


def _undecided(table: Table, columns: Sequence[str]) -> InputError:
    return InputError(
        f"{table.name}: the answer could be in any of {listed(columns)}. {NAME_THE_ANSWER}"
    )


def _one_of(table: Table, usual: Sequence[str], free: Sequence[str]) -> str | None:
    """The standard name, or else the only one."""
    found = [name for name in usual if name in free]
    if len(found) > 1 and found[0] != usual[0]:
        raise _undecided(table, found)
    return found[0] if found else None


def find_answer_column(table: Table, given: ColumnFlags, has_choices: bool = False) -> str | None:
    if given.label_column:
        table.require([fold(given.label_column)], NAME_THE_ANSWER)
        return fold(given.label_column)
    inputs = template(given.prompt).columns if given.prompt else given.input_columns
    free = [column for column in table.columns if column not in inputs]
    label, written = _one_of(table, names.LABEL, free), _one_of(table, names.COMPLETION, free)
    label = label or next((name for name in names.SCORE if name in free and not written), None)
    if not (label and written):
        return label or written
    if given.kind or given.labels is not None:
        return written if given.kind == "generation" else label
    if has_choices:
        return label if label == "label" else written
    # A category beside an instruction says what kind of instruction that is, as in Dolly.
    if label == "category" and set(free) & set(names.INSTRUCTION):
        return written
    judged = f"If {label} says whether the {written} is good, give --kind preference."
    raise InputError(f"{_undecided(table, [written, label])} {judged}")


def answer_column(table: Table, given: ColumnFlags, has_choices: bool = False) -> str:
    column = find_answer_column(table, given, has_choices) or "label"
    table.require([column], NAME_THE_ANSWER)
    return column


def _kind_of_numbers(table: Table, column: str, numbers: Sequence[float]) -> str:
    distinct = set(numbers)
    fractions = [number for number in numbers if not number.is_integer()]
    if len(distinct) > 2 and (len(set(fractions)) > 2 or len(fractions) > len(numbers) / 5):
        return "regression"
    counted = max(distinct) - min(distinct) < len(distinct) and min(distinct) in (0, 1)
    mostly_single = len(numbers) >= _ENOUGH_ROWS and len(distinct) > 0.8 * len(numbers)
    if not fractions and not counted and (len(distinct) > _MANY_NUMBERS or mostly_single):
        raise InputError(
            f"{table.name}: {column} holds many different whole numbers, which could be classes "
            "or amounts. Say which with --kind classification or --kind regression."
        )
    return "classification"


def answer_kind(table: Table, column: str, given: ColumnFlags) -> str:
    """Return the value of --kind that fits the column."""
    if given.kind:
        return given.kind
    if given.labels is not None or column in table.label_names:
        return "classification"
    if column in names.COMPLETION:
        return "generation"
    cells = [cell for cell in table.sample(column) if not is_blank(cell)]
    if cells and isinstance(cells[0], dict):
        return "generation"
    keys = {label_key(cell) for cell in cells}
    refuse_several_labels(table, column, keys)
    numbers = [number for number in map(number_in, cells) if number is not None]
    if numbers and len(numbers) >= 0.8 * len(cells):
        return _kind_of_numbers(table, column, numbers)
    is_prose = bool(keys) and fmean(len(key.split()) for key in keys) >= 4
    if column in names.LABEL and not is_prose:
        return "classification"
    if len(keys) > 0.8 * len(cells) and len(cells) >= (3 if is_prose else _ENOUGH_ROWS):
        return "generation"
    if len(keys) > max(0.5 * len(cells), _ENOUGH_ROWS):
        raise InputError(
            f"{table.name}: most values of {column} occur once or twice, so it could hold classes "
            "or free text. Say which with --kind classification or --kind generation."
        )
    return "classification"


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


def input_columns(
    table: Table, given: ColumnFlags, taken: Sequence[str], written: bool
) -> list[str]:
    """`taken` are the answer's column, and then any that the format reads in its own way."""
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
        named = [column for column in free if not names.ID.fullmatch(column)]
        if free and not named:
            raise InputError(
                f"{table.name} has no text to read: {listed(free)} only numbers its rows. Add the "
                "text's column, or name that one with --input-columns."
            )
        for candidates in (named, others, prose):
            if len(candidates) == 1:
                return list(candidates)
        table.require(["prompt" if written else "text"], _NAME_THE_INPUT)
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
            raise InputError(f"{doubt} {_NAME_THE_INPUT}")
        logger.warning("%s It does not. %s", doubt, _NAME_THE_INPUT)
    return found


def default_prompt(table: Table, given: ColumnFlags, taken: Sequence[str], cue: str) -> str:
    """For a task whose answers are chosen: the input's columns, a line each, and then `cue`."""
    if given.prompt:
        return given.prompt
    columns = input_columns(table, given, taken, written=False)
    return "".join(f"{{{column}}}\n" for column in columns) + cue
