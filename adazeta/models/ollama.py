"""A model in Ollama's own store: its GGUF file, and the chat template that lies beside that."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from adazeta.errors import InputError, first_line
from adazeta.models.go_template import render

PREFIX = "ollama:"
_HOST, _NAMESPACE, _TAG = "registry.ollama.ai", "library", "latest"
_LAYER = "application/vnd.ollama.image."
_SERVICES_STORE = "/usr/share/ollama/.ollama/models"  # of Linux's system service

Message = tuple[str, str]  # a role and its text


def _plain_template(start: str, end: str, model: str = "assistant", thought: str = "") -> str:
    role = f'{{{{ if eq .Role "assistant" }}}}{model}{{{{ else }}}}{{{{ .Role }}}}{{{{ end }}}}'
    turn = f"{start}{role}\n{{{{ .Content }}}}{end}\n"
    return f"{{{{ range .Messages }}}}{turn}{{{{ end }}}}{start}{model}\n{thought}"


_CHATML, _GEMMA = ("<|im_start|>", "<|im_end|>"), ("<|turn>", "<turn|>", "model")
# Ollama has code in place of some templates. These write the same for plain messages, unthinking.
_RENDERERS = {
    "lfm2": _plain_template(*_CHATML),
    "qwen3.5": _plain_template(*_CHATML, thought="<think>\n\n</think>\n\n"),
    "gemma4": _plain_template(*_GEMMA),
    "gemma4-small": _plain_template(*_GEMMA),
    "gemma4-large": _plain_template(*_GEMMA, thought="<|channel>thought\n<channel|>"),
}


def _stores() -> list[Path]:
    if chosen := os.environ.get("OLLAMA_MODELS"):
        return [Path(chosen).expanduser()]
    return [Path.home() / ".ollama" / "models", Path(_SERVICES_STORE)]


def _manifest(name: str) -> tuple[Path, Path]:
    """Find a model's store and its manifest. Names are compared in any case, as Ollama does."""
    model, _, tag = name.partition(":")
    parts = model.split("/")
    wanted = "/".join([*(_HOST, _NAMESPACE)[: max(3 - len(parts), 0)], *parts, tag or _TAG])
    known = []
    for store in _stores():
        for path in sorted(store.glob("manifests/*/*/*/*")):
            if (own := "/".join(path.parts[-4:])).lower() == wanted.lower():
                return store, path
            short = own.removeprefix(f"{_HOST}/").removeprefix(f"{_NAMESPACE}/")
            known.append(":".join(short.rsplit("/", 1)))
    held = f"It has {', '.join(known[:20])}." if known else "Set OLLAMA_MODELS if it is elsewhere."
    raise InputError(
        f"Ollama's store, {_stores()[0]}, has no model {name}. {held} To get it: ollama pull {name}"
    )


def _as_ollama_asks(template: str, messages: Sequence[Message]) -> str:
    """Render a conversation that ends with the user. An older template has no .Messages, and is run
    for each exchange, the last time up to its .Response.
    """
    system = "\n\n".join(text for role, text in messages if role == "system")
    if ".Messages" in template:
        turns = [{"Role": role, "Content": text} for role, text in messages]
        return render(template, {"System": system, "Messages": turns, "IsThinkSet": True})
    template += "" if ".Response" in template else "{{ .Response }}"
    texts, rendered = [*(text for role, text in messages if role != "system"), "\0"], ""
    for prompt, response in zip(texts[::2], texts[1::2], strict=True):
        values = {"System": "" if rendered else system, "Prompt": prompt, "Response": response}
        rendered += render(template, values)
    return rendered.partition("\0")[0]


def _as_jinja(template: str, system: str, stops: Collection[str]) -> str:
    """Make a Jinja template from the texts that a Go template puts around plain messages."""

    def around(*messages: Message) -> list[str]:
        pattern = "|".join(re.escape(text) for _, text in messages if text != system)
        texts = re.split(pattern, _as_ollama_asks(template, [m for m in messages if m[1]]))
        if len(texts) != 1 + sum(text != system for _, text in messages):
            raise ValueError("it does not write each message once")
        return [json.dumps(text, ensure_ascii=False) for text in texts]

    asked, reply, own = ("user", "\1"), ("assistant", "\2"), ("system", system)
    header, asking = around(own, asked)
    _, before_reply, after_reply, _ = around(own, asked, reply, ("user", "\3"))
    try:
        with_system = "{} + message.content + {}".format(*around(("system", "\4"), asked))
    except ValueError:
        with_system = 'raise_exception("This template takes no system message.")'
    between = json.loads(after_reply)
    ends = [between.index(stop) + len(stop) for stop in stops if stop in between]
    ending = json.dumps(between[: min(ends)], ensure_ascii=False) if ends else "eos_token"
    return f"""
        {{%- for message in messages %}}
        {{%- set last = "" if loop.first else loop.previtem.role %}}
        {{%- if tools or message.tool_calls or message.role == "tool" %}}
        {{{{- raise_exception("Ollama's template is not read for tools.") }}}}
        {{%- elif message.role == "system" and loop.first %}}{{{{- {with_system} }}}}
        {{%- elif message.role == "assistant" %}}{{{{- {before_reply} + message.content }}}}
        {{{{- {ending} if loop.last else {after_reply} }}}}
        {{%- else %}}{{{{- {header} if loop.first else "\\n\\n" * (last == "user") }}}}
        {{{{- message.content }}}}
        {{%- endif %}}
        {{%- endfor %}}
        {{{{- {asking} if add_generation_prompt }}}}
    """.strip()


class OllamaModel:
    def __init__(self, name: str) -> None:
        self.name = name
        self._store, path = _manifest(name.removeprefix(PREFIX))
        try:
            manifest = json.loads(path.read_bytes())
            self._layers = {
                layer["mediaType"].removeprefix(_LAYER): layer["digest"]
                for layer in manifest["layers"] or ()
            } | {"config": (manifest.get("config") or {}).get("digest", "")}
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"{name}: {path} cannot be read ({first_line(error)}).") from None
        if "model" not in self._layers:
            kind = "is in MLX's format" if "tensor" in self._layers else "has no weights here"
            raise InputError(f"The model {name} {kind}. Pull a tag of it that is a GGUF file.")
        if "adapter" in self._layers:
            raise InputError(f"The model {name} has an ADAPTER. Give the model that it is FROM.")
        self.path = self._blob("model")

    def _blob(self, layer: str) -> Path:
        path = self._store / "blobs" / Path(self._layers[layer].replace(":", "-")).name
        if not path.is_file():
            raise InputError(f"The model {self.name} lacks its {layer}, {path}. Pull it again.")
        return path

    def text(self, layer: str) -> str:
        return self._blob(layer).read_text("utf-8") if self._layers.get(layer) else ""

    def chat_template(self, stops: Collection[str]) -> str | None:
        """Translate its template to Jinja. `stops` are the tokens that can end a reply."""
        renderer = json.loads(self.text("config") or "{}").get("renderer")
        template = _RENDERERS.get(renderer) if renderer else self.text("template")
        if not renderer and re.fullmatch(r"\s*(\{\{\s*\.Prompt\s*\}\})?\s*", template or ""):
            return None
        try:
            if template is None:
                raise ValueError(f"it is Ollama's built-in {renderer}")
            return _as_jinja(template, self.text("system"), stops)
        except ValueError as error:
            raise InputError(
                f"The file of {self.name} has no chat template, and Ollama's own cannot be read: "
                f"{error}. Give the model's GGUF file from the hub, as owner/repo:Q4_K_M."
            ) from None
