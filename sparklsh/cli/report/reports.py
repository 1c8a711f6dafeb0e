"""Write the reports of `fit` and `cocluster`."""

from functools import partial
from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.cli.report import catalogue, plots
from sparklsh.cli.report.catalogue import LARGEST
from sparklsh.cli.report.changes import Change, add_changes
from sparklsh.cli.report.clusters import Clusters, cluster_count
from sparklsh.cli.report.page import Page
from sparklsh.cli.report.writing import share, shorten
from sparklsh.search.hashing.projection import Matrix, RandomMatrix

ROUTES = {"modes": "Gaussian modes", "communities": "communities of fine clusters"}
WARM_LEVELS = "A warm start builds on its model's clusters; for another number, fit without it"
_WIDEST_PLOTTED = 1024  # wider rows are projected at random first
_LONGEST_LABEL = 36  # letters that fit along an axis
_OPEN_LINES = 60  # after so many lines of profiles, the others start folded
_MOST_NAMED = 30  # features in the opening paragraph


def fit_report(
    summary: dict[str, Any],
    clusters: Clusters,
    centres: Array,
    points: Matrix,
    labels: Array,
    *,
    standardize: bool,
    unscaled: Array | None = None,
) -> str:
    """Return the page, given the model's own centres (k, d') and some rows (n, d) with labels.

    `unscaled` (n, d) are those rows in the table's own units, if they differ.
    """
    k = len(clusters.sizes)
    is_kmeans = summary["algorithm"] == "kmeans"
    page = Page(f"{cluster_count(k)} in {summary['rows']:,} rows")
    page.paragraph(_opening(summary))
    if changes := summary.get("changes") or []:
        add_changes(page, changes, clusters)

    groups = catalogue.grouped(clusters, centres)
    colours = clusters.colours
    if colours is None:
        colours = catalogue.colours_of(clusters, groups)
    # A plane shows little of an embedding, so where there are words they come first.
    if clusters.words is not None:
        catalogue.add_map(page, clusters, groups, colours)
        catalogue.add_groups(page, clusters, groups, colours)
        catalogue.add_largest(page, clusters, colours)
    _add_sample(page, clusters, points, labels, colours, standardize, unscaled)
    if clusters.words is None:
        catalogue.add_largest(page, clusters, colours)
    _add_profiles(page, clusters, changes)
    if clusters.words is None:
        if k > LARGEST:
            page.heading("A map of the clusters")
            catalogue.add_map(page, clusters, groups, colours)
        catalogue.add_groups(page, clusters, groups, colours)

    if inference := summary.get("inference"):
        page.heading("Other numbers of clusters")
        if summary.get("warm_start"):
            page.paragraph(f"{WARM_LEVELS}.")
        else:
            _add_levels(page, inference)
    page.heading("Cluster sizes")
    order = clusters.largest(k)
    page.figure(plots.sizes(clusters.sizes[order], order, colours), "rows in each cluster")
    if summary["history"]:
        page.heading("Progress of the fit")
        objective = "cost" if is_kmeans else "log-likelihood"
        titles = {"objective": objective, "k": "k", "recall": "audited recall"}
        _add_progress(page, summary["history"], titles)
    return page.html()


def _opening(summary: dict[str, Any]) -> str:
    """Say what was fitted, and what was done to the table first."""
    algorithm = "k-means" if summary["algorithm"] == "kmeans" else "Gaussian mixture"
    sentences = [
        f"{algorithm}, k {'inferred' if summary['k_inferred'] else 'given'}.",
        f"Rows skipped: {summary['rows_skipped']:,}.",
        f"Features: {_listed(summary['features'])}.",
    ]
    if logged := summary.get("logged"):
        sentences.append(f"Fitted as logs, and shown in their own units: {_listed(logged)}.")
    if imputed := summary.get("cells_imputed"):
        sentences.append(f"Cells filled with their column's median: {imputed:,}.")
    return " ".join(sentences)


def _listed(names: list[str]) -> str:
    more = ", …" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(shorten, names[:_MOST_NAMED])) + more


def _add_progress(page: Page, history: list[dict[str, float]], titles: dict[str, str]) -> None:
    """Give each value a figure of its own, so that a phone stacks them and does not shrink them."""
    for key, title in titles.items():
        page.figure(plots.progress(history, key, title), f"{title} by iteration")


