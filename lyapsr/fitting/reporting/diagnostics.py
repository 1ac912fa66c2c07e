"""Reasons to doubt a fit, in words. Each warning names a remedy.

Where the data contradict what the user has said of the plant, or has left unsaid.

The search is run once more without those statements. They are in doubt if its winner breaks one of them, and
scores clearly better.

A lower score is better, and scores within `RIVAL_SCORE_GAP` cannot be told apart. D is the matrix of direct
feedthrough in y = x + D u.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ...core.budget import Budget
from ...core.checks import Array
from ...core.data import Data
from ...core.expressions import numeric, to_text
from ...core.library import polynomial
from ...report import Covariance, Rival, listed
from ..estimation import POOR_FIT_IN_SCALES, systematic_error
from ..experiment import FeedthroughCause, feedthrough_causes, settling
from ..moves.inputs import allowed_feedthrough, feedthrough_gains
from ..preprocessing import moving_together
from ..prior import Bounds, as_written, degree
from ..record import OBVIOUS_ERROR_SHARE
from ..score import RIVAL_SCORE_GAP, TYPICAL_TERM_COST, Candidate, likelihood_weight
from ..search import Search
from ..selection import FinalFit, Shortlist
from ..specification import SearchTask, Specification, rules_for, with_feedthrough
from ..stability.long_run import LongRun, briefly
from ..structure import Structure
from ..vector_fitting import linear_guesses
from .uncertainty import confounded

# A state's scale is half of its range in the data. With a smaller error than this, the data are exact.
_EXACT_ERROR_IN_SCALES = 1e-5
# Motion that keeps more than this share of V has hardly decayed.
_UNDECAYED_SHARE = 0.8
# How far outside the data an equilibrium may lie. A curve that only approximates the rate can cross zero
# anywhere, but a line or an exact fit extrapolates further.
_EXTRAPOLATION_IN_SCALES = 0.3
_TRUSTED_EXTRAPOLATION_IN_SCALES = 2.0
# The terms are open if this number of rivals lie within this gap in the score, which is odds of e to 1.
_MANY_RIVALS = 3
_CLOSE_SCORE_GAP = 2.0
# This number of terms in one state can trace any smooth curve.
_TERMS_THAT_TRACE_A_CURVE = 4
# Inputs move almost together if the others leave less than this share of one's variance (a VIF of 50).
_LEAST_SHARE_OF_OWN_VARIANCE = 0.02


def settling_warnings(fit: FinalFit, V: sympy.Expr | None, end: LongRun) -> Iterator[str]:
    """Where a free decay gives little evidence of its equilibrium. `V` is None if no region is proved."""
    if fit.record.is_driven:
        return
    ending = settling(fit.record)
    scatter_is_explained = ending.is_scattered and (end.has_many_rests or fit.structure.offsets)
    if ending.objection and not ending.is_fading and not scatter_is_explained:
        yield f"The data may not settle to one equilibrium: {ending.objection}. Record for longer."
    elif V is not None and not end.has_many_rests and _hardly_decays(fit, V):
        yield "The motion hardly decays, so stability rests on little evidence. Record for longer."
    if V is not None and end.equilibrium is not None and _is_extrapolated(fit, end.equilibrium):
        yield (
            f"The equilibrium {briefly(end.equilibrium)} lies outside the data, so it is only extrapolated. "
            "Record for longer, or pass equilibrium=."
        )


def _hardly_decays(fit: FinalFit, V: sympy.Expr) -> bool:
    """Whether every run ends with most of the V that it began with."""
    ends = fit.states[[rows[[0, -1]] for rows in fit.record.runs]]
    first, last = numeric([V], fit.dynamics.states)(ends)[:, :, 0].T
    return bool((last > _UNDECAYED_SHARE * first).all())


def _is_extrapolated(fit: FinalFit, equilibrium: Array) -> bool:
    """Whether the equilibrium lies further outside the data than the model can be trusted."""
    dynamics, states = fit.dynamics, fit.states
    # A coast-down shows its rest at zero in the braking, which was not fitted.
    if len(equilibrium) == 1 and equilibrium[0] == 0 and fit.record.reaches_zero[0]:
        return False
    distances = np.maximum(states.min(axis=0) - equilibrium, equilibrium - states.max(axis=0)) / fit.scale
    is_linear = all(degree(rate, dynamics.states) in (0, 1) for rate in dynamics.equations(fit.p))
    if is_linear or fit.model_set.is_grey_box or _is_exact(fit):
        return bool(distances.max() > _TRUSTED_EXTRAPOLATION_IN_SCALES)
    return bool(distances.max() > _EXTRAPOLATION_IN_SCALES)


def _is_exact(fit: FinalFit) -> bool:
    """Whether the errors are so small that the data must be free of noise, and the equations right."""
    return bool(fit.fit.relative_errors.max() < _EXACT_ERROR_IN_SCALES)


def structure_warnings(shortlist: Shortlist, fit: FinalFit, rivals: Sequence[Rival]) -> Iterator[str]:
    """Where the states or the terms may be wrong. There is one warning at most, as it explains the rest."""
    record, best_of_any_order = fit.record, shortlist.overall
    spread = np.sqrt(
        np.average((record.y - np.average(record.y, 0, record.reading_counts)) ** 2, 0, record.reading_counts)
    )
    error = float((systematic_error(fit.fit, fit.likeliest) / spread).max())
    order = best_of_any_order.structure.model_set.order
    if fit.model_set.order < order and best_of_any_order.score < shortlist.leader.score - TYPICAL_TERM_COST:
        yield (
            f"{order} states for each signal fit decisively better than one, so some were not measured. "
            f"Pass order={order}."
        )
    elif len(fit.dynamics.states) == 1 and settling(record).reverses and _swings_are_missed(fit, spread):
        yield "The record rises and falls, which one state cannot do. Pass order=2, or order='auto'."
    elif not np.isfinite(error):
        yield "A free simulation does not follow whole runs. Simulate only short stretches."
    elif error > OBVIOUS_ERROR_SHARE:
        yield (
            f"The residuals are not noise: a systematic error of {100 * error:.2g}% of the signal's standard "
            f"deviation is left. {_remedy_for_residuals(shortlist)}"
        )
    elif (terms := _most_terms_in_one_variable(fit)) >= _TERMS_THAT_TRACE_A_CURVE and not _is_exact(fit):
        yield (
            f"{terms} terms in one state can trace any curve, and say nothing beyond the data. Pass the law "
            "that you expect as system=."
        )
    elif sum(rival.excess < _CLOSE_SCORE_GAP for rival in rivals) >= _MANY_RIVALS:
        remedy = "Pass a smaller library=." if fit.model_set.is_grey_box else "Add a run from another start."
        yield f"The data do not determine the terms: the fit's details list others that fit as well. {remedy}"


def _most_terms_in_one_variable(fit: FinalFit) -> int:
    """The largest number of terms in one equation that are functions of the same single variable."""
    dynamics, counts = fit.dynamics, Counter[tuple[object, ...]]()
    for k in fit.active_terms:
        # A constant counts as a function of every variable, and so only where there is just one.
        variables = dynamics.terms[dynamics.term_of[k]].free_symbols & set(dynamics.variables)
        variables = variables or set(dynamics.variables)
        if len(variables) == 1:
            counts[dynamics.row_of[k], *variables] += 1
    return max(counts.values(), default=0)


def _swings_are_missed(fit: FinalFit, spread: Array) -> bool:
    """Whether the plant alone, without a hum to stand in for the swings, fits poorly."""
    return bool(
        (systematic_error(fit.fit, fit.likeliest, plant_only=True) / spread).max() > POOR_FIT_IN_SCALES
    )


def _remedy_for_residuals(shortlist: Shortlist) -> str:
    """Advice on a systematic error. Each change of a setting is tried before it is advised."""
    task, best = shortlist.excerpt, shortlist.leader
    spec = task.spec

    def helps(**changes: Any) -> bool:
        """Whether a new search, with these changes to the user's settings, scores clearly better."""
        found = Search(replace(task, spec=replace(spec, **changes))).run()
        # A user's equations that were only fitted again, with no new term, are no remedy.
        if not found or not found[0].structure.active_terms:
            return False
        return found[0].score < best.score - TYPICAL_TERM_COST

    if spec.equations is not None:
        fitted = spec.equations.with_guesses(best.structure.dynamics.theta(best.structure.p))
        if spec.library is None and helps(library=polynomial(2), equations=fitted):
            return "The equations lack a term. Pass library=polynomial(2) to find it."
        return "If that is no disturbance, check the equations, and give nearer guesses for the parameters."
    if spec.max_terms is not None and len(best.structure.active_terms) >= spec.max_terms:
        return "Allow more terms with max_terms=."
    if spec.library is not None and helps(library=None, order=best.structure.model_set.order):
        return "The library may lack a term, since the default one fits better. Leave out library=."
    if spec.order is not None and spec.signal_count == 1 and helps(order=None, library=polynomial(1)):
        return "Some states were not measured. Pass order='auto'."
    return "The fit took it for a disturbance. If the plant had none, pass its equations as system=."


