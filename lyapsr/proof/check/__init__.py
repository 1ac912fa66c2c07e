"""The checker: all the code that a proof trusts, together with three files of `core`.

Those three are `parsing`, `symbolic` and `exact_numbers`. Every V, level, box and equilibrium that comes in
is treated as a guess, and nothing here imports a search. docs/proof.md and docs/targets.md give the argument.

There are two ways in. `conditions` decides whether V is a Lyapunov function on a box, for `verify`. `region`
proves a region of attraction, which `dead_time` extends to a loop with a delay. They rest on these layers:

- Arguments about trajectories: `level_sets`, `invariance` and `equilibrium`.
- Proofs that a function is positive: `positivity`, `taylor`, `branch_and_bound` and `sum_of_squares`.
- The equations, and their wording: `inclusion` and `claim_text`.
- Arithmetic: `algebra` is exact, and `intervals` bounds its polynomials on boxes.
"""
