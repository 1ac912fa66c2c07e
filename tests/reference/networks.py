"""Random plants whose exact range under a bounded input is known, and attacks on a proved bound.

Nothing here uses lyapsr's prover or its simulator.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, expm

from lyapsr.core.expressions import numeric, numeric_jacobian

from .plants import runge_kutta

KINDS = ("lags", "heat capacities", "tanks")


@dataclass(frozen=True)
class KnownPlant:
    """Equations in x1, x2, … and u, the range of u, and the `(states, 2)` range that the states can reach."""

    kind: str
    f: list
    input_range: tuple
    exact: np.ndarray

    @property
    def names(self):
        return [f"x{i + 1}" for i in range(len(self.f))]


def short(values):
    """With four digits, so that the text of an equation holds the same number."""
    return np.vectorize(lambda value: float(f"{value:.4g}"))(values)


def equations(A, b, variables):
    """The text of A · variables + b · u."""
    rows = np.column_stack([A, b]).tolist()
    return [
        " + ".join(f"({c!r})*{x}" for c, x in zip(row, [*variables, "u"], strict=True) if c) for row in rows
    ]


def network(seed):
    """Lags, heat capacities or tanks, with 2 to 8 states and rates up to 10,000 times apart."""
    random = np.random.default_rng([seed, 3])
    kind, size = KINDS[seed % len(KINDS)], int(random.integers(2, 9))
    spread = 10 ** random.uniform(1, 4)
    rates = random.permutation(spread ** np.append([0, 1], random.random(size - 2))) / spread**0.5
    # Each state is fed by an earlier one, and some by a second.
    links = np.zeros((size, size))
    for state in range(1, size):
        for source in random.choice(state, min(state, random.integers(1, 3)), replace=False):
            links[state, source] = random.uniform(0.3, 1.5)
    if kind == "heat capacities":
        losses = random.uniform(0.05, 0.5, size) * (random.random(size) < 0.4)
        losses[-1] = random.uniform(0.05, 0.5)
        links = links + links.T
        flows = links - np.diag(links.sum(axis=1) + losses)
    else:
        # In some networks, a part of the last state's outflow returns to the first.
        if random.random() < 0.4:
            gain = np.linalg.inv(np.eye(size) - links)[-1, 0]
            links[0, -1] = random.uniform(0.2, 0.7) / gain
        flows = links - np.eye(size)
    A = short(rates[:, None] * flows / -flows.diagonal()[:, None])
    b = short(rates * np.eye(size)[0])
    low = float(short(random.uniform(0.1, 1))) if random.random() < 0.6 else 0.0
    input_range = (low, float(short(low + random.uniform(0.5, 3))))
    # All of these are cooperative, so the extremes are the equilibria of the two extreme inputs.
    at_rest = np.outer(-np.linalg.solve(A, b), input_range)
    names = [f"x{i + 1}" for i in range(size)]
    if kind == "tanks":
        return KnownPlant(kind, equations(A, b, [f"sqrt({x})" for x in names]), input_range, at_rest**2)
    return KnownPlant(kind, equations(A, b, names), input_range, at_rest)


def resonant_plant(seed):
    """Two to six states, with one to three resonances, mixed by a random change of coordinates."""
    random = np.random.default_rng([seed, 4])
    size = int(random.integers(2, 7))
    resonances = int(random.integers(1, size // 2 + 1))
    blocks = [[[-(10 ** random.uniform(-1, 1))]] for _ in range(size - 2 * resonances)]
    for _ in range(resonances):
        frequency, damping = 10 ** random.uniform(-0.5, 1), 10 ** random.uniform(-1.5, -0.3)
        blocks.append(frequency * np.array([[0, 1], [-1, -2 * damping]]))
    mixing = np.linalg.qr(random.standard_normal((size, size)))[0] * random.uniform(0.5, 2, size)
    A, b = short(mixing @ block_diag(*blocks) @ np.linalg.inv(mixing)), short(random.standard_normal(size))

    # The exact bound is the integral of the impulse response's absolute value.
    step, responses = impulse_responses(A, b)
    reach = np.trapezoid(np.abs(responses), dx=step, axis=0)
    names = [f"x{i + 1}" for i in range(size)]
    return KnownPlant("resonances", equations(A, b, names), (-1.0, 1.0), np.outer(reach, [-1, 1]))


def impulse_responses(A, B, time_constants=12, steps_per_radian=20, most_steps=2**18):
    """The step, and exp(A t) B `(times, ...)` for as long as it takes to die out."""
    poles = np.linalg.eigvals(A)
    horizon = time_constants / -poles.real.max()
    step = max(1 / (steps_per_radian * np.abs(poles).max()), horizon / most_steps)
    responses, transition = np.reshape(B, (1, len(A), -1)), expm(A * step)
    while len(responses) * step < horizon:
        responses, transition = np.concatenate([responses, transition @ responses]), transition @ transition
    return step, responses[: int(horizon / step) + 1].reshape(-1, *np.shape(B))


def simulated_reach(model, ranges):
    """The `(outputs, 2)` range that a model's outputs reach from rest, under the worst inputs found.

    Inputs stay at an extreme, switch as is worst for the linearisation, or switch with a state's rate, as one
    pumps a swing. The range is infinite if a simulation runs away.
    """
    variables, size = (*model.states, *model.inputs), len(model.states)
    f, outputs = numeric(model.f, variables), numeric(model.outputs, variables)
    ends = np.array([ranges.get(u.name, (0.0, 0.0)) for u in model.inputs])
    start = np.array(model.equilibrium)
    slopes = numeric_jacobian([*model.f, *model.outputs], variables)(np.append(start, ends.mean(axis=1)))
    A, B, C = slopes[:size, :size], slopes[:size, size:], slopes[size:, :size]
    step, responses = impulse_responses(A, B, time_constants=8, steps_per_radian=4, most_steps=3_000)
    substeps = 1 + int(8 * step * np.abs(np.linalg.eigvals(A)).max())

    # Each strategy gives the side of each input, as 0 or 1, at each step.
    corners = np.array(list(itertools.product((0, 1), repeat=len(ends))))
    worst = np.moveaxis(C @ responses[::-1] > 0, 1, 0)
    planned = np.concatenate([np.repeat(corners[:, None], len(responses), axis=1), worst, ~worst]).astype(
        bool
    )
    x = np.tile(start, (len(planned) + 2 * size, 1))
    pumped, reached = np.ones((2 * size, len(ends)), dtype=bool), []
    for k in range(len(responses)):
        u = np.where(np.vstack([planned[:, k], pumped]), ends[:, 1], ends[:, 0])

        def rates(x, _, u=u):
            return np.nan_to_num(f(np.hstack([x, u]))).clip(-1e100, 1e100)

        for _ in range(substeps):
            # A step can overshoot the moment at which a tank runs dry. The state then stays where it was.
            moved = runge_kutta(rates, x, step / substeps)
            x = np.where(np.isnan(f(np.hstack([moved, u]))) & (moved < 0), x, moved)
        reached.append(outputs(np.hstack([x, u])))
        own_rates = rates(x, 0)[len(planned) :][np.arange(2 * size), np.tile(range(size), 2)]
        is_rising = own_rates > 0
        pumped = np.repeat((is_rising ^ (np.arange(2 * size) < size))[:, None], len(ends), axis=1)
        if np.any(np.abs(x - start) > 100 * np.ptp(model.report.extent, axis=1)):
            return np.tile([-np.inf, np.inf], (len(model.outputs), 1))
    return np.column_stack([np.nanmin(reached, axis=(0, 1)), np.nanmax(reached, axis=(0, 1))])
