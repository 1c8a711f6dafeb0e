"""A model's preparation turns a table's columns into the rows that it clusters.

The `InputColumn`s give each row its features, which then go through steps: `Imputing`, `Logs`,
`Scaling` and a projection. The saved model owns its `Preparation`, and the commands, the Spark
model and `sparklsh.load` all apply this code.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.saved.preparation.columns import InputColumn
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.logs import Logs
from sparklsh.search.hashing.projection import Matrix, Projection

T = TypeVar("T")


def place_of(name: str, columns: Sequence[object]) -> int:
    """Find the column of this name; or, as Spark does, of this name in another case."""
    exact = [place for place, column in enumerate(columns) if column == name]
    alike = [place for place, column in enumerate(columns) if str(column).lower() == name.lower()]
    found = exact or alike
    if len(found) != 1:
        problem = "there is more than one column" if found else "there is no column"
        raise InputError(f"{problem} '{name}'; the columns are: {', '.join(map(str, columns))}")
    return found[0]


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


Step: TypeAlias = Imputing | Logs | Scaling | Projection


@dataclass(frozen=True, eq=False)
class Preparation:
    """Says which columns give a row its `width` features, and which steps those go through."""

    kind: Literal["numbers", "vector", "texts"]  # "numbers" may be dates and categories too
    columns: list[InputColumn]
    width: int
    steps: list[Step] = field(default_factory=list)
    embedder: Embedder | None = None  # for texts
    embedded: str | None = None  # the column of the texts' vectors, if the fit was given one

    @classmethod
    def of_vectors(cls, column: str, width: int) -> Self:
        """Describe a model that takes one column of vectors just as they are."""
        return cls("vector", [InputColumn(column)], width)

    @classmethod
    def of_columns(cls, columns: list[InputColumn]) -> Self:
        """Describe a model that takes these plain columns, with no steps yet."""
        return cls("numbers", columns, sum(len(column.feature_names) for column in columns))

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def outputs(self) -> int:
        """Return the length of a row after the steps."""
        projection = self.step(Projection)
        return projection.outputs if projection else self.width

    @property
    def feature_names(self) -> list[str]:
        if self.kind == "numbers":
            return [name for column in self.columns for name in column.feature_names]
        return [f"{self.embedded or self.names[0]}[{i}]" for i in range(self.width)]

    @property
    def owners(self) -> list[InputColumn]:
        """List the column that each feature comes from."""
        if self.kind == "numbers":
            return [column for column in self.columns for _ in column.feature_names]
        return self.columns[:1] * self.width

    @property
    def logged(self) -> list[str]:
        """Name the columns whose logs are taken."""
        logs = self.step(Logs)
        return np.array(self.feature_names)[logs.places].tolist() if logs else []

    def then(self, step: Step) -> Self:
        return replace(self, steps=[*self.steps, step])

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
        """Undo the scaling and the logs of (n, width) points.

        A mean of logs becomes a typical amount, and a mean of flags is its category's share.
        """
        if scaling := self.step(Scaling):
            points = points * scaling.scale + scaling.mean
        logs = self.step(Logs)
        return logs.undone(points) if logs else points


def _dense(rows: Matrix) -> Array:
    return rows.toarray() if sparse.issparse(rows) else rows  # type: ignore[union-attr,return-value]
