"""The NumPy side of the search for near duplicates.

`planning` chooses whether all pairs are compared (`exhaustive`), or only rows that share a cell
(`routing` and `shards`). Either way, `matching` compares them. The whole search is in
`spark.jobs.duplicates.find_duplicates`.
"""
