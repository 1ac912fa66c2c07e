"""From the arguments of `fit_miqcp` to a `Program` of plain arrays, and from coefficients to expressions.

The vector field f and the Lyapunov function V are sums of basis functions, the terms. The program only sees
the terms' values at points. Both sums must be exactly zero at the equilibrium, or nothing could be proved, so
the equilibrium is kept as exact numbers.

The program is that of Li and Mitrai's paper, which `paper.py` cites and states. Its constant α₁ is
`min_growth`, in the condition V ≥ α₁·r² at a distance r from the equilibrium.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import sympy

from ..core.checks import (
    Array,
    Box,
    PerState,
    as_box,
    as_point,
    non_negative_number,
    one_of,
    positive_number,
    whole_number,
)
from ..core.data import Data, RunsLike, as_data, require_motion
from ..core.derivatives import DERIVATIVE_METHODS, differentiate
from ..core.dynamics import support_of
from ..core.exact_numbers import decimal, exact, in_decimals, to_float
from ..core.expressions import numeric, numeric_jacobian, to_text
from ..core.library import (
    Library,
    LibraryLike,
    as_library,
    polynomial,
    potential,
    term_gradients,
    term_values,
)
from ..core.names import NamesLike, make_states
from ..core.symbolic import States, jacobian, substitute
from ..core.tolerances import LAST_DIGITS_ERROR
from ..errors import InputError
from .program import OPTIMAL_GAP, AbsoluteLoss, ConstraintPoints, Program
from .solvers import SOLVERS

DEFAULT_TERM_PENALTY = 0.005
"""The cost of a term of f or of V, in the units of the derivatives. It is the paper's."""

DEFAULT_MIN_DECAY = 1e-5
"""The least of -V̇/V, per unit of time. It is the paper's, and asks for little more than that V falls."""

NEAR_EQUILIBRIUM_IN_EXTENTS = 1e-3
"""At this distance from the equilibrium, f and V are nearly their leading terms, and still have their digits.

The extent is how far the samples reach from there.
"""

# The default terms of f go up to this degree, which the paper's oscillator needs.
_DEFAULT_FIELD_DEGREE = 3
# The default bounds let a term be this multiple of the rate that it explains, so that they seldom bind.
_MAX_TERM_IN_RATES = 100.0
# The default α₁, as a share of V's bound: small enough for a lopsided V, and far above the tolerances.
_DEFAULT_GROWTH_SHARE = 0.01
# The default box reaches at least this far past the equilibrium, since the samples may all lie to one side.
_BOX_PADDING_IN_EXTENTS = 0.1
# A float is read as kπ/n only if n is at most this, as in 15°.
_MAX_PI_DENOMINATOR = 12
# k/n must also be below this, since a huge float may equal such a multiple by chance.
_MAX_PI_MULTIPLE = 100
# Beyond this number of values of the terms at the samples, the program outgrows a laptop's memory.
_MAX_ARRAY_ENTRIES = 300_000_000
# So it does beyond this number of coefficients in f, since some of its matrices are square in them.
_MAX_PROGRAM_COEFFICIENTS = 2_000


