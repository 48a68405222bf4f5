"""What each shape of table becomes, as --dry-run reports it."""

import json

import datasets
import pytest

from adazeta import finetune
from adazeta.errors import InputError
from tests.data.samples import ASK, FACT, REPLY, TOOL_TEMPLATE, fill, labelled, says, write_csv
from tests.support import tiny_model, tiny_tokenizer, write_jsonl

MODEL, TOKENIZER = tiny_model(), tiny_tokenizer()
FIRST_ASK, FIRST_FACT, FIRST_REPLY = fill([ASK, FACT, REPLY])[0]
ENDED = f"{FIRST_REPLY}</s>\n"


def with_template(template):
    tokenizer = tiny_tokenizer()
    tokenizer.chat_template = template
    return tokenizer


def read(rows, tokenizer=TOKENIZER, **flags):
    return finetune(MODEL, "unused", tokenizer=tokenizer, train=rows, dry_run=True, **flags)


def first(rows, tokenizer=TOKENIZER, **flags):
    example = read(rows, tokenizer, **flags)["examples"][0]
    return example["input"], example["target"]


def asked(*turns):
    """Pairs of a role and a text, in the miniature's template."""
    return "".join(f"<s>{role}\n{text}</s>\n" for role, text in turns) + "<s>assistant\n"


@pytest.fixture(params=["list", "csv", "parquet"])
def contained(request, tmp_path):
    """The same rows in another container, and there with the columns reversed and in capitals."""

    def contain(rows):
        if request.param == "list":
            return rows
        rows = [{name.upper(): row[name] for name in reversed(row)} for row in rows]
        if request.param == "csv":
            return write_csv(tmp_path / "rows.csv", rows)
        datasets.Dataset.from_list(rows).to_parquet(tmp_path / "rows.parquet")
        return tmp_path / "rows.parquet"

    return contain


ASK_THEN_FACT = [("user", f"{FIRST_ASK}\n\n{FIRST_FACT}")]
FACT_THEN_ASK = [("user", f"{FIRST_FACT}\n\n{FIRST_ASK}")]
WITH_SYSTEM = [("system", "Be brief."), ("user", FIRST_ASK)]
WITH_HISTORY = [("user", "Ready?"), ("assistant", "Aye."), ("user", FIRST_ASK)]
EXCHANGE = [says("user", ASK), says("assistant", REPLY)]
WRITTEN = {
    "dolly": (
        {"instruction": ASK, "context": FACT, "response": REPLY, "category": "qa NUMBER"},
        ASK_THEN_FACT,
        ["category"],
    ),
    "alpaca": ({"instruction": ASK, "input": FACT, "output": REPLY}, ASK_THEN_FACT, []),
    "alpaca with its text": (
        {"instruction": ASK, "input": FACT, "output": REPLY, "text": f"{ASK} {FACT} {REPLY}"},
        ASK_THEN_FACT,
        ["text"],
    ),
    "a question": ({"context": FACT, "question": ASK, "answer": REPLY}, FACT_THEN_ASK, []),
    "a passage": (
        {"id": "NUMBER", "passage": FACT, "query": ASK, "answer": REPLY, "rationale": FACT},
        FACT_THEN_ASK,
        ["id", "rationale"],
    ),
    "one instruction for all": (
        {"instruction": "Shorten this.", "log entry": FACT, "output": REPLY},
        [("user", f"Shorten this.\n\n{FIRST_FACT}")],
        [],
    ),
    "a system column": ({"system": "Be brief.", "prompt": ASK, "response": REPLY}, WITH_SYSTEM, []),
    "history": (
        {"instruction": ASK, "output": REPLY, "history": [["Ready?", "Aye."]]},
        WITH_HISTORY,
        [],
    ),
    "a system beside messages": ({"system": "Be brief.", "messages": EXCHANGE}, WITH_SYSTEM, []),
    "sharegpt": (
        {
            "conversations": [
                {"from": role, "value": text}
                for role, text in (("system", "Be brief."), ("Human", ASK), ("gpt", REPLY))
            ]
        },
        WITH_SYSTEM,
        [],
    ),
    "message lists": (
        {
            "prompt": [says("user", "Ready?"), says("assistant", "Aye."), says("user", ASK)],
            "completion": EXCHANGE[1:],
        },
        WITH_HISTORY,
        [],
    ),
    "typed parts": (
        {
            "messages": [
                says("user", [{"type": "text", "text": FACT}, {"type": "text", "text": ASK}]),
                says("assistant", [{"type": "text", "text": REPLY}]),
            ]
        },
        [("user", f"{FIRST_FACT}\n{FIRST_ASK}")],
        [],
    ),
    "a weight of 0": (
        {
            "messages": [
                says("user", "Ready?", weight=None),
                says("assistant", "Aye.", weight=0),
                says("user", ASK),
                says("assistant", REPLY, weight=1),
            ]
        },
        WITH_HISTORY,
        [],
    ),
}


