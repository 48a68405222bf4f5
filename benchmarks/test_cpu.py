"""What a laptop gets: steps beside peft's and beside the processor's own rate, threads on a busy
machine, and decoding beside llama.cpp's.

For a processor with AVX2 alone, run it with ONEDNN_MAX_CPU_ISA=AVX2 ADAZETA_CPU=avx2.
"""

import contextlib
import os
import subprocess
import sys
from functools import partial

import psutil
import pytest
import torch
from numpy.ctypeslib import as_array

from adazeta.data.example import Example
from adazeta.engine.generate import Decoder, Limits, Request
from adazeta.engine.open import open_engine
from adazeta.methods.losses import RowLoss
from adazeta.models.budget import Costs
from adazeta.models.loading import load_model
from adazeta.settings import CommonSettings
from benchmarks import assets, workloads
from benchmarks.peft_lora import PeftLoRA
from benchmarks.results.jobs import model_path, rival_dtype

PROMPT, ANSWER = 100, 120  # tokens of a step's one row, as in GSM8K
LR = 1e-7


@pytest.fixture
def default_step(monkeypatch):
    """Gives the loaded model, a step's examples, and the default recipe's step on them."""
    monkeypatch.setattr(RowLoss, "examples", lambda self, rows: rows)
    with contextlib.ExitStack() as stack:

        def opened(name, **flags):
            loaded = load_model(CommonSettings(model=name, device="cpu"))
            text = " ".join(row["text"] for row in assets.timed_reviews()[:30])
            tokens = loaded.tokenizer.encode(text)
            examples = [Example(tokens[:PROMPT], [tokens[PROMPT : PROMPT + ANSWER]])]
            learner = workloads.learner(stack, loaded, "sst2", lr=LR, **flags)
            return loaded, examples, partial(learner.step, examples, 1, 1.0)

        yield opened


@pytest.mark.slow
@pytest.mark.parametrize("size", ["360M", "1.7B"])
def test_a_step_on_every_block_against_peft(size, default_step, race, figure):
    _, examples, step = default_step(model_path(size), layers="all")
    stock = load_model(CommonSettings(model=model_path(size), dtype=rival_dtype(), device="cpu"))
    peft = PeftLoRA(stock.model, LR)
    assert step().loss == pytest.approx(peft.step(examples), rel=0.02)
    times = race(step, {"peft": partial(peft.step, examples)}, 3, warm=True)
    rates = (f"{(PROMPT + ANSWER) / times.median(name):.0f}" for name in ("ours", "peft"))
    label, detail = (
        f"default: speed-up over peft in {rival_dtype()}, {size}",
        " against ".join(rates),
    )
    reason = "bytes multiply only twice as fast as bf16" if rival_dtype() == "bfloat16" else None
    figure(label, times.ratio("peft", "ours"), "x", f"{detail} tokens/s", 2.5, known_miss=reason)


@pytest.mark.slow
def test_useful_work_from_a_gguf_file(default_step, race, figure):
    """That is a forward pass of all blocks, and a backward pass of the adapted ones."""
    loaded, _, step = default_step(model_path("1.7B-Q4_K_M"))
    costs, config = Costs.of(loaded.model.config), loaded.model.config
    useful = 2 * (PROMPT + ANSWER) * costs.weights * costs.blocks * 1.75
    useful += 4 * ANSWER * config.vocab_size * config.hidden_size
    x, weights = torch.ones(512, 2048, dtype=torch.int8), torch.ones(8192, 2048, dtype=torch.int8)
    calls = round(useful / (2 * len(x) * weights.numel()))
    multiply = partial(torch._int_mm, x, weights.T, out=torch.zeros(512, 8192, dtype=torch.int32))
    times = race(step, {"int8": lambda: [multiply() for _ in range(calls)]}, 3)
    detail = f"{(PROMPT + ANSWER) / times.median('ours'):.0f} tokens/s"
    reason = "in this memory most blocks run twice, and each run rounds the weights anew"
    label = "default: useful work from Q4_K_M, of the int8 matmul's rate"
    figure(label, times.ratio("int8", "ours"), "%", detail, 0.85, known_miss=reason)


