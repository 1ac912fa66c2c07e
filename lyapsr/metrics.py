"""How far a learned model is from a system that is known."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import sympy
from numpy.typing import ArrayLike

from .core.checks import Array, as_box, non_negative_number, whole_number
from .core.exact_numbers import exact
from .core.expressions import numeric, to_text
from .core.library import Library, as_library
from .core.parsing import ExpressionLike, FieldLike, parse_field
from .core.symbolic import States
from .errors import InputError
from .model import Model, simulator_of
from .systems import System, system_dynamics

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["coefficient_error", "coefficient_table", "has_true_terms", "vector_field_error"]

Truth = System | Model | FieldLike
"""A system or model, whose states and inputs are matched by position, or one expression per state."""

# A larger grid would take gigabytes to evaluate.
_MAX_GRID_POINTS = 5_000_000


def vector_field_error(model: Model, truth: Truth, box: ArrayLike, *, points: int = 50) -> Array:
    """The length of the difference between the two vector fields, at each point of a grid.

    Any inputs are at their mean in the model's data.

    Parameters
    ----------
    model : Model
        The learned model.
    truth : System, Model or list of str
        One expression per state, or a system or model whose states are matched by position.
    box : array_like
        One ``(low, high)`` per state.
    points : int, default 50
        Evenly spaced grid points per state, both ends included.

    Returns
    -------
    ndarray
        One axis per state: entry ``[i, j]`` is at the first state's i-th value and the second's j-th.

    Examples
    --------
    >>> from lyapsr import fit, metrics, systems
    >>> model = fit(systems.generate(systems.System(["-2*x1"], start=[1], samples=50)))
    >>> metrics.vector_field_error(model, ["-3*x1"], [(0, 2)], points=3).round(2)
    array([0., 1., 2.])
    """
    true_f = _comparable_truth(model, truth)
    nodes = grid(as_box(box, model.states), points)
    means = model.report.input_means or np.zeros(len(model.inputs))
    nodes = np.concatenate([nodes, np.broadcast_to(means, (*nodes.shape[:-1], len(means)))], axis=-1)
    difference = numeric(model.f, _variables(model))(nodes) - numeric(true_f, _variables(model))(nodes)
    return np.linalg.norm(difference, axis=-1)


def coefficient_error(model: Model, truth: Truth) -> float:
    """The relative error of the coefficients, with brackets multiplied out.

    Parameters
    ----------
    model : Model
        The learned model.
    truth : System, Model or list of str
        One expression per state, or a system or model whose states are matched by position.

    Returns
    -------
    float
        ‖c − c_true‖ / ‖c_true‖, over the terms of both.

    Examples
    --------
    >>> from lyapsr import fit, metrics, systems
    >>> model = fit(systems.generate(systems.System(["-2*x1"], start=[1], samples=50)))
    >>> round(metrics.coefficient_error(model, ["-2.5*x1"]), 2)
    0.2
    """
    true = expanded_coefficients(_comparable_truth(model, truth), _variables(model))
    found = expanded_coefficients(model.f, _variables(model))
    if not true:
        raise InputError("truth is zero everywhere, so an error relative to it has no meaning.")
    differences = [found.get(key, 0.0) - true.get(key, 0.0) for key in found | true]
    return math.hypot(*differences) / math.hypot(*true.values())


def has_true_terms(model: Model, truth: Truth, *, tolerance: float = 0.0) -> bool:
    """Whether each equation has all of the true terms and no others, with brackets multiplied out.

    Parameters
    ----------
    model : Model
        The learned model.
    truth : System, Model or list of str
        One expression per state, or a system or model whose states are matched by position.
    tolerance : float, default 0
        Overlook extra terms whose coefficient is no larger than this.

    Returns
    -------
    bool
        Whether the terms agree, whatever their coefficients.

    Examples
    --------
    >>> from lyapsr import fit, metrics, systems
    >>> model = fit(systems.generate(systems.System(["-2*x1"], start=[1], samples=50)))
    >>> metrics.has_true_terms(model, ["-x1"]), metrics.has_true_terms(model, ["1 - x1"])
    (True, False)
    """
    tolerance = non_negative_number(tolerance, "tolerance")
    true = expanded_coefficients(_comparable_truth(model, truth), _variables(model))
    found = expanded_coefficients(model.f, _variables(model))
    return {key for key, value in found.items() if key in true or abs(value) > tolerance} == set(true)


def coefficient_table(
    model: Model, *, library: Library | Iterable[ExpressionLike] | None = None
) -> "DataFrame":
    """The coefficients of f and V, with brackets multiplied out.

    Parameters
    ----------
    model : Model
        The model.
    library : library or list of str, optional
        Terms to list first, whether the model uses them or not.

    Returns
    -------
    pandas.DataFrame
        A row for each term, and a column for each equation and for V.

    Examples
    --------
    >>> from lyapsr import fit, metrics, systems
    >>> model = fit(systems.generate(systems.System(["-2*x1"], start=[1], samples=50)))
    >>> metrics.coefficient_table(model, library=["1"])["x1'"].round(2).to_dict()
    {'1': 0.0, 'x1': -2.0, 'x1**2': 0.0}
    """
    from pandas import DataFrame

    variables = _variables(model)
    by_header = {f"{state.name}'": rate for state, rate in zip(model.states, model.f, strict=True)}
    if model.V is not None:
        by_header["V"] = model.V
    found = expanded_coefficients(list(by_header.values()), variables)
    listed = () if library is None else as_library(library).terms(variables)
    terms = dict.fromkeys([*listed, *sorted((term for _, term in found), key=sympy.default_sort_key)])
    rows = [[found.get((i, term), 0.0) for i in range(len(by_header))] for term in terms]
    return DataFrame(rows, index=list(map(to_text, terms)), columns=list(by_header))


def expanded_coefficients(
    expressions: Sequence[sympy.Expr], variables: States
) -> dict[tuple[int, sympy.Expr], float]:
    """Multiply out the expressions, and return the coefficient of each term that they have.

    The keys are the position of the expression and the term. Two models can then be compared term by term,
    however their brackets were written. A factor without any of the `variables` belongs to the coefficient.
    """
    sums: dict[tuple[int, sympy.Expr], sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
    for position, expression in enumerate(expressions):
        # In fractions, terms that cancel leave no rounding error behind.
        for part in _summands(exact(expression)):
            factor, term = part.as_independent(*variables, as_Add=False)
            sums[position, term] += factor
    return {key: float(total) for key, total in sums.items() if total != 0}


def _summands(expression: sympy.Expr) -> list[sympy.Expr]:
    """Multiply out an expression, and return its summands.

    Sums in denominators and under roots stay whole, or SymPy would multiply a coefficient into them.
    """
    stand_ins: dict[sympy.Expr, sympy.Dummy] = defaultdict(sympy.Dummy)

    def hide(power: sympy.Pow) -> sympy.Expr:
        """Return a symbol in place of the power.

        The sum's common factor goes outside, so that 1/(2x + 4) and 1/(x + 2) share one symbol.
        """
        content, base = sympy.expand(power.base).as_content_primitive()
        return content**power.exp * stand_ins[base**power.exp]

    sums_kept_whole = {}
    for power in expression.atoms(sympy.Pow):
        can_multiply_out = power.exp.is_Integer and power.exp > 0
        if power.base.is_Add and not can_multiply_out:
            sums_kept_whole[power] = hide(power)
    originals = {dummy: power for power, dummy in stand_ins.items()}
    expanded = sympy.expand(expression.xreplace(sums_kept_whole))
    return [part.xreplace(originals) for part in sympy.Add.make_args(expanded)]


def true_field(truth: Truth, states: States, inputs: States = ()) -> tuple[sympy.Expr, ...]:
    """Return the right-hand sides of `truth`, written in these states and inputs.

    The metrics, the plots and the studies all compare a model with a truth in the model's own symbols.
    """
    if not isinstance(truth, System | Model):
        return parse_field(truth, states, others=inputs)
    for what, true, own in (("states", truth.states, states), ("inputs", truth.inputs, inputs)):
        if len(true) != len(own):
            raise InputError(f"truth has {len(true)} {what} and the model {len(own)}. They must agree.")
    # If both have inputs of the same names, these are matched by name, and otherwise by position.
    own_inputs = truth.inputs if set(truth.inputs) == set(inputs) else inputs
    renamed = dict(zip((*truth.states, *truth.inputs), (*states, *own_inputs), strict=True))
    dynamics = system_dynamics(truth) if isinstance(truth, System) else simulator_of(truth).dynamics
    return tuple(rate.xreplace(renamed) for rate in dynamics.f)


def _comparable_truth(model: Model, truth: Truth) -> tuple[sympy.Expr, ...]:
    """Return the true right-hand sides in the model's symbols, if the two can be compared term by term.

    Hidden states can be chosen in many ways. So the model's outputs must hold the same states as the truth's.
    """
    _require_model(model)
    f = true_field(truth, model.states, model.inputs)
    if not isinstance(truth, System | Model) or model.outputs == model.states:
        return f
    if not _states_in_outputs(model) <= _states_in_outputs(truth):
        raise InputError(
            f"The model measures {', '.join(map(to_text, model.outputs))}, so its states are not "
            "those of truth. Write truth in the model's states, or compare their simulations."
        )
    return f


def _states_in_outputs(system: System | Model) -> set[tuple[bool, ...]]:
    """Return, for each output, which of the states it holds, so that two models compare by position."""
    return {tuple(output.has(state) for state in system.states) for output in system.outputs}


def _require_model(model: object) -> None:
    """Refuse anything but a `Model`. The usual mistake is to swap the model and the truth."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a lyapsr Model, not {type(model).__name__}. The truth comes second.")


def _variables(model: Model) -> States:
    """Return the states and the inputs, which are what the model's terms are functions of."""
    _require_model(model)
    return (*model.states, *model.inputs)


def grid(box: ArrayLike, points: int) -> Array:
    """Return a grid for an error map or a plot, with `points` along each state, as `(points, …, states)`."""
    ends = np.array(box)
    state_count = len(ends)
    if whole_number(points, "points", minimum=2) ** state_count > _MAX_GRID_POINTS:
        raise InputError(
            f"A grid of {points} points in {state_count} states has over {_MAX_GRID_POINTS:,}. Lower points=."
        )
    axes = [np.linspace(low, high, points) for low, high in ends]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
