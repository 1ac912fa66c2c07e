"""The search for a sum-of-squares certificate: its monomials, and one semidefinite program on Clarabel.

A polynomial p is to be positive wherever some facts g >= 0 and identities h = 0 hold. m is a vector of
monomials, the basis, and a monomial is the tuple of its exponents.

The program is Lasserre's, over moments L(monomial): minimise L(p), with the moment matrix L(m m')
semidefinite and of trace 1, each L(g m m') semidefinite and each L(h m) zero. Its dual variables are the
certificate whose Gram matrix has the greatest least eigenvalue, which is the room that rounding needs.
"""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...core.budget import Budget, interruptible
from ...core.checks import Array
from ...errors import NotProvedError
from ..check.algebra import terms
from ..check.sum_of_squares import (
    MAX_MONOMIALS,
    Certificate,
    FindSquares,
    IntervalPolynomial,
    Monomial,
    MonomialForm,
    Question,
    monomial_product,
)

# Up to this number of states, halving boxes proves more than sums of squares do, and sooner.
MAX_STATES_TO_SUBDIVIDE = 4
# The solver stops once the sign of the optimum is clear: its residuals are below this share of it.
_RESIDUAL_SHARE = 1e-3
# An interior-point method that has not converged in this number of iterations will not.
_MAX_ITERATIONS = 50
# Added to a multiplier's diagonal, so that it stays semidefinite when it is rounded.
_DIAGONAL_SHIFT = 1e-12

Coefficients = dict[Monomial, float]


class Cones(NamedTuple):
    """The cones of a program: the numbers of rows that are zero or not negative, and the matrices' sizes."""

    zero: int
    nonnegative: int
    semidefinite: Sequence[int]


def squares_for(states: int) -> FindSquares | None:
    """Return the search for sums of squares if a proof in this number of states should use it."""
    return find_squares if states > MAX_STATES_TO_SUBDIVIDE else None


def find_squares(question: Question, budget: Budget) -> Certificate | None:
    """Return a certificate in floats, if one is found with few enough monomials.

    The `question` holds p, the facts and the identities, in that order. The checker rounds the certificate
    and verifies it, so the solver's accuracy is not trusted.
    """
    claim = _middle_coefficients(question.positive)
    module = QuadraticModule.containing(claim, *question[1:])
    if module is None or budget.spent:
        return None

    def is_clear(info: Any) -> bool:
        """Return whether the solver has come far enough to tell the sign of the optimum."""
        lower, upper = sorted((info.cost_dual, info.cost_primal))
        residual = max(info.res_primal, info.res_dual)
        is_clearly_positive = residual < _RESIDUAL_SHARE * lower and lower > upper / 4
        is_clearly_negative = residual < -_RESIDUAL_SHARE * upper
        return bool(is_clearly_positive or is_clearly_negative)

    trace = module.vector({monomial_product(m, m): 1.0 for m in module.bases[0]})
    A = -sparse.vstack([sparse.csr_array(trace[None]), module.rows], format="csc")
    cones = Cones(1 + module.free, 0, module.sizes)
    b = -np.eye(1, A.shape[0])[0]  # The first row sets the trace to 1.
    duals = np.array(solve(module.vector(claim), A, b, cones, budget, is_clear).z)
    return module.certificate(duals[1:], margin=duals[0]) if duals[0] > 0 else None


class QuadraticModule:
    """The polynomials m'Gm + Σ (m_i'G_i m_i) g_i + Σ λ_j h_j, with semidefinite G and G_i and any λ_j.

    None of them is negative where the facts g_i >= 0 and the identities h_j = 0 hold. Their coefficients are
    `rows.T @ u`. The weights u are the `free` coefficients of the polynomials λ_j, and then the matrices,
    packed, which have these `sizes`. `bases` has m and then each m_i.
    """

    def __init__(
        self, basis: list[Monomial], facts: Sequence[Coefficients], identities: Sequence[Coefficients]
    ) -> None:
        products, one = sorted({monomial_product(a, b) for a in basis for b in basis}), (0,) * len(basis[0])
        columns = self._columns = {monomial: k for k, monomial in enumerate(products)}
        candidates = list(dict.fromkeys([one, *basis]))
        self.bases = [basis, *(_multiplier_basis(fact, candidates, columns) for fact in facts)]
        self._shifts = [[m for m in candidates if _fits(m, fact, columns)] for fact in identities]
        blocks = [_rows(*pair, columns) for pair in zip(self._shifts, identities, strict=True)]
        blocks += [
            _matrix_rows(*pair, columns) for pair in zip(self.bases, [{one: 1.0}, *facts], strict=True)
        ]
        self._ends = np.cumsum([block.shape[0] for block in blocks])[:-1]
        self.rows, self.free = sparse.vstack(blocks, format="csr"), sum(map(len, self._shifts))
        self.sizes = [len(monomials) for monomials in self.bases if monomials]

    @classmethod
    def containing(
        cls,
        claim: Collection[Monomial],
        facts: Sequence[IntervalPolynomial],
        zero: Sequence[IntervalPolynomial],
        needed: Sequence[Monomial],
    ) -> "QuadraticModule | None":
        """Return a module with the claim's monomials, and `needed` in its basis, unless it is too large."""
        if len(basis := _basis(claim, needed)) > MAX_MONOMIALS:
            return None
        return cls(basis, list(map(_middle_coefficients, facts)), list(map(_middle_coefficients, zero)))

    def vector(self, poly: Coefficients) -> Array:
        """Return the polynomial's coefficients in the order of the module's monomials."""
        values = np.zeros(len(self._columns))
        values[[self._columns[monomial] for monomial in poly]] = list(poly.values())
        return values

    def certificate(self, u: Array, margin: float = 0.0) -> Certificate:
        """Unpack the weights u into a certificate, with the margin added to the diagonal of G."""
        parts, shifts_of_diagonals = (
            np.split(u, self._ends),
            [margin, *[_DIAGONAL_SHIFT] * (len(self.bases) - 1)],
        )
        gram, *multipliers = (
            MonomialForm(monomials, unpacked(part, len(monomials)) + added * np.eye(len(monomials)))
            for monomials, part, added in zip(
                self.bases, parts[len(self._shifts) :], shifts_of_diagonals, strict=True
            )
        )
        return Certificate(gram, multipliers, list(map(MonomialForm, self._shifts, parts)))


