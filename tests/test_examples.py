import re
import runpy

import pytest

from adazeta import adapter_parameters, load_adapters
from tests.support import ROOT, downloading, tiny_model


@pytest.mark.parametrize("script", ["plain_loop.py", "trainer.py", "reward.py"])
def test_an_example_lowers_its_loss_and_saves(script, llama, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [script, str(llama), str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / script))
    before, after = map(float, re.findall(r"(?:before|after): ([\d.]+)", capsys.readouterr().out))
    assert after < before
    assert len(adapter_parameters(load_adapters(tiny_model(), tmp_path))) == (
        24 if "plain" in script else 56
    )


def test_the_ranking_example_orders_unseen_goods_better(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["ranking.py", str(tmp_path)])
    with downloading("The reranker"):
        runpy.run_path(str(ROOT / "examples/ranking.py"))
    before, after = map(float, re.findall(r"(?:before|after): ([\d.]+)", capsys.readouterr().out))
    assert after < before / 2
