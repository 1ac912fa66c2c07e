"""The move to a cascade: hidden states in series before the signals, such as a valve or an upstream tank.

Such a plant has no short equations in the signals' derivatives. Each stage is a lag or a mode with a gain of
one, which gives its state the input's unit. What enters a stage is its feed. The stages' poles are first
guessed by equation error. For trial poles, the filtered input is one more regressor of the signals'
integrated equations, so only the poles and the dead time have to be searched (variable projection, after G.
Golub and V. Pereyra).

A time in radians is a time multiplied by the record's characteristic `frequency`. A `Stretch` is a part of
the record, resampled to even times. Bare dynamics are equations that have no library yet. Their `known_part`
is what each equation has besides a library's terms, and the `learned` equations are those that get such
terms. `task.is_first_time` is True only once for each key, which keeps a move from being repeated.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares

from ...core.budget import Budget
from ...core.checks import Array, Mask
from ...core.dynamics import Dynamics
from ...core.names import unused
from ...core.tolerances import ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ..default_library import takes_both_signs
from ..estimation import evaluate_structure, follows_record
from ..prior import degree
from ..record import Record
from ..score import Candidate
from ..specification import (
    SearchTask,
    empty_model_set,
    first_structure,
    inheriting,
    with_library,
    with_sensor_limits,
)
from ..structure import ModelSet, Parameter, Structure
from ..vector_fitting import MAX_GUESS_SAMPLES, Stretch, even_stretches, first_order_response
from .terms import change_terms, first_centre

# One more state is worth a search if it cuts the root mean square error of a first guess to this share.
_ERROR_SHARE_LEFT_BY_A_STATE = 0.9

# A stage's parameter moves by factors down to this share of its guess, and can reach zero below that.
_LINEAR_RANGE_IN_STAGE_GUESSES = 0.3


def add_cascade(best: Candidate, task: SearchTask) -> Iterator[Structure]:
    """Propose a cascade for a driven plant that the best model describes poorly or with many terms.

    The poles are guessed from the record, and where the best model has two lags, also from those.
    """
    structure, spec = best.structure, task.spec
    if not structure.record.is_driven or spec.order is not None or spec.equations is not None:
        return
    if not _may_be_a_cascade(best):
        return
    if task.is_first_time("cascade"):
        cascade = likely_cascade(structure.record, structure.delays, spec.delays, task.budget)
        if cascade is not None:
            yield from _cascade_structures(cascade, structure, task)
    cascade = _cascade_from_poles(best)
    if cascade is not None and task.is_first_time("cascade from poles"):
        yield from _cascade_structures(cascade, structure, task)


@dataclass(frozen=True)
class Cascade:
    """The input number `source`, after its dead time, passes through one stage for each pole.

    A real pole is a lag, z' = a (feed - z). A complex one is a mode, z'' = ω² (feed - z) - d z'.
    """

    source: int
    poles: tuple[complex, ...]
    delays: Array  # of all inputs

    @property
    def state_count(self) -> int:
        return sum(2 if pole.imag else 1 for pole in self.poles)

    def response(self, u: Array, step: float) -> tuple[list[Array], Array]:
        """Return each state of the stages at the ends of even intervals, and the last stage's mean in each.

        `u` has the input's mean in each interval. The stages start at rest, at its first value. The states
        are a first guess for the fit, and the last stage's mean is what the signals' equations receive.
        """
        states, feed = list[Array](), u - u[0]
        for pole in self.poles:
            # x solves x' = pole × x + feed.
            x = first_order_response(feed[:, None], np.array([pole]), step)[:, 0, 0]
            # With this gain, the stage's state is the imaginary part of gain × x.
            gain = abs(pole) ** 2 / pole.imag if pole.imag else -1j * pole.real
            z = (gain * x).imag
            states.append(z + u[0])
            if pole.imag:
                states.append(np.asarray((gain * pole * x).imag, dtype=float))
            feed = (z[1:] + z[:-1]) / 2
        return states, feed + u[0]

    def states(self, record: Record) -> Array:
        """Return `(samples, states)`: a guess at the stages' states, from the record's input."""
        found = np.zeros((len(record.t), self.state_count))
        for segment, stretch in zip(record.segments, even_stretches(record, min_samples=2), strict=True):
            u = stretch.inputs(record, self.delays)[:, self.source] + record.u_mean[self.source]
            states, _ = self.response(u, stretch.step)
            found[segment] = np.transpose(
                [np.interp(record.input_times[segment], stretch.t, z) for z in states]
            )
        return found


def _may_be_a_cascade(best: Candidate) -> bool:
    """True if a cascade could be shorter or more exact than this model."""
    structure = best.structure
    has_hidden_states = structure.model_set.order > 1
    if has_hidden_states and structure.record.signal_count > 1:
        # One shared stage may replace a derivative of each signal.
        return True
    # A linear plant is described just as well by its derivatives.
    if not structure.nonlinear_terms and follows_record(best):
        return False
    # An error of the equations, hidden derivatives or many nonlinear terms may all stand in for a stage.
    return structure.may_have_model_error or has_hidden_states or len(structure.nonlinear_terms) > 2


def _cascade_from_poles(best: Candidate) -> Cascade | None:
    """Guess one lag from a well-damped model in x and x_dot with several nonlinear terms. Otherwise None.

    Such a model may be two lags in series, with one nonlinear term each. Its poles are then a better guess
    than one from the raw record, which knows of no disturbance.
    """
    structure, poles = best.structure, best.poles
    dynamics = structure.dynamics
    is_second_order = len(dynamics.states) == 2 and dynamics.known_part[0] == dynamics.states[1]
    if not is_second_order or len(dynamics.inputs) > 1 or len(structure.nonlinear_terms) < 2:
        return None
    is_well_damped = not np.any(np.abs(poles.imag) > -poles.real)
    mean_pole = -float(np.abs(poles).mean())
    return Cascade(source=0, poles=(mean_pole,), delays=structure.delays) if is_well_damped else None


def _cascade_structures(cascade: Cascade, best: Structure, task: SearchTask) -> Iterator[Structure]:
    """Yield starting points for a model with this cascade. They keep what `best` knows of the sensors."""
    record, spec = best.record, task.spec
    states = np.hstack([record.smooth, cascade.states(record)])
    equations = _CascadeEquations(with_sensor_limits(spec.bare_dynamics(1), record), cascade, states)
    equilibrium = None if spec.equilibrium is None else equations.at_rest(spec.equilibrium, record.u_mean)
    empty = empty_model_set(equations.bare_dynamics, record, states, equilibrium)
    model_set = with_library(empty, record, spec, first_centre(empty, record), connect=equations.connected)
    first = first_structure(model_set, record, spec, states[record.starts_segment], cascade.delays)
    # The guess at the stages is good, and noise on them would only hide it.
    on_signals = tuple(each for each in first.disturbances if each.target < record.signal_count)
    first = inheriting(first.with_changes(disturbances=on_signals), best)
    # The signals may depend on the last stage only through a nonlinear term. A linear fit would then lose the
    # stages' poles, so one start has its terms chosen before any fit.
    if (guess := evaluate_structure(first)) is not None:
        yield from itertools.islice(change_terms(guess, task), 1)
    yield first


@dataclass(frozen=True)
class _CascadeEquations:
    """Builds the equations of a cascade in front of `plant`, whose states are the signals."""

    plant: Dynamics
    cascade: Cascade
    guess: Array  # (samples, states): a first guess at the signals and the stages' states

    @cached_property
    def stages(self) -> list[tuple[sympy.Symbol, ...]]:
        """The states of each stage: u_lag, or u_mode and u_mode_dot."""
        taken, stages = [symbol.name for symbol in self.plant.variables], []
        for pole in self.cascade.poles:
            name, stage = self.plant.inputs[self.cascade.source].name, []
            for ending in ("_mode", "_dot") if pole.imag else ("_lag",):
                name = unused(name + ending, taken)
                taken.append(name)
                stage.append(sympy.Symbol(name))
            stages.append(tuple(stage))
        return stages

    @cached_property
    def bare_dynamics(self) -> Dynamics:
        """All states, with each mode's derivative defined, but not yet with the stages' own equations."""
        states, learned = list(self.plant.states), list(self.plant.learned)
        known_part = list(self.plant.known_part)
        for stage in self.stages:
            states += stage
            known_part += [*stage[1:], sympy.S.Zero]
            learned.append(len(states) - 1)
        return replace(self.plant, states=tuple(states), known_part=tuple(known_part), learned=tuple(learned))

    def at_rest(self, signals: Array, u: Array) -> Array:
        """Return the equilibrium of all states, given that of the signals under the constant inputs u.

        With a gain of one, each stage rests at the input's value, and a mode's rate is zero.
        """
        value = u[self.cascade.source]
        hidden = [[value] if len(stage) == 1 else [value, 0.0] for stage in self.stages]
        return np.concatenate([signals, *hidden])

    def connected(self, model_set: ModelSet) -> ModelSet:
        """Give the stages their linear equations, and each equation the terms in its states and its feed.

        The signals' equations are fed by the last stage, and may also hold the input itself, linearly.
        """
        dynamics, source = model_set.dynamics, self.plant.inputs[self.cascade.source]
        feeds, known_part = [source, *(stage[0] for stage in self.stages)], list(dynamics.known_part)
        of_signals = [*_terms_in(dynamics, {*self.plant.variables, feeds[-1]} - {source}), source]
        if takes_both_signs(self._guess_at(feeds[-1])):
            # A tachometer or a rectifier shows only the magnitude of what feeds it.
            of_signals.append(sympy.Abs(feeds[-1]))
        # One list of terms for each learned equation: first the signals', and then each stage's.
        offered = [of_signals] * len(self.plant.learned)
        parameters: dict[sympy.Symbol, Parameter] = {}
        bounds = dict(model_set.bounds)
        for feed, stage, pole in zip(feeds, self.stages, self.cascade.poles, strict=False):
            equation, guesses = _stage_equation(feed, stage, pole, [each.name for each in dynamics.arguments])
            known_part[dynamics.states.index(stage[-1])] = equation
            for name, guess in guesses.items():
                parameters[name] = Parameter(guess, _LINEAR_RANGE_IN_STAGE_GUESSES * guess, low=0.0)
            # Any other constant or linear term would only change the state's zero or its unit.
            own = _terms_in(dynamics, {feed, *stage})
            offered.append([term for term in own if degree(term, dynamics.variables) not in (0, 1)])
            if len(stage) == 1 and self._guess_at(stage[0]).min() > 0:
                # Torricelli's tank, written in its outflow. With the other sign, a small flow would run away.
                tank = (feed - stage[0]) / stage[0]
                offered[-1].append(tank)
                bounds[tank] = 0.0, np.inf
        # All equations share one library, in which each excludes what it was not offered, or the user barred.
        terms = tuple(dict.fromkeys(itertools.chain(*offered)))
        excluded = []
        for own_terms, was_allowed in zip(offered, model_set.allowed.reshape(len(offered), -1), strict=True):
            barred = set(itertools.compress(dynamics.terms, ~was_allowed))
            excluded.append([term not in own_terms or term in barred for term in terms])
        symbols = (*dynamics.parameters, *parameters)
        return replace(
            model_set,
            dynamics=replace(dynamics, known_part=tuple(known_part), terms=terms, parameters=symbols),
            description=f"{model_set.description}, in a cascade",
            parameters=(*model_set.parameters, *parameters.values()),
            excluded=np.array(excluded),
            bounds=bounds,
            stands_for={feeds[-1]: source},
        )

    def _guess_at(self, state: sympy.Symbol) -> Array:
        """Return the first guess at one state, at each sample."""
        return self.guess[:, self.bare_dynamics.states.index(state)]


def _terms_in(dynamics: Dynamics, variables: set[sympy.Symbol]) -> Iterator[sympy.Expr]:
    """Yield the library's terms that hold no other states or inputs than these."""
    others = set(dynamics.variables) - variables
    return (term for term in dynamics.terms if not term.free_symbols & others)


