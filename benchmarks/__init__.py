"""Measurements behind the tables in docs/benchmarks. Run them with `make bench`."""
