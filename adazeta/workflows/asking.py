"""How a table's records are put to a model: as its adapters' rows were, where that fits."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from adazeta.data import sampling
from adazeta.data.formats import names
from adazeta.data.formats.chat import holds_messages
from adazeta.data.formats.columns import default_prompt, find_answer_column, input_columns
from adazeta.data.formats.detect import as_chat, format_of, is_served_as_chat
from adazeta.data.formats.labelled import REGRESSION
from adazeta.data.formats.preference import pair_columns
from adazeta.data.formats.written import COMPLETION, INSTRUCTION
from adazeta.data.labels import fitted_to_head, given_labels, label_key
from adazeta.data.readers.table import Table, fold
from adazeta.data.rows import (
    as_usual,
    builtin_task,
    column_flags,
    for_head,
    named_task,
    read_source,
    rows_of,
    task_from_columns,
    with_inputs,
)
from adazeta.data.task import Row, Task, template
from adazeta.data.tokenize.encoder import Encoder
from adazeta.data.tokenize.endings import with_endings
from adazeta.data.tokenize.template_choice import with_template
from adazeta.data.usual import with_markers
from adazeta.engine.engine import Engine
from adazeta.engine.open import open_engine
from adazeta.engine.reference import Reference
from adazeta.errors import InputError, RunError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.metrics import Answer
from adazeta.evaluation.rewards import OwnMetrics, Rewards
from adazeta.methods.baselines import ProbeEngine
from adazeta.models.loading import Loaded, Preview, head_outputs
from adazeta.models.structure import Head
from adazeta.nn import storage
from adazeta.runtime.ranks import Ranks
from adazeta.runtime.tensor_files import read_tensors
from adazeta.settings import InferenceSettings
from adazeta.workflows.devices import with_device
from adazeta.workflows.stored_adapters import Adapters, as_trained, load_tuned, with_base_model

logger = logging.getLogger(__name__)


def saved_task(settings: InferenceSettings, adapters: Adapters | None) -> Task | None:
    """The task that the adapters were trained on, unless the flags name another."""
    if adapters is None or (task := adapters.task) is None:
        return None
    if (
        task.writes
        and "preference" in (settings.kind, task.public_kind)
        and settings.kind not in (None, task.public_kind)
    ):
        return None
    if settings.task not in (None, task.name):
        return None
    if settings.kind not in (None, task.public_kind):
        raise InputError(f"--kind is {settings.kind}, and the adapters' is {task.public_kind}.")
    if task.name and settings.labels is not None:
        task = replace(task, words=builtin_task(task.name, None, settings.labels).words)
    elif task.labels and settings.labels is not None:
        task = _relabelled(
            task, settings.labels, task.head == "classifier" or adapters.record.kind == "probe"
        )
    if columns := column_flags(settings).input_columns:
        task = with_inputs(task, columns)
    if settings.prompt and task.converses and not task.is_chat:
        task = replace(task, kind=COMPLETION)
    column = fold(settings.label_column or task.label_column)
    return replace(task, prompt=settings.prompt or task.prompt, label_column=column)


def _relabelled(task: Task, given: Any, has_head: bool) -> Task:
    """--labels as `train` took it. A trained head has an output for each label, in their order."""
    known = [label_key(label) for label in task.labels]
    labels, words = given_labels(given, known)
    keys = [label_key(label) for label in labels]
    if sorted(keys) == sorted(known):
        return replace(task, words=[words[keys.index(key)] for key in known])
    if has_head:
        raise InputError(
            f"--labels names {', '.join(labels)}, and the adapters' head was trained on "
            f"{', '.join(task.labels)}. Leave the flag out."
        )
    return replace(task, labels=labels, words=words)


def still_fits(task: Task, table: Table, labelled: bool) -> bool:
    """Whether the table is to be read as the adapters' rows were. A model that has learned from
    preferences, a reward or a mix is also asked in other formats, and any that writes can be
    judged.
    """
    if task.writes and labelled and (pair := pair_columns(table)) and not task.compares:
        return task.label_column in pair
    has_chats = task.converses and any(c in names.MESSAGES for c in table.columns)
    if not (task.compares or task.is_mixed or task.rewarded or has_chats):
        return True
    return _can_read(task, table, labelled) and (not task.is_mixed or task.has_fixed_answers)


def task_of_own_head(
    settings: InferenceSettings, table: Table, labelled: bool, outputs: Sequence[str]
) -> Task:
    """For a model that has a classification head, and no adapters."""
    if not labelled and len(outputs) == 1:
        prompt = default_prompt(table, column_flags(settings), ["label"], "")
        return Task(kind=REGRESSION, prompt=prompt, words=["low", "high"])
    ordered = settings.labels is not None
    if not (labelled or ordered):
        settings = replace(settings, labels=list(outputs))
    task = named_task(settings) or task_from_columns(settings, table, labelled)
    return fitted_to_head(task, outputs, settings.model, ordered)


def _can_read(task: Task, table: Table, labelled: bool) -> bool:
    try:
        format_of(task)(task, table, labelled and not task.rewarded)
    except InputError:
        return False
    return True


def _for_bare_texts(
    settings: InferenceSettings, saved: Task, table: Table, labelled: bool
) -> Task | None:
    """Fit the adapters' task to a table with one text column, if it lacks their own columns."""
    has_messages = any(holds_messages(table, column) for column in table.columns)
    is_special = saved.name or saved.is_multiple_choice or saved.is_mixed or settings.prompt
    given = column_flags(settings)
    if is_special or has_messages or (labelled and (saved.compares or not saved.converses)):
        return None
    if _can_read(saved, table, labelled) and not (saved.is_chat and given.input_columns):
        return None
    answer = find_answer_column(table, given) or ""
    try:
        columns = input_columns(table, given, [answer], written=True)
    except InputError:
        return None
    if saved.converses and (answer or not labelled):
        own = answer or "response"
        return replace(saved, kind=INSTRUCTION, inputs=columns, label_column=own)
    if len(columns) == 1 and saved.is_plain_text:
        return replace(saved, label_column=columns[0])
    is_single = len(columns) == len(template(saved.prompt).columns) == 1
    return with_inputs(saved, columns) if is_single else None


