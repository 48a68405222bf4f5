"""From a text file's bytes to its text."""

from __future__ import annotations

import codecs
import logging
import re

from adazeta.errors import InputError

logger = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_CHARACTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
# What other code pages look like when read as Windows-1252: whole words of accented letters, or
# signs and rare capitals inside a word.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[a-z][ŽŠŒŸ‚ƒ„†‡ˆ‰‹›˜¡¢£¤¥¦§¨¬¯±³¶¸¹¼½¾¿][a-z]|[a-z]{2}[Ž‚]")  # noqa: RUF001


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:64]
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if head[zeros::2].count(0) > len(head) // 4 and not head[others::2].count(0):
            return encoding
    return None


def _guess_legacy(name: str, data: bytes, error: UnicodeDecodeError) -> str:
    """Windows-1252, or an error. A detector would guess on: charset-normalizer takes a Western
    file with few accents for Windows-1250 or 1257, and a short Russian one for Big5.
    """
    line = data.count(b"\n", 0, error.start) + 1
    where = f"{name}, row {line}: byte 0x{data[error.start]:02x} is not UTF-8"
    way_out = "Save the file as UTF-8, or name its encoding with --encoding."
    if _UTF8_CHARACTER.search(data):
        raise InputError(f"{where}, though other parts of the file look like it. {way_out}")
    text = data.decode("cp1252", errors="replace")
    if "\ufffd" in text or _NOT_WESTERN.search(text):
        raise InputError(f"{where}, and the file does not read as Windows-1252. {way_out}")
    sample = " ".join(text[max(error.start - 15, 0) : error.start + 15].split())
    logger.warning('%s. Read as Windows-1252: "%s". If that is wrong: %s', where, sample, way_out)
    return text


def decode(name: str, data: bytes, encoding: str | None) -> str:
    """A byte-order mark wins over `encoding`, which wins over a guess."""
    encoding = _marked_encoding(data) or encoding
    if encoding is None and b"\0" in data[:4096]:
        raise InputError(f"{name} is not text. Give a CSV, TSV, JSON, Parquet or xlsx file.")
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{name}, row {line}: this is not valid {encoding}.") from None
        text = _guess_legacy(name, data, error)
    return text.lstrip("\ufeff").rstrip("\x1a\0")
