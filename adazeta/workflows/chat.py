"""`adazeta chat`: a conversation with a model, whose adapters can be switched off and on."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

from adazeta.data.formats.chat import CHAT
from adazeta.data.formats.written import COMPLETION
from adazeta.data.rows import as_usual, row_of_text
from adazeta.data.task import Conversation, Message, Row, Task
from adazeta.data.tokenize.encoder import Encoder
from adazeta.data.tokenize.endings import with_endings
from adazeta.data.tokenize.template_choice import with_template
from adazeta.engine.engine import Engine
from adazeta.engine.generate import Request
from adazeta.engine.open import open_engine
from adazeta.errors import InputError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.models.loading import Loaded, Preview
from adazeta.nn.inject import disable_adapters, installation
from adazeta.settings import ChatSettings
from adazeta.workflows.devices import with_device
from adazeta.workflows.stored_adapters import Adapters, as_trained, load_tuned, with_base_model

_MAX_TOKENS = 1024


def write_aloud(
    evaluator: Evaluator,
    engine: Engine,
    row: Row,
    show: Callable[[str], None],
    tokens: list[int],
    most: int | None = None,
) -> None:
    """Write a row's answer into `tokens`, and show each piece of its text as it comes."""
    generator, shown = evaluator.generator, ""

    def on_token(token: int) -> None:
        nonlocal shown
        tokens.append(token)
        text = generator.as_written(tokens).rstrip("\ufffd")  # a token may hold half a character
        text = text if evaluator.task.is_verbatim else text.lstrip()
        if text.startswith(shown):
            show(text[len(shown) :])
            shown = text

    request = Request(evaluator.prompt(row), on_token=on_token)
    generator.beyond_the_limit(engine, [request], most or generator.max_new_tokens)


class Chat:
    def __init__(self, evaluator: Evaluator, engine: Engine, system: str | None) -> None:
        self.evaluator, self.engine = evaluator, engine
        self.has_adapters = self.is_tuned = installation(evaluator.model) is not None
        self._opening: list[Message] = [{"role": "system", "content": system}] if system else []
        self._messages: list[Message] = []

    def clear(self) -> None:
        self._messages.clear()

    def take_back(self) -> str | None:
        """Forget the last exchange. Returns what was asked, if anything was."""
        last, self._messages = self._messages[-2:], self._messages[:-2]
        return last[0]["content"] if last else None

    def _row(self, text: str) -> Row:
        """Only a conversation has a past."""
        if not self.evaluator.task.converses:
            return row_of_text(self.evaluator.task, text)
        asked = {"role": "user", "content": text}
        row = Row(0, Conversation([*self._opening, *self._messages, asked]), ())
        return as_usual(self.evaluator.task, row, instructs=False)

    def _write(self, row: Row, show: Callable[[str], None]) -> str:
        tokens = list[int]()
        with contextlib.suppress(KeyboardInterrupt):  # it ends this answer, and not the chat
            write_aloud(self.evaluator, self.engine, row, show, tokens)
        return self.evaluator.generator.text_of(tokens)

    def _choose(self, row: Row, show: Callable[[str], None]) -> str:
        task = self.evaluator.task
        row = replace(row, value=task.center) if task.is_regression else row
        (answer,) = self.evaluator.all_answers(self.engine, [row])
        if task.is_regression:
            show(text := f"{answer.value:.4g}")
        else:
            show(text := f"{task.labels[answer.choice]} ({answer.probability:.0%})")
        return text

    def answer(self, text: str, show: Callable[[str], None]) -> None:
        """`show` is given the answer in pieces, as it is written."""
        respond = self._choose if self.evaluator.task.has_fixed_answers else self._write
        is_off = self.has_adapters and not self.is_tuned
        with disable_adapters(self.evaluator.model) if is_off else contextlib.nullcontext():
            reply = respond(self._row(text), show)
        self._messages += [
            {"role": "user", "content": text},
            {"role": "assistant", "content": reply},
        ]


def chat_task(saved: Task | None, model: Preview, template: str | None) -> Task:
    """The adapters' own, where one line of text can fill its prompt."""
    if saved and (
        saved.has_fixed_answers or (saved.generates and (saved.converses or saved.prompt))
    ):
        return with_template(replace(saved, is_mixed=False), model.tokenizer, template, ())
    if model.head not in ("causal", "seq2seq"):
        raise InputError(
            "This model writes no text. Give it an --adapter that was trained on classes."
        )
    if template:
        with_template(Task(kind=CHAT), model.tokenizer, template, ())
    kind = CHAT if model.tokenizer.chat_template else COMPLETION
    start = getattr(model.config, "decoder_start_token_id", None) or 0
    return with_endings(
        Task(kind=kind, prompt="{text}", head=model.head, decoder_start=start), model
    )


def chat_evaluator(loaded: Loaded, task: Task, max_new_tokens: int | None) -> Evaluator:
    most = max_new_tokens or max(_MAX_TOKENS, 2 * task.longest_answer)
    return Evaluator(loaded, Encoder.of(loaded, task), most)


@contextlib.contextmanager
def open_chat(settings: ChatSettings) -> Iterator[Chat]:
    settings = with_base_model(settings)
    adapters = Adapters.at(settings.adapter) if settings.adapter else None
    if adapters and adapters.record.kind == "probe":
        raise InputError("A linear probe cannot chat. Use it with adazeta predict.")
    saved, own = adapters.task if adapters else None, with_device(as_trained(settings, adapters))
    # A conversation grows longer than any row was.
    loaded = load_tuned(
        replace(own, max_length=settings.max_length), adapters, saved.outputs if saved else 0
    )
    task = chat_task(saved, Preview.of(loaded), settings.chat_template)
    if settings.system and not task.converses:
        raise InputError("--system needs a model that is asked through its chat template.")
    evaluator = chat_evaluator(loaded, task, settings.max_new_tokens)
    with (
        loaded.files.watching(),
        open_engine(
            loaded.model, own.backend, None, True, loaded.budget, own.allows_integers
        ) as engine,
    ):
        yield Chat(evaluator, engine, settings.system)
