"""Carry an exception from a callback to the caller."""

from collections.abc import Callable
from typing import ParamSpec, Self, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class DeferredError:
    """Holds the first exception of its callbacks, and raises it when the `with` block ends.

    An exception cannot cross a solver's C code, and a handler on its way would take it for the solver's.
    """

    error: BaseException | None = None

    def guard(self, callback: Callable[Arguments, Value], otherwise: Value) -> Callable[Arguments, Value]:
        """The callback, which returns `otherwise` from the first exception on."""

        def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
            try:
                return callback(*args, **kwargs) if self.error is None else otherwise
            except BaseException as error:
                self.error = error
                return otherwise

        return guarded

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.error is not None:
            raise self.error from self.error.__cause__
