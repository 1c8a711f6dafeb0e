"""Writes the results of a fit: assignments, centres, the model, the report and the summary."""

import json
import math
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql.pandas.types import from_arrow_type

from sparklsh.arrays import Array
from sparklsh.cli.assignments import Assigned, write_assignments
from sparklsh.cli.describe import describe
from sparklsh.cli.features import FEATURES
from sparklsh.cli.inputs import described_columns
from sparklsh.cli.legend import keep_legend
from sparklsh.cli.options import Flags, fit_command
from sparklsh.cli.preparing import Prepared
from sparklsh.cli.profiling import profile
from sparklsh.cli.report.clusters import Clusters
from sparklsh.cli.report.profiles import Categories, Profiles
from sparklsh.cli.report.reports import fit_report
from sparklsh.cli.saved_model import applied
from sparklsh.errors import without_passwords
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.saved.preparation.steps import Scaling
from sparklsh.saved.preparation.stored import EMBEDDING
from sparklsh.search.hashing.projection import Projection
from sparklsh.spark import storage
from sparklsh.spark.features import list_array
from sparklsh.spark.filesystem import file_system
from sparklsh.spark.jobs.embedding import with_embedding

EMBEDDED = "embedded"
_READING = ("format", "sheet", "encoding", "delimiter", "decimal", "header", "quoting")


def _listing(**fields: pa.DataType) -> pa.DataType:
    return pa.list_(pa.struct({"name": pa.string()} | fields))


# The columns of `centers` that hold a profile. `overall` is the figure of the whole table.
_PROFILE = {
    "medians": _listing(median=pa.float64(), overall=pa.float64()),
    "median_dates": _listing(median=pa.date32(), overall=pa.date32()),
    "categories": _listing(value=pa.string(), share=pa.float64(), overall=pa.float64()),
    "is_sampled": pa.bool_(),
}


def writes_embedded(options: Flags, input_columns: list[str]) -> bool:
    """Say whether the output gets `embedded`. An input that has embeddings needs no copy."""
    return bool(options.embed) and EMBEDDING not in map(str.lower, input_columns)


def write(
    model: ClusteringModel,
    prepared: Prepared,
    options: Flags,
    folder: str,
    cleanup: ExitStack,
) -> tuple[dict[str, Any], Clusters]:
    """Write every entry in the folder, and return the summary and the clusters."""
    spark, preparation = prepared.frame.sparkSession, prepared.preparation
    labeller = applied(model, options.on_invalid, options.prediction_col)
    assigned = write_assignments(labeller, prepared, options, f"{folder}/assignments", cleanup)
    if writes_embedded(options, prepared.frame.columns):
        with_embedding(prepared.frame, FEATURES).write.parquet(f"{folder}/{EMBEDDED}")
    summary, centres = _summary(model, prepared, options, assigned)
    sizes = np.array(summary["cluster_sizes"])
    centres = preparation.unscaled(centres)
    names = preparation.feature_names
    moments = assigned.moments
    quiet = [c["cluster"] for c in summary["changes"] or [] if c["status"] == "quiet"]
    clusters = Clusters(
        sizes,
        centres,
        names,
        moments.mean,
        moments.deviation,
        profiles=profile(assigned.frame, sizes, quiet, prepared, options),
        owners=preparation.owners if preparation.kind == "numbers" else None,
    )
    if described := described_columns(options):
        clusters = describe(clusters, labeller, prepared.frame, assigned.frame, described)
    storage.write_table(spark, f"{folder}/centers", *_centres_table(clusters))
    clusters = keep_legend(model, clusters)
    model.save(f"{folder}/model")
    # The mixture does not depend on the columns' units, so neither should its picture.
    has_own_units = preparation.kind == "numbers" and not preparation.step(Scaling)
    rescale = options.algorithm == "em" and has_own_units
    points, labels = assigned.sample()
    means = model._fitted.components.means
    unscaled = preparation.unscaled(points) if isinstance(points, np.ndarray) else None
    page = fit_report(
        summary, clusters, means, points, labels, standardize=rescale, unscaled=unscaled
    )
    files = file_system(spark)
    files.write_text(f"{folder}/report.html", page)
    files.write_text(f"{folder}/summary.json", json.dumps(summary, indent=1))
    return summary, clusters


