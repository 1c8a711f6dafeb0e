"""Files as people save them: the pure detection first, and then through Spark."""

import gzip
import json

import numpy as np
import pyarrow as pa
import pytest

from sparklsh.engine.store.filesystem import FileSystem
from sparklsh.errors import InputError
from sparklsh.files.text import cells
from sparklsh.files.columns import Columns
from sparklsh.files.text.dialect import TextOptions, sniff
from sparklsh.files.output import Output
from sparklsh.files.table import read_table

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


def features_of(spark, path):
    columns = Columns(read_table(spark, str(path), None, TextOptions()), None)
    names = columns.choose_features(None, [])
    return names, columns.with_features(names, "vector").collect()


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_clean_result(spark, tmp_path, name):
    path = tmp_path / "copy [2]" / name
    path.parent.mkdir()
    path.write_bytes(SAVED[name])
    names, rows = features_of(spark, path)
    assert names == ["größe", "mass"]
    assert [row.vector for row in rows] == NUMBERS
    assert (rows[0].name, rows[0].mass in (3750, "3750")) == ("Zoë", True)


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
        ("empty.csv", "", "no rows"),
    ],
)
def test_unreadable_files_name_the_cause(spark, tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        features_of(spark, tmp_path / name)


@pytest.mark.parametrize("renames", range(4))
def test_a_swap_that_stops_half_way_is_undone(spark, tmp_path, monkeypatch, renames):
    files, entries, done = file_system(spark), ("model", "summary"), []
    for entry in (*entries, "notes"):
        (tmp_path / entry).write_text("old")

    def dying(source, target):
        done.append(source)
        if len(done) > renames:
            raise OSError("killed")
        FileSystem.rename(files, source, target)

    def write():
        with Output(files, str(tmp_path), entries, True, []).staged() as folder:
            for entry in entries:
                files.write_text(f"{folder}/{entry}", "new")

    monkeypatch.setattr(files, "rename", dying)
    with pytest.raises(OSError, match="killed"):
        write()
    monkeypatch.undo()
    with pytest.raises(InputError, match="--overwrite"):
        Output(files, str(tmp_path), entries, False, [])
    assert [(tmp_path / entry).read_text() for entry in entries] == ["old", "old"]
    write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "model": "new",
        "summary": "new",
        "notes": "old",
    }
