"""The first forms, and the move to more or fewer states for each signal.

Hidden states are the signals' rates. A free signal that oscillates in three or more states reads better as
a sum of modes and lags, and is written so.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from ...core.checks import Array
from ...core.dynamics import Dynamics
from ...core.names import unused
from ..default_library import default_polynomial
from ..disturbances import Drift, Hum
from ..estimation import (
    estimate,
    estimate_simulation,
    evaluate_structure,
    systematic_error,
    with_process_noise,
)
from ..model_sets import (
    INITIAL_PROCESS_NOISE,
    clipped,
    completed,
    empty_model_set,
    first_structure,
    inheriting,
    signals_and_rates,
    with_library,
)
from ..record import Record
from ..score import TYPICAL_TERM_COST, Candidate, are_unresolved, likelihood_weight
from ..settling import settling
from ..specification import MAX_ORDER, Task
from ..structure import ModelSet, Structure
from ..vector_fitting import LinearGuess, linear_guesses
from .coordinates import first_centre, short_centre
from .grey_box import given_structures
from .inputs import allowed_feedthrough
from .noise import settled_with_offsets
from .release import free_stretches

# No record fixes more states than this without their equations.
_MAX_STATES = 8
# More poles than this make the linear guess no better.
_MAX_POLES = 4
# From the third on, a pole is worth a search if with it a linear model leaves this share of the variance.
_VARIANCE_LEFT_BY_A_POLE = 0.8
# An equilibrium is clearly unstable if a motion grows by this share in one radian.
_CLEAR_GROWTH = 0.05
# A state brings at least one term and a first value with it.
_LEAST_COST_OF_A_STATE = 2.5 * TYPICAL_TERM_COST


def first_structures(task: Task) -> Iterator[Structure]:
    """Of the least order, for the record and for the part of it that is surely free motion."""
    spec = task.spec
    for record in free_stretches(task):
        if spec.equations is not None:
            yield from given_structures(task, record)
            continue
        order = spec.order or _least_order(record)
        yield from _structures_of_order(
            task, record, order if model_set_of_order(task, record, order).is_possible else 1
        )


def change_order(best: Candidate, task: Task) -> Iterator[Structure]:
    """One state more for each signal. A mode takes two."""
    structure, spec = best.structure, task.spec
    record, order = structure.record, structure.model_set.order
    if spec.order is not None or spec.equations is not None:
        return
    if order > 1 and settling(record).objection and best.poles.real.max() > _CLEAR_GROWTH * record.frequency:
        # The motion does not die down and the model says why. More states would not make it settle.
        return
    # A drift may be a slow state, and nonlinear terms in a single state may only mimic a second one.
    has_drift = any(isinstance(each, Drift) for each in structure.disturbances)
    may_mimic = len(structure.model_set.scale) == 1 and bool(structure.nonlinear_terms)
    # In an exact record, the blur hides the difference between a dead time and a short lag.
    may_be_a_lag = record.has_added_noise and bool(structure.delayed)
    room_in_states = best.room_to_gain / (_LEAST_COST_OF_A_STATE * record.signals)
    orders = [order + 1] if room_in_states > 1 or has_drift or may_mimic or may_be_a_lag else []
    if room_in_states > 2 and record.signals == 1 and order == 2 and _has_more_modes(task, record, 4):
        orders.append(order + 2)
    if order == 2 == _least_order(record) and not best.poles.imag.any():
        # What seemed to be a turn of the motion may have been outliers.
        orders.append(1)
    for other in orders:
        if other > min(MAX_ORDER, _MAX_STATES // record.signals) or not task.is_first_time(
            ("order", other, record)
        ):
            continue
        if other <= 2 or _promises_more(task, best, other):
            yield from _structures_of_order(task, record, other, best)


def drop_integrator(best: Candidate, task: Task) -> Iterator[Structure]:
    """One state less for each signal, with offsets. A state that nothing pulls back may only hold those."""
    structure, spec = best.structure, task.spec
    record, order = structure.record, structure.model_set.order - 1
    if spec.order is not None or spec.equations is not None or order < 1 or len(record.runs) == 1:
        return
    if best.has_integrator and task.is_first_time(("without integrator", order, record)):
        model_set = model_set_of_order(task, record, order)
        starts = signals_and_rates(record, order)[record.starts_segment]
        blank = first_structure(model_set, record, spec, starts, structure.delays)
        blank = inheriting(blank, structure).but(attempt=3)
        if record.signals == 1:
            blank = _with_poles(blank, [best.poles[np.argsort(np.abs(best.poles))[1:]]])
        if (rough := estimate(blank, task.budget, most_steps=2)) is not None:
            yield from settled_with_offsets(rough.structure if record.signals > 1 else blank, task)


def _guesses(task: Task, record: Record, poles: int) -> list[LinearGuess]:
    """The best first. One with feedthrough is among them where that pays."""

    def make() -> list[LinearGuess]:
        delays, feedthrough_entries = task.spec.delays, allowed_feedthrough(task)
        plain = (
            []
            if feedthrough_entries and task.spec.feedthrough is True
            else linear_guesses(record, poles, delays, task.budget)
        )
        direct = (
            linear_guesses(record, poles, delays, task.budget, feedthrough_entries)
            if feedthrough_entries
            else []
        )
        if not (plain and direct):
            return plain or direct
        gain = likelihood_weight(record) * record.y.size * (plain[0].misfit - direct[0].misfit)
        return [direct[0], *plain] if gain > TYPICAL_TERM_COST * len(feedthrough_entries) else plain

    return task.cached(("poles", record, poles), make)


def _promises_more(task: Task, best: Candidate, order: int) -> bool:
    """Whether a linear model of this order beats that of the order below, and comes near the best model."""
    record = best.structure.record
    fewer, more = _guesses(task, record, order - 1), _guesses(task, record, order)
    if not (fewer and more and more[0].misfit < fewer[0].misfit + np.log(_VARIANCE_LEFT_BY_A_POLE)):
        return False
    if best.structure.nonlinear_terms and are_unresolved(more[0].poles[0], record):
        return False
    simulated = task.cached(("simulated", best), lambda: estimate_simulation(best.structure, task.budget))
    if simulated is None:
        return True
    error = systematic_error(simulated, best, plant_only=True) / record.y_scale
    return bool(np.exp(more[0].misfit / 2) < 2 * max(error.max(), simulated.relative_errors.max()))


def _has_more_modes(task: Task, record: Record, order: int) -> bool:
    """Whether a linear model of this order has one more mode than one with two states less."""
    counts = []
    for guesses in (_guesses(task, record, order - 2), _guesses(task, record, order)):
        poles = guesses[0].poles[0] if guesses else np.empty(0)
        counts.append(np.count_nonzero(poles.imag > np.abs(poles.real)))
    return bool(counts[1] > counts[0])


def _least_order(record: Record) -> int:
    """One free state cannot turn back."""
    return 2 if record.signals == 1 and settling(record).reverses else 1


def model_set_of_order(task: Task, record: Record, order: int) -> ModelSet:
    """The signals and their rates, with the library."""

    def make() -> ModelSet:
        spec = task.spec
        frame = clipped(spec.frame(order), record)
        bare = empty_model_set(
            frame, record, signals_and_rates(record, order), spec.equilibrium_of(len(frame.states))
        )
        centre = first_centre(bare, record)
        model_set = with_library(bare, record, spec, centre)
        if centre is not None and bare.equilibrium is None and spec.library is None:
            return replace(model_set, numbers_read_off=int(np.count_nonzero(centre)))
        return model_set

    return task.cached(("form", record, order), make)


def _structures_of_order(
    task: Task, record: Record, order: int, best: Candidate | None = None
) -> Iterator[Structure]:
    spec, model_set = task.spec, model_set_of_order(task, record, order)
    if not model_set.is_possible:
        return
    starts = signals_and_rates(record, order)[record.starts_segment]
    guesses = []
    if order > 1 or record.is_driven:
        poles = order if order > 1 else min(record.signals, _MAX_POLES)
        guesses = _guesses(task, record, poles)

    def blank(model_set: ModelSet, starts: Array, delays: Array | None = None) -> Structure:
        first = first_structure(model_set, record, spec, starts, delays)
        if best is None:
            return first
        first = inheriting(first, best.structure)
        # In a free decay, what seemed a hum may be a mode of this form. If it is not, it is found again.
        kept = tuple(
            each
            for each in first.disturbances
            if record.is_driven or record.signals > 1 or not isinstance(each, Hum)
        )
        return first.but(disturbances=kept)

    for guess in guesses:
        if order > 2 and _reads_better_as_modes(guess.poles, task, record):
            modal, slopes = _modal_form(task, record, guess.poles[0])
            yield _with_slopes(blank(modal, np.zeros_like(starts)), slopes)
            continue
        first = blank(model_set, starts, guess.delays).with_feedthrough(guess.feedthrough_entries)
        # A regression of rates takes the jumps for a fast pole, unless it starts from the guess.
        is_guessed = order > 1 or (guess.feedthrough_entries and record.signals == 1)
        yield _with_poles(first, guess.poles) if is_guessed else first
    if not guesses or (order == 2 and not record.is_driven):
        yield blank(model_set, starts).but(attempt=1)
    if best is not None and record.signals == 1 and order == len(best.structure.model_set.scale) + 1:
        yield _with_one_more_lag(best, blank(model_set, starts, best.structure.delays).but(attempt=2))


def _with_one_more_lag(best: Candidate, blank: Structure) -> Structure:
    """The best model's poles, and a lag that takes over a part of its dead time."""
    old, record = best.structure, blank.record
    poles = best.poles
    free = list(old.delayed)
    lag = max(record.step, 0.2 / record.frequency, *(old.delays[free] / 2))
    delays = old.delays.copy()
    delays[free] = np.maximum(delays[free] - lag, 0)
    blank = blank.with_delays(delays, free)
    return _with_poles(blank, [np.append(-np.abs(poles.real) + 1j * poles.imag, -1 / lag)])


