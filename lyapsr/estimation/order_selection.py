"""How many states each signal needs."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..core.library import polynomial
from ..core.vector_field import VectorField
from .linear_response import ERROR_RATIO_PER_STATE
from .model_selection import Selection, Selector, advantage, better, follows
from .record import Record
from .residuals import POOR_FIT
from .term_selection import TYPICAL_TERM_COST

MAX_ORDER = 4
# No record fixes more states than this without their equations.
_MAX_STATES = 8
# A smaller systematic error, over the signal's scale, is the integrator's.
_EXACT = 1e-5
# A state is idle if it changes by less than this share of itself over the whole record.
_IDLE = 1e-3
# A second state is plainly needed if it cuts a linear model's error by this factor.
_PLAINLY = 2.0


@dataclass(frozen=True)
class OrderSelection:
    """The best model of any order, and that of order 1 where it follows the record."""

    selector: Selector
    best: Selection
    first_order: Selection | None = None
    is_only_linear: bool = False  # whether the library has yet to be searched at the best order

    def completed(self) -> Selection:
        if not self.is_only_linear:
            return self.best
        library = self.selector.specification.library
        full = replace(self.selector, split=False).of_order(self.best.order, library)
        return full or self.best

    @property
    def is_decisive(self) -> bool:
        """Whether the best order beats order 1 by odds of 150 to 1."""
        return (
            self.best is not self.first_order and advantage(self.best, self.first_order) > TYPICAL_TERM_COST
        )


def select_order(selector: Selector) -> OrderSelection | None:
    """Go up while there is something to gain. A linear model, which is cheap, speaks for each order."""
    wanted = selector.specification
    if wanted.equations is not None or wanted.order is not None:
        found = (
            selector.of_equations(wanted.equations)
            if wanted.equations is not None
            else selector.of_order(wanted.order or 1, wanted.library)
        )
        return None if found is None else OrderSelection(selector, found)
    is_single = wanted.signals == 1
    # One state cannot turn back.
    lowest = 2 if is_single and (selector.record.settling.reverses or _swings(selector.record)) else 1
    best = selector.of_order(lowest, wanted.library)
    first_order = best if lowest == 1 and follows(best) and not wanted.inputs else None
    is_only_linear, misses, may_be_cascade = False, 0, bool(wanted.inputs)
    for order in range(lowest + 1, min(MAX_ORDER, _MAX_STATES // wanted.signals) + 1):
        leaves_error = best is None or _leaves_error(best)
        # Nonlinear terms in one signal may only mimic a state that is missing. A mode takes two states.
        may_mimic = is_single and best is not None and bool(best.nonlinear_terms)
        if selector.budget.spent or not (leaves_error or may_mimic) or misses > is_single * leaves_error:
            break
        chosen, helps = best, _helps_linear_model(selector.record, order, best)
        if order == 2 or helps or not _is_ruled_out(selector.record, order, best):
            chosen = better(best, _needing_all(selector.for_more_states(best).of_order(order, polynomial(1))))
        if chosen is not best:
            is_only_linear = True
        elif may_be_cascade and leaves_error and (best is None or best.nonlinear_terms):
            best = chosen = better(best, selector.for_more_states(best).of_cascade())
            may_be_cascade, leaves_error = False, best is None or _leaves_error(best)
        # Two states are cheap enough to search in full. So are more, where a linear model calls for them.
        if ((order == 2 and is_single) or helps) and (leaves_error or is_only_linear):
            full = better(best, _needing_all(selector.for_more_states(best).of_order(order, wanted.library)))
            if full is not best or order == 2:
                chosen, is_only_linear = full, False
        best, misses = chosen, (misses + 1) * (chosen is best)
    # The rates may only be a cascade's long form.
    if (
        may_be_cascade
        and best is not None
        and best.order > lowest
        and (best.nonlinear_terms or not is_single)
    ):
        chosen = better(best, selector.for_more_states(best).of_cascade())
        best, is_only_linear = chosen, is_only_linear and chosen is best
    return None if best is None else OrderSelection(selector, best, first_order, is_only_linear)


def _swings(record: Record) -> bool:
    """Whether a driven record needs two states so plainly that one is not worth a search."""
    if not record.data.u:
        return False
    one, two = (record.linear_response(states).errors.max() for states in (1, 2))
    return bool(one > max(POOR_FIT, _PLAINLY * two))


def _helps_linear_model(record: Record, order: int, best: Selection | None) -> bool:
    if not record.data.u:
        return False
    fewer, more = (record.linear_response(k * len(record.data.names)).errors for k in (order - 1, order))
    if best is not None and not best.nonlinear_terms:
        fewer = np.minimum(fewer, best.errors)
    return bool(np.any(more < ERROR_RATIO_PER_STATE * fewer))


def _is_ruled_out(record: Record, order: int, best: Selection | None) -> bool:
    """Whether a linear response that does not help has the last word.

    One that errs more than a linear model with fewer states is too rough for that.
    """
    if not record.data.u or best is None:
        return False
    errors = record.linear_response(order * len(record.data.names)).errors
    return bool(best.nonlinear_terms or np.all(errors <= best.errors))


def _needing_all(selection: Selection | None) -> Selection | None:
    """None where a state only makes up for something else.

    An undriven state that never moves is an offset. And two modes so close that the record shows no beat can
    mimic one whose frequency or damping depends on its amplitude, unless they leave nothing but noise.
    """
    if selection is None:
        return None
    problem, fit = selection.search.problem, selection.search.best
    grid, x, u = problem.grid, fit.nodes[:1].T, problem.grid.u_mean[:, None]
    field = VectorField(problem.dynamics, fit.p)
    poles = np.linalg.eigvals(np.nan_to_num(field.with_modes(x, u, field.sides(x)).by_x[:, :, 0]))
    duration, upper = max(np.ptp(grid.t[rows]) for rows in grid.runs), poles[poles.imag > 0]
    gaps = [(abs(a.imag - b.imag), abs(a.real + b.real)) for a, b in itertools.combinations(upper, 2)]
    overlap = any(gap < max(width, 2 * np.pi / duration) for gap, width in gaps)
    is_idle = np.abs(poles).min() < _IDLE / duration and not len(field.switches) and not grid.is_driven
    return None if is_idle or (overlap and _leaves_error(selection)) else selection


def _leaves_error(selection: Selection) -> bool:
    grid = selection.grid
    # Quantisation leaves steps in the residuals, of about a third of its own, which no model can mend.
    return selection.residuals.systematic_error > max(_EXACT, (grid.quantum / grid.y_scale).max() / 3)
