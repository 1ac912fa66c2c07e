"""Li and Mitrai's mixed-integer quadratically constrained program (MIQCP), which learns f and V together.

`paper.py` states the program as the paper does, and `solve.py` solves it. docs/program.md maps the rest.
"""
