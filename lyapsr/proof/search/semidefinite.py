"""Semidefinite programs on Clarabel, for proofs in more states than halving boxes can reach.

A polynomial is positive wherever some facts g >= 0 and identities h = 0 hold if it lies in their quadratic
module: if it is a sum of squares, plus sums of squares times the facts, plus multiples of the identities. A
sum of squares is m'Gm, with a semidefinite Gram matrix G and a vector m of monomials, the basis. A monomial
is the tuple of its exponents.

`find_squares` seeks such a certificate for a given polynomial, which the checker then verifies exactly.

`grown_ellipsoid` seeks a quadratic Lyapunov function V = z'Pz for which there is one. z is the scaled
deviation from the equilibrium, and points in z are the columns of an array. With W = -V', it asks that
W - σ (1 - V) lie in the module, with a multiplier σ = z'Sz >= 0. V then falls wherever V <= 1. The product σV
is linearised around the last S and P, so each iteration is a semidefinite program, and P stays within a trust
region.
"""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse

from ...core.budget import Budget, interruptible
from ...core.checks import Array, Interval
from ...core.tolerances import LAST_DIGITS_ERROR
from ...errors import NotProvedError
from ..check import positivity
from ..check.algebra import terms
from ..check.inclusion import ScaledSystem
from ..check.sum_of_squares import (
    MAX_MONOMIALS,
    Certificate,
    FindSquares,
    IntervalPolynomial,
    Lifting,
    Monomial,
    MonomialForm,
    Question,
    monomial_product,
)
from .template import Template

MAX_STATES_TO_SUBDIVIDE = 4
"""Up to this number of states, halving boxes proves more than sums of squares do, and sooner."""

# The sign of the optimum is clear once the solver's residuals are below this share of it.
_MAX_RESIDUAL_SHARE = 1e-3
# A certificate leaves rounding enough room once its least eigenvalue is this share of the best possible.
_MIN_EIGENVALUE_SHARE = 0.25
# An interior-point method that has not converged in this number of iterations will not.
_MAX_INTERIOR_POINT_ITERATIONS = 50

_Coefficients = dict[Monomial, float]


def squares_for(state_count: int) -> FindSquares | None:
    """Return the search for sums of squares if a proof in this number of states should use it."""
    return find_squares if state_count > MAX_STATES_TO_SUBDIVIDE else None


def find_squares(question: Question, budget: Budget) -> Certificate | None:
    """Return a certificate in floats, if one is found with few enough monomials.

    The `question` holds the polynomial p that is to be `positive`, the facts, and the identities. The checker
    rounds the certificate and verifies it, so the solver's accuracy is not trusted.

    The program is Lasserre's, over moments L(monomial): minimise L(p), with the moment matrix L(m m')
    semidefinite and of trace 1, each L(g m m') semidefinite and each L(h m) zero. Its dual variables are the
    certificate whose Gram matrix has the greatest least eigenvalue, which is the room that rounding needs.
    """
    claim = _middle_coefficients(question.positive)
    module = _QuadraticModule.containing(claim, question.nonnegative, question.zero, question.unless_zero)
    if module is None or budget.spent:
        return None

    def is_clear(info: Any) -> bool:
        """Return whether the solver has come far enough to tell the sign of the optimum."""
        lower, upper = sorted((info.cost_dual, info.cost_primal))
        residual = max(info.res_primal, info.res_dual)
        is_clearly_positive = residual < _MAX_RESIDUAL_SHARE * lower and lower > _MIN_EIGENVALUE_SHARE * upper
        is_clearly_negative = residual < -_MAX_RESIDUAL_SHARE * upper
        return bool(is_clearly_positive or is_clearly_negative)

    trace = module.vector({monomial_product(m, m): 1.0 for m in module.bases[0]})
    A = -sparse.vstack([sparse.csr_array(trace[None]), module.rows], format="csc")
    cones = _Cones(1 + module.free_count, 0, module.matrix_sides)
    b = -np.eye(1, A.shape[0])[0]  # The first row sets the trace to 1.
    duals = np.array(_solve_on_clarabel(module.vector(claim), A, b, cones, budget, is_clear).z)
    return module.certificate(duals[1:], least_eigenvalue=duals[0]) if duals[0] > 0 else None


