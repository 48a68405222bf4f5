"""Ollama's Modelfile for a merged GGUF file, and the commands that load that file."""

from __future__ import annotations

import json
import re
from pathlib import Path

from adazeta.data.tokenize.chat_template import ChatTemplate, Frame, added_bos
from adazeta.data.tokenize.template_choice import BUILT_IN, CALL, RESULT, TOOLS
from adazeta.errors import InputError
from adazeta.export.tuned import Tuned
from adazeta.runtime.files import for_the_shell, is_vacant, starts_with


def _first_lines(model: Path) -> str:
    return f'# Written by adazeta. Edits are lost if this line stays.\nFROM "./{model.name}"\n'


def place_beside(model: Path) -> Path:
    """A Modelfile of the user's, or of another model, is never replaced."""
    own = re.escape(_first_lines(model).encode())
    for path in model.with_name("Modelfile"), model.with_suffix(".Modelfile"):
        if is_vacant(path) or starts_with(path, own):
            return path
    raise InputError(
        f"{path} is in the way, and no export wrote it. Move it, or choose another --output."
    )


def commands(model: Path, modelfile: Path) -> list[str]:
    name = re.sub(r"[^a-z0-9]+", "-", model.stem.lower()).strip("-") or "tuned"
    return [
        f"Ollama:     ollama create {name} -f {for_the_shell(modelfile)}",
        f"            ollama run {name}",
        f"LM Studio:  lms import --copy {for_the_shell(model)}",
    ]


def _template(frame: Frame, bos: str, has_tools: bool) -> str:
    """Write the chat template in Go's template language. Older versions of Ollama cannot run a
    Jinja template, and only guess at a similar one.
    """

    def says(text: str) -> str:
        return f"{{{{ {json.dumps(text, ensure_ascii=False)} }}}}" if text else ""

    before_system, after_system = frame.system_texts
    if has_tools:
        tool = '{"name": "{{ .Name }}", "description": {{ json .Description }}, "parameters": '
        call = '{"name": "{{ .Function.Name }}", "arguments": {{ .Function.Arguments }}}'
        return "".join(
            [
                f"{{{{ if or .System .Tools }}}}{says(before_system.removeprefix(bos))}",
                '{{ .System }}{{ if .Tools }}{{ if .System }}{{ "\\n\\n" }}{{ end }}',
                says(TOOLS[0]) + '{{ range .Tools }}{{ "\\n" }}{{ with .Function }}',
                tool + "{{ json .Parameters }}}{{ end }}{{ end }}" + says(TOOLS[1]),
                "{{ end }}" + says(after_system) + "{{ else }}",
                says(frame.header.removeprefix(bos)) + "{{ end }}",
                '{{ $last := "" }}{{ range .Messages }}{{ if ne .Role "system" }}',
                '{{ if eq $last "assistant" }}' + says(frame.after_reply),
                '{{ else if eq .Role "assistant" }}' + says(frame.before_reply),
                '{{ else if $last }}{{ "\\n" }}{{ end }}{{ if eq .Role "tool" }}',
                says(RESULT[0]) + "{{ .Content }}" + says(RESULT[1]),
                "{{ else }}{{ .Content }}{{ end }}{{ if .ToolCalls }}{{ range .ToolCalls }}",
                CALL[0] + call + CALL[1],  # as plain text, in which Ollama looks for the tag
                "{{ end }}{{ end }}{{ $last = .Role }}{{ end }}{{ end }}",
                '{{ if ne $last "assistant" }}' + says(frame.asking) + "{{ end }}",
            ]
        )
    return "".join(
        [
            '{{ $last := "" }}{{ range .Messages }}',
            '{{ if eq $last "" }}{{ if eq .Role "system" }}',
            says(before_system.removeprefix(bos)),
            "{{ else }}",
            says(frame.header.removeprefix(bos)),
            '{{ end }}{{ else if eq $last "system" }}',
            says(after_system),
            '{{ else if eq $last "assistant" }}',
            says(frame.after_reply),
            "{{ else }}",
            says(frame.before_reply),
            "{{ end }}{{ .Content }}{{ $last = .Role }}{{ end }}",
            '{{ if ne $last "assistant" }}',
            says(frame.asking),
            "{{ end }}",
        ]
    )


def modelfile(tuned: Tuned, model: Path) -> str:
    """It has Ollama ask as the run did."""
    tokenizer, task, template = tuned.tokenizer, tuned.task, "{{ .Prompt }}"
    if tokenizer.chat_template and (task.converses or task.is_plain_text):
        frame = ChatTemplate(tokenizer, task).frame
        if frame != Frame():
            has_tools = (task.chat_template or "").startswith(BUILT_IN)
            template = _template(frame, added_bos(tokenizer), has_tools)  # Ollama adds it too
    stops = tokenizer.convert_ids_to_tokens(list(tuned.ending))
    system = task.usual_system
    lines = [
        f'TEMPLATE """{template}"""',
        *[f'SYSTEM """{system}"""'] * bool(system and '"""' not in f'{system}""'),
        *(f'PARAMETER stop "{stop}"' for stop in stops),
    ]
    return _first_lines(model) + "\n".join(lines) + "\n"
