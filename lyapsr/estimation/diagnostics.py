"""What a user should know of a fit, in words: doubts, each with a remedy, and remarks."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from ..core.checks import Array
from ..core.data import Data
from ..core.dynamics import Dynamics
from ..core.expressions import numeric, numeric_jacobian
from ..core.library import polynomial
from ..core.symbolic import States
from ..report import Covariance, Rival
from .excitation import moving_together
from .long_run import LongRun, briefly
from .model_selection import Selection, advantage
from .order_selection import OrderSelection
from .prior import degree
from .residuals import MATTERS, visible_error
from .shooting import ShootingProblem, TrajectoryFit
from .steady_state import Settling
from .term_selection import TYPICAL_TERM_COST, TermSearch
from .uncertainty import confounded

# With a smaller relative error, the data are exact.
_EXACT = 1e-5
# Motion that keeps more than this share of V has hardly decayed.
_HARDLY_DECAYS = 0.8
# In the states' scales, how far outside the data an equilibrium may lie. A curve that only approximates the
# rate can cross zero anywhere, but a line or an exact fit extrapolates further.
_EXTRAPOLATION, _LINEAR_EXTRAPOLATION = 0.3, 2.0
# So many rivals within odds of e to 1 leave the terms open.
_MANY_RIVALS, _CLOSE_RIVAL = 3, 2.0
# So many terms in one state trace any smooth curve.
_TRACING_TERMS = 4
# A state is constant along a line of equilibria if it has less than this share in its direction.
_NO_SHARE = 1e-6
_SECONDS_FOR_A_REMEDY = 5.0
# Inputs move almost together if the others leave less than this share of one's variance (a VIF of 50).
_NEARLY_TOGETHER = 0.02


def of_the_record(
    problem: ShootingProblem, fit: TrajectoryFit, settling: Settling, V: sympy.Expr | None, end: LongRun
) -> Iterator[str]:
    """`V` is None where the fit has no proved region."""
    dynamics, grid, nodes = problem.dynamics, problem.grid, fit.nodes
    if grid.is_driven:
        return
    if settling.objection and not settling.is_fading and not (settling.is_scattered and end.has_many_rests):
        yield f"The data may not settle to one equilibrium: {settling.objection}. Record for longer."
    elif V is not None and not end.has_many_rests:
        first, last = numeric([V], dynamics.states)(nodes[[rows[[0, -1]] for rows in grid.runs]])[:, :, 0].T
        if (last > _HARDLY_DECAYS * first).all():
            yield "The motion hardly decays, so stability rests on little evidence. Record for longer."
    if (equilibrium := end.equilibrium) is not None and V is not None:
        outside = np.maximum(nodes.min(axis=0) - equilibrium, equilibrium - nodes.max(axis=0)) / grid.scale
        linear = all(degree(rate, dynamics.states) in (0, 1) for rate in dynamics.equations(fit.p))
        trusted = linear or problem.structure.stands_alone or problem.relative_error(fit.y).max() < _EXACT
        if outside.max() > (_LINEAR_EXTRAPOLATION if trusted else _EXTRAPOLATION):
            yield (
                f"The equilibrium {briefly(equilibrium)} lies outside the data, so it is only extrapolated. "
                "Record for longer, or pass equilibrium=."
            )


def of_the_terms(
    choice: OrderSelection, selection: Selection, fit: TrajectoryFit, rivals: Sequence[Rival]
) -> Iterator[str]:
    """One doubt at most: the first one explains the others."""
    problem, wanted = selection.search.problem, choice.selector.specification
    error, dynamics = visible_error(problem, fit), problem.dynamics
    own = Counter(
        (row, *symbols)
        for row, k in zip(
            dynamics.row_of[list(fit.support)], dynamics.term_of[list(fit.support)], strict=True
        )
        if len(symbols := dynamics.terms[k].free_symbols & set(dynamics.variables) or dynamics.variables) == 1
    )
    if selection.order < choice.best.order and choice.is_decisive:
        yield (
            f"{choice.best.order} states for each signal fit decisively better than one, so some were not "
            f"measured. Pass order={choice.best.order}."
        )
    elif len(dynamics.states) == 1 and choice.selector.record.settling.reverses and error > MATTERS:
        yield "The record rises and falls, which one state cannot do. Pass order=2, or order='auto'."
    elif selection.is_split:
        yield "No model followed whole runs, so they were fitted in pieces. Simulate only short stretches."
    elif error > MATTERS:
        yield (
            f"The residuals are not noise: a systematic error of {100 * error:.2g}% of the signal's standard "
            f"deviation is left. {_remedy(choice, selection)}"
        )
    elif max(own.values(), default=0) >= _TRACING_TERMS and problem.relative_error(fit.y).max() > _EXACT:
        yield (
            "So many terms in one state can trace any curve, and say nothing beyond the data. Pass the law "
            "that you expect as system=."
        )
    elif sum(rival.excess < _CLOSE_RIVAL for rival in rivals) >= _MANY_RIVALS:
        remedy = "Add a run from another start." if wanted.equations is None else "Pass a smaller library."
        yield f"The data do not determine the terms: summary() lists others that fit as well. {remedy}"


def _remedy(choice: OrderSelection, selection: Selection) -> str:
    """Each change of a setting is tried before it is advised."""
    budget, wanted = choice.selector.budget, choice.selector.specification
    selector = replace(choice.selector, split=False, budget=budget.part(_SECONDS_FOR_A_REMEDY))

    def helps(other: Selection | None) -> bool:
        """A user's equations that were only fitted again, with no new term, are no remedy."""
        if other is None or not other.search.best.support:
            return False
        return advantage(other, selection) > TYPICAL_TERM_COST

    if (equations := wanted.equations) is not None:
        if wanted.library is None and (
            helps(selector.with_terms(equations, selection, polynomial(2)))
            or (not selector.budget.spent and helps(selector.from_guesses(equations, polynomial(2))))
        ):
            return "The equations lack a term. Pass library=polynomial(2) to find it."
        return "Check the equations, and give guesses for the parameters that are nearer."
    if wanted.max_terms is not None and len(selection.search.best.support) >= wanted.max_terms:
        return "Allow more terms with max_terms=."
    if wanted.library is not None and helps(selector.of_order(selection.order, None)):
        return "The library may lack a term, since the default one fits better. Leave out library=."
    if wanted.order is not None and wanted.signals == 1:
        linear = (selector.of_order(order, polynomial(1)) for order in range(selection.order + 1, 5))
        if any(map(helps, linear)):
            return "Some states were not measured. Pass order='auto'."
    drive = "no input is missing" if wanted.inputs else "nothing drives the system"
    return f"If that is no fault of the sensor, and {drive}, pass its equations as system=."


