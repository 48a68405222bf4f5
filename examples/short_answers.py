"""Two rewards that teach a chat model to answer in one short sentence.

python short_answers.py MODEL OUTPUT [SECONDS]
"""

import sys
from typing import Any

from adazeta import finetune

THINGS = "bridge violin glacier compass beehive volcano library magnet desert telescope".split()  # noqa: SIM905
QUESTIONS = ["What is a {}?", "Describe a {}.", "Why does a {} matter?", "Tell me about a {}."]


def brevity(completion_ids: list[list[int]], **_: Any) -> list[float]:
    """Twelve tokens are best."""
    return [-abs(len(tokens) - 12) / 20 for tokens in completion_ids]


def on_topic(completions: list[str], thing: list[str], **_: Any) -> list[float]:
    """`thing` is a column of the rows."""
    return [float(word in text.lower()) for text, word in zip(completions, thing, strict=True)]


if __name__ == "__main__":
    model, output, *seconds = sys.argv[1:]
    rows = [
        {"question": form.format(thing), "thing": thing} for thing in THINGS for form in QUESTIONS
    ]
    result = finetune(
        model,
        output,
        train=rows,
        reward=[brevity, on_topic],
        validation_rows=8,
        max_new_tokens=40,
        max_seconds=float(seconds[0]) if seconds else 180,
    )
    print(f"reward before: {result['initial_metrics']['reward']:.3f}")
    print(f"reward after: {result['metrics']['reward']:.3f}")
