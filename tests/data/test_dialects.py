"""Each usual way to write a conversation, or to export annotations, reads as the plain one does."""

import json

import datasets
import pytest

from adazeta.errors import InputError
from tests.data.samples import ASK, FACT, REPLY, TOOL_TEMPLATE, fill, labelled, says
from tests.data.test_shapes import FIRST_ASK, FIRST_FACT, asked, first, read, with_template
from tests.support import tiny_tokenizer, write_jsonl

WITH_TOOLS = with_template(TOOL_TEMPLATE)
SCHEMA = {"type": "object", "properties": {"thing": {"type": "string"}}}
GEMINIS_SCHEMA = {"type": "OBJECT", "properties": {"thing": {"type": "STRING"}}}
ABOUT, ARGUMENTS, FOUND = (
    {"name": "find", "description": "Finds it."},
    {"thing": "THING"},
    {"in": "PLACE"},
)
CALL = {"name": "find", "arguments": ARGUMENTS}
TOOLS = [{"type": "function", "function": ABOUT | {"parameters": SCHEMA}}]
SYSTEM, RESULT = "Be brief.", json.dumps(FOUND)
OPENAI = {
    "tools": TOOLS,
    "messages": [
        says("system", SYSTEM),
        says("user", ASK),
        says(
            "assistant",
            "Wait.",
            tool_calls=[{"function": CALL | {"arguments": json.dumps(ARGUMENTS)}}],
        ),
        says("tool", RESULT),
        says("assistant", REPLY),
    ],
}
USE = {"name": "find", "input": ARGUMENTS}
DIALECTS = {
    "developer": OPENAI | {"messages": [says("developer", SYSTEM), *OPENAI["messages"][1:]]},
    "punctuated": OPENAI | {"messages": [says("System:", SYSTEM), *OPENAI["messages"][1:]]},
    "ms-swift": {
        "tools": json.dumps(TOOLS),
        "messages": [
            *OPENAI["messages"][:2],
            says("assistant", "Wait."),
            says("tool_call", json.dumps(CALL)),
            says("tool_response", RESULT),
            says("assistant", REPLY),
        ],
    },
    "anthropic": {
        "system": [{"type": "text", "text": SYSTEM, "cache_control": {"type": "ephemeral"}}],
        "tools": [ABOUT | {"input_schema": SCHEMA}],
        "messages": [
            says("user", ASK),
            says(
                "assistant",
                [{"type": "text", "text": "Wait."}, {"type": "tool_use", "id": "a", **USE}],
            ),
            says("user", [{"type": "tool_result", "tool_use_id": "a", "content": RESULT}]),
            says("assistant", REPLY),
        ],
    },
    "gemini": {
        "systemInstruction": {"role": "system", "parts": [{"text": SYSTEM}]},
        "tools": [{"functionDeclarations": [ABOUT | {"parameters": GEMINIS_SCHEMA}]}],
        "contents": [
            {"role": "user", "parts": [{"text": ASK}]},
            {
                "role": "model",
                "parts": [{"text": "Wait."}, {"functionCall": {"name": "find", "args": ARGUMENTS}}],
            },
            {"role": "user", "parts": [{"functionResponse": {"name": "find", "response": FOUND}}]},
            {"role": "model", "parts": [{"text": REPLY}]},
        ],
    },
    "bedrock": {
        "schemaVersion": "bedrock-conversation-2024",
        "system": [{"text": SYSTEM}],
        "toolConfig": {"tools": [{"toolSpec": ABOUT | {"inputSchema": {"json": SCHEMA}}}]},
        "messages": [
            says("user", [{"text": ASK}]),
            says("assistant", [{"text": "Wait."}, {"toolUse": {"toolUseId": "a", **USE}}]),
            says("user", [{"toolResult": {"toolUseId": "a", "content": [{"json": FOUND}]}}]),
            says("assistant", [{"text": REPLY}]),
        ],
    },
}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("saved", ["as it is", "parquet"])
def test_a_dialect_gives_the_targets_of_openais_form(dialect, saved, tmp_path):
    rows = fill(DIALECTS[dialect])
    if saved == "parquet":
        dataset = datasets.Dataset.from_list(rows, on_mixed_types="use_json")
        dataset.to_parquet(rows := tmp_path / "rows.parquet")
    text, target = first(rows, WITH_TOOLS)
    assert (text, target) == first(fill(OPENAI), WITH_TOOLS)
    assert '<call>{"name": "find", "arguments": {"thing": "oar"}}</call>' in target


def test_nulls_that_datasets_pads_json_with_are_not_learned(tmp_path):
    rows = fill({"messages": [says("user", ASK), says("assistant", "", tool_calls=[CALL])]})
    rows[1]["messages"][1]["tool_calls"][0]["arguments"] = {"other": 1}
    datasets.Dataset.from_list(rows).to_json(path := tmp_path / "rows.jsonl")
    assert "null" in path.read_text() and first(path, WITH_TOOLS) == first(rows, WITH_TOOLS)


@pytest.mark.parametrize(
    "mark", [{"loss": False}, {"training": "false"}, {"masked": True}, {"loss_mask": 0}]
)
def test_a_turn_that_is_marked_is_read_and_not_learned(mark):
    turns = [says("user", ASK), says("assistant", "WRONG", **mark), says("user", "No.")]
    text, target = first(fill({"messages": [*turns, says("assistant", REPLY)]}))
    assert "WRONG" in text and "WRONG" not in target


