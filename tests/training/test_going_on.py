"""Starting from earlier adapters, ours and peft's."""

import json

import peft
import pytest
import torch

from adazeta import export_adapters, finetune, load_adapters
from adazeta.data.example import Example
from tests.data.samples import ASK, REPLY, fill, labelled, says
from tests.support import reviews, stock_loss, tiny_model, tiny_tokenizer, write_jsonl

CHATS = fill({"messages": [says("user", ASK), says("assistant", REPLY)]})
QUICK = {"train": CHATS, "validation": CHATS, "max_new_tokens": 1, "steps": 3}
IDS = torch.arange(5, 15)[None]


def with_lora(model=None, **options):
    usual = {"r": 4, "lora_alpha": 32, "target_modules": "all-linear", "init_lora_weights": False}
    return peft.get_peft_model(model or tiny_model(), peft.LoraConfig(**usual | options)).eval()


def loss_of(model):
    tokenizer, examples = tiny_tokenizer(), []
    for row in CHATS:
        prompt = tokenizer.apply_chat_template(
            row["messages"][:1], add_generation_prompt=True, return_dict=False
        )
        whole = tokenizer.apply_chat_template(row["messages"], return_dict=False)
        examples.append(Example(prompt, [whole[len(prompt) :]]))
    return float(stock_loss(model, examples))


VARIANTS = [
    {},
    {"target_modules": ["v_proj"], "layers_to_transform": [1], "lora_alpha": 2.5},
    {"use_rslora": True},
    {"rank_pattern": {"k_proj": 2, "layers.0.mlp.up_proj": 6}, "alpha_pattern": {"o_proj": 3}},
]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_a_peft_folder_is_scored_trained_on_and_exported(options, cli, llama, tmp_path):
    (theirs := with_lora(**options)).save_pretrained(folder := tmp_path / "theirs")
    expected, data = loss_of(theirs), write_jsonl(tmp_path / "rows.jsonl", CHATS)
    scored = json.loads(
        cli("eval", model=llama, adapter=folder, data=data, json=True, max_new_tokens=1).out
    )
    result = finetune(llama, tmp_path / "run", adapter=folder, **QUICK)
    for metrics in scored["metrics"], result["initial_metrics"]:
        assert metrics["loss"] == pytest.approx(expected, abs=1e-4)
    assert result["metrics"]["loss"] < expected
    assert export_adapters(llama, folder, "merged", tmp_path / "merged")["difference"] < 1e-4
    export_adapters(llama, tmp_path / "run", "peft", tmp_path / "again")
    again = peft.PeftModel.from_pretrained(tiny_model(), tmp_path / "again")
    assert loss_of(again) == pytest.approx(result["metrics"]["loss"], abs=1e-4)
    if not options:
        assert (again.peft_config["default"].r, again.peft_config["default"].lora_alpha) == (4, 32)


@pytest.mark.parametrize("options", VARIANTS[::3], ids=str)
def test_a_peft_model_is_left_holding_what_it_learned(options, tmp_path):
    model = with_lora(**options)
    before, names = loss_of(model), list(model.state_dict())
    result = finetune(model, tmp_path, tokenizer=tiny_tokenizer(), **QUICK)
    assert result["initial_metrics"]["loss"] == pytest.approx(before, abs=1e-4)
    assert before > result["metrics"]["loss"] == pytest.approx(loss_of(model), abs=1e-4)
    assert list(model.state_dict()) == names


def test_a_peft_classifier_keeps_its_head(model_folder, tmp_path):
    base = model_folder("bert", head="none")
    bare = tiny_model("bert", head="SequenceClassification").from_pretrained(base)
    theirs = with_lora(bare, task_type="SEQ_CLS", target_modules=["query"])
    theirs.save_pretrained(folder := tmp_path / "theirs")
    ours = load_adapters(type(bare).from_pretrained(base), folder)
    torch.testing.assert_close(ours(IDS).logits, theirs(IDS).logits)
    options = {"train": reviews(), "validation": reviews(), "steps": 2}
    by_folder = finetune(base, tmp_path / "a", adapter=folder, **options)
    loaded = finetune(theirs, tmp_path / "b", tokenizer=tiny_tokenizer(masked=True), **options)
    assert by_folder["metrics"] == pytest.approx(loaded["metrics"])
    assert export_adapters(base, folder, "merged", tmp_path / "merged")["difference"] < 1e-4


def test_a_peft_folder_as_the_model(cli, llama, tmp_path):
    theirs = with_lora(tiny_model().from_pretrained(llama))
    theirs.save_pretrained(folder := tmp_path / "theirs")
    result = finetune(folder, tmp_path / "run", **QUICK)
    assert result["initial_metrics"]["loss"] == pytest.approx(loss_of(theirs), abs=1e-4)
    flags = {"data": write_jsonl(tmp_path / "rows.jsonl", CHATS), "json": True, "max_new_tokens": 1}
    scored = json.loads(cli("eval", model=folder, adapter=tmp_path / "run", **flags).out)
    assert scored["metrics"]["loss"] == pytest.approx(result["metrics"]["loss"], abs=1e-5)


@pytest.mark.parametrize(
    ("config", "name"),
    [
        (peft.LoraConfig(use_dora=True), "DoRA"),
        (peft.LoraConfig(init_lora_weights="pissa"), "pissa"),
        (peft.LoraConfig(bias="all"), "bias=all"),
        (peft.LoraConfig(modules_to_save=["lm_head"]), "lm_head"),
        (peft.LoraConfig(target_modules=["embed_tokens"]), "embed_tokens"),
        (peft.IA3Config(), "IA3"),
    ],
)
def test_a_variant_that_cannot_be_reproduced_is_refused_by_name(config, name, llama, tmp_path):
    peft.get_peft_model(tiny_model(), config).save_pretrained(tmp_path / "theirs")
    with pytest.raises(ValueError, match=f"{name}.*cannot be reproduced"):
        finetune(llama, tmp_path / "run", adapter=tmp_path / "theirs", **QUICK)


@pytest.mark.parametrize(
    "flags", [{"rank": 2, "layers": "1:"}, {"tensor_train": True}, {"method": "lora"}], ids=str
)
def test_a_run_goes_on_from_our_own_in_their_shape(flags, llama, tmp_path):
    first = finetune(llama, tmp_path / "run", **QUICK | flags)
    second = finetune(llama, tmp_path / "run", adapter=tmp_path / "run", overwrite=True, **QUICK)
    assert second["initial_metrics"]["loss"] == pytest.approx(first["metrics"]["loss"], abs=1e-6)
    assert second["trained_parameters"] == first["trained_parameters"]


def test_classes_keep_their_meaning(llama, tmp_path):
    rows = labelled({"text": ASK}, ["x", "y", "z"])
    finetune(
        llama, tmp_path, train=rows, labels="z=good,y=bad,x=okay", prompt="{text} It was", steps=1
    )
    found = finetune(
        llama, "unused", train=labelled({"text": ASK}, ["x", "z"]), adapter=tmp_path, dry_run=True
    )
    assert (found["labels"], found["examples"][0]["target"]) == (["z", "y", "x"], "okay")
    assert found["examples"][0]["input"].endswith(" It was")
