"""Holding Ctrl-C and SIGTERM back until the run has saved."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType

_STOPPING = [signal.SIGINT, signal.SIGTERM]
if sys.platform == "win32":  # Ctrl-Break, which is also how one process there asks another to stop
    _STOPPING.append(signal.SIGBREAK)


class Interrupts:
    def __init__(self) -> None:
        self.received: int | None = None

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.received == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.received = number

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in _STOPPING:
                    previous = signal.signal(number, self._note)
                    stack.callback(signal.signal, number, previous or signal.SIG_DFL)
            yield

    def deliver(self) -> None:
        if self.received == signal.SIGINT:
            raise KeyboardInterrupt
        raise SystemExit(128 + (self.received or signal.SIGTERM))  # or another rank has had one
