"""DPO and KTO, against TRL's."""

import json
import math

import datasets
import peft
import pytest
import torch
import trl

from adazeta import export_adapters, finetune
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.reference import Reference
from adazeta.errors import InputError
from adazeta.optim.adam import Adam
from tests.data.samples import ASK, FACT, REPLY, fill, labelled, says
from tests.data.test_shapes import ENDED, FIRST_ASK, FIRST_FACT, asked, read
from tests.models.test_gguf import Kind, model_of, write_gguf
from tests.support import read_log, tiny_model, tiny_tokenizer, write_jsonl

ASKED, GOOD, BAD = [says("user", ASK)], [says("assistant", REPLY)], [says("assistant", FACT)]
EARLIER = [says("user", "Ready?"), says("assistant", "Aye.")]
PAIRS = {
    "text": fill({"prompt": ASK, "chosen": f" {REPLY}", "rejected": f" {FACT}"}),
    "text, no prompt": fill({"chosen": f"{ASK} {REPLY}", "rejected": f"{ASK} {FACT}"}),
    "messages": fill({"prompt": ASKED, "chosen": GOOD, "rejected": BAD}),
    "messages, no prompt": fill(
        {"chosen": EARLIER + ASKED + GOOD, "rejected": EARLIER + ASKED + BAD}
    ),
    "several messages": fill({"prompt": ASKED, "chosen": GOOD + EARLIER, "rejected": BAD}),
}
JUDGED = {
    "judged text": labelled({"prompt": ASK, "completion": f" {REPLY}"}, [True, False, True]),
    "judged messages": labelled({"prompt": ASKED, "completion": GOOD}, [True, False, True]),
}


@pytest.mark.parametrize("name", [*PAIRS, *JUDGED])
def test_the_loss_and_its_gradient_are_trls(name, llama, tmp_path, monkeypatch):
    rows, flags = (PAIRS | JUDGED)[name], {"kind": "preference"} if name in JUDGED else {}
    flags |= {
        "train": rows,
        "validation": rows,
        "batch_size": len(rows),
        "beta": 0.3,
        "layers": "all",
        "sft_weight": 0,
        "keep_general": False,
    }
    run, steps, apply = tmp_path / "run", [], Adam.apply

    def noting(self, gradient, pace):
        steps.append((gradient.clone(), [tensor.clone() for tensor in self.tensors]))
        return apply(self, gradient, pace)

    monkeypatch.setattr(Adam, "apply", noting)
    finetune(llama, run, steps=6, **flags)
    losses = [line["loss"] for line in read_log(run) if "lr" in line]
    assert losses[0] == pytest.approx(0.5 if name in JUDGED else math.log(2), abs=1e-6)

    model = peft.get_peft_model(
        tiny_model(), peft.LoraConfig(r=8, lora_alpha=8, target_modules="all-linear")
    )
    trained = [tensor for tensor in model.parameters() if tensor.requires_grad]
    tokenizer = tiny_tokenizer()
    tokenizer.pad_token = "<pad>"
    kind, options = (
        (trl.KTOTrainer, trl.KTOConfig) if name in JUDGED else (trl.DPOTrainer, trl.DPOConfig)
    )
    options = options(
        str(tmp_path),
        use_cpu=True,
        bf16=False,
        beta=0.3,
        per_device_train_batch_size=len(rows),
        gradient_checkpointing=False,
    )
    dataset = datasets.Dataset.from_list(rows)  # for KTO it shuffles the training rows alone
    trainer = kind(
        model,
        args=options,
        train_dataset=dataset,
        eval_dataset=dataset,
        processing_class=tokenizer,
    )
    gradient, weights = steps[-1]
    for tensor, ours in zip(
        trained, weights, strict=True
    ):  # only now, or they would be its reference
        tensor.data.copy_(ours)
    loss = trainer.compute_loss(model, trainer.data_collator(list(trainer.eval_dataset)))
    theirs = torch.cat([each.flatten() for each in torch.autograd.grad(loss, trained)])
    assert losses[-1] == pytest.approx(float(loss), abs=1e-4)
    assert abs(losses[-1] - losses[0]) > 1e-3
    assert (gradient - theirs).norm() < 1e-4 * theirs.norm()


