import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.ml.linalg import Vectors
from scipy import sparse

import sparklsh
from sparklsh.saved.load import LocalModel
from sparklsh.saved.local_inputs import InputReader
from sparklsh.saved.preparation.embedder import DEFAULT_MODEL, Embedder
from sparklsh.saved.preparation.steps import InputColumn, Preparation
from tests.helpers import PENGUINS, fit_rows
from tests.saved.test_fixtures import ROWS, both, every_format, expected, fixture


@every_format
@both
def test_every_formats_models_label_as_they_did(version, name):
    model, labels = (
        sparklsh.load(fixture(version, f"{name}Model")),
        expected(version, f"{name}Model"),
    )
    assert model.predict(ROWS).tolist() == labels
    assert model.predict(sparse.csr_matrix(ROWS)).tolist() == labels
    clusters, distances = model.nearest(ROWS, 2)
    assert np.mean(clusters[:, 0] == labels) > 0.99
    gaps = np.linalg.norm(ROWS[:, None] - model.centers[clusters], axis=2)
    np.testing.assert_allclose(distances, gaps, rtol=1e-6, atol=1e-9)


@every_format
def test_a_commands_model_applies_its_preprocessing(version):
    table, model = pd.read_csv(PENGUINS), sparklsh.load(f"file://{fixture(version, 'command')}")
    labels = [-1 if label is None else label for label in expected(version, "command")]
    assert model.predict(table[table.columns[::-1]]).tolist() == labels


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (ROWS[0, 1:], "has the shape"),
        (np.ma.masked_array(ROWS[:2], ROWS[:2] == ROWS[1, 3]), "row 1 is blank"),
        (np.vstack([ROWS[0], ROWS[1] * 1e200]), "row 1 .* beyond"),
        (np.zeros(ROWS.shape, "datetime64[s]"), "datetime64.*fitted on numbers"),
        (["some", "words"], "hold text, but the model was fitted on numbers"),
        (ROWS[:, 1:], "has the shape"),
        ([ROWS[0], ROWS[1, 1:]], "a row has the shape"),
        (np.vstack([ROWS[:2], ROWS[2] * np.nan]), "row 2 is blank"),
        (pd.DataFrame({"other": [1]}), "there is no column 'features'"),
    ],
)
def test_bad_rows_are_named(rows, cause):
    with pytest.raises(ValueError, match=cause):
        sparklsh.load(fixture(3, "LSHKMeansModel")).predict(rows)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_vectors_may_come_in_any_container():
    model, rows = sparklsh.load(fixture(4, "LSHKMeansModel")), ROWS[:7]
    labels, table = expected(4, "LSHKMeansModel")[:7], {"features": list(rows)}
    for given in (
        np.matrix(rows),
        np.ma.masked_array(rows),
        (row for row in rows.tolist()),
        pd.Series(list(rows), index=list("abcdefg")),
        table,
        {"features": rows},
        pa.table(table),
        pa.table(table)["features"],
        list(map(Vectors.dense, rows)),
    ):
        assert model.predict(given).tolist() == labels
    for given in (rows[0], rows[0].tolist(), pd.Series(rows[0]), {"features": rows[0]}):
        assert model.predict(given).tolist() == labels[:1]


def test_named_columns_are_never_read_by_position():
    model, table = sparklsh.load(fixture(4, "command")), pd.read_csv(PENGUINS)[::50]
    table, labels = table[table.columns[::-1]], expected(4, "command")[::50]
    numbers = table.select_dtypes("number")
    for given in (
        table.to_dict("list"),
        table.to_dict("records"),
        numbers.to_records(),
        pa.table(table),
        table.astype(str),
    ):
        assert model.predict(given).tolist() == labels
    for given in (table.iloc[-1], numbers.iloc[-1], table.iloc[-1].to_dict()):
        assert model.predict(given).tolist() == labels[-1:]
    with pytest.raises(ValueError, match="there is no column 'bill_length_mm'"):
        model.predict(pd.Series([1.0, 2, 3, 4], index=list("abcd")))


@pytest.mark.slow
def test_texts_may_come_in_any_container():
    texts = ["my parcel is late", "I forgot my password", "a recipe for lasagne"]
    embedder = Embedder(DEFAULT_MODEL)
    centres = embedder.embed(texts).vectors
    preparation = Preparation("texts", [InputColumn("text")], 384, embedder=embedder)
    fitted = fit_rows(centres, initial=centres, k=3, max_iter=0)[0]
    model = LocalModel(fitted, InputReader(preparation, "features", False), skips=False)
    for given in (iter(texts), np.array(texts), pd.Series(texts), pa.array(texts), {"text": texts}):
        assert model.predict(given).tolist() == [0, 1, 2]
    assert model.predict({"text": texts[2]}).tolist() == [2]


def test_no_rows_give_no_labels_and_other_folders_are_refused(tmp_path):
    assert sparklsh.load(fixture(3, "LSHKMeansModel")).predict([]).shape == (0,)
    with pytest.raises(ValueError, match="no saved model"):
        sparklsh.load(tmp_path)
    with pytest.raises(ValueError, match="not a k-means or mixture model"):
        sparklsh.load(fixture(3, "RandomProjectionModel"))
