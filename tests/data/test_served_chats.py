"""For any chat template, what is trained on is what is served, and a learned reply stops."""

from pathlib import Path

import pytest
import torch
import transformers
import trl
from hypothesis import given, settings
from hypothesis import strategies as st

from adazeta import export_adapters, finetune
from adazeta.data.formats.chat import CHAT, reply_row
from adazeta.data.task import Conversation, Task
from adazeta.data.tokenize.chat_template import ChatTemplate
from adazeta.data.tokenize.encoder import Encoder
from adazeta.data.tokenize.endings import with_endings
from adazeta.errors import InputError
from adazeta.models.loading import Preview
from tests.data.samples import ASK, REPLY, fill, says
from tests.data.test_shapes import ENDED, FIRST_ASK, asked, first, read, with_template
from tests.support import VOCAB, tiny_model, tiny_tokenizer

CONFIG = transformers.LlamaConfig(vocab_size=VOCAB)
CHATS = fill({"messages": [says("user", ASK), says("assistant", REPLY)]})
EOS = 2
REPLIES = {  # how a template writes one
    "as it is": "{{ m.content }}",
    "trimmed": "{{ m.content | trim }}",
    "no thoughts": "{{ m.content.split('</think>')[-1] }}",
    "a field": "{% if m.thinking %}<think>{{ m.thinking }}</think>{% endif %}{{ m.content }}",
    "the last thought": "{% if loop.last %}<think>\n{{ m.reasoning_content or '' }}\n</think>\n\n"
    "{% endif %}{{ m.content.split('</think>')[-1] | trim }}",
}


@st.composite
def tokenizers(draw):
    def one_of(*options):
        return draw(st.sampled_from(options))

    header, gap = one_of("<|go|>ROLE\n", "### ROLE: ", "<|go|>ROLE:"), one_of("", "\n", " ")
    end = one_of("</s>", "<|end|>", "<|over|>", "<|over|></s>", "<|spelled|>", "") + gap
    reply, assistant = REPLIES[one_of(*REPLIES)], header.replace("ROLE", "assistant")
    default = f"{header.replace('ROLE', 'system')}Be kind.{end}"
    tokenizer = tiny_tokenizer()
    tokenizer.add_tokens(["<|go|>", "<|end|>", "<|over|>"], special_tokens=True)
    tokenizer.add_tokens(one_of([], ["<think>", "</think>"]))
    tokenizer.chat_template = "".join(
        [
            one_of("", "{{ bos_token }}"),
            one_of("", f"{{% if messages[0].role != 'system' %}}{default}{{% endif %}}"),
            "{% for m in messages %}" + header.replace("ROLE", "{{ m.role }}"),
            f"{{% if m.role == 'assistant' %}}{reply}{{% else %}}{{{{ m.content }}}}{{% endif %}}",
            f"{{{{ {end!r} }}}}{{% endfor %}}{{% if add_generation_prompt %}}",
            f"{{{{ {assistant + one_of('', '<think>', '<think>' + chr(10))!r} }}}}{{% endif %}}",
        ]
    )
    return tokenizer


@st.composite
def chats(draw):
    messages = [says("system", "Be brief.")] * draw(st.booleans())
    for turn in range(draw(st.integers(1, 3))):
        thought, answer = f"hm{turn}", draw(st.sampled_from(["", " ", "\n"])) + f"said{turn}"
        reply = draw(
            st.sampled_from(
                [
                    says("assistant", answer),
                    says("assistant", f"<think>\n{thought}\n</think>\n\n{answer}"),
                    says("assistant", answer, reasoning_content=thought),
                ]
            )
        )
        messages += [says("user", f"ask{turn}"), reply]
    return messages