def _add_profiles(page: Page, clusters: Clusters, changes: list[Change]) -> None:
    profiles = clusters.profiles
    if profiles is None:
        return
    shown = [c for c in clusters.largest(len(clusters.sizes)).tolist() if c in profiles.places]
    # An update's new clusters are what its reader came for, and are seldom among the largest.
    new = {change["cluster"] for change in changes if change["status"] == "new"}
    shown = sorted(shown, key=lambda c: c not in new)[:LARGEST]
    is_all = len(shown) == len(profiles.places)
    some = f"{len(shown)} clusters" if new else f"the {len(shown)} largest clusters"
    page.heading(f"A profile of {'each cluster' if is_all else some}")
    notes = [
        "Numbers and dates are medians, without the missing cells. A category shows the shares "
        "of its commonest values. What sets a cluster apart is in bold."
    ]
    if changes:
        notes.append("All of this is of the update's rows alone, and leaves out quiet clusters.")
    if new:
        notes.append("New clusters come first, and then the largest.")
    if profiles.weight:
        notes.append(f"Medians and categories are weighted by {shorten(profiles.weight)}.")
    if profiles.sampled:
        notes.append(f"They are estimated from a sample of {profiles.rows_read:,} distinct rows.")
    if profiles.columns_left_out:
        notes.append(f"Columns left out for want of room: {profiles.columns_left_out:,}.")
    if not is_all:
        notes.append(
            f"The table centers has the profiles of {cluster_count(len(profiles.places))}."
        )
    page.paragraph(" ".join(notes))

    lines_so_far = 0
    for c in shown:
        place = profiles.places[c]
        bold = [column.trait(place) for column in profiles.telling(c, 3)]
        lines = [line for column in profiles.columns for line in column.lines(place)]
        rows = [[(cell,) if line in bold else cell for cell in line] for line in lines]
        note = f"{profiles.sizes[c]:,} rows, {share(profiles.sizes[c] / profiles.sizes.sum())}"
        with page.folded(f"Cluster {c}", note, is_open=lines_so_far < _OPEN_LINES):
            page.comparison(["column", f"cluster {c}", "all rows"], rows)
        lines_so_far += len(lines)


def _add_sample(
    page: Page,
    clusters: Clusters,
    points: Matrix,
    labels: Array,
    colours: Array,
    standardize: bool,
    unscaled: Array | None,
) -> None:
    k, names = len(clusters.sizes), list(map(shorten, clusters.feature_names))
    page.heading("A sample of the rows")
    if points.shape[1] > 2:
        plane, axes, leaders = _principal_plane(points, standardize)
        view = "on their first two principal components"
        if clusters.owners and leaders:
            view += f", which most follow {names[leaders[0]]} (across) and {names[leaders[1]]} (up)"
    else:
        plane = _dense(points)
        own = plane if unscaled is None else unscaled
        axes = []
        for j, name in enumerate(names):
            label = shorten(name, _LONGEST_LABEL) if plots.can_draw(name) else f"feature {j + 1}"
            axes.append(plots.Axis(label, own[:, j], partial(clusters.written, j)))
        view = f"by {names[0]} (across) and {names[-1]} (up)"
        if len(axes) == 1:
            plane = np.column_stack([plane, np.random.default_rng(0).random(len(plane))])
            axes.append(plots.Axis("at random"))
            view = f"along {names[0]}, spread upward at random"
    hues = " Similar clusters share a hue." if k > LARGEST else ""
    page.paragraph(f"{len(labels):,} rows, coloured by cluster, {view}.{hues}")
    named = clusters.largest(LARGEST).tolist() if k <= 5 * LARGEST else []
    page.figure(plots.scatter(plane, labels, colours, named, axes), "sample of rows by cluster")


def _dense(points: Matrix) -> Array:
    return points if isinstance(points, np.ndarray) else points.toarray()


def _principal_plane(
    points: Matrix, standardize: bool
) -> tuple[Array, list[plots.Axis], list[int]]:
    """Project rows (n, d) to (n, 2). Also return the axes, and the feature that leads each."""
    is_wide = points.shape[1] > _WIDEST_PLOTTED
    rows = RandomMatrix("gaussian", 0, 0, 256)(points) if is_wide else _dense(points)
    if standardize and not is_wide:
        deviation = rows.std(axis=0)
        rows = rows / np.where(deviation > 0, deviation, 1)
    centred = rows - rows.mean(axis=0)
    variances, directions = np.linalg.eigh(centred.T @ centred)  # the largest comes last
    directions = directions[:, :-3:-1]
    leaders = np.abs(directions).argmax(axis=0)
    directions = directions * np.sign(directions[leaders, [0, 1]])  # a leader grows along its axis
    shares = np.maximum(variances[:-3:-1], 0) / (variances.sum() or 1)
    axes = [
        plots.Axis(f"component {j + 1} ({share(part, 0)} of the variance)")
        for j, part in enumerate(shares)
    ]
    return centred @ directions, axes, [] if is_wide else leaders.tolist()


def promised_k(level: dict[str, Any]) -> str:
    """Write a level's k. A fit keeps that, unless it is the default level, which it may revise."""
    may_change = level["command"] and level["alpha"] == 1
    return f"{'about ' if may_change else ''}{level['k']:,}"


def _add_levels(page: Page, inference: dict[str, Any]) -> None:
    text = f"These clusters were found as {ROUTES[inference['route']]}. "
    if inference["near_copies"]:
        text += "Groups of near copies were counted as one row each. "
    page.paragraph(f"{text}A higher score is a clearer clustering.")
    rows = [
        [promised_k(level), f"{level['score']:.3f}", level["command"] or "the present level"]
        for level in inference["levels"]
    ]
    page.table(["clusters", "score", "to fit it"], rows)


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
        _add_progress(page, summary["history"], titles)
    return page.html()
