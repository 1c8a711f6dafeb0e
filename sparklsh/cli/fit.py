"""`sparklsh fit`"""

import argparse
import json
import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh.arrays import Array
from sparklsh.cli.bundle import PROJECTED, Bundle, labelled, projected
from sparklsh.cli.inputs import holds_vectors, naming, open_input
from sparklsh.engine.store import storage
from sparklsh.engine.features import list_array, require_absent
from sparklsh.engine.store.filesystem import FileSystem
from sparklsh.engine.moments import Rows
from sparklsh.engine.spark_data import Source
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.files.output import Output
from sparklsh.files.preprocessing import (
    FEATURES,
    Preprocessing,
    check_cells,
    stable_scaling,
    warn_of_ids,
)
from sparklsh.hashing.projection import safe_dimension
from sparklsh.ml.clustering import ClusteringEstimator
from sparklsh.ml.kmeans import LSHKMeans
from sparklsh.ml.mixture import LSHGaussianMixture
from sparklsh.ml.projection import DEFAULT_EPS, RandomProjection, RandomProjectionModel
from sparklsh.report.clusters import Clusters, shorten
from sparklsh.report.reports import fit_report

log = logging.getLogger("sparklsh")

ENTRIES = ("model", "assignments", "centers", "report.html", "summary.json")
CHECKPOINT = "_sparklsh_checkpoint"
_PLOTTED_ROWS = 4000
_WIDEST_STANDARDIZED = 20_000


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    files, estimator = file_system(spark), _estimator(options)
    output = Output(files, options.output, ENTRIES, options.overwrite, [options.input])
    earlier = Bundle.load(spark, options.warm_start) if options.warm_start else None
    columns = open_input(spark, options, earlier.preprocessing.width if earlier else None)
    require_absent(columns.table.frame, ["prediction"])
    features = _choose_features(columns, options, earlier)
    frame = columns.with_features(features, FEATURES).persist()
    try:
        job = _Fit(frame, columns, features, options, earlier)
        bundle, assigned = job.fit(estimator.setCheckpointDir(output / CHECKPOINT))
        with output.staged() as folder:
            summary, clusters = job.write(bundle, assigned, folder)
    except InputError as error:
        raise naming(error, features) from None
    finally:
        frame.unpersist()
    files.delete(output / CHECKPOINT)
    skipped = f" ({summary['rows_skipped']:,} skipped)" if summary["rows_skipped"] else ""
    print(f"{summary['k']:,} clusters in {summary['rows']:,} rows{skipped}\n{clusters.table()}")
    print(f"Results are in {options.output}; open {output / 'report.html'}")


def _estimator(options: argparse.Namespace) -> ClusteringEstimator:
    kmeans = options.algorithm == "kmeans"
    for flag in ("covariance",) if kmeans else ("distance", "max_radius"):
        if getattr(options, flag) is not None:
            raise InputError(
                f"--{flag.replace('_', '-')} needs --algorithm {'em' if kmeans else 'kmeans'}"
            )
    estimator = (
        LSHKMeans(distanceMeasure=options.distance, maxRadius=options.max_radius)
        if kmeans
        else LSHGaussianMixture(covarianceType=options.covariance)
    )
    return estimator.setParams(
        k=options.k,
        maxK=options.max_k,
        alpha=options.alpha,
        sampler=options.sampler,
        targetRecall=options.target_recall,
        maxIter=options.max_iter,
        tol=options.tol,
        seed=options.seed,
        handleInvalid=options.on_invalid,
        weightCol=options.weight,
    )


def _choose_features(
    columns: Columns, options: argparse.Namespace, earlier: Bundle | None
) -> list[str]:
    reserved = [options.weight] if options.weight else []
    named = options.features or (earlier.preprocessing.features if earlier else None)
    features = columns.choose_features(named, (options.exclude or []) + reserved)
    if earlier and sorted(map(str.lower, features)) != sorted(
        map(str.lower, earlier.preprocessing.features)
    ):
        raise InputError(
            f"the warm start was fitted on {', '.join(earlier.preprocessing.features)}, not on "
            f"{', '.join(features)}"
        )
    unused = [name for name in columns.table.frame.columns if name not in features + reserved]
    for title, names in (("Features", features), ("Not used", unused)):
        if names:
            print(
                f"{title}: {', '.join(shorten(name) for name in names[:50])}"
                + (f", and {len(names) - 50:,} more" if names[50:] else ""),
                flush=True,
            )
    return earlier.preprocessing.features if earlier else features


