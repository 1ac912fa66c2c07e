"""The time limit and the progress reports of long work, and how a user stops it."""

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..errors import InputError
from .checks import positive_number

# Work that ends sooner than this shows no progress on a terminal, where the line would only flicker.
_QUIET_SECONDS = 2.0
# Progress is reported no more often than this, so that a slow callback does not slow the work.
_REFRESH_SECONDS = 0.1
# On a terminal, this goes back to the start of the line and erases it.
_ERASE_LINE = "\r\x1b[K"


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback is told: the stage, the seconds so far, the best objective and its gap."""

    stage: str
    elapsed: float
    best: float | None = None
    gap: float | None = None

    def __str__(self) -> str:
        parts = [self.stage]
        if self.best is not None:
            parts.append(f"best {self.best:.5g}")
        if self.gap is not None and math.isfinite(self.gap):
            parts.append(f"gap {self.gap:.2%}")
        return ", ".join([*parts, f"{self.elapsed:.1f} s"])


Callback = Callable[[Progress], bool | None]


class Budget:
    """A deadline and a progress callback. The callback stops the work by returning True.

    An exception in the callback stops the work too, and is raised when `with Budget(...)` ends. On its way
    up it would cross a solver's C code, or a handler that took it for the solver's.
    Without a callback, long work shows one line on a terminal; `with Budget(...)` wipes it afterwards.
    """

    def __init__(self, time_limit: float | None = None, progress: Callback | None = None) -> None:
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function that takes a Progress, not {progress!r}.")
        unlimited = time_limit is None or time_limit == math.inf
        self._began = time.monotonic()
        self._deadline = math.inf if unlimited else self._began + positive_number(time_limit, "time_limit")
        self._callback = progress
        self._root = self  # A part of a budget shares the clock, the callback and the cancelling of its root.
        self._cancelled = False
        self._has_drawn_line = False
        self._last_report_seconds = -math.inf
        self._callback_error: Exception | None = None

    def __enter__(self) -> "Budget":
        return self

    def __exit__(self, *_: object) -> None:
        """Wipe the progress line, and raise the callback's exception if it had one."""
        if self._has_drawn_line:
            print(_ERASE_LINE, end="", file=sys.stderr, flush=True)
        if self._callback_error is not None:
            raise self._callback_error from self._callback_error.__cause__

    @property
    def elapsed(self) -> float:
        """The seconds since the whole work began."""
        return time.monotonic() - self._root._began

    @property
    def cancelled(self) -> bool:
        """Whether the user, and not the clock, asked to stop."""
        return self._root._cancelled

    @property
    def remaining(self) -> float:
        """The seconds that are left. After the user has cancelled, there are none."""
        return 0.0 if self.cancelled else max(0.0, self._deadline - time.monotonic())

    @property
    def spent(self) -> bool:
        """Whether the work must stop, for either reason."""
        return self.remaining <= 0

    def cancel(self) -> None:
        """Stop the whole work, with all of its parts."""
        self._root._cancelled = True

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Move the deadline by the time that the `with` block takes. Existing parts keep theirs.

        `fit` compiles its loops in such a block, so that compiling does not use up the user's time limit.
        """
        began = time.monotonic()
        yield
        self._deadline += time.monotonic() - began

    def part(self, seconds: float) -> "Budget":
        """Return a budget for one phase of the work, which ends after `seconds` or together with this one."""
        part = Budget()
        part._root = self._root
        part._deadline = min(self._deadline, part._began + seconds)
        return part

    def tell(self, stage: str, best: float | None = None, gap: float | None = None) -> bool:
        """Report progress, at most ten times a second, and return whether the work must stop.

        `stage` says in words what is being done. `best` is the best objective so far, and `gap` its relative
        distance from a lower bound.
        """
        root, elapsed = self._root, self.elapsed
        if elapsed - root._last_report_seconds >= _REFRESH_SECONDS and not self.cancelled:
            root._last_report_seconds = elapsed
            progress = Progress(stage, elapsed, best, gap)
            if root._callback is not None:
                try:
                    if root._callback(progress) is True:
                        self.cancel()
                except Exception as error:
                    root._callback_error = error
                    self.cancel()
            elif elapsed > _QUIET_SECONDS and sys.stderr is not None and sys.stderr.isatty():
                print(f"{_ERASE_LINE}{progress}", end="", file=sys.stderr, flush=True)
                root._has_drawn_line = True
        return self.spent


@contextmanager
def interruptible(budget: Budget) -> Iterator[None]:
    """Turn the first Ctrl-C into a cancelled budget, so that the work ends in order. A second one raises."""
    # Only the main thread may set a handler, and one that somebody else has set must stay.
    is_main_thread = threading.current_thread() is threading.main_thread()
    may_handle = is_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def cancel(*_: object) -> None:
        """Handle the first Ctrl-C, and leave the next one to Python."""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        budget.cancel()

    if may_handle:
        signal.signal(signal.SIGINT, cancel)
    try:
        yield
    finally:
        if may_handle:
            signal.signal(signal.SIGINT, signal.default_int_handler)
