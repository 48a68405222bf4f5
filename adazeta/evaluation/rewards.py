"""Users' rewards and metrics, which have TRL's signature: finding, calling and checking them."""

from __future__ import annotations

import asyncio
import functools
import importlib
import inspect
import logging
import math
import os
import sys
import threading
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from statistics import fmean
from types import ModuleType
from typing import Any

from transformers import TrainerState

from adazeta.data.readers.table import fold, quoted
from adazeta.data.task import Conversation, Row, Task
from adazeta.errors import InputError, RunError, first_line

logger = logging.getLogger(__name__)

_ENOUGH_TO_VARY = 24  # answers


def _ignore(*args: object, **kwargs: object) -> None:
    """TRL's `log_extra` and `log_metric`."""


@functools.cache
def _event_loop(process: int) -> asyncio.AbstractEventLoop:
    """One for the process, so that a function can keep a client open. It has its own thread, since
    a notebook's is running a loop already.
    """
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="adazeta-rewards", daemon=True).start()
    return loop


async def _outcome(awaitable: Awaitable[Any]) -> Any:
    try:
        return await awaitable
    except SystemExit as error:  # it would end the loop
        raise _Exited(error.code) from None


class _Exited(Exception):
    """A function has called sys.exit."""


def _module(name: str) -> ModuleType:
    """Import a reward's file or module, which can import its neighbours as under `python FILE`."""
    path = Path(name).expanduser()
    is_file = name.endswith(".py")
    sys.path.insert(0, folder := str(path.parent.resolve()) if is_file else os.getcwd())
    try:
        if not is_file:
            return importlib.import_module(name)
        spec = spec_from_file_location(f"_adazeta_reward_{path.stem}", path)
        assert spec and spec.loader
        module = sys.modules[spec.name] = module_from_spec(spec)
        spec.loader.exec_module(module)
        return module
    finally:
        sys.path.remove(folder)


def _function(given: object, flag: str) -> Callable[..., Any]:
    found: Any = given
    if isinstance(given, str):
        source, _, name = given.rpartition(":")
        if not source:
            raise InputError(f"{flag} {given} must be FILE.py:NAME, or MODULE:NAME.")
        try:
            found = getattr(_module(source), name)
        except (Exception, SystemExit) as error:  # the user's file may raise anything
            cause = f"{type(error).__name__}: {first_line(error)}"
            raise InputError(f"{flag} {given} cannot be loaded. {cause}") from error
    if not callable(found):
        raise InputError(f"{flag} {given} is not a function.")
    function: Callable[..., Any] = found
    return function


class _Reward:
    def __init__(self, given: object, state: TrainerState, role: str) -> None:
        self.function = function = _function(given, f"--{role}")
        self._role = role
        self._trainers_own = {"trainer_state": state, "log_extra": _ignore, "log_metric": _ignore}
        named = getattr(function, "func", function)  # of a partial
        self.name = getattr(named, "__name__", type(named).__name__)
        self._parameters = inspect.signature(function).parameters
        self._seen: set[float | None] = set()
        self._answers = 0

    def start(self, arguments: dict[str, list[Any]]) -> Future[Any]:
        """An async function goes on beside the others."""
        takes_any = any(p.kind is p.VAR_KEYWORD for p in self._parameters.values())
        offered = {name: list(values) for name, values in arguments.items()} | self._trainers_own
        given = {n: value for n, value in offered.items() if takes_any or n in self._parameters}
        for name in self._parameters.keys() - given.keys():
            if found := [values for c, values in arguments.items() if fold(c) == fold(name)]:
                given[name] = list(found[0])
        future: Future[Any] = Future()
        try:
            values = self.function(**given)
            if inspect.isawaitable(values):
                return asyncio.run_coroutine_threadsafe(_outcome(values), _event_loop(os.getpid()))
            future.set_result(values)
        except SystemExit as error:
            future.set_exception(_Exited(error.code))
        except Exception as error:
            future.set_exception(error)
        return future

    def _culprit(self, rows: Sequence[Row], arguments: dict[str, list[Any]]) -> Row:
        for at, row in enumerate(rows):
            if self.start({n: values[at : at + 1] for n, values in arguments.items()}).exception():
                return row
        return rows[0]

    def _failure(self, row: Row, cause: str) -> RunError:
        return RunError(
            f"The {self._role} {self.name}, on row {row.number}: {cause}. A run's best weights so "
            "far are kept, and --resume goes on once the function is fixed."
        )

    def _number(self, row: Row, value: Any) -> float | None:
        if value is None:
            return None
        if isinstance(value, list | tuple) or math.prod(getattr(value, "shape", ())) != 1:
            raise self._failure(
                row, f"it returned an array, {quoted(value)}, for one answer, not a number"
            )
        number = value.item() if hasattr(value, "item") else value
        if not (hasattr(number, "__float__") and math.isfinite(number)):
            raise self._failure(row, f"it returned {quoted(value)}, not a finite number or None")
        return float(number)

    def values(
        self, started: Future[Any], rows: Sequence[Row], arguments: dict[str, list[Any]]
    ) -> list[float | None]:
        if error := started.exception():
            cause = f"it raised {type(error).__name__}: {first_line(error)}"
            cause = f"it called sys.exit({error})" if isinstance(error, _Exited) else cause
            raise self._failure(self._culprit(rows, arguments), cause) from error
        found = started.result()
        found = found.tolist() if hasattr(found, "tolist") else found
        if not isinstance(found, list | tuple) or len(found) != len(rows):
            count = f"{len(found)} values" if isinstance(found, list | tuple) else quoted(found)
            raise self._failure(rows[0], f"it returned {count} for a batch of {len(rows)} answers")
        values = [self._number(row, value) for row, value in zip(rows, found, strict=True)]
        self._warn_if_constant(rows[0], values)
        return values

    def _warn_if_constant(self, row: Row, values: Sequence[float | None]) -> None:
        if self._answers < _ENOUGH_TO_VARY and self._role == "reward":
            self._seen.update(values)
            self._answers += len(values)
            if self._answers >= _ENOUGH_TO_VARY and len(self._seen) == 1:
                logger.warning(
                    "The reward %s has returned the same value, %s, for all %d answers so far, as "
                    "on row %d. Nothing can be learned from it until it varies.",
                    *(self.name, values[0], self._answers, row.number),
                )


