"""What each column of a table holds, and the features among them as numbers."""

import logging
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql.types import (
    ArrayType,
    BooleanType,
    DoubleType,
    NumericType,
    StringType,
    StructField,
    StructType,
)

from sparklsh.cli.reading.nested import with_nested_fields
from sparklsh.cli.reading.table import Table
from sparklsh.errors import InputError
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey, merge_aggregates
from sparklsh.saved.preparation import cells, vectors
from sparklsh.saved.preparation.stored import HASH
from sparklsh.spark.batches import Batches
from sparklsh.spark.features import count_rows, find_field, is_vector, quoted

log = logging.getLogger("sparklsh")

_NAMED = 8  # columns in one message


@dataclass(frozen=True)
class _Conversion:
    place: int
    mark: str
    whole: bool
    unit: bool
    lossless: bool  # otherwise the text stays in the output, and the number goes beside it


class Columns:
    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table, self.decimal = table, decimal
        self.sheet = with_nested_fields(table.sheet)
        # Nested fields, as columns named a.b. Only those with a role reach the output.
        self.lifted = set(self.sheet.columns) - set(table.sheet.columns)
        self._needed: set[str] = set()
        self.carried: set[str] = set()  # ids such as 1.10, which must stay as they are written
        texts = [
            field.name for field in self.sheet.schema if isinstance(field.dataType, StringType)
        ]
        self.profiles = self._profiles(texts, unit=False)
        in_cells = {
            name: sorted(profile.units)
            for name, profile in self.profiles.items()
            if 2 * profile.with_unit > profile.filled
        }
        # Other words after a number make an address or a label, not a measurement.
        self._with_unit = {
            name: units
            for name, units in in_cells.items()
            if len(units) == 1 or cells.are_units(units).all()
        }
        self.profiles |= self._profiles(list(self._with_unit), unit=True)
        self.units = table.units | self._with_unit
        # The columns that tell rows apart and measure nothing, each with what it is.
        self.labels = dict(table.labels)
        for name in self.labels:
            self.carry(name)
        if table.is_text and (garbled := [name for name, p in self.profiles.items() if p.garbled]):
            log.warning(
                "column '%s' has characters that could not be decoded; try --encoding", garbled[0]
            )

    def _profiles(self, names: list[str], unit: bool) -> dict[str, cells.Profile]:
        found = self.sheet.aggregate(partial(_profile, unit), names) if names else {}
        return {name: found.get(str(place), cells.Profile()) for place, name in enumerate(names)}

    def has_own_vectors(self, features: list[str]) -> bool:
        """Whether the features are one of the table's columns, just as it is."""
        field = find_field(self.sheet, features[0])
        return is_vector(field) and field.name not in self.lifted

    def mark(self, name: str) -> str:
        return self.decimal or cells.decimal_mark(name, self.profiles, self.table.semicolons)

    def bad_cells(self, name: str) -> tuple[int, str]:
        """How many cells of a feature are text, and one of them."""
        return self.profiles[name].bad_cells(self.mark(name)) if name in self.profiles else (0, "")

    def holds_vectors(self, features: list[str]) -> bool:
        field = find_field(self.sheet, features[0])
        return (is_vector(field) or self.is_vector_text(field.name)) and len(features) == 1

    def is_vector_text(self, name: str) -> bool:
        return name in self.profiles and self.profiles[name].holds_vectors

    @property
    def texts(self) -> list[str]:
        """The columns of words, the one with the wordiest example first."""
        wordy = {
            n: p
            for n, p in self.profiles.items()
            if p.filled and n != HASH and not (p.is_numeric or p.holds_vectors)
        }
        return sorted(wordy, key=lambda n: (n in self.labels, -len(wordy[n].not_dot.split())))

    def embedding_hint(self) -> str:
        return (
            f". To compare texts, pass --embed {shlex.quote(self.texts[0])}" if self.texts else ""
        )

    def gaps(self, features: list[str]) -> dict[str, int]:
        """For plain feature columns, how many cells of each are not finite numbers."""
        names = self._checked(features)
        readings = [
            (self.mark(n), n in self._with_unit) if n in self.profiles else None for n in names
        ]
        found = self.sheet.aggregate(partial(_count_gaps, readings), names)
        counts = found["gaps"].sums[0] if found else np.zeros(len(names))
        return {name: int(count) for name, count in zip(names, counts, strict=True) if count}

    def describe_gaps(self, gaps: dict[str, int]) -> str:
        problems = []
        for name, count in gaps.items():
            text, example = self.bad_cells(name)
            kinds = [f"{count_rows(text)} with text such as {example!r}"] * (text > 0)
            kinds += [f"{count_rows(count - text)} with a missing or infinite value"] * (
                count > text
            )
            problems.append(f"column '{name}' has {' and '.join(kinds)}")
        more = f"; and {len(problems) - _NAMED} more columns" if problems[_NAMED:] else ""
        return (
            ("" if self.table.is_whole else "in the first rows, ")
            + "; ".join(problems[:_NAMED])
            + more
        )

    def with_features(self, spark: SparkSession, features: list[str], output: str) -> DataFrame:
        """The table, its numbers typed where that loses nothing, plus one column of features."""
        if self.holds_vectors(features):
            name = find_field(self.sheet, features[0]).name
            return self._unlifted(self._with_vectors(self._typed(spark, [])[0], name, output))
        names = self._checked(features)
        frame, numbers = self._typed(spark, names)
        values = sf.array(*(numbers.get(name, quoted(name)).cast("double") for name in names))
        return self._unlifted(frame.select(*map(quoted, self.sheet.columns), values.alias(output)))

    def typed(self, spark: SparkSession) -> DataFrame:
        """The table, its numbers typed where that loses nothing."""
        return self._unlifted(self._typed(spark, [])[0])

    def _unlifted(self, frame: DataFrame) -> DataFrame:
        unwanted = self.lifted - self._needed
        return frame.select(*(quoted(name) for name in frame.columns if name not in unwanted))

    def _with_vectors(self, frame: DataFrame, name: str, output: str) -> DataFrame:
        if name not in self.profiles:
            return frame.withColumn(output, quoted(name))
        if count := self.profiles[name].elided:
            raise InputError(
                f"column '{name}' has {count_rows(count)} with '...', where NumPy left out most of "
                "a vector; save them again with .tolist(), or as Parquet"
            )
        schema = StructType([*frame.schema, StructField(output, ArrayType(DoubleType()))])
        mapper = partial(_add_vectors, frame.columns.index(name))
        return Batches.of(frame).mapped(mapper, schema).frame(frame.sparkSession)

    def _checked(self, features: list[str]) -> list[str]:
        fields = [find_field(self.sheet, name) for name in features]
        for field in fields:
            if not isinstance(field.dataType, NumericType | BooleanType | StringType):
                raise InputError(
                    f"column '{field.name}' holds {field.dataType.simpleString()}; features must "
                    "be numbers, or one vector column"
                )
            if (
                (profile := self.profiles.get(field.name))
                and profile.filled
                and not profile.numbers
            ):
                raise InputError(
                    f"column '{field.name}' holds text such as {profile.not_dot!r}, not numbers"
                    + self.embedding_hint()
                )
            if len(units := self.units.get(field.name, [])) > 1:
                raise InputError(
                    f"column '{field.name}' mixes units ({', '.join(units)}); convert it, or "
                    "leave it out with --exclude"
                )
        return [field.name for field in fields]

    def ids(self, spark: SparkSession) -> DataFrame:
        """The table with only plain whole numbers typed: as ids, 1.10 and 1.1 are different."""
        whole = [
            name
            for name, p in self.profiles.items()
            if self.table.is_typed
            and 0 < p.whole == p.filled
            and not p.fragile
            and name not in self._with_unit
        ]
        return self._typed(spark, whole, only=True)[0]

    def _plainly_numeric(self, name: str) -> bool:
        """A column that is no feature must not stop the job, so in doubt it stays text."""
        try:
            return self.table.is_typed and self.profiles[name].is_numeric and bool(self.mark(name))
        except InputError:
            return False

    def _typed(
        self, spark: SparkSession, features: list[str], only: bool = False
    ) -> tuple[DataFrame, dict[str, Column]]:
        sheet, plan = self.sheet, {}
        for name, profile in self.profiles.items():
            if name in features or (not only and self._plainly_numeric(name)):
                kept = profile.fragile or name in self._with_unit or name in self.carried
                lossless = self.table.is_text and not kept and not self.bad_cells(name)[0]
                if lossless or name in features:
                    whole = lossless and profile.whole == profile.filled
                    plan[name] = _Conversion(
                        sheet.columns.index(name),
                        self.mark(name),
                        whole,
                        name in self._with_unit,
                        lossless,
                    )
        if not plan:
            return sheet.frame(spark), {}
        schema, numbers = StructType(), {}
        for field in sheet.schema:
            step = plan.get(field.name)
            typed = ("long" if step.whole else "double") if step and step.lossless else None
            schema.add(field.name, typed or field.dataType)
        for name, step in plan.items():
            if not step.lossless:
                numbers[name] = quoted(
                    schema.add(f"sparklsh_number_{step.place}", "double").names[-1]
                )
        return sheet.mapped(partial(_convert, list(plan.values())), schema).frame(spark), numbers

    def need(self, name: str) -> str:
        """Keep a column in the frames, even if it is a nested field. Returns its own name."""
        name = find_field(self.sheet, name).name
        self._needed.add(name)
        return name

    def carry_text(self, name: str) -> str:
        """Keep a column as text, even if it looks like numbers. Returns its own name."""
        name = self.need(name)
        self.carried.add(name)
        return name

    def carry(self, name: str) -> str:
        """Keep an id as it is written, unless it is a plain whole number. Returns its own name."""
        name = self.need(name)
        if (profile := self.profiles.get(name)) and profile.whole < profile.filled:
            self.carried.add(name)
        return name


