"""The search for V in many states, where samples are too sparse to tell whether V falls.

Both methods here ask for just what a proof will need, as a linear matrix inequality. W is -V', the region is
V <= 1, and z is the scaled deviation from the equilibrium. Points in z are the columns of an array.

`MatrixSearch` writes W = z'M(z)z, and asks that M be positive definite all over a box. M is linear in V's
coefficients. Kelley's cutting planes solve this with linear programs: each failing eigenvector gives a row.

`grown_ellipsoid` takes V = z'Pz, and asks that W - σ (1 - V) be a sum of squares wherever the system's known
inequalities hold, with a multiplier σ = z'Sz >= 0. The product σV is linearised around the last S and P, so
each step is a semidefinite program, and P stays within a trust region.

`search.decay` is the rate of the linearisation's slowest mode, so a quadratic V falls at up to twice that. A
`MarginProgram` maximises the margin by which all of its rows hold, and `pruned` drops terms from its V.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse

from ...core import sampling
from ...core.checks import Array
from ...errors import NotProvedError
from ..check import positivity
from ..check.inclusion import ScaledSystem
from ..check.sum_of_squares import Lifting, monomial_product
from ..check.taylor import QuadraticForm
from . import ties
from .linear_programs import MarginProgram
from .sampler import Candidate
from .semidefinite import Cones, QuadraticModule, packed, solve, unpacked
from .synthesis import SampledSearch

# M is tested at up to this number of points of the box.
_MAX_TEST_POINTS = 300
# Cutting planes are added in up to this number of rounds, with this number in each.
_ROUNDS = 60
_CUTS_PER_ROUND = 60
# They come from this number of the least eigenvalues at each point.
_LEAST_EIGENVALUES = 3

# An ellipsoid's V must fall at this share of the linearisation's rate, which leaves room for rounding it.
_DECAY_SHARE = 0.02
# What a shortfall of that share costs, against an objective of about 1.
_SHORTFALL_COST = 20.0
# The proof's box is wider than the ellipsoid by about this factor.
_PROOF_BOX_FACTOR = 1.08
# The user's box must be wider than the ellipsoid by this factor.
_DOMAIN_FACTOR = 1.002
# In one step P changes by a factor of at most 1 + trust. The search ends at the least trust.
_FIRST_TRUST = 1.0
_LEAST_TRUST = 0.05
_MOST_TRUST = 4.0
# The trust shrinks after a step that gains less than this share of what it allowed.
_POOR_GAIN_SHARE = 0.1
# It grows after a step that gains more than this share.
_GOOD_GAIN_SHARE = 0.5
# Points count as held, with room for rounding, below this level of V.
_HELD_LEVEL = 0.9
# A step is only a guess, so the solver stops once its residuals are below this.
_SOLVER_TOLERANCE = 1e-4


class MatrixSearch:
    """Seeks a V in some `columns` of the template, whose M is definite on a box that holds its region.

    Below, v is V's coefficients, and `held` is the values `(terms, points)` of V's terms at the points to
    hold.
    """

    def __init__(self, search: SampledSearch, columns: list[int]) -> None:
        self.search, self.columns, self.size = search, columns, search.size
        template, every = search.template, list(range(search.size))
        self._forms = [
            QuadraticForm(template.system.algebra, template.decrease(k), (), every, 1.0) for k in columns
        ]
        self._curvatures = template.curvatures(columns)
        # The box of the test, and each term's M at the test points in it.
        self._half_widths = np.ones((self.size, 1))
        self._matrices = np.empty(0)
        self._box_is_fixed = False

        # The test points lie in the unit cube: at its middle, on its faces, corners and edges, and inside.
        inner, eye = sampling.kronecker((-self._half_widths, self._half_widths), 400), np.eye(self.size)
        self._corners = np.sign(inner[:, :100])
        tested = np.hstack(
            [np.zeros((self.size, 1)), eye, -eye, self._corners, np.rint(inner), inner[:, :40]]
        )
        # M hardly depends on the states in which f is linear.
        tested[sorted(template.system.algebra.linear_states)] = 0.0
        # Adding zero makes -0.0 equal to 0.0.
        distinct = np.sort(np.unique(tested + 0.0, axis=1, return_index=True)[1])
        self._test_points = tested[:, distinct[:_MAX_TEST_POINTS]]

    def enclosing(self, points: Array, max_terms: int) -> Candidate | None:
        """Return a V of at most `max_terms` that has the points in V < 1, and a definite M around them."""
        search = self.search
        held = np.nan_to_num(search.template.values(self.columns, points))
        extent = np.abs(points).max(axis=1, keepdims=True).clip(0.05 * np.abs(points).max())
        norms = np.abs(search.template.values(self.columns, extent * self._corners)).max(axis=1) + 1e-300
        # The factors on the box are tuned. A wider box needs fewer enlargements, but M must be definite on
        # all of it.
        self._set_box(1.2 * extent)
        self._box_is_fixed = False
        program = MarginProgram(np.diag(1 / np.nan_to_num(norms, nan=1.0)), separate=self._cuts)
        v = search.start(points).in_columns(self.columns).coefficients
        program.require(-held.T, -np.ones(held.shape[1]), v)
        program.require(*self._cuts(v), v)
        # The region of each solution may need a larger box, on which the program is solved again.
        for _ in range(4):
            v, margin = program.solve(1e-4, _ROUNDS)
            if margin <= 0 or search.budget.tell("Searching for V"):
                return None
            if ((needed := self._needed_half_widths(v, held)) <= self._half_widths).all():
                break
            self._set_box(np.maximum(self._half_widths, np.minimum(1.08 * needed, 2 * self._half_widths)))
        candidate = Candidate(tuple(self.columns), v, (-self._half_widths, self._half_widths), margin)
        # From here on the box is fixed, and a shorter V must keep its ellipsoid inside.
        self._box_is_fixed = True
        short, kept = program.pruned(norms, max_terms, search.budget, share=0.65, ample_margin=0.5)
        if len(candidate.columns) <= max_terms and self._margin(short, held) <= 0:
            return candidate
        return replace(candidate, coefficients=short).in_columns([self.columns[k] for k in kept])

    def rounded(self, candidate: Candidate, points: Array) -> tuple[Array, int, float]:
        """Round V to the fewest digits that keep most of its margin.

        Return the coefficients, the number of digits, and a level that holds the points.
        """
        template = self.search.template
        held = np.nan_to_num(template.values(self.columns, points))
        full = self._margin(candidate.in_columns(self.columns).coefficients, held)
        for digits in range(1, 9):
            short = template.rounded(candidate.columns, candidate.coefficients, digits)
            v = replace(candidate, coefficients=short).in_columns(self.columns).coefficients
            if self._margin(v, held) > 0.8 * full:
                break
        return short, digits, 1.05 * float((v @ held).max())

    def _margin(self, v: Array, held: Array) -> float:
        """Return M's least eigenvalue on the box that V needs, with V scaled to 1 at the furthest point."""
        before = self._half_widths, self._matrices
        self._set_box(self._needed_half_widths(v, held))
        least = np.linalg.eigvalsh(np.tensordot(v, self._matrices, 1))[:, 0].min() / (v @ held).max()
        self._half_widths, self._matrices = before
        return float(least)

    def _needed_half_widths(self, v: Array, held: Array) -> Array:
        """Return the half-widths of a box on whose faces V's quadratic part exceeds V at all points."""
        shape = sampling.ellipsoid_map(np.tensordot(v, self._curvatures, 1))
        return np.asarray(1.1 * np.linalg.norm(shape, axis=1, keepdims=True) * np.sqrt(abs((v @ held).max())))

    def _set_box(self, half_widths: Array) -> None:
        """Evaluate each term's M on this box, in units of the box and of the linearisation's rate."""
        self._half_widths = half_widths
        matrices = np.array([form.estimate(half_widths * self._test_points) for form in self._forms])
        self._matrices = np.nan_to_num(matrices) * (half_widths * half_widths.T) / (2 * self.search.decay)

    def _cuts(self, v: Array) -> tuple[Array, Array]:
        """Return the rows and floors of u'Mu >= 0, for the eigenvectors u of M's least eigenvalues at v."""
        values, vectors = np.linalg.eigh(np.tensordot(v, self._matrices, 1))
        chosen = ties.mostly_first(ties.ranking(values[:, :_LEAST_EIGENVALUES].ravel()), _CUTS_PER_ROUND)
        point, which = np.divmod(chosen, _LEAST_EIGENVALUES)
        u = vectors[point, :, which]
        rows, floors = np.einsum("ci,kcij,cj->ck", u, self._matrices[:, point], u), np.zeros(len(u))
        if not self._box_is_fixed:
            return rows, floors
        # The ellipsoid z'Cz <= 1 lies in the unit cube if C - e e' is semidefinite for each axis e.
        curvatures, eye = self._curvatures * (self._half_widths * self._half_widths.T), np.eye(self.size)
        u = np.linalg.eigh(np.tensordot(v, curvatures, 1) - eye[:, :, None] * eye[:, None, :])[1][:, :, 0]
        box_rows = np.einsum("ci,kij,cj->ck", u, curvatures, u)
        return np.vstack([rows, box_rows]), np.append(floors, u.diagonal() ** 2)