@pytest.mark.parametrize("name", WRITTEN)
def test_instructions_and_chats_go_through_the_template(name, contained):
    pattern, turns, unused = WRITTEN[name]
    found = read(contained(fill(pattern)))
    assert found["kind"] == "generation"
    assert found["examples"][0] == {"row": 1, "input": asked(*turns), "target": ENDED}
    assert sorted(found["columns"]["unused"]) == unused
    assert sum(found["rows"].values()) == 12


def test_a_context_may_be_empty():
    rows = fill({"instruction": ASK, "input": FACT, "output": REPLY})
    rows[0]["input"] = ""
    assert first(rows) == (asked(("user", FIRST_ASK)), ENDED)


def test_a_model_with_no_template_gets_instructions_as_text():
    rows = fill(
        {"system": "Hi.", "question": ASK, "answer": REPLY, "history": [["Ready?", "Aye."]]}
    )
    assert first(rows, with_template(None)) == (
        f"<s>Hi.\n\nReady?\nAnswer: Aye.\n\n{FIRST_ASK}\nAnswer:",
        f" {FIRST_REPLY}</s>",
    )


TWO_TURNS = fill({"messages": [says("user", "Ready?"), says("assistant", "Aye."), *EXCHANGE]})


def test_a_conversation_is_one_pass_with_a_loss_on_each_reply():
    found = read(TWO_TURNS)
    assert [example["row"] for example in found["examples"]] == [1, 2, 3]
    assert first(TWO_TURNS) == (asked(*WITH_HISTORY), f"Aye.</s>\n{ENDED}")
    assert sum(found["rows"].values()) == 24


def test_a_conversation_that_is_too_long_loses_its_oldest_exchanges():
    early, late = read(TWO_TURNS, max_length=64)["examples"][:2]
    assert (early["target"], late["target"], late["row"]) == ("Aye.</s>\n", ENDED, 1)
    assert late["input"] == asked(("user", FIRST_ASK))


CALL = {"id": "1", "function": {"name": "find", "arguments": '{"item": "THING"}'}}
TOOLS = [{"type": "function", "function": {"name": "find", "description": "Finds gear."}}]


@pytest.mark.parametrize("content", [{}, {"content": None}])
def test_tool_calls_are_learned_or_refused(content, contained, tmp_path):
    call = {"role": "assistant", "tool_calls": [CALL], **content}
    messages = [EXCHANGE[0], call, says("tool", "PLACE"), EXCHANGE[1]]
    rows = contained(fill({"messages": messages, "tools": TOOLS}))
    text, target = first(rows, with_template(TOOL_TEMPLATE))
    written = '<call>{"name": "find", "arguments": {"item": "oar"}}</call></s>'
    assert all(part in text for part in ("Finds gear.", written, "<s>tool\nbow"))
    assert target == f"{written}{FIRST_REPLY}</s>"
    (tmp_path / "plain.jinja").write_text(TOKENIZER.chat_template)
    with pytest.raises(InputError, match=r"row [12]: .* does not show tool_calls"):
        read(rows, tiny_tokenizer(), chat_template=tmp_path / "plain.jinja")


def test_reasoning_is_learned_also_where_the_template_does_not_show_it(caplog):
    rows = fill({"messages": [EXCHANGE[0], says("assistant", REPLY, reasoning_content="Hm.")]})
    assert first(rows, with_template(TOOL_TEMPLATE))[1] == f"<think>Hm.</think>{FIRST_REPLY}</s>"
    assert "does not show" not in caplog.text
    assert first(rows)[1] == f"<think>\nHm.\n</think>\n\n{ENDED}"
    assert "does not show reasoning_content, so that is learned in <think>" in caplog.text