def solve(
    cost: Array,
    A: sparse.csc_array,
    b: Array,
    cones: Cones,
    budget: Budget,
    is_enough: Callable[[Any], bool],
) -> Any:
    """Minimise cost'x with b - Ax in the cones, and return Clarabel's solution.

    The solver stops early when the budget is spent, or when `is_enough` is true of its progress.
    """
    import clarabel

    kinds = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    kinds += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, _MAX_ITERATIONS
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


def _middle_coefficients(poly: IntervalPolynomial) -> Coefficients:
    """Return the middle of each coefficient's interval, for every monomial that the polynomial may have."""
    return {powers: float(poly.middle[powers]) for powers, _ in terms(poly.radius)}


def packed(matrices: Array) -> Array:
    """Pack symmetric matrices `(..., n, n)` as Clarabel does: a triangle, times √2 off the diagonal."""
    i, j = np.tril_indices(matrices.shape[-1])
    return np.asarray(matrices[..., i, j] * np.where(i == j, 1.0, np.sqrt(2)))


def unpacked(triangle: Array, size: int) -> Array:
    """Return the symmetric matrix that `packed` turns into this triangle."""
    matrix, (i, j) = np.zeros((size, size)), np.tril_indices(size)
    matrix[i, j] = matrix[j, i] = triangle / packed(np.ones((size, size)))
    return matrix


def _basis(claim: Collection[Monomial], needed: Sequence[Monomial]) -> list[Monomial]:
    """Return each variable, the products of two states, and what else it takes to make the claim's monomials.

    A monomial that no two members multiply to is split into two halves, and every divisor of each half joins
    the basis. The multipliers of the variables' ranges can then make its square.
    """
    units = [tuple(row) for row in np.eye(len(needed[0]), dtype=int).tolist()]
    states = [m for m in needed if any(m)]
    pairs = itertools.combinations_with_replacement(states, 2)
    basis = dict.fromkeys([*needed, *units, *itertools.starmap(monomial_product, pairs)])
    made = {monomial_product(a, b) for a in basis for b in basis}
    for monomial in sorted(claim, key=lambda m: (-sum(m), m)):
        if monomial not in made and len(basis) <= MAX_MONOMIALS:
            factors = [unit for unit, k in zip(units, monomial, strict=True) for _ in range(k)]
            for half in (factors[::2], factors[1::2]):
                powers = np.sum(half, axis=0).tolist()
                basis |= dict.fromkeys(filter(any, itertools.product(*(range(k + 1) for k in powers))))
            made = {monomial_product(a, b) for a in basis for b in basis}
    return sorted(basis, key=sum)


def _multiplier_basis(
    fact: Coefficients, candidates: Sequence[Monomial], made: Collection[Monomial]
) -> list[Monomial]:
    """Choose the basis of a fact's multiplier, so that their product has only monomials `made` by m'Gm."""
    chosen: list[Monomial] = []
    for m in candidates:
        if all(_fits(monomial_product(m, other), fact, made) for other in (m, *chosen)):
            chosen.append(m)
    return chosen


def _fits(shift: Monomial, fact: Coefficients, made: Collection[Monomial]) -> bool:
    """Return whether the fact, multiplied by the monomial `shift`, has only monomials that are `made`."""
    return all(monomial_product(shift, powers) in made for powers in fact)


def _rows(shifts: Sequence[Monomial], poly: Coefficients, columns: dict[Monomial, int]) -> sparse.csr_array:
    """Return L(shift · poly) for each monomial `shift`, as rows over the moments."""
    places = [columns[monomial_product(shift, powers)] for shift in shifts for powers in poly]
    values, starts = np.tile(list(poly.values()), len(shifts)), len(poly) * np.arange(len(shifts) + 1)
    return sparse.csr_array((values, np.array(places, dtype=int), starts), shape=(len(shifts), len(columns)))


def _matrix_rows(
    basis: Sequence[Monomial], poly: Coefficients, columns: dict[Monomial, int]
) -> sparse.csr_array:
    """Return the packed matrix L(poly m m'), as rows over the moments."""
    rows = _rows([monomial_product(a, b) for i, a in enumerate(basis) for b in basis[: i + 1]], poly, columns)
    return sparse.csr_array(rows * packed(np.ones((len(basis),) * 2))[:, None])
