import re
import runpy

import pytest

from adazeta import adapter_parameters, load_adapters
from tests.support import ROOT, tiny_model


@pytest.mark.parametrize("script", ["plain_loop.py", "trainer.py", "reward.py"])
def test_an_example_lowers_its_loss_and_saves(script, llama, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [script, str(llama), str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / script))
    before, after = map(float, re.findall(r"(?:before|after): ([\d.]+)", capsys.readouterr().out))
    assert after < before
    assert len(adapter_parameters(load_adapters(tiny_model(), tmp_path))) == (
        24 if "plain" in script else 56
    )
