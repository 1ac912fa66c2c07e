"""What the report of a fit says in words: remarks on what it found, and warnings that each name a remedy.

`chosen` is the fit that is returned, and `free` is the one that the data alone favour. They differ where
stability has decided. A continuation of a fit has other terms, which equal that fit's on the data. The
`Shortlist` is the search's outcome, and its excerpt is the part of the record that the search saw.

A fit's `long_run` says where its simulations end. It has a `fault`, in words, if that is not one stable
equilibrium, and a `line` of directions if the equilibrium is not isolated. A fit's `escape` is a start beyond
the data from which it does not come back. `stable_on` is the box of starts that the user says is stable.
`settling` judges the record itself, and has an `objection` if that does not seem to settle.

A lower score is better, and scores within `RIVAL_SCORE_GAP` cannot be told apart. A state's scale is half of
its range. D is the matrix of direct feedthrough in y = x + D u, and its entries are numbered row by row.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array
from ...core.data import Data
from ...core.exact_numbers import exact, in_decimals, shortened_range
from ...core.expressions import numeric, to_text
from ...core.library import polynomial
from ...core.names import with_unit
from ...core.simulation import within_domain
from ...core.tolerances import NUMERICAL_FLOOR, ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ...proof.check.inclusion import Uncertainty
from ...proof.search.problem import conserved_sums
from ...report import Covariance, Rival, listed
from ..disturbances import descriptions
from ..estimation import POOR_FIT_IN_SCALES, systematic_error
from ..experiment import FeedthroughCause, feedthrough_causes, has_feedback, moving_together
from ..free_response import settling
from ..moves.inputs import allowed_feedthrough, feedthrough_gains
from ..prior import Bounds, as_written
from ..record import OBVIOUS_ERROR_SHARE
from ..score import RIVAL_SCORE_GAP, TYPICAL_TERM_COST, Candidate, likelihood_weight
from ..search import Search
from ..selection import FinalFit, Shortlist
from ..specification import SearchTask, Specification, rules_for, with_feedthrough
from ..stability.long_run import LongRun, OperatingRange, brief_text, outermost
from ..stability.stabilise import NEAR_DATA_IN_SCALES, AssessedFit, is_continuation
from ..structure import Structure
from ..vector_fitting import linear_guesses
from .alternatives import short_equations
from .uncertainty import confounded

# Remarks, which are no reason to doubt the model

# The region's reach is sought up to this multiple of the data's extent. More would say nothing new.
_MAX_REACH_FACTOR = 10.0
# It is sought along this number of directions.
_REACH_DIRECTIONS = 100
# It is only sampled, so it is rounded down, on a scale that has this number of divisions to each extent.
_REACH_DIVISIONS = 10
# A sample within this share of the data's extent from the equilibrium does not count for the reach. Noise
# carries a motion a little past the edge of a root, where no region goes.
_MIN_REACH_SAMPLE_SHARE = 0.1
# A conserved sum is printed with whole weights up to this. Larger ones read better as decimals up to 1.
_MAX_PRINTED_WHOLE_WEIGHT = 12


def free_motion_remarks(whole: Data, fitted: Data) -> Iterator[str]:
    """Say which stretch of each run was fitted. Times count from its first sample, as `start` does."""

    def times(by_run: Mapping[int, float]) -> str:
        """List the times with their unit, and with their runs if there are several."""
        parts = [with_unit(f"{time:.4g}", whole.time_unit) for time in by_run.values()]
        if len(whole.t) > 1:
            parts = [f"{part} (run {run})" for part, run in zip(parts, by_run, strict=True)]
        return ", ".join(parts)

    runs = list(enumerate(zip(fitted.t, whole.t, strict=True)))
    if releases := {run: own[0] - t[0] for run, (own, t) in runs if own[0] > t[0]}:
        yield (
            f"The free motion begins at time {times(releases)}, counted from the first sample. Only that was "
            "fitted."
        )
    if ends := {run: own[-1] - t[0] for run, (own, t) in runs if own[-1] < t[-1]}:
        yield f"The free motion ends at time {times(ends)}, as if by braking. What follows was left out."


def disturbance_remarks(fit: FinalFit, data: Data) -> Iterator[str]:
    """Say what the record holds besides the plant's response and white noise."""
    record, states = fit.record, [state.name for state in fit.dynamics.states]
    found = descriptions(fit.likeliest.structure.disturbances, states, data)
    if found:
        yield f"Besides the plant, the record holds {'; '.join(found)}."
    if has_feedback(fit.likeliest.structure, fit.likeliest.errors):
        yield "The record was taken under feedback: an input reacts to the signals. The fit allows for that."
    if record.is_driven and len(gaps := np.flatnonzero(record.follows_gap)):
        end = with_unit(f"{record.t[gaps[0]]:.6g}", data.time_unit)
        first = f"from time {record.t[gaps[0] - 1]:.6g} to {end}"
        where = f"a gap {first}" if len(gaps) == 1 else f"{len(gaps)} gaps, the first {first}"
        yield f"The log has {where}, in which the inputs are unknown."


