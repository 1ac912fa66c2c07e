"""The search for a quadratic V = z'Pz in many states, by sequential semidefinite programs.

It asks just what the proof by squares needs: W - σ (1 - V) is in the quadratic module of the lifted system.
The product σV is linearised around the last σ and P, and P stays within a trust region.
"""

from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse

from ...core.checks import Array
from ...errors import NotProvedError
from ..check import positivity
from ..check.gram import monomial_product
from ..check.inclusion import ScaledSystem
from ..check.sum_of_squares import Lifting
from .semidefinite import Cones, QuadraticModule, packed, solve, unpacked
from .synthesis import SampledSearch

# V must fall at this share of the linearisation's rate, which leaves room for rounding it.
_MARGIN = 0.02
# What a shortfall of that margin costs, against an objective of about 1.
_PENALTY = 20.0
# The proof's box is about so much wider than the ellipsoid, and the user's box must be a little wider too.
_BOX_ROOM, _DOMAIN_ROOM = 1.08, 1.002
# In one step P changes by a factor of at most 1 + trust. The search ends at the least trust.
_FIRST_TRUST, _LEAST_TRUST, _MOST_TRUST = 1.0, 0.05, 4.0
# The trust shrinks after a step that gains less than the first share, and grows beyond the second.
_POOR_GAIN, _GOOD_GAIN = 0.1, 0.5
# Points count as held, with room for rounding, at this V.
_HELD = 0.9
# A step is only a guess, so the solver stops at this gap and these residuals.
_ROUGH = 1e-4


class _Step(NamedTuple):
    """The matrices of V and of its multiplier σ, and the margin that they reach."""

    P: Array
    S: Array
    margin: float


def grown_ellipsoid(search: SampledSearch, P: Array, points: Array | None, steps: int) -> Array | None:
    """From z'Pz <= 1 to an ellipsoid that holds the points, or without them to a large one.

    All are in the z of the search's template. None, where the system is beyond sums of squares.
    """

    def size(P: Array) -> float:
        """The logarithm of the squared radius: the mean one, or that in units of the furthest point."""
        if points is None:
            return float(-np.linalg.slogdet(P)[1] / len(P))
        return float(-np.log(np.einsum("ik,ij,jk->k", points, P, points).max()))

    S, trust, best, has_failed = np.zeros_like(P), _FIRST_TRUST, None, False
    for _ in range(steps):
        try:
            step = _step(search, P, S, points, trust)
        except NotProvedError:
            break
        if step is None or step.margin < 0:
            P, S = (P, S) if step is None else step[:2]
            has_failed = best is not None
            P, trust = P * np.sqrt(1 + trust), trust / (2 + trust if has_failed else 1)
        else:
            gain = (size(step.P) - size(P)) / np.log1p(trust)  # as a share of the most that was allowed
            if gain < _POOR_GAIN:
                trust /= 2 + trust
            elif gain > _GOOD_GAIN and not has_failed:
                trust = min(2 * trust, _MOST_TRUST)
            P, S, best = step.P, step.S, step.P
        if trust < _LEAST_TRUST or (points is not None and best is P and size(P) > -np.log(_HELD)):
            break
    return best


def _step(search: SampledSearch, P: Array, S: Array, points: Array | None, trust: float) -> _Step | None:
    """One program, in coordinates in which the box around the last ellipsoid is about the unit cube."""
    template, size = search.template, search.size
    room = np.minimum(-search.outer[0], search.outer[1])[:, 0] / _DOMAIN_ROOM
    reach = np.minimum(_BOX_ROOM * np.sqrt(np.diagonal(np.linalg.inv(P))), room)
    box = tuple(map(tuple, template.system.to_x(np.outer(reach, [-1, 1])).tolist()))
    system = ScaledSystem(
        template.f, sympy.S.Zero, template.states, box, template.centre, budget=search.budget
    )
    if search.budget.spent or not positivity.defined(system, search.budget):
        raise NotProvedError("f is not defined around the ellipsoid.")
    lifting, z, units = Lifting(system, system.field), system.algebra.generators, np.outer(reach, reach)
    P, S = P * units, S * units

    rates, states = [lifting.split(lifting.lift(rate), 1)[1] for rate in system.field], lifting.states
    pairs = np.transpose(np.tril_indices(size)).tolist()
    falls = [lifting.bounds(-z[i] * rates[j] - z[j] * rates[i]) for i, j in pairs]
    monomials = {monomial for fall in falls for monomial in fall[0]}
    facts, identities = (list(map(lifting.enclose, kind)) for kind in (lifting.nonnegative, lifting.zero))
    if (module := QuadraticModule.making(monomials, facts, identities, states)) is None:
        raise NotProvedError("The system is too large for sums of squares.")

    # Each of these has a column per packed entry of a matrix M, and gives a polynomial's coefficients:
    # z'Mz; minus its rate, in the linearisation's time; and its product with another quadratic form.
    squares, weights = [monomial_product(states[i], states[j]) for i, j in pairs], packed(np.ones_like(P))
    form = np.array([module.vector({square: 1.0}) for square in squares]).T * weights
    decrease = np.array([module.vector(dict(zip(ms, ends[0], strict=True))) for ms, ends in falls]).T
    decrease *= weights / (2 * search.decay)

    def times_form(other: Array) -> Array:
        factor = list(zip(squares, packed(other) * weights, strict=True))
        return (
            np.array([module.vector({monomial_product(a, b): c for b, c in factor}) for a in squares]).T
            * weights
        )

    # The unknowns are the new P and S, the margin, V at the furthest point, and the module's u.
    count, old, eye = len(pairs), packed(P), sparse.eye_array(len(pairs))
    by_S, u = times_form(S), sparse.eye_array(module.rows.shape[0], format="csr")
    held = np.zeros((1, size)) if points is None else points.T / reach
    within = [-packed(np.diag(row)) for row in np.diag((reach / room) ** 2)]
    A = sparse.block_array(
        [
            # W + σ₀ (V - V₀) - σ (1 - V₀) - margin V₀ is in the module.
            [decrease + by_S, times_form(P) - form, -(form @ old)[:, None], None, -module.rows.T],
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
    b = np.hstack([by_S @ old, _MARGIN, np.zeros(len(held)), (1 + trust) * old, -old / (1 + trust), *within])
    b = np.pad(b, (0, A.shape[0] - len(b)))
    cones = Cones(len(form), 1 + len(held), [size] * (size + 3) + module.sizes)
    cost = np.zeros(A.shape[1])
    cost[2 * count : 2 * count + 2] = -_PENALTY, 1 / (np.einsum("ki,ij,kj->k", held, P, held).max() or 1.0)
    if points is None:
        cost[:count] = packed(np.linalg.inv(P)) / size  # the slope of log det P

    def is_enough(info: Any) -> bool:
        return bool(max(info.gap_abs / 10, info.res_primal, info.res_dual) < _ROUGH)

    x = np.array(solve(cost, A, b, cones, search.budget, is_enough).x)
    new_P, new_S = (unpacked(part, size) for part in (x[:count], x[count : 2 * count]))
    if not np.isfinite(x).all() or np.linalg.eigvalsh(new_P - P / (2 + 2 * trust))[0] <= 0:
        return None
    return _Step(new_P / units, new_S / units, float(x[2 * count]))
