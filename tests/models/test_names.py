"""The names by which people know a model: files, folders, hub tags, and Ollama's store."""

import hashlib
import json
import shutil
from pathlib import Path

import huggingface_hub
import pytest
import torch

from adazeta import export_adapters, finetune
from adazeta.errors import InputError
from adazeta.models import names
from adazeta.models.gguf.file import GGUFFile
from adazeta.models.go_template import render
from adazeta.models.loading import preview
from adazeta.models.sources import source_of
from adazeta.settings import CommonSettings
from benchmarks.gguf_files import Kind
from tests.models.test_gguf import IDS, loaded, model_of, write_gguf
from tests.support import downloading
from tests.workflows.test_export import CHATS


def files_of(name, **settings):
    return source_of(CommonSettings(model=str(name), **settings)).files()


def test_a_file_under_any_name_and_a_folder_with_one(tmp_path):
    path = write_gguf(tmp_path / "tiny-Q8_0.gguf", model_of("llama"))
    write_gguf(tmp_path / "mmproj-F16.gguf", model_of("llama"))
    write_gguf(
        tmp_path / "lora.gguf",
        model_of("llama"),
        add=lambda w: w.kv_data[0].clear() or w.add_type("adapter"),
    )
    assert files_of(tmp_path) == [path]
    assert files_of(blob := shutil.copy(path, tmp_path / "sha256-01ab")) == [blob]
    other = shutil.copy(path, tmp_path / "tiny-Q4_K_M.GGUF")
    with pytest.raises(InputError, match=r"several models.*tiny-Q4_K_M.GGUF, tiny-Q8_0.gguf"):
        files_of(tmp_path)
    assert files_of(f"{tmp_path}:q4_k_m") == [other]


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A repository whose files are those in a folder. Returns it, and a list of the downloads."""
    (folder := tmp_path / "repository").mkdir()
    downloads = []

    def listed(repository, revision):
        return [path.relative_to(folder).as_posix() for path in folder.rglob("*.*")]

    def download(repository, name, revision, local_files_only):
        downloads.append((name, revision))
        return str(folder / name)

    monkeypatch.setattr(huggingface_hub, "list_repo_files", listed)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    names._on_the_hub.cache_clear()
    yield folder, downloads
    names._on_the_hub.cache_clear()


@pytest.mark.parametrize(
    ("tag", "wanted"),
    [
        ("", ["m-Q4_K_M.gguf"]),
        (":q4_k", ["m.Q4_K.gguf"]),
        (":F16", ["m-f16.gguf"]),
        (":m-BF16.gguf", ["m-BF16.gguf"]),
        (":Q8_0", [f"Q8_0/m-Q8_0-0000{part}-of-00002.gguf" for part in (1, 2)]),
    ],
)
def test_a_tag_picks_its_files_alone(tag, wanted, hub):
    folder, downloads = hub
    (folder / "Q8_0").mkdir()
    others = ["config.json", "m-BF16.gguf", "m-Q4_K_M.gguf", "m-Q4_K_S.gguf", "a-mmproj-f16.gguf"]
    for name in {*others, *wanted}:
        (folder / name).touch()
    assert names.gguf_path(f"someone/m-GGUF{tag}", "v2") == folder / wanted[0]
    assert downloads == [(name, "v2") for name in wanted]
    with pytest.raises(InputError, match=r"no GGUF file for the tag Q2_K. It has .*m-Q4_K_S"):
        names.gguf_path("someone/m-GGUF:Q2_K")


def test_a_run_on_a_tag_remembers_its_revision(hub, cli, data, tmp_path):
    (folder, downloads), name = hub, "someone/m-GGUF:Q8_0"
    write_gguf(folder / "m-Q8_0.gguf", model_of("llama"), Kind.Q8_0)
    cli("train", model=name, revision="v2", train=data, steps=1, output=tmp_path / "run")
    cli("eval", model=name, adapter=tmp_path / "run", data=data)
    cli(
        "export",
        model=name,
        adapter=tmp_path / "run",
        format="merged-gguf",
        output=tmp_path / "a.gguf",
    )
    assert set(downloads) == {("m-Q8_0.gguf", "v2")}
    with pytest.raises(InputError, match="--revision is for a model on the hub"):
        files_of(folder, revision="v2")


def test_a_real_repository_at_a_commit():
    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    with downloading(name):
        commit = Path(huggingface_hub.hf_hub_download(name, "config.json")).parent.name
    assert files_of(name, revision=commit)[0].parent.name == commit
    with pytest.raises(InputError, match="has no GGUF files: leave out the tag"):
        files_of(f"{name}:Q4_K_M")


def test_offline_a_tag_is_found_in_the_cache(no_hub, tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    repository, commit = tmp_path / "models--someone--cached", "0" * 40
    for folder in "refs", f"snapshots/{commit}":
        (repository / folder).mkdir(parents=True)
    (repository / "refs/main").write_text(commit)
    path = write_gguf(repository / f"snapshots/{commit}/m-Q4_K_M.gguf", model_of("llama"))
    assert files_of("someone/cached:Q4_K_M") == files_of("someone/cached") == [path]
    with pytest.raises(InputError, match=r"no GGUF file for the tag Q8_0\. Check the name"):
        files_of("someone/cached:Q8_0")


def test_what_cannot_be_loaded_is_named_by_a_dry_run(
    cli, llama, data, tmp_path, monkeypatch, no_hub
):
    def said(model):
        return cli(
            "train", model=model, train=data, output=tmp_path / "out", dry_run=True, code=2
        ).err

    mlx, bits = shutil.copytree(llama, tmp_path / "mlx"), {"group_size": 64, "bits": 4}
    config = json.loads((mlx / "config.json").read_text())
    (mlx / "config.json").write_text(
        json.dumps(config | {"quantization": bits, "quantization_config": bits})
    )
    assert "MLX's quantized weights" in said(mlx)
    assert "give ollama:llama3.2:3b" in said("llama3.2:3b")

    def refuse(*_, **__):
        raise OSError("You are trying to access a gated repo.")

    monkeypatch.setattr("transformers.AutoConfig.from_pretrained", refuse)
    assert "is gated" in said("someone/gated")


# Ollama

CHATML = """{{- range $i, $_ := .Messages }}
{{- $last := eq (len (slice $.Messages $i)) 1 -}}
{{- if eq .Role "assistant" }}<s>bot
{{ if .ToolCalls }}{{ range .ToolCalls }}{{ toTypeScriptType . }}{{ end }}
{{- else }}{{ .Content }}{{ end }}{{ if not $last }}</s>
{{ end }}
{{- else if or (eq .Role "user") (eq .Role "system") }}<s>{{ .Role }}
{{ .Content }}</s>
{{ if $last }}<s>bot
{{ end }}{{ end }}{{/* a comment */}}
{{- end }}"""
OLDER = """{{ with .System }}<s>system
{{ . }}</s>
{{ end }}<s>user
{{ .Prompt }}</s>
<s>bot
{{ .Response }}</s>
"""


@pytest.fixture
def pulled(tmp_path, monkeypatch):
    """Puts a model into a store of Ollama's."""
    monkeypatch.setenv("OLLAMA_MODELS", str(store := tmp_path / "store"))

    def blob(content):
        digest = hashlib.sha256(content).hexdigest()
        (store / "blobs").mkdir(parents=True, exist_ok=True)
        (store / "blobs" / f"sha256-{digest}").write_bytes(content)
        return {"digest": f"sha256:{digest}"}

    def pull(place, config=(), **layers):
        described = [
            {"mediaType": f"application/vnd.ollama.image.{kind}"}
            | blob(content.encode() if isinstance(content, str) else content.read_bytes())
            for kind, content in layers.items()
        ]
        (path := store / "manifests" / place).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            json.dumps({"config": blob(json.dumps(dict(config)).encode()), "layers": described})
        )

    return pull


