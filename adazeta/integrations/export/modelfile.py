"""A Modelfile, with which `ollama create` serves a merged folder as it was trained."""

from __future__ import annotations

import json

from adazeta.data.chat_template import ChatTemplate, Frame
from adazeta.integrations.export.tuned import Tuned

MODELFILE = "Modelfile"


def _template(frame: Frame, bos: str) -> str:
    """In Go's language. Ollama cannot run a Jinja template, and only guesses at a similar one."""

    def says(text: str) -> str:
        return f"{{{{ {json.dumps(text, ensure_ascii=False)} }}}}" if text else ""

    before_system, after_system = frame.around_system or (frame.opening, "\n\n")
    return "".join(
        [
            '{{ $last := "" }}{{ range .Messages }}',
            '{{ if eq $last "" }}{{ if eq .Role "system" }}',
            says(before_system.removeprefix(bos)),
            "{{ else }}",
            says(frame.opening.removeprefix(bos)),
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


def modelfile(tuned: Tuned) -> str:
    tokenizer, task, template = tuned.tokenizer, tuned.task, "{{ .Prompt }}"
    if tokenizer.chat_template and (task.converses or task.is_plain_text):
        adds_bos = tokenizer.encode("")[:1] == [tokenizer.bos_token_id]  # then Ollama does, too
        frame = ChatTemplate(tokenizer, task).frame
        if frame != Frame():
            template = _template(frame, tokenizer.bos_token if adds_bos else "")
    stops = tokenizer.convert_ids_to_tokens(list(tuned.ending))
    lines = [
        "FROM .",
        f'TEMPLATE """{template}"""',
        *(f'PARAMETER stop "{stop}"' for stop in stops),
    ]
    return "\n".join(lines) + "\n"
