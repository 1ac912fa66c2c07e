"""`feedback`: PI loops on measured plants, random loops against a simulation, and two published regions."""

import os
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy
from scipy import stats
from scipy.optimize import brentq

import lyapsr
from lyapsr.core.exact_numbers import rounded
from lyapsr.core.expressions import numeric
from lyapsr.core.parsing import parse
from lyapsr.proof.check.region import wide_target
from lyapsr.report import Covariance, Report
from lyapsr.systems import System, system_dynamics
from tests.reference import driven_records as records

from .harness import Unavailable, on_all_cores, table

TORRICELLI = System(
    ["b*u - a*sqrt(h1)", "a*sqrt(h1) - c*sqrt(h2)"],
    ["h1", "h2"],
    inputs=["u"],
    outputs=["min(h2, 10)"],
    parameters={"a": 0.05, "b": 0.04, "c": 0.05},
)
# The record, the options of its fit, the gain, the integral time, the set point and the limits.
MEASURED = {
    "Heater": (records.heater, {}, 4, 125, 50, (0, 100)),
    "Cascaded tanks, by Torricelli's law": (
        records.cascaded_tanks,
        {"system": TORRICELLI, "hold": "step", "delay": 0},
        0.25,
        160,
        5,
        (0.4, 6.4),
    ),
    "Cascaded tanks, with no settings": (records.cascaded_tanks, {}, 0.15, 200, 5, (0.4, 6.4)),
}
# The plant, the state feedback, its limit, the box, and the published area.
PUBLISHED = {
    "Path tracking": (
        System(["2*sin(e)", "2*u - cos(e)/(5 - sin(e))"], ["d", "e"], inputs=["u"]),
        "0.1 - 0.5*d - 2*e",
        0.84,
        [(-10, 10), (-10, 10)],
        122,
    ),
    "Upright pendulum": (
        System(["w", "19.62*sin(q) - 8*w/3 + 80*u/3"], ["q", "w"], inputs=["u"]),
        "-4*q - 1.5*w",
        0.75,
        [(-19.2, 19.2), (-64.8, 64.8)],
        1169,
    ),
}
# Plants whose output x rests at 1 under u = 1, if a = b. Each has a typical time scale of 1/a.
FAMILIES = {
    "Lag": (["b*u - a*x"], "x"),
    "Tank": (["b*u - a*sqrt(x)"], "x"),
    "Radiator": (["b*u - a*x**3"], "x"),
    "Level": (["b*u - a"], "x"),
    "Unstable": (["b*u + a*(x - 3)/2"], "x"),
    "Two lags": (["3*a*(w - x)", "b*u - a*w"], "x w"),
}
# Each kind of dead time is drawn from a range, as a share of the loop's delay margin.
DEAD_TIMES = {
    "None": (0.0, 0.0),
    "Up to 0.25 of the delay margin": (0.02, 0.25),
    "0.25 to 1 of it": (0.25, 1.0),
    "1 to 2 times it, so unstable": (1.02, 2.0),
}
DIRECT = "Half of the unstable ones, passed to `region_of_attraction`"
PLANTED = "Planted: proved for a short one, simulated with 1.5 times the margin"
# Of every ten loops, the kinds of their dead times.
KINDS = (0, 1, 3, 0, 1, 2, 0, 1, 3, 1)
# An attack has this number of starts, and lasts this number of the loop's slowest time constants.
STARTS, DURATION_IN_TIME_CONSTANTS = 60, 30
# Its step is at most this share of the fastest time constant, and it takes at least this number of steps.
STEP_SHARE, MIN_STEPS = 0.05, 1_500
# A load switches this number of times.
SWITCHES = 40
# Without a target, an attack must end within this share of the region's width from the equilibrium.
CONVERGED_SHARE = 1e-3
# A planted violation has this multiple of the delay margin as its true dead time.
PLANTED_SHARE = 1.5


@dataclass(frozen=True)
class PI:
    gain: float
    integral_time: float
    setpoint: float
    limits: tuple

    def around(self, plant, **options):
        controller = ([self.gain, self.gain / self.integral_time], [1, 0])
        return lyapsr.feedback(
            plant, controller, setpoint=self.setpoint, limits=self.limits, time_limit=None, **options
        )


class Outcome(NamedTuple):
    label: str
    is_proved: bool
    has_failed: bool  # in the attack
    width: float  # of the bounds on the output
    seconds: float