def continuum_remarks(chosen: AssessedFit, starts: Sequence[Sequence[float]]) -> Iterator[str]:
    """Say where a model with a line of equilibria rests, and which sums it conserves from these starts."""
    states, outcome = chosen.fit.dynamics.states, chosen.long_run
    if outcome.line is None or outcome.equilibrium is None:
        return
    f = list(map(exact, chosen.f))
    sums = [] if outcome.is_driven else conserved_sums(Uncertainty().inclusion(f, states))
    for total in sums:
        largest = max(map(abs, total.as_coefficients_dict().values()))
        shown = total if largest <= _MAX_PRINTED_WHOLE_WEIGHT else in_decimals(total / largest)
        values = dict.fromkeys(f"{value:.4g}" for value in numeric([shown], states)(starts)[:, 0])
        yield f"{to_text(shown)} is conserved, at {', '.join(values)}."
    if outcome.fault:  # The model does not come to rest on its line.
        return
    # These states are the same all along the line.
    constant = np.flatnonzero(np.abs(outcome.line / chosen.fit.scale).max(axis=0) < NUMERICAL_FLOOR).tolist()
    if constant and len(constant) + len(outcome.line) == len(states):
        # Adding 0 turns -0.0 into 0.0.
        position = ", ".join(f"{states[i]} = {outcome.equilibrium[i] + 0:.4g}" for i in constant)
    else:
        shape = "line" if len(outcome.line) == 1 else "surface"
        position = f"a {shape} through {brief_text(outcome.equilibrium)}"
    yield f"The model has a line of equilibria: it rests anywhere on {position}, depending on its start."


def stability_remarks(
    free: AssessedFit, chosen: AssessedFit, stable_on: OperatingRange | None
) -> Iterator[str]:
    """Say what part stability played in the choice, where that is no reason to doubt the model."""
    if chosen is not free and stable_on is not None:
        yield (
            "This model rests on your statement that the plant is stable in the box. The data alone favour "
            f"another, which {_why_replaced(free)}."
        )
    elif chosen is not free and is_continuation(chosen, free):
        equations = "; ".join(short_equations(free.fit.dynamics, free.fit.p))
        yield (
            f"On the data this model equals {equations}, which {_why_replaced(free)}. Stability decided "
            "how the terms go on beyond the data."
        )
    if chosen.escape is not None and chosen.escape.is_a_turn:
        yield f"Whole turns are other equilibria: the model {chosen.escape}."


def _why_replaced(free: AssessedFit) -> str:
    """Say why the free fit was replaced, as the end of a sentence."""
    if free.long_run.fault:
        return free.long_run.fault
    if free.escape is not None:
        return str(free.escape)
    return "has no proved region" if free.region is None else "is proved on a smaller region"


def detail_remarks(free: AssessedFit, chosen: AssessedFit) -> Iterator[str]:
    """Yield lesser remarks, which stand with the details of the fit."""
    record = chosen.fit.record
    if outliers := record.spike_count + len(chosen.fit.structure.outliers):
        yield f"Values left out as outliers: {outliers}."
    if record.reading_counts.max() > 1:
        yield f"Dense or resting samples were averaged, to {len(record.t):,} points."
    if chosen is not free:
        equations = "; ".join(short_equations(free.fit.dynamics, free.fit.p))
        yield f"The Lyapunov conditions changed the model. Without them it would be {equations}."


