"""Timings are noisy, so every figure is a ratio of contenders that take turns in one run."""

import statistics
import time

import pytest
import torch

from adazeta.runtime.hardware import describe, pick_device
from benchmarks import assets
from benchmarks.figures import Figures

LINES = []


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow") and "slow" not in config.option.markexpr:
            item.add_marker(pytest.mark.skip("it takes long: ask with -m slow"))


@pytest.fixture(scope="session")
def device():
    return pick_device("auto")


@pytest.fixture(autouse=True)
def forward_only():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


@pytest.fixture(scope="session")
def download():
    def fetch(asset):
        try:
            return asset()
        except assets.DownloadError as error:
            pytest.skip(str(error))

    return fetch


class Times(dict):
    def ratio(self, slow, fast):
        return statistics.median(a / b for a, b in zip(self[slow], self[fast], strict=True))

    def median(self, name):
        return statistics.median(self[name])

    def text(self, *names):
        return " against ".join(f"{1e3 * self.median(name):,.3f} ms" for name in names)


@pytest.fixture
def race(benchmark, device):
    """Times `ours` under pytest-benchmark, and each rival before each of its rounds."""

    def run(ours, rivals, rounds, calls=1, warm=False, clock=time.perf_counter):
        times = Times({name: [] for name in ("ours", *rivals)})

        def timed(name, function):
            start = clock()
            for _ in range(calls):
                function()
            if device.type == "cuda":
                torch.cuda.synchronize()
            times[name].append((clock() - start) / calls)

        def others():
            for name, function in rivals.items():
                timed(name, function)

        if not warm:
            ours()
        benchmark.pedantic(lambda: timed("ours", ours), setup=others, rounds=rounds)
        benchmark.extra_info.update({name: times.median(name) for name in times})
        return times

    return run


@pytest.fixture
def figure():
    return Figures()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Judge a benchmark's figures at its end, so that one miss does not hide the others."""
    outcome = yield
    if figures := item.funcargs.get("figure"):
        LINES.extend(figures.lines)
        figures.judge()
    return outcome


def pytest_terminal_summary(terminalreporter):
    if LINES:
        found = describe(pick_device("auto"))
        terminalreporter.section(f"{found.name}, {found.threads} threads")
        for line in LINES:
            terminalreporter.write_line(line)
