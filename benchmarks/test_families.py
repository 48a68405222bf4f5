"""The newer families at their real widths, beside a Llama with as many active weights; and each of
GGUF's types beside Q4_K. The files are made once (benchmarks/real_widths.py).
"""

import contextlib
import re
import time
from unittest import mock

import pytest
import torch
import transformers

from adazeta import add_adapters
from adazeta.data.example import Example
from adazeta.data.writing import write_records
from adazeta.demo import payments
from adazeta.engine.engine import row_losses
from adazeta.engine.open import open_engine
from adazeta.kernels.layout import FLOAT_TYPES, GGUF_TYPES
from adazeta.methods.lora import adapter_gradients, default_config
from adazeta.models.budget import Budget
from adazeta.models.gguf.file import GGUFFile
from adazeta.models.loading import load_model
from adazeta.models.structure import structure_of
from adazeta.settings import CommonSettings
from benchmarks import gguf_files, real_widths
from benchmarks.test_long_rows import peak

pytestmark = pytest.mark.slow

ROWS, LENGTH, DEPTH = 2, 256, 16
# On one thread, the processor's time leaves out what else the machine is doing.
CLOCK = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
TIMED = [name for name in real_widths.SHAPES if name.startswith(("Qwen", "Gemma"))]


def step_of(stack, model, budget):
    """The default's gradient for 512 tokens. Each row ends in a choice of two tokens, so that the
    head, which would take equally long on both sides, takes no time.
    """
    add_adapters(model, default_config(model))
    engine = stack.enter_context(open_engine(model, in_place=True, budget=budget, integers=True))
    gradients = adapter_gradients(model, engine, budget)
    rows = [Example(torch.randint(9, 9000, (LENGTH,)).tolist(), [[5], [6]]) for _ in range(ROWS)]

    def step():
        gradients.start()
        loss = gradients.add(rows, lambda s, at: row_losses(s, [rows[i] for i in at]).sum())
        assert loss.isfinite()

    return step


