"""A fit and its figures for every record in the folder that LYAPSR_DATA names."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy

import lyapsr
from tests.reference import driven_records
from tests.reference.verdicts import behaviour, is_two_lags

from . import measured

# Janot, Gautier and Brunot give q'' = 0.3696 u - 2.14 q' - 0.2144 sign(q') + 0.033.
EMPS_CONSTANTS = {"gain": 0.3696, "viscous friction": 2.14, "dry friction": 0.2144}
# The share of the acceleration that other terms may make up in a model that still counts as such a mass.
EMPS_MAX_OTHER_TERMS = 0.02


@dataclass(frozen=True)
class Score:
    """`meets_goal` is None for a record that has only reference values to compare with."""

    model: lyapsr.Model | None
    figures: dict
    reference: str
    meets_goal: bool | None = None


def free_decay(case, folder):
    model, values = case(folder)
    names, references = zip(*measured.FIGURES[case], strict=True)
    figures = {name: float(value) for name, value in zip(names, values, strict=True)}
    return Score(model, figures, "; ".join(reference or "none" for reference in references))


def flag(folder):
    reference = "A limit cycle, so a refusal"
    try:
        model = measured.flag(folder)
    except lyapsr.NotStableError:
        return Score(None, {"refused": True}, reference, True)
    return Score(model, {"refused": False}, reference, False)


def errors_on_tests(record, model):
    errors = record.errors(model)
    if len(errors) == 1:
        return {f"error, {record.unit}": errors[0]}
    return {f"error {number}, {record.unit}": error for number, error in enumerate(errors, start=1)}


def driven(load, reference, folder, system=None):
    record = load(folder)
    model = record.fit(system=system)
    return Score(model, errors_on_tests(record, model), reference)


def unbalanced_disc(folder):
    record = driven_records.unbalanced_disc(folder)
    model = record.fit()
    figures = errors_on_tests(record, model)
    meets_goal = figures["error, rad"] <= 0.042 and len(model.states) == 2
    return Score(model, figures, "0.037. Goal: 0.042, in two states", meets_goal)


def heater_runs(folder):
    record = driven_records.heater_runs(folder)
    model = record.fit()
    figures = errors_on_tests(record, model)
    figures["two lags"] = is_two_lags(model)
    meets_goal = figures["error, °C"] <= 5 and figures["two lags"]
    return Score(model, figures, "3.6. Goal: 5, with two lags", meets_goal)


def emps(folder):
    record = driven_records.emps(folder)
    model = record.fit()
    figures = errors_on_tests(record, model) | carriage_constants(model, record)
    figures["bound"] = model.output_bounds is not None
    is_near = all(abs(figures[name] / value - 1) <= 0.1 for name, value in EMPS_CONSTANTS.items())
    meets_goal = is_near and figures["other terms"] <= EMPS_MAX_OTHER_TERMS and not figures["bound"]
    reference = "8.4; 0.3696; 2.14; 0.2144; 0.033. Goal: the gain and frictions within 10%, and no bound"
    return Score(model, figures, reference, meets_goal)


def carriage_constants(model, record):
    """The constants of the mass with friction that is nearest to the model, however that is written.

    They are NaN unless the model has two states, and its output is the first.
    """
    names = [*EMPS_CONSTANTS, "offset", "other terms"]
    if len(model.states) != 2 or tuple(model.outputs) != tuple(model.states[:1]):
        return dict.fromkeys(names, np.nan)
    random = np.random.default_rng(0)
    low, high = np.transpose(model.report.extent)
    states = random.uniform(low, high, (2000, 2))
    u = random.choice(record.train[0][1], len(states))
    rates = model.predict(states, u[:, None])
    velocity = rates[:, 0]
    # The second state need not be the velocity itself, so the velocity is differenced along the motion.
    instant = 1e-3 * record.step
    acceleration = (model.predict(states + instant * rates, u[:, None])[:, 0] - velocity) / instant
    terms = np.column_stack([u, -velocity, -np.sign(velocity), np.ones(len(u))])
    constants = np.linalg.lstsq(terms, acceleration, rcond=None)[0]
    other_terms = np.std(acceleration - terms @ constants) / acceleration.std()
    return dict(zip(names, map(float, [*constants, other_terms]), strict=True))


def in_sample(model, y, t, u):
    """The states of a free simulation from the best start, and its RMS error over the output's deviation."""
    states = model.simulate(model.initial_state(y, t, u=u), t, u=u)
    if not np.isfinite(states).all():
        return states, np.inf
    outputs = driven_records.observe(model, states, u)
    return states, float(np.sqrt(np.mean((outputs[:, 0] - y) ** 2)) / y.std())


def battery(folder):
    y, t, u = driven_records.battery(folder)
    model = lyapsr.fit(y, t, u=u, feedthrough="auto")
    _, error = in_sample(model, y, t, u)
    [[resistance]] = model.linearize(pade=0).D
    figures = {"error in sample": error, "series resistance, Ω": float(resistance)}
    return Score(
        model, figures, "0.087. Goal: 0.09, with a series resistance", error <= 0.09 and resistance > 0
    )


def house(folder):
    """The fit is given the wild last sample, but the error leaves it out."""
    y, t, u = driven_records.house(folder)
    model = lyapsr.fit(y, t, u=u)
    y, t, u = y[:-1], t[:-1], u[:-1]
    states, error = in_sample(model, y, t, u)
    linear = is_linear(model)
    settles = behaviour(model, states, t, u) == "settles"
    figures = {"error in sample": error, "linear": linear, "settles": settles}
    return Score(model, figures, "0.038. Goal: linear, and it settles", linear and settles)


def is_linear(model):
    variables = (*model.states, *model.inputs)
    for expression in (*model.f, *model.outputs):
        polynomial = sympy.sympify(expression).as_poly(*variables)
        if polynomial is None or polynomial.total_degree() > 1:
            return False
    return True


SCORES = {case.__name__: partial(free_decay, case) for case in measured.FIGURES} | {
    "flag": flag,
    "silverbox": partial(driven, driven_records.silverbox, "Best: 0.289; 0.334; 0.257"),
    "cascaded_tanks": partial(driven, driven_records.cascaded_tanks, "Linear: 0.697. Best: 0.221"),
    "cascaded_tanks_system": partial(
        driven, driven_records.cascaded_tanks, "Best: 0.221", system=driven_records.TANKS
    ),
    "electric_drives": partial(driven, driven_records.electric_drives, "Linear: 0.433; 0.179"),
    "electric_drives_system": partial(
        driven, driven_records.electric_drives, "Best: 0.062; 0.047", system=driven_records.DRIVES
    ),
    "heater": partial(driven, driven_records.heater, "None, and the error is in sample"),
    "unbalanced_disc": unbalanced_disc,
    "emps": emps,
    "heater_runs": heater_runs,
    "battery": battery,
    "house": house,
}
