"""How well the data determine a fit: its digits, standard errors and rivals."""

from collections import defaultdict

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from ...core.checks import Array
from ...core.decimals import decimal, shortest
from ...core.dynamics import Dynamics
from ...core.expressions import to_text
from ...core.names import unused
from ...report import Covariance, Estimate, Rival
from ..refinement import FinalFit
from ..score import RIVAL_MARGIN, Candidate
from ..shortlist import Shortlist

_MOST_RIVALS, _RIVALS_DIGITS = 5, 4
# How far rounding may move a number: in its standard errors, and as a share of a parameter.
_ROUNDING, _PARAMETER_ROUNDING = 0.1, 0.003
# A combination of the parameters is not determined if its standard error is a factor of e or more, or if
# their columns cancel to this share, which is the sensitivities' own error.
_UNDETERMINED, _CANCELS = 1.0, 1e-4
# A parameter takes part in such a combination from this share on.
_TAKES_PART = 0.1
# No parameter's standard error counts as more than so many factors of e.
_MOST_E_FOLDINGS = 100.0


def rounded_numbers(fit: Candidate, most: float) -> Array:
    """p, with no more digits than the data fix. No coefficient moves by more than the share `most`.

    The least certain number is rounded first, and the others make up for it, as in Babai's rounding.
    """
    form, fitted, columns = fit.structure.form, fit.structure.p, fit.structure.columns
    p, design, shift = fitted.copy(), _design(fit), np.zeros(len(columns))
    limits = np.append(most * np.abs(p[list(fit.structure.support)]), _PARAMETER_ROUNDING * _sizes(fit))
    order = np.argsort(np.abs(p[columns]) / np.linalg.norm(_root(design), axis=1), kind="stable")
    for place, k in enumerate(order):
        done, root = order[:place], _root(design[:, order[place:]])
        making_up = np.clip(-root[0] @ (design[:, done] @ shift[done]), -5 * limits[k], 5 * limits[k])
        p[columns[k]] = shortest(
            fitted[columns[k]] + making_up, min(_ROUNDING * np.linalg.norm(root[0]), limits[k])
        )
        form.dynamics.theta(p)[:] = form.within_bounds(form.dynamics.theta(p))
        shift[k] = p[columns[k]] - fitted[columns[k]]
    return p


def _sizes(fit: Candidate) -> Array:
    """Of the parameters that are estimated."""
    structure = fit.structure
    return structure.form.natural_sizes(structure.p)[structure.columns[len(structure.support) :]]


def _design(fit: Candidate) -> Array:
    """With a faint prior on each parameter, so that one which the data do not fix spoils no other."""
    named, design = len(fit.structure.support), fit.regression.design
    norms = np.linalg.norm(design, axis=0)
    faint = 1 / (_MOST_E_FOLDINGS * _sizes(fit)) + _CANCELS / 100 * norms[named:]
    return np.vstack([design, np.eye(len(norms))[named:] * faint[:, None]])


def _root(design: Array) -> Array:
    """R with the covariance R Rᵀ, which is (DᵀD)⁻¹."""
    norms = np.linalg.norm(design, axis=0) + 1e-300
    return np.linalg.pinv(design / norms, 1e-15) / norms[:, None]


def covariance(fit: FinalFit) -> Covariance:
    """The inverse of Fisher's information, given the terms and the disturbances. The support comes first.

    Where the reported numbers are not the likeliest, it is widened along the difference to cover both.
    """
    dynamics, likeliest = fit.dynamics, fit.likeliest
    columns = fit.structure.columns
    parameters = [dynamics.parameters[k - dynamics.coefficient_count] for k in columns[len(fit.support) :]]
    names = [symbol.name for symbol in (*dynamics.variables, *parameters)]
    f, labels = list(dynamics.known), []
    for number, index in enumerate(fit.support, start=1):
        names.append(unused(f"c{number}", names))
        term = dynamics.terms[dynamics.term_of[index]]
        for i, weight in enumerate(dynamics.directions[dynamics.row_of[index]]):
            f[i] += decimal(weight) * sympy.Symbol(names[-1]) * term
        labels.append(
            f"{dynamics.states[dynamics.equation_of[index]].name}': {_term(dynamics, index, fit.p)}"
        )
    root, own = _root(_design(likeliest)), [symbol.name for symbol in parameters]
    values = likeliest.regression.values
    spare = max(values - fit.structure.starts.size - len(columns), 1)
    difference = (fit.p - likeliest.structure.p)[columns]
    # The likeliest variance of the noise is too small by the share of the values that the fit has used up.
    matrix = values / spare * root @ root.T + np.outer(difference, difference)
    return Covariance(
        tuple(map(to_text, f)),
        (*names[len(names) - len(fit.support) :], *own),
        (*labels, *own),
        tuple(fit.p[columns].tolist()),
        tuple(map(tuple, matrix.tolist())),
        float(spare),
    )


