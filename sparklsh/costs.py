"""What work costs, in nanoseconds on one core. Constants, so that no choice reads a clock.

`python -m benchmarks costs` measures the first four again. Only their ratios matter.
"""

PRODUCT_VALUE = 0.014  # one multiplication in a large float32 matrix product
PRODUCT_PAIR = 0.3  # to find the least among that product's results, for each of them
EXPONENTIAL = 2.2  # to turn a log density into a share
SORTED_VALUE = 4  # to bring one value of a row into its bucket's order
ROW = 300  # to move and sum a row, whatever it meets
HASHED_ROW = 400  # to rotate a row, and to build its tables of signs
SIGN = 0.002  # to compare one sign of a centre
SCORED_VALUE = 0.03  # one value of a pair that is scored by itself
SCORED_PAIR = 8  # and the pair's own overhead
LISTED_PAIR = 200  # to keep one entry of a shortlist, and to weigh it
CALL = 3e5  # Python's own time for a pass over rows in memory
JOB = 7e8  # the driver's work that takes as long as having Spark do it

# What the driver may spend.
PLANNING = 3e8  # an exact pass that is quicker than this is not worth a calibration sample
SEEDING = 3e8  # on trial rows for one set of seeds
SMALL_TABLE_START = 3e9  # on restarts, where the sample is all of the table
LARGE_TABLE_START = 1.5e8  # and where the loop will see many more rows
TRIAL_MERGES = 1.5e10  # on trying whether modes are better merged
SHAPING_PASS = 5e8  # on one pass of EM; a dearer one is left to the executors


def product(terms: int) -> float:
    """A row meeting a component in a matrix product, with so many multiplications."""
    return PRODUCT_VALUE * terms + PRODUCT_PAIR
