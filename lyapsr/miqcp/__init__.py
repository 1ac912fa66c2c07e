"""Li and Mitrai's mixed-integer program: its statement, its decomposition, and the solvers behind it."""
