"""Files as people save them: the pure detection first, and then through Spark."""

import gzip
import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparklsh.cli.reading.text.dialect import TextOptions, sniff
from sparklsh.errors import InputError
from sparklsh.saved.preparation import cells, vectors
from tests.cli.reading.files import (
    VECTORS,
    columns_of,
    features_of,
    frame_of,
    in_large_folder,
)

CLEAN = "name,größe,mass\nZoë,1.5,3750\nBo,-2.25,400\nAl,NA,12\nCy,4.5,7\n"
NUMBERS = [[1.5, 3750], [-2.25, 400], [None, 12], [4.5, 7]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",").replace("3750", "3.750")
RECORDS = "".join(
    json.dumps({"name": "Zoë", "größe": a, "mass": b}, ensure_ascii=False) + "\r\n"
    for a, b in NUMBERS
)
SAVED = {
    "bom.csv": CLEAN.replace("name", '"name"').encode("utf-8-sig"),
    "utf16.tsv": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows.csv": EUROPEAN.encode("cp1252"),
    "titled.csv": ("Report, 2026\nMade by:,me\n\n,,\n" + CLEAN + " \n,,\n").encode(),
    "total.csv": (CLEAN.replace("\n", "\r\n", 2) + "Total,3.75,4169\n").encode(),
    "spaced.txt": CLEAN.replace(",", " , ").replace("NA", "#N/A").replace("\n", "\r").encode(),
    "zipped.csv.gz": gzip.compress(CLEAN.replace("Bo", '"B\n""o"""').encode()),
    "packed.csv.zst": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "units.csv": CLEAN.replace("mass\n", "mass\n,m,(g)\n").encode(),
    "wide.csv": CLEAN.replace("400", "\uff14\uff10\uff10").replace("1.5", "\uff11\uff0e5").encode(),
    "money.csv": "name,größe,mass\nZoë,$1.5,3750\nBo,-$2.25,400\nAl,NA,12\nCy,$4.5,7\n".encode(),
    "metres.csv": CLEAN.replace("5,", "5 m,").encode(),
    "bom.jsonl": RECORDS.replace("400", '"400"').encode("utf-8-sig"),
    "utf16.jsonl": RECORDS.encode("utf-16"),
}


@pytest.mark.parametrize(
    ("text", "delimiter", "names"),
    [
        ("1,2\n3,4\n", ",", ("column_1", "column_2")),
        ("1,5;2,5\n3,5;4\n", ";", ("column_1", "column_2")),
        ("x\n1,5\n2,5\n", ";", ("x",)),
        (",0,1\n0,.5,.6\n1,.7,.8\n", ",", ("column_1", "0", "1")),
        (",text,kind\n7,a b,x\n3,c d,y\n", ",", ("column_1", "text", "kind")),
        (",x\n7,1.5\n3,2.5\n", ",", ("column_1", "x")),
        (",2019,2020\nChad,1.5,2\nPeru,3,4\n", ",", ("column_1", "2019", "2020")),
        (",Sizes\nkind,x\na,1.5\nb,2\nc,3\n", ",", ("kind", "x")),
        ("sep=|\na|A\n1|2\n", "|", ("a", "A_2")),
        ("a,b\nx;y,1\nz;w,2\n", ",", ("a", "b")),
        ("a,b\noops,1\n2,3\n4,5\n6,7\n", ",", ("a", "b")),
        ("a\noops\n2\n4\n6\n", ",", ("a",)),
        ("Sizes,,\nkind,a,b\nx,NA,NA\ny,1,2\nz,3,4\n", ",", ("kind", "a", "b")),
        ("user,item\nann,tea\nann,jam\n", ",", ("user", "item")),
        ("ann,tea\nann,jam\n", ",", ("column_1", "column_2")),
    ],
)
def test_delimiter_and_header(text, delimiter, names):
    dialect = sniff("file", text.encode(), TextOptions())
    assert (dialect.delimiter, dialect.names) == (delimiter, names)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["1,234.5", " 2e3\u00a0", "\u22121", "n/a"], [1234.5, 2000, -1, None]),
        (["1.234,5", "2,5", "1 000", "oops"], [1234.5, 2.5, 1000, None]),
        (["1.234", "+.5e1"], [1.234, 5]),
    ],
)
def test_numbers_as_people_write_them(texts, expected):
    column = pa.array(texts)
    mark = cells.decimal_mark("x", {"x": cells.Profile.of(column)}, False)
    assert cells.parse(column, mark).to_pylist() == expected


def test_an_ambiguous_separator_is_not_guessed():
    with pytest.raises(InputError, match=r"column 'x', '1,234'.*--decimal"):
        cells.decimal_mark("x", {"x": cells.Profile.of(pa.array(["1,234", "7"]))}, False)


