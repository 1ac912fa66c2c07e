"""A band around a model's response, from simulations with numbers that are drawn from its covariance."""

import math

import numpy as np
from scipy import stats

from ..core.checks import Array
from ..core.inputs import Inputs
from ..core.integrator import follow_times
from ..core.simulation import InputSchedule
from ..core.taped_dynamics import taped
from ..core.vector_field import edge_sizes
from ..errors import InputError
from .family import Family
from .subject import Response

# At least this number of models is drawn, and so many that this second number lies outside the band.
_LEAST_DRAWS = 256
_DRAWS_OUTSIDE = 10
# Beyond this, the draws would take minutes, and the tails of an estimated covariance mean little.
_HIGHEST_CONFIDENCE = 0.999
# All draws advance together through blocks of this number of values, which bounds the memory.
_VALUES_PER_BLOCK = 2_000_000
# As shares of each state's scale: the error of one integration step, and the softening of a root's edge.
_TOLERANCE = 1e-8
_SOFTENING = 1e-6
# A drawn model counts as lost after this number of integration steps for each sample, and this many more.
_STEPS_PER_SAMPLE = 200
_SPARE_STEPS = 200_000
# An input that is a function of time is sampled at this number of times, besides those that were asked for.
_SAMPLES_OF_A_FUNCTION = 4_000


def sampled_band(
    family: Family, response: Response, schedule: InputSchedule, confidence: float
) -> tuple[Array, Array]:
    """`(low, high)` around the model's own response, from its first state.

    At each time the band holds this share of the drawn responses. One that is lost counts on both sides.
    """
    if confidence > _HIGHEST_CONFIDENCE:
        raise InputError(f"A sampled band cannot show a confidence above {_HIGHEST_CONFIDENCE}. Lower it.")
    x, y, _ = response
    numbers = [family.p, *map(family.numbers, _deviations(family, confidence))]
    dynamics, inputs = family.dynamics, _undelayed(schedule, family)
    tape, axis = taped(dynamics, (), (), ()), np.array(inputs.axis(schedule.t))
    largest = np.nanmax(np.abs(x), axis=0)
    scale = np.where(largest > 0, largest, largest.max() or 1.0)
    widths = _SOFTENING * edge_sizes(dynamics, family.p, x[0], scale)
    states = np.tile(x[0], (len(numbers), 1))

    def outputs_of(draw: int, times: Array) -> Array:
        """Advance one draw from its state at the first of these times."""
        p, path = numbers[draw], np.full((len(times), len(scale)), np.nan)
        acting = inputs.delayed(p[dynamics.delay_columns])
        path[0] = states[draw]
        if np.isfinite(path[0]).all():
            steps = _STEPS_PER_SAMPLE * (len(times) + inputs.size) + _SPARE_STEPS
            follow_times(tape.integrator(p, widths, scale, _TOLERANCE, steps), acting.table, times, path)
        states[draw] = path[-1]
        outputs = dynamics.observe(np.hstack([path, acting(times).T]) if dynamics.fed_through else path, p)
        return np.where(np.isfinite(path).all(axis=1, keepdims=True), outputs, np.nan)

    low, high = np.empty(y.shape), np.empty(y.shape)
    block = max(_VALUES_PER_BLOCK // (len(numbers) * y.shape[1]), 1)
    outside = int(len(numbers) * (1 - confidence) / 2)
    for first in range(0, len(axis), block):
        rows = slice(max(first - 1, 0), first + block)
        responses = np.array([outputs_of(draw, axis[rows]) for draw in range(len(numbers))])
        # The first is the model itself. Differences from it are free of the integrator's common error.
        changes = responses - responses[0]
        is_lost = ~np.isfinite(changes)
        below = np.sort(np.where(is_lost, -np.inf, changes), axis=0)[outside]
        above = np.sort(np.where(is_lost, np.inf, changes), axis=0)[-1 - outside]
        low[rows], high[rows] = y[rows] + np.minimum(below, 0), y[rows] + np.maximum(above, 0)
    return low, high


def _deviations(family: Family, confidence: float) -> Array:
    """`(draws, uncertain numbers)`, from Student's distribution, since the noise's size was estimated too.

    A seeded Sobol sequence gives steadier quantiles than random numbers do, and the same ones each time.
    """
    draws = max(_LEAST_DRAWS, _DRAWS_OUTSIDE / (1 - confidence))
    shares = stats.qmc.Sobol(len(family.columns) + 1, seed=0).random_base2(math.ceil(math.log2(draws)))
    spread = np.sqrt(family.freedom / stats.chi2.ppf(shares[:, -1:], family.freedom))
    return np.asarray(stats.norm.ppf(shares[:, :-1]) * spread)


def _undelayed(schedule: InputSchedule, family: Family) -> Inputs:
    """The inputs in pieces, as the compiled integrator takes them. Each draw gives them its dead times."""
    t = schedule.t
    if schedule.function is None or len(t) < 2:
        return schedule.inputs
    times = np.union1d(t, np.linspace(t[0], t[-1], _SAMPLES_OF_A_FUNCTION))
    # The function has the model's dead times in it, so each input is read that much later.
    delays = family.p[family.dynamics.delay_columns].tolist()
    samples = [
        [schedule.function(time + delay)[j, 0] for j, delay in enumerate(delays)] for time in times[:, None]
    ]
    return Inputs.from_samples([np.array(samples)], [times], "linear")
