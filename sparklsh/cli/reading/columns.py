"""Find what each column of a table holds, and turn its features into numbers."""

import logging
import shlex
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from sparklsh.cli.reading.table import Table
from sparklsh.errors import InputError
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey, merge_aggregates
from sparklsh.saved.preparation import cells, vectors
from sparklsh.saved.preparation.columns import InputColumn
from sparklsh.saved.preparation.stored import HASH
from sparklsh.spark.batches import Batches
from sparklsh.spark.features import count_rows, find_field, is_vector, quoted
from sparklsh.spark.jobs.tables import (
    check_numbers,
    dates_and_categories,
    holds_words,
    text_profiles,
)
from sparklsh.spark.preparing import DATE_TYPES, features_of

log = logging.getLogger("sparklsh")

Parser = Callable[[pa.Array], pa.Array]


class _Conversion(NamedTuple):
    """Says how to parse one column of text."""

    place: int
    parse: Parser
    kind: st.DataType
    added_as: str | None = None  # a new column's name; without one, the result replaces the text


class Columns:
    """A table, with what one pass has shown of the cells in its text columns."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table = table
        self.decimal = decimal
        self.rows = _with_nested_fields(table.rows)
        # The fields of structs, as columns named a.b. Only those that are kept reach the output.
        self.nested = set(self.rows.columns) - set(table.rows.columns)
        self._kept: set[str] = set()
        self._kept_as_text: set[str] = set()
        self.encoded: dict[str, InputColumn] = {}  # the features that are dates or categories

        texts = [f.name for f in self.rows.schema if isinstance(f.dataType, st.StringType)]
        self.profiles, self._cell_units = text_profiles(self.rows, texts)
        self.units = table.units | self._cell_units

        # The columns that tell rows apart and measure nothing, each with what it is.
        self.identifiers = dict(table.identifiers)
        for name in self.identifiers:
            self.keep_id(name)
        garbled = [name for name, profile in self.profiles.items() if profile.garbled]
        if garbled and table.has_numbers_as_text:
            log.warning(
                "column '%s' has characters that could not be decoded; try --encoding", garbled[0]
            )

    def keep(self, name: str) -> str:
        """Keep a column in the output even if it is nested, and return the table's name for it."""
        name = find_field(self.rows, name).name
        self._kept.add(name)
        return name

    def keep_as_text(self, name: str) -> str:
        """Keep a column as text even if it looks like numbers, and return its name."""
        name = self.keep(name)
        self._kept_as_text.add(name)
        return name

    def keep_id(self, name: str) -> str:
        """Keep a column of ids, and return its name. It stays text if it has ids such as 1.10."""
        name = self.keep(name)
        if (profile := self.profiles.get(name)) and profile.whole < profile.filled:
            self._kept_as_text.add(name)
        return name

    def encode(self, columns: Iterable[InputColumn]) -> None:
        """Read the dates and categories among these columns as they describe."""
        for column in columns:
            if not column.is_number:
                self.encoded[self.keep_as_text(column.name)] = column

    def describe(self, features: list[str]) -> list[InputColumn]:
        """Find how each of these plain columns gives features, and read them so from now on."""
        self.encode(dates_and_categories(self.rows, features, self.profiles).values())
        return [self.encoded.get(name) or self._as_number(name) for name in features]

    def _as_number(self, name: str) -> InputColumn:
        if name not in self.profiles:
            return InputColumn(name)
        unit = next(iter(self.units.get(name, [])), None)
        return InputColumn(name, unit, self.decimal_mark(name))

    def may_be_encoded(self, name: str) -> bool:
        """Say whether a column holds dates or words."""
        field = find_field(self.rows, name)
        if field.name in self.profiles:
            return holds_words(self.profiles[field.name])
        return isinstance(field.dataType, DATE_TYPES)

    def decimal_mark(self, name: str) -> str:
        return self.decimal or cells.decimal_mark(name, self.profiles, self.table.semicolons)

    def bad_cells(self, name: str) -> tuple[int, str]:
        """Count the cells of a feature that are text, and give one of them."""
        if name not in self.profiles or name in self.encoded:
            return 0, ""
        return self.profiles[name].bad_cells(self.decimal_mark(name))

    def has_own_vectors(self, features: list[str]) -> bool:
        """Say whether the features are one of the table's columns, just as it is."""
        field = find_field(self.rows, features[0])
        return is_vector(field) and field.name not in self.nested

    def holds_vectors(self, features: list[str]) -> bool:
        """Say whether the features are one column of vectors, which may be written as text."""
        field = find_field(self.rows, features[0])
        return (is_vector(field) or self.is_vector_text(field.name)) and len(features) == 1

    def is_vector_text(self, name: str) -> bool:
        return name in self.profiles and self.profiles[name].holds_vectors

    @property
    def texts(self) -> list[str]:
        """List the columns of words. The one whose example has the most words comes first."""
        words = {
            name: len(profile.not_dot.split())
            for name, profile in self.profiles.items()
            if name != HASH and holds_words(profile)
        }
        return sorted(words, key=lambda name: (name in self.identifiers, -words[name]))

    def embedding_hint(self) -> str:
        """Return a sentence to end an error with, if the table has texts that could be embedded."""
        if not self.texts:
            return ""
        return f". To compare texts, pass --embed {shlex.quote(self.texts[0])}"

    def gaps(self, features: list[str]) -> dict[str, int]:
        """Count the cells that are no finite numbers or dates, in each feature that has any."""
        plain = self._plain_features(features)
        names = [n for n in plain if n not in self.encoded or self.encoded[n].day_order]
        if not names:
            return {}
        parsers = list(map(self._reader, names))
        found = self.rows.aggregate(partial(_count_gaps, parsers), names)
        counts = found["gaps"].sums[0] if found else np.zeros(len(names))
        return {name: int(count) for name, count in zip(names, counts, strict=True) if count}

    def _reader(self, name: str) -> Parser | None:
        if name in self.encoded:
            return partial(_days, self.encoded[name])
        return self._parser(name) if name in self.profiles else None

    def typed(self, spark: SparkSession) -> DataFrame:
        """Return the table, with columns of text as numbers wherever that loses nothing."""
        frame = self._converted(spark, self._retyped(self._surely_numeric()))
        return frame.select(*self._output_columns())

    def ids(self, spark: SparkSession) -> DataFrame:
        """Return the table with only whole numbers parsed, since the ids 1.10 and 1.1 differ."""
        whole = [name for name, p in self.profiles.items() if 0 < p.whole == p.filled]
        return self._converted(spark, self._retyped(whole if self.table.is_all_text else []))

    def with_features(self, spark: SparkSession, features: list[str], output: str) -> DataFrame:
        """Return the `typed` table, with each row's features in the added column `output`."""
        if self.holds_vectors(features):
            conversions, values = self._vector_features(find_field(self.rows, features[0]).name)
        else:
            conversions, values = self._number_features(self._plain_features(features))
        frame = self._converted(spark, conversions)
        return frame.select(*self._output_columns(), values.alias(output))

    def _vector_features(self, name: str) -> tuple[list[_Conversion], Column]:
        conversions = self._retyped(self._surely_numeric())
        if name not in self.profiles:
            return conversions, quoted(name)
        if count := self.profiles[name].elided:
            raise InputError(
                f"column '{name}' has {count_rows(count)} with '...', where NumPy left out most of "
                "a vector; save them again with .tolist(), or as Parquet"
            )
        place, kind = self.rows.columns.index(name), st.ArrayType(st.DoubleType())
        conversions.append(_Conversion(place, vectors.parse, kind, "sparklsh_vector"))
        return conversions, quoted("sparklsh_vector")

    def _number_features(self, names: list[str]) -> tuple[list[_Conversion], Column]:
        texts = [name for name in self.profiles if name in names and name not in self.encoded]
        conversions = self._retyped(dict.fromkeys([*texts, *self._surely_numeric()]))
        numbers = {}
        for name in texts:
            if not self._parses_without_loss(name):  # then the text stays, beside its numbers
                place = self.rows.columns.index(name)
                numbers[name] = f"sparklsh_number_{place}"
                parse = self._parser(name)
                conversions.append(_Conversion(place, parse, st.DoubleType(), numbers[name]))
        values = []
        for name in names:
            if name in self.encoded:
                values += features_of(self.rows, self.encoded[name])
            else:
                values.append(quoted(numbers.get(name, name)).cast("double"))
        return conversions, sf.array(*values)

    def _plain_features(self, features: list[str]) -> list[str]:
        """Check that each feature is encoded or holds numbers, and return the table's names."""
        fields = [find_field(self.rows, name) for name in features]
        for field in fields:
            if field.name in self.encoded:
                continue
            check_numbers(field, self.units.get(field.name, []))
            profile = self.profiles.get(field.name)
            if profile and profile.filled and not profile.numbers:
                raise InputError(
                    f"column '{field.name}' holds text such as {profile.not_dot!r}, not numbers"
                    + self.embedding_hint()
                )
        return [field.name for field in fields]

    def _surely_numeric(self) -> Iterator[str]:
        """Yield the text columns of numbers. One whose decimal mark is in doubt stays text."""
        for name, profile in self.profiles.items():
            if self.table.is_all_text and profile.is_numeric:
                try:
                    self.decimal_mark(name)
                except InputError:
                    continue
                yield name

    def _parses_without_loss(self, name: str) -> bool:
        if (
            self.profiles[name].changed_by_parsing
            or name in self._cell_units
            or name in self._kept_as_text
        ):
            return False
        return self.table.has_numbers_as_text and not self.bad_cells(name)[0]

    def _parser(self, name: str, whole: bool = False) -> Parser:
        mark = self.decimal_mark(name)
        return partial(cells.parse, mark=mark, whole=whole, unit=name in self._cell_units)

    def _retyped(self, names: Iterable[str]) -> list[_Conversion]:
        """Plan to replace these text columns by their numbers, where that loses nothing."""
        conversions = []
        for name in filter(self._parses_without_loss, names):
            whole = self.profiles[name].whole == self.profiles[name].filled
            kind = st.LongType() if whole else st.DoubleType()
            place = self.rows.columns.index(name)
            conversions.append(_Conversion(place, self._parser(name, whole), kind))
        return conversions

    def _converted(self, spark: SparkSession, conversions: list[_Conversion]) -> DataFrame:
        if not conversions:
            return self.rows.frame(spark)
        fields = list(self.rows.schema)
        for place, _, kind, added_as in conversions:
            if added_as:
                fields.append(st.StructField(added_as, kind))
            else:
                fields[place] = st.StructField(fields[place].name, kind)
        return self.rows.mapped(partial(_convert, conversions), st.StructType(fields)).frame(spark)

    def _output_columns(self) -> list[Column]:
        unwanted = self.nested - self._kept
        return [quoted(name) for name in self.rows.columns if name not in unwanted]


