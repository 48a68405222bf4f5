"""The settings of a GGUF file that change the model's result."""

import gguf
import pytest
import torch

from tests.models.test_gguf import loaded, write_gguf
from tests.support import VOCAB, tiny_model


def llama3(writer):
    plain, scaled = (tiny_model(**o).model.rotary_emb.inv_freq for o in ({}, ROPES["llama3"][0]))
    writer.add_tensor("rope_freqs.weight", (plain / scaled).numpy())


def uneven(writer):
    writer.add_tensor("rope_freqs.weight", torch.tensor(DIVISORS).numpy())


def long_rope(writer):
    writer.add_rope_scaling_orig_ctx_len(16)
    writer.add_rope_scaling_attn_factors(1.25)
    writer.add_tensor("rope_factors_short.weight", torch.ones(6).numpy())
    writer.add_tensor("rope_factors_long.weight", torch.tensor(DIVISORS).numpy())


def scaled(kind):
    def add(writer):
        writer.add_rope_scaling_type(gguf.RopeScalingType(kind))
        writer.add_rope_scaling_factor(4.0)
        writer.add_rope_scaling_orig_ctx_len(64)

    return add


def rope(kind, original=64, **more):
    own = {"rope_type": kind, "rope_theta": 1e4, "original_max_position_embeddings": original}
    return {"rope_parameters": own | {"factor": 4.0} | more, "max_position_embeddings": 256}


DIVISORS = [1.0, 3.0, 2.0, 5.0, 4.0, 9.0]
LONG = {"long_factor": DIVISORS, "short_factor": [1.0] * 6}
ROPES = {
    "llama3": (rope("llama3", 8192, low_freq_factor=1.0, high_freq_factor=4.0), llama3),
    "any divisors": (rope("longrope", 16, attention_factor=1.0, **LONG), uneven),
    "longrope": (rope("longrope", 16, attention_factor=1.25, **LONG), long_rope),
    "linear": (rope("linear"), scaled("linear")),
    "yarn": (rope("yarn"), scaled("yarn")),
}


@pytest.mark.parametrize("name", ROPES)
def test_rope_scaling_is_applied(name, tmp_path):
    options, add = ROPES[name]
    model = tiny_model(max_position_embeddings=256)
    found = loaded(write_gguf(tmp_path / "tiny.gguf", model, add=add))
    ids = torch.randint(VOCAB, (1, 200))
    expected = tiny_model(**options)(ids).logits
    assert not torch.allclose(tiny_model()(ids).logits, expected, atol=1e-3)
    torch.testing.assert_close(found(ids).logits, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("add", "named"),
    [
        (lambda writer: writer.add_string("llama.rope.scaling.type", "ntk"), "type = ntk"),
        (lambda writer: writer.add_logit_scale(0.5), "logit_scale = 0.5"),
        (lambda writer: writer.add_tensor("blk.0.attn_q.bias", torch.ones(48).numpy()), "bias"),
    ],
)
def test_a_setting_that_cannot_be_applied_is_named(add, named, tmp_path):
    with pytest.raises(ValueError, match=named):
        loaded(write_gguf(tmp_path / "tiny.gguf", tiny_model(), add=add))
