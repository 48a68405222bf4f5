"""Code probes against transformers' own logits and autograd's gradients."""

import pytest
import torch

from adazeta import TTAdapterConfig
from adazeta.data.example import Example
from adazeta.data.task import Task
from adazeta.engine.base import cross_entropy
from adazeta.engine.plain import PlainEngine
from adazeta.engine.selection import open_engine
from adazeta.methods.fast import recipe as fast
from adazeta.methods.fast.aim import answer_directions
from adazeta.methods.fast.codes import AdapterCode
from adazeta.methods.fast.optimizer import CodeOptimizer
from adazeta.methods.fast.step import CodeStep
from adazeta.methods.fast.suffixes import SuffixEngine
from adazeta.nn.inject import set_window
from adazeta.nn.tt import FusedTTAdapter
from adazeta.ops.selfcheck import relative_error
from adazeta.settings import TrainSettings
from tests.support import ENCODERS, KNOWN, random_examples, tiny_model

CHOICES, GENERATED = [(1, 1), (3, 1, 2), (2, 2)], [(3,), (1,), (4,)]


def coded(family="llama", window=1, device="cpu"):
    model = tiny_model(family, num_hidden_layers=2).to(device)
    settings = TrainSettings(model=model, train=[], output="-", rank=5)
    assert fast.prepare(model, TTAdapterConfig(), settings, Task(kind="classification"))
    codes = fast.codes_of(model)
    for code in codes:
        code.trained[0].normal_(std=0.02)
    set_window(model, None if family in ENCODERS else window)
    return model, codes


def random_offsets(size, queries=3):
    def draw(rows, slots):
        generators = [torch.Generator().manual_seed(row) for row in rows]
        each = zip(slots, generators, strict=True)
        return 0.05 * torch.cat([torch.randn(queries, n, size, generator=g) for n, g in each], 1)

    return draw


def row_losses(model, examples):
    return cross_entropy(PlainEngine(model).scores(examples), examples)


@pytest.mark.parametrize("family", KNOWN)
def test_a_probe_is_the_model_with_that_much_added_to_its_codes(family):
    (model, codes), masked = coded(family, window=2), family in ENCODERS
    examples = random_examples([(1, 1)] * 3 if masked else CHOICES, masked=masked)
    moves = 0.2 * torch.randn(2, 1, 10)  # the same for all slots, as a bias is
    with open_engine(model) as engine:
        step = CodeStep(SuffixEngine(engine, codes), examples)
        (found,) = step.measure(lambda rows, slots: moves.expand(-1, sum(slots), -1), 2)
        scored = cross_entropy(engine.scores(examples), examples)
    base = row_losses(model, examples)
    torch.testing.assert_close(scored, base, atol=2e-5, rtol=0)
    torch.testing.assert_close(found.base, base, atol=2e-3, rtol=0)  # the prefix's keys are fp16
    for code, move in zip(codes, moves[1, 0].split(5), strict=True):
        code.layer.down.bias[:5] += move
    assert relative_error(found.changes[1], row_losses(model, examples) - base) < 5e-3


@pytest.mark.parametrize("answers", [CHOICES, GENERATED])
def test_backends_budgets_and_the_cache_change_only_rounding(answers, backend, device):
    examples = random_examples(answers)

    def changes(backend, device, rows, cache):
        torch.manual_seed(0)
        model, codes = coded(window=2, device=device)
        with open_engine(model, backend) as engine:
            engine.budget.tokens, engine.budget.cache_bytes = rows, cache
            suffixes = SuffixEngine(engine, codes)
            for _ in range(1 + (backend != "triton")):  # the second time it is cached, if it fits
                parts = list(CodeStep(suffixes, examples).measure(random_offsets(10), 3))
            assert suffixes.cache.nbytes <= cache
        return torch.cat([part.changes for part in parts], 1).cpu()

    expected = changes("reference", "cpu", 4096, 1 << 20)
    assert relative_error(changes(backend, device, 4096, 1 << 20), expected) < 1e-3
    if backend != "triton":
        assert relative_error(changes(backend, device, 7, 1500), expected) < 1e-3


def test_a_cached_prompt_is_not_computed_again():
    (model, codes), examples, tokens = coded(), random_examples([(1, 1)] * 3), []
    model.model.register_forward_pre_hook(
        lambda _, args, kwargs: tokens.append(kwargs["input_ids"].numel()), with_kwargs=True
    )
    with open_engine(model) as engine:
        suffixes = SuffixEngine(engine, codes)
        for _ in range(2):
            list(CodeStep(suffixes, examples).measure(random_offsets(10), 3))
        assert suffixes.cache.nbytes == sum(map(suffixes.nbytes, examples))
    assert tokens == [9 + 1 + 14, 3 * 4, 3 * 4]


