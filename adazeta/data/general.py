"""Ordinary chats, for keeping a model's general answers and for measuring how far they have moved.

A model wrote them. Their answers are never learned: they only give the positions at which a tuned
model's predictions are compared with its own earlier ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from importlib import resources

from adazeta.data.example import Example
from adazeta.data.readers.table import RowError
from adazeta.data.task import Conversation
from adazeta.data.tokenize.chat_template import ChatTemplate
from adazeta.data.tokenize.encoder import Encoder

_LINES = resources.files("adazeta.data").joinpath("general.tsv").read_text("utf-8").splitlines()
_CHATS = [line.replace("\\n", "\n").split("\t") for line in _LINES]
MEASURED, KEPT = _CHATS[:8], _CHATS[8:]  # no run trains on the first


def examples(encoder: Encoder, chats: Sequence[Sequence[str]]) -> list[Example]:
    """Tokenize the chats, and leave out any that the model cannot take."""
    pieces, tokenizer, found = encoder.pieces, encoder.tokenizer, []
    template = ChatTemplate(tokenizer, encoder.task) if tokenizer.chat_template else None
    for question, answer in chats if encoder.task.head == "causal" else ():
        if template is None:
            prompt = f"Question: {question}\nAnswer:"
            asked, answer = [*pieces.bos_tokens, *pieces.ids(prompt)], f" {answer}"
        else:
            try:
                prompt = template.turn(Conversation([{"role": "user", "content": question}])).prompt
            except RowError:  # the template wants more than a question
                return []
            asked = pieces.ids(prompt, markup=True)
        # The last token is not read, so one more gives the position at which the answer may end.
        found.append(Example(asked, [[*pieces.after(prompt, answer), 0]]))
    return [
        example
        for example in found
        if example.tokens <= encoder.max_length
        and max(*example.prompt, *example.answers[0]) < encoder.vocabulary
    ]
