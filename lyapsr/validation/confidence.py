"""The models that a fit's error bars allow, and the confidence band of their responses.

A `Family` is one `Dynamics` whose parameters are the fitted numbers, together with their covariance.

`Model.validate`, `Model.band` and the error bars of the summary all start from it. These equations have no
library terms, so their `known` part is all of f. A `Subject` is a `Model`, as far as this package needs one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy
from scipy import stats

from ..core.checks import Array, Indices
from ..core.data import Inputs
from ..core.dynamics import Dynamics, edge_scales, with_delay_parameters
from ..core.exact_numbers import decimal, exact
from ..core.expressions import numeric
from ..core.integrator import follow_times, taped
from ..core.parsing import parse
from ..core.sampling import kronecker
from ..core.simulation import InputSchedule
from ..core.symbolic import Extremum, jacobian, substitute
from ..core.tolerances import NUMERICAL_FLOOR, ROUNDING_ERROR
from ..errors import InputError
from .prediction import Response, Subject

# A model is compared with its covariance's equations at this number of points.
_COMPARISON_POINTS = 32

# A band is made from at least this number of drawn models, and from enough for this number to lie outside it.
_MIN_DRAWS = 256
_MIN_DRAWS_OUTSIDE = 10
# Beyond this, the draws would take minutes, and the tails of an estimated covariance mean little.
_MAX_CONFIDENCE = 0.999
# All draws advance together through blocks of this number of values, which bounds the memory.
_VALUES_PER_BLOCK = 2_000_000
# The error of one integration step, as a share of each state's largest value.
_INTEGRATION_TOLERANCE = 1e-8
# A drawn model counts as diverged after this number of integration steps for each sample, plus the spare
# ones.
_MAX_STEPS_PER_OUTPUT_TIME = 200
_SPARE_STEPS = 200_000
# An input that is a function of time is sampled at this number of times, besides those that were asked for.
_SAMPLES_OF_A_FUNCTION = 4_000


@dataclass(frozen=True)
class Family:
    """Equations with parameters p, of which p[`columns`] are uncertain and the rest are exact."""

    dynamics: Dynamics  # its last parameters are the inputs' dead times
    p: Array
    columns: Indices
    root: Array  # (columns, columns): the covariance is root @ root.T
    freedom: float = np.inf  # the covariance's degrees of freedom

    def numbers(self, deviations: Array) -> Array:
        """Return p + root @ deviations, but with no negative dead time. Standard normal ones give a draw."""
        p, delays = self.p.copy(), self.dynamics.delay_indices
        p[self.columns] += self.root @ deviations
        p[delays] = np.maximum(p[delays], 0.0)
        return p


def exact_family(model: Subject) -> Family:
    """Return the family that holds only the model itself, for one that has no error bars."""
    dynamics, delays = _with_delays(model._dynamics, model)
    return Family(dynamics, delays, np.empty(0, np.intp), np.empty((0, 0)))


def fitted_family(model: Subject) -> Family:
    """Rebuild the family from the covariance in the model's report.

    That holds the equations as text, with a name for each fitted number. An `InputError` says why there is no
    family: the model has no covariance, or its equations have been changed since.
    """
    own, report, covariance = model._dynamics, model.report, model.report.covariance
    if covariance is None or not covariance.names:
        raise InputError(
            "This model has no covariance of its fitted numbers. Only lyapsr.fit gives one, so fit it again."
        )
    matrix = np.array(covariance.matrix)
    if not np.isfinite(matrix).all():
        raise InputError("The data do not determine this model's numbers. Fit a record that shows more.")
    changed = InputError("The model's equations were changed, so its covariance is not theirs. Fit it again.")
    values = dict(zip(map(sympy.Symbol, covariance.names), covariance.values, strict=True))
    try:
        texts = (*covariance.f, *report.covariance_outputs)
        sides = [parse(text, (*own.variables, *values), exactly=True) for text in texts]
    except InputError:
        raise changed from None
    # Format 2 kept no outputs beside the covariance, so there their numbers count as exact.
    sides += [] if report.covariance_outputs else list(map(exact, own.outputs))
    if len(covariance.f) != len(own.states) or len(sides) != len(own.states) + len(own.outputs):
        raise changed

    used = sympy.Tuple(*sides).free_symbols
    acting = {symbol: value for symbol, value in values.items() if symbol in used}
    sides, size = _linear_in_smooth_numbers(sides, acting), len(own.states)
    general = replace(
        own, known_part=tuple(sides[:size]), outputs=tuple(sides[size:]), parameters=tuple(acting)
    )
    dynamics, delays = _with_delays(general, model)
    # Format 2 did not list the dead times' names either, but they always had this form.
    delay_names = report.covariance_delays or [f"{u.name}_delay" for u in own.inputs]
    names = [*(symbol.name for symbol in acting), *delay_names][: len(dynamics.parameters)]
    columns = np.flatnonzero([name in covariance.names for name in names])
    rows = [covariance.names.index(names[k]) for k in columns]
    root = _square_root(matrix[np.ix_(rows, rows)])
    family = Family(dynamics, np.array([*acting.values(), *delays]), columns, root, covariance.freedom)
    if not _describes(family, model):
        raise changed
    return family


def _with_delays(dynamics: Dynamics, model: Subject) -> tuple[Dynamics, Array]:
    """Return the dynamics with a parameter for each input's dead time, and the model's values of those."""
    return with_delay_parameters(dynamics), np.array(model.delays or [0.0] * len(dynamics.inputs))


def _linear_in_smooth_numbers(sides: list[sympy.Expr], values: dict[sympy.Symbol, float]) -> list[sympy.Expr]:
    """Expand these right-hand sides to first order in the fitted numbers, about their `values`.

    They stay nonlinear in the states. The data fix k and E in k exp(-E/T) along a curved valley, and the
    covariance only has its tangent. A draw along that tangent would leave the valley, unless the equations
    are continued along it too. A number that places a kink or the edge of a root has no such derivative, and
    is not expanded.
    """
    everything = sympy.Tuple(*sides)
    roots = [node for node in everything.atoms(sympy.Pow) if not node.exp.is_Integer]
    rough = sympy.Tuple(*roots, *everything.atoms(sympy.Abs, sympy.sign, Extremum)).free_symbols
    smooth = [symbol for symbol in values if symbol not in rough]
    fitted: dict[sympy.Expr, sympy.Expr] = {symbol: decimal(values[symbol]) for symbol in smooth}
    result = []
    for side, slopes in zip(sides, jacobian(sides, smooth), strict=True):
        if sympy.Tuple(*slopes).free_symbols.isdisjoint(smooth):
            result.append(side)
            continue
        pairs = zip(smooth, slopes, strict=True)
        changes = [(symbol - fitted[symbol]) * substitute(slope, fitted) for symbol, slope in pairs]
        result.append(sympy.Add(substitute(side, fitted), *changes))
    return result


def _square_root(matrix: Array) -> Array:
    """Return R with R Rᵀ = matrix. It uses the correlations, since the numbers' sizes differ vastly."""
    errors = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    units = np.where(errors > 0, errors, 1.0)
    variances, axes = np.linalg.eigh(matrix / np.outer(units, units))
    return np.asarray(errors[:, None] * axes * np.sqrt(np.maximum(variances, 0.0)))


