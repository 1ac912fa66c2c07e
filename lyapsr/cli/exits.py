"""The exit codes."""

from enum import IntEnum


class Exit(IntEnum):
    OK = 0
    NOT_PROVED = 1
    BAD_INPUT = 2
    NOT_STABLE = 3
    FAILED = 4
    INTERRUPTED = 130


EXIT_CODES = """exit codes:
  0    done; for fit and verify, a region of attraction is proved
  1    no region is proved, or it does not hold --stable-on (fit still prints and saves its model)
  2    an argument or a file cannot be used
  3    the data contradict a stable equilibrium, or no stable model fits the limits
  4    a solver failed, or stopped before it had a model
  130  interrupted"""
