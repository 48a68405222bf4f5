"""Fine-tune language models in the memory that inference takes.

The names in `__all__` are the public interface; the submodules are not. Each is imported on first
use, so that the command line starts without torch, and the layers without transformers.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adazeta.integrations.trainer import ZOTrainer
    from adazeta.nn.config import TTAdapterConfig
    from adazeta.nn.inject import (
        adapter_parameters,
        add_adapters,
        disable_adapters,
        remove_adapters,
    )
    from adazeta.nn.storage import load_adapters, save_adapters
    from adazeta.nn.tt import FusedTTAdapter
    from adazeta.optim.schedule import QuerySchedule
    from adazeta.optim.zo import ZOOptimizer
    from adazeta.workflows.export import export_adapters
    from adazeta.workflows.finetune import finetune
    from adazeta.workflows.loaded_model import load

# adazeta/kernels is a link to ../kernels. A clone on Windows has a text file in its place.
if not os.path.isdir(os.path.join(__path__[0], "kernels")):
    __path__.append(os.path.dirname(__path__[0]))

__version__ = "0.4.0"
__all__ = [
    "FusedTTAdapter",
    "QuerySchedule",
    "TTAdapterConfig",
    "ZOOptimizer",
    "ZOTrainer",
    "adapter_parameters",
    "add_adapters",
    "disable_adapters",
    "export_adapters",
    "finetune",
    "load",
    "load_adapters",
    "remove_adapters",
    "save_adapters",
]

_HOMES = {
    "nn.config": ["TTAdapterConfig"],
    "nn.inject": ["adapter_parameters", "add_adapters", "disable_adapters", "remove_adapters"],
    "nn.storage": ["load_adapters", "save_adapters"],
    "nn.tt": ["FusedTTAdapter"],
    "optim.schedule": ["QuerySchedule"],
    "optim.zo": ["ZOOptimizer"],
    "workflows.export": ["export_adapters"],
    "workflows.finetune": ["finetune"],
    "workflows.loaded_model": ["load"],
    "integrations.trainer": ["ZOTrainer"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"adazeta.{module}"), name)
    raise AttributeError(f"module 'adazeta' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