@dataclass(frozen=True)
class Reading:
    """How a table's records become rows."""

    task: Task
    labelled: bool
    skip_empty: bool
    with_columns: bool = False
    as_usual: bool = False  # whether they get the system prompt and the like of the training rows
    shots: Sequence[Row] = ()

    def rows(self, table: Table, quietly: bool = True) -> list[Row]:
        flags = self.labelled, self.skip_empty, quietly, self.with_columns
        rows = rows_of(self.task, table, *flags)[0]
        rows = [as_usual(self.task, row) for row in rows] if self.as_usual else rows
        return sampling.with_shots(self.task, rows, self.shots) if self.shots else rows


class Asker:
    """Takes a command's flags to a loaded model, and to an evaluator for a table. Whatever can be
    checked without the model is checked by `reading`.
    """

    def __init__(self, settings: InferenceSettings, ranks: Ranks) -> None:
        self.given, self.ranks = with_base_model(settings), ranks
        self.adapters = Adapters.at(self.given.adapter) if self.given.adapter else None
        self.trained = self.adapters.task if self.adapters else None
        self.settings = settings = with_device(as_trained(self.given, self.adapters))
        self.named, self.saved = named_task(settings), saved_task(settings, self.adapters)
        self.outputs = None if self.trained else head_outputs(settings)
        reward = getattr(settings, "reward", None)
        self.rewards, self.metric = reward and Rewards(reward), getattr(settings, "metric", None)
        self._solved = self.read(settings.train, "train") if settings.shots else None

    def read(self, source: Any, role: str = "data") -> Table:
        return read_source(self.settings, self.saved or self.named, source, role)

    def reading(self, table: Table, labelled: bool) -> Reading:
        settings, saved, solved = self.settings, self.saved, self._solved
        bare = saved and _for_bare_texts(settings, saved, table, labelled)
        task = bare or (saved if saved and still_fits(saved, table, labelled) else self.named)
        if self.outputs:
            task = task_of_own_head(settings, table, labelled, self.outputs)
        elif task is None:
            task = task_from_columns(settings, solved or table, labelled or bool(solved))
        if self.rewards and not task.generates:
            kind = task.public_kind
            raise InputError(f"--reward scores written answers, and this is a {kind} task.")
        if task.rewarded and labelled and not (self.rewards or task.label_column in table.columns):
            raise InputError("These adapters were trained on a reward. Give it as --reward.")
        task = replace(task, rewarded=bool(self.rewards), is_mixed=False)
        return Reading(task, labelled, settings.skip_empty, self.metric is not None, bool(bare))

    def load(self, outputs: int, texts: Iterable[str] = ()) -> Loaded:
        head: Head | None = "classifier" if self.outputs else None
        loaded = load_tuned(self.settings, self.adapters, outputs, head, texts, self.ranks)
        if loaded.head == "classifier" and not (self.adapters or self.outputs):
            name = self.settings.model
            raise InputError(f"{name} has no language-model head, so it needs an --adapter.")
        return loaded

    def fitted(
        self, reading: Reading, table: Table, rows: Sequence[Row], loaded: Loaded
    ) -> Reading:
        """Fit a reading to the model. `rows` are the table's so far."""
        settings, task = self.settings, reading.task
        if settings.chat_template or not self.trained:
            task = with_template(task, loaded.tokenizer, settings.chat_template, rows)
        has_template = loaded.tokenizer.chat_template and not settings.prompt
        if has_template and is_served_as_chat(task, table, self.trained):
            task = as_chat(task)
        task = for_head(task, loaded.head, settings.prompt is not None, loaded.model.config)
        shots = list[Row]()
        if self._solved is not None:
            solved = rows_of(task, self._solved, True, settings.skip_empty)[0]
            shots = sampling.sample(solved, settings.shots, settings.seed)
        if self.saved is None:
            task = with_markers(with_endings(task, Preview.of(loaded)), rows, loaded.tokenizer)
        else:
            kept = "text_ending", "turn_ending", "date", "longest_answer", "markers"
            task = replace(task, **{name: getattr(self.saved, name) for name in kept})
        return replace(reading, task=task, shots=shots)

    def evaluator(self, task: Task, loaded: Loaded) -> Evaluator:
        adapters, saved, start = self.adapters, self.saved, None
        if adapters and saved and (saved.compares or not task.compares):
            path = adapters.folder / storage.START_FILE
            start = read_tensors(path)[0] if path.exists() else None
        return Evaluator(
            loaded,
            Encoder.of(loaded, task),
            self.settings.max_new_tokens,
            self.ranks,
            self.rewards,
            beta=adapters.record.beta if adapters else None,
            reference=Reference(loaded.model, start),
            own_metrics=OwnMetrics.of(self.metric, task),
        )

    @contextmanager
    def engine(self, loaded: Loaded, task: Task, matmul: str | None = None) -> Iterator[Engine]:
        settings, adapters = self.settings, self.adapters
        options = matmul, task.writes, loaded.budget, settings.allows_integers
        with (
            loaded.files.watching(),
            open_engine(loaded.model, settings.backend, *options) as engine,
        ):
            if adapters and adapters.record.kind == "probe":
                engine = probe = ProbeEngine(engine, task.outputs, task.head == "seq2seq")
                path = adapters.folder / storage.WEIGHTS_FILE
                storage.copy_strictly(read_tensors(path)[0], probe.tensors, path)
            yield engine


def require_finite(rows: Sequence[Row], answers: Sequence[Answer]) -> None:
    if rows[0].answers and any(math.isnan(answer.loss) for answer in answers):
        raise RunError("The model's scores are not finite. If it is 16-bit, try --dtype float32.")


def warn_of_cut_answers(count: int, total: int, evaluator: Evaluator) -> None:
    if count:
        logger.warning(
            "%d of %d answers had not ended at their limit of %d tokens (--max-new-tokens), or at "
            "the model's last position, and are cut.",
            *(count, total, evaluator.generator.max_new_tokens),
        )
