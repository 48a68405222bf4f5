"""A program written against a release keeps working. The fixtures are named for theirs."""

import json
import pickle
import re
from dataclasses import fields
from types import SimpleNamespace

import pytest
import torch

from adazeta import FusedTTAdapter, finetune
from adazeta.runtime.ranks import Ranks
from adazeta.settings import TrainSettings
from tests import surface
from tests.support import ROOT

FIXTURES = ROOT / "tests/fixtures/surface"


def is_documented(name):
    pages = ROOT / "README.md", *(ROOT / "docs").glob("*.md")
    member = re.compile(rf"[`.]{name.rpartition('.')[2]}\b")
    return "." not in name or any(member.search(page.read_text()) for page in pages)


@pytest.fixture(params=["0.1.0", "0.3.0"])
def release(request):
    """What the docs show of it, without what docs/upgrading.md lists as gone."""
    found = json.loads((FIXTURES / f"{request.param}.json").read_text())
    signatures = found["signatures"].items()
    found["signatures"] = {name: each for name, each in signatures if is_documented(name)}
    flags = {name: flag for name, flag in found["flags"].items() if "--plain-lora" not in name}
    return found | {"flags": flags, "settings": set(found["settings"]) - {"plain_lora"}}


def test_released_names_take_the_arguments_that_they_took(release):
    current = surface.signatures()
    for name, released in release["signatures"].items():
        by_position = [each for each in released if each[1].startswith("POSITIONAL")]
        assert current[name][: len(by_position)] == by_position, name
        assert all(each in current[name] for each in released), name
        added = [each for each in current[name] if each not in released]
        assert all(default != "required" for _, _, default in added), name


def test_released_flags_take_the_values_that_they_took(release):
    current = surface.flags()
    for name, released in release["flags"].items():
        now = current[name]
        assert (now["type"], now["values"]) == (released["type"], released["values"]), name
        assert now["required"] <= released["required"], name
        assert set(released["choices"]) <= set(now["choices"]), name
    commands = {name.split()[0] for name in release["flags"]}
    added = [name for name in current.keys() - release["flags"] if name.split()[0] in commands]
    assert not [name for name in added if current[name]["required"]]


def test_finetune_takes_and_returns_the_released_keys(release, llama, data, tmp_path):
    assert set(release["settings"]) <= {item.name for item in fields(TrainSettings)}
    result = finetune(llama, tmp_path / "out", train=data, steps=1)
    assert set(release["result"]) <= result.keys()
    assert result == json.loads((tmp_path / "out/result.json").read_text())


def test_a_pickled_layer_loads():
    """The fixture also holds an optimizer of that release, whose pickles are not supported."""

    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            return Ranks if name == "Ranks" else super().find_class(module, name)

    reader = SimpleNamespace(__name__="pickle", Unpickler=Unpickler)
    saved = torch.load(FIXTURES / "layer-0.1.0.pt", weights_only=False, pickle_module=reader)
    assert type(saved["layer"]) is FusedTTAdapter
    torch.testing.assert_close(saved["layer"](saved["input"]), saved["output"])