def _with_poles(blank: Structure, poles: Sequence[Array]) -> Structure:
    """Each signal's last rate gets the linear terms that give these poles."""
    signals = len(poles)
    slopes = {}
    for signal, own in enumerate(poles):
        last = (len(own) - 1) * signals + signal
        for k, coefficient in enumerate(np.poly(own).real[:0:-1]):
            slopes[last, k * signals + signal] = -coefficient
    return _with_slopes(blank, slopes)


def _with_slopes(blank: Structure, slopes: dict[tuple[int, int], float]) -> Structure:
    """With these entries of ∂f/∂x, and with the gains, constants and first states that then fit best."""
    dynamics, p, held = blank.dynamics, blank.p.copy(), []
    for k in blank.active_terms:
        for state in dynamics.terms[dynamics.term_of[k]].free_symbols & set(dynamics.states):
            p[k] = slopes.get((int(dynamics.equation_of[k]), dynamics.states.index(state)), 0.0)
            held.append(k)
    structure = blank.but(p=p)
    # The outputs are linear in all that is left, so one step of a fit without process noise is exact.
    if (fit := evaluate_structure(with_process_noise(structure, 0.0))) is None:
        return structure
    p = fit.regression.solve(blank.active_terms, held=np.append(held, dynamics.delay_columns).astype(np.intp))
    spread = np.sqrt(np.median(fit.variances, axis=0)) / blank.record.y_scale
    error = np.sqrt(fit.regression.squares(p) / fit.regression.values) * spread.mean()
    return with_process_noise(
        fit.regression.moved(p, blank.active_terms), min(error / 2, INITIAL_PROCESS_NOISE)
    )