def _describes(family: Family, model: Subject) -> bool:
    """True if the model's equations are those of the family, to one standard error over the data's extent.

    They need not be equal, because the printed numbers are rounded.
    """
    own, general = model._dynamics, family.dynamics
    ranges = [*model.report.extent, *model.report.input_ranges]
    if len(ranges) != len(own.variables):
        ranges = [(0.0, 1.0)] * len(own.variables)
    low, high = np.transpose(ranges)[:, :, None]
    points = kronecker((low, high), _COMPARISON_POINTS).T
    sides = numeric((*general.f, *general.outputs), (*general.variables, *general.parameters))

    def at(p: Array) -> Array:
        """Return the family's f and outputs at the points, for the numbers p."""
        return sides(np.hstack([points, np.tile(p, (len(points), 1))]))

    def size(values: Sequence[Array]) -> Array:
        """Return the root of the sum of squares over all arrays and points, for each equation and output."""
        return np.sqrt(np.nansum(np.square(values), axis=(0, 1)))

    centre, stated = at(family.p), numeric((*own.f, *own.outputs), own.variables)(points)
    changes = [at(family.numbers(step)) - centre for step in np.eye(len(family.columns))]
    return bool(np.all(size([stated - centre]) <= size([ROUNDING_ERROR * centre, *changes])))