class _Step(NamedTuple):
    """The matrices of V and of its multiplier σ, and V's rate as a share of the linearisation's."""

    P: Array
    S: Array
    margin: float


def grown_ellipsoid(search: SampledSearch, P: Array, points: Array | None, programs: int) -> Array | None:
    """Grow z'Pz <= 1 until it holds the points, or without them as far as it goes, and return the new P.

    At most this number of `programs` are solved. The result is None if none of them finds a V that falls.
    """

    def log_size(P: Array) -> float:
        """Return the log of the squared radius: the mean one, or that in units of the furthest point."""
        if points is None:
            return float(-np.linalg.slogdet(P)[1] / len(P))
        return float(-np.log(np.einsum("ik,ij,jk->k", points, P, points).max()))

    S, trust, has_overshot = np.zeros_like(P), _FIRST_TRUST, False
    best: Array | None = None
    for _ in range(programs):
        try:
            step = _step(search, P, S, points, trust)
        except NotProvedError:
            break
        if step is None or step.margin < 0:
            # The ellipsoid is too large, so it shrinks. Once any has worked, the steps get smaller too.
            if step is not None:
                P, S = step.P, step.S
            P = P * np.sqrt(1 + trust)
            if best is not None:
                has_overshot = True
                # This about halves a small trust, and takes any trust below 1.
                trust /= 2 + trust
        else:
            gain_share = (log_size(step.P) - log_size(P)) / np.log1p(trust)
            if gain_share < _POOR_GAIN_SHARE:
                trust /= 2 + trust
            elif gain_share > _GOOD_GAIN_SHARE and not has_overshot:
                trust = min(2 * trust, _MOST_TRUST)
            P, S, best = step.P, step.S, step.P
            if points is not None and log_size(P) > -np.log(_HELD_LEVEL):
                break
        if trust < _LEAST_TRUST:
            break
    return best


