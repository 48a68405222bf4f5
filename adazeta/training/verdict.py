"""Saying so, if a run's result is bad."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from adazeta.data.sources.table import listed
from adazeta.errors import RunError
from adazeta.methods.method import Method
from adazeta.training.loop import Loop
from adazeta.training.results import Result

logger = logging.getLogger(__name__)

_FAR = 0.5  # nats a token


def raise_if_diverged(loop: Loop, method: Method) -> None:
    progress, folder, lr = loop.progress, loop.folder, loop.learner.lr
    if not progress.diverged:
        return
    kept = f"The best weights, from step {progress.best_step}, are in {folder.path}"
    if folder.holds_an_old_run:
        kept = f"It had learned nothing, so the old run stays in {folder.path}"
    raise RunError(
        f"The run diverged at step {progress.step}: {progress.diverged}. {kept}. Start again with "
        f"a smaller --lr than {lr:g}, {method.advice(lr)}."
    )


def _faults(result: Result, moves: bool, can_rehearse: bool) -> Iterator[str]:
    findings = result.findings
    if not result.steps:
        yield (
            "The run took no step, so the weights that it saved are untrained. Give it more "
            "--steps or --max-seconds."
        )
    elif not result.best_step and moves:
        yield (
            "The run stalled: no validation beat the one at step 0, so the untrained weights are "
            "what was saved. Try more --steps, or another --lr."
        )
    present, chosen = ({pair[side] for pair in findings.confusion} for side in (0, 1))
    if missed := [findings.labels[label] for label in sorted(present - chosen)]:
        yield (
            f"On the validation rows the model never predicts {listed(missed)}. Train for longer, "
            "or on more rows of those."
        )
    if (drift := result.general_drift or 0) > _FAR:
        way_out = "--keep-general" if can_rehearse else "fewer --steps"
        yield (
            f"The model has moved far on ordinary prompts ({drift:.2f} nats a token), and may have "
            f"forgotten how to answer them. If it should still do that, train with {way_out}."
        )
    if (findings.running_on or 0) > 0.5:
        yield (
            "The model's answers to the validation rows do not stop where they should. Train for "
            "longer, and see how they end with --dry-run."
        )


def warn_of_faults(loop: Loop, result: Result) -> None:
    task = loop.evaluator.task
    can_rehearse = not (loop.settings.keep_general or task.compares or task.rewarded)
    for fault in _faults(result, bool(loop.learner.lr), can_rehearse):
        logger.warning("%s", fault)
