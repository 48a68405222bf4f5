"""The plan of a run: all of its choices, resolved once from the flags, the method and the data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any, Literal

import torch

from adazeta.data import general
from adazeta.data.example import Example, shared_prefix
from adazeta.data.sampling import Mix, sample, steps_per_epoch
from adazeta.data.splits import ENOUGH_ROWS, Split, Splits
from adazeta.data.task import Task
from adazeta.data.tokenize.encoder import Encoder
from adazeta.errors import InputError
from adazeta.models.budget import Costs
from adazeta.optim.adam import Schedule
from adazeta.settings import BETA, TrainSettings

SIZING_ROWS = 64  # the sample of the training rows that sizes are judged by

# The batch.
_MAX_ROWS, _MIN_TARGETS = 16, 4
_GPU_FACTOR = 16  # a GPU needs that many more tokens to be kept busy
_WORK_A_SECOND = 1e9  # tokens of a step times weights, for each second: one core makes 25 steps
_MIN_TOKENS = 96  # with fewer, a step takes hardly less time than reading the weights

# The length.
_USUAL_STEPS = 1000
_MAX_EPOCHS, _MIN_EPOCHS = 30, 2  # of a planned length
_LONGEST_GAP = 200  # steps before the first validation
_ROWS_FOR_A_SCORED_ONE = 4  # so validating takes about a tenth of the time

# The default recipe's rates (docs/recipes.md).
LR, CLASSIFIER_LR, PREFERENCE_LR, REWARD_LR = 6e-3, 2e-3, 3e-3, 6e-3
SCHEDULE = Schedule(warmup_steps=3, decay_after=100, cooldown=1.0)
_SAMPLES = 4  # answers for each prompt
_MAX_STEP_KL = 0.01  # under a reward, in nats for each token

# Keeping general answers: the share of a step's tokens that goes to it, and the weight of its KL.
# Rows that are learned by heart pull harder, and for many epochs.
_GENERAL, _GENERAL_BY_HEART = (0.06, 0.2), (0.7, 2.0)
_SAMPLED_WORK = 12  # a prompt with its sampled answers costs about so many times its own tokens


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """A method's defaults for a plan."""

    lr: float | None = None  # None if it depends on the task, or if the learner finds it
    schedule: Schedule = field(default_factory=Schedule)
    weight_decay: float = 0.0
    queries: int | None = None  # unless --lr is given
    step_tokens: int | None = None  # if set, the batch holds about so many tokens on a CPU
    # Set for a method that learns in few steps: its runs validate early, and end by themselves.
    first_validation: int | None = None
    planned_steps: int = _USUAL_STEPS  # where no validation can end the run