def _stage_equation(
    feed: sympy.Symbol, stage: tuple[sympy.Symbol, ...], pole: complex, taken: list[str]
) -> tuple[sympy.Expr, dict[sympy.Symbol, float]]:
    """Return the right-hand side for a stage's last state, and the values of its parameters for this pole.

    The parameters get names that are not `taken`.
    """
    decay_rate, stiffness, damping = (
        sympy.Symbol(unused(f"{stage[0].name}_{name}", taken)) for name in ("rate", "stiffness", "damping")
    )
    if len(stage) == 1:
        return decay_rate * (feed - stage[0]), {decay_rate: -pole.real}
    law = stiffness * (feed - stage[0]) - damping * stage[1]
    return law, {stiffness: abs(pole) ** 2, damping: -2 * pole.real}


# The first guess at a cascade, by equation error

# The guess takes at most this number of signals and inputs, since its regression holds all of their products.
_MAX_VARIABLES = 5
# The equations are integrated over this time, which averages the noise, and is less than a period.
_WINDOW_IN_RADIANS = 4.0
# A shorter window would not average the noise, however coarse the samples are.
_MIN_WINDOW_IN_STEPS = 5
# A stretch holds at least this number of windows, so that its ends do not dominate.
_MIN_WINDOWS_IN_A_STRETCH = 3
# A stage with a slower pole than this share of the record's frequency would hardly pass on the motion.
_MIN_STAGE_POLE_IN_FREQUENCIES = 0.1
# The samples cannot show a faster pole than this.
_MAX_STAGE_POLE_PER_STEP = 1.5
# The error changes slowly with a lag's pole, so its trial values may be this factor apart.
_FACTOR_BETWEEN_TRIAL_LAGS = 2.0
# A resonance must be hit more closely.
_FACTOR_BETWEEN_TRIAL_MODES = 1.25
# A mode is tried with this damping ratio, whose resonance is about as wide as the gap between the trials.
_TRIAL_DAMPING_RATIO = 0.15
# The damping ratio is fitted as a logarithm, and needs a lower limit.
_MIN_DAMPING_RATIO = 0.005
# A mode with more damping is as well described by two lags.
_MAX_DAMPING_RATIO = 0.9
# A rough guess will do, so its refinement ends after this number of evaluations.
_MAX_GUESS_EVALUATIONS = 8
# It also ends once an iteration removes less than this share of the squared error.
_MIN_GUESS_GAIN_SHARE = 1e-2
# SciPy needs a start strictly inside its bounds. It gets this clearance, in e-foldings or radians.
_START_CLEARANCE = 1e-4


