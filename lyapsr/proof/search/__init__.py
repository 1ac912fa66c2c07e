"""Guesses at equilibria, V, levels and counterexamples. Nothing here is trusted: `proof.check` decides.

`regions.find_region` is the entry. It states a `problem` around one of the `equilibria`, and `proposals` then
tries ever longer V:

- `invariant_sets` finds ellipsoids and boxes for plants with bounded inputs.
- `synthesis` finds V in the terms of a `template`, by `linear_programs` on the points of a `sampler`.
- `semidefinite` finds ellipsoids and sums of squares in many states.

The `certifier` rounds each V, and `given_v` hands it to the checker at its best level. `dead_time` extends
the search to a delayed loop, and `ties` keeps rounding errors out of all of these choices.
"""