@dataclass(frozen=True, eq=False)
class BasisFunctions:
    """The terms of f and V in the user's states, and the equilibrium as exact numbers."""

    states: tuple[sympy.Symbol, ...]
    exact_equilibrium: tuple[sympy.Expr, ...]
    terms: tuple[sympy.Expr, ...]
    lyapunov_terms: tuple[sympy.Expr, ...]
    distance_weights: Array  # of each state, in the squared distance from the equilibrium
    extent: Array  # how far each state's samples reach from the equilibrium

    @property
    def equilibrium(self) -> tuple[float, ...]:
        """The equilibrium in floats, for work on arrays."""
        return tuple(map(float, self.exact_equilibrium))

    def at(self, points: Array) -> ConstraintPoints:
        """Evaluate the terms at these points, for a program to impose its conditions there.

        Points at the equilibrium are dropped. A term that is undefined at another raises `InputError`.
        """
        points = self._off_equilibrium(points)
        return ConstraintPoints(
            term_values(self.terms, self.states, points),
            term_values(self.lyapunov_terms, self.states, points),
            term_gradients(self.lyapunov_terms, self.states, points),
            (points - self.equilibrium) ** 2 @ self.distance_weights,
        )

    def usable(self, points: Array) -> Array:
        """Return the points that are not the equilibrium, and at which every term is defined.

        Only these can become constraint points, so points that were not measured pass through here first.
        """
        points = self._off_equilibrium(points)
        terms = numeric(self.terms + self.lyapunov_terms, self.states)(points)
        gradients = numeric_jacobian(self.lyapunov_terms, self.states)(points)
        return points[np.isfinite(terms).all(axis=1) & np.isfinite(gradients).all(axis=(1, 2))]

    def at_equilibrium(self, terms: Sequence[sympy.Expr]) -> Array:
        """Return the terms' values at the equilibrium. A true zero, such as sin π, comes out as exactly 0."""
        values = numeric(terms, self.states)(np.array(self.equilibrium))
        for k, term in enumerate(terms):
            value = self._exact_value(term)
            if not (np.isfinite(values[k]) and value.is_real):
                raise InputError(
                    f"The term {to_text(term)} is undefined at the equilibrium {self.equilibrium}. "
                    "Remove it from the library, or pass the right equilibrium=."
                )
            if value == 0:
                values[k] = 0
        return values

    def flat_at_equilibrium(self, program: Program) -> Program:
        """Return the program with ∇V = 0 required at the equilibrium, as it is for every provable V."""
        gradients = jacobian([exact(term) for term in self.lyapunov_terms], self.states)
        values = []
        for gradient in gradients:
            slopes = map(self._exact_value, gradient)
            # A slope that is undefined there puts no condition on its term.
            values.append([to_float(slope) if slope.is_real else 0.0 for slope in slopes])
        return replace(program, gradients_at_equilibrium=np.array(values))

    def vanishing_sum(self, coefficients: Array, terms: Sequence[sympy.Expr], *, exactly: bool) -> sympy.Expr:
        """Return the sum of the terms, with one coefficient worked out so that it is zero at the equilibrium.

        That coefficient may be an unwieldy number, such as a long fraction. It is kept as it is if `exactly`
        is set, or if it is a plain expression in π. Otherwise it becomes a float.
        """
        by_term = {terms[k]: decimal(coefficients[k]) for k in support_of(coefficients)}
        # Only the terms that are not zero at the equilibrium have to cancel there.
        values = {term: value for term in by_term if (value := self._exact_value(term)) != 0}
        if len(values) > 1:
            dependent = list(values)[dependent_term(np.array([to_float(each) for each in values.values()]))]
            others = sympy.Add(*(by_term[term] * values[term] for term in values if term != dependent))
            cancelling = -others / values[dependent]
            is_short_in_pi = cancelling.has(sympy.pi) and not cancelling.atoms(sympy.Function)
            by_term[dependent] = cancelling if exactly or is_short_in_pi else decimal(to_float(cancelling))
        # The products are formed in fractions, since SymPy would spread a float over a sum and round.
        return in_decimals(sympy.Add(*(coefficient * exact(term) for term, coefficient in by_term.items())))

    def _off_equilibrium(self, points: Array) -> Array:
        """Return the points that floating point can tell from the equilibrium.

        The constraints are divided by the squared distance, and nearer than this, 1 - cos x is mostly noise.
        """
        squared_offsets = ((points - self.equilibrium) / self.extent) ** 2
        return points[squared_offsets.max(axis=1) > LAST_DIGITS_ERROR]

    def _exact_value(self, term: sympy.Expr) -> sympy.Expr:
        """Return the term's value at the equilibrium, without rounding."""
        return substitute(exact(term), dict(zip(self.states, self.exact_equilibrium, strict=True)))


@dataclass(frozen=True, eq=False, repr=False)
class ProgramTask:
    """A stated program, with its data and the settings of its solver. `prepare` makes one."""

    basis: BasisFunctions
    program: Program
    data: Data
    libraries: tuple[Library, Library]  # of f and of V
    solver: str
    gap: float
    node_limit: int | None
    notes: tuple[str, ...]

    def checked_box(self, box: PerState | None) -> Box:
        """Return the box on which V is to be verified, which must hold the equilibrium.

        It is the user's, or else one that holds the samples and reaches a little past the equilibrium.
        """
        centre, padding = np.array(self.basis.equilibrium), _BOX_PADDING_IN_EXTENTS * self.basis.extent
        if box is None:
            ends = np.vstack([self.data.samples, centre - padding, centre + padding])
            box = np.column_stack([ends.min(axis=0), ends.max(axis=0)])
        bounds = as_box(box, self.basis.states)
        if not all(low <= value <= high for value, (low, high) in zip(centre, bounds, strict=True)):
            raise InputError(f"box must hold the equilibrium {self.basis.equilibrium}. Widen it.")
        return bounds


