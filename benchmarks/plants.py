"""Simulated driven plants, and an attack on a proved bound. Neither uses lyapsr's simulator."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from lyapsr.core.expressions import numeric, numeric_jacobian
from lyapsr.systems import System

SUBSTEPS = 10


def runge_kutta(rate, x, step):
    """One step. `rate(x, share)` is f at that share of the step."""
    a = rate(x, 0)
    b = rate(x + step / 2 * a, 0.5)
    c = rate(x + step / 2 * b, 0.5)
    return x + step / 6 * (a + 2 * b + 2 * c + rate(x + step * c, 1))


@dataclass(frozen=True)
class Plant:
    """Each input jumps within its range about every `dwell` samples, or is a smooth curve of that pace.

    `delay` is in tenths of a step.
    """

    f: list
    names: str
    outputs: list
    start: tuple
    ranges: dict
    step: float
    dwell: int
    is_smooth: bool = False
    delay: int = 0

    def record(self, seed, samples=1_000, noise=0.01):
        """The noisy outputs, times and inputs, and then the clean outputs."""
        random, t = np.random.default_rng(seed), self.step * np.arange(samples)
        u = np.column_stack([self._input(random, samples, *ends) for ends in self.ranges.values()])
        system = System(self.f, self.names, inputs=list(self.ranges), outputs=self.outputs)
        f, halves = numeric(system.f, (*system.states, *system.inputs)), np.arange(2 * SUBSTEPS * samples)
        late = np.maximum(halves - 2 * self.delay, 0)
        fine = (
            CubicSpline(2 * SUBSTEPS * np.arange(samples), u)(late)
            if self.is_smooth
            else u[late // (2 * SUBSTEPS)]
        )
        x, path = np.array(self.start, dtype=float), []
        for k in range(SUBSTEPS * (samples - 1) + 1):
            path.append(x)
            inputs = fine[2 * k : 2 * k + 3] if self.is_smooth else fine[[2 * k] * 3]
            x = runge_kutta(lambda x, s, u=inputs: f(np.append(x, u[int(2 * s)])), x, self.step / SUBSTEPS)
        y = numeric(system.outputs, system.states)(path[::SUBSTEPS])
        return y + noise * y.std(axis=0) * random.standard_normal(y.shape), t, u, y

    def _input(self, random, samples, low, high):
        times = np.append(
            0, np.cumsum(random.integers(self.dwell // 2 + 1, 3 * self.dwell // 2 + 1, samples))
        )
        times = times[: np.searchsorted(times, samples) + 1]
        values, k = random.uniform(low, high, len(times)), np.arange(samples)
        if not self.is_smooth:
            return values[np.searchsorted(times, k, "right") - 1]
        curve = CubicSpline(times, values)(k)
        return low + (high - low) * (curve - curve.min()) / np.ptp(curve)


PLANTS = {
    "RC circuit with a diode": Plant(
        ["u - v - 0.01*(exp(4*v) - 1)"], "v", ["v"], (0,), {"u": (-1, 3)}, 0.05, 15, is_smooth=True
    ),
    "DC motor with a fan, current hidden": Plant(
        ["(u - 2*i - 0.05*w)/0.04", "(0.05*i - 2e-4*w - 4e-6*w*abs(w))/2e-4"],
        "i w",
        ["w"],
        (0, 0),
        {"u": (-12, 12)},
        0.005,
        25,
    ),
    "Heat exchanger: flow, steam, dead time": Plant(
        ["q*(15 - T)/20 + 0.02*(steam - T)"],
        "T",
        ["T"],
        (50,),
        {"q": (0.3, 1.5), "steam": (100, 140)},
        2.0,
        20,
        delay=34,
    ),
    "Chemostat with Monod growth": Plant(
        ["(0.6*s/(1 + s) - D)*b", "D*(8 - s) - 1.2*s/(1 + s)*b"],
        "b s",
        ["b", "s"],
        (3.5, 0.8),
        {"D": (0.1, 0.45)},
        0.25,
        40,
    ),
    "Oscillator with nonlinear damping": Plant(
        ["v", "9*(u - x) - (0.4 + 1.5*x**2)*v"],
        "x v",
        ["x"],
        (0, 0),
        {"u": (-0.8, 0.8)},
        0.08,
        8,
        is_smooth=True,
    ),
    "Ship's yaw rate, with a rudder servo": Plant(
        ["(u - d)/3", "(0.08*d - r - 0.3*r**3)/18"], "d r", ["r"], (0, 0), {"u": (-30, 30)}, 1.0, 30
    ),
    "Car with drag, on a slope": Plant(
        ["2.2*pedal - 9.81*slope - 0.12 - 0.0016*v**2"],
        "v",
        ["v"],
        (20,),
        {"pedal": (0.3, 1), "slope": (-0.04, 0.04)},
        0.5,
        40,
        delay=7,
    ),
    "Drug in two compartments": Plant(
        ["u - 3*c/(4 + c) - 0.8*c + 0.3*p", "0.8*c - 0.3*p"],
        "c p",
        ["c"],
        (1, 2.5),
        {"u": (0, 2.2)},
        0.25,
        30,
    ),
    "Conical tank": Plant(["(u - 0.5*sqrt(h))/(0.5 + h)**2"], "h", ["h"], (1.5,), {"u": (0.3, 0.9)}, 1.0, 25),
    "Servo whose amplifier saturates": Plant(
        ["v", "20*tanh(1.5*u) - 16*x - 3*v"], "x v", ["x"], (0, 0), {"u": (-2, 2)}, 0.04, 20, delay=15
    ),
}


def r_squared(model, plant, seed, known=60):
    """Of a free simulation under a new input, for the worst output."""
    y, t, u, clean = plant.record(seed)
    simulated = model.observe(model.simulate(model.initial_state(y[:known], t[:known], u=u[:known]), t, u=u))
    return float(
        np.nan_to_num(1 - ((simulated - clean) ** 2).mean(axis=0) / clean.var(axis=0), nan=-np.inf).min()
    )


def attack(model, step, steps):
    """How much of the proved bound on each state the worst inputs found use up, from the equilibrium.

    Inputs switch at every step: to raise V, to push each state either way, or along with each state's rate.
    """
    region, size = model.region, len(model.states)
    ranges = [region.uncertain.get(u.name, (0, 0)) for u in model.inputs]
    options = np.array(list(itertools.product(*(np.linspace(*ends, 5) for ends in ranges))))
    f, slope = numeric(model.f, (*model.states, *model.inputs)), numeric_jacobian([region.V], model.states)
    axes, (low, high) = np.vstack([np.eye(size), -np.eye(size)]), np.transpose(region.target)
    x = np.tile(region.equilibrium, (1 + 3 * size + len(options), 1))
    u, reached = np.tile(options[-1], (len(x), 1)), [x]
    for _ in range(steps):
        fields = f(
            np.concatenate([np.tile(x, (len(options), 1, 1)), np.repeat(options[:, None], len(x), 1)], 2)
        )
        aims = np.vstack(
            [slope(x[:1])[0], axes, np.eye(size) * np.sign(x - region.equilibrium)[1 + 2 * size :][:size]]
        )
        u = np.vstack([options[(fields[:, : len(aims)] * aims).sum(axis=2).argmax(axis=0)], options])
        reached.append(x := runge_kutta(lambda x, _, u=u: f(np.hstack([x, u])), x, step))
    offsets = np.array(reached) - region.equilibrium
    return float(
        np.max(offsets / np.where(offsets > 0, high - region.equilibrium, low - region.equilibrium - 1e-300))
    )
