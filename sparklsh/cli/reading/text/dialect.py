"""Judge from its first bytes how a delimited text file was saved, and where its header is."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass, replace
from itertools import chain, islice
from statistics import multimode

import numpy as np
import pandas as pd

from sparklsh.arrays import Array
from sparklsh.cli.reading.text.encodings import HEAD_BYTES, decode
from sparklsh.cli.reading.text.quoting import LinePatterns, as_double
from sparklsh.errors import InputError
from sparklsh.saved.preparation import vectors
from sparklsh.saved.preparation.cells import BLANKS, are_units, kinds

_DELIMITERS = (",", ";", "\t", "|")
NO_DELIMITER = "\x01"  # no text has this, so each line becomes one cell
_ROWS_EXAMINED = 200  # far more than any title or header takes
_LONGEST_UNIT = 16  # a cell of more characters is data, and no unit
_TOP_ROWS = 40  # the header is looked for among so many first rows
_TYPICAL_ROWS = 20  # so many rows show what the columns hold
_YEARS = range(1700, 2200)  # wide enough for historical series, and for forecasts
_LEAST_YEARS = 3  # two amounts may both look like years by chance
_LEAST_SERIES = 4  # fewer numbers of a row of data often rise in equal steps by chance


@dataclass(frozen=True)
class TextOptions:
    """Holds the user's flags for reading text. What is None is to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: str | None = None
    sheet: str | None = None
    quoting: str | None = None
    embedded: tuple[str, ...] = ()  # the columns whose texts are to be embedded


@dataclass(frozen=True)
class Dialect:
    """Says how a file is written, and what lies above its data."""

    names: tuple[str, ...]
    has_header: bool
    above: tuple[tuple[str, ...], ...]  # the rows before the data, if there is more than a header
    multiline: bool  # whether a quoted cell may go on over several lines
    encoding: str = "utf-8"
    delimiter: str = ","
    newline: str = "\n"
    quoting: str = "double"  # see quoting.py
    index_columns: int = 0  # so many first columns have a blank header, as pandas saves an index
    units: tuple[str, ...] = ()  # the row of units below the header, if there is one

    @property
    def starts_with_header(self) -> bool:
        return self.has_header and not self.above


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip(BLANKS).replace("\u00a0", " "))


def whole_lines(path: str, head: bytes, encoding: str | None) -> tuple[str, str]:
    """Decode a file's head without the line that it may end in. Also return the encoding."""
    text, encoding = decode(path, head, encoding)
    if len(head) < HEAD_BYTES:
        return text, encoding
    if text.count("\n") + text.count("\r") < 2:
        raise InputError(f"the lines of {path} are too long for CSV; use Parquet or libsvm")
    return text[: max(text.rfind("\n"), text.rfind("\r"))], encoding


def sniff(path: str, head: bytes, options: TextOptions) -> Dialect | None:
    """Detect a file's dialect, or return None if it has no rows."""
    text, encoding = whole_lines(path, head, options.encoding)
    masked = vectors.masked(text)  # the commas inside a printed vector are no delimiters
    tables = {mark: split_rows(path, masked, mark) for mark in _possible_delimiters(text, options)}
    delimiter = max(tables, key=lambda mark: _plausibility(tables[mark]))
    if delimiter == "," and _is_column_of_decimal_commas(tables.get(";", [])):
        delimiter = ";"
    patterns = LinePatterns(delimiter, _common_width(tables[delimiter] or [[""]]))
    quoting = options.quoting or patterns.quoting(patterns.count_lines(text), path)
    rows, masked_rows = (split_rows(path, each, delimiter, quoting) for each in (text, masked))
    if rows and _common_width(rows) > _common_width(masked_rows):
        raise InputError(
            f"the vectors in {path} hold its delimiter {delimiter!r}; save it with them in quotes"
        )
    if (dialect := lay_out(rows, options)) is None:
        return None
    newline = "\r" if text.count("\r") > 2 * text.count("\n") and "\r\n" not in text else "\n"
    return replace(
        dialect, encoding=encoding, delimiter=delimiter, newline=newline, quoting=quoting
    )


def _possible_delimiters(text: str, options: TextOptions) -> tuple[str, ...]:
    if options.delimiter:
        return (options.delimiter,)
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        return (declared[1],)
    if [_first_line(text)] == [name.lower() for name in options.embedded]:
        return (NO_DELIMITER,)
    return _DELIMITERS


def _is_column_of_decimal_commas(rows: list[list[str]]) -> bool:
    """Say whether rows are one such column. Only its header tells it from two of whole numbers."""
    column = [row[0] for row in rows[:_TYPICAL_ROWS] if len(row) == 1]
    if len(column) < 2 or re.search(r"[,\t|]", column[0]):
        return False
    return bool(kinds(column[1:]).min() >= 0) and any("," in cell for cell in column)