def input_warnings(data: Data, f: Sequence[sympy.Expr]) -> Iterator[str]:
    """Where the record does not show what each input does."""
    if names := moving_together(data, _LEAST_SHARE_OF_OWN_VARIANCE):
        yield f"{names} move almost together, so their effects may be mixed up. Vary each on its own."
    for name in data.input_names:
        if not any(rate.has(sympy.Symbol(name)) for rate in f):
            yield f"The input {name} has no effect that the data show. Vary it more, or leave it out."


def parameter_warnings(fit: FinalFit, joint: Covariance) -> Iterator[str]:
    """Where a parameter of the user's own equations is not determined, or has ended on its bound."""
    model_set = fit.model_set
    if not model_set.is_grey_box:
        return
    for group in confounded(fit, joint):
        if len(group) == 1:
            yield f"The data do not determine {group[0]}. Write a number in its place."
        else:
            yield f"The data cannot tell {listed(group)} apart. Write a number in place of one of them."
    symbols, values = model_set.dynamics.parameters, model_set.dynamics.theta(fit.p).tolist()
    for symbol, parameter, value in zip(symbols, model_set.parameters, values, strict=False):
        if value in (parameter.low, parameter.high) and not parameter.is_additive:
            yield f"{symbol} has ended on its bound of {value:g}. Widen that, or write it as a number."


