"""Plants, records and what counts as a right model of them. The tests and the benchmarks share these."""