@dataclass(frozen=True, kw_only=True)
class Plan:
    method: str  # a key of the registry
    seed: int
    batch_size: int
    mix: Sequence[float]  # each training file's share, unless that goes by its size

    lr: float | None  # None if the learner finds it
    tunes_lr: bool  # whether a divergence lowers the rate, and does not end the run
    schedule: Schedule
    weight_decay: float
    eps: float | None
    queries: int | None

    objective: str
    beta: float  # this and the next are of preferences
    sft_weight: float
    max_step_kl: float | None  # under a reward: how far one step may move the model
    samples: int  # answers that are sampled for each prompt, or 0 where the rows give them
    general_rows: float  # how many ordinary chats a step holds the model to, on average
    general_weight: float  # of the KL on those, beside the rows' mean loss

    scored_rows: Literal["validation", "training"]
    keeps: Literal["best", "last"]
    eval_every: int | None
    first_validation: int  # the shortest gap between validations, unless `eval_every` is set

    # These may change when a run is resumed.
    steps: int | None  # the most
    seconds: float | None
    ends_early: bool
    steps_per_epoch: int
    save_every: int

    @property
    def learns_quickly(self) -> bool:
        return self.first_validation > 0

    def validates_at(self, step: int, rows: int) -> bool:
        """Whether a validation on so many rows is scheduled."""
        if self.eval_every or not self.learns_quickly:
            return step % (self.eval_every or _LONGEST_GAP) == 0
        step_rows = self.batch_size * max(self.samples, 1) * (self.queries or 1)
        affordable = min(_ROWS_FOR_A_SCORED_ONE * rows // step_rows, _LONGEST_GAP)
        return _is_on_grid(step, max(self.first_validation, affordable))

    def checks_at(self, step: int) -> bool:
        """Whether to see if anything is left to learn."""
        return self.ends_early and step > 0 and _is_on_grid(step, self.first_validation)


_MAY_CHANGE = "steps", "seconds", "ends_early", "steps_per_epoch", "save_every"


def _is_on_grid(step: int, shortest_gap: int) -> bool:
    """The gaps grow with the run, by a quarter each time."""
    at = 0
    while at < step:
        at += max(shortest_gap, at // 4)
    return at == step


def sizing_examples(encoder: Encoder, train: Split, seed: int) -> tuple[list[Example], int]:
    """The examples of a sample of the training rows, and how many rows that has."""
    rows = sample(train.rows, SIZING_ROWS, seed)
    return [example for row in rows for example in encoder.passes(row)], len(rows)


def _batch_size(
    step_tokens: int | None,
    task: Task,
    examples: Sequence[Example],
    config: Any,
    device: torch.device,
    seconds: float | None,
) -> int:
    """In a short run, more steps beat larger ones. It goes by sizes alone, so that runs repeat."""
    if step_tokens is None:
        return _MAX_ROWS
    if not examples:  # answers are sampled, several for each prompt
        return _MIN_TARGETS if device.type == "cpu" else _MAX_ROWS
    tokens: float = step_tokens * (1 if device.type == "cpu" else _GPU_FACTOR)
    if seconds and device.type == "cpu" and task.writes:
        costs = Costs.of(config)
        affordable = _WORK_A_SECOND * seconds / (costs.weights * costs.blocks)
        tokens = min(tokens, max(affordable, _MIN_TOKENS))
    each, prefix = fmean(example.tokens for example in examples), shared_prefix(examples)
    # A step computes a long system prompt once, and is not to spend most of its time on that.
    fitting = round(max(tokens / each, min(prefix, tokens) / (each - prefix)))
    # A class or a pair is one target, and a written answer has one for each token.
    is_written = task.writes and not task.compares
    targets = fmean(len(example.answers[0]) for example in examples) if is_written else 1
    return min(max(fitting, round(_MIN_TARGETS / targets), 1), _MAX_ROWS)


def _default_lr(task: Task, samples_answers: bool) -> float:
    if task.compares or samples_answers:
        return PREFERENCE_LR if task.compares else REWARD_LR
    return CLASSIFIER_LR if task.head == "classifier" else LR


def _general_rows(settings: TrainSettings, encoder: Encoder, tokens: float) -> float:
    """How many ordinary chats have so many tokens, or 0 if the run is to have none."""
    task = encoder.task
    by_default = settings.method_name == "fast" and encoder.tokenizer.chat_template
    if settings.keep_general is False or not (settings.keep_general or by_default):
        return 0.0
    chats = general.examples(encoder, general.KEPT) if task.writes else []
    if settings.keep_general and not chats:
        raise InputError(
            "--keep-general needs a decoder-only model that takes a short question. Its prompts do "
            "not fit --max-length, or the chat template refuses them."
        )
    if not chats or (task.name and not settings.keep_general):
        return 0.0
    each = fmean(chat.tokens for chat in chats) - shared_prefix(chats)
    return round(tokens / each, 3)


def _most_steps(settings: TrainSettings, defaults: Defaults, epoch: int, picks: bool) -> int | None:
    if settings.epochs or settings.steps is not None:
        return settings.epochs * epoch if settings.epochs else settings.steps
    if defaults.first_validation and not picks:
        planned = min(defaults.planned_steps, _MAX_EPOCHS * epoch)
        return max(planned, min(_MIN_EPOCHS * epoch, _USUAL_STEPS), epoch)
    return None if settings.max_seconds else max(_USUAL_STEPS, epoch)


def resolve_plan(
    settings: TrainSettings,
    defaults: Defaults,
    encoder: Encoder,
    splits: Splits,
    config: Any,
    device: torch.device,
    stored: Mapping[str, Any] | None = None,
) -> Plan:
    """A resumed run keeps the choices that it has `stored`, but for its length."""
    task, stored = encoder.task, {k: v for k, v in (stored or {}).items() if k not in _MAY_CHANGE}
    samples_answers = task.rewarded or (task.generates and settings.objective != "loss")
    examples, rows = sizing_examples(encoder, splits.train, settings.seed)
    answered = [] if samples_answers else examples
    size = stored.get("batch_size") or settings.batch_size
    size = size or _batch_size(
        defaults.step_tokens, task, answered, config, device, settings.max_seconds
    )
    parts = [part.rows for part in splits.train.files]
    shares = settings.mix_weights if parts[1:] else []
    epoch_rows = Mix(parts, shares).epoch_rows if shares else len(splits.train.rows)
    epoch = steps_per_epoch(epoch_rows, size)

    # A reward needs no held-out rows to be honest: the rows hold no answers to learn by heart.
    picks = bool(splits.validation or task.rewarded) and splits.distinct_scored >= ENOUGH_ROWS
    step_tokens = size * (sum(e.tokens for e in examples) / rows - shared_prefix(examples))
    step_tokens *= _SAMPLED_WORK if samples_answers else 1
    is_small = len(splits.training_sample.rows) < 10 * ENOUGH_ROWS
    by_heart = is_small and not (picks or task.compares or samples_answers)
    general_share, general_weight = _GENERAL_BY_HEART if by_heart else _GENERAL
    is_default, tunes_lr = settings.method_name == "fast", settings.lr is None
    usual_lr = _default_lr(task, samples_answers) if is_default else defaults.lr
    has_length = settings.steps is not None or bool(settings.epochs)
    plan = Plan(
        method=settings.method_name,
        seed=settings.seed,
        batch_size=size,
        mix=shares,
        lr=usual_lr if settings.lr is None else settings.lr,
        tunes_lr=tunes_lr and defaults.lr is None,
        schedule=defaults.schedule if tunes_lr else Schedule(defaults.schedule.warmup_steps),
        weight_decay=_given(settings.weight_decay, defaults.weight_decay),
        eps=settings.eps,
        queries=settings.queries or (defaults.queries if tunes_lr else None),
        objective=settings.objective,
        beta=settings.beta or BETA,
        sft_weight=_given(settings.sft_weight, float(task.compares)),
        max_step_kl=_MAX_STEP_KL if samples_answers and is_default and tunes_lr else None,
        samples=_SAMPLES * samples_answers,
        general_rows=_general_rows(settings, encoder, step_tokens * general_share),
        general_weight=general_weight,
        scored_rows="validation" if splits.validation else "training",
        keeps="best" if picks else "last",
        eval_every=settings.eval_every,
        first_validation=defaults.first_validation or 0,
        steps=_most_steps(settings, defaults, epoch, picks),
        seconds=settings.max_seconds,
        ends_early=bool(defaults.first_validation) and not has_length,
        steps_per_epoch=epoch,
        save_every=settings.save_every,
    )
    if "schedule" in stored:
        stored["schedule"] = Schedule(**stored["schedule"])
    return replace(plan, **stored)


def _given(value: float | None, default: float) -> float:
    return default if value is None else value


def describe(plan: Plan, task: Task) -> str:
    """The plan in a few lines, for before step 0."""
    limits = [f"{plan.steps:,} steps"] if plan.steps is not None else []
    limits += [f"{plan.seconds:g} s"] if plan.seconds else []
    length = " or ".join(limits)
    if plan.ends_early:
        length = f"up to {length}, and less once no more is learned"
    rate = "found as the run goes" if plan.lr is None else f"{plan.lr:g}"
    if plan.max_step_kl:
        rate += f", and no step moves the model by more than {plan.max_step_kl:g} nats a token"
    kept = f"those that score best on the {plan.scored_rows} rows"
    if plan.keeps == "last" and plan.scored_rows == "training":
        kept = "the last. There are too few rows to hold some out, so all are trained on"
    elif plan.keeps == "last":
        kept = f"the last, since fewer than {ENOUGH_ROWS} validation rows cannot choose"
    per_step = math.ceil(10 * plan.general_rows) / 10
    lines = {
        "batch": f"{plan.batch_size} rows, so {plan.steps_per_epoch:,} steps see every row",
        "length": length,
        "learning rate": rate,
        "preferences": task.compares
        and f"beta {plan.beta:g}, plus {plan.sft_weight:g} times the chosen answers' own loss",
        "general answers": per_step
        and f"kept, by {per_step:g} ordinary chats a step (--no-keep-general turns that off)",
        "weights kept": kept,
    }
    return "\n".join(f"{name}: {text}" for name, text in lines.items() if text)