def of_the_inputs(data: Data, f: Sequence[sympy.Expr]) -> Iterator[str]:
    if names := moving_together(data, _NEARLY_TOGETHER):
        yield f"{names} move almost together, so their effects may be mixed up. Vary each on its own."
    for name in data.input_names:
        if not any(rate.has(sympy.Symbol(name)) for rate in f):
            yield f"The input {name} has no effect that the data show. Vary it more, or leave it out."


def of_the_parameters(search: TermSearch, fit: TrajectoryFit, joint: Covariance) -> Iterator[str]:
    structure = search.problem.structure
    for group in confounded(search, fit, joint):
        if len(group) == 1:
            yield f"The data do not determine {group[0]}. Write a number in its place."
        else:
            listed = f"{', '.join(group[:-1])} and {group[-1]}"
            yield f"The data cannot tell {listed} apart. Write a number in place of one of them."
    values = structure.dynamics.theta(fit.p).tolist() if structure.stands_alone else []
    for symbol, parameter, value in zip(
        structure.dynamics.parameters, structure.parameters, values, strict=False
    ):
        if value in (parameter.low, parameter.high) and not parameter.is_additive:
            yield f"{symbol} has ended on its bound of {value:g}. Widen that, or write it as a number."


def time_scales(model: Dynamics, equilibrium: Array) -> str | None:
    """The modes and lags of the linearisation, where it has any."""
    jacobian = numeric_jacobian(model.known, model.states)(equilibrium)
    if not np.isfinite(jacobian).all():
        return None
    poles = sorted(np.linalg.eigvals(jacobian), key=abs)
    parts = [
        f"a mode at {pole.imag / (2 * np.pi):.4g} cycles ({pole.imag:.4g} rad) per unit of time, with a "
        f"damping ratio of {abs(pole.real) / abs(pole):.2g}"
        if pole.imag
        else f"a time constant of {-1 / pole.real:.3g}"
        for pole in poles
        if pole.imag > 0 or (pole.imag == 0 and pole.real < -_NO_SHARE * abs(poles[-1]))
    ]
    return f"Near the equilibrium: {'; '.join(parts)}." if parts else None


def resting_places(states: States, end: LongRun, scale: Array) -> str | None:
    """Where a model with a line of equilibria rests."""
    if end.line is None or end.equilibrium is None:
        return None
    fixed = np.flatnonzero(np.abs(end.line / scale).max(axis=0) < _NO_SHARE)
    if len(fixed) + len(end.line) == len(states) and len(fixed):
        return "anywhere on " + ", ".join(
            f"{states[i]} = {end.equilibrium[i] + 0:.4g}" for i in fixed.tolist()
        )
    return f"anywhere on a {'line' if len(end.line) == 1 else 'surface'} through {briefly(end.equilibrium)}"
