"""Runs on each kind of data, with the model's own head, and what they report."""

import json
import shutil
from datetime import datetime

import pytest
import scipy.stats
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import f1_score

from adazeta import finetune
from adazeta.data.example import Example
from adazeta.data.formats.written import COMPLETION
from adazeta.data.task import Task
from adazeta.engine.engine import row_losses
from adazeta.engine.generate import Generator, Request
from adazeta.engine.open import open_engine
from adazeta.engine.plain import PlainEngine
from adazeta.evaluation import metrics
from adazeta.models.budget import Budget
from tests.data.samples import ASK, FACT, REPLY, fill, labelled, says
from tests.support import read_log, reviews, tiny_model, tiny_tokenizer, write_jsonl

SCORES = [{"text": "good " * (i % 4) + "film", "label": 10 + 2.5 * (i % 4)} for i in range(40)]


def predictions(cli, folder, rows, **flags):
    data = write_jsonl(folder / "new.jsonl", rows)
    cli("predict", data=data, output=folder / "p.json", **flags)
    return [row["prediction"] for row in json.loads((folder / "p.json").read_text())]


@pytest.mark.parametrize(("family", "head"), [("llama", None), ("bert", None), ("bert", "none")])
def test_a_regression_learns_and_predicts_numbers(family, head, cli, model_folder, tmp_path):
    flags = {"model": model_folder(family, head=head), "adapter": tmp_path / "out"}
    result = finetune(flags["model"], flags["adapter"], train=SCORES, validation=SCORES, steps=60)
    assert result["metrics"]["mae"] < 1 < result["initial_metrics"]["mae"]
    rows = [{"text": row["text"]} for row in SCORES[:4]]
    found = predictions(cli, tmp_path, rows, **flags)
    assert found == sorted(found)
    unseen = write_jsonl(tmp_path / "unseen.jsonl", [rows[0] | {"label": 3.3}])
    scored = json.loads(cli("eval", data=unseen, json=True, **flags).out)
    assert scored["metrics"]["mae"] == pytest.approx(found[0] - 3.3, abs=1e-3)


def test_plain_text_is_learned_and_continued(cli, llama, tmp_path):
    rows = [{"text": "one two three. " * 6}] * 12
    result = finetune(llama, tmp_path / "out", train=rows, steps=40, max_length=32)
    assert result["metrics"]["loss"] < 0.8 * result["initial_metrics"]["loss"]
    flags = {"model": llama, "adapter": tmp_path / "out", "max_new_tokens": 2}
    assert len(predictions(cli, tmp_path, [{"text": "one t"}], **flags)) == 1


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_tokens_that_are_given_have_no_loss(family):
    model, tokens = tiny_model(family), torch.randint(3, 99, (1, 12))
    example = Example(tokens[0, :3].tolist(), [tokens[0, 3:].tolist()], given=frozenset({2, 3, 6}))
    labels = tokens.index_fill(1, torch.tensor([0, 1, 2, 5, 6, 9]), -100)
    expected = model(tokens, labels=labels).loss.detach()[None]
    torch.testing.assert_close(
        row_losses(PlainEngine(model).scores([example]), [example]), expected
    )
    with open_engine(model) as engine:
        torch.testing.assert_close(row_losses(engine.scores([example]), [example]), expected)


@pytest.mark.parametrize("family", ["llama", "bert"])
@pytest.mark.parametrize("names", [("very bad", "very good"), ("bad film", "good", "bad")])
def test_classes_may_have_names_of_several_words(names, family, cli, model_folder, tmp_path):
    rows = [{"text": "xyz"[i % len(names)] * 4, "label": names[i % len(names)]} for i in range(24)]
    flags = {"model": model_folder(family), "adapter": tmp_path / "out"}
    finetune(flags["model"], flags["adapter"], train=rows, validation=rows, steps=40)
    assert predictions(cli, tmp_path, rows[: len(names)], **flags) == list(names)


def classifier(folder, family, **options):
    model = tiny_model(family, head="SequenceClassification", **options)
    model.save_pretrained(folder)
    tiny_tokenizer(masked=family == "bert").save_pretrained(folder)
    return model, transformers.AutoTokenizer.from_pretrained(folder)


