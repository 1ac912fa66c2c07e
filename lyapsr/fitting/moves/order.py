"""The structures that the search starts from, and the moves to more or fewer states for each signal.

The order is the number of states for each signal. Hidden states are the signals' derivatives, as in the
companion form. A free signal that oscillates in three or more states reads better in modal form, as a sum of
modes and lags, and is written so. Times in radians are of the record's characteristic frequency.

That `frequency` is in radians per unit of time. A frame is the equations before they have a library. A linear
guess's `misfit` is the logarithm of its residual variance. Starts that differ only in their numbers get
different `attempt` numbers, or the search would fit only the first.

Equations that the user wrote: their first structures, and the move to other starting values.

Much process noise keeps the filter on the data, which forgives poor guesses. Little of it makes use of good
ones. Each start has its own `attempt` number, or the search would take them for one and fit only the first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy

from ...core.checks import Array
from ...core.dynamics import Dynamics, VectorField
from ...core.names import unused
from ...core.sampling import kronecker
from ..default_library import default_polynomial
from ..disturbances import Drift, Hum
from ..estimation import (
    QUICK_ITERATIONS,
    estimate,
    estimate_by_output_error,
    evaluate_structure,
    systematic_error,
)
from ..experiment import settling
from ..initial_state import state_guesses
from ..record import Record
from ..score import TYPICAL_TERM_COST, Candidate, are_unresolved, likelihood_weight
from ..specification import (
    MAX_ORDER,
    GreyBox,
    SearchTask,
    empty_model_set,
    finish_model_set,
    first_structure,
    inheriting,
    signals_and_rates,
    with_library,
    with_sensor_limits,
)
from ..structure import (
    LARGE_PROCESS_NOISE_IN_SCALES,
    SMALL_PROCESS_NOISE_IN_SCALES,
    ModelSet,
    Parameter,
    Structure,
    with_process_noise,
)
from ..vector_fitting import LinearGuess, linear_guesses
from .inputs import allowed_feedthrough
from .noise import free_stretches, with_fitted_offsets
from .terms import first_centre, rounded_centre

# A parameter moves by factors down to this share of its guess, and can change its sign below that.
_LINEAR_RANGE_IN_GUESSES = 0.03
# Other guesses lie within a factor of exp(this) of the user's.
_LOG_SPREAD_OF_GUESSES = 1.2
# This number of them is simulated, and this number of the best is fitted.
_GUESSES_SIMULATED = 16
_GUESSES_FITTED = 2


def grey_box_structures(task: SearchTask, record: Record) -> Iterator[Structure]:
    """For each guess at hidden states and dead times, yield a start with much process noise and little."""
    spec, equations = task.spec, task.spec.equations
    assert equations is not None
    guesses = state_guesses(equations.dynamics, equations.guess, record, equations.start)
    empty = empty_model_set(equations.dynamics, record, guesses[0], spec.equilibrium)
    model_set = _grey_box_model_set(equations, empty, task, record)
    delay_guesses: list[Array | None] = []
    if np.isnan(spec.delays).any():
        poles = min(model_set.state_count, 3)
        delay_guesses = [each.delays for each in linear_guesses(record, poles, spec.delays, task.budget)]
    for number, states in enumerate(guesses):
        for delays in delay_guesses or [None]:
            structure = first_structure(model_set, record, spec, states[record.starts_segment], delays)
            yield structure.with_changes(attempt=2 * number)
            yield with_process_noise(structure, SMALL_PROCESS_NOISE_IN_SCALES).with_changes(
                attempt=2 * number + 1
            )


def try_other_guesses(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose other starting values for the parameters, where the equations leave more than white noise.

    The fit may then only have found a local optimum.
    """
    structure = best.structure
    model_set, record = structure.model_set, structure.record
    columns = model_set.acting_parameters(())
    if not (model_set.is_grey_box and structure.may_have_model_error and len(columns)):
        return
    if not task.is_first_time(("guesses", model_set, record)):
        return
    first = first_structure(model_set, record, task.spec, structure.initial_states, structure.delays)
    first = with_process_noise(first, SMALL_PROCESS_NOISE_IN_SCALES)
    spread = np.full((len(columns), 1), _LOG_SPREAD_OF_GUESSES)
    trials = []
    for number, log_factors in enumerate(kronecker((-spread, spread), _GUESSES_SIMULATED).T):
        step = np.zeros(len(first.p))
        step[columns] = log_factors * model_set.natural_magnitudes(first.p)[columns]
        trial = first.with_changes(p=model_set.updated(first.p, step), attempt=-1 - number)
        if not task.budget.spent and (found := evaluate_structure(trial)) is not None:
            trials.append(found)
    for found in sorted(trials, key=lambda candidate: candidate.misfit)[:_GUESSES_FITTED]:
        yield found.structure


