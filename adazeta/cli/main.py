"""The entry point: the argument parser, derived from the settings classes, and exit codes."""

from __future__ import annotations

import argparse
import errno
import functools
import sys
from collections.abc import Collection, Sequence
from dataclasses import MISSING, fields
from typing import Any

import adazeta
from adazeta.cli import commands
from adazeta.cli.commands import show_messages
from adazeta.cli.help import EXAMPLES, place_of
from adazeta.config_files import shipped_configs
from adazeta.errors import InputError, RunError, first_line, is_out_of_memory
from adazeta.settings import (
    ChatSettings,
    CommonSettings,
    CompareSettings,
    EvalSettings,
    ExportSettings,
    PredictSettings,
    TrainSettings,
    flag,
)


def _prompt(text: str) -> str:
    """A shell passes \\n on as two characters."""
    return text.replace("\\n", "\n")


class _Collect(argparse.Action):
    """A flag that is given once holds its value, and one that is repeated a list."""

    def __call__(self, parser: Any, found: Any, value: Any, option: str | None = None) -> None:
        if earlier := getattr(found, self.dest, None):
            value = [*earlier, value] if isinstance(earlier, list) else [earlier, value]
        setattr(found, self.dest, value)


class _Once(argparse.Action):
    """A second file would silently take the first one's place."""

    def __call__(self, parser: Any, found: Any, value: Any, option: str | None = None) -> None:
        if getattr(found, self.dest, value) != value:
            parser.error(f"this command takes only one {option}")
        setattr(found, self.dest, value)


def _add(
    parser: argparse.ArgumentParser,
    settings: Any,
    skip: Collection[str] = (),
    require: bool = True,
    more: Any = None,
) -> None:
    """Flags that are not given stay absent, so that each default lives in its class alone."""
    items = [item for item in fields(settings) if item.name not in skip]
    items += fields(more) if more else ()
    group = functools.cache(parser.add_argument_group)
    for item in sorted(items, key=lambda item: place_of(item.name)):
        rules = item.metadata
        options: dict[str, Any] = {"help": rules["help"], "default": argparse.SUPPRESS}
        if rules["kind"] is bool:
            is_optional = item.default is None
            options["action"] = argparse.BooleanOptionalAction if is_optional else "store_true"
        else:
            kind = rules["kind"] if rules["kind"] in (int, float) else str
            options["type"] = _prompt if item.name == "prompt" else kind
            options["metavar"] = rules.get("metavar", {int: "N", float: "X"}.get(kind))
            options["required"] = require and item.default is MISSING
            if rules.get("repeats"):
                options["action"] = _Collect
            elif item.name in ("data", "train", "adapter"):
                options["action"] = _Once
            if "choices" in rules:
                options |= {"choices": rules["choices"], "metavar": "NAME"}
                options["help"] += f": {', '.join(rules['choices'])}"
            if item.default not in (None, MISSING):
                options["help"] += f" (default: {item.default})"
        group(place_of(item.name)[2]).add_argument(flag(item.name), **options)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "adazeta", description="Fine-tune language models in the memory that inference takes."
    )
    parser.add_argument("--version", action="version", version=f"adazeta {adazeta.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a flag is added.
        return commands.add_parser(
            name,
            help=text,
            usage=f"adazeta {name} {'DIR [DIR ...] ' * (name == 'report')}[flags]",
            description=text,
            epilog=f"example:\n  adazeta {name} {EXAMPLES[name]}",
            formatter_class=functools.partial(
                argparse.RawDescriptionHelpFormatter, max_help_position=28
            ),
            allow_abbrev=False,
        )

    train = command("train", "fine-tune a model")
    _add(train, TrainSettings, require=False)
    _add(command("eval", "score a model, with or without adapters"), EvalSettings)
    _add(command("predict", "write a label or a text for each row"), PredictSettings)
    about_rows = (
        "task",
        "labels",
        "label_column",
        "input_columns",
        "kind",
        "skip_empty",
        "encoding",
    )
    text = "talk to a model, with and without the adapters"
    _add(command("chat", text), ChatSettings, (*about_rows, "prompt", "shots", "train", "seed"))
    unused = {item.name for item in fields(CommonSettings)} - {
        "model",
        "dtype",
        "quantize",
        "trust_remote_code",
    }
    _add(
        command("export", "write adapters for peft, for llama.cpp or to share, or merge them"),
        ExportSettings,
        unused,
    )
    compare = command("compare", "run methods x tasks x seeds, and tabulate them")
    of_one_run = "method", "seed", "resume", "overwrite", "dry_run"
    _add(compare, TrainSettings, of_one_run, require=False, more=CompareSettings)
    for each in (train, compare):
        text = f"a TOML file of settings, or one of: {', '.join(shipped_configs())}"
        each.add_argument("--config", metavar="FILE", help=text)
    report = command("report", "put runs on the same plots")
    report.add_argument("runs", nargs="+", metavar="DIR", help="the folder of a run")
    report.add_argument("--output", default="report.html", metavar="FILE", help="the page to write")
    doctor = command("doctor", "check the kernels on this machine, and print what it has")
    _add(doctor, CommonSettings, {item.name for item in fields(CommonSettings)} - {"device"})
    text = "also check each family's gradients and time whole steps: a few minutes"
    doctor.add_argument("--benchmark", action="store_true", help=text)
    return parser


def _fail(message: object, code: int) -> int:
    print(f"adazeta: error: {message}", file=sys.stderr)
    return code


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(build_parser().parse_args(argv))
    command = options.pop("command")
    show_messages()
    commands.shorten_spinning()
    try:
        commands.check_paths(options)
        getattr(commands, f"run_{command}")(options)
    except InputError as error:
        return _fail(error, 2)
    except RunError as error:
        return _fail(error, 1)
    except KeyboardInterrupt:
        return 130
    except (MemoryError, RuntimeError, OSError) as error:
        if is_out_of_memory(error):
            return _fail(
                "Out of memory. Try --max-memory, --dtype bfloat16, --quantize, or a smaller "
                f"--max-length. ({first_line(error)})",
                1,
            )
        if not isinstance(error, OSError):
            raise
        where = f"{error.filename}: " if error.filename else ""
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = f"the disk is full ({error.strerror})" if is_full else error.strerror or error
        then = ", and go on with --resume" if command == "train" else ""
        return _fail(
            f"{where}{cause}. What was saved before is whole. "
            f"{'Free some space' if is_full else 'Fix the path'}{then}.",
            1,
        )
    return 0
