"""These constants say what work costs, in nanoseconds on one core, so that no choice reads a clock.

`python -m benchmarks costs` measures the first four again. Only their ratios matter.
"""

PRODUCT_VALUE = 0.014  # one multiplication in a large float32 matrix product
PRODUCT_PAIR = 0.3  # one of that product's results, in the search for the least
EXPONENTIAL = 2.2  # to turn a log density into a share
SORTED_VALUE = 4  # to bring one value of a row into its bucket's order
ROW = 300  # to move and sum a row, whatever it meets
HASHED_ROW = 400  # to rotate a row, and to build its tables of signs
SIGN = 0.002  # to compare one sign of a centre
SCORED_VALUE = 0.03  # one value of a pair that is scored by itself
SCORED_PAIR = 8  # the overhead of a pair that is scored by itself
LISTED_PAIR = 200  # to keep one entry of a shortlist, and to weigh it
CALL = 3e5  # Python's own time for a pass over rows in memory
BROADCAST_BYTE = 5  # to write one byte of a broadcast, and for the executors to read it
JOB = 7e8  # work on the driver that takes as long as a Spark job's overhead

# These are the most nanoseconds that the driver may spend on each kind of work.
PLANNING = 3e8  # an exact pass that is quicker than this is not worth a calibration sample
SEEDING = 3e8  # trial rows for one set of seeds
SMALL_TABLE_START = 3e9  # restarts, where the sample is all of the table
LARGE_TABLE_START = 1.5e8  # restarts, where the loop will see many more rows
TRIAL_MERGES = 1.5e10  # trying whether modes are better merged
SHAPING_PASS = 5e8  # one pass of EM; a dearer one is left to the executors


def product(terms: int) -> float:
    """Return the cost of a pair in a matrix product, with so many multiplications."""
    return PRODUCT_VALUE * terms + PRODUCT_PAIR
