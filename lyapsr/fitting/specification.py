"""From what the user has said about the model to the model sets and first structures that the search fits.

A `Specification`, called `spec`, holds the arguments of `fit` that describe the model. A `SearchTask` joins
it with the record and the time limit. The functions then build a model in stages:

1. The *bare dynamics* are the states, inputs and outputs, and the `known_part` of each rate, such as
   x' = x_dot. Their `learned` equations are those that will get terms. `empty_model_set` adds typical values.
2. `with_library` gives a *model set*, which is all the equations that a library's terms can make.
3. `first_structure` gives a *structure*, which is one choice of those terms and of disturbances.

The record's `frequency` is in radians per unit of time, and a time in radians is a time multiplied by it. A
state's scale is half of its range. A hold says how the inputs behave between samples, and a load is a
disturbance that drives a state. With feedthrough, the outputs are y = x + D u.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np
import sympy

from ..core.budget import Budget
from ..core.checks import MAX_COEFFICIENTS, Array, Mask
from ..core.dynamics import Dynamics, support_of, with_delay_parameters
from ..core.library import Library
from ..core.names import make_states, unused
from ..core.symbolic import Max, Min
from ..errors import InputError
from .default_library import default_model_set
from .disturbances import Disturbance, SensorNoise, UnknownInput
from .preprocessing import saturation_level
from .prior import Bounds, CoefficientRules, apart_from_bounds
from .record import MIN_VALUES_PER_COEFFICIENT, RESOLUTION_SHARE, VISIBLE_SHARE, Record
from .structure import LARGE_PROCESS_NOISE_IN_SCALES, ModelSet, Parameter, Structure, with_process_noise

MAX_ORDER = 4
"""The largest number of states for each signal, since one signal's record seldom fixes more."""

FIT_TIME_LIMIT_IN_SECONDS = 120.0
"""By default, a search for a model takes the best so far after this time."""

Switch = bool | Literal["auto"]
"""What the user knows to be so or not so, or leaves to the data."""

_Cached = TypeVar("_Cached")

_DERIVATIVE_SUFFIXES = ("_dot", "_ddot", "_dddot")
# A model set keeps about this number of typical values of its states and inputs, enough to show their ranges.
_TYPICAL_POINT_COUNT = 200
# A dead time changes by at most this much in one update of a fit, since the motion is only linear so far.
_MAX_DELAY_CHANGE_IN_RADIANS = 0.5
# It stays below this share of a run, so that a response is left to fit.
_MAX_DELAY_IN_RUNS = 0.5


@dataclass(frozen=True)
class GreyBox:
    """Equations that the user wrote, whose parameters are to be estimated."""

    dynamics: Dynamics
    parameters: Mapping[sympy.Symbol, tuple[float, float, float]]  # (guess, low, high) for each
    start: Array | None  # a guess at the initial state

    @property
    def guess(self) -> Array:
        """The guess at each parameter."""
        return np.array([guess for guess, _, _ in self.parameters.values()])

    def with_guesses(self, values: Array) -> "GreyBox":
        """Return the equations with fitted values as guesses. Further ones, the dead times, are ignored."""
        pairs = zip(self.parameters.items(), values.tolist(), strict=False)
        return replace(self, parameters={name: (value, low, high) for (name, (_, low, high)), value in pairs})


