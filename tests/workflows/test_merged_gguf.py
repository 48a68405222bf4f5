"""`export --format merged-gguf`, and adapters on other quantizations of their base."""

import gguf
import pytest
import torch

from adazeta import export_adapters, finetune, load_adapters
from adazeta.errors import InputError
from adazeta.export.rounding import InputStatistics, add_to_blocks
from adazeta.kernels.layout import FLOAT_TYPES, GGUF_TYPES
from adazeta.models.gguf.file import MERGED_KEY, GGUFFile
from adazeta.models.quantized import Blocks
from benchmarks.gguf_files import Kind, random_blocks
from tests import families
from tests.models.test_gguf import IDS, loaded, model_of, write_gguf
from tests.support import tiny_tokenizer
from tests.workflows.test_export import CHATS

OPTIONS = {"train": CHATS, "validation": CHATS, "steps": 3, "max_new_tokens": 1}


def kept(found, wanted):
    """The share of a change that is there, whatever noise has come with it."""
    return float((found * wanted).sum() / wanted.square().sum())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One model as safetensors and in three files, and a run on the coarsest."""
    folder, model = tmp_path_factory.mktemp("forms"), model_of("llama", num_hidden_layers=4)
    model.save_pretrained(folder / "floats")
    tiny_tokenizer().save_pretrained(folder / "floats")
    for kind in Kind.Q4_0, Kind.Q8_0, Kind.F16:
        write_gguf(folder / f"{kind.name}.gguf", model, kind)
    finetune(folder / "Q4_0.gguf", folder / "run", **OPTIONS, lr=0.05)
    return folder


@pytest.mark.parametrize(
    ("kind", "keep_size", "becomes"),
    [
        ("Q4_0", False, "Q8_0"),
        ("Q4_0", True, "Q4_0"),
        ("Q8_0", False, "Q8_0"),
        ("F16", False, "F16"),
    ],
)
@torch.no_grad()
def test_it_is_the_base_file_with_the_adapted_tensors_changed(
    kind, keep_size, becomes, folder, tmp_path
):
    base, out = folder / f"{kind}.gguf", tmp_path / "tuned.gguf"
    export_adapters(base, folder / "run", "merged-gguf", out, keep_size=keep_size)
    before, after = gguf.GGUFReader(base), gguf.GGUFReader(out)
    own = {"GGUF.kv_count", MERGED_KEY}
    assert {k: f.contents() for k, f in after.fields.items() if k not in own} == {
        k: f.contents() for k, f in before.fields.items() if k not in own
    }
    for old, new in zip(before.tensors, after.tensors, strict=True):
        is_adapted = len(old.shape) == 2 and old.name.startswith(("blk.1", "blk.2", "blk.3"))
        assert new.tensor_type.name == (becomes if is_adapted else old.tensor_type.name)
        assert (new.data.tobytes() != old.data.tobytes()) == is_adapted
    untuned, merged = (loaded(path)(IDS).logits for path in (base, out))
    tuned = load_adapters(loaded(base), folder / "run")(IDS).logits
    assert kept(merged - untuned, tuned - untuned) == pytest.approx(1, abs=0.15)
    assert {path.name for path in tmp_path.iterdir()} == {"tuned.gguf", "Modelfile"}


@pytest.mark.parametrize("kind", sorted(GGUF_TYPES.keys() - FLOAT_TYPES.keys()))
def test_a_change_far_below_a_step_survives_in_every_type(kind):
    data = torch.from_numpy(random_blocks((256, 1024), kind))
    weights = Blocks(kind, 1024, data).weight().rows(slice(None))
    down, step = torch.randn(2, 1024), weights.std() / 2 ** (8 * data.shape[1] / 1024 - 2)
    change = 0.02 * step * torch.randn(256, 2) @ down
    add_to_blocks(kind, data, change, InputStatistics.of(torch.randn(64, 1024)).with_lora(down))
    made = Blocks(kind, 1024, data).weight().rows(slice(None)) - weights
    assert kept(made, change) == pytest.approx(1, abs=0.1)
    assert (made != 0).float().mean() < 0.1


def test_a_split_base_gives_one_file(folder, tmp_path):
    write_gguf(
        tmp_path / "a.gguf", model_of("llama", num_hidden_layers=4), Kind.Q4_0, split_max_tensors=20
    )
    for base, name in (
        (next(tmp_path.glob("a-*")), "joined.gguf"),
        (folder / "Q4_0.gguf", "whole.gguf"),
    ):
        export_adapters(base, folder / "run", "merged-gguf", tmp_path / name)
    assert (tmp_path / "joined.gguf").read_bytes() == (tmp_path / "whole.gguf").read_bytes()


def test_the_modelfile_and_the_commands(cli, folder, tmp_path):
    def export(name, **flags):
        given = {"model": folder / "Q4_0.gguf", "adapter": folder / "run", "format": "merged-gguf"}
        return cli("export", **given, output=tmp_path / name, **flags)

    printed = export("My Model.gguf").out
    assert f"ollama create my-model -f {tmp_path / 'Modelfile'}\n" in printed
    assert "ollama run my-model\n" in printed
    text = (tmp_path / "Modelfile").read_text()
    assert 'FROM "./My Model.gguf"\nTEMPLATE """' in text
    assert text.endswith('PARAMETER stop "</s>"\n')
    assert "exists" in export("My Model.gguf", code=2).err
    assert "/Modelfile" in export("My Model.gguf", overwrite=True).out
    assert "second.Modelfile" in export("second.gguf").out
    assert (tmp_path / "Modelfile").read_text() == text
    write_gguf(tmp_path / "theirs.gguf", model_of("llama"))
    assert "no export wrote it" in export("theirs.gguf", overwrite=True, code=2).err


