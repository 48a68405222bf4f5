"""Miniature models, and what transformers alone says about them."""

import contextlib
import importlib
import json
import multiprocessing
import os
from pathlib import Path

import pytest
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

from adazeta.data.example import Example
from adazeta.kernels.layout import Draw, TensorTable
from adazeta.ops.noise import noise
from benchmarks import llama_cpp_tools

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not SHARED.is_dir(), reason="the sample data sets are absent")

IN_CI = bool(os.environ.get("CI"))  # there, what a test lacks is a failure and no reason to skip


def llama_cpp_source_or_skip():
    if not (IN_CI or llama_cpp_tools.SOURCE.is_dir()):
        pytest.skip("llama.cpp's source is absent: make llama-cpp")


def llama_cpp_or_skip():
    return importlib.import_module("llama_cpp") if IN_CI else pytest.importorskip("llama_cpp")


@contextlib.contextmanager
def downloading(name):
    try:
        yield
    except OSError as error:
        if IN_CI:
            raise
        pytest.skip(f"{name} cannot be downloaded: {error}")


VOCAB = 320
SIZES = {"hidden_size": 48, "num_hidden_layers": 2, "num_attention_heads": 4, "vocab_size": VOCAB}
DECODER = {"intermediate_size": 60, "num_key_value_heads": 2, "head_dim": 12}
MIXED = {"sliding_window": 4, "layer_types": ["sliding_attention", "full_attention"]}
CONFIGS = {
    "llama": DECODER,
    "mistral": {**DECODER, "sliding_window": 5},
    "qwen2": {**DECODER, **MIXED, "use_sliding_window": True},
    "qwen3": {**DECODER, **MIXED, "use_sliding_window": True, "head_dim": 16},
    "gemma": DECODER,
    "gemma2": {**DECODER, **MIXED, "attn_logit_softcapping": 0.5, "final_logit_softcapping": 2.0},
    "gemma3_text": {**DECODER, **MIXED},
    "phi": {"intermediate_size": 60},
    "phi3": {**DECODER, "sliding_window": 5},
    "opt": {"ffn_dim": 60, "word_embed_proj_dim": 40},
    "gpt2": {},
    "bert": {"intermediate_size": 60},
    "roberta": {"intermediate_size": 60},
    "xlm-roberta": {"intermediate_size": 60},
}
ENCODERS = ["bert", "roberta", "xlm-roberta"]
KNOWN = list(CONFIGS)


def tiny_model(family="llama", seed=0, head=None, usual=True, **overrides):
    """Every weight is random, biases and norms too, so that leaving one out shows.

    Without `usual`, it leaves out the family's settings in CONFIGS.
    """
    tokens = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
    config = transformers.AutoConfig.for_model(
        family, **SIZES | tokens | (CONFIGS[family] if usual else {}) | overrides
    )
    head = head or ("MaskedLM" if family in ENCODERS else "CausalLM")
    auto = getattr(transformers, "AutoModel" if head == "none" else f"AutoModelFor{head}")
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(seed)
        model = auto.from_config(config, attn_implementation="eager")
        for tensor in model.parameters():
            tensor += 0.1 * torch.randn_like(tensor)
    return model.eval()


def random_examples(answer_lengths, prompt_lengths=(9, 1, 14), masked=False):
    draw = lambda n: torch.randint(3, VOCAB, (n,)).tolist()  # noqa: E731
    return [
        Example(
            draw(length),
            [draw(n) for n in answers],
            i % len(answers),
            length // 2 if masked else -1,
        )
        for i, (length, answers) in enumerate(zip(prompt_lengths, answer_lengths, strict=True))
    ]


@torch.no_grad()
def stock_loss(model, examples):
    """The mean loss from the model's own logits, one unpadded sequence at a time."""
    losses = []
    for example in examples:
        scores = []
        for answer in example.answers:
            ids = torch.tensor([[*example.prompt, *answer[:-1]]], device=model.device)
            inputs = {"input_ids": ids}
            if example.source:
                inputs = {"input_ids": ids.new_tensor([example.source]), "decoder_input_ids": ids}
            log_p = model(**inputs).logits[0].double().log_softmax(-1)
            if log_p.dim() == 2:
                log_p = log_p[example.read_at % len(example.prompt) :]
            rows = log_p.view(-1, log_p.shape[-1])
            scores.append(torch.stack([rows[i, t] for i, t in enumerate(answer)]).mean())
        scores = torch.stack(scores)
        losses.append(-(scores.log_softmax(0) if len(scores) > 1 else scores)[example.label])
    return torch.stack(losses).mean()


def draw_noise(sizes, seed=0, step=0, query=0, backend="reference", device="cpu", ids=None):
    tensors = [torch.zeros(size, device=device) for size in sizes]
    table = TensorTable(tensors, ids or range(len(sizes)))
    noise(table, torch.ones(1, 1), Draw(seed, step, query), backend=backend)
    return [tensor.cpu() for tensor in tensors]


def bits(tensors):
    """For comparing bit for bit, where == would let -0.0 pass for 0.0."""
    return b"".join(
        tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes()
        for tensor in tensors
    )


WORDS = "terrible bad okay good great Yes No Maybe negative positive film It was".split()  # noqa: SIM905


def tiny_tokenizer(masked=False):
    """Bytes, and one token for each of WORDS. It has no pad token."""
    specials = ["<pad>", "<s>", "</s>", "<mask>"]
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    vocabulary = {t: i for i, t in enumerate([*specials, *alphabet, *(f"Ġ{w}" for w in WORDS)])}
    core = Tokenizer(models.BPE(vocabulary, [], ignore_merges=True))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    core.post_processor = processors.TemplateProcessing(
        "<s> $A </s>" if masked else "<s> $A",
        "<s> $A </s> $B:1 </s>:1" if masked else "<s> $A $B",
        special_tokens=[("<s>", 1), ("</s>", 2)],
    )
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core,
        bos_token="<s>",
        eos_token="</s>",
        mask_token="<mask>",
        chat_template=(
            "{% for m in messages %}<s>{{ m.role }}\n{{ m.content }}</s>\n{% endfor %}"
            "{% if add_generation_prompt %}<s>assistant\n{% endif %}"
        ),
    )


def reviews(count=40):
    return [
        {"text": f"{i} a {('bad', 'good')[i % 2]} film", "label": ("negative", "positive")[i % 2]}
        for i in range(count)
    ]


def write_jsonl(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def read_log(folder):
    """Without the times, which no two runs share."""
    lines = map(json.loads, (folder / "log.jsonl").read_text().splitlines())
    return [{key: value for key, value in line.items() if key != "seconds"} for line in lines]


def processes():
    """Starts real processes quickly, from one that has done the slow imports."""
    context = multiprocessing.get_context("forkserver")
    slow = [
        "adazeta.workflows.finetune",
        "adazeta.integrations.trainer",
        "torch._dynamo",
        "tests.support",
    ]
    context.set_forkserver_preload([*slow, "transformers.models.llama.modeling_llama"])
    return context
