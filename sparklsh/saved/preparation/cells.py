"""Reads numbers as people write them: with either decimal mark, in groups, and with units.

A `Profile` counts what the cells of a column may mean. `decimal_mark` chooses from those counts,
and `parse` then converts the cells.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.saved.preparation import vectors

BLANKS = " \t\r\n\u00a0\u2009\u202f\u200b\u3000\ufeff"
_DASHES = ["-", "--", "\u2013", "\u2014"]
_NOT_AVAILABLE = ["na", "n/a", "n.a.", "#n/a", "#na", "<na>"]
_NULLS = ["", "nan", "null", "none", "nil", "missing", "\\n", "?", "."]
_MISSING = pa.array(_DASHES + _NOT_AVAILABLE + _NULLS)
_GROUPERS = " '\u2019\u00a0\u2009\u202f"  # these may part the thousands under either decimal mark


def _pattern(mark: str, grouper: str) -> str:
    """Match a number with this decimal mark, whose thousands `grouper` may part."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouper}{_GROUPERS}]\d{{3}})+)"
    return rf"^[+-]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?|inf|infinity)$"


_KNOWN_UNITS = (
    r"\p{Sc}|[a-z]{1,2}\$|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|kr|zł|%|‰|°[cf]?|[nµμumcdk]?m[²³23]?|[µμumk]?g"
    r"|[mcd]?l|[nµμum]?s|sec|min|h|hrs?|days?|years?|yrs?|in|ft|yd|mi|lbs?|oz|t|[kmgt]i?b|[kmg]?hz"
    r"|[km]?wh?|[km]?v|[hkm]?pa|bar|psi|k?cal|k?j|ppm|px|mph|rpm|bpm|db|[a-zµμ]{1,4}/[a-z²³]{1,4}"
)
# A currency may come first, and the sign before it. Any short word may follow, after a space.
_WITH_UNIT = (
    r"^(?P<sign>[+-]?)(?P<before>(?:[a-z]{0,2}\p{Sc}|usd|eur|gbp|chf)?)\s?"
    rf"(?P<number>[+-]?[\d.,][\d.,{_GROUPERS}]*?)(?P<after>\s?(?:{_KNOWN_UNITS})|\s\pL{{1,8}}|)$"
)
# Accountants write a negative amount in brackets: (1,500.00), ($1,500.00) or $(1,500.00).
_IN_BRACKETS = (
    r"^([a-z]{0,2}\p{Sc})?\s?\(\s?((?:[a-z]{0,2}\p{Sc}\s?)?"
    rf"(?:[1-9]|0?[.,]\d)[\d.,{_GROUPERS}]*(?:\p{{Sc}}|%)?)\)$"
)
_PAIR = r"^\s*\(\d+,\d+\)\s*$"  # a point, or a negative amount
_TRUTHS = pa.array(["false", "true"])
_FULL_WIDTH = "[\uff01-\uff5e\uffe0-\uffe6]"
_MOST_UNITS = 8  # enough for a message
_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _cleaned(cells: pa.Array) -> pa.Array:
    """Trim the cells and lower their case, with null for every spelling of a missing value."""
    if (wide := matches(cells, _FULL_WIDTH)).any():
        cells = pc.if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells)
    cells = pc.replace_substring(pc.utf8_lower(pc.utf8_trim(cells, BLANKS)), "\u2212", "-")
    return pc.if_else(pc.is_in(cells, _MISSING), None, cells)


def _signed(cleaned: pa.Array) -> pa.Array:
    """Rewrite negative amounts, as accountants write them, with a leading minus."""
    if not matches(cleaned, r"\d.{0,4}\)$|\d-$").any():
        return cleaned
    cleaned = pc.replace_substring_regex(cleaned, r"^([\d.,]*\d)-$", r"-\1")
    return pc.replace_substring_regex(cleaned, _IN_BRACKETS, r"-\1\2")


