"""Reading a prompt, beside llama.cpp on the same model, weight type and threads."""

from functools import partial

import pytest
import torch

from adazeta.data.example import Example
from adazeta.engine.open import open_engine
from adazeta.models.gguf_cache import converted
from adazeta.models.loading import load_model
from adazeta.settings import CommonSettings
from benchmarks import assets, workloads

TOKENS = 512
# By llama.cpp's name for the type: our settings, and the least share of its speed that we want.
TYPES = {
    "F32": ({"dtype": "float32"}, 1.0),
    "F16": ({"dtype": "float16"}, 1.0),
    "Q8_0": ({"dtype": "float32", "quantize": "int8"}, 1 / 1.2),
}


@pytest.mark.parametrize("kind", TYPES)
def test_tokens_a_second(kind, download, race, figure, tmp_path):
    llama_cpp = pytest.importorskip("llama_cpp")
    (settings, least), source = TYPES[kind], download(assets.smollm2_gguf)
    path, threads = workloads.gguf_as(source, kind, tmp_path), torch.get_num_threads()
    options = {"n_ctx": TOKENS, "n_batch": TOKENS, "n_threads_batch": threads, "verbose": False}
    loaded = load_model(
        CommonSettings(model=converted(source, torch.float32), device="cpu", **settings)
    )
    text = " ".join(row["text"] for row in assets.movie_reviews()[:60])
    example = Example(loaded.tokenizer.encode(text)[:TOKENS], [[5], [6]])

    def read(theirs):
        theirs.reset()
        theirs.eval(example.prompt)

    rivals = {
        name: partial(read, llama_cpp.Llama(str(path), flash_attn=flash, **options))
        for name, flash in (("plain attention", False), ("flash attention", True))
    }
    with open_engine(loaded.model, budget=loaded.budget) as engine:
        times = race(lambda: engine.scores([example]), rivals, rounds=2)
    best = min(rivals, key=times.median)
    rates = " against ".join(f"{TOKENS / times.median(name):,.0f}" for name in ("ours", best))
    label = f"a prompt of {TOKENS} tokens, {kind}, speed over llama.cpp's"
    figure(label, times.ratio(best, "ours"), "x", f"{rates} tokens/s, {best}", least=least)
