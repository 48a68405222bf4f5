"""A run's own chat template, from a file or built in, goes wherever its adapters go."""

import json

import pytest
import transformers

import adazeta
from adazeta.data.formats.chat import CHAT
from adazeta.data.task import Task
from adazeta.data.tokenize.template_choice import built_in_template
from adazeta.errors import InputError
from tests.data.samples import ASK, REPLY, fill, says
from tests.data.test_dialects import OPENAI
from tests.data.test_shapes import first, read, with_template
from tests.support import tiny_tokenizer

CHATS = fill({"messages": [says("user", ASK), says("assistant", REPLY)]})
OWN = (
    "{% for m in messages %}[{{ m.role }}] {{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}[assistant] {% endif %}"
)


def test_the_built_in_template_writes_a_chat_with_no_tools_as_the_models_own_does():
    own = tiny_tokenizer()
    built_in = with_template(built_in_template(own, Task(kind=CHAT)))
    chat = [says("system", "S"), says("user", "a"), says("assistant", "b"), says("user", "c")]
    for messages in chat, chat[1:], chat[:3], chat[1:2]:
        for asking in False, True:
            options = {"tokenize": False, "add_generation_prompt": asking}
            if not (asking and messages[-1]["role"] == "assistant"):
                expected = own.apply_chat_template(messages, **options)
                assert built_in.apply_chat_template(messages, **options) == expected


@pytest.mark.parametrize("has_a_template", [True, False])
def test_a_model_with_no_tools_learns_calls_as_hermes_writes_them(has_a_template):
    text, target = first(fill(OPENAI), tiny_tokenizer() if has_a_template else with_template(None))
    assert '<tools>\n{"name": "find", "description": "Finds it.", "parameters": {' in text
    assert '<tool_response>\n{"in": "bow"}\n</tool_response>' in text
    call = '<tool_call>\n{"name": "find", "arguments": {"thing": "oar"}}\n</tool_call></s>'
    assert target.startswith(f"Wait.\n{call}") and "tool_response" not in target


def test_a_template_from_a_file_is_recorded_resumed_and_exported(llama, tmp_path):
    (path := tmp_path / "own.jinja").write_text(OWN)
    run, flags = tmp_path / "run", {"train": CHATS, "chat_template": path, "max_new_tokens": 2}
    adazeta.finetune(llama, run, steps=2, **flags)
    path.unlink()
    assert adazeta.finetune(llama, run, steps=3, resume=True, **flags)["steps"] == 3
    assert json.loads((run / "adazeta.json").read_text())["task"]["chat_template"] == OWN
    for format in "merged", "peft", "gguf":
        adazeta.export_adapters(
            llama, run, format, tmp_path / (format + ".gguf" * (format == "gguf"))
        )
    assert transformers.AutoTokenizer.from_pretrained(tmp_path / "merged").chat_template == OWN
    assert (tmp_path / "peft/chat_template.jinja").read_text() == OWN
    assert (tmp_path / "gguf.jinja").read_text() == OWN
    second = adazeta.finetune(llama, "unused", train=CHATS, adapter=run, dry_run=True)
    assert second["examples"][0]["input"].startswith("[user] ")


@pytest.mark.parametrize(
    ("text", "cause"), [("{% for %}", "does not run"), ("Hello.", "shows no message")]
)
def test_a_file_that_is_no_template_is_named(text, cause, tmp_path):
    (path := tmp_path / "own.jinja").write_text(text)
    with pytest.raises(InputError, match=f"own.jinja {cause}"):
        first(CHATS, tiny_tokenizer(), chat_template=path)


def test_rows_that_share_a_long_prompt_share_a_step():
    def batch_size(system):
        rows = fill(
            {
                "messages": [
                    says("system", system),
                    says("user", "THING"),
                    says("assistant", "PLACE"),
                ]
            }
        )
        return read(rows)["plan"]["batch_size"]

    assert batch_size("THING " + "x" * 300) == 1 and batch_size("x" * 300 + " THING") > 3
