"""Where the data, and a model of them, come to rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from scipy.optimize import root

from ..core.checks import Array
from ..core.expressions import numeric, numeric_jacobian
from ..core.simulation import ESCAPES, integrate
from ..core.symbolic import States
from .record import Record

_BALANCED = 1e-5  # of a typical rate; the prover has the last word
_RUNS_FOLLOWED = 8
_STEPS_FOLLOWED = 4_000
_RADIANS_FOLLOWED = 150.0


@dataclass(frozen=True)
class Ending:
    """How the runs end, judged without a model."""

    place: Array
    at_rest: bool
    doubt: str | None
    fading: bool  # every run shrinks steadily, however slowly
    dying: bool  # every run has lost most of its motion
    reverses: bool  # some run's first state both rises and falls


@dataclass(frozen=True)
class Destination:
    """Where a model takes the runs. It is simulated, not proved."""

    equilibrium: Array | None
    onward: Array  # states on the way there, after the runs end
    fault: str | None
    parted: bool = False  # the runs lead to different equilibria


def ending(record: Record) -> Ending:
    measured = record.y.shape[1]
    places, resting, lasting, fading, dying, reverses = [], [], [], [], [], False
    for rows in record.runs:
        t, z = record.t[rows], record.guess[rows] / record.scale
        noise = (
            (record.noise / record.scale[:measured]) ** 2 / np.maximum(record.count[rows].mean(axis=0), 1)
        ).sum()
        edges = np.searchsorted(t, t[0] + (t[-1] - t[0]) * np.array([1, 2]) / 3).clip(2, len(t) - 2)
        thirds = z[: edges[0]], z[edges[0] - 1 : edges[1] + 1], z[edges[1] :]
        early, middle, late = (np.sqrt(part[:, :measured].var(axis=0).sum()) for part in thirds)
        floor = 1.5 * np.sqrt(noise) + 0.02
        places.append(thirds[-1].mean(axis=0))
        rise, fall = (np.max(side - np.minimum.accumulate(side)) for side in (z[:, 0], -z[:, 0]))
        reverses |= bool(min(rise, fall) > 4 * floor)
        fading.append(floor < late < 0.98 * middle and middle < 0.98 * early)
        halves = [half[:, :measured].mean(axis=0) for half in np.array_split(z[len(z) // 2 :], 2)]
        drift = np.linalg.norm(halves[1] - halves[0])
        dying.append(late < max(0.4 * early, floor))
        # A run that is merely too short to move far is not at rest.
        watched = (t[-1] - t[0]) * record.pace > 3 or late < 0.2 * early
        resting.append(watched and late < floor and drift < 0.03 + 3 * np.sqrt(8 * noise / len(z)) < 0.1)
        lasting.append(late > floor and late > 0.9 * middle and late > 0.1 * early)
    still = np.array(places)[resting]
    doubt = None
    if len(still) > 1 and np.ptp(still[:, :measured], axis=0).max() > 0.3:
        doubt = "the runs come to rest in different places"
    elif np.mean(lasting) >= 0.5:
        doubt = "the motion in the last third of the record is no smaller than before"
    place = np.median(still if len(still) else places, axis=0) * record.scale
    return Ending(place, doubt is None and all(resting), doubt, all(fading), all(dying), reverses)


def destination(
    f: Sequence[sympy.Expr], states: States, nodes: Array, record: Record, given: Array | None
) -> Destination:
    """Follow the runs past their ends, and look for one stable equilibrium there."""
    runs, scale = record.runs, record.scale
    ends = nodes[[rows[-1] for rows in runs]]
    # The runs that end farthest out in each state are the likeliest to part ways.
    chosen = dict.fromkeys([*ends.argmin(axis=0), *ends.argmax(axis=0), *range(len(runs))])
    field, slope = numeric(f, states), numeric_jacobian(f, states)
    paths, rests, fault = [], [], None
    for i in list(chosen)[:_RUNS_FOLLOWED]:
        t = np.linspace(0, 1, 80) ** 2 * _RADIANS_FOLLOWED / record.pace
        path, failure = integrate(f, states, ends[i], t, tolerance=1e-6, steps=_STEPS_FOLLOWED)
        if failure:
            fault = "diverges" if failure.cause == ESCAPES else fault or failure.cause.split(",")[0]
            path = ends[i : i + 1]
        paths.append(path)
        found = root(
            lambda z: field(z * scale) / scale / record.pace,
            path[len(path) // 2 :].mean(axis=0) / scale,
            jac=lambda z: slope(z * scale) * scale / scale[:, None] / record.pace,
            tol=1e-14,
        )
        # Newton's method only creeps up on a zero that is not simple, so try the exact one too.
        snapped = np.where(np.abs(found.x) < 1e-4, 0.0, found.x) * scale
        if (
            np.abs(field(snapped) / scale / record.pace).max()
            <= max(np.abs(found.fun).max(), 1e-14)
            < _BALANCED
        ):
            rests.append(snapped)
        elif np.abs(found.fun).max() < _BALANCED:
            rests.append(found.x * scale)
        else:
            fault = fault or "has no equilibrium where the runs lead"
    onward = np.vstack(paths)
    if not rests:
        return Destination(given, onward, fault)
    if parted := bool(np.ptp(np.array(rests) / scale, axis=0).max() > 1e-3):
        fault = fault or f"takes the runs to different equilibria, such as {_farthest_pair(rests, scale)}"
    elif given is not None and np.abs((rests[0] - given) / scale).max() > 1e-2:
        fault = fault or f"settles at {shown(rests[0])}, and not at the equilibrium given"
    rest = rests[0] if given is None else given
    rates = np.linalg.eigvals(np.nan_to_num(slope(rest)) * scale / scale[:, None])
    leading = rates[rates.real.argmax()]
    if leading.real > 1e-9 * record.pace:
        fault = fault or f"has an unstable equilibrium at {shown(rest)}, with an eigenvalue of {leading:.3g}"
    elif leading.real > -1e-9 * record.pace and not all(_closes_in(path, rest, scale) for path in paths):
        fault = fault or "is undamped"
    elif leading.real < -0.1 * record.pace and not all(_closes_in(path, rest, scale) for path in paths):
        fault = fault or "keeps moving, as on a limit cycle"
    return Destination(rest, onward, fault, parted)


def shown(state: Array) -> str:
    return f"({', '.join(f'{value + 0.0:.4g}' for value in state)})"


def _closes_in(path: Array, rest: Array, scale: Array) -> bool:
    distance = np.linalg.norm((path - rest) / scale, axis=1)
    return bool(distance[-10:].max() < max(0.9 * distance[: len(path) // 2 + 1].max(), 1e-3))


def _farthest_pair(rests: list[Array], scale: Array) -> str:
    other = max(rests, key=lambda rest: np.abs((rest - rests[0]) / scale).max())
    return f"{shown(rests[0])} and {shown(other)}"