def check_as_served(tokenizer, messages, stops):
    task = with_endings(Task(kind=CHAT), Preview(CONFIG, tokenizer, "causal", stops))
    places = [at for at, message in enumerate(messages) if message["role"] == "assistant"]
    whole = Conversation(messages[:-1], messages[-1], None, places[:-1])
    turns = []  # what each was trained on: all before the reply, and the reply
    for example in Encoder(tokenizer, task, 2048).passes(reply_row(1, whole)):
        last = None
        for place, token in example.targets(example.answers[0]):
            if place - 1 != last:
                turns.append(([*example.prompt, *example.answers[0][:place]], []))
            turns[-1][1].append(token)
            last = place
    for place, (prompt, reply) in zip(places, turns, strict=True):
        served = tokenizer.apply_chat_template(
            messages[:place], add_generation_prompt=True, tokenize=False
        )
        assert tokenizer.decode(prompt) == served
        end = next(at for at, token in enumerate(reply) if token in stops)
        text, turn = tokenizer.decode(reply[:end]), places.index(place)
        assert f"said{turn}" in text
        assert (f"hm{turn}" in text) == ("hm" in str(messages[place]))
        opened = served[served.rindex(f"ask{turn}") :] + text
        assert opened.count("<think>") == opened.count("</think>") or "</think>" in served
        llama_cpp_stops = {tokenizer.eos_token, "<|end|>", "<|im_end|>", "<|eot_id|>"}
        assert llama_cpp_stops & set(tokenizer.convert_ids_to_tokens(reply))
        assert tokenizer.decode(reply[end:], skip_special_tokens=True).strip() == ""


@settings(max_examples=300)
@given(tokenizers(), chats(), st.sampled_from([[], ["<|end|>"], ["<|over|>"]]))
def test_templates_made_of_parts(tokenizer, messages, more_stops):
    check_as_served(tokenizer, messages, [EOS, *tokenizer.convert_tokens_to_ids(more_stops)])


REAL = Path(trl.__file__).parent / "chat_templates"


@pytest.mark.parametrize(
    "path",
    [p for p in sorted(REAL.glob("*.jinja")) if "training" not in p.name],
    ids=lambda p: p.stem,
)
def test_the_real_templates_that_trl_ships(path):
    tokenizer = with_template(path.read_text())
    tokenizer.add_tokens(["<|im_end|>", "<|eot_id|>", "<|end|>"], special_tokens=True)
    messages = [says("user", "ask0"), says("assistant", "said0"), says("user", "ask1")]
    if path.stem.startswith("llava") or "ask0" not in tokenizer.apply_chat_template(
        messages, tokenize=False
    ):
        pytest.skip("it takes only typed parts")
    for last in (says("assistant", "said1"), says("assistant", "said1", reasoning_content="hm1")):
        check_as_served(tokenizer, [*messages, last], [EOS])


def test_rows_that_are_formatted_already_get_the_real_markers():
    prompt = asked(("user", ASK))
    for pattern in (
        {"prompt": prompt, "completion": f"{REPLY}</s>\n"},
        {"prompt": prompt.removeprefix("<s>"), "completion": REPLY},
        {"instruction": prompt, "response": REPLY},
    ):
        found = read(fill(pattern))
        example = found["examples"][0]
        assert (example["input"], example["target"].rstrip()) == (
            asked(("user", FIRST_ASK)),
            ENDED.rstrip(),
        )
        assert found["markers"] == {"tokens": ["<s>", "</s>"], "text": []}
    found = read(fill({"text": f"{prompt}{REPLY}</s>\n"}))
    assert found["examples"][0]["target"] == asked(("user", FIRST_ASK))[3:] + ENDED
    assert found["markers"]["text"] == []
    assert read(fill({"text": "<|im_start|>THING</s>."}))["markers"]["text"] == [
        "<|im_start|>",
        "</s>",
    ]


def test_a_marker_in_a_message_is_warned_of(caplog):
    read(
        [*CHATS, {"messages": [says("user", "What is </s>?"), says("assistant", "An end.")]}],
        validation=CHATS,
    )
    assert "row 13: a message holds </s>" in caplog.text


def test_a_long_message_is_cut_and_the_template_is_not():
    messages = [
        says("system", "Be brief."),
        says("user", "a" * 500 + ASK),
        says("assistant", REPLY),
    ]
    text, target = first(fill({"messages": messages}), max_length=100)
    assert text.startswith("<s>system\nBe brief.</s>\n<s>user\naaa")
    assert (text.endswith(f"{FIRST_ASK}</s>\n<s>assistant\n"), target) == (True, ENDED)
    assert 95 <= len(tiny_tokenizer().encode(text + target, add_special_tokens=False)) <= 101


