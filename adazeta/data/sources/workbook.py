"""Excel workbooks."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

from adazeta.data.sources.table import (
    Table,
    check_size,
    damage_named,
    from_grid,
    header_index,
    is_blank,
    listed,
)
from adazeta.errors import InputError


def read_workbook(name: str, data: bytes, hints: Collection[str]) -> Table:
    import openpyxl
    from openpyxl.utils.escape import unescape

    def rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
        sheet.reset_dimensions()  # some writers state them wrongly
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            if not all(map(is_blank, row)):
                yield number, [unescape(cell) if isinstance(cell, str) else cell for cell in row]

    with damage_named(name, "an xlsx workbook"), warnings.catch_warnings(action="ignore"):
        check_size(name, sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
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
