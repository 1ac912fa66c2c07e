"""Calls that write themselves down, so that the code a panel shows cannot drift from what it did."""

import inspect
from operator import attrgetter
from typing import Any, TypeVar

import lyapsr

from ..core.budget import Callback
from .result import IMPORTS, call

Value = TypeVar("Value")


class Script:
    """Calls lyapsr's public functions, and keeps each call as a line of Python."""

    def __init__(self, progress: Callback) -> None:
        self._progress = progress
        self._lines = [IMPORTS]
        self._named: list[tuple[str, Any]] = []

    @property
    def text(self) -> str:
        return "\n".join(self._lines)

    def name(self, source: str, value: Value) -> Value:
        """Write `source`, and not the `repr`, wherever `value` is passed."""
        self._named.append((source, value))
        return value

    def call(self, name: str, function: str, /, *arguments: Any, **options: Any) -> Any:
        """`name = lyapsr.function(…)`. A function that reports progress is given the panel's."""
        target = attrgetter(function)(lyapsr)
        reports = {"progress": self._progress} if "progress" in inspect.signature(target).parameters else {}
        value = target(*arguments, **options, **reports)
        written = [*map(self._write, arguments), *(f"{key}={self._write(v)}" for key, v in options.items())]
        self._lines.append(f"{name} = {call(f'lyapsr.{function}', *written)}")
        return self.name(name, value)

    def _write(self, value: Any) -> str:
        if isinstance(value, dict):
            return "{" + "".join(f"\n        {key!r}: {item!r}," for key, item in value.items()) + "\n    }"
        return next((source for source, named in self._named if named is value), None) or repr(value)
