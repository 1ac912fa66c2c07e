"""What all moves need to propose a new form: its library, its dead times, and a first structure in it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy

from ..core.checks import MAX_COEFFICIENTS, Array, Mask
from ..core.dynamics import Dynamics, support_of
from ..core.names import unused
from ..core.symbolic import Max, Min
from ..errors import InputError
from .default_library import default_model_set
from .disturbances import Disturbance, SensorNoise, UnknownInput
from .estimation import with_process_noise
from .prior import Bounds, Rules, apart_from_bounds
from .record import VISIBLE_SHARE, Record
from .signals import RESOLUTION, upper_limit
from .specification import Specification
from .structure import ModelSet, Parameter, Structure

# A form keeps about this number of typical points.
_POINTS = 200
# A dead time moves by up to this many radians in one step, and stays within this share of a run.
_DELAY_STEP_IN_RADIANS = 0.5
_LONGEST_DELAY = 0.5

INITIAL_PROCESS_NOISE = 0.3
"""The share of its scale by which a state may be off after one radian, before anything is known of f."""


def empty_model_set(frame: Dynamics, record: Record, states: Array, equilibrium: Array | None) -> ModelSet:
    """Without a library. `states` `(nodes, states)` need only have about the right sizes."""
    points = np.hstack([states, record.input_values(np.zeros(len(frame.inputs)))])
    evenly = np.arange(0, len(points), 1 + len(points) // _POINTS)
    rows = np.unique(np.concatenate([evenly, points.argmin(axis=0), points.argmax(axis=0)]))
    return ModelSet(frame, points[rows], record.frequency, equilibrium=equilibrium)


def with_direct_inputs(model_set: ModelSet) -> ModelSet:
    """Each input is a term, and may also enter the equations that name a rate.

    That is the observability canonical form, in which x' = next + b u gives the response a zero.
    """
    dynamics = model_set.dynamics
    if not dynamics.inputs:
        return model_set
    absent = [u for u in dynamics.inputs if not any(term.has(u) for term in dynamics.terms)]
    terms = (*dynamics.terms, *absent)
    rates = [i for i, rate in enumerate(dynamics.known) if rate != 0]
    own = ~model_set.allowed.reshape(len(dynamics.learned), -1)
    direct = np.tile([term not in dynamics.inputs for term in terms], (len(rates), 1))
    return replace(
        model_set,
        dynamics=replace(dynamics, terms=terms, learned=(*rates, *dynamics.learned)),
        excluded=np.vstack([direct, np.pad(own, ((0, 0), (0, len(absent))))]).astype(bool),
    )


def with_library(
    bare: ModelSet,
    record: Record,
    spec: Specification,
    centre: Array | None = None,
    *,
    fit_centre: bool = False,
    connect: Callable[[ModelSet], ModelSet] = with_direct_inputs,
) -> ModelSet:
    """With the user's library, or else the default. `connect` says in which equations its terms stand."""
    frame = bare.dynamics
    if spec.library is None:
        model_set = default_model_set(bare, record, spec.labels, centre, fit_centre=fit_centre)
    else:
        terms = spec.library.terms(frame.variables)
        if spec.order is None:
            # The user could not name the hidden states that the data have called for.
            terms = tuple(dict.fromkeys([*terms, *frame.states[record.signals :]]))
        model_set = replace(bare, dynamics=replace(frame, terms=terms), description=repr(spec.library))
    return completed(connect(model_set), record, spec)


def completed(model_set: ModelSet, record: Record, spec: Specification) -> ModelSet:
    """With what the user knows of the terms, and with parameters for the feedthrough and the dead times."""
    model_set = _with_knowledge(model_set, record, spec)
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
    taken = [symbol.name for symbol in (*dynamics.variables, *dynamics.parameters)]
    symbols = [sympy.Symbol(unused(f"{u.name}_delay", taken)) for u in dynamics.inputs]
    longest = _LONGEST_DELAY * record.inputs(record.holds[0]).duration
    delay = Parameter(0.0, _DELAY_STEP_IN_RADIANS / record.frequency, 0.0, longest, is_additive=True)
    return replace(
        model_set,
        dynamics=replace(dynamics, parameters=(*dynamics.parameters, *symbols), has_delays=True),
        parameters=(*model_set.parameters, *[delay] * len(symbols)),
    )


def _with_knowledge(model_set: ModelSet, record: Record, spec: Specification) -> ModelSet:
    if model_set.is_default and spec.bounds:
        terms = apart_from_bounds(model_set.dynamics, spec.bounds)
        model_set = replace(model_set, dynamics=replace(model_set.dynamics, terms=terms))
    dynamics = model_set.dynamics
    # Inputs and hidden states join a library unasked, but not if they were taken out of it.
    barred = spec.library.removed(dynamics.variables) if spec.library else set()
    if spec.integrating is True:
        # Nothing depends on a state that integrates, but for a stop such as an overflow.
        x = dynamics.states[spec.integrator]
        barred |= {term for term in dynamics.terms if term.has(x) and not isinstance(term, Max)}
    if barred:
        model_set = _without(
            model_set, np.array([term in barred for term in dynamics.terms])[dynamics.term_of]
        )
    # Flows that conserve a sum come to rest although nothing pulls that sum back.
    settles = spec.integrating is False and dynamics.flows is None
    if not (spec.bounds or settles):
        return model_set
    rules = rules_for(model_set, record, spec.bounds, settles=settles)
    return replace(_without(model_set, rules.forbidden), rules=rules)