class Rewards:
    _role = "reward"

    def __init__(self, given: object) -> None:
        """`given` is a function, its name, or a list of those."""
        self._state = TrainerState(max_steps=1, epoch=0.0)
        functions = given if isinstance(given, list | tuple) else [given]
        self._rewards = [_Reward(function, self._state, self._role) for function in functions]
        if not self._rewards:
            raise InputError(f"--{self._role} is an empty list.")

    def move_to(self, step: int, total_steps: int, steps_per_epoch: int) -> None:
        """Set the `trainer_state` that the reward functions are given."""
        state = self._state
        state.global_step, state.max_steps, state.epoch = step, total_steps, step / steps_per_epoch
        state.num_train_epochs = math.ceil(total_steps / steps_per_epoch)

    def __call__(
        self, task: Task, rows: Sequence[Row], texts: Sequence[str], tokens: Sequence[Sequence[int]]
    ) -> list[float | None]:
        """The sum for each answer, or None where every function has left it out."""
        by_answer = zip(*self._values(task, rows, texts, tokens, {}), strict=True)
        given = [[value for value in values if value is not None] for values in by_answer]
        return [sum(values) if values else None for values in given]

    def _values(
        self,
        task: Task,
        rows: Sequence[Row],
        texts: Sequence[str],
        tokens: Sequence[Sequence[int]],
        more: dict[str, list[Any]],
    ) -> list[list[float | None]]:
        names = dict.fromkeys(name for row in rows for name in row.columns or ())
        arguments: dict[str, list[Any]] = {
            name: [(row.columns or {}).get(name) for row in rows]
            for name in names
            if fold(name) not in ("prompt", "completion")
        }
        arguments |= more
        arguments |= {"prompts": [_prompt(task, row) for row in rows], "completions": list(texts)}
        if task.is_chat:
            arguments["completions"] = [[{"role": "assistant", "content": text}] for text in texts]
        arguments["completion_ids"] = [list(answer) for answer in tokens]
        started = {reward: reward.start(arguments) for reward in self._rewards}
        return [reward.values(future, rows, arguments) for reward, future in started.items()]


class OwnMetrics(Rewards):
    """Functions that are called as rewards are, and also get the right answers as `references`."""

    _role = "metric"

    @classmethod
    def of(cls, given: object, task: Task) -> OwnMetrics | None:
        if given is not None and (task.compares or task.is_plain_text):
            raise InputError(f"--metric scores answers, and a {task.public_kind} task gives none.")
        return None if given is None else cls(given)

    def means(
        self,
        task: Task,
        rows: Sequence[Row],
        texts: Sequence[str],
        tokens: Sequence[Sequence[int]],
        references: Sequence[str | None],
    ) -> dict[str, float]:
        found = self._values(task, rows, texts, tokens, {"references": list(references)})
        given = ([value for value in values if value is not None] for values in found)
        pairs = zip(self._rewards, given, strict=True)
        return {function.name: fmean(values) for function, values in pairs if values}


def _prompt(task: Task, row: Row) -> object:
    """Messages for a chat, and else text."""
    if not isinstance(row.prompt, Conversation):
        return row.prompt
    messages = [dict(message) for message in row.prompt.messages]
    return messages if task.is_chat else messages[-1]["content"]
