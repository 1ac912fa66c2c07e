"""What is fitted. A `ModelSet` is all the equations that a library can give, and a `Structure` is one.

    x' = known_part(x, u, θ) + Σ coefficient × term(x, u, θ)        y = outputs(x, u, θ)

The vector p holds one coefficient for each term of the library in each equation, and then the parameters θ.
The last parameters are the entries of the feedthrough matrix D in y = x + D u, and the inputs' dead times.
`active_terms` are the positions in p of the coefficients that may differ from zero.

A `Dynamics` holds the equations. For a coefficient k, `term_of[k]` is its term, `equation_of[k]` is the state
in whose rate it stands, and `row_of[k]` is its row of `directions`, which weighs it in each state's rate.
`theta(p)` is a view of the parameters in p.

A state's scale is half of its range, and one radian is the time 1 / `frequency`. A state's *observed rate* is
the one that takes it across its range in one radian. A *law* is a term with a physical meaning, such as a
root or a sine. A *load* is a disturbance that drives a state, as process noise does.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from ..core.checks import Array, Indices, Mask
from ..core.data import Inputs
from ..core.dynamics import NO_WIDTH, Dynamics, Support, support_of
from ..core.tape import TapedFunction
from ..core.tolerances import NUMERICAL_FLOOR, ROUNDING_ERROR
from .disturbances import Disturbance, Offset, ProcessNoise
from .prior import CoefficientRules, LawPrior, TermPrior, degree
from .record import MAX_SEARCH_SAMPLES, Record, scale_of

LARGE_PROCESS_NOISE_IN_SCALES = 0.3
"""The process noise before anything is known of f. With it, the filter follows the data."""

GUIDING_PROCESS_NOISE_IN_SCALES = 0.03
"""The process noise that keeps a fair guess at f near the data, until it has been fitted."""

SMALL_PROCESS_NOISE_IN_SCALES = 0.003
"""The process noise for a good guess at f, which more noise would only hide."""

# A dead time that is this much beyond a whole number of steps makes an output show the next earlier sample.
_DELAY_CLEARANCE_IN_STEPS = 1e-4
# A fit that heads for a bound may stop just short of it, so within this share of the bound counts as there.
_NEAR_A_BOUND_SHARE = 0.1


@dataclass(frozen=True)
class Parameter:
    """A number θ that may enter the equations in any way.

    It is estimated as φ = asinh(θ / unit), so it moves evenly within a `unit` of zero, and by factors
    beyond. That straightens valleys such as the one of k and E in k exp(-E/T). A level or an exponent
    `is_additive`: it moves evenly everywhere, with φ = θ / unit.
    """

    guess: float
    unit: float
    low: float = -np.inf
    high: float = np.inf
    trials: tuple[float, ...] = ()  # starting values for a law's parameter, of which the data pick one
    is_additive: bool = False


class _TermMagnitudes(NamedTuple):
    """How large each coefficient's term is over the data, compared with the observed rate of its state."""

    natural_coefficient: Array  # the coefficient at which the term alone would reach that rate
    range_in_observed_rates: Array  # how much the term varies, for a coefficient of 1


