"""The stability of a fit: how it is simulated, proved and, where need be, imposed.

`long_run` simulates where a fit takes the runs, and whether it returns from beyond them. `stabilise` proves a
region, or looks for a stable fit that is about as good. That is one of the search's rivals, or a solution of
the paper's program in `constrained`.
"""
