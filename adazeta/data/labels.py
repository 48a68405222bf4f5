"""Labels: finding them, their answer words, and matching them to a model's classification head."""

from __future__ import annotations

import difflib
import functools
import json
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from adazeta.data.readers.table import MAX_LABELS, RowError, Table, fold, is_blank, listed, quoted
from adazeta.data.task import Task
from adazeta.errors import InputError

logger = logging.getLogger(__name__)

_WHOLE_NUMBER = re.compile(r"\+?(-?(?:0|[1-9]\d*))(?:[.,]0+)?(?:e\+00)?")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+")
_LIST = re.compile(r"\[.*\]|\{.*\}")

_SEVERAL = "holds several values, and multi-label rows cannot be learned. Give each row one label."


def label_key(value: object) -> str:
    """What labels are compared by: 1, "1" and 1.0 are one label, and "007" is not 7."""
    return _text_key(str(value))


@functools.lru_cache(4 * MAX_LABELS)
def _text_key(value: str) -> str:
    text = fold(value)
    if _THOUSANDS.fullmatch(text):
        return text.replace(",", "")
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


def _in_order(key: str) -> tuple[bool, int, str]:
    number = _WHOLE_NUMBER.fullmatch(key) and len(key) < 19
    return not number, int(key) if number else 0, key


def parse_labels(given: Any) -> list[tuple[str, str | None]]:
    """(label, answer word) from "a,b", "a=x,b=y", JSON, a list or a dict."""
    if isinstance(given, str) and given.lstrip().startswith(("{", "[")):
        try:
            given = json.loads(given)
        except ValueError as error:
            raise InputError(f"--labels is not valid JSON: {error}.") from None
    pairs: list[tuple[str, str | None]]
    if isinstance(given, str):
        parts = [item.partition("=") for item in given.split(",")]
        pairs = [(label.strip(), word.strip() if sign else None) for label, sign, word in parts]
    elif isinstance(given, Mapping):
        pairs = [(str(label), str(word)) for label, word in given.items()]
    elif isinstance(given, list | tuple):
        pairs = [(str(label), None) for label in given]
    else:
        pairs = []
    keys = {label_key(label) for label, _ in pairs}
    if (
        not 2 <= len(keys) == len(pairs) <= MAX_LABELS
        or "" in keys
        or any(w == "" for _, w in pairs)
    ):
        raise InputError(
            f"--labels needs 2 to {MAX_LABELS:,} different labels, as in negative,positive or "
            f"0=terrible,1=great; got {quoted(given)}."
        )
    return pairs


def _parts(key: str) -> set[str]:
    return {part.strip("[]{}'\" ") for part in re.split("[,;|]", key)}


def refuse_several_labels(table: Table, column: str, keys: Collection[str]) -> None:
    """A name may have a comma in it. The parts of a list are short, and occur in other cells."""
    parts = {key: _parts(key) for key in keys}
    uses = Counter(part for each in parts.values() for part in each)
    joined = [key for key in keys if len(parts[key]) > 1]
    lists = {
        key
        for key in joined
        if _LIST.fullmatch(key) or all(uses[p] > 1 and len(p.split()) <= 3 for p in parts[key])
    }
    if all(part.isdigit() for part in uses):  # in a score such as 2,5 the 5 is no label
        lists = lists if all(part in keys for part in uses) else set()
    if len(lists) > len(joined) / 2:
        number = next(n for n, record in table if label_key(record.get(column)) in lists)
        way_out = "If such a cell is one label or one number, say so with --kind."
        raise table.fail(number, f"{column} {_SEVERAL} {way_out}")


def _spellings(table: Table, column: str) -> dict[str, Counter[str]]:
    found: dict[str, Counter[str]] = defaultdict(Counter)
    for number, record in table:
        value = record.get(column)
        if is_blank(value):
            continue
        if isinstance(value, list | dict):
            raise table.fail(number, f"{column} {_SEVERAL}")
        found[label_key(value)][" ".join(str(value).split())] += 1
        if len(found) > MAX_LABELS:
            raise table.fail(
                number,
                f"{column} has more than {MAX_LABELS:,} different labels, the limit. "
                "If it holds free text, give --kind generation.",
            )
    for key in [key for key in found if f"{key}." in found and not key.endswith(".")]:
        found[key] += found.pop(f"{key}.")
    return found


