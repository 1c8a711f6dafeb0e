"""`sparklsh fit`"""

import argparse
import json
import logging
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh import progress
from sparklsh.arrays import Array
from sparklsh.cli.bundle import PROJECTED, Bundle, applied, handling, projected
from sparklsh.cli.describe import describe
from sparklsh.cli.inputs import (
    EMBEDDING,
    announce,
    choose_features,
    described_columns,
    named_embedder,
    naming,
    open_input,
    with_embedding,
    with_features,
)
from sparklsh.cli.options import MODEL_FLAGS
from sparklsh.engine.features import list_array, quoted, require_absent
from sparklsh.engine.session import keep
from sparklsh.engine.spark_data import Source
from sparklsh.engine.store import storage
from sparklsh.engine.store.filesystem import discard, file_system
from sparklsh.engine.tasks.moments import Rows
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.files.listing import literal
from sparklsh.files.output import Output
from sparklsh.files.preprocessing import (
    FEATURES,
    find_medians,
    imputed,
    stable_scaling,
    standardized,
    warn_of_ids,
)
from sparklsh.formats import schema
from sparklsh.formats.preprocessing import Preprocessing
from sparklsh.hashing.projection import safe_dimension
from sparklsh.ml.clustering import ClusteringEstimator
from sparklsh.ml.kmeans import LSHKMeans
from sparklsh.ml.mixture import LSHGaussianMixture
from sparklsh.ml.projection import DEFAULT_EPS, RandomProjection, RandomProjectionModel
from sparklsh.problem.settings import WIDE
from sparklsh.report.clusters import Clusters
from sparklsh.report.reports import ROUTES, fit_report

log = logging.getLogger("sparklsh")

ENTRIES = ("model", "assignments", "centers", "report.html", "summary.json")
CHECKPOINT = "_sparklsh_checkpoint"
_EMBEDDED = "embedded"
_PLOTTED_ROWS = 4000  # more would hide each other
_WIDEST_STANDARDIZED = 20_000  # features, whose means and scales go into the query


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    files, options = file_system(spark), argparse.Namespace(**vars(options))
    earlier = Bundle.load(spark, options.warm_start) if options.warm_start else None
    _settle_defaults(options, earlier)
    estimator, entries = _estimator(options), (_EMBEDDED,) * bool(options.embed) + ENTRIES
    output = Output(files, options.output, entries, options.overwrite, [options.input])
    progress.stage("reading")
    columns = open_input(spark, options, earlier.preprocessing if earlier else None)
    require_absent(columns.sheet, ["prediction", *[EMBEDDING] * bool(options.embed)])
    features = _features(columns, options, earlier)
    with ExitStack() as cleanup, naming(features):
        job = _Fit(spark, columns, features, options, earlier, cleanup)
        # A small table is fitted sooner than its checkpoints would be written.
        checkpoints = None if columns.table.is_small else output / CHECKPOINT
        bundle, frame, column = job.fit(estimator.setCheckpointDir(checkpoints))
        progress.stage("writing")
        with output.staged() as folder:
            summary, clusters = job.write(bundle, frame, column, folder)
    discard(files, output / CHECKPOINT)
    notes = [f"{summary['rows_skipped']:,} skipped"] * bool(summary["rows_skipped"])
    notes += [f"{summary['cells_imputed']:,} cells imputed"] * bool(summary["cells_imputed"])
    progress.say(
        f"{summary['k']:,} clusters in {summary['rows']:,} rows"
        + f" ({', '.join(notes)})" * bool(notes)
    )
    progress.say(f"{clusters.table()}\nSampler: {summary['sampler']}")
    if inference := summary["inference"]:
        progress.say(_other_levels(summary["k"], inference, estimator.getAlpha()))
    progress.say(f"Results are in {options.output}; open {output / 'report.html'}")


def _other_levels(k: int, inference: dict[str, Any], alpha: float) -> str:
    others = [
        f"{o['k']:,} with --alpha {o['alpha']:g}"
        for o in inference["levels"]
        if o["alpha"] != alpha
    ]
    found = f"Found as {ROUTES[inference['route']]}" if k > 1 else "The rows show no clear clusters"
    return f"{found}. Other numbers of clusters: {', '.join([*others, 'any with --k'])}"


