"""A call that loads a model leaves none behind, so that the next one has its room."""

import gc
import math

import pytest
import transformers

from adazeta import export_adapters, finetune
from adazeta.runtime import memory


@pytest.fixture
def models_left(monkeypatch):
    """Counts the new ones, while Python collects nothing by itself and a miniature is large."""

    def count():
        return sum(
            issubclass(type(each), transformers.PreTrainedModel) for each in gc.get_objects()
        )

    monkeypatch.setattr(memory, "_HEAP_SLACK", -math.inf)
    gc.collect()
    gc.disable()
    before = count()
    yield lambda: count() - before
    gc.enable()


@pytest.mark.parametrize("flags", [{}, {"recipe": "forward"}, {"dry_run": True}], ids=str)
def test_a_run(flags, llama, data, tmp_path, models_left):
    finetune(llama, tmp_path / "run", train=data, steps=1, **flags)
    assert models_left() == 0


@pytest.mark.parametrize("format", ["peft", "merged"])
def test_an_export(format, llama, data, tmp_path, models_left):
    finetune(llama, tmp_path / "run", train=data, steps=1)
    export_adapters(llama, tmp_path / "run", format, tmp_path / "exported")
    assert models_left() == 0
