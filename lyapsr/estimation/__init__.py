"""Estimation from trajectories: maximum likelihood by multiple shooting, with the terms chosen from the data.

In the order of use: `preprocessing`, `initialisation`, `shooting`, `term_selection` and `diagnostics`.
Nothing here knows of proofs, or of `Model`. docs/fit.md gives the equations.
"""
