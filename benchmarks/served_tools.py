"""Tool calls, taught with no flags to a model that has none, and served from one merged file.

python -m benchmarks.served_tools 360M --output DIR    # llama-server and ollama must be on the PATH

The requests are invented. Those that are scored have towns, things and wordings of their own.
"""

from __future__ import annotations

import argparse
import json
import random
from pathlib import Path
from typing import Any

from adazeta import export_adapters, finetune
from benchmarks import gguf_files
from benchmarks.served_extraction import in_llama_server, in_ollama, served_message

_TRAINING, _SCORED = 300, 60
_TOWNS = (
    "Oslo Lima Cairo Porto Quito Perth Turin Osaka Leeds Accra Hanoi Split Tunis Cork Bern Riga"
)
_THINGS = "lamp kettle ladder pillow hammer basket mirror candle bucket wrench blanket teapot"
# Each tool's description, and its requests. The last of those is never trained on.
_TOOLS = {
    "get_weather": (
        "Gives a town's weather.",
        *(
            "What is the weather in {town}?",
            "Is it raining in {town}?",
            "How warm is {town} today?",
        ),
        *("Forecast for {town}, please.", "Do I need a coat in {town}?"),
    ),
    "set_timer": (
        "Starts a timer.",
        *("Set a timer for {minutes} minutes.", "Wake me in {minutes} minutes."),
        *("Count down {minutes} minutes.", "I need a {minutes} minute timer."),
        "Tell me when {minutes} minutes are up.",
    ),
    "ship_item": (
        "Ships an item to a town.",
        *("Send one {item} to {town}.", "{town} needs a new {item}.", "Ship the {item} to {town}."),
        *("Can you get a {item} over to {town}?", "Please post my {item} to {town}."),
    ),
}


def _keys(name: str) -> list[str]:
    return [key for key in ("item", "town", "minutes") if f"{{{key}}}" in _TOOLS[name][1]]


def _described(name: str) -> dict[str, Any]:
    kinds = {key: {"type": "integer" if key == "minutes" else "string"} for key in _keys(name)}
    schema = {"type": "object", "properties": kinds, "required": _keys(name)}
    about = {"name": name, "description": _TOOLS[name][0], "parameters": schema}
    return {"type": "function", "function": about}


def rows_of(count: int, unseen: bool) -> list[dict[str, Any]]:
    draw, own, rows = random.Random(unseen), slice(-4, None) if unseen else slice(-4), []
    for _ in range(count):
        name = draw.choice(list(_TOOLS))
        values = {"item": _THINGS.split()[own], "town": _TOWNS.split()[own]}
        values["minutes"] = range(2 + unseen, 90, 2)
        arguments = {key: draw.choice(values[key]) for key in _keys(name)}
        text = draw.choice(_TOOLS[name][1 : None if unseen else -1]).format(**arguments)
        call = {"type": "function", "function": {"name": name, "arguments": json.dumps(arguments)}}
        reply = {"role": "assistant", "content": None, "tool_calls": [call]}
        messages = [{"role": "user", "content": text}, reply]
        rows.append({"tools": list(map(_described, _TOOLS)), "messages": messages})
    return rows


def _calls(message: dict[str, Any]) -> list[object]:
    functions = (call["function"] for call in message.get("tool_calls") or ())
    return [(function["name"], json.loads(function["arguments"])) for function in functions]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=("135M", "360M", "1.7B"), help="of SmolLM2")
    parser.add_argument("--output", type=Path, required=True, help="a run there is used again")
    given = parser.parse_args()
    model, run, merged = (
        gguf_files.smollm2(given.size),
        given.output / "run",
        given.output / "tuned.gguf",
    )
    if not (run / "result.json").exists():
        finetune(model, run, train=rows_of(_TRAINING, unseen=False), resume=run.exists())
    export_adapters(model, run, "merged-gguf", merged, overwrite=True)
    rows, right = rows_of(_SCORED, unseen=True), {}
    for server, serving in ("llama-server", in_llama_server), ("Ollama", in_ollama):
        with serving(merged) as address:
            replies = [served_message(address, r["messages"][:1], tools=r["tools"]) for r in rows]
        pairs = zip(replies, rows, strict=True)
        wrong = [(r["messages"][0], m) for m, r in pairs if _calls(m) != _calls(r["messages"][1])]
        right[server] = {"right": len(rows) - len(wrong), "first wrong": wrong[:3]}
    print(json.dumps({"rows": len(rows), **right}))


if __name__ == "__main__":
    main()
