"""Is it right? Each kernel against its reference, each family's gradients against autograd on the
stock model, and a whole run with a resume and its exports.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import signal
import tempfile
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from adazeta.data.example import Example
from adazeta.diagnosis import models
from adazeta.diagnosis.figures import Bench, Figure
from adazeta.engine.engine import row_losses
from adazeta.engine.gradients import SweepGradients, requiring_grad
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.open import open_engine
from adazeta.nn.inject import adapter_parameters
from adazeta.nn.lora import LoRA
from adazeta.nn.storage import WEIGHTS_FILE
from adazeta.ops import backend
from adazeta.ops.selfcheck import disagreement, relative_error
from adazeta.runtime.tensor_files import read_tensors
from adazeta.training.loop import Loop
from adazeta.training.run_files import read_run
from adazeta.workflows.export import export_adapters
from adazeta.workflows.finetune import finetune

_IN_FP32 = 1e-4
# In 16 bits a gradient may be off by this much, or by so many times the stock model's own error.
_IN_16_BITS, _TIMES_THE_STOCK_ERROR = 0.03, 2.0
_LARGE_LOGITS = 1e4


def kernels(bench: Bench) -> Iterator[Figure]:
    for op in backend.OPS:
        name, kernel = backend.resolve(op, "auto", bench.device)
        problem = disagreement(op, kernel, backend.reference, bench.device)
        yield Figure(f"{op}, by the {name} backend", None, passed=not problem, note=problem or "")


def _by_autograd(model: Any, examples: Sequence[Example]) -> Tensor:
    trained, total = adapter_parameters(model), torch.zeros((), device=model.device)
    with requiring_grad(trained), torch.enable_grad():
        for example in examples:
            ids = torch.tensor([*example.prompt, *example.answers[0]], device=model.device)
            logits = model(ids[None, :-1], use_cache=False).logits[0, len(example.prompt) - 1 :]
            total = total + torch.nn.functional.cross_entropy(logits.float(), ids[-len(logits) :])
        grads = torch.autograd.grad(total, trained, materialize_grads=True)
    return torch.cat([grad.flatten() for grad in grads])


def _by_the_engine(model: Any, examples: Sequence[Example]) -> Tensor:
    with open_engine(model, in_place=True) as engine:
        if not isinstance(engine, LaneEngine):
            raise RuntimeError("The fast engine does not run this model.")
        sweep = SweepGradients(engine)
        gradient = sweep.start()
        sweep.add(examples, lambda s, at: row_losses(s, [examples[i] for i in at]).sum())
        return gradient


def _gradient(bench: Bench, what: str, model: Any) -> Figure:
    """The adapters are on every block and are not zero, so that every kernel has a part in it."""
    exact = copy.deepcopy(model).float()
    for each in model, exact:
        torch.manual_seed(0)
        for lora in models.with_loras(each).modules():
            if isinstance(lora, LoRA):
                lora.up.normal_(std=0.02)
    longest = min(bench.scale.length, 300)
    examples = [
        Example(models.tokens(model, length), [models.tokens(model, length // 2 + 1)])
        for length in (longest, 3, longest // 2)
    ]
    expected, most, note = _by_autograd(exact, examples), _IN_FP32, ""
    if model.dtype != torch.float32:
        stock = relative_error(_by_autograd(model, examples), expected)
        most = max(_IN_16_BITS, _TIMES_THE_STOCK_ERROR * stock)
        note = f"the stock model's is {stock:.2g}"
    try:
        error = relative_error(_by_the_engine(model, examples), expected)
    except Exception:  # the next family may still work
        return Figure(what, None, passed=False, note=traceback.format_exc(-6))
    return Figure(f"{what}: the gradient's error", error, passed=error <= most, note=note)


def families(names: Sequence[str], bench: Bench) -> Iterator[Figure]:
    for name, dtype in itertools.product(names, (torch.bfloat16, torch.float32)):
        yield _gradient(bench, f"{name}, {dtype}", models.miniature(name, dtype, bench.device))


def hard_cases(bench: Bench) -> Iterator[Figure]:
    yield _gradient(
        bench, "llama, torch.float16", models.miniature("llama", torch.float16, bench.device)
    )
    model = models.in_q4_k(models.miniature("llama", torch.bfloat16, bench.device))
    yield _gradient(bench, "llama, Q4_K", model)
    model = models.miniature("llama", torch.bfloat16, bench.device)
    attention = model.model.layers[0].self_attn
    for weight in attention.q_proj.weight, attention.k_proj.weight:  # its inputs have an RMS of 1
        weight *= (_LARGE_LOGITS / 3) ** 0.5 / weight.float().norm(dim=1).mean()
    yield _gradient(bench, f"llama, attention logits of {_LARGE_LOGITS:.0e}", model)


@contextlib.contextmanager
def _interrupted_at(number: int) -> Iterator[None]:
    step, calls = Loop._step, itertools.count(1)

    def interrupting(*arguments: Any) -> Any:
        if next(calls) == number:
            signal.raise_signal(signal.SIGINT)
        return step(*arguments)

    with mock.patch.object(Loop, "_step", interrupting), contextlib.suppress(KeyboardInterrupt):
        yield


def whole_run(bench: Bench) -> Iterator[Figure]:
    """The report's plots are not drawn: they are no work of the device, and need matplotlib."""
    undrawn = mock.patch("adazeta.reports.plots._svg", return_value=b"")
    with tempfile.TemporaryDirectory() as name, undrawn:
        base, whole, resumed = (Path(name, part) for part in ("base", "whole", "resumed"))
        models.miniature("llama", torch.bfloat16, torch.device("cpu")).save_pretrained(base)
        models.byte_tokenizer().save_pretrained(base)
        rows = [{"prompt": f"Count on from {i}:", "completion": " no"} for i in range(12)]
        flags: dict[str, Any] = {"train": rows, "steps": 6, "max_new_tokens": 4}
        flags["device"] = str(bench.device)
        result = finetune(str(base), whole, **flags)
        share = result["metrics"]["loss"] / result["initial_metrics"]["loss"]
        yield Figure("finetune: the loss, beside its first", share, "%", share < 1)
        with _interrupted_at(3):
            finetune(str(base), resumed, **flags)
        was_stopped = (stopped := read_run(resumed).result) is not None and stopped.steps == 3
        finetune(str(base), resumed, resume=True, **flags)
        ours, theirs = (read_tensors(run / WEIGHTS_FILE)[0] for run in (whole, resumed))
        is_same = all(torch.equal(tensor, theirs[key]) for key, tensor in ours.items())
        yield Figure("a resumed run is the same, bit for bit", None, passed=was_stopped and is_same)
        for format in "peft", "merged":  # an export raises if its check fails
            found = export_adapters(base, whole, format, Path(name, format))
            yield Figure(f"export to {format}", found["difference"], "", True, found["verdict"])
