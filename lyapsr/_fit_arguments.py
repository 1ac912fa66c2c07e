"""The arguments of `fit` that describe the model, checked against the data."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import sympy

from .core.checks import Array, Box, PerState, as_box, by_name, choice, count, length, point, positive
from .core.data import Data, require_motion
from .core.decimals import exact
from .core.dynamics import Dynamics
from .core.expressions import to_text
from .core.inputs import HOLDS
from .core.library import Library, LibraryLike, as_library, term_values
from .core.names import NamesLike, make_states
from .core.parsing import parse
from .errors import InputError
from .fitting.default_library import default_polynomial
from .fitting.initial_state import released_from_rest
from .fitting.moves.order import model_set_of_order
from .fitting.preprocessing import require_excitation
from .fitting.prior import Bounds, as_written, without_centre
from .fitting.specification import MAX_ORDER, GreyBox, Specification, Switch, Task, companion_states
from .fitting.stability.operating_range import OperatingRange
from .fitting.structure import ModelSet
from .systems import System

Order = int | Literal["auto"] | None
Delay = float | str | Sequence[float | str] | Mapping[str, float | str]
# Noise may carry a sample past the edge of a root's or a logarithm's domain, by this share of the range.
_PAST_THE_EDGE = 0.05


def specify(
    data: Data,
    names: NamesLike,
    order: Order,
    library: LibraryLike | None,
    system: System | None,
    equilibrium: PerState | None,
    max_terms: int | None,
    stable_on: PerState | None,
) -> tuple[Data, Specification]:
    """The data with the signals' names, and what is wanted of them."""
    choice(order, (None, "auto", *range(1, MAX_ORDER + 1)), "order")
    signals, fixed = len(data.names), None if isinstance(order, str) else order
    given = tuple(state.name for state in make_states(data.names if names is None else names))
    if len(given) != signals:
        # Names for the rates say how many there are.
        whole = len(given) % signals == 0 and len(given) <= MAX_ORDER * signals
        fixed = fixed or (len(given) // signals if whole else 1)
        make_states(given, fixed * signals)
    labels = given[:signals] if data.labels == data.names else data.labels
    data = replace(data, names=given[:signals], labels=labels)
    require_motion(data)
    data = _with_inputs_of(system, data)
    require_excitation(data)
    inputs = tuple(map(sympy.Symbol, data.input_names))
    equations = None
    if system is None:
        # So do an equilibrium or a box with the rates, and a library that holds them.
        for places in (0 if equilibrium is None else length(equilibrium), _ranges_in(stable_on)):
            fixed = fixed or (places // signals if signals < places <= MAX_ORDER * signals else None)
        fixed = fixed or (None if library is None else _order_named_by(as_library(library), given, inputs))
        states = companion_states(given, signals, fixed or 1, data.input_names)
        measured = make_states(data.names)
    else:
        if fixed is not None:
            raise InputError("system has its own states. Leave out order=, and name only the signals.")
        data, equations = _match(data, system)
        states, measured = system.states, equations.dynamics.outputs
    if shared := sorted(set(data.input_names) & {state.name for state in states}):
        raise InputError(f"The name {shared[0]} is given to a state and to an input. Rename one.")
    if stable_on is not None:
        _box(stable_on, states, data)
    terms = None if library is None else checked_library(library, data, (*states, *inputs), measured)
    most = (
        None if max_terms is None else count(max_terms, "max_terms", least=signals if system is None else 1)
    )
    rest = (
        None
        if equilibrium is None
        else _equilibrium(equilibrium, states, signals if system is None else None)
    )
    return data, Specification(given, signals, fixed, terms, equations, rest, most, inputs, data.labels)


def checked_delays(data: Data, hold: str, delay: Delay) -> Array:
    """One for each input, and NaN where it is to be found."""
    choice(hold, ("auto", *HOLDS), "hold")
    given = by_name(delay, data.input_names, "delay", data.input_labels)
    entries = np.atleast_1d(np.array(given, dtype=object)).tolist()
    if not data.u and (hold != "auto" or entries != ["auto"]):
        raise InputError("hold and delay describe inputs, but there are none. Pass their samples as u=.")
    if len(entries) not in (1, len(data.input_names)):
        raise InputError(f"delay must be 'auto', a time, or one for each of {', '.join(data.input_names)}.")
    delays = np.array([np.nan if d == "auto" else positive(d, "delay", zero=True) for d in entries])
    if np.any(delays >= max(t[-1] - t[0] for t in data.t)):
        raise InputError(f"delay={delay!r} is longer than the record. Give it in the units of t.")
    delays = np.resize(delays, len(data.input_names))
    # Only an input that changes within a run can show its dead time. A guess would excuse the transient.
    for j in np.flatnonzero(np.isnan(delays)).tolist():
        if all(np.nanmin(run[:, j]) == np.nanmax(run[:, j]) for run in data.u or ()):
            delays[j] = 0.0
    return delays


def checked_switch(value: Switch, what: str) -> Switch:
    choice(bool(value) if isinstance(value, np.bool_) else value, ("auto", True, False), what)
    return "auto" if isinstance(value, str) else bool(value)


def checked_feedthrough(spec: Specification, feedthrough: Switch | None) -> Switch:
    feedthrough = False if feedthrough is None else checked_switch(feedthrough, "feedthrough")
    if feedthrough is True and not spec.inputs:
        raise InputError("feedthrough=True needs inputs, but there are none. Pass their samples as u=.")
    if feedthrough is True and spec.equations is not None and not spec.equations.dynamics.fed_through:
        raise InputError(
            "feedthrough=True does not change a system's outputs. Write the input into them with "
            "System(..., outputs=[...])."
        )
    return feedthrough


def checked_integrating(spec: Specification, integrating: Switch) -> Switch:
    integrating = checked_switch(integrating, "integrating")
    if integrating != "auto" and spec.equations is not None:
        raise InputError("A system's own equations say whether it integrates. Leave out integrating=.")
    return integrating


def operating_range(stable_on: PerState, model: Dynamics, data: Data, extent: Array) -> OperatingRange:
    """In the states. Ranges of the signals stand for releases from rest, with the inputs at their mean."""
    box = OperatingRange(*np.transpose(_box(stable_on, model.states, data)))
    if len(box.low) < len(model.states):
        starts = np.array([released_from_rest(model, y, extent) for y in box.starts])
        return OperatingRange(starts.min(axis=0), starts.max(axis=0))
    return box


def _box(stable_on: PerState, states: tuple[sympy.Symbol, ...], data: Data) -> Box:
    is_of_signals = _ranges_in(stable_on) == len(data.names) < len(states)
    return as_box(stable_on, data.names if is_of_signals else states, "stable_on")


def _ranges_in(box: PerState | None) -> int:
    return 0 if box is None else len(box) if isinstance(box, Mapping) else length(box) // 2


def _with_inputs_of(system: System | None, data: Data) -> Data:
    """Columns that bear the names of a system's inputs are those. Others count by position."""
    if not isinstance(system, System):
        return data
    names = tuple(u.name for u in system.inputs)
    if len(names) != len(data.input_names):
        raise InputError(
            f"The system has {len(names)} inputs, and the data have {len(data.input_names)}. Name them with "
            "System(..., inputs=[...]), and pass a column for each as u=."
        )
    own = data.input_names if set(data.input_names) == set(names) else names
    order = [own.index(name) for name in names]
    labels = tuple(data.input_labels[j] for j in order)
    return replace(
        data, u=data.u and tuple(u[:, order] for u in data.u), input_names=names, input_labels=labels
    )


def checked_library(
    source: LibraryLike, data: Data, states: tuple[sympy.Symbol, ...], measured: tuple[sympy.Expr, ...]
) -> Library:
    """A library whose terms can be read, and are defined at every sample or within noise of it."""
    library, columns = as_library(source), [k for k, output in enumerate(measured) if output in states]
    known = [measured[k] for k in columns]
    risky = [
        term
        for term in library.terms(states)
        if not term.is_polynomial(*states) and term.free_symbols <= set(known)
    ]
    if risky:
        samples = data.samples[:, columns]
        samples = np.where(np.isnan(samples), np.nanmedian(samples, axis=0), samples)
        low, high, margin = samples.min(axis=0), samples.max(axis=0), _PAST_THE_EDGE * np.ptp(samples, axis=0)
        term_values(risky, known, samples.clip(low + margin, high - margin))
    return library


def _order_named_by(
    library: Library, signals: tuple[str, ...], inputs: tuple[sympy.Symbol, ...]
) -> int | None:
    """Where the terms hold rates, the least order that has them all."""
    for order in range(1, MAX_ORDER + 1):
        try:
            library.terms((*companion_states(signals, len(signals), order), *inputs))
        except InputError:
            continue
        return order if order > 1 else None
    return None


def _equilibrium(given: PerState, states: tuple[sympy.Symbol, ...], signals: int | None) -> Array:
    """The signals are enough: their rates are zero."""
    return point(given, states[:signals] if length(given) == signals else states, "equilibrium")


def _match(data: Data, system: System) -> tuple[Data, GreyBox]:
    """Columns that bear the names of states are those states. Others are the outputs, in their order."""
    if not isinstance(system, System):
        raise InputError(f"system must be a lyapsr.systems.System, not {type(system).__name__}.")
    named = {state.name: state for state in system.states}
    outputs = system.outputs
    if set(data.names) <= set(named):
        own = tuple(named[name] for name in data.names)
        # x1, x2, … may be the default names, and then they say nothing against outputs that were given.
        outputs = own if outputs == system.states or set(outputs) == set(own) else outputs
    if len(outputs) != len(data.names):
        raise InputError(
            f"The data have {len(data.names)} signals, and the system has {len(outputs)} outputs. Say what "
            f"was measured with System(..., outputs=[...]), in terms of {', '.join(named)}."
        )
    free = {
        sympy.Symbol(name): (guess, *system.bounds[name])
        for name, guess in system.parameters.items()
        if system.bounds[name][0] < system.bounds[name][1]
    }
    f, outputs = (system._with_numbers(part, but=free) for part in (system.f, outputs))
    dynamics = Dynamics(system.states, f, inputs=system.inputs, parameters=tuple(free), outputs=outputs)
    if data.labels == data.names and set(outputs) <= set(system.states):
        data = replace(data, labels=tuple(map(str, outputs)))
    return data, GreyBox(dynamics, free, None if system.start is None else np.array(system.start))


StatedBounds = Mapping[Any, Mapping[Any, Sequence[float | None]]]

_EXAMPLE = "{'T': {'Q': (0, None)}}"


def with_bounds(task: Task, stated: StatedBounds) -> Specification:
    """What is wanted, with these bounds. Rates that they name fix the order, as those in a library do."""
    spec = task.spec
    if not isinstance(stated, Mapping) or not all(isinstance(each, Mapping) for each in stated.values()):
        raise InputError(f"coefficient_bounds must be a dict by equation and then by term, as {_EXAMPLE}.")
    if not (entries := [(str(x), *entry) for x, terms in stated.items() for entry in terms.items()]):
        return spec
    if spec.equations is not None and spec.library is None:
        raise InputError(
            "coefficient_bounds is about a library's terms. Give a system's parameters their own bounds, "
            "as (guess, low, high)."
        )
    if spec.order is None and spec.equations is None:
        spec = replace(spec, order=_order_named_in_bounds(entries, spec))
    offer = _Offer(replace(task, spec=spec))
    bounds: dict[tuple[sympy.Symbol, sympy.Expr], tuple[float, float]] = {}
    for name, text, ends in entries:
        state, term = offer.state(name), offer.term(text)
        if (state, term) in bounds:
            raise InputError(f"coefficient_bounds names {to_text(term)} twice for {state}. Leave one out.")
        bounds[state, term] = _ends(ends, f"The bounds on {to_text(term)} in the equation of {state}")
    offer.require_places(bounds)
    required = sum(not low <= 0 <= high for low, high in bounds.values())
    if required > (spec.max_terms or required):
        raise InputError(f"coefficient_bounds requires {required} terms. Raise max_terms to at least that.")
    return replace(spec, bounds=bounds)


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


def _order_named_in_bounds(entries: list[tuple[str, Any, Any]], spec: Specification) -> int | None:
    """The least order that has the rates among these names, or None if they hold no rate."""
    for order in range(1, MAX_ORDER + 1):
        frame = spec.frame(order)
        with suppress(InputError):
            for name, text, _ in entries:
                parse(name.rstrip("'"), frame.states)
                parse(text, frame.variables)
            return order if order > 1 else None
    return None


class _Offer:
    """The equations and terms of the forms with which the search may begin."""

    def __init__(self, task: Task) -> None:
        self.task, self.spec = task, task.spec
        self.frame = task.spec.frame()

    def state(self, name: str) -> sympy.Symbol:
        states = {state.name: state for state in self.frame.states}
        if (state := states.get(name.rstrip("'"))) is None:
            raise InputError(
                f"coefficient_bounds names the equation of {name[:60]!r}, but there are only those of "
                f"{', '.join(states)}. Name a state, and then a term, as in {_EXAMPLE}."
            )
        return state

    def term(self, text: Any) -> sympy.Expr:
        forms = list(self._forms(self.spec))
        # A law is named as the summary's library names it, with its constants.
        constants = [
            symbol for model_set in forms if model_set.is_default for symbol in model_set.dynamics.parameters
        ]
        what = "In coefficient_bounds, the term"
        try:
            term = exact(parse(text, tuple(dict.fromkeys([*self.frame.variables, *constants]))))
        except InputError:
            term = exact(parse(text, self.frame.variables, what=what))
        if term not in set(self._terms(forms)):
            library = self.spec.library or forms[0].description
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
            forms = list(self._forms(replace(self.spec, bounds={(state, term): (low, high)})))
            if not (
                any(model_set.is_possible for model_set in forms) if forms else rate not in self.frame.states
            ):
                remedy = (
                    f"Bound it in the equation of {rate}."
                    if rate in self.frame.states
                    else "Pass a library with it."
                )
                raise InputError(
                    f"coefficient_bounds requires {to_text(term)} in the equation of {state}, where the fit "
                    f"does not offer it. {remedy}"
                )

    def _forms(self, spec: Specification) -> Iterator[ModelSet]:
        """Some laws are only offered to a signal with a rate."""
        task = replace(self.task, spec=spec)
        if spec.equations is None:
            yield model_set_of_order(task, task.record, spec.order or 1)
            if spec.order is None and spec.library is None and spec.signals == 1:
                yield model_set_of_order(task, task.record, 2)

    def _terms(self, forms: list[ModelSet]) -> Iterator[sympy.Expr]:
        library = self.spec.library
        # Whether the default has a monomial depends on the record, which should not make its name an error.
        yield from map(
            exact, (library or default_polynomial(len(self.frame.states))).terms(self.frame.variables)
        )
        for model_set in forms:
            for term in model_set.dynamics.terms:
                yield as_written(
                    without_centre(term, model_set.dynamics) if model_set.is_default else term,
                    model_set.dynamics,
                )
