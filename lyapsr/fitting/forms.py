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
from .disturbances import Disturbance, SensorNoise, UnknownInput
from .estimation import loosened
from .laws import default_form
from .record import VISIBLE_SHARE, Record
from .rules import Bounds, Rules, apart_from_bounds
from .signals import RESOLUTION, upper_limit
from .specification import Specification
from .structure import Form, Parameter, Structure

# A form keeps about this number of typical points.
_POINTS = 200
# A dead time moves by up to this many radians in one step, and stays within this share of a run.
_DELAY_STEP_IN_RADIANS = 0.5
_LONGEST_DELAY = 0.5

ROUGH = 0.3
"""The share of its scale by which a state may be off after one radian, before anything is known of f."""


def bare_form(frame: Dynamics, record: Record, states: Array, equilibrium: Array | None) -> Form:
    """Without a library. `states` `(nodes, states)` need only have about the right sizes."""
    points = np.hstack([states, record.input_values(np.zeros(len(frame.inputs)))])
    evenly = np.arange(0, len(points), 1 + len(points) // _POINTS)
    rows = np.unique(np.concatenate([evenly, points.argmin(axis=0), points.argmax(axis=0)]))
    return Form(frame, points[rows], record.frequency, equilibrium=equilibrium)


def with_direct_inputs(form: Form) -> Form:
    """Each input is a term, and may also enter the equations that name a rate.

    That is the observability canonical form, in which x' = next + b u gives the response a zero.
    """
    dynamics = form.dynamics
    if not dynamics.inputs:
        return form
    absent = [u for u in dynamics.inputs if not any(term.has(u) for term in dynamics.terms)]
    terms = (*dynamics.terms, *absent)
    rates = [i for i, rate in enumerate(dynamics.known) if rate != 0]
    own = ~form.allowed.reshape(len(dynamics.learned), -1)
    direct = np.tile([term not in dynamics.inputs for term in terms], (len(rates), 1))
    return replace(
        form,
        dynamics=replace(dynamics, terms=terms, learned=(*rates, *dynamics.learned)),
        excluded=np.vstack([direct, np.pad(own, ((0, 0), (0, len(absent))))]).astype(bool),
    )


def with_library(
    bare: Form,
    record: Record,
    wanted: Specification,
    centre: Array | None = None,
    *,
    fit_centre: bool = False,
    connect: Callable[[Form], Form] = with_direct_inputs,
) -> Form:
    """With the user's library, or else the default. `connect` says in which equations its terms stand."""
    frame = bare.dynamics
    if wanted.library is None:
        form = default_form(bare, record, wanted.labels, centre, fit_centre=fit_centre)
    else:
        terms = wanted.library.terms(frame.variables)
        if wanted.order is None:
            # The user could not name the hidden states that the data have called for.
            terms = tuple(dict.fromkeys([*terms, *frame.states[record.signals :]]))
        form = replace(bare, dynamics=replace(frame, terms=terms), description=repr(wanted.library))
    return completed(connect(form), record, wanted)


def completed(form: Form, record: Record, wanted: Specification) -> Form:
    """With what the user knows of the terms, and with parameters for the feedthrough and the dead times."""
    form = _with_knowledge(form, record, wanted)
    if (count := int(form.allowed.sum())) > MAX_COEFFICIENTS:
        raise InputError(
            f"The library gives {count:,} coefficients, and fit takes {MAX_COEFFICIENTS:,}. "
            "Lower its degree, or list the terms that you expect."
        )
    if wanted.may_feed_through:
        form = with_feedthrough(form, record)
    dynamics = form.dynamics
    if not dynamics.inputs:
        return form
    taken = [symbol.name for symbol in (*dynamics.variables, *dynamics.parameters)]
    symbols = [sympy.Symbol(unused(f"{u.name}_delay", taken)) for u in dynamics.inputs]
    longest = _LONGEST_DELAY * record.inputs(record.holds[0]).duration
    delay = Parameter(0.0, _DELAY_STEP_IN_RADIANS / record.frequency, 0.0, longest, is_additive=True)
    return replace(
        form,
        dynamics=replace(dynamics, parameters=(*dynamics.parameters, *symbols), has_delays=True),
        parameters=(*form.parameters, *[delay] * len(symbols)),
    )


def _with_knowledge(form: Form, record: Record, wanted: Specification) -> Form:
    if form.is_default and wanted.bounds:
        terms = apart_from_bounds(form.dynamics, wanted.bounds)
        form = replace(form, dynamics=replace(form.dynamics, terms=terms))
    dynamics = form.dynamics
    # Inputs and hidden states join a library unasked, but not if they were taken out of it.
    barred = wanted.library.removed(dynamics.variables) if wanted.library else set()
    if wanted.integrating is True:
        # Nothing depends on a state that integrates, but for a stop such as an overflow.
        x = dynamics.states[wanted.integrator]
        barred |= {term for term in dynamics.terms if term.has(x) and not isinstance(term, Max)}
    if barred:
        form = _without(form, np.array([term in barred for term in dynamics.terms])[dynamics.term_of])
    # Flows that conserve a sum come to rest although nothing pulls that sum back.
    settles = wanted.integrating is False and dynamics.flows is None
    if not (wanted.bounds or settles):
        return form
    rules = rules_for(form, record, wanted.bounds, settles=settles)
    return replace(_without(form, rules.forbidden), rules=rules)


def rules_for(form: Form, record: Record, bounds: Bounds, *, settles: bool = False) -> Rules:
    # A slower decay would not show in a plot of the whole record.
    least_pull = settles * VISIBLE_SHARE / record.duration
    return Rules(form.dynamics, form.allowed, bounds, form.stands_for, least_pull, form.frequency)


def _without(form: Form, coefficients: Mask) -> Form:
    shape = len(form.dynamics.learned), len(form.dynamics.terms)
    return replace(form, excluded=(coefficients | ~form.allowed).reshape(shape))


def with_feedthrough(form: Form, record: Record) -> Form:
    """Each signal is its state plus D u, within any limits of its sensor."""
    dynamics, outputs = form.dynamics, []
    taken = [symbol.name for symbol in (*dynamics.variables, *dynamics.parameters)]
    ranges = np.ptp(record.inputs(record.holds[0]).fine(record.axis), axis=1)
    entries: dict[sympy.Symbol, Parameter] = {}
    for output, x, scale in zip(dynamics.outputs, dynamics.states, record.y_scale, strict=False):
        signal = x
        for u, width in zip(dynamics.inputs, ranges, strict=True):
            entry = sympy.Symbol(unused(f"{x.name}_per_{u.name}", [*taken, *map(str, entries)]))
            # An entry of this size would give the signal its whole range.
            entries[entry] = Parameter(0.0, 2 * scale / (width or 1.0), is_additive=True)
            signal += entry * u
        outputs.append(output.xreplace({x: signal}))
    end = len(form.parameters) - len(dynamics.delay_columns)
    symbols = (*dynamics.parameters[:end], *entries, *dynamics.parameters[end:])
    return replace(
        form,
        dynamics=replace(dynamics, outputs=tuple(outputs), parameters=symbols),
        parameters=(*form.parameters[:end], *entries.values(), *form.parameters[end:]),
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
    form: Form, record: Record, wanted: Specification, starts: Array, delays: Array | None = None
) -> Structure:
    """All linear terms at zero, and process noise in their place.

    The first Gauss-Newton step from here is a regression of the filtered rates, which needs no guess.
    """
    given = wanted.delays
    delays = np.where(np.isnan(given), 0.0 if delays is None else delays, given)
    support = () if form.is_given else support_of(form.allowed & form.is_linear)
    noise = np.maximum(record.noise, np.maximum(record.rounding_variance**0.5, RESOLUTION * record.y_scale))
    disturbances: list[Disturbance] = [SensorNoise(i, level**2) for i, level in enumerate(noise.tolist())]
    for i in form.loaded if record.is_driven else ():
        unknown = UnknownInput(i, form.scale[i] ** 2 * form.frequency, delay=float(delays.max()))
        disturbances += [unknown] if unknown.shapes(record).any() else []
    structure = Structure(form, record, support, form.guess, starts, tuple(disturbances), record.holds[0])
    if wanted.feedthrough is True:
        structure = structure.with_feedthrough(range(form.feedthrough_count))
    delayed = np.flatnonzero(np.isnan(given) & (delays > 0)).tolist()
    return loosened(structure.with_delays(delays, delayed), ROUGH)


def inheriting(first: Structure, best: Structure) -> Structure:
    """With what is known of the sensors, the feedthrough and the hold, which hold for any form of f."""
    sensors = [each for each in best.disturbances if not (each.is_load or each.may_be_model_error)]
    loads = [each for each in first.disturbances if each.is_load]
    p = first.p.copy()
    p[first.form.feedthrough_columns] = best.p[best.form.feedthrough_columns]
    return first.but(
        p=p, fed=best.fed, disturbances=(*sensors, *loads), outliers=best.outliers, hold=best.hold
    )


def signals_and_rates(record: Record, order: int) -> Array:
    """`(nodes, order × signals)`. Higher rates are too noisy to difference, and are taken as a sine's."""
    bends = -(record.frequency**2) * (record.smooth - record.smooth.mean(axis=0))
    return np.hstack([record.smooth, record.slopes, bends, -(record.frequency**2) * record.slopes][:order])
