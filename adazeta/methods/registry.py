"""Every method, with its defaults."""

from __future__ import annotations

from adazeta.methods.baselines.full import FullFineTuning
from adazeta.methods.baselines.linear_probe import LinearProbe
from adazeta.methods.baselines.lora import LoRA
from adazeta.methods.baselines.mezo import MeZO
from adazeta.methods.fast.recipe import Fast
from adazeta.methods.forward.recipe import Forward
from adazeta.methods.method import Method, ValidationPlan
from adazeta.methods.paper import Paper
from adazeta.methods.weights import lora_config, tt_config
from adazeta.settings import TrainSettings

_FOR_SHORT_RUNS = ValidationPlan(
    time_share=0.02, by_clock=True, heeds_accuracy=True, ends_early=True
)

# By --method, or for --method adazeta by --recipe.
METHODS: dict[str, Method] = {
    "fast": Fast(
        lr=None, recipe="fast", validation=_FOR_SHORT_RUNS, step_tokens=256, one_position=True
    ),
    "forward": Forward(
        lr=None,
        recipe="forward",
        validation=_FOR_SHORT_RUNS,
        step_tokens=200,
        passes=1.5,
        one_position=True,
    ),
    "paper": Paper(lr=1e-4, weight_decay=0.01, config=tt_config),
    "mezo-lora": Paper(lr=5e-4, config=lora_config),
    "mezo": MeZO(lr=1e-6, changes_all_weights=True),
    "sparse-mezo": MeZO(lr=1e-6, sparsity=0.75, changes_all_weights=True),
    "lora": LoRA(lr=1e-3, earlier_lr=5e-4, validation=_FOR_SHORT_RUNS, step_tokens=128),
    "ft": FullFineTuning(lr=1e-5, passes=4, changes_all_weights=True),
    "linear-probe": LinearProbe(lr=1e-3, weight_decay=0.01),
}


def method_of(settings: TrainSettings) -> Method:
    return METHODS[settings.recipe if settings.method == "adazeta" else settings.method]
