"""Systems and records that benchmarks and tests share."""

import itertools
from contextlib import suppress

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

from lyapsr import InputError, Model, polynomial
from lyapsr.core.data import Data, as_data
from lyapsr.systems import OSCILLATOR, System, generate

# A part of ODEBench (d'Ascoli et al.): equations, both starts, and a library that holds the terms.
ODEBENCH = {
    1: (["(0.7 - x/1.2)/2.31"], [10, 3.54], polynomial(3)),
    3: (["0.79*x*(1 - x/74.3)"], [7.3, 21], polynomial(3)),
    5: (["9.81 - 0.0021175*x**2"], [0.5, 73], polynomial(3)),
    11: (["-x**3"], [3.4, 1.6], polynomial(3)),
    16: (["0.1*x + 0.04*x**3 - 0.001*x**5"], [0.94, 1.65], polynomial(5)),
    21: (["1.2 - 0.2*x - exp(-x)"], [0, 0.8], polynomial(3) + ["exp(-x)"]),
    23: (["0.21 - sin(x)"], [-2.74, 1.65], polynomial(3) + ["sin(x)", "cos(x)"]),
    25: (["y", "-4.5*x - 0.43*y"], [(0.12, 0.043), (0, -0.3)], polynomial(3)),
    26: (["x*(3 - x - 2*y)", "y*(2 - x - y)"], [(5, 4.3), (2.3, 3.6)], polynomial(3)),
    36: (
        ["y", "-sin(x) - y - 0.07*y*cos(x)"],
        [(0.45, 0.9), (1.34, -0.8)],
        polynomial(2) + ["sin(x)", "cos(x)", "y*cos(x)", "y*sin(x)"],
    ),
    49: (["1 - 4.03*x + 3.1*x**2*y", "3.03*x - 3.1*x**2*y"], [(0.7, -1.4), (2.1, 1.3)], polynomial(3)),
    54: (["5.1*(y - x)", "12*x - y - x*z", "x*y - 1.67*z"], [(2.3, 8.1, 12.4), (10, 20, 30)], polynomial(2)),
}
ODEBENCH_TIMES = np.linspace(0, 10, 150)

UNSTABLE = {
    "Van der Pol limit cycle": (["y", "-x + (1 - x**2)*y"], [(0.5, 0)], 30),
    "undamped oscillator": (["y", "-x"], [(1, 0)], 30),
    "exponential growth": (["0.3*x"], [1], 10),
    "chaotic Lorenz": (["10*(y - x)", "28*x - y - x*z", "x*y - 8/3*z"], [(-8, 8, 27)], 15),
    "two wells": (["x - x**3"], [0.2, -1.8], 10),
}


def system_of(f: list[str]) -> System:
    return System(f, ["x", "y", "z"][: len(f)])


def odebench(number: int, noise: float = 0.0, seed: int = 0) -> tuple[System, Data]:
    """Noise multiplies each sample by 1 + noise * N(0, 1)."""
    f, starts, _ = ODEBENCH[number]
    system, random = system_of(f), np.random.default_rng(seed)
    clean = generate(system, starts, ODEBENCH_TIMES)
    runs = [run * (1 + noise * random.standard_normal(run.shape)) for run in clean.x]
    return system, as_data(runs, ODEBENCH_TIMES, clean.names)


def unstable(name: str, noise: float = 0.0, seed: int = 0) -> Data:
    f, starts, duration = UNSTABLE[name]
    return generate(system_of(f), starts, np.linspace(0, duration, 1000), noise=noise, seed=seed)


def chain(masses: int, seed: int = 0, runs: int = 4) -> tuple[System, Data]:
    """Damped Duffing oscillators, coupled by springs, with noise of 1% of each state's deviation."""
    f = []
    for i in range(masses):
        springs = "".join(f" + 0.5*(q{j} - q{i})" for j in (i - 1, i + 1) if 0 <= j < masses)
        f += [f"p{i}", f"-{1 + 0.3 * i:g}*q{i} - 0.5*q{i}**3 - 0.4*p{i}{springs}"]
    system = System(f, [f"{kind}{i}" for i in range(masses) for kind in "qp"])
    random, t = np.random.default_rng(seed), np.linspace(0, 20, 400)
    clean = generate(system, random.uniform(-1.5, 1.5, (runs, 2 * masses)), t)
    level = 0.01 * clean.samples.std(axis=0)
    return system, as_data([x + level * random.standard_normal(x.shape) for x in clean.x], t, clean.names)


