"""Where the data contradict what the user has said of the plant, or has left unsaid.

The search is run once more without those statements. They are in doubt if its winner breaks one of them, and
scores clearly better.

A lower score is better, and scores within `RIVAL_MARGIN` cannot be told apart. D is the matrix of direct
feedthrough in y = x + D u.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.budget import Budget
from ...core.expressions import to_text
from ...report import listed
from ..feedback import Cause, causes
from ..model_sets import rules_for, with_feedthrough
from ..moves.inputs import allowed_feedthrough, feedthrough_gains
from ..prior import Bounds, as_written
from ..score import RIVAL_MARGIN, TYPICAL_TERM_COST, Candidate, likelihood_weight
from ..search import Search
from ..selection import Shortlist
from ..specification import Specification, Task
from ..structure import Structure
from ..vector_fitting import linear_guesses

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
    if gain < RIVAL_MARGIN:
        return
    worse = f"What you stated makes the score {gain:.0f} worse, and {RIVAL_MARGIN:g} means odds of 20 to 1."
    is_more_than_idle = gain > _COST_OF_AN_IDLE_TERM + RIVAL_MARGIN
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
    is_harmed = loss > RIVAL_MARGIN or gain > 2 * _COST_OF_AN_IDLE_TERM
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
        unclear = [entry for entry, cause in enumerate(causes(task.record)) if cause is Cause.EITHER]
        for entry in unclear[:1]:
            yield (
                f"{_jump(entry, task.spec)}, which may be direct feedthrough or a controller. It was "
                "taken for the latter. If the record was taken in open loop, pass feedthrough=True."
            )


def _best_under(task: Task, spec: Specification) -> Candidate | None:
    """The winner of a new search. If that is cut short, what it has found so far still counts."""
    if task.budget.spent:
        return None
    return next(iter(Search(replace(task, spec=spec)).run()), None)


def _broken_bounds(free: Structure, task: Task, bounds: Bounds, *, absence_counts: bool) -> Iterator[str]:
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
    with_rates = (*spec.frame(free.model_set.order).states, *dynamics.variables)
    removed = spec.library.removed(tuple(dict.fromkeys(with_rates)))
    used = dict.fromkeys(dynamics.terms[dynamics.term_of[k]] for k in free.active_terms)
    return listed([to_text(as_written(term, dynamics)) for term in used if term in removed])


def _with_idle_feedthrough(structure: Structure) -> Structure:
    """The same model in a form with a D, all of whose entries are zero."""
    model_set = with_feedthrough(structure.model_set, structure.record)
    p = np.insert(structure.p, model_set.feedthrough_columns[0], np.zeros(model_set.feedthrough_count))
    return structure.but(model_set=model_set, p=p)


def _may_hide_a_jump(best: Candidate) -> bool:
    """Whether the fit may mimic feedthrough: by a very short lag, or by a dead time and outliers."""
    structure = best.structure
    has_short_lag = -best.poles.real.min() * _SHORT_LAG_IN_STEPS * structure.record.step > 1
    return bool(has_short_lag or (structure.delayed and structure.outliers))


def _gain_of_linear_models(best: Candidate, task: Task, entry: int) -> float:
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
