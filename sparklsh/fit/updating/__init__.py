"""Updates a model with new rows.

`update` runs the whole. `new_clusters` finds the clusters that the model lacks, `tails` tells those
from the tails of old clusters, and `strays` keeps outliers from moving anything.
"""
