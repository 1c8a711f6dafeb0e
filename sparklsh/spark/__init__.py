"""Everything that talks to Spark. A fit goes through it in four steps.

1. `packing` reads the user's rows once, checks and counts them, and packs them into blocks.
2. `data` caches those blocks as `records`: byte strings in a DataFrame, tagged with their fold.
3. For each step of the fit, `broadcast` sends a task and its model to the executors.
4. `reduce` runs the task on each partition, and merges the sums on their way to the driver.

`predict` applies a fitted model. `storage`, `filesystem` and `checkpoints` read and write files.
`batches` runs a pass over any table, on the driver if the table is small.
`jobs` holds the Spark side of everything other than a fit.
"""
