"""Li and Mitrai's mixed-integer program. Start at `paper.py`, and see docs/program.md for the other files."""
