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
    "Room with a radiator, and the weather": Plant(
        ["(r - T)/40 + (out - T)/90", "0.6*heat - (r - T)/15"],
        "T r",
        ["T"],
        (18, 26),
        {"heat": (0, 1.6), "out": (-5, 10)},
        4.0,
        25,
    ),
    "Gas vessel, filled through a valve": Plant(
        ["0.4*u*sqrt(8 - p) - 0.12*p"], "p", ["p"], (3,), {"u": (0.1, 1.2)}, 0.5, 25, delay=18
    ),
    "Mixer with a pH probe": Plant(["(u - c)/6"], "c", ["7 + 3*tanh(1.2*c)"], (0,), {"u": (-1, 1)}, 0.6, 20),
    "Seat with a hard spring and a turbulent damper": Plant(
        ["v", "30*u - 25*x - 40*x**3 - 1.5*v - 0.8*v*abs(v)"],
        "x v",
        ["x"],
        (0, 0),
        {"u": (-0.8, 0.8)},
        0.04,
        10,
        is_smooth=True,
    ),
    "Exothermic reactor with a cooling jacket": Plant(
        ["1 - c - 0.3*c*exp(T/2)", "1.2*c*exp(T/2) - T - 1.5*(T - u)"],
        "c T",
        ["c", "T"],
        (0.7, 0.5),
        {"u": (-2, 2)},
        0.08,
        30,
    ),
    "Flywheel with dry friction, behind a slow drive": Plant(
        ["(m - 0.2*w - 0.15*sign(w))/1.5", "(u - m)/0.8"], "w m", ["w"], (0, 0), {"u": (-1, 1)}, 0.2, 25
    ),
    "Boost converter, averaged": Plant(
        ["(12 - 0.4*i - (1 - d)*v)/0.5", "(1 - d)*i - v/8"],
        "i v",
        ["i", "v"],
        (3.5, 17),
        {"d": (0.2, 0.55)},
        0.15,
        40,
    ),
    "Fish stock under a changing effort": Plant(
        ["0.5*n*(1 - n/100) - effort*n"], "n", ["n"], (60,), {"effort": (0, 0.4)}, 0.4, 25, delay=25
    ),
    "Rotor in the wind, with a brake": Plant(
        ["(0.5*wind**2 - 0.3*wind*w - brake*w)/20"],
        "w",
        ["w"],
        (9,),
        {"wind": (6, 12), "brake": (0.5, 3)},
        0.5,
        12,
        is_smooth=True,
    ),
    "Glucose under an insulin infusion": Plant(
        ["3.6 - (0.02 + a)*G", "0.0008*u - 0.03*a"], "G a", ["G"], (110, 0.012), {"u": (0, 1.2)}, 4.0, 25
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