def _step(search: SampledSearch, P: Array, S: Array, points: Array | None, trust: float) -> _Step | None:
    """Solve one semidefinite program for the next P and S. Return None if the solver's answer is useless.

    It is posed in coordinates in which the box around the last ellipsoid is about the unit cube. Functions
    such as sin(x) become further variables, which known inequalities and identities tie to the states.
    """
    template, size = search.template, search.size
    room = np.minimum(-search.domain_in_z[0], search.domain_in_z[1])[:, 0] / _DOMAIN_FACTOR
    reach = np.minimum(_PROOF_BOX_FACTOR * np.sqrt(np.diagonal(np.linalg.inv(P))), room)
    box = tuple(map(tuple, template.system.to_x(np.outer(reach, [-1, 1])).tolist()))
    system = ScaledSystem(
        template.f, sympy.S.Zero, template.states, box, template.centre, budget=search.budget
    )
    if search.budget.spent or not positivity.is_defined_throughout(system, search.budget):
        raise NotProvedError("f is not defined around the ellipsoid.")
    lifting, z = Lifting(system, system.field), system.algebra.generators
    units = np.outer(reach, reach)
    P, S = P * units, S * units

    # Each product of two states in V adds one polynomial to W. The constant in f is only rounding.
    rates = [lifting.split(lifting.lift(rate), 1)[1] for rate in system.field]
    states = lifting.states
    pairs = np.transpose(np.tril_indices(size)).tolist()
    falls = [lifting.bounds(-z[i] * rates[j] - z[j] * rates[i]) for i, j in pairs]
    monomials = {monomial for fall in falls for monomial in fall[0]}
    # `lifting` lists the polynomials that are known to be nonnegative or zero. The module is the set of all
    # polynomials that these, with sums of squares, show to be nonnegative.
    facts = list(map(lifting.enclose, lifting.nonnegative))
    identities = list(map(lifting.enclose, lifting.zero))
    if (module := QuadraticModule.containing(monomials, facts, identities, states)) is None:
        raise NotProvedError("The system is too large for sums of squares.")

    # `form`, `decrease` and `times_form` map a packed symmetric matrix Q to a polynomial's coefficients: to
    # those of z'Qz, of minus its rate in the linearisation's time, and of its product with another form.
    squares, weights = [monomial_product(states[i], states[j]) for i, j in pairs], packed(np.ones_like(P))
    form = np.array([module.vector({square: 1.0}) for square in squares]).T * weights
    decrease = np.array([module.vector(dict(zip(ms, ends[0], strict=True))) for ms, ends in falls]).T
    decrease *= weights / (2 * search.decay)

    def times_form(other: Array) -> Array:
        factor = list(zip(squares, packed(other) * weights, strict=True))
        products = [module.vector({monomial_product(a, b): c for b, c in factor}) for a in squares]
        return np.array(products).T * weights

    # The unknowns are the new P and S, the margin, V at the furthest point, and the module's weights u.
    # Below, V₀ and σ₀ are the old V and σ.
    count, old, eye = len(pairs), packed(P), sparse.eye_array(len(pairs))
    by_S, u = times_form(S), sparse.eye_array(module.rows.shape[0], format="csr")
    held = np.zeros((1, size)) if points is None else points.T / reach
    within = [-packed(np.diag(row)) for row in np.diag((reach / room) ** 2)]
    A = sparse.block_array(
        [
            # W + σ₀ (V - V₀) - σ (1 - V₀) - margin V₀ is in the module.
            [decrease + by_S, times_form(P) - form, -(form @ old)[:, None], None, -module.rows.T],
            # The margin is capped, and V at each point is at most that at the furthest.
            [None, None, np.ones((1, 1)), None, None],
            [packed(held[:, :, None] * held[:, None]), None, None, -np.ones((len(held), 1)), None],
            # The trust region, the user's box, and σ >= 0.
            [eye, None, None, None, None],
            *[[-eye, None, None, None, None]] * (1 + size),
            [None, -eye, None, None, None],
            [None, None, None, None, -u[module.free :]],
        ],
        format="csc",
    )
    b = np.hstack(
        [by_S @ old, _DECAY_SHARE, np.zeros(len(held)), (1 + trust) * old, -old / (1 + trust), *within]
    )
    b = np.pad(b, (0, A.shape[0] - len(b)))
    cones = Cones(len(form), 1 + len(held), [size] * (size + 3) + module.sizes)
    cost = np.zeros(A.shape[1])
    cost[2 * count : 2 * count + 2] = (
        -_SHORTFALL_COST,
        1 / (np.einsum("ki,ij,kj->k", held, P, held).max() or 1.0),
    )
    if points is None:
        cost[:count] = packed(np.linalg.inv(P)) / size  # the slope of log det P

    def is_enough(info: Any) -> bool:
        return bool(max(info.gap_abs / 10, info.res_primal, info.res_dual) < _SOLVER_TOLERANCE)

    x = np.array(solve(cost, A, b, cones, search.budget, is_enough).x)
    new_P, new_S = (unpacked(part, size) for part in (x[:count], x[count : 2 * count]))
    if not np.isfinite(x).all() or np.linalg.eigvalsh(new_P - P / (2 + 2 * trust))[0] <= 0:
        return None
    return _Step(new_P / units, new_S / units, float(x[2 * count]))
