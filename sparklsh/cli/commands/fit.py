"""`sparklsh fit` reads a table, fits it and writes the results. `update` and `nightly` run it."""

from contextlib import ExitStack
from typing import Any

from pyspark.sql import SparkSession

from sparklsh import progress
from sparklsh.cli import results
from sparklsh.cli.features import FEATURES, has_columns, named_embedder, naming, require_free
from sparklsh.cli.inputs import announce, choose_features, open_input
from sparklsh.cli.legend import legend_of
from sparklsh.cli.options import ALGORITHMS, Flags
from sparklsh.cli.output import Output
from sparklsh.cli.preparing import Prepared, prepare
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.report.changes import changes_table
from sparklsh.cli.report.clusters import Clusters, cluster_count
from sparklsh.cli.report.reports import ROUTES, WARM_LEVELS, promised_k
from sparklsh.cli.saved_model import (
    features_of_model,
    for_this_run,
    handling,
    invalid_handling,
    load_model,
    open_for_model,
    preparation_of,
)
from sparklsh.errors import InputError, without_passwords
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.ml.estimator import ClusteringEstimator
from sparklsh.ml.kmeans import LSHKMeans, LSHKMeansModel
from sparklsh.ml.mixture import LSHGaussianMixture
from sparklsh.model.settings import WIDE
from sparklsh.options import KMEANS, MIXTURE
from sparklsh.saved.folders import discard
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.stored import HASH
from sparklsh.spark.features import find_field
from sparklsh.spark.filesystem import file_system
from sparklsh.spark.jobs.embedding import Origin

ENTRIES = ("model", "assignments", "centers", "report.html", "summary.json")
CHECKPOINT = "_sparklsh_checkpoint"


def run(spark: SparkSession, options: Flags) -> None:
    files = file_system(spark)
    earlier = load_model(spark, options.warm_start) if options.warm_start else None
    if earlier:
        options = _with_earlier_defaults(options, earlier)
    options = _with_algorithm(options, earlier)
    estimator = _estimator(options)
    output = Output(
        files, options.output, ENTRIES, options.overwrite, [options.input], (results.EMBEDDED,)
    )

    progress.stage("reading")
    earlier_preparation = None
    if earlier:
        earlier_preparation = preparation_of(earlier)
        columns = open_for_model(spark, options, earlier_preparation)
        wanted, embedder = features_of_model(columns, earlier_preparation, options.embedding_model)
        options = _for_table(options, columns, earlier, embedder)
        features = _same_features(columns, options, wanted)
    else:
        columns = open_input(spark, options)
        features, embedder = _new_features(columns, options)
    announce(columns, options, features)
    require_free(columns, options.prediction_col, "--prediction-col")
    if results.writes_embedded(options, columns.rows.columns):
        output.include(results.EMBEDDED)

    with ExitStack() as cleanup, naming(features):
        prepared = prepare(
            spark, columns, features, embedder, options, earlier_preparation, cleanup
        )
        if earlier and options.update:
            model = _updated(earlier, prepared, options)
        else:
            # A small table is fitted sooner than a checkpoint is saved.
            if not columns.table.is_small:
                estimator.setCheckpointDir(output / CHECKPOINT)
            model = _fitted(estimator, earlier, prepared, options)
        prepared = prepared.of_width(model._fitted.components.dimension)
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


def _with_earlier_defaults(options: Flags, earlier: ClusteringModel) -> Flags:
    """Take the texts to embed, and the handling of invalid rows, from the warm start's model."""
    preparation = preparation_of(earlier)
    if preparation.embedder:
        if options.embedding_prompt not in (None, preparation.embedder.prompt):
            raise InputError("a warm start keeps its model's prompt; drop --embedding-prompt")
        options = options.replace(embed=options.embed or preparation.names)
    elif options.embed:
        raise InputError("the warm start was not fitted with --embed; drop it, or start afresh")
    return options.replace(on_invalid=options.on_invalid or invalid_handling(preparation, None))


def _with_algorithm(options: Flags, earlier: ClusteringModel | None) -> Flags:
    """Choose the algorithm. Unless flags differ, a warm start keeps its own; texts get k-means."""
    was_kmeans = isinstance(earlier, LSHKMeansModel)
    suits_kmeans = was_kmeans if earlier else bool(options.embed)
    has_mixture_flags = any(name not in KMEANS for name in options.params(MIXTURE))
    algorithm = options.algorithm or ("kmeans" if suits_kmeans and not has_mixture_flags else "em")
    if earlier and options.update and was_kmeans != (algorithm == "kmeans"):
        raise InputError("an update keeps its model's algorithm; to change it, start afresh")
    if options.embed and algorithm == "kmeans" and not was_kmeans:
        options = options.replace(distance=options.distance or "cosine")
    return options.replace(algorithm=algorithm)


