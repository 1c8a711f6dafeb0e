"""Which columns of a table are numbers, and those columns as numbers."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import BooleanType, NumericType, StringType, StructType

from sparklsh.engine.features import find_field, is_vector, quoted
from sparklsh.engine.records import Records
from sparklsh.engine.reduce import aggregate
from sparklsh.errors import InputError
from sparklsh.files import cells
from sparklsh.files.table import Table
from sparklsh.fitting.rows.tallies import Tallies, merge_tallies

log = logging.getLogger("sparklsh")


@dataclass(frozen=True)
class _Conversion:
    place: int
    mark: str
    whole: bool
    lossless: bool  # otherwise the text stays in the output, and the number goes beside it


class Columns:
    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table, self.decimal = table, decimal
        frame = table.frame
        self.texts = [
            field.name for field in frame.schema if isinstance(field.dataType, StringType)
        ]
        strings = [quoted(name).alias(f"c{place}") for place, name in enumerate(self.texts)]
        found = aggregate(Records(frame.select(*strings), raw=True), _profile, 1024) if strings else {}
        self.profiles = {
            name: found.get(str(place), cells.Profile()) for place, name in enumerate(self.texts)
        }
        if table.is_text and (garbled := [name for name, p in self.profiles.items() if p.garbled]):
            log.warning(
                "column '%s' has characters that could not be decoded; try --encoding", garbled[0]
            )

    def choose_features(self, named: list[str] | None, excluded: list[str]) -> list[str]:
        frame = self.table.frame
        if named:
            return [find_field(frame, name).name for name in named]
        left_out = {find_field(frame, name).name for name in excluded}
        fields = [field for field in frame.schema if field.name not in left_out]
        vectors = [field.name for field in fields if is_vector(field)]
        if len(vectors) > 1:
            raise InputError(
                f"there are several vector columns ({', '.join(vectors)}); choose one "
                "with --features"
            )
        chosen = vectors or [
            field.name
            for field in fields
            if isinstance(field.dataType, NumericType)
            or (
                self.table.is_text
                and field.name in self.profiles
                and self.profiles[field.name].is_numeric
            )
        ]
        if not chosen and frame.isEmpty():
            raise InputError("there are no rows to cluster")
        for name, profile in self.profiles.items():
            if 2 * profile.with_unit > profile.filled and name not in left_out and not vectors:
                log.warning(
                    "column '%s' is left out because its numbers carry a unit, as in %r",
                    name,
                    profile.not_dot,
                )
        if not chosen:
            raise InputError(
                f"no column holds numbers; the columns are: {', '.join(frame.columns)}"
            )
        for name, profile in self.profiles.items():
            if profile.numbers and not vectors and name not in chosen and name not in left_out:
                log.warning(
                    "column '%s' is left out as text, though %d of its %d cells are numbers",
                    *(name, profile.numbers, profile.filled),
                )
        return chosen

    def mark(self, name: str) -> str:
        return self.decimal or cells.decimal_mark(name, self.profiles, self.table.semicolons)

    def bad_cells(self, name: str) -> tuple[int, str]:
        """How many cells of a feature are text, and one of them."""
        return self.profiles[name].bad_cells(self.mark(name)) if name in self.profiles else (0, "")

    def with_features(self, features: list[str], output: str) -> DataFrame:
        """The table, its numbers typed where that loses nothing, plus one column of features."""
        fields = [find_field(self.table.frame, name) for name in features]
        if len(fields) == 1 and is_vector(fields[0]):
            return self._typed([])[0].withColumn(output, quoted(fields[0].name))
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
                )
        frame, numbers = self._typed([field.name for field in fields])
        values = sf.array(
            *(numbers.get(field.name, quoted(field.name)).cast("double") for field in fields)
        )
        return frame.select(*map(quoted, self.table.frame.columns), values.alias(output))

    def ids(self) -> DataFrame:
        """The table with only plain whole numbers typed: as ids, 1.10 and 1.1 are different."""
        whole = [
            name
            for name, p in self.profiles.items()
            if self.table.format == "csv" and 0 < p.whole == p.filled and not p.fragile
        ]
        return self._typed(whole, only=True)[0]

    def _plainly_numeric(self, name: str) -> bool:
        """A column that is no feature must not stop the job, so in doubt it stays text."""
        try:
            return (
                self.table.format == "csv"
                and self.profiles[name].is_numeric
                and bool(self.mark(name))
            )
        except InputError:
            return False

    def _typed(
        self, features: list[str], only: bool = False
    ) -> tuple[DataFrame, dict[str, Column]]:
        frame, plan = self.table.frame, {}
        for name, profile in self.profiles.items():
            if name in features or (not only and self._plainly_numeric(name)):
                lossless = (
                    self.table.is_text and not profile.fragile and not self.bad_cells(name)[0]
                )
                if lossless or name in features:
                    whole = lossless and profile.whole == profile.filled
                    plan[name] = _Conversion(
                        frame.columns.index(name), self.mark(name), whole, lossless
                    )
        if not plan:
            return frame, {}
        # Plain names, since Spark looks up a mapped frame's columns unquoted.
        schema, names, numbers = StructType(), list(frame.columns), {}
        for place, field in enumerate(frame.schema):
            step = plan.get(field.name)
            schema.add(
                f"c{place}",
                ("long" if step.whole else "double") if step and step.lossless else field.dataType,
            )
        for name, step in plan.items():
            if not step.lossless:
                schema.add(f"n{step.place}", "double")
                names.append(f"sparklsh_number_{step.place}")
                numbers[name] = quoted(names[-1])
        steps, plain = list(plan.values()), schema.names
        renamed = frame.toDF(*plain[: len(frame.columns)])
        return renamed.mapInArrow(lambda batches: _convert(steps, plain, batches), schema).toDF(
            *names
        ), numbers


def _profile(batches: Iterable[pa.RecordBatch]) -> Tallies:
    return merge_tallies(
        {str(place): cells.Profile.of(column) for place, column in enumerate(batch.columns)}
        for batch in batches
    )


def _convert(
    steps: list[_Conversion], names: list[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        columns = list(batch.columns)
        for step in steps:
            numbers = cells.parse(columns[step.place], step.mark, whole=step.whole)
            if step.lossless:
                columns[step.place] = numbers
            else:
                columns.append(numbers)
        yield pa.record_batch(columns, names=names)
