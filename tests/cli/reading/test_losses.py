"""No row, key or character of an input is lost or changed by a guess."""

import gzip
import shutil
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from sparklsh.cli.reading.listing import File, data_files
from sparklsh.cli.reading.partitions import with_keys
from sparklsh.cli.reading.text.encodings import HEAD_BYTES, decode
from sparklsh.errors import InputError
from sparklsh.saved.folders import ArrowFiles
from sparklsh.saved.preparation import cells
from tests.cli.reading.files import (
    column_in,
    features_of,
    first_rows,
    frame_of,
)

LEGACY = {
    "cp1251": ["Москва", "Казань", "Самара"],
    "gbk": ["北京", "上海", "广州"],
    "cp1250": ["Łódź", "Kraków", "Gdańsk"],
    "shift_jis": ["東京", "さいたま", "表参道"],
    "cp949": ["서울", "부산", "똠방"],
    "cp1252": ["José", "Muñoz", "Zoë"],
}
PAST_THE_DRIVER = "\n" * 100 + (" " * 100 + "\n") * (HEAD_BYTES // 100)  # blank rows


def rows_of(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    return first_rows(tmp_path / "a.csv").rows.data.to_pandas()


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        ("permit.csv license.csv notice.csv LICENSE README.txt", 3),
        ("license.csv notice.csv LICENSE", 2),
        ("permit.txt license.txt README.txt NOTICE", 2),
        ("a.csv LICENSE.txt changelog.json a.zip run.log", 1),
    ],
)
def test_a_note_is_told_from_data_by_its_ending(tmp_path, names, kept):
    files = [File(str(tmp_path / name), 1) for name in names.split()]
    (tmp_path / "permit.txt").write_text("a,b\n1,2\n")
    assert data_files(ArrowFiles(), str(tmp_path), files, None) == ("csv", files[:kept])


@pytest.mark.parametrize("last", ["total", "other"])
def test_words_are_not_totals(tmp_path, last):
    values = np.random.default_rng(0).normal(size=(300, 4))
    table = pd.DataFrame((values - values.mean(0)) / values.std(0), columns=list("abcd"))
    words = ["sum", "total", *(f"w{n}" for n in range(297)), last]
    table.insert(0, "word", words)
    assert rows_of(tmp_path, table.to_csv(index=False)).word.tolist() == words


@pytest.mark.parametrize(
    ("ending", "count"),
    [
        ("Total,$6.00,60\n", 3),
        ("Total,,60\nSource: us,,\n", 4),
        ("Total,$6.00,99\n", 4),
        ("Total,$6.00,60\nd,$0.00,0\n", 5),
    ],
)
def test_a_totals_row_comes_last_and_adds_up_in_every_column(tmp_path, ending, count):
    assert len(rows_of(tmp_path, "k,x,y\na,$1.00,10\nb,$2.00,20\nc,$3.00,30\n" + ending)) == count


def test_a_row_may_say_what_the_title_says(tmp_path):
    assert rows_of(tmp_path, "2026\na,b\n20,26\n1,2\n2,026\n").a.tolist() == ["20", "1", "2"]


@pytest.mark.slow
def test_titles_totals_and_keys_are_those_of_each_large_file(spark, tmp_path):
    for day, total in (("a b+c%2F", "Total,21,28"), ("2026-01-02", "Total,5,5")):
        (tmp_path / f"day={day}").mkdir()
        top = "2026\n,,,,,,in a far corner\nk,a,b\n,20,26\ny,0,0\nz,0,0\n"
        text = f"{top}{PAST_THE_DRIVER}x,1,2\n{total}\n"
        (tmp_path / f"day={day}/p.csv").write_text(text)
    found = frame_of(spark, tmp_path).toPandas().groupby("day").a.agg(list).to_dict()
    rows = ["20", "0", "0", "1"]
    assert found == {"a b+c/": rows, "2026-01-02": [*rows, "5"]}


@pytest.mark.parametrize("name", ["p.csv", "p.jsonl", "p.feather"])
def test_partition_keys_are_kept_as_written(spark, tmp_path, name):
    keys = [("2026-01-01", "007", 1.5), ("2026-01-02", "1.10", 2.5)]
    for day, store, x in keys:
        (folder := tmp_path / f"day={day}/store={store}").mkdir(parents=True)
        if name == "p.feather":
            feather.write_feather(pa.table({"x": [x]}), folder / name)
        else:
            (folder / name).write_text(f"x\n{x}\n" if name == "p.csv" else f'{{"x": {x}}}\n')
    rows = features_of(spark, tmp_path)[1]
    assert sorted((row.day, row.store, *row.vector) for row in rows) == keys