def region_reach(chosen: AssessedFit) -> float | None:
    """Return the factor by which the fitted motion could be stretched, and still lie in the proved region.

    It tells the user how far beyond the data the proof goes. It is sampled, and rounded down. None if the
    region does not even hold the data, or if it only holds on a conserved sum.
    """
    region, equilibrium = chosen.region, chosen.long_run.equilibrium
    if region is None or equilibrium is None or chosen.proved_share_of_data < 1 or region.conserved:
        return None
    offsets = chosen.fit.states - equilibrium
    extent = np.abs(offsets).max(axis=0)
    z = offsets / (extent + SMALLEST_MAGNITUDE)
    outline = z[outermost(z, _REACH_DIRECTIONS)]
    outline = outline[np.abs(outline).max(axis=1) > _MIN_REACH_SAMPLE_SHARE]
    rays = (_MAX_REACH_FACTOR * extent * outline).T
    shares = sampling.extent_along_rays(
        lambda x: np.asarray(region.contains(equilibrium + x.T)), rays, first_share=1 / _MAX_REACH_FACTOR
    )
    reach = _MAX_REACH_FACTOR * shares.min()
    return float(np.floor(_REACH_DIVISIONS * reach + ROUNDING_ERROR) / _REACH_DIVISIONS)


# Warnings on stability

# A line or an exact fit can be trusted this far outside the data. A curve that only approximates the rate can
# cross zero anywhere, and is trusted less far.
_TRUSTED_EXTRAPOLATION_IN_SCALES = 2.0
# A wrong law seldom comes this near to the data, so a fit with a smaller error is spared some warnings.
_TRUSTED_ERROR_IN_SCALES = 1e-5
# A motion that keeps more than this share of V has hardly decayed.
_UNDECAYED_SHARE_OF_V = 0.8
# The proved share of a box is sampled at this number of points, which gives it to about one percent.
_POINTS_FOR_PROVED_SHARE = 4_000


def stability_warnings(
    free: AssessedFit, chosen: AssessedFit, stable_on: OperatingRange | None, coverage: float | None
) -> Iterator[str]:
    """Warn where stability is not proved, or was imposed, or is lost just beyond the data.

    `coverage` is the share of the samples that lie in the proved region.
    """
    outcome, box = chosen.long_run, chosen.operating_range
    if outcome.integrates:  # No bound exists for an integrator, so its lack is no reason for doubt.
        return
    if stable_on is not None and chosen.proved_share_of_range < 1:
        yield _box_is_not_proved(chosen, stable_on)
    if chosen is free:
        yield from _lack_of_proof(chosen)
    elif _choice_is_in_doubt(free, chosen, stable_on):
        yield _choice_by_stability(free)
    if stable_on is None and box is not None and not chosen.comes_back and not outcome.other_equilibria:
        yield (
            f"The model {chosen.escape}, which is within twice the data's extent. If the plant is stable "
            f"there, pass stable_on={_advised_box(chosen, box)}."
        )
    if coverage is not None and coverage < 0.5 and not outcome.other_equilibria:
        yield (
            "Most samples lie outside the proved region, and nothing is proved about them. "
            "region_of_attraction searches longer."
        )


def _advised_box(chosen: AssessedFit, box: OperatingRange) -> list[tuple[float, float]]:
    """Return the box in short numbers, for the user to pass as `stable_on`.

    It is rounded outwards, to hold the escaping start, but not past the edge of a root's domain.
    """
    rounded = np.transpose([shortened_range(low, high, outwards=True) for low, high in box.ranges])
    low, high = within_domain(chosen.fit.at_mean_input(), rounded).tolist()
    return list(zip(low, high, strict=True))


def _box_is_not_proved(chosen: AssessedFit, stable_on: OperatingRange) -> str:
    """Word the warning for a region that misses a part of `stable_on`. The share is never shown as 100%."""
    share = 0.0
    if chosen.region is not None:
        share = float(np.mean(chosen.region.contains(stable_on.filled(_POINTS_FOR_PROVED_SHARE))))
    fate = f" The model {chosen.escape}." if chosen.escape else ""
    return (
        f"Only {min(int(100 * share), 99)}% of stable_on is proved (a sampled share).{fate} Shrink the box, "
        "or raise time_limit. A lyapunov_library with more terms may also help."
    )


def _advice_on_recording(fit: AssessedFit) -> str:
    """Advise what to record, so that the data show whether the plant is stable."""
    if fit.long_run.is_driven:
        return "Record a stretch in which it settles."
    return "Record until the motion has died down."


def _lack_of_proof(free: AssessedFit) -> Iterator[str]:
    """Warn if a free fit that is returned as it is does not settle, or has no proved region."""
    outcome = free.long_run
    if outcome.fault:
        yield f"The model that fits best {outcome.fault}. {_advice_on_recording(free)}"
    elif free.region is None and outcome.is_driven:
        yield "No bound was proved for the inputs' whole range. region_of_attraction can try a narrower one."
    elif free.region is None and not outcome.is_continuum:
        yield "No region of attraction was proved, so the model may not be stable. Simulate it before use."


