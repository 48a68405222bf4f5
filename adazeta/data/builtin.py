"""The paper's sixteen tasks. docs/paper.md says where the prompts come from."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from adazeta.data import originals
from adazeta.data.readers.table import Record
from adazeta.data.task import Task

_PAIR = re.compile(r"\{(\w+)\}\? <mask>, \{(\w+)\}")


@dataclass(frozen=True)
class Builtin:
    hub: str  # id[:config]
    prompt: str
    masked_prompt: str | None = None
    labels: Sequence[str] = ()  # their names, in the hub's order
    words: Sequence[str] = ()
    kind: str = "classification"
    test_split: str = "validation"  # the hub's test labels are mostly hidden
    # From one record of any distribution, to records with the prompt's columns.
    prepare: Callable[[Record], Iterator[Record]] = originals.renamed
    reports_f1: bool = False

    def records(self, source: Record, task: Task) -> Iterator[Record]:
        """Around a mask, the paper makes one sentence of a pair: the first text loses its last
        character, and the second its capital.
        """
        is_own_prompt = task.prompt == self.masked_prompt and task.rules.joins_pairs
        pair = _PAIR.fullmatch(task.prompt) if is_own_prompt else None
        for record in self.prepare(source):
            if pair:
                first, second = (originals.text_in(record, column) for column in pair.groups())
                record = record | {
                    pair[1]: first[:-1] or first,
                    pair[2]: second[:1].lower() + second[1:],
                }
            yield record


_SENTIMENT = Builtin(
    "nyu-mll/glue:sst2",
    "{text} It was",
    "{text} It was <mask>.",
    ("negative", "positive"),
    ("terrible", "great"),
)
_NLI = Builtin(
    "stanfordnlp/snli",
    'Suppose {premise} Can we infer that "{hypothesis}"? Yes, No, or Maybe?\n',
    "{premise}? <mask>, {hypothesis}",
    ("entailment", "neutral", "contradiction"),
    ("Yes", "Maybe", "No"),
)
_ENTAILS = ("entailment", "not_entailment"), ("Yes", "No")  # labels, and their words
_TRUTH = ("false", "true"), ("No", "Yes")
_SUPER = "aps/super_glue:"

BUILTINS = {
    "sst2": _SENTIMENT,
    "sst5": replace(
        _SENTIMENT,
        hub="SetFit/sst5",
        labels=("very negative", "negative", "neutral", "positive", "very positive"),
        words=("terrible", "bad", "okay", "good", "great"),
    ),
    "mr": replace(_SENTIMENT, hub="cornell-movie-review-data/rotten_tomatoes"),
    "qnli": Builtin(
        "nyu-mll/glue:qnli",
        '{sentence}\nDoes this answer the question "{question}"? Yes or No?\n',
        "{question}? <mask>, {sentence}",
        *_ENTAILS,
    ),
    "mnli": replace(_NLI, hub="nyu-mll/glue:mnli", test_split="validation_matched"),
    "snli": _NLI,
    "rte": Builtin(
        _SUPER + "rte",
        '{premise}\nDoes this mean that "{hypothesis}" is true? Yes or No?\n',
        _NLI.masked_prompt,
        *_ENTAILS,
    ),
    "cb": replace(
        _NLI,
        hub=_SUPER + "cb",
        labels=("entailment", "contradiction", "neutral"),
        words=("Yes", "No", "Maybe"),
        reports_f1=True,
    ),
    "boolq": Builtin(
        _SUPER + "boolq",
        "{passage} {question}?\n",
        "{passage} {question}? <mask>.",
        *_TRUTH,
        prepare=originals.boolq,
    ),
    "wsc": Builtin(
        _SUPER + "wsc.fixed",
        '{text}\nIn the previous sentence, does the pronoun "{span2_text}" refer to {span1_text}? '
        "Yes or No?\n",
        '{text} Does "{span2_text}" refer to {span1_text}? <mask>.',
        *_TRUTH,
        prepare=originals.wsc,
        reports_f1=True,
    ),
    "wic": Builtin(
        _SUPER + "wic",
        'Does the word "{word}" have the same meaning in these two sentences? Yes, No?\n'
        "{sentence1}\n{sentence2}\n",
        '{sentence1} {sentence2} Does "{word}" mean the same in both? <mask>.',
        *_TRUTH,
    ),
    "multirc": Builtin(
        _SUPER + "multirc",
        '{paragraph}\nQuestion: {question}\nI found this answer "{answer}". Is that correct? '
        "Yes or No?\n",
        '{paragraph} {question} Is "{answer}" correct? <mask>.',
        *_TRUTH,
        prepare=originals.multirc,
        reports_f1=True,
    ),
    "copa": Builtin(_SUPER + "copa", "{premise} {link}", kind="choice", prepare=originals.copa),
    "record": Builtin(_SUPER + "record", "{passage}\n-", kind="choice", prepare=originals.record),
    "squad": Builtin(
        "rajpurkar/squad",
        "Title: {title}\nContext: {context}\nQuestion: {question}\nAnswer:",
        kind="completion",
        prepare=originals.squad,
    ),
    "drop": Builtin(
        "ucinlp/drop",
        "Passage: {passage}\nQuestion: {question}\nAnswer:",
        kind="completion",
        prepare=originals.drop,
    ),
}