def _estimator(options: Flags) -> ClusteringEstimator:
    """Make the estimator that the flags describe, and refuse those of the other algorithm."""
    own = ALGORITHMS[options.algorithm]
    for algorithm, table in ALGORITHMS.items():
        for name in options.params(table):
            if name not in own:
                raise InputError(f"{table[name].flag} needs --algorithm {algorithm}")
    kind = LSHKMeans if options.algorithm == "kmeans" else LSHGaussianMixture
    return kind(handleInvalid=handling(options.on_invalid), **options.params(own))


def _new_features(columns: Columns, options: Flags) -> tuple[list[str], Embedder | None]:
    """Choose the columns to cluster, and give the embedder if those are texts."""
    features = choose_features(columns, options)
    origin = Origin.of(find_field(columns.rows, features[0]))
    if origin and not options.features and has_columns(columns, [*origin.columns, HASH]):
        # Stored embeddings stand for their texts, which may have been edited since.
        return origin.columns, origin.embedder
    return features, named_embedder(options)


def _for_table(
    options: Flags, columns: Columns, earlier: ClusteringModel, embedder: Embedder | None
) -> Flags:
    """Adapt a warm start's flags to the columns that this table has."""
    if not options.weight and earlier.getWeightCol() in columns.rows.columns:
        options = options.replace(weight=earlier.getWeightCol())
    if options.embed and not embedder:  # the table has only the texts' vectors
        options = options.replace(embed=None, embedding_model=None, embedding_prompt=None)
    return options


def _same_features(columns: Columns, options: Flags, wanted: list[str]) -> list[str]:
    """Find a warm start's columns in the table, and refuse flags that name others."""
    features = choose_features(columns, options, wanted)
    if sorted(map(str.lower, features)) != sorted(map(str.lower, wanted)):
        raise InputError(
            f"the warm start was fitted on {', '.join(wanted)}, not on {', '.join(features)}"
        )
    return [find_field(columns.rows, name).name for name in wanted]


def _updated(model: ClusteringModel, prepared: Prepared, options: Flags) -> ClusteringModel:
    model = model._prepared_by(for_this_run(prepared.preparation, options.on_invalid))
    model._assign(
        featuresCol=FEATURES,
        weightCol=options.weight or model.getWeightCol(),
        handleInvalid=handling(options.on_invalid),
    )
    model._legend = legend_of(model)
    return model.update(prepared.frame)


def _fitted(
    estimator: ClusteringEstimator,
    start: ClusteringModel | None,
    prepared: Prepared,
    options: Flags,
) -> ClusteringModel:
    if options.algorithm == "em" and options.covariance_type is None:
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


def _tell(summary: dict[str, Any], clusters: Clusters) -> None:
    """Say on the terminal what was found."""
    found = f"{cluster_count(summary['k'])} in {summary['rows']:,} rows"
    counts = {
        "skipped": summary["rows_skipped"],
        "far from every cluster, which moved no centre": summary["rows_stray"],
        "cells imputed": summary["cells_imputed"],
    }
    if notes := [f"{count:,} {what}" for what, count in counts.items() if count]:
        found += f" ({', '.join(notes)})"
    progress.say(found)
    changes = summary["changes"]
    progress.say(changes_table(changes, clusters) if changes else clusters.table())
    progress.say(f"Sampler: {summary['sampler']}")
    if inference := summary["inference"]:
        progress.say(
            WARM_LEVELS if summary["warm_start"] else _other_levels(summary["k"], inference)
        )


def _other_levels(k: int, inference: dict[str, Any]) -> str:
    others = [level for level in inference["levels"] if level["command"]]
    ways = [f"{promised_k(level)} with --alpha {level['alpha']:g}" for level in others]
    found = f"Found as {ROUTES[inference['route']]}"
    # One cluster says nothing about the rows if a lower --alpha asked for it.
    if k == 1 and all(level["alpha"] != 1 for level in others):
        found = "The rows show no clear clusters"
    return f"{found}. Other numbers of clusters: {', '.join([*ways, 'any with --k'])}"