def random_system(seed: int) -> System:
    """A damped rotation with a few nonlinear terms, drawn until its run settles at the origin."""
    random = np.random.default_rng(seed)
    terms = ["x**2", "x*y", "y**2", "x**3", "x**2*y", "x*y**2", "y**3"]
    while True:
        damping, turning = random.uniform(0.3, 1, 2).round(2), random.uniform(0.5, 2, 2).round(2)
        f = [f"-{damping[0]}*x + {turning[0]}*y", f"-{turning[1]}*x - {damping[1]}*y"]
        for _ in range(random.integers(1, 4)):
            f[random.integers(2)] += (
                f" {random.choice(['+', '-'])} {random.uniform(0.3, 1):.2f}*{random.choice(terms)}"
            )
        start = random.uniform(0.8, 1.6, 2) * random.choice([-1, 1], 2)
        system = System(f, ["x", "y"], start=start, step=0.025, samples=400)
        with suppress(InputError):
            run = generate(system).x[0]
            if np.abs(run[-40:]).max() < 0.1 and np.abs(run).max() < 3:
                return system


def new_start_score(model: Model, system: System, data: Data) -> float:
    """R² of a run from between the two starts, weighted by each state's variance."""
    truth = generate(system, [0.6 * data.x[0][0] + 0.4 * data.x[1][0]], ODEBENCH_TIMES).x[0]
    error = model.simulate(truth[0], ODEBENCH_TIMES) - truth
    return float(np.nan_to_num(1 - np.mean(error**2, axis=0).sum() / truth.var(axis=0).sum(), nan=-np.inf))


def comes_back(model: Model) -> bool:
    """Whether it comes to rest by its equilibrium, from each corner of twice its data's extent."""
    rest, (low, high) = np.array(model.equilibrium), np.transpose(model.report.extent)
    least = np.where((low > 0) & (rest > 2 * low), low / 2, -np.inf)
    box = (
        np.maximum(rest + 2 * (np.minimum(low, rest) - rest), least),
        rest + 2 * (np.maximum(high, rest) - rest),
    )
    duration = max(stop - start for start, stop in model.report.fitted)
    for corner in itertools.product(*zip(*box, strict=True)):
        end = model.simulate(corner, duration * np.array([0, 4, 5]))[1:]
        is_near, is_still = (
            np.all(np.abs(end[1] - at) < (high - low) / k) for at, k in ((rest, 4), (end[0], 1e3))
        )
        if not (is_near or (is_still and "line of equilibria" in str(model))):
            return False
    return True


def error_at_the_limit(data):
    """The maximum-likelihood fit of the oscillator's six true terms. It shares no code with `fit`."""
    true = np.array([-1.0, 1, -2, -3, -1, -2])

    def field(x, _, c):
        return c[0] * x[0] + c[1] * x[1] + c[2] * x[0] ** 3, c[3] * x[0] + c[4] * x[1] + c[5] * x[1] ** 3

    def residual(p):
        return (odeint(field, p[6:], data.t[0], args=(p[:6],), rtol=1e-10, atol=1e-12) - data.x[0]).ravel()

    found = least_squares(residual, [*true, *OSCILLATOR.start], diff_step=1e-6).x[:6]
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


LIMITED_BASIN = System(["-x + x**3/4"], "x", start=[1.2])
BASIN_EDGE = 2.0
"""Starts of `LIMITED_BASIN` beyond this blow up."""


def limited_basin_record(seed: int) -> Data:
    """A noisy decay from 1.2, which says little of where the basin ends."""
    return generate(LIMITED_BASIN, t=np.linspace(0, 10, 600), noise=0.03, seed=seed)
