"""Excel workbooks."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

from adazeta.data.readers.table import (
    Table,
    check_size,
    explaining_damage,
    from_grid,
    header_index,
    is_blank,
    listed,
)
from adazeta.errors import InputError


def read_workbook(name: str, data: bytes, hints: Collection[str]) -> Table:
    import openpyxl
    from openpyxl.utils.escape import unescape
    from openpyxl.worksheet._reader import WorkSheetParser

    def rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
        """openpyxl's own rows are padded up to their last cell, which may be an empty one that is
        thousands of columns away. Its parser gives only the cells that are there.
        """
        formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
        with sheet._get_source() as source:
            parser = WorkSheetParser(source, sheet._shared_strings, True, book.epoch, **formats)
            for number, cells in parser.parse():
                if filled := {c["column"]: c["value"] for c in cells if not is_blank(c["value"])}:
                    row: list[Any] = [None] * max(filled)
                    for column, cell in filled.items():
                        row[column - 1] = unescape(cell) if isinstance(cell, str) else cell
                    yield number, row

    with explaining_damage(name, "an xlsx workbook"), warnings.catch_warnings(action="ignore"):
        check_size(name, sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book: Any = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        tops = {sheet: [row for _, row in islice(rows(sheet), 50)] for sheet in visible}
        known = {sheet: header_index(top, hints)[1] for sheet, top in tops.items() if top}
        best = [sheet for sheet, count in known.items() if count == max(known.values())]
        if len(best) > 1:
            raise InputError(
                f"{name} has several sheets that could hold the rows: "
                f"{listed([sheet.title for sheet in best])}. Save the one you mean on its own."
            )
        return from_grid(name, rows(best[0]) if best else (), hints)
