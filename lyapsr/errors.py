"""What lyapsr raises and warns."""


class LyapSRError(Exception):
    """Base of every error that lyapsr raises on purpose."""


class InputError(LyapSRError, ValueError):
    """An argument or a file cannot be used. The message says where, and what to change."""


class InfeasibleError(LyapSRError):
    """No model meets the Lyapunov conditions within the limits that were set."""


class SolverError(LyapSRError):
    """A solver is unavailable, failed, or stopped before it had any model."""


class NotProvedError(LyapSRError):
    """No region of attraction could be proved."""


class NotStableError(LyapSRError):
    """The data contradict a single stable equilibrium."""


class LyapSRWarning(UserWarning):
    """A result came back, but there is a reason to doubt it."""