# A term that the data merely do not need worsens the score by up to this much. That is no contradiction.
_COST_OF_AN_IDLE_TERM = 2 * TYPICAL_TERM_COST
# A forecast must pay for the new number, and then gain as much as a term costs.
_DECISIVE_FORECAST = _COST_OF_AN_IDLE_TERM + TYPICAL_TERM_COST
# A pole brings a hidden state, its first value and a term with it.
_COST_OF_A_POLE = 2 * _COST_OF_AN_IDLE_TERM
# A lag that is shorter than this number of steps may only stand in for feedthrough.
_SHORT_LAG_IN_STEPS = 1.0


def knowledge_warnings(shortlist: Shortlist, budget: Budget) -> Iterator[str]:
    """Where the data contradict `integrating`, `coefficient_bounds` or a subtraction from the library."""
    spec, best = shortlist.excerpt.spec, shortlist.overall
    whole_library = spec.library and spec.library.unreduced
    if spec.integrating == "auto" and not spec.bounds and whole_library == spec.library:
        return
    # Open bounds keep the terms as they were written.
    open_bounds = dict.fromkeys(spec.bounds, (-np.inf, np.inf))
    task = replace(shortlist.excerpt, budget=budget)
    free = _best_under(task, replace(spec, integrating="auto", bounds=open_bounds, library=whole_library))
    if free is None:
        return
    gain = best.score - free.score
    if gain < RIVAL_SCORE_GAP:
        return
    worse = (
        f"What you stated makes the score {gain:.0f} worse, and {RIVAL_SCORE_GAP:g} means odds of 20 to 1."
    )
    is_more_than_idle = gain > _COST_OF_AN_IDLE_TERM + RIVAL_SCORE_GAP
    if spec.integrating is True and not free.has_integrator and is_more_than_idle:
        yield f"The data contradict integrating=True: a model that does not integrate fits better. {worse}"
    elif spec.integrating is False and free.has_integrator:
        verdict = "contradict" if is_more_than_idle else "do not bear out"
        yield (
            f"The data {verdict} integrating=False: a model that integrates fits better. {worse} Record for "
            "longer before you trust where the model settles."
        )
    # A term that is required may be too weak to show. It is only wrong if it spoils the fit, or needs others.
    loss = likelihood_weight(task.record) * (best.misfit - free.misfit)
    is_harmed = loss > RIVAL_SCORE_GAP or gain > 2 * _COST_OF_AN_IDLE_TERM
    for broken in _broken_bounds(free.structure, task, spec.bounds, absence_counts=is_harmed):
        yield f"The data contradict coefficient_bounds: left free, {broken}. {worse} Check the sign and unit."
    if removed := _removed_terms(free.structure, spec):
        yield f"The data contradict the library: they call for {removed}, which was taken out of it. {worse}"


def missing_feedthrough_warnings(shortlist: Shortlist, budget: Budget) -> Iterator[str]:
    """Where `feedthrough` was left out, and would fit far better. Linear forecasts tell, without a search."""
    best, spec = shortlist.overall, replace(shortlist.excerpt.spec, feedthrough="auto")
    task = replace(shortlist.excerpt, spec=spec, budget=budget)
    if budget.spent or not (entries := allowed_feedthrough(task)):
        return
    gains = feedthrough_gains(_with_idle_feedthrough(best.structure), entries)
    if max(gains.values(), default=0.0) <= _DECISIVE_FORECAST and _may_hide_a_jump(best):
        gains = {entry: _gain_of_linear_models(best, task, entry) for entry in entries}
    if max(gains.values(), default=0.0) > _DECISIVE_FORECAST:
        yield (
            f"{_jump(max(gains, key=gains.__getitem__), spec)}, so a model with direct feedthrough would "
            "fit decisively better. Pass feedthrough='auto'."
        )