@pytest.mark.parametrize(
    "names",
    [("text", "text_pair"), ("sentence1", "sentence2"), ("premise", "hypothesis"), ("q_a", "q_b")],
)
def test_pairs_of_texts(names, contained):
    found = read(contained(labelled(dict(zip(names, (FACT, REPLY), strict=True)), ["yes", "no"])))
    assert (found["kind"], found["labels"]) == ("classification", ["no", "yes"])
    text = f"<s>{FIRST_FACT}\n{FIRST_REPLY}\nLabel: "
    assert found["examples"][0] == {"row": 1, "input": text, "target": "yes"}


@pytest.mark.parametrize("column", ["label", "score"])
@pytest.mark.parametrize("scores", [(0.25, 1.5, 2, 4.75), ("0,25", "1,5", "2", "4,75")])
def test_real_scores_are_a_regression(scores, column, contained):
    found = read(contained(labelled({"text": FACT}, scores, column)))
    assert (found["kind"], found["labels"]) == ("regression", [])
    assert [example["target"] for example in found["examples"]] == ["0.25", "1.5", "2"]


def test_thousands_are_not_decimals():
    found = read(labelled({"text": FACT}, ["10", "10,000", "500", "10.0"]), validation_rows=1)
    assert found["labels"] == ["10", "500", "10,000"]
    assert sum(found["label_counts"].values()) == 11


def test_free_text_under_any_name_is_generated():
    rows = fill({"text": FACT, "summary": REPLY})
    assert first(rows, label_column="summary") == (asked(("user", FIRST_FACT)), ENDED)


def test_a_judged_completion_is_part_of_the_input():
    rows = labelled({"prompt": ASK, "completion": REPLY}, [True, False])
    assert first(rows, label_column="label")[0] == f"<s>{FIRST_ASK}\n{FIRST_REPLY}\nLabel: "


def test_plain_text(contained):
    found = read(contained(fill({"text": FACT, "url": "NUMBER"})))
    assert (found["kind"], found["examples"][0]["target"]) == ("text", f"{FIRST_FACT}</s>")


def test_each_line_of_a_text_file_is_a_row(tmp_path):
    lines = fill('The THING, label, and "text; or the PLACE')
    (path := tmp_path / "log.TXT").write_text("\r\n\r\n".join(lines), "utf-16")
    found = read(path)
    assert (found["examples"][0]["target"], sum(found["rows"].values())) == (f"{lines[0]}</s>", 12)


def test_a_long_document_is_learned_whole_in_windows():
    text = " ".join(fill(FACT))
    examples = read([{"text": text}], max_length=40)["examples"]
    assert "".join(example["target"] for example in examples) == f"{text}</s>"
    assert all(len(TOKENIZER.encode(e["input"], add_special_tokens=False)) <= 40 for e in examples)
    assert all(example["input"].startswith("<s>") for example in examples)


def test_a_completion_keeps_its_whitespace():
    rows = fill({"prompt": "def THING():", "completion": "\n    return 1\n\n"})
    assert first(rows) == ("<s>def oar():", "\n    return 1\n\n</s>")


IMAGE = says("user", [{"type": "image_url", "image_url": {"url": "a.png"}}])
REFUSED = [
    (labelled({"prompt": ASK, "completion": REPLY}, [1, 0]), "completion, label.*--label-column"),
    (labelled({"text": FACT}, ["a", "b", "a,b", "b, a"], "labels"), "row 3: labels holds several"),
    (labelled({"text": FACT}, ["a", "b|c", "a|c", "b"]), "row 2: label holds several"),
    (labelled({"text": FACT}, ["['a']", "['a', 'b']"]), "holds several"),
    (labelled({"text": FACT}, [["a"], ["a", "b"]]), "holds several"),
    (labelled({"text": FACT}, [[1], [2]]), "holds several"),
    (labelled({"text": FACT}, range(5, 500, 7)), "classes or amounts.*--kind regression"),
    (labelled({"text": FACT}, ["10", "10.000", "5"]), "could be 10 or 10000"),
    (labelled({"text": FACT}, [0.5, 1.5, 2.5, 3.5, 4.5, "none"]), "row 6.*a number is needed"),
    (fill({"text": FACT, "summary": REPLY}), "summary.*--label-column.*--kind text"),
    (fill({"question": ASK, "log": FACT, "answer": REPLY}), "include log.*--input-columns"),
    (fill({"messages": [IMAGE, EXCHANGE[1]]}), 'row 1: .* type "image_url"'),
    (fill({"messages": [EXCHANGE[0], says("assistant", "a", weight=0.5)]}), "must be 0 or 1"),
    (fill({"system": "a", "messages": [says("system", "b"), *EXCHANGE]}), "one system prompt"),
]


