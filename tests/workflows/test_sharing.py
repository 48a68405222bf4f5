"""What leaves a run's folder: it answers as the run does, is whole, and tells nothing private."""

import json
import os
import shutil
import stat

import gguf
import pytest
import torch
import transformers

from adazeta import export_adapters, finetune
from adazeta.cli.main import main
from adazeta.training.loop import Loop
from tests.data.samples import ASK, fill, says
from tests.models.test_gguf import Kind, model_of, write_gguf
from tests.support import processes, reviews, tiny_model, tiny_tokenizer, write_jsonl
from tests.workflows.test_export import as_the_card_says, trained

FORMATS = {"peft": "peft", "merged": "merged", "gguf": "lora.gguf", "adazeta": "shared"}


def files_in(path):
    return [path] if path.is_file() else [each for each in path.rglob("*") if each.is_file()]


@pytest.fixture
def private(llama, tmp_path):
    """A model, rows and a run, in a folder with its user's name."""
    model = shutil.copytree(llama, tmp_path / "jane.doe/model")
    rows = fill({"messages": [says("user", f"SECRET {ASK}"), says("assistant", "SECRET PLACE")]})
    data = [write_jsonl(model / f"layoffs-{at}.jsonl", rows[at::2]) for at in range(2)]
    (model / "notes.py").write_text("SECRET")
    config = json.loads((model / "config.json").read_text()) | {"_name_or_path": str(model)}
    (model / "config.json").write_text(json.dumps(config))
    finetune(model, run := model.parent / "run", train=data, steps=4, max_new_tokens=2)
    return model, run


def test_a_runs_folder_is_private_and_has_no_card(private):
    _, run = private
    assert (stat.S_IMODE(run.stat().st_mode), (run / "README.md").exists()) == (0o700, False)
    assert "jane.doe" not in (run / "adazeta.json").read_text()


@pytest.mark.parametrize("format", FORMATS)
def test_an_export_names_no_path_holds_no_row_and_is_readable(format, private, cli, tmp_path):
    (model, run), out = private, tmp_path / FORMATS[format]
    for _ in range(2):
        printed = cli("export", model=model, adapter=run, format=format, output=out, overwrite=True)
    assert "check passed" in printed.out
    (usual := tmp_path / "usual").touch()
    for path in files_in(out):
        assert not [
            word for word in (b"jane.doe", b"layoffs", b"SECRET") if word in path.read_bytes()
        ]
        assert path.stat().st_mode == usual.stat().st_mode


@pytest.mark.parametrize("flags", [{}, {"recipe": "paper"}, {"method": "linear-probe"}], ids=str)
def test_any_adapters_can_be_shared_as_they_are(flags, cli, llama, data, tmp_path):
    run, out = trained(llama, tmp_path / "run", lr=3e-3, steps=20, **flags), tmp_path / "out"
    export_adapters(llama, run, "adazeta", out)
    scores = [cli("eval", model=llama, adapter=each, data=data).out for each in (run, out)]
    assert scores[0] == scores[1]
    assert "| training rows seen | 40 |" in (out / "README.md").read_text()


@pytest.mark.parametrize("kind", ["int8", "int4"])
@pytest.mark.parametrize(("family", "head"), [("llama", None), ("gpt2", None), ("bert", "none")])
def test_a_quantized_run_is_merged_into_the_weights_that_it_had(
    family, head, kind, cli, model_folder, data, tmp_path
):
    base, out = model_folder(family, head=head), tmp_path / "out"
    run = trained(base, tmp_path / "run", quantize=kind)
    assert export_adapters(base, run, "merged", out)["difference"] < 1e-4
    if head is None:
        ours = json.loads(cli("eval", model=base, adapter=run, data=data, json=True).out)
        merged = json.loads(cli("eval", model=out, data=data, json=True).out)
        assert merged["metrics"] == pytest.approx(ours["metrics"], abs=1e-4)


def test_adapters_of_a_4_bit_run_go_only_to_a_4_bit_base(llama, tmp_path, monkeypatch):
    run = trained(llama, tmp_path / "run", quantize="int4")
    for format in "peft", "gguf":
        with pytest.raises(ValueError, match=r"int4.*--format merged"):
            export_adapters(llama, run, format, tmp_path / FORMATS[format])
    export_adapters(llama, run, "merged", tmp_path / "merged")
    export_adapters(llama, run, "peft", tmp_path / "peft", quantize="int4")
    ids, merged = (
        torch.tensor([[5, 6, 7]]),
        transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "merged"),
    )
    served = as_the_card_says(tmp_path / "peft", monkeypatch, llama)
    for layer in served.modules():
        layer.support_avx512bf16_for_cpu = False  # bitsandbytes' kernel refuses a miniature's sizes
    torch.testing.assert_close(served(ids).logits, merged(ids).logits, atol=0.03, rtol=0)


