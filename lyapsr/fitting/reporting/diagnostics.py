"""What a user should know of a fit, in words: doubts, each with a remedy, and remarks."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ...core.checks import Array
from ...core.data import Data
from ...core.expressions import numeric
from ...core.library import polynomial
from ...core.symbolic import States
from ...report import Covariance, Rival
from ..disturbances import SensorNoise
from ..estimation import POOR_FIT, systematic_error
from ..feedback import has_feedback
from ..preprocessing import moving_together
from ..prior import degree
from ..record import VISIBLE_ERROR
from ..refinement import FinalFit
from ..score import TYPICAL_TERM_COST
from ..search import Search
from ..selection import Shortlist
from ..settling import settling
from ..stability.long_run import LongRun, briefly
from .uncertainty import confounded

# With a smaller relative error, the data are exact.
_EXACT = 1e-5
# Motion that keeps more than this share of V has hardly decayed.
_HARDLY_DECAYS = 0.8
# How far outside the data an equilibrium may lie. A curve that only approximates the rate can cross zero
# anywhere, but a line or an exact fit extrapolates further.
_EXTRAPOLATION_IN_SCALES = 0.3
_LINEAR_EXTRAPOLATION_IN_SCALES = 2.0
# This number of rivals within this gap in the score, which is odds of e to 1, leave the terms open.
_MANY_RIVALS = 3
_CLOSE_RIVAL = 2.0
# This number of terms in one state can trace any smooth curve.
_TRACING_TERMS = 4
# A state is constant along a line of equilibria if it has less than this share in its direction.
_NO_SHARE = 1e-6
# Inputs move almost together if the others leave less than this share of one's variance (a VIF of 50).
_NEARLY_TOGETHER = 0.02


def of_the_record(fit: FinalFit, V: sympy.Expr | None, end: LongRun) -> Iterator[str]:
    """`V` is None where the fit has no proved region."""
    dynamics, record, nodes, ending = fit.dynamics, fit.record, fit.states, settling(fit.record)
    if record.is_driven:
        return
    is_explained = ending.is_scattered and (end.has_many_rests or fit.structure.offsets)
    if ending.objection and not ending.is_fading and not is_explained:
        yield f"The data may not settle to one equilibrium: {ending.objection}. Record for longer."
    elif V is not None and not end.has_many_rests:
        first, last = numeric([V], dynamics.states)(nodes[[rows[[0, -1]] for rows in record.runs]])[:, :, 0].T
        if (last > _HARDLY_DECAYS * first).all():
            yield "The motion hardly decays, so stability rests on little evidence. Record for longer."
    if (equilibrium := end.equilibrium) is not None and V is not None:
        outside = np.maximum(nodes.min(axis=0) - equilibrium, equilibrium - nodes.max(axis=0)) / fit.scale
        linear = all(degree(rate, dynamics.states) in (0, 1) for rate in dynamics.equations(fit.p))
        trusted = linear or fit.model_set.is_grey_box or fit.fit.relative_errors.max() < _EXACT
        if outside.max() > (_LINEAR_EXTRAPOLATION_IN_SCALES if trusted else _EXTRAPOLATION_IN_SCALES):
            yield (
                f"The equilibrium {briefly(equilibrium)} lies outside the data, so it is only extrapolated. "
                "Record for longer, or pass equilibrium=."
            )


def disturbances_found(fit: FinalFit, signals: Sequence[str]) -> Iterator[str]:
    """What the record holds besides the plant's response and white noise."""
    record, states = fit.record, [state.name for state in fit.dynamics.states]
    found = [
        each.describe((states if each.is_load else signals)[each.target])
        for each in fit.likeliest.structure.disturbances
        if not isinstance(each, SensorNoise)
    ]
    if found:
        yield f"Besides the plant, the record holds {'; '.join(found)}."
    if has_feedback(fit.likeliest):
        yield "The record was taken under feedback: an input reacts to the signals. The fit allows for that."
    if record.is_driven and len(gaps := np.flatnonzero(record.follows_gap)):
        first = f"from time {record.t[gaps[0] - 1]:.6g} to {record.t[gaps[0]]:.6g}"
        where = f"a gap {first}" if len(gaps) == 1 else f"{len(gaps)} gaps, the first {first}"
        yield f"The log has {where}, in which the inputs are unknown."


