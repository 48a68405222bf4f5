"""The docs agree with the record of results, with each other, and with the command line."""

import re
import shlex

import pytest

from adazeta.cli.main import build_parser
from benchmarks.results.catalog import CHARTS, RECORD, TABLES
from benchmarks.results.display import DOCS, PAGES, filled
from benchmarks.results.record import Record

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_its_tables_are_the_records(page):
    assert page.read_text() == filled(page.read_text(), lambda name: TABLES[name](Record(RECORD)))


@pytest.mark.parametrize("name", TABLES)
def test_every_table_is_shown(name):
    assert any(f"<!-- results: {name} -->" in page.read_text() for page in PAGES)


@pytest.mark.parametrize("name", CHARTS)
def test_a_chart_is_the_records(name):
    assert CHARTS[name](Record(RECORD)).digest in (DOCS / f"{name}.svg").read_text()


@each_page
def test_its_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
        anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
        assert anchor in ["", *anchors], f"{file}#{anchor}"


def test_the_commands_have_flags_that_exist():
    text = "\n".join(page.read_text() for page in PAGES).replace("\\\n", "")
    commands = re.findall(r"^adazeta (\w+ --.*)", text, re.M)
    assert commands
    for command in commands:
        build_parser().parse_args(shlex.split(command, comments=True))
