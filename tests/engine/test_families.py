"""Each kind of model on the engine, against transformers' own logits and autograd."""

import json
import re

import pytest
import torch

from adazeta import add_adapters, finetune
from adazeta.data.example import Example
from adazeta.engine.caching import with_cache
from adazeta.engine.engine import row_losses
from adazeta.engine.open import open_engine
from adazeta.engine.outputs import InLanes, outputs_of
from adazeta.kernels.layout import TensorTable
from adazeta.methods.forward import forward_config
from adazeta.methods.lora import default_config
from adazeta.methods.targets import AdapterFlags
from adazeta.models import structure
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import CHILD
from adazeta.nn.linear_tt import STARTS_AT_ZERO, LinearTT
from adazeta.nn.sites import block_layers, default_sites
from adazeta.ops.noise import Directions
from adazeta.ops.selfcheck import relative_error
from adazeta.optim.probing import outputs_in_turn
from tests.engine.test_lanes import assert_matches_stock
from tests.families import FAMILIES, MASKED, ONE_TOKEN, examples_for, miniature
from tests.support import (
    KNOWN,
    ROOT,
    random_examples,
    reviews,
    stock_loss,
    tiny_model,
    tiny_tokenizer,
)


def with_trained_loras(model):
    sites = default_config(model).target_modules
    add_adapters(model, LoraConfig(rank=3, alpha=3, target_modules=sites))
    loras = [model.get_submodule(f"{site}.{CHILD}") for site in sites]
    for lora in loras:
        lora.up.normal_(std=0.1)
    return loras[-1]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_engine_gives_transformers_own_loss(family, caplog):
    model, examples = miniature(family), examples_for(family)
    with_trained_loras(model)
    expected = float(stock_loss(model, examples))
    with open_engine(model) as engine:
        assert engine.level == FAMILIES[family][0]
        found = row_losses(engine.scores(examples), examples)
        cached = with_cache(engine)
        for losses in (found, *(row_losses(cached.scores(examples), examples) for _ in range(2))):
            assert float(losses.mean()) == pytest.approx(expected, abs=2e-5)
    assert "off the model" not in caplog.text


@pytest.mark.parametrize("family", FAMILIES)
def test_one_sided_probes_give_transformers_own_losses(family):
    model, examples = miniature(family), examples_for(family)
    add_adapters(model, forward_config(model))
    cores = [m.cores[STARTS_AT_ZERO] for m in model.modules() if isinstance(m, LinearTT)]
    directions = Directions([TensorTable(cores, range(len(cores)))], [0.05], 0, 0, range(3))
    expected = outputs_in_turn(lambda: stock_loss(model, examples), directions, "auto")
    with open_engine(model) as engine:
        outputs = outputs_of(engine, examples, model.device)
        in_lanes = isinstance(outputs, InLanes)
        found = outputs.at(directions) if in_lanes else outputs_in_turn(outputs, directions, "auto")
    losses = [
        sum(row_losses(s, [examples[at] for at in places]).sum() for s, places in outputs.scores(u))
        for u in found
    ]
    assert expected.std() > 1e-4
    torch.testing.assert_close(torch.stack(losses) / len(examples), expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("family", ["mixtral", "lfm2", "deberta-v2", "t5"])
def test_probes_run_as_lanes(family):
    assert_matches_stock(add_adapters(miniature(family)), examples_for(family))


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("distilbert", {}),
        ("deberta-v2", {"pooler_hidden_size": 32}),
        ("modernbert", {"classifier_pooling": "mean"}),
        ("smollm3", {}),
    ],
)
def test_classification_heads(family, options):
    model = add_adapters(miniature(family, "SequenceClassification", **options))
    examples = [Example(e.prompt, [[0], [1]], e.label, 0) for e in random_examples(ONE_TOKEN)]
    assert_matches_stock(model, examples)


@pytest.mark.parametrize("family", ["gemma3", "gemma4_text", "gpt_oss", "qwen3_next", "t5"])
def test_16_bit_weights(family):
    model, examples = miniature(family).bfloat16(), examples_for(family)
    with open_engine(model) as engine:
        assert engine.level == FAMILIES[family][0]
        found = row_losses(engine.scores(examples), examples)
    with open_engine(model.float()) as engine:
        assert relative_error(found, row_losses(engine.scores(examples), examples)) < 0.01


@pytest.mark.parametrize(
    "family", ["mistral3", "gemma3n_text", "qwen3_moe", "qwen3_5_text", "deberta-v2", "t5", "bart"]
)
def test_a_folder_trains_with_no_flags_and_evaluates_alike(family, cli, data, tmp_path):
    flags = {"model": tmp_path / "model", "adapter": tmp_path / "out"}
    miniature(family).save_pretrained(flags["model"])
    tiny_tokenizer(masked=family in (*MASKED, "bart")).save_pretrained(flags["model"])
    result = finetune(*flags.values(), train=data, validation=data, steps=8)
    assert (result["settings"]["recipe"], "plain" in result["engine"]) == ("fast", False)
    assert result["metrics"]["loss"] < result["initial_metrics"]["loss"]
    again = json.loads(cli("eval", data=data, json=True, **flags).out)
    assert again["metrics"] == pytest.approx(result["metrics"], abs=1e-4)


