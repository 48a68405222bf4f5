"""A checkpoint with a tensor for each expert, which transformers would join in memory."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from adazeta.nn.anatomy import takes_one_expert_at_a_time
from adazeta.nn.quantized import ExpertStack
from adazeta.ops.quantized_matmul import FloatWeight, PackedWeight

_EXPERT = re.compile(r"(.*\.experts)\.(\d+)\.(\w+)\.weight")
# By its name in a checkpoint: the stack that a matrix goes into, and its place there.
_PLACES = {
    **dict.fromkeys(("gate_proj", "w1"), ("gate_up_proj", 0)),
    **dict.fromkeys(("up_proj", "w3"), ("gate_up_proj", 1)),
    **dict.fromkeys(("down_proj", "w2"), ("down_proj", 0)),
}


class SeparateStack(ExpertStack):
    def __init__(self, experts: Sequence[Sequence[Tensor]]) -> None:
        super().__init__()
        self.experts, first = experts, experts[0]
        self.shape, self.dtype = (
            (len(experts), sum(map(len, first)), first[0].shape[1]),
            first[0].dtype,
        )
        # What transformers is given in its place. It takes no memory, and is known by its address.
        self.stand_in = torch.zeros(1, dtype=self.dtype).expand(self.shape)

    def parts(self, expert: int) -> list[PackedWeight]:
        return [FloatWeight(part) for part in self.experts[expert]]


def split_off(tensors: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], list[SeparateStack]]:
    """The checkpoint with a stand-in for each stack of experts, and those stacks."""
    rest: dict[str, Tensor] = {}
    found: dict[str, dict[int, dict[int, Tensor]]] = defaultdict(lambda: defaultdict(dict))
    for key, tensor in tensors.items():
        if (named := _EXPERT.fullmatch(key)) and named[3] in _PLACES:
            stack, place = _PLACES[named[3]]
            found[f"{named[1]}.{stack}"][int(named[2])][place] = tensor
        else:
            rest[key] = tensor
    stacks = {
        key: SeparateStack(
            [[own[place] for place in sorted(own)] for _, own in sorted(experts.items())]
        )
        for key, experts in found.items()
    }
    return rest | {key: stack.stand_in for key, stack in stacks.items()}, list(stacks.values())


def can_take_them(skeleton: Any) -> bool:
    mixtures = list(filter(takes_one_expert_at_a_time, skeleton.modules()))
    return bool(mixtures) and all(each.has_gate and not each.is_transposed for each in mixtures)


def put_back(model: Any, stacks: Sequence[SeparateStack]) -> bool:
    """In place of their stand-ins. False if transformers has made something else of one."""
    by_address = {stack.stand_in.data_ptr(): stack for stack in stacks}
    for mixture in filter(takes_one_expert_at_a_time, list(model.modules())):
        for name, tensor in list(mixture.named_parameters(recurse=False)):
            if stack := by_address.pop(tensor.data_ptr(), None):
                delattr(mixture, name)
                mixture.add_module(name, stack)
            elif tensor.dim() == 3:
                return False
    return True