def prepare(
    x: Data | RunsLike,
    t: RunsLike | None = None,
    *,
    names: NamesLike = None,
    library: LibraryLike | None = None,
    lyapunov_library: LibraryLike | None = None,
    equilibrium: PerState | None = None,
    x_dot: RunsLike | None = None,
    derivatives: str = "differenced",
    max_terms: int | None = None,
    max_lyapunov_terms: int | None = None,
    term_penalty: float = DEFAULT_TERM_PENALTY,
    lyapunov_term_penalty: float = DEFAULT_TERM_PENALTY,
    coefficient_bound: float | None = None,
    lyapunov_bound: float = 1.0,
    min_growth: float | None = None,
    min_decay: float = DEFAULT_MIN_DECAY,
    solver: str = "auto",
    gap: float = OPTIMAL_GAP,
    node_limit: int | None = None,
) -> ProgramTask:
    """State the program of `fit_miqcp` without solving it.

    Parameters
    ----------
    x, t, x_dot : array_like
    names : list of str
    derivatives : str
        The data, as for `fit_miqcp`.
    library, lyapunov_library : Library or list of str
    equilibrium : array_like
    max_terms, max_lyapunov_terms : int
        The models to choose from, as for `fit_miqcp`.
    term_penalty, lyapunov_term_penalty, coefficient_bound, lyapunov_bound, min_growth, min_decay : float
        The program's constants, as for `fit_miqcp`.
    solver : str
    gap : float
    node_limit : int
        How each solve runs, as for `fit_miqcp`.

    Returns
    -------
    ProgramTask
        What `repair.rounds` and `repair.best_forms` take. Each has an example.
    """
    one_of(derivatives, DERIVATIVE_METHODS, "derivatives")
    one_of(solver, SOLVERS, "solver")
    if non_negative_number(gap, "gap") >= 1:
        raise InputError(f"gap is a share of the objective and must be below 1, not {gap!r}. 1% is 0.01.")
    data = as_data(x, t, names, x_dot=x_dot)
    require_motion(data)
    states, samples = make_states(data.names), data.samples
    centre = np.zeros(len(states)) if equilibrium is None else as_point(equilibrium, states, "equilibrium")
    library = polynomial(_DEFAULT_FIELD_DEGREE) if library is None else as_library(library)
    if lyapunov_library is None:
        lyapunov_library = energy_library(library, states, centre)
    libraries = library, as_library(lyapunov_library)
    # A given min_growth is the paper's α₁, which multiplies the plain squared distance.
    basis = _make_basis(states, samples, centre, *libraries, scaled=min_growth is None)
    _refuse_if_too_large(basis, len(samples))
    rates = data.x_dot or [differentiate(run, t, derivatives) for run, t in zip(data.x, data.t, strict=True)]
    loss = AbsoluteLoss(term_values(basis.terms, states, samples), np.concatenate(rates))
    at_equilibrium = basis.at_equilibrium(basis.terms)
    upper = _field_bounds(loss, at_equilibrium, coefficient_bound)
    v_bound = positive_number(lyapunov_bound, "lyapunov_bound")
    program = Program(
        loss=loss,
        points=basis.at(samples),
        terms_at_equilibrium=at_equilibrium,
        lyapunov_terms_at_equilibrium=basis.at_equilibrium(basis.lyapunov_terms),
        lower=0.0 - upper,  # Unlike -upper, this gives no negative zeros.
        upper=upper,
        lyapunov_bound=v_bound,
        min_growth=_DEFAULT_GROWTH_SHARE * v_bound
        if min_growth is None
        else positive_number(min_growth, "min_growth"),
        min_decay=non_negative_number(min_decay, "min_decay"),
        term_penalty=non_negative_number(term_penalty, "term_penalty"),
        lyapunov_term_penalty=non_negative_number(lyapunov_term_penalty, "lyapunov_term_penalty"),
        max_terms=_optional_count(max_terms, "max_terms"),
        max_lyapunov_terms=_optional_count(max_lyapunov_terms, "max_lyapunov_terms"),
    )
    notes = data.notes
    if equilibrium is None:
        notes += ("The equilibrium was taken to be the origin. Pass equilibrium= if it is elsewhere.",)
    return ProgramTask(
        basis, program, data, libraries, solver, float(gap), _optional_count(node_limit, "node_limit"), notes
    )


def _optional_count(value: int | None, what: str) -> int | None:
    """Check a limit that is a whole number, or None for no limit."""
    return None if value is None else whole_number(value, what)