def _numerals(cleaned: pa.Array) -> pa.Array:
    """Rewrite negative amounts with a leading minus, and true and false as 1 and 0."""
    return pc.coalesce(pc.index_in(cleaned, _TRUTHS).cast(cleaned.type), _signed(cleaned))


def matches(cells: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def _is_filled(cells: pa.Array) -> Array:
    return cells.is_valid().to_numpy(zero_copy_only=False)


def _split_units(cleaned: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Return the cells without their units, and the units, which are null where there is none."""
    # Compiling the full pattern takes longer than reading a small table.
    if not matches(cleaned, r"\d.*[^\d.,]$|^[^\d.,]*[^\d.,+-].?\d").any():
        return cleaned, pa.nulls(len(cleaned), pa.string())
    sign, before, number, after = pc.extract_regex(
        pc.replace_substring_regex(cleaned, "[\u00a0\u2009\u202f]", " "), _WITH_UNIT
    ).flatten()
    units = pc.utf8_trim(pc.binary_join_element_wise(before, after, ""), BLANKS)
    units = pc.if_else(pc.equal(units, ""), None, units)
    bare = pc.utf8_trim(pc.binary_join_element_wise(sign, number, ""), BLANKS)
    return pc.if_else(units.is_valid(), bare, cleaned), units


def are_units(texts: list[str]) -> Array:
    """Say of each text whether it is a unit that we know, perhaps in brackets."""
    bracketed = rf"^[(\[].{{1,20}}[)\]]$|^({_KNOWN_UNITS})$"
    return matches(_cleaned(pa.array(texts, pa.string())), bracketed)


def kinds(cells: list[str]) -> Array:
    """Give each cell 1 if it is a number under either decimal mark, 0 if missing, -1 if text."""
    cleaned = _signed(_cleaned(pa.array(cells, pa.string())))
    bare, units = _split_units(cleaned)
    is_number = matches(bare, "|".join(_PATTERNS.values()))
    if (has_unit := _is_filled(units)).any():
        is_number &= ~has_unit | matches(units, f"^({_KNOWN_UNITS})$")
    return np.select([is_number, _is_filled(cleaned)], [1, -1], 0)


def parse(cells: pa.Array, mark: str, *, whole: bool = False, unit: bool = False) -> pa.Array:
    """Convert cells to float64, or to int64 if they are `whole`. What is no number gives null."""
    encoded = cells.dictionary_encode()
    cleaned = _numerals(_cleaned(encoded.dictionary))
    cleaned = _split_units(cleaned)[0] if unit else cleaned
    numbers = pc.if_else(matches(cleaned, _PATTERNS[mark]), cleaned, None)
    grouper = "." if mark == "," else ","
    digits = pc.replace_substring_regex(numbers, rf"^\+|[{grouper}{_GROUPERS}]", "")
    values = pc.replace_substring(digits, ",", ".").cast(pa.int64() if whole else pa.float64())
    return values.take(encoded.indices)


@dataclass(frozen=True)
class Profile:
    """Counts a text column's cells by what they may be. Profiles of parts merge into one."""

    filled: int = 0
    dot: int = 0  # numbers if the decimal mark is a dot
    comma: int = 0
    either_with_dot: int = 0  # numbers under both marks, but different ones: 1.234
    either_with_comma: int = 0
    whole: int = 0
    changed_by_parsing: int = 0  # 007, True, or more digits than int64 holds
    garbled: int = 0  # have a character that could not be decoded
    with_unit: int = 0  # 12 kg, $5, 40%
    vectors: int = 0  # [0.1, 0.2]
    elided: int = 0  # [0.1 ... 0.2]
    encoded: int = 0  # bytes as base64 or hexadecimal digits, or as Python prints them
    pairs: int = 0  # (3,14)
    not_dot: str = ""  # an example of each kind of trouble
    not_comma: str = ""
    either: str = ""
    units: frozenset[str] = frozenset()

    @classmethod
    def of(cls, cells: pa.Array, *, unit: bool = False) -> "Profile":
        """Count the cells. With `unit`, a number with a unit counts as a number."""
        found = pc.value_counts(cells)
        raw, counts = found.field("values"), found.field("counts").to_numpy()
        listed = matches(raw, vectors.PATTERN)
        elided = listed & matches(raw, vectors.ELIDED) if listed.any() else listed
        written = _cleaned(pc.if_else(listed, "vector", raw))  # which spares the patterns below
        cleaned = _numerals(written)
        bare, units = _split_units(cleaned)
        cleaned = bare if unit else cleaned
        filled = _is_filled(cleaned)
        dot, comma = matches(cleaned, _PATTERNS["."]), matches(cleaned, _PATTERNS[","])
        with_dot, with_comma = (dot & comma & matches(cleaned, f"[{mark}]") for mark in ".,")

        def count(mask: Array) -> int:
            return int(counts[mask].sum())

        def example(mask: Array) -> str:
            return raw[int(mask.argmax())].as_py()[:60] if mask.any() else ""

        return cls(
            filled=count(filled),
            dot=count(dot),
            comma=count(comma),
            either_with_dot=count(with_dot),
            either_with_comma=count(with_comma),
            whole=count(matches(cleaned, r"^[+-]?\d{1,18}$")),
            changed_by_parsing=count(matches(written, r"^(0\d+|\d{19,}|true|false|\(.*\)|.*\d-)$")),
            garbled=count(matches(cleaned, "\ufffd")),
            with_unit=count(_is_filled(units)),
            vectors=count(listed),
            elided=count(elided),
            encoded=count(matches(raw, vectors.ENCODED)),
            pairs=count(matches(raw, _PAIR)),
            not_dot=example(filled & ~dot),
            not_comma=example(filled & ~comma),
            either=example(with_dot | with_comma),
            units=frozenset(sorted(pc.unique(units.drop_null()).to_pylist())[:_MOST_UNITS]),
        )

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(*map(_merged, vars(self).values(), vars(other).values()))

    @classmethod
    def merge(cls, parts: list["Profile"]) -> "Profile":
        return sum(parts, cls())

    @property
    def numbers(self) -> int:
        return max(self.dot, self.comma)

    @property
    def is_numeric(self) -> bool:
        """Say whether most cells are numbers. The others are then errors, and not text."""
        return self.numbers > self.pairs and 2 * self.numbers >= self.filled

    @property
    def holds_vectors(self) -> bool:
        return 2 * self.vectors > self.filled

    @property
    def own_mark(self) -> str | None:
        """This is the decimal mark under which more cells are numbers, or None for a tie."""
        if self.dot == self.comma:
            return None
        return "." if self.dot > self.comma else ","

    def bad_cells(self, mark: str) -> tuple[int, str]:
        """Count the cells that are no numbers under this decimal mark, and give an example."""
        if mark == ".":
            return self.filled - self.dot, self.not_dot
        return self.filled - self.comma, self.not_comma


def _merged(first: Any, second: Any) -> Any:
    """Merge one field of two profiles: an example, a set of units, or a count."""
    if isinstance(first, str):
        return first or second
    return first | second if isinstance(first, frozenset) else first + second


def decimal_mark(name: str, profiles: dict[str, Profile], semicolons: bool) -> str:
    """Choose a column's decimal mark, from its own cells or else from the other columns."""
    profile = profiles[name]
    others = {p.own_mark for p in profiles.values() if p.is_numeric and p.own_mark}
    if profile.own_mark:
        return profile.own_mark
    if len(others) == 1:
        return others.pop()
    if profile.either_with_comma or (semicolons and profile.either_with_dot):
        raise InputError(
            f"in column '{name}', {profile.either!r} could hold a decimal mark or a thousands "
            "separator; say which with --decimal . or --decimal ,"
        )
    return "."
