"""The stages of a run after its last step: scoring the best weights, and the verdict."""

from __future__ import annotations

import logging
import statistics

from adazeta.evaluation.scoring import Metrics, majority_share
from adazeta.methods.method import Method
from adazeta.nn.sites import device_of
from adazeta.ops.backend import resolve
from adazeta.runtime import hardware
from adazeta.runtime.memory import peak_memory
from adazeta.training.loop import Loop
from adazeta.training.opening import resolved_settings
from adazeta.training.preparation import Prepared
from adazeta.training.results import Result, read_run

logger = logging.getLogger(__name__)


def _score(loop: Loop) -> tuple[Metrics, Metrics | None]:
    """On the validation rows, and on the test rows."""
    metrics, splits, task = loop.progress.best_metrics, loop.splits, loop.evaluator.task
    if loop.progress.diverged:
        return metrics, None
    has_only_losses = all(name.startswith("loss") for name in metrics)
    if task.generates and has_only_losses and loop.settings.max_seconds is None:
        metrics = loop.validator.in_full(splits.validation)
    return metrics, loop.validator.in_full(splits.test) if splits.test else None


def _majority_shares(loop: Loop) -> dict[str, float]:
    test = loop.splits.test
    rows = {"validation": loop.validator.rows(loop.progress), "test": test.rows if test else ()}
    shares = {name: own and majority_share(loop.evaluator.task, own) for name, own in rows.items()}
    return {name: share for name, share in shares.items() if isinstance(share, float)}


def measure_best(loop: Loop, run: Prepared, method: Method) -> Result:
    """Put the best weights back, and score them."""
    progress, learner, device = loop.progress, loop.learner, device_of(run.loaded.model)
    seconds, peak = loop.elapsed(), peak_memory(device)
    learner.release()
    learner.optimizer.state.clear()  # it has been saved, and writing answers needs the room
    loop.load_best()
    metrics, test_metrics = _score(loop)
    step_seconds = [] if loop.ranks.rank else read_run(loop.folder.path).step_seconds()
    rows = dict(run.overview.rows)
    as_it_ran = {"lr": progress.first_lr or learner.lr, "recipe": learner.recipe or method.recipe}
    return Result(
        status="diverged" if progress.diverged else "finished",
        steps=progress.step,
        skipped_steps=loop.health.skipped,
        back_offs=progress.back_offs,
        best_step=progress.best_step,
        metrics=metrics,
        initial_metrics=progress.initial_metrics,
        test_metrics=test_metrics,
        majority_share=_majority_shares(loop),
        general_drift=loop.validator.general_drift(progress),
        findings=loop.validator.last_findings(progress),
        train_seconds=seconds,
        setup_seconds=loop.setup_seconds,
        seconds_per_step=statistics.median(step_seconds) if step_seconds else None,
        peak_memory_bytes=peak,
        backend=resolve("noise", run.settings.backend, device)[0],
        engine=learner.engine.description,
        ranks=loop.ranks.size,
        trained_parameters=sum(tensor.numel() for tensor in learner.trained),
        rows=rows | {"validation": progress.validation_rows or rows["validation"]},
        truncated_rows=run.overview.truncated_rows,
        unlabelled_rows=run.splits.unlabelled,
        settings=resolved_settings(run, method) | as_it_ran,
        versions=hardware.versions(),
        hardware=loop.identity.host,
    )
