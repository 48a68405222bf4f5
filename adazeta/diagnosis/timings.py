"""Is it fast? Steps and decoding beside peft's and transformers', and the paper's kernels beside
the device's copy rate. A rival's loss must agree with ours.
"""

from __future__ import annotations

import gc
import importlib.util
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.diagnosis import models
from adazeta.diagnosis.figures import Bench, Figure
from adazeta.diagnosis.usual import make_usual, usual_loss, usual_step
from adazeta.engine.engine import row_losses
from adazeta.engine.generate import Decoder, Limits, Request
from adazeta.engine.gradients import SweepGradients
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.open import open_engine
from adazeta.integrations.trainer_step import FastOptimizer
from adazeta.kernels.layout import Draw, TensorTable
from adazeta.models.budget import Budget
from adazeta.models.quantized import is_quantized
from adazeta.nn.inject import adapter_parameters, add_adapters
from adazeta.nn.tt import FusedTTAdapter
from adazeta.ops.noise import noise
from adazeta.optim.zo import ZOOptimizer
from adazeta.runtime.ranks import Ranks

_LR = 1e-6  # the update is part of a step, but the losses should stay comparable
_SAME_LOSS = 0.05  # a stock model rounds its logits to 16 bits
_DECODED_ROWS, _PROMPT = (1, 16), 8
_SHORT_ROWS, _SHORT_LENGTH = 16, 32  # about those of the paper's SST-2
Steps = Iterator[Figure]


def _free() -> None:
    gc.collect()
    torch.cuda.empty_cache()


class _Race:
    """Times contenders on one shape, and keeps their figures to set each beside ours."""

    def __init__(self, name: str, bench: Bench) -> None:
        self.name, self.bench = name, bench
        self.times, self.losses = dict[str, float](), dict[str, float]()

    def rate(self, what: str, work: Callable[[], object], tokens: int) -> Steps:
        is_gpu = self.bench.device.type == "cuda"
        if is_gpu:
            work()  # a kernel's first use takes memory for its check
            torch.cuda.reset_peak_memory_stats()
        self.times[what] = self.bench.seconds(work)
        note = f"{torch.cuda.max_memory_allocated() / 1e9:.1f} GB" if is_gpu else ""
        yield Figure(f"{self.name}: {what}", tokens / self.times[what], "tokens/s", note=note)
        yield from self.bench.profiled(f"{self.name}: {what}", work)

    def step(self, what: str, step: Callable[[], Tensor], tokens: int) -> Steps:
        self.losses[what] = float(step())
        yield from self.rate(what, step, tokens)

    def ratio(self, ours: str, theirs: str) -> Steps:
        if not {ours, theirs} <= self.times.keys():
            return
        what = f"{self.name}: {ours}, over {theirs}"
        yield Figure(what, self.times[theirs] / self.times[ours], "x")
        if ours in self.losses:
            difference = abs(self.losses[ours] - self.losses[theirs])
            yield Figure(f"{what}: the losses' difference", difference, "", difference < _SAME_LOSS)

    def if_it_fits(self, what: str, figures: Steps) -> Steps:
        try:
            yield from figures
        except torch.OutOfMemoryError:
            yield Figure(f"{self.name}: {what}", None, note="it does not fit this device")
        _free()


def _ours(race: _Race, kind: str, rows: Sequence[list[int]]) -> Steps:
    bench = race.bench
    model = models.of_shape(race.name, torch.bfloat16, bench)
    model = models.with_loras(models.in_q4_k(model) if kind == "Q4_K" else model)
    _free()
    budget = Budget.beside_weights(model.config, bench.device, is_quantized(model))
    examples = [Example(row[:1], [row[1:]]) for row in rows]
    with open_engine(model, in_place=True, budget=budget, integers=True) as engine:
        assert isinstance(engine, LaneEngine)
        optimizer, sweep = FastOptimizer(model, _LR, 0.0, Ranks()), SweepGradients(engine)

        def step() -> Tensor:
            loss = optimizer.measure(sweep, examples)
            optimizer.step()
            return loss

        def decode(count: int) -> None:
            prompts = (Example(models.tokens(model, _PROMPT), []) for _ in range(count))
            Decoder(engine, Limits(bench.scale.new_tokens, ())).run(list(map(Request, prompts)))

        yield from race.step(f"the default's step, {kind}", step, sum(map(len, rows)))
        for count in _DECODED_ROWS:
            what, tokens = f"decoding {count} at a time, {kind}", count * bench.scale.new_tokens
            yield from race.rate(what, partial(decode, count), tokens)


def _generate(race: _Race) -> Steps:
    model, new = models.of_shape(race.name, torch.bfloat16, race.bench), race.bench.scale.new_tokens
    for count in _DECODED_ROWS:
        ids = torch.tensor([models.tokens(model, _PROMPT)] * count, device=model.device)
        work = partial(model.generate, ids, min_new_tokens=new, max_new_tokens=new, do_sample=False)
        yield from race.rate(f"transformers' generate, {count} at a time", work, count * new)


