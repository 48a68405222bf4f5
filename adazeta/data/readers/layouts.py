"""Files that nest their columns, made flat: the exports of Label Studio, Prodigy, Argilla and
doccano, and OpenAI's preferences.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from adazeta.data.readers.table import Record, RowError, Table, from_records, quoted

logger = logging.getLogger(__name__)

Flatten = Callable[[Record], Record | None]  # None leaves the record out

# Of Label Studio's controls: the column that a lone one becomes.
_CONTROLS = {"choices": "label", "textarea": "response", "rating": "score", "number": "score"}
_ARGILLA = ".responses"


def _only(value: Any) -> Any:
    """These tools write a single choice as a list."""
    is_single = isinstance(value, list) and len(value) < 2
    return (value or [None])[0] if is_single else value


def _agreed(question: str, answers: Sequence[Any]) -> Any:
    for other in (answer for answer in answers if answer != answers[0]):
        raise RowError(
            f"its annotators disagree on {question}: {quoted(answers[0])} and {quoted(other)}. "
            "Keep one annotation."
        )
    return answers[0] if answers else None


def _label_studio(table: Table) -> Flatten:
    def results(record: Record) -> list[Any]:
        done = (each for each in record["annotations"] or () if not each.get("was_cancelled"))
        return [result for each in done for result in each["result"] if "from_name" in result]

    controls = {r["from_name"]: r["type"] for record in table.records for r in results(record)}

    def flat(record: Record) -> Record:
        cells = {"id": record.get("id"), **record["data"]}
        for name, kind in controls.items():
            values = [result["value"] for result in results(record) if result["from_name"] == name]
            if kind not in _CONTROLS:  # spans of the text
                cells["spans"] = values
                continue
            answers = [_only(value["text" if kind == "textarea" else kind]) for value in values]
            column = _CONTROLS[kind] if len(controls) == 1 else name
            if column in cells:  # as it was imported, before anyone corrected it
                cells[f"{column}_source"] = cells[column]
            cells[column] = _agreed(name, answers)
        return cells

    return flat


def _prodigy(table: Table) -> Flatten:
    """Of a yes-or-no question on one label, both verdicts are classes. Else "reject" says only
    what a text is not.
    """
    is_binary = "accept" not in table.columns and len({*map(str, table.sample("label"))}) == 1

    def flat(record: Record) -> Record | None:
        verdict, label = record.get("answer"), _only(record.get("accept", record.get("label")))
        if verdict != "accept" and not (is_binary and verdict == "reject"):
            return None
        cells = {c: record[c] for c in ("text", "spans") if record.get(c)}
        return cells | {"label": label if verdict == "accept" else f"not {label}"}

    return flat


def _argilla(table: Table) -> Flatten:
    questions = [c.removesuffix(_ARGILLA) for c in table.columns if c.endswith(_ARGILLA)]
    own = tuple(f"{question}." for question in questions)

    def flat(record: Record) -> Record:
        cells = {c: value for c, value in record.items() if c != "status" and not c.startswith(own)}
        for question in questions:
            answers = record.get(question + _ARGILLA) or []
            states = record.get(f"{question}{_ARGILLA}.status") or ["submitted"] * len(answers)
            done = [a for a, state in zip(answers, states, strict=True) if state == "submitted"]
            cells[question] = _agreed(question, done)
        return cells

    return flat


def _doccano(record: Record) -> Record:
    return {c: v for c, v in record.items() if c != "comments"} | {
        "label": _only(record.get("label"))
    }


def _openai_preference(record: Record) -> Record:
    asked = record["input"]
    others = {column: value for column, value in record.items() if column != "input"}
    return others | {"prompt": asked["messages"], "tools": asked.get("tools")}


def _layout(table: Table) -> tuple[str, Callable[[Table], Flatten]] | None:
    first, columns = table.records[0], set(table.columns)
    if isinstance(first.get("data"), dict) and "annotations" in columns:
        return "Label Studio", _label_studio
    if {"_task_hash", "answer"} <= columns:
        return "Prodigy", _prodigy
    if any(c.endswith(_ARGILLA) and isinstance(first.get(c), list | None) for c in columns):
        return "Argilla", _argilla
    if isinstance(first.get("input"), dict) and "preferred_output" in columns:
        return "OpenAI", lambda _: _openai_preference
    if isinstance(first.get("label"), list) and all(
        isinstance(_only(record.get("label")), str | None) for record in table.records
    ):
        return "doccano", lambda _: _doccano
    return None


def flattened(table: Table) -> Table:
    if (layout := _layout(table)) is None:
        return table
    (tool, reader), records, number = layout, [], table.numbers[0]
    try:
        flat = reader(table)
        for number, record in table:
            records += [(number, cells)] if (cells := flat(record)) else []
    except RowError as error:
        raise table.fail(number, error) from None
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise table.fail(number, f"this is not as {tool} writes its rows: {error!r}.") from None
    if left_out := len(table.records) - len(records):
        logger.warning("%s: left out %d rows that were not accepted.", table.name, left_out)
    kept = {name: getattr(table, name) for name in ("shards", "padded", "is_part", "label_names")}
    return replace(from_records(table.name, records), **kept)
