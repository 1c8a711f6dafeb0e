"""How a delimited text file was saved, judged from its first bytes."""

import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from sparklsh.arrays import Array
from sparklsh.cli.reading.text.encodings import HEAD_BYTES, decode
from sparklsh.cli.reading.text.quoting import Patterns, as_double
from sparklsh.errors import InputError
from sparklsh.saved.preparation import vectors
from sparklsh.saved.preparation.cells import BLANKS, are_units, kinds

_DELIMITERS = (",", ";", "\t", "|")
NO_DELIMITER = "\x01"  # for a file of one column
_ROWS_EXAMINED = 200  # far more than any title or header takes
_LONGEST_UNIT = 16  # characters; anything longer is data


@dataclass(frozen=True)
class TextOptions:
    """What the user said; None means that it is to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: str | None = None
    sheet: str | None = None
    quoting: str | None = None
    embedded: tuple[str, ...] = ()  # the columns whose texts are to be embedded


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    names: tuple[str, ...]
    has_header: bool
    above: tuple[tuple[str, ...], ...]  # the rows before the data, if there is more than a header
    multiline: bool
    newline: str
    quoting: str = "double"
    unnamed: int = 0  # the first columns, whose header is blank, as pandas and R save an index
    units: tuple[str, ...] = ()  # the row of units below the header, if there is one


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip(BLANKS).replace("\u00a0", " "))


def whole_lines(path: str, text: str) -> str:
    if text.count("\n") + text.count("\r") < 2:
        raise InputError(f"the lines of {path} are too long for CSV; use Parquet or libsvm")
    return text[: max(text.rfind("\n"), text.rfind("\r"))]


def sniff(path: str, head: bytes, options: TextOptions) -> Dialect | None:
    """None for a file without rows."""
    text, encoding = decode(path, head, options.encoding)
    text = text if len(head) < HEAD_BYTES else whole_lines(path, text)
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    given = options.delimiter or (declared and declared[1])
    if not given and [_first_line(text)] == [name.lower() for name in options.embedded]:
        given = NO_DELIMITER
    masked = vectors.masked(text)
    tables = {mark: split_rows(path, masked, mark) for mark in ([given] if given else _DELIMITERS)}
    delimiter = max(tables, key=lambda mark: _plausibility(tables[mark]))
    # One column of decimal commas looks like two of whole numbers, but for its header.
    top = [row[0] for row in tables.get(";", [])[:20] if len(row) == 1]
    if (
        delimiter == ","
        and len(top) > 1
        and not re.search(r"[,\t|]", top[0])
        and kinds(top[1:]).min() >= 0
    ):
        delimiter = ";" if any("," in cell for cell in top) else delimiter
    newline = "\r" if text.count("\r") > 2 * text.count("\n") and "\r\n" not in text else "\n"
    patterns = Patterns(delimiter, _common_width(tables[delimiter] or [[""]]))
    quoting = options.quoting or patterns.verdict(patterns.evidence(text), path)
    rows, plain = (split_rows(path, each, delimiter, quoting) for each in (text, masked))
    if rows and _common_width(rows) > _common_width(plain):
        raise InputError(
            f"the vectors in {path} hold its delimiter {delimiter!r}; save it with them in quotes"
        )
    dialect = lay_out(rows, options, encoding, delimiter, newline)
    return dialect and replace(dialect, quoting=quoting)


def _first_line(text: str) -> str:
    return re.split(r"[\r\n]", text.lstrip(), maxsplit=1)[0].strip(BLANKS + '"').lower()


def names_a_column(text: str, options: TextOptions) -> bool:
    """Whether the start of a file is a table that has the column to be embedded."""
    name, first = options.embedded[0].lower(), _first_line(text)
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


def lay_out(
    top: list[list[str]],
    options: TextOptions,
    encoding: str = "utf-8",
    delimiter: str = ",",
    newline: str = "\n",
) -> Dialect | None:
    """From a table's first rows: its column names, and what lies above its data."""
    rows = [row for row in top if _filled(row)][:_ROWS_EXAMINED]
    if not rows:
        return None
    header, first_data = _find_header(rows, options.header)
    width = max(
        _common_width(rows[first_data:] or rows), 0 if header is None else len(rows[header])
    )
    labels = [] if header is None else rows[header]
    plain = first_data == (header is not None) and top[0] is rows[0]
    above = (
        ()
        if plain
        else tuple(tuple(cell.strip(BLANKS) for cell in row) for row in rows[:first_data])
    )
    multiline = any("\n" in cell or "\r" in cell for row in rows for cell in row)
    unnamed = next((place for place, label in enumerate(labels) if clean_name(label)), 0)
    names, has_header = _names(labels, width), header is not None
    has_units = header is not None and first_data == header + 2
    units = tuple(cell.strip(BLANKS + "()[]").lower() for cell in rows[first_data - 1])
    dialect = Dialect(encoding, delimiter, names, has_header, above, multiline, newline)
    return replace(dialect, unnamed=unnamed, units=units if has_units else ())