@contextlib.contextmanager
def two_cores(one_is_busy):
    own = psutil.Process()
    if not hasattr(own, "cpu_affinity") or len(usual := own.cpu_affinity()) < 2:
        pytest.skip("it needs two cores that it can keep to")
    with contextlib.ExitStack() as undo:
        undo.callback(torch.set_num_threads, torch.get_num_threads())
        for thread in own.threads():
            os.sched_setaffinity(thread.id, usual[:2])
            undo.callback(os.sched_setaffinity, thread.id, usual)
        if one_is_busy:
            undo.callback(subprocess.Popen([sys.executable, "-c", "while True: pass"]).kill)
        yield


@pytest.mark.parametrize(("machine", "least"), [("idle", 1.85), ("with a busy core", 1.0)])
@pytest.mark.parametrize("size", ["135M", workloads.slow("1.7B")])
def test_two_threads(size, machine, least, default_step, race, figure):
    _, _, step = default_step(assets.timed_model() if size == "135M" else model_path(size))

    def on(threads):
        torch.set_num_threads(threads)
        return step().loss

    with two_cores(one_is_busy=machine != "idle"):
        assert on(2) == pytest.approx(on(1), rel=1e-2)
        times = race(
            partial(on, 2), {"one": partial(on, 1)}, 15 if size == "135M" else 3, warm=True
        )
    label, detail = f"default: two threads over one, {size}, {machine}", times.text("ours", "one")
    reason = (
        "a small model's pieces are shorter than a turn on the core" if size == "135M" else None
    )
    reason = "Python and the small kernels run on one thread" if machine == "idle" else reason
    figure(label, times.ratio("one", "ours"), "x", detail, least, known_miss=reason)


@pytest.mark.slow
@pytest.mark.parametrize("sequences", [1, 16])
@pytest.mark.parametrize("size", ["360M", "1.7B"])
def test_decoding_against_llama_cpp(size, sequences, race, figure):
    """llama-cpp-python must have been built for this host, as pip does."""
    llama_cpp = pytest.importorskip("llama_cpp")
    path, steps, threads = model_path(f"{size}-Q4_K_M"), 16, torch.get_num_threads()
    loaded, options = (
        load_model(CommonSettings(model=path)),
        llama_cpp.llama_context_default_params(),
    )
    options.n_threads = options.n_threads_batch = threads
    options.n_seq_max, options.n_ctx, options.kv_unified = sequences, 512, True
    theirs = llama_cpp.Llama(path, n_ctx=32, verbose=False)
    context = llama_cpp.llama_init_from_model(theirs.model, options)
    batch, firsts, found = (
        llama_cpp.llama_batch_init(sequences, 0, 1),
        range(500, 500 + sequences),
        {},
    )

    def by_llama_cpp():
        llama_cpp.llama_memory_clear(llama_cpp.llama_get_memory(context), False)
        written, batch.n_tokens = [list(firsts)], sequences
        for step in range(steps):
            for at, token in enumerate(written[-1]):
                batch.token[at], batch.pos[at], batch.logits[at] = token, step, True
                batch.n_seq_id[at], batch.seq_id[at][0] = 1, at
            assert not llama_cpp.llama_decode(context, batch)
            shape = sequences, theirs.n_vocab()
            written.append(as_array(llama_cpp.llama_get_logits(context), shape).argmax(1).tolist())
        found["theirs"] = written[1]

    with open_engine(loaded.model, in_place=True, budget=loaded.budget, integers=True) as engine:

        def ours():
            requests = [Request(Example([token], [])) for token in firsts]
            with torch.no_grad():
                Decoder(engine, Limits(steps, ())).run(requests)
            found["ours"] = [request.answer[0] for request in requests]

        by_llama_cpp()
        times = race(ours, {"llama.cpp": by_llama_cpp}, 5)
    assert sum(map(int.__eq__, found["ours"], found["theirs"])) >= sequences // 2
    rates = (f"{sequences * steps / times.median(name):.1f}" for name in ("ours", "llama.cpp"))
    label = f"decoding {sequences} from Q4_K_M, {size}, over llama.cpp"
    reason = "each token passes through Python"
    figure(
        label,
        times.ratio("llama.cpp", "ours"),
        "x",
        f"{' against '.join(rates)} tokens/s",
        1,
        known_miss=reason,
    )
