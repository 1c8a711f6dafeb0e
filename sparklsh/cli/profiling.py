"""Profiles the clusters from the labelled table's own columns, of which it reads a bounded part."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from sparklsh.arrays import Array
from sparklsh.cli.inputs import described_columns
from sparklsh.cli.options import Flags
from sparklsh.cli.preparing import Prepared
from sparklsh.cli.reading.roles import ID_NAME
from sparklsh.cli.report.profiles import Categories, Medians, Members, Profiles
from sparklsh.saved.preparation import cells
from sparklsh.saved.preparation.columns import DAY_SECONDS, InputColumn
from sparklsh.saved.preparation.dates import ORDERS, Timestamps
from sparklsh.saved.preparation.stored import HASH
from sparklsh.spark.features import find_field, quoted
from sparklsh.spark.preparing import DATE_TYPES
from sparklsh.spark.session import result_budget
from sparklsh.spark.storage import to_table

_MOST_BYTES = 64 << 20  # of rows on the driver
_MOST_ROWS = 200_000  # the driver sorts each of their columns a few times
_LEAST_ROWS_EACH = 100  # fewer would tell little of a cluster's medians
_MOST_OF_A_KIND = 40  # features, and other columns; nobody would read a longer profile
_MOST_VALUES = 300  # of a category, which is enough for countries
_LONGEST_VALUE = 120  # characters; a column with a longer cell is free text
_FIRST_LOOK = 20  # so many cells show that a column holds no dates
_OTHERS = -1  # stands for all clusters that get no profile
_TEXTS = (st.StringType, st.BooleanType)


def profile(
    assigned: DataFrame, sizes: Array, quiet: list[int], prepared: Prepared, options: Flags
) -> Profiles | None:
    """Profile clusters of these sizes (k,). Returns None if no column is fit for it.

    An update's `quiet` clusters get no profile, since a few stray rows would misdescribe them.
    """
    features = prepared.features if prepared.preparation.kind == "numbers" else []
    own, others = _candidates(prepared, features, options)
    fields = own[:_MOST_OF_A_KIND] + others[:_MOST_OF_A_KIND]
    if not fields:
        return None
    row_bytes = 16 + sum(_LONGEST_VALUE if _is_text(field) else 8 for field in fields)
    most_rows = min(_MOST_ROWS, _MOST_BYTES // row_bytes)
    wanted = np.setdiff1d(np.flatnonzero(sizes), quiet)
    largest = wanted[np.argsort(-sizes[wanted], kind="stable")]
    profiled = np.sort(largest[: most_rows // _LEAST_ROWS_EACH])
    if not len(profiled):
        return None

    rows = _rows(assigned, fields, options)
    sampled: set[int] = set()
    if sizes.sum() > most_rows:
        rows, sampled = _sample(rows, sizes, profiled, most_rows)
    is_small = row_bytes * min(sizes.sum(), most_rows) < result_budget(assigned.sparkSession)
    labels, weights, *columns = to_table(rows, in_one_job=is_small).columns
    places = np.full(len(sizes) + 1, len(profiled))  # the last is for _OTHERS
    places[profiled] = np.arange(len(profiled))
    members = Members(places[labels.to_numpy()], weights.to_numpy(), len(profiled))

    as_read = {column.name.lower(): column for column in prepared.preparation.columns}
    found: list[Medians | Categories | None] = []
    for field, chunks in zip(fields, columns, strict=True):
        column = chunks.combine_chunks()
        if isinstance(field.dataType, DATE_TYPES):
            found.append(_of_days(field.name, column.to_numpy(zero_copy_only=False), members))
        elif _is_text(field):
            texts, feature = column.cast(pa.string()), as_read.get(field.name.lower())
            found.append(_of_texts(field.name, texts, members, feature, options.decimal))
        else:
            values = column.to_numpy(zero_copy_only=False)
            if field in own or not _counts_rows(values, sizes.sum()):
                found.append(_of_numbers(field.name, values, members))
    if not any(found):
        return None
    return Profiles(
        sizes=sizes,
        places={cluster: place for place, cluster in enumerate(profiled.tolist())},
        columns=list(filter(None, found)),
        sampled=sampled,
        rows_read=len(labels),
        weight=options.weight,
        columns_left_out=len(own) + len(others) - len(fields),
    )


def _candidates(
    prepared: Prepared, features: list[str], options: Flags
) -> tuple[list[st.StructField], list[st.StructField]]:
    """Return the features, and the other plain columns that are no ids and have no role."""
    frame = prepared.frame
    names = [name.lower() for name in frame.columns]
    roles = [*prepared.features, *described_columns(options), options.id, options.weight, HASH]
    taken = {name.lower() for name in roles if name}
    plain = [
        f for f in frame.schema if isinstance(f.dataType, (st.NumericType, *DATE_TYPES, *_TEXTS))
    ]
    own = [find_field(frame, name) for name in features if name.lower() in names]
    others = [f for f in plain if f.name.lower() not in taken and not ID_NAME.search(f.name)]
    return [field for field in own if field in plain], others


def _is_text(field: st.StructField) -> bool:
    return isinstance(field.dataType, _TEXTS)


def _rows(assigned: DataFrame, fields: list[st.StructField], options: Flags) -> DataFrame:
    """Select the cluster, the weight and the fields of each row that counts."""

    def values(field: st.StructField) -> Column:
        column = quoted(field.name)
        if isinstance(field.dataType, DATE_TYPES):
            return sf.unix_date(column.cast("date")).cast("double")
        if _is_text(field):
            return sf.substring(column.cast("string"), 1, _LONGEST_VALUE + 1)
        return column.cast("double")

    weight = quoted(options.weight) if options.weight else sf.lit(1)
    rows = assigned.select(
        quoted(options.prediction_col).alias("cluster"),
        weight.cast("double").alias("weight"),
        *(values(field).alias(f"c{n}") for n, field in enumerate(fields)),
    )
    return rows.where("cluster is not null and weight > 0")


def _sample(
    rows: DataFrame, sizes: Array, profiled: Array, most_rows: int
) -> tuple[DataFrame, set[int]]:
    """Draw about equally many rows of each cluster, and say which clusters have more than that.

    A row's chance follows its weight, and it then stands for those that were not drawn. Its hash
    decides, so that partitions do not matter. Copies share a hash, so they are first made one row.
    """
    each = most_rows // (len(profiled) + 1)
    if len(profiled) < np.count_nonzero(sizes):
        listed = ", ".join(map(str, profiled))
        rows = rows.withColumn("cluster", sf.expr(f"if(cluster in ({listed}), cluster, {_OTHERS})"))
    sampled = set(profiled[sizes[profiled] > each].tolist())
    if sizes.sum() - sizes[profiled].sum() > each:
        sampled.add(_OTHERS)

    names = rows.columns[2:]
    gaps = (sf.isnull(name) for name in names)  # the hash would pass over a null
    rows = rows.withColumn("key", sf.xxhash64("cluster", *names, *gaps))
    sure = sf.when(sf.count("*") > each, sf.sum("weight") / each).otherwise(0)
    sure_weights = rows.groupBy("cluster").agg(sure.alias("sure"))
    distinct = rows.groupBy("cluster", "key").agg(sf.sum("weight").alias("weight"))
    uniform = sf.col("key") / 2.0**64 + 0.5
    drawn = distinct.join(sf.broadcast(sure_weights), "cluster")
    drawn = drawn.where(sf.col("weight") >= uniform * sf.col("sure"))
    drawn = drawn.select("key", sf.greatest("weight", "sure").alias("weight"))
    rows = rows.drop("weight").join(sf.broadcast(drawn), "key")
    return rows.select("cluster", "weight", "key", *names).distinct().drop("key"), sampled


def _counts_rows(values: Array, rows: int) -> bool:
    """Say whether values (n,) of a table of so many rows are an index, perhaps with holes."""
    if not np.isfinite(values).all() or (values % 1).any():
        return False
    return len(np.unique(values)) == len(values) and np.ptp(values) < 1.5 * rows


def _of_days(name: str, days: Array, members: Members) -> Medians | None:
    return Medians.of(name, days, members, are_days=True) if np.isfinite(days).any() else None


def _of_numbers(name: str, values: Array, members: Members) -> Medians | Categories | None:
    is_known = np.isfinite(values)
    if not is_known.any():
        return None
    if np.isin(values[is_known], (0, 1)).all():  # a flag's median would hide its share
        codes = np.where(is_known, values, 2).astype(int)
        return Categories.of(name, ["0", "1", None], codes, members)
    return Medians.of(name, values, members)


def _of_texts(
    name: str, texts: pa.Array, members: Members, feature: InputColumn | None, mark: str | None
) -> Medians | Categories | None:
    """Profile text as numbers, dates or a category. Ids and free text give None.

    A `feature` is read as the fit read it. `mark` is the user's --decimal.
    """
    texts = pc.if_else(pc.equal(pc.utf8_trim(texts, cells.BLANKS), ""), None, texts)
    distinct = pc.unique(texts).drop_null().sort()
    if not len(distinct):
        return None
    codes = pc.index_in(texts, distinct).fill_null(len(distinct)).to_numpy()

    def of_each(values: Array) -> Array:
        return np.append(values, np.nan)[codes]

    if feature and feature.day_order:
        midnights = Timestamps.of(distinct).midnights(feature.day_order)
        return _of_days(name, of_each(midnights / DAY_SECONDS), members)
    has_digits = cells.matches(distinct, r"\d").any()  # true and false have none
    if feature and feature.is_number and has_digits:
        return _of_numbers(name, _parsed(texts, feature.decimal_mark), members)
    if pc.max(pc.utf8_length(distinct)).as_py() > _LONGEST_VALUE:
        return None
    if has_digits and not feature:
        if mark := _decimal_mark(texts, mark):
            return _of_numbers(name, _parsed(texts, mark), members)
        if (days := _as_days(distinct)) is not None:
            return _of_days(name, of_each(days), members)
    repeats = 2 * len(distinct) <= len(texts) - texts.null_count
    if (feature or repeats) and len(distinct) <= _MOST_VALUES:
        return Categories.of(name, [*distinct.to_pylist(), None], codes, members)
    return None


def _decimal_mark(texts: pa.Array, given: str | None) -> str | None:
    """Find the mark of amounts such as $1,200.50. Words, and codes such as 007, give None."""
    found = cells.Profile.of(texts, unit=True)
    is_code = cells.matches(texts, r"^0\d+$|^\d{19}").any()
    if is_code or not found.is_numeric or len(found.units) > 1:
        return None
    return given or found.own_mark or (None if found.either_with_comma else ".")


def _parsed(texts: pa.Array, mark: str) -> Array:
    return cells.parse(texts, mark, unit=True).to_numpy(zero_copy_only=False)


def _as_days(distinct: pa.Array) -> Array | None:
    """Parse texts (n,) as days since 1970, if they are dates that can be read in only one way."""
    dated = cells.matches(distinct, r"\d")  # the others are gaps, such as n/a
    if dated.mean() < 0.5 or not list(_readings(distinct.filter(dated)[:_FIRST_LOOK])):
        return None
    readings = list(_readings(distinct.filter(dated)))
    if not readings or any((other != readings[0]).any() for other in readings):
        return None
    days = np.full(len(distinct), np.nan)
    days[dated] = readings[0] / DAY_SECONDS
    return days


def _readings(texts: pa.Array) -> Iterator[Array]:
    """Yield the texts' midnights (n,), for each order of day and month that fits them all."""
    stamps = Timestamps.of(texts)
    for order in ORDERS:
        if not np.isnan(midnights := stamps.midnights(order)).any():
            yield midnights
