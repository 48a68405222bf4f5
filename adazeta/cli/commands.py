"""One function per command. Each imports what it needs, so that `--help` stays quick."""

from __future__ import annotations

import io
import json
import logging
import os
import re
import sys
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from adazeta.config_files import train_settings
from adazeta.errors import InputError
from adazeta.runtime.files import is_vacant, write_atomically
from adazeta.runtime.launcher import launched
from adazeta.settings import (
    ChatSettings,
    CompareSettings,
    EvalSettings,
    ExportSettings,
    PredictSettings,
    sources_in,
)

Options = dict[str, Any]  # the flags that were given


class _AboveProgressBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)


def show_messages() -> None:
    if sys.platform == "win32":  # there a pipe or a file gets a code page, which lacks most letters
        for stream in sys.stdin, sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
                stream.reconfigure(encoding="utf-8", errors=stream.errors)
    if not sys.stderr.isatty():
        os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    logger = logging.getLogger("adazeta")
    if not logger.handlers:
        logger.addHandler(_AboveProgressBars())
        logger.setLevel(logging.ERROR if launched()[0] else logging.INFO)


def shorten_spinning() -> None:
    """Have OpenMP's idle threads sleep soon, as ours do. It reads this when torch is imported."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")  # GCC's, on Linux: about 100 microseconds
        os.environ.setdefault("KMP_BLOCKTIME", "0")  # Intel's and LLVM's, which count milliseconds


def check_paths(options: Options) -> None:
    """Tell of a mistyped path at once. Importing torch and transformers takes seconds."""
    from adazeta.data.readers.source import hub_name

    for name in "train", "validation", "test", "data":
        for source in sources_in(options.get(name)):
            if source:
                hub_name(source)
    for name in "model", "adapter":
        path, _, tag = str(given := options.get(name) or "").rpartition(":")
        is_local = re.match(r"[./~]|[A-Za-z]:[/\\]|.*\\|[^:]*\.gguf$", given, re.IGNORECASE)
        if is_local and not any(Path(each).expanduser().exists() for each in (given, path or tag)):
            raise InputError(f"The {name} {given} does not exist.")


def _prepare_torch() -> None:
    """A command owns its process. A program that calls us sets its own threads."""
    from adazeta.runtime.memory import keep_to_processor_limit

    keep_to_processor_limit()


def run_train(options: Options) -> None:
    config = options.pop("config")
    settings = train_settings(options, config)
    if settings.dry_run:
        from adazeta.workflows.preparation import dry_run

        print(json.dumps(dry_run(settings), indent=2))
        return
    from adazeta.training.run_files import summary
    from adazeta.workflows.finetune import train

    _prepare_torch()
    result = train(settings)
    if launched()[0]:
        return
    for name, value in summary(result).items():
        if name.startswith(
            ("status", "best", "validation", "training", "test", "drift", "time", "peak")
        ):
            print(f"{name}: {value}")
    if result.best_step:
        print(f"saved in {settings.output}")


def run_eval(options: Options) -> None:
    settings = EvalSettings(**options)
    from adazeta.workflows.evaluate import evaluate

    _prepare_torch()
    result = evaluate(settings)
    if launched()[0]:
        return
    base = {n: f" (the base model has {v:.4f})" for n, v in (result.base_metrics or {}).items()}
    lines = [f"{name}: {value:.4f}{base.get(name, '')}" for name, value in result.metrics.items()]
    if result.majority_share is not None:
        lines.insert(1, f"majority class: {result.majority_share:.4f}")
    print(
        json.dumps(asdict(result))
        if settings.json
        else "\n".join([f"examples: {result.examples}", *lines])
    )


def run_predict(options: Options) -> None:
    settings = PredictSettings(**options)
    from adazeta.workflows.predict import predict

    _prepare_torch()
    count = predict(settings)
    if not launched()[0]:
        print(f"wrote {count} rows to {settings.output}")


def run_chat(options: Options) -> None:
    settings = ChatSettings(**options)
    from adazeta.cli.chat import talk
    from adazeta.workflows.chat import open_chat

    _prepare_torch()
    with open_chat(settings) as chat:
        talk(chat)


def run_export(options: Options) -> None:
    settings = ExportSettings(**options)
    from adazeta.workflows.export import export

    _prepare_torch()
    exported = export(settings)
    if exported.difference is not None:
        print(f"largest difference from the run's logits: {exported.difference:.2e}")
    print(f"check {exported.verdict}")
    print(f"wrote {settings.output}", *exported.commands, sep="\n")


def run_report(options: Options) -> None:
    from adazeta.reports.page import page
    from adazeta.training.run_files import is_report, read_run

    path, runs = Path(options["output"]), [read_run(Path(name)) for name in options["runs"]]
    if path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir():
        raise InputError(f"--output {path} must be an .html file in a folder that exists.")
    if not (is_vacant(path) or is_report(path)):
        raise InputError(f"--output {path} exists, and is no report. Choose another.")
    try:
        text = page(runs)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"A run's result.json or log.jsonl is not adazeta's: {error!r}.") from None
    write_atomically(path, text)
    print(f"wrote {path}")


def run_compare(options: Options) -> None:
    own = {f.name: options.pop(f.name) for f in fields(CompareSettings) if f.name in options}
    config = options.pop("config")
    from adazeta.workflows.compare import compare

    _prepare_torch()
    print(compare(CompareSettings(**own), options, config, show_messages))


def run_doctor(options: Options) -> None:
    from adazeta.cli.doctor import doctor

    doctor(options.get("device", "auto"), options["benchmark"])