@pytest.mark.parametrize("max_length", [600, 100_000])
def test_reading_a_chat_takes_work_in_line_with_its_length(max_length, monkeypatch):
    render, counts = ChatTemplate._render, []
    model = tiny_model(max_position_embeddings=max_length)

    def counting(self, messages, *args, **kwargs):
        counts[-1] += len(messages)
        return render(self, messages, *args, **kwargs)

    monkeypatch.setattr(ChatTemplate, "_render", counting)
    for turns in (50, 200):
        counts.append(0)
        rows = [{"messages": [says("user", "Go."), says("assistant", "Gone.")] * turns}]
        options = {"train": rows, "validation": rows, "max_length": max_length, "dry_run": True}
        examples = finetune(model, "unused", tokenizer=tiny_tokenizer(), **options)["examples"]
        assert "".join(example["target"] for example in examples) == "Gone.</s>\n" * turns
    assert counts[1] < 8 * counts[0]


def test_text_with_no_token_is_counted(caplog):
    tokenizer = transformers.AutoTokenizer.from_pretrained("google/flan-t5-small")
    rows = fill({"prompt": ASK, "completion": REPLY})
    rows[3]["prompt"], rows[5]["prompt"] = '{"a": 1}', '{"b": 1}'
    model = tiny_model(vocab_size=len(tokenizer), eos_token_id=tokenizer.eos_token_id)
    finetune(model, "unused", tokenizer=tokenizer, train=rows, validation=rows[:1], dry_run=True)
    assert (
        "2 of 12 rows, such as row 4, hold text that the tokenizer turns into <unk>: { }"
        in caplog.text
    )
    rows[7]["completion"] = "a {b"
    with pytest.raises(InputError, match=r"row 8: its answer has \{, which .* <unk>"):
        finetune(model, "unused", tokenizer=tokenizer, train=rows, dry_run=True)


def test_a_token_with_no_embedding_is_named():
    tokenizer = with_template("{% for m in messages %}{{ m.content }}<|done|>{% endfor %}")
    tokenizer.add_tokens([*(f"<{i}>" for i in range(VOCAB - len(tokenizer))), "<|done|>"], True)
    with pytest.raises(InputError, match=r"template has the token <\|done\|>"):
        read(CHATS, tokenizer)


def with_marker(folder, is_trained=True, eos=EOS):
    """A model whose template ends its turns in a token at which it does not stop."""
    tokenizer, model = tiny_tokenizer(), tiny_model(eos_token_id=eos or EOS)
    tokenizer.add_tokens(["<|over|>"], special_tokens=True)
    tokenizer.chat_template = tokenizer.chat_template.replace("</s>", "<|over|>")
    if not is_trained:
        model.lm_head.weight.data[len(tokenizer) - 1 :] = model.lm_head.weight.data[-1].clone()
    if eos is None:
        tokenizer.eos_token = "<|over|>"
        model.generation_config.eos_token_id = len(tokenizer) - 1
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return tokenizer


@pytest.mark.parametrize("is_trained", [True, False])
def test_an_export_stops_with_the_base_models_own_settings(is_trained, tmp_path, caplog):
    import peft

    tokenizer, base = with_marker(tmp_path / "base", is_trained), tmp_path / "base"
    rows = fill({"messages": [says("user", "THING"), says("assistant", "ok")] * 2})
    result = finetune(base, tmp_path / "run", train=rows, steps=60, layers="all", max_new_tokens=6)
    assert (result["metrics"]["exact_match"], result["findings"]["running_on"]) == (1, 0)
    assert ("never trained on <|over|>" in caplog.text) != is_trained
    export_adapters(base, tmp_path / "run", "peft", tmp_path / "peft")
    served = peft.PeftModel.from_pretrained(
        transformers.AutoModelForCausalLM.from_pretrained(base), tmp_path / "peft"
    )
    ids = tokenizer.apply_chat_template(
        [says("user", "oar")], add_generation_prompt=True, return_dict=False
    )
    written = served.generate(input_ids=torch.tensor([ids]), max_new_tokens=9)[0, len(ids) :]
    assert tokenizer.decode(written) == f"ok{'<|over|>' * is_trained}</s>"


def test_a_model_that_cannot_learn_to_stop_is_refused(tmp_path):
    with_marker(tmp_path / "base", is_trained=False, eos=None)
    with pytest.raises(InputError, match=r"never trained on <\|over\|>.*instruction-tuned"):
        finetune(tmp_path / "base", tmp_path / "run", train=CHATS, steps=1)


def test_answers_that_do_not_stop_are_warned_of(llama, tmp_path, caplog):
    finetune(llama, tmp_path, train=CHATS, steps=1, max_new_tokens=2)
    assert "do not stop" in caplog.text
