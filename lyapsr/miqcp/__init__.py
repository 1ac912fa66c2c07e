"""Li and Mitrai's mixed-integer quadratically constrained program (MIQCP), which learns f and V together.

`paper.py` states the program as the paper does, and `decomposition.py` solves it. docs/program.md has a
table of the other files.
"""