def test_an_encoder_decoder_learns_to_write(tmp_path):
    rows = [{"question": row["text"], "answer": row["label"][:2]} for row in reviews(8)]
    options = {"train": rows, "validation": rows, "method": "ft", "lr": 1e-2, "max_new_tokens": 4}
    result = finetune(miniature("t5"), tmp_path, tokenizer=tiny_tokenizer(), steps=30, **options)
    assert result["metrics"]["exact_match"] == 1


def test_an_encoders_output_is_computed_once_for_validation():
    model, examples, calls = miniature("t5"), examples_for("t5")[:1], []
    in_decoder = [path for path in block_layers(model) if path.startswith("decoder")]
    add_adapters(model, default_config(model, AdapterFlags(target_modules=in_decoder)))
    with open_engine(model) as engine:
        cached = with_cache(engine)
        model.encoder.block[0].layer[0].register_forward_pre_hook(lambda *_: calls.append(1))
        assert cached.scores(examples).equal(cached.scores(examples))
    assert len(calls) == 1


def test_a_fused_block_that_is_wrong_is_caught(monkeypatch, caplog):
    monkeypatch.setitem(structure.FUSIONS, "granite", structure.Fusion())
    with open_engine(miniature("granite")) as engine:
        assert engine.level == "packed"
    assert re.search(r"Using stock blocks, not fused blocks: the result is .* off", caplog.text)


def test_a_model_that_no_level_runs_says_so_in_its_result(tmp_path, caplog):
    model = tiny_model()
    model.model.layers[0].mlp.register_forward_hook(lambda module, inputs, output: 2 * output)
    result = finetune(model, tmp_path, tokenizer=tiny_tokenizer(), train=reviews(), steps=1)
    assert (result["engine"], result["settings"]["recipe"]) == ("plain", "fast")
    assert "mlp has a hook" in caplog.text


RELEASED_SITES = {
    "phi": ["self_attn.dense", "mlp.fc2", "self_attn.q_proj", "self_attn.v_proj"],
    "phi3": ["self_attn.o_proj", "mlp.down_proj", "self_attn.qkv_proj"],
    "opt": ["self_attn.out_proj", "fc2", "self_attn.q_proj", "self_attn.v_proj"],
    "gpt2": ["attn.c_proj", "mlp.c_proj", "attn.c_attn"],
    "bert": [
        "attention.output.dense",
        "output.dense",
        "attention.self.query",
        "attention.self.value",
    ],
    "llama": ["self_attn.o_proj", "mlp.down_proj", "self_attn.q_proj", "self_attn.v_proj"],
}


@pytest.mark.parametrize("family", KNOWN)
def test_default_sites_are_those_that_released_adapters_are_on(family):
    inner = "ffn_dim" if family == "opt" else "intermediate_size"
    model = tiny_model(family, num_hidden_layers=1, layer_types=None, **{inner: 48})
    found = [path.partition(".0.")[2] for lora in (0, 1) for path in default_sites(model, lora)]
    name = "bert" if "bert" in family else family
    assert sorted(found) == sorted(RELEASED_SITES.get(name, RELEASED_SITES["llama"]))


def test_the_docs_table_is_true():
    rows = re.findall(
        r"^\| \*\*(\w+)\*\* .*\| (.*) \|$", (ROOT / "docs/models.md").read_text(), re.M
    )
    listed = {name: level.lower() for level, names in rows for name in re.findall("`(.+?)`", names)}
    levels = {name: level for name, (level, _) in FAMILIES.items()}
    for family in KNOWN:
        with open_engine(tiny_model(family)) as engine:
            levels[family] = engine.level
    assert listed == levels


def test_a_gate_as_wide_as_the_model_is_not_taken_for_the_layer_that_writes():
    width = miniature("qwen3_5_text").config.hidden_size
    model = miniature("qwen3_5_text", linear_num_value_heads=width // 8)
    assert model.model.layers[0].linear_attn.in_proj_z.out_features == width
    assert [site for site in default_sites(model) if "linear_attn" in site] == [
        "model.layers.0.linear_attn.out_proj"
    ]


@pytest.mark.parametrize(("dtype", "level"), [(torch.bfloat16, "packed"), (torch.float32, None)])
def test_a_mixtures_own_rounding_does_not_count_against_the_engine(dtype, level):
    """Its routers choose other experts when their inputs are rounded, or in fp32 for no cause."""
    model = miniature("gpt_oss").to(dtype)
    for block in model.model.layers:
        router = block.mlp.router
        block.mlp.experts.down_proj.data *= 30

        def forward(x, own=router.forward):
            *scores, chosen = own(x)
            return *scores, (chosen + 2 * (len(x) == 8)) % 4  # the stock pass has 8 tokens

        router.forward = forward
    with open_engine(model) as engine:
        assert getattr(engine, "level", None) == level
