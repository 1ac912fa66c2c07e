"""All that a proof trusts, with `core.parsing`, `core.symbolic`, `core.balls` and `core.decimals`.

Every V, level, box and equilibrium that comes in is a guess. Nothing here imports a search.

`conditions` decides the Lyapunov conditions on a box, and `certificate` proves a region of attraction.
The other files serve those two. docs/proof.md and docs/targets.md give the argument.
"""
