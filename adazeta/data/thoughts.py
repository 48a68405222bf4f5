"""A reply's reasoning: finding it, and making it go on from the prompt that a model is served."""

from __future__ import annotations

import re
from dataclasses import dataclass

from adazeta.data.shapes.messages import REASONING
from adazeta.data.task import Message

_TAG = re.compile(r"</?([\w:]*(?:think|thought|reasoning)\w*)>|\[/?THINK\]")


def trailing_space(text: str) -> str:
    return text[len(text.rstrip()) :]


def shows(text: str, part: str) -> bool:
    """Templates differ in the whitespace that they keep."""
    return "".join(part.split()) in "".join(text.split())


def reasoning_field(reply: Message) -> str | None:
    return next((key for key in REASONING if key in reply), None)


@dataclass(frozen=True)
class Tags:
    """What a model writes around its thoughts."""

    opening: str = "<think>"
    closing: str = "</think>"

    @classmethod
    def of(cls, template: str) -> Tags:
        if (found := _TAG.search(template)) is None:
            return cls()
        return cls(f"<{found[1]}>", f"</{found[1]}>") if found[1] else cls("[THINK]", "[/THINK]")

    def split(self, reply: Message) -> tuple[str, str]:
        """Its thought, and its answer."""
        if key := reasoning_field(reply):
            return reply[key], reply["content"]
        thought, closed, answer = reply["content"].partition(self.closing)
        return (thought.replace(self.opening, "", 1), answer) if closed else ("", thought)

    def inline(self, reply: Message) -> str:
        """All of its text, with the thought first."""
        if key := reasoning_field(reply):
            return f"{self.opening}\n{reply[key].strip()}\n{self.closing}\n\n{reply['content']}"
        return str(reply["content"])

    def going_on(self, prompt: str, written: str, thinks: bool) -> str:
        """A reply's text, as it follows a prompt that may have opened a thought, or closed one."""
        asked, begun = prompt.rstrip(), written.lstrip()
        thought, closed, answer = written.partition(self.closing)
        if asked.endswith(self.opening) and begun.startswith(self.opening):
            return begun.removeprefix(self.opening).removeprefix(trailing_space(prompt))
        if asked.endswith(self.opening):
            return written if closed else f"\n{self.closing}\n\n{begun}"
        if asked.endswith(self.closing) and closed and not thinks:
            return answer.lstrip()
        if thinks and closed and self.opening not in thought:
            return f"{self.opening}\n{begun}"
        return written
