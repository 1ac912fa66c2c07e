"""What is fitted: a form of the equations, the terms in use, the inputs' timing, and the disturbances."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from ..core.checks import Array, Indices, Mask
from ..core.dynamics import NO_WIDTH, Dynamics, Support, support_of
from ..core.inputs import Inputs
from ..core.tape import TapedFunction
from .disturbances import Disturbance, Offset
from .prior import LawPrior, Rules, TermPrior, degree
from .record import MAX_SEARCH_SAMPLES, Record

# A dead time that is this share of a step beyond a whole number of steps shows the next earlier sample.
_JUST_BEYOND_IN_STEPS = 1e-4
# A smaller coefficient is zero, up to rounding.
_IDLE_IN_NATURAL_SIZES = 1e-9


@dataclass(frozen=True)
class Parameter:
    """A number that may enter the equations in any way.

    It is estimated as φ = asinh(θ / unit), so it moves evenly within a `unit` of zero, and by factors
    beyond. That straightens valleys such as the one of k and E in k exp(-E/T). A level or an exponent
    `is_additive`: it moves evenly everywhere, with φ = θ / unit.
    """

    guess: float
    unit: float
    low: float = -np.inf
    high: float = np.inf
    trials: tuple[float, ...] = ()  # other guesses, of which the data pick one to start from
    is_additive: bool = False


@dataclass(frozen=True, eq=False)
class ModelSet:
    """The states and the library of a family of models, and what is believed of their numbers.

    The vector p holds every coefficient of the library, and then the parameters.
    """

    dynamics: Dynamics
    points: Array  # (points, states + inputs): typical values, which give each number its natural size
    frequency: float  # the record's characteristic frequency
    description: str = ""  # of the library
    parameters: tuple[Parameter, ...] = ()
    equilibrium: Array | None = None  # where the user says that f vanishes
    laws: Sequence[sympy.Expr] = ()  # terms that may each stand for many powers
    speculative: Sequence[sympy.Expr] = ()  # terms that were only guessed at, and so cost more
    doubtful_zeros: Sequence[sympy.Symbol] = ()  # variables that may be counted from an arbitrary level
    excluded: Mask | None = None  # (rows, terms): coefficients that stay zero
    bounds: Mapping[sympy.Expr, tuple[float, float]] = field(default_factory=dict)  # on terms' coefficients
    is_default: bool = False  # whether the library is the default one
    is_grey_box: bool = False  # whether the user wrote the equations, so that they need no term
    numbers_read_off: int = 0  # taken from the data without a fit, such as a centre; each costs as a term
    start_prior: tuple[Array, Array] | None = None  # the mean and the deviation of a first state
    feedthrough_count: int = 0  # the entries of D, row by row, are the last parameters before the dead times
    stands_for: Mapping[sympy.Symbol, sympy.Symbol] = field(default_factory=dict)  # a stage, for its input
    rules: Rules | None = None  # what the user knows of the terms

    @property
    def is_possible(self) -> bool:
        """Whether it has a place for each term that the user requires."""
        return self.rules is None or self.rules.is_possible

    @property
    def feedthrough_columns(self) -> Indices:
        """Their positions in p."""
        end = self.dynamics.coefficient_count + len(self.parameters) - len(self.dynamics.delay_columns)
        return np.arange(end - self.feedthrough_count, end)

    @cached_property
    def scale(self) -> Array:
        """Half of each state's range. One that does not move takes its size."""
        states = self.points[:, : len(self.dynamics.states)]
        half, size = np.ptp(states, axis=0) / 2, np.abs(states).max(axis=0)
        return np.where(half > 1e-12 * size, half, np.where(size > 0, size, 1.0))

    @property
    def order(self) -> int:
        """The number of states for each signal, rounded up."""
        return -(-len(self.dynamics.states) // len(self.dynamics.outputs))

    @cached_property
    def disturbed_states(self) -> Support:
        """The states that a disturbance may drive: all whose equation is more than the name of a rate."""
        dynamics = self.dynamics
        return tuple(i for i, rate in enumerate(dynamics.known) if rate not in dynamics.states)

    @cached_property
    def prior(self) -> TermPrior:
        return TermPrior(self.dynamics, self.speculative, self.allowed)

    @cached_property
    def law_prior(self) -> LawPrior:
        return LawPrior(self.dynamics, self.laws, self.doubtful_zeros)

    @cached_property
    def allowed(self) -> Mask:
        """For each coefficient."""
        if self.excluded is None:
            return np.ones(self.dynamics.coefficient_count, bool)
        return ~self.excluded.ravel()

    @cached_property
    def is_linear(self) -> Mask:
        """For each coefficient, whether its term is a constant, a state or an input."""
        dynamics = self.dynamics
        each = [degree(term, dynamics.variables) in (0, 1) for term in dynamics.terms]
        return np.array(each, dtype=bool)[dynamics.term_of]

    @cached_property
    def is_constant(self) -> Mask:
        """For each coefficient, whether its term is the constant one."""
        return np.array([term == 1 for term in self.dynamics.terms], dtype=bool)[self.dynamics.term_of]

    @cached_property
    def is_empirical(self) -> Mask:
        """For each coefficient, whether its term is nonlinear, and no law that the signals suggest."""
        is_law = [term in self.laws and term not in self.speculative for term in self.dynamics.terms]
        return ~self.is_linear & ~np.array(is_law, dtype=bool)[self.dynamics.term_of]

    @cached_property
    def coefficient_bounds(self) -> Array:
        """`(2, coefficients)`: the bounds that hold whichever terms are in use."""
        return self._bounds_with(support_of(self.allowed))

    def _bounds_with(self, active_terms: Support) -> Array:
        """Where a law's bounds and the user's do not meet, the user's count."""
        return (
            self._bounds_of_laws
            if self.rules is None
            else self._bounds_of_laws.clip(*self.rules.limits(active_terms))
        )

    @cached_property
    def _bounds_of_laws(self) -> Array:
        each = [self.bounds.get(term, (-np.inf, np.inf)) for term in self.dynamics.terms]
        return np.reshape(each, (-1, 2)).T[:, self.dynamics.term_of]

    @property
    def guess(self) -> Array:
        """p, without any term."""
        return np.append(np.zeros(self.dynamics.coefficient_count), self._of_each["guess"])

    @cached_property
    def parameters_in_terms(self) -> Mask:
        """`(parameters, terms)`."""
        dynamics = self.dynamics
        found = [[symbol in term.free_symbols for term in dynamics.terms] for symbol in dynamics.parameters]
        return np.array(found, dtype=bool).reshape(len(dynamics.parameters), len(dynamics.terms))

    def acting_parameters(self, active_terms: Support | Indices) -> Indices:
        """The positions in p of the parameters that stand in the known equations or in these terms."""
        terms = self.dynamics.term_of[np.array(active_terms, dtype=np.intp)]
        acts = self._is_in_known_part | self.parameters_in_terms[:, terms].any(axis=1)
        return self.dynamics.coefficient_count + np.flatnonzero(acts)

    def natural_sizes(self, p: Array) -> Array:
        """The size at which each term alone would give the observed rates; and each parameter's dθ/dφ."""
        return np.append(self._term_sizes(p)[0], self.parameter_sizes(p))

    def strengths(self, p: Array) -> Array:
        """How much each term varies with its coefficient, over the observed rates."""
        return np.abs(p[: self.dynamics.coefficient_count]) * self._term_sizes(p)[1]

    def parameter_sizes(self, p: Array) -> Array:
        """dθ/dφ."""
        each = self._of_each
        return np.hypot(each["unit"], np.where(each["is_additive"], 0, self.dynamics.theta(p)))

    def limits(self, active_terms: Support) -> Array:
        """`(2, numbers)`: the bounds on p, where these terms are in use."""
        return np.hstack([self._bounds_with(active_terms), [self._of_each["low"], self._of_each["high"]]])

    def step_limits(self, p: Array, limits: Array) -> Array:
        """How far each number may go down and up in one step. No φ moves by more than one."""
        count = self.dynamics.coefficient_count
        moves = np.clip(self._phi(limits[:, count:]) - self._phi(p[count:]), -1, 1)
        return np.hstack([limits[:, :count] - p[:count], moves * self.parameter_sizes(p)])

    def moved(self, p: Array, step: Array) -> Array:
        """p + step, to first order. The parameters go along φ."""
        result, theta = p + step, self.dynamics.theta
        if theta(step).any():
            phi = self._phi(theta(p)) + theta(step) / self.parameter_sizes(p)
            along = self._of_each["unit"] * np.sinh(phi, out=phi, where=self._of_each["is_additive"] == 0)
            theta(result)[:] = np.where(theta(step) == 0, theta(p), self.within_bounds(along))
        return result

    def step_between(self, p: Array, other: Array) -> Array:
        """The inverse of `moved`."""
        step, theta = other - p, self.dynamics.theta
        if theta(step).any():
            theta(step)[:] = (self._phi(theta(other)) - self._phi(theta(p))) * self.parameter_sizes(p)
        return step

    def within_bounds(self, theta: Array) -> Array:
        return np.clip(theta, self._of_each["low"], self._of_each["high"])

    def values(self, function: TapedFunction, points: Array, p: Array) -> Array:
        """A function of the dynamics' `arguments`, at points `(points, states + inputs)`."""
        dynamics, size = self.dynamics, len(self.dynamics.states)
        modes = np.sign(dynamics.surfaces(points, p))
        theta = np.broadcast_to(dynamics.theta(p), (len(points), len(dynamics.parameters)))
        widths = np.full((len(points), len(dynamics.smooth_form.widths)), NO_WIDTH)
        return function(np.hstack([points[:, :size], theta, modes, widths, points[:, size:]]))

    def _term_sizes(self, p: Array) -> tuple[Array, Array]:
        """A parameter that stands in no term, such as a dead time, does not spoil the cache."""
        return self._term_sizes_at(tuple(self.dynamics.theta(p) * self.parameters_in_terms.any(axis=1)))

    @cached_property
    def _term_sizes_at(self) -> Callable[[tuple[float, ...]], tuple[Array, Array]]:
        dynamics = self.dynamics
        terms = TapedFunction(dynamics.smooth_form.expressions[: len(dynamics.terms)], dynamics.arguments)
        weight = np.abs(dynamics.directions[dynamics.row_of, dynamics.equation_of])
        rate = 2 * self.frequency * self.scale[dynamics.equation_of] / weight

        @lru_cache(maxsize=16)
        def sizes_at(theta: tuple[float, ...]) -> tuple[Array, Array]:
            values = self.values(terms, self.points, np.append(0 * rate, theta))
            values[~np.isfinite(values)] = 0.0
            largest = np.abs(values).max(axis=0)[dynamics.term_of]
            return rate / np.where(largest > 0, largest, 1.0), np.ptp(values, axis=0)[dynamics.term_of] / rate

        return sizes_at

    @cached_property
    def _is_in_known_part(self) -> Mask:
        used = sympy.Tuple(*self.dynamics.known, *self.dynamics.outputs).free_symbols
        found = np.array([symbol in used for symbol in self.dynamics.parameters], dtype=bool)
        # Each structure says for itself which entries of D it has.
        found[self.feedthrough_columns - self.dynamics.coefficient_count] = False
        return found

    @cached_property
    def _of_each(self) -> dict[str, Array]:
        names = ("guess", "unit", "low", "high", "is_additive")
        return {name: np.array([getattr(each, name) for each in self.parameters], float) for name in names}

    def _phi(self, theta: Array) -> Array:
        units = theta / self._of_each["unit"]
        return np.where(self._of_each["is_additive"], units, np.arcsinh(units))


@dataclass(frozen=True, eq=False)
class Structure:
    """One statistical model of a record, with values for all of its numbers."""

    model_set: ModelSet
    record: Record
    active_terms: Support  # the coefficients in use
    p: Array
    starts: Array  # (segments, states): the first states
    disturbances: tuple[Disturbance, ...]
    hold: str = ""
    delayed: tuple[int, ...] = ()  # the inputs whose dead times are fitted
    outliers: tuple[int, ...] = ()  # the values that are left out, as flat positions in the record's y
    attempt: int = 0  # tells apart the first guesses at one structure, which may end in different fits
    feedthrough_entries: tuple[int, ...] = ()  # the entries of the form's D that are fitted

    @property
    def dynamics(self) -> Dynamics:
        return self.model_set.dynamics

    @property
    def delays(self) -> Array:
        return self.p[self.dynamics.delay_columns]

    @property
    def inputs(self) -> Inputs:
        inputs = self.record.inputs(self.hold)
        return inputs.delayed(self.delays) if self.dynamics.has_delays else inputs

    @cached_property
    def is_outlier(self) -> Mask:
        """`(nodes, signals)`."""
        mask = np.zeros(self.record.y.shape, dtype=bool)
        mask.flat[list(self.outliers)] = True
        return mask

    @cached_property
    def is_used(self) -> Mask:
        """`(nodes, signals)`: the values that the likelihood counts."""
        return (self.record.count > 0) & ~self.is_outlier

    @property
    def white_variances(self) -> Array:
        """`(nodes, signals)`: of all white noise on each value."""
        total = self.record.fixed_variances()
        for each in self.disturbances:
            if each.is_white and not each.is_load:
                total[:, each.target] += each.variance * each.shapes(self.record)[:, 0] ** 2
        return total

    @cached_property
    def columns(self) -> Indices:
        """The positions in p that are estimated: the support, and then the parameters."""
        return self.columns_with(self.active_terms)

    def columns_with(self, active_terms: Support | Indices) -> Indices:
        feedthrough_entries = self.model_set.feedthrough_columns[list(self.feedthrough_entries)]
        delays = self.dynamics.delay_columns[list(self.delayed)]
        return np.concatenate(
            [
                np.array(active_terms, dtype=np.intp),
                self.model_set.acting_parameters(active_terms),
                feedthrough_entries,
                delays,
            ]
        )

    def limits(self, active_terms: Support) -> Array:
        """`(2, numbers)`: the bounds on p, where these terms are in use.

        An output that holds a stepped input shows another sample as soon as the dead time passes a whole
        number of steps. The likelihood jumps there, so the dead time stays between two such numbers.
        """
        limits, inputs = self.model_set.limits(active_terms), self.dynamics.inputs
        shown = self.dynamics.fed_through
        if self.model_set.feedthrough_count:
            shown = tuple(entry % len(inputs) for entry in self.feedthrough_entries)
        for j in set(shown) & set(self.delayed) if self.hold == "step" else ():
            step = self.inputs.step
            if last := np.ceil(self.delays[j] / step - _JUST_BEYOND_IN_STEPS / 2):
                ends = step * np.array([last - 1 + _JUST_BEYOND_IN_STEPS, last])
                column = self.dynamics.delay_columns[j]
                limits[:, column] = np.clip(ends, *limits[:, column])
        return limits

    def within_limits(self, p: Array) -> Array:
        """The nearest numbers that the bounds allow."""
        inside = p.copy()
        inside[self.columns] = np.clip(p, *self.limits(self.active_terms))[self.columns]
        return inside

    @property
    def kinds(self) -> frozenset[tuple[type, int]]:
        """The kind and the target of each disturbance."""
        return frozenset((type(each), each.target) for each in self.disturbances)

    @property
    def offsets(self) -> list[Disturbance]:
        return [each for each in self.disturbances if isinstance(each, Offset)]

    @property
    def key(self) -> Hashable:
        """Equal for structures that would end in the same fit. A dead time has many local optima."""
        delays = tuple(np.round(self.delays * self.record.frequency).tolist())
        timing = (self.hold, self.delayed, delays, self.feedthrough_entries)
        return self.model_set, self.record, self.active_terms, self.kinds, timing, self.outliers, self.attempt

    @property
    def nonlinear_terms(self) -> list[sympy.Expr]:
        dynamics = self.dynamics
        return [
            dynamics.terms[dynamics.term_of[k]] for k in self.active_terms if not self.model_set.is_linear[k]
        ]

    @property
    def may_have_model_error(self) -> bool:
        """Whether a disturbance could as well be an error of the equations."""
        return any(each.may_be_model_error for each in self.disturbances)

    def without_degenerate_laws(self) -> "Structure":
        """Without each law whose constant has ended near a limit, where it turns into a step or a line."""
        model_set, dynamics = self.model_set, self.dynamics
        active_terms = list(self.active_terms)
        for k, (parameter, value) in enumerate(
            zip(model_set.parameters, dynamics.theta(self.p), strict=True)
        ):
            if (
                parameter.trials
                and np.isclose(value, [parameter.low, parameter.high], rtol=0.1, atol=0).any()
            ):
                active_terms = [
                    each
                    for each in active_terms
                    if not model_set.parameters_in_terms[k, dynamics.term_of[each]]
                ]
        return self._with_only(tuple(active_terms))

    def without_idle_terms(self) -> "Structure":
        """Without each term that the user's bound holds at zero."""
        if self.model_set.rules is None:
            return self
        is_idle = np.abs(self.p) < _IDLE_IN_NATURAL_SIZES * self.model_set.natural_sizes(self.p)
        is_held = (self.model_set.rules.limits(self.active_terms) == 0).any(axis=0)
        return self._with_only(tuple(k for k in self.active_terms if not (is_idle[k] and is_held[k])))

    def obeying_rules(self) -> "Structure":
        """With the terms that the user's knowledge calls for, and with all numbers within their bounds."""
        if self.model_set.rules is None:
            return self
        complete = self.but(active_terms=self.model_set.rules.completed(self.active_terms))
        return complete.but(p=complete.within_limits(self.p))

    @property
    def obeys_rules(self) -> bool:
        """Up to a solver's tolerance."""
        other, sizes = self.obeying_rules(), self.model_set.natural_sizes(self.p)
        return other.active_terms == self.active_terms and np.allclose(
            other.p / sizes, self.p / sizes, atol=1e-6
        )

    def _with_only(self, active_terms: Support) -> "Structure":
        """Terms that are required stay. It is the very same structure if no term goes."""
        if self.model_set.rules is not None:
            active_terms = self.model_set.rules.completed(active_terms)
        if not (dropped := sorted(set(self.active_terms) - set(active_terms))):
            return self
        p = self.p.copy()
        p[dropped] = 0.0
        return self.but(active_terms=active_terms, p=p)

    def but(self, **changes: Any) -> "Structure":
        return replace(self, **changes)

    def on_beginnings(self) -> "Structure":
        """On the beginnings of a long record's runs, as far as a search can afford. A short one stays."""
        if len(self.record.t) <= MAX_SEARCH_SAMPLES:
            return self
        rows = self.record.opening_rows(MAX_SEARCH_SAMPLES)
        segments = np.unique(np.cumsum(self.record.starts_segment)[rows] - 1)
        outliers = tuple(np.flatnonzero(self.is_outlier[rows]).tolist())
        return self.but(record=self.record.only(rows), starts=self.starts[segments], outliers=outliers)

    def with_feedthrough(self, feedthrough_entries: Iterable[int]) -> "Structure":
        """With these entries of D fitted, and the others at zero."""
        entries, p = tuple(sorted(feedthrough_entries)), self.p.copy()
        p[np.delete(self.model_set.feedthrough_columns, list(entries))] = 0.0
        return self.but(p=p, feedthrough_entries=entries)

    def with_delays(self, delays: Array, delayed: Iterable[int]) -> "Structure":
        p = self.p.copy()
        p[self.dynamics.delay_columns] = delays
        return self.but(p=p, delayed=tuple(sorted(delayed)))
