"""Which column is learned, and whether it holds classes, numbers or text."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import fmean

from adazeta.data.labels import label_key, refuse_several_labels
from adazeta.data.shapes import names
from adazeta.data.shapes.base import Given
from adazeta.data.shapes.cells import number_in
from adazeta.data.sources.table import Table, fold, is_blank, listed
from adazeta.data.task import template
from adazeta.errors import InputError

WAY_OUT = "Name the column to learn with --label-column."
_ENOUGH_ROWS = 8  # to tell free text from classes
_MANY_NUMBERS = 20


def _undecided(table: Table, columns: Sequence[str]) -> InputError:
    return InputError(f"{table.name}: the answer could be in any of {listed(columns)}. {WAY_OUT}")


def _one_of(table: Table, usual: Sequence[str], free: Sequence[str]) -> str | None:
    """The standard name, or else the only one."""
    found = [name for name in usual if name in free]
    if len(found) > 1 and found[0] != usual[0]:
        raise _undecided(table, found)
    return found[0] if found else None


def find_answer_column(table: Table, given: Given, has_choices: bool = False) -> str | None:
    if given.label_column:
        table.require([fold(given.label_column)], WAY_OUT)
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


def answer_column(table: Table, given: Given, has_choices: bool = False) -> str:
    column = find_answer_column(table, given, has_choices) or "label"
    table.require([column], WAY_OUT)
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


def answer_kind(table: Table, column: str, given: Given) -> str:
    """One of --kind's values."""
    if given.kind:
        return given.kind
    if given.labels is not None or column in table.label_names:
        return "classification"
    if column in names.COMPLETION:
        return "generation"
    cells = [cell for cell in table.sample(column) if not is_blank(cell)]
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
