"""How sharply the data fix the numbers of a fit, and so how many digits each deserves."""

import numpy as np

from ..core.checks import Array
from ..core.decimals import shortest
from .score import Candidate

SENSITIVITY_ERROR = 1e-4
"""Columns of the regression that cancel to this share cannot be told from dependent ones."""

# Rounding may move a number by this share of its standard error, and a parameter by this share of its size.
_ROUNDING_IN_STANDARD_ERRORS = 0.1
_PARAMETER_ROUNDING = 0.003
# No parameter's standard error counts as more than this number of factors of e.
_MOST_E_FOLDINGS = 100.0


def rounded_numbers(fit: Candidate, most: float) -> Array:
    """p, with no more digits than the data fix. No coefficient moves by more than the share `most`.

    The least certain number is rounded first, and the others make up for it, as in Babai's rounding.
    """
    form, fitted, columns = fit.structure.form, fit.structure.p, fit.structure.columns
    p, design, shift = fitted.copy(), regularised_design(fit), np.zeros(len(columns))
    limits = np.append(
        most * np.abs(p[list(fit.structure.support)]), _PARAMETER_ROUNDING * parameter_sizes(fit)
    )
    order = np.argsort(np.abs(p[columns]) / np.linalg.norm(covariance_root(design), axis=1), kind="stable")
    for place, k in enumerate(order):
        done, root = order[:place], covariance_root(design[:, order[place:]])
        making_up = np.clip(-root[0] @ (design[:, done] @ shift[done]), -5 * limits[k], 5 * limits[k])
        p[columns[k]] = shortest(
            fitted[columns[k]] + making_up,
            min(_ROUNDING_IN_STANDARD_ERRORS * np.linalg.norm(root[0]), limits[k]),
        )
        form.dynamics.theta(p)[:] = form.within_bounds(form.dynamics.theta(p))
        shift[k] = p[columns[k]] - fitted[columns[k]]
    return p


def parameter_sizes(fit: Candidate) -> Array:
    """Of the parameters that are estimated."""
    structure = fit.structure
    return structure.form.natural_sizes(structure.p)[structure.columns[len(structure.support) :]]


def regularised_design(fit: Candidate) -> Array:
    """With a faint prior on each parameter, so that one which the data do not fix spoils no other."""
    named, design = len(fit.structure.support), fit.regression.design
    norms = np.linalg.norm(design, axis=0)
    faint = 1 / (_MOST_E_FOLDINGS * parameter_sizes(fit)) + SENSITIVITY_ERROR / 100 * norms[named:]
    return np.vstack([design, np.eye(len(norms))[named:] * faint[:, None]])


def covariance_root(design: Array) -> Array:
    """R with the covariance R Rᵀ, which is (DᵀD)⁻¹."""
    norms = np.linalg.norm(design, axis=0) + 1e-300
    return np.linalg.pinv(design / norms, 1e-15) / norms[:, None]
