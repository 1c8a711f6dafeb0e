"""Write the reports of `fit` and `cocluster`."""

from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.cli.report import catalogue, plots
from sparklsh.cli.report.catalogue import LARGEST
from sparklsh.cli.report.clusters import Clusters, cluster_count, shorten
from sparklsh.cli.report.page import Page
from sparklsh.search.hashing.projection import Matrix, RandomMatrix

ROUTES = {"modes": "Gaussian modes", "communities": "communities of fine clusters"}
# Each status after an update: its title, and what its clusters are ranked by.
_CHANGES = {
    "new": ("New clusters", "rows"),
    "quiet": ("Quiet clusters, which got few rows and stay where they were", "rows"),
    "going on": ("Clusters that go on, by how far they moved", "moved"),
}
_WIDEST_PLOTTED = 1024  # wider rows are projected at random first
_MOST_NAMED = 30  # features in the opening paragraph


def fit_report(
    summary: dict[str, Any],
    clusters: Clusters,
    centres: Array,
    points: Matrix,
    labels: Array,
    *,
    standardize: bool,
) -> str:
    """Return the page, given the model's own centres (k, d') and some rows (n, d) with labels."""
    k = len(clusters.sizes)
    is_kmeans = summary["algorithm"] == "kmeans"
    page = Page(f"{cluster_count(k)} in {summary['rows']:,} rows")
    features = list(map(shorten, summary["features"][:_MOST_NAMED]))
    if len(summary["features"]) > _MOST_NAMED:
        features.append("…")
    page.paragraph(
        f"{'k-means' if is_kmeans else 'Gaussian mixture'}, k "
        f"{'inferred' if summary['k_inferred'] else 'given'}. "
        f"Rows skipped: {summary['rows_skipped']:,}. Features: {', '.join(features)}."
    )
    if changes := summary.get("changes"):
        _add_changes(page, changes, clusters)

    groups = catalogue.grouped(clusters, centres)
    colours = catalogue.colours_of(clusters, groups)
    # A plane shows little of an embedding, so where there are words they come first.
    if clusters.words is not None:
        catalogue.add_map(page, clusters, groups, colours)
        catalogue.add_groups(page, clusters, groups, colours)
        catalogue.add_largest(page, clusters, colours)
    _add_sample(page, clusters, points, labels, colours, standardize)
    if clusters.words is None:
        catalogue.add_largest(page, clusters, colours)
        if k > LARGEST:
            page.heading("A map of the clusters")
            catalogue.add_map(page, clusters, groups, colours)
        catalogue.add_groups(page, clusters, groups, colours)

    if inference := summary.get("inference"):
        _add_levels(page, inference)
    page.heading("Cluster sizes")
    order = clusters.largest(k)
    page.figure(plots.sizes(clusters.sizes[order], order, colours), "rows in each cluster")
    if summary["history"]:
        page.heading("Progress of the fit")
        objective = "cost" if is_kmeans else "log-likelihood"
        titles = {"objective": objective, "k": "k", "recall": "audited recall"}
        figure = plots.progress(summary["history"], titles)
        page.figure(figure, "objective, k and recall by iteration")
    return page.html()


def _add_sample(
    page: Page, clusters: Clusters, points: Matrix, labels: Array, colours: Array, standardize: bool
) -> None:
    k = len(clusters.sizes)
    page.heading("A sample of the rows")
    views = {1: "along the feature, spread upward at random", 2: "by their two features"}
    view = views.get(points.shape[1], "on their first two principal components")
    hues = " Similar clusters share a hue." if k > LARGEST else ""
    page.paragraph(f"{len(labels):,} rows {view}, coloured by cluster.{hues}")
    named = clusters.largest(LARGEST).tolist() if k <= 5 * LARGEST else []
    figure = plots.scatter(_plane(points, clusters, standardize), labels, colours, named)
    page.figure(figure, "sample of rows by cluster")


def _plane(points: Matrix, clusters: Clusters, standardize: bool) -> Array:
    """Project rows (n, d) on their first two principal components, as (n, 2)."""
    if points.shape[1] > _WIDEST_PLOTTED:
        points = RandomMatrix("gaussian", 0, 0, 256)(points)
    else:
        points = points if isinstance(points, np.ndarray) else points.toarray()
        if standardize:
            points = points / np.where(clusters.deviation > 0, clusters.deviation, 1)
    if points.shape[1] == 1:
        return np.column_stack([points, np.random.default_rng(0).random(len(points))])
    centred = points - points.mean(axis=0)
    if points.shape[1] == 2:
        return centred
    axes = np.linalg.eigh(centred.T @ centred)[1]  # the largest eigenvalue's comes last
    return centred @ axes[:, :-3:-1]


def _add_levels(page: Page, inference: dict[str, Any]) -> None:
    page.heading("Other numbers of clusters")
    text = f"These clusters were found as {ROUTES[inference['route']]}. "
    if inference["near_copies"]:
        text += "Groups of near copies were counted as one row each. "
    page.paragraph(f"{text}A higher score is a clearer clustering.")
    rows = [
        [f"{level['k']:,}", f"{level['score']:.3f}", level["command"] or "the present level"]
        for level in inference["levels"]
    ]
    page.table(["clusters", "score", "to fit it"], rows)


def _add_changes(page: Page, changes: list[dict[str, Any]], clusters: Clusters) -> None:
    page.heading("What the update changed")
    for status, (title, rank) in _CHANGES.items():
        own = sorted((c for c in changes if c["status"] == status), key=lambda c: -c[rank])
        more = f" The first {LARGEST} follow." if len(own) > LARGEST else ""
        page.paragraph(f"{title}: {len(own):,}.{more}")
        rows = []
        for change in own[:LARGEST]:
            traits = ", ".join(clusters.traits(change["cluster"]))
            counts = [str(change["cluster"]), f"{change['rows']:,}", f"{change['moved']:.3g}"]
            rows.append([*counts, traits])
        if rows:
            page.table(["cluster", "new rows", "moved", "what sets it apart"], rows)


def cocluster_report(summary: dict[str, Any], density: Array, block_edges: Array) -> str:
    """Return the page, given the matrix's image and the edges (row clusters, column clusters)."""
    row_sizes, column_sizes = summary["row_cluster_sizes"], summary["col_cluster_sizes"]
    page = Page(f"{len(row_sizes):,} row clusters and {len(column_sizes):,} column clusters")
    page.paragraph(
        f"{summary['edges']:,} distinct edges between {summary['rows']:,} rows and "
        f"{summary['cols']:,} columns, described in {summary['description_length']:,.0f} bits. "
        f"Edges skipped: {summary['edges_skipped']:,}."
    )
    page.heading("The reordered matrix")
    figure = plots.matrix(density, row_sizes, column_sizes)
    page.figure(figure, "the matrix with rows and columns in cluster order")

    page.heading("The largest row clusters")
    densities = block_edges / np.outer(row_sizes, column_sizes)
    rows = []
    for c, size in enumerate(row_sizes[:LARGEST]):
        densest = (f"{j} ({densities[c, j]:.1%})" for j in np.argsort(-densities[c])[:3])
        rows.append([str(c), f"{size:,}", " · ".join(densest)])
    page.table(["cluster", "rows", "densest column clusters"], rows)

    if summary["history"]:
        page.heading("Progress")
        titles = {
            "description_length": "bits",
            "row_clusters": "row clusters",
            "col_clusters": "column clusters",
        }
        figure = plots.progress(summary["history"], titles)
        page.figure(figure, "description length and cluster counts by round")
    return page.html()
