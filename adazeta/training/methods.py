"""A method is what is trained, times how it is updated. Each is a row of METHODS."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from adazeta.engine.base import Engine
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.plain import PlainEngine
from adazeta.engine.probe import ProbeEngine
from adazeta.engine.support import open_engine
from adazeta.engine.tails import Tails
from adazeta.errors import InputError
from adazeta.launcher import launched
from adazeta.nn import storage
from adazeta.nn.config import AdapterConfig, LoraConfig, TTAdapterConfig
from adazeta.nn.inject import adapter_parameters, ensure_adapters, installation
from adazeta.nn.quantized import is_quantized
from adazeta.optim.in_place import InPlaceZOOptimizer
from adazeta.optim.schedule import QuerySchedule
from adazeta.optim.steady import SteadyOptimizer
from adazeta.optim.zo import ZOOptimizer, decay_groups, tensors_of
from adazeta.ranks import Ranks
from adazeta.settings import TrainSettings
from adazeta.tasks.sampling import Replay, sample, steps_per_epoch
from adazeta.tasks.task import Row, Task
from adazeta.training import fast
from adazeta.training.evaluation import Evaluator
from adazeta.training.folder import CHECKPOINT_FILE


@dataclass(frozen=True)
class Method:
    trains: Literal["tt", "lora", "full", "probe"]
    first_order: bool
    lr: float
    weight_decay: float = 0.0
    sparsity: float = 0.0


METHODS = {
    "adazeta": Method("tt", False, 1e-4, weight_decay=0.01),
    "mezo-lora": Method("lora", False, 5e-4),
    "mezo": Method("full", False, 1e-6),
    "sparse-mezo": Method("full", False, 1e-6, sparsity=0.75),
    "ft": Method("full", True, 1e-5),
    "lora": Method("lora", True, 5e-4),
    "linear-probe": Method("probe", True, 1e-3, weight_decay=0.01),
}


# The fast recipe where codes cannot be probed: the most rate, and the loss that a query may change.
_STEADY_LR, _STEADY_GAIN = 1e-2, 5e-3


def learning_rate(settings: TrainSettings) -> float | None:
    """None if the recipe finds it."""
    return METHODS[settings.method].lr if settings.lr is None and not settings.fast else settings.lr


def check_method(settings: TrainSettings, task: Task) -> None:
    method, name = METHODS[settings.method], f"--method {settings.method}"
    if method.first_order and (settings.objective != "loss" or settings.queries or settings.eps):
        raise InputError(f"{name} uses gradients: --objective, --queries and --eps do not apply.")
    if method.trains in ("full", "probe") and (settings.rank or settings.target_modules):
        raise InputError(f"{name} has no adapters: --rank and --target-modules do not apply.")
    if method.trains == "probe" and task.kind != "classification":
        raise InputError(f"{name} classifies, and this is a {task.kind} task.")
    if settings.objective == "f1" and task.kind == "choice" and task.name != "record":
        raise InputError("A multiple choice has no F1. Use --objective accuracy.")
    if method.first_order and (settings.max_memory or launched()[1] > 1):
        raise InputError(f"{name} is a reference: it takes neither --max-memory nor several ranks.")
    if method.trains == "full" and (settings.quantize or settings.device_map):
        raise InputError(f"{name} changes all weights: --quantize and --device-map do not apply.")
    if settings.method == "ft" and settings.dtype not in ("auto", "float32"):
        raise InputError(f"{name} needs --dtype float32: AdamW's steps would round away.")


def _adapter_config(settings: TrainSettings, method: Method) -> AdapterConfig:
    targets = settings.target_modules
    options: dict[str, Any] = {"target_modules": targets}
    if isinstance(targets, str) and "," in targets:
        options["target_modules"] = [name.strip() for name in targets.split(",")]
    if settings.rank:
        options["rank"] = settings.rank
    if method.trains == "lora":
        return LoraConfig(**options)
    return TTAdapterConfig(bottleneck=settings.bottleneck, **options)


@dataclass
class Learner:
    engine: Engine  # evaluates
    step_engine: Engine | Tails  # gives a step its loss
    tensors: dict[str, Tensor]  # what is saved
    record: dict[str, Any]  # and what describes it
    optimizer: torch.optim.Optimizer
    replay: Replay

    @property
    def trained(self) -> list[Tensor]:
        return tensors_of(self.optimizer)

    def share(self, rows: Sequence[Row], ranks: Ranks, by_rows: bool) -> Sequence[Row]:
        """This rank's rows of the coming step's batch."""
        if ranks.size == 1 or not isinstance(self.optimizer, ZOOptimizer):
            return rows
        own = self.optimizer._share_out(ranks, len(rows), by_rows)
        return rows[own.start : own.stop]

    def release(self) -> None:
        self.optimizer.zero_grad()
        self.step_engine.release()
        self.engine.release()

    def step(self, closure: Any) -> tuple[float, list[float]]:
        """The loss, and the projected gradients if there are any."""
        if isinstance(self.optimizer, ZOOptimizer):
            loss = self.optimizer.step(closure)
            return float(loss), self.optimizer.projected_grads.tolist()
        with torch.enable_grad():
            loss = closure()
            loss.backward()
        finite = math.isfinite(torch.nn.utils.clip_grad_norm_(self.trained, 1.0))
        if finite:
            self.optimizer.step()
        self.optimizer.zero_grad()
        return loss.item() if finite else math.nan, []


def _optimizer(
    settings: TrainSettings, task: Task, trained: Sequence[Tensor], rows: int
) -> torch.optim.Optimizer:
    method = METHODS[settings.method]
    found = learning_rate(settings)
    lr = _STEADY_LR if found is None else found
    decay = method.weight_decay if settings.weight_decay is None else settings.weight_decay
    groups = decay_groups(trained, decay)
    if method.first_order:
        for tensor in trained:
            tensor.requires_grad_(True)
        return torch.optim.AdamW(groups, lr)
    eps = settings.eps or (1e-3 if settings.objective == "loss" else 2e-2)
    queries: int | QuerySchedule = settings.queries or 1
    if settings.queries is None and method.trains != "full" and task.head == "causal":
        queries = QuerySchedule(steps_per_epoch(rows, settings.batch_size))
    options: dict[str, Any] = {"queries": queries, "backend": settings.backend}
    if method.trains == "full":
        return InPlaceZOOptimizer(
            groups, lr, eps, settings.seed, sparsity=method.sparsity, **options
        )
    for group in groups if found is None else ():
        group["gain"] = _STEADY_GAIN * math.sqrt(settings.queries or 1)
    kind = SteadyOptimizer if settings.fast else ZOOptimizer
    return kind(groups, lr, eps, settings.seed, **options)


@contextlib.contextmanager
def open_learner(
    settings: TrainSettings,
    model: Any,
    evaluator: Evaluator,
    rows: Sequence[Row],
    matmul: str | None,
    saved: dict[str, Tensor] | None = None,
) -> Iterator[Learner]:
    """`saved` are the weights of the checkpoint that the run goes on from."""
    method, task = METHODS[settings.method], evaluator.task
    if installation(model) is not None and method.trains in ("full", "probe"):
        raise InputError(f"--method {settings.method} needs a model with no adapters.")
    if method.trains == "full" and is_quantized(model):
        raise InputError(f"--method {settings.method} cannot train quantized weights.")
    coded, budget = False, evaluator.budget
    if method.trains in ("tt", "lora"):
        config = _adapter_config(settings, method)
        if settings.fast and isinstance(config, TTAdapterConfig):
            coded = fast.prepare(model, config, settings, task)
        ensure_adapters(model, config, settings.seed, settings.backend)
        tensors, record = storage.adapter_state(model), storage.adapter_record(model)
        trained: list[Tensor] = [*adapter_parameters(model)]
    else:
        record = storage.new_record(method.trains, model)
        tensors, trained = dict(model.named_parameters()), list(model.parameters())
    uses_model = method.trains == "full" or method.first_order or task.generates
    with contextlib.ExitStack() as stack:
        engine = step_engine = stack.enter_context(
            open_engine(model, settings.backend, matmul, uses_model, budget)
        )
        if (agreed := evaluator.ranks.from_first(engine.matmul)) != engine.matmul:
            stack.close()  # each rank has timed its own matmuls, and all must round alike
            engine = step_engine = stack.enter_context(
                open_engine(model, settings.backend, agreed, uses_model, budget)
            )
        if coded and isinstance(engine, LaneEngine):
            if saved:  # the probes and the plan follow the adapters' directions
                storage.copy_strictly(saved, tensors, Path(settings.output, CHECKPOINT_FILE))
            tails, steady, replay = fast.start(engine, settings, evaluator, rows, bool(saved))
            yield Learner(engine, tails, tensors, record, steady, replay)
            return
        if method.trains == "probe":
            engine = step_engine = probe = ProbeEngine(engine, len(task.labels))
            probe.standardize([evaluator.encoder(row) for row in sample(rows, 128, settings.seed)])
            tensors = probe.tensors
            trained = [tensors["weight"], tensors["bias"]]
        elif method.first_order:
            step_engine = PlainEngine(model, budget)
        for tensor in trained:
            stack.callback(tensor.requires_grad_, tensor.requires_grad)
        optimizer = _optimizer(settings, task, trained, len(rows))
        yield Learner(engine, step_engine, tensors, record, optimizer, Replay())
