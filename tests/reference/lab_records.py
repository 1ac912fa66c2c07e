"""Simulated records with the habits of a laboratory, each with the test of a right answer."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import sympy

import lyapsr
from lyapsr.core.expressions import numeric_jacobian
from lyapsr.systems import System, generate

SAMPLES = 600


@dataclass(frozen=True)
class Case:
    """`record(random)` gives runs and times. `is_right(model, size, time)` allows for other units."""

    record: Callable
    is_right: Callable
    options: dict = field(default_factory=dict)
    has_region: bool = True
    takes_units: bool = True

    def fit(self, seed, size=1.0, time=1.0):
        y, t = self.record(np.random.default_rng(seed))
        return lyapsr.fit(np.asarray(y) * size, t * time, **{"order": "auto"} | self.options)


def curve(function, end, noise, samples=SAMPLES):
    def record(random):
        t = np.linspace(0, end, samples)
        return function(t) + noise * random.standard_normal(samples), t

    return record


def simulated(f, names, start, end, *, keep=1, factor=1.0):
    """With noise of 0.5% of the range, in the first `keep` states."""

    def record(random):
        t = np.linspace(0, end, SAMPLES)
        x = factor * np.array(generate(System(f, names), start, t).x)[:, :, :keep]
        x = x + 0.005 * np.ptp(x, axis=(0, 1)) * random.standard_normal(x.shape)
        return x if len(x) > 1 else x[0], t

    return record


def poles(model):
    return np.sort_complex(np.linalg.eigvals(numeric_jacobian(model.f, model.states)(model.equilibrium)))


def has_poles(wanted, tolerance, release=None):
    def is_right(model, size, time):
        is_linear = all(
            sympy.total_degree(rate, *model.states) <= 1 for rate in model.f if rate.is_polynomial()
        )
        if (
            len(model.states) != len(wanted)
            or not is_linear
            or not all(rate.is_polynomial() for rate in model.f)
        ):
            return False
        found, true = poles(model) * time, np.sort_complex(wanted)
        start = model.report.fitted[0][0] / time
        return (
            np.allclose(found.real, true.real, rtol=tolerance)
            and np.allclose(found.imag, true.imag, rtol=0.002)
            and (start == 0 if release is None else abs(start - release[0]) < release[1])
        )

    return is_right


def has_law(functions, rate, points, tolerance, most):
    """The last equation has these functions and `most` terms at most, and is `rate` at the points."""

    def is_right(model, size, time):
        x = np.array(points, dtype=float).reshape(len(points), -1)
        if len(model.states) != x.shape[1] or model.report.fitted[0][0] > 0:
            return False
        found = {type(node).__name__ for node in model.f[-1].atoms(sympy.Function)}
        found |= {f"power {node.exp}" for node in model.f[-1].atoms(sympy.Pow)} - (
            {"power -1"} if "log" in found else set()
        )
        units = size / time ** np.arange(x.shape[1])
        error = model.predict(x * units)[:, -1] * time / units[-1] - rate(*x.T)
        close = np.abs(error).max() < tolerance * np.abs(rate(*x.T)).max()
        return found == set(functions) and len(model.report.estimates) <= most and close

    return is_right


def ring_down(wait, wave):
    def function(t):
        s = np.maximum(t - wait, 0)
        return np.exp(-0.03 * s) * wave(2.5 * s)

    return Case(curve(function, 60, 0.002, 1_200), has_poles([-0.03 - 2.5j, -0.03 + 2.5j], 0.02, (wait, 0.3)))


def coasting(random):
    t = np.linspace(0, 2.3, 230)
    w = np.maximum(800 * np.exp(-t) - 340, 0)
    return w + 12 * (w > 0) * random.standard_normal(len(t)), t


def coarse_encoder(random):
    t = np.arange(0, 65, 0.005)
    x = (3 - 0.024 * t) * np.cos(5.3 * t) + 0.11 + 0.02 * random.standard_normal(len(t))
    return np.round(4 * x) / 4, t


def one_dose(random):
    t = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    return 10 * (np.exp(-0.08 * t) - np.exp(-1.5 * t)) + 0.1 * random.standard_normal(len(t)), t


def is_a_chain(model, size, time):
    true = System(["-x1", "x1 - 0.4*x2", "0.4*x2"])
    x = np.eye(3)
    close = np.allclose(
        model.predict(x * size) * time / size, [[-1, 1, 0], [0, -0.4, 0.4], [0, 0, 0]], atol=0.02
    )
    return lyapsr.metrics.has_true_terms(model, true) and close and "x1 + x2 + x3 is conserved" in str(model)


def is_an_epidemic(model, size, time):
    true = System(["-0.5*x1*x2", "0.5*x1*x2 - 0.1*x2"])
    return lyapsr.metrics.has_true_terms(model, true) and "anywhere on x2 = 0" in str(model)


def is_the_reactor(model, size, time):
    errors = {each.term: each.standard_error for each in model.report.parameters}
    true = {"E": 8750, "H": 209, "U": 2.09}
    return all(abs(model.parameters[k] - v) < 4 * errors[k] < 0.2 * v for k, v in true.items())


REACTOR = ["1 - c - k*exp(-E/T)*c", "350 - T + H*k*exp(-E/T)*c + U*(295 - T)"]
TRUE_REACTOR = [
    f.replace("k", "7.2e10").replace("E", "8750").replace("H", "209").replace("U", "2.09") for f in REACTOR
]
GRID = [(x, v) for x in (-1, 0.2, 1) for v in (-1.5, 0.3, 1.5)]
CASES = {
    "a wait of 5": ring_down(5, np.sin),
    "a wait of 15": ring_down(15, np.sin),
    "held at full swing": ring_down(5, np.cos),
    "heating, then cooling": Case(
        curve(lambda t: np.where(t < 100, 20 + 0.3 * t, 20 + 30 * np.exp(-(t - 100) / 120)), 600, 0.15),
        has_poles([-1 / 120], 0.02, (100, 5)),
    ),
    "a pendulum, with no order": Case(
        simulated(["v", "-4*sin(x) - 0.2*v"], "x v", [(1.2, 0)], 30),
        has_law(["sin"], lambda x, v: -4 * np.sin(x) - 0.2 * v, GRID, 0.01, 2),
        {"order": None},
        takes_units=False,
    ),
    "an angle in degrees": Case(
        simulated(["v", "-sin(x) - v"], "x v", [(-2, -1.5)], 20, factor=180 / np.pi),
        has_law(["sin"], lambda x, v: -np.degrees(np.sin(np.radians(x))) - v, 50 * np.array(GRID), 0.03, 2),
        takes_units=False,
    ),
    "a motor coasts": Case(coasting, has_law(["sign"], lambda w: -w - 340, [10, 200, 450], 0.1, 2)),
    "dry friction": Case(
        simulated(["v", "-4*x - 0.02*v - 0.1*sign(v)"], "x v", [(2, 0)], 26),
        has_law(["sign"], lambda x, v: -4 * x - 0.02 * v - 0.1 * np.sign(v), GRID, 0.003, 3),
    ),
    "dry friction, on a coarse encoder": Case(
        coarse_encoder,
        has_law(["sign"], lambda x, v: -(5.3**2) * (x - 0.11) - 0.2 * np.sign(v), GRID, 0.002, 3),
    ),
    "quadratic drag": Case(
        simulated(["v", "-4*x - 0.05*v - 0.2*v*abs(v)"], "x v", [(2, 0)], 40),
        has_law(["Abs"], lambda x, v: -4 * x - 0.05 * v - 0.2 * v * np.abs(v), GRID, 0.005, 3),
    ),
    "a tank drains": Case(
        curve(lambda t: 5 + 25 * np.maximum(1 - t / 1000, 0) ** 2, 1100, 0.3),
        has_law(["power 1/2"], lambda h: -0.01 * np.sqrt(h - 5), [6, 15, 30], 0.02, 1),
    ),
    "saturation": Case(
        simulated(["-2*x/(1.5 + x)"], "x", [10], 10),
        has_law(["power -1"], lambda x: -2 * x / (1.5 + x), [0.3, 3, 10], 0.02, 1),
    ),
    "Gompertz growth": Case(
        simulated(["0.5*x*log(10/x)"], "x", [0.05], 16),
        has_law(["log"], lambda x: 0.5 * x * np.log(10 / x), [0.3, 3, 9], 0.02, 1),
    ),
    "two time constants": Case(
        curve(lambda t: 1 - 1.6 * np.exp(-2.2 * t) - 0.4 * np.exp(-0.8 * t), 5, 0.008),
        has_poles([-2.2, -0.8], 0.25),
    ),
    "two modes": Case(
        curve(
            lambda t: np.exp(-0.15 * t) * np.cos(3 * t) + 0.5 * np.exp(-0.3 * t) * np.cos(8.3 * t), 20, 0.005
        ),
        has_poles([-0.15 - 3j, -0.15 + 3j, -0.3 - 8.3j, -0.3 + 8.3j], 0.03),
    ),
    "a chain of reactions": Case(
        simulated(["-x", "x - 0.4*y", "0.4*y"], "x y z", [(1, 0, 0)], 15, keep=3), is_a_chain
    ),
    "an epidemic": Case(
        simulated(["-0.5*s*i", "0.5*s*i - 0.1*i"], "s i", [(0.99, 0.01)], 80, keep=2),
        is_an_epidemic,
        has_region=False,
    ),
    "one dose, in 11 samples": Case(one_dose, has_poles([-1.5, -0.08], 0.35), {"order": 2}),
    "a stirred tank, as a System": Case(
        simulated(TRUE_REACTOR, "c T", [(0.5, 335)], 6, keep=2),
        is_the_reactor,
        {"system": System(REACTOR, "c T", parameters={"k": 1e10, "E": 8_000, "H": 150, "U": 1.5})},
        takes_units=False,
    ),
}
TWO_WELLS = simulated(["v", "x - x**3 - 0.4*v"], "x v", [(1.6, 0), (-0.3, -0.2)], 25)
# The same laws with other constants, which were chosen before any of them was fitted.
OTHER_CONSTANTS = {
    "a wait of 5": Case(
        curve(lambda t: 3 + np.exp(-0.2 * (s := np.maximum(t - 8, 0))) * np.sin(7 * s), 25, 0.005, 1_200),
        has_poles([-0.2 - 7j, -0.2 + 7j], 0.02, (8, 0.3)),
    ),
    "dry friction": Case(
        simulated(["v", "-25*x - 0.1*v - 0.8*sign(v)"], "x v", [(-1, 0)], 12),
        has_law(["sign"], lambda x, v: -25 * x - 0.1 * v - 0.8 * np.sign(v), GRID, 0.003, 3),
    ),
    "quadratic drag": Case(
        simulated(["v", "-x - 0.1*v - 0.6*v*abs(v)"], "x v", [(1.5, 0)], 35),
        has_law(["Abs"], lambda x, v: -x - 0.1 * v - 0.6 * v * np.abs(v), GRID, 0.02, 3),
    ),
    "a tank drains": Case(
        curve(lambda t: -2 + 9 * np.maximum(1 - t / 40, 0) ** 2, 50, 0.05),
        has_law(["power 1/2"], lambda h: -0.15 * np.sqrt(h + 2), [-1, 2, 7], 0.02, 1),
    ),
    "saturation": Case(
        simulated(["-0.7*x/(4 + x)"], "x", [12], 45),
        has_law(["power -1"], lambda x: -0.7 * x / (4 + x), [0.5, 4, 12], 0.02, 1),
    ),
    "Gompertz growth": Case(
        simulated(["0.1*x*log(300/x)"], "x", [6], 70),
        has_law(["log"], lambda x: 0.1 * x * np.log(300 / x), [10, 100, 280], 0.02, 1),
    ),
    "two time constants": Case(
        curve(lambda t: 40 + 10 * np.exp(-t / 2) + 15 * np.exp(-t / 14), 60, 0.1),
        has_poles([-0.5, -1 / 14], 0.1),
    ),
    "two modes": Case(
        curve(lambda t: np.exp(-0.05 * t) * np.sin(t) - 0.3 * np.exp(-0.08 * t) * np.cos(1.9 * t), 60, 0.005),
        has_poles([-0.05 - 1j, -0.05 + 1j, -0.08 - 1.9j, -0.08 + 1.9j], 0.03),
    ),
}
# Factors on the signal and on time.
OTHER_UNITS = [(1e3, 1e-3), (0.02, 60.0)]


def fits_each_well(seed):
    """Whether the runs are refused together, and the error's own advice then gives a region for each well."""
    y, t = TWO_WELLS(np.random.default_rng(seed))
    try:
        lyapsr.fit(y, t, order="auto")
    except lyapsr.NotStableError as error:
        places = [
            tuple(map(float, found.split(","))) for found in re.findall(r"equilibrium=\((.*?)\)", str(error))
        ]
        regions = [lyapsr.fit(y, t, order="auto", equilibrium=place).region for place in places]
        return all(regions) and sorted(round(region.equilibrium[0], 1) for region in regions) == [-1, 1]
    return False