def likely_cascade(record: Record, delays: Array, given_delays: Array, budget: Budget) -> Cascade | None:
    """Guess the cascade in front of the signals. None where a dead time or a linear model does as well.

    It is None too if the record has too many variables or no even stretch, or if time runs out. `delays` are
    a guess at the dead times. Those that are NaN in `given_delays` may change.
    """
    excerpt = record.excerpt(MAX_GUESS_SAMPLES)
    if record.signal_count + len(delays) > _MAX_VARIABLES or not (stretches := even_stretches(excerpt)):
        return None
    criterion, found = _EquationError(excerpt, stretches, np.isnan(given_delays)), []
    for source in range(len(delays)):
        for candidate in criterion.candidates(source, delays):
            if budget.tell("Guessing hidden stages"):
                return None
            found.append(candidate)
    # Each state must pay for itself by cutting the error.
    error, best = min(found, key=lambda each: each[0] / _ERROR_SHARE_LEFT_BY_A_STATE ** each[1].state_count)
    # One signal of a linear plant cannot tell which stage comes first, and its derivatives serve as well.
    linear_error = np.linalg.norm(criterion.residuals(best, is_linear=True))
    is_linear = record.signal_count == 1 and error > _ERROR_SHARE_LEFT_BY_A_STATE * linear_error
    return best if best.poles and not is_linear else None