def _first_line(text: str) -> str:
    return re.split(r"[\r\n]", text.lstrip(), maxsplit=1)[0].strip(BLANKS + '"').lower()


def names_a_column(text: str, options: TextOptions) -> bool:
    """Say whether the start of a file is a table that has the column to be embedded."""
    name = options.embedded[0].lower()
    first = _first_line(text)
    if options.delimiter or options.header:
        return True
    if numbered := re.fullmatch(r"column_(\d+)", name):
        return int(numbered[1]) > 1 or "\t" in first
    lines = text.strip().splitlines()[:_ROWS_EXAMINED]
    return first == name or any(
        name in (cell.strip(BLANKS + '"') for cell in first.split(mark))
        and 2 * sum(mark in line for line in lines) > len(lines)
        for mark in _DELIMITERS
    )


def lay_out(top: list[list[str]], options: TextOptions) -> Dialect | None:
    """Find a table's column names and what lies above its data, or None if it has no rows."""
    rows = [row for row in top if _filled(row)][:_ROWS_EXAMINED]
    if not rows:
        return None
    header, first_data = _find_header(rows, options.header)
    labels = [] if header is None else rows[header]
    width = max(_common_width(rows[first_data:] or rows), len(labels))
    above = tuple(tuple(cell.strip(BLANKS) for cell in row) for row in rows[:first_data])
    if first_data == (0 if header is None else 1) and _filled(top[0]):
        above = ()  # there is at most a header, on the very first line
    units: tuple[str, ...] = ()
    if header is not None and first_data == header + 2:
        units = tuple(cell.strip(BLANKS + "()[]").lower() for cell in rows[header + 1])
    return Dialect(
        names=_names(labels, width),
        has_header=header is not None,
        above=above,
        multiline=any("\n" in cell or "\r" in cell for row in rows for cell in row),
        index_columns=next((place for place, label in enumerate(labels) if clean_name(label)), 0),
        units=units,
    )


def split_rows(
    path: str, text: str, delimiter: str, quoting: str = "double", most: int | None = _ROWS_EXAMINED
) -> list[list[str]]:
    """Split text into at most so many rows. If `most` is set, a broken row only ends them."""
    csv.field_size_limit(max(csv.field_size_limit(), HEAD_BYTES))
    lines = io.StringIO(as_double(text, delimiter) if quoting == "backslash" else text, newline="")
    style = csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=style)  # type: ignore[arg-type]
    rows: list[list[str]] = []
    try:
        rows.extend(islice(reader, most))
    except csv.Error as error:
        if not rows or most is None:
            raise InputError(f"{path} cannot be read as delimited text: {error}") from None
    return rows


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip(BLANKS)) for cell in row)


def _common_width(rows: list[list[str]]) -> int:
    return max(multimode(map(len, rows)))


def _plausibility(rows: list[list[str]]) -> tuple[bool, float, float]:
    """Score a delimiter. The right one frees the most numbers, and gives most rows one width."""
    rows = [row for row in rows if _filled(row)] or [[""]]
    width = _common_width(rows)
    regular = [row for row in rows if len(row) == width]
    numbers = float(np.mean(kinds([cell for row in regular[-_TYPICAL_ROWS:] for cell in row]) > 0))
    steadiness = len(regular) / len(rows)
    return width > 1 and steadiness > 0.5, numbers * steadiness, steadiness


