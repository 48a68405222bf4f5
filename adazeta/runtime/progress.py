"""Showing how far a command has come through its rows."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

logger = logging.getLogger(__name__)

LINE_SECONDS = 10.0


@contextlib.contextmanager
def row_progress(total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts rows. A terminal gets a bar, and a log a line now and then."""
    first, started = done, time.monotonic()
    told = started

    def advance(rows: int) -> None:
        nonlocal done, told
        done += rows
        bar.update(rows)
        if bar.disable and done < total and time.monotonic() - told >= LINE_SECONDS:
            told = time.monotonic()
            left = (total - done) * (told - started) / (done - first)
            logger.info("%s", f"{done:,} of {total:,} rows, {tqdm.format_interval(left)} left")

    with tqdm(total=total, initial=done, unit="row", disable=None, leave=False) as bar:
        yield advance
