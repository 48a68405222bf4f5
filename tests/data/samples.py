"""Small invented tables of the shapes that people fine-tune on."""

import csv
import json

THINGS = "oar rope anchor sail flag map lamp bell net chart pump hook".split()  # noqa: SIM905
PLACES = "bow stern galley hold cabin locker deck mast bilge bridge dinghy cockpit".split()  # noqa: SIM905

# Shows tools, calls and reasoning, which the miniature tokenizer's own template does not.
TOOL_TEMPLATE = (
    "{% if tools %}<s>tools {{ tools | tojson }}</s>{% endif %}"
    "{% for m in messages %}<s>{{ m.role }}\n"
    "{% if m.reasoning_content %}<think>{{ m.reasoning_content }}</think>{% endif %}{{ m.content }}"
    "{% for call in m.tool_calls or [] %}<call>{{ call.function | tojson }}</call>{% endfor %}"
    "</s>{% endfor %}{% if add_generation_prompt %}<s>assistant\n{% endif %}"
)


def fill(pattern):
    """Twelve records, with THING, PLACE and NUMBER filled in."""
    text = json.dumps(pattern)
    return [
        json.loads(text.replace("THING", thing).replace("PLACE", place).replace("NUMBER", str(i)))
        for i, (thing, place) in enumerate(zip(THINGS, PLACES, strict=True))
    ]


def labelled(pattern, labels, column="label"):
    return [row | {column: labels[i % len(labels)]} for i, row in enumerate(fill(pattern))]


def says(role, content, **more):
    return {"role": role, "content": content, **more}


def write_csv(path, records, **dialect):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(records[0]), **dialect)
        writer.writeheader()
        for record in records:
            nested = {k: json.dumps(v) for k, v in record.items() if isinstance(v, list | dict)}
            writer.writerow(record | nested)
    return path


ASK, FACT, REPLY = "Where is the THING?", "We stowed the THING in the PLACE.", "It is in the PLACE."
