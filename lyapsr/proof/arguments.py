"""The arguments that the prover's public functions share, checked and made exact."""

from collections.abc import Sequence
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


@runtime_checkable
class HasEquations(Protocol):
    """A `Model` or a `System`."""

    @property
    def states(self) -> States: ...

    @property
    def f(self) -> Sequence[sympy.Expr]: ...


EquationsLike: TypeAlias = FieldLike | HasEquations | pysindy.SINDy


class Arguments(NamedTuple):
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
) -> Arguments:
    if isinstance(f, pysindy.SINDy | HasEquations):
        own = f.states if isinstance(f, HasEquations) else pysindy.state_names(f)
        states = make_states(own if names is None else names, len(own))
    else:
        states = states_of(f, names)
    if box is None:
        raise InputError(f"box is missing. Give one (low, high) for each of {', '.join(map(str, states))}.")
    bounds = as_box(box, states)
    if isinstance(f, HasEquations):
        renamed = dict(zip(f.states, states, strict=True))
        field = tuple(substitute(rate, renamed) for rate in parse_field(f.f, f.states, exactly=True))
        equilibrium = getattr(f, "equilibrium", None) if equilibrium is None else equilibrium
    elif isinstance(f, pysindy.SINDy):
        field = pysindy.equations(f, states, bounds)
    else:
        field = parse_field(f, states, exactly=True)
    return Arguments(
        field,
        None if V is None else parse(V, states, what="V", exactly=True),
        states,
        bounds,
        None if equilibrium is None else _centre(equilibrium, states, bounds),
    )


def _centre(equilibrium: PerState, states: States, box: Box) -> Centre:
    """The entries are numbers, or constants such as "pi/3"."""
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