def _grey_box_model_set(equations: GreyBox, empty: ModelSet, task: SearchTask, record: Record) -> ModelSet:
    """Add the user's parameters, and any library's terms to each equation that is more than a definition."""
    dynamics, description, library = equations.dynamics, "the equations given", task.spec.library
    parameters = []
    sizes = _effective_sizes(equations, empty, record)
    for (guess, low, high), size in zip(equations.parameters.values(), sizes, strict=True):
        # A guess of zero says nothing about the parameter's size, so its effect has to.
        unit = _LINEAR_RANGE_IN_GUESSES * abs(guess) if guess else min(size, high - low)
        parameters.append(Parameter(guess, unit, low, high))
    if library is not None:
        dynamics = replace(dynamics, terms=library.terms(dynamics.variables), learned=empty.disturbed_states)
        description += f" + {library!r}"
    model_set = replace(
        empty, dynamics=dynamics, description=description, parameters=tuple(parameters), is_grey_box=True
    )
    return finish_model_set(model_set, record, task.spec)


def _effective_sizes(equations: GreyBox, empty: ModelSet, record: Record) -> Array:
    """Return the change of each parameter that would move a rate or an output by as much as was observed."""
    dynamics, guess, states = equations.dynamics, equations.guess, empty.state_count
    x, u = np.split(empty.points.T, [states])
    field, effect = VectorField(dynamics, guess, np.arange(len(guess))), np.zeros(len(guess))
    observed_rates = empty.frequency * empty.scale[field.equation_indices, None]
    with np.errstate(all="ignore"):
        on_rates = field.with_modes(x, u, field.modes_by_sign(x)).df_dp / observed_rates
    np.maximum.at(effect, field.wrt_indices, np.abs(np.nan_to_num(on_rates, posinf=0, neginf=0)).mean(axis=1))
    on_outputs = dynamics.observe.jacobian(empty.points, guess)[:, :, states:] / record.y_scale[:, None]
    effect = np.maximum(effect, np.abs(np.nan_to_num(on_outputs)).mean(axis=0).max(axis=0))
    return 1 / np.where(effect > 0, effect, 1.0)


# No record fixes more states than this without their equations.
_MAX_STATES = 8
# From the third on, a pole is worth a search if it cuts a linear model's residual variance to this share.
_VARIANCE_LEFT_BY_A_POLE = 0.8
# An equilibrium is clearly unstable if a motion grows by this share in one radian.
_CLEAR_GROWTH_PER_RADIAN = 0.05
# A state brings at least one term and an initial value with it.
_MIN_COST_OF_A_STATE = 2.5 * TYPICAL_TERM_COST


def first_structures(task: SearchTask) -> Iterator[Structure]:
    """Yield structures of the lowest order, for the whole record and for the part that is surely free."""
    for record in free_stretches(task):
        if task.spec.equations is not None:
            yield from grey_box_structures(task, record)
            continue
        order = task.spec.order or _min_order(record)
        if not model_set_of_order(task, record, order).is_possible:
            # The user requires a term in an equation that at this order only defines a derivative.
            order = 1
        yield from _structures_of_order(task, record, order)


