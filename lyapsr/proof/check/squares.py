"""Positivity by sums of squares, for more states than halving boxes can reach.

Each function assumes that f, V and V's gradient are defined on the system's whole box. It answers False
unless the work comes with a search for certificates.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...errors import NotProvedError
from . import intervals
from .algebra import Poly, rational
from .branch_and_bound import BoxBudget
from .gram import Ball, Monomial, Question, certifies
from .lifting import Lifting
from .scaled import Products, ScaledSystem


def positive(
    system: ScaledSystem, products: Products, work: BoxBudget, level: float | None = None, core: float = 0.0
) -> bool:
    """Whether the sum of the products is above zero on the box, where V <= `level` and max|z| > `core`.

    It comes as products, since each factor's zero at the centre then shows in the lifted polynomial.
    """
    if work.find_squares is None:
        return False
    algebra, bounds = system.algebra, [] if level is None else [rational(level) - system.V]
    with suppress(NotProvedError):
        lifting = Lifting(system, [*(factor for pair in products for factor in pair), *bounds])
        total = sum((algebra.times(lifting.lift(a), lifting.lift(b)) for a, b in products), algebra.zero)
        lesser, total = lifting.split(total, 2)
        if core:
            # Beyond the core, 1 <= |y|² / core² and |y_i| <= |y|² / core.
            monomials, sizes = lifting.bounds(lesser)
            shares = intervals.magnitude(sizes) / [core if any(m) else core * core for m in monomials]
            if not np.isfinite(slack := float(shares.sum()) * (1 + 1e-12)):
                return False
            total -= rational(slack) * sum(algebra.generators[i] ** 2 for i in lifting.variables)
        elif not algebra.clean(lesser).is_zero():
            return False
        facts = [lifting.lift(bound) for bound in bounds]
        return _shown(lifting, lifting.ball(total), facts, lifting.states, work)
    return False


def exceeds_on_faces(system: ScaledSystem, level: float, work: BoxBudget) -> bool:
    """Whether V > level on the edge of the box."""
    if work.find_squares is None:
        return False
    # A face is known only to rounding, so all that lies beyond its inner bound is taken.
    ends = zip(system.algebra.generators, np.hstack(system.inner_box).tolist(), strict=False)
    faces = [face for z, (low, high) in ends for face in (rational(low) - z, z - rational(high))]
    with suppress(NotProvedError):
        lifting = Lifting(system, [system.V])
        excess, one = lifting.ball(lifting.lift(system.V) - rational(level)), (0,) * len(lifting.variables)
        return all(_shown(lifting, excess, [face], [one], work) for face in faces)
    return False


def _shown(
    lifting: Lifting, claim: Ball, facts: Sequence[Poly], unless_zero: Sequence[Monomial], work: BoxBudget
) -> bool:
    assert work.find_squares is not None
    nonnegative = [lifting.ball(fact) for fact in (*facts, *lifting.nonnegative)]
    question = Question(claim, nonnegative, list(map(lifting.ball, lifting.zero)), unless_zero)
    certificate = work.find_squares(question, work.budget)
    return certificate is not None and certifies(certificate, question)