def _profile(unit: bool, batches: Iterable[pa.RecordBatch]) -> Aggregates:
    return merge_aggregates(
        {str(n): cells.Profile.of(column, unit=unit) for n, column in enumerate(batch.columns)}
        for batch in batches
    )


def _count_gaps(
    readings: list[tuple[str, bool] | None], batches: Iterable[pa.RecordBatch]
) -> Aggregates:
    def gaps(column: pa.Array, reading: tuple[str, bool] | None) -> int:
        numbers = cells.parse(column, reading[0], unit=reading[1]) if reading else column
        values = numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return int(np.count_nonzero(~np.isfinite(values)))

    return merge_aggregates(
        {"gaps": SumsByKey.total(*map(gaps, b.columns, readings))} for b in batches
    )


def _convert(
    steps: list[_Conversion], batches: Iterable[pa.RecordBatch]
) -> Iterator[list[pa.Array]]:
    for batch in batches:
        columns = list(batch.columns)
        for step in steps:
            numbers = cells.parse(columns[step.place], step.mark, whole=step.whole, unit=step.unit)
            if step.lossless:
                columns[step.place] = numbers
            else:
                columns.append(numbers)
        yield columns


def _add_vectors(place: int, batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.Array]]:
    for batch in batches:
        yield [*batch.columns, vectors.parse(batch.column(place))]
