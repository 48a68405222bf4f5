"""The entry point: parsing, messages and exit codes."""

from __future__ import annotations

import errno
import sys
from collections.abc import Sequence

from adazeta.cli import commands
from adazeta.cli.messages import show_messages
from adazeta.cli.parser import build_parser
from adazeta.errors import InputError, RunError, first_line, is_out_of_memory


def _fail(message: object, code: int) -> int:
    print(f"adazeta: error: {message}", file=sys.stderr)
    return code


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(build_parser().parse_args(argv))
    command = options.pop("command")
    show_messages()
    try:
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