def test_what_it_cannot_do_is_named(folder, tmp_path):
    run, out = folder / "run", tmp_path / "tuned.gguf"
    with pytest.raises(InputError, match="starts from the base model's GGUF file"):
        export_adapters(folder / "floats", run, "merged-gguf", out)
    with pytest.raises(InputError, match="--keep-size is for"):
        export_adapters(folder / "Q4_0.gguf", run, "gguf", out, keep_size=True)
    export_adapters(folder / "Q4_0.gguf", run, "merged-gguf", out)
    assert MERGED_KEY in GGUFFile(out).keys
    with pytest.raises(InputError, match="merged into this model already"):
        load_adapters(loaded(out), run)


def test_adapters_serve_every_quantization_and_no_other_model(folder, tmp_path):
    finetune(folder / "floats", tmp_path / "run", **OPTIONS)
    relative = model_of("llama", num_hidden_layers=4)
    with torch.no_grad():
        for tensor in relative.parameters():  # by less than four bits round
            tensor *= 1 + 0.03 * torch.randn_like(tensor)
    others = {"relative": relative, "stranger": model_of("llama", num_hidden_layers=4, seed=1)}
    for run in folder / "run", tmp_path / "run":
        for form in "floats", "Q4_0.gguf", "Q8_0.gguf", "F16.gguf":
            for dense in False, True:
                load_adapters(loaded(folder / form, dense), run)
        for name, model in others.items():
            with pytest.raises(InputError, match="another base model"):
                load_adapters(loaded(write_gguf(tmp_path / f"{name}.gguf", model, Kind.Q4_0)), run)


def test_a_multimodal_checkpoint_and_its_file_share_adapters(tmp_path):
    text = model_of("gemma3_text")
    whole = families.miniature("gemma3", text_config=text.config.to_dict())
    whole.model.language_model.load_state_dict(text.model.state_dict())
    whole.save_pretrained(floats := tmp_path / "floats")
    tiny_tokenizer().save_pretrained(floats)
    file = write_gguf(tmp_path / "text.gguf", text)
    for number, base in enumerate([floats, file]):
        finetune(base, run := tmp_path / str(number), **OPTIONS)
        found = [load_adapters(loaded(form), run)(IDS).logits for form in (floats, file)]
        torch.testing.assert_close(*found, atol=1e-4, rtol=0)
        assert not torch.allclose(found[0], text(IDS).logits, atol=1e-2)