def _settle_defaults(options: argparse.Namespace, earlier: Bundle | None) -> None:
    """Texts get k-means under cosine, unless a flag asks for something else."""
    if earlier and earlier.preprocessing.embedding:
        options.embed = options.embed or earlier.preprocessing.features
        if options.embedding_prompt not in (None, earlier.preprocessing.embedding["prompt"]):
            raise InputError("a warm start keeps its model's prompt; drop --embedding-prompt")
    elif earlier and options.embed:
        raise InputError("the warm start was not fitted with --embed; drop it, or start afresh")
    for_mixture = (options.covariance, options.rank, options.join_modes) != (None,) * 3
    options.algorithm = options.algorithm or (
        "kmeans" if options.embed and not for_mixture else "em"
    )
    if options.embed and options.algorithm == "kmeans":
        options.distance = options.distance or "cosine"


def _estimator(options: argparse.Namespace) -> ClusteringEstimator:
    kmeans = options.algorithm == "kmeans"
    estimator = (LSHKMeans if kmeans else LSHGaussianMixture)(
        handleInvalid=handling(options.on_invalid)
    )
    for flag, name in MODEL_FLAGS.items():
        if (value := getattr(options, flag)) is None:
            continue
        if not estimator.hasParam(name):
            raise InputError(
                f"--{flag.replace('_', '-')} needs --algorithm {'em' if kmeans else 'kmeans'}"
            )
        estimator.setParams(**{name: value})
    return estimator


def _features(columns: Columns, options: argparse.Namespace, earlier: Bundle | None) -> list[str]:
    fitted = earlier.preprocessing.features if earlier else None
    features = choose_features(columns, options, fitted)
    if fitted and sorted(map(str.lower, features)) != sorted(map(str.lower, fitted)):
        raise InputError(
            f"the warm start was fitted on {', '.join(fitted)}, not on {', '.join(features)}"
        )
    announce(columns, options, features)
    return fitted or features


