"""How often `validate` passes a right model and fails a wrong one, and how often `band` holds the truth."""

from dataclasses import dataclass

import numpy as np
import sympy

import lyapsr
from lyapsr.report import Report
from lyapsr.systems import System
from tests.reference.plant_families import FAMILIES, Plant
from tests.reference.random_plants import (
    Sensor,
    closed_loop_run,
    open_loop_input,
    open_loop_run,
    process_noise,
    sensor_errors,
)

from .harness import on_all_cores, table

# These seeds are for the page alone. Developing on them would make its figures too good.
REPORT_SEEDS = range(30_000, 30_048)
NOISES = {
    "White noise": (),
    "Coloured noise": ("coloured noise",),
    "Process noise": ("process noise",),
    "Feedback": ("feedback",),
    "Hum": ("hum",),
}


@dataclass(frozen=True)
class Kind:
    """A family of plants, and the arguments of a right and a wrong fit."""

    family: str
    right: dict
    wrong: dict
    lacks: str
    driven: bool = True


def terms(*library, order=1, **others):
    return {"library": list(library), "order": order, "delay": 0, **others}


LAG = terms("1", "x", "u")
SECOND_ORDER = terms("1", "x", "x_dot", "u", order=2)
KINDS = {
    "Two lags": Kind("two lags", SECOND_ORDER, LAG, "a state"),
    "Tank": Kind("tank", terms("sqrt(x)", "u"), LAG, "a term"),
    "Reactor": Kind("reactor", terms("x**2", "u", "x*u"), terms("1", "x", "u", "x*u"), "a term"),
    "Dead time": Kind("dead time", terms("x", "u", delay="auto"), LAG, "a dead time"),
    "Free pendulum": Kind(
        "pendulum",
        {"library": ["sin(x)", "x_dot"], "order": 2},
        {"library": ["x", "x_dot"], "order": 2},
        "a term",
        driven=False,
    ),
    "Free two lags": Kind(
        "two lags",
        {"library": ["x", "x_dot"], "order": 2},
        {"library": ["1", "x"], "order": 1},
        "a state",
        driven=False,
    ),
}
# The controller of the generator suits neither a dead time nor a free plant.
CAN_HAVE_FEEDBACK = ("Two lags", "Tank", "Reactor")


@dataclass(frozen=True)
class Experiment:
    """Two records of one plant under the same noise, as `(y, u)` at a step of one."""

    plant: Plant
    fitted: tuple
    other: tuple
    noise: float  # the root mean square of all that the records hold besides the plant's response


def kind_of(noise, seed):
    names = CAN_HAVE_FEEDBACK if noise == "Feedback" else list(KINDS)
    return names[seed % len(names)]


def experiment(noise, seed):
    kind, flaws = KINDS[kind_of(noise, seed)], NOISES[noise]
    random = np.random.default_rng([seed, list(NOISES).index(noise)])
    samples = int(random.integers(300, 601))
    plant = FAMILIES[kind.family](random, samples, kind.driven)
    sensor = Sensor(float(np.exp(random.uniform(np.log(0.005), np.log(0.03)))), random.uniform(4, 12))
    # Both records are halves of one log, so that their noise is of one kind and size.
    if "feedback" in flaws:
        run = closed_loop_run(random, plant, 2 * samples, flaws, sensor)
        y, u = run.y + run.sensor_errors, run.u
    elif kind.driven:
        run = open_loop_run(random, plant, 2 * samples, flaws)
        y, u = run.y + sensor_errors(random, run.y, run.y, flaws, sensor, True), run.u
    else:
        (y, clean), u = two_releases(random, plant, samples, flaws), None
        y = y + sensor_errors(random, y, y, flaws, sensor, False)
    if kind.driven:
        clean = plant.respond(plant.rest(np.mean(plant.input_range) if "feedback" in flaws else u[0]), u)
    halves = [(y[rows], None if u is None else u[rows]) for rows in (slice(samples), slice(samples, None))]
    return Experiment(plant, *halves, root_mean_square(y - clean))


def root_mean_square(values):
    return float(np.sqrt(np.mean(values**2)))


def two_releases(random, plant, samples, flaws):
    """With any process noise, and without."""
    start, rest = np.array(plant.start), np.zeros(samples)
    pushes = process_noise(random, plant, start, rest, flaws)
    other_pushes = pushes.std() * random.standard_normal(samples)
    other_start = start * random.uniform(0.6, 1.0)
    disturbed = np.vstack(
        [plant.respond(start, rest, pushes), plant.respond(other_start, rest, other_pushes)]
    )
    return disturbed, np.vstack([plant.respond(start, rest), plant.respond(other_start, rest)])


