"""A model's preparation turns a table's columns into the rows that it clusters.

The `InputColumn`s give each row its features, which then go through steps: `Imputing`, `Scaling`
and a projection. The saved model owns its `Preparation`, and the commands, the Spark model and
`sparklsh.load` all apply this code.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
from scipy import sparse

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.saved.preparation import cells
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.search.hashing.projection import Matrix, Projection

T = TypeVar("T")
_NUMERIC_TYPES = (
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_decimal,
    pa.types.is_boolean,
    pa.types.is_null,
)


def place_of(name: str, columns: Sequence[object]) -> int:
    """Find the column of this name; or, as Spark does, of this name in another case."""
    exact = [place for place, column in enumerate(columns) if column == name]
    alike = [place for place, column in enumerate(columns) if str(column).lower() == name.lower()]
    found = exact or alike
    if len(found) != 1:
        problem = "there is more than one column" if found else "there is no column"
        raise InputError(f"{problem} '{name}'; the columns are: {', '.join(map(str, columns))}")
    return found[0]


@dataclass(frozen=True)
class InputColumn:
    """Names a column that the fit read, and says how any numbers in its text were written."""

    name: str
    unit: str | None = None
    decimal_mark: str = "."

    def check_units(self, units: Sequence[str]) -> None:
        """Refuse values in another unit than the fit's. Bare numbers contradict no unit."""
        if self.unit and (others := sorted(set(units) - {self.unit})):
            raise InputError(
                f"column '{self.name}' is in {', '.join(others)}, but the model was fitted on "
                f"{self.unit}; convert it"
            )

    def wrong_type(self, found: str) -> InputError:
        return InputError(
            f"column '{self.name}' holds {found}, but the model was fitted on numbers"
        )

    def numbers(self, values: pa.Array) -> Array:
        """Return (n,) floats, with NaN for a cell that is missing or is no number."""
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        if values.type in (pa.string(), pa.large_string(), pa.string_view()):
            values = self._parsed(values.cast(pa.string()))
        elif not any(is_kind(values.type) for is_kind in _NUMERIC_TYPES):
            raise self.wrong_type(str(values.type))
        return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)

    def _parsed(self, texts: pa.Array) -> pa.Array:
        profile = cells.Profile.of(texts, unit=True)
        self.check_units(sorted(profile.units))
        if profile.filled and not profile.numbers:
            raise self.wrong_type(f"text such as {profile.not_dot!r}")
        if profile.own_mark not in (None, self.decimal_mark):
            raise InputError(
                f"column '{self.name}' has the decimal mark '{profile.own_mark}', but the fit's "
                f"had '{self.decimal_mark}'; convert it to numbers"
            )
        return cells.parse(texts, self.decimal_mark, unit=True)


@dataclass(frozen=True, eq=False)
class Imputing:
    """Puts each feature's median in place of a missing or infinite value."""

    medians: Array  # (width,)

    def __call__(self, rows: Matrix) -> Array:
        rows = _dense(rows)
        return np.where(np.isfinite(rows), rows, self.medians)


@dataclass(frozen=True, eq=False)
class Scaling:
    """Gives each feature the mean 0 and the variance 1."""

    mean: Array  # (width,)
    scale: Array  # (width,)

    @classmethod
    def of(cls, mean: Array, deviation: Array) -> Self:
        """Round to about seven digits, so that the order of summation cannot change the rows."""
        is_constant = deviation <= 1e-13 * np.abs(mean)
        deviation = np.where(is_constant, 1, deviation)
        # The 0.37 keeps round deviations, such as 1, away from where the unit changes.
        unit = 2.0 ** (np.floor(np.log2(deviation) + 0.37) - 24)
        return cls(np.round(mean / unit) * unit, np.round(deviation / unit) * unit)

    def __call__(self, rows: Matrix) -> Array:
        return (_dense(rows) - self.mean) / self.scale


Step: TypeAlias = Imputing | Scaling | Projection


@dataclass(frozen=True, eq=False)
class Preparation:
    """Says which columns give a row its `width` features, and which steps those go through."""

    kind: Literal["numbers", "vector", "texts"]  # what the columns hold
    columns: list[InputColumn]
    width: int
    steps: list[Step] = field(default_factory=list)
    embedder: Embedder | None = None  # for texts
    embedded: str | None = None  # the column of the texts' vectors, if the fit was given one

    @classmethod
    def of_vectors(cls, column: str, width: int) -> Self:
        """Describe a model that takes one column of vectors just as they are."""
        return cls("vector", [InputColumn(column)], width)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def feature_names(self) -> list[str]:
        if self.kind == "numbers":
            return self.names
        return [f"{self.embedded or self.names[0]}[{i}]" for i in range(self.width)]

    def step(self, kind: type[T]) -> T | None:
        """Return the step of this class, if there is one."""
        return next((step for step in self.steps if isinstance(step, kind)), None)

    def without(self, kind: type) -> Self:
        return replace(self, steps=[step for step in self.steps if not isinstance(step, kind)])

    def vector_column(
        self, present: Sequence[object], features_col: str, is_set: bool
    ) -> str | None:
        """Name the column whose vectors are the unprepared features; None means `columns`.

        The fit's own columns come first, unless the user has set `featuresCol`. A vector in their
        place might have been scaled already.
        """
        own = self.names[0] if self.kind == "vector" else None
        if is_set:
            return features_col
        lowered = {str(name).lower() for name in present}
        if all(name.lower() in lowered for name in self.names):
            return own
        stand_ins = (name for name in (self.embedded, features_col) if name)
        return next((name for name in stand_ins if name.lower() in lowered), own)

    def apply(self, rows: Matrix) -> Array:
        """Take (n, width) features through the steps. An invalid row comes out invalid."""
        with np.errstate(invalid="ignore", over="ignore"):
            for step in self.steps:
                rows = step(rows)
        return _dense(rows)

    def unscaled(self, points: Array) -> Array:
        """Return (n, width) scaled points in the input's own units."""
        scaling = self.step(Scaling)
        return points * scaling.scale + scaling.mean if scaling else points


def _dense(rows: Matrix) -> Array:
    return rows.toarray() if sparse.issparse(rows) else rows  # type: ignore[union-attr,return-value]