@pytest.mark.parametrize("answers", [[(1, 1)] * 3, GENERATED])
def test_a_step_with_many_queries_follows_autograds_gradient(answers):
    (model, codes), examples = coded(), random_examples(answers)
    biases = [code.layer.down.bias.requires_grad_() for code in codes]
    expected = torch.autograd.grad(row_losses(model, examples).sum(), biases)
    before = [bias.requires_grad_(False).clone() for bias in biases]
    optimizer = CodeOptimizer(codes, 1e-2, 1e-2, 0, queries=400)
    for code in codes:  # with no centring, a bias moves by its own slope alone
        optimizer.state[code.trained[0]]["mean"] = torch.zeros(48)
    with open_engine(model) as engine:
        optimizer.step(CodeStep(SuffixEngine(engine, codes), examples))
    moved = torch.cat([old - new for old, new in zip(before, biases, strict=True)])
    assert torch.cosine_similarity(moved, torch.cat(expected), 0) > 0.9


@pytest.mark.parametrize("family", [f for f in KNOWN if f not in (*ENCODERS, "opt")])
def test_the_answers_direction_is_the_gradient_of_their_gap_at_the_last_norm(family):
    model = tiny_model(family, final_logit_softcapping=None)
    norm = [m for m in model.base_model.children() if "Norm" in type(m).__name__][-1]
    state = torch.randn(400, 48, requires_grad=True)
    logits = model.lm_head(norm(state))
    (expected,) = torch.autograd.grad((logits[:, 5] - logits[:, 9]).sum(), state)
    (found,), expected = answer_directions(model, [5, 9]).float(), expected.mean(0)
    assert (
        torch.cosine_similarity(found - found.mean(), expected - expected.mean(), 0).abs() > 0.999
    )


@pytest.mark.parametrize(
    ("width", "rank", "count"), [(48, 8, 1), (67, 8, 1), (576, 8, 4), (9, 2, 2)]
)
def test_an_aimed_adapter_points_there_and_is_still_the_identity(width, rank, count):
    code, x = AdapterCode(FusedTTAdapter(width, 64, rank)), torch.randn(7, width)
    wanted = torch.linalg.qr(torch.randn(width, count).double())[0].T
    code.reset()
    assert not code.is_aimed(wanted)
    code.aim(wanted)
    code.rescale(torch.tensor(3.0))
    assert code.is_aimed(wanted) and code.is_linear()
    torch.testing.assert_close(code.layer(x), x)
    closeness = torch.cosine_similarity(code.directions()[:count], wanted.float())
    assert closeness.min() > (0.999 if count == 1 else 0.5)


def test_one_query_for_each_aimed_number_gives_autograds_slope():
    (model, codes), examples = coded(), random_examples([(1, 1, 1)] * 3)
    biases = [code.layer.down.bias.requires_grad_() for code in codes]
    expected = sum(torch.autograd.grad(row_losses(model, examples).sum(), biases))[:2]
    before = [bias.requires_grad_(False).clone() for bias in biases]
    optimizer = CodeOptimizer(codes, 1e-1, 1e-2, 0, aimed=2, queries=2)
    for code in codes:
        optimizer.state[code.trained[0]]["mean"] = torch.zeros(48)
    with open_engine(model) as engine:
        optimizer.step(CodeStep(SuffixEngine(engine, codes), examples))
    for old, new in zip(before, biases, strict=True):
        assert torch.cosine_similarity((old - new)[:2], expected, 0) > 0.999
        assert old[2:].equal(new[2:])


@pytest.mark.parametrize(("width", "bottleneck", "rank"), [(48, 64, 5), (67, 3, 4), (64, 9, 9)])
def test_a_code_starts_as_the_identity_and_shifts_along_its_gradient(width, bottleneck, rank):
    code, x = AdapterCode(FusedTTAdapter(width, bottleneck, rank)), torch.randn(7, width)
    assert not code.is_linear()
    code.reset()
    assert code.is_linear()
    torch.testing.assert_close(code.layer(x), x)
    weight, bias = 0.001 * torch.randn(width, code.size), 0.1 * torch.randn(code.size)
    core = code.trained[0].requires_grad_()
    (expected,) = torch.autograd.grad((code.weight() * weight).sum(), core)
    core.requires_grad_(False)
    code.shift(weight, bias, x[0])
    torch.testing.assert_close(core, expected)
    added = ((x - x[0]) @ code.weight() + bias) @ code.directions()
    torch.testing.assert_close(code.layer(x), x + added)


def test_calibration_does_not_take_a_confident_model_for_a_numb_one():
    def scale(label):
        torch.manual_seed(0)
        model, codes = coded()
        head, prompts = model.lm_head, [e.prompt for e in random_examples([(1, 1)] * 3)]
        head.bias = torch.nn.Parameter(8.0 * (torch.arange(head.out_features) == 5), False)
        examples = [Example(prompt, [[5], [6]], label) for prompt in prompts]
        with open_engine(model) as engine:
            CodeOptimizer(codes, 0, 1, 0).calibrate(CodeStep(SuffixEngine(engine, codes), examples))
        return codes[0].directions().norm()

    assert 1 < scale(label=0) / scale(label=1) < 6  # the slopes differ a thousandfold
