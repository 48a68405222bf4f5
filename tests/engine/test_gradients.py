"""The engine's backward pass, against autograd on the stock model."""

from dataclasses import replace

import pytest
import torch

from adazeta import add_adapters
from adazeta.data.example import Example
from adazeta.engine.engine import row_losses
from adazeta.engine.gradients import SweepGradients
from adazeta.engine.open import open_engine
from adazeta.methods.lora import adapter_gradients
from adazeta.models.budget import Budget, Costs
from adazeta.models.loading import load_model
from adazeta.models.quantized import packed_weight
from adazeta.models.structure import FUSIONS
from adazeta.nn.config import LoraConfig
from adazeta.nn.inject import adapter_parameters, set_window, window_of
from adazeta.nn.lora import LoRA
from adazeta.nn.sites import block_layers
from adazeta.ops.selfcheck import relative_error
from adazeta.settings import CommonSettings
from tests.families import FAMILIES, examples_for, miniature
from tests.support import CONFIGS, random_examples, stock_loss, tiny_model

EVERY_FAMILY = list(dict.fromkeys([*CONFIGS, *FAMILIES]))
FUSED = [family for family in EVERY_FAMILY if family in FUSIONS]
# Passes of one tile and of several; room to keep everything, some of it, and next to nothing.
BUDGETS = [Budget(2048, 1 << 27), Budget(2048, 1 << 16), Budget(2048, 1), Budget(8, 1)]
# Rounding can move a token to another expert, or across ReLU's corner. The gradient jumps there.
WITHOUT_JUMPS = {
    **{family: {"num_experts_per_tok": 4} for family in ("mixtral", "qwen3_5_moe_text")},
    "opt": {"activation_function": "gelu"},
}
PARTLY_FUSED = ["qwen3_5_text", "qwen3_5_moe_text", "gemma4_text", "gpt_oss", "lfm2"]
# On these miniatures, autograd in bf16 is itself 3% to 7% from autograd in fp32.
ILL_CONDITIONED = ("gemma3n_text", "qwen3_5_text", "qwen3_5_moe_text")


def built(family, **options):
    return (tiny_model if family in CONFIGS else miniature)(family, **options)


def with_loras(model, sites=None, **options):
    """On every linear layer, and away from their start, where half the gradients are zero."""
    sites = sites or block_layers(model)
    add_adapters(model, LoraConfig(rank=3, alpha=6, target_modules=sites, **options))
    for lora in model.modules():
        if isinstance(lora, LoRA):
            lora.up.normal_(std=0.05)
            if lora.bias is not None:
                lora.bias.normal_(std=0.05)
    return model


def by_autograd(model, examples):
    trained = [tensor.requires_grad_() for tensor in adapter_parameters(model)]
    losses = []
    for example in examples:
        if window := window_of(model):
            with window.prompts_end_at(torch.tensor([len(example.prompt)])):
                losses.append(stock_loss.__wrapped__(model, [example]))
        else:
            losses.append(stock_loss.__wrapped__(model, [example]))
    loss = torch.stack(losses).mean()
    grads = torch.autograd.grad(loss, trained, materialize_grads=True)
    for tensor in trained:
        tensor.requires_grad_(False)
    return float(loss.detach()), torch.cat([grad.flatten() for grad in grads])


def by_the_engine(model, examples, level=None, **options):
    def loss(scores, places):
        return row_losses(scores, [examples[place] for place in places]).sum() / len(examples)

    with open_engine(model, in_place=True, **options) as engine:
        assert level in (None, engine.level)
        gradients = SweepGradients(engine)
        sums = gradients.start()
        return float(gradients.add(examples, loss)), sums


def assert_matches_autograd(model, examples, level=None, **options):
    expected_loss, expected = by_autograd(model, examples)
    loss, found = by_the_engine(model, examples, level, **options)
    assert loss == pytest.approx(expected_loss, abs=2e-5)
    assert relative_error(found, expected) < 1e-4


def deep(family="llama"):
    kinds = {
        "qwen3": ["full_attention"] * 7,
        "gemma3_text": ["sliding_attention"] * 6 + ["full_attention"],
    }
    return built(
        family, num_hidden_layers=7, **({"layer_types": kinds[family]} if family in kinds else {})
    )


@pytest.mark.parametrize("family", EVERY_FAMILY)
def test_every_family_has_autograds_gradient(family):
    model = with_loras(built(family))
    assert_matches_autograd(model, examples_for(family))


@pytest.mark.parametrize("family", EVERY_FAMILY)
def test_every_family_comes_near_it_with_bf16_matmuls(family, request):
    if family == "gemma4_text":
        reason = "its miniature is 6 to 19% off in bf16, and 7 to 16% under stock autograd"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
    model = with_loras(built(family, **WITHOUT_JUMPS.get(family, {})).bfloat16().float())
    examples = examples_for(family)
    _, expected = by_autograd(model, examples)
    _, found = by_the_engine(model.bfloat16(), examples, matmul="torch")
    bound = 0.03
    if family in ILL_CONDITIONED:
        bound = 1.5 * relative_error(by_autograd(model, examples)[1], expected)
    assert relative_error(found, expected) < bound


