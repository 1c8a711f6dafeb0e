"""Read a workbook's sheet as rows of text, so that it gets the same care as a CSV file."""

import io
import logging
from datetime import datetime
from typing import Any

from sparklsh.errors import InputError, human_bytes

log = logging.getLogger("sparklsh")

MOST_BYTES = 64 << 20  # the driver reads it whole, and it unpacks tenfold
_MOST_CELLS = 50_000_000  # one stray cell far out would make a sheet of blanks


def read_rows(path: str, data: bytes, wanted: str | None) -> list[list[str]]:
    """Read the sheet whose name, or number from 1, is `wanted`. Formulas give saved values."""
    import python_calamine as calamine  # only the driver needs it

    if len(data) > MOST_BYTES:
        raise InputError(f"{path} is over {human_bytes(MOST_BYTES)}; save it as CSV or Parquet")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = _likeliest(book) if wanted is None else _named(path, book, wanted)
    except calamine.CalamineError as error:
        raise InputError(f"{path} cannot be read as a workbook: {error}") from None
    if sheet.height * sheet.width > _MOST_CELLS:
        raise InputError(f"{path} spans over {_MOST_CELLS:,} cells; save it as CSV or Parquet")
    return [list(map(_text, row)) for row in sheet.to_python()]


def _named(path: str, book: Any, wanted: str) -> Any:
    names = book.sheet_names
    if wanted in names:
        return book.get_sheet_by_name(wanted)
    for name in names:
        if name.lower() == wanted.lower():
            return book.get_sheet_by_name(name)
    if wanted.isdecimal() and 0 < int(wanted) <= len(names):
        return book.get_sheet_by_name(names[int(wanted) - 1])
    raise InputError(f"{path} has no sheet '{wanted}'; its sheets are: {', '.join(names)}")


def _likeliest(book: Any) -> Any:
    shown = [m.name for m in book.sheets_metadata if "Hidden" not in str(m.visible)]
    sheets = [book.get_sheet_by_name(name) for name in shown or book.sheet_names]
    # A cover sheet or a page of notes often comes first, and holds hardly any numbers.
    numbers = [_count_numbers(sheet) for sheet in sheets]
    chosen = next(s for s, count in zip(sheets, numbers, strict=True) if 10 * count >= max(numbers))
    if others := [sheet.name for sheet in sheets if sheet is not chosen and sheet.height]:
        log.warning(
            "reading sheet '%s', and not: %s (--sheet names another)",
            *(chosen.name, ", ".join(others)),
        )
    return chosen


def _count_numbers(sheet: Any) -> int:
    return sum(type(cell) in (int, float) for row in sheet.to_python(nrows=200) for cell in row)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        # With a fourth decimal, 1.234 cannot be taken for 1,234 written with a thousands separator.
        plain = str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
        return plain + "0" if len(plain.partition(".")[2]) == 3 and "e" not in plain else plain
    return cell.isoformat(" ") if isinstance(cell, datetime) else str(cell)