def _with_nested_fields(rows: Batches) -> Batches:
    """Add a column named a.b for each field b inside a struct a."""
    if not isinstance(rows.data, DataFrame):
        return rows
    taken = {name.lower() for name in rows.columns}
    nested = [
        value.alias(name)
        for field in rows.schema
        for name, value in _leaves(field.name, quoted(field.name), field.dataType)
        if name.lower() not in taken
    ]
    return Batches.of(rows.data.select("*", *nested)) if nested else rows


def _leaves(name: str, value: Column, kind: st.DataType) -> Iterator[tuple[str, Column]]:
    if not isinstance(kind, st.StructType):
        yield name, value
        return
    for field in kind:
        yield from _leaves(f"{name}.{field.name}", value.getField(field.name), field.dataType)


def _days(column: InputColumn, values: pa.Array) -> pa.Array:
    return pa.array(column.numbers(values))


def _count_gaps(parsers: list[Parser | None], batches: Iterable[pa.RecordBatch]) -> Aggregates:
    def gaps(column: pa.Array, parse: Parser | None) -> int:
        numbers = parse(column) if parse else column
        values = numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return int(np.count_nonzero(~np.isfinite(values)))

    return merge_aggregates(
        {"gaps": SumsByKey.total(*map(gaps, batch.columns, parsers))} for batch in batches
    )


def _convert(
    conversions: list[_Conversion], batches: Iterable[pa.RecordBatch]
) -> Iterator[list[pa.Array]]:
    for batch in batches:
        columns = list(batch.columns)
        for place, parse, _, added_as in conversions:
            if added_as:
                columns.append(parse(batch.column(place)))
            else:
                columns[place] = parse(batch.column(place))
        yield columns
