"""Thin pyspark.ml estimators and models, and their saved format."""
