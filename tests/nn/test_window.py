"""The window, as a plain call and generate() see it, against adapters placed by hand."""

import copy
import pickle

import pytest
import torch

from adazeta import add_adapters, load_adapters, remove_adapters, save_adapters
from adazeta.nn.inject import CHILD, installation, set_window
from tests.support import ENCODERS, KNOWN, tiny_model

PROMPTS = [[5, 6, 7, 8, 9, 10], [11, 12, 13], [14]]


def windowed(family="llama", size=2):
    torch.manual_seed(0)
    model = add_adapters(tiny_model(family))
    set_window(model, size)
    return model


@torch.no_grad()
def by_hand(model, ids, start, family="llama"):
    """Logits of one unpadded row, with the model's adapters on positions from `start` on."""
    plain = tiny_model(family)
    for site in installation(model).sites:
        own = getattr(model.get_submodule(site), CHILD)

        def adapt(module, inputs, y, adapter=own):
            rest = y[..., max(start, 0) :, :]
            rest.copy_(adapter(rest))

        plain.get_submodule(site).register_forward_hook(adapt)
    return plain(torch.tensor([ids])).logits[0]


def padded(rows, side):
    ids = torch.nn.utils.rnn.pad_sequence(list(map(torch.tensor, rows)), True, 0, side)
    return {"input_ids": ids, "attention_mask": (ids > 0).long()}


@pytest.mark.parametrize("family", [name for name in KNOWN if name not in ENCODERS])
@pytest.mark.parametrize("side", ["left", "right"])
def test_a_plain_call_takes_its_input_for_the_prompt(side, family):
    model, batch = windowed(family), padded(PROMPTS, side)
    positions = (batch["attention_mask"].cumsum(1) - 1).clamp_min(0)
    logits = model(**batch, position_ids=positions).logits
    for row, mask, prompt in zip(logits, batch["attention_mask"], PROMPTS, strict=True):
        expected = by_hand(model, prompt, len(prompt) - 2, family)
        torch.testing.assert_close(row[mask.bool()], expected, atol=1e-4, rtol=1e-4)


def test_labels_and_a_kv_cache_mark_the_answer():
    model, ids = windowed(), torch.tensor(PROMPTS[:1])
    expected = by_hand(model, PROMPTS[0], 4 - 2)
    labels = ids.masked_fill(torch.arange(6) < 4, -100)
    torch.testing.assert_close(model(ids, labels=labels).logits[0], expected)
    first = model(ids[:, :4], use_cache=True)
    name = next(name for name, value in first.items() if hasattr(value, "get_seq_length"))
    rest = model(ids[:, 4:], **{name: first[name]})
    torch.testing.assert_close(torch.cat([first.logits, rest.logits], 1)[0], expected)


@pytest.mark.parametrize(
    "options", [{}, {"use_cache": False}, {"cache_implementation": "static"}, {"num_beams": 2}]
)
def test_generate_keeps_the_window_where_the_prompt_ended(options):
    model = windowed()
    options |= {"output_logits": True, "return_dict_in_generate": True, "do_sample": False}
    out = model.generate(**padded(PROMPTS, "left"), max_new_tokens=4, min_new_tokens=4, **options)
    for i, prompt in enumerate(PROMPTS):
        expected = by_hand(model, [*prompt, *out.sequences[i, -4:-1].tolist()], len(prompt) - 2)
        beams = out.beam_indices[i, :4].tolist() if "num_beams" in options else [i] * 4
        found = torch.stack([logits[beam] for logits, beam in zip(out.logits, beams, strict=True)])
        torch.testing.assert_close(found, expected[-4:], atol=1e-4, rtol=1e-4)


def test_the_window_is_saved_copied_and_removed(tmp_path):
    model, ids = windowed(), torch.tensor(PROMPTS[:1])
    save_adapters(model, tmp_path)
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    copies += [load_adapters(m, tmp_path) for m in (tiny_model(), add_adapters(tiny_model()))]
    expected = by_hand(model, PROMPTS[0], 4)
    remove_adapters(model)
    for other in copies:
        torch.testing.assert_close(other(ids).logits[0], expected)
        assert (
            other.generate(ids, max_new_tokens=1, do_sample=False)[0, -1] == expected[-1].argmax()
        )
    assert "generate" not in vars(model)
    assert model(ids).logits.equal(tiny_model()(ids).logits)
