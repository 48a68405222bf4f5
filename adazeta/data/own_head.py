"""Matching a task to the classification head that a model was saved with."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

from adazeta.data.labels import label_key
from adazeta.data.sources.table import listed
from adazeta.data.task import Task
from adazeta.errors import InputError

logger = logging.getLogger(__name__)


def are_named(outputs: Sequence[str]) -> bool:
    return not all(re.fullmatch(r"LABEL_\d+", name) for name in outputs)


def _key(name: str) -> str:
    return label_key(name).replace("_", " ").replace("-", " ")


def _by_name(task: Task, outputs: Sequence[str]) -> Task | None:
    """With its labels in the head's order, if the head knows them all. It may know more."""
    keys = list(map(_key, outputs))
    for names in (task.labels, task.words):
        places = {_key(name): place for place, name in enumerate(names)}
        if places.keys() <= set(keys) and (not task.name or len(places) == len(keys)):
            pairs = [
                (task.labels[places[key]], task.words[places[key]])
                if key in places
                else (name, key)
                for name, key in zip(outputs, keys, strict=True)
            ]
            return replace(task, labels=[p[0] for p in pairs], words=[p[1] for p in pairs])
    return None


def fitted_to_head(task: Task, outputs: Sequence[str], model: object, ordered: bool) -> Task:
    """`outputs` are the head's id2label. If `ordered`, the user has listed the labels."""
    if task.is_regression and len(outputs) == 1:
        return replace(task, center=0.0, spread=1.0)  # the head's output is the number itself
    if task.classifies and (found := _by_name(task, outputs)):
        return found
    if task.outputs != len(outputs):
        wanted = f"{task.outputs} classes, {listed(task.labels)}" if task.labels else "one score"
        raise InputError(
            f"The model {model} has a head of {len(outputs)} outputs, {listed(outputs)}, and the "
            f"data has {wanted}. To train another head, give the model by name, with --new-head."
        )
    if are_named(outputs) and not ordered and not all(map(str.isdigit, task.labels)):
        pairs = [f"{label} as {name}" for label, name in zip(task.labels, outputs, strict=True)]
        logger.warning(
            "The model's head has other labels than the data. Taking %s. List them in another "
            "order with --labels, or give --new-head.",
            listed(pairs),
        )
    return task
