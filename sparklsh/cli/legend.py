"""Keeps each cluster's size, colour and words from a fit's report to those of its updates."""

from dataclasses import replace

import numpy as np

from sparklsh.cli.report import catalogue
from sparklsh.cli.report.clusters import Clusters
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.saved.legend import Legend


def legend_of(model: ClusteringModel) -> Legend:
    """Return the model's legend. One that has never been reported on gets only its sizes."""
    if model._legend:
        return model._legend
    totals = model._totals
    if totals.changes is None:
        return Legend(np.array(totals.sizes))
    # Its totals count only the last update's rows, so the rest are estimated from their weight.
    rows_seen = totals.changes.weight_seen * totals.rows / totals.weight
    return Legend(np.rint(rows_seen * model._fitted.components.weights).astype(int))


def keep_legend(model: ClusteringModel, clusters: Clusters) -> Clusters:
    """Give the model its new legend, and return the clusters as its report is to show them."""
    legend = legend_of(model)
    clusters = replace(clusters, sizes=legend.sizes)
    groups = catalogue.grouped(clusters, model._fitted.components.means)
    colours = _extended(legend.colours, catalogue.colours_of(clusters, groups).tolist())
    model._legend = Legend(legend.sizes, colours, legend.words | clusters.shared_words)
    return replace(clusters, colours=np.array(colours))


def _extended(kept: list[str], fresh: list[str]) -> list[str]:
    """Colour the clusters after the kept ones, with unused colours as long as there are any."""
    if not kept:
        return fresh
    used = set(kept)
    colours = kept + [colour for colour in dict.fromkeys(fresh) if colour not in used]
    return colours[: len(fresh)] + fresh[len(colours) :]
