"""Works out how to prepare a table. The commands and `TableEncoder` both do so by this code."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
from pyspark.sql import types as st

from sparklsh.errors import InputError
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey, merge_aggregates
from sparklsh.saved.preparation.cells import Profile, are_units
from sparklsh.saved.preparation.columns import ISO_ORDER, InputColumn, TextValues
from sparklsh.saved.preparation.histograms import Histogram, median
from sparklsh.saved.preparation.logs import Logs
from sparklsh.saved.preparation.steps import Imputing, Preparation, Scaling
from sparklsh.spark.batches import Batches
from sparklsh.spark.features import Batch, FeatureSource, find_field
from sparklsh.spark.jobs.moments import ColumnMoments, Rows, unlabelled
from sparklsh.spark.preparing import DATE_TYPES, with_steps

_WIDEST_STANDARDIZED = 20_000  # scaling makes sparse rows dense, so it takes no more features
_MOST_BINS = 4096  # of one feature's histogram, which puts a median within about 1%
_FEWEST_BINS = 256  # however wide the table, so that its medians stay usable
_ALL_BINS = 1 << 17  # of all features, so that a task sends about 2 MiB at most
_BIN_BYTES = 16  # a value and its count


def text_profiles(
    rows: Batches, names: list[str]
) -> tuple[dict[str, Profile], dict[str, list[str]]]:
    """Count what the cells of these text columns may be, and list the units of those with any."""
    profiles = dict.fromkeys(names, Profile()) | rows.summaries(Profile.of, names)
    units = {name: sorted(each.units) for name, each in profiles.items() if _has_units(each)}
    return profiles | rows.summaries(partial(Profile.of, unit=True), list(units)), units


def _has_units(profile: Profile) -> bool:
    """Say whether most cells have a unit. Various other words after numbers make addresses."""
    if 2 * profile.with_unit <= profile.filled:
        return False
    return len(profile.units) == 1 or bool(are_units(list(profile.units)).all())


def holds_words(profile: Profile) -> bool:
    return bool(profile.filled) and not (profile.is_numeric or profile.holds_vectors)


def dates_and_categories(
    rows: Batches, names: list[str], profiles: dict[str, Profile]
) -> dict[str, InputColumn]:
    """Describe those of the named columns that hold no numbers. It reads only those of words."""
    found = {
        name: InputColumn(name, day_order=ISO_ORDER)
        for name in names
        if isinstance(find_field(rows, name).dataType, DATE_TYPES)
    }
    words = [name for name in names if name in profiles and holds_words(profiles[name])]
    for name, values in rows.summaries(TextValues.of, words).items():
        if column := values.column(name, profiles[name].filled):
            found[name] = column
    return found


def check_numbers(field: st.StructField, units: list[str]) -> None:
    """Refuse a column that cannot be read as numbers in one unit."""
    if not isinstance(field.dataType, st.NumericType | st.BooleanType | st.StringType):
        raise InputError(
            f"column '{field.name}' holds {field.dataType.simpleString()}; features must be "
            "numbers, or one vector column"
        )
    if len(units) > 1:
        raise InputError(
            f"column '{field.name}' mixes units ({', '.join(units)}); convert it, or leave it out "
            "with --exclude"
        )


@dataclass(frozen=True, eq=False)
class Survey:
    """Describes the valid rows, after any imputing. The first use of that reads the table."""

    source: FeatureSource
    batches: Batches
    logs: Logs | None

    @cached_property
    def _found(self) -> tuple[Rows, ColumnMoments, ColumnMoments]:
        return Rows.with_moments(self.source, self.batches, self.logs)

    @property
    def rows(self) -> Rows:
        return self._found[0]

    @property
    def moments(self) -> ColumnMoments:
        """These are in the table's own units."""
        return self._found[1]

    @property
    def logged_moments(self) -> ColumnMoments:
        return self._found[2]


@dataclass(frozen=True, eq=False)
class Unprepared:
    """Holds a table's unprepared features. Its steps take two readings at most."""

    source: FeatureSource
    preparation: Preparation  # with no steps yet, or with an earlier model's
    is_small: bool = False

    @cached_property
    def _batches(self) -> Batches:
        return unlabelled(self.source, self.is_small)

    @cached_property
    def _counted(self) -> Aggregates:
        owners = self.preparation.owners
        places = [place for place, column in enumerate(owners) if not column.categories]
        bins = int(np.clip(_ALL_BINS // max(1, len(places)), _FEWEST_BINS, _MOST_BINS))
        task = partial(_count_values, places, len(owners), bins)
        return self._batches.aggregate(task, result_bytes=_BIN_BYTES * bins * (len(places) + 1))

    @property
    def count(self) -> int:
        """Count the rows, whether they are valid or not."""
        return int(self._counted["rows"].sums[0, 0]) if "rows" in self._counted else 0

    @property
    def histograms(self) -> dict[int, Histogram]:
        """Give the histogram of each plain number and date, by its place among the features."""
        found = {int(name): each for name, each in self._counted.items() if name != "rows"}
        return dict(sorted(found.items()))

    @property
    def amounts(self) -> dict[int, Histogram]:
        """Give the histograms of the plain numbers alone."""
        owners = self.preparation.owners
        return {place: each for place, each in self.histograms.items() if owners[place].is_number}

    def with_steps(
        self, *, impute: bool, log_skewed: bool, standardize: bool
    ) -> tuple[Preparation, Survey]:
        """Work out these steps. Medians that the preparation has already are kept."""
        preparation, source, batches = self.preparation, self.source, self._batches
        if impute:
            imputing = preparation.step(Imputing) or self._medians()
            steps = [imputing, *preparation.without(Imputing).steps]
            preparation = replace(preparation, steps=steps)
            only_imputing = replace(preparation, steps=[imputing])
            filled = with_steps(source.frame, source.column, only_imputing, source.column, False)
            source = replace(source, frame=filled)
            batches = unlabelled(source, self.is_small)
        if log_skewed and (logs := Logs.of(self.amounts)):
            preparation = preparation.then(logs)
        survey = Survey(source, batches, preparation.step(Logs))
        if standardize:
            preparation = replace(preparation, width=survey.rows.width)
            preparation = preparation.then(_scaling(preparation, survey.logged_moments))
        return preparation, survey

    def _medians(self) -> Imputing:
        names = self.preparation.feature_names
        medians = np.zeros(len(names))  # a category's flags have no gaps
        for place, histogram in self.histograms.items():
            if not histogram.total:
                raise InputError(
                    f"column '{names[place]}' holds no number, so it has no median to impute"
                )
            medians[place] = median(histogram.values, histogram.counts)
        return Imputing(medians)


def _count_values(
    places: list[int], width: int, bins: int, batches: Iterable[pa.RecordBatch]
) -> Aggregates:
    found: Aggregates = {}
    for batch in filter(len, batches):
        rows = Batch.decode(batch.columns[:4]).values.reshape(-1, width)
        own = {str(place): Histogram.of(rows[:, place], bins) for place in places}
        found = merge_aggregates([found, own | {"rows": SumsByKey.total(len(rows))}])
    return found


def _scaling(preparation: Preparation, moments: ColumnMoments) -> Scaling:
    if preparation.width > _WIDEST_STANDARDIZED:
        raise InputError(
            f"--standardize makes rows dense, and takes {_WIDEST_STANDARDIZED:,} features at most"
        )
    # Flags stay 0 and 1: scaled, a rare category would lie farther out than any amount.
    is_flag = np.array([bool(column.categories) for column in preparation.owners])
    return Scaling.of(np.where(is_flag, 0, moments.mean), np.where(is_flag, 1, moments.deviation))