@pytest.mark.parametrize("family", ["bert", "llama"])
def test_a_models_own_head_and_labels_are_kept(family, cli, tmp_path):
    names = {0: "POSITIVE", 1: "NEGATIVE"}
    model, tokenizer = classifier(tmp_path / "m", family, id2label=names, tie_word_embeddings=True)
    rows = reviews(8)
    logits = torch.cat([model(torch.tensor([tokenizer.encode(r["text"])])).logits for r in rows])
    gold = torch.tensor([row["label"] == "negative" for row in rows]).long()
    own = torch.nn.functional.cross_entropy(logits, gold).item()
    for name, source in (("folder", tmp_path / "m"), ("loaded", model)):
        options = {"tokenizer": tokenizer, "train": rows, "validation": rows, "steps": 0}
        result = finetune(source, tmp_path / name, **options)
        assert result["initial_metrics"]["loss"] == pytest.approx(own, abs=1e-5)
        task = json.loads((tmp_path / name / "adazeta.json").read_text())["task"]
        assert (task["head"], task["labels"]) == ("classifier", ["positive", "negative"])
    texts = [{"text": row["text"]} for row in rows]
    expected = [names[choice] for choice in logits.argmax(1).tolist()]
    assert predictions(cli, tmp_path, texts, model=tmp_path / "m") == expected


def test_a_head_of_one_output_scores_pairs_as_the_model_does(cli, tmp_path):
    model, tokenizer = classifier(tmp_path / "m", "bert", num_labels=1)
    rows = fill({"text": FACT, "text_pair": REPLY})[:2]
    expected = []
    for row in rows:
        ids = tokenizer.encode(row["text"], row["text_pair"])
        types = torch.arange(len(ids)) >= len(tokenizer.encode(row["text"]))
        expected += model(torch.tensor([ids]), token_type_ids=types.long()[None]).logits[0].tolist()
    assert predictions(cli, tmp_path, rows, model=tmp_path / "m") == pytest.approx(expected, 1e-4)


def test_a_head_of_the_wrong_size_is_refused_or_replaced(tmp_path):
    model, tokenizer = classifier(tmp_path / "m", "bert")
    options = {"train": labelled({"text": FACT}, "abc"), "tokenizer": tokenizer, "steps": 1}
    for source in (model, tmp_path / "m"):
        with pytest.raises(ValueError, match=r"head of 2 outputs.*3 classes.*--new-head"):
            finetune(source, tmp_path / "out", **options)
    result = finetune(tmp_path / "m", tmp_path / "out", new_head=True, **options)
    assert result["findings"]["labels"] == ["a", "b", "c"]


@pytest.mark.parametrize(("family", "head"), [("llama", None), ("bert", "none")])
def test_labels_mean_the_same_in_every_command(family, head, cli, model_folder, tmp_path):
    rows = [row | {"label": i % 2} for i, row in enumerate(reviews())]
    flags = {"model": model_folder(family, head=head), "labels": "bad,good"}
    result = finetune(output=tmp_path / "out", train=rows, validation=rows, steps=20, **flags)
    flags["adapter"] = tmp_path / "out"
    scored = cli("eval", data=write_jsonl(tmp_path / "rows.jsonl", rows), json=True, **flags)
    assert json.loads(scored.out)["metrics"] == pytest.approx(result["metrics"], abs=1e-5)
    texts = [{"text": row["text"]} for row in rows]
    found = predictions(cli, tmp_path, texts, **flags)
    assert found == predictions(
        cli, tmp_path, texts, model=flags["model"], adapter=flags["adapter"]
    )
    assert set(found) <= {"0", "1"}


