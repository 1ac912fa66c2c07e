"""The arguments that `verify`, `check_grid` and `region_of_attraction` share, checked and made exact.

The equations f may come as text, from a `Model` or `System`, or from a fitted PySINDy model. Exact means that
each decimal is the fraction that it spells, so that a proof is about the numbers that the user sees.

A PySINDy model has no equations, only coefficients and a library of features with names. The equations are
read from those names, and then compared with the model's own predictions.
"""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import sympy

from ..core.checks import Array, Box, PerState, as_box, as_point, by_name
from ..core.exact_numbers import decimal, decimals, to_float
from ..core.expressions import numeric, point_text
from ..core.names import NamesLike, make_states, names_from_labels, states_of
from ..core.parsing import ExpressionLike, FieldLike, parse, parse_field
from ..core.symbolic import States, substitute
from ..core.tolerances import ROUNDING_ERROR, SAMPLES_PER_BOX
from ..errors import InputError
from .check.equilibrium import Centre, in_box
from .check.inclusion import substitute_within_domain

# The points that crowd towards zero come as close as this share of the box, to reach into a tiny region.
_NEAREST_POINT_SHARE = 1e-6
_FEATURE_NAME_ADVICE = (
    "Give its library function_names that spell out each term, or pass the equations as strings."
)


@runtime_checkable
class SINDy(Protocol):
    """What marks a `pysindy.SINDy`, without importing that package."""

    feature_library: Any
    optimizer: Any

    def coefficients(self) -> Array: ...

    def predict(self, x: Array, u: Array | None = None) -> Array: ...


@runtime_checkable
class HasEquations(Protocol):
    """What marks a `Model` or a `System`, which this layer of the package may not import."""

    @property
    def states(self) -> States: ...

    @property
    def f(self) -> Sequence[sympy.Expr]: ...


EquationsLike: TypeAlias = FieldLike | HasEquations | SINDy


class ProofArguments(NamedTuple):
    """The exact equations f, and the other arguments in the order of the states."""

    f: tuple[sympy.Expr, ...]
    V: sympy.Expr | None
    states: States
    box: Box
    equilibrium: Centre | None


def read_proof_arguments(
    f: EquationsLike,
    V: ExpressionLike | None,
    names: NamesLike,
    box: PerState | None,
    equilibrium: PerState | None,
    uncertain: Mapping[str, tuple[float, float]] | None = None,
) -> ProofArguments:
    """Check the user's arguments, and read f from text, from a `Model` or `System`, or from PySINDy.

    `uncertain` has ranges for names that f uses besides the states. Other parameters take their values. A
    model's own equilibrium is the default.
    """
    uncertain = uncertain or {}
    states, others = read_states(f, names), tuple(map(sympy.Symbol, uncertain))
    if box is None:
        raise InputError(f"box is missing. Give one (low, high) for each of {', '.join(map(str, states))}.")
    bounds = as_box(box, states)
    if isinstance(f, HasEquations):
        renamed = dict(zip(f.states, states, strict=True))
        field = tuple(substitute(rate, renamed) for rate in with_parameters(f, uncertain))
        _require_ranges(sorted(map(str, sympy.Tuple(*field).free_symbols - set(states))), uncertain)
        equilibrium = getattr(f, "equilibrium", None) if equilibrium is None else equilibrium
    elif isinstance(f, SINDy):
        _require_ranges(_sindy_input_names(f), uncertain)
        field = _sindy_equations(f, states, bounds, uncertain)
    else:
        field = parse_field(f, states, others=others, exactly=True)
    return ProofArguments(
        field,
        None if V is None else parse(V, states, what="V", exactly=True),
        states,
        bounds,
        None if equilibrium is None else _read_equilibrium(equilibrium, states, bounds),
    )


def read_states(f: EquationsLike, names: NamesLike) -> States:
    """Return the states under the user's `names`, or else under those that f has itself."""
    if not isinstance(f, SINDy | HasEquations):
        return states_of(f, names)
    own = f.states if isinstance(f, HasEquations) else _sindy_state_names(f)
    return make_states(own if names is None else names, len(own))


