"""Every method, with its defaults."""

from __future__ import annotations

from adazeta.methods.baselines import FullFineTuning, LinearProbe, PeftLoRA
from adazeta.methods.forward import QUERIES, Forward
from adazeta.methods.lora import Fast
from adazeta.methods.method import Method
from adazeta.methods.plan import SCHEDULE, Defaults
from adazeta.methods.targets import AdapterFlags
from adazeta.methods.zeroth_order import MeZO, Paper
from adazeta.optim.adam import Schedule

_COOLDOWN = Schedule(cooldown=0.3)

# By --method, or for --method adazeta by --recipe.
METHODS: dict[str, Method] = {
    "fast": Fast(
        defaults=Defaults(
            schedule=SCHEDULE, step_tokens=256, first_validation=10, planned_steps=300
        ),
        recipe="fast",
        one_position=True,
    ),
    "forward": Forward(
        defaults=Defaults(
            schedule=_COOLDOWN,
            queries=QUERIES,
            step_tokens=512,
            first_validation=10,
            planned_steps=100,
        ),
        recipe="forward",
        passes=1.1,
        one_position=True,
    ),
    "paper": Paper(defaults=Defaults(lr=1e-4, weight_decay=0.01), config=AdapterFlags.tt_config),
    "mezo-lora": Paper(defaults=Defaults(lr=5e-4), config=AdapterFlags.lora_config),
    "mezo": MeZO(defaults=Defaults(lr=1e-6), changes_all_weights=True),
    "sparse-mezo": MeZO(defaults=Defaults(lr=1e-6), sparsity=0.75, changes_all_weights=True),
    "lora": PeftLoRA(
        defaults=Defaults(
            lr=1e-3, schedule=_COOLDOWN, step_tokens=128, first_validation=10, planned_steps=300
        )
    ),
    "ft": FullFineTuning(defaults=Defaults(lr=1e-5), passes=4, changes_all_weights=True),
    "linear-probe": LinearProbe(defaults=Defaults(lr=1e-3, weight_decay=0.01)),
}
