"""The stages of a run after its last step: scoring the best weights, and the verdict."""

from __future__ import annotations

import logging
import statistics

from adazeta.errors import RunError
from adazeta.evaluation.findings import Findings, samples
from adazeta.evaluation.scoring import Metrics
from adazeta.methods.method import Method
from adazeta.nn import storage
from adazeta.nn.sites import device_of
from adazeta.ops.backend import resolve
from adazeta.runtime import hardware
from adazeta.runtime.memory import peak_memory
from adazeta.training.loop import Loop
from adazeta.training.preparation import Prepared, resolved_settings
from adazeta.training.results import Result, read_run

logger = logging.getLogger(__name__)


def _restore_best(loop: Loop) -> None:
    if loop.progress.best_step != loop.progress.step:
        path = loop.folder.path / storage.WEIGHTS_FILE
        best = loop.ranks.from_first({} if loop.ranks.rank else storage.read_tensors(path)[0])
        loop.learner.load_weights(best, path)


def _score(loop: Loop) -> tuple[Metrics, Metrics | None]:
    """On the validation rows, and on the test rows."""
    settings, engine, splits = loop.settings, loop.learner.engine, loop.splits
    metrics = loop.progress.best_metrics
    if loop.progress.diverged:
        return metrics, None
    if (
        loop.evaluator.task.generates
        and metrics.keys() == {"loss"}
        and settings.max_seconds is None
    ):
        metrics = loop.evaluator.evaluate(engine, splits.validation.rows)
    if splits.test is None:
        return metrics, None
    return metrics, loop.evaluator.evaluate(engine, splits.test.rows, settings.objective == "f1")


def _findings(loop: Loop) -> Findings:
    progress, evaluator = loop.progress, loop.evaluator
    after = progress.best_samples
    if evaluator.task.writes and not evaluator.task.rewarded and progress.best_step > 0:
        after = loop.write_samples()
    shown = samples(evaluator, loop.validation_rows(), progress.first_samples, after)
    return Findings(list(evaluator.task.labels), progress.best_confusion, shown)


def measure_best(loop: Loop, run: Prepared, method: Method) -> Result:
    """Put the best weights back, and score them."""
    progress, learner, device = loop.progress, loop.learner, device_of(run.loaded.model)
    seconds, peak = loop.elapsed(), peak_memory(device)
    learner.release()
    learner.optimizer.state.clear()  # it has been saved, and writing answers needs the room
    _restore_best(loop)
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
        findings=_findings(loop),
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


def give_verdict(loop: Loop, method: Method) -> None:
    """Raise if the run diverged, and warn if it learned nothing."""
    progress, lr = loop.progress, loop.learner.lr
    if progress.diverged:
        raise RunError(
            f"The run diverged at step {progress.step}: {progress.diverged}. The best weights, "
            f"from step {progress.best_step}, are in {loop.folder.path}. Start again with a "
            f"smaller --lr than {lr:g}, {method.advice(lr)}."
        )
    if progress.best_step == 0 < progress.step and lr:
        logger.warning(
            "The run stalled: no validation beat the one at step 0, so the untrained weights are "
            "what was saved. Try more --steps, or another --lr."
        )
