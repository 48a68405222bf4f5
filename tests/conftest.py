import functools
import gc
import itertools
import os
import tempfile
from unittest import mock

os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # test processes share the cores
os.environ.setdefault("OMP_NUM_THREADS", "1")  # on a miniature, a second one only costs time
os.environ["ADAZETA_CACHE"] = (_cache := tempfile.TemporaryDirectory()).name

import pytest
import torch
from hypothesis import settings

GPU = torch.cuda.is_available()
if not GPU:
    os.environ["TRITON_INTERPRET"] = "1"  # read when Triton is first imported

with mock.patch("huggingface_hub.constants.HF_HUB_OFFLINE", True):
    import bitsandbytes  # noqa: F401  With bf16 units, its import asks the hub for a kernel.

from adazeta.cli.main import main
from adazeta.kernels.layout import KERNEL_DTYPES
from adazeta.models import quantized
from adazeta.ops import backend as backends
from adazeta.ops import matmul, native, quantized_matmul
from adazeta.settings import flag
from tests.support import ENCODERS, reviews, tiny_model, tiny_tokenizer, write_jsonl

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def stand_in_for_one_kind_of_host():
    """Whatever this host is, `--dtype auto` means fp32 with no integer matmul, and 16 bits mean
    torch's 16-bit matmul.

    The rates go into the cache on disk, where the processes that tests start find them too.
    """
    measure, threads = matmul._measure, torch.get_num_threads()

    def rates(names, dtype):
        if dtype == torch.float32:
            return measure(names, dtype)
        return {name: 2e-3 if name == "torch" else 1e-3 for name in names}

    matmul._measure = rates
    quantized_matmul._rates = lambda _, __, floats, ___: {"integer": 1, floats: 2}
    for count in (1, 2, threads):
        torch.set_num_threads(count)
        for dtype in (torch.bfloat16, torch.float16):
            matmul.cpu_rates.__wrapped__(dtype, "auto")
        for dtype, *rest in itertools.product(KERNEL_DTYPES, matmul.MATMULS, (False, True)):
            quantized_matmul.integers_are_faster.__wrapped__(dtype, "auto", *rest)


quantized.library()  # before a test imports bitsandbytes itself, which would ask the hub
stand_in_for_one_kind_of_host()


def pytest_collection_finish():
    gc.freeze()  # or each full collection goes over all of torch and transformers


def forget_backends():
    backends.resolve.cache_clear()
    backends._warn_once.cache_clear()
    native.cpu_kernels.cache_clear()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def blank_plots(request, monkeypatch):
    """Drawing a report takes longer than a miniature's run. Mark a test `plots` to keep that."""
    if not request.node.get_closest_marker("plots"):
        monkeypatch.setattr("adazeta.reports.plots._svg", lambda *args: b"")


@pytest.fixture
def no_hub(monkeypatch):
    """For tests of names that the hub does not have, which should not be sent to it."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)


@pytest.fixture
def fresh_backends():
    forget_backends()
    yield
    forget_backends()


@pytest.fixture(params=["reference", *native.CPU_BUILDS, "triton"])
def backend(request, monkeypatch, fresh_backends):
    """Each backend in turn, and each build of the native one. Tensors go to its device."""
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)  # so that the kernels share out their work
    name = request.param
    if name in native.CPU_BUILDS:
        if name not in native.runnable_builds():
            pytest.skip(f"this processor cannot run the {name} build")
        monkeypatch.setenv("ADAZETA_CPU", name)
        name = "native"
    if name == "triton":
        pytest.importorskip("triton")
    return name


@pytest.fixture
def device(backend):
    return torch.device("cuda:0" if GPU and backend == "triton" else "cpu")


@pytest.fixture(scope="session")
def model_folder(tmp_path_factory):
    """Makes a folder with a miniature model and its tokenizer, once for each set of arguments."""

    @functools.cache
    def make(family="llama", **options):
        folder = tmp_path_factory.mktemp(family)
        tiny_model(family, **options).save_pretrained(folder)
        tiny_tokenizer(masked=family in ENCODERS).save_pretrained(folder)
        return folder

    return make


@pytest.fixture
def llama(model_folder):
    return model_folder()


@pytest.fixture
def data(tmp_path):
    return write_jsonl(tmp_path / "reviews.jsonl", reviews())


@pytest.fixture
def cli(capsys):
    """Runs a command, checks its exit code, and returns what it printed."""

    def run(*words, code=0, **flags):
        for name, value in flags.items():
            words += (flag(name),) if value is True else (flag(name), value)
        capsys.readouterr()
        found = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert found == code, printed.err
        return printed

    return run
