import errno
import json
import os
import random
import signal
import time
from dataclasses import replace

import pytest
import safetensors.torch

from adazeta import finetune
from adazeta.cli.main import main
from adazeta.nn import sites
from adazeta.settings import METHODS
from adazeta.training.loop import Loop
from adazeta.training.run_folder import RunFolder
from adazeta.training.validation import Validator
from tests.support import processes, read_log, reviews, write_jsonl


def outcome(folder):
    weights = safetensors.torch.load_file(folder / "checkpoint.safetensors")
    last = {name: tensor.tolist() for name, tensor in weights.items()}
    return read_log(folder), (folder / "adapters.safetensors").read_bytes(), last


@pytest.fixture
def flags(llama, data):
    return {"model": llama, "train": data, "lr": 1e-3, "eval_every": 3, "save_every": 2}


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_twenty_kills_at_random_moments_change_nothing(cli, llama, data, tmp_path):
    words = ["train", "--model", str(llama), "--train", str(data), "--resume"]
    words += ["--eval-every", "3", "--save-every", "2", "--batch-size", "4"]
    context, out = processes(), tmp_path / "killed"
    log, moments = out / "log.jsonl", random.Random(0)
    for _ in range(20):
        before = log.stat().st_mtime_ns if log.exists() else None
        process = context.Process(
            target=main, args=([*words, "--output", str(out), "--steps", "99999"],)
        )
        process.start()
        while process.is_alive() and (not log.exists() or log.stat().st_mtime_ns == before):
            time.sleep(0.001)
        time.sleep(moments.uniform(0, 0.25))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
    steps = log.read_text().count('"lr"') + 5
    assert steps > 10
    cli(*words, output=out, steps=steps)
    cli(*words, output=tmp_path / "whole", steps=steps)
    assert outcome(out) == outcome(tmp_path / "whole")


@pytest.mark.parametrize(
    ("method", "number"), [*((m, signal.SIGINT) for m in METHODS), ("fast", signal.SIGTERM)]
)
def test_a_signal_saves_first(method, number, cli, flags, tmp_path, monkeypatch):
    flags |= {"steps": 8} | ({} if method == "fast" else {"method": method, "recipe": "paper"})
    del flags["lr"]
    cli("train", output=tmp_path / "whole", **flags)
    step, calls, handler = Loop._step, [], signal.getsignal(number)

    def interrupted(*args):
        calls.append(1)
        if len(calls) == 5:
            signal.raise_signal(number)
        return step(*args)

    monkeypatch.setattr(Loop, "_step", interrupted)
    if number == signal.SIGINT:
        assert "Stopped at step 5" in cli("train", output=tmp_path / "out", code=130, **flags).err
    else:
        with pytest.raises(SystemExit, match="143"):
            cli("train", output=tmp_path / "out", **flags)
    assert signal.getsignal(number) == handler
    stopped = json.loads((tmp_path / "out/result.json").read_text())
    assert (stopped["steps"], stopped["ended"]) == (5, "stopped")
    assert stopped["status"] == ("stopped" if stopped["best_step"] else "untrained")
    assert stopped["status"] in (tmp_path / "out/report.html").read_text()
    cli("train", output=tmp_path / "out", resume=True, **flags)
    assert len(calls) == 8
    assert outcome(tmp_path / "out") == outcome(tmp_path / "whole")


@pytest.mark.parametrize("failing_write", range(1, 8))
def test_a_full_disk_leaves_the_last_checkpoint_whole(
    failing_write, cli, flags, tmp_path, monkeypatch
):
    cli("train", output=tmp_path / "whole", steps=8, **flags)
    save, writes = safetensors.torch.save_file, []

    def filling(tensors, path, metadata):
        writes.append(path)
        save(tensors, path, metadata)
        if len(writes) == failing_write:
            os.truncate(path, 100)
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(safetensors.torch, "save_file", filling)
    assert "No space left" in cli("train", output=tmp_path / "out", steps=8, code=1, **flags).err
    cli("train", output=tmp_path / "out", steps=8, resume=True, **flags)
    assert outcome(tmp_path / "out") == outcome(tmp_path / "whole")


