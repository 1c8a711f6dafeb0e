"""Choose which columns of a table are features, and check their cells."""

import logging
import re

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.row_numbers import row_number_columns
from sparklsh.errors import InputError, NoRowsError
from sparklsh.saved.preparation.histograms import Histogram
from sparklsh.saved.preparation.stored import HASH
from sparklsh.spark.features import count_rows, find_field, is_vector, quoted

log = logging.getLogger("sparklsh")

ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|index|idx|rowid|uid|zip))$|[a-z]I[dD]$")
_FRACTION = r"^\s*[-+]?\d*\.\d+([eE][-+]?\d+)?\s*$"
_ROWS_SEEN = 100  # so many rows tell lists of numbers from lists of words
_MOST_NAMED = 8  # columns in one message


def find_features(columns: Columns, named: list[str] | None, excluded: list[str]) -> list[str]:
    """Return the named columns, or else the one vector column, or else the numeric ones.

    Unless it is named, a column that only tells rows apart (see `identifiers`) is no feature.
    """
    if columns.table.is_all_text and not any(p.filled for p in columns.profiles.values()):
        raise NoRowsError("there are no rows to cluster")
    if named:
        return [find_field(columns.rows, name).name for name in named]
    left_out = {find_field(columns.rows, name).name for name in excluded}
    inside = tuple(f"{name}." for name in left_out)
    left_out |= {name for name in columns.nested if name.startswith(inside)}
    left_out |= {*columns.identifiers, HASH}
    fields = [field for field in columns.rows.schema if field.name not in left_out]
    if vector := _vector_column(columns, fields):
        return [vector]
    return _numeric_columns(columns, [f for f in fields if f.name not in columns.nested])


def _numeric_columns(columns: Columns, fields: list[st.StructField]) -> list[str]:
    numeric = [field.name for field in fields if _is_numeric(columns, field)]
    columns.identifiers |= dict.fromkeys(row_number_columns(columns, numeric), "the rows' numbers")
    features = [name for name in numeric if name not in columns.identifiers]
    if not features:
        raise _no_features(columns)
    if columns.texts and all(map(ID_NAME.search, features)):
        raise InputError(f"only the id '{features[0]}' holds numbers" + columns.embedding_hint())
    for name in (field.name for field in fields if field.name not in numeric):
        if (profile := columns.profiles.get(name)) and profile.numbers:
            log.warning(
                "column '%s' is left out as text, though %d of its %d cells are numbers",
                *(name, profile.numbers, profile.filled),
            )
    return features


def _no_features(columns: Columns) -> InputError:
    if columns.rows.is_empty():
        return NoRowsError("there are no rows to cluster")
    if columns.identifiers:
        others = describe_identifiers(columns, list(columns.identifiers))
        cause = (
            f"no column holds numbers apart from {others}, and such a column is a feature only if "
            "--features names it"
        )
    else:
        cause = f"no column holds numbers; the columns are: {', '.join(columns.rows.columns)}"
    return InputError(cause + columns.embedding_hint())


def describe_identifiers(columns: Columns, names: list[str]) -> str:
    return ", ".join(f"{name} ({columns.identifiers[name]})" for name in names)


def _is_numeric(columns: Columns, field: st.StructField) -> bool:
    if field.name in columns.profiles:
        return columns.table.has_numbers_as_text and columns.profiles[field.name].is_numeric
    return isinstance(field.dataType, st.NumericType | st.BooleanType)


def _vector_column(columns: Columns, fields: list[st.StructField]) -> str | None:
    """Find the one column of vectors, if any. Raise where another might be the one meant."""
    found = [f for f in fields if is_vector(f)]
    own = [f for f in found if f.name not in columns.nested]
    if any(map(_has_fractions, own)):
        found = own
    found = found or [f for f in fields if columns.is_vector_text(f.name)]
    if len(found) > 1:
        raise InputError(
            f"there are several vector columns ({', '.join(f.name for f in found)}); choose "
            "one with --features"
        )
    if found and _has_fractions(found[0]):
        return found[0].name
    for field in fields:
        if kind := _unreadable_kind(columns, field):
            raise InputError(
                f"column '{field.name}' holds {kind}, which may be vectors but cannot be read "
                "as such. Save them as arrays of numbers; or name the features with "
                "--features, or leave that column out with --exclude"
            )
    return found[0].name if found else None