# In one iteration P changes by a factor of at most 1 + trust. Below this trust, little is left to gain.
_MIN_TRUST = 0.05
# Beyond this trust, the linearised product σV is no guide.
_MAX_TRUST = 4.0
# The trust shrinks after an iteration that gains less than this share of what it allowed.
_POOR_GAIN_SHARE = 0.1
# It grows after an iteration that gains more than this share.
_GOOD_GAIN_SHARE = 0.5
# The ellipsoid holds the points, with room for rounding V, once they lie below this level.
_MAX_LEVEL_OF_POINTS = 0.9
# V is asked to fall at this share of the slowest mode's rate, which leaves room for rounding it.
_ELLIPSOID_DECAY_SHARE = 0.02
# What a shortfall of that share costs, against an objective of about 1.
_SHORTFALL_COST = 20.0
# The proof's box is wider than the ellipsoid by about this factor, so the facts must hold on such a box.
_PROOF_BOX_FACTOR = 1.08
# The user's box must be wider than the ellipsoid by this factor, so that V exceeds 1 on its faces.
_DOMAIN_CLEARANCE_FACTOR = 1.002
# An iteration is only a guess, so the solver stops once its residuals are below this.
_MAX_GUESS_RESIDUAL = 1e-4
# Its duality gap must then be below this, against an objective of about 1.
_MAX_GUESS_GAP = 1e-3


class _Iterate(NamedTuple):
    """The matrices of V and of its multiplier σ, and V's decay rate as a share of the slowest mode's."""

    P: Array
    S: Array
    decay_share: float


def grown_ellipsoid(
    template: Template,
    domain: Interval,
    decay_rate: float,
    P: Array,
    points: Array | None,
    max_programs: int,
    budget: Budget,
) -> Array | None:
    """Grow z'Pz <= 1 until it holds the points, or without them as far as it goes, and return the new P.

    The `template` holds f and the scale of z. The ellipsoid stays in the box `domain`, and `decay_rate` is
    that of the linearisation's slowest mode. The result is None if no program finds a V that falls.
    """

    def log_squared_radius(P: Array) -> float:
        """Measure the ellipsoid by its mean radius, or by its radius in units of the furthest point."""
        if points is None:
            return float(-np.linalg.slogdet(P)[1] / len(P))
        return float(-np.log(np.einsum("ik,ij,jk->k", points, P, points).max()))

    S, trust, has_overshot = np.zeros_like(P), 1.0, False
    best: Array | None = None
    for _ in range(max_programs):
        try:
            new = _next_iterate(template, domain, decay_rate, P, S, points, trust, budget)
        except NotProvedError:
            break
        if new is None or new.decay_share < 0:
            # The ellipsoid is too large, so it shrinks. Once any has worked, the trust shrinks too.
            if new is not None:
                P, S = new.P, new.S
            P = P * np.sqrt(1 + trust)
            if best is not None:
                has_overshot = True
                # This about halves a small trust, and takes any trust below 1.
                trust /= 2 + trust
        else:
            gain_share = (log_squared_radius(new.P) - log_squared_radius(P)) / np.log1p(trust)
            if gain_share < _POOR_GAIN_SHARE:
                trust /= 2 + trust
            elif gain_share > _GOOD_GAIN_SHARE and not has_overshot:
                trust = min(2 * trust, _MAX_TRUST)
            P, S, best = new.P, new.S, new.P
            if points is not None and log_squared_radius(P) > -np.log(_MAX_LEVEL_OF_POINTS):
                break
        if trust < _MIN_TRUST:
            break
    return best