@pytest.mark.parametrize("level", ["packed", "padded"])
@pytest.mark.parametrize("family", FUSED)
def test_a_fused_family_has_it_at_the_other_levels_too(family, level, monkeypatch):
    monkeypatch.setattr("adazeta.engine.open._levels", lambda *_: [level])
    assert_matches_autograd(with_loras(built(family)), examples_for(family), level)


@pytest.mark.parametrize("budget", BUDGETS, ids=str)
@pytest.mark.parametrize("family", ["llama", "qwen3", "gemma3_text", "gpt2", "t5", *PARTLY_FUSED])
def test_the_budget_changes_what_is_kept_and_not_the_gradient(family, budget):
    model = built(family) if family in ("t5", *PARTLY_FUSED) else deep(family)
    assert_matches_autograd(with_loras(model), examples_for(family), budget=budget)


@pytest.mark.parametrize("budget", BUDGETS, ids=str)
@pytest.mark.parametrize(("dtype", "bound"), [(torch.bfloat16, 0.03), (torch.float16, 0.01)])
def test_16_bits_within_any_budget(dtype, bound, budget):
    model = with_loras(deep().to(dtype).float())
    examples = random_examples([(20,), (3,)], (25, 18))
    _, expected = by_autograd(model, examples)
    _, found = by_the_engine(model.to(dtype), examples, matmul="torch", budget=budget)
    assert relative_error(found, expected) < bound


@pytest.mark.parametrize("backend", ["reference", "native"])
def test_prompts_that_start_alike_share_that_prefix(backend):
    examples = random_examples([(4,), (2, 3), (1,)], (9, 3, 6))
    examples = [replace(e, prompt=[5, 6, 7, 8, 9, *e.prompt]) for e in examples]
    assert_matches_autograd(with_loras(deep()), examples, backend=backend)


@pytest.mark.parametrize("names", [["k_proj"], ["up_proj"], ["o_proj"], ["q_proj", "v_proj"]])
def test_some_layers_of_some_blocks(names):
    sites = [path for path in block_layers(deep()) if path.endswith(tuple(names))]
    model = with_loras(deep(), [path for path in sites if ".2." in path or ".4." in path])
    assert_matches_autograd(model, examples_for("llama"), "fused")


@pytest.mark.parametrize("budget", [BUDGETS[0], BUDGETS[-1]], ids=str)
@pytest.mark.parametrize("family", ["llama", "gpt2", "lfm2"])
def test_adapters_with_a_window_and_a_bias_train_on_the_plain_path(family, budget):
    model, examples = with_loras(built(family), bias=True), examples_for(family)
    set_window(model, 2)
    expected_loss, expected = by_autograd(model, examples)

    def loss(scores, places):
        return row_losses(scores, [examples[place] for place in places]).sum() / len(examples)

    with open_engine(model, in_place=True) as engine:
        assert engine.description == "plain"
        gradients = adapter_gradients(model, engine, budget)
        sums, found = gradients.start(), gradients.add(examples, loss)
    assert float(found) == pytest.approx(expected_loss, abs=1e-5)
    assert (sums - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("family", ["llama", "roberta"])
def test_a_classification_head_is_trained_too(family):
    model = with_loras(tiny_model(family, head="SequenceClassification", num_labels=3))
    examples = [Example(e.prompt, [[0], [1], [2]], 1, 0) for e in random_examples([(1,)] * 3)]
    assert_matches_autograd(model, examples)
    assert not any(tensor.requires_grad for tensor in adapter_parameters(model))


def test_autograd_holds_nothing_of_the_fused_blocks():
    def saved(depth):
        model, sizes = with_loras(built("llama", num_hidden_layers=depth)), []

        def note(tensor):
            sizes.append(tensor.numel())
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            by_the_engine(model, random_examples([(5,)], (9,)))
        return sizes

    assert saved(1) == saved(6)


@pytest.mark.parametrize("lends", [False, True])
def test_what_is_kept_fits_the_budget(lends):
    """Unless memory is tight, that includes what a short pass leaves of its own share."""
    model, budget = with_loras(deep()), Budget(2048, 1 << 18)
    examples = random_examples([(20,)], (60,))
    unused = (budget.tokens - examples[0].tokens) * Costs.of(model.config).in_pass
    with open_engine(model, budget=budget) as engine:
        engine.state.trims_heap = not lends
        gradients = SweepGradients(engine)
        gradients.start()
        gradients.add(examples, lambda scores, _: -scores.sum())
        kept = engine.state._buffers["kept"].nbytes * 8 / 9
    least, most = (1, budget.step_bytes + unused) if lends else (0.5, budget.step_bytes)
    assert least * budget.step_bytes < kept <= most


@pytest.mark.parametrize("kind", ["int8", "int4"])
@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_quantized_layers_carry_it_down(family, kind, model_folder):
    folder = model_folder(family, **({"hidden_size": 64} if family == "llama" else {"n_embd": 64}))
    model = load_model(CommonSettings(model=folder, quantize=kind, dtype="float32")).model
    assert any(map(packed_weight, model.modules()))
    assert_matches_autograd(with_loras(model), examples_for(family))
