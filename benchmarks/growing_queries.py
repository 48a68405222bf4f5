"""The paper's recipe with its query schedule on an encoder, where `adazeta train` keeps to one.

python -m benchmarks.growing_queries --output runs/growing [--train FILE --test FILE]
"""

from __future__ import annotations

import argparse
import logging
from contextlib import ExitStack

from adazeta.data.sampling import steps_per_epoch
from adazeta.methods.learner import Learner, Setup
from adazeta.methods.paper import Paper
from adazeta.methods.registry import METHODS
from adazeta.optim.schedule import QuerySchedule
from adazeta.settings import TrainSettings
from adazeta.workflows.finetune import train


class GrowingQueries(Paper):
    def open(self, setup: Setup, stack: ExitStack) -> Learner:
        learner = super().open(setup, stack)
        epoch = steps_per_epoch(len(setup.rows), setup.settings.rows_per_step)
        learner.optimizer.queries = QuerySchedule(epoch)
        return learner


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("output", "train", "test"):
        parser.add_argument(f"--{name}", required=name == "output")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    settings = TrainSettings(
        model="FacebookAI/roberta-base",
        dtype="float32",
        task="sst2",
        recipe="paper",
        per_class=16,
        batch_size=4,
        resume=True,
        **vars(parser.parse_args()),
    )
    logging.basicConfig(format="%(message)s")
    logging.getLogger("adazeta").setLevel(logging.INFO)
    result = train(settings, method=GrowingQueries(**vars(METHODS["paper"])))
    print(result.test_metrics)


if __name__ == "__main__":
    main()
