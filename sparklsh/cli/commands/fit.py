"""`sparklsh fit`, which `update` and `nightly` run too."""

import argparse
from collections import Counter
from contextlib import ExitStack
from typing import Any

from pyspark.sql import SparkSession

from sparklsh import progress
from sparklsh.cli import results
from sparklsh.cli.bundle import (
    for_this_run,
    handling,
    invalid_handling,
    load_model,
    preparation_of,
    require_free_prediction,
)
from sparklsh.cli.features import (
    FEATURES,
    features_of_model,
    has_columns,
    named_embedder,
    naming,
    open_for_model,
)
from sparklsh.cli.inputs import announce, choose_features, open_input
from sparklsh.cli.options import MODEL_FLAGS, as_fit
from sparklsh.cli.output import Output
from sparklsh.cli.preparing import Prepared, prepare
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.report.clusters import Clusters
from sparklsh.cli.report.reports import ROUTES
from sparklsh.errors import InputError, without_passwords
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.ml.estimator import ClusteringEstimator
from sparklsh.ml.kmeans import LSHKMeans, LSHKMeansModel
from sparklsh.ml.mixture import LSHGaussianMixture
from sparklsh.model.settings import WIDE
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.stored import HASH
from sparklsh.spark.features import find_field
from sparklsh.spark.filesystem import discard, file_system
from sparklsh.spark.jobs.embedding import Origin

ENTRIES = ("model", "assignments", "centers", "report.html", "summary.json")
CHECKPOINT = "_sparklsh_checkpoint"


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    files, options = file_system(spark), as_fit(options)
    earlier = load_model(spark, options.warm_start) if options.warm_start else None
    fitted = preparation_of(earlier) if earlier else None
    _settle_defaults(options, earlier)
    estimator = _estimator(options)
    inputs, optional = [options.input], (results.EMBEDDED,)
    output = Output(files, options.output, ENTRIES, options.overwrite, inputs, optional)
    progress.stage("reading")
    columns = open_for_model(spark, options, fitted) if fitted else open_input(spark, options)
    if earlier:
        features, embedder = _earlier_features(columns, options, earlier)
    else:
        features, embedder = _new_features(columns, options)
    announce(columns, options, features)
    require_free_prediction(columns.sheet, options)
    if results.writes_embedded(options, columns.sheet.columns):
        output.include(results.EMBEDDED)
    with ExitStack() as cleanup, naming(features):
        prepared = prepare(spark, columns, features, embedder, options, fitted, cleanup)
        if earlier and options.update:
            model = _updated(earlier, prepared, options)
        else:
            # A small table is fitted sooner than its checkpoints would be written.
            checkpoints = None if columns.table.is_small else output / CHECKPOINT
            model = _fitted(estimator.setCheckpointDir(checkpoints), earlier, prepared, options)
        model = model._prepared_by(prepared.preparation)
        model._assign(featuresCol=None, checkpointDir=None)
        progress.stage("writing")
        with output.staged() as folder:
            summary, clusters = results.write(model, prepared, options, folder, cleanup)
    discard(files, output / CHECKPOINT)
    _tell(summary, clusters)
    progress.say(
        without_passwords(f"Results are in {options.output}; open {output / 'report.html'}")
    )


def _tell(summary: dict[str, Any], clusters: Clusters) -> None:
    counts = {
        "skipped": summary["rows_skipped"],
        "far from every cluster, which moved no centre": summary["rows_stray"],
        "cells imputed": summary["cells_imputed"],
    }
    notes = [f"{count:,} {what}" for what, count in counts.items() if count]
    progress.say(
        f"{summary['k']:,} clusters in {summary['rows']:,} rows"
        + f" ({', '.join(notes)})" * bool(notes)
    )
    progress.say(f"{clusters.table()}\nSampler: {summary['sampler']}")
    if changes := summary["changes"]:
        statuses = Counter(change["status"] for change in changes)
        progress.say(f"New: {statuses['new']:,}. Quiet: {statuses['quiet']:,}")
    if inference := summary["inference"]:
        progress.say(_other_levels(summary["k"], inference))