@pytest.mark.parametrize(
    "pattern",
    [
        {"prompt": ASK, "chosen": ASKED + GOOD, "rejected": ASKED + BAD, "score_chosen": 1},
        {"prompt": ASK, "chosen": GOOD, "rejected": BAD},
        {"question": ASK, "chosen": REPLY, "rejected": FACT, "system": ""},
        {
            "conversations": ASKED,
            "chosen": {"from": "gpt", "value": REPLY},
            "rejected": {"from": "gpt", "value": FACT},
        },
    ],
)
def test_other_forms_of_pairs(pattern):
    found = read(fill(pattern))
    assert found["kind"] == "preference"
    expected = {
        "input": asked(("user", FIRST_ASK)),
        "target": ENDED,
        "rejected": f"{FIRST_FACT}</s>\n",
    }
    assert found["examples"][0] == {"row": 1, **expected}


@pytest.mark.parametrize(
    ("name", "nothing"), [("text", ""), ("messages", [says("assistant", " ")])]
)
def test_equal_and_empty_answers_are_counted_and_named(name, nothing, caplog):
    rows = [dict(row) for row in PAIRS[name]]
    rows[2]["rejected"], rows[6]["rejected"], rows[8]["chosen"] = (
        rows[2]["chosen"],
        rows[6]["chosen"],
        nothing,
    )
    assert sum(read(rows)["rows"].values()) == 9
    assert "row 3 and 1 more (row 7): the two answers are equal" in caplog.text
    assert "row 9: one of the two answers is empty" in caplog.text


@pytest.mark.parametrize(
    "flags", [{}, {"recipe": "forward", "steps": 10}, {"method": "lora"}], ids=str
)
@pytest.mark.parametrize("name", ["messages", "judged text"])
def test_they_are_learned_from_a_quantized_file_and_exported(name, flags, cli, tmp_path):
    base, run = write_gguf(tmp_path / "tiny.gguf", model_of("llama"), Kind.Q8_0), tmp_path / "run"
    rows = (
        PAIRS["messages"]
        if name in PAIRS
        else [
            {"prompt": row["prompt"], "completion": row[side], "label": side == "chosen"}
            for row in PAIRS["text"]
            for side in ("chosen", "rejected")
        ]
    )
    data = write_jsonl(tmp_path / "rows.jsonl", rows)
    options = {
        "train": data,
        "validation": data,
        "kind": "preference",
        "steps": 12,
        "max_new_tokens": 2,
    }
    result = finetune(base, run, **options | flags)
    assert result["initial_metrics"]["accuracy"] == 0
    assert result["metrics"]["loss"] < 0.95 * result["initial_metrics"]["loss"]
    again = json.loads(cli("eval", model=base, adapter=run, data=data, json=True).out)
    assert again["metrics"] == pytest.approx(result["metrics"], abs=1e-4)
    asking = write_jsonl(tmp_path / "new.jsonl", fill({"messages": ASKED}))
    cli(
        "predict",
        model=base,
        adapter=run,
        data=asking,
        output=tmp_path / "said.csv",
        max_new_tokens=2,
    )
    assert export_adapters(base, run, "peft", tmp_path / "peft")["difference"] < 1e-4


def test_a_reference_score_and_a_prompt_are_computed_once(llama, tmp_path, monkeypatch):
    in_place, pack, passes, sizes = Reference.in_place, LaneEngine.pack, [], []
    monkeypatch.setattr(Reference, "in_place", lambda self: passes.append(1) or in_place(self))
    monkeypatch.setattr(
        LaneEngine, "pack", lambda *args: sizes.append(found := pack(*args)) or found
    )
    rows = fill({"prompt": "THING" + "x" * 200, "chosen": "a", "rejected": "b"})
    counts = []
    for epochs in 1, 3:
        passes.clear()
        finetune(
            llama,
            tmp_path / str(epochs),
            train=rows,
            batch_size=2,
            epochs=epochs,
            max_new_tokens=1,
            keep_general=False,
            prompt="{prompt}",
        )
        counts.append(len(passes))
    assert counts[0] == counts[1]
    assert all(len(b.tokens) < 220 * len(b.members) for b in sizes if b.members.shape[1:2] == (2,))


