"""A model's rivals: free fits of other terms that the data allow about as well."""

from itertools import islice

import numpy as np

from ...core.checks import Array
from ...core.dynamics import Dynamics
from ...core.expressions import to_text
from ...report import Rival
from ..estimation import estimate
from ..refinement import FinalFit
from ..score import RIVAL_MARGIN, Candidate
from ..selection import Shortlist
from ..stability.operating_range import BEYOND
from ..structure import Structure
from .uncertainty import rival_covariance

_MOST_RIVALS = 5
_DIGITS_SHOWN = 4
# A rival starts from nearly the right numbers, so its error bars need only this number of steps.
_STEPS_FOR_ERROR_BARS = 3
# Some terms stand in for another if they leave less than this share of it, too little to show in a plot.
_LARGEST_SHARE_LEFT = 0.01
# The terms are compared at about this number of the fitted states.
_POINTS_COMPARED = 2_000


def rivals(
    shortlist: Shortlist, fit: FinalFit, equilibrium: Array | None, freedom: float
) -> tuple[Rival, ...]:
    """The rivals of the chosen fit, each with its own covariance, which has these degrees of freedom.

    A fit that only adds terms to the chosen one, or restates its terms, is no rival. The search's winner
    always is one, where stability has replaced it by other terms.
    """
    winner, own_terms = shortlist.ranked[0], set(fit.active_terms)
    # The search may have seen only a part of the record, so the chosen fit's score is put on its scale.
    score = winner.score + fit.score - shortlist.best.score

    def is_rival(other: Candidate) -> bool:
        terms = set(other.structure.active_terms)
        if other is winner:
            return terms != own_terms and set(shortlist.best.active_terms) != own_terms
        if other.score >= score + RIVAL_MARGIN or terms >= own_terms:
            return False
        return not restates(other.structure, fit, equilibrium)

    return tuple(
        Rival(
            short_equations(fit.dynamics, other.structure.p),
            other.score - score,
            rival_covariance(_with_disturbances_of(fit, other), freedom),
        )
        for other in islice(filter(is_rival, shortlist.ranked), _MOST_RIVALS)
    )


def _with_disturbances_of(fit: FinalFit, rival: Candidate) -> Candidate:
    """Error bars need all disturbances, and the search may have scored the rival by a plain simulation."""
    disturbed, own = fit.likeliest.structure, rival.structure
    if own.kinds >= disturbed.kinds:
        return rival
    start = disturbed.on_beginnings().but(p=own.p, active_terms=own.active_terms)
    refitted = estimate(start, fit.whole.budget, hold_disturbances=True, most_steps=_STEPS_FOR_ERROR_BARS)
    return refitted or rival


def short_equations(dynamics: Dynamics, p: Array) -> tuple[str, ...]:
    """The equations with these numbers, as text with few digits."""
    sides = zip(dynamics.states, dynamics.equations(p), strict=True)
    return tuple(f"{state.name}' = {to_text(rate, _DIGITS_SHOWN)}" for state, rate in sides)


def restates(rival: Structure, fit: FinalFit, equilibrium: Array | None) -> bool:
    """True if, in each equation, the rival's terms can stand in for all of the fit's.

    So x*abs(x) restates x**2 where x is never negative, and a tanh that hardly bends restates a cubic. They
    are compared as far beyond the data as a fit is examined for stability, since rivals that part company
    there are worth knowing of. The rival must come from the fit's model set.
    """
    dynamics, stride = fit.dynamics, 1 + len(fit.states) // _POINTS_COMPARED
    x, u = fit.states[::stride], fit.record.input_values(fit.structure.delays)[::stride]
    centre = x.mean(axis=0) if equilibrium is None else equilibrium
    points = np.block([[x, u], [centre + BEYOND * (x - centre), u]])

    def values_by_equation(structure: Structure) -> list[Array]:
        values, active = dynamics.term_values(points, structure.p), list(structure.active_terms)
        rows, terms = dynamics.row_of[active], dynamics.term_of[active]
        return [values[:, terms[rows == row]] for row in range(len(dynamics.learned))]

    for theirs, ours in zip(values_by_equation(rival), values_by_equation(fit.structure), strict=True):
        is_defined = np.isfinite(theirs).all(axis=1) & np.isfinite(ours).all(axis=1)
        if not _can_stand_in(theirs[is_defined], ours[is_defined]):
            return False
    return True


def _can_stand_in(terms: Array, others: Array) -> bool:
    """Whether each column of `others` is nearly a weighted sum of the columns of `terms`."""
    terms = terms / (np.linalg.norm(terms, axis=0) + 1e-300)
    left = others - terms @ np.linalg.lstsq(terms, others)[0]
    return bool(np.all(np.linalg.norm(left, axis=0) <= _LARGEST_SHARE_LEFT * np.linalg.norm(others, axis=0)))
