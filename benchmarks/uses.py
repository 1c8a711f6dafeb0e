"""What people do with clusters: bound their sizes, and browse a hierarchy."""

import numpy as np

from benchmarks.harness import Bench, kmeans, table, timed
from sparklsh.search.ward import ward_linkage


def bounded(bench: Bench) -> None:
    rows, k = bench.passages, 4096
    ratios, folder = (None, 1.2), bench.stored("passages", rows)
    found = bench.runs(*(kmeans(folder, {"k": k, "maxSizeRatio": ratio}) for ratio in ratios))
    table(
        "maxSizeRatio, seconds, smallest cluster, largest over mean, cost a row",
        (
            (ratio, f["seconds"], f["sizes"][0], f["sizes"][1] * k / len(rows), f["objective"])
            for ratio, f in zip(ratios, found, strict=True)
        ),
    )


def hierarchy(bench: Bench) -> None:
    centres = bench.passages[:50_000].astype(float)
    table("k, seconds", [(len(centres), timed(ward_linkage, centres, np.ones(len(centres)))[1])])