def of_the_terms(shortlist: Shortlist, fit: FinalFit, rivals: Sequence[Rival]) -> Iterator[str]:
    """One doubt at most: the first one explains the others."""
    record, dynamics, overall = fit.record, fit.dynamics, shortlist.overall
    spread = np.sqrt(np.average((record.y - np.average(record.y, 0, record.count)) ** 2, 0, record.count))
    error = float((systematic_error(fit.fit, fit.likeliest) / spread).max())
    own = Counter(
        (dynamics.row_of[k], *symbols)
        for k in fit.active_terms
        if len(
            symbols := dynamics.terms[dynamics.term_of[k]].free_symbols & set(dynamics.variables)
            or dynamics.variables
        )
        == 1
    )
    order = overall.structure.model_set.order
    if fit.model_set.order < order and overall.score < shortlist.leader.score - TYPICAL_TERM_COST:
        yield (
            f"{order} states for each signal fit decisively better than one, so some were not measured. "
            f"Pass order={order}."
        )
    elif len(dynamics.states) == 1 and settling(record).reverses and _swings_are_missed(fit, spread):
        yield "The record rises and falls, which one state cannot do. Pass order=2, or order='auto'."
    elif not np.isfinite(error):
        yield "A free simulation does not follow whole runs. Simulate only short stretches."
    elif error > VISIBLE_ERROR:
        yield (
            f"The residuals are not noise: a systematic error of {100 * error:.2g}% of the signal's standard "
            f"deviation is left. {_remedy(shortlist)}"
        )
    elif max(own.values(), default=0) >= _TRACING_TERMS and fit.fit.relative_errors.max() > _EXACT:
        yield (
            "So many terms in one state can trace any curve, and say nothing beyond the data. Pass the law "
            "that you expect as system=."
        )
    elif sum(rival.excess < _CLOSE_RIVAL for rival in rivals) >= _MANY_RIVALS:
        remedy = "Pass a smaller library." if fit.model_set.is_grey_box else "Add a run from another start."
        yield f"The data do not determine the terms: summary() lists others that fit as well. {remedy}"


def _swings_are_missed(fit: FinalFit, spread: Array) -> bool:
    return bool((systematic_error(fit.fit, fit.likeliest, plant_only=True) / spread).max() > POOR_FIT)


def _remedy(shortlist: Shortlist) -> str:
    """Each change of a setting is tried before it is advised."""
    task, best = shortlist.excerpt, shortlist.leader
    wanted = task.spec

    def helps(**changes: Any) -> bool:
        """A user's equations that were only fitted again, with no new term, are no remedy."""
        found = Search(replace(task, spec=replace(wanted, **changes))).run()
        return bool(
            found and found[0].structure.active_terms and found[0].score < best.score - TYPICAL_TERM_COST
        )

    if wanted.equations is not None:
        fitted = wanted.equations.with_guesses(best.structure.dynamics.theta(best.structure.p))
        if wanted.library is None and helps(library=polynomial(2), equations=fitted):
            return "The equations lack a term. Pass library=polynomial(2) to find it."
        return "If that is no disturbance, check the equations, and give nearer guesses for the parameters."
    if wanted.max_terms is not None and len(best.structure.active_terms) >= wanted.max_terms:
        return "Allow more terms with max_terms=."
    if wanted.library is not None and helps(library=None, order=best.structure.model_set.order):
        return "The library may lack a term, since the default one fits better. Leave out library=."
    if wanted.order is not None and wanted.signals == 1 and helps(order=None, library=polynomial(1)):
        return "Some states were not measured. Pass order='auto'."
    return "The fit took it for a disturbance. If the plant had none, pass its equations as system=."


def of_the_inputs(data: Data, f: Sequence[sympy.Expr]) -> Iterator[str]:
    if names := moving_together(data, _NEARLY_TOGETHER):
        yield f"{names} move almost together, so their effects may be mixed up. Vary each on its own."
    for name in data.input_names:
        if not any(rate.has(sympy.Symbol(name)) for rate in f):
            yield f"The input {name} has no effect that the data show. Vary it more, or leave it out."


def of_the_parameters(fit: FinalFit, joint: Covariance) -> Iterator[str]:
    form = fit.model_set
    for group in confounded(fit, joint):
        if len(group) == 1:
            yield f"The data do not determine {group[0]}. Write a number in its place."
        else:
            listed = f"{', '.join(group[:-1])} and {group[-1]}"
            yield f"The data cannot tell {listed} apart. Write a number in place of one of them."
    values = form.dynamics.theta(fit.p).tolist() if form.is_grey_box else []
    for symbol, parameter, value in zip(form.dynamics.parameters, form.parameters, values, strict=False):
        if value in (parameter.low, parameter.high) and not parameter.is_additive:
            yield f"{symbol} has ended on its bound of {value:g}. Widen that, or write it as a number."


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
