"""The models that a fit's error bars allow, and the confidence band of their responses.

An `UncertainModel` is a model's equations with its fitted numbers as parameters p, together with their
covariance. `Model.validate`, `Model.band` and the error bars of the summary all start from it.

A `Simulator` has a finished `model`, its equations as `dynamics`, and the `dead_times` of its inputs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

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
from ..core.tolerances import DEFAULT_CONFIDENCE, NUMERICAL_FLOOR, ROUNDING_ERROR
from ..errors import InputError
from ..report import Covariance
from .prediction import Response, Simulator

_EQUATIONS_CHANGED = "The model's equations were changed, so its covariance is not theirs. Fit it again."
# To notice such a change, f is compared with the covariance's equations at this number of points.
_COMPARISON_POINTS = 32


@dataclass(frozen=True)
class UncertainModel:
    """Equations with parameters p, of which some are uncertain and the others are exact."""

    dynamics: Dynamics  # its last parameters are the inputs' dead times
    p: Array
    uncertain_indices: Indices  # into p
    covariance_root: Array  # R, such that the covariance of the uncertain parameters is R Rᵀ
    freedom: float  # the covariance's degrees of freedom, which are finite in every fit and every file

    @classmethod
    def without_error_bars(cls, simulator: Simulator) -> Self:
        """The model as it is. Its only parameters are its dead times, and those are exact."""
        dynamics = with_delay_parameters(simulator.dynamics)
        no_indices, no_covariance = np.empty(0, np.intp), np.empty((0, 0))
        return cls(dynamics, simulator.dead_times, no_indices, no_covariance, freedom=0.0)

    @classmethod
    def from_covariance(cls, simulator: Simulator) -> Self:
        """Rebuild it from the covariance in the model's report, which names each fitted number.

        An `InputError` says why that cannot be done: the model has no covariance, or its equations have been
        changed since the fit.
        """
        own, report = simulator.dynamics, simulator.model.report
        if (covariance := report.covariance) is None or not covariance.names:
            raise InputError(
                "This model has no covariance of its fitted numbers. Only lyapsr.fit gives one, so fit it "
                "again."
            )
        matrix = np.array(covariance.matrix)
        if not np.isfinite(matrix).all():
            raise InputError("The data do not determine this model's numbers. Fit a record that shows more.")
        dynamics, values = _with_numbers_as_parameters(own, covariance, report.covariance_outputs)
        p = np.append(values, simulator.dead_times)
        # Files of format 2 do not list the dead times' names, but those always had this form.
        delay_names = report.covariance_delays or [f"{u.name}_delay" for u in own.inputs]
        names = [*(symbol.name for symbol in dynamics.parameters), *delay_names][: len(p)]
        uncertain_indices = np.flatnonzero([name in covariance.names for name in names])
        in_matrix = [covariance.names.index(names[k]) for k in uncertain_indices]
        root = _square_root(matrix[np.ix_(in_matrix, in_matrix)])
        uncertain = cls(with_delay_parameters(dynamics), p, uncertain_indices, root, covariance.freedom)
        if not _agrees_with_model(uncertain, simulator):
            raise InputError(_EQUATIONS_CHANGED)
        return uncertain

    @property
    def standard_errors(self) -> Array:
        """The standard error of each uncertain parameter."""
        return np.asarray(np.linalg.norm(self.covariance_root, axis=1))

    def parameters_at(self, deviations: Array) -> Array:
        """Return p + R deviations, but with no negative dead time.

        Independent standard normal `deviations` give a random draw of the parameters, with their covariance.
        """
        p, delay_indices = self.p.copy(), self.dynamics.delay_indices
        p[self.uncertain_indices] += self.covariance_root @ deviations
        p[delay_indices] = np.maximum(p[delay_indices], 0.0)
        return p


def _with_numbers_as_parameters(
    own: Dynamics, covariance: Covariance, output_texts: Sequence[str]
) -> tuple[Dynamics, list[float]]:
    """Return a model's `own` equations with a parameter for each fitted number, and the values of those.

    They are read from text that the fit wrote with the numbers' names: `covariance.f` and `output_texts`.
    """
    values = dict(zip(map(sympy.Symbol, covariance.names), covariance.values, strict=True))
    try:
        f = [parse(text, (*own.variables, *values), exactly=True) for text in covariance.f]
        outputs = [parse(text, (*own.variables, *values), exactly=True) for text in output_texts]
    except InputError:
        raise InputError(_EQUATIONS_CHANGED) from None
    # Files of format 2 have no such text for the outputs, so there their numbers count as exact.
    outputs = outputs or list(map(exact, own.outputs))
    if len(f) != len(own.states) or len(outputs) != len(own.outputs):
        raise InputError(_EQUATIONS_CHANGED)
    # The covariance also names the dead times, which are in no equation.
    used_symbols = sympy.Tuple(*f, *outputs).free_symbols
    values = {symbol: value for symbol, value in values.items() if symbol in used_symbols}
    expanded = tuple(_linear_in_smooth_numbers([*f, *outputs], values))
    dynamics = replace(
        own, known_part=expanded[: len(f)], outputs=expanded[len(f) :], parameters=tuple(values)
    )
    return dynamics, list(values.values())


def _linear_in_smooth_numbers(sides: list[sympy.Expr], values: dict[sympy.Symbol, float]) -> list[sympy.Expr]:
    """Expand these right-hand sides to first order in the fitted numbers, about their `values`.

    They stay nonlinear in the states. The data fix k and E in k exp(-E/T) along a curved valley, and the
    covariance only has its tangent. A draw along that tangent would leave the valley, unless the equations
    are continued along it too. A number that places a kink or the edge of a root has no such derivative, and
    is not expanded.
    """
    everything = sympy.Tuple(*sides)
    roots = [node for node in everything.atoms(sympy.Pow) if not node.exp.is_Integer]
    not_smooth = sympy.Tuple(*roots, *everything.atoms(sympy.Abs, sympy.sign, Extremum)).free_symbols
    smooth = [symbol for symbol in values if symbol not in not_smooth]
    fitted: dict[sympy.Expr, sympy.Expr] = {symbol: decimal(values[symbol]) for symbol in smooth}
    result = []
    for side, slopes in zip(sides, jacobian(sides, smooth), strict=True):
        is_linear_already = sympy.Tuple(*slopes).free_symbols.isdisjoint(smooth)
        if is_linear_already:
            result.append(side)
            continue
        pairs = zip(smooth, slopes, strict=True)
        changes = [(symbol - fitted[symbol]) * substitute(slope, fitted) for symbol, slope in pairs]
        result.append(sympy.Add(substitute(side, fitted), *changes))
    return result


def _square_root(covariance: Array) -> Array:
    """Return R with R Rᵀ = covariance. It factors the correlations, since the variances differ vastly."""
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    units = np.where(errors > 0, errors, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    return np.asarray(errors[:, None] * axes * np.sqrt(np.maximum(variances, 0.0)))


def _agrees_with_model(uncertain: UncertainModel, simulator: Simulator) -> bool:
    """True if the model's equations are the `uncertain` ones, to one standard error over the data's extent.

    They need not be equal, because the model's numbers are rounded. A larger difference means that the user
    has changed the equations, and that the covariance is no longer theirs.
    """
    own, general, report = simulator.dynamics, uncertain.dynamics, simulator.model.report
    ranges = [*report.extent, *report.input_ranges]
    if len(ranges) != len(own.variables):
        ranges = [(0.0, 1.0)] * len(own.variables)  # The report lacks the extent, and any box will do.
    low, high = np.transpose(ranges)[:, :, None]
    points = kronecker((low, high), _COMPARISON_POINTS).T  # spread evenly over that box
    f_and_outputs = numeric((*general.f, *general.outputs), (*general.variables, *general.parameters))

    def values_with(p: Array) -> Array:
        return f_and_outputs(np.hstack([points, np.tile(p, (len(points), 1))]))

    def norms(arrays: Sequence[Array]) -> Array:
        """Return the root of the sum of squares over all arrays and points, for each equation and output."""
        return np.sqrt(np.nansum(np.square(arrays), axis=(0, 1)))

    fitted, stated = values_with(uncertain.p), numeric((*own.f, *own.outputs), own.variables)(points)
    directions = np.eye(len(uncertain.uncertain_indices))
    changes = [values_with(uncertain.parameters_at(direction)) - fitted for direction in directions]
    one_standard_error = norms([ROUNDING_ERROR * fitted, *changes])
    return bool(np.all(norms([stated - fitted]) <= one_standard_error))


# The band

# A band is made from enough drawn models for this number of them to lie outside it, which steadies its edges.
_MIN_DRAWS_OUTSIDE = 10
# Beyond this, the draws would take minutes, and the tails of an estimated covariance mean little.
_MAX_CONFIDENCE = 0.999
# All draws advance together through blocks of this number of values, which bounds the memory.
_VALUES_PER_BLOCK = 2_000_000
# One integration step may err by this share of each state's largest value, which is far below any error bar.
_LOCAL_ERROR_SHARE = 1e-8
# A drawn model counts as diverged when the integrator has taken this number of steps for each output time and
# each knot of the inputs. The spare ones let it cover a long simulation with few output times.
_MAX_STEPS_PER_OUTPUT_TIME = 200
_SPARE_STEPS = 200_000
# An input that is a function of time is sampled at this number of times, besides those that were asked for.
_SAMPLES_OF_A_FUNCTION = 4_000


def confidence_band(
    uncertain: UncertainModel, response: Response, schedule: InputSchedule, confidence: float
) -> tuple[Array, Array]:
    """Return the `(low, high)` of a band around the model's own `response`, from the same initial state.

    Models are drawn at random within the error bars. At each time the band holds the share `confidence` of
    their responses. One that diverges counts as outside on both sides.
    """
    if confidence > _MAX_CONFIDENCE:
        raise InputError(f"A sampled band cannot show a confidence above {_MAX_CONFIDENCE}. Lower it.")
    draws = [uncertain.p, *map(uncertain.parameters_at, _random_deviations(uncertain, confidence))]
    dynamics, inputs = uncertain.dynamics, _undelayed_inputs(schedule, uncertain)
    tape = taped(dynamics, (), (), ())  # f alone, with no library terms, derivatives or disturbances
    x0, y, all_times = response.x[0], response.y, np.array(inputs.common_time(schedule.t))
    largest = np.nanmax(np.abs(response.x), axis=0)
    scale = np.where(largest > 0, largest, largest.max() or 1.0)
    # The integrator rounds off each root over this width at its edge, where the slope would be infinite.
    edge_widths = NUMERICAL_FLOOR * edge_scales(dynamics, uncertain.p, x0, scale)
    states = np.tile(x0, (len(draws), 1))  # where each draw has got to

    def advance(k: int, times: Array) -> Array:
        """Move the state of draw k on through these times, and return its outputs. NaN once it diverges."""
        p, x = draws[k], np.full((len(times), len(x0)), np.nan)
        delayed_inputs = inputs.delayed(p[dynamics.delay_indices])
        x[0] = states[k]
        if np.isfinite(x[0]).all():
            max_steps = _MAX_STEPS_PER_OUTPUT_TIME * (len(times) + inputs.knot_count) + _SPARE_STEPS
            integrator = tape.integrator(p, edge_widths, scale, _LOCAL_ERROR_SHARE, max_steps)
            follow_times(integrator, delayed_inputs.table, times, x)
        states[k] = x[-1]
        points = np.hstack([x, delayed_inputs(times).T]) if dynamics.feedthrough_indices else x
        return np.where(np.isfinite(x).all(axis=1, keepdims=True), dynamics.observe(points, p), np.nan)

    low, high = np.empty(y.shape), np.empty(y.shape)
    block_length = max(_VALUES_PER_BLOCK // (len(draws) * y.shape[1]), 1)
    outside_per_side = int(len(draws) * (1 - confidence) / 2)
    for first in range(0, len(all_times), block_length):
        # Each block starts at the last time of the one before, where the states were left.
        block = slice(max(first - 1, 0), first + block_length)
        responses = np.array([advance(k, all_times[block]) for k in range(len(draws))])
        # The first is the model itself. Differences from it are free of the integrator's common error.
        changes = responses - responses[0]
        has_diverged = ~np.isfinite(changes)
        below = np.sort(np.where(has_diverged, -np.inf, changes), axis=0)[outside_per_side]
        above = np.sort(np.where(has_diverged, np.inf, changes), axis=0)[-1 - outside_per_side]
        low[block], high[block] = y[block] + np.minimum(below, 0), y[block] + np.maximum(above, 0)
    return low, high


def _random_deviations(uncertain: UncertainModel, confidence: float) -> Array:
    """Draw `(draws, uncertain parameters)` from Student's distribution, since the noise was estimated too.

    A seeded Sobol sequence gives steadier quantiles than random numbers do, and the same ones each time. Its
    length must be a power of two. A band of low confidence gets as many draws as the default one.
    """
    min_draws = _MIN_DRAWS_OUTSIDE / (1 - max(confidence, DEFAULT_CONFIDENCE))
    sobol = stats.qmc.Sobol(len(uncertain.uncertain_indices) + 1, seed=0)
    probabilities = sobol.random_base2(math.ceil(math.log2(min_draws)))
    # Student's variable is a normal one over √(χ²/freedom). The last column gives each draw its one χ².
    normal = stats.norm.ppf(probabilities[:, :-1])
    chi_squared = stats.chi2.ppf(probabilities[:, -1:], uncertain.freedom)
    return np.asarray(normal * np.sqrt(uncertain.freedom / chi_squared))


def _undelayed_inputs(schedule: InputSchedule, uncertain: UncertainModel) -> Inputs:
    """Return the inputs as samples to which each drawn model can apply dead times of its own.

    The compiled integrator takes only samples, so an input that is a function of time is sampled finely.
    """
    t = schedule.t
    if schedule.function is None or len(t) < 2:
        return schedule.inputs
    times = np.union1d(t, np.linspace(t[0], t[-1], _SAMPLES_OF_A_FUNCTION))
    # The function has the model's dead times in it, so each input is read that much later.
    delays = uncertain.p[uncertain.dynamics.delay_indices].tolist()
    samples = [
        [schedule.function(time + delay)[j, 0] for j, delay in enumerate(delays)] for time in times[:, None]
    ]
    return Inputs.from_samples([np.array(samples)], [times], "linear")
