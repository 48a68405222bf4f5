"""Scores from a model's own forward call, on padded rows: slow, general and differentiable."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from adazeta.data.example import Example, Teacher
from adazeta.engine.batch import join_scores, split_by_cost
from adazeta.engine.engine import Engine, against_teacher, teacher_table, teachers_from
from adazeta.models.budget import Budget
from adazeta.models.structure import default_heads, device_of
from adazeta.nn.inject import window_of
from adazeta.runtime.memory import HeapWatch


class PlainEngine(Engine):
    description = "plain"

    def __init__(self, model: Any, budget: Budget | None = None) -> None:
        self.model, self.budget = model, budget or Budget.default(model.config, device_of(model))
        self.classifier = bool(default_heads(model))
        # A decoder's classification head finds each row's end by the pad token, if there is one.
        has_pad_token = getattr(model.config, "pad_token_id", None) is not None
        self.can_pad = has_pad_token or not self.classifier
        accepted = inspect.signature(model.forward).parameters
        self.options = {"use_cache": False} if "use_cache" in accepted else {}
        self.picks_logits = "logits_to_keep" in accepted
        self._heap = HeapWatch()

    @staticmethod
    def tokens(example: Example) -> int:
        """The prompt is repeated for each answer that feeds tokens back."""
        rows = {(*example.prompt, *example.read_back(answer)) for answer in example.answers}
        return sum(len(example.source) + len(row) for row in rows)

    def scores(self, examples: Sequence[Example]) -> Tensor:
        runs = split_by_cost(examples, self.tokens, self.budget.tokens if self.can_pad else 1)
        return join_scores([self.scores_in_one_pass(run) for run in runs])

    @torch.no_grad()
    def teachers(self, examples: Sequence[Example], k: int) -> list[Teacher]:
        def logits_of(example: Example) -> Tensor:
            logits, rows, positions, _ = self._logits([example])
            return logits[rows, positions]

        return teachers_from(map(logits_of, examples), examples, k)

    def _logits(self, examples: Sequence[Example]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The model's logits, and the row, position and token at which each target is in them."""
        rows: dict[tuple[Any, ...], int] = {}  # answers that need the same input share a row
        picks, ends, second_texts = [], {}, {}
        for example in examples:
            first = example.read_at % len(example.prompt)
            for answer in example.answers:
                row = rows.setdefault(
                    ((first, *example.source), *example.prompt, *example.read_back(answer)),
                    len(rows),
                )
                ends[row] = len(example.prompt)
                picks += [(row, first + i, token) for i, token in example.targets(answer)]
                second_texts[row] = example.second_text or ends[row]
        device = device_of(self.model)
        if device.type == "cpu":
            self._heap.before_pass()
        pad = getattr(self.model.config, "pad_token_id", None) or 0
        ids = pad_sequence([torch.tensor(row[1:]) for row in rows], True, pad).to(device)
        mask = torch.arange(ids.shape[1]) < torch.tensor([len(row) - 1 for row in rows])[:, None]
        row_index, position, token = torch.tensor(picks).unbind(1)
        options: dict[str, Any] = dict(self.options)
        if getattr(self.model.config, "type_vocab_size", 0) > 1 and self.classifier:
            starts = torch.tensor(list(second_texts.values()))[:, None]
            options["token_type_ids"] = (torch.arange(ids.shape[1]) >= starts).long().to(device)
        if self.picks_logits and not self.classifier:
            kept, position = position.unique(return_inverse=True)
            options["logits_to_keep"] = kept.to(device)
        with contextlib.ExitStack() as stack:
            if window := window_of(self.model):
                stack.enter_context(window.prompts_end_at(torch.tensor(list(ends.values()))))
            options |= {"input_ids": ids, "attention_mask": mask.long().to(device)}
            if examples[0].source:
                sources = pad_sequence([torch.tensor(row[0][1:]) for row in rows], True, -1).to(
                    device
                )
                options |= {"decoder_input_ids": ids, "input_ids": sources.clamp_min(0)}
                options["attention_mask"] = (sources >= 0).long()
            return self.model(**options).logits, row_index, position, token

    def scores_in_one_pass(self, examples: Sequence[Example]) -> Tensor:
        logits, row_index, position, token = self._logits(examples)
        if self.classifier:
            values = logits[row_index, token].float()
        else:
            reads, read_of = (row_index * logits.shape[1] + position).unique(return_inverse=True)
            values = logits.flatten(0, 1)[reads].float().log_softmax(-1)[read_of, token]
            values = against_teacher(values, teacher_table(examples, values.device))
        lengths = [e.target_count(answer) for e in examples for answer in e.answers]
        means = torch.stack([part.mean() for part in values.split(lengths)])
        by_example = means.split([len(example.answers) for example in examples])
        return pad_sequence(list(by_example), True, -torch.inf)

    @torch.no_grad()
    def features(self, examples: Sequence[Example]) -> Tensor:
        def last_state(example: Example) -> Tensor:
            ids = torch.tensor([example.prompt], device=device_of(self.model))
            if example.source:
                source = ids.new_tensor([example.source])
                found = self.model(source, decoder_input_ids=ids, output_hidden_states=True)
                states: Tensor = found.decoder_hidden_states[-1]
            else:
                states = self.model.base_model(input_ids=ids)[0]
            return states[0, example.read_at].float()

        return torch.stack([last_state(example) for example in examples])
