import os
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from sparklsh.spark.broadcast import broadcasting, unchanging
from sparklsh.spark.mapped_files import Piece, receive


def broadcast_files(spark):
    return set(Path(spark.sparkContext._temp_dir).iterdir())


def read_on_an_executor(spark, value):
    """Return the sums of the value's arrays there, and the new files that took them."""
    before = broadcast_files(spark)
    with broadcasting(spark, value) as handle:
        files = broadcast_files(spark) - before
        task = spark.sparkContext.parallelize([0], 1)
        (sums,) = task.map(lambda _: [float(array.sum()) for array in handle()]).collect()
        return sums, files


def test_a_large_array_travels_once_while_unchanging_and_afresh_afterwards(spark):
    large, other, small = np.ones(3 << 20), np.full(3 << 20, 2.0), np.arange(4.0)
    with unchanging():
        first, first_files = read_on_an_executor(spark, [small, large])
        second, second_files = read_on_an_executor(spark, [other, small, large, large[1:]])
    assert first == [6, 3 << 20]
    assert second == [6 << 20, 6, 3 << 20, (3 << 20) - 1]
    # The small arrays share a file. Each array of 24 MiB takes two, unless it has been sent.
    assert (len(first_files), len(second_files)) == (1 + 2, 1 + 2 + 2)
    assert not any(map(os.path.exists, first_files | second_files))
    large[0] = 0
    with unchanging():
        assert read_on_an_executor(spark, [large])[0] == [(3 << 20) - 1]


def test_the_pieces_of_a_large_array_arrive_in_order_and_go_with_their_broadcast(spark):
    count = (5 << 20) + 3

    def is_whole(array):
        return np.array_equal(array, np.arange(count)) and not array.flags.writeable

    before = broadcast_files(spark)
    with broadcasting(spark, np.arange(count)) as handle:
        files = broadcast_files(spark) - before
        task = spark.sparkContext.parallelize([0], 1)
        assert task.map(lambda _: is_whole(handle())).collect() == [True]
    assert len(files) == 1 + 3
    assert not any(map(os.path.exists, files))


def test_pieces_without_files_are_joined_by_a_copy():
    """As with spark.io.encryption, where a worker gets the byte string that a file would hold."""

    def piece(data):
        start = 11 + 2  # a pickled byte string has an opening of 11 bytes
        return Piece(SimpleNamespace(value=b"--" + data), slice(start, start + len(data)))

    head = pickle.dumps(pickle.PickleBuffer(b""), 5, buffer_callback=lambda _: False)
    assert bytes(receive([[piece(head)], [piece(b"first "), piece(b"second")]])) == b"first second"
