import pytest

from adazeta.data.formats.detect import KINDS
from adazeta.data.task import Conversation, Row, Task
from adazeta.data.tokenize.checks import check_rows
from adazeta.data.tokenize.encoder import Encoder
from adazeta.errors import InputError
from tests.support import tiny_tokenizer

TOKENIZER = tiny_tokenizer(masked=True)


def decoded(row, max_length=100, kind="completion", **task):
    example = Encoder(TOKENIZER, Task(kind=KINDS[kind], **task), max_length)(row)
    return TOKENIZER.decode(example.prompt), TOKENIZER.batch_decode(example.answers), example


def test_an_answer_gets_a_space_unless_the_prompt_ends_a_line():
    assert decoded(Row(1, "It was ", ["good"]), kind="choice")[:2] == ("<s>It was", [" good"])
    assert decoded(Row(1, "Well?\n", ["Yes"]))[:2] == ("<s>Well?\n", ["Yes</s>"])
    assert decoded(Row(1, "Answer:", ["x"]), name="squad")[1] == [" x\n"]


def test_a_long_row_loses_context_and_is_counted(caplog):
    rows = [Row(1, "ab", ["xyz"]), Row(2, "0123456789" * 100, ["xyz"])]
    assert decoded(rows[1], max_length=10)[:2] == ("<s>01789", [" xyz</s>"])
    assert check_rows(Encoder(TOKENIZER, Task(kind=KINDS["completion"]), 10), "a.csv", rows) == 1
    assert "a.csv: 1 of 2 rows are longer than 10 tokens" in caplog.text
    with pytest.raises(InputError, match=r"a\.csv, row 7: its answer"):
        check_rows(
            Encoder(TOKENIZER, Task(kind=KINDS["completion"]), 10),
            "a.csv",
            [Row(7, "a", ["x" * 10])],
        )


def test_the_mask_survives_truncation_and_users_text_cannot_add_one():
    options = {"kind": "classification", "head": "masked", "words": ["bad", "good"]}
    text, _, example = decoded(Row(1, "0123456789 ", [], after_mask="abcdefghij"), 9, **options)
    assert text == "<s>089<mask>abc</s>"
    assert example.prompt[example.read_at] == TOKENIZER.mask_token_id
    _, _, example = decoded(Row(1, "<mask></s>", []), **options)
    assert example.prompt.count(TOKENIZER.mask_token_id) == example.prompt.count(2) == 1


def test_chat_goes_through_the_template():
    row = Row(
        1,
        Conversation([{"role": "user", "content": "hi"}], {"role": "assistant", "content": "yo"}),
        ["yo"],
    )
    assert decoded(row, kind="chat")[:2] == ("<s>user\nhi</s>\n<s>assistant\n", ["yo</s>\n"])