LARGE = ("utf16.tsv", "windows.csv", "titled.csv", "total.csv", "zipped.csv.gz", "metres.csv")


@pytest.mark.parametrize(
    ("name", "large"), [*((n, False) for n in SAVED), *((n, True) for n in LARGE)]
)
def test_every_way_of_saving_gives_the_clean_result(spark, tmp_path, name, large):
    path = tmp_path / "copy [2]" / name
    path.parent.mkdir()
    path.write_bytes(SAVED[name])
    names, rows = features_of(spark, in_large_folder(path) if large else path)
    assert names == ["größe", "mass"]
    assert [row.vector for row in rows] == NUMBERS
    assert (rows[0].name, rows[0].mass in (3750, "3750")) == ("Zoë", True)


def test_only_a_large_folder_is_left_to_spark(spark, tmp_path):
    (path := tmp_path / "a.csv").write_text(CLEAN)
    small, large = (columns_of(spark, each).table for each in (path, in_large_folder(path)))
    assert (small.rows.is_on_driver, small.is_small) == (True, True)
    assert (large.rows.is_on_driver, large.is_small) == (False, False)


def test_a_folder_may_mix_dialects_but_not_columns(spark, tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    (tmp_path / "b.csv.gz").write_bytes(
        gzip.compress(b"mass\tname\tgr\xc3\xb6\xc3\x9fe\n9\tDi\t0.5\n")
    )
    (tmp_path / "README.md").write_text("Notes")
    assert [row.vector for row in features_of(spark, tmp_path)[1]] == [*NUMBERS, [0.5, 9]]
    (tmp_path / "c.csv").write_text("other\n1\n")
    with pytest.raises(InputError, match="differ in their columns"):
        features_of(spark, tmp_path)


def test_a_bad_cell_stays_in_the_table_and_its_column_stays_a_feature(spark, tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN.replace("400", "4OO"))
    names, rows = features_of(spark, tmp_path / "a.csv")
    assert (names, rows[1].mass, rows[1].vector) == (["größe", "mass"], "4OO", [-2.25, None])


def test_npy_and_libsvm(spark, tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray([[1, 2], [3, 4]], ">i2"))
    (tmp_path / "b.txt").write_text("0 1:1 3:2.5\n1 2:4\n")
    assert [row.vector for row in features_of(spark, tmp_path / "a.npy")[1]] == [[1, 2], [3, 4]]
    assert [list(row.vector) for row in features_of(spark, tmp_path / "b.txt")[1]] == [
        [1, 0, 2.5],
        [0, 4, 0],
    ]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("long.csv", CLEAN + "Di,1,2,3\n", "more than the table's 3 cells"),
        ("broken.jsonl", RECORDS + "{oops\n", "not one JSON object: '{oops'"),
        ("fake.parquet", CLEAN, "not a Parquet file"),
        ("book.csv", "PK\x03\x04", "spreadsheet"),
        ("book.xlsx", "PK\x03\x04", "cannot be read as a workbook"),
        ("units.csv", "a,b\n1 kg,1\n2 lb,2\n", r"column 'a' mixes units \(kg, lb\)"),
        ("cut.csv.zst", "not Zstandard", "cannot be decompressed as zstd"),
        ("empty.csv", "", "no rows"),
        ("cut.csv", "a,v\n1,[0.1 0.2 ... 0.9]\n", r"'v' has 1 row with '\.\.\.', where NumPy"),
        ("bare.csv", "a,v\n1,[0.1,0.2]\n2,[0.3,0.4]\n", "save it with them in quotes"),
        ("texts.csv", "kind,the text\na,my card\nb,no card\n", "pass --embed 'the text'"),
    ],
)
def test_unreadable_files_name_the_cause(spark, tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        features_of(spark, tmp_path / name)


@pytest.mark.parametrize("ending", ["xlsx", "ods"])
def test_a_workbook_gets_the_care_of_a_csv_file(spark, tmp_path, ending):
    rows = [["Survey"], [], ["name", "größe", "mass"], *(["Zoë", *pair] for pair in NUMBERS)]
    with pd.ExcelWriter(tmp_path / f"book.{ending}") as book:
        for name, cells_of in (
            ("Cover", [["Notes"]]),
            ("Data", [*rows, [], ["Total", 3.75, 4169]]),
            ("Fine", [["x"], [1.234], [2.345]]),
        ):
            pd.DataFrame(cells_of).to_excel(book, sheet_name=name, header=False, index=False)
    path = tmp_path / f"book.{ending}"
    assert [row.vector for row in features_of(spark, path)[1]] == NUMBERS
    assert [row.vector for row in features_of(spark, path, sheet="fine")[1]] == [[1.234], [2.345]]
    with pytest.raises(InputError, match="no sheet 'Other'; its sheets are: Cover, Data, Fine"):
        features_of(spark, path, sheet="Other")


def test_a_parquet_folder_gives_all_rows_and_columns_that_spark_would(spark, tmp_path):
    for day in (1, 2):
        (tmp_path / f"_day={day}").mkdir()
    for number in range(101):
        pq.write_table(pa.table({"x": [number]}), tmp_path / f"_day=1/part-{number}.parquet")
    pq.write_table(pa.table({"x": [101], "late": [7]}), tmp_path / "_day=2/000001_0")
    pq.write_table(pa.table({"x": [-1]}), tmp_path / "_day=2/_hidden.parquet")
    (tmp_path / "README").write_text("Notes")
    spark.conf.set("spark.sql.sources.parallelPartitionDiscovery.threshold", 1000)
    table = frame_of(spark, tmp_path).toPandas().sort_values("x")
    spark.conf.unset("spark.sql.sources.parallelPartitionDiscovery.threshold")
    assert table.x.tolist() == list(range(102))
    assert (table["_day"].iloc[-1], table.late.iloc[-1]) == (2, 7)


def test_a_streams_uncommitted_files_are_left_out(spark, tmp_path):
    (tmp_path / "in").mkdir()
    pq.write_table(pa.table({"x": range(60)}), tmp_path / "in/a.parquet")
    stream = spark.readStream.schema("x long").parquet(str(tmp_path / "in")).writeStream
    stream = stream.trigger(availableNow=True).option("checkpointLocation", str(tmp_path / "state"))
    stream.start(str(tmp_path / "sink")).awaitTermination()
    shutil.copy(tmp_path / "in/a.parquet", tmp_path / "sink/part-uncommitted.parquet")
    assert frame_of(spark, tmp_path / "sink").count() == 60


@pytest.mark.parametrize("inside", ["", "day=1", "*/*.parquet"])
def test_a_delta_table_is_not_read_as_plain_parquet(spark, tmp_path, inside):
    for folder in ("_delta_log", "day=1"):
        (tmp_path / folder).mkdir()
    pq.write_table(pa.table({"x": [1]}), tmp_path / "day=1/removed.parquet")
    with pytest.raises(InputError, match="is a Delta table, whose folder also holds removed rows"):
        frame_of(spark, tmp_path / inside)


PRINTERS = {
    "json": lambda row: json.dumps(row.tolist()),
    "numpy": str,
    "repr": lambda row: repr(row.astype(np.float32)),
    "scalars": lambda row: str(list(row)),
    "pgvector": lambda row: f"[{','.join(f'{x:g}' for x in row)}]",
    "postgres": lambda row: f"{{{','.join(f'{x:g}' for x in row)}}}",
    "tensor": lambda row: f"tensor({row.tolist()}, grad_fn=<SelectBackward0>)",
    "leaf": lambda row: f"tensor({row.tolist()}, requires_grad=True)",
    "joined": lambda row: " ".join(f"{x:.8f}" for x in row),
}


@pytest.mark.parametrize("printer", PRINTERS)
def test_vectors_as_programs_print_them(printer):
    printed = pa.array([*map(PRINTERS[printer], VECTORS), None, "none"])
    assert cells.Profile.of(printed).holds_vectors
    *found, null, word = vectors.parse(printed).to_pylist()
    np.testing.assert_allclose(found, VECTORS, rtol=1e-6)
    assert null is word is None


@pytest.mark.parametrize(("delimiter", "large"), [(",", False), ("\t", False), (";", True)])
def test_a_column_of_printed_vectors_is_the_features(spark, tmp_path, delimiter, large):
    printed = list(map(PRINTERS["numpy" if large else "json"], VECTORS))
    table = pd.DataFrame({"id": [1, 2, 3], "n_tokens": 5, "embedding": printed})
    table.to_csv(path := tmp_path / "a.csv", sep=delimiter, index=False)
    names, rows = features_of(spark, in_large_folder(path) if large else path)
    assert (names, [row.embedding for row in rows]) == (["embedding"], printed)
    np.testing.assert_allclose([row.vector for row in rows], VECTORS)


@pytest.mark.parametrize("name", ["", "day=1/a.parquet"])
def test_float16_in_parquet(spark, tmp_path, name):
    (tmp_path / "day=1").mkdir()
    halves = pa.FixedSizeListArray.from_arrays(VECTORS.astype(np.float16).ravel(), 24)
    pq.write_table(pa.table({"name": list("abc"), "v": halves}), tmp_path / "day=1/a.parquet", 2)
    rows = features_of(spark, tmp_path / name)[1]
    assert [(row.name, "day" in row) for row in rows] == [(letter, not name) for letter in "abc"]
    np.testing.assert_array_equal([row.vector for row in rows], VECTORS.astype(np.float16))
