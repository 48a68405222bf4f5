"""How a model answers ordinary prompts: how far tuning has moved that, and rows that hold it."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

from adazeta.data.chat_template import ChatTemplate
from adazeta.data.example import Example
from adazeta.data.general_prompts import MEASURING, REHEARSING
from adazeta.data.sources.table import RowError
from adazeta.data.task import Conversation, Passage, Row
from adazeta.engine.engine import Engine
from adazeta.engine.generate.decoder import Request
from adazeta.errors import InputError
from adazeta.evaluation.evaluator import Evaluator
from adazeta.nn.inject import installation

logger = logging.getLogger(__name__)

_MEASURED_TOKENS, _REHEARSED_TOKENS = 16, 32  # of an answer. Its start shows the most.
TOKENS_FOR_A_PROMPT = 100  # about what measuring reads and writes in all
REHEARSED_SHARE = 0.25  # of a run's rows. More only slows what is to be learned.


def _prompt(evaluator: Evaluator, text: str) -> list[int]:
    pieces, tokenizer = evaluator.encoder.pieces, evaluator.encoder.tokenizer
    if not tokenizer.chat_template:
        return [*pieces.opening, *pieces.ids(f"Question: {text}\nAnswer:")]
    asked = Conversation([{"role": "user", "content": text}])
    return pieces.ids(ChatTemplate(tokenizer, evaluator.task).turn(asked).prompt, markup=True)


def _first_answers(
    evaluator: Evaluator, engine: Engine, texts: Sequence[str], tokens: int
) -> list[Example]:
    """The reference's own, to those prompts that the model can take."""
    try:
        prompts = [_prompt(evaluator, text) for text in texts]
    except RowError:  # its template wants more than a question
        return []
    room = evaluator.encoder.max_length - tokens
    vocabulary = evaluator.model.get_input_embeddings().num_embeddings
    asked = [Example(p, []) for p in prompts if len(p) <= room and max(p) < vocabulary]
    with evaluator.reference.in_place():
        answers = evaluator.generator.beyond_the_limit(engine, list(map(Request, asked)), tokens)
    return [replace(each, answers=[answer]) for each, answer in zip(asked, answers, strict=True)]


def can_forget(evaluator: Evaluator) -> bool:
    """Whether the run's model is one that answers prompts, and has a reference."""
    task = evaluator.task
    return task.writes and task.head == "causal" and installation(evaluator.model) is not None


def general_drift(evaluator: Evaluator, engine: Engine, prompts: int) -> float | None:
    """How much less likely its first answers have become, in nats for each token."""
    examples = _first_answers(evaluator, engine, MEASURING[:prompts], _MEASURED_TOKENS)
    if not examples:
        return None
    return float((evaluator.reference.scores(engine, examples) - engine.scores(examples)).mean())


def rehearsal_rows(evaluator: Evaluator, engine: Engine) -> list[Row]:
    if not can_forget(evaluator):
        raise InputError("--keep-general needs a decoder-only model with adapters.")
    logger.info("Writing the model's own answers to %d ordinary prompts.", len(REHEARSING))
    if not (examples := _first_answers(evaluator, engine, REHEARSING, _REHEARSED_TOKENS)):
        raise InputError(
            "--keep-general's prompts do not fit --max-length, or the chat template refuses them."
        )
    return [Row(0, Passage([*e.prompt, *e.answers[0]], len(e.prompt)), [""], 0) for e in examples]
