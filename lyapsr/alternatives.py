"""The best model of each size, as `Model.alternatives` gives them."""

import html
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Generic, Protocol, Self, TypeVar, overload

import sympy

from . import printing
from .fitting.alternatives import count_terms
from .report import Report

_HEADINGS = ("", "States", "Terms", "Error", "Equations")


class Alternative(Protocol):
    """What the table needs of a `Model`."""

    @property
    def f(self) -> tuple[sympy.Expr, ...]: ...

    @property
    def outputs(self) -> tuple[sympy.Expr, ...]: ...

    @property
    def report(self) -> Report: ...

    @property
    def _printed(self) -> printing.Equations: ...

    def _proved_around_data(self) -> Self: ...


ModelType = TypeVar("ModelType", bound=Alternative)


def size(model: Alternative) -> int:
    return count_terms(model.f, model.outputs)


class RunnersUp(Generic[ModelType]):
    """The models of other sizes. Few users look at them, so they are only made, and proved, on demand."""

    def __init__(self, make: Callable[[], Iterable[ModelType]]) -> None:
        self._make: Callable[[], Iterable[ModelType]] | None = make
        self._unproved: tuple[ModelType, ...] = ()
        self._proved: dict[int, ModelType] = {}

    @property
    def unproved(self) -> tuple[ModelType, ...]:
        if (make := self._make) is not None:
            self._unproved, self._make = tuple(make()), None
        return self._unproved

    def proved(self, number: int) -> ModelType:
        if number not in self._proved:
            self._proved[number] = self.unproved[number]._proved_around_data()
        return self._proved[number]

    def __getstate__(self) -> dict[str, Any]:
        return {"_unproved": self.unproved, "_make": None, "_proved": self._proved}


class Alternatives(Sequence[ModelType]):
    """The best model of each size, the shortest first. It shows as a table.

    Taking a model, as in `alternatives[0]`, proves its region, which may take some seconds.

    Attributes
    ----------
    chosen : int
        The position of the model that these are the alternatives to.
    """

    def __init__(self, model: ModelType, others: RunnersUp[ModelType] | None) -> None:
        self._others = others
        by_size: dict[int, tuple[int | None, ModelType]] = {size(model): (None, model)}
        for number, other in enumerate(() if others is None else others.unproved):
            by_size.setdefault(size(other), (number, other))
        self._numbers = [by_size[terms][0] for terms in sorted(by_size)]
        self._unproved = [by_size[terms][1] for terms in sorted(by_size)]
        self.chosen = self._numbers.index(None)

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> ModelType: ...

    @overload
    def __getitem__(self, index: slice) -> list[ModelType]: ...

    def __getitem__(self, index: int | slice) -> ModelType | list[ModelType]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no alternative {index}. Choose one from 0 to {len(self) - 1}.")
        number = self._numbers[index]
        if number is None or self._others is None:
            return self._unproved[index]
        return self._others.proved(number)

    def __repr__(self) -> str:
        rows = [_HEADINGS, *self._rows()]
        widths = [max(len(row[column]) for row in rows) for column in range(len(_HEADINGS) - 1)]
        lines = []
        for *cells, equations in rows:
            start = "  ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True)) + "  "
            lines.append(start + equations.replace("\n", "\n" + " " * len(start)))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        lines = ["<tr>" + "".join(f"<th>{heading}</th>" for heading in _HEADINGS) + "</tr>"]
        for number, (*cells, equations) in enumerate(self._rows()):
            weight = "bold" if number == self.chosen else "normal"
            numbers = "".join(f"<td>{html.escape(cell)}</td>" for cell in cells)
            text = f'<pre style="margin: 0; white-space: pre-wrap">{html.escape(equations)}</pre>'
            lines.append(
                f'<tr style="font-weight: {weight}">{numbers}<td style="text-align: left">{text}</td></tr>'
            )
        return f"<table>{''.join(lines)}</table>"

    def _rows(self) -> list[tuple[str, ...]]:
        return [
            (
                f"{'chosen ' * (number == self.chosen)}{number}",
                str(len(model.f)),
                str(size(model)),
                ", ".join(map(printing.percentage, model.report.error)) or "unknown",
                "\n".join(replace(model._printed, V=None).lines()),
            )
            for number, model in enumerate(self._unproved)
        ]
