import os
from types import SimpleNamespace

import numpy as np

from sparklsh.spark import mapped_files as flat
from sparklsh.spark.broadcast import broadcasting, unchanging


def read_on_an_executor(spark, value):
    """The sums of the value's arrays there, and the files of the broadcasts that took them."""
    with broadcasting(spark, value) as handle:
        task = spark.sparkContext.parallelize([0], 1)
        (sums,) = task.map(lambda _: [float(array.sum()) for array in handle()]).collect()
        return sums, {piece.broadcast._path for part in handle._places for piece in part}


def test_a_large_array_travels_once_while_unchanging_and_afresh_afterwards(spark):
    large, other, small = np.ones(3 << 20), np.full(3 << 20, 2.0), np.arange(4.0)
    with unchanging():
        first, first_files = read_on_an_executor(spark, [small, large])
        second, second_files = read_on_an_executor(spark, [other, small, large, large[1:]])
    assert first == [6, 3 << 20]
    assert second == [6 << 20, 6, 3 << 20, (3 << 20) - 1]
    assert len(first_files & second_files) == 2  # the pieces of 24 MiB
    assert not any(map(os.path.exists, first_files | second_files))
    large[0] = 0
    with unchanging():
        assert read_on_an_executor(spark, [large])[0] == [(3 << 20) - 1]


def test_the_pieces_of_a_large_array_arrive_in_order_and_go_with_their_parcel(spark):
    count = (5 << 20) + 3

    def is_whole(array):
        return np.array_equal(array, np.arange(count)) and not array.flags.writeable

    with broadcasting(spark, np.arange(count)) as handle:
        task = spark.sparkContext.parallelize([0], 1)
        assert task.map(lambda _: is_whole(handle())).collect() == [True]
        files = [piece.broadcast._path for piece in handle._places[1]]
    assert len(files) == 3
    assert not any(map(os.path.exists, files))


def test_pieces_without_files_are_joined_by_a_copy():
    """As with spark.io.encryption, where a worker gets the byte string that a file would hold."""
    skipped = flat._OPENING.size
    pieces = [
        flat.Place(SimpleNamespace(value=b"--" + text), slice(skipped + 2, skipped + 2 + len(text)))
        for text in (b"first ", b"second")
    ]
    assert bytes(flat._joined(pieces)) == b"first second"
