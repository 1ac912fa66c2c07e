"""Calls that record themselves, so that the code a panel shows cannot drift from what it did."""

import inspect
from operator import attrgetter
from typing import Any, TypeVar

import lyapsr

from ..core.budget import Callback

Value = TypeVar("Value")
_LINE_LENGTH = 90


class Script:
    """Calls lyapsr's public functions, and keeps each call as a line of Python."""

    def __init__(self, progress: Callback) -> None:
        self._progress = progress
        self.text = "import lyapsr\nfrom lyapsr import polynomial, trigonometric\n"
        self._named = [
            (f"lyapsr.systems.{name}", getattr(lyapsr.systems, name)) for name in lyapsr.systems.__all__
        ]

    def name(self, source: str, value: Value) -> Value:
        """Write `source`, and not the `repr`, wherever `value` is passed."""
        self._named.append((source, value))
        return value

    def times(self, step: float, samples: int) -> list[float]:
        """Even times from zero, which are written as a rule and not one by one."""
        return self.name(f"[{step} * i for i in range({samples})]", [step * i for i in range(samples)])

    def call(self, name: str, function: str, /, *arguments: object, **options: object) -> Any:
        """`name = lyapsr.function(…)`. A function that reports progress is given the panel's."""
        target = attrgetter(function)(lyapsr)
        reports = {"progress": self._progress} if "progress" in inspect.signature(target).parameters else {}
        value = target(*arguments, **options, **reports)
        parts = [*map(self._write, arguments), *(f"{key}={self._write(v)}" for key, v in options.items())]
        inside = ", ".join(parts)
        if len(function) + len(inside) > _LINE_LENGTH:
            inside = "".join(f"\n    {part}," for part in parts) + "\n"
        self.text += f"\n{name} = lyapsr.{function}({inside})"
        return self.name(name, value)

    def _write(self, value: object) -> str:
        if isinstance(value, dict) and len(repr(value)) > _LINE_LENGTH / 2:
            return "{" + "".join(f"\n        {key!r}: {item!r}," for key, item in value.items()) + "\n    }"
        return next((source for source, named in self._named if named is value), None) or repr(value)