class _EquationError:
    """Judges a cascade by how well polynomials in it and in the signals explain the signals' changes."""

    def __init__(self, record: Record, stretches: list[Stretch], has_free_delay: Mask) -> None:
        """Work out what all trials share: the limits on a pole, the windows, and the signals' changes."""
        self.record, self.has_free_delay, self.stretches = record, has_free_delay, stretches
        step = max(stretch.step for stretch in stretches)
        slowest = _MIN_STAGE_POLE_IN_FREQUENCIES * min(record.frequency, 1 / step)
        self.pole_limits = slowest, _MAX_STAGE_POLE_PER_STEP / step
        self.windows = []
        for stretch in stretches:
            intervals = _WINDOW_IN_RADIANS / (record.frequency * stretch.step)
            intervals = min(intervals, len(stretch.t) // _MIN_WINDOWS_IN_A_STRETCH)
            # An odd number of intervals has a middle one.
            self.windows.append(int(max(intervals, _MIN_WINDOW_IN_STEPS)) | 1)
        # Each is (signals, intervals). The changes are scaled so that every signal counts alike.
        self.signals = np.vstack([(stretch.y[1:] + stretch.y[:-1]) / 2 for stretch in stretches]).T
        self.changes = np.vstack([np.diff(stretch.y, axis=0) for stretch in stretches]).T
        integrated = self._integrated(self.changes, poles=(), factors=self.changes[:0])
        self.changes /= np.linalg.norm(integrated, axis=1, keepdims=True) + SMALLEST_MAGNITUDE

    def candidates(self, source: int, delays: Array) -> Iterator[tuple[float, Cascade]]:
        """Yield `(error, cascade)` for no stage, a lag, a mode, two lags, and a lag with a mode.

        Each has its poles from a geometric grid, and is then refined. The input `source` feeds the stages.
        """
        low, high = self.pole_limits
        lags, frequencies = (
            np.exp(np.arange(np.log(low), np.log(high), np.log(factor)))
            for factor in (_FACTOR_BETWEEN_TRIAL_LAGS, _FACTOR_BETWEEN_TRIAL_MODES)
        )
        modes = frequencies * (-_TRIAL_DAMPING_RATIO + 1j * np.sqrt(1 - _TRIAL_DAMPING_RATIO**2))
        error, plain = self._refined(Cascade(source, (), delays))
        yield error, plain
        # The dead time of a model without these stages may only stand in for them.
        is_source = np.arange(len(delays)) == source
        delays = np.where(self.has_free_delay & is_source, 0.0, plain.delays)
        error, lag = self._best([Cascade(source, (-decay_rate,), delays) for decay_rate in lags])
        yield error, lag
        yield self._best([Cascade(source, (mode,), delays) for mode in modes])
        yield self._best([Cascade(source, (*lag.poles, -decay_rate), delays) for decay_rate in lags])
        # Before a mode, the best single lag may be far off, so one at the record's frequency is tried too.
        lag_poles = (*lag.poles, -self.record.frequency)
        yield self._best([Cascade(source, poles, delays) for poles in itertools.product(lag_poles, modes)])

    def residuals(self, cascade: Cascade, *, is_linear: bool = False) -> Array:
        """Return what a regression leaves of the signals' integrated changes, with this cascade.

        The regressors are the signals and the inputs, with the cascade's response in place of its input.
        Unless the model `is_linear`, their products and cubes are regressors too.
        """
        inputs = [stretch.inputs(self.record, cascade.delays) for stretch in self.stretches]
        for stretch, u in zip(self.stretches, inputs, strict=True):
            u[:, cascade.source] = cascade.response(u[:, cascade.source], stretch.step)[1]
        x = np.vstack([self.signals, np.vstack(inputs).T])
        x = (x - x.mean(axis=1, keepdims=True)) / (x.std(axis=1, keepdims=True) + SMALLEST_MAGNITUDE)
        linear = np.vstack([np.ones(x.shape[1]), x])
        first, second = np.triu_indices(len(x))
        nonlinear = [] if is_linear else [x[first] * x[second], x * x * x]
        table = self._integrated(np.vstack([self.changes, linear, *nonlinear]), cascade.poles, linear)
        changes, regressors = np.split(table, [len(self.changes)])
        return _regression_residuals(regressors, changes).ravel()

    def _integrated(self, rates: Array, poles: tuple[complex, ...], factors: Array) -> Array:
        """Integrate each row of `rates`, which has a value for each interval, and subtract its moving mean.

        That avoids differentiating noisy signals. The stages' initial states are unknown, so the free
        response of their `poles` is projected out. So is its product with each row of `factors`, since a
        product of the last stage with another variable holds that too.
        """
        blocks, first = [], 0
        for stretch, window in zip(self.stretches, self.windows, strict=True):
            exponentials = stretch.free_response(np.array(poles))[:-1].T
            own = slice(first, first + exponentials.shape[1])
            free_responses = np.vstack([exponentials.real, exponentials.imag[np.iscomplex(poles)]])
            transients = free_responses[:, None] * factors[:, own]
            sums = np.cumsum(np.vstack([rates[:, own], *transients]), axis=1)
            sums -= uniform_filter1d(sums, window, mode="mirror")
            blocks.append(_regression_residuals(sums[len(rates) :], sums[: len(rates)]))
            first = own.stop
        return np.hstack(blocks)

    def _best(self, trials: list[Cascade]) -> tuple[float, Cascade]:
        """Pick the trial with the least error, refine it, and return its error with it."""
        return self._refined(min(trials, key=lambda each: float(np.linalg.norm(self.residuals(each)))))

    def _refined(self, first: Cascade) -> tuple[float, Cascade]:
        """Fit a cascade by nonlinear least squares, and return its error with it.

        The unknowns are the logarithms of each pole's magnitude and damping ratio, and the free dead times in
        radians.
        """
        poles, frequency = np.array(first.poles, dtype=complex), self.record.frequency
        is_mode = poles.imag != 0
        parts = [
            np.log(np.abs(poles)),
            np.log(-poles.real / np.abs(poles))[is_mode],
            frequency * first.delays[self.has_free_delay],
        ]
        damping_limits = _MIN_DAMPING_RATIO, _MAX_DAMPING_RATIO
        delay_limits = 0, frequency * self.record.duration
        limits = np.vstack([np.log([self.pole_limits, damping_limits]), delay_limits])
        low, high = np.repeat(limits, list(map(len, parts)), axis=0).T
        start = np.concatenate(parts).clip(low, high)

        def cascade_at(update: Array) -> Cascade:
            """Return the cascade whose unknowns differ from the start by this update."""
            log_magnitudes, log_dampings, free_delays = np.split(
                start + update, np.cumsum([len(poles), is_mode.sum()])
            )
            damping, delays = np.ones(len(poles)), first.delays.copy()
            damping[is_mode] = np.exp(log_dampings)
            delays[self.has_free_delay] = np.maximum(free_delays, 0) / frequency
            moved = np.exp(log_magnitudes) * (-damping + 1j * np.sqrt(1 - damping**2))
            return Cascade(first.source, tuple(moved.tolist()), delays)

        if not len(start):  # There is no stage and no free dead time, and so nothing to fit.
            return float(np.linalg.norm(self.residuals(first))), first
        bounds = np.minimum(low - start, -_START_CLEARANCE), np.maximum(high - start, _START_CLEARANCE)
        found = least_squares(
            lambda update: self.residuals(cascade_at(update)),
            np.zeros_like(start),
            bounds=bounds,
            ftol=_MIN_GUESS_GAIN_SHARE,
            max_nfev=_MAX_GUESS_EVALUATIONS,
        )
        return float(np.linalg.norm(found.fun)), cascade_at(found.x)


def _regression_residuals(regressors: Array, targets: Array) -> Array:
    """Return what least squares on the regressors leaves of the targets. Each row is one variable.

    The normal equations are less exact than a factorisation, but much faster, and this is only for a guess.
    """
    gram = regressors @ regressors.T
    # A faint ridge keeps alike regressors from making the normal equations singular.
    gram += (ROUNDING_ERROR * np.trace(gram) + SMALLEST_MAGNITUDE) * np.eye(len(gram))
    return targets - np.linalg.solve(gram, regressors @ targets.T).T @ regressors
