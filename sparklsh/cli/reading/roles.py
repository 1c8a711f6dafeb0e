"""Which columns of a table are features, and which are only carried along."""

import logging
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from pyspark.sql.types import ArrayType, BooleanType, IntegralType, NumericType, StructField

from sparklsh.arrays import Array
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.nested import holds_numeric_texts, may_hide_vectors
from sparklsh.cli.reading.row_numbers import row_number_columns
from sparklsh.errors import InputError, NoRowsError
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey, merge_aggregates
from sparklsh.saved.preparation.stored import HASH
from sparklsh.spark.features import find_field, is_vector

log = logging.getLogger("sparklsh")

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|index|idx|rowid|uid|zip))$|[a-z]I[dD]$")


def find_features(columns: Columns, named: list[str] | None, excluded: list[str]) -> list[str]:
    """Return the named columns, or else the one vector column, or else the numeric ones.

    Unless it is named, a column that only tells rows apart (see `Columns.labels`) is no feature.
    """
    sheet = columns.sheet
    if columns.table.is_typed and not any(p.filled for p in columns.profiles.values()):
        raise NoRowsError("there are no rows to cluster")
    if named:
        return [find_field(sheet, name).name for name in named]
    left_out = {find_field(sheet, name).name for name in excluded}
    inside = tuple(f"{name}." for name in left_out)
    left_out |= {name for name in columns.lifted if name.startswith(inside)}
    left_out |= {*columns.labels, HASH}
    fields = [field for field in sheet.schema if field.name not in left_out]
    if vector := _vector_column(columns, fields):
        return [vector]
    return _numeric_columns(columns, [f for f in fields if f.name not in columns.lifted])


def _numeric_columns(columns: Columns, fields: list[StructField]) -> list[str]:
    numeric = [field.name for field in fields if _is_numeric(columns, field)]
    columns.labels |= dict.fromkeys(row_number_columns(columns, numeric), "the rows' numbers")
    features = [name for name in numeric if name not in columns.labels]
    if not features:
        raise _no_features(columns)
    if columns.texts and all(map(_ID_NAME.search, features)):
        raise InputError(f"only the id '{features[0]}' holds numbers" + columns.embedding_hint())
    for name in (field.name for field in fields if field.name not in numeric):
        if (profile := columns.profiles.get(name)) and profile.numbers:
            log.warning(
                "column '%s' is left out as text, though %d of its %d cells are numbers",
                *(name, profile.numbers, profile.filled),
            )
    return features


def _no_features(columns: Columns) -> InputError:
    names = columns.sheet.columns
    if not columns.sheet.aggregate(_count, names[:1]):
        return NoRowsError("there are no rows to cluster")
    if columns.labels:
        cause = (
            f"no column holds numbers apart from {describe_labels(columns, list(columns.labels))}"
            ", and such a column is a feature only if --features names it"
        )
    else:
        cause = f"no column holds numbers; the columns are: {', '.join(names)}"
    return InputError(cause + columns.embedding_hint())


def describe_labels(columns: Columns, names: list[str]) -> str:
    return ", ".join(f"{name} ({columns.labels[name]})" for name in names)


def _count(batches: Iterable[pa.RecordBatch]) -> Aggregates:
    return merge_aggregates(
        {"rows": SumsByKey.total(len(batch))} for batch in batches if len(batch)
    )


def _is_numeric(columns: Columns, field: StructField) -> bool:
    if field.name in columns.profiles:
        return columns.table.is_text and columns.profiles[field.name].is_numeric
    return isinstance(field.dataType, NumericType | BooleanType)


def _vector_column(columns: Columns, fields: list[StructField]) -> str | None:
    """Find the one column of vectors, if any. Raise where another might be the one meant."""
    found = [f for f in fields if is_vector(f)]
    own = [f for f in found if f.name not in columns.lifted]
    found = own if any(map(_has_fractions, own)) else found
    found = found or [f for f in fields if columns.is_vector_text(f.name)]
    if len(found) > 1:
        raise InputError(
            f"there are several vector columns ({', '.join(f.name for f in found)}); choose "
            "one with --features"
        )
    for field in [] if found and _has_fractions(found[0]) else fields:
        if kind := _unreadable_kind(columns, field):
            raise InputError(
                f"column '{field.name}' holds {kind}, which may be vectors but cannot be read "
                "as such. Save them as arrays of numbers; or name the features with "
                "--features, or leave that column out with --exclude"
            )
    return found[0].name if found else None


def _has_fractions(vectors: StructField) -> bool:
    """Say whether vectors hold more than whole numbers, which may be tokens or tags."""
    kind = vectors.dataType
    return not (isinstance(kind, ArrayType) and isinstance(kind.elementType, IntegralType))


def _unreadable_kind(columns: Columns, field: StructField) -> str | None:
    if profile := columns.profiles.get(field.name):
        return "bytes written as text" if 2 * profile.encoded > profile.filled else None
    if may_hide_vectors(field) or holds_numeric_texts(columns.sheet, field):
        return field.dataType.simpleString().replace("binary", "bytes")
    return None


def check_cells(columns: Columns, features: list[str], on_invalid: str) -> dict[str, int]:
    """The missing or bad cells of each column: an error, or a warning if they are provided for."""
    if columns.holds_vectors(features):
        if on_invalid == "impute":
            raise InputError(
                f"--on-invalid impute needs plain columns, and '{features[0]}' holds vectors"
            )
        return {}
    if gaps := columns.gaps(features):
        message = columns.describe_gaps(gaps)
        if on_invalid == "error":
            raise InputError(
                f"{message}. Mend them, leave those rows out with --on-invalid skip, or fill in "
                "each column's median with --on-invalid impute"
            )
        log.warning(
            "%s: %s", "skipping rows" if on_invalid == "skip" else "imputing medians", message
        )
    return gaps


def warn_of_ids(features: list[str], sample: Array, rows: int) -> None:
    for name, values in zip(features, sample.T, strict=True):
        distinct = len(values) >= 10 and len(set(values)) == len(values)
        counter = distinct and np.ptp(values) < 1.5 * rows
        if (values == np.round(values)).all() and (counter or _ID_NAME.search(name)):
            log.warning(
                "feature '%s' looks like an id, not a measurement; --id carries it through, and "
                "--exclude leaves it out too",
                name,
            )
