"""Timings are noisy, so every figure is a ratio of contenders that take turns in one run."""

import os
import statistics
import time

os.environ["HF_HUB_OFFLINE"] = "1"

import pytest
import torch

from adazeta.training.host import hardware, pick_device
from benchmarks import assets

FIGURES = []


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow") and "slow" not in config.option.markexpr:
            item.add_marker(pytest.mark.skip("it takes long and 14 GB of disk: ask with -m slow"))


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

    def run(ours, rivals, rounds, calls=1, warm=False):
        times = Times({name: [] for name in ("ours", *rivals)})

        def timed(name, function):
            start = time.perf_counter()
            for _ in range(calls):
                function()
            if device.type == "cuda":
                torch.cuda.synchronize()
            times[name].append((time.perf_counter() - start) / calls)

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
    def add(name, value, unit, detail="", least=None, most=None):
        shown = {"x": "{:.2f}x", "%": "{:.1%}", "": "{:g}"}[unit].format
        verdict = ""
        if least is not None:
            verdict = f"{'met' if value >= least else 'MISSED'}: {shown(least)} or more"
        if most is not None:
            verdict = f"{'met' if value <= most else 'MISSED'}: {shown(most)} or less"
        FIGURES.append(f"{name:<74} {shown(value):>8}  {verdict:<23} {detail}")

    return add


def pytest_terminal_summary(terminalreporter):
    if FIGURES:
        found = hardware(pick_device("auto"))
        terminalreporter.section(f"{found['name']}, {found['threads']} threads")
        for line in FIGURES:
            terminalreporter.write_line(line)
