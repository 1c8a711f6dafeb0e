"""Quotes, plain texts, nested columns, and what Arrow and NumPy save."""

import base64
import datetime
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather
from scipy import sparse

from sparklsh.cli.reading.roles import find_features
from sparklsh.errors import InputError
from tests.cli.reading.files import (
    VECTORS,
    column_in,
    columns_of,
    features_of,
    first_rows,
    frame_of,
    in_large_folder,
)

QUOTED = [
    'she said "no", twice',
    '"start',
    "C:\\dir, x",
    'a "b"\nc',
    "plain \\ slash",
    'ends in 5"',
]
STRAY = [f"text {n}" for n in range(60)]
STRAY[10], STRAY[40] = '"an opening', 'a screen of 5"'
LINES = ["First, with a comma", 'a "quote", and; more', "1,2", "tab\tinside", "größer, bitte"]


@pytest.fixture(params=["driver", "spark"])
def read_by(request):
    """Give a function that turns a file's path into an input which that side reads."""
    return in_large_folder if request.param == "spark" else lambda path: path


@pytest.mark.parametrize("writer", ["spark", "pandas"])
def test_quotes_as_each_writer_escapes_them(spark, tmp_path, read_by, writer):
    (path := tmp_path / "in/a.csv").parent.mkdir()
    table = pd.DataFrame({"n": range(len(QUOTED)), "text": QUOTED})
    if writer == "spark":
        spark.createDataFrame(table).coalesce(1).write.csv(str(tmp_path / "out"), header=True)
        next(tmp_path.glob("out/*.csv")).rename(path)
    else:
        table.to_csv(path, index=False)
    assert column_in(spark, read_by(path), "text") == QUOTED


def test_stray_quotes_in_a_tsv_file_lose_no_row(spark, tmp_path, read_by):
    (tmp_path / "a.tsv").write_text(
        "n\ttext\n" + "".join(f"{n}\t{t}\n" for n, t in enumerate(STRAY))
    )
    assert column_in(spark, read_by(tmp_path / "a.tsv"), "text") == STRAY


def test_stray_quotes_between_commas_are_not_guessed_at(tmp_path):
    (tmp_path / "a.csv").write_text("n,text\n" + "".join(f"{n},{t}\n" for n, t in enumerate(STRAY)))
    with pytest.raises(InputError, match="--quoting none"):
        first_rows(tmp_path / "a.csv")
    told = first_rows(tmp_path / "a.csv", quoting="none")
    assert told.rows.data["text"].to_pylist() == STRAY


def test_the_first_quote_may_lie_past_the_head(spark, tmp_path):
    filler = "".join(f"{n},{'word ' * 200}\n" for n in range(1100))
    (tmp_path / "a.csv").write_text(f'n,text\n{filler}1100,"say \\"no\\", twice"\n')
    assert frame_of(spark, tmp_path / "a.csv").where("n = '1100'").first().text == 'say "no", twice'


@pytest.mark.parametrize(
    ("header", "encoding"), [("", "utf-8-sig"), ("", "utf-16"), ("text\r\n", "utf-8")]
)
def test_a_text_on_each_line(spark, tmp_path, header, encoding):
    (tmp_path / "a.txt").write_bytes((header + "\r\n\r\n".join(LINES)).encode(encoding))
    assert column_in(spark, tmp_path / "a.txt", "text", embedded=("text",)) == LINES


def test_a_text_in_each_file_unless_lines_are_asked_for(spark, tmp_path):
    (tmp_path / "a.txt").write_text("One, text\nof two lines\n")
    (tmp_path / "b.txt").write_text("größer", "cp1252")
    found = column_in(spark, tmp_path, "text", embedded=("text",))
    assert sorted(found) == ["One, text\nof two lines", "größer"]
    assert len(column_in(spark, tmp_path, "text", "lines", embedded=("text",))) == 3


