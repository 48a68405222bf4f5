"""`adazeta.load`: a model with its adapters, kept open on the engine for an application."""

from __future__ import annotations

import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import fields
from typing import Any

from adazeta.data.formats.dialects import messages_of, tools_of
from adazeta.data.formats.written import COMPLETION
from adazeta.data.readers.table import RowError
from adazeta.data.rows import as_usual, row_of_text
from adazeta.data.task import Conversation, Row, Task
from adazeta.data.tokenize.checks import check_rows
from adazeta.errors import InputError, require_count
from adazeta.evaluation.evaluator import Evaluator
from adazeta.models.loading import Preview
from adazeta.runtime.ranks import Ranks
from adazeta.settings import InferenceSettings, sources_in
from adazeta.workflows.asking import Asker
from adazeta.workflows.chat import chat_evaluator, chat_task, write_aloud
from adazeta.workflows.predict import predictions

Prompt = str | Sequence[Mapping[str, Any]]  # a text, or a conversation's messages
Tools = Sequence[Mapping[str, Any]] | None


class LoadedModel:
    """Threads may share one: their calls take turns."""

    def __init__(self, settings: InferenceSettings) -> None:
        self._asker = asker = Asker(settings, Ranks())
        task = asker.saved or asker.named or Task(kind=COMPLETION)
        self._loaded = asker.load(task.outputs)
        self._stack, self._lock = contextlib.ExitStack(), threading.Lock()
        self._engine = self._stack.enter_context(asker.engine(self._loaded, task))
        self._is_open = True

    def _require_open(self) -> None:
        if not self._is_open:
            raise InputError("This model has been closed.")

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        with self._lock:
            self._require_open()
            yield
            self._loaded.files.check()

    @functools.cached_property
    def _writer(self) -> Evaluator:
        self._require_open()
        settings, loaded = self._asker.settings, self._loaded
        task = chat_task(self._asker.saved, Preview.of(loaded), settings.chat_template)
        if task.has_fixed_answers:
            raise InputError("These adapters give classes or scores, and no text. Call predict.")
        return chat_evaluator(loaded, task, settings.max_new_tokens)

    def _row(self, prompt: Prompt, tools: Tools, max_new_tokens: int | None) -> Row:
        if max_new_tokens is not None:
            require_count("max_new_tokens", max_new_tokens)
        task, asked = self._writer.task, [{"role": "user", "content": prompt}]
        if not prompt or (not task.converses and (tools or not isinstance(prompt, str))):
            raise InputError("The prompt must be a text or, for a chat model, a list of messages.")
        try:
            if isinstance(prompt, str) and not task.converses:
                return row_of_text(task, prompt)
            options = {"tools": list(tools_of(tools))} if tools else None
            chat = Conversation(
                messages_of(asked if isinstance(prompt, str) else prompt), None, options
            )
            if template := self._writer.encoder.template:
                template.check(chat)
        except RowError as error:
            raise InputError(f"The prompt cannot be read: {error}") from None
        return as_usual(task, Row(0, chat, ()), instructs=False)

    def _write(self, row: Row, show: Callable[[str], None], most: int | None) -> str:
        with self._turn():
            write_aloud(self._writer, self._engine, row, show, tokens := list[int](), most)
        return self._writer.generator.text_of(tokens)

    def generate(
        self, prompt: Prompt, *, tools: Tools = None, max_new_tokens: int | None = None
    ) -> str:
        """Return the model's likeliest answer, without any thoughts before it."""
        return self._write(self._row(prompt, tools, max_new_tokens), lambda _: None, max_new_tokens)

    def stream(
        self, prompt: Prompt, *, tools: Tools = None, max_new_tokens: int | None = None
    ) -> Iterator[str]:
        """Yield that answer in pieces as it is written, thoughts included. Leaving stops it."""
        row = self._row(prompt, tools, max_new_tokens)
        pieces, is_left = queue.SimpleQueue[str | None](), threading.Event()

        def show(piece: str) -> None:
            if is_left.is_set():
                raise CancelledError
            pieces.put(piece)

        with ThreadPoolExecutor(1) as thread:
            writing = thread.submit(self._write, row, show, max_new_tokens)
            writing.add_done_callback(lambda _: pieces.put(None))
            try:
                yield from filter(None, iter(pieces.get, None))
            finally:
                is_left.set()
            writing.result()

    def predict(self, rows: Any) -> list[dict[str, Any]]:
        """Return what `adazeta predict` writes: each row's columns, and then its prediction.

        `rows` is a list of texts or of dicts, a `datasets.Dataset`, or a file's path.
        """
        if isinstance(rows, list | tuple):
            if not rows:
                return []
            rows = [{"text": row} if isinstance(row, str) else row for row in rows]
        self._require_open()
        asker, loaded = self._asker, self._loaded
        reading = asker.reading(table := asker.read(sources_in(rows)[0]), labelled=False)
        with self._turn():
            reading = asker.fitted(reading, table, reading.rows(table, quietly=False), loaded)
            evaluator, asked = asker.evaluator(reading.task, loaded), reading.rows(table)
            check_rows(evaluator.encoder, table.name, asked)
            batches = predictions(evaluator, self._engine, table, asked)
            return [record for batch in batches for record in batch]

    def close(self) -> None:
        """Let go of the model's memory and files."""
        with self._lock:
            if self._is_open:
                self._is_open = False
                self._stack.close()
                for name in "_engine", "_loaded", "_writer":
                    vars(self).pop(name, None)

    def __enter__(self) -> LoadedModel:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def load(
    model: str | os.PathLike[str], adapter: str | os.PathLike[str] | None = None, **flags: Any
) -> LoadedModel:
    """Load a model to `generate`, `stream` and `predict` with. `flags` are those of `adazeta
    predict`, as `max_memory="4GB"`. A GGUF file's weights stay as they are stored.
    """
    known = [item.name for item in fields(InferenceSettings)]
    if unknown := flags.keys() - set(known):
        raise TypeError(f"load has no setting {min(unknown)!r}. It has: {', '.join(known)}.")
    given: dict[str, Any] = {"model": model, "adapter": adapter, **flags}
    return LoadedModel(InferenceSettings(**given))
