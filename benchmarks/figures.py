"""What a benchmark has measured, and pytest's verdict on it."""

import pytest

_FORMS = {"x": "{:.2f}x", "%": "{:.1%}", "GB": "{:.2f} GB", "": "{:g}"}


class Figures:
    """Call it with each figure. One that is beyond `least` or `most` fails the benchmark, or makes
    it an expected failure if `known_miss` gives the reason.
    """

    def __init__(self):
        self.lines, self._misses, self._known_misses = [], [], []

    def __call__(self, name, value, unit, detail="", least=None, most=None, known_miss=None):
        shown, verdict = _FORMS[unit].format, ""
        if least is not None or most is not None:
            met = value >= least if most is None else value <= most
            limit = f"{shown(least)} or more" if most is None else f"{shown(most)} or less"
            verdict = f"{'met' if met else 'MISSED'}: {limit}"
            miss = f"{name} is {shown(value)}, not {limit}"
            if not met and known_miss:
                self._known_misses.append(f"{miss}: {known_miss}")
            elif not met:
                self._misses.append(miss)
        self.lines.append(f"{name:<80} {shown(value):>8}  {verdict:<23} {detail}")

    def judge(self):
        if self._misses:
            pytest.fail("; ".join(self._misses), pytrace=False)
        if self._known_misses:
            pytest.xfail("; ".join(self._known_misses))