@pytest.mark.parametrize(
    ("path", "names", "keys"),
    [
        ("d", "train/data-00000-of-00001.arrow extra/data-00000-of-00001.arrow", "train extra"),
        ("/a/d/", "data/test-00000-of-00002.pq data/train-00000-of-00001.pq", "test train"),
        ("d/*.csv", "train.csv test.csv", "train test"),
        ("d", "data-00000-of-00002.arrow data-00001-of-00002.arrow", ""),
        ("d/day=1", "day=1/a.csv day=1/b.csv", ""),
        ("d/day=*", "day=1/a.csv day=1/b.csv", "1 1"),
    ],
)
def test_keys_come_from_the_paths_below_the_input(path, names, keys):
    files = with_keys(path, [File(f"file:/a/d/{name}", 1) for name in names.split()])
    assert [key for file in files for key in file.keys.values()] == keys.split()


def test_a_column_tells_the_splits_apart(spark, tmp_path):
    for split, x in (("train", 1.5), ("test", 2.5)):
        pq.write_table(pa.table({"x": [x]}), tmp_path / f"{split}-00000-of-00001.parquet")
    assert sorted(frame_of(spark, tmp_path).toPandas().to_numpy().tolist()) == [
        [1.5, "train"],
        [2.5, "test"],
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((",1\n".join(words), encoding) for encoding, words in LEGACY.items()),
        ("a,b\n" + "1,2\n" * 9000 + "café,3\n", "cp1252"),
        ("price,heat\n£5,7 °C\n", "cp1252"),
        ("Wrocław,1\nŁukasz,2\nPoznań,3\n", "cp1250"),
        ("a,b\n1,2\n3,4\n", "utf-16-be"),
        ("a" + "我们今天在北京开会。" * 200, "gbk"),  # the sample ends inside a character
    ],
    ids=lambda value: value[:9],
)
def test_legacy_encodings_are_detected(text, encoding):
    assert decode("a.csv", text.encode(encoding), None)[0] == text


@pytest.mark.parametrize(
    "data", ["größe;Zoë".encode("mac_roman"), "Zoë,größe,".encode() + "café".encode("cp1252")]
)
def test_an_encoding_in_doubt_is_refused(data):
    with pytest.raises(InputError, match="--encoding"):
        decode("a.csv", data, None)


@pytest.mark.slow
def test_spark_reads_the_encodings_that_python_named(spark, tmp_path):
    for encoding, words in LEGACY.items():
        text = "city,n\n" + "".join(f"{word},1\n" for word in words) + PAST_THE_DRIVER
        (tmp_path / f"{encoding}.csv").write_text(text, encoding)
    expected = [word for words in LEGACY.values() for word in words]
    assert sorted(column_in(spark, tmp_path, "city")) == sorted(expected)


def test_each_document_has_its_own_encoding_and_compression(spark, tmp_path):
    texts = {encoding: " ".join(words) for encoding, words in LEGACY.items()} | {"utf-8": "größer"}
    for encoding, text in texts.items():
        (tmp_path / f"{encoding}.txt.gz").write_bytes(gzip.compress(text.encode(encoding)))
    assert sorted(column_in(spark, tmp_path, "text", embedded=("text",))) == sorted(texts.values())


@pytest.mark.parametrize(
    ("name", "top", "line"),
    [("a.csv", "text\n", "{}\n"), ("a.txt", "", "{}\n"), ("a.jsonl", "", '{{"text": "{}"}}\n')],
)
def test_a_legacy_byte_past_the_head_is_not_garbled(spark, tmp_path, name, top, line):
    text = top + line.format("word " * 200) * 1100 + line.format("café")
    (tmp_path / name).write_text(text, "cp1252")
    with pytest.raises(InputError, match=r"caf\ufffd.* is not; name its encoding with --encoding"):
        column_in(spark, tmp_path / name, "text", embedded=("text",))
    if name == "a.csv":
        assert column_in(spark, tmp_path / name, "text", encoding="cp1252")[-1] == "café"


def test_amounts_in_brackets_are_negative(spark, tmp_path):
    (tmp_path / "a.csv").write_text(
        'net,plain,point\n"($1,500.00)",(2.5),"(1,2)"\n$ (7.25),(3),"(3,4)"\n$2.00,4,"(5,6)"\n'
    )
    rows = features_of(spark, tmp_path / "a.csv")[1]
    assert [row.vector for row in rows] == [[-1500, -2.5], [-7.25, -3], [2, 4]]
    european = pa.array(["(1.500,00 €)", "2,5-", "TRUE", "(555) 123", "5,-"])
    assert cells.parse(european, ",", unit=True).to_pylist() == [-1500, -2.5, 1, None, None]