def _next_iterate(
    template: Template,
    domain: Interval,
    decay_rate: float,
    P: Array,
    S: Array,
    points: Array | None,
    trust: float,
    budget: Budget,
) -> _Iterate | None:
    """Solve one program of `grown_ellipsoid` for the next P and S. Return None if the answer is useless.

    It is posed in coordinates in which the box around the last ellipsoid is about the unit cube, since high
    powers of the states then stay near 1. `NotProvedError` is raised if it cannot be posed or solved.
    """
    room = np.minimum(-domain[0], domain[1])[:, 0] / _DOMAIN_CLEARANCE_FACTOR
    reach = np.minimum(_PROOF_BOX_FACTOR * np.sqrt(np.diagonal(np.linalg.inv(P))), room)
    box = tuple(map(tuple, template.system.to_x(np.outer(reach, [-1, 1])).tolist()))
    system = ScaledSystem(template.f, sympy.S.Zero, template.states, box, template.centre, budget=budget)
    if budget.spent or not positivity.is_defined_throughout(system, budget):
        raise NotProvedError("f is not defined around the ellipsoid.")

    units = np.outer(reach, reach)
    P, S = P * units, S * units
    scaled_points = None if points is None else points.T / reach
    program = _growth_program(_FormMaps(system, decay_rate), P, S, scaled_points, trust, reach / room)

    def is_enough(info: Any) -> bool:
        residual = max(info.res_primal, info.res_dual)
        return bool(info.gap_abs < _MAX_GUESS_GAP and residual < _MAX_GUESS_RESIDUAL)

    x = np.array(_solve_on_clarabel(*program, budget, is_enough).x)
    count = len(_packed(P))
    new_P, new_S = _unpacked(x[:count], len(P)), _unpacked(x[count : 2 * count], len(P))
    # The program asks for new P >= P / (1 + trust). A solver that misses even half of that has broken down.
    if not np.isfinite(x).all() or np.linalg.eigvalsh(new_P - P / (2 * (1 + trust)))[0] <= 0:
        return None
    return _Iterate(new_P / units, new_S / units, decay_share=float(x[2 * count]))


class _FormMaps:
    """Matrices that map a packed symmetric Q to the coefficients, in `module`, of polynomials linear in Q.

    `form` gives those of z'Qz. `decrease` gives those of minus its rate along f, over twice `decay_rate`. On
    that scale, the square of the slowest mode falls at a rate of 1.
    """

    def __init__(self, system: ScaledSystem, decay_rate: float) -> None:
        # A `Lifting` makes f a polynomial, with further variables for functions such as sin(x). It lists the
        # facts and identities that tie those to the states on the system's box.
        lifting, z = Lifting(system, system.field), system.algebra.generators
        states = lifting.state_monomials
        pairs = np.transpose(np.tril_indices(len(states))).tolist()

        # The terms of f below degree 1 are left out, since at an equilibrium they are only rounding.
        constants_and_rates = [lifting.split(lifting.lift(rate), degree=1) for rate in system.field]
        rates = [rate for _, rate in constants_and_rates]
        # Each product of two states in V adds one polynomial to W.
        W_parts: list[_Coefficients] = []
        for i, j in pairs:
            # The bounds on a coefficient differ only by rounding, so either will do for a guess.
            monomials, (lower_bounds, _) = lifting.bounds(-z[i] * rates[j] - z[j] * rates[i])
            W_parts.append(dict(zip(monomials, lower_bounds, strict=True)))

        W_monomials = {monomial for part in W_parts for monomial in part}
        facts = list(map(lifting.enclose, lifting.nonnegative))
        identities = list(map(lifting.enclose, lifting.zero))
        if (module := _QuadraticModule.containing(W_monomials, facts, identities, states)) is None:
            raise NotProvedError("The system is too large for sums of squares.")

        self.module = module
        self._products = [monomial_product(states[i], states[j]) for i, j in pairs]
        self._packing_factors = _packed(np.ones((len(states), len(states))))
        self.form = self._columns([{product: 1.0} for product in self._products]) * self._packing_factors
        self.decrease = self._columns(W_parts) * (self._packing_factors / (2 * decay_rate))

    def times(self, other: Array) -> Array:
        """Return the map from Q to the product of z'Qz and z'(other)z."""
        other_terms = list(zip(self._products, _packed(other) * self._packing_factors, strict=True))
        polys = [{monomial_product(a, b): value for b, value in other_terms} for a in self._products]
        return self._columns(polys) * self._packing_factors

    def _columns(self, polys: Sequence[_Coefficients]) -> Array:
        return np.array([self.module.vector(poly) for poly in polys]).T


