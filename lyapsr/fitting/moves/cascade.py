"""The move to hidden states in series before the signals: a valve, an upstream tank, an elastic shaft.

Such a plant has no short form in the signals' rates. Its stages have a gain of one, which fixes the units of
their states as the input's.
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
from ..default_library import takes_both_signs
from ..estimation import evaluate_structure, follows_record
from ..model_sets import clipped, empty_model_set, first_structure, inheriting, with_library
from ..prior import degree
from ..record import Record
from ..score import Candidate
from ..specification import Task
from ..structure import ModelSet, Parameter, Structure
from ..vector_fitting import Stretch, even_stretches, filtered
from .coordinates import first_centre
from .terms import change_terms

# A stage's constant moves by factors down to this share of its guess, and can reach zero below that.
_SMALL_SHARE = 0.3


@dataclass(frozen=True)
class Cascade:
    """The input number `source`, after its dead time, passes through one stage for each pole.

    A real pole is a lag, z' = a (feed - z). A complex one is a mode, z'' = ω² (feed - z) - d z'.
    """

    source: int
    poles: tuple[complex, ...]
    delays: Array

    @property
    def size(self) -> int:
        return sum(2 if pole.imag else 1 for pole in self.poles)

    def response(self, u: Array, step: float) -> tuple[list[Array], Array]:
        """From the input's means over the intervals, to each state at their ends and the last stage's means.

        The stages start at rest.
        """
        states, feed = list[Array](), u - u[0]
        for pole in self.poles:
            x = filtered(feed[:, None], np.array([pole]), step)[:, 0, 0]
            # With this gain, the stage's state is the imaginary part of gain × x.
            gain = abs(pole) ** 2 / pole.imag if pole.imag else -1j * pole.real
            z = (gain * x).imag
            states.append(z + u[0])
            if pole.imag:
                states.append(np.asarray((gain * pole * x).imag, dtype=float))
            feed = (z[1:] + z[:-1]) / 2
        return states, feed + u[0]

    def states(self, record: Record) -> Array:
        """`(nodes, states)`: the stages' response to the record's input."""
        found = np.zeros((len(record.t), self.size))
        for segment, stretch in zip(record.segments, even_stretches(record, least=2), strict=True):
            u = stretch.inputs(record, self.delays)[:, self.source] + record.u_mean[self.source]
            states, _ = self.response(u, stretch.step)
            found[segment] = np.transpose(
                [np.interp(record.input_times[segment], stretch.t, z) for z in states]
            )
        return found


def add_cascade(best: Candidate, task: Task) -> Iterator[Structure]:
    """Where the best model is nonlinear, and either has hidden states or leaves more than white noise."""
    structure, spec = best.structure, task.spec
    record = structure.record
    if not record.is_driven or spec.order is not None or spec.equations is not None:
        return
    has_hidden_states = structure.model_set.order > 1
    may_be_nonlinear = bool(structure.nonlinear_terms) or not follows_record(best)
    if not may_be_nonlinear and not (has_hidden_states and record.signals > 1):
        return
    if not (structure.may_have_model_error or has_hidden_states or len(structure.nonlinear_terms) > 2):
        return
    if task.is_first_time("cascade") and (
        cascade := likely_cascade(record, structure.delays, spec.delays, task.budget)
    ):
        yield from _in_cascade(cascade, structure, task)
    if (cascade := _of_two_lags(best)) and task.is_first_time("cascade of two lags"):
        yield from _in_cascade(cascade, structure, task)


def _of_two_lags(best: Candidate) -> Cascade | None:
    """Two lags that need several nonlinear terms in the signal's rates may need one each in series.

    Their own poles are then a better guess than one from the raw record, which knows of no disturbance.
    """
    structure, poles = best.structure, best.poles
    dynamics = structure.dynamics
    has_rate = len(dynamics.states) == 2 and dynamics.known[0] == dynamics.states[1]
    if not has_rate or len(dynamics.inputs) > 1 or len(structure.nonlinear_terms) < 2:
        return None
    if np.any(np.abs(poles.imag) > -poles.real):
        return None
    return Cascade(0, (-float(np.abs(poles).mean()),), structure.delays)


def _in_cascade(cascade: Cascade, structure: Structure, task: Task) -> Iterator[Structure]:
    """With what the `structure` knows of the sensors."""
    record, spec = structure.record, task.spec
    states = np.hstack([record.smooth, cascade.states(record)])
    layout = _Layout(clipped(spec.frame(1), record), cascade, states)
    equilibrium = None if spec.equilibrium is None else layout.at_rest(spec.equilibrium, record.u_mean)
    bare = empty_model_set(layout.frame, record, states, equilibrium)
    model_set = with_library(bare, record, spec, first_centre(bare, record), connect=layout.connected)
    first = first_structure(model_set, record, spec, states[record.starts_segment], cascade.delays)
    # The stages' guess is good, and noise on them would only hide it.
    on_signals = tuple(each for each in first.disturbances if each.target < record.signals)
    first = inheriting(first.but(disturbances=on_signals), structure)
    # The signals may depend on the last stage only through a curve, and a linear fit would lose its poles.
    if (guess := evaluate_structure(first)) is not None:
        yield from itertools.islice(change_terms(guess, task), 1)
    yield first


@dataclass(frozen=True)
class _Layout:
    """The equations of a cascade in front of `plant`, whose states are the signals."""

    plant: Dynamics
    cascade: Cascade
    guess: Array  # (nodes, states)

    @cached_property
    def stages(self) -> list[tuple[sympy.Symbol, ...]]:
        """The states of each: u_lag, or u_mode and u_mode_dot."""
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
    def frame(self) -> Dynamics:
        """With the modes' rates, but not yet with the stages' own laws."""
        states, known, learned = list(self.plant.states), list(self.plant.known), list(self.plant.learned)
        for stage in self.stages:
            states += stage
            known += [*stage[1:], sympy.S.Zero]
            learned.append(len(states) - 1)
        return replace(self.plant, states=tuple(states), known=tuple(known), learned=tuple(learned))

    def at_rest(self, signals: Array, u: Array) -> Array:
        """All states, under constant inputs."""
        hidden = [(u[self.cascade.source], 0.0)[: len(stage)] for stage in self.stages]
        return np.concatenate([signals, *hidden])

    def connected(self, model_set: ModelSet) -> ModelSet:
        """The stages get their linear laws, and each equation keeps the terms in its states and its feed."""
        dynamics, source = model_set.dynamics, self.plant.inputs[self.cascade.source]
        feeds, known = [source, *(stage[0] for stage in self.stages)], list(dynamics.known)
        direct = [*_within(dynamics, {*self.plant.variables, feeds[-1]} - {source}), source]
        if takes_both_signs(self._guess_at(feeds[-1])):
            # A tachometer or a rectifier shows only the size of what feeds it.
            direct.append(sympy.Abs(feeds[-1]))
        rows = [direct] * len(self.plant.learned)
        constants: dict[sympy.Symbol, Parameter] = {}
        bounds = dict(model_set.bounds)
        for feed, stage, pole in zip(feeds, self.stages, self.cascade.poles, strict=False):
            law, guesses = _linear_law(feed, stage, pole, [s.name for s in dynamics.arguments])
            known[dynamics.states.index(stage[-1])] = law
            constants |= {
                name: Parameter(guess, _SMALL_SHARE * guess, 0.0) for name, guess in guesses.items()
            }
            # Any other constant or linear term would only change the state's zero or its unit.
            own = _within(dynamics, {feed, *stage})
            rows.append([term for term in own if degree(term, dynamics.variables) not in (0, 1)])
            if len(stage) == 1 and self._guess_at(stage[0]).min() > 0:
                # Torricelli's tank, written in its outflow. With the other sign, a small flow would run away.
                tank = (feed - stage[0]) / stage[0]
                rows[-1].append(tank)
                bounds[tank] = 0.0, np.inf
        terms = tuple(dict.fromkeys(itertools.chain(*rows)))
        barred = [
            set(itertools.compress(dynamics.terms, ~row)) for row in model_set.allowed.reshape(len(rows), -1)
        ]
        excluded = [[t not in row or t in bar for t in terms] for row, bar in zip(rows, barred, strict=True)]
        parameters = (*dynamics.parameters, *constants)
        return replace(
            model_set,
            dynamics=replace(dynamics, known=tuple(known), terms=terms, parameters=parameters),
            description=f"{model_set.description}, in a cascade",
            parameters=(*model_set.parameters, *constants.values()),
            excluded=np.array(excluded),
            bounds=bounds,
            stands_for={feeds[-1]: source},
        )

    def _guess_at(self, state: sympy.Symbol) -> Array:
        return self.guess[:, self.frame.states.index(state)]


def _within(dynamics: Dynamics, variables: set[sympy.Symbol]) -> Iterator[sympy.Expr]:
    """The terms that hold no other variables than these."""
    others = set(dynamics.variables) - variables
    return (term for term in dynamics.terms if not term.free_symbols & others)


def _linear_law(
    feed: sympy.Symbol, stage: tuple[sympy.Symbol, ...], pole: complex, taken: list[str]
) -> tuple[sympy.Expr, dict[sympy.Symbol, float]]:
    """The rate of the stage's last state, and a guess at each of its constants."""
    rate, stiffness, damping = (
        sympy.Symbol(unused(f"{stage[0].name}_{name}", taken)) for name in ("rate", "stiffness", "damping")
    )
    if len(stage) == 1:
        return rate * (feed - stage[0]), {rate: -pole.real}
    law = stiffness * (feed - stage[0]) - damping * stage[1]
    return law, {stiffness: abs(pole) ** 2, damping: -2 * pole.real}


