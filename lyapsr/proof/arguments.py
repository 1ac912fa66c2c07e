"""The arguments that the prover's public functions share, checked and made exact."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import sympy

from ..core.balls import to_float
from ..core.checks import Box, PerState, as_box, by_name, point
from ..core.decimals import decimal
from ..core.expressions import show
from ..core.names import NamesLike, make_states, states_of
from ..core.parsing import ExpressionLike, FieldLike, parse, parse_field
from ..core.symbolic import States, substitute
from ..errors import InputError
from . import pysindy
from .check.equilibrium import Centre, in_box
from .check.inclusion import with_values


@runtime_checkable
class HasEquations(Protocol):
    """A `Model` or a `System`."""

    @property
    def states(self) -> States: ...

    @property
    def f(self) -> Sequence[sympy.Expr]: ...


EquationsLike: TypeAlias = FieldLike | HasEquations | pysindy.SINDy


class Arguments(NamedTuple):
    """The exact equations f, and the other arguments in the order of the states."""

    f: tuple[sympy.Expr, ...]
    V: sympy.Expr | None
    states: States
    box: Box
    equilibrium: Centre | None


def read_arguments(
    f: EquationsLike,
    V: ExpressionLike | None,
    names: NamesLike,
    box: PerState | None,
    equilibrium: PerState | None,
    signals: Mapping[str, tuple[float, float]] | None = None,
) -> Arguments:
    """Check the user's arguments, and read f from text, from a `Model` or `System`, or from PySINDy.

    `signals` are ranges for names that f uses besides the states. Other parameters take their values. A
    model's own equilibrium is the default.
    """
    signals = signals or {}
    states, others = read_states(f, names), tuple(map(sympy.Symbol, signals))
    if box is None:
        raise InputError(f"box is missing. Give one (low, high) for each of {', '.join(map(str, states))}.")
    bounds = as_box(box, states)
    if isinstance(f, HasEquations):
        renamed = dict(zip(f.states, states, strict=True))
        field = tuple(substitute(rate, renamed) for rate in with_parameters(f, signals))
        _require_ranges(sorted(map(str, sympy.Tuple(*field).free_symbols - set(states))), signals)
        equilibrium = getattr(f, "equilibrium", None) if equilibrium is None else equilibrium
    elif isinstance(f, pysindy.SINDy):
        _require_ranges(pysindy.input_names(f), signals)
        field = pysindy.equations(f, states, bounds, signals)
    else:
        field = parse_field(f, states, others=others, exactly=True)
    return Arguments(
        field,
        None if V is None else parse(V, states, what="V", exactly=True),
        states,
        bounds,
        None if equilibrium is None else _centre(equilibrium, states, bounds),
    )


def read_states(f: EquationsLike, names: NamesLike) -> States:
    """Return the states under the user's `names`, or else under those that f has itself."""
    if not isinstance(f, pysindy.SINDy | HasEquations):
        return states_of(f, names)
    own = f.states if isinstance(f, HasEquations) else pysindy.state_names(f)
    return make_states(own if names is None else names, len(own))


def with_parameters(system: HasEquations, left_free: Collection[str] = ()) -> tuple[sympy.Expr, ...]:
    """Return the system's exact equations, with a value for each parameter that is not `left_free`."""
    parameters = {str(name): value for name, value in getattr(system, "parameters", {}).items()}
    names = dict.fromkeys([*map(str, getattr(system, "inputs", ())), *parameters])
    f = parse_field(system.f, system.states, others=tuple(map(sympy.Symbol, names)), exactly=True)
    values = {
        sympy.Symbol(name): decimal(value) for name, value in parameters.items() if name not in left_free
    }
    return with_values(f, values)


def _require_ranges(inputs: Iterable[str], signals: Collection[str]) -> None:
    """Raise an `InputError` if any of the inputs is not among the signals that have a range."""
    if free := [name for name in inputs if name not in signals]:
        raise InputError(
            f"The input {free[0]} has no range. Call region_of_attraction with "
            f"uncertain={{{free[0]!r}: (low, high)}}."
        )


def _centre(equilibrium: PerState, states: States, box: Box) -> Centre:
    """Read an equilibrium exactly, and check that it is in the box. Entries may be constants like "pi/3"."""
    entries = np.atleast_1d(np.array(by_name(equilibrium, states, "equilibrium"), dtype=object)).tolist()
    constants = {
        i: parse(entry, states, what="The equilibrium", exactly=True)
        for i, entry in enumerate(entries)
        if isinstance(entry, str | sympy.Expr)
    }
    if any(constant.free_symbols for constant in constants.values()):
        raise InputError(f"equilibrium must hold numbers or constants, not states, but is {equilibrium!r}.")
    numbers = [to_float(constants[i]) if i in constants else entry for i, entry in enumerate(entries)]
    values = point(numbers, states, "equilibrium")
    if not in_box(values, box):
        raise InputError(f"The equilibrium {show(values)} lies outside the box. Widen the box to hold it.")
    return tuple(constants.get(i, decimal(value)) for i, value in enumerate(values))
