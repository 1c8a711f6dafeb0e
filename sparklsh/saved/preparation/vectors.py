"""Reads a vector in a text cell, as JSON, NumPy, PyTorch, pgvector or a plain join print them."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_WRAPPERS = (
    r"(?i)np\.\w+\(|array\(|tensor\(|,\s*(?:dtype|device|shape|grad_fn|requires_grad)=.*|[\[\]{}()]"
)
# Only the start is looked at, so that a vector with a fault in it is still known as one.
_BRACKETED = rf"\s*(?:array\(|tensor\()?[\[{{]+\s*(?:np\.\w+\()?{_NUMBER}\)?[\s,]+[-+.\dni]"
_JOINED = rf"\s*(?:[+-]?\d+\.\d+(?:e[+-]?\d+)?[\s,;]+){{3}}{_NUMBER}"
PATTERN = rf"(?i)^(?:{_BRACKETED}|{_JOINED})"
# Longer than any common digest, which would be an id.
ENCODED = r"""^(?:(?:\\x)?[\w+/-]{150,}={0,2}$|b['"].*\\x[0-9a-f]{2}.{60})"""
ELIDED = r"\.\.\.|…"
_IN_LINE = re.compile(r"[\[{][-+.\d\s]*\d[-+.,\deE\s]*[\]}]")


def masked(text: str) -> str:
    """Put a word in place of each bracketed vector, whose commas would pass for delimiters."""
    return _IN_LINE.sub("vector", text)


def parse(cells: pa.Array) -> pa.ListArray:
    """Read texts as lists of floats. What is no vector gives null, and what is no number NaN."""
    cells = pc.if_else(pc.match_substring_regex(cells, PATTERN), cells, None)
    bare = pc.replace_substring_regex(cells, _WRAPPERS, " ")
    for mark in ",;":
        bare = pc.replace_substring(bare, mark, " ")
    words = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(bare))
    entries = words.flatten()
    try:
        values = entries.cast(pa.float64())
    except pa.ArrowInvalid:
        numeric = pc.match_substring_regex(entries, f"(?i)^{_NUMBER}$")
        values = pc.if_else(numeric, entries, "nan").cast(pa.float64())
    ends = np.append(0, np.cumsum(pc.list_value_length(words).fill_null(0))).astype(np.int32)
    return pa.ListArray.from_arrays(ends, values, mask=words.is_null())
