"""transformers' Trainer with forward passes alone. Its loop is untouched."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from adazeta.errors import InputError
from adazeta.integrations.trainer_state import PickleFreeState
from adazeta.nn.config import TTAdapterConfig
from adazeta.nn.inject import adapter_parameters, ensure_adapters
from adazeta.nn.storage import load_adapters, save_adapters
from adazeta.optim.probing import as_loss
from adazeta.optim.schedule import QuerySchedule
from adazeta.optim.zo import ZOOptimizer, decay_groups
from adazeta.runtime.ranks import Ranks


@contextlib.contextmanager
def _taken_for_unquantized(model: Any) -> Iterator[None]:
    """The Trainer refuses a quantized model that has no PEFT adapter."""
    if not getattr(model, "is_quantized", False):
        yield
        return
    model.is_quantized = False
    try:
        yield
    finally:
        model.is_quantized = True


class ZOTrainer(PickleFreeState, transformers.Trainer):
    """Takes what `transformers.Trainer` takes, and trains the model's adapters.

    A model with none gets those of `adapter_config`. `eps` and `queries` are ZOOptimizer's, and
    the learning rate, its schedule, the weight decay and the seed come from `args`. Dropout is off,
    nothing is clipped, and a loss that is not finite is skipped, counted and shown in the log.
    """

    def __init__(
        self,
        model: Any = None,
        args: transformers.TrainingArguments | None = None,
        *trainer_args: Any,
        adapter_config: TTAdapterConfig | None = None,
        eps: float = 1e-3,
        queries: int | QuerySchedule = 1,
        **trainer_kwargs: Any,
    ) -> None:
        self._adapter_config, self._eps, self._queries = adapter_config, eps, queries
        if model is not None:
            ensure_adapters(model, adapter_config, args.seed if args else 42)
        with _taken_for_unquantized(model):
            super().__init__(model, args, *trainer_args, **trainer_kwargs)
        self.args.average_tokens_across_devices = False  # the step's one collective does that
        self._ranks = Ranks.current()
        if self._ranks.size > 1:  # in this mode the model is not wrapped to average its gradients
            prepare = self.accelerator.prepare_model
            self.accelerator.prepare_model = functools.partial(prepare, evaluation_mode=True)
        if self.optimizer is not None and not isinstance(self.optimizer, ZOOptimizer):
            raise InputError(f"ZOTrainer needs a ZOOptimizer, not {type(self.optimizer).__name__}.")
        self.args.logging_nan_inf_filter = False
        self.args._n_gpu = min(self.args.n_gpu, 1)  # DataParallel's replicas would hide the probes
        self.accelerator.scaler = None  # it scales gradients, and there are none
        self._window_terms = 1

    def call_model_init(self, trial: Any = None) -> nn.Module:
        return ensure_adapters(super().call_model_init(trial), self._adapter_config, self.args.seed)

    @property
    def _zo(self) -> ZOOptimizer:
        optimizer: Any = self.optimizer
        while not isinstance(optimizer, ZOOptimizer):  # accelerate wraps it
            optimizer = optimizer.optimizer
        return optimizer

    def create_optimizer(self, model: Any = None) -> Any:
        if self.optimizer is None:
            assert self.model is not None
            self.optimizer = ZOOptimizer(
                decay_groups(adapter_parameters(self.model), self.args.weight_decay),
                self.args.learning_rate,
                self._eps,
                self.args.seed,
                queries=self._queries,
            )
        return self.optimizer

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        batches, items = super().get_batch_samples(*args, **kwargs)
        if self._ranks.size > 1 and batches:
            batches[-1] = self._without_repeats(batches[-1])
        self._window_terms = sum(map(self._terms, batches))
        self._zo._take_part(self._ranks, self._window_terms)
        return batches, items

    def _without_repeats(self, inputs: Any) -> Any:
        """accelerate fills an epoch's last batches up with rows from its start."""
        state, size = self.accelerator.gradient_state, self.args.train_batch_size
        if not state.end_of_dataloader or state.remainder <= 0:
            return inputs
        own = max(state.remainder - self._ranks.rank * size, 0)
        by_row = {k for k, v in inputs.items() if isinstance(v, Tensor) and v.shape[:1] == (size,)}
        return {name: value[:own] if name in by_row else value for name, value in inputs.items()}

    def _terms(self, inputs: Any) -> int:
        """How many terms a batch's mean loss has, as far as its labels or its rows tell."""
        labels = inputs.get("labels")
        if isinstance(labels, Tensor) and not labels.is_floating_point():
            causal = type(self.model).__name__.endswith(("CausalLM", "LMHeadModel"))
            return int(((labels[..., 1:] if causal else labels) != -100).sum())
        return next((len(v) for v in inputs.values() if isinstance(v, Tensor) and v.dim()), 1)

    def training_step(
        self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None
    ) -> Tensor:
        """Add this batch's share to the step, along the directions of its whole window."""
        model.eval()
        inputs = self._prepare_inputs(inputs)
        # Some models divide by the count that they are given and some ignore it. Given this
        # batch's own count, both return its mean.
        terms = self._terms(inputs)
        count = None if num_items_in_batch is None else torch.tensor(terms)
        share = terms / max(self._window_terms, 1)

        def closure() -> Tensor:
            if not share:
                return as_loss(0.0)
            with self.compute_loss_context_manager():  # compute_loss may pop from its inputs
                loss = self.compute_loss(model, dict(inputs), num_items_in_batch=count)
            return as_loss(loss) * share

        loss: Tensor = self._zo.accumulate(closure)
        return loss.to(self.args.device)

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "loss" in logs:
            # A projected gradient's mean square is the squared norm of the gradient.
            grads = self._zo.projected_grads
            logs["grad_norm"] = float(grads.square().mean().sqrt())
            logs |= {"queries": len(grads), "skipped_steps": self._zo.skipped_steps}
        super().log(logs, start_time)

    def _save(self, output_dir: str | None = None, state_dict: Any = None) -> None:
        if not self.args.should_save:
            return
        folder = Path(output_dir or str(self.args.output_dir))
        assert self.model is not None
        save_adapters(self.model, folder)
        if self.processing_class is not None:
            self.processing_class.save_pretrained(folder)

    def _load_from_checkpoint(
        self, resume_from_checkpoint: str | os.PathLike[str], model: Any = None
    ) -> None:
        assert self.model is not None
        load_adapters(self.model, resume_from_checkpoint)

    def _load_best_model(self) -> None:
        self._load_from_checkpoint(str(self.state.best_model_checkpoint))
