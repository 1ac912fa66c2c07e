"""The checker: all the code that a proof trusts, together with four files of `core`.

Those four are `parsing`, `symbolic`, `balls` and `decimals`. Every V, level, box and equilibrium that comes
in is treated as a guess, and nothing here imports a search. docs/proof.md and docs/targets.md give the
argument.

There are two ways in. `conditions` decides whether V is a Lyapunov function on a box, for `verify`. `region`
proves a region of attraction, which `dead_time` extends to a loop with a delay. They rest on these layers:

- Arguments about trajectories: `level_sets`, `invariance`, `reachability` and `equilibrium`.
- Proofs that a function is positive: `positivity`, `branch_and_bound`, `taylor`, `sum_of_squares` and `gram`.
- The equations, and their wording: `inclusion` and `claim_text`.
- Arithmetic: `algebra` is exact, and `enclosure` bounds its polynomials by `intervals`.
"""