# The band


def sampled_band(
    family: Family, response: Response, schedule: InputSchedule, confidence: float
) -> tuple[Array, Array]:
    """Return the `(low, high)` of a band around the model's own response, from the same initial state.

    At each time the band holds the share `confidence` of the drawn models' responses. One that diverges
    counts as outside on both sides.
    """
    if confidence > _MAX_CONFIDENCE:
        raise InputError(f"A sampled band cannot show a confidence above {_MAX_CONFIDENCE}. Lower it.")
    x, y, _ = response
    numbers = [family.p, *map(family.numbers, _draws(family, confidence))]
    dynamics, inputs = family.dynamics, _undelayed(schedule, family)
    tape, axis = taped(dynamics, (), (), ()), np.array(inputs.common_time(schedule.t))
    largest = np.nanmax(np.abs(x), axis=0)
    scale = np.where(largest > 0, largest, largest.max() or 1.0)
    widths = NUMERICAL_FLOOR * edge_scales(dynamics, family.p, x[0], scale)
    states = np.tile(x[0], (len(numbers), 1))

    def outputs_of(draw: int, times: Array) -> Array:
        """Advance one draw from its state at the first of these times."""
        p, path = numbers[draw], np.full((len(times), len(scale)), np.nan)
        acting = inputs.delayed(p[dynamics.delay_indices])
        path[0] = states[draw]
        if np.isfinite(path[0]).all():
            steps = _MAX_STEPS_PER_OUTPUT_TIME * (len(times) + inputs.knot_count) + _SPARE_STEPS
            follow_times(
                tape.integrator(p, widths, scale, _INTEGRATION_TOLERANCE, steps), acting.table, times, path
            )
        states[draw] = path[-1]
        outputs = dynamics.observe(
            np.hstack([path, acting(times).T]) if dynamics.feedthrough_indices else path, p
        )
        return np.where(np.isfinite(path).all(axis=1, keepdims=True), outputs, np.nan)

    low, high = np.empty(y.shape), np.empty(y.shape)
    block = max(_VALUES_PER_BLOCK // (len(numbers) * y.shape[1]), 1)
    outside = int(len(numbers) * (1 - confidence) / 2)
    for first in range(0, len(axis), block):
        rows = slice(max(first - 1, 0), first + block)
        responses = np.array([outputs_of(draw, axis[rows]) for draw in range(len(numbers))])
        # The first is the model itself. Differences from it are free of the integrator's common error.
        changes = responses - responses[0]
        has_diverged = ~np.isfinite(changes)
        below = np.sort(np.where(has_diverged, -np.inf, changes), axis=0)[outside]
        above = np.sort(np.where(has_diverged, np.inf, changes), axis=0)[-1 - outside]
        low[rows], high[rows] = y[rows] + np.minimum(below, 0), y[rows] + np.maximum(above, 0)
    return low, high


def _draws(family: Family, confidence: float) -> Array:
    """Draw `(draws, uncertain numbers)` from Student's distribution, since the noise was estimated too.

    A seeded Sobol sequence gives steadier quantiles than random numbers do, and the same ones each time.
    """
    draws = max(_MIN_DRAWS, _MIN_DRAWS_OUTSIDE / (1 - confidence))
    shares = stats.qmc.Sobol(len(family.columns) + 1, seed=0).random_base2(math.ceil(math.log2(draws)))
    spread = np.sqrt(family.freedom / stats.chi2.ppf(shares[:, -1:], family.freedom))
    return np.asarray(stats.norm.ppf(shares[:, :-1]) * spread)


def _undelayed(schedule: InputSchedule, family: Family) -> Inputs:
    """Return the inputs before their dead times, as the compiled integrator takes them.

    Each drawn model then applies dead times of its own.
    """
    t = schedule.t
    if schedule.function is None or len(t) < 2:
        return schedule.inputs
    times = np.union1d(t, np.linspace(t[0], t[-1], _SAMPLES_OF_A_FUNCTION))
    # The function has the model's dead times in it, so each input is read that much later.
    delays = family.p[family.dynamics.delay_indices].tolist()
    samples = [
        [schedule.function(time + delay)[j, 0] for j, delay in enumerate(delays)] for time in times[:, None]
    ]
    return Inputs.from_samples([np.array(samples)], [times], "linear")