def _summary(
    model: ClusteringModel, prepared: Prepared, options: Flags, assigned: Assigned
) -> tuple[dict[str, Any], Array]:
    """Return the summary, and the centres before any projection."""
    embedder = prepared.preparation.embedder
    totals, centres = model._totals, model._fitted.components.means
    inference = totals.inference
    if inference:
        inference = _with_commands(inference, model.getAlpha(), options, prepared.frame.columns)
    kmeans = options.algorithm == "kmeans"
    summary: dict[str, Any] = {
        "k": len(centres),
        "rows": totals.rows,
        "rows_skipped": totals.rows_skipped,
        "rows_stray": model.summary.rows_stray,
        "cells_imputed": sum(prepared.imputed.values()),
        "imputed": prepared.imputed,
        "distinct_rows": totals.distinct_rows,
        "total_weight": totals.weight,
        "algorithm": options.algorithm,
        "k_inferred": model.getK() is None,
        "features": prepared.features,
        "logged": prepared.preparation.logged,
        "dimension": centres.shape[1],
        "inference": inference,
        "embedding_model": embedder and embedder.model,
        "warm_start": options.warm_start and without_passwords(options.warm_start),
        "training_cost" if kmeans else "log_likelihood": totals.objective,
        "sampler": totals.sampler,
        "recall": totals.recall,
        "iterations": len(totals.history),
        "converged": totals.converged,
    }
    if projection := prepared.preparation.step(Projection):
        cosine = model._fitted.space.cosine
        centres = assigned.rows.centres(len(centres), cosine=cosine)
        summary["distortion"] = projection.distortion
        if kmeans:
            summary["projected_cost"] = totals.objective
            summary["training_cost"] = assigned.rows.cost(centres, cosine=cosine)
        centres[np.array(totals.sizes) == 0] = np.nan  # a projection cannot be undone
    summary |= {"history": totals.history, "cluster_sizes": totals.sizes}
    return summary | {"changes": model.summary.changes}, centres


def _with_commands(
    inference: dict[str, Any], alpha: float, options: Flags, input_columns: list[str]
) -> dict[str, Any]:
    """Give each inferred level the command that fits it. For the present one, that is None."""
    output = options.output.rstrip("/")
    if writes_embedded(options, input_columns):  # so that the texts need not be embedded again
        options = options.replace(input=f"{output}/{EMBEDDED}", **dict.fromkeys(_READING))

    def command(level: dict[str, Any]) -> str | None:
        if level["alpha"] == alpha:
            return None
        return fit_command(options.replace(alpha=level["alpha"], output=f"{output}-{level['k']}"))

    levels = [level | {"command": command(level)} for level in inference["levels"]]
    if options.warm_start:  # it keeps its model's clusters, so no alpha would give another level
        levels = [level for level in levels if not level["command"]]
    return inference | {"levels": levels}


def _centres_table(clusters: Clusters) -> tuple[pa.Table, str]:
    """Return the table `centers`, and its schema."""
    numbers = np.arange(len(clusters.sizes), dtype=np.int32)
    columns = {"cluster": numbers, "size": clusters.sizes, "center": list_array(clusters.centres)}
    schema = "cluster int, size long, center array<double>"
    if clusters.words is not None:
        for name, lists in (("words", clusters.words), ("examples", clusters.examples)):
            columns[name] = pa.array(
                [lists.get(c, []) for c in numbers.tolist()], pa.list_(pa.string())
            )
            schema += f", {name} array<string>"
    if profiles := clusters.profiles:
        entries = [_profile_entries(profiles, c) for c in numbers.tolist()]
        for name, kind in _PROFILE.items():
            columns[name] = pa.array([entry.get(name) for entry in entries], kind)
            schema += f", {name} {from_arrow_type(kind).simpleString()}"
    return pa.table(columns), schema


def _profile_entries(profiles: Profiles, cluster: int) -> dict[str, Any]:
    """Give a cluster's cell in each column of _PROFILE, unless it has no profile."""
    if (place := profiles.places.get(cluster)) is None:
        return {}
    medians, dates, categories = [], [], []
    for column in profiles.columns:
        if isinstance(column, Categories):
            for code, share in column.common(place).items():
                categories.append((column.name, column.values[code], share, column.overall[code]))
        elif math.isnan(own := column.own[place]):
            continue
        elif column.kind == "date":
            dates.append((column.name, math.floor(own), math.floor(column.overall)))
        else:
            medians.append((column.name, own, column.overall))
    cells = medians, dates, categories, cluster in profiles.sampled
    return dict(zip(_PROFILE, cells, strict=True))