def _growth_program(
    maps: _FormMaps, P: Array, S: Array, points: Array | None, trust: float, share_of_room: Array
) -> tuple[Array, sparse.csc_array, Array, "_Cones"]:
    """Return the cost, A, b and cones of the program that improves on P and S. b - Ax must lie in the cones.

    x has five blocks: the new P and S when packed, the decay share, V at the furthest of the `points`, and
    the module's u. Here each point is a row. The user's box ends at z_i = ±1 / share_of_room[i].
    """
    module, state_count, old_P = maps.module, len(P), _packed(P)
    count = len(old_P)
    eye, u = sparse.eye_array(count), sparse.eye_array(module.rows.shape[0], format="csr")
    to_hold = np.zeros((1, state_count)) if points is None else points
    times_S = maps.times(S)

    # Each constraint is its five blocks of A, and its part of b. V₀ and σ₀ are the old V and σ.
    # W + σ₀ (V - V₀) - σ (1 - V₀) - decay share · V₀ equals the module's polynomial.
    V_falls = [
        maps.decrease + times_S,
        maps.times(P) - maps.form,
        -(maps.form @ old_P)[:, None],
        None,
        -module.rows.T,
    ]
    equalities = [(V_falls, times_S @ old_P)]

    V_at_points = _packed(to_hold[:, :, None] * to_hold[:, None])
    inequalities = [
        # A faster decay than is asked for earns nothing.
        ([None, None, np.ones((1, 1)), None, None], np.array([_ELLIPSOID_DECAY_SHARE])),
        # V at each point is at most that at the furthest.
        ([V_at_points, None, None, -np.ones((len(to_hold), 1)), None], np.zeros(len(to_hold))),
    ]

    # P >= c² e_i e_i' keeps the ellipsoid within |z_i| <= 1 / c.
    least_Ps = [_packed(np.diag(row)) for row in np.diag(share_of_room**2)]
    matrix_inequalities = [
        # The trust region is old P / (1 + trust) <= P <= (1 + trust) old P.
        ([eye, None, None, None, None], (1 + trust) * old_P),
        ([-eye, None, None, None, None], -old_P / (1 + trust)),
        *(([-eye, None, None, None, None], -least_P) for least_P in least_Ps),
        # The multiplier σ is not negative.
        ([None, -eye, None, None, None], np.zeros(count)),
    ]
    gram_rows = u[module.free_count :]
    semidefinite_grams = ([None, None, None, None, -gram_rows], np.zeros(gram_rows.shape[0]))

    blocks, b_parts = zip(*equalities, *inequalities, *matrix_inequalities, semidefinite_grams, strict=True)
    A = sparse.block_array(blocks, format="csc")
    matrix_sides = [state_count] * len(matrix_inequalities) + module.matrix_sides
    cones = _Cones(len(maps.form), 1 + len(to_hold), matrix_sides)

    # The ellipsoid grows towards the furthest point, or without points in volume.
    cost, decay_index, furthest_index = np.zeros(A.shape[1]), 2 * count, 2 * count + 1
    cost[decay_index] = -_SHORTFALL_COST
    cost[furthest_index] = 1 / (np.einsum("ki,ij,kj->k", to_hold, P, to_hold).max() or 1.0)
    if points is None:
        slope_of_log_det = np.asarray(np.linalg.inv(P), dtype=float)
        cost[:count] = _packed(slope_of_log_det) / state_count
    return cost, A, np.hstack(b_parts), cones


