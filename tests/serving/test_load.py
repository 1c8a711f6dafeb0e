import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sparklsh
from tests.formats.test_fixtures import ROWS, both, every_format, expected, fixture
from tests.helpers import PENGUINS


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
        (ROWS[0], "has the shape"),
        (ROWS[:, 1:], "has the shape"),
        ([ROWS[0], ROWS[1, 1:]], "a row has the shape"),
        (np.vstack([ROWS[:2], ROWS[2] * np.nan]), "row 2 is blank"),
        (pd.DataFrame({"other": [1]}), "there is no column 'features'"),
    ],
)
def test_bad_rows_are_named(rows, cause):
    with pytest.raises(ValueError, match=cause):
        sparklsh.load(fixture(3, "LSHKMeansModel")).predict(rows)


def test_no_rows_give_no_labels_and_other_folders_are_refused(tmp_path):
    assert sparklsh.load(fixture(3, "LSHKMeansModel")).predict([]).shape == (0,)
    with pytest.raises(ValueError, match="no saved model"):
        sparklsh.load(tmp_path)
    with pytest.raises(ValueError, match="not a k-means or mixture model"):
        sparklsh.load(fixture(3, "RandomProjectionModel"))
