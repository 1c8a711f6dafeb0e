"""Stored vectors, with a model that does not exist: whatever would embed a text raises."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from sparklsh.errors import InputError
from sparklsh.saved.preparation.embedder import Embedder, joined_texts
from sparklsh.saved.preparation.stored import digest, model_hash, vectors_of
from sparklsh.spark.jobs.embedding import (
    Origin,
    embedded,
    embedding_column,
    joined_text,
    with_embedding,
)

EMBEDDER = Embedder("/no/such/model", [1.0, 0.0, 0.0, 0.0, 0.0])
TEXTS = ["late 🚗", None, "forgot\nit"]
VECTORS = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)
VECTORS[1] = np.nan
HASHES = [
    text and f"{model_hash(EMBEDDER)}-{digest(EMBEDDER, text, vector)}"
    for text, vector in zip(TEXTS, VECTORS, strict=True)
]


@pytest.fixture
def fresh(spark):
    """A table as `embedded` gives it."""
    rows = [(text, text and v.tolist()) for text, v in zip(TEXTS, VECTORS, strict=True)]
    frame = spark.createDataFrame(rows, "text string, made array<float>")
    return frame.withMetadata("made", Origin(EMBEDDER, ["text"], 0).metadata)


def test_spark_writes_hashes_that_need_no_model_after_pandas(fresh, spark, tmp_path, capsys):
    with_embedding(fresh, "made").toPandas().to_parquet(tmp_path / "saved.parquet")
    table = pd.read_parquet(tmp_path / "saved.parquet")
    served = vectors_of(EMBEDDER, TEXTS, 5, table.embedding, table.embedding_hash)
    np.testing.assert_array_equal(served, VECTORS)

    frame = spark.read.parquet(str(tmp_path / "saved.parquet"))
    frame = embedded(frame, ["text"], EMBEDDER, "found", True, ExitStack())
    assert "not embedded again" in capsys.readouterr().out
    rows = frame.select("found", embedding_column(frame, ["text"], EMBEDDER)).collect()
    expected = [VECTORS[0].tolist(), None, VECTORS[2].tolist()]
    assert [row[0] for row in rows] == [row[1] for row in rows] == expected


@pytest.mark.parametrize(
    "change",
    [
        {"texts": ["late", None, "forgot\nit"]},
        {"stored": -VECTORS},
        {"stored": [None, None, VECTORS[2]]},
        {"hashes": None},
        {"embedder": replace(EMBEDDER, prompt="query: ")},
        {"embedder": replace(EMBEDDER, in_pieces=False)},
        {"embedder": replace(EMBEDDER, signature=[0.0, 1.0, 0.0, 0.0, 0.0])},
    ],
)
def test_any_change_needs_the_model(change, monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    given = {"embedder": EMBEDDER, "texts": TEXTS, "width": 5, "stored": VECTORS, "hashes": HASHES}
    np.testing.assert_array_equal(vectors_of(**given), VECTORS)
    with pytest.raises(InputError, match="`text` extra"):
        vectors_of(**given | change)


def test_a_model_that_cannot_be_loaded_is_named(monkeypatch):
    def refuse(name, **_):
        raise OSError("not found")

    pytest.importorskip("huggingface_hub")
    library = SimpleNamespace(SentenceTransformer=refuse)
    monkeypatch.setitem(sys.modules, "sentence_transformers", library)
    with pytest.raises(InputError, match=r"cannot load the embedding model /no/such/model \(not f"):
        EMBEDDER.embed(["late"])


def test_a_users_own_embedding_is_written_as_it_was(fresh):
    written = with_embedding(fresh.selectExpr("*", "array(7.0d) as embedding"), "made")
    assert written.first().asDict() == {"text": TEXTS[0], "embedding": [7.0]}


def test_columns_are_joined_alike_with_and_without_spark(spark):
    titles = ["a", None, " \t\u00a0\u3000", "\u2003", "\x1f"]
    bodies = ["b", "c", "d", None, ""]
    frame = spark.createDataFrame(list(zip(titles, bodies, strict=True)), "t string, b string")
    in_spark = [row[0] for row in frame.select(joined_text(frame, ["t", "b"])).collect()]
    assert in_spark == joined_texts([titles, bodies]) == ["a\nb", "c", "d", None, "\x1f"]
