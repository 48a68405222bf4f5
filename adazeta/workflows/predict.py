"""`predict`: an answer for each row of a file of any size. If stopped, it can go on."""

from __future__ import annotations

import contextlib
import hashlib
import heapq
import logging
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from adazeta.data.journal import Journal
from adazeta.data.readers.source import unpacked_size
from adazeta.data.readers.spool import LARGE_FILE, Spool, digest_of, file_parts
from adazeta.data.readers.table import Record, Table, check_size
from adazeta.data.rows import (
    column_flags,
    column_hints,
    rows_of,
)
from adazeta.data.task import Row, Task, names_of_answers
from adazeta.data.tokenize.checks import check_rows
from adazeta.data.writing import check_writable, holds_predictions, write_records
from adazeta.engine.engine import Engine
from adazeta.errors import InputError, RunError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.evaluation.metrics import Answer
from adazeta.models.loading import Loaded
from adazeta.models.structure import device_of
from adazeta.nn import storage
from adazeta.nn.record import fingerprint
from adazeta.runtime import hardware
from adazeta.runtime.files import is_vacant
from adazeta.runtime.hardware import pick_device
from adazeta.runtime.progress import row_progress
from adazeta.runtime.ranks import joined
from adazeta.runtime.tensor_files import read_tensors
from adazeta.settings import PredictSettings
from adazeta.training.run_files import belongs_to_a_run
from adazeta.workflows.asking import Asker, require_finite, warn_of_cut_answers

logger = logging.getLogger(__name__)

_LONGEST = 20  # rows, by which memory is planned


def _prediction(task: Task, row: Row, answer: Answer) -> dict[str, object]:
    if task.is_regression:
        return {"prediction": float(f"{answer.value:.6g}")}
    if answer.text is not None:
        return {"prediction": answer.text}
    names = names_of_answers(task, row)
    return {"prediction": names[answer.choice], "probability": round(answer.probability, 6)}


def predictions(
    evaluator: Evaluator, engine: Engine, table: Table, rows: Sequence[Row], done: int = 0
) -> Iterator[list[Record]]:
    """Yield a batch of records at a time: each row's columns, and then its prediction."""
    by_number = dict(table)
    is_nested = len({row.number for row in rows}) < len(rows)  # as in an original format
    for answers in evaluator.answers(engine, rows[done:]):
        asked, done, records = rows[done : done + len(answers)], done + len(answers), []
        require_finite(asked, answers)
        for row, answer in zip(asked, answers, strict=True):
            added = _prediction(evaluator.task, row, answer)
            if cut := ["prompt"] * answer.prompt_is_cut + ["answer"] * answer.is_cut:
                added["cut"] = " and ".join(cut)
            columns = {"row": row.number} if is_nested else by_number[row.number]
            own = {f"input_{c}" if c in added or c == "cut" else c: v for c, v in columns.items()}
            records.append(own | added)
        yield records


def _check_output(path: Path, settings: PredictSettings, journal: Journal) -> None:
    check_writable(path, settings.data)
    journal.check_place()
    if belongs_to_a_run(path):
        raise InputError(f"--output {path} is a run's own file. Choose another name.")
    if not (settings.overwrite or is_vacant(path) or holds_predictions(path)):
        raise InputError(
            f"--output {path} exists, and holds no predictions. Replace it with --overwrite, or "
            "choose another name."
        )


def _parts(asker: Asker, source: Any, scratch: IO[bytes]) -> tuple[Iterable[Table], str]:
    """Return the data's parts, and its digest. A file that cannot be streamed is one part."""
    path, settings = Path(source).expanduser() if isinstance(source, str) else None, asker.settings
    if path and path.is_file() and (size := unpacked_size(path)) > LARGE_FILE:
        check_size(str(path), size)
        hints = column_hints(asker.saved or asker.named, column_flags(settings))
        with contextlib.suppress(ValueError, LookupError, OSError, RecursionError):
            spool = Spool(file_parts(path, hints, settings.encoding), scratch)
            return spool, digest_of(spool)
    return (whole := [asker.read(source)]), digest_of(whole)


