"""The NumPy side of the search for each query's nearest rows in a reference.

The `router` lists each reference row in two cells, and names the cells that a query probes. A
`shard` searches some of the cells, and the `lists` of several shards merge. The `audit` decides how
widely queries probe. The whole search is in `spark.jobs.neighbours`.
"""
