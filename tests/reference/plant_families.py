"""Families of plants with random constants, and a simulator for them that owes nothing to lyapsr.

Time is counted in samples here, and signals are of order one. `random_plants` gives them units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

STEPS_PER_SAMPLE = 4


@dataclass(frozen=True)
class Plant:
    """The equations x' = rate(x, u), and what an experiment on them needs to know.

    `measured` lists the states that are outputs, and `disturbed` is the state that process noise pushes.
    A free record begins at `start`. `lag` is the time in which the plant answers its input, and sets the
    input's pace. `quantity` is "any", "amount" or "angle", and decides which units are plausible.
    `law` names what is nonlinear about the plant.
    """

    rate: Callable
    start: tuple
    measured: tuple
    lag: float
    input_range: tuple = (-1.0, 1.0)
    disturbed: int = 0
    dead_time: float = 0.0
    integrates: bool = False
    quantity: str = "any"
    law: str | None = None

    def advance(self, x, u, push=0.0, duration=1.0):
        """The state after one step of the classical Runge-Kutta method, under a constant input."""

        def slope(state):
            rates = np.array(self.rate(state.tolist(), u))
            rates[self.disturbed] += push
            return rates

        first = slope(x)
        second = slope(x + duration / 2 * first)
        third = slope(x + duration / 2 * second)
        fourth = slope(x + duration * third)
        x = x + duration / 6 * (first + 2 * second + 2 * third + fourth)
        if self.quantity == "amount":
            # A step can overshoot the moment at which a tank runs dry.
            return np.maximum(x, 0.0)
        return x

    def respond(self, start, u, pushes=None):
        """The outputs `(samples, outputs)`. The input is held, and has its first value before the start."""
        if pushes is None:
            pushes = np.zeros(len(u))
        # Only a dead time changes the input between samples. One step is otherwise accurate enough.
        steps = STEPS_PER_SAMPLE if self.dead_time else 1
        late_steps = round(self.dead_time * steps)
        x = np.array(start, dtype=float)
        states = []
        for sample in range(len(u)):
            states.append(x)
            for step in range(sample * steps, (sample + 1) * steps):
                acting = float(u[max(step - late_steps, 0) // steps])
                x = self.advance(x, acting, pushes[sample], 1 / steps)
        return np.array(states)[:, self.measured]

    def rest(self, u):
        """The state that a constant input leads to. An integrating plant is given its start."""
        x = np.array(self.start, dtype=float)
        if self.integrates:
            return x
        for _ in range(500):
            x = self.advance(x, float(u), duration=self.lag / 12)
        return x


def root(level):
    return max(level, 0.0) ** 0.5


def one_lag(random, samples, driven):
    lag = random.uniform(6, 20) if driven else samples / random.uniform(4, 8)
    return lag_of(lag)


def lag_of(lag, dead_time=0.0):
    return Plant(lambda x, u: [(u - x[0]) / lag], (1.0,), (0,), lag, dead_time=dead_time)


def lag_with_dead_time(random, samples, driven):
    dead_time = np.exp(random.uniform(np.log(2), np.log(samples / 5)))
    steps = np.floor(dead_time * STEPS_PER_SAMPLE)
    return lag_of(random.uniform(6, 15), float(steps / STEPS_PER_SAMPLE))


def two_lags(random, samples, driven):
    """The lags are of like size, because a much shorter one could pass for a dead time."""
    slow = random.uniform(10, 18) if driven else samples / random.uniform(6, 10)
    fast = slow * random.uniform(0.35, 0.7)

    def rate(x, u):
        return [(u - x[0]) / slow, (x[0] - x[1]) / fast]

    return Plant(rate, (1.0, random.uniform(0, 0.2)), (1,), slow + fast)


def oscillator(random, samples, driven, spring, **details):
    if driven:
        period = random.uniform(18, 40)
        damping = random.uniform(0.12, 0.35)
    else:
        cycles = random.uniform(6, 14)
        period = samples / cycles
        # The swing shrinks by a factor of e between 2.5 and 5 times in the record.
        damping = random.uniform(2.5, 5) / (2 * np.pi * cycles)
    frequency = 2 * np.pi / period

    def rate(x, u):
        return [frequency * x[1], frequency * (u - spring(x[0]) - 2 * damping * x[1])]

    return Plant(rate, measured=(0,), lag=period / 2, disturbed=1, **details)


def resonance(random, samples, driven):
    return oscillator(random, samples, driven, lambda position: position, start=(1.0, 0.0))


def pendulum(random, samples, driven):
    """The torque is at most half of what would hold the arm level, so that it never goes over the top."""
    start = (random.uniform(0.8, 2.0), 0.0)
    details = {"input_range": (-0.5, 0.5), "quantity": "angle", "law": "sine"}
    return oscillator(random, samples, driven, np.sin, start=start, **details)


def tank(random, samples, driven):
    """A full tank runs dry after twice `emptying`, which a free record shows."""
    emptying = random.uniform(6, 16) if driven else samples * random.uniform(0.36, 0.47)

    def rate(x, u):
        return [(u - root(x[0])) / emptying]

    return Plant(rate, (1.0,), (0,), 1.3 * emptying, (0.3, 1.0), quantity="amount", law="root")


def two_tanks(random, samples, driven):
    """A driven record hides the upper level. One free decay could not reveal its law, so it shows both."""
    upper = random.uniform(6, 11) if driven else samples * random.uniform(0.2, 0.28)
    lower = upper * random.uniform(0.6, 1.2)

    def rate(x, u):
        return [(u - root(x[0])) / upper, (root(x[0]) - root(x[1])) / lower]

    start = (1.0, random.uniform(0.05, 0.3))
    measured = (1,) if driven else (0, 1)
    return Plant(rate, start, measured, 1.3 * (upper + lower), (0.3, 1.0), quantity="amount", law="root")


def reactor(random, samples, driven):
    """A reaction of second order. The input is the flow of the feed, and without it this is a batch."""
    residence = random.uniform(10, 25)
    constant = random.uniform(0.5, 2) / residence if driven else random.uniform(8, 20) / samples

    def rate(x, u):
        return [u * (1 - x[0]) / residence - constant * x[0] ** 2]

    return Plant(rate, (1.0,), (0,), residence / 2, (0.2, 1.5), quantity="amount", law="mass action")


def two_reactions(random, samples, driven):
    """A turns into B, which decays, and both are measured. The input is the feed's concentration of A."""
    lag = random.uniform(15, 35) if driven else samples / random.uniform(6, 10)
    dilution = 1 / lag if driven else 0.0
    first = random.uniform(0.8, 1.5) / lag
    second = random.uniform(0.5, 1.5) / lag

    def rate(x, u):
        a, b = x
        return [dilution * (u - a) - first * a, first * a - (second + dilution) * b]

    start = (1.0, random.uniform(0, 0.1))
    return Plant(rate, start, (0, 1), 0.7 * lag, (0.2, 1.5), quantity="amount")


def level(random, samples, driven):
    """A vessel between two pumps. The input is the difference of their flows."""
    filling = random.uniform(8, 16)
    return Plant(lambda x, u: [u / filling], (0.0,), (0,), filling, integrates=True)


def carriage(random, samples, driven):
    """A mass with viscous friction, whose position is measured."""
    lag = random.uniform(7, 15)

    def rate(x, u):
        return [x[1] / lag, (u - x[1]) / lag]

    return Plant(rate, (0.0, 0.0), (0,), lag, disturbed=1, integrates=True)


FAMILIES = {
    "one lag": one_lag,
    "two lags": two_lags,
    "dead time": lag_with_dead_time,
    "resonance": resonance,
    "pendulum": pendulum,
    "tank": tank,
    "two tanks": two_tanks,
    "reactor": reactor,
    "two reactions": two_reactions,
    "level": level,
    "carriage": carriage,
}