def _suspicion(key: str, counts: Mapping[str, int]) -> str | None:
    count, total = counts[key], sum(counts.values())
    if re.fullmatch(r"#(n/a|div/0!|value!|ref!|name\?|num!|null!)", key):
        return "is a spreadsheet's error"
    if count > 3 and count > total / 100:
        return None
    numbers = [n for label, n in counts.items() if _WHOLE_NUMBER.fullmatch(label)]
    if len(numbers) > 1 and sum(numbers) >= 0.8 * total and not _WHOLE_NUMBER.fullmatch(key):
        return "is not a whole number, as the other labels are"
    common = [
        other
        for other, more in counts.items()
        if more >= 10 * count and abs(len(other) - len(key)) < 2
        if re.findall(r"\d", other) == re.findall(r"\d", key)
    ]
    close = difflib.get_close_matches(key, common, 1, 0.85) if count <= 3 else []
    return f'looks like a misspelling of "{close[0]}"' if close else None


def _refuse_strays(table: Table, column: str, counts: Mapping[str, int]) -> None:
    """A slip in one row would silently become a class of its own."""
    for key in counts:
        if suspicion := _suspicion(key, counts):
            number = next(n for n, record in table if label_key(record.get(column)) == key)
            way_out = "Fix the row, or list all the labels in --labels."
            raise table.fail(number, f'label "{key}" {suspicion}. {way_out}')
    if single := [quoted(key) for key, count in counts.items() if count == 1]:
        logger.warning("%s: these labels have only one row each: %s.", table.name, listed(single))


def _refuse_dotted_thousands(table: Table, found: Mapping[str, Counter[str]]) -> None:
    for key, spellings in found.items():
        if key != "0" and {key, f"{key}.000"} <= spellings.keys():
            raise InputError(
                f"{table.name}: the label {key}.000 could be {key} or {key}000. Write it as one."
            )


def default_word(label: str) -> str:
    return label_key(label).replace("_", " ")


def _with_words(pairs: Sequence[tuple[str, str | None]]) -> tuple[list[str], list[str]]:
    words = [word or default_word(label) for label, word in pairs]
    if len(set(words)) < len(words):
        raise InputError(f"Two labels share an answer word, in {listed(words)}. Set --labels.")
    return [label for label, _ in pairs], words


def given_labels(given: Any, known: Collection[str]) -> tuple[list[str], list[str]]:
    """The labels of --labels and their words. If the `known` keys are 0, 1, ..., and the flag has
    names, those stand for the numbers in order.
    """
    pairs = parse_labels(given)
    numbers = [str(i) for i in range(len(pairs))]
    bare = all(word is None and label_key(label) not in known for label, word in pairs)
    if bare and known and set(known) <= {*numbers, "-1"}:
        pairs = [(number, label) for number, (label, _) in zip(numbers, pairs, strict=True)]
    return _with_words(pairs)


def discover_labels(table: Table, column: str, given: Any) -> tuple[list[str], list[str]]:
    """The labels, in an order that the file's does not affect, and the answer word of each."""
    found = _spellings(table, column)
    if given is None:
        given = table.label_names.get(column)
    if given is not None:
        return given_labels(given, found)
    _refuse_dotted_thousands(table, found)
    _refuse_strays(table, column, {key: seen.total() for key, seen in found.items()})
    if len(found) < 2:
        raise InputError(
            f"{table.name}: {column} holds fewer than two different labels. Add rows of the "
            "others, or list them in --labels."
        )

    def spelling(key: str) -> str:
        usual = next(text for text, _ in found[key].most_common() if label_key(text) == key)
        return key if _WHOLE_NUMBER.fullmatch(key) and not _THOUSANDS.fullmatch(usual) else usual

    return _with_words([(spelling(key), None) for key in sorted(found, key=_in_order)])


