"""Gather the rows of `fit` and `update`, and work out how to prepare them."""

import argparse
import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame, SparkSession

from sparklsh import progress
from sparklsh.cli.features import FEATURES, stored_vectors, with_features
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.roles import warn_of_ids
from sparklsh.cli.report.writing import shorten
from sparklsh.cli.saved_model import for_this_run, handling
from sparklsh.errors import InputError
from sparklsh.ml.projection import DEFAULT_EPS, RandomProjection
from sparklsh.saved.preparation.columns import InputColumn
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.steps import Preparation, Scaling
from sparklsh.search.hashing.projection import Projection, safe_dimension
from sparklsh.spark.features import FeatureSource
from sparklsh.spark.jobs.embedding import Origin
from sparklsh.spark.jobs.moments import Rows
from sparklsh.spark.jobs.tables import Survey, Unprepared
from sparklsh.spark.preparing import with_steps
from sparklsh.spark.session import keep

log = logging.getLogger("sparklsh")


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
    is_plain = not (earlier or embedder or columns.holds_vectors(features))
    plain = Preparation.of_columns(columns.describe(features)) if is_plain else None
    frame, embedder, gaps = with_features(spark, columns, features, embedder, on_invalid, cleanup)
    is_small = columns.table.is_small and not embedder
    # Parsing text is dear. Parquet is read again sooner than Spark can cache it.
    is_parsed = columns.table.format not in ("parquet", "arrow") or features[0] in columns.profiles
    if is_parsed and not is_small and not embedder:
        keep(frame, cleanup)

    preparation = earlier or plain or _of_vectors(columns, features, frame, embedder)
    preparation = replace(preparation, embedder=embedder or preparation.embedder)
    if earlier:
        _require_same_steps(earlier, options)
    source = FeatureSource(frame, FEATURES, options.weight, on_invalid == "skip")
    table = Unprepared(source, preparation, is_small)
    if plain:
        names = plain.feature_names
        warn_of_ids({names[place]: histogram for place, histogram in table.amounts.items()})
    preparation, survey = table.with_steps(
        impute=on_invalid == "impute",
        log_skewed=is_plain and _takes_logs(options),
        standardize=bool(options.standardize) and not earlier,
    )
    if options.project is not None and not earlier:
        preparation = replace(preparation, width=survey.rows.width)
        preparation = preparation.then(_projection(frame, preparation, survey.rows, options))
    _tell(preparation, is_new=not earlier)
    imputed = gaps if on_invalid == "impute" else {}
    is_as_written = columns.has_own_vectors(features) and not (is_parsed or is_small)
    return Prepared(frame, features, preparation, survey, imputed, is_as_written)


def before_projection(frame: DataFrame, preparation: Preparation, on_invalid: str) -> DataFrame:
    """Replace the frame's FEATURES by those features imputed, logged and scaled."""
    steps = for_this_run(preparation, on_invalid).without(Projection)
    return with_steps(frame, FEATURES, steps, FEATURES, on_invalid == "skip")


def _of_vectors(
    columns: Columns, features: list[str], frame: DataFrame, embedder: Embedder | None
) -> Preparation:
    """Describe vectors, with no steps yet. Embeddings bring the model that made them."""
    if origin := Origin.of(frame.schema[FEATURES]):
        texts = list(map(InputColumn, origin.columns))
        embedded = stored_vectors(columns, origin.columns, embedder) if embedder else features[0]
        return Preparation("texts", texts, 0, embedder=origin.embedder, embedded=embedded)
    return Preparation.of_vectors(features[0], 0)


def _takes_logs(options: argparse.Namespace) -> bool:
    """Follow the flag. Without it, plain k-means keeps the user's units, which are its distance."""
    if options.log_skewed is not None:
        return bool(options.log_skewed)
    return options.algorithm == "em" or bool(options.standardize)


def _tell(preparation: Preparation, is_new: bool) -> None:
    """Say which features are not simply their columns' numbers."""
    columns = preparation.columns
    remedy = "--no-log-skewed keeps their units" if is_new else "as in the earlier model"
    for title, names in (
        ("Categories", [f"{c.name} ({len(c.categories)} values)" for c in columns if c.categories]),
        ("Dates, as days", [column.name for column in columns if column.day_order]),
        (f"Logs of skewed amounts ({remedy})", preparation.logged),
    ):
        if names:
            progress.say(f"{title}: {', '.join(map(shorten, names))}")


def _require_same_steps(earlier: Preparation, options: argparse.Namespace) -> None:
    if options.log_skewed is False and earlier.logged:
        raise InputError(
            "a warm start keeps its model's logs; drop --no-log-skewed, or start afresh"
        )
    if options.log_skewed and not earlier.logged:
        log.warning("the earlier model takes no logs, so this one takes none either")
    adds_scaling = options.standardize and not earlier.step(Scaling)
    adds_projection = options.project is not None and not earlier.step(Projection)
    if adds_scaling or adds_projection:
        raise InputError(
            "a warm start keeps its model's preparation; drop --standardize and --project, or "
            "start afresh"
        )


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