def unclear_feedthrough_warnings(shortlist: Shortlist) -> Iterator[str]:
    """Where "auto" has left out a feedthrough that could as well be a controller."""
    task = shortlist.excerpt
    if task.spec.may_feed_through and task.spec.feedthrough == "auto":
        unclear = [
            entry
            for entry, cause in enumerate(feedthrough_causes(task.record))
            if cause is FeedthroughCause.EITHER
        ]
        for entry in unclear[:1]:
            yield (
                f"{_jump(entry, task.spec)}, which may be direct feedthrough or a controller. It was "
                "taken for the latter. If the record was taken in open loop, pass feedthrough=True."
            )


def _best_under(task: SearchTask, spec: Specification) -> Candidate | None:
    """The winner of a new search. If that is cut short, what it has found so far still counts."""
    if task.budget.spent:
        return None
    return next(iter(Search(replace(task, spec=spec)).run()), None)


def _broken_bounds(
    free: Structure, task: SearchTask, bounds: Bounds, *, absence_counts: bool
) -> Iterator[str]:
    """What the free fit has in place of each bound that it breaks."""
    dynamics = free.dynamics
    for (state, term), (low, high) in bounds.items():
        rules = rules_for(free.model_set, task.record, {(state, term): (low, high)})
        least, most = rules.limits(free.active_terms)
        stated = f"and you gave {low:g} to {high:g}" if low < high else f"and you gave {low:g}"
        if outside := [k for k in free.active_terms if not least[k] <= free.p[k] <= most[k]]:
            k = outside[0]
            own, place = dynamics.terms[dynamics.term_of[k]], dynamics.states[dynamics.equation_of[k]]
            yield f"{to_text(own)} has the coefficient {free.p[k]:.3g} in the equation of {place}, {stated}"
        elif absence_counts and not (rules.is_possible and set(rules.required) <= set(free.active_terms)):
            yield f"{to_text(term)} is not in the equation of {state}, {stated}"


def _removed_terms(free: Structure, spec: Specification) -> str:
    """Name the terms of the free fit that the user took out of the library."""
    if spec.library is None:
        return ""
    dynamics = free.dynamics
    with_rates = (*spec.bare_dynamics(free.model_set.order).states, *dynamics.variables)
    removed = spec.library.removed(tuple(dict.fromkeys(with_rates)))
    used = dict.fromkeys(dynamics.terms[dynamics.term_of[k]] for k in free.active_terms)
    return listed([to_text(as_written(term, dynamics)) for term in used if term in removed])


def _with_idle_feedthrough(structure: Structure) -> Structure:
    """The same model in a form with a D, all of whose entries are zero."""
    model_set = with_feedthrough(structure.model_set, structure.record)
    p = np.insert(structure.p, model_set.feedthrough_indices[0], np.zeros(model_set.feedthrough_count))
    return structure.with_changes(model_set=model_set, p=p)


def _may_hide_a_jump(best: Candidate) -> bool:
    """Whether the fit may mimic feedthrough: by a very short lag, or by a dead time and outliers."""
    structure = best.structure
    has_short_lag = -best.poles.real.min() * _SHORT_LAG_IN_STEPS * structure.record.step > 1
    return bool(has_short_lag or (structure.delayed_inputs and structure.outliers))


def _gain_of_linear_models(best: Candidate, task: SearchTask, entry: int) -> float:
    """What this entry of D gains in the score of the best linear model.

    A fit that mimics the jump leaves nothing in its residuals from which to forecast that.
    """
    record, order = task.record, best.structure.model_set.order

    def score(poles: int, fed: tuple[int, ...]) -> float:
        guesses = linear_guesses(record, poles, task.spec.delays, task.budget, fed)
        misfit = guesses[0].misfit if guesses else 0.0
        return likelihood_weight(record) * record.y.size * misfit + _COST_OF_A_POLE * poles

    orders = {max(order - 1, 1), order}
    return min(score(poles, ()) for poles in orders) - min(score(poles, (entry,)) for poles in orders)


def _jump(entry: int, spec: Specification) -> str:
    """Describe an entry of D, which is counted row by row."""
    signal, j = divmod(entry, len(spec.inputs))
    return f"{spec.names[signal]} moves with {spec.inputs[j]} at the very same sample"
