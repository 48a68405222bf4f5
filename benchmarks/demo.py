"""`make demo`: fine-tune GPT-2 on movie reviews, and score it on reviews it has not seen."""

from __future__ import annotations

import sys
from pathlib import Path

from adazeta import finetune
from adazeta.cli.main import show_messages
from adazeta.data.writing import write_records
from adazeta.errors import InputError
from adazeta.settings import EvalSettings
from adazeta.workflows.inference import evaluate
from benchmarks import assets

MODEL = "openai-community/gpt2"
FOLDER = Path("runs/demo")


def main() -> None:
    show_messages()
    reviews = assets.movie_reviews()
    FOLDER.mkdir(parents=True, exist_ok=True)
    parts = {"test": reviews[:300], "validation": reviews[300:400], "train": reviews[400:]}
    for name, rows in parts.items():
        write_records(FOLDER / f"{name}.csv", rows)
    files = {name: FOLDER / f"{name}.csv" for name in parts}

    before = evaluate(EvalSettings(model=MODEL, task="mr", data=files["test"])).metrics
    settings = {"task": "mr", "max_seconds": 180, "overwrite": True}
    result = finetune(MODEL, FOLDER / "run", **settings, **files)
    print(f"\n{result['steps']} steps in {result['train_seconds']:.0f} s. On 300 held-out reviews:")
    for name, metrics in (("before", before), ("after", result["test_metrics"])):
        print(f"  {name:6}  loss {metrics['loss']:.3f}  accuracy {metrics['accuracy']:.1%}")
    print(f"The adapters and report.html are in {FOLDER / 'run'}.")


if __name__ == "__main__":
    try:
        main()
    except (assets.DownloadError, InputError) as error:
        sys.exit(str(error))
