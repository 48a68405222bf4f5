"""The fast recipe with a constant changed, as in `WINDOW=3`, or a setting, as in `rank=5`.

The word `uncentred` leaves the adapters' inputs as they are.

python -m benchmarks.ablation TASK TRAIN_FILE steps=240 WINDOW=3
"""

from __future__ import annotations

import ast
import sys
import tempfile

from adazeta import finetune
from adazeta.methods.fast import optimizer as codes
from adazeta.methods.fast import recipe as fast
from benchmarks import assets


def main(task: str, train: str, *changes: str) -> None:
    settings = {"task": task, "train": train, "dtype": "float32"}
    for change in changes:
        if change == "uncentred":
            codes.CodeOptimizer._centres = lambda self, part: [0 * x[0] for x in part.inputs]
            continue
        name, _, text = change.partition("=")
        owners = [module for module in (fast, codes) if name.isupper() and hasattr(module, name)]
        (vars(owners[0]) if owners else settings)[name] = ast.literal_eval(text)
    with tempfile.TemporaryDirectory() as folder:
        print(finetune(assets.smollm2(), folder, **settings)["metrics"])


if __name__ == "__main__":
    main(*sys.argv[1:])
