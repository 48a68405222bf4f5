"""A benchmark's missed limit shows in pytest's own outcome."""

import importlib

import pytest

from tests.support import ROOT

pytest_plugins = ["pytester"]


def test_a_miss_fails_and_a_known_miss_is_an_expected_failure(pytester):
    pytester.makeconftest((ROOT / "benchmarks/conftest.py").read_text())
    pytester.makepyfile(
        """
        def test_met(figure): figure("a", 2, "x", least=2, known_miss="it was slow")
        def test_under(figure): figure("b", 1, "x", least=2)
        def test_over(figure): figure("c", 3, "x", most=2)
        def test_not_a_number(figure): figure("d", float("nan"), "x", most=2)
        def test_known(figure): figure("e", 3, "x", most=2, known_miss="it is slow")
        def test_known_and_new(figure):
            figure("f", 3, "x", most=2, known_miss="it is slow")
            figure("g", 3, "x", most=2)
        """
    )
    pytester.runpytest_inprocess("-p", "no:benchmark").assert_outcomes(
        passed=1, failed=4, xfailed=1
    )


MODULES = [*ROOT.glob("benchmarks/*.py"), *ROOT.glob("benchmarks/results/*.py")]


@pytest.mark.parametrize("path", sorted(path.relative_to(ROOT) for path in MODULES), ids=str)
def test_a_benchmark_still_finds_what_it_imports(path):
    assert importlib.import_module(".".join(path.with_suffix("").parts)).__doc__