def rules_for(model_set: ModelSet, record: Record, bounds: Bounds, *, settles: bool = False) -> Rules:
    # A slower decay would not show in a plot of the whole record.
    least_pull = settles * VISIBLE_SHARE / record.duration
    return Rules(
        model_set.dynamics, model_set.allowed, bounds, model_set.stands_for, least_pull, model_set.frequency
    )


def _without(model_set: ModelSet, coefficients: Mask) -> ModelSet:
    shape = len(model_set.dynamics.learned), len(model_set.dynamics.terms)
    return replace(model_set, excluded=(coefficients | ~model_set.allowed).reshape(shape))


def with_feedthrough(model_set: ModelSet, record: Record) -> ModelSet:
    """Each signal is its state plus D u, within any limits of its sensor."""
    dynamics, outputs = model_set.dynamics, []
    taken = [symbol.name for symbol in (*dynamics.variables, *dynamics.parameters)]
    ranges = np.ptp(record.inputs(record.holds[0]).fine(record.input_times), axis=1)
    entries: dict[sympy.Symbol, Parameter] = {}
    for output, x, scale in zip(dynamics.outputs, dynamics.states, record.y_scale, strict=False):
        signal = x
        for u, width in zip(dynamics.inputs, ranges, strict=True):
            entry = sympy.Symbol(unused(f"{x.name}_per_{u.name}", [*taken, *map(str, entries)]))
            # An entry of this size would give the signal its whole range.
            entries[entry] = Parameter(0.0, 2 * scale / (width or 1.0), is_additive=True)
            signal += entry * u
        outputs.append(output.xreplace({x: signal}))
    end = len(model_set.parameters) - len(dynamics.delay_columns)
    symbols = (*dynamics.parameters[:end], *entries, *dynamics.parameters[end:])
    return replace(
        model_set,
        dynamics=replace(dynamics, outputs=tuple(outputs), parameters=symbols),
        parameters=(*model_set.parameters[:end], *entries.values(), *model_set.parameters[end:]),
        feedthrough_count=len(entries),
    )


def clipped(frame: Dynamics, record: Record) -> Dynamics:
    """With the limits at which driven signals are cut off. Friction or a root explains a stop at zero."""
    outputs = []
    for output, y, count in zip(frame.outputs, record.y.T, record.count.T, strict=True):
        for side, limited in ((1, Min), (-1, Max)):
            if record.is_driven and (limit := upper_limit(side * y[count > 0])):
                output = limited(output, sympy.Float(side * limit))
        outputs.append(output)
    return replace(frame, outputs=tuple(outputs))


def first_structure(
    model_set: ModelSet, record: Record, spec: Specification, starts: Array, delays: Array | None = None
) -> Structure:
    """All linear terms at zero, and process noise in their place.

    The first Gauss-Newton step from here is a regression of the filtered rates, which needs no guess.
    """
    given = spec.delays
    delays = np.where(np.isnan(given), 0.0 if delays is None else delays, given)
    active_terms = () if model_set.is_grey_box else support_of(model_set.allowed & model_set.is_linear)
    noise = np.maximum(record.noise, np.maximum(record.rounding_variance**0.5, RESOLUTION * record.y_scale))
    disturbances: list[Disturbance] = [SensorNoise(i, level**2) for i, level in enumerate(noise.tolist())]
    for i in model_set.disturbed_states if record.is_driven else ():
        unknown = UnknownInput(i, model_set.scale[i] ** 2 * model_set.frequency, delay=float(delays.max()))
        disturbances += [unknown] if unknown.shapes(record).any() else []
    structure = Structure(
        model_set, record, active_terms, model_set.guess, starts, tuple(disturbances), record.holds[0]
    )
    if spec.feedthrough is True:
        structure = structure.with_feedthrough(range(model_set.feedthrough_count))
    delayed = np.flatnonzero(np.isnan(given) & (delays > 0)).tolist()
    return with_process_noise(structure.with_delays(delays, delayed), INITIAL_PROCESS_NOISE)


def inheriting(first: Structure, best: Structure) -> Structure:
    """With what is known of the sensors, the feedthrough and the hold, which hold for any form of f."""
    sensors = [each for each in best.disturbances if not (each.is_load or each.may_be_model_error)]
    loads = [each for each in first.disturbances if each.is_load]
    p = first.p.copy()
    p[first.model_set.feedthrough_columns] = best.p[best.model_set.feedthrough_columns]
    return first.but(
        p=p,
        feedthrough_entries=best.feedthrough_entries,
        disturbances=(*sensors, *loads),
        outliers=best.outliers,
        hold=best.hold,
    )


def signals_and_rates(record: Record, order: int) -> Array:
    """`(nodes, order × signals)`. Higher rates are too noisy to difference, and are taken as a sine's."""
    bends = -(record.frequency**2) * (record.smooth - record.smooth.mean(axis=0))
    return np.hstack([record.smooth, record.slopes, bends, -(record.frequency**2) * record.slopes][:order])
