"""Made-up data, and short ways to fit it."""

from pathlib import Path

import numpy as np
from pyspark.ml.linalg import Vectors

from sparklsh.fitting.rows.blocks import Block
from sparklsh.fitting.rows.data import MemoryData
from sparklsh.fitting.loop import fit
from sparklsh.fitting.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
PENGUINS = ROOT / "examples" / "penguins.csv"


def blobs(k=3, each=60, d=2, gap=12.0, seed=0):
    """Unit Gaussians whose centres are at least `gap` apart, shuffled; and their labels."""
    rng = np.random.default_rng(seed)
    side = int(np.ceil(k ** (1 / d))) + 1
    cells = np.unique(rng.integers(0, side, (20 * k, d)), axis=0)
    centres = rng.permutation(cells)[:k] * gap
    labels = rng.permutation(np.repeat(np.arange(k), each))
    return centres[labels] + rng.standard_normal((len(labels), d)), labels


def surface(n, d=32, seed=0):
    """Rows near a curved three-dimensional surface: structure, but no clusters."""
    rng = np.random.default_rng(seed)
    waves = np.random.default_rng(99).standard_normal((3, d))
    return (
        np.sin(rng.standard_normal((n, 3)) @ waves) + 0.05 * rng.standard_normal((n, d))
    ).astype(np.float32)


def fit_rows(rows, family="centres", weights=None, initial=None, checkpoints=None, **options):
    """Fit through the in-memory twin, with the estimators' defaults."""
    defaults = {} if family == "centres" else {"sampled": True, "max_iter": 100, "tol": 0.01}
    settings = Settings(family, **defaults | options)
    return fit(MemoryData(Block.of(rows, weights, settings.cosine)), settings, initial, checkpoints)


def labels_of(fitted, rows):
    return fitted.assign(rows, "best" if fitted.components.spread_parameters(2) else "nearest")[
        0
    ].labels


def frame_of(spark, rows, partitions=2, **columns):
    """`id`, `features` as dense Vectors, and any further columns."""
    vectors = [Vectors.dense(row) if isinstance(row, np.ndarray) else row for row in rows]
    others = [np.asarray(values).tolist() for values in columns.values()]
    records = list(zip(range(len(rows)), vectors, *others, strict=True))
    return spark.createDataFrame(
        spark.sparkContext.parallelize(records, partitions), ["id", "features", *columns]
    )


def column_of(frame, name="prediction"):
    return [row[0] for row in frame.orderBy("id").select(f"`{name}`").collect()]
