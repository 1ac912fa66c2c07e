"""The structures that the search starts from, and the moves to more or fewer states for each signal.

The order is the number of states for each signal. Hidden states are the signals' derivatives, as in the
companion form. A free signal that oscillates in three or more states reads better in modal form, as a sum of
modes and lags, and is written so. A grey box is equations that the user wrote, and has its own states.

A model set is the states together with a library, and a structure is one choice of terms from it. Bare
dynamics are equations that have no library yet. `first_structure` has all linear terms at zero, and much
process noise, which keeps the filter on the data and so forgives a poor guess. `inheriting` gives it what the
best fit has learned of the sensors. Starts that differ only in their numbers get different `attempt` numbers,
or the search would take them for one.

A time in radians is a time multiplied by the record's characteristic `frequency`. A linear guess's `misfit`
is the logarithm of its residual variance. `task.is_first_time` is True only once for each key, which keeps a
move from being repeated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum, auto

import numpy as np
import sympy

from ...core.checks import Array, Mask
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
from ..free_response import settling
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

# No record fixes more states than this without their equations.
_MAX_LEARNED_STATES = 8
# An equilibrium is clearly unstable if a motion grows by this share in one radian.
_CLEAR_GROWTH_PER_RADIAN = 0.05
# A state brings at least one term and an initial value with it.
_MIN_COST_OF_A_STATE = 2.5 * TYPICAL_TERM_COST
# A further pole is worth a search if it cuts a linear model's residual variance to this share.
_VARIANCE_SHARE_LEFT_BY_A_POLE = 0.8
# A new lag starts at least this long, since the fit could hardly see a shorter one.
_MIN_NEW_LAG_IN_RADIANS = 0.2


class _Attempt(IntEnum):
    """Tells apart the starts in one model set. The start from a linear guess has the default number, 0."""

    WITHOUT_GUESS = auto()
    WITH_ONE_MORE_LAG = auto()
    WITHOUT_INTEGRATOR = auto()


def first_structures(task: SearchTask) -> Iterator[Structure]:
    """Yield the search's first structures, of the lowest order that could describe the record.

    A record without inputs may begin with a wait before the plant is released, or hold a push or a brake that
    nobody logged. `free_stretches` then gives the part that is surely free motion, and in any case the whole
    record. The search starts on each, and later chooses between them.
    """
    for record in free_stretches(task):
        if task.spec.equations is not None:
            yield from _grey_box_structures(task, record)
            continue
        order = task.spec.order or _min_order(record)
        if not model_set_of_order(task, record, order).is_possible:
            # The user requires a term in an equation that at this order only defines a derivative. If the
            # user had fixed this order too, `fit` would have refused.
            order = 1
        yield from _structures_of_order(task, record, order)


def change_order(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose each other order that the best model's shortcomings point to, unless the user fixed it."""
    record = best.structure.record
    if task.spec.order is not None or task.spec.equations is not None:
        return
    max_order = min(MAX_ORDER, _MAX_LEARNED_STATES // record.signal_count)
    for order in _orders_to_try(best, task):
        if order > max_order or not task.is_first_time(("order", order, record)):
            continue
        # A second order is common enough to be searched without a test.
        if order <= 2 or _linear_model_is_promising(task, best, order):
            yield from _structures_of_order(task, record, order, best)


def drop_integrator(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose one state less for each signal, with an offset for each run.

    A model's integrator may only serve to keep each run at its own level, which an offset does more simply.
    """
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
    first = inheriting(first, structure).with_changes(attempt=_Attempt.WITHOUT_INTEGRATOR)
    if record.signal_count == 1:
        # The pole nearest to zero is the integrator.
        other_poles = best.poles[np.argsort(np.abs(best.poles))[1:]]
        first = _with_poles(first, [other_poles])
    # Several signals get their poles from a short fit. For one signal, that only shows that it can be fitted.
    if (rough := estimate(first, task.budget, max_iterations=QUICK_ITERATIONS)) is not None:
        yield from with_fitted_offsets(rough.structure if record.signal_count > 1 else first, task)


def model_set_of_order(task: SearchTask, record: Record, order: int) -> ModelSet:
    """Return the model set whose states are the signals and their derivatives, with the library.

    It is cached, because the search recognises a model set by its identity.
    """

    def make() -> ModelSet:
        spec = task.spec
        bare = with_sensor_limits(spec.bare_dynamics(order), record)
        equilibrium = spec.equilibrium_of(len(bare.states))
        empty = empty_model_set(bare, record, signals_and_rates(record, order), equilibrium)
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
    # `reverses` is never set for a driven record, whose input can turn a single state back.
    return 2 if record.signal_count == 1 and settling(record).reverses else 1


def _orders_to_try(best: Candidate, task: SearchTask) -> list[int]:
    """Return the orders that might improve on the best model."""
    structure = best.structure
    record, order = structure.record, structure.model_set.order
    is_unstable = order > 1 and best.poles.real.max() > _CLEAR_GROWTH_PER_RADIAN * record.frequency
    if is_unstable and settling(record).objection:
        # The motion does not die down, and the model says why. More states would not make it settle.
        return []
    # `room_to_gain` is how far the score would fall if only white noise were left. It would pay for this
    # number of further states for each signal.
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
        orders.append(order + 2)
    if order == 2 == _min_order(record) and not best.poles.imag.any():
        # What seemed to be a turn of the motion may have been outliers.
        orders.append(1)
    return orders


def _linear_models(task: SearchTask, record: Record, pole_count: int) -> list[LinearGuess]:
    """Return quick linear models with this number of poles, the best first, as starts for the real fit.

    One has direct feedthrough if the user said so, or if it gains more than a term costs.
    """

    def make() -> list[LinearGuess]:
        delays, entries = task.spec.delays, allowed_feedthrough(task)
        if entries and task.spec.feedthrough is True:
            return linear_guesses(record, pole_count, delays, task.budget, entries)
        plain = linear_guesses(record, pole_count, delays, task.budget)
        direct = linear_guesses(record, pole_count, delays, task.budget, entries) if entries else []
        if not (plain and direct):
            return plain or direct
        gain = likelihood_weight(record) * record.y.size * (plain[0].misfit - direct[0].misfit)
        return [direct[0], *plain] if gain > TYPICAL_TERM_COST * len(entries) else plain

    return task.cached(("poles", record, pole_count), make)


def _linear_model_is_promising(task: SearchTask, best: Candidate, order: int) -> bool:
    """True if a linear model of this order beats that of the order below, and comes near the best model.

    A search at a high order takes long, and this quick test saves most of those that would fail.
    """
    record = best.structure.record
    lower, higher = _linear_models(task, record, order - 1), _linear_models(task, record, order)
    min_gain = -np.log(_VARIANCE_SHARE_LEFT_BY_A_POLE)
    if not (lower and higher) or not higher[0].misfit < lower[0].misfit - min_gain:
        return False
    # Two modes that the record cannot separate would only mimic the nonlinear one.
    if best.structure.nonlinear_terms and are_unresolved(higher[0].poles[0], record):
        return False
    simulated = task.cached(
        ("simulated", best), lambda: estimate_by_output_error(best.structure, task.budget)
    )
    if simulated is None:
        return True  # The best model cannot even be simulated, so any linear one may beat it.
    of_plant = systematic_error(simulated, best, plant_only=True) / record.y_scale
    linear_error = np.exp(higher[0].misfit / 2)
    # The linear model may still gain nonlinear terms, so it may err twice as much.
    return bool(linear_error < 2 * max(of_plant.max(), simulated.relative_errors.max()))


def _has_second_mode(task: SearchTask, record: Record) -> bool:
    """True if a linear model with room for two modes finds more of them than one with room for one.

    Only then is it worth searching at order 4 straight from order 2.
    """

    def oscillating_modes(pairs: int) -> int:
        """Count the lightly damped pairs of poles in the best linear model with this number of pairs."""
        guesses = _linear_models(task, record, pole_count=2 * pairs)
        poles = guesses[0].poles[0] if guesses else np.empty(0)
        return int(np.count_nonzero(poles.imag > np.abs(poles.real)))

    return oscillating_modes(pairs=1) < oscillating_modes(pairs=2)


# First guesses at a structure of a given order


def _structures_of_order(
    task: SearchTask, record: Record, order: int, best: Candidate | None = None
) -> Iterator[Structure]:
    """Yield starts of this order: from each linear guess, from no guess, and from the `best` model.

    A fit with hidden states has many local optima, so no single start can be relied on.
    """
    model_set = model_set_of_order(task, record, order)
    if not model_set.is_possible:
        return
    starts = signals_and_rates(record, order)[record.starts_segment]
    guesses = []
    if order > 1:
        guesses = _linear_models(task, record, order)
    elif record.is_driven:
        # This is for the dead times. Each signal may show the poles of all the others.
        guesses = _linear_models(task, record, min(record.signal_count, MAX_ORDER))

    def first_in(model_set: ModelSet, starts: Array, delays: Array | None = None) -> Structure:
        """Return the first structure in this model set, with what `best` has learned of the sensors."""
        first = first_structure(model_set, record, task.spec, starts, delays)
        if best is None:
            return first
        first = inheriting(first, best.structure)
        if record.is_driven or record.signal_count > 1:
            return first
        # In a free decay, what seemed a hum may be a mode of this order. If it is not, it is found again.
        without_hums = tuple(each for each in first.disturbances if not isinstance(each, Hum))
        return first.with_changes(disturbances=without_hums)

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
        yield first_in(model_set, starts).with_changes(attempt=_Attempt.WITHOUT_GUESS)
    if best is not None and record.signal_count == 1 and order == best.structure.model_set.state_count + 1:
        first = first_in(model_set, starts, best.structure.delays)
        yield _with_one_more_lag(best, first.with_changes(attempt=_Attempt.WITH_ONE_MORE_LAG))


def _with_one_more_lag(best: Candidate, first: Structure) -> Structure:
    """Give a first structure the best model's poles, made stable, and one more real pole.

    A fitted dead time may have stood in for that lag, which therefore takes over half of it.
    """
    record, delays, delayed = first.record, best.structure.delays.copy(), list(best.structure.delayed_inputs)
    lag = max(record.step, _MIN_NEW_LAG_IN_RADIANS / record.frequency, *(delays[delayed] / 2))
    delays[delayed] = np.maximum(delays[delayed] - lag, 0)
    poles = np.append(-np.abs(best.poles.real) + 1j * best.poles.imag, -1 / lag)
    return _with_poles(first.with_delays(delays, delayed), [poles])


def _with_poles(first: Structure, poles: Sequence[Array]) -> Structure:
    """Give a first structure in companion form these poles, of which there is one array for each signal."""
    signal_count, jacobian = len(poles), {}
    for signal, own in enumerate(poles):
        # The states are all signals, then all their first derivatives, and so on. The equation of the highest
        # derivative holds the characteristic polynomial's coefficients, without its leading 1.
        highest = (len(own) - 1) * signal_count + signal
        from_the_constant_up = np.poly(own).real[1:][::-1]
        for k, coefficient in enumerate(from_the_constant_up):
            jacobian[highest, k * signal_count + signal] = -coefficient
    return _with_jacobian(first, jacobian)


def _with_jacobian(first: Structure, jacobian: dict[tuple[int, int], float]) -> Structure:
    """Set the entries of ∂f/∂x in a first structure, and fit its gains, constants and initial states to them.

    `jacobian` has the entries by `(equation, state)`. The process noise is then lowered to suit the error
    that is left, since more of it would only hide this good guess.
    """
    dynamics, p, fixed = first.dynamics, first.p.copy(), []
    for k in first.active_terms:
        # The terms are linear, so each holds one state or none.
        for state in dynamics.terms[dynamics.term_of[k]].free_symbols & set(dynamics.states):
            p[k] = jacobian.get((int(dynamics.equation_of[k]), dynamics.states.index(state)), 0.0)
            fixed.append(k)
    structure = first.with_changes(p=p)
    # The outputs are linear in all that is left, so one iteration of a fit without process noise is exact.
    if (fit := evaluate_structure(with_process_noise(structure, 0.0))) is None:
        return structure
    regression = fit.regression
    p = regression.solve(first.active_terms, fixed=np.append(fixed, dynamics.delay_indices).astype(np.intp))
    noise_in_scales = np.sqrt(np.median(fit.variances, axis=0)) / first.record.y_scale
    error_in_scales = np.sqrt(regression.sum_of_squares(p) / regression.value_count) * noise_in_scales.mean()
    fitted = regression.structure_at(p, first.active_terms)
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
    """Return the model set in which the signal is an offset plus modes and lags, each kind slowest first.

    A mode has two states, mode1 and mode1_dot, and a lag has one. The second result has the entries of ∂f/∂x
    that give these poles.
    """
    spec = task.spec
    if spec.equilibrium is None:
        offset = rounded_centre(settling(record).final_state, record.y_scale)[0]
    else:
        offset = spec.equilibrium[0]
    # The signal and its rate stand in for each state's `typical` values, which only set its scale.
    signal, rate = (signals_and_rates(record, 2) - [offset, 0]).T
    states: list[sympy.Symbol] = []
    jacobian: dict[tuple[int, int], float] = {}
    known_part, learned, summands, typical = [], [], [], []
    for kind, own in (("mode", poles[poles.imag > 0]), ("lag", poles[poles.imag == 0])):
        for number, pole in enumerate(sorted(own, key=abs), start=1):
            i, state = len(states), sympy.Symbol(unused(f"{kind}{number}", spec.names))
            summands.append(state)
            states.append(state)
            typical.append(signal)
            if kind == "mode":
                states.append(sympy.Symbol(f"{state.name}_dot"))
                known_part.append(states[-1])
                typical.append(rate * abs(pole) / record.frequency)
                jacobian |= {(i + 1, i): -(abs(pole) ** 2), (i + 1, i + 1): 2 * pole.real}
            else:
                jacobian[i, i] = pole.real
            known_part.append(sympy.S.Zero)
            learned.append(len(states) - 1)
    library = spec.library or default_polynomial(len(states))
    output = sympy.Add(*summands, sympy.Float(offset) if offset else 0)
    dynamics = Dynamics(
        tuple(states), tuple(known_part), library.terms(states), tuple(learned), outputs=(output,)
    )
    equilibrium = None if spec.equilibrium is None else np.zeros(len(states))
    model_set = replace(
        empty_model_set(dynamics, record, np.transpose(typical), equilibrium),
        description=repr(library),
        excluded=_linear_couplings(dynamics),
        is_default=not spec.library,
    )
    return finish_model_set(model_set, record, spec), jacobian


def _linear_couplings(dynamics: Dynamics) -> Mask:
    """Mark `(equations, terms)`: each linear term in another mode's states, and each constant but the first.

    They would only change the modes' coordinates, and so could not be identified.
    """
    excluded = np.zeros((len(dynamics.learned), len(dynamics.terms)), dtype=bool)
    # A mode's states are those after the last state of the mode before it, up to its own last state.
    for row, (before, last) in enumerate(zip((-1, *dynamics.learned), dynamics.learned, strict=False)):
        others = set(dynamics.states) - set(dynamics.states[before + 1 : last + 1])
        excluded[row] = [term in others or (row > 0 and term == 1) for term in dynamics.terms]
    return excluded


# Equations that the user wrote

# A parameter moves by factors down to this share of its guess, and can change its sign below that.
_LINEAR_RANGE_IN_GUESSES = 0.03
# A rough guess is right within a factor of about three, and other guesses are spread over that range.
_SPREAD_OF_GUESSES_IN_E_FOLDINGS = 1.2
# A simulation is far cheaper than a fit, so this number of other guesses is simulated to pick from.
_GUESSES_SIMULATED = 16
# This number of the best of them is fitted.
_GUESSES_FITTED = 2
# The linear model that guesses the dead times has at most this number of poles. More could mimic a dead time.
_MAX_POLES_TO_GUESS_DELAYS = 3


def _grey_box_structures(task: SearchTask, record: Record) -> Iterator[Structure]:
    """Yield two starts for the user's equations from each guess at the hidden states and the dead times.

    One has much process noise, which forgives poor guesses. The other has little, and makes use of good ones.
    """
    spec, equations = task.spec, task.spec.equations
    assert equations is not None
    guesses = state_guesses(equations.dynamics, equations.guess, record, equations.start)
    empty = empty_model_set(equations.dynamics, record, guesses[0], spec.equilibrium)
    model_set = _grey_box_model_set(equations, empty, task, record)
    delay_guesses: list[Array | None] = []
    if np.isnan(spec.delays).any():
        pole_count = min(model_set.state_count, _MAX_POLES_TO_GUESS_DELAYS)
        delay_guesses = [each.delays for each in linear_guesses(record, pole_count, spec.delays, task.budget)]
    for number, states in enumerate(guesses):
        for delays in delay_guesses or [None]:
            structure = first_structure(model_set, record, spec, states[record.starts_segment], delays)
            yield structure.with_changes(attempt=2 * number)
            with_little_noise = with_process_noise(structure, SMALL_PROCESS_NOISE_IN_SCALES)
            yield with_little_noise.with_changes(attempt=2 * number + 1)


def try_other_guesses(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose other starting values for the user's parameters, where the fit leaves more than white noise.

    The fit may then only have found a local optimum. The values that simulate best are proposed.
    """
    structure = best.structure
    model_set, record = structure.model_set, structure.record
    indices = model_set.acting_parameters(())
    if not (model_set.is_grey_box and structure.may_have_model_error and len(indices)):
        return
    if not task.is_first_time(("guesses", model_set, record)):
        return
    first = first_structure(model_set, record, task.spec, structure.initial_states, structure.delays)
    first = with_process_noise(first, SMALL_PROCESS_NOISE_IN_SCALES)
    spread = np.full((len(indices), 1), _SPREAD_OF_GUESSES_IN_E_FOLDINGS)
    trials = []
    for number, log_factors in enumerate(kronecker((-spread, spread), _GUESSES_SIMULATED).T):
        update = np.zeros(len(first.p))
        update[indices] = log_factors * model_set.natural_magnitudes(first.p)[indices]
        # The first structures have used the attempts from 0 up.
        trial = first.with_changes(p=model_set.updated(first.p, update), attempt=-1 - number)
        if not task.budget.spent and (found := evaluate_structure(trial)) is not None:
            trials.append(found)
    for found in sorted(trials, key=lambda candidate: candidate.misfit)[:_GUESSES_FITTED]:
        yield found.structure


def _grey_box_model_set(equations: GreyBox, empty: ModelSet, task: SearchTask, record: Record) -> ModelSet:
    """Complete the `empty` model set with the user's parameters, and with the terms of any library.

    Those terms may join each equation that is more than a definition, such as x' = v.
    """
    dynamics, description, library = equations.dynamics, "the equations given", task.spec.library
    parameters = []
    magnitudes = _magnitudes_by_effect(equations, empty, record)
    for (guess, low, high), magnitude in zip(equations.parameters.values(), magnitudes, strict=True):
        # A guess of zero says nothing about the parameter's magnitude, so its effect has to.
        linear_range = _LINEAR_RANGE_IN_GUESSES * abs(guess) if guess else min(magnitude, high - low)
        parameters.append(Parameter(guess, linear_range, low, high))
    if library is not None:
        dynamics = replace(dynamics, terms=library.terms(dynamics.variables), learned=empty.disturbed_states)
        description += f" + {library!r}"
    model_set = replace(
        empty, dynamics=dynamics, description=description, parameters=tuple(parameters), is_grey_box=True
    )
    return finish_model_set(model_set, record, task.spec)


def _magnitudes_by_effect(equations: GreyBox, empty: ModelSet, record: Record) -> Array:
    """Return the change of each parameter that would move a rate or an output by as much as was observed.

    That gives a unit to a parameter whose guess is zero. One without any effect gets 1.
    """
    dynamics, guess, state_count = equations.dynamics, equations.guess, empty.state_count
    x, u = np.split(empty.points.T, [state_count])
    field, effect = VectorField(dynamics, guess, np.arange(len(guess))), np.zeros(len(guess))
    observed_rates = empty.frequency * empty.scale[field.equation_indices, None]
    # `df_dp` has a row for each pair of an equation and a parameter in it. A parameter's largest row counts.
    with np.errstate(all="ignore"):
        on_rates = field.with_modes(x, u, field.modes_by_sign(x)).df_dp / observed_rates
    mean_effects = np.abs(np.nan_to_num(on_rates, posinf=0, neginf=0)).mean(axis=1)
    np.maximum.at(effect, field.wrt_indices, mean_effects)
    on_outputs = dynamics.observe.jacobian(empty.points, guess)[:, :, state_count:] / record.y_scale[:, None]
    effect = np.maximum(effect, np.abs(np.nan_to_num(on_outputs)).mean(axis=0).max(axis=0))
    return 1 / np.where(effect > 0, effect, 1.0)
