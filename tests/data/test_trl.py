"""Our tokens and loss masks against TRL's, and our turns in the real templates that TRL ships."""

from pathlib import Path

import datasets
import pytest
import transformers
import trl

from adazeta.data.formats.chat import CHAT
from adazeta.data.splits import TrainingData
from adazeta.data.task import Conversation, Task
from adazeta.data.tokenize.chat_template import ChatTemplate
from adazeta.data.tokenize.encoder import Encoder
from adazeta.settings import TrainSettings
from tests.data.samples import ASK, FACT, REPLY, fill, says
from tests.support import downloading, tiny_model

TEMPLATES = Path(trl.__file__).parent / "chat_templates"
MARKS = "im_start im_end start_header_id end_header_id eot_id".split()  # noqa: SIM905
EXCHANGE = [says("user", ASK), says("assistant", REPLY)]
TURNS = [says("system", "Be brief."), says("user", "Ready?"), says("assistant", "Aye."), *EXCHANGE]
CALL = {"type": "function", "function": {"name": "find", "arguments": {"item": "THING"}}}
CALLING = {
    "messages": [
        EXCHANGE[0],
        says("assistant", "", tool_calls=[CALL]),
        says("tool", "PLACE"),
        EXCHANGE[1],
    ],
    "tools": [{"type": "function", "function": {"name": "find", "description": "Finds gear."}}],
}


@pytest.fixture(scope="module")
def tokenizer():
    with downloading("the model"):
        found = transformers.AutoTokenizer.from_pretrained("openai-community/gpt2")
    found.add_tokens([f"<|{mark}|>" for mark in MARKS], special_tokens=True)
    return found


def ours(rows, tokenizer):
    data = TrainingData(TrainSettings(model="m", output="o", train=rows, validation=rows))
    encoder, found = Encoder(tokenizer, data.task, 1024), []
    for row in data.splits(data.task).train.rows:
        (example,) = encoder.passes(row)
        (answer,) = example.answers
        learned = [-100 if place in example.given else token for place, token in enumerate(answer)]
        found.append(([*example.prompt, *answer], [-100] * (len(example.prompt) - 1) + learned))
    return found


@pytest.mark.parametrize(
    ("template", "pattern"),
    [
        ("smollm2", {"text": FACT}),
        ("smollm2", {"prompt": ASK, "completion": f" {REPLY}\n"}),
        ("smollm2", {"prompt": ASK, "completion": REPLY}),
        ("smollm2", {"prompt": f"{ASK} ", "completion": f"{REPLY}<|endoftext|>"}),
        ("smollm2", {"messages": TURNS}),
        ("gemma3", {"messages": TURNS}),
        ("gemma3", {"prompt": TURNS[:-1], "completion": TURNS[-1:]}),
        ("qwen3", {"prompt": TURNS[:-1], "completion": TURNS[-1:]}),
        ("qwen2_5", CALLING),
    ],
)
def test_tokens_and_loss_mask_are_those_of_sft_trainer(template, pattern, tokenizer, tmp_path):
    tokenizer.chat_template = (TEMPLATES / f"{template}.jinja").read_text()
    rows = fill(pattern)[:2]
    options = trl.SFTConfig(
        str(tmp_path), use_cpu=True, bf16=False, assistant_only_loss="messages" in pattern
    )
    dataset = datasets.Dataset.from_list(rows)
    trainer = trl.SFTTrainer(tiny_model(), options, None, dataset, processing_class=tokenizer)
    theirs = [(row["input_ids"], row["labels"][1:]) for row in trainer.train_dataset]
    assert ours(rows, tokenizer) == theirs


def test_no_real_template_mixes_a_prompt_into_its_reply(tokenizer):
    messages = fill(TURNS)[0]
    families = (
        "qwen3",
        "gemma4",
        "mistral",
        "deepseek_r1_distill",
        "gptoss",
        "phi3",
        "llama3_1",
    )
    for name in (*families, "nemotron_3_nano", "qwen3_5_think", "lfm2", "olmo3_think"):
        tokenizer.chat_template = (TEMPLATES / f"{name}.jinja").read_text()
        template = ChatTemplate(tokenizer, Task(kind=CHAT))
        turn = template.turn(Conversation(messages[:-1], messages[-1]))
        assert template.turn(Conversation(messages[:-1])).prompt == turn.prompt, name
        for message in messages[:-1]:
            assert message["content"] in turn.prompt, name
            assert message["content"] not in turn.reply, name
        assert messages[-1]["content"] in turn.reply, name
        assert not turn.reply.rstrip().endswith(messages[-1]["content"]), name  # it ends its turn