@pytest.mark.parametrize(
    ("rows", "message"), REFUSED, ids=lambda v: v if isinstance(v, str) else ""
)
def test_what_cannot_be_learned_or_is_unclear_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        read(rows)


def test_the_flags_that_errors_name_settle_the_reading():
    amounts = labelled({"text": FACT}, range(5, 500, 7))
    assert read(amounts, kind="regression")["kind"] == "regression"
    assert len(read(amounts, kind="classification")["labels"]) == 12
    assert read(fill({"text": FACT, "summary": REPLY}), kind="text")["kind"] == "text"
    rows = fill({"question": ASK, "log": FACT, "answer": REPLY})
    assert first(rows, input_columns="Log,question") == (asked(*FACT_THEN_ASK), ENDED)
    pairs = fill({"prompt": ASK, "chosen": EXCHANGE, "rejected": EXCHANGE})
    assert first(pairs, label_column="chosen") == (asked(("user", FIRST_ASK)), ENDED)
    commas = labelled({"text": FACT}, ["home, garden", "food, drink"])
    assert len(read(commas)["labels"]) == 2


def test_empty_rows_are_counted_and_can_be_left_out(caplog):
    rows = labelled({"text": FACT}, ["a", "b"])
    rows[2]["text"], rows[7]["label"] = " ", None
    with pytest.raises(InputError, match=r"row 3: text is empty.* 2 rows.*--skip-empty"):
        read(rows)
    assert sum(read(rows, skip_empty=True)["rows"].values()) == 10
    assert "2 rows have an empty cell" in caplog.text


def test_a_dry_run_needs_no_weights_and_writes_nothing(cli, tmp_path):
    model = tmp_path / "model"
    TOKENIZER.save_pretrained(model)
    MODEL.config.save_pretrained(model)
    data = write_jsonl(tmp_path / "rows.jsonl", fill(WRITTEN["dolly"][0]))
    before = set(tmp_path.rglob("*"))
    for output in ({}, {"output": tmp_path / "out"}):
        found = json.loads(cli("train", model=model, train=data, dry_run=True, **output).out)
        assert found["columns"] == {
            "used": ["instruction", "context"],
            "learned": "response",
            "unused": ["category"],
        }
    assert set(tmp_path.rglob("*")) == before


def test_a_run_says_what_it_has_inferred_before_step_0(cli, llama, tmp_path):
    data = write_jsonl(tmp_path / "rows.jsonl", labelled({"text": FACT, "id": 1}, ["up", "down"]))
    said = cli("train", model=llama, train=data, output=tmp_path / "out", steps=0).err
    lines = said.partition("step 0")[0].splitlines()
    assert {
        *("task: classification", "columns read: text", "column learned: label"),
        *("columns unused: id", "labels: down (6), up (6)", "row 1, target: 'up'"),
    } <= set(lines)


@pytest.mark.parametrize("between", ["\r", " ", ""])
def test_conversations_on_one_line_stay_apart(between, tmp_path):
    rows = fill({"messages": [says("user", ASK), says("assistant", REPLY)]})
    (path := tmp_path / "chats.jsonl").write_bytes(between.join(map(json.dumps, rows)).encode())
    assert read(path)["examples"] == read(rows)["examples"]
    assert read(path)["rows"] == read(rows)["rows"]


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (
            fill({"messages": [says("humna", ASK), says("gpt", REPLY)]}),
            'row 1 and 11 more: the role "humna" is none of the usual ones',
        ),
        (fill({"messages": [says("user", None), says("gpt", REPLY)]}), "a user's message is empty"),
        (
            [
                *labelled({"text1": ASK, "text2": FACT}, [0.5, 1.25, 3.5], "score"),
                {"text1": "Total", "text2": "", "score": 21.0},
            ],
            "row 13: text2 is empty.",
        ),
    ],
)
def test_what_is_odd_but_may_be_meant_gets_one_warning(rows, warning, caplog):
    read(rows)
    assert caplog.text.count(warning) == 1