def _has_fractions(vectors: st.StructField) -> bool:
    """Say whether vectors hold more than whole numbers, which may be tokens or tags."""
    kind = vectors.dataType
    return not (isinstance(kind, st.ArrayType) and isinstance(kind.elementType, st.IntegralType))


def _unreadable_kind(columns: Columns, field: st.StructField) -> str | None:
    """Name what a column holds, if that may be vectors in a form that cannot be read."""
    kind = field.dataType
    if profile := columns.profiles.get(field.name):
        return "bytes written as text" if 2 * profile.encoded > profile.filled else None
    if is_vector(field) or not isinstance(kind, st.ArrayType | st.MapType | st.BinaryType):
        return None
    if _is_all_numbers(kind) or _lists_numbers_as_text(columns.rows.data, field):
        return kind.simpleString().replace("binary", "bytes")
    return None


def _is_all_numbers(kind: st.DataType) -> bool:
    match kind:
        case st.ArrayType():
            return _is_all_numbers(kind.elementType)
        case st.MapType():
            return _is_all_numbers(kind.valueType)
        case st.StructType():
            return all(_is_all_numbers(field.dataType) for field in kind)
    return isinstance(kind, st.NumericType | st.BinaryType | st.BooleanType)


def _lists_numbers_as_text(frame: DataFrame, field: st.StructField) -> bool:
    """Say whether a column's lists of strings are numbers, as one stray word in JSON makes them."""
    if field.dataType.simpleString() != "array<string>":
        return False
    entries = frame.limit(_ROWS_SEEN).select(sf.explode(quoted(field.name)).alias("entry"))
    counts = entries.select(sf.count_if(entries.entry.rlike(_FRACTION)), sf.count("*"))
    numbers, count = counts.collect()[0]
    return bool(2 * numbers > count)


def check_cells(columns: Columns, features: list[str], on_invalid: str) -> None:
    """Check a table before a fit has found out how to read its words and dates."""
    if numbers := [name for name in features if not columns.may_be_encoded(name)]:
        checked_gaps(columns, numbers, on_invalid)


def checked_gaps(columns: Columns, features: list[str], on_invalid: str) -> dict[str, int]:
    """Count each feature's missing or bad cells. They are an error unless --on-invalid allows."""
    if columns.holds_vectors(features):
        if on_invalid == "impute":
            raise InputError(
                f"--on-invalid impute needs plain columns, and '{features[0]}' holds vectors"
            )
        return {}
    if gaps := columns.gaps(features):
        message = _describe_gaps(columns, gaps)
        if on_invalid == "error":
            raise InputError(
                f"{message}. Mend them, leave those rows out with --on-invalid skip, or for "
                "clusters fill in each column's median with --on-invalid impute"
            )
        remedy = "skipping rows" if on_invalid == "skip" else "imputing medians"
        log.warning("%s: %s", remedy, message)
    return gaps


def _describe_gaps(columns: Columns, gaps: dict[str, int]) -> str:
    problems = []
    for name, count in list(gaps.items())[:_MOST_NAMED]:
        texts, example = columns.bad_cells(name)
        kinds = []
        if texts:
            kinds.append(f"{count_rows(texts)} with text such as {example!r}")
        if count > texts:
            fault = "unreadable date" if name in columns.encoded else "infinite value"
            kinds.append(f"{count_rows(count - texts)} with a missing or {fault}")
        problems.append(f"column '{name}' has {' and '.join(kinds)}")
    if len(gaps) > _MOST_NAMED:
        problems.append(f"and {len(gaps) - _MOST_NAMED} more columns")
    where = "" if columns.table.is_whole else "in the first rows, "
    return where + "; ".join(problems)


def warn_of_ids(features: dict[str, Histogram]) -> None:
    """Warn of features that look like ids."""
    for name, histogram in features.items():
        is_whole = histogram.total and (histogram.values == np.round(histogram.values)).all()
        if is_whole and (_is_counter(histogram) or ID_NAME.search(name)):
            log.warning(
                "feature '%s' looks like an id, not a measurement; --id carries it through, and "
                "--exclude leaves it out too",
                name,
            )


def _is_counter(histogram: Histogram) -> bool:
    """Say whether whole numbers fill most of their range, and no bin holds more than fit in it."""
    values, counts = histogram.values, histogram.counts
    if len(values) < 10 or np.ptp(values) >= 1.5 * histogram.total:
        return False
    widths = np.diff(values)
    return bool((counts <= np.append(widths, widths.max())).all())
