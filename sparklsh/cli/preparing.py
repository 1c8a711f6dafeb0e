"""Gather the rows of `fit` and `update`, and work out how to impute, scale and project them."""

import argparse
import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh.cli.features import FEATURES, stored_vectors, with_features
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.roles import warn_of_ids
from sparklsh.cli.saved_model import for_this_run, handling
from sparklsh.errors import InputError
from sparklsh.ml.projection import DEFAULT_EPS, RandomProjection
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.steps import Imputing, InputColumn, Preparation, Scaling, Step
from sparklsh.search.hashing.projection import Projection, safe_dimension
from sparklsh.spark.features import FeatureSource
from sparklsh.spark.jobs.embedding import Origin
from sparklsh.spark.jobs.moments import ColumnMoments, Rows
from sparklsh.spark.preparing import with_steps
from sparklsh.spark.session import keep

log = logging.getLogger("sparklsh")

_WIDEST_STANDARDIZED = 20_000  # scaling makes sparse rows dense, so it takes no more features


@dataclass(frozen=True, eq=False)
class Survey:
    """Describes the valid rows, after any imputing. The first use of that reads the table."""

    source: FeatureSource
    is_small: bool

    @cached_property
    def _found(self) -> tuple[Rows, ColumnMoments]:
        return Rows.with_moments(self.source, self.is_small)

    @property
    def rows(self) -> Rows:
        return self._found[0]

    @property
    def moments(self) -> ColumnMoments:
        return self._found[1]


@dataclass(frozen=True, eq=False)
class Prepared:
    """A table that is ready to be fitted."""

    frame: DataFrame  # with the unprepared features in FEATURES
    features: list[str]  # the columns that those came from
    preparation: Preparation  # its width is 0 if the fit will be the first to read the rows
    survey: Survey
    imputed: dict[str, int]  # how many cells, by column
    is_as_written: bool  # whether the features are one of the user's columns, and not cached

    @property
    def dimension(self) -> int:
        """Return the length of the rows that are clustered."""
        projection = self.preparation.step(Projection)
        return projection.outputs if projection else self.survey.rows.width

    def of_width(self, width: int) -> "Prepared":
        """Fill in the length of the rows, if it was not known."""
        preparation = replace(self.preparation, width=self.preparation.width or width)
        return replace(self, preparation=preparation)


def prepare(
    spark: SparkSession,
    columns: Columns,
    features: list[str],
    embedder: Embedder | None,
    options: argparse.Namespace,
    earlier: Preparation | None,
    cleanup: ExitStack,
) -> Prepared:
    """Gather the features, and take the earlier model's preparation or work out a new one."""
    on_invalid = options.on_invalid
    frame, embedder, gaps = with_features(spark, columns, features, embedder, on_invalid, cleanup)
    is_small = columns.table.is_small and not embedder
    # Parsing text is dear. Parquet is read again sooner than Spark can cache it.
    is_parsed = columns.table.format not in ("parquet", "arrow") or features[0] in columns.profiles
    if is_parsed and not is_small and not embedder:
        keep(frame, cleanup)

    preparation = earlier or _of_columns(columns, features, frame, embedder)
    preparation = replace(preparation, embedder=embedder or preparation.embedder)
    filled = frame
    if on_invalid == "impute":
        imputing = preparation.step(Imputing) or _medians(frame, features)
        preparation = replace(preparation, steps=[imputing, *preparation.without(Imputing).steps])
        only_imputing = replace(preparation, steps=[imputing])
        filled = with_steps(frame, FEATURES, only_imputing, FEATURES, False)
    source = FeatureSource(filled, FEATURES, options.weight, on_invalid == "skip")
    survey = Survey(source, is_small)
    if preparation.kind == "numbers":
        warn_of_ids(features, np.asarray(survey.rows.sample(1000, 0)[0]), survey.rows.count)

    if earlier:
        _require_no_new_step(earlier, options)
    elif options.standardize or options.project is not None:
        preparation = replace(preparation, width=survey.rows.width)
        if options.standardize:
            preparation = _then(preparation, _scaling(survey.moments))
        if options.project is not None:
            preparation = _then(preparation, _projection(frame, preparation, survey.rows, options))
    imputed = gaps if on_invalid == "impute" else {}
    is_as_written = columns.has_own_vectors(features) and not (is_parsed or is_small)
    return Prepared(frame, features, preparation, survey, imputed, is_as_written)