def _peft(race: _Race, what: str, rows: Sequence[list[int]]) -> Steps:
    """It has SDPA, autocast, a fused AdamW and no checkpointing."""
    import peft

    device, model = race.bench.device, models.of_shape(race.name, torch.bfloat16, race.bench)
    if "Liger" in what:
        liger = importlib.import_module("liger_kernel.transformers")
        liger._apply_liger_kernel_to_instance(model=model)
    config = peft.LoraConfig(r=models.RANK, lora_alpha=models.RANK, target_modules="all-linear")
    tuned, ids = peft.get_peft_model(model, config).train(), torch.tensor(rows, device=device)
    trained = [tensor for tensor in tuned.parameters() if tensor.requires_grad]
    optimizer = torch.optim.AdamW(trained, _LR, weight_decay=0.0, fused=True)

    def step() -> Tensor:
        with torch.enable_grad():
            with torch.autocast(device.type, torch.bfloat16):
                loss: Tensor = tuned(input_ids=ids, labels=ids, use_cache=False).loss
            loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        return loss.detach()

    yield from race.step(what, step, ids.numel())


def default_step(name: str, count: int, bench: Bench) -> Steps:
    """A step is on `count` rows, all of whose tokens are learned."""
    race, least = _Race(name, bench), models.SHAPES[name][1][-1] // bench.scale.narrowing
    rows = torch.randint(3, least, (count, bench.scale.length)).tolist()
    for kind in "bf16", "Q4_K":
        yield from race.if_it_fits(kind, _ours(race, kind, rows))
    rivals = {"peft's step": "peft"}
    if bench.device.type == "cuda":
        rivals["peft's step with Liger"] = "liger_kernel"
    for what, package in rivals.items():
        if importlib.util.find_spec(package) is None:
            yield Figure(f"{name}: {what}", None, note=f"{package} is not installed")
            continue
        yield from race.if_it_fits(what, _peft(race, what, rows))
        yield from race.ratio("the default's step, bf16", what)
    yield from race.if_it_fits("transformers' generate", _generate(race))


def _both_papers_steps(race: _Race) -> Steps:
    bench, length = race.bench, min(_SHORT_LENGTH, race.bench.scale.length)
    dtype = torch.float16 if bench.device.type == "cuda" else torch.float32
    model = add_adapters(models.of_shape(race.name, dtype, bench))
    rows = [Example(models.tokens(model, length), [[3], [4]], i % 2) for i in range(_SHORT_ROWS)]
    budget, tokens = Budget.beside_weights(model.config, bench.device), _SHORT_ROWS * length
    state = [tensor.clone() for tensor in adapter_parameters(model)]
    with open_engine(model, in_place=True, budget=budget) as engine:
        race.losses["the paper's step"] = float(row_losses(engine.scores(rows), rows).mean())
        step = partial(ZOOptimizer(adapter_parameters(model), _LR).step, engine.closure(rows))
        yield from race.rate("the paper's step", step, tokens)
    for tensor, first in zip(adapter_parameters(model), state, strict=True):
        tensor.copy_(first)
    race.losses["MeZO's usual step"] = float(usual_loss(make_usual(model), rows))
    yield from race.rate("MeZO's usual step", partial(usual_step, model, rows, _LR), tokens)
    yield from race.ratio("the paper's step", "MeZO's usual step")


def papers_step(bench: Bench) -> Steps:
    race = _Race("Llama-2-7B", bench)
    yield from race.if_it_fits("the paper's step", _both_papers_steps(race))


def papers_kernels(bench: Bench) -> Steps:
    """Each reads and writes as many bytes as the copy that it is set beside."""
    width, tokens = 4096 // bench.scale.narrowing, 16 * bench.scale.length
    x = torch.randn(tokens, width, dtype=torch.bfloat16, device=bench.device)
    weights, step = x.float().flatten(), torch.full((1, 1), 1e-3, device=bench.device)
    contenders = {
        "FusedTTAdapter in bf16": (x, partial(FusedTTAdapter(width).to(bench.device), x)),
        "the noise": (weights, partial(noise, TensorTable([weights], [0]), step, Draw(0, 0))),
    }
    for what, (tensor, work) in contenders.items():
        copy = bench.seconds(partial(torch.empty_like(tensor).copy_, tensor), calls=10)
        note = f"a copy moves {2 * tensor.nbytes / copy / 1e9:,.0f} GB/s"
        share = copy / bench.seconds(work, calls=10)
        yield Figure(f"{what}, of the copy rate", share, "%", note=note)
        yield from bench.profiled(what, work)
