"""`sparklsh fit`, which `update` and `nightly` run too."""

import argparse
from collections import Counter
from contextlib import ExitStack
from typing import Any

from pyspark.sql import SparkSession

from sparklsh import progress
from sparklsh.cli import results
from sparklsh.cli.bundle import Bundle, handling
from sparklsh.cli.features import EMBEDDING, named_embedder, naming, ready_vectors
from sparklsh.cli.inputs import announce, choose_features, open_input
from sparklsh.cli.options import MODEL_FLAGS, as_fit
from sparklsh.cli.preparing import Prepared
from sparklsh.engine.features import require_absent
from sparklsh.engine.store.filesystem import discard, file_system
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.files.output import Output
from sparklsh.formats.preprocessing import Preprocessing
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.ml.estimator import ClusteringEstimator
from sparklsh.ml.kmeans import LSHKMeans, LSHKMeansModel
from sparklsh.ml.mixture import LSHGaussianMixture
from sparklsh.problem.settings import WIDE
from sparklsh.report.clusters import Clusters
from sparklsh.report.reports import ROUTES

ENTRIES = ("model", "assignments", "centers", "report.html", "summary.json")
CHECKPOINT = "_sparklsh_checkpoint"


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    files, options = file_system(spark), as_fit(options)
    earlier = Bundle.load(spark, options.warm_start) if options.warm_start else None
    _settle_defaults(options, earlier)
    estimator = _estimator(options)
    output = Output(files, options.output, ENTRIES, options.overwrite, [options.input])
    progress.stage("reading")
    columns = open_input(spark, options, earlier.preprocessing if earlier else None)
    features = _features(columns, options, earlier)
    require_absent(columns.sheet, ["prediction", *[EMBEDDING] * bool(options.embed)])
    if options.embed:
        entries = (results.EMBEDDED, *ENTRIES)
        output = Output(files, options.output, entries, options.overwrite, [options.input])
    with ExitStack() as cleanup, naming(features):
        prepared = Prepared(spark, columns, features, options, earlier, cleanup)
        if earlier and options.update:
            model = _updated(earlier.model, prepared)
        else:
            # A small table is fitted sooner than its checkpoints would be written.
            checkpoints = None if columns.table.is_small else output / CHECKPOINT
            model = _fitted(estimator.setCheckpointDir(checkpoints), prepared)
        bundle = Bundle(model.setCheckpointDir(None), prepared.steps, prepared.projection)
        progress.stage("writing")
        with output.staged() as folder:
            summary, clusters = results.write(bundle, prepared, folder, cleanup)
    discard(files, output / CHECKPOINT)
    _tell(summary, clusters)
    progress.say(f"Results are in {options.output}; open {output / 'report.html'}")


def _tell(summary: dict[str, Any], clusters: Clusters) -> None:
    notes = [f"{summary['rows_skipped']:,} skipped"] * bool(summary["rows_skipped"])
    notes += [f"{summary['cells_imputed']:,} cells imputed"] * bool(summary["cells_imputed"])
    progress.say(
        f"{summary['k']:,} clusters in {summary['rows']:,} rows"
        + f" ({', '.join(notes)})" * bool(notes)
    )
    progress.say(f"{clusters.table()}\nSampler: {summary['sampler']}")
    if changes := summary["changes"]:
        counts = Counter(change["status"] for change in changes)
        progress.say(f"New: {counts['new']:,}. Quiet: {counts['quiet']:,}")
    if inference := summary["inference"]:
        progress.say(_other_levels(summary["k"], inference))


def _other_levels(k: int, inference: dict[str, Any]) -> str:
    others = [
        f"{o['k']:,} with --alpha {o['alpha']:g}" for o in inference["levels"] if o["command"]
    ]
    found = f"Found as {ROUTES[inference['route']]}" if k > 1 else "The rows show no clear clusters"
    return f"{found}. Other numbers of clusters: {', '.join([*others, 'any with --k'])}"


def _settle_defaults(options: argparse.Namespace, earlier: Bundle | None) -> None:
    """Unless a flag says otherwise, a warm start keeps its algorithm, and texts get k-means."""
    if earlier and earlier.preprocessing.embedding:
        options.embed = options.embed or earlier.preprocessing.features
        if options.embedding_prompt not in (None, earlier.preprocessing.embedding["prompt"]):
            raise InputError("a warm start keeps its model's prompt; drop --embedding-prompt")
    elif earlier and options.embed:
        raise InputError("the warm start was not fitted with --embed; drop it, or start afresh")
    for_mixture = (options.covariance, options.rank, options.join_modes) != (None,) * 3
    was_kmeans = isinstance(earlier.model, LSHKMeansModel) if earlier else None
    is_kmeans = bool(options.embed) if was_kmeans is None else was_kmeans
    options.algorithm = options.algorithm or ("kmeans" if is_kmeans and not for_mixture else "em")
    if options.embed and options.algorithm == "kmeans" and not was_kmeans:
        options.distance = options.distance or "cosine"
    if earlier and options.on_invalid is None:
        options.on_invalid = earlier.on_invalid(None)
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


def _features(columns: Columns, options: argparse.Namespace, earlier: Bundle | None) -> list[str]:
    fitted = earlier.preprocessing.features if earlier else None
    if earlier and (weight := earlier.model.getWeightCol()) in columns.sheet.columns:
        options.weight = options.weight or weight
    if _take_ready_vectors(columns, options, earlier):
        fitted = None
    features = choose_features(columns, options, fitted)
    if fitted and sorted(map(str.lower, features)) != sorted(map(str.lower, fitted)):
        raise InputError(
            f"the warm start was fitted on {', '.join(fitted)}, not on {', '.join(features)}"
        )
    announce(columns, options, features)
    return fitted or features


def _take_ready_vectors(
    columns: Columns, options: argparse.Namespace, earlier: Bundle | None
) -> bool:
    """If the table has the texts' vectors already, those become the features."""
    steps, embedder = Preprocessing(options.embed, True, 0), named_embedder(options)
    if earlier:
        steps = earlier.preprocessing
        embedder = steps.embedder_at(options.embedding_model)
    if not embedder or not (ready := ready_vectors(columns, steps, embedder)):
        return False
    if options.embed[0] in columns.sheet.columns:
        options.describe = options.describe or options.embed[0]
    options.features, options.exclude = [ready], None
    options.embed = options.embedding_model = options.embedding_prompt = None
    return True


def _updated(model: ClusteringModel, prepared: Prepared) -> ClusteringModel:
    options = prepared.options
    inputs = {"featuresCol": prepared.column, "handleInvalid": handling(options.on_invalid)}
    weight = options.weight or model.getWeightCol()
    return model.copy()._assign(weightCol=weight, **inputs).update(prepared.taken)


def _fitted(estimator: ClusteringEstimator, prepared: Prepared) -> ClusteringModel:
    options, start = prepared.options, prepared.earlier.model if prepared.earlier else None
    if options.algorithm == "em" and options.covariance is None:
        # Wide rows cannot afford full covariances, but two samplers exist only for those.
        is_wide = prepared.width > WIDE and options.sampler not in ("bounds", "collisions")
        has_its_own = isinstance(start, estimator._model_class)
        if options.rank is not None or (is_wide and not has_its_own):
            estimator.setParams(covarianceType="lowrank")
            progress.say(
                f"Covariances: lowrank, for {prepared.width:,} features (--covariance-type names "
                "another)"
            )
    return estimator.setParams(featuresCol=prepared.column, initialModel=start).fit(prepared.taken)