def _term(dynamics: Dynamics, index: int, p: Array) -> str:
    return to_text(dynamics.with_numbers([dynamics.terms[dynamics.term_of[index]]], p)[0])


def estimates(fit: FinalFit, joint: Covariance) -> tuple[Estimate, ...]:
    """Each term's coefficient in each equation. With flows, that may be a sum of fitted numbers."""
    dynamics, size = fit.dynamics, len(joint.values)
    sums: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(size))
    for k, index in enumerate(fit.support):
        direction = dynamics.directions[dynamics.row_of[index]]
        for i in np.flatnonzero(direction).tolist():
            sums[i, int(dynamics.term_of[index])][k] = direction[i]
    return tuple(
        Estimate(
            dynamics.states[i].name,
            _term(dynamics, term, fit.p),
            float(weights @ joint.values),
            float(np.sqrt(weights @ joint.matrix @ weights)),
        )
        for (i, term), weights in sorted(sums.items())
    )


def parameter_estimates(fit: FinalFit, joint: Covariance) -> tuple[Estimate, ...]:
    unknown = {name for group in confounded(fit, joint) for name in group}
    return tuple(
        Estimate("", name, joint.values[k], np.inf if name in unknown else float(np.sqrt(joint.matrix[k][k])))
        for k, name in list(enumerate(joint.names))[len(fit.support) :]
    )


def confounded(fit: FinalFit, joint: Covariance) -> list[list[str]]:
    """Groups of a user's parameters that the data cannot tell apart. One alone has no effect that shows."""
    named, sizes = len(fit.support), _sizes(fit.likeliest)
    if not fit.form.is_given or not len(sizes):
        return []
    variances, axes = np.linalg.eigh(np.array(joint.matrix)[named:, named:] / np.outer(sizes, sizes))
    # In units of the parameters' sizes, since a large effect may cancel to no more than its own error.
    design = fit.likeliest.regression.design[:, named:] * sizes
    cancels = np.linalg.norm(design @ axes, axis=0) < _CANCELS * np.linalg.norm(design, axis=0) @ np.abs(axes)
    flat = axes[:, (variances > _UNDETERMINED**2) | cancels]
    linked = np.abs(flat @ flat.T) > _TAKES_PART**2
    groups: dict[int, list[str]] = defaultdict(list)
    for k, group in enumerate(connected_components(linked, directed=False)[1]):
        if linked[k, k]:
            groups[group].append(joint.names[named + k])
    return list(groups.values())


def rivals(shortlist: Shortlist, fit: FinalFit) -> tuple[Rival, ...]:
    """Free fits of other terms that score about as well. One with more of the same terms is no rival."""
    score = shortlist.ranked[0].score + fit.score - shortlist.best.score
    return tuple(
        Rival(short_equations(fit.dynamics, other.structure.p), other.score - score)
        for other in shortlist.ranked
        if other.score < score + RIVAL_MARGIN and not set(other.structure.support) >= set(fit.support)
    )[:_MOST_RIVALS]


def short_equations(dynamics: Dynamics, p: Array) -> tuple[str, ...]:
    sides = zip(dynamics.states, dynamics.equations(p), strict=True)
    return tuple(f"{state.name}' = {to_text(rate, _RIVALS_DIGITS)}" for state, rate in sides)
