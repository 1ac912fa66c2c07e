"""The stability step of `fit`.

`long_run` simulates where a fit takes the runs, and `operating_range` whether it returns from beyond them.
`assess` proves a region for one fit. `stabilise` looks for a stable fit that is about as good, among the
search's rivals and the solutions of the paper's program in `constrained`.
"""
