"""From a text file's bytes to its text."""

from __future__ import annotations

import json

from adazeta.errors import InputError

_USUAL = (
    "cp1252 (Western Europe and the Americas), cp1250 (Central Europe), cp1251 (Cyrillic), cp1254 "
    "(Turkish), cp1257 (Baltic), mac_roman, cp932 (Japanese) or gb18030 (Chinese)"
)


def decode(name: str, data: bytes, encoding: str | None) -> str:
    """`encoding` is for a file with no sign of being Unicode. A code page is never guessed."""
    detected = json.detect_encoding(data)
    chosen = encoding if encoding and detected == "utf-8" else detected
    if chosen == "utf-8" and b"\0" in data[:4096]:
        raise InputError(f"{name} is not text. Give a CSV, TSV, JSON, Parquet or xlsx file.")
    try:
        return data.decode(chosen).lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, row {line}: byte 0x{data[error.start]:02x} is not valid {chosen.upper()}. "
            f"Save the file as UTF-8, or name its encoding with --encoding, such as "
            f"{_USUAL}."
        ) from None