@dataclass(frozen=True, eq=False)
class ModelSet:
    """The states, outputs and library that a set of models share, and what is believed of their numbers."""

    dynamics: Dynamics
    points: Array  # (points, states + inputs): typical values, which give each number its natural magnitude
    frequency: float  # the record's characteristic frequency, in radians per unit of time
    description: str = ""  # of the library, for the summary
    parameters: tuple[Parameter, ...] = ()
    equilibrium: Array | None = None  # a state at which f must vanish
    laws: Sequence[sympy.Expr] = ()  # the terms that stand for a law of physics, such as a root or a sine
    speculative: Sequence[sympy.Expr] = ()  # the laws that nothing about the signals suggests
    doubtful_zeros: Sequence[sympy.Symbol] = ()  # variables that may be counted from an arbitrary level
    excluded: Mask | None = None  # (equations, terms): the coefficients that stay zero
    bounds: Mapping[sympy.Expr, tuple[float, float]] = field(default_factory=dict)  # on laws' coefficients
    is_default: bool = False  # whether the library is the default one
    is_grey_box: bool = False  # whether the user wrote the equations, so that they need no active term
    numbers_read_off: int = 0  # taken from the data without a fit, such as a centre; each costs as a term
    initial_state_prior: tuple[Array, Array] | None = None  # its mean and its standard deviation
    feedthrough_count: int = 0  # the number of entries of D
    # For the last stage of a cascade of hidden states, the input that feeds the cascade.
    stands_for: Mapping[sympy.Symbol, sympy.Symbol] = field(default_factory=dict)
    rules: CoefficientRules | None = None  # the user's bounds, and the terms that they require

    # The states

    @property
    def state_count(self) -> int:
        return len(self.dynamics.states)

    @property
    def order(self) -> int:
        """The number of states for each signal, rounded up."""
        return math.ceil(self.state_count / len(self.dynamics.outputs))

    @cached_property
    def scale(self) -> Array:
        """Half of each state's range."""
        return scale_of(self.points[:, : self.state_count])

    @cached_property
    def disturbed_states(self) -> Support:
        """The states that a load may drive. An equation such as x' = v is a definition, and takes none."""
        dynamics = self.dynamics
        return tuple(i for i, rate in enumerate(dynamics.known_part) if rate not in dynamics.states)

    # The terms

    @property
    def is_possible(self) -> bool:
        """Whether it has a coefficient for each term that the user requires."""
        return self.rules is None or self.rules.is_possible

    @cached_property
    def prior(self) -> TermPrior:
        """What each choice of terms costs in the score, before any data are seen."""
        return TermPrior(self.dynamics, self.speculative, self.allowed)

    @cached_property
    def law_prior(self) -> LawPrior:
        """What the laws cost on top of `prior`, since each claims more than a polynomial does."""
        return LawPrior(self.dynamics, self.laws, self.doubtful_zeros)

    @cached_property
    def allowed(self) -> Mask:
        """For each coefficient, whether it may be active."""
        if self.excluded is None:
            return np.ones(self.dynamics.coefficient_count, bool)
        return ~self.excluded.ravel()

    @cached_property
    def is_linear(self) -> Mask:
        """For each coefficient, whether its term is a constant, a state or an input."""
        dynamics = self.dynamics
        by_term = [degree(term, dynamics.variables) in (0, 1) for term in dynamics.terms]
        return np.array(by_term, dtype=bool)[dynamics.term_of]

    @cached_property
    def is_constant(self) -> Mask:
        """For each coefficient, whether its term is the constant one."""
        return np.array([term == 1 for term in self.dynamics.terms], dtype=bool)[self.dynamics.term_of]

    @cached_property
    def is_empirical(self) -> Mask:
        """For each coefficient, whether its term only fits a bend: it is nonlinear, and no suggested law."""
        is_law = [term in self.laws and term not in self.speculative for term in self.dynamics.terms]
        return ~self.is_linear & ~np.array(is_law, dtype=bool)[self.dynamics.term_of]

    # The parameters

    @property
    def guess(self) -> Array:
        """The first p: all coefficients at zero, and the parameters at their guesses."""
        return np.append(np.zeros(self.dynamics.coefficient_count), self._parameter_table["guess"])

    @property
    def feedthrough_indices(self) -> Indices:
        """The positions in p of the entries of D, row by row. They come just before the dead times."""
        end = self.dynamics.coefficient_count + len(self.parameters) - len(self.dynamics.delay_indices)
        return np.arange(end - self.feedthrough_count, end)

    @cached_property
    def parameters_in_terms(self) -> Mask:
        """`(parameters, terms)`: whether each parameter stands in each term of the library."""
        dynamics = self.dynamics
        found = [[symbol in term.free_symbols for term in dynamics.terms] for symbol in dynamics.parameters]
        return np.array(found, dtype=bool).reshape(len(dynamics.parameters), len(dynamics.terms))

    def acting_parameters(self, active_terms: Support | Indices) -> Indices:
        """Return the positions in p of the parameters that stand in the known part or in these terms.

        Only those can be estimated, since a parameter of an inactive term has no effect.
        """
        terms = self.dynamics.term_of[np.array(active_terms, dtype=np.intp)]
        acts = self._always_acts | self.parameters_in_terms[:, terms].any(axis=1)
        return self.dynamics.coefficient_count + np.flatnonzero(acts)

    @cached_property
    def _always_acts(self) -> Mask:
        """For each parameter, whether it acts whichever terms are active."""
        used = sympy.Tuple(*self.dynamics.known_part, *self.dynamics.outputs).free_symbols
        found = np.array([symbol in used for symbol in self.dynamics.parameters], dtype=bool)
        # Each structure says for itself which entries of D it has.
        found[self.feedthrough_indices - self.dynamics.coefficient_count] = False
        return found

    @cached_property
    def _parameter_table(self) -> dict[str, Array]:
        """For each field of `Parameter`, its values for all parameters, to compute with them at once."""
        names = ("guess", "unit", "low", "high", "is_additive")
        return {name: np.array([getattr(each, name) for each in self.parameters], float) for name in names}

    # Bounds

    @cached_property
    def coefficient_bounds(self) -> Array:
        """`(2, coefficients)`: the lower and upper bounds that hold whichever terms are active."""
        return self._coefficient_bounds_with(support_of(self.allowed))

    def limits(self, active_terms: Support) -> Array:
        """Return `(2, len(p))`: the lower and upper bounds on p while these terms are active."""
        of_parameters = [self._parameter_table["low"], self._parameter_table["high"]]
        return np.hstack([self._coefficient_bounds_with(active_terms), of_parameters])

    def within_bounds(self, theta: Array) -> Array:
        """Return the parameters, clipped to their bounds."""
        return np.clip(theta, self._parameter_table["low"], self._parameter_table["high"])

    def _coefficient_bounds_with(self, active_terms: Support) -> Array:
        """Return the coefficients' bounds. Where a law's bounds and the user's conflict, the user's count."""
        if self.rules is None:
            return self._bounds_of_laws
        return self._bounds_of_laws.clip(*self.rules.limits(active_terms))

    @cached_property
    def _bounds_of_laws(self) -> Array:
        """`(2, coefficients)`: the bounds that physics gives, such as that friction opposes the motion."""
        by_term = [self.bounds.get(term, (-np.inf, np.inf)) for term in self.dynamics.terms]
        return np.reshape(by_term, (-1, 2)).T[:, self.dynamics.term_of]

    # Updates of p, in which each parameter θ moves along the φ of `Parameter`

    def update_limits(self, p: Array, limits: Array) -> Array:
        """Return how far each entry of p may go down and up in one update, within the bounds `limits`.

        No φ moves by more than one, since the equations may be far from linear in a parameter.
        """
        count = self.dynamics.coefficient_count
        phi_limits = np.clip(self._phi(limits[:, count:]) - self._phi(p[count:]), -1, 1)
        return np.hstack([limits[:, :count] - p[:count], phi_limits * self.parameter_magnitudes(p)])

    def updated(self, p: Array, update: Array) -> Array:
        """Return p after an update. The parameters move along φ, which to first order is p + update."""
        result, theta = p + update, self.dynamics.theta
        if theta(update).any():
            phi = self._phi(theta(p)) + theta(update) / self.parameter_magnitudes(p)
            moves_by_factors = self._parameter_table["is_additive"] == 0
            in_units = np.sinh(phi, out=phi, where=moves_by_factors)
            new_theta = self.within_bounds(self._parameter_table["unit"] * in_units)
            theta(result)[:] = np.where(theta(update) == 0, theta(p), new_theta)
        return result

    def update_between(self, p: Array, other: Array) -> Array:
        """Return the update with which `updated` takes p to `other`."""
        update, theta = other - p, self.dynamics.theta
        if theta(update).any():
            theta(update)[:] = (self._phi(theta(other)) - self._phi(theta(p))) * self.parameter_magnitudes(p)
        return update

    def _phi(self, theta: Array) -> Array:
        """Return φ, the variable in which each parameter θ is estimated."""
        in_units = theta / self._parameter_table["unit"]
        return np.where(self._parameter_table["is_additive"], in_units, np.arcsinh(in_units))

    # Magnitudes

    def natural_magnitudes(self, p: Array) -> Array:
        """Return a unit for each entry of p, in which all entries are comparable.

        For a coefficient it is the value at which its term alone would give the observed rate. For a
        parameter it is dθ/dφ.
        """
        return np.append(self._term_magnitudes(p).natural_coefficient, self.parameter_magnitudes(p))

    def parameter_magnitudes(self, p: Array) -> Array:
        """Return dθ/dφ for each parameter, where φ is the variable in which `Parameter` is estimated."""
        table = self._parameter_table
        return np.hypot(table["unit"], np.where(table["is_additive"], 0, self.dynamics.theta(p)))

    def strengths(self, p: Array) -> Array:
        """Return how much each term, times its coefficient, varies over the data, in observed rates.

        Unlike the coefficients themselves, these say which terms matter most.
        """
        return np.abs(p[: self.dynamics.coefficient_count]) * self._term_magnitudes(p).range_in_observed_rates

    def _term_magnitudes(self, p: Array) -> _TermMagnitudes:
        """Return the terms' magnitudes over the data, which depend on the parameters in them."""
        # A parameter that stands in no term, such as a dead time, is zeroed so that it cannot miss the cache.
        return self._term_magnitudes_at(tuple(self.dynamics.theta(p) * self.parameters_in_terms.any(axis=1)))

    @cached_property
    def _term_magnitudes_at(self) -> Callable[[tuple[float, ...]], _TermMagnitudes]:
        """`_term_magnitudes` as a function of the parameters. It is cached, since every score needs it."""
        dynamics = self.dynamics
        terms = TapedFunction(dynamics.smooth_form.expressions[: len(dynamics.terms)], dynamics.arguments)
        weight_in_rate = np.abs(dynamics.directions[dynamics.row_of, dynamics.equation_of])
        observed_rate = 2 * self.frequency * self.scale[dynamics.equation_of] / weight_in_rate

        @lru_cache
        def magnitudes_at(theta: tuple[float, ...]) -> _TermMagnitudes:
            values = self._at_points(terms, np.append(np.zeros(len(observed_rate)), theta))
            values[~np.isfinite(values)] = 0.0
            largest = np.abs(values).max(axis=0)[dynamics.term_of]
            return _TermMagnitudes(
                observed_rate / np.where(largest > 0, largest, 1.0),
                np.ptp(values, axis=0)[dynamics.term_of] / observed_rate,
            )

        return magnitudes_at

    def _at_points(self, function: TapedFunction, p: Array) -> Array:
        """Evaluate a function of the dynamics' `arguments` at the typical points."""
        dynamics, points = self.dynamics, self.points
        states, inputs = np.hsplit(points, [self.state_count])
        # Those arguments include the value of each sign(...), and a width that softens each root's edge.
        modes = np.sign(dynamics.surfaces(points, p))
        theta = np.broadcast_to(dynamics.theta(p), (len(points), len(dynamics.parameters)))
        widths = np.full((len(points), len(dynamics.smooth_form.widths)), NO_WIDTH)
        return function(np.hstack([states, theta, modes, widths, inputs]))


