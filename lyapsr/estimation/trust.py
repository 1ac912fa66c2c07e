"""How well the data determine a fit: its digits, standard errors and rivals."""

import numpy as np

from ..core.checks import Array
from ..core.decimals import rounded
from ..core.expressions import to_text
from ..report import Estimate, Rival
from .noise import structure
from .search import RIVAL_MARGIN, Search
from .shooting import Candidate

_MOST_RIVALS = 5


def rounded_coefficients(search: Search, candidate: Candidate) -> Array:
    """As few digits, from four on, as move the fit by less than a tenth of a standard error."""
    chosen = list(candidate.support)
    for digits in range(4, 16):
        c = np.array([rounded(value, digits) if value else 0.0 for value in candidate.c])
        if np.sum((candidate.design @ (c - candidate.c)[chosen]) ** 2) <= 0.01 * search.inflation:
            break
    return c


def estimates(search: Search, candidate: Candidate) -> tuple[Estimate, ...]:
    """Standard errors given the terms, widened where the residuals are correlated."""
    basis, design = search.problem.basis, candidate.design
    columns = np.union1d(candidate.support, basis.implied)
    if len(columns) > len(candidate.support):
        design = search.linearise(candidate, columns).design
    sizes = np.linalg.norm(design, axis=0)
    spread = np.linalg.norm(np.linalg.pinv(design / sizes, 1e-15), axis=1) / sizes
    errors = spread[np.isin(columns, candidate.support)] * np.sqrt(
        structure(search.problem, candidate.nodes).memory
    )
    return tuple(
        Estimate(
            basis.states[basis.equation[index]].name,
            to_text(basis.terms[basis.term[index]]),
            float(candidate.c[index]),
            float(error),
        )
        for index, error in zip(candidate.support, errors, strict=True)
    )


def rivals(search: Search, candidate: Candidate) -> tuple[Rival, ...]:
    """Free fits of other terms that score about as well. One with more of the same terms is no rival."""
    basis, score = search.problem.basis, search.score(candidate)
    return tuple(
        Rival(
            tuple(
                f"{s.name}' = {to_text(e, 4)}"
                for s, e in zip(basis.states, basis.field(other.c), strict=True)
            ),
            search.score(other) - score,
        )
        for other in search.ranked
        if search.score(other) < score + RIVAL_MARGIN and not set(other.support) >= set(candidate.support)
    )[:_MOST_RIVALS]