def _field_bounds(loss: AbsoluteLoss, at_equilibrium: Array, given: float | None) -> Array:
    """Return the largest magnitude of each coefficient of f, as `(states, terms)`.

    Unless a bound is `given`, each follows from the magnitudes of its term and of its equation's derivative.
    """
    bounds = np.zeros((loss.rates.shape[1], len(at_equilibrium)))
    if given is not None:
        bounds += positive_number(given, "coefficient_bound")
    else:
        term_magnitudes = np.abs(loss.design - at_equilibrium).mean(axis=0)
        varying = term_magnitudes > 0
        rate_magnitudes = np.abs(loss.rates).mean(axis=0)
        bounds[:, varying] = _MAX_TERM_IN_RATES * np.outer(rate_magnitudes, 1 / term_magnitudes[varying])
        # A constant may cancel all other terms at the equilibrium.
        constant = ~varying & (at_equilibrium != 0)
        bounds[:, constant] = np.outer(bounds @ np.abs(at_equilibrium), 1 / np.abs(at_equilibrium[constant]))
    # A term that is alone in not vanishing at the equilibrium has nothing to cancel it.
    if np.count_nonzero(at_equilibrium) == 1:
        bounds[:, at_equilibrium != 0] = 0
    return bounds


def _refuse_if_too_large(basis: BasisFunctions, sample_count: int) -> None:
    """Raise `InputError` at once if the program would not fit in memory."""
    coefficient_count = len(basis.states) * len(basis.terms)
    gradient_count = len(basis.states) * len(basis.lyapunov_terms)
    if coefficient_count > _MAX_PROGRAM_COEFFICIENTS:
        raise InputError(
            f"f has {coefficient_count:,} candidate coefficients, and fit_miqcp takes "
            f"{_MAX_PROGRAM_COEFFICIENTS:,}. Use a smaller library."
        )
    if sample_count * (coefficient_count + gradient_count) > _MAX_ARRAY_ENTRIES:
        raise InputError(
            f"{sample_count:,} samples are too many for libraries of this size. Pass fewer samples, use "
            "smaller libraries, or use lyapsr.fit."
        )


def dependent_term(at_equilibrium: Array) -> int:
    """Return the index of the term whose coefficient is to be solved for, so that a sum is zero.

    That divides by the term's value `at_equilibrium`. So the one nearest to ±1 is taken, such as a constant,
    which keeps the result short.
    """
    with np.errstate(divide="ignore"):
        return int(np.abs(np.log(np.abs(at_equilibrium))).argmin())


def _make_basis(
    states: States,
    samples: Array,
    equilibrium: Array,
    library: Library,
    lyapunov_library: Library,
    scaled: bool,
) -> BasisFunctions:
    """List the terms of both libraries. The monomials of V are in deviations from the equilibrium.

    If `scaled`, the distance from the equilibrium shrinks each state to the extent of the narrowest one.
    V ≥ α₁·r² then asks the same of every state, whatever its unit.
    """
    centre = tuple(map(_exact_number, equilibrium))
    extent = np.abs(samples - equilibrium).max(axis=0)
    distance_weights = (extent.min() / extent) ** 2 if scaled else np.ones(len(states))
    lyapunov_terms = lyapunov_library.terms(states, [in_decimals(value) for value in centre])
    return BasisFunctions(
        tuple(states), centre, library.terms(states), lyapunov_terms, distance_weights, extent
    )


def energy_library(library: Library, states: States, equilibrium: Array) -> Library:
    """Return the default library of V: quadratic terms, and the potential of each term of f that has one.

    A mechanical system's energy is built from these, and is often a short Lyapunov function.
    """
    centre = {s: in_decimals(_exact_number(value)) for s, value in zip(states, equilibrium, strict=True)}
    potentials = []
    for term in library.terms(states):
        if (energy := potential(term)) is not None:
            potentials.append(energy.as_coeff_Mul()[1])  # without its numerical factor
        elif term.is_Pow and term.base in centre and term.exp.is_Integer and term.exp > 1:
            # The potential of a power of a state is the next power, taken about the equilibrium.
            potentials.append((term.base - centre[term.base]) ** (term.exp + 1))
    return polynomial(2) + potentials


def _exact_number(value: float) -> sympy.Expr:
    """Return the simple multiple of π that a float stands for, or else the decimal that it prints as.

    An equilibrium at `np.pi` must be π itself, or sin x would not vanish there exactly.
    """
    multiple = Fraction(value / math.pi).limit_denominator(_MAX_PI_DENOMINATOR)
    if 0 < abs(multiple) < _MAX_PI_MULTIPLE and math.isclose(
        value, multiple * math.pi, rel_tol=LAST_DIGITS_ERROR
    ):
        return sympy.Rational(multiple) * sympy.pi
    return decimal(value)
