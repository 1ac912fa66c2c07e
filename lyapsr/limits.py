"""Sizes past which lyapsr refuses at once, rather than exhaust time or memory."""

MAX_FILE_BYTES = 1_000_000_000
MAX_STATES = 32
MAX_LIBRARY_TERMS = 2_000
MAX_COEFFICIENTS = 5_000
MAX_EXPRESSION_LENGTH = 200_000
MAX_EXPONENT = 200
