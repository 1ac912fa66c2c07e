"""How well the data determine a fit: its digits, standard errors and rivals."""

import numpy as np
import sympy

from ..core.checks import Array
from ..core.decimals import rounded
from ..core.dynamics import Dynamics
from ..core.expressions import to_text
from ..report import Covariance, Estimate, Rival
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


def covariance(search: TermSearch, fit: TrajectoryFit) -> Covariance:
    """Given the terms, and widened where the residuals are correlated. The support comes first."""
    problem, dynamics, design = search.problem, search.problem.dynamics, fit.design
    implied = np.setdiff1d(problem.structure.implied_constants, fit.support)
    columns = np.concatenate([fit.support, implied]).astype(np.intp)
    if len(implied):
        design = search.linearise(fit, columns).design
    norms, time = np.linalg.norm(design, axis=0), autocorrelation(problem, fit.nodes).time
    root = np.linalg.pinv(design / norms, 1e-15) / norms[:, None]
    taken, prefix = [state.name for state in dynamics.states], "c"
    while any(name.startswith(prefix) and name[len(prefix) :].isdigit() for name in taken):
        prefix += "_"
    names, f, labels = [f"{prefix}{k + 1}" for k in range(len(columns))], list(dynamics.known), []
    for name, i, k in zip(names, dynamics.equation_of[columns], dynamics.term_of[columns], strict=True):
        f[i] += sympy.Symbol(name) * dynamics.terms[k]
        labels.append(f"{dynamics.states[i].name}': {to_text(dynamics.terms[k])}")
    spare = problem.observed.sum() - problem.grid.segment_start.sum() * len(f) - len(columns)
    return Covariance(
        tuple(map(to_text, f)),
        tuple(names),
        tuple(labels),
        tuple(fit.c[columns].tolist()),
        tuple(map(tuple, (time * root @ root.T).tolist())),
        max(float(spare / time), 1.0),
    )


def estimates(search: TermSearch, fit: TrajectoryFit, joint: Covariance) -> tuple[Estimate, ...]:
    dynamics = search.problem.dynamics
    return tuple(
        Estimate(
            dynamics.states[dynamics.equation_of[index]].name,
            to_text(dynamics.terms[dynamics.term_of[index]]),
            float(fit.c[index]),
            float(np.sqrt(joint.matrix[k][k])),
        )
        for k, index in enumerate(fit.support)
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