def _other_levels(k: int, inference: dict[str, Any]) -> str:
    others = [
        f"{o['k']:,} with --alpha {o['alpha']:g}" for o in inference["levels"] if o["command"]
    ]
    found = f"Found as {ROUTES[inference['route']]}" if k > 1 else "The rows show no clear clusters"
    return f"{found}. Other numbers of clusters: {', '.join([*others, 'any with --k'])}"


def _settle_defaults(options: argparse.Namespace, earlier: ClusteringModel | None) -> None:
    """Unless a flag says otherwise, a warm start keeps its algorithm, and texts get k-means."""
    fitted = preparation_of(earlier) if earlier else None
    if fitted and fitted.embedder:
        options.embed = options.embed or fitted.names
        if options.embedding_prompt not in (None, fitted.embedder.prompt):
            raise InputError("a warm start keeps its model's prompt; drop --embedding-prompt")
    elif earlier and options.embed:
        raise InputError("the warm start was not fitted with --embed; drop it, or start afresh")
    for_mixture = (options.covariance, options.rank, options.join_modes) != (None,) * 3
    was_kmeans = isinstance(earlier, LSHKMeansModel) if earlier else None
    is_kmeans = bool(options.embed) if was_kmeans is None else was_kmeans
    options.algorithm = options.algorithm or ("kmeans" if is_kmeans and not for_mixture else "em")
    if options.embed and options.algorithm == "kmeans" and not was_kmeans:
        options.distance = options.distance or "cosine"
    if fitted and options.on_invalid is None:
        options.on_invalid = invalid_handling(fitted, None)
    if earlier and options.update and was_kmeans != (options.algorithm == "kmeans"):
        raise InputError("an update keeps its model's algorithm; to change it, start afresh")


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


def _new_features(
    columns: Columns, options: argparse.Namespace
) -> tuple[list[str], Embedder | None]:
    """Choose the columns to cluster, and give the embedder if those are texts."""
    features = choose_features(columns, options)
    origin = Origin.of(find_field(columns.sheet, features[0]))
    if origin and not options.features and has_columns(columns, [*origin.columns, HASH]):
        # Stored embeddings stand for their texts, which may have been edited since.
        return origin.columns, origin.embedder
    return features, named_embedder(options)


def _earlier_features(
    columns: Columns, options: argparse.Namespace, earlier: ClusteringModel
) -> tuple[list[str], Embedder | None]:
    """Take the earlier model's columns, and refuse flags that name others."""
    if (weight := earlier.getWeightCol()) in columns.sheet.columns:
        options.weight = options.weight or weight
    fitted, embedder = features_of_model(columns, preparation_of(earlier), options.embedding_model)
    if options.embed and not embedder:  # the table has only the texts' vectors
        options.embed = options.embedding_model = options.embedding_prompt = None
    features = choose_features(columns, options, fitted)
    if sorted(map(str.lower, features)) != sorted(map(str.lower, fitted)):
        raise InputError(
            f"the warm start was fitted on {', '.join(fitted)}, not on {', '.join(features)}"
        )
    return [find_field(columns.sheet, name).name for name in fitted], embedder


def _updated(
    model: ClusteringModel, prepared: Prepared, options: argparse.Namespace
) -> ClusteringModel:
    model = model._prepared_by(for_this_run(prepared.preparation, options.on_invalid))
    model._assign(
        featuresCol=FEATURES,
        weightCol=options.weight or model.getWeightCol(),
        handleInvalid=handling(options.on_invalid),
    )
    return model.update(prepared.frame)


def _fitted(
    estimator: ClusteringEstimator,
    start: ClusteringModel | None,
    prepared: Prepared,
    options: argparse.Namespace,
) -> ClusteringModel:
    if options.algorithm == "em" and options.covariance is None:
        # Wide rows cannot afford full covariances, but two samplers exist only for those.
        is_wide = prepared.dimension > WIDE and options.sampler not in ("bounds", "collisions")
        has_its_own = isinstance(start, estimator._model_class)
        if options.rank is not None or (is_wide and not has_its_own):
            estimator.setParams(covarianceType="lowrank")
            progress.say(
                f"Covariances: lowrank, for {prepared.dimension:,} features (--covariance-type "
                "names another)"
            )
    estimator.setParams(featuresCol=FEATURES, initialModel=start)
    preparation = for_this_run(prepared.preparation, options.on_invalid)
    return estimator._fit_prepared(prepared.frame, preparation)