def in_ollamas_dialect(writer):
    del writer.kv_data[0]["tokenizer.chat_template"]
    writer.add_tensor("v.blk.0.attn_q.weight", torch.ones(4, 4).numpy())


@pytest.fixture
def bare(tmp_path):
    return write_gguf(tmp_path / "bare.gguf", model_of("llama"), Kind.Q4_0, in_ollamas_dialect)


def test_a_model_is_found_by_ollamas_names(pulled, bare):
    for place in "registry.ollama.ai/library/tiny/latest", "hf.co/Someone/m-GGUF/Q4_0":
        pulled(place, model=bare)
    pulled("registry.ollama.ai/library/tiny/mlx", tensor="weights")
    expected = loaded(bare)(IDS).logits
    for name in "ollama:tiny", "ollama:Tiny:latest", "ollama:hf.co/someone/m-GGUF:q4_0":
        assert loaded(name)(IDS).logits.equal(expected)
    with pytest.raises(InputError, match=r"no model tiny:3b\. It has .*tiny:latest.*ollama pull"):
        loaded("ollama:tiny:3b")
    with pytest.raises(InputError, match="MLX"):
        loaded("ollama:tiny:mlx")


@pytest.mark.parametrize("template", [CHATML, OLDER], ids=["messages", "older"])
def test_a_template_beside_the_file_is_the_chat_template(template, pulled, bare):
    pulled(
        "registry.ollama.ai/library/tiny/latest", model=bare, template=template, system="Be kind."
    )
    tokenizer = preview(CommonSettings(model="ollama:tiny")).tokenizer
    turns = [("system", "S"), ("user", "a"), ("assistant", "b"), ("user", "c"), ("assistant", "d")]
    messages = [{"role": role, "content": text} for role, text in turns]
    assert tokenizer.apply_chat_template(messages, tokenize=False) == (
        "<s>system\nS</s>\n<s>user\na</s>\n<s>bot\nb</s>\n<s>user\nc</s>\n<s>bot\nd</s>"
    )
    asked = tokenizer.apply_chat_template(messages[1:2], tokenize=False, add_generation_prompt=True)
    assert asked == "<s>system\nBe kind.</s>\n<s>user\na</s>\n<s>bot\n"


