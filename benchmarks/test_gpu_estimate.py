"""The default's step on Llama-3-8B and an H100, beside peft's. It is calculated, and not measured.

Both steps run here at the real widths, on a short row and in one and two blocks. Each call is
costed for 4,096 tokens as the longer of its arithmetic and its memory traffic. The host's time,
the update and caches are left out on both sides.
"""

import collections
import dataclasses
import math
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from adazeta.data.example import Example
from adazeta.diagnosis import models
from adazeta.diagnosis.figures import SCALES, Bench
from adazeta.engine import head
from adazeta.engine.engine import row_losses
from adazeta.engine.gradients import SweepGradients
from adazeta.engine.open import open_engine
from adazeta.kernels.layout import Rows
from adazeta.models.budget import Budget
from adazeta.ops import backend, native
from tests.engine import cuda_stand_ins

TOKENS, TRACED, BLOCKS = 4096, 176, 32  # no weight has a side of 176
FLOPS, BYTES = 800e12, 2.7e12  # 80% of an H100's peaks: dense bf16, and its memory
SCORES = 32 * TOKENS**2 / 2  # in a block
# Flash attention takes 28 ms backward in all blocks, and two fifths of that forward.
FLASH = 1.4 * 28e-3 / BLOCKS
# Ours: warp instructions for each score (tests/kernels/compile_for_gpus.py), forward and backward.
# 132 processors issue four in a cycle at 1.75 GHz, and we assume that they do so half of the time.
OUR_ATTENTION = SCORES * (1.6 + 1.9) / (132 * 4 * 1.75e9 / 2)
MATMULS = "mm", "addmm", "addmm_", "bmm"


class Costs(TorchDispatchMode):
    """Adds up seconds by kind of work. What does not grow with the tokens is too small to count."""

    def __init__(self):
        super().__init__()
        self.seconds = collections.Counter()

    def add(self, kind, tensors, flops=0):
        nbytes = sum(t.nbytes for t in tensors if isinstance(t, torch.Tensor) and TRACED in t.shape)
        self.seconds[kind] += max(flops / FLOPS, nbytes / BYTES) * TOKENS / TRACED

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, result = func.overloadpacket.__name__, func(*args, **(kwargs or {}))
        tensors = tree_leaves((args[name in ("copy_", "zero_") :], result))
        if name in MATMULS:
            a, b = [each for each in args if isinstance(each, torch.Tensor)][-2:]
            is_thin = min(*a.shape[-2:], b.shape[-1]) <= models.RANK
            self.add("LoRA" if is_thin else "matmuls", tensors, 2 * a.numel() * b.shape[-1])
        elif "attention" not in name and "empty" not in name:
            is_free = func.is_view or name == "_unsafe_view"
            self.add("the rest", [] if is_free else tensors)
        return result

    def of_kernel(self, op, *args):
        tensors = [each.data if isinstance(each, Rows) else each for each in tree_leaves(args)]
        if op == "lora":  # x for each LoRA, and y both ways
            self.add("LoRA", [args[0].data] * len(args[1]) + [args[2].data] * 2)
        elif op == "lora_backward":  # x and the gradient twice, and x's gradient both ways
            self.add("LoRA", [args[0].data] * 4 * len(args[1]) + [args[2].data] * 2)
        else:  # an op that adds reads its output too, and attention makes copies in fp16
            adds = args[0] == "add" or args[-1] is True
            again = [args[2 + (op != "rowwise")].data] if adds else []
            self.add("the rest", tensors + again + tensors * (op == "attention_backward"))


def model_of(blocks):
    bench = Bench(torch.device("cpu"), dataclasses.replace(SCALES["full"], blocks=blocks))
    with mock.patch("transformers.PreTrainedModel._init_weights"), torch.no_grad():
        model = models.of_shape("Llama-3-8B", torch.bfloat16, bench)
    return model


def ours(blocks):
    model, costs = models.with_loras(model_of(blocks)), Costs()
    examples = [Example([3], [models.tokens(model, TRACED)])]

    def costed(op):
        kernel = getattr(native.CpuKernels, op)
        return lambda self, *args: costs.of_kernel(op, *args) or kernel(self, *args)

    with (
        mock.patch.multiple(native.CpuKernels, **{op: costed(op) for op in backend.OPS}),
        mock.patch.dict(head._LOGITS_AT_ONCE, cpu=head._LOGITS_AT_ONCE["cuda"] * 256 // TOKENS),
        cuda_stand_ins.libraries(),
        mock.patch("adazeta.engine.lanes.graphs", mock.Mock()),  # so that weights are joined
    ):
        backend.resolve.cache_clear()
        with open_engine(model, "auto", "torch", True, Budget(TOKENS, 1 << 32)) as engine:
            (sweep := SweepGradients(engine)).start()
            costs.seconds.clear()
            with costs:
                sweep.add(examples, lambda scores, _: row_losses(scores, examples).sum())
    backend.resolve.cache_clear()
    return costs.seconds + collections.Counter(attention=blocks * OUR_ATTENTION)


def pefts(blocks):
    """Its LoRAs are in bf16, which spares it many casts."""
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(r=models.RANK, target_modules="all-linear")
    model = peft.get_peft_model(model_of(blocks), config, autocast_adapter_dtype=False)
    ids = torch.tensor([models.tokens(model, TRACED)])
    with torch.enable_grad(), Costs() as costs:
        model(input_ids=ids, labels=ids, use_cache=False).loss.backward()
    return costs.seconds + collections.Counter(attention=blocks * FLASH)


@pytest.mark.slow
def test_the_8b_step(figure):
    totals = {}
    for side in ours, pefts:
        one, two = side(1), side(2)
        parts = {k: round(1e3 * (one[k] + (BLOCKS - 1) * (two[k] - one[k]))) for k in sorted(two)}
        totals[side] = sum(parts.values())
        figure(
            f"{side.__name__}: an 8B step on an H100, calculated, in ms", totals[side], "", parts
        )
        assert math.isclose(parts["matmuls"], 154, rel_tol=0.05)  # 123 T operations
    figure("default: speed-up over peft, calculated", totals[pefts] / totals[ours], "x", least=1)