def test_an_export_that_has_lost_its_adapters_fails_in_16_bits_too(llama, tmp_path, monkeypatch):
    run = trained(llama, tmp_path / "run", dtype="bfloat16", steps=3)
    monkeypatch.setattr("adazeta.export.merged._tuned_weight", lambda *args: args[-1])
    with pytest.raises(RuntimeError, match="nothing was written"):
        export_adapters(llama, run, "merged", tmp_path / "out")


@pytest.mark.parametrize("lost", [1, 100, 5000])
def test_a_gguf_file_that_was_cut_short_replaces_nothing(lost, llama, tmp_path, monkeypatch):
    run, out, close = trained(llama, tmp_path / "run"), tmp_path / "a.gguf", gguf.GGUFWriter.close
    export_adapters(llama, run, "gguf", out)
    whole = out.read_bytes()
    monkeypatch.setattr(
        gguf.GGUFWriter, "close", lambda own: close(own) or os.truncate(own.path, len(whole) - lost)
    )
    with pytest.raises(RuntimeError, match="does not read back"):
        export_adapters(llama, run, "gguf", out, overwrite=True)
    assert out.read_bytes() == whole


def train_while_it_changes(words, path, how):
    """In a process of its own, which a file that is cut short could kill."""
    step, whole = Loop._step, path.read_bytes()

    def disturbed(loop):
        if loop.progress.step == 3 and how == "truncate":
            os.truncate(path, 1000)
        elif loop.progress.step == 3:
            new = path.with_name("new") if how == "rename" else path
            new.write_bytes(whole[:-5000] + bytes(5000))
            new.replace(path)
        step(loop)

    Loop._step = disturbed
    with open(path.parent / "said.txt", "w") as said:
        os.dup2(said.fileno(), 2)
        raise SystemExit(main(words))


@pytest.mark.parametrize("how", ["rename", "overwrite", "truncate"])
@pytest.mark.parametrize("kind", ["gguf", "safetensors"])
def test_a_model_file_that_changes_stops_the_run_by_name(kind, how, cli, data, tmp_path):
    model = path = write_gguf(tmp_path / "tiny.gguf", model_of("llama"), Kind.Q8_0)
    if kind == "safetensors":
        tiny_model().save_pretrained(model := tmp_path / "model")
        tiny_tokenizer().save_pretrained(model)
        path = model / "model.safetensors"
    words = ["train", "--model", str(model), "--train", str(data), "--steps", "6", "--output"]
    cli(*words, tmp_path / "quiet")
    whole, out = path.read_bytes(), tmp_path / "out"
    process = processes().Process(
        target=train_while_it_changes, args=([*words, str(out)], path, how)
    )
    process.start()
    process.join()
    assert process.exitcode == (how != "rename")
    if process.exitcode:
        assert f"{path} has been written to" in (path.parent / "said.txt").read_text()
        path.write_bytes(whole)
        cli(*words, out, resume=True)
    saved = [(each / "adapters.safetensors").read_bytes() for each in (out, tmp_path / "quiet")]
    assert saved[0] == saved[1]


def test_a_hub_model_with_only_pickles_asks_for_no_conversion(llama, tmp_path, monkeypatch, no_hub):
    def on_the_hub(name, files, **options):
        found = [
            str(llama / file)
            for file in files
            if "safetensors" not in file and (llama / file).exists()
        ]
        if not found and options.get("_raise_exceptions_for_missing_entries", True):
            raise OSError(f"{name} does not appear to have a file named {files[0]}.")
        return found or None

    monkeypatch.setattr(
        "transformers.utils.hub.cached_files",
        lambda path_or_repo_id, filenames, **options: on_the_hub(
            path_or_repo_id, filenames, **options
        ),
    )
    monkeypatch.setattr("adazeta.models.sources.Folder.tokenizer", lambda own: tiny_tokenizer())
    monkeypatch.setattr(
        "transformers.modeling_utils.auto_conversion", lambda *_, **__: pytest.fail("it asked")
    )
    with pytest.raises(ValueError, match="no safetensors weights"):
        finetune("owner/pickled", tmp_path, train=reviews())