def change_order(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose each other order that the best model's shortcomings point to, unless the user fixed it."""
    record = best.structure.record
    if task.spec.order is not None or task.spec.equations is not None:
        return
    max_order = min(MAX_ORDER, _MAX_STATES // record.signal_count)
    for order in _orders_to_try(best, task):
        if order > max_order or not task.is_first_time(("order", order, record)):
            continue
        if order <= 2 or _linear_model_is_promising(task, best, order):
            yield from _structures_of_order(task, record, order, best)


def drop_integrator(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose one state less for each signal, with offsets. An integrator may only be holding those."""
    structure, spec = best.structure, task.spec
    record, order = structure.record, structure.model_set.order - 1
    if spec.order is not None or spec.equations is not None:
        return
    if order < 1 or len(record.runs) == 1 or not best.has_integrator:
        return
    if not task.is_first_time(("without integrator", order, record)):
        return
    starts = signals_and_rates(record, order)[record.starts_segment]
    first = first_structure(model_set_of_order(task, record, order), record, spec, starts, structure.delays)
    first = inheriting(first, structure).with_changes(attempt=3)
    if record.signal_count == 1:
        other_poles = best.poles[np.argsort(np.abs(best.poles))[1:]]
        first = _with_poles(first, [other_poles])
    # Several signals get their poles from a few steps of a fit. For one, that only shows that it can be
    # fitted.
    if (rough := estimate(first, task.budget, max_iterations=QUICK_ITERATIONS)) is not None:
        yield from with_fitted_offsets(rough.structure if record.signal_count > 1 else first, task)


def model_set_of_order(task: SearchTask, record: Record, order: int) -> ModelSet:
    """Return the model set whose states are the signals and their derivatives, with the library."""

    def make() -> ModelSet:
        spec = task.spec
        frame = with_sensor_limits(spec.bare_dynamics(order), record)
        equilibrium = spec.equilibrium_of(len(frame.states))
        empty = empty_model_set(frame, record, signals_and_rates(record, order), equilibrium)
        centre = first_centre(empty, record)
        model_set = with_library(empty, record, spec, centre)
        if centre is not None and equilibrium is None and spec.library is None:
            # The default library is about a centre that was read off the data, which has a cost.
            return replace(model_set, numbers_read_off=int(np.count_nonzero(centre)))
        return model_set

    return task.cached(("model set", record, order), make)


# Which orders are worth a search


def _min_order(record: Record) -> int:
    """Return 2 for a single free signal that turns back, which one state cannot do, and otherwise 1."""
    return 2 if record.signal_count == 1 and settling(record).reverses else 1


def _orders_to_try(best: Candidate, task: SearchTask) -> list[int]:
    """Return the orders that might improve on the best model."""
    structure = best.structure
    record, order = structure.record, structure.model_set.order
    is_unstable = order > 1 and best.poles.real.max() > _CLEAR_GROWTH_PER_RADIAN * record.frequency
    if is_unstable and settling(record).objection:
        # The motion does not die down, and the model says why. More states would not make it settle.
        return []
    # How many more states for each signal would pay, if they explained all that is left.
    affordable_states = best.room_to_gain / (_MIN_COST_OF_A_STATE * record.signal_count)
    # A drift may be a slow state, and nonlinear terms in a single state may only mimic a second one.
    has_drift = any(isinstance(each, Drift) for each in structure.disturbances)
    may_mimic_a_state = structure.model_set.state_count == 1 and bool(structure.nonlinear_terms)
    # The noise that is added to a very exact record hides the difference between a dead time and a short lag.
    may_be_a_lag = record.has_added_noise and bool(structure.delayed_inputs)
    orders = []
    if affordable_states > 1 or has_drift or may_mimic_a_state or may_be_a_lag:
        orders.append(order + 1)
    # A second mode takes two more states, of which one alone may not help.
    if affordable_states > 2 and record.signal_count == 1 and order == 2 and _has_second_mode(task, record):
        orders.append(4)
    if order == 2 == _min_order(record) and not best.poles.imag.any():
        # What seemed to be a turn of the motion may have been outliers.
        orders.append(1)
    return orders


def _linear_guesses(task: SearchTask, record: Record, poles: int) -> list[LinearGuess]:
    """Return linear models with this number of poles, the best first. One has feedthrough if that pays."""

    def make() -> list[LinearGuess]:
        delays, entries = task.spec.delays, allowed_feedthrough(task)
        if entries and task.spec.feedthrough is True:
            return linear_guesses(record, poles, delays, task.budget, entries)
        plain = linear_guesses(record, poles, delays, task.budget)
        direct = linear_guesses(record, poles, delays, task.budget, entries) if entries else []
        if not (plain and direct):
            return plain or direct
        gain = likelihood_weight(record) * record.y.size * (plain[0].misfit - direct[0].misfit)
        return [direct[0], *plain] if gain > TYPICAL_TERM_COST * len(entries) else plain

    return task.cached(("poles", record, poles), make)


def _linear_model_is_promising(task: SearchTask, best: Candidate, order: int) -> bool:
    """True if a linear model of this order beats that of the order below, and comes near the best model."""
    record = best.structure.record
    lower, higher = _linear_guesses(task, record, order - 1), _linear_guesses(task, record, order)
    if not (lower and higher) or not higher[0].misfit < lower[0].misfit + np.log(_VARIANCE_LEFT_BY_A_POLE):
        return False
    # Two modes that the record cannot separate would only mimic the nonlinear one.
    if best.structure.nonlinear_terms and are_unresolved(higher[0].poles[0], record):
        return False
    simulated = task.cached(
        ("simulated", best), lambda: estimate_by_output_error(best.structure, task.budget)
    )
    if simulated is None:
        return True
    of_plant = systematic_error(simulated, best, plant_only=True) / record.y_scale
    linear_error = np.exp(higher[0].misfit / 2)
    # The linear model may still gain nonlinear terms, so it may err twice as much. The factor is tuned: a
    # larger one tries more orders, and takes longer.
    return bool(linear_error < 2 * max(of_plant.max(), simulated.relative_errors.max()))


def _has_second_mode(task: SearchTask, record: Record) -> bool:
    """True if a linear model with four poles has more oscillating modes than one with two."""
    modes = []
    for guesses in (_linear_guesses(task, record, 2), _linear_guesses(task, record, 4)):
        poles = guesses[0].poles[0] if guesses else np.empty(0)
        modes.append(np.count_nonzero(poles.imag > np.abs(poles.real)))
    return bool(modes[1] > modes[0])


# First guesses at a structure of a given order


def _structures_of_order(
    task: SearchTask, record: Record, order: int, best: Candidate | None = None
) -> Iterator[Structure]:
    """Yield starts of this order: from each linear guess, from no guess, and from the `best` model."""
    model_set = model_set_of_order(task, record, order)
    if not model_set.is_possible:
        return
    starts = signals_and_rates(record, order)[record.starts_segment]
    guesses = []
    if order > 1:
        guesses = _linear_guesses(task, record, order)
    elif record.is_driven:
        # This is for the dead times. Each signal may show the poles of all the others.
        guesses = _linear_guesses(task, record, min(record.signal_count, MAX_ORDER))

    def first_in(model_set: ModelSet, starts: Array, delays: Array | None = None) -> Structure:
        first = first_structure(model_set, record, task.spec, starts, delays)
        if best is None:
            return first
        first = inheriting(first, best.structure)
        if record.is_driven or record.signal_count > 1:
            return first
        # In a free decay, what seemed a hum may be a mode of this order. If it is not, it is found again.
        return first.with_changes(
            disturbances=tuple(each for each in first.disturbances if not isinstance(each, Hum))
        )

    for guess in guesses:
        if order > 2 and _reads_better_as_modes(guess.poles[0], task, record):
            modal, jacobian = _modal_model_set(task, record, guess.poles[0])
            yield _with_jacobian(first_in(modal, np.zeros_like(starts)), jacobian)
            continue
        first = first_in(model_set, starts, guess.delays).with_feedthrough(guess.feedthrough_entries)
        # At order 1 a regression of rates finds the poles, but it would take feedthrough for a fast pole.
        needs_poles = order > 1 or (guess.feedthrough_entries and record.signal_count == 1)
        yield _with_poles(first, guess.poles) if needs_poles else first
    if not guesses or (order == 2 and not record.is_driven):
        yield first_in(model_set, starts).with_changes(attempt=1)
    if best is not None and record.signal_count == 1 and order == best.structure.model_set.state_count + 1:
        yield _with_one_more_lag(
            best, first_in(model_set, starts, best.structure.delays).with_changes(attempt=2)
        )


def _with_one_more_lag(best: Candidate, first: Structure) -> Structure:
    """Give a first structure the best model's poles, made stable, and one more real pole.

    That lag takes over half of a fitted dead time. It lasts at least a step, and a fifth of a radian.
    """
    record, delays, delayed = first.record, best.structure.delays.copy(), list(best.structure.delayed_inputs)
    lag = max(record.step, 0.2 / record.frequency, *(delays[delayed] / 2))
    delays[delayed] = np.maximum(delays[delayed] - lag, 0)
    poles = np.append(-np.abs(best.poles.real) + 1j * best.poles.imag, -1 / lag)
    return _with_poles(first.with_delays(delays, delayed), [poles])


def _with_poles(first: Structure, poles: Sequence[Array]) -> Structure:
    """Give a first structure in companion form these poles, of which there is one array for each signal."""
    signals, jacobian = len(poles), {}
    for signal, own in enumerate(poles):
        # The equation of the highest derivative holds the characteristic polynomial's coefficients.
        highest = (len(own) - 1) * signals + signal
        for k, coefficient in enumerate(np.poly(own).real[:0:-1]):
            jacobian[highest, k * signals + signal] = -coefficient
    return _with_jacobian(first, jacobian)


def _with_jacobian(first: Structure, jacobian: dict[tuple[int, int], float]) -> Structure:
    """Set the entries of ∂f/∂x in a first structure, and fit its gains, constants and initial states to them.

    The process noise is then lowered to suit the error that is left.
    """
    dynamics, p, held = first.dynamics, first.p.copy(), []
    for k in first.active_terms:
        for state in dynamics.terms[dynamics.term_of[k]].free_symbols & set(dynamics.states):
            p[k] = jacobian.get((int(dynamics.equation_of[k]), dynamics.states.index(state)), 0.0)
            held.append(k)
    structure = first.with_changes(p=p)
    # The outputs are linear in all that is left, so one step of a fit without process noise is exact.
    if (fit := evaluate_structure(with_process_noise(structure, 0.0))) is None:
        return structure
    p = fit.regression.solve(
        first.active_terms, fixed=np.append(held, dynamics.delay_indices).astype(np.intp)
    )
    noise_in_scales = np.sqrt(np.median(fit.variances, axis=0)) / first.record.y_scale
    error_in_scales = (
        np.sqrt(fit.regression.sum_of_squares(p) / fit.regression.value_count) * noise_in_scales.mean()
    )
    fitted = fit.regression.structure_at(p, first.active_terms)
    return with_process_noise(fitted, min(error_in_scales / 2, LARGE_PROCESS_NOISE_IN_SCALES))


# The modal form


def _reads_better_as_modes(poles: Array, task: SearchTask, record: Record) -> bool:
    """True for a single free signal that has complex poles, all of which oscillate clearly.

    A pair oscillates clearly if it turns through a radian while it decays by a factor of e.
    """
    spec = task.spec
    if record.signal_count > 1 or record.is_driven:
        return False
    # Whatever the user has said in the names of the signal and its derivatives needs those as states.
    names_terms = spec.library and (spec.library.expressions or spec.library.differences)
    if names_terms or spec.bounds or len(spec.names) > spec.signal_count or spec.integrating is True:
        return False
    oscillates = np.abs(poles.imag) > np.abs(poles.real)
    return bool(oscillates.any() and np.all(oscillates | (poles.imag == 0)))


def _modal_model_set(
    task: SearchTask, record: Record, poles: Array
) -> tuple[ModelSet, dict[tuple[int, int], float]]:
    """Write the signal as an offset plus modes and lags, the slowest first.

    A mode has two states, mode1 and mode1_dot, and a lag has one. The second result has the entries of ∂f/∂x
    that give these poles.
    """
    spec = task.spec
    if spec.equilibrium is None:
        offset = rounded_centre(settling(record).final_state, record.y_scale)[0]
    else:
        offset = spec.equilibrium[0]
    signal, rate = (signals_and_rates(record, 2) - [offset, 0]).T
    states: list[sympy.Symbol] = []
    jacobian: dict[tuple[int, int], float] = {}
    known, learned, summands, typical = [], [], [], []
    for kind, own in (("mode", poles[poles.imag > 0]), ("lag", poles[poles.imag == 0])):
        for number, pole in enumerate(sorted(own, key=abs), start=1):
            i, state = len(states), sympy.Symbol(unused(f"{kind}{number}", spec.names))
            summands.append(state)
            states.append(state)
            typical.append(signal)
            if kind == "mode":
                states.append(sympy.Symbol(f"{state.name}_dot"))
                known.append(states[-1])
                typical.append(rate * abs(pole) / record.frequency)
                jacobian |= {(i + 1, i): -(abs(pole) ** 2), (i + 1, i + 1): 2 * pole.real}
            else:
                jacobian[i, i] = pole.real
            known.append(sympy.S.Zero)
            learned.append(len(states) - 1)
    library = spec.library or default_polynomial(len(states))
    output = sympy.Add(*summands, sympy.Float(offset) if offset else 0)
    frame = Dynamics(tuple(states), tuple(known), library.terms(states), tuple(learned), outputs=(output,))
    equilibrium = None if spec.equilibrium is None else np.zeros(len(states))
    model_set = replace(
        empty_model_set(frame, record, np.transpose(typical), equilibrium),
        description=repr(library),
        excluded=_linear_couplings(frame),
        is_default=not spec.library,
    )
    return finish_model_set(model_set, record, spec), jacobian


def _linear_couplings(frame: Dynamics) -> np.ndarray:
    """Mark `(equations, terms)`: each linear term in another mode's states, and each constant but the first.

    They would only change the modes' coordinates, and so could not be identified.
    """
    excluded = np.zeros((len(frame.learned), len(frame.terms)), dtype=bool)
    # A mode's states are those after the last state of the mode before it, up to its own last state.
    for row, (before, last) in enumerate(zip((-1, *frame.learned), frame.learned, strict=False)):
        others = set(frame.states) - set(frame.states[before + 1 : last + 1])
        excluded[row] = [term in others or (row > 0 and term == 1) for term in frame.terms]
    return excluded