@dataclass(frozen=True)
class Specification:
    """The arguments of `fit` that describe the model, after they have been checked."""

    names: tuple[str, ...]  # of the signals, and then of as many of their derivatives as the user has named
    signal_count: int
    order: int | None = None  # the states for each signal, or None where the data are to choose
    library: Library | None = None  # None for the default one
    equations: GreyBox | None = None
    equilibrium: Array | None = None  # of the first states; the others rest at zero
    max_terms: int | None = None
    inputs: tuple[sympy.Symbol, ...] = ()
    labels: tuple[str, ...] = ()  # what the signals were called at their source, perhaps with a unit
    delays: Array = field(default_factory=lambda: np.empty(0))  # NaN where a dead time is to be found
    find_release: bool = False  # whether a wait, a push or braking may be cut off a free response
    feedthrough: Switch = False
    integrating: Switch = "auto"
    integrator: int = 0  # the signal that integrates, if `integrating` is True
    bounds: Bounds = field(default_factory=dict)

    @property
    def may_feed_through(self) -> bool:
        """Whether the search may put inputs into the outputs. A user's own outputs stay as they are."""
        return bool(self.feedthrough and self.inputs and self.equations is None)

    def bare_dynamics(self, order: int | None = None) -> Dynamics:
        """Return the states and outputs, without any term of a library.

        They are those of the user's equations, or else the signals and their derivatives up to this order.
        """
        if self.equations is not None:
            return self.equations.dynamics
        order = order or self.order or 1
        states = companion_states(self.names, self.signal_count, order, [u.name for u in self.inputs])
        return replace(Dynamics.from_library((), states, order), inputs=self.inputs)

    def equilibrium_of(self, state_count: int) -> Array | None:
        """Return the given equilibrium, filled up with zeros to this number of states."""
        if self.equilibrium is None:
            return None
        return np.pad(self.equilibrium, (0, state_count - len(self.equilibrium)))


def companion_states(
    names: Sequence[str], signal_count: int, order: int, taken: Sequence[str] = ()
) -> tuple[sympy.Symbol, ...]:
    """Return the states of the companion form: the signals, then their derivatives, and so on.

    States beyond the given `names` are called x_dot, x_ddot, …, but by no name that is `taken`.
    """
    names, state_count = list(names), order * signal_count
    for state in range(len(names), state_count):
        derivative_order, signal = divmod(state, signal_count)
        names.append(unused(names[signal] + _DERIVATIVE_SUFFIXES[derivative_order - 1], [*names, *taken]))
    return make_states(names, state_count)


