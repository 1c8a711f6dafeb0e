"""The name of the column in which a command gathers a row's features."""

FEATURES = "sparklsh_features"
