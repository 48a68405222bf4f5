"""Exports, as the tools that serve them read them."""

import json
import re

import gguf
import peft
import pytest
import torch
import transformers

from adazeta import export_adapters, finetune, load_adapters
from adazeta.export import merged
from tests.data.samples import ASK, REPLY, fill, says
from tests.models.test_gguf import write_gguf
from tests.support import ROOT, llama_cpp_or_skip, reviews, tiny_model, tiny_tokenizer

CHATS = fill({"messages": [says("user", ASK), says("assistant", REPLY)]})
CHOICES = fill({"question": ASK, "choices": ["PLACE", "sea"], "answer": "PLACE"})
RELEASED = ROOT / "tests/fixtures/format-1"
IDS = torch.tensor([tiny_tokenizer().encode("a good film\nLabel:")])


def trained(model, folder, rows=None, **flags):
    rows = rows or reviews()
    finetune(
        model, folder, train=rows, validation=rows, **{"steps": 6, "max_new_tokens": 1} | flags
    )
    return folder


def with_a_window(run):
    """As an earlier release stored a multiple choice's adapters."""
    record = json.loads((run / "adazeta.json").read_text())
    (run / "adazeta.json").write_text(json.dumps(record | {"window": 1}))
    return run


def as_the_card_says(folder, monkeypatch, base=None):
    """With the base model's place filled in."""
    monkeypatch.chdir(folder)
    code = re.search(r"```python\n(.*?)```", (folder / "README.md").read_text(), re.S)[1]
    exec(code.replace("path/to", str(base.parent)) if base else code, names := {})
    return names["model"].eval()


@pytest.mark.parametrize(
    ("format", "family", "head", "flags"),
    [
        ("peft", "llama", None, {"rows": CHOICES}),
        ("peft", "llama", None, {"rows": CHATS}),
        ("peft", "gpt2", None, {}),
        ("peft", "bert", "none", {"rows": [*reviews(), *[{"text": "x", "label": "odd"}] * 4]}),
        ("merged", "llama", None, {"rows": CHATS}),
        ("merged", "gpt2", None, {"rows": CHOICES}),
        ("merged", "llama", None, {"method": "ft"}),
        ("merged", "bert", "none", {}),
    ],
)
def test_an_export_gives_the_runs_logits(
    format, family, head, flags, model_folder, tmp_path, monkeypatch
):
    base = model_folder(family, head=head)
    run = trained(base, tmp_path / "run", **flags)
    assert export_adapters(base, run, format, tmp_path / "out")["difference"] < 1e-4
    served = as_the_card_says(tmp_path / "out", monkeypatch, base)
    kind = type(served.get_base_model() if format == "peft" else served)
    ours = kind.from_pretrained(base, num_labels=served.config.num_labels)
    before = ours(IDS).logits
    expected = load_adapters(ours, run)(IDS).logits
    assert not torch.allclose(before, expected, atol=1e-3)
    torch.testing.assert_close(served(input_ids=IDS).logits, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["fast", "aimed", "lora"])
def test_released_adapters_export(name, tmp_path):
    export_adapters(RELEASED / "base", RELEASED / name, "peft", tmp_path / "out")
    bases = [transformers.AutoModelForCausalLM.from_pretrained(RELEASED / "base") for _ in range(2)]
    served, ours = peft.PeftModel.from_pretrained(bases[0], tmp_path / "out"), bases[1]
    options = {"input_ids": IDS, "max_new_tokens": 4, "output_logits": True}
    found, expected = (
        model.generate(return_dict_in_generate=True, **options).logits
        for model in (served, load_adapters(ours, RELEASED / name))
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("flags", [{"rows": CHOICES}, {"method": "lora", "lr": 1e-2}])
def test_a_gguf_lora(flags, cli, tmp_path):
    base = write_gguf(tmp_path / "tiny.gguf", tiny_model())
    run, path = trained(base, tmp_path / "run", dtype="float32", **flags), tmp_path / "lora.gguf"
    run = with_a_window(run) if "rows" in flags else run
    printed = cli("export", model=base, adapter=run, format="gguf", output=path).out
    reader = gguf.GGUFReader(path)
    assert "blk.1.ffn_down.weight.lora_b" in [tensor.name for tensor in reader.tensors]
    assert ("adapter.alora.invocation_tokens" in reader.fields) == ("rows" in flags)
    llama_cpp_or_skip()
    assert float(re.search(r"logits: (\S+)", printed)[1]) < 0.01  # it keeps keys in 16 bits


@pytest.mark.parametrize(
    ("name", "format", "message"),
    [
        ("adazeta", "peft", "ReLU.*--recipe fast"),
        ("fast", "merged", "prompt's end.*--format peft"),
        ("fast", "gguf", "bias.*--format peft"),
        ("mezo", "peft", "--format merged"),
        ("linear-probe", "peft", "linear probe"),
    ],
)
def test_what_cannot_be_exported_exactly_is_refused(name, format, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        export_adapters(RELEASED / "base", RELEASED / name, format, tmp_path / "out.gguf")
    assert not list(tmp_path.iterdir())


def test_a_prompt_with_no_fixed_ending_is_refused(llama, tmp_path):
    run = trained(llama, tmp_path / "run", CHOICES, prompt="Answer this: {question}")
    with pytest.raises(ValueError, match=r"no fixed ending.*--format adazeta"):
        export_adapters(llama, with_a_window(run), "peft", tmp_path / "out")


def test_nothing_is_replaced_unasked_or_by_a_failed_export(tmp_path, monkeypatch):
    given, out = (RELEASED / "base", RELEASED / "lora", "merged"), tmp_path / "out"
    out.mkdir()
    (out / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="--overwrite"):
        export_adapters(*given, out)
    for taken in given[:2]:
        with pytest.raises(ValueError, match="holds the base model or a run"):
            export_adapters(*given, taken, overwrite=True)
    with monkeypatch.context() as patched, pytest.raises(RuntimeError, match="nothing was written"):
        patched.setattr(merged, "_tuned_weight", lambda *args: args[-1])
        export_adapters(*given, out, overwrite=True)
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "notes.txt"]
    export_adapters(*given, out, overwrite=True)
    assert {"notes.txt", "config.json", "tokenizer.json"} <= {path.name for path in out.iterdir()}


def test_adapters_come_from_the_hub_by_their_id(cli, llama, data, tmp_path, monkeypatch):
    run, asked = trained(llama, tmp_path / "run"), []
    monkeypatch.setattr(
        "huggingface_hub.snapshot_download", lambda name, **_: asked.append(name) or run
    )
    assert load_adapters(tiny_model(), "owner/tuned")(IDS).logits.equal(
        load_adapters(tiny_model(), run)(IDS).logits
    )
    scored = json.loads(cli("eval", model=llama, adapter="owner/tuned", data=data, json=True).out)
    assert (scored["examples"], asked) == (40, ["owner/tuned"] * 2)
