"""transformers' Trainer with no autograd graph over the model. Its loop is untouched."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from adazeta.compat import linear_range
from adazeta.data.example import Example
from adazeta.engine.engine import Engine, row_losses
from adazeta.engine.gradients import Gradients
from adazeta.engine.lanes import LaneEngine
from adazeta.engine.open import open_engine
from adazeta.errors import InputError, RunError, Unsupported
from adazeta.integrations.peft_model import is_peft_model
from adazeta.integrations.trainer_state import PickleFreeState
from adazeta.integrations.trainer_step import FastOptimizer, examples_of, terms
from adazeta.methods.forward import forward_config
from adazeta.methods.lora import adapter_gradients, default_config
from adazeta.methods.plan import CLASSIFIER_LR, LR
from adazeta.models.budget import Budget
from adazeta.models.structure import default_heads, device_of
from adazeta.nn.config import AdapterConfig, TTAdapterConfig
from adazeta.nn.inject import (
    adapter_parameters,
    ensure_adapters,
    has_adapters,
    installation,
    remove_adapters,
)
from adazeta.nn.precision import watch
from adazeta.nn.record import RECORD_FILE
from adazeta.nn.storage import load_adapters, record_of, save_adapters
from adazeta.optim.probing import as_loss
from adazeta.optim.schedule import QuerySchedule
from adazeta.optim.zo import ZOOptimizer, decay_groups, tensors_of
from adazeta.runtime.ranks import Ranks
from adazeta.settings import RECIPES
from adazeta.training.divergence import PATIENCE


class StopOnSkippedSteps(transformers.TrainerCallback):
    def __init__(self, skipped: Callable[[], int]) -> None:
        self.skipped, self.before, self.in_a_row, self.steps = skipped, 0, 0, 0

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        self.before, self.in_a_row, self.steps = self.skipped(), 0, 0

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        earlier, self.before = self.before, self.skipped()
        self.in_a_row, self.steps = (self.in_a_row + 1) * (self.before > earlier), self.steps + 1
        if self.in_a_row == PATIENCE:
            self._stop()

    def on_train_end(self, *args: Any, **kwargs: Any) -> None:
        if self.in_a_row == self.steps > 0:
            self._stop()

    def _stop(self) -> None:
        raise RunError(
            f"The loss was not finite in {self.in_a_row} steps in a row, which were skipped. Check "
            "the loss and the labels, or lower the learning rate."
        )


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

    A model with none gets those of `adapter_config`; of a PeftModel, its own are trained. `eps` and
    `queries` are ZOOptimizer's, and the learning rate, its schedule, the weight decay and the seed
    come from `args`. `recipe="fast"` takes the default recipe of `finetune` in place of the paper's
    step, and `recipe="forward"` linear tensor trains at lr="auto".
    Dropout is off, nothing is clipped, and a loss that is not finite is skipped and counted.
    """

    def __init__(
        self,
        model: Any = None,
        args: transformers.TrainingArguments | None = None,
        *trainer_args: Any,
        adapter_config: TTAdapterConfig | None = None,
        eps: float = 1e-3,
        queries: int | QuerySchedule = 1,
        recipe: str = "paper",
        **trainer_kwargs: Any,
    ) -> None:
        self._adapter_config, self._eps, self._queries = adapter_config, eps, queries
        self._fast, self._closing = recipe == "fast", contextlib.ExitStack()
        self._engine: Engine | None = None  # open from the first step to the end of `train`
        self._gradients: Gradients | None = None  # as long, for the fast recipe
        self._forward, self._has_default_adapters = recipe == "forward", False
        if recipe not in RECIPES:
            raise InputError(f"recipe must be one of {', '.join(RECIPES)}; got {recipe!r}.")
        if self._fast and (
            adapter_config or is_peft_model(model) or trainer_kwargs.get("optimizers")
        ):
            raise InputError('recipe="fast" brings its own adapters and its own optimizer.')
        if model is not None:
            self._ensure_adapters(model, args.seed if args else 42)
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
        # Mixed precision scales gradients, of which there are none, and its autocast would drown
        # the difference of two probes. So the model's own type alone sets the arithmetic.
        self.accelerator.scaler, self.accelerator.native_amp = None, False
        self._window_terms, self._window = 1, list[Any]()  # the batches of the coming step
        self._taken_ahead = 0
        self.add_callback(StopOnSkippedSteps(lambda: self._zo.skipped_steps))

    def _ensure_adapters(self, model: Any, seed: int) -> Any:
        config: AdapterConfig | None
        if self._fast:
            self._has_default_adapters = installation(model) is None
            linear_range.convert(model)
            config = default_config(model) if self._has_default_adapters else None
            ensure_adapters(model, config, seed)
        elif is_peft_model(model) and installation(model) is None:
            watch(model)
        else:
            config = self._adapter_config
            if self._forward and config is None:
                config = forward_config(model)
            ensure_adapters(model, config, seed)
        return model

    @property
    def _trains_peft(self) -> bool:
        return is_peft_model(self.model) and not has_adapters(self._model)

    @property
    def _model(self) -> Any:
        return self.model

    def call_model_init(self, trial: Any = None) -> Any:
        return self._ensure_adapters(super().call_model_init(trial), self.args.seed)

    @property
    def _zo(self) -> ZOOptimizer | FastOptimizer:
        optimizer: Any = self.optimizer
        while not isinstance(optimizer, ZOOptimizer | FastOptimizer):  # accelerate wraps it
            optimizer = optimizer.optimizer
        return optimizer

    def create_optimizer(self, model: Any = None) -> Any:
        args = self.args
        # The Trainer's default rate is AdamW's, and stands for the recipe's own.
        is_default = args.learning_rate == transformers.TrainingArguments.learning_rate
        if self.optimizer is None and self._fast:
            usual = CLASSIFIER_LR if default_heads(self._model) else LR
            lr = usual if is_default else args.learning_rate
            self.optimizer = FastOptimizer(self._model, lr, args.weight_decay, self._ranks)
        elif self.optimizer is None:
            own = [tensor for tensor in self._model.parameters() if tensor.requires_grad]
            trained = own if self._trains_peft else adapter_parameters(self._model)
            self.optimizer = ZOOptimizer(
                decay_groups(trained, self.args.weight_decay),
                "auto" if self._forward and is_default else self.args.learning_rate,
                self._eps,
                self.args.seed,
                queries=self._queries,
            )
        return self.optimizer

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        batches, items = super().get_batch_samples(*args, **kwargs)
        if self._ranks.size > 1 and batches:
            batches[-1] = self._without_repeats(batches[-1])
        self._window_terms, self._window = sum(map(self._terms, batches)), list(batches)
        self._taken_ahead = 0
        if isinstance(self._zo, ZOOptimizer):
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

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        try:
            with self._closing:
                return super().train(resume_from_checkpoint, *args, **kwargs)
        finally:
            self._engine = self._gradients = None

    def _on_the_engine(self, inputs: Any) -> tuple[Engine, list[Example]]:
        """Raises Unsupported, unless the engine gives the loss that `compute_loss` would."""
        model = self._model
        own_loss = type(self).compute_loss is not transformers.Trainer.compute_loss
        if (
            own_loss
            or "compute_loss" in vars(self)
            or self.compute_loss_func
            or self.label_smoother
        ):
            raise Unsupported("the loss is not the model's own")
        if not isinstance(model, transformers.PreTrainedModel) or self._trains_peft:
            raise Unsupported("the model is wrapped")
        if not type(model).forward.__module__.startswith("transformers.") or model._forward_hooks:
            raise Unsupported("the model computes a loss of its own")
        if self.args.neftune_noise_alpha or set(tensors_of(self._zo)) - set(
            adapter_parameters(model)
        ):
            raise Unsupported("more than the adapters changes")
        examples = examples_of(model, inputs)
        self._engine = self._engine or self._closing.enter_context(
            open_engine(model, in_place=True)
        )
        return self._engine, examples

    def _fast_step(self, optimizer: FastOptimizer, inputs: Any) -> Tensor:
        """The first batch of a step takes all of them, and the others add nothing."""
        if self._taken_ahead:
            self._taken_ahead -= 1
            return torch.zeros(())
        batches, self._window = self._window or [inputs], []
        self._taken_ahead = len(batches) - 1
        try:
            found = [self._on_the_engine(self._prepare_inputs(batch)) for batch in batches]
        except Unsupported as reason:
            raise InputError(f'recipe="fast" cannot be used, since {reason}.') from None
        model, engine = self._model, found[0][0]
        if self._gradients is None:
            budget = Budget.beside_weights(model.config, device_of(model))
            self._gradients = adapter_gradients(model, engine, budget)
        return optimizer.measure(self._gradients, [e for _, examples in found for e in examples])

    def _engine_step(self, optimizer: ZOOptimizer, inputs: Any, share: float) -> Tensor:
        engine, examples = self._on_the_engine(inputs)
        if not isinstance(engine, LaneEngine):
            raise Unsupported("the engine cannot run this model")
        counts = terms(examples, engine.state.device)
        weights = share * counts / counts.sum()
        if not examples or set(tensors_of(self._zo)) != set(engine.trained):
            raise Unsupported("the optimizer trains only some of the adapters")
        closure = engine.closure(
            examples, lambda *args: len(examples) * weights * row_losses(*args)
        )
        loss: Tensor = optimizer.accumulate(closure)
        return loss

    def training_step(
        self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None
    ) -> Tensor:
        """Add this batch's share to the step, along the directions of its whole window."""
        model.eval()
        if isinstance(optimizer := self._zo, FastOptimizer):
            return self._fast_step(optimizer, inputs).to(self.args.device)
        inputs = self._prepare_inputs(inputs)
        # Some models divide by the count that they are given and some ignore it. Given this
        # batch's own count, both return its mean.
        own = self._terms(inputs)
        count = None if num_items_in_batch is None else torch.tensor(own)
        share = own / max(self._window_terms, 1)

        with contextlib.suppress(Unsupported):
            return self._engine_step(optimizer, inputs, share).to(self.args.device)

        def closure() -> Tensor:
            if not share:
                return as_loss(0.0)
            with self.compute_loss_context_manager():  # compute_loss may pop from its inputs
                loss = self.compute_loss(model, dict(inputs), num_items_in_batch=count)
            return as_loss(loss) * share

        loss: Tensor = optimizer.accumulate(closure)
        return loss.to(self.args.device)

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "loss" in logs:
            logs.pop("grad_norm", None)
            logs["skipped_steps"] = self._zo.skipped_steps
        if "loss" in logs and isinstance(self._zo, ZOOptimizer):
            # A projected gradient's mean square is the squared norm of the gradient.
            grads = self._zo.projected_grads
            logs["grad_norm"] = float(grads.square().mean().sqrt())
            logs["queries"] = len(grads)
        super().log(logs, start_time)

    def _save(self, output_dir: str | None = None, state_dict: Any = None) -> None:
        if not self.args.should_save:
            return
        folder = Path(output_dir or str(self.args.output_dir))
        if self._trains_peft:
            self._model.save_pretrained(folder)
        else:
            save_adapters(self._model, folder)
        if self.processing_class is not None:
            self.processing_class.save_pretrained(folder)

    def _load_from_checkpoint(
        self, resume_from_checkpoint: str | os.PathLike[str], model: Any = None
    ) -> None:
        if self._trains_peft and not Path(resume_from_checkpoint, RECORD_FILE).exists():
            self._model.load_adapter(resume_from_checkpoint, self._model.active_adapter, True)
            return
        held, stored = installation(self._model), record_of(Path(resume_from_checkpoint)).config
        if self._has_default_adapters and held and stored and stored != held.config:
            # The checkpoint decides: its run may have had other defaults, or brought its own.
            remove_adapters(self._model)
            self.optimizer = self.lr_scheduler = None
        load_adapters(self._model, resume_from_checkpoint)

    def _load_best_model(self) -> None:
        self._load_from_checkpoint(str(self.state.best_model_checkpoint))
