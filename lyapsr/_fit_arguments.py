"""The arguments of `fit` that describe the model, checked against the data."""

from dataclasses import replace
from typing import Literal

import numpy as np
import sympy

from .core.checks import Array, PerState, choice, count, length, point
from .core.data import Data, require_motion
from .core.dynamics import Dynamics
from .core.library import Library, LibraryLike, as_library, term_values
from .core.names import NamesLike, make_states
from .errors import InputError
from .estimation.order_selection import MAX_ORDER
from .estimation.specification import KnownEquations, Specification, companion_states
from .systems import System

Order = int | Literal["auto"] | None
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
    equations = None
    if system is None:
        # So does an equilibrium with the rates, and a library that holds them.
        places = signals if equilibrium is None else length(equilibrium)
        fixed = fixed or (places // signals if signals < places <= MAX_ORDER * signals else None)
        fixed = fixed or (None if library is None else _order_named_by(as_library(library), given))
        states, measured = companion_states(given, signals, fixed or 1), make_states(data.names)
    else:
        if fixed is not None:
            raise InputError("system has its own states. Leave out order=, and name only the signals.")
        data, equations = _match(data, system)
        states, measured = system.states, equations.dynamics.outputs
    terms = None if library is None else checked_library(library, data, states, measured)
    most = (
        None if max_terms is None else count(max_terms, "max_terms", least=signals if system is None else 1)
    )
    rest = (
        None
        if equilibrium is None
        else _equilibrium(equilibrium, states, signals if system is None else None)
    )
    return data, Specification(given, signals, fixed, terms, equations, rest, most)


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


def _order_named_by(library: Library, signals: tuple[str, ...]) -> int | None:
    """Where the terms hold rates, the least order that has them all."""
    for order in range(1, MAX_ORDER + 1):
        try:
            library.terms(companion_states(signals, len(signals), order))
        except InputError:
            continue
        return order if order > 1 else None
    return None


def _equilibrium(given: PerState, states: tuple[sympy.Symbol, ...], signals: int | None) -> Array:
    """The signals are enough: their rates are zero."""
    return point(given, states[:signals] if length(given) == signals else states, "equilibrium")


def _match(data: Data, system: System) -> tuple[Data, KnownEquations]:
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
    dynamics = Dynamics(system.states, f, parameters=tuple(free), outputs=outputs)
    if data.labels == data.names and set(outputs) <= set(system.states):
        data = replace(data, labels=tuple(map(str, outputs)))
    return data, KnownEquations(dynamics, free, None if system.start is None else np.array(system.start))
