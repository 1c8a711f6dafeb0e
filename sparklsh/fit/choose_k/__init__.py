"""Chooses k on the driver's sample, and lets the mixture's loop revise it on all rows.

Before the loop, `decide.infer` runs these in order:

- `scaling` puts the sample's columns in comparable units.
- `placeholders` hides the medians that fill its gaps.
- `modes` and `communities` propose clusterings of the sample, from coarse to fine.
- `valleys` joins the modes that are only pieces or tails of one cluster.
- `score` gives each clustering one number.
- `candidates` gathers the clusterings as `levels`.
- `picking` picks one. Its k is the answer.

In the loop, one of two policies may then change k:

- `dirichlet` opens, `merges` and `splits` components, if they are Gaussian modes.
- `refining` otherwise only opens clusters for far groups that the sample missed.
"""