def _choice_is_in_doubt(free: AssessedFit, chosen: AssessedFit, stable_on: OperatingRange | None) -> bool:
    """Whether replacing the free fit calls for a warning, and not only for a remark."""
    if stable_on is not None:
        return bool(free.long_run.fault)  # Beyond the data, the user has asked for just this.
    return not is_continuation(chosen, free)


def _choice_by_stability(free: AssessedFit) -> str:
    """Say that stability, and not the data, decided against the free fit."""
    if free.long_run.fault:
        return (
            f"The model that fits best {free.long_run.fault}. Stability was imposed, and the data do not "
            f"show it. {_advice_on_recording(free)}"
        )
    if free.region is None:
        escapes = "" if free.comes_back else f" It {free.escape}."
        return (
            f"The model that fits best has no proved region, so stability was imposed.{escapes} "
            f"{_advice_on_recording(free)}"
        )
    if not free.comes_back:
        return (
            f"Stability beyond the data decided this model: another fits at least as well, and "
            f"{free.escape}. Record from near that start to tell them apart, or pass constrain=False to get "
            "the other."
        )
    return (
        "The proof decided this model: another fits at least as well and also converges in simulation, but "
        "its proved region holds less of the data. Pass constrain=False to get the other."
    )


def settling_warnings(fit: FinalFit, V: sympy.Expr | None, outcome: LongRun) -> Iterator[str]:
    """Warn where a free decay gives little evidence of its equilibrium. `V` is None without a region."""
    if fit.record.is_driven:
        return
    ending = settling(fit.record)
    scatter_is_explained = ending.is_scattered and (outcome.explains_scattered_ends or fit.structure.offsets)
    if ending.objection and not ending.is_fading and not scatter_is_explained:
        yield f"The data may not settle to one equilibrium: {ending.objection}. Record for longer."
    elif V is not None and not outcome.explains_scattered_ends and _hardly_decays(fit, V):
        yield "The motion hardly decays, so stability rests on little evidence. Record for longer."
    if V is not None and outcome.equilibrium is not None and _is_extrapolated(fit, outcome.equilibrium):
        yield (
            f"The equilibrium {brief_text(outcome.equilibrium)} lies outside the data, so it is only "
            "extrapolated. Record for longer, or pass equilibrium=."
        )


def _hardly_decays(fit: FinalFit, V: sympy.Expr) -> bool:
    """Whether every run ends with most of the V that it began with, which is poor evidence of stability."""
    ends = fit.states[[samples[[0, -1]] for samples in fit.record.runs]]  # (runs, 2, states)
    first, last = numeric([V], fit.dynamics.states)(ends).squeeze(axis=-1).T
    return bool((last > _UNDECAYED_SHARE_OF_V * first).all())


def _is_extrapolated(fit: FinalFit, equilibrium: Array) -> bool:
    """Whether the equilibrium lies further outside the data than the model can be trusted."""
    states = fit.states
    # A coast-down shows that it stops at zero in the braking, which was not fitted.
    if len(equilibrium) == 1 and equilibrium[0] == 0 and fit.record.reaches_zero[0]:
        return False
    distances = np.maximum(states.min(axis=0) - equilibrium, equilibrium - states.max(axis=0)) / fit.scale
    if fit.is_linear or fit.model_set.is_grey_box or _is_exact(fit):
        return bool(distances.max() > _TRUSTED_EXTRAPOLATION_IN_SCALES)
    return bool(distances.max() > NEAR_DATA_IN_SCALES)


def _is_exact(fit: FinalFit) -> bool:
    """Whether the errors are so small that the data must be free of noise, and the equations right."""
    return bool(fit.candidate.relative_errors.max() < _TRUSTED_ERROR_IN_SCALES)


# Warnings on the states, the terms, the inputs and the parameters

# A rival fits as well as the chosen model within this gap in the score, which is odds of e to 1.
_CLOSE_SCORE_GAP = 2.0
# One or two such rivals are usual. From this number on, the terms are open.
_MANY_RIVALS = 3
# This number of terms in one state can trace any smooth curve.
_TERMS_THAT_TRACE_A_CURVE = 4
# Inputs move almost together if the others leave less than this share of one's variance. That is a variance
# inflation factor of 50.
_MIN_SHARE_OF_OWN_VARIANCE = 0.02


