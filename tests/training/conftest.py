import pytest

from adazeta.evaluation.evaluator import Evaluator
from adazeta.training.loop import Loop


@pytest.fixture
def slow_clock(monkeypatch):
    """Each step takes a second, and so do each few rows that are validated together."""
    clock = [0.0]

    def slow(function):
        return lambda *args: clock.append(clock[-1] + 1) or function(*args)

    monkeypatch.setattr("time.monotonic", lambda: clock[-1])
    monkeypatch.setattr(Loop, "_step", slow(Loop._step))
    monkeypatch.setattr(Evaluator, "_answer", slow(Evaluator._answer))
