"""The errors whose message is the whole story: the command line prints them with no traceback."""

import contextlib
import logging
from collections.abc import Iterator

# The hub logs each retry, and transformers a table of weights, before the error that sums them up.
# The last advises faster kernels for a stock pass of a few tokens, which the engine does not run.
_LOUD = (
    "huggingface_hub.utils._http",
    "transformers.modeling_utils",
    "transformers.integrations.hub_kernels",
)


class InputError(ValueError):
    """A file, folder, model or setting that cannot be used. Exit code 2."""


class RunError(RuntimeError):
    """A run that started and could not finish. Exit code 1."""


class Unsupported(Exception):
    """Why a fast path cannot run a model. A slower one takes over."""


def first_line(error: BaseException) -> str:
    """What another library's error says, short enough to quote."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


@contextlib.contextmanager
def libraries_quiet() -> Iterator[None]:
    """For a load whose failure gets one message of our own, or for a trial pass."""

    def only_errors(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, _LOUD):
            logger.addFilter(only_errors)
            stack.callback(logger.removeFilter, only_errors)
        yield


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")


def require_number(name: str, value: object, *, positive: bool = False) -> None:
    """A finite number that is not negative or, if `positive`, above zero."""
    valid = isinstance(value, int | float) and 0 <= value < float("inf")
    if not valid or isinstance(value, bool) or (positive and value == 0):
        bound = "above 0" if positive else "0 or more"
        raise InputError(f"{name} must be a finite number, {bound}; got {value!r}.")


def is_out_of_memory(error: BaseException) -> bool:
    """torch reports it as a RuntimeError, in words that depend on the device."""
    words = ("out of memory", "allocate memory", "not enough memory", "bad_alloc")
    return isinstance(error, MemoryError) or any(word in str(error).lower() for word in words)


@contextlib.contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Collect the package's warnings meanwhile. They are shown as they would have been."""
    found, package = list[str](), logging.getLogger("adazeta")
    last_resort = None if package.hasHandlers() else logging.lastResort

    class Keeping(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            found.append(record.getMessage())
            if last_resort:
                last_resort.handle(record)

    package.addHandler(handler := Keeping(logging.WARNING))
    try:
        yield found
    finally:
        package.removeHandler(handler)