@pytest.mark.parametrize(
    ("reply", "named"),
    [
        (says("assistant", REPLY, learnable=False), "learnable"),
        (says("assistant", [{"type": "text", "text": REPLY, "label": "x"}]), "label"),
        (says("assistant", [{"text": REPLY}, {"inlineData": {"data": "x"}}]), "inlinedata"),
    ],
)
def test_what_would_be_dropped_is_named(reply, named):
    with pytest.raises(InputError, match=f'row 1: .*"{named}"'):
        read(fill({"messages": [says("user", ASK), reply]}))


@pytest.mark.parametrize(
    "answer",
    [
        {"thing": "THING", "note": None},
        [],
        ["THING", "PLACE"],
        [{"text": "THING", "label": "ITEM"}],
        [{"name": "THING", "role": "cargo"}],
        {"from": "PLACE", "text": "THING"},
        [{"speaker": "Bot", "text": "THING"}],
    ],
)
def test_an_answer_that_is_json_is_learned_whole(answer):
    expected = asked(("user", FIRST_ASK)), json.dumps(fill(answer)[0]) + "</s>\n"
    for form in answer, json.dumps(answer):
        assert first(fill({"instruction": ASK, "output": form})) == expected
        assert first(fill({"messages": [says("user", ASK), says("assistant", form)]})) == expected


def two_calls():
    calls = [CALL, CALL | {"name": "fetch"}]
    return fill({"messages": [says("user", ASK), says("assistant", "", tool_calls=calls)]})


def test_a_template_that_shows_one_call_of_two_is_refused():
    template = TOOL_TEMPLATE.replace("m.tool_calls or []", "(m.tool_calls or [])[:1]")
    with pytest.raises(InputError, match="does not show call 2 of a reply's 2, to fetch"):
        read(two_calls(), with_template(template))


def test_a_template_that_joins_arguments_gets_them_as_text():
    template = TOOL_TEMPLATE.replace("call.function | tojson", "'' + call.function.arguments")
    assert first(two_calls(), with_template(template))[1].count('{"thing": "oar"}') == 2


def test_openais_preferences():
    sides = {"preferred_output": REPLY, "non_preferred_output": FACT}
    record = {name: [says("assistant", text)] for name, text in sides.items()}
    found = read(fill(record | {"input": {"messages": [says("user", ASK)], "tools": []}}))
    plain = read(fill({"prompt": [says("user", ASK)], "chosen": REPLY, "rejected": FACT}))
    assert found["kind"] == "preference" and found["examples"] == plain["examples"]


def label_studio(row):
    result = {"from_name": "mood", "type": "choices", "value": {"choices": [row["label"]]}}
    skipped = {"was_cancelled": True, "result": [result | {"value": {"choices": ["x"]}}]}
    return {"id": 1, "data": {"text": row["text"]}, "annotations": [skipped, {"result": [result]}]}


EXPORTS = {
    "Label Studio": label_studio,
    "doccano": lambda row: {"id": 1, "text": row["text"], "label": [row["label"]], "Comments": []},
    "Prodigy": lambda row: {
        "text": row["text"],
        "_task_hash": 7,
        "accept": [row["label"]],
        "answer": "accept",
    },
    "Argilla": lambda row: {
        "text": row["text"],
        "status": "completed",
        "label.suggestion": "x",
        "label.responses": [row["label"], "x"],
        "label.responses.status": ["submitted", "discarded"],
    },
}


@pytest.mark.parametrize("tool", EXPORTS)
def test_an_annotation_tools_export_reads_as_its_table(tool):
    rows = labelled({"text": FACT}, ["good", "bad"])
    found, plain = read(list(map(EXPORTS[tool], rows))), read(rows)
    assert (found["examples"], found["label_counts"]) == (plain["examples"], plain["label_counts"])


def test_annotations_that_disagree_are_named():
    rows = list(map(label_studio, labelled({"text": FACT}, ["good", "bad"])))
    rows[2]["annotations"][0]["was_cancelled"] = False
    with pytest.raises(InputError, match="row 3: its annotators disagree on mood"):
        read(rows)


def test_an_id_is_no_input_unless_it_is_named():
    rows = labelled({"id": "NUMBER"}, ["good", "bad"])
    with pytest.raises(InputError, match="no text to read"):
        read(rows)
    assert first(rows, input_columns="id")[0].endswith("0\nLabel:")


def test_each_file_of_a_folder_of_notes_is_a_document(tmp_path):
    (tmp_path / "more").mkdir()
    for name in "README.md", "more/test-plan.md", "notes.txt":
        (tmp_path / name).write_text(f"# {name}\n\n{FIRST_FACT}\n")
    found = read(tmp_path)
    assert (found["kind"], found["rows"]["train"]) == ("text", 3)
    assert f"README.md\n\n{FIRST_FACT}" in found["examples"][0]["target"]
    for name in "more/test-plan.md", "notes.txt":
        (tmp_path / name).unlink()
    write_jsonl(tmp_path / "rows.jsonl", labelled({"text": FACT}, ["good", "bad"]))
    assert read(tmp_path)["kind"] == "classification"


def test_a_marker_that_every_row_has_is_its_token_and_a_stray_one_is_text():
    tokenizer = tiny_tokenizer()
    rows = fill({"prompt": f"{ASK}<mask>", "completion": REPLY})
    assert "<mask>" in read(rows, tokenizer)["markers"]["tokens"]
    rows[1:] = fill({"prompt": ASK, "completion": REPLY})[1:]
    assert "<mask>" in read(rows, tokenizer)["markers"]["text"]
