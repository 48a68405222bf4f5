"""Reading a prompt, beside llama.cpp on the same file and threads."""

from functools import partial

import pytest
import torch

from adazeta.data.example import Example
from adazeta.engine.open import open_engine
from adazeta.models.loading import load_model
from adazeta.settings import CommonSettings
from benchmarks import assets, gguf_files, workloads

TOKENS = 512


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "kind"),
    [*(("135M", kind) for kind in ("F32", "F16", "Q8_0", "Q4_K_M")), ("1.7B", "Q4_K_M")],
)
def test_tokens_a_second(size, kind, race, figure, tmp_path):
    llama_cpp = pytest.importorskip("llama_cpp")
    path, threads = gguf_files.smollm2(size), torch.get_num_threads()
    path = path if kind == "Q4_K_M" else workloads.gguf_as(path, kind, tmp_path)
    options = {"n_ctx": TOKENS, "n_batch": TOKENS, "n_threads_batch": threads, "verbose": False}
    loaded = load_model(CommonSettings(model=str(path), device="cpu"))
    text = " ".join(row["text"] for row in assets.movie_reviews()[:60])
    example = Example(loaded.tokenizer.encode(text)[:TOKENS], [[5], [6]])

    def read(theirs):
        theirs.reset()
        theirs.eval(example.prompt)

    rivals = {
        name: partial(read, llama_cpp.Llama(str(path), flash_attn=flash, **options))
        for name, flash in (("plain attention", False), ("flash attention", True))
    }
    with open_engine(loaded.model, budget=loaded.budget, integers=True) as engine:
        times = race(lambda: engine.scores([example]), rivals, rounds=2)
    best = min(rivals, key=times.median)
    rates = " against ".join(f"{TOKENS / times.median(name):,.0f}" for name in ("ours", best))
    label = f"a prompt of {TOKENS} tokens, {size} in {kind}, speed over llama.cpp's"
    figure(label, times.ratio(best, "ours"), "x", f"{rates} tokens/s, {best}", least=1)
