import random
from datetime import datetime, timedelta

import pyarrow as pa
import pytest

from sparklsh.cli.reading.text.priority import PriorityProfile, priority_by_value
from sparklsh.errors import InputError


def values_of(texts, decimal=None, semicolons=False):
    """Profile each cell apart, as if it had a partition of its own."""
    profile = PriorityProfile.merge(
        [PriorityProfile.of(pa.array([text], pa.string())) for text in texts]
    )
    parse = profile.parser("p", decimal, semicolons)
    return parse and parse(pa.array(texts, pa.string())).to_pylist()


@pytest.mark.parametrize(
    "rising",
    [
        ["9/30/2026", "10/1/2026", "1/2/2027"],
        ["30/9/2026", "1/10/2026", "2.1.2027"],
        ["1/1/2026", "1/2/2026", "1/10/2026"],  # in either reading
        ["12/31/99", "9/30/26", "10/1/26"],
        ["Sep 30, 2026", "1st October 2026", "02-Oct-26", "2026-10-03", "Dec 2026"],
        ["9/30/2026", "9/30/2026 12:05 AM", "9/30/2026 9 am", "Sep 30, 2026 at 12:00 p.m."],
        ["2026-10-01T01:00:00+05:30", "2026-09-30T20:00:00Z", "2026-09-30 16:00:00.5 -0400"],
        ["Wed, 30 Sep 2026 23:00:00 GMT", "Thu Oct 01 08:00:00 +0000 2026"],
        ["2026年9月30日", "2026年10月1日"],
        ["12/2025", "2026-9", "2026-10"],
        ["9:30", "10:05"],
        ["-$20", "$9", "10", "$1,200.50"],
        ["9,5 €", "1.200,00 €"],
        ["1 star", "2 stars", "10 stars"],
        ["9", "010", "1790000000000000001", "1790000000000000002"],
        ["9.5", "2026.1", "2026.9"],
    ],
)
def test_cells_sort_by_value_and_missing_ones_have_none(rising):
    *values, blank, absent, null = values_of([*rising, "", "n/a", None])
    assert values == sorted(set(values))
    assert (blank, absent, null) == (None, None, None)


@pytest.mark.parametrize("layout", ["%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S", "%c"])
def test_timestamps_are_those_that_were_written(layout):
    seconds = random.Random(0).sample(range(2 * 10**9), 200)
    column = pa.array([f"{datetime(1970, 1, 1) + timedelta(seconds=s):{layout}}" for s in seconds])
    assert PriorityProfile.of(column).parser("p", None, False)(column).to_pylist() == seconds


def test_words_stay_text_and_the_decimal_mark_is_the_users():
    assert values_of(["high", "May", "none", "today", "P1", "2026-Q3", None]) is None
    assert values_of(["$1,200", "$900"], ".") == [1200, 900]
    assert values_of(["$1,200", "$900"], ",") == [1.2, 900]
    with pytest.raises(InputError, match="--decimal"):
        values_of(["1.200 €", "900 €"], semicolons=True)


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["1/2/2026", "2/1/2026"], "ambiguous.*month first or day first"),
        (["30/09/26", "01/10/26"], "ambiguous.*day first or year first"),
        (["9/30/2026", "30/9/2026"], "mixes orders"),
        (["9/30/2026", "soon"], "text such as 'soon'"),
        (["$9", "free"], "text such as 'free'"),
        (["9/30/2026", "12"], "two kinds"),
        (["59:30", "1:02:03"], "two kinds"),
        (["$9", "€10"], "mixes units"),
        (["9%", "0.1"], "mixes units"),
        (["$1,200", "$900"], "--decimal"),
        (["2026-09-30 9:00 EST", "2026-09-30 8:00 PST"], "time zones"),
        (["9/30", "10/1"], "cannot be read"),
        (["Sep-26", "Oct-25"], "cannot be read"),
        (["1.9.0", "1.10.0"], "cannot be read"),
        (["3. Mai 2026", "10. Mai 2026"], "cannot be read"),
    ],
)
def test_what_would_be_a_guess_is_refused(texts, cause):
    with pytest.raises(InputError, match=cause):
        values_of(texts)


@pytest.mark.slow
def test_a_frame_sorts_by_the_column(spark):
    rows = [("10/1/2026", "10", "b", 1), (None, None, None, 2), ("9/30/2026", "9", "a", 3)]
    frame = spark.createDataFrame(rows, ["a.day", "count", "word", "id"])
    for name in ("a.day", "count"):
        ordered = frame.withColumn("value", priority_by_value(frame, name, None)).orderBy("value")
        assert [row[:4] for row in ordered.collect()] == [rows[1], rows[2], rows[0]]
    assert [priority_by_value(frame, name, None) for name in ("word", "id")] == [None, None]
