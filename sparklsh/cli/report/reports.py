"""The reports of `fit` and `cocluster`."""

from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.cli.report import catalogue, plots
from sparklsh.cli.report.clusters import Clusters, shorten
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


def _plane(points: Matrix, clusters: Clusters, standardize: bool) -> Array:
    """The sample's first two principal components."""
    if points.shape[1] > _WIDEST_PLOTTED:
        points = RandomMatrix("gaussian", 0, 0, 256)(points)
    else:
        points = points if isinstance(points, np.ndarray) else points.toarray()
        points = (
            points / np.where(clusters.deviation > 0, clusters.deviation, 1)
            if standardize
            else points
        )
    if points.shape[1] == 1:
        return np.column_stack([points, np.random.default_rng(0).random(len(points))])
    centred = points - points.mean(axis=0)
    return (
        centred
        if points.shape[1] == 2
        else centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
    )


def fit_report(
    summary: dict[str, Any],
    clusters: Clusters,
    centres: Array,
    points: Matrix,
    labels: Array,
    *,
    standardize: bool,
) -> str:
    k, order = len(clusters.sizes), clusters.largest(len(clusters.sizes))
    kmeans = summary["algorithm"] == "kmeans"
    page = Page(f"{k:,} cluster{'s' * (k != 1)} in {summary['rows']:,} rows")
    features = ", ".join(map(shorten, summary["features"][:30])) + (
        ", …" if summary["features"][30:] else ""
    )
    page.paragraph(
        f"{'k-means' if kmeans else 'Gaussian mixture'}, k "
        f"{'inferred' if summary['k_inferred'] else 'given'}. "
        f"Rows skipped: {summary['rows_skipped']:,}. Features: {features}."
    )
    if changes := summary.get("changes"):
        _add_changes(page, changes, clusters)
    members = catalogue.grouped(clusters, centres)
    colours = catalogue.colours_of(clusters, members)
    # A plane shows little of an embedding, so where there are words they come first.
    if clusters.words is not None:
        catalogue.add_map(page, clusters, members, colours)
        catalogue.add_groups(page, clusters, members, colours)
        catalogue.add_largest(page, clusters, colours)
    page.heading("A sample of the rows")
    views = {1: "along the feature, spread upward at random", 2: "by their two features"}
    view = views.get(points.shape[1], "on their first two principal components")
    page.paragraph(
        f"{len(labels):,} rows {view}, coloured by cluster."
        + " Similar clusters share a hue." * (k > catalogue.LARGEST)
    )
    named = order[: catalogue.LARGEST].tolist() if k <= 5 * catalogue.LARGEST else []
    page.figure(
        plots.scatter(_plane(points, clusters, standardize), labels, colours, named),
        "sample of rows by cluster",
    )
    if clusters.words is None:
        catalogue.add_largest(page, clusters, colours)
        if k > catalogue.LARGEST:
            page.heading("A map of the clusters")
            catalogue.add_map(page, clusters, members, colours)
        catalogue.add_groups(page, clusters, members, colours)
    if inference := summary.get("inference"):
        _add_levels(page, inference)
    page.heading("Cluster sizes")
    page.figure(plots.sizes(clusters.sizes[order], order, colours), "rows in each cluster")
    if summary["history"]:
        page.heading("Progress of the fit")
        titles = {
            "objective": "cost" if kmeans else "log-likelihood",
            "k": "k",
            "recall": "audited recall",
        }
        page.figure(
            plots.progress(summary["history"], titles), "objective, k and recall by iteration"
        )
    return page.html()


def _add_levels(page: Page, inference: dict[str, Any]) -> None:
    page.heading("Other numbers of clusters")
    page.paragraph(
        f"These clusters were found as {ROUTES[inference['route']]}. "
        + "Groups of near copies were counted as one row each. " * inference["near_copies"]
        + "A higher score is a clearer clustering."
    )
    rows = [
        [
            f"{level['k']:,}",
            f"{level['score']:.3f}",
            level["command"] or "the present level",
        ]
        for level in inference["levels"]
    ]
    page.table(["clusters", "score", "to fit it"], rows)


def _add_changes(page: Page, changes: list[dict[str, Any]], clusters: Clusters) -> None:
    page.heading("What the update changed")
    for status, (title, rank) in _CHANGES.items():
        own = sorted((c for c in changes if c["status"] == status), key=lambda c: -c[rank])
        page.paragraph(
            f"{title}: {len(own):,}."
            + f" The first {catalogue.LARGEST} follow." * (len(own) > catalogue.LARGEST)
        )
        rows = [
            [
                str(change["cluster"]),
                f"{change['rows']:,}",
                f"{change['moved']:.3g}",
                ", ".join(clusters.traits(change["cluster"])),
            ]
            for change in own[: catalogue.LARGEST]
        ]
        if rows:
            page.table(["cluster", "new rows", "moved", "what sets it apart"], rows)


def cocluster_report(summary: dict[str, Any], density: Array, block_edges: Array) -> str:
    row_sizes, column_sizes = summary["row_cluster_sizes"], summary["col_cluster_sizes"]
    page = Page(f"{len(row_sizes):,} row clusters and {len(column_sizes):,} column clusters")
    page.paragraph(
        f"{summary['edges']:,} distinct edges between {summary['rows']:,} rows and "
        f"{summary['cols']:,} columns, "
        f"described in {summary['description_length']:,.0f} bits. Edges skipped: "
        f"{summary['edges_skipped']:,}."
    )
    page.heading("The reordered matrix")
    page.figure(
        plots.matrix(density, row_sizes, column_sizes),
        "the matrix with rows and columns in cluster order",
    )
    page.heading("The largest row clusters")
    densities = block_edges / np.outer(row_sizes, column_sizes)
    rows = [
        [
            str(c),
            f"{size:,}",
            " · ".join(f"{j} ({densities[c, j]:.1%})" for j in np.argsort(-densities[c])[:3]),
        ]
        for c, size in enumerate(row_sizes[: catalogue.LARGEST])
    ]
    page.table(["cluster", "rows", "densest column clusters"], rows)
    if summary["history"]:
        page.heading("Progress")
        titles = {
            "description_length": "bits",
            "row_clusters": "row clusters",
            "col_clusters": "column clusters",
        }
        page.figure(
            plots.progress(summary["history"], titles),
            "description length and cluster counts by round",
        )
    return page.html()