def test_a_template_that_cannot_be_read_is_named(pulled, bare):
    pulled("registry.ollama.ai/library/a/latest", model=bare, template="{{ upper .Prompt }}")
    pulled("registry.ollama.ai/library/b/latest", {"renderer": "cogito"}, model=bare)
    for name, said in ("a", "it uses upper"), ("b", "built-in cogito"):
        with pytest.raises(InputError, match=said):
            preview(CommonSettings(model=f"ollama:{name}"))


def test_a_merged_file_keeps_the_towers_and_gains_the_template(pulled, bare, tmp_path):
    pulled("registry.ollama.ai/library/tiny/latest", model=bare, template=CHATML)
    finetune(
        "ollama:tiny", tmp_path / "run", train=CHATS, validation=CHATS, steps=2, max_new_tokens=1
    )
    export_adapters("ollama:tiny", tmp_path / "run", "merged-gguf", tmp_path / "tuned.gguf")
    merged = GGUFFile(tmp_path / "tuned.gguf")
    assert "<s>bot" in merged.keys["tokenizer.chat_template"]
    assert merged.contents.tensors[-1].name == "v.blk.0.attn_q.weight"


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ('{{ $a := "x" }}{{ range .List }}{{ $a = print $a . }}{{ end }}{{ $a }}', "x123"),
        ("{{ range .List }}{{ if eq . 1 }}{{ continue }}{{ end }}{{ . }}{{ break }}{{ end }}", "2"),
        ("{{ range .None }}a{{ else }}b{{ end }} {{- (index .Maps 0).Key -}} !", "bvalue!"),
        ('{{ .List | len }}{{ or .None `"}}` }}{{ and 0 (index .List 9) }}', '3"}}0'),
    ],
)
def test_go_templates(template, expected):
    assert render(template, {"List": [1, 2, 3], "Maps": [{"Key": "value"}]}) == expected