def with_parameters(system: HasEquations, left_free: Collection[str] = ()) -> tuple[sympy.Expr, ...]:
    """Return the system's exact equations, with a value for each parameter that is not `left_free`.

    A parameter is left free where the user has given it a range. The inputs stay as symbols.
    """
    parameters = {str(name): value for name, value in getattr(system, "parameters", {}).items()}
    names = dict.fromkeys([*map(str, getattr(system, "inputs", ())), *parameters])
    f = parse_field(system.f, system.states, others=tuple(map(sympy.Symbol, names)), exactly=True)
    values = {
        sympy.Symbol(name): decimal(value) for name, value in parameters.items() if name not in left_free
    }
    return substitute_within_domain(f, values)


def _require_ranges(inputs: Iterable[str], uncertain: Collection[str]) -> None:
    """Raise an `InputError` unless each input has a range, since no proof holds for unbounded inputs."""
    if free := [name for name in inputs if name not in uncertain]:
        raise InputError(
            f"The input {free[0]} has no range. Call region_of_attraction with "
            f"uncertain={{{free[0]!r}: (low, high)}}."
        )


def _read_equilibrium(equilibrium: PerState, states: States, box: Box) -> Centre:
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
    values = as_point(numbers, states, "equilibrium")
    if not in_box(values, box):
        raise InputError(
            f"The equilibrium {point_text(values)} lies outside the box. Widen the box to hold it."
        )
    return tuple(constants.get(i, decimal(value)) for i, value in enumerate(values))


def _sindy_equations(
    model: SINDy, states: States, box: Box, ranges: Mapping[str, tuple[float, float]]
) -> tuple[sympy.Expr, ...]:
    """Return the model's equations in the states and the inputs, with every digit of the coefficients.

    They are checked against the model at points all over the box and the inputs' `ranges`.
    """
    coefficients, inputs = _sindy_coefficients(model), _sindy_input_names(model)
    variables = (*states, *map(sympy.Symbol, inputs))
    box_with_inputs = (*box, *(ranges[name] for name in inputs))
    used = np.flatnonzero(coefficients[:, :-1].any(axis=0))
    features = model.feature_library.get_feature_names(_plain_names(len(variables)))
    terms = [*(_feature_as_term(features[k], variables) for k in used), sympy.S.One]
    coefficients = coefficients[:, [*used, -1]]
    _require_agreement(model, coefficients, terms, variables, box_with_inputs)
    return tuple(
        sympy.Add(*(c * term for c, term in zip(decimals(row), terms, strict=True))) for row in coefficients
    )


def _sindy_state_names(model: SINDy) -> tuple[str, ...]:
    """Return the names of the model's states, as valid symbols."""
    return _sindy_names(model)[: len(_sindy_coefficients(model))]


def _sindy_input_names(model: SINDy) -> tuple[str, ...]:
    """Return the names of the model's control inputs, as valid symbols."""
    return _sindy_names(model)[len(_sindy_coefficients(model)) :]


def _sindy_names(model: SINDy) -> tuple[str, ...]:
    """Return the names of the states and then of the inputs. Missing ones get PySINDy's defaults."""
    state_count, input_count = len(_sindy_coefficients(model)), getattr(model, "n_control_features_", 0) or 0
    usual = [f"x{i}" for i in range(state_count)] + [f"u{i}" for i in range(input_count)]
    own = getattr(model, "feature_names", None)
    labels = [] if own is None else list(map(str, own))[: len(usual)]
    return names_from_labels(labels + usual[len(labels) :])


def _sindy_coefficients(model: SINDy) -> Array:
    """Return the coefficients `(states, features + 1)`. The last column is the optimizer's intercept.

    A model in discrete time, or one that is not fitted, has no differential equations and raises
    `InputError`.
    """
    if getattr(model, "discrete_time", False) or "Discrete" in type(model).__name__:
        raise InputError("This PySINDy model is in discrete time. Fit differential equations instead.")
    try:
        coefficients = np.atleast_2d(np.array(model.coefficients(), dtype=float))
    except (AttributeError, ValueError, TypeError):
        raise InputError("This PySINDy model is not fitted. Call its fit() first.") from None
    intercept = np.broadcast_to(np.ravel(getattr(model.optimizer, "intercept_", 0.0)), len(coefficients))
    coefficients = np.column_stack([coefficients, intercept])
    if not np.isfinite(coefficients).all():
        raise InputError("This PySINDy model has coefficients that are not finite. Fit it again.")
    return coefficients


