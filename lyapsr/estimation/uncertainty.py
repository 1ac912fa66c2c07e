"""How well the data determine a fit: its digits, standard errors and rivals."""

import numpy as np

from ..core.checks import Array
from ..core.decimals import rounded
from ..core.dynamics import Dynamics
from ..core.expressions import to_text
from ..report import Estimate, Rival
from .residuals import autocorrelation
from .shooting import TrajectoryFit
from .term_selection import RIVAL_MARGIN, TermSearch

_MOST_RIVALS = 5
_LEAST_DIGITS = 4
# In standard errors: how far rounding may move the fit.
_ROUNDING = 0.1


def rounded_coefficients(search: TermSearch, fit: TrajectoryFit) -> Array:
    """With as few digits as the data cannot tell from all of them."""
    for digits in range(_LEAST_DIGITS, 16):
        c = np.array([rounded(value, digits) if value else 0.0 for value in fit.c])
        if np.sum((fit.design @ (c - fit.c)[list(fit.support)]) ** 2) <= _ROUNDING**2 * search.inflation:
            break
    return c


def estimates(search: TermSearch, fit: TrajectoryFit) -> tuple[Estimate, ...]:
    """Standard errors given the terms, widened where the residuals are correlated."""
    dynamics, design = search.problem.dynamics, fit.design
    columns = np.union1d(fit.support, search.problem.structure.implied_constants)
    if len(columns) > len(fit.support):
        design = search.linearise(fit, columns).design
    # The covariance is (D'D)⁻¹, so each error is the length of a row of D's pseudo-inverse.
    norms = np.linalg.norm(design, axis=0)
    errors = np.linalg.norm(np.linalg.pinv(design / norms, 1e-15), axis=1) / norms
    errors = errors[np.isin(columns, fit.support)] * np.sqrt(autocorrelation(search.problem, fit.nodes).time)
    return tuple(
        Estimate(
            dynamics.states[dynamics.equation_of[index]].name,
            to_text(dynamics.terms[dynamics.term_of[index]]),
            float(fit.c[index]),
            float(error),
        )
        for index, error in zip(fit.support, errors, strict=True)
    )


def rivals(search: TermSearch, fit: TrajectoryFit) -> tuple[Rival, ...]:
    """Free fits of other terms that score about as well. One with more of the same terms is no rival."""
    score = search.score(fit)
    return tuple(
        Rival(short_equations(search.problem.dynamics, other.c), search.score(other) - score)
        for other in search.ranked
        if search.score(other) < score + RIVAL_MARGIN and not set(other.support) >= set(fit.support)
    )[:_MOST_RIVALS]


def short_equations(dynamics: Dynamics, c: Array) -> tuple[str, ...]:
    sides = zip(dynamics.states, dynamics.equations(c), strict=True)
    return tuple(f"{state.name}' = {to_text(rate, _LEAST_DIGITS)}" for state, rate in sides)