def cpu_timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def edge_of(region, rng):
    """States just inside the region's edge, on random rays from its equilibrium."""
    rays = rng.standard_normal((STARTS, len(region.states))) * np.ptp(region.box, axis=1)
    rays *= 2 / np.abs(rays / np.ptp(region.box, axis=1)).max(axis=1, keepdims=True)
    inside, outside = np.zeros((STARTS, 1)), np.ones((STARTS, 1))
    for _ in range(20):
        middle = (inside + outside) / 2
        is_inside = region.contains(region.equilibrium + middle * rays)[:, None]
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return region.equilibrium + 0.995 * inside * rays


def drawn_numbers(plant, region, rng):
    """For each start, the fitted numbers by name: on the surface of the region's ellipsoid, if it has one."""
    covariance = plant.report.covariance
    values = np.tile(covariance.values, (STARTS, 1))
    if region.confidence is not None:
        count = len(covariance.names)
        radius = np.sqrt(count * stats.f.ppf(region.confidence, count, covariance.freedom))
        rays = rng.standard_normal(values.shape)
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        values += radius * rays @ np.linalg.cholesky(covariance.matrix).T
    return dict(zip(covariance.names, values.T, strict=True))


def simulated(plant, pi, region, step, steps, rng):
    """The loop's states `(times, starts, states)` from the region's edge, by equations of its own.

    Heun's method steps the plant and a textbook PI controller, with the dead time between them.
    """
    numbers = drawn_numbers(plant, region, rng)
    symbols = [*plant.states, *plant.inputs, *map(sympy.Symbol, numbers)]
    texts = [*plant.report.covariance.f, plant.report.covariance_outputs[0]]
    sides, fitted = (
        numeric([parse(text, symbols) for text in texts], symbols),
        np.transpose([*numbers.values()]),
    )
    lags = np.maximum(numbers.get("u_delay", np.full(STARTS, plant.delays[0])), 0) / step
    start = edge_of(region, rng)
    x, z, load = start[:, :-1], start[:, -1], np.zeros((STARTS, len(plant.inputs) - 1))
    commands, integrals = np.zeros((2, steps + 1, STARTS))

    def rates_and_output(x, u):
        return sides(np.column_stack([x, u, load, fitted]))

    def command(x, z):
        error = pi.setpoint - rates_and_output(x, np.zeros(STARTS))[:, -1]
        return np.clip(z + pi.gain * error, *pi.limits)

    def delayed(history, k):
        place, everyone = np.maximum(k - lags, 0), np.arange(STARTS)
        before, after = (
            history[np.floor(place).astype(int), everyone],
            history[np.ceil(place).astype(int), everyone],
        )
        return before + place % 1 * (after - before)

    path = []
    for k in range(steps):
        if load.size and k % (steps // SWITCHES) == 0:
            load = rng.choice(region.uncertain[plant.inputs[1].name], load.shape)
        commands[k], integrals[k] = command(x, z), z
        path.append(np.column_stack([x, delayed(integrals, k)]))
        # The controller is switched on at time 0, and the plant rests until the first command arrives.
        plant_step = step * np.clip(k + 1 - lags, 0, 1)[:, None]
        x_rate, z_rate = (
            rates_and_output(x, delayed(commands, k))[:, :-1],
            (commands[k] - z) / pi.integral_time,
        )
        x_next, z_next = x + plant_step * x_rate, z + step * z_rate
        commands[k + 1] = command(x_next, z_next)
        x = x + plant_step * (x_rate + rates_and_output(x_next, delayed(commands, k + 1))[:, :-1]) / 2
        z = z + step * (z_rate + (commands[k + 1] - z_next) / pi.integral_time) / 2
    return np.array(path)


def survives_attack(plant, pi, loop, region, rng):
    """Whether all simulations from the region's edge stay in the region, and end within its target."""
    poles = np.linalg.eigvals(loop.linearize(pade=0).A)
    duration = DURATION_IN_TIME_CONSTANTS / np.abs(poles.real).min()
    steps = max(MIN_STEPS, round(duration * np.abs(poles).max() / STEP_SHARE))
    path = simulated(plant, pi, region, duration / steps, steps, rng)
    reach = CONVERGED_SHARE * np.ptp(region.box, axis=1)
    low, high = np.transpose(
        wide_target(region) or np.transpose([-reach, reach] + np.array(region.equilibrium))
    )
    last_tenth = path[-steps // 10 :]
    return bool(region.contains(path[::5]).all() and (low <= last_tenth).all() and (last_tenth <= high).all())


def measured(name):
    load, options, *settings = MEASURED[name]
    plant, pi = load(Path(os.environ["LYAPSR_DATA"])).fit(**options), PI(*settings)
    row = [
        name,
        len(plant.states),
        f"{plant.delays[0]:g}",
        f"{pi.gain:g}, {pi.integral_time:g} s",
        pi.setpoint,
    ]
    for confidence in (None, 0.95):
        loop, seconds = cpu_timed(partial(pi.around, plant, confidence=confidence))
        row += [claim(plant, pi, loop), seconds]
    return row


def claim(plant, pi, loop):
    if (region := loop.region) is None:
        return "Nothing"
    if not survives_attack(plant, pi, loop, region, np.random.default_rng(0)):
        return "BROKEN IN SIMULATION"
    outcome = "Converges" if wide_target(region) is None else "{:g} to {:g}".format(*loop.output_bounds[0])
    starts = loop.report.starts
    return f"{outcome}, from {np.sum(region.contains(starts))} of {len(starts)} steps"


def delay_margin(plant, pi):
    """Of the linearised loop. Its phase margin is at the one frequency where the loop's gain is 1."""
    linear = plant.linearize(pade=0)

    def loop_gain(frequency):
        s = 1j * frequency
        response = linear.C @ np.linalg.solve(s * np.eye(len(linear.A)) - linear.A, linear.B[:, 0])
        return response[0] * pi.gain * (1 + 1 / (pi.integral_time * s))

    crossover = brentq(lambda frequency: abs(loop_gain(frequency)) - 1, 1e-6, 1e6)
    return np.angle(-loop_gain(crossover)) % (2 * np.pi) / crossover


def random_plant(rng, has_load):
    """A written plant with a covariance, as `fit` would give it, and its rate a."""
    f, names = list(FAMILIES.values())[rng.integers(len(FAMILIES))]
    f, inputs = ([*f[:-1], f"{f[-1]} + b*d"], ["u", "d"]) if has_load else (f, ["u"])
    rate = rounded(10 ** rng.uniform(-2, 1), 2)
    system = System(f, names, inputs=inputs, outputs=["x"], parameters={"a": rate, "b": rate})
    matrix = (rate * rng.uniform(0.002, 0.02)) ** 2 * np.array([[1, 0.5], [0.5, 1]])
    report = Report(
        "written",
        "finished",
        covariance=Covariance(
            tuple(f), ("a", "b"), ("a", "b"), (rate, rate), tuple(map(tuple, matrix)), 200.0
        ),
        covariance_outputs=("x",),
        extent=((0.5, 1.5),) * len(f),
        input_ranges=((0.0, 3.0), (-0.05, 0.05))[: len(inputs)],
        input_means=(1.0, 0.0)[: len(inputs)],
    )
    dynamics, at_rest = system_dynamics(system), (1.0,) * len(f)
    options = {"outputs": dynamics.outputs, "inputs": system.inputs, "hold": "step"}
    return lyapsr.Model(system.states, dynamics.known_part, None, at_rest, None, report, **options), rate


def random_loop(seed):
    """Its outcomes: that of `feedback`, and any of a second trial."""
    rng, kind = np.random.default_rng(seed), list(DEAD_TIMES)[KINDS[seed % len(KINDS)]]
    plant, rate = random_plant(rng, has_load=rng.random() < 0.25)
    limits = (round(rng.uniform(0, 0.5), 2), round(rng.uniform(1.6, 3), 2))
    pi = PI(rounded(rng.uniform(1, 4), 2), rounded(rng.uniform(0.7, 3) / rate, 2), 1.0, limits)
    margin = delay_margin(plant, pi)
    plant = with_dead_time(plant, rounded(rng.uniform(*DEAD_TIMES[kind]) * margin, 3))
    confidence = 0.95 if rng.random() < 0.25 else None
    loop, seconds = cpu_timed(partial(pi.around, plant, input="u", confidence=confidence))

    def outcome(label, region, true_plant, seconds):
        if region is None:
            return Outcome(label, False, False, np.nan, seconds)
        has_failed = not survives_attack(true_plant, pi, loop, region, rng)
        return Outcome(label, True, has_failed, np.ptp(region.target[0]) if region.target else 0.0, seconds)

    outcomes = [outcome(kind, loop.region, plant, seconds)]
    if plant.delays[0] > margin and seed % 4 == 0:
        outcomes.append(outcome(DIRECT, *direct_proof(loop, plant)))
    elif plant.delays[0] and loop.region is not None and seed % 2:
        outcomes.append(outcome(PLANTED, loop.region, with_dead_time(plant, PLANTED_SHARE * margin), np.nan))
    return outcomes


def with_dead_time(plant, dead_time):
    return replace(plant, delays=(dead_time, *[0.0] * (len(plant.inputs) - 1)))


def direct_proof(loop, plant):
    """`feedback` refuses an unstable loop by its poles. This asks the prover itself."""
    began = time.process_time()
    try:
        region = lyapsr.region_of_attraction(loop, time_limit=None)
    except lyapsr.NotProvedError:
        region = None
    return region, plant, time.process_time() - began


def summary(label, outcomes):
    outcomes = [outcome for outcome in outcomes if outcome.label == label]
    widths = [outcome.width for outcome in outcomes if outcome.is_proved]
    failures = sum(outcome.has_failed for outcome in outcomes)
    seconds = "" if label == PLANTED else float(np.median([outcome.seconds for outcome in outcomes]))
    return [label, len(outcomes), len(widths), failures, float(np.median(widths)) if widths else "", seconds]


def published(name):
    plant, law, limit, box, area = PUBLISHED[name]
    loop, seconds = cpu_timed(
        lambda: lyapsr.feedback(plant, law, limits=(-limit, limit), box=box, time_limit=None)
    )
    assert loop.region.target is None
    return [
        name,
        f"`{law}`, within ±{limit}",
        f"{area:,}",
        f"{loop.region.volume:,.0f}",
        loop.region.volume / area,
        seconds,
    ]


def run(quick: bool = False) -> str:
    if "LYAPSR_DATA" not in os.environ:
        raise Unavailable("LYAPSR_DATA is unset, so the measured records cannot be found")
    plants = on_all_cores(measured, [(name,) for name in list(MEASURED)[: 1 if quick else None]])
    seeds = [(seed,) for seed in range(10 if quick else 100)]
    outcomes = [outcome for each in on_all_cores(random_loop, seeds) for outcome in each]
    loops = [summary(label, outcomes) for label in (*DEAD_TIMES, DIRECT, PLANTED)]
    areas = on_all_cores(published, [(name,) for name in list(PUBLISHED)[: 1 if quick else None]])
    settings = ["Plant", "States", "Dead time", "Gain, integral time", "Set point"]
    return f"""# Closed loops

Seconds are those of one core, for `feedback` with its proof. Each proved PI loop is also attacked, which is a
sampled check. Sixty starts on the region's edge are simulated by code that shares no equation with
`feedback`. Any load switches between its ends, and with a confidence each start has its own plant from the
surface of the ellipsoid. The attack succeeds if one leaves the region, or ends outside the target.

## Measured plants

The records are those of [the plants with inputs](inputs.md). The heater's limits are 0 and 100%, and the
pump's are 0.4 and 6.4 V. Two numbers are the proved bounds on the output, in °C or V. The steps go to the set
point from rest at both ends of the data.

{table([*settings, "Proved as fitted", "Seconds", "With 95% confidence", "Seconds"], plants)}

With no settings, the tanks are fitted as one lag, with a dead time in place of the upper tank. Its confidence
ellipsoid holds dead times of up to 71 s and a rate of decay near zero, which is beyond the argument for a
dead time.

## Random loops

Each has a PI controller with limits, and the set point 1. The plant is a lag, two lags, a tank, a radiator, a
level or an unstable lag, with a time scale from 0.1 to 100. A quarter have a load, and a quarter are proved
with 95% confidence for errors of up to 2%. The width is that of the bounds on the output, and is 0 where the
loop is proved to converge. `feedback` refuses an unstable loop by its poles. The prover itself may still give
one a wide bound, within which its limits keep it swinging. The last row is no claim: it shows that the attack
can succeed.

{table(["Dead time", "Loops", "Proved", "Failed in simulation", "Median width", "Median seconds"], loops)}

## Published regions

Li, Zhong, Hu and Zhang (NeurIPS 2025, arXiv:2506.01356) train a neural controller and a neural V for these
two plants. Here the controller is a saturated linear one, picked from a handful, with their limits and in
their boxes. Every start in the area is proved to converge.

{table(["Plant", "Input", "Published area", "Proved area", "Ratio", "Seconds"], areas)}
"""
