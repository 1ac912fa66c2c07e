"""The best model of each size, as `Model.alternatives` gives them."""

import html
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar, overload

import sympy

from ..core.dynamics import count_terms
from ..core.names import percentage
from ..report import Report
from . import summary

HEADINGS = ("States", "Terms", "Error", "Equations")
_CELL_STYLE = "text-align: left; white-space: nowrap"
_EQUATIONS_STYLE = "margin: 0; white-space: pre-wrap; word-break: normal; background: none"


class Row(NamedTuple):
    """One model in the table. The last four fields are the text under the `HEADINGS`."""

    number: int
    is_chosen: bool
    states: str
    terms: str
    error: str
    equations: str

    @property
    def cells(self) -> tuple[str, ...]:
        """The text of each column, led by the number under which the model is taken."""
        label = f"chosen {self.number}" if self.is_chosen else str(self.number)
        return label, self.states, self.terms, self.error, self.equations


class Alternative(Protocol):
    """What the table needs of a `Model`."""

    @property
    def f(self) -> tuple[sympy.Expr, ...]: ...

    @property
    def outputs(self) -> tuple[sympy.Expr, ...]: ...

    @property
    def report(self) -> Report: ...

    @property
    def _printed(self) -> summary.Equations: ...

    def _proved_around_data(self) -> Self: ...


ModelType = TypeVar("ModelType", bound=Alternative)


def size(model: Alternative) -> int:
    """The number of terms in a model's equations and outputs."""
    return count_terms(model.f, model.outputs)


class RunnersUp(Generic[ModelType]):
    """The models of other sizes. Few users look at them, so they are only made, and proved, on demand."""

    def __init__(self, make: Callable[[], Iterable[ModelType]]) -> None:
        self._make: Callable[[], Iterable[ModelType]] | None = make
        self._unproved: tuple[ModelType, ...] = ()
        self._proved: dict[int, ModelType] = {}

    @property
    def unproved(self) -> tuple[ModelType, ...]:
        """The models without their regions. They are made on the first call, and then kept."""
        if (make := self._make) is not None:
            self._unproved, self._make = tuple(make()), None
        return self._unproved

    def proved(self, number: int) -> ModelType:
        """One of the models after the attempt to prove its region, which is made only once."""
        if number not in self._proved:
            self._proved[number] = self.unproved[number]._proved_around_data()
        return self._proved[number]

    def __getstate__(self) -> dict[str, Any]:
        """Pickling finishes the models, because the function that makes them holds much of the search."""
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
        # Each size has one model, and its number among the runners-up, or None for the chosen model.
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
        rows = [("", *HEADINGS), *(row.cells for row in self._rows())]
        widths = [max(len(row[column]) for row in rows) for column in range(len(HEADINGS))]
        lines = []
        for *cells, equations in rows:
            start = "  ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True)) + "  "
            lines.append(start + equations.replace("\n", "\n" + " " * len(start)))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return html_table(self._rows(), marked=self.chosen)

    def _rows(self) -> list[Row]:
        """The table's rows. They come from the unproved models, so that showing the table proves nothing."""
        return [
            Row(
                number,
                is_chosen=number == self.chosen,
                states=str(len(model.f)),
                terms=str(size(model)),
                error=", ".join(map(percentage, model.report.error)) or "unknown",
                equations="\n".join(replace(model._printed, V=None).lines()),
            )
            for number, model in enumerate(self._unproved)
        ]


def html_table(rows: Sequence[Row], marked: int) -> str:
    """The table, with the row of the number `marked` in bold."""
    head = "".join(f'<th style="{_CELL_STYLE}">{heading}</th>' for heading in ("", *HEADINGS))
    lines = [f"<tr>{head}</tr>"]
    for row in rows:
        *numbers, equations = map(html.escape, row.cells)
        cells = [*numbers, f'<pre style="{_EQUATIONS_STYLE}">{equations}</pre>']
        weight = "bold" if row.number == marked else "normal"
        content = "".join(f'<td style="{_CELL_STYLE}">{cell}</td>' for cell in cells)
        lines.append(f'<tr style="font-weight: {weight}">{content}</tr>')
    return f"<table>{''.join(lines)}</table>"
