"""Records of the built-in tasks, from the hub's columns or the original distribution's.

Each function yields records with the prompt's columns and `label`. A multiple choice adds
`choices`; a task that compares text adds `references`, and `entities` if choices stand for them.
"""

from __future__ import annotations

from collections.abc import Iterator

from adazeta.data.readers.table import Record, RowError, cell_text, fold

OTHER_NAMES = {
    "text": "sentence",
    "premise": "sentence1",
    "hypothesis": "sentence2",
    "label": "gold_label",
}


def renamed(record: Record) -> Iterator[Record]:
    yield {
        ours: record[theirs] for ours, theirs in OTHER_NAMES.items() if theirs in record
    } | record


def text_in(record: Record, column: str) -> str:
    if column not in record:
        raise KeyError(column)
    return cell_text(record, column).strip()


def boolq(record: Record) -> Iterator[Record]:
    question = text_in(record, "question").removesuffix("?")
    label = record.get("label", record.get("answer"))
    yield record | {"question": question[:1].upper() + question[1:], "label": label}


def wsc(record: Record) -> Iterator[Record]:
    record = record | record.get("target", {})
    yield record | {"span2_text": text_in(record, "span2_text").lower()}


def multirc(record: Record) -> Iterator[Record]:
    if "passage" not in record:
        yield record
        return
    for question in record["passage"]["questions"]:
        for answer in question["answers"]:
            yield {
                "paragraph": record["passage"]["text"],
                "question": question["question"],
                "answer": answer["text"],
                "label": answer.get("label"),
            }


def copa(record: Record) -> Iterator[Record]:
    def continued(choice: str) -> str:
        first, space, rest = choice.partition(" ")
        return (first if first == "I" else first.lower()) + space + rest

    link = {"cause": "because", "effect": "so"}.get(fold(record["question"]))
    if link is None:
        raise RowError("question must be cause or effect.")
    choices = [continued(text_in(record, column)) for column in ("choice1", "choice2")]
    premise = text_in(record, "premise").removesuffix(".")
    yield record | {"premise": premise, "link": link, "choices": choices}


def record(item: Record) -> Iterator[Record]:
    passage, queries = item["passage"], [item]
    if isinstance(passage, dict):
        spans, passage = passage["entities"], passage["text"]
        entities = [passage[span["start"] : span["end"] + 1] for span in spans]
        queries = [
            {
                "query": qa["query"],
                "entities": entities,
                "answers": [answer["text"] for answer in qa.get("answers", ())],
            }
            for qa in item["qas"]
        ]
    for query in queries:
        answers = sorted(set(_strings(query.get("answers") or [])))  # as the hub has them
        entities = sorted({*_strings(query["entities"]), *answers})
        yield {
            "passage": passage.replace("@highlight\n", "- "),
            "choices": [query["query"].replace("@placeholder", entity) for entity in entities],
            "entities": entities,
            "references": answers,
            "label": entities.index(answers[0]) if answers else None,
        }


def _strings(values: object) -> list[str]:
    if not isinstance(values, list):
        raise RowError("its answers and entities must be lists.")
    return [cell_text({"an answer": value}, "an answer") for value in values]


def _answered(record: Record, answers: object) -> Record:
    references = _strings(answers)
    return record | {"references": references, "label": references[0] if references else None}


def squad(record: Record) -> Iterator[Record]:
    if "paragraphs" not in record:
        yield _answered(record, (record.get("answers") or {}).get("text", []))
        return
    for paragraph in record["paragraphs"]:
        for qa in paragraph["qas"]:
            fields = {"title": record["title"], "context": paragraph["context"], **qa}
            yield _answered(fields, [answer["text"] for answer in qa.get("answers", ())])


def drop(record: Record) -> Iterator[Record]:
    if "qa_pairs" not in record:
        yield _answered(record, (record.get("answers_spans") or {}).get("spans", []))
        return
    for qa in record["qa_pairs"]:
        spans: list[str] = []
        for answer in [qa["answer"], *qa.get("validated_answers", ())]:
            date = " ".join(filter(None, map(answer["date"].get, ("day", "month", "year"))))
            spans += filter(None, [answer["number"], date, *answer["spans"]])
        yield _answered({"passage": record["passage"], "question": qa["question"]}, spans)