class _QuadraticModule:
    """The polynomials m'Gm + Σ (m_i'G_i m_i) g_i + Σ λ_j h_j, with semidefinite G and G_i and any λ_j.

    None of them is negative where the facts g_i >= 0 and the identities h_j = 0 hold. Their coefficients are
    `rows.T @ u`. The vector u holds the `free_count` coefficients of the polynomials λ_j, and then the packed
    matrices, which have these `matrix_sides`. `bases` has m and then each m_i.
    """

    def __init__(
        self, basis: list[Monomial], facts: Sequence[_Coefficients], identities: Sequence[_Coefficients]
    ) -> None:
        products, one = sorted({monomial_product(a, b) for a in basis for b in basis}), (0,) * len(basis[0])
        index_of = self._index_of = {monomial: k for k, monomial in enumerate(products)}
        candidates = list(dict.fromkeys([one, *basis]))
        self.bases = [basis, *(_multiplier_basis(fact, candidates, index_of) for fact in facts)]
        # The monomials of each λ_j.
        self._free_bases = [[m for m in candidates if _stays_within(m, h, index_of)] for h in identities]
        blocks = [_moment_rows(*pair, index_of) for pair in zip(self._free_bases, identities, strict=True)]
        for monomials, fact in zip(self.bases, [{one: 1.0}, *facts], strict=True):
            blocks.append(_moment_matrix_rows(monomials, fact, index_of))
        self._block_ends = np.cumsum([block.shape[0] for block in blocks])[:-1]
        self.rows = sparse.vstack(blocks, format="csr")
        self.free_count = sum(map(len, self._free_bases))
        self.matrix_sides = [len(monomials) for monomials in self.bases if monomials]

    @classmethod
    def containing(
        cls,
        claim: Collection[Monomial],
        facts: Sequence[IntervalPolynomial],
        identities: Sequence[IntervalPolynomial],
        needed: Sequence[Monomial],
    ) -> "_QuadraticModule | None":
        """Return a module with the claim's monomials, or None if it would be too large.

        The `needed` monomials join its basis, so that a definite G is positive wherever one is not zero.
        """
        if len(basis := _gram_basis(claim, needed)) > MAX_MONOMIALS:
            return None
        return cls(basis, list(map(_middle_coefficients, facts)), list(map(_middle_coefficients, identities)))

    def vector(self, poly: _Coefficients) -> Array:
        """Return the polynomial's coefficients in the order of the module's monomials."""
        values = np.zeros(len(self._index_of))
        values[[self._index_of[monomial] for monomial in poly]] = list(poly.values())
        return values

    def certificate(self, u: Array, least_eigenvalue: float) -> Certificate:
        """Unpack the solver's u for the checker, with `least_eigenvalue` added to the diagonal of G."""
        parts, forms = np.split(u, self._block_ends), []
        for k, monomials in enumerate(self.bases):
            # A multiplier's diagonal is raised a little, so that it stays semidefinite when it is rounded.
            shift = LAST_DIGITS_ERROR if k else least_eigenvalue
            matrix = _unpacked(parts[len(self._free_bases) + k], len(monomials))
            forms.append(MonomialForm(monomials, matrix + shift * np.eye(len(monomials))))
        return Certificate(forms[0], forms[1:], list(map(MonomialForm, self._free_bases, parts)))


def _gram_basis(claim: Collection[Monomial], needed: Sequence[Monomial]) -> list[Monomial]:
    """Choose m: each variable, the products of two states, and what else m'Gm needs for the claim's terms.

    A monomial that no two members multiply to is split into two halves, and every divisor of each half joins
    the basis. The multipliers of the variables' ranges can then make its square.
    """
    variables = [tuple(row) for row in np.eye(len(needed[0]), dtype=int).tolist()]
    states = [m for m in needed if any(m)]
    pairs = itertools.combinations_with_replacement(states, 2)
    basis = dict.fromkeys([*needed, *variables, *itertools.starmap(monomial_product, pairs)])
    products = {monomial_product(a, b) for a in basis for b in basis}
    for monomial in sorted(claim, key=lambda m: (-sum(m), m)):
        if monomial not in products and len(basis) <= MAX_MONOMIALS:
            factors = [variable for variable, k in zip(variables, monomial, strict=True) for _ in range(k)]
            for half in (factors[::2], factors[1::2]):
                powers = np.sum(half, axis=0).tolist()
                divisors = itertools.product(*(range(k + 1) for k in powers))
                basis |= dict.fromkeys(filter(any, divisors))
            products = {monomial_product(a, b) for a in basis for b in basis}
    return sorted(basis, key=sum)


def _multiplier_basis(
    fact: _Coefficients, candidates: Sequence[Monomial], allowed: Collection[Monomial]
) -> list[Monomial]:
    """Choose the basis of a fact's multiplier, so that their product has only the `allowed` monomials.

    Those are the monomials of m'Gm. Nothing could cancel any other.
    """
    chosen: list[Monomial] = []
    for m in candidates:
        if all(_stays_within(monomial_product(m, other), fact, allowed) for other in (m, *chosen)):
            chosen.append(m)
    return chosen


