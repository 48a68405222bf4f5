"""The models and batches that steps are timed on."""

import os
from pathlib import Path

import pytest
import torch
import transformers

from adazeta import add_adapters
from adazeta.data.rows import builtin_task, rows_of
from adazeta.data.sampling import sample
from adazeta.data.sources.reading import read_table
from adazeta.data.tokens import Encoder
from adazeta.models.gguf_cache import converted
from adazeta.models.loading import dtype_name, load_model
from adazeta.settings import CommonSettings

DATA = Path(os.environ.get("ADAZETA_DATA", Path(__file__).parents[2] / "shared" / "data"))


def smollm2(path, dtype):
    """Loaded in its type, not cast: a cast would round the rotary frequencies too."""
    loaded = load_model(
        CommonSettings(model=converted(path, torch.float32), dtype=dtype_name(dtype))
    )
    torch.manual_seed(0)
    return add_adapters(loaded.model), loaded.tokenizer


def llama_7b_blocks(dtype, device):
    """Random weights. The vocabulary is SmolLM2's, whose tokens the batch is in."""
    config = transformers.LlamaConfig(num_hidden_layers=4, vocab_size=49152)
    with device:
        return add_adapters(transformers.AutoModelForCausalLM.from_config(config, dtype=dtype))


def data_file(name):
    path = DATA / name / "train.jsonl"
    if not path.exists():
        pytest.skip(f"no {name}/train.jsonl in $ADAZETA_DATA (see docs/performance.md)")
    return path


def examples(name, path, tokenizer, seed=0):
    task = builtin_task(name)
    rows = sample(rows_of(task, read_table(str(path)))[0], 16, seed)
    return list(map(Encoder(tokenizer, task, 2048), rows))


def batch(name, tokenizer, seed=0):
    return examples(name, data_file(name), tokenizer, seed)