@pytest.mark.parametrize("recipe", ["fast", "forward"])
def test_after_another_run_the_reference_is_that_run_also_on_resume(recipe, cli, llama, tmp_path):
    chats, rows = fill({"messages": ASKED + GOOD}), PAIRS["messages"]
    finetune(llama, first := tmp_path / "first", train=chats, steps=4, max_new_tokens=1)
    options = {
        "train": rows,
        "validation": rows,
        "adapter": first,
        "recipe": recipe,
        "batch_size": 5,
        "eval_every": 4,
        "max_new_tokens": 1,
    }
    whole = finetune(llama, tmp_path / "whole", steps=9, **options)
    assert whole["initial_metrics"]["loss"] == pytest.approx(math.log(2))
    finetune(llama, tmp_path / "cut", steps=4, **options)
    (first / "adapters.safetensors").unlink()
    finetune(llama, tmp_path / "cut", steps=9, resume=True, **options)
    assert read_log(tmp_path / "cut") == read_log(tmp_path / "whole")
    data = write_jsonl(tmp_path / "rows.jsonl", rows)
    again = json.loads(
        cli("eval", model=llama, adapter=tmp_path / "whole", data=data, json=True).out
    )
    assert again["metrics"] == pytest.approx(whole["metrics"], abs=1e-5)


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (JUDGED["judged text"], {}, "--kind preference"),
        (
            labelled({"prompt": ASK, "completion": REPLY}, ["so-so"]),
            {"kind": "preference"},
            "row 1.*true or false",
        ),
        (fill({"text": FACT}), {"kind": "preference"}, "chosen and rejected"),
        (fill({"text": FACT}), {"beta": 0.2}, "--beta is for preferences"),
        (PAIRS["text"], {"method": "ft"}, "need adapters"),
        (fill({"chosen": ASKED + GOOD, "rejected": EARLIER}), {}, "differ before"),
        (fill({"tokens": ["a", "THING"], "ner_tags": [0, 3]}), {}, "token tagging.*not supported"),
        (fill({"text": "a THING", "labels": "B-ITEM O"}), {}, "token tagging.*not supported"),
        (fill({"text": FACT, "entities": [{"start": 1, "end": 3}]}), {}, "token tagging"),
        (
            fill({"anchor": ASK, "positive": REPLY, "negative": FACT}),
            {},
            "embeddings.*not supported",
        ),
        (fill({"query": ASK, "pos": [REPLY], "neg": [FACT]}), {}, "embeddings.*not supported"),
    ],
)
def test_what_cannot_be_learned_is_refused(rows, flags, message):
    with pytest.raises(InputError, match=message):
        read(rows, **flags)


def test_the_few_pairs_that_fit_a_time_limit_do_not_choose_the_weights(llama, tmp_path, slow_clock):
    rows = [{"prompt": f"{ASK} {i}", "chosen": REPLY, "rejected": FACT} for i in range(60)]
    result = finetune(llama, tmp_path, train=rows, validation=rows, batch_size=2, max_seconds=60)
    assert (result["rows"]["validation"], result["plan"]["keeps"]) == (2, "last")
    assert result["best_step"] == result["steps"] > 40
    assert result["train_seconds"] <= 60


def test_the_first_validation_reads_each_pair_once(llama, tmp_path, monkeypatch):
    """But for its first few, which show that the model still is the reference."""
    scored, scores = [], LaneEngine.scores

    def counting(self, examples, *args):
        scored.append(len(examples))
        return scores(self, examples, *args)

    monkeypatch.setattr(LaneEngine, "scores", counting)
    counts = []
    for count in (100, 200):
        rows = [{"prompt": f"{ASK} {i}", "chosen": REPLY, "rejected": FACT} for i in range(count)]
        result = finetune(llama, tmp_path / str(count), train=rows, validation=rows, steps=0)
        assert result["metrics"]["loss"] == pytest.approx(math.log(2))
        counts.append(sum(scored))
        scored.clear()
    assert counts[1] - counts[0] == 100
