"""Whether a rival is only the model in other words, perhaps with terms added."""

import numpy as np

from ...core.checks import Array
from ..refinement import FinalFit
from ..structure import Structure

# Two choices of terms are compared out to this multiple of the data's distance from the equilibrium, which is
# as far as a fit is examined for stability. Rivals that part company there are worth knowing of.
_REACH = 2.0
# Some terms stand in for another if they leave less than this share of it, too little to show in a plot.
_LEFT_OVER = 0.01
# The terms are compared at about this number of the fitted states.
_POINTS = 2_000


def restates(rival: Structure, fit: FinalFit, equilibrium: Array | None) -> bool:
    """True if, in each equation, the rival's terms can stand in for all of the fit's.

    So x*abs(x) restates x**2 where x is never negative, and a tanh that hardly bends restates a cubic. The
    rival has the fit's form.
    """
    dynamics, own, every = fit.dynamics, fit.structure, slice(None, None, 1 + len(fit.states) // _POINTS)
    x, u = fit.states[every], fit.record.input_values(own.delays)[every]
    centre = x.mean(axis=0) if equilibrium is None else equilibrium
    points = np.block([[x, u], [centre + _REACH * (x - centre), u]])

    def values_by_row(structure: Structure) -> list[Array]:
        values, support = (
            dynamics.term_values(points, structure.p),
            np.array(structure.active_terms, dtype=int),
        )
        rows, terms = dynamics.row_of[support], dynamics.term_of[support]
        return [values[:, terms[rows == row]] for row in range(len(dynamics.learned))]

    for theirs, ours in zip(values_by_row(rival), values_by_row(own), strict=True):
        is_defined = np.isfinite(theirs).all(axis=1) & np.isfinite(ours).all(axis=1)
        if not _can_stand_in(theirs[is_defined], ours[is_defined]):
            return False
    return True


def _can_stand_in(terms: Array, others: Array) -> bool:
    """Whether each column of `others` is nearly a weighted sum of the columns of `terms`."""
    terms = terms / (np.linalg.norm(terms, axis=0) + 1e-300)
    left_over = others - terms @ np.linalg.lstsq(terms, others)[0]
    return bool(np.all(np.linalg.norm(left_over, axis=0) <= _LEFT_OVER * np.linalg.norm(others, axis=0)))