def split_rows(
    path: str, text: str, delimiter: str, quoting: str = "double", most: int | None = _ROWS_EXAMINED
) -> list[list[str]]:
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
    return max(Counter(map(len, rows)).items(), key=lambda item: item[::-1])[0]


def _plausibility(rows: list[list[str]]) -> tuple[bool, float, float]:
    """The right delimiter frees the most numbers, and gives most rows one width."""
    rows = [row for row in rows if _filled(row)] or [[""]]
    width = _common_width(rows)
    regular = [row for row in rows if len(row) == width]
    numbers = float(np.mean(kinds([cell for row in regular[-20:] for cell in row]) > 0))
    steadiness = len(regular) / len(rows)
    return width > 1 and steadiness > 0.5, numbers * steadiness, steadiness


def _find_header(rows: list[list[str]], told: str | None) -> tuple[int | None, int]:
    """The header's position if there is one, and that of the first row of data."""
    width, top = _common_width(rows), rows[:40]
    padded = [cell for row in top + rows[-20:] for cell in (row + [""] * width)[:width]]
    table = kinds(padded).reshape(-1, width)
    body = table[len(top) :][-max(1, len(rows) // 2) :]
    numeric = (body > 0).sum(axis=0) > (body < 0).sum(axis=0)
    fullest = max(_filled(row[:width]) for row in rows[-len(body) :])
    full = [2 * _filled(row) > fullest for row in top]
    start = next(
        (i for i, row in enumerate(top) if full[i] or (len(row) == width and table[i].max() > 0)), 0
    )
    if told == "no":
        return None, start
    if numeric.any() and _heads_an_index(rows, table[:2], numeric):
        return 0, 1
    if numeric.any():
        texts = (table[: len(top), numeric] < 0).sum(axis=1)
        is_label = (2 * texts > numeric.sum()) | (texts == 1) & (table[: len(top)].max(axis=1) <= 0)
        data = next((i for i in range(len(top)) if full[i] and not is_label[i]), len(top))
        # A title may hold a number, but a header is fuller than any title.
        filled = [_filled(row) for row in top]
        data = max(
            [data]
            + [
                i + 1
                for i in range(1, len(top))
                if texts[i] == numeric.sum() and filled[i] > max(filled[:i])
            ]
        )
        labelled = [i for i in range(data) if full[i] and is_label[i]]
        if labelled:
            header = max(
                labelled, key=lambda i: (len(top[i]) >= width, min(_filled(top[i]), width))
            )
            return header, header + 1 + _holds_units(top[header + 1 : data], numeric)
        # pandas names its columns 0, 1, 2, ...
        names = [cell.strip(BLANKS) for cell in top[start] if cell.strip(BLANKS)]
        present = len(names) > 1 and names == [str(number) for number in range(len(names))]
    else:
        below = rows[start + 1 :]
        present = not any(
            cell == row[i] for i, cell in enumerate(top[start]) for row in below if i < len(row)
        )
    return (start, start + 1) if present or told == "yes" else (None, start)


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


def _holds_units(between: list[list[str]], numeric: Array) -> bool:
    """Whether the first of the rows between the header and the data gives the columns' units."""
    row = between[0] if between else []
    texts = [cell for cell, *wanted in zip(row, numeric, kinds(row), strict=False) if all(wanted)]
    if not texts or kinds(texts).max() > 0:
        return False
    return bool(
        are_units(texts).any() or (len(texts) > 1 and max(map(len, texts)) <= _LONGEST_UNIT)
    )


def _names(labels: list[str], width: int) -> tuple[str, ...]:
    names: dict[str, str] = {}
    for place, label in enumerate(labels + [""] * (width - len(labels)), 1):
        name = clean_name(label) or f"column_{place}"
        while name.lower() in names:
            name = f"{name}_{place}"
        names[name.lower()] = name
    return tuple(names.values())
