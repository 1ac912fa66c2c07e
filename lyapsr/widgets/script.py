"""Calls that record themselves, so that the code a panel shows cannot drift from what it did."""

import inspect
from operator import attrgetter
from typing import Any, TypeVar

import lyapsr

from ..core.budget import Callback

Value = TypeVar("Value")
_LINE_IN_CHARACTERS = 90


class Script:
    """Calls lyapsr's public functions, and keeps each call as a line of Python in `text`."""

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
        """Do and write `name = lyapsr.function(…)`. A function that reports progress is given the panel's."""
        target = attrgetter(function)(lyapsr)
        reports = {"progress": self._progress} if "progress" in inspect.signature(target).parameters else {}
        value = target(*arguments, **options, **reports)
        self.write_call(name, function, *arguments, **options)
        return self.name(name, value)

    def write_call(self, name: str, function: str, /, *arguments: object, **options: object) -> None:
        """Write a call whose result is known already."""
        parts = [self.source_of(argument) for argument in arguments]
        parts += [f"{keyword}={self.source_of(value)}" for keyword, value in options.items()]
        inside = ", ".join(parts)
        if len(function) + len(inside) > _LINE_IN_CHARACTERS:
            inside = "".join(f"\n    {part}," for part in parts) + "\n"
        self.add(f"{name} = lyapsr.{function}({inside})")

    def add(self, line: str) -> None:
        self.text += f"\n{line}"

    def source_of(self, value: object) -> str:
        """The Python for a value: its name if it has one, and else its `repr`."""
        if isinstance(value, dict) and len(repr(value)) > _LINE_IN_CHARACTERS / 2:
            return "{" + "".join(f"\n        {key!r}: {item!r}," for key, item in value.items()) + "\n    }"
        return next((source for source, named in self._named if named is value), None) or repr(value)
