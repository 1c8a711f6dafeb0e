import os

import numpy as np

from sparklsh.engine.shipping import shipped, unchanging


def read_on_an_executor(spark, value):
    """The sums of the value's arrays there, and the files of the broadcasts that took them."""
    with shipped(spark, value) as parcel:
        task = spark.sparkContext.parallelize([0], 1)
        (sums,) = task.map(lambda _: [float(array.sum()) for array in parcel()]).collect()
        return sums, {place.broadcast._path for place in parcel._places}


def test_a_large_array_travels_once_while_unchanging_and_afresh_afterwards(spark):
    large, other, small = np.ones(3 << 20), np.full(3 << 20, 2.0), np.arange(4.0)
    with unchanging():
        first, first_files = read_on_an_executor(spark, [small, large])
        second, second_files = read_on_an_executor(spark, [other, small, large, large[1:]])
    assert first == [6, 3 << 20]
    assert second == [6 << 20, 6, 3 << 20, (3 << 20) - 1]
    assert len(first_files & second_files) == 1
    assert not any(map(os.path.exists, first_files | second_files))
    large[0] = 0
    with unchanging():
        assert read_on_an_executor(spark, [large])[0] == [(3 << 20) - 1]
