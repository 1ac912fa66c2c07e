"""`coefficient_bounds` as a user gives it, checked against the equations and terms that the fit can have."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import sympy

from ..core.decimals import exact
from ..core.expressions import to_text
from ..core.parsing import parse
from ..errors import InputError
from .laws import default_polynomial
from .moves.order import form_of_order
from .rules import Bounds, as_written, without_centre
from .specification import MAX_ORDER, Specification
from .structure import Form
from .task import Task

StatedBounds = Mapping[Any, Mapping[Any, Sequence[float | None]]]

_EXAMPLE = "{'T': {'Q': (0, None)}}"


def with_bounds(task: Task, stated: StatedBounds) -> Specification:
    """What is wanted, with these bounds. Rates that they name fix the order, as those in a library do."""
    wanted = task.wanted
    if not isinstance(stated, Mapping) or not all(isinstance(each, Mapping) for each in stated.values()):
        raise InputError(f"coefficient_bounds must be a dict by equation and then by term, as {_EXAMPLE}.")
    if not (entries := [(str(x), *entry) for x, terms in stated.items() for entry in terms.items()]):
        return wanted
    if wanted.equations is not None and wanted.library is None:
        raise InputError(
            "coefficient_bounds is about a library's terms. Give a system's parameters their own bounds, "
            "as (guess, low, high)."
        )
    if wanted.order is None and wanted.equations is None:
        wanted = replace(wanted, order=_order_named_by(entries, wanted))
    offer = _Offer(replace(task, wanted=wanted))
    bounds: dict[tuple[sympy.Symbol, sympy.Expr], tuple[float, float]] = {}
    for name, text, ends in entries:
        state, term = offer.state(name), offer.term(text)
        if (state, term) in bounds:
            raise InputError(f"coefficient_bounds names {to_text(term)} twice for {state}. Leave one out.")
        bounds[state, term] = _ends(ends, f"The bounds on {to_text(term)} in the equation of {state}")
    offer.require_places(bounds)
    required = sum(not low <= 0 <= high for low, high in bounds.values())
    if required > (wanted.max_terms or required):
        raise InputError(f"coefficient_bounds requires {required} terms. Raise max_terms to at least that.")
    return replace(wanted, bounds=bounds)


def _ends(given: Any, what: str) -> tuple[float, float]:
    pair = given.tolist() if isinstance(given, np.ndarray) else given
    is_pair = isinstance(pair, list | tuple) and len(pair) == 2
    if not is_pair or not all(
        end is None or (isinstance(end, Real) and not np.isnan(float(end))) for end in pair
    ):
        raise InputError(f"{what} are {given!r}. Give (low, high), with None for an end that is open.")
    low = -np.inf if pair[0] is None else float(pair[0])
    high = np.inf if pair[1] is None else float(pair[1])
    if low > high or low == np.inf or high == -np.inf:
        raise InputError(f"{what} are crossed: no number lies from {low:g} up to {high:g}. Give (low, high).")
    return low, high


def _order_named_by(entries: list[tuple[str, Any, Any]], wanted: Specification) -> int | None:
    """The least order that has the rates among these names, or None if they hold no rate."""
    for order in range(1, MAX_ORDER + 1):
        frame = wanted.frame(order)
        with suppress(InputError):
            for name, text, _ in entries:
                parse(name.rstrip("'"), frame.states)
                parse(text, frame.variables)
            return order if order > 1 else None
    return None


class _Offer:
    """The equations and terms of the forms with which the search may begin."""

    def __init__(self, task: Task) -> None:
        self.task, self.wanted = task, task.wanted
        self.frame = task.wanted.frame()

    def state(self, name: str) -> sympy.Symbol:
        states = {state.name: state for state in self.frame.states}
        if (state := states.get(name.rstrip("'"))) is None:
            raise InputError(
                f"coefficient_bounds names the equation of {name[:60]!r}, but there are only those of "
                f"{', '.join(states)}. Name a state, and then a term, as in {_EXAMPLE}."
            )
        return state

    def term(self, text: Any) -> sympy.Expr:
        forms = list(self._forms(self.wanted))
        # A law is named as the summary's library names it, with its constants.
        constants = [symbol for form in forms if form.is_default for symbol in form.dynamics.parameters]
        what = "In coefficient_bounds, the term"
        try:
            term = exact(parse(text, tuple(dict.fromkeys([*self.frame.variables, *constants]))))
        except InputError:
            term = exact(parse(text, self.frame.variables, what=what))
        if term not in set(self._terms(forms)):
            library = self.wanted.library or forms[0].description
            raise InputError(
                f"{what} {to_text(term)} is not in the library, which is {library}. Name one of its terms, "
                "or pass a library that has this one."
            )
        return term

    def require_places(self, bounds: Bounds) -> None:
        """A term that must not be zero needs a coefficient of its own in that equation."""
        for (state, term), (low, high) in bounds.items():
            if low <= 0 <= high:
                continue
            rate = self.frame.known[self.frame.states.index(state)]
            forms = list(self._forms(replace(self.wanted, bounds={(state, term): (low, high)})))
            if not (any(form.is_possible for form in forms) if forms else rate not in self.frame.states):
                remedy = (
                    f"Bound it in the equation of {rate}."
                    if rate in self.frame.states
                    else "Pass a library with it."
                )
                raise InputError(
                    f"coefficient_bounds requires {to_text(term)} in the equation of {state}, where the fit "
                    f"does not offer it. {remedy}"
                )

    def _forms(self, wanted: Specification) -> Iterator[Form]:
        """Some laws are only offered to a signal with a rate."""
        task = replace(self.task, wanted=wanted)
        if wanted.equations is None:
            yield form_of_order(task, task.record, wanted.order or 1)
            if wanted.order is None and wanted.library is None and wanted.signals == 1:
                yield form_of_order(task, task.record, 2)

    def _terms(self, forms: list[Form]) -> Iterator[sympy.Expr]:
        library = self.wanted.library
        # Whether the default has a monomial depends on the record, which should not make its name an error.
        yield from map(
            exact, (library or default_polynomial(len(self.frame.states))).terms(self.frame.variables)
        )
        for form in forms:
            for term in form.dynamics.terms:
                yield as_written(
                    without_centre(term, form.dynamics) if form.is_default else term, form.dynamics
                )