@dataclass(frozen=True, eq=False)
class Structure:
    """One statistical model of a record: its terms, dead times and disturbances, with all their numbers."""

    model_set: ModelSet
    record: Record
    active_terms: Support
    p: Array
    initial_states: Array  # (segments, states): one for each run of the record, or stretch of a run
    disturbances: tuple[Disturbance, ...]
    hold: str = ""  # how the inputs behave between samples: "step", "linear" or "smooth"
    delayed_inputs: tuple[int, ...] = ()  # the inputs whose dead times are fitted
    outliers: tuple[int, ...] = ()  # the values that are left out, as flat positions in the record's y
    attempt: int = 0  # tells apart the first guesses at one structure, which may end in different optima
    feedthrough_entries: tuple[int, ...] = ()  # the entries of D that are fitted, counted row by row

    @property
    def dynamics(self) -> Dynamics:
        return self.model_set.dynamics

    @property
    def key(self) -> Hashable:
        """A value that is equal for structures that would end in the same fit, so that each is fitted once.

        A dead time has many local optima, so its value counts too, to the nearest radian of the motion.
        """
        delays = tuple(np.round(self.delays * self.record.frequency).tolist())
        timing = (self.hold, self.delayed_inputs, delays, self.feedthrough_entries)
        return self.model_set, self.record, self.active_terms, self.kinds, timing, self.outliers, self.attempt

    @property
    def nonlinear_terms(self) -> list[sympy.Expr]:
        """The active terms that are neither constant nor linear."""
        dynamics = self.dynamics
        return [
            dynamics.terms[dynamics.term_of[k]] for k in self.active_terms if not self.model_set.is_linear[k]
        ]

    @property
    def delays(self) -> Array:
        """The dead time of each input."""
        return self.p[self.dynamics.delay_indices]

    @property
    def inputs(self) -> Inputs:
        """The inputs as they reach the plant: under this hold, and after their dead times."""
        inputs = self.record.inputs(self.hold)
        return inputs.delayed(self.delays) if self.dynamics.has_delays else inputs

    # Disturbances and outliers

    @property
    def kinds(self) -> frozenset[tuple[type, int]]:
        """Which disturbances it has, whatever their numbers: each one's class, and its signal or state."""
        return frozenset((type(each), each.target) for each in self.disturbances)

    @property
    def offsets(self) -> list[Disturbance]:
        """The disturbances that shift a sensor's zero by another constant in each run.

        With one of them, runs that end at different readings can still share one equilibrium.
        """
        return [each for each in self.disturbances if isinstance(each, Offset)]

    @property
    def may_have_model_error(self) -> bool:
        """Whether it has a disturbance, such as process noise, that could be an error of the equations."""
        return any(each.may_be_model_error for each in self.disturbances)

    @property
    def white_variances(self) -> Array:
        """`(samples, signals)`: the variance of all white measurement noise, which no model can predict."""
        total = self.record.fixed_variances()
        for each in self.disturbances:
            if each.is_white and not each.is_load:
                # A disturbance is a random amplitude of this variance, times a shape in time.
                total[:, each.target] += each.variance * each.shapes(self.record)[:, 0] ** 2
        return total

    @cached_property
    def is_outlier(self) -> Mask:
        """`(samples, signals)`: the values that are left out as outliers."""
        mask = np.zeros(self.record.y.shape, dtype=bool)
        mask.flat[list(self.outliers)] = True
        return mask

    @cached_property
    def is_used(self) -> Mask:
        """`(samples, signals)`: the values that the likelihood counts: those neither missing nor outliers."""
        return (self.record.reading_counts > 0) & ~self.is_outlier

    # What is estimated, and within which bounds

    @cached_property
    def estimated_indices(self) -> Indices:
        """The positions in p that are estimated: the active terms, and then the parameters."""
        return self.estimated_indices_with(self.active_terms)

    def estimated_indices_with(self, active_terms: Support | Indices) -> Indices:
        """Return what `estimated_indices` would be with these active terms."""
        coefficients = np.array(active_terms, dtype=np.intp)
        parameters = self.model_set.acting_parameters(active_terms)
        feedthrough = self.model_set.feedthrough_indices[list(self.feedthrough_entries)]
        delays = self.dynamics.delay_indices[list(self.delayed_inputs)]
        return np.concatenate([coefficients, parameters, feedthrough, delays])

    def limits(self, active_terms: Support) -> Array:
        """Return `(2, len(p))`: the lower and upper bounds on p while these terms are active.

        With feedthrough of a stepped input, an output shows another sample as soon as the dead time passes a
        whole number of steps. The likelihood jumps there, so the dead time stays between two such numbers.
        """
        limits = self.model_set.limits(active_terms)
        if self.hold != "step":
            return limits
        inputs_in_outputs = self.dynamics.feedthrough_indices
        if self.model_set.feedthrough_count:
            # The outputs hold all of D, but only its fitted entries act. An entry's column is its input.
            inputs_in_outputs = tuple(entry % len(self.dynamics.inputs) for entry in self.feedthrough_entries)
        for j in set(inputs_in_outputs) & set(self.delayed_inputs):
            step = self.inputs.step
            whole_steps = np.ceil(self.delays[j] / step - _DELAY_CLEARANCE_IN_STEPS / 2)
            if whole_steps:
                ends = step * np.array([whole_steps - 1 + _DELAY_CLEARANCE_IN_STEPS, whole_steps])
                index = self.dynamics.delay_indices[j]
                limits[:, index] = np.clip(ends, *limits[:, index])
        return limits

    def within_limits(self, p: Array) -> Array:
        """Return p with its estimated entries clipped to their bounds, which rounding may have crossed."""
        inside, estimated = p.copy(), self.estimated_indices
        inside[estimated] = np.clip(p, *self.limits(self.active_terms))[estimated]
        return inside

    @property
    def obeys_rules(self) -> bool:
        """Whether it has the user's required terms and keeps their bounds, up to a solver's tolerance."""
        other, magnitudes = self.obeying_rules(), self.model_set.natural_magnitudes(self.p)
        has_same_terms = other.active_terms == self.active_terms
        return has_same_terms and np.allclose(other.p / magnitudes, self.p / magnitudes, atol=NUMERICAL_FLOOR)

    # Other structures

    def with_changes(self, **changes: Any) -> "Structure":
        """Return a copy with these fields changed."""
        return replace(self, **changes)

    def with_feedthrough(self, feedthrough_entries: Iterable[int]) -> "Structure":
        """Return the structure with these entries of D fitted, and the others at zero."""
        entries, p = tuple(sorted(feedthrough_entries)), self.p.copy()
        p[np.delete(self.model_set.feedthrough_indices, list(entries))] = 0.0
        return self.with_changes(p=p, feedthrough_entries=entries)

    def with_delays(self, delays: Array, delayed_inputs: Iterable[int]) -> "Structure":
        """Return the structure with these dead times, of which those of `delayed_inputs` are fitted."""
        p = self.p.copy()
        p[self.dynamics.delay_indices] = delays
        return self.with_changes(p=p, delayed_inputs=tuple(sorted(delayed_inputs)))

    def obeying_rules(self) -> "Structure":
        """Add the terms that the user's knowledge calls for, and clip all numbers to their bounds."""
        if self.model_set.rules is None:
            return self
        complete = self.with_changes(active_terms=self.model_set.rules.completed(self.active_terms))
        return complete.with_changes(p=complete.within_limits(self.p))

    def without_degenerate_laws(self) -> "Structure":
        """Drop each law whose parameter has ended near a bound, where the law turns into a jump or a line."""
        model_set, dynamics = self.model_set, self.dynamics
        kept, theta = list(self.active_terms), dynamics.theta(self.p)
        for k, parameter in enumerate(model_set.parameters):
            belongs_to_a_law = bool(parameter.trials)
            bounds = [parameter.low, parameter.high]
            if belongs_to_a_law and np.isclose(theta[k], bounds, rtol=_NEAR_A_BOUND_SHARE, atol=0).any():
                is_in_term = model_set.parameters_in_terms[k]
                kept = [each for each in kept if not is_in_term[dynamics.term_of[each]]]
        return self._with_only(tuple(kept))

    def without_idle_terms(self) -> "Structure":
        """Drop each term that the fit has pushed against a user's bound of zero, where it has no effect."""
        if self.model_set.rules is None:
            return self
        is_zero = np.abs(self.p) < ROUNDING_ERROR * self.model_set.natural_magnitudes(self.p)
        is_bounded = (self.model_set.rules.limits(self.active_terms) == 0).any(axis=0)
        return self._with_only(tuple(k for k in self.active_terms if not (is_zero[k] and is_bounded[k])))

    def _with_only(self, active_terms: Support) -> "Structure":
        """Keep only these terms and the required ones. If none is dropped, return this very structure."""
        if self.model_set.rules is not None:
            active_terms = self.model_set.rules.completed(active_terms)
        if not (dropped := sorted(set(self.active_terms) - set(active_terms))):
            return self
        p = self.p.copy()
        p[dropped] = 0.0
        return self.with_changes(active_terms=active_terms, p=p)

    def on_beginnings(self) -> "Structure":
        """Return the structure on the beginnings of the runs, if the record is too long for a search.

        Checks that refit many times use it. Unlike thinning, it keeps neighbouring samples, and so any noise
        with a short memory.
        """
        if len(self.record.t) <= MAX_SEARCH_SAMPLES:
            return self
        rows = self.record.opening_rows(MAX_SEARCH_SAMPLES)
        segments = np.unique(self.record.segment_of_sample[rows])
        return self.with_changes(
            record=self.record.restricted_to(rows),
            initial_states=self.initial_states[segments],
            outliers=tuple(np.flatnonzero(self.is_outlier[rows]).tolist()),
        )


def with_process_noise(structure: Structure, deviation_in_scales: float) -> Structure:
    """Replace the structure's plain process noise by one that moves each state this far in one radian.

    Process noise keeps the filter on the data while the equations are still poor.
    """
    model_set = structure.model_set
    kept = [each for each in structure.disturbances if type(each) is not ProcessNoise]
    noise = [
        ProcessNoise(i, (deviation_in_scales * model_set.scale[i]) ** 2 * model_set.frequency)
        for i in model_set.disturbed_states
    ]
    return structure.with_changes(disturbances=(*kept, *noise))