# The guess looks at this number of nodes. It takes at most this number of signals and inputs, since its
# regression holds all of their products.
_NODES = 1_500
_MAX_VARIABLES = 5
# One more state helps if it leaves less than this share of the error.
_ERROR_LEFT_BY_A_STATE = 0.9
# The equations are integrated over this time, which averages the noise and is under a period.
_WINDOW_IN_RADIANS = 4.0
# Poles lie between this share of the characteristic frequency, and this multiple of one over the step.
_SLOWEST = 0.1
_FASTEST = 1.5
# Trial poles are these factors apart. A mode must be hit more closely, and is tried with this damping ratio.
_BETWEEN_LAGS = 2.0
_BETWEEN_MODES = 1.25
_DAMPING = 0.15
_DAMPING_LIMITS = (0.005, 0.9)
# The best trial is refined in at most this number of steps.
_EVALUATIONS = 8


def likely_cascade(record: Record, delays: Array, given: Array, budget: Budget) -> Cascade | None:
    """None where a dead time or a linear model does as well.

    `delays` are a guess at the dead times. Those that are NaN in `given` may change.
    """
    part = record.excerpt(_NODES)
    if record.signals + len(delays) > _MAX_VARIABLES or not (stretches := even_stretches(part)):
        return None
    fit, found = _EquationError(part, stretches, np.isnan(given)), []
    for candidate in itertools.chain(*(fit.candidates(source, delays) for source in range(len(delays)))):
        if budget.tell("Guessing hidden stages"):
            return None
        found.append(candidate)
    error, best = min(found, key=lambda each: each[0] / _ERROR_LEFT_BY_A_STATE ** each[1].size)
    # One signal of a linear plant cannot tell which stage comes first, and its rates serve as well.
    linear_error = np.linalg.norm(fit.residuals(best, is_linear=True))
    is_linear = record.signals == 1 and error > _ERROR_LEFT_BY_A_STATE * linear_error
    return best if best.poles and not is_linear else None