def true_model(kind, plant):
    """The plant's equations as a model built by hand, which has no error bars and no fitted noise."""
    names = ["a", "b"][: len(plant.start)]
    states = System(names, names).states
    inputs = System(["u"], ["a"], inputs=["u"]).inputs if kind.driven else ()
    u = inputs[0] if inputs else 0
    # The generator's functions take numbers only, so a nonlinear term is read off and written anew.
    if kind.family == "tank":
        rates = [plant.rate([0.0], 1.0)[0] * (u - states[0] ** sympy.S.Half)]
    elif kind.family == "pendulum":
        frequency, damping = plant.rate([0.0, 1.0], 0.0)
        rates = [frequency * states[1], damping * states[1] - frequency * sympy.sin(states[0])]
    else:
        rates = plant.rate(states, u)
    return lyapsr.Model(
        states,
        tuple(map(sympy.expand, rates)),
        None,
        None,
        None,
        Report("by hand", "given"),
        order=len(states),
        outputs=tuple(states[k] for k in plant.measured),
        inputs=inputs,
        hold="step" if inputs else None,
        delays=(plant.dead_time,) * len(inputs),
    )


def fit(record, options):
    y, u = record
    driven = {} if u is None else {"u": u, "hold": "step"}
    return lyapsr.fit(y, 1.0, names=["x"], constrain=False, find_release=False, **driven, **options)


def passes(model, record):
    y, u = record
    return model.validate(y, 1.0, u=u).passed


def true_response(kind, plant, samples, seed):
    """`(y, u)` without noise, for a new input from rest, or for a new release from rest."""
    random = np.random.default_rng([seed, len(NOISES)])
    if kind.driven:
        u = open_loop_input(random, plant, samples)
        truth = plant.respond(plant.rest(u[0]), u)
    else:
        u, start = None, 0.8 * plant.start[0] * np.ones(2)
        if kind.family == "pendulum":
            start[1] = 0.0
        truth = plant.respond(start, np.zeros(samples))
    return truth, u


def share_in_band(model, truth, u):
    """Of the times after the first, at which the state is given."""
    low, high = model.band(truth[0], np.arange(len(truth)), u=u)
    return float(np.mean(((low <= truth) & (truth <= high))[1:]))


def measure(noise, seed):
    kind, records = KINDS[kind_of(noise, seed)], experiment(noise, seed)
    result = {"noise": noise, "kind": kind_of(noise, seed)}
    truth, u = true_response(kind, records.plant, len(records.other[0]), seed)
    result["true"] = passes(true_model(kind, records.plant), records.other)
    # A refusal to fit counts against the right model, and leaves no wrong one to judge.
    try:
        right = fit(records.fitted, kind.right)
        result["right"] = passes(right, records.other)
        result["band"] = share_in_band(right, truth, u)
    except lyapsr.LyapSRError:
        result.update(right=False, band=0.0)
    try:
        wrong = fit(records.fitted, kind.wrong)
        result["wrong"] = not passes(wrong, records.other)
        error = wrong.observe(wrong.simulate(truth[0], np.arange(len(truth)), u)) - truth
        result["is_needed"] = not root_mean_square(error) <= records.noise
    except lyapsr.LyapSRError:
        result.update(wrong=None, is_needed=False)
    return result


def rate(results, key):
    values = [result[key] for result in results if result[key] is not None]
    return f"{np.mean(values):.0%} of {len(values)}" if values else "none"


def row(name, results):
    needed = [result for result in results if result["is_needed"]]
    band = np.mean([result["band"] for result in results])
    passing = [rate(results, "true"), rate(results, "right")]
    return [name, *passing, rate(needed, "wrong"), rate(results, "wrong"), f"{band:.1%}"]


def run(quick=False):
    seeds = range(2) if quick else REPORT_SEEDS
    results = on_all_cores(measure, [(noise, seed) for noise in NOISES for seed in seeds])
    headers = [
        "True model passes",
        "Right fit passes",
        "Wrong fit fails, where needed",
        "Wrong fit fails, all",
        "Times within the band",
    ]
    by_noise = [row(noise, [each for each in results if each["noise"] == noise]) for noise in NOISES]
    by_kind = [
        row(f"{name}, without {kind.lacks}", own)
        for name, kind in KINDS.items()
        if (own := [each for each in results if each["kind"] == name])
    ]
    return f"""# Validation and the band

How often [`validate`](../validation.md) passes a right model and fails a wrong one, and how often the 95%
`band` holds the true response. Each case is a random plant of [the scoreboard](scoreboard.md), with two
records of 300 to 600 samples and sensor noise of 0.5 to 3%. Models are fitted to the first record, and
validated on the second.

- The **true model** is the plant's own equations, built by hand. Its noise is estimated from the record.
- The **right fit** has the plant's terms as its library.
- The **wrong fit** lacks a state, a term or the dead time, and may make up for that with any disturbance.
- What it lacks is **needed** where its response to a new input or release errs by more than all the noise and
  disturbances in the records, both as a root mean square.
- The **band** is the right fit's, against the plant's response without noise to a new input or release. The
  share of the times is the mean over the cases.

{table(["Noise", *headers], [*by_noise, row("All", results)])}

{table(["Plant, and its wrong fit", *headers], by_kind)}

Under feedback, a PI controller works against a load that is not measured. That load hides a mild
nonlinearity. The seeds are {seeds[0]} to {seeds[-1]}.
"""