def _stays_within(factor: Monomial, poly: _Coefficients, allowed: Collection[Monomial]) -> bool:
    """Return whether the polynomial times this monomial has only the `allowed` monomials."""
    return all(monomial_product(factor, powers) in allowed for powers in poly)


def _moment_rows(
    factors: Sequence[Monomial], poly: _Coefficients, index_of: dict[Monomial, int]
) -> sparse.csr_array:
    """Return the coefficients of factor · poly, as a row for each factor and a column for each monomial."""
    columns = np.array([index_of[monomial_product(m, powers)] for m in factors for powers in poly], dtype=int)
    values, starts = np.tile(list(poly.values()), len(factors)), len(poly) * np.arange(len(factors) + 1)
    return sparse.csr_array((values, columns, starts), shape=(len(factors), len(index_of)))


def _moment_matrix_rows(
    basis: Sequence[Monomial], poly: _Coefficients, index_of: dict[Monomial, int]
) -> sparse.csr_array:
    """Return the coefficients of poly · m m', with a row for each entry of that matrix when packed."""
    products = [monomial_product(a, b) for i, a in enumerate(basis) for b in basis[: i + 1]]
    packing_factors = _packed(np.ones((len(basis), len(basis))))
    return sparse.csr_array(_moment_rows(products, poly, index_of) * packing_factors[:, None])


def _middle_coefficients(poly: IntervalPolynomial) -> _Coefficients:
    """Give the solver floats for a polynomial whose coefficients are intervals: the middle of each."""
    return {powers: float(poly.middle[powers]) for powers, _ in terms(poly.radius)}


class _Cones(NamedTuple):
    """How a program's rows are constrained: the first are zero, the next not negative, the rest matrices."""

    zero_count: int
    nonnegative_count: int
    matrix_sides: Sequence[int]


def _solve_on_clarabel(
    cost: Array,
    A: sparse.csc_array,
    b: Array,
    cones: _Cones,
    budget: Budget,
    is_enough: Callable[[Any], bool],
) -> Any:
    """Minimise cost'x with b - Ax in the cones, and return Clarabel's solution.

    The solver stops early when the budget is spent, or when `is_enough` is true of its progress.
    """
    import clarabel

    kinds = [clarabel.ZeroConeT(cones.zero_count), clarabel.NonnegativeConeT(cones.nonnegative_count)]
    kinds += map(clarabel.PSDTriangleConeT, cones.matrix_sides)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, _MAX_INTERIOR_POINT_ITERATIONS
    # One thread, so that the result repeats. The matrices are dense, so there is nothing to decompose.
    settings.direct_solve_method, settings.max_threads = "faer", 1
    settings.chordal_decomposition_enable = False
    solver = clarabel.DefaultSolver(sparse.csc_array((len(cost), len(cost))), cost, A, b, kinds, settings)
    solver.set_termination_callback(lambda info: budget.tell("Seeking sums of squares") or is_enough(info))
    try:
        # Ctrl-C would be raised in the callback, where Clarabel swallows it.
        with interruptible(budget):
            return solver.solve()
    except BaseException as error:
        # A numerical breakdown in Rust comes as a class that cannot be imported, and is no Exception.
        if type(error).__name__ != "PanicException":
            raise
        raise NotProvedError(f"Clarabel broke down: {error}") from None


def _packed(matrices: Array) -> Array:
    """Pack symmetric matrices `(..., n, n)` as Clarabel does: a triangle, times √2 off the diagonal."""
    i, j = np.tril_indices(matrices.shape[-1])
    return np.asarray(matrices[..., i, j] * np.where(i == j, 1.0, np.sqrt(2)))


def _unpacked(triangle: Array, side: int) -> Array:
    """Return the symmetric matrix that `_packed` turns into this triangle."""
    matrix, (i, j) = np.zeros((side, side)), np.tril_indices(side)
    matrix[i, j] = matrix[j, i] = triangle / _packed(np.ones((side, side)))
    return matrix