def structure_warnings(shortlist: Shortlist, fit: FinalFit, rivals: Sequence[Rival]) -> Iterator[str]:
    """Warn where the states or the terms may be wrong. Only the gravest is given, as it explains others."""
    record, best_of_any_order = fit.record, shortlist.best_of_any_order
    mean = np.average(record.y, axis=0, weights=record.reading_counts)
    spread = np.sqrt(np.average((record.y - mean) ** 2, axis=0, weights=record.reading_counts))
    # A systematic error is what a plain simulation leaves beyond the white noise.
    error = float((systematic_error(fit.candidate, fit.likeliest) / spread).max())
    order = best_of_any_order.structure.model_set.order
    gain_of_order = shortlist.best_by_likelihood.score - best_of_any_order.score
    if fit.model_set.order < order and gain_of_order > TYPICAL_TERM_COST:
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
    """Return the largest number of terms in one equation that are functions of the same single variable.

    Many such terms only trace a curve through the data, and are no law.
    """
    dynamics, counts = fit.dynamics, Counter[tuple[object, ...]]()
    for k in fit.active_terms:
        # A constant counts as a function of every variable, and so only where there is just one.
        variables = dynamics.terms[dynamics.term_of[k]].free_symbols & set(dynamics.variables)
        variables = variables or set(dynamics.variables)
        if len(variables) == 1:
            counts[dynamics.row_of[k], *variables] += 1
    return max(counts.values(), default=0)


def _swings_are_missed(fit: FinalFit, spread: Array) -> bool:
    """Whether the plant alone fits poorly, without a hum to stand in for the record's swings.

    `spread` is each signal's standard deviation.
    """
    errors = systematic_error(fit.candidate, fit.likeliest, plant_only=True)
    return bool((errors / spread).max() > POOR_FIT_IN_SCALES)


def _remedy_for_residuals(shortlist: Shortlist) -> str:
    """Advise what to do about a systematic error. Each change of a setting is tried before it is advised."""
    task, best = shortlist.excerpt_task, shortlist.best_by_likelihood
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
    """Warn where the record does not show what each input does."""
    if names := moving_together(data, _MIN_SHARE_OF_OWN_VARIANCE):
        yield f"{names} move almost together, so their effects may be mixed up. Vary each on its own."
    for name in data.input_names:
        if not any(rate.has(sympy.Symbol(name)) for rate in f):
            yield f"The input {name} has no effect that the data show. Vary it more, or leave it out."


def parameter_warnings(fit: FinalFit, joint: Covariance) -> Iterator[str]:
    """Warn where a parameter of the user's own equations is not determined, or has ended on its bound."""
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


# Warnings on what the user has said of the plant, or has left unsaid

# A term that the data merely do not need worsens the score by up to this much. That is no contradiction.
_COST_OF_AN_IDLE_TERM = 2 * TYPICAL_TERM_COST
# A forecast must pay for the new number, and then gain as much as a term costs.
_DECISIVE_FORECAST = _COST_OF_AN_IDLE_TERM + TYPICAL_TERM_COST
# A pole brings a hidden state, its first value and a term with it.
_COST_OF_A_POLE = 2 * _COST_OF_AN_IDLE_TERM


def knowledge_warnings(shortlist: Shortlist, budget: Budget) -> Iterator[str]:
    """Warn where the data contradict `integrating`, `coefficient_bounds` or a subtraction from the library.

    The search is run once more without those statements. They are in doubt if its best fit breaks one of
    them, and scores clearly better.
    """
    spec, best = shortlist.excerpt_task.spec, shortlist.best_of_any_order
    whole_library = spec.library and spec.library.unreduced
    if spec.integrating == "auto" and not spec.bounds and whole_library == spec.library:
        return  # The user has stated nothing.
    # The bounds are opened and not dropped, so that the search still writes their terms as the user did.
    open_bounds = dict.fromkeys(spec.bounds, (-np.inf, np.inf))
    task = replace(shortlist.excerpt_task, budget=budget)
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


def _best_under(task: SearchTask, spec: Specification) -> Candidate | None:
    """Search anew under another specification, and return the best fit, also if time cuts that short."""
    if task.budget.spent:
        return None
    return next(iter(Search(replace(task, spec=spec)).run()), None)