@dataclass(frozen=True, eq=False)
class SearchTask:
    """What the search is given, and a cache for what it works out on the way.

    The search proceeds by moves, each of which proposes structures that differ a little from the best so far.
    """

    record: Record  # as much of the data as this search can afford to look at
    spec: Specification
    budget: Budget
    max_empirical_terms: float = math.inf  # a limit on the nonlinear terms that are no law of physics
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def term_limit(self, structure: Structure) -> int:
        """Return the largest number of active terms that the data can bear and the user allows."""
        spare_values = int(structure.is_used.sum()) - structure.initial_states.size
        # However short the record, each state may have a term, and there may be one more.
        supported = max(structure.model_set.state_count + 1, spare_values // MIN_VALUES_PER_COEFFICIENT)
        return min(supported, self.spec.max_terms or supported)

    def with_criterion_of(self, other: Record) -> "SearchTask":
        """Return this task, fitted by plain simulations if the `other` record is, with equal weight per run.

        It lets a model that was chosen on an excerpt be refitted to the whole record by the same criterion.
        """
        if not other.uses_output_error:
            return self
        # The errors of different runs are independent, so more runs count for more.
        effective = other.max_effective_samples * len(self.record.runs) / len(other.runs)
        record = replace(self.record, uses_output_error=True, max_effective_samples=effective)
        return self.cached(("output error", effective), lambda: replace(self, record=record))

    def cached(self, key: Hashable, make: Callable[[], _Cached]) -> _Cached:
        """Call `make` the first time that this key is asked for, and return that result ever after.

        Model sets and records compare by identity, so the search only recognises one that comes from here.
        """
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def is_first_time(self, key: Hashable) -> bool:
        """Note the key, and return True if it is new. That keeps a move from being repeated."""
        is_new = key not in self._cache
        self._cache[key] = None
        return is_new


# Model sets


def empty_model_set(
    bare: Dynamics, record: Record, states: Array, equilibrium: Array | None = None
) -> ModelSet:
    """Return a model set with the states and outputs of `bare`, and no library yet.

    `states` `(samples, states)` only give each number its natural magnitude, so a rough guess will do.
    """
    points = np.hstack([states, record.input_values(delays=np.zeros(len(bare.inputs)))])
    evenly = np.arange(0, len(points), 1 + len(points) // _TYPICAL_POINT_COUNT)
    # The extremes are kept too, so that the ranges are right.
    rows = np.unique(np.concatenate([evenly, points.argmin(axis=0), points.argmax(axis=0)]))
    return ModelSet(bare, points[rows], record.frequency, equilibrium=equilibrium)


def with_direct_inputs(model_set: ModelSet) -> ModelSet:
    """Make each input a term, which may also stand in the equations that define a derivative.

    That is the observability canonical form, in which x' = x_dot + b u gives the transfer function a zero.
    """
    dynamics = model_set.dynamics
    if not dynamics.inputs:
        return model_set
    absent = [u for u in dynamics.inputs if not any(term.has(u) for term in dynamics.terms)]
    terms = (*dynamics.terms, *absent)
    # The definitions become learned equations too, in which nothing but the inputs is allowed.
    definitions = [i for i, rate in enumerate(dynamics.known_part) if rate != 0]
    excluded_in_definitions = np.tile([term not in dynamics.inputs for term in terms], (len(definitions), 1))
    excluded_before = ~model_set.allowed.reshape(len(dynamics.learned), -1)
    excluded = np.vstack([excluded_in_definitions, np.pad(excluded_before, ((0, 0), (0, len(absent))))])
    return replace(
        model_set,
        dynamics=replace(dynamics, terms=terms, learned=(*definitions, *dynamics.learned)),
        excluded=excluded.astype(bool),
    )


def with_library(
    empty: ModelSet,
    record: Record,
    spec: Specification,
    centre: Array | None = None,
    *,
    fit_centre: bool = False,
    connect: Callable[[ModelSet], ModelSet] = with_direct_inputs,
) -> ModelSet:
    """Give an empty model set the user's library, or else the default one about `centre`.

    With `fit_centre`, the centre is estimated too. `connect` decides in which equations each term may stand.
    """
    bare = empty.dynamics
    if spec.library is None:
        model_set = default_model_set(empty, record, spec.labels, centre, fit_centre=fit_centre)
    else:
        terms = spec.library.terms(bare.variables)
        if spec.order is None:
            # The user could not name the hidden states that the data have called for.
            terms = tuple(dict.fromkeys([*terms, *bare.states[record.signal_count :]]))
        model_set = replace(empty, dynamics=replace(bare, terms=terms), description=repr(spec.library))
    return finish_model_set(connect(model_set), record, spec)


def finish_model_set(model_set: ModelSet, record: Record, spec: Specification) -> ModelSet:
    """Add what the user knows of the terms, and parameters for the feedthrough and the dead times.

    Every model set passes through here before a fit, so a library that is too large is refused here too.
    """
    model_set = _with_prior_knowledge(model_set, record, spec)
    if (count := int(model_set.allowed.sum())) > MAX_COEFFICIENTS:
        raise InputError(
            f"The library gives {count:,} coefficients, and fit takes {MAX_COEFFICIENTS:,}. "
            "Lower its degree, or list the terms that you expect."
        )
    if spec.may_feed_through:
        model_set = with_feedthrough(model_set, record)
    dynamics = model_set.dynamics
    if not dynamics.inputs:
        return model_set
    longest = _MAX_DELAY_IN_RUNS * record.inputs(record.holds[0]).duration
    max_change = _MAX_DELAY_CHANGE_IN_RADIANS / record.frequency
    delay = Parameter(guess=0.0, unit=max_change, low=0.0, high=longest, is_additive=True)
    parameters = (*model_set.parameters, *[delay] * len(dynamics.inputs))
    return replace(model_set, dynamics=with_delay_parameters(dynamics), parameters=parameters)


def _with_prior_knowledge(model_set: ModelSet, record: Record, spec: Specification) -> ModelSet:
    """Apply the terms that the user subtracted, `integrating`, and the bounds on coefficients."""
    if model_set.is_default and spec.bounds:
        terms = apart_from_bounds(model_set.dynamics, spec.bounds)
        model_set = replace(model_set, dynamics=replace(model_set.dynamics, terms=terms))
    dynamics = model_set.dynamics
    # Inputs and hidden states join a library unasked, but not if they were taken out of it.
    barred = spec.library.removed(dynamics.variables) if spec.library else set()
    if spec.integrating is True:
        # Nothing depends on a state that integrates, but for an end stop such as an overflow.
        x = dynamics.states[spec.integrator]
        barred |= {term for term in dynamics.terms if term.has(x) and not isinstance(term, Max)}
    if barred:
        is_barred = np.array([term in barred for term in dynamics.terms])
        model_set = _excluding(model_set, is_barred[dynamics.term_of])
    # A model of `flows` between the states conserves their sum. It comes to rest although nothing restores
    # that sum, so it is exempt.
    settles = spec.integrating is False and dynamics.flows is None
    if not (spec.bounds or settles):
        return model_set
    rules = rules_for(model_set, record, spec.bounds, settles=settles)
    return replace(_excluding(model_set, rules.forbidden), rules=rules)


def rules_for(
    model_set: ModelSet, record: Record, bounds: Bounds, *, settles: bool = False
) -> CoefficientRules:
    """Return the rules that impose these bounds, and with `settles` that the plant does not integrate."""
    # A slower decay would not show in a plot of the whole record.
    min_decay_rate = VISIBLE_SHARE / record.duration if settles else 0.0
    return CoefficientRules(
        model_set.dynamics,
        model_set.allowed,
        bounds,
        model_set.stands_for,
        min_decay_rate,
        model_set.frequency,
    )


def _excluding(model_set: ModelSet, coefficients: Mask) -> ModelSet:
    """Return the model set with these coefficients excluded too."""
    shape = len(model_set.dynamics.learned), len(model_set.dynamics.terms)
    return replace(model_set, excluded=(coefficients | ~model_set.allowed).reshape(shape))


def with_feedthrough(model_set: ModelSet, record: Record) -> ModelSet:
    """Add direct feedthrough: each signal becomes its state plus D u, within any limits of its sensor.

    The entries of D are new parameters, which come just before the dead times.
    """
    dynamics, outputs = model_set.dynamics, []
    taken = [symbol.name for symbol in (*dynamics.variables, *dynamics.parameters)]
    ranges = np.ptp(record.inputs(record.holds[0]).uncoarsened(record.input_times), axis=1)
    entries: dict[sympy.Symbol, Parameter] = {}
    for output, x, scale in zip(dynamics.outputs, dynamics.states, record.y_scale, strict=False):
        signal = x
        for u, width in zip(dynamics.inputs, ranges, strict=True):
            entry = sympy.Symbol(unused(f"{x.name}_per_{u.name}", [*taken, *map(str, entries)]))
            # An entry of this magnitude would give the signal its whole range.
            entries[entry] = Parameter(guess=0.0, unit=2 * scale / (width or 1.0), is_additive=True)
            signal += entry * u
        outputs.append(output.xreplace({x: signal}))
    first_delay = len(model_set.parameters) - len(dynamics.delay_indices)
    symbols, parameters = list(dynamics.parameters), list(model_set.parameters)
    symbols[first_delay:first_delay] = entries.keys()
    parameters[first_delay:first_delay] = entries.values()
    return replace(
        model_set,
        dynamics=replace(dynamics, outputs=tuple(outputs), parameters=tuple(symbols)),
        parameters=tuple(parameters),
        feedthrough_count=len(entries),
    )


def with_sensor_limits(bare: Dynamics, record: Record) -> Dynamics:
    """Clip each output at the limits where a driven record shows its signal to saturate.

    A limit of zero is not imposed, since friction or an empty tank explains a stop there.
    """
    if not record.is_driven:
        return bare
    outputs = []
    for output, y, count in zip(bare.outputs, record.y.T, record.reading_counts.T, strict=True):
        for side, clip in ((1, Min), (-1, Max)):
            # `saturation_level` finds an upper limit, or None. Negating y finds a lower one.
            if limit := saturation_level(side * y[count > 0]):
                output = clip(output, sympy.Float(side * limit))
        outputs.append(output)
    return replace(bare, outputs=tuple(outputs))


# First structures


def first_structure(
    model_set: ModelSet,
    record: Record,
    spec: Specification,
    initial_states: Array,
    delays: Array | None = None,
) -> Structure:
    """Return the structure that a fit starts from: all linear terms active but zero, and much process noise.

    The filter then follows the data, and the first Gauss-Newton update is a regression of the filtered rates,
    which needs no guess. `delays` are a guess at the dead times that the user left open.
    """
    is_unknown = np.isnan(spec.delays)
    delays = np.where(is_unknown, 0.0 if delays is None else delays, spec.delays)
    active_terms = () if model_set.is_grey_box else support_of(model_set.allowed & model_set.is_linear)
    min_noise = np.maximum(record.rounding_variance**0.5, RESOLUTION_SHARE * record.y_scale)
    noise = np.maximum(record.noise, min_noise)
    disturbances = (*sensor_noise(noise), *unknown_inputs(model_set, record, delays))
    structure = Structure(
        model_set, record, active_terms, model_set.guess, initial_states, disturbances, record.holds[0]
    )
    if spec.feedthrough is True:
        structure = structure.with_feedthrough(range(model_set.feedthrough_count))
    delayed_inputs = np.flatnonzero(is_unknown & (delays > 0)).tolist()
    return with_process_noise(structure.with_delays(delays, delayed_inputs), LARGE_PROCESS_NOISE_IN_SCALES)


def sensor_noise(deviations: Array) -> tuple[Disturbance, ...]:
    """Return white measurement noise with these standard deviations, one for each signal."""
    return tuple(SensorNoise(signal, deviation**2) for signal, deviation in enumerate(deviations.tolist()))


def unknown_inputs(model_set: ModelSet, record: Record, delays: Array) -> list[Disturbance]:
    """Return large process noise for the times at which the acting input was not logged, if there are any.

    That is in a gap of the log, and for one dead time at the start of a run. The noise keeps the fit from
    blaming the equations for what the input did then.
    """
    if not record.is_driven:
        return []
    on_each_state = (
        UnknownInput(i, model_set.scale[i] ** 2 * model_set.frequency, delay=float(delays.max()))
        for i in model_set.disturbed_states
    )
    return [each for each in on_each_state if each.shapes(record).any()]


def inheriting(first: Structure, best: Structure) -> Structure:
    """Give the first structure of a new model set what `best` has learned that does not depend on f.

    That is the sensors' disturbances, the outliers, the feedthrough and the hold. Without them the new model
    set would lose to `best` for reasons that have nothing to do with its terms.
    """
    sensors = [each for each in best.disturbances if not (each.is_load or each.may_be_model_error)]
    loads = [each for each in first.disturbances if each.is_load]
    p = first.p.copy()
    p[first.model_set.feedthrough_indices] = best.p[best.model_set.feedthrough_indices]
    return first.with_changes(
        p=p,
        feedthrough_entries=best.feedthrough_entries,
        disturbances=(*sensors, *loads),
        outliers=best.outliers,
        hold=best.hold,
    )


def signals_and_rates(record: Record, order: int) -> Array:
    """Return `(samples, order × signals)`: a rough guess at the states of the companion form.

    Second and third derivatives are too noisy to difference, and are taken to be those of a sine.
    """
    second = -(record.frequency**2) * (record.smooth - record.smooth.mean(axis=0))
    third = -(record.frequency**2) * record.slopes
    return np.hstack([record.smooth, record.slopes, second, third][:order])