def test_a_template_that_prints_the_date_resumes_on_another_day(llama, tmp_path, monkeypatch):
    folder = shutil.copytree(llama, tmp_path / "m")
    template = folder / "chat_template.jinja"
    template.write_text("{{ strftime_now('%d %b %Y') }}" + template.read_text())
    flags = {"train": fill({"messages": [says("user", ASK), says("assistant", REPLY)]})}
    flags |= {"max_new_tokens": 1}
    finetune(folder, tmp_path / "whole", steps=4, **flags)
    finetune(folder, tmp_path / "parts", steps=2, **flags)

    class Later(datetime):
        now = staticmethod(lambda: datetime(2099, 1, 1))

    monkeypatch.setattr("adazeta.data.tokenize.chat_template.datetime", Later)
    monkeypatch.setattr("transformers.utils.chat_template_utils.datetime", Later)
    finetune(folder, tmp_path / "parts", steps=4, resume=True, **flags)
    assert read_log(tmp_path / "parts")[-3:] == read_log(tmp_path / "whole")[-3:]


def test_generation_is_greedy_whatever_the_model_asks_for():
    model, tokenizer = tiny_model(), tiny_tokenizer()
    generate = Generator(model, tokenizer, Task(kind=COMPLETION), 20, Budget(1000, 1000))
    greedy = generate(PlainEngine(model), [Request(Example([1, 9], []))])
    model.generation_config.update(no_repeat_ngram_size=1, suppress_tokens=list(range(4, 200)))
    assert generate(PlainEngine(model), [Request(Example([1, 9], []))]) == greedy
    assert model.generation_config.no_repeat_ngram_size == 1
    for text in ("<think>\n\n</think>\n\nYes", "Hm.</think>Yes"):
        assert generate.text_of(tokenizer.encode(text)) == "Yes"


def test_the_report_shows_answers_and_keeps_text_as_text(llama, tmp_path):
    rows = labelled({"text": FACT}, ["<b>up", "down"])
    result = finetune(llama, tmp_path / "a", train=rows, validation=rows, steps=2)
    right = sum(count for gold, choice, count in result["findings"]["confusion"] if gold == choice)
    assert right / 12 == result["metrics"]["accuracy"]
    rows = fill({"question": f"<b>{ASK}", "answer": REPLY})
    result = finetune(llama, tmp_path / "b", train=rows, validation=rows, steps=2, max_new_tokens=3)
    assert result["findings"]["samples"][0]["expected"] == rows[0]["answer"]
    for run, heading in (("a", "Confusion matrix"), ("b", "Sample answers")):
        page = (tmp_path / run / "report.html").read_text()
        assert heading in page
        assert "&lt;b&gt;" in page
        assert "<b>" not in page


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("12", "-12"),
        ("34", "3/4"),
        ("15", "1.5"),
        ("C", "C++"),
        ("", "A"),
        ("5", ".5"),
        ("5", "5%"),
    ],
)
def test_exact_match_keeps_signs_points_and_symbols(text, reference):
    assert metrics.exact_match(text, [reference]) == metrics.text_f1(text, [reference]) == 0
    assert metrics.exact_match(f" {reference.lower()}.", [reference]) == 1


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1))
def test_macro_f1_and_correlations_are_those_of_scikit_learn_and_scipy(pairs):
    ours, gold = zip(*pairs, (0, 1), (1, 0), strict=True)
    assert metrics.macro_f1(ours, gold) == pytest.approx(f1_score(gold, ours, average="macro"))
    assert metrics.pearson(ours, gold) == pytest.approx(scipy.stats.pearsonr(ours, gold)[0])
    assert metrics.spearman(ours, gold) == pytest.approx(scipy.stats.spearmanr(ours, gold)[0])


@pytest.mark.parametrize(("last", "best_step"), [(0.65, 2), (0.8, 1)])
def test_a_regression_keeps_later_weights_within_its_noise(
    last, best_step, llama, tmp_path, monkeypatch
):
    losses = [1.0, 0.6, last]
    monkeypatch.setattr(
        "adazeta.training.validation.summarize_by_file", lambda *_: {"loss": losses.pop(0)}
    )
    rows = [{"text": f"film {i}", "score": i / 7} for i in range(16)]
    result = finetune(llama, tmp_path, train=rows, validation=rows, steps=2, eval_every=1)
    assert result["best_step"] == best_step