@contextlib.contextmanager
def _each_warning_once() -> Iterator[None]:
    """Or every part of a large file would repeat it."""
    seen, loggers = set[object](), [logging.getLogger(f.__module__) for f in (rows_of, check_rows)]

    def is_new(record: logging.LogRecord) -> bool:
        key = (
            record.msg,
            *(
                a
                for a in record.args or ()
                if isinstance(a, str) and " row" not in a and " more" not in a
            ),
        )
        was_seen = key in seen
        seen.add(key)
        return not was_seen

    with contextlib.ExitStack() as stack:
        for each in loggers:
            each.addFilter(is_new)
            stack.callback(each.removeFilter, is_new)
        yield


def _identity(asker: Asker, loaded: Loaded, task: Task, data: str) -> str:
    """Digest all that the answers depend on."""
    flags = replace(asker.settings, data=None, output="-", overwrite=False)  # type: ignore[call-arg]
    folder = asker.adapters.folder if asker.adapters else None
    files = sorted(folder.glob("adapter*.safetensors")) if folder else []
    weights = [storage.digest(read_tensors(path)[0]) for path in files]
    model = fingerprint(loaded.model), loaded.model.dtype, loaded.tokenizer.chat_template
    return hashlib.sha256(ascii((flags, task, data, weights, model)).encode()).hexdigest()


def predict(settings: PredictSettings) -> int:
    """Write each row's columns and its prediction. Returns the number of rows."""
    path = Path(settings.output).expanduser()
    journal = Journal(path)
    with contextlib.ExitStack() as stack:
        ranks = stack.enter_context(joined(pick_device(settings.device)))
        if ranks.rank == 0:
            _check_output(path, settings, journal)
        asker = Asker(settings, ranks)
        parts, digest = _parts(asker, settings.data, stack.enter_context(tempfile.TemporaryFile()))
        stack.enter_context(_each_warning_once())

        reading, longest = asker.reading(first := next(iter(parts)), labelled=False), list[str]()
        for part in parts:
            texts = map(Row.text, reading.rows(part, quietly=False))
            longest = heapq.nlargest(_LONGEST, [*longest, *texts], key=len)
        loaded = asker.load(reading.task.outputs, longest)
        reading = asker.fitted(reading, first, reading.rows(first), loaded)
        evaluator, total = asker.evaluator(reading.task, loaded), 0
        for part in parts:
            if rows := reading.rows(part):
                check_rows(evaluator.encoder, part.name, rows)
                total += len(rows)

        command, earlier = _identity(asker, loaded, reading.task, digest), journal.header()
        host = str(hardware.describe(device_of(loaded.model)))
        is_the_same = (earlier.get("command"), earlier.get("host")) == (command, host)
        matmul = ranks.from_first(earlier.get("matmul") if is_the_same else None)  # to round alike
        engine = stack.enter_context(asker.engine(loaded, reading.task, matmul))
        header = {"command": command, "host": host, "matmul": engine.matmul}
        if earlier.get("command") == command:
            header = earlier
        elif earlier:
            logger.warning("%s is of other rows, weights or flags. Starting anew.", journal.path)
        done = ranks.from_first(0 if ranks.rank else journal.start(header))
        if done:
            logger.info("%s", f"Going on after row {done:,} of {total:,}.")
        advance = stack.enter_context(row_progress(total, done))
        try:
            for part in parts:
                rows = reading.rows(part)
                for records in predictions(evaluator, engine, part, rows, done):
                    loaded.files.check()
                    if ranks.rank == 0:
                        journal.add(records)
                    advance(len(records))
                done = max(done - len(rows), 0)
        except KeyboardInterrupt:
            logger.warning("Stopped. Repeat the command to go on from %s.", journal.path)
            raise
    if ranks.rank == 0:
        _publish(journal, path, total, evaluator)
    return total


def _publish(journal: Journal, path: Path, total: int, evaluator: Evaluator) -> None:
    cut = Counter("answer" in record.get("cut", "") for record in journal)
    if cut.total() != total:
        raise RunError(f"Something else has written to {journal.path}. Delete it, and try again.")
    added = ["prediction", *["probability"] * evaluator.task.chooses, "cut"]
    write_records(path, journal, last=added)
    journal.path.unlink()
    warn_of_cut_answers(cut[True], total, evaluator)