class _Fit:
    def __init__(
        self,
        frame: DataFrame,
        columns: Columns,
        features: list[str],
        options: argparse.Namespace,
        earlier: Bundle | None,
    ) -> None:
        self.frame, self.options, self.earlier = frame, options, earlier
        self.skip, is_vector = options.on_invalid == "skip", holds_vectors(columns, features)
        if not is_vector:
            check_cells(frame, columns, features, self.skip)
        self.rows = self._rows_of(frame)
        self.mean, self.deviation = self.rows.mean_and_deviation()
        self.steps = Preprocessing(
            features, is_vector, self.rows.width, projected=options.project is not None
        )
        if not is_vector:
            warn_of_ids(features, np.asarray(self.rows.sample(1000, 0)[0]), self.rows.count)
        if earlier:
            if (
                bool(options.standardize) > (earlier.preprocessing.mean is not None)
                or self.steps.projected > earlier.preprocessing.projected
            ):
                raise InputError(
                    "a warm start keeps its model's preprocessing; drop --standardize and "
                    "--project, or start afresh"
                )
            self.steps = earlier.preprocessing
        elif options.standardize:
            if self.rows.width > _WIDEST_STANDARDIZED:
                raise InputError(
                    "--standardize makes rows dense, and is limited to "
                    f"{_WIDEST_STANDARDIZED:,} features"
                )
            mean, scale = stable_scaling(self.mean, self.deviation)
            self.steps = replace(self.steps, mean=mean, scale=scale)

    def _rows_of(self, frame: DataFrame) -> Rows:
        return Rows.of(Source(frame, FEATURES, self.options.weight, self.skip))

    def _projection(self, frame: DataFrame) -> RandomProjectionModel | None:
        if self.earlier or not self.steps.projected:
            return self.earlier.projection if self.earlier else None
        size = self.options.project or max(
            1, min(safe_dimension(self.rows.count, DEFAULT_EPS), self.rows.width // 2)
        )
        step = RandomProjection(
            inputCol=FEATURES, seed=self.options.seed, handleInvalid=self.options.on_invalid
        )
        model = (step.setEps(size) if size < 1 else step.setDimension(int(size))).fit(frame)
        log.info(
            "projected from %d to %d dimensions; distortion %.3f",
            self.rows.width,
            model.getDimension(),
            model.distortion,
        )
        return model

    def fit(self, estimator: ClusteringEstimator) -> tuple[Bundle, DataFrame]:
        frame = self.steps.standardized(self.frame)
        projection = self._projection(frame)
        frame, column = projected(frame, projection, self.options.on_invalid)
        model = estimator.setParams(
            featuresCol=column, initialModel=self.earlier.model if self.earlier else None
        ).fit(frame)
        bundle = Bundle(model.setCheckpointDir(None), self.steps, projection)
        return bundle, labelled(frame, model, column, self.options.on_invalid).drop(PROJECTED)

    def write(
        self, bundle: Bundle, assigned: DataFrame, folder: str
    ) -> tuple[dict[str, Any], Clusters]:
        spark, files = assigned.sparkSession, file_system(assigned.sparkSession)
        try:
            assigned.persist().drop(FEATURES).write.parquet(f"{folder}/assignments")
            rows = replace(self.rows, source=replace(self.rows.source, frame=assigned))
            summary, centres = self._summary(bundle, rows)
            points, labels = rows.sample(_PLOTTED_ROWS, 0, "prediction")
        finally:
            assigned.unpersist()
        clusters = Clusters(
            np.array(summary["cluster_sizes"]),
            self.steps.restored(centres),
            self.steps.labels,
            self.mean,
            self.deviation,
        )
        table = pa.table(
            {
                "cluster": np.arange(len(centres), dtype=np.int32),
                "size": clusters.sizes,
                "center": list_array(clusters.centres),
            }
        )
        storage.to_frame(
            spark, table, "cluster int, size long, center array<double>"
        ).write.parquet(f"{folder}/centers")
        bundle.save(spark, f"{folder}/model")
        # The mixture does not depend on the columns' units, so neither should its picture.
        rescale = (
            self.options.algorithm == "em" and self.steps.mean is None and not self.steps.is_vector
        )
        files.write_text(
            f"{folder}/report.html",
            fit_report(summary, clusters, points, labels, standardize=rescale),
        )
        files.write_text(f"{folder}/summary.json", json.dumps(summary, indent=1))
        return summary, clusters

    def _summary(self, bundle: Bundle, rows: Rows) -> tuple[dict[str, Any], Array]:
        """Also the centres, before any projection."""
        totals, centres = bundle.model._totals, bundle.model._fitted.components.means
        summary: dict[str, Any] = {
            "k": len(centres),
            "rows": totals.rows,
            "rows_skipped": totals.rows_skipped,
            "distinct_rows": totals.distinct_rows,
            "total_weight": totals.weight,
            "algorithm": self.options.algorithm,
            "k_inferred": self.options.k is None,
            "features": self.steps.features,
            "dimension": centres.shape[1],
            "warm_start": self.options.warm_start,
            "training_cost"
            if self.options.algorithm == "kmeans"
            else "log_likelihood": totals.objective,
            "recall": totals.recall,
            "iterations": len(totals.history),
        }
        if bundle.projection:
            cosine = bundle.model._fitted.coordinates.cosine
            centres = rows.centres(len(centres), "prediction", cosine)
            summary["distortion"] = bundle.projection.distortion
            if self.options.algorithm == "kmeans":
                summary |= {
                    "projected_cost": totals.objective,
                    "training_cost": rows.cost(centres, "prediction", cosine),
                }
        return summary | {"history": totals.history, "cluster_sizes": totals.sizes}, centres