def test_a_resume_names_what_differs_and_loses_nothing(cli, flags, model_folder, tmp_path):
    flags |= {"output": tmp_path / "out", "steps": 3}
    cli("train", **flags)
    before = outcome(tmp_path / "out")
    other = write_jsonl(tmp_path / "other.jsonl", reviews(41))
    for change, message in [
        ({"lr": 0.5}, "--lr was 0.001 and is now 0.5"),
        ({"queries": 2}, "--queries was the default and is now 2"),
        ({"train": other}, "the training data was 40 rows"),
        ({"model": model_folder(seed=1)}, "another base model"),
    ]:
        assert message in cli("train", resume=True, code=2, **flags | change).err
    assert "--resume" in cli("train", code=2, **flags).err
    assert (
        "cannot be loaded"
        in cli("train", overwrite=True, code=2, **flags | {"model": tmp_path}).err
    )
    with RunFolder(str(tmp_path / "out"), True, False).locked():
        assert "Another run" in cli("train", resume=True, code=2, **flags).err
    assert outcome(tmp_path / "out") == before
    cli("train", overwrite=True, **flags | {"steps": 1})
    assert json.loads((tmp_path / "out/result.json").read_text())["steps"] == 1


def test_a_damaged_or_newer_checkpoint_is_refused(cli, flags, tmp_path):
    flags |= {"output": tmp_path / "out", "steps": 1}
    cli("train", **flags)
    path = tmp_path / "out/checkpoint.safetensors"
    path.write_bytes(path.read_bytes()[:-9])
    assert "cut short" in cli("train", resume=True, code=2, **flags).err
    safetensors.torch.save_file({}, path, {"adazeta": '{"format_version": 99}'})
    assert "Upgrade adazeta" in cli("train", resume=True, code=2, **flags).err


def test_a_readme_of_the_users_is_not_replaced(cli, flags, tmp_path):
    (tmp_path / "README.md").write_text("mine")
    cli("train", output=tmp_path, steps=1, **flags)
    cli("train", output=tmp_path, steps=1, overwrite=True, **flags)
    assert (tmp_path / "README.md").read_text() == "mine"


@pytest.mark.parametrize("method", ["adazeta", "lora"])
@pytest.mark.parametrize("closing_loss", [0.0, 9.0])
def test_an_extended_run_takes_the_steps_of_an_unbroken_one(
    closing_loss, method, cli, llama, data, tmp_path, monkeypatch
):
    flags = {"model": llama, "train": data, "eval_every": 4, "method": method}
    cli("train", output=tmp_path / "whole", steps=10, **flags)
    measure = Validator._answers

    def best_or_worst_at_the_end(validator, rows, progress, stopping):
        changed = {"loss": closing_loss} if progress.step == 3 else {}
        return [
            replace(answer, **changed) for answer in measure(validator, rows, progress, stopping)
        ]

    monkeypatch.setattr(Validator, "_answers", best_or_worst_at_the_end)
    cli("train", output=tmp_path / "out", steps=3, **flags)
    cli("train", output=tmp_path / "out", steps=10, resume=True, **flags)
    extended, whole = ([n for n in read_log(tmp_path / f) if "lr" in n] for f in ("out", "whole"))
    assert extended == whole


def test_a_run_keeps_its_sites_when_the_default_has_changed(llama, data, tmp_path, monkeypatch):
    flags, today = {"train": data, "recipe": "paper"}, sites.default_sites
    with monkeypatch.context() as patch:
        patch.setattr(sites, "default_sites", lambda model, **options: today(model, **options)[1:])
        finetune(llama, tmp_path / "whole", steps=4, **flags)
        finetune(llama, tmp_path / "parts", steps=2, **flags)
    finetune(llama, tmp_path / "parts", steps=4, resume=True, **flags)
    whole, parts = (read_log(tmp_path / name)[-1]["metrics"] for name in ("whole", "parts"))
    assert parts == whole
