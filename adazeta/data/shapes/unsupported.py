"""Tasks that cannot be learned here, and would otherwise be taken for something else."""

from __future__ import annotations

import re

from adazeta.data.shapes import names
from adazeta.data.shapes.base import Given
from adazeta.data.shapes.cells import parsed
from adazeta.data.sources.table import Table, fold, is_blank, listed
from adazeta.errors import InputError

_WORDS = "tokens", "words", "word", "token"
_TAGS = re.compile(r"(.*[_ ])?(tags?|labels?)|ner|[ux]?pos|entities|spans")
_BIO = re.compile(r"O|[BIES]-[\w-]+")
_RETRIEVAL = (
    re.compile(r"anchor|query|question|sentence1?|text"),
    re.compile(r"pos(itives?)?([_ ].*)?"),
)
_VECTORS = re.compile(r"(.*[_ ])?(embeddings?|vectors?)")


def _first(table: Table, column: str) -> object:
    return parsed(
        next((cell for cell in table.sample(column) if cell and not is_blank(cell)), None)
    )


def _holds_tags(table: Table, column: str, has_words: bool) -> bool:
    """A list of one for each word, BIO tags in any form, or spans of the text."""
    first = _first(table, column)
    if isinstance(first, list) and first and _TAGS.fullmatch(column):
        span = first[0]
        is_span = isinstance(span, list) or (
            isinstance(span, dict) and {"start", "end"} <= set(span)
        )
        if has_words or is_span:
            return True
    cells = [parsed(cell) for cell in table.sample(column)[:200] if not is_blank(cell)]
    last = (cell[-1] if isinstance(cell, list) else str(cell).split()[-1] for cell in cells if cell)
    ends = list(map(str, last))
    is_bio = sum(map(bool, map(_BIO.fullmatch, ends))) > 0.9 * len(ends)
    return is_bio and "O" in ends and any(re.search(r"\bB-\w", str(cell)) for cell in cells)


def refuse_other_tasks(table: Table, given: Given) -> None:
    """Flags that say how to read the table are taken at their word."""
    if given.kind or given.prompt:
        return
    has_words = any(isinstance(_first(table, c), list) for c in _WORDS if c in table.columns)
    written = set(table.columns) & {*names.COMPLETION, *names.MESSAGES}
    candidates = (
        [fold(given.label_column)] if given.label_column else [] if written else table.columns
    )
    if tags := [column for column in candidates if _holds_tags(table, column, has_words)]:
        raise InputError(
            f"{table.name} holds tags for single words, in {listed(tags)}. That task is token "
            f"tagging (token classification, as in NER), which is not supported. A language model "
            f"can learn to write the entities out, as its answer."
        )
    if given.label_column or written or set(table.columns) & {*names.LABEL, *names.SCORE}:
        return
    roles = [next(filter(role.fullmatch, table.columns), None) for role in _RETRIEVAL]
    vectors = [
        c for c in table.columns if _VECTORS.fullmatch(c) and isinstance(_first(table, c), list)
    ]
    if all(roles) or vectors:
        raise InputError(
            f"{table.name} has {listed(vectors or list(map(str, roles)))}: its rows are for "
            f"training embeddings, which is not supported here. Use sentence-transformers."
        )