def _reads_better_as_modes(poles: Sequence[Array], task: Task, record: Record) -> bool:
    """A pair of poles is a mode if it turns through a radian while it decays by e."""
    spec, [own, *_] = task.spec, poles
    names_terms = spec.bounds or (spec.library and (spec.library.expressions or spec.library.differences))
    names_states = len(spec.names) > spec.signals or names_terms or spec.integrating is True
    turns = np.abs(own.imag) > np.abs(own.real)
    is_single_free_signal = record.signals == 1 and not record.is_driven
    return bool(
        is_single_free_signal and not names_states and turns.any() and np.all(turns | (own.imag == 0))
    )


def _modal_form(task: Task, record: Record, poles: Array) -> tuple[ModelSet, dict[tuple[int, int], float]]:
    """The signal as an offset plus modes and lags, the slowest first; and the entries of their ∂f/∂x."""
    spec = task.spec
    level = settling(record).final_state if spec.equilibrium is None else spec.equilibrium[:1]
    offset = (short_centre(level, record.y_scale) if spec.equilibrium is None else level)[0]
    signal, rate = (signals_and_rates(record, 2) - [offset, 0]).T
    states: list[sympy.Symbol] = []
    slopes: dict[tuple[int, int], float] = {}
    known, learned, parts, typical = [], [], [], []
    for kind, own in (("mode", poles[poles.imag > 0]), ("lag", poles[poles.imag == 0])):
        for number, pole in enumerate(sorted(own, key=abs), start=1):
            first = len(states)
            parts.append(sympy.Symbol(unused(f"{kind}{number}", spec.names)))
            states.append(parts[-1])
            typical.append(signal)
            if kind == "mode":
                states.append(sympy.Symbol(f"{parts[-1].name}_dot"))
                known.append(states[-1])
                typical.append(rate * abs(pole) / record.frequency)
                slopes |= {(first + 1, first): -(abs(pole) ** 2), (first + 1, first + 1): 2 * pole.real}
            else:
                slopes[first, first] = pole.real
            known.append(sympy.S.Zero)
            learned.append(len(states) - 1)
    library = spec.library or default_polynomial(len(states))
    output = sympy.Add(*parts, sympy.Float(offset) if offset else 0)
    frame = Dynamics(tuple(states), tuple(known), library.terms(states), tuple(learned), outputs=(output,))
    equilibrium = None if spec.equilibrium is None else np.zeros(len(states))
    model_set = empty_model_set(frame, record, np.transpose(typical), equilibrium)
    model_set = replace(
        model_set, description=repr(library), excluded=_couplings(model_set), is_default=not spec.library
    )
    model_set = completed(model_set, record, spec)
    return model_set, slopes


def _couplings(model_set: ModelSet) -> np.ndarray:
    """The terms to exclude, since a linear coupling or a second constant would only rename the modes."""
    frame = model_set.dynamics
    excluded = np.zeros((len(frame.learned), len(frame.terms)), dtype=bool)
    for row, (before, last) in enumerate(zip((-1, *frame.learned), frame.learned, strict=False)):
        others = set(frame.states) - set(frame.states[before + 1 : last + 1])
        excluded[row] = [term in others or (row > 0 and term == 1) for term in frame.terms]
    return excluded