class Deepened(GGUFFile):
    """A file with its blocks over again. A step spares most of a Llama's last block and keeps the
    activations of a few, which would be much of a model that is cut short.
    """

    def __init__(self, name):
        super().__init__(name)
        count = self.values["block_count"]
        times = max(DEPTH // count, 1)
        for key, value in self.values.items():
            if isinstance(value, list) and len(value) == count and "rope" not in key:
                self.values[key] = value * times
        self.values["block_count"] *= times
        for name, tensor in list(self.tensors.items()):
            if found := re.fullmatch(r"blk\.(\d+)(.*)", name):
                numbers = range(int(found[1]), count * times, count)
                self.tensors |= {f"blk.{number}{found[2]}": tensor for number in numbers}


def step_on_a_file(stack, path, reader=GGUFFile):
    with mock.patch("adazeta.models.sources.GGUFFile", reader):
        loaded = load_model(CommonSettings(model=str(path), device="cpu"))
    return step_of(stack, loaded.model, loaded.budget)


def twin_of(config):
    """Return the sizes of a Llama as wide and as deep, its share of the other's active weights, and
    whether that is a mixture.
    """
    with torch.device("meta"):
        blocks = structure_of(transformers.AutoModelForCausalLM.from_config(config)).blocks
    chosen = getattr(config, "num_experts_per_tok", None) or getattr(config, "top_k_experts", None)
    active = sum(
        t[:chosen].numel() if ".experts." in n else t.numel() for n, t in blocks.named_parameters()
    )
    width, heads = config.hidden_size, config.hidden_size // 128
    attention = 2 * width * (width + 2 * 128)
    inner = round((active / len(blocks) - attention) / (3 * width * 256)) * 256
    sizes = {"hidden_size": width, "intermediate_size": inner, "num_hidden_layers": len(blocks)}
    sizes |= {"num_attention_heads": heads, "num_key_value_heads": 2}
    return sizes, len(blocks) * (attention + 3 * width * inner) / active, chosen is not None


def report(figure, name, kind, times, share, is_mixture):
    speed, detail = times.ratio("llama", "ours") / share, times.text("ours", "llama")
    reason = "the recurrence is much of so narrow a model" if name == "Qwen3.5-0.8B" else None
    if is_mixture:
        reason = "an expert gets so few tokens that reading its weights outlasts their product"
    label = f"{name}, {kind}: a step's speed beside a Llama's"
    figure(label, speed, "%", detail, 0.6 if is_mixture else 0.8, known_miss=reason)


@pytest.mark.parametrize("name", TIMED)
def test_a_step_on_a_file(name, race, figure):
    sizes, share, is_mixture = twin_of(real_widths.SHAPES[name].config())
    paths = real_widths.file_of(name), gguf_files.random_llama(f"like-{name}", **sizes)
    with contextlib.ExitStack() as stack:
        ours, llama = (step_on_a_file(stack, path, Deepened) for path in paths)
        times = race(ours, {"llama": llama}, rounds=3, clock=CLOCK)
    report(figure, name, "Q4_K_M", times, share, is_mixture)


@pytest.mark.parametrize("name", TIMED)
def test_a_step_in_bf16(name, race, figure):
    config = real_widths.SHAPES[name].config(vocab_size=9000, vocab_size_per_layer_input=9000)
    sizes, share, is_mixture = twin_of(config)
    with contextlib.ExitStack() as stack:
        ours, llama = (
            step_of(stack, real_widths.random_model(own), Budget.default(own, torch.device("cpu")))
            for own in (config, transformers.LlamaConfig(vocab_size=9000, **sizes))
        )
        times = race(ours, {"llama": llama}, rounds=5, clock=CLOCK)
    report(figure, name, "bf16", times, share, is_mixture)


@pytest.mark.parametrize("name", real_widths.SHAPES)
def test_peak_memory(name, figure, tmp_path):
    path = real_widths.file_of(name)
    rows, flags = payments(40), ["--steps", 2, "--max-new-tokens", 4, "--device", "cpu"]
    if "tokenizer.chat_template" not in GGUFFile(path).keys:  # its vocabulary is a stand-in
        texts = ([message["content"] for message in row["messages"]] for row in rows)
        rows = [{"prompt": prompt, "completion": reply} for prompt, reply in texts]
    write_records(tmp_path / "rows.jsonl", rows)
    flags += "--train", tmp_path / "rows.jsonl"
    most = peak("train", "--model", path, *flags, "--output", tmp_path / "run")
    label = f"{name}: peak memory beyond the file's size"
    beyond = most - path.stat().st_size / 1e9
    is_known = name in ("Qwen3.5-0.8B", "Gemma-4-26B-A4B")
    reason = is_known and "the libraries and a tokenizer of this size take 0.65 GB"
    figure(label, beyond, "GB", f"{most:.2f} GB in all", most=0.9, known_miss=reason)


@pytest.mark.parametrize("kind", sorted(GGUF_TYPES.keys() - FLOAT_TYPES.keys() - {"Q4_K"}))
def test_a_step_from_each_type(kind, race, figure):
    sizes = {"hidden_size": 2048, "intermediate_size": 8192, "num_hidden_layers": 2}
    paths = [gguf_files.random_llama("two-blocks", each, **sizes) for each in (kind, "Q4_K")]
    with contextlib.ExitStack() as stack:
        ours, usual = (step_on_a_file(stack, path) for path in paths)
        times = race(ours, {"Q4_K": usual}, rounds=5, clock=CLOCK)
    paths[0].unlink()
    bits = 8 * GGUF_TYPES[kind].nbytes / GGUF_TYPES[kind].weights
    speed = times.ratio("Q4_K", "ours")
    figure(f"a step's speed from {kind} beside Q4_K", speed, "%", least=0.7 if bits < 3 else 0.85)