def _find_header(rows: list[list[str]], told: str | None) -> tuple[int | None, int]:
    """Return the position of the header, if there is one, and that of the first row of data."""
    width = _common_width(rows)
    top = rows[:_TOP_ROWS]
    body = rows[-min(_TYPICAL_ROWS, max(1, len(rows) // 2)) :]
    top_kinds, body_kinds = np.split(_cell_kinds(top + body, width), [len(top)])
    numeric = (body_kinds > 0).sum(axis=0) > (body_kinds < 0).sum(axis=0)  # (width,)
    # The table starts at the first row that is more than half full, or regular and with a number.
    fullest = max(_filled(row[:width]) for row in body)
    is_full = np.array([2 * _filled(row) > fullest for row in top])
    is_regular = np.array([len(row) == width for row in top])
    start = int(np.argmax(is_full | is_regular & (top_kinds > 0).any(axis=1)))
    if told == "no":
        return None, start

    if numeric.any():
        if _heads_an_index(rows, top_kinds[:2], numeric):
            return 0, 1
        if found := _header_over_numbers(top, top_kinds, numeric, is_full):
            return found
        has_header = told == "yes" or _is_header_of_numbers(rows[start:])
    else:  # in a table of words, a header is a row whose cells do not come again below
        pairs = (zip(top[start], row, strict=False) for row in rows[start + 1 :])
        has_header = not any(name == cell for name, cell in chain.from_iterable(pairs))
    return (start, start + 1) if has_header or told == "yes" else (None, start)


def _cell_kinds(rows: list[list[str]], width: int) -> Array:
    """Return (rows, width) with 1 for a number, 0 for a missing cell, and -1 for text."""
    return kinds([cell for row in rows for cell in (row + [""] * width)[:width]]).reshape(-1, width)


def _header_over_numbers(
    top: list[list[str]], top_kinds: Array, numeric: Array, is_full: Array
) -> tuple[int, int] | None:
    """Find a row with words over the numeric columns. Return its position, and the data's.

    `top_kinds` is (rows, width), `numeric` is (width,), and `is_full` is (rows,).
    """
    words = (top_kinds[:, numeric] < 0).sum(axis=1)
    has_no_number = (top_kinds <= 0).all(axis=1)
    is_wordy = (2 * words > numeric.sum()) | (words == 1) & has_no_number
    data = next(iter(np.flatnonzero(is_full & ~is_wordy)), len(top))
    # A title with a number in it looks like data, but a header below it is fuller than any title.
    filled = list(map(_filled, top))
    for row in range(1, len(top)):
        if words[row] == numeric.sum() and filled[row] > max(filled[:row]):
            data = max(data, row + 1)
    candidates = np.flatnonzero((is_full & is_wordy)[:data]).tolist()
    if not candidates:
        return None
    width = len(numeric)
    header = max(candidates, key=lambda row: (len(top[row]) >= width, min(filled[row], width)))
    has_units = header + 1 < data and _holds_units(top[header + 1], numeric)
    return header, header + (2 if has_units else 1)


def _is_header_of_numbers(rows: list[list[str]]) -> bool:
    """Say whether the first row names its columns by numbers, and refuse if it only may."""
    labels = [cell.strip(BLANKS) for cell in rows[0]]
    names = list(filter(None, labels))
    if len(names) > 1 and names == [str(number) for number in range(len(names))]:
        return True  # pandas names its columns so
    places = np.flatnonzero(kinds(labels) > 0)
    cells = pd.DataFrame(rows).reindex(columns=places)
    numbers = cells.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    steps = np.diff(np.where(np.isfinite(numbers), numbers, np.nan))  # inf - inf would warn
    is_ordered = np.all(steps > 0, axis=1) | np.all(steps < 0, axis=1)
    are_years = np.all(np.isin(numbers, _YEARS), axis=1)
    alone_has_years = len(places) > 1 and is_ordered[0] and are_years[0] and not are_years[1:].any()
    if alone_has_years and len(places) >= _LEAST_YEARS:
        return True
    is_series = is_ordered & np.isclose(steps, steps[:, :1]).all(axis=1)
    alone_counts = len(places) >= _LEAST_SERIES and is_series[0] and not is_series[1:].any()
    if alone_has_years or alone_counts:
        raise InputError(
            f"the first row, which begins {', '.join(labels[:_LEAST_SERIES])}, is a series as no "
            "other is, so it may be the header; pass --header yes or --header no"
        )
    return False


def _heads_an_index(rows: list[list[str]], first_two: Array, numeric: Array) -> bool:
    """Say whether the first row is a header that is blank over an index, as in `,text`.

    `first_two` is (2, columns): the `kinds` of the first two rows.
    """
    labels = [clean_name(cell) for cell in rows[0]]
    names = [label for label in labels if label]
    blanks = len(labels) - len(names)
    if not blanks or labels[blanks:] != names or len(labels) != len(numeric) or len(rows) < 2:
        return False
    # A pivot table's names are numbers in order, such as years.
    numbers = [int(name) for name in names if name.isdecimal()]
    is_pivot = len(numbers) == len(names) > 1 and numbers == sorted(set(numbers))
    is_index = all(_filled(row[:blanks]) for row in rows[1:])
    data_follows = (first_two[1, numeric] >= 0).all() and (first_two[1] > 0).any()
    return bool(is_index and data_follows and (is_pivot or first_two[0].max() <= 0))


def _holds_units(row: list[str], numeric: Array) -> bool:
    """Say whether a row between the header and the data gives the numeric columns' units."""
    cells = zip(row, numeric, kinds(row), strict=False)
    texts = [cell for cell, is_numeric, kind in cells if is_numeric and kind != 0]
    if not texts or kinds(texts).max() > 0:
        return False
    are_short = len(texts) > 1 and max(map(len, texts)) <= _LONGEST_UNIT
    return are_short or bool(are_units(texts).any())


def _names(labels: list[str], width: int) -> tuple[str, ...]:
    """Name each column, so that no name is blank and no two differ only in case."""
    names: dict[str, str] = {}
    for place, label in enumerate(labels + [""] * (width - len(labels)), 1):
        name = clean_name(label) or f"column_{place}"
        while name.lower() in names:
            name = f"{name}_{place}"
        names[name.lower()] = name
    return tuple(names.values())
