"""A fixed date for chat templates that print one, so that a prompt stays the same."""

from __future__ import annotations

import functools
from dataclasses import replace
from datetime import datetime
from typing import Any

from adazeta.data.task import Task

# transformers passes a template no functions, so this macro hides its own.
_CLOCK = (
    "{% macro strftime_now(form) %}{% set date = namespace(text=form) %}"
    "{% for code, text in date_codes %}{% set date.text = date.text.replace(code, text) %}"
    "{% endfor %}{{ date.text }}{% endmacro %}{{ '' }}"
)


@functools.cache
def _date_codes(date: str) -> list[tuple[str, str]]:
    then = datetime.fromisoformat(date)
    padded = [(f"%{code}", then.strftime(f"%{code}")) for code in "aAbBcdDeFHIjmMpRSTUwWxXyYzZ"]
    return padded + [(f"%-{code[1]}", text.lstrip("0 ") or "0") for code, text in padded]


def with_date(task: Task, tokenizer: Any) -> Task:
    """A template that prints the date is given that of the run's start, ever after."""
    asks = task.converses and "strftime_now" in str(tokenizer.chat_template)
    if task.date or not asks:
        return task
    return replace(task, date=datetime.now().isoformat(timespec="seconds"))


def dated(tokenizer: Any, date: str, tools: object) -> dict[str, object]:
    """The settings of `apply_chat_template` that make `strftime_now` give that date."""
    own = tokenizer.get_chat_template(tools=tools)
    return {"chat_template": _CLOCK + own, "date_codes": _date_codes(date)}