def before_projection(frame: DataFrame, preparation: Preparation, on_invalid: str) -> DataFrame:
    """Replace the frame's FEATURES by those features imputed and scaled."""
    steps = for_this_run(preparation, on_invalid).without(Projection)
    return with_steps(frame, FEATURES, steps, FEATURES, on_invalid == "skip")


def _of_columns(
    columns: Columns, features: list[str], frame: DataFrame, embedder: Embedder | None
) -> Preparation:
    """Describe the columns, with no steps yet. Embeddings bring the model that made them."""
    if origin := Origin.of(frame.schema[FEATURES]):
        texts = list(map(InputColumn, origin.columns))
        embedded = stored_vectors(columns, origin.columns, embedder) if embedder else features[0]
        return Preparation("texts", texts, 0, embedder=origin.embedder, embedded=embedded)
    if columns.holds_vectors(features):
        return Preparation.of_vectors(features[0], 0)
    return Preparation("numbers", [_described(columns, name) for name in features], len(features))


def _described(columns: Columns, name: str) -> InputColumn:
    if name not in columns.profiles:
        return InputColumn(name)
    unit = next(iter(columns.units.get(name, [])), None)
    return InputColumn(name, unit, columns.decimal_mark(name))


def _then(preparation: Preparation, step: Step) -> Preparation:
    return replace(preparation, steps=[*preparation.steps, step])


def _require_no_new_step(earlier: Preparation, options: argparse.Namespace) -> None:
    adds_scaling = options.standardize and not earlier.step(Scaling)
    adds_projection = options.project is not None and not earlier.step(Projection)
    if adds_scaling or adds_projection:
        raise InputError(
            "a warm start keeps its model's preparation; drop --standardize and --project, or "
            "start afresh"
        )


def _medians(frame: DataFrame, features: list[str]) -> Imputing:
    cells = frame.select(sf.posexplode(FEATURES).alias("place", "value"))
    finite = cells.where(sf.abs("value") < np.inf)  # to Spark, NaN is the largest of all
    medians = dict(map(tuple, finite.groupBy("place").agg(sf.median("value")).collect()))
    for place, name in enumerate(features):
        if place not in medians:
            raise InputError(f"column '{name}' holds no number, so it has no median to impute")
    return Imputing(np.array([medians[place] for place in range(len(features))]))


def _scaling(moments: ColumnMoments) -> Scaling:
    if len(moments.mean) > _WIDEST_STANDARDIZED:
        raise InputError(
            f"--standardize makes rows dense, and takes {_WIDEST_STANDARDIZED:,} features at most"
        )
    return Scaling.of(moments.mean, moments.deviation)


def _projection(
    frame: DataFrame, preparation: Preparation, rows: Rows, options: argparse.Namespace
) -> Projection:
    size = options.project or max(1, min(safe_dimension(rows.count, DEFAULT_EPS), rows.width // 2))
    estimator = RandomProjection(
        inputCol=FEATURES, seed=options.seed, handleInvalid=handling(options.on_invalid)
    )
    estimator = estimator.setEps(size) if size < 1 else estimator.setDimension(int(size))
    scaled = before_projection(frame, preparation, options.on_invalid)
    projection = estimator.fit(scaled)._projection
    log.info(
        "projected from %d to %d dimensions; distortion %.3f",
        *(rows.width, projection.outputs, projection.distortion),
    )
    return projection
