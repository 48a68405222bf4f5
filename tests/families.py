"""A miniature of each model type that docs/models.md lists, and the level that it runs at."""

from dataclasses import replace

import torch
import transformers

from tests.support import ENCODERS, VOCAB, random_examples

TOKENS = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "vocab_size": VOCAB}
SMALL = TOKENS | {
    "hidden_size": 32,
    "intermediate_size": 48,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
}
GROUPED = SMALL | {"num_key_value_heads": 2, "head_dim": 8}
MIXED = GROUPED | {"sliding_window": 4, "layer_types": ["sliding_attention", "full_attention"]}
EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 24}
LINEAR = GROUPED | {
    "layer_types": ["linear_attention", "full_attention"],
    **dict.fromkeys(("linear_key_head_dim", "linear_value_head_dim"), 8),
    **dict.fromkeys(("linear_num_key_heads", "linear_num_value_heads"), 2),
}
SHARING = MIXED | {
    "num_hidden_layers": 4,
    "layer_types": MIXED["layer_types"] * 2,
    "num_kv_shared_layers": 2,
    "hidden_size_per_layer_input": 8,
    "vocab_size_per_layer_input": VOCAB,
}
EYES = {
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
}
MROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1]}
T5 = {"d_model": 32, "d_kv": 8, "d_ff": 48, "num_layers": 2, "num_heads": 4}
BART = {
    "d_model": 32,
    **{f"{side}_layers": 2 for side in ("encoder", "decoder")},
    **{f"{side}_ffn_dim": 48 for side in ("encoder", "decoder")},
    **{f"{side}_attention_heads": 4 for side in ("encoder", "decoder")},
}
GRANITE = {"residual_multiplier": 0.22, "embedding_multiplier": 12.0, "logits_scaling": 8.0}

FAMILIES = {
    "smollm3": ("fused", GROUPED | {"no_rope_layers": [1, 0]}),
    "ministral": ("fused", MIXED),
    "gemma3": ("fused", {"text_config": MIXED, "vision_config": EYES | {"image_size": 32}}),
    "mistral3": (
        "fused",
        {
            "text_config": GROUPED | {"model_type": "mistral"},
            "vision_config": EYES | {"model_type": "pixtral"},
        },
    ),
    "olmo2": ("packed", SMALL),
    "olmo3": ("packed", MIXED),
    "granite": ("packed", GROUPED | GRANITE),
    "gpt_neox": ("packed", SMALL),
    "cohere": ("packed", GROUPED),
    "gemma3n_text": (
        "packed",
        SHARING | {"laurel_rank": 4, "activation_sparsity_pattern": [0.0] * 4},
    ),
    "gemma4_text": ("packed", SHARING | {"global_head_dim": 16}),
    "mixtral": ("packed", GROUPED | {"num_local_experts": 4}),
    "qwen3_moe": ("packed", GROUPED | EXPERTS | {"num_experts": 4}),
    "qwen3_vl": (
        "packed",
        {
            "text_config": GROUPED | {"rope_parameters": MROPE},
            "vision_config": EYES | {"depth": 1, "num_heads": 2, "out_hidden_size": 32},
        },
    ),
    "gpt_oss": ("packed", MIXED | {"num_local_experts": 4, "num_experts_per_tok": 2}),
    "qwen3_5_text": ("packed", LINEAR | {"linear_num_value_heads": 4, "intermediate_size": 96}),
    "qwen3_5_moe_text": (
        "packed",
        LINEAR | EXPERTS | {"num_experts": 4, "shared_expert_intermediate_size": 24},
    ),
    "qwen3_next": (
        "padded",
        LINEAR | EXPERTS | {"num_experts": 4, "shared_expert_intermediate_size": 24},
    ),
    "lfm2": ("packed", GROUPED | {"layer_types": ["conv", "full_attention"]}),
    "bloom": ("padded", TOKENS | {"hidden_size": 32, "n_layer": 2, "n_head": 4}),
    "distilbert": ("packed", TOKENS | {"dim": 32, "hidden_dim": 48, "n_layers": 2, "n_heads": 4}),
    "modernbert": ("padded", SMALL | {"local_attention": 4, "cls_token_id": 1, "sep_token_id": 2}),
    "deberta-v2": (
        "padded",
        SMALL | {"relative_attention": True, "pos_att_type": "p2c|c2p", "share_att_key": True},
    ),
    "t5": ("padded", TOKENS | T5 | {"decoder_start_token_id": 0}),
    "bart": ("padded", TOKENS | BART),
}
MASKED, WITH_ENCODER = ("distilbert", "modernbert", "deberta-v2"), ("t5", "bart")


def miniature(family, head=None, **overrides):
    config = transformers.AutoConfig.for_model(family, **FAMILIES[family][1] | overrides)
    usual = (
        "MaskedLM" if family in MASKED else "Seq2SeqLM" if family in WITH_ENCODER else "CausalLM"
    )
    head = head or ("ImageTextToText" if hasattr(config, "vision_config") else usual)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        model = getattr(transformers, f"AutoModelFor{head}").from_config(config)
        for tensor in model.parameters():
            tensor += 0.1 * torch.randn_like(tensor)
    return model.eval()


UNEQUAL, ONE_TOKEN = [(1, 7, 3), (2, 1), (6,)], [(1, 1)] * 3


def examples_for(family):
    if family in (*MASKED, *ENCODERS):
        return random_examples(ONE_TOKEN, masked=True)
    examples = random_examples(UNEQUAL)
    if family in WITH_ENCODER:
        return [replace(e, source=e.prompt, prompt=[0]) for e in examples]
    return examples
