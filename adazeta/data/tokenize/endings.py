"""Choosing the tokens that close a written answer, so that every server stops at them.

transformers stops at the generation config's tokens, and llama.cpp at the tokenizer's eos and at
markers that it knows. A LoRA can change neither. So where the template's own marker does not stop
both, the model learns to write a token that does, right after it.
"""

from __future__ import annotations

import functools
import logging
from dataclasses import replace

from adazeta.data.task import Task
from adazeta.data.tokenize.chat_template import ChatTemplate
from adazeta.data.tokenize.encoder import TextTokenizer
from adazeta.errors import InputError
from adazeta.models.loading import Preview
from adazeta.models.stop_tokens import END_MARKERS

logger = logging.getLogger(__name__)


class _Endings:
    def __init__(self, model: Preview) -> None:
        self.model, self.tokenizer, self.eos = model, model.tokenizer, model.tokenizer.eos_token_id
        self.stops = list(model.stop_tokens) or [self.eos]
        self.can_learn = functools.cache(model.can_learn)

    def name(self, token: int) -> str:
        return str(self.tokenizer.convert_ids_to_tokens(token))

    def _stops_llama_cpp(self, token: int) -> bool:
        return token == self.eos or self.name(token) in END_MARKERS

    def marker_of(self, template: ChatTemplate) -> int | None:
        """The token with which it ends a reply."""
        tokens = TextTokenizer(self.tokenizer).ids(template.frame.ending, markup=True)
        added = self.tokenizer.added_tokens_decoder
        special = [t for t in tokens if t in added and added[t].special]
        known = [t for t in tokens if self._stops_llama_cpp(t)]
        return next(iter([*(t for t in tokens if t in self.stops), *known, *special]), None)

    def after(self, marker: int | None) -> list[int]:
        """The ending for answers that would end in `marker`. Empty if none can be learned."""
        own = [marker] if marker is not None and self.can_learn(marker) else []

        def reach(tokens: list[int]) -> tuple[bool, bool]:
            return any(t in self.stops for t in tokens), any(map(self._stops_llama_cpp, tokens))

        if all(reach(own)):
            return own
        usable = range(min(len(self.tokenizer), self.model.vocabulary))
        others = [t for t in (self.eos, *self.stops) if t in usable and self.can_learn(t)]
        return max([own, *([*own, token] for token in others)], key=reach)


def with_endings(task: Task, model: Preview) -> Task:
    if not task.writes or task.name or not task.rules.as_served:
        return task
    endings, tokenizer = _Endings(model), model.tokenizer
    marker = endings.marker_of(ChatTemplate(tokenizer, task)) if tokenizer.chat_template else None
    task = replace(task, text_ending=endings.after(endings.eos))
    if tokenizer.chat_template:
        task = replace(task, turn_ending=endings.after(marker))
    in_template = task.converses and tokenizer.chat_template
    usual, used = (marker, task.turn_ending) if in_template else (endings.eos, task.text_ending)
    usual = endings.eos if usual is None and not used else usual
    if usual is None or usual in used or task.is_plain_text:
        return task
    cause = (
        f"The model was never trained on {endings.name(usual)}, which ends its answers: that "
        f"token's output embedding is the same as others', and no adapter can make it write that"
    )
    if not used:
        raise InputError(
            f"{cause}. Use the instruction-tuned model, or make a token that it knows the eos in "
            f"its tokenizer and generation config, or train all weights with --method ft."
        )
    logger.warning("%s. They will end in %s.", cause, endings.name(used[-1]))
    return task