def _plain_names(count: int) -> list[str]:
    """Return s0_, s1_ and so on. Unlike the user's names, these can be told apart when PySINDy joins them."""
    return [f"s{i}_" for i in range(count)]


def _feature_as_term(feature: str, variables: States) -> sympy.Expr:
    """Parse a feature's name, which is written in the `_plain_names`, as a term in the states and inputs."""
    plain = make_states(_plain_names(len(variables)))
    # PySINDy writes a product as "x y", "sin(1 x)" or even "xy".
    text = re.sub(r"(?<=[\w)])\s+(?=[\w(])|(?<=[_)])(?=[\w(])", "*", feature.strip())
    try:
        return substitute(parse(text, plain, exactly=True), dict(zip(plain, variables, strict=True)))
    except InputError:
        shown = re.sub(r"s(\d+)_", lambda match: variables[int(match[1])].name, feature)
        raise InputError(
            f"The PySINDy feature {shown!r} cannot be read as mathematics. {_FEATURE_NAME_ADVICE}"
        ) from None


def _require_agreement(
    model: SINDy, coefficients: Array, terms: list[sympy.Expr], variables: States, box: Box
) -> None:
    """Raise an `InputError` unless the terms and coefficients reproduce the model's predictions in the box.

    A feature's name need not say what its function does, and PySINDy joins names without brackets. The
    `variables` and the box cover the states and then the inputs.
    """
    state_count = len(coefficients)
    low, high = np.array(box).T
    points = np.random.default_rng(0).uniform(low, high, (SAMPLES_PER_BOX, len(variables)))
    # The box may be far wider than the region, so half of the points crowd towards its point nearest zero.
    centre = np.clip(0.0, low, high)
    shares = np.geomspace(_NEAREST_POINT_SHARE, 1, len(points))[:, None]
    points = np.vstack([points, centre + (points - centre) * shares])
    values = numeric(terms, variables)(points)
    defined = np.isfinite(values).all(axis=1)
    points, values = points[defined], values[defined]
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            predicted = np.asarray(_predicted_rates(model, points, state_count), dtype=float)
            predicted = predicted.reshape(len(points), state_count)
    except Exception as error:  # A library may hold any function of the user's.
        raise InputError(
            f"This PySINDy model cannot be evaluated all over the box ({error}), so its equations cannot be "
            "checked. Shrink the box, or pass the equations as strings."
        ) from error
    from_names = values @ coefficients.T
    # Terms may cancel, so the difference is judged against the sum of their magnitudes.
    agree = np.abs(from_names - predicted) <= ROUNDING_ERROR * (np.abs(values) @ np.abs(coefficients.T))
    if not agree.all():
        row, i = np.argwhere(~agree)[0]
        raise InputError(
            "The names of this PySINDy model's features do not say what it computes. At "
            f"{point_text(points[row], box)} they give {variables[i]}' = {from_names[row, i]:.12g}, and the "
            f"model gives {predicted[row, i]:.12g}. {_FEATURE_NAME_ADVICE}"
        )


def _predicted_rates(model: SINDy, points: Array, state_count: int) -> Array:
    """Return the model's own rates at the points, whose columns are the states and then the inputs."""
    library = model.feature_library
    is_weak_form = hasattr(library, "convert_u_dot_integral")
    if not is_weak_form:
        inputs = points[:, state_count:] if points.shape[1] > state_count else None
        return model.predict(points[:, :state_count], u=inputs)
    # A weak-form model predicts integrals over its own windows, so its functions are called directly.
    features = np.asarray(library.function_library.transform(points))
    ones = np.ones((len(points), int(library.include_bias)))
    return model.optimizer.predict(np.hstack([ones, features]))