class _Fit:
    def __init__(
        self,
        spark: SparkSession,
        columns: Columns,
        features: list[str],
        options: argparse.Namespace,
        earlier: Bundle | None,
        cleanup: ExitStack,
    ) -> None:
        self.spark, self.options, self.earlier, self.cleanup = spark, options, earlier, cleanup
        embedder = named_embedder(options)
        if earlier:
            embedder = earlier.preprocessing.embedder_at(options.embedding_model)
        self.frame, embedder, gaps = with_features(
            spark, columns, features, embedder, options.on_invalid, cleanup
        )
        self.few = columns.table.is_small and not embedder
        is_vector = bool(embedder) or columns.holds_vectors(features)
        self.has_own_vectors = columns.has_own_vectors(features)
        # Parsing text is dear. Parquet is read again sooner than Spark can cache it.
        parsed = columns.table.format not in ("parquet", "arrow") or features[0] in columns.profiles
        self.caches = parsed and not self.few
        if self.caches and not embedder:
            keep(self.frame, cleanup)
        steps = Preprocessing(features, is_vector, 0, projected=options.project is not None)
        steps, self.imputed = earlier.preprocessing if earlier else steps, dict[str, int]()
        steps = replace(steps, embedding=schema.EMBEDDER.of(embedder) if embedder else None)
        if options.on_invalid == "impute":
            steps = replace(steps, medians=steps.medians or find_medians(self.frame, features))
            self.frame, self.imputed = imputed(self.frame, steps), gaps
        source = Source(self.frame, FEATURES, options.weight, options.on_invalid == "skip")
        self.rows, self.mean, self.deviation = Rows.with_moments(source, self.few)
        if not is_vector:
            warn_of_ids(features, np.asarray(self.rows.sample(1000, 0)[0]), self.rows.count)
        self.steps = steps if earlier else self._scaled(replace(steps, width=self.rows.width))
        unscaled, unprojected = self.steps.mean is None, not self.steps.projected
        if (options.standardize and unscaled) or (options.project is not None and unprojected):
            raise InputError(
                "a warm start keeps its model's preprocessing; drop --standardize and --project, "
                "or start afresh"
            )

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

    def fit(self, estimator: ClusteringEstimator) -> tuple[Bundle, DataFrame, str]:
        """Also the frame that the model was fitted on, and its column there."""
        frame = standardized(self.frame, self.steps)
        projection = self._projection(frame)
        frame, column = projected(frame, projection, self.options.on_invalid)
        start = self.earlier.model if self.earlier else None
        if self.options.algorithm == "em" and self.options.covariance is None:
            self._choose_covariance(
                estimator, projection.getDimension() if projection else self.rows.width
            )
        model = estimator.setParams(featuresCol=column, initialModel=start).fit(frame)
        return Bundle(model.setCheckpointDir(None), self.steps, projection), frame, column

    def _choose_covariance(self, estimator: ClusteringEstimator, width: int) -> None:
        """Wide rows cannot afford full covariances, but two samplers exist only for those."""
        if self.options.rank is not None or (
            width > WIDE and self.options.sampler not in ("bounds", "collisions")
        ):
            estimator.setParams(covarianceType="lowrank")
            progress.say(
                f"Covariances: lowrank, for {width:,} features (--covariance-type names another)"
            )

    def write(
        self, bundle: Bundle, frame: DataFrame, column: str, folder: str
    ) -> tuple[dict[str, Any], Clusters]:
        spark, files, options = self.spark, file_system(self.spark), self.options
        model = applied(bundle.model, column, options.on_invalid)
        assigned = model.transform(frame).drop(PROJECTED)
        # With the user's own vector column as features, what is written has all that is needed.
        as_written = (
            self.has_own_vectors and self.steps.mean is None and not self.caches and not self.few
        )
        if not as_written:
            keep(assigned, self.cleanup)
        assigned.drop(FEATURES).write.parquet(f"{folder}/assignments")
        if options.embed:
            with_embedding(self.frame).write.parquet(f"{folder}/{_EMBEDDED}")
        if as_written:
            assigned = spark.read.parquet(literal(f"{folder}/assignments"))
            assigned = assigned.withColumn(FEATURES, quoted(self.steps.features[0]))
        rows = self.rows.labelled(assigned, "prediction")
        summary, centres = self._summary(bundle, rows)
        clusters = Clusters(
            np.array(summary["cluster_sizes"]),
            self.steps.restored(centres),
            self.steps.labels,
            self.mean,
            self.deviation,
        )
        if described := described_columns(options):
            clusters = describe(clusters, model, frame, assigned, described)
        storage.write_table(spark, f"{folder}/centers", *_centres_table(clusters))
        bundle.save(spark, f"{folder}/model")
        # The mixture does not depend on the columns' units, so neither should its picture.
        rescale = options.algorithm == "em" and self.steps.mean is None and not self.steps.is_vector
        points, labels = rows.sample(_PLOTTED_ROWS, 0, "prediction")
        means = bundle.model._fitted.components.means
        page = fit_report(summary, clusters, means, points, labels, standardize=rescale)
        files.write_text(f"{folder}/report.html", page)
        files.write_text(f"{folder}/summary.json", json.dumps(summary, indent=1))
        return summary, clusters

    def _summary(self, bundle: Bundle, rows: Rows) -> tuple[dict[str, Any], Array]:
        """Also the centres, before any projection."""
        totals, centres = bundle.model._totals, bundle.model._fitted.components.means
        kmeans = self.options.algorithm == "kmeans"
        summary: dict[str, Any] = {
            "k": len(centres),
            "rows": totals.rows,
            "rows_skipped": totals.rows_skipped,
            "cells_imputed": sum(self.imputed.values()),
            "imputed": self.imputed,
            "distinct_rows": totals.distinct_rows,
            "total_weight": totals.weight,
            "algorithm": self.options.algorithm,
            "k_inferred": self.options.k is None,
            "features": self.steps.features,
            "dimension": centres.shape[1],
            "inference": totals.inference,
            "embedding_model": (self.steps.embedding or {}).get("model"),
            "warm_start": self.options.warm_start,
            "training_cost" if kmeans else "log_likelihood": totals.objective,
            "sampler": totals.sampler,
            "recall": totals.recall,
            "iterations": len(totals.history),
            "converged": totals.converged,
        }
        if bundle.projection:
            cosine = bundle.model._fitted.coordinates.cosine
            centres = rows.centres(len(centres), "prediction", cosine)
            summary["distortion"] = bundle.projection.distortion
            if kmeans:
                summary["projected_cost"] = totals.objective
                summary["training_cost"] = rows.cost(centres, "prediction", cosine)
        return summary | {"history": totals.history, "cluster_sizes": totals.sizes}, centres


def _centres_table(clusters: Clusters) -> tuple[pa.Table, str]:
    """And its schema."""
    numbers = np.arange(len(clusters.sizes), dtype=np.int32)
    columns = {"cluster": numbers, "size": clusters.sizes, "center": list_array(clusters.centres)}
    schema = "cluster int, size long, center array<double>"
    if clusters.words is not None:
        for name, lists in (("words", clusters.words), ("examples", clusters.examples)):
            columns[name] = pa.array(
                [lists.get(c, []) for c in numbers.tolist()], pa.list_(pa.string())
            )
            schema += f", {name} array<string>"
    return pa.table(columns), schema
