"""The rows of `fit` and `update`: their features, and the steps that come before the model."""

import argparse
import logging
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from sparklsh.cli.bundle import Bundle, handling, projected
from sparklsh.cli.features import named_embedder, with_features
from sparklsh.engine.session import keep
from sparklsh.engine.spark_data import Source
from sparklsh.engine.tasks.embedding import Origin
from sparklsh.engine.tasks.moments import Rows
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.files.preprocessing import (
    FEATURES,
    find_medians,
    imputed,
    stable_scaling,
    standardized,
)
from sparklsh.files.roles import warn_of_ids
from sparklsh.formats import schema
from sparklsh.formats.preprocessing import Preprocessing
from sparklsh.hashing.projection import safe_dimension
from sparklsh.ml.projection import DEFAULT_EPS, RandomProjection, RandomProjectionModel

log = logging.getLogger("sparklsh")

_WIDEST_STANDARDIZED = 20_000  # features, whose means and scales go into the query


class Prepared:
    """`frame` has the features as the user gave them, and `taken` as the model takes them."""

    def __init__(
        self,
        spark: SparkSession,
        columns: Columns,
        features: list[str],
        options: argparse.Namespace,
        earlier: Bundle | None,
        cleanup: ExitStack,
    ) -> None:
        self.features, self.options, self.earlier = features, options, earlier
        embedder = named_embedder(options)
        if earlier and options.embed:
            embedder = earlier.preprocessing.embedder_at(options.embedding_model)
        self.frame, embedder, gaps = with_features(
            spark, columns, features, embedder, options.on_invalid, cleanup
        )
        few = columns.table.is_small and not embedder
        # Parsing text is dear. Parquet is read again sooner than Spark can cache it.
        parsed = columns.table.format not in ("parquet", "arrow") or features[0] in columns.profiles
        if parsed and not few and not embedder:
            keep(self.frame, cleanup)
        is_vector = bool(embedder) or columns.holds_vectors(features)
        steps, self.imputed = self._first_steps(is_vector), dict[str, int]()
        if options.on_invalid == "impute":
            steps = replace(steps, medians=steps.medians or find_medians(self.frame, features))
            self.frame, self.imputed = imputed(self.frame, steps), gaps
        source = Source(self.frame, FEATURES, options.weight, options.on_invalid == "skip")
        self.rows, self.mean, self.deviation = Rows.with_moments(source, few)
        if not is_vector:
            warn_of_ids(features, np.asarray(self.rows.sample(1000, 0)[0]), self.rows.count)
        self.steps = steps if earlier else self._scaled(replace(steps, width=self.rows.width))
        unscaled, unprojected = self.steps.mean is None, not self.steps.projected
        if (options.standardize and unscaled) or (options.project is not None and unprojected):
            raise InputError(
                "a warm start keeps its model's preprocessing; drop --standardize and --project, "
                "or start afresh"
            )
        # Whether the features are just one of the user's columns, and so are written with those.
        self.is_as_written = columns.has_own_vectors(features) and unscaled and not (parsed or few)
        scaled = standardized(self.frame, self.steps)
        self.projection = self._projection(scaled)
        self.taken, self.column = projected(scaled, self.projection, options.on_invalid)

    @property
    def width(self) -> int:
        """Of the rows that the model takes."""
        return self.projection.getDimension() if self.projection else self.rows.width

    def _first_steps(self, is_vector: bool) -> Preprocessing:
        """An earlier model's, or none as yet. Embeddings bring their model, whoever made them."""
        origin, options = Origin.of(self.frame.schema[FEATURES]), self.options
        embedding = schema.EMBEDDER.of(origin.embedder) if origin else None
        if self.earlier:
            steps = self.earlier.preprocessing
            return replace(steps, embedding=embedding) if options.embed else steps
        steps = Preprocessing(self.features, is_vector, 0, projected=options.project is not None)
        if origin is None:
            return steps
        embedded = None if options.embed else self.features[0]
        return replace(steps, features=origin.columns, embedding=embedding, embedded=embedded)

    def _scaled(self, steps: Preprocessing) -> Preprocessing:
        if not self.options.standardize:
            return steps
        if steps.width > _WIDEST_STANDARDIZED:
            raise InputError(
                f"--standardize makes rows dense, and takes {_WIDEST_STANDARDIZED:,} features "
                "at most"
            )
        mean, scale = stable_scaling(self.mean, self.deviation)
        return replace(steps, mean=mean, scale=scale)

    def _projection(self, frame: DataFrame) -> RandomProjectionModel | None:
        if self.earlier or not self.steps.projected:
            return self.earlier.projection if self.earlier else None
        size = self.options.project or max(
            1, min(safe_dimension(self.rows.count, DEFAULT_EPS), self.rows.width // 2)
        )
        step = RandomProjection(
            inputCol=FEATURES,
            seed=self.options.seed,
            handleInvalid=handling(self.options.on_invalid),
        )
        model = (step.setEps(size) if size < 1 else step.setDimension(int(size))).fit(frame)
        log.info(
            "projected from %d to %d dimensions; distortion %.3f",
            *(self.rows.width, model.getDimension(), model.distortion),
        )
        return model
