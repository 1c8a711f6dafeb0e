"""Several columns as one text. `engine.tasks.embedding.joined_text` does the same in Spark."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from sparklsh.errors import InputError

SEPARATOR = "\n"  # between the columns of one text
# Any character but white space. They are listed, since Java and Python mean different ones by \s.
FILLED = r"[^\t-\r \u00a0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]"


def joined_texts(columns: Sequence[Iterable[Any]]) -> list[str | None]:
    """Join each row's cells, leaving out the blank ones. Gives None where all are blank."""
    rows = zip(*columns, strict=True)
    return [SEPARATOR.join(filter(_is_filled, cells)) or None for cells in rows]


def _is_filled(cell: Any) -> bool:
    if isinstance(cell, str):
        return re.search(FILLED, cell) is not None
    if pd.isna(cell) is not True:
        raise InputError(f"the model takes texts, and {cell!r} is none")
    return False
