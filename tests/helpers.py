"""Made-up data, and short ways to fit it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml.linalg import Vectors
from scipy.spatial.distance import cdist

from sparklsh.fit.counting import Counter, audit_rate, counted
from sparklsh.fit.stages import fit
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData, census_of
from sparklsh.model.settings import Settings
from sparklsh.saved import archive
from sparklsh.spark.features import list_array

ROOT = Path(__file__).resolve().parents[1]
PENGUINS = ROOT / "examples" / "penguins.csv"
# Tiny jobs never repay the optimising compiler. Without it, Java would shrink the room for
# compiled code to 48 MB, which Spark fills.
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"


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


def texts(n, d=64, words=600, seed=0):
    """Like mean word vectors: many intrinsic dimensions, and no separate clusters."""
    table = np.random.default_rng(98).standard_normal((words, d)).astype(np.float32)
    table *= np.random.default_rng(97).lognormal(0, 0.6, (words, 1)).astype(np.float32)
    rows = table[np.random.default_rng(seed).integers(0, words, (4, n))].sum(axis=0)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def with_twins(count, twins, seed=0):
    """Such rows, of which some come again, longer and with noise."""
    rng, rows = np.random.default_rng(seed), texts(count - twins, words=5000)
    noise = rng.standard_normal((twins, 64), np.float32) * rng.uniform(0.02, 0.07, (twins, 1))
    return rng.permutation(np.vstack([rows, 3 * (rows[:twins] + noise)]).astype(np.float32))


def cosines_of(rows, others):
    return 1 - cdist(rows, others, "cosine")


def stored(spark, path, rows, **columns):
    """A frame from Parquet, which is made much sooner than one from Python's objects."""
    pq.write_table(pa.table({"id": range(len(rows)), "features": list_array(rows)} | columns), path)
    return spark.read.parquet(str(path))


def classes(k, each, d=96, seed=0):
    """Like sentence embeddings: each class is a curved sheet, and no Gaussian; and the labels."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(k), each))
    waves, places = rng.standard_normal((k, 6, d)), rng.standard_normal((len(labels), 6))
    sheets = np.sin(0.5 * np.einsum("nj,njd->nd", places, waves[labels]))
    return (0.45 * rng.standard_normal((k, d))[labels] + sheets).astype(np.float32), labels


def fit_rows(rows, family="centres", weights=None, initial=None, checkpoints=None, **options):
    """Fit without Spark, with the estimators' defaults."""
    defaults = {} if family == "centres" else {"sampled": True, "max_iter": 100, "tol": 0.01}
    settings = Settings(family, **defaults | options)
    block = Block.of(rows, weights, settings.cosine)
    data = MemoryData(block, settings.seed, census_of(block, settings.cosine))
    return with_counts(*fit(data, settings, initial, checkpoints), rows, weights)


def with_counts(fitted, totals, rows, weights=None):
    """The totals that a model gives when they are first asked for."""
    if not totals.is_estimate:
        return fitted, totals
    block = replace(Block.of(rows, weights), rows=rows)
    counter = Counter(fitted.labeller, audit_rate(totals.distinct_rows, 0.99))
    counter.label(block)
    return fitted, counted(totals, counter.aggregates())


def labels_of(fitted, rows):
    return fitted.assign(rows, fitted.components.labelling_mode)[0].labels


def frame_of(spark, rows, partitions=2, **columns):
    """`id`, `features` as dense Vectors, and any further columns."""
    vectors = [Vectors.dense(row) if isinstance(row, np.ndarray) else row for row in rows]
    others = [np.asarray(values).tolist() for values in columns.values()]
    records = list(zip(range(len(rows)), vectors, *others, strict=True))
    return spark.createDataFrame(
        spark.sparkContext.parallelize(records, partitions), ["id", "features", *columns]
    )


def column_of(frame, name="prediction"):
    """In the order of `id`. Spark would compute the frame twice to sort it."""
    rows = frame.select("id", f"`{name}`").collect()
    return [row[1] for row in sorted(rows, key=lambda row: row[0])]


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


class Tape:
    """Checkpoints in memory."""

    def __init__(self, resume=None):
        self.resume, self.saved = resume, []

    def load(self):
        return self.resume and archive.loads(self.resume, "the tape")["state"]

    def save(self, state):
        self.saved.append(archive.dumps({"state": state}))