class _EquationError:
    """What polynomials in the signals and a cascade's response leave of the signals' changes."""

    def __init__(self, record: Record, stretches: list[Stretch], is_free: Mask) -> None:
        self.record, self.is_free, self.stretches = record, is_free, stretches
        self.step = max(stretch.step for stretch in self.stretches)
        self.limits = _SLOWEST * min(record.frequency, 1 / self.step), _FASTEST / self.step
        self.windows = [
            int(np.clip(_WINDOW_IN_RADIANS / (record.frequency * s.step), 5, max(5, len(s.t) // 3))) | 1
            for s in stretches
        ]
        self.changes = np.vstack([np.diff(s.y, axis=0) for s in self.stretches]).T
        self.changes /= (
            np.linalg.norm(self._windowed(self.changes, (), self.changes[:0]), axis=1, keepdims=True) + 1e-300
        )
        self.signals = np.vstack([(s.y[1:] + s.y[:-1]) / 2 for s in self.stretches]).T

    def candidates(self, source: int, delays: Array) -> Iterator[tuple[float, Cascade]]:
        """No stage, a lag, a mode, and a lag before each of them; with their errors."""
        low, high = self.limits
        lags, modes = (
            np.exp(np.arange(np.log(low), np.log(high), np.log(apart)))
            for apart in (_BETWEEN_LAGS, _BETWEEN_MODES)
        )
        modes = modes * (-_DAMPING + 1j * np.sqrt(1 - _DAMPING**2))
        error, plain = self._refined(Cascade(source, (), delays))
        yield error, plain
        # The dead time of a model without these stages may only stand in for them.
        delays = np.where(self.is_free & (np.arange(len(self.is_free)) == source), 0.0, plain.delays)
        error, lag = self._best([Cascade(source, (-rate,), delays) for rate in lags])
        yield error, lag
        yield self._best([Cascade(source, (mode,), delays) for mode in modes])
        yield self._best([Cascade(source, (*lag.poles, -rate), delays) for rate in lags])
        rates = (*lag.poles, -self.record.frequency)
        yield self._best([Cascade(source, poles, delays) for poles in itertools.product(rates, modes)])

    def residuals(self, cascade: Cascade, *, is_linear: bool = False) -> Array:
        inputs = [stretch.inputs(self.record, cascade.delays) for stretch in self.stretches]
        for stretch, u in zip(self.stretches, inputs, strict=True):
            u[:, cascade.source] = cascade.response(u[:, cascade.source], stretch.step)[1]
        x = np.vstack([self.signals, np.vstack(inputs).T])
        x = (x - x.mean(axis=1, keepdims=True)) / (x.std(axis=1, keepdims=True) + 1e-300)
        first, second = np.triu_indices(0 if is_linear else len(x))
        squares = x[first] * x[second]
        cubes = squares[first == second] * x[first[first == second]]
        linear = np.vstack([np.ones(x.shape[1]), x])
        table = self._windowed(np.vstack([self.changes, linear, squares, cubes]), cascade.poles, linear)
        changes, columns = np.split(table, [len(self.changes)])
        return _regression_residuals(columns, changes).ravel()

    def _windowed(self, rates: Array, poles: tuple[complex, ...], factors: Array) -> Array:
        """From `(columns, intervals)` to their integrals, each less its moving mean.

        The stages' first states are unknown, so their free motion times the `factors` is projected out.
        """
        blocks, first = [], 0
        for stretch, window in zip(self.stretches, self.windows, strict=True):
            free = stretch.free_response(np.array(poles))[:-1].T
            own = slice(first, first := first + free.shape[1])
            free = np.vstack([free.real, free.imag[np.iscomplex(poles)]])[:, None] * factors[:, own]
            sums = np.cumsum(np.vstack([rates[:, own], *free]), axis=1)
            sums -= uniform_filter1d(sums, window, mode="mirror")
            blocks.append(_regression_residuals(sums[len(rates) :], sums[: len(rates)]))
        return np.hstack(blocks)

    def _best(self, trials: list[Cascade]) -> tuple[float, Cascade]:
        """The best of these, refined."""
        return self._refined(min(trials, key=lambda each: float(np.linalg.norm(self.residuals(each)))))

    def _refined(self, first: Cascade) -> tuple[float, Cascade]:
        """The unknowns are the logarithms of each pole's size and damping ratio, and the free dead times."""
        poles, unit = np.array(first.poles, dtype=complex), self.record.frequency
        is_mode = poles.imag != 0
        parts = [
            np.log(np.abs(poles)),
            np.log(-poles.real / np.abs(poles))[is_mode],
            unit * first.delays[self.is_free],
        ]
        limits = np.vstack([np.log([self.limits, _DAMPING_LIMITS]), [0, unit * self.record.duration]])
        low, high = np.repeat(limits, list(map(len, parts)), axis=0).T
        start = np.concatenate(parts).clip(low, high)

        def at(move: Array) -> Cascade:
            sizes, ratios, lates = np.split(start + move, np.cumsum([len(poles), is_mode.sum()]))
            damping, delays = np.ones(len(poles)), first.delays.copy()
            damping[is_mode], delays[self.is_free] = np.exp(ratios), np.maximum(lates, 0) / unit
            moved = np.exp(sizes) * (-damping + 1j * np.sqrt(1 - damping**2))
            return Cascade(first.source, tuple(moved.tolist()), delays)

        if not len(start):
            return float(np.linalg.norm(self.residuals(first))), first
        # SciPy needs the start strictly inside its bounds.
        bounds = np.minimum(low - start, -1e-4), np.maximum(high - start, 1e-4)
        found = least_squares(
            lambda move: self.residuals(at(move)),
            0 * start,
            bounds=bounds,
            ftol=1e-2,
            max_nfev=_EVALUATIONS,
        )
        return float(np.linalg.norm(found.fun)), at(found.x)


def _regression_residuals(regressors: Array, targets: Array) -> Array:
    """The residuals of least squares, with one row for each variable."""
    gram = regressors @ regressors.T
    # A faint ridge keeps alike regressors from making the normal equations singular.
    gram += (1e-10 * np.trace(gram) + 1e-300) * np.eye(len(gram))
    return targets - np.linalg.solve(gram, regressors @ targets.T).T @ regressors