def choice_index(style: str, value: object, choices: Sequence[str]) -> int | None:
    """Find the choice that `value` names: by its text, a letter, or a number from 0 or from 1."""
    key = label_key(value)
    if style == "text":
        keys = [label_key(choice) for choice in choices]
        index = keys.index(key) if key in keys else -1
    elif style == "letter":
        index = ord(key) - ord("a") if len(key) == 1 else -1
    else:
        index = int(key) - int(style) if key.isdecimal() and len(key) < 9 else -1
    return index if 0 <= index < len(choices) else None


def discover_choice_style(table: Table, answers: Sequence[tuple[int, Any, Sequence[str]]]) -> str:
    """How a file gives its right choices, from (row, label, choices) of each labelled row."""
    readings = {
        style: [choice_index(style, value, choices) for _, value, choices in answers]
        for style in ("0", "1", "letter", "text")
    }
    if all(type(value) is int for _, value, _ in answers) and None not in readings["0"]:
        return "0"  # the hub's convention
    best = min(readings, key=lambda style: readings[style].count(None))
    for style, reading in readings.items():
        if None not in reading and reading != readings[best]:
            number, value, _ = next(
                answer
                for answer, a, b in zip(answers, reading, readings[best], strict=True)
                if a != b
            )
            names = {"0": "a number from 0", "1": "a number from 1", "letter": "a letter"}
            raise table.fail(
                number,
                f"the answer {quoted(value)} could be {names[best]} or "
                f"{names.get(style, 'the text of a choice')}. Give the answers as A, B, ...",
            )
    return best


def unknown_label(value: object, labels: Sequence[str]) -> RowError:
    return RowError(
        f"label {quoted(value)} is not one of {listed(labels)}. "
        "Fix the row, or list it in --labels."
    )


def label_indices(labels: Sequence[str], numbered: bool) -> dict[str, int]:
    """Each label's place, by its key with or without a period after it. If `numbered`, a label's
    place stands for it too.
    """
    numbers = {str(place): place for place in range(len(labels))} if numbered else {}
    places = numbers | {label_key(label): place for place, label in enumerate(labels)}
    return {f"{key}.": place for key, place in places.items()} | places


def are_named(outputs: Sequence[str]) -> bool:
    return not all(re.fullmatch(r"LABEL_\d+", name) for name in outputs)


def _key(name: str) -> str:
    return label_key(name).replace("_", " ").replace("-", " ")


def _by_name(task: Task, outputs: Sequence[str]) -> Task | None:
    """With its labels in the head's order, if the head knows them all. It may know more."""
    keys = list(map(_key, outputs))
    for names in (task.labels, task.words):
        places = {_key(name): place for place, name in enumerate(names)}
        if places.keys() <= set(keys) and (not task.name or len(places) == len(keys)):
            pairs = [
                (task.labels[places[key]], task.words[places[key]])
                if key in places
                else (name, key)
                for name, key in zip(outputs, keys, strict=True)
            ]
            return replace(task, labels=[p[0] for p in pairs], words=[p[1] for p in pairs])
    return None


def fitted_to_head(task: Task, outputs: Sequence[str], model: object, ordered: bool) -> Task:
    """`outputs` are the head's id2label. If `ordered`, the user has listed the labels."""
    if task.is_regression and len(outputs) == 1:
        return replace(task, center=0.0, spread=1.0)  # the head's output is the number itself
    if task.classifies and (found := _by_name(task, outputs)):
        return found
    if task.outputs != len(outputs):
        wanted = f"{task.outputs} classes, {listed(task.labels)}" if task.labels else "one score"
        raise InputError(
            f"The model {model} has a head of {len(outputs)} outputs, {listed(outputs)}, and the "
            f"data has {wanted}. To train another head, give the model by name, with --new-head."
        )
    if are_named(outputs) and not ordered and not all(map(str.isdigit, task.labels)):
        pairs = [f"{label} as {name}" for label, name in zip(task.labels, outputs, strict=True)]
        logger.warning(
            "The model's head has other labels than the data. Taking %s. List them in another "
            "order with --labels, or give --new-head.",
            listed(pairs),
        )
    return task