def _broken_bounds(
    free: Structure, task: SearchTask, bounds: Bounds, *, absence_counts: bool
) -> Iterator[str]:
    """Say what the free fit has in place of each of the user's bounds that it breaks.

    With `absence_counts`, it also breaks a bound by lacking a term that the bound requires.
    """
    dynamics = free.dynamics
    for (state, term), (low, high) in bounds.items():
        rules = rules_for(free.model_set, task.record, {(state, term): (low, high)})
        lowest, highest = rules.limits(free.active_terms)
        stated = f"and you gave {low:g} to {high:g}" if low < high else f"and you gave {low:g}"
        if outside := [k for k in free.active_terms if not lowest[k] <= free.p[k] <= highest[k]]:
            k = outside[0]
            own, x = dynamics.terms[dynamics.term_of[k]], dynamics.states[dynamics.equation_of[k]]
            yield f"{to_text(own)} has the coefficient {free.p[k]:.3g} in the equation of {x}, {stated}"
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


def missing_feedthrough_warnings(shortlist: Shortlist, budget: Budget) -> Iterator[str]:
    """Warn where `feedthrough` was left out, and would fit far better. Forecasts tell, without a search."""
    best, spec = shortlist.best_of_any_order, replace(shortlist.excerpt_task.spec, feedthrough="auto")
    task = replace(shortlist.excerpt_task, spec=spec, budget=budget)
    if budget.spent or not (entries := allowed_feedthrough(task)):
        return
    gains = feedthrough_gains(_with_idle_feedthrough(best.structure), entries)
    if max(gains.values(), default=0.0) <= _DECISIVE_FORECAST and _may_hide_a_jump(best):
        gains = {entry: _gain_of_linear_models(best, task, entry) for entry in entries}
    if max(gains.values(), default=0.0) > _DECISIVE_FORECAST:
        yield (
            f"{_jump_text(max(gains, key=gains.__getitem__), spec)}, so a model with direct feedthrough "
            "would fit decisively better. Pass feedthrough='auto'."
        )


def unclear_feedthrough_warnings(shortlist: Shortlist) -> Iterator[str]:
    """Warn where "auto" has left out a feedthrough that could as well be a controller."""
    task = shortlist.excerpt_task
    if task.spec.may_feed_through and task.spec.feedthrough == "auto":
        causes = feedthrough_causes(task.record)
        unclear = [entry for entry, cause in enumerate(causes) if cause is FeedthroughCause.EITHER]
        for entry in unclear[:1]:
            yield (
                f"{_jump_text(entry, task.spec)}, which may be direct feedthrough or a controller. It was "
                "taken for the latter. If the record was taken in open loop, pass feedthrough=True."
            )


def _with_idle_feedthrough(structure: Structure) -> Structure:
    """Return the same model with a D whose entries are all zero, so that their gain can be forecast."""
    model_set = with_feedthrough(structure.model_set, structure.record)
    p = np.insert(structure.p, model_set.feedthrough_indices[0], np.zeros(model_set.feedthrough_count))
    return structure.with_changes(model_set=model_set, p=p)


def _may_hide_a_jump(best: Candidate) -> bool:
    """Whether the fit may mimic feedthrough: by a lag shorter than a step, or by a dead time and outliers."""
    structure = best.structure
    has_short_lag = -best.poles.real.min() * structure.record.step > 1
    return bool(has_short_lag or (structure.delayed_inputs and structure.outliers))


def _gain_of_linear_models(best: Candidate, task: SearchTask, entry: int) -> float:
    """Return what this entry of D gains in the score of the best linear model.

    A fit that mimics the jump leaves nothing in its residuals from which to forecast that. One of its poles
    may only serve to mimic it, so one pole less is tried too.
    """
    record, order = task.record, best.structure.model_set.order

    def score(pole_count: int, entries: tuple[int, ...]) -> float:
        """Score the best linear model with these entries of D. Its `misfit` is the log of its variance."""
        guesses = linear_guesses(record, pole_count, task.spec.delays, task.budget, entries)
        misfit = guesses[0].misfit if guesses else 0.0
        return likelihood_weight(record) * record.y.size * misfit + _COST_OF_A_POLE * pole_count

    pole_counts = {max(order - 1, 1), order}
    without_entry = min(score(count, entries=()) for count in pole_counts)
    return without_entry - min(score(count, entries=(entry,)) for count in pole_counts)


def _jump_text(entry: int, spec: Specification) -> str:
    """Say which signal jumps with which input, for this entry of D."""
    signal, j = divmod(entry, len(spec.inputs))
    return f"{spec.names[signal]} moves with {spec.inputs[j]} at the very same sample"