def test_parquet_files_may_differ_in_a_columns_type(spark, tmp_path):
    months = [
        {"x": [1], "y": [None], "note": [None]},
        {"x": [2.5], "y": [3.5], "note": ["late"], "z": [7]},
    ]
    for number, month in enumerate(months):
        pq.write_table(pa.table(month), tmp_path / f"{number}.parquet")
    rows = features_of(spark, tmp_path)[1]
    assert [(r.note, r.vector) for r in rows] == [(None, [1, None, None]), ("late", [2.5, 3.5, 7])]
    pq.write_table(pa.table({"x": ["word"]}), tmp_path / "2.parquet")
    with pytest.raises(InputError, match=r"column 'x' holds int64 in .*string in .*2\.parquet"):
        features_of(spark, tmp_path)


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_is_to_be_unpacked(tmp_path, kind):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.csv").write_text("a,b\n1,2\n")
    archive = shutil.make_archive(tmp_path / "a.csv", kind, tmp_path / "in")
    with pytest.raises(InputError, match="unpack it"):
        first_rows(archive)


@pytest.mark.skipif(not hasattr(pa, "decimal32"), reason="PyArrow has it from version 19")
@pytest.mark.parametrize("write", [feather.write_feather, pq.write_table])
def test_rarer_arrow_types(spark, tmp_path, write):
    amounts = [Decimal("1.25"), None]
    columns = {
        "small": pa.array(amounts, pa.decimal32(5, 2)),
        "large": pa.array(amounts, pa.decimal256(50, 2)),
        "v": pa.ListViewArray.from_arrays([2, 0], [2, 2], [0.5, 1.5, 2.5, 3.5]),
    }
    write(pa.table(columns), tmp_path / "a")
    rows = features_of(spark, tmp_path / "a")[1]
    assert [(row.small, row.large, row.vector) for row in rows] == [
        (1.25, 1.25, [2.5, 3.5]),
        (None, None, [0.5, 1.5]),
    ]


@pytest.mark.parametrize("write", [feather.write_feather, pq.write_table])
def test_values_finer_than_sparks_types_are_kept_as_text(spark, tmp_path, write):
    long = "1" * 30 + "." + "7" * 20
    columns = {
        "fine": pa.array([1_000, 1_001], pa.timestamp("ns")),
        "coarse.time": pa.array([1_000, 2_000], pa.timestamp("ns")),
        "nested": pa.array([[1], []], pa.list_(pa.timestamp("ns"))),
        "long": pa.array([Decimal(long), None], pa.decimal256(50, 20)),
        "short": pa.array([Decimal("1234567890.123456789"), None], pa.decimal256(76, 38)),
    }
    write(pa.table(columns), tmp_path / "a")
    frame = frame_of(spark, tmp_path / "a")
    first, second = frame.collect()
    assert second.fine == "1970-01-01 00:00:00.000001001"
    assert first.nested == ["1970-01-01 00:00:00.000000001"]
    assert dict(frame.dtypes)["coarse.time"] == "timestamp_ntz"
    assert (first.long, first.short) == (long, Decimal("1234567890.123456789"))


@pytest.mark.parametrize("header", ["country,1990,2000,2015", "id,2026,2025,2024"])
def test_a_first_row_of_years_is_the_header(tmp_path, header):
    label = "7" if header.startswith("id") else "Chad"
    rows = rows_of(tmp_path, f"{header}\n" + f"{label},4.5,2001,3\n" * 5)
    assert (list(rows.columns), len(rows)) == (header.split(","), 5)


@pytest.mark.parametrize(
    "text", ["1970,1992,1995\n1980,2003,2001\n", "1,2,3,4\n9,1,1,2\n2,4,6,8\n"]
)
def test_a_first_row_that_is_like_others_is_data(tmp_path, text):
    assert len(rows_of(tmp_path, text)) == text.count("\n")


def test_a_first_row_that_alone_counts_in_steps_is_asked_about(tmp_path):
    with pytest.raises(InputError, match=r"begins leaf, 400, 410, 420.*--header yes"):
        rows_of(tmp_path, "leaf,400,410,420,430\noak,0.1,0.5,0.2,0.3\nash,0.2,0.1,0.4,0.3\n")
    with pytest.raises(InputError, match="may be the header"):
        rows_of(tmp_path, "1750,1900\n300,8200\n4100,77\n")