def test_parquet_of_types_that_spark_lacks(spark, tmp_path):
    when = pd.to_datetime(["2026-01-02 03:04:05.000006"] * 3).astype("datetime64[ns]")
    pd.DataFrame({"when": when, "v": list(VECTORS)}).to_parquet(tmp_path / "nanos.parquet")
    names, rows = features_of(spark, tmp_path / "nanos.parquet")
    assert (names, rows[0].when) == (["v"], datetime.datetime(2026, 1, 2, 3, 4, 5, 6))
    columns = {
        "v": pa.FixedSizeListArray.from_arrays(VECTORS.astype(np.float16).ravel(), 24),
        "big": pa.array([2**32 - 1] * 3, pa.uint32()),
        "kind": pa.array(list("aba")).dictionary_encode(),
        "at": [datetime.time(9, 30)] * 3,
        "when": pa.array(when.tz_localize("Asia/Tokyo")),
    }
    pq.write_table(pa.table(columns), tmp_path / "halves.parquet")
    rows = features_of(spark, tmp_path / "halves.parquet")[1]
    assert (rows[1].big, rows[1].kind, str(rows[1].at)[:5]) == (2**32 - 1, "b", "09:30")
    np.testing.assert_array_equal([row.vector for row in rows], VECTORS.astype(np.float16))


def save_as_hugging_face(folder):
    table = pa.table({"text": list("abc"), "v": list(VECTORS)})
    for name in ("data-00000-of-00001.arrow", "cache-1f2e.arrow"):
        with pa.ipc.new_stream(folder / name, table.schema) as writer:
            writer.write_table(table)
    for name in ("state.json", "dataset_info.json"):
        (folder / name).write_text("{}")


SAVERS = {
    "stream": save_as_hugging_face,
    "feather": lambda to: feather.write_feather(pa.table({"v": list(VECTORS)}), to / "a.feather"),
    "npz": lambda to: np.savez_compressed(to / "a.npz", VECTORS),
    "labelled": lambda to: np.savez(to / "a.npz", x=VECTORS, y=[1, 2, 3], names=list("abc"), v=2),
    "stacked": lambda to: np.save(to / "a.npy", VECTORS[:, None]),
}


@pytest.mark.parametrize("saver", SAVERS)
def test_arrow_and_numpy_files(spark, tmp_path, saver):
    SAVERS[saver](tmp_path)
    rows = features_of(spark, tmp_path)[1]
    np.testing.assert_array_equal([row.vector for row in rows], VECTORS)
    if saver == "labelled":
        assert [(row.y, row.names) for row in rows] == [(1, "a"), (2, "b"), (3, "c")]


def test_a_sparse_npz_file_is_refused(spark, tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(VECTORS))
    with pytest.raises(Exception, match="holds a sparse matrix"):
        features_of(spark, tmp_path / "a.npz")


def test_a_nested_vector_is_found_and_nested_fields_can_be_named(spark, tmp_path):
    records = [{"a": 1, "b": 2, "meta": {"n": 7, "embedding": v}} for v in VECTORS.tolist()]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    names, rows = features_of(spark, tmp_path / "a.jsonl")
    assert (names, list(rows[0].asDict())) == (["meta.embedding"], ["a", "b", "meta", "vector"])
    np.testing.assert_array_equal([row.vector for row in rows], VECTORS)
    columns = columns_of(spark, tmp_path / "a.jsonl")
    assert find_features(columns, None, ["meta"]) == ["a", "b"]
    assert columns.with_features(spark, ["a", "meta.n"], "v").first().v == [1, 7]


HIDDEN = {
    "bytes": np.ndarray.tobytes,
    "bytes written as text": lambda row: base64.b64encode(row.tobytes()).decode(),
    "array<array<double>>": lambda row: [row.tolist()],
    "array<string>": lambda row: list(map(str, row)),
}


@pytest.mark.parametrize("kind", HIDDEN)
def test_what_may_be_a_vector_is_refused_by_name(spark, tmp_path, kind):
    columns = {"a": [1, 2, 3], "b": [4, 5, 6], "tags": [["x"]] * 3}
    pq.write_table(pa.table(columns | {"v": list(map(HIDDEN[kind], VECTORS))}), tmp_path / "a.pq")
    columns = columns_of(spark, tmp_path / "a.pq")
    with pytest.raises(InputError, match=f"column 'v' holds {kind}, which may be vectors"):
        find_features(columns, None, [])
    assert find_features(columns, None, ["v"]) == ["a", "b"]
