"""How well the data determine a fit: its digits, standard errors and rivals."""

from collections import defaultdict

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from ..core.checks import Array
from ..core.decimals import decimal, shortest
from ..core.dynamics import Dynamics
from ..core.expressions import to_text
from ..core.names import unused
from ..report import Covariance, Estimate, Rival
from .residuals import autocorrelation
from .shooting import TrajectoryFit
from .term_selection import RIVAL_MARGIN, TermSearch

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


def rounded_numbers(search: TermSearch, fit: TrajectoryFit, most: float) -> Array:
    """p, with no more digits than the data fix. No coefficient moves by more than the share `most`.

    The least certain number is rounded first, and the others make up for it, as in Babai's rounding.
    """
    structure, p = search.problem.structure, fit.p.copy()
    columns, design = structure.columns(fit.support), _design(search, fit) / np.sqrt(search.inflation)
    named, shift = len(fit.support), np.zeros(len(columns))
    limits = np.append(most * np.abs(p[columns[:named]]), _PARAMETER_ROUNDING * _sizes(search, fit))
    order = np.argsort(np.abs(p[columns]) / np.linalg.norm(_root(design), axis=1), kind="stable")
    for place, k in enumerate(order):
        done, root = order[:place], _root(design[:, order[place:]])
        value = fit.p[columns[k]] + np.clip(
            -root[0] @ (design[:, done] @ shift[done]), -5 * limits[k], 5 * limits[k]
        )
        p[columns[k]] = shortest(value, min(_ROUNDING * np.linalg.norm(root[0]), limits[k]))
        structure.dynamics.theta(p)[:] = structure.within_bounds(structure.dynamics.theta(p))
        shift[k] = p[columns[k]] - fit.p[columns[k]]
    return p


def _sizes(search: TermSearch, fit: TrajectoryFit) -> Array:
    """Of the parameters that are estimated."""
    structure = search.problem.structure
    named = structure.columns(fit.support)[len(fit.support) :]
    return structure.sizes(fit.p)[named - structure.dynamics.coefficient_count]


def _design(search: TermSearch, fit: TrajectoryFit) -> Array:
    """With a faint prior on each parameter, so that one which the data do not fix spoils no other."""
    named, norms = len(fit.support), np.linalg.norm(fit.design, axis=0)
    faint = 1 / (_MOST_E_FOLDINGS * _sizes(search, fit)) + _CANCELS / 100 * norms[named:]
    return np.vstack([fit.design, np.eye(len(norms))[named:] * faint[:, None]])


def _root(design: Array) -> Array:
    """R with the covariance R Rᵀ, which is (DᵀD)⁻¹."""
    norms = np.linalg.norm(design, axis=0) + 1e-300
    return np.linalg.pinv(design / norms, 1e-15) / norms[:, None]


def covariance(search: TermSearch, fit: TrajectoryFit) -> Covariance:
    """Given the terms, and widened where the residuals are correlated. The support comes first."""
    problem, dynamics = search.problem, search.problem.dynamics
    columns, time = problem.structure.columns(fit.support), autocorrelation(problem, fit).time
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
    root, own = _root(_design(search, fit)), [symbol.name for symbol in parameters]
    spare = problem.observed.sum() - problem.grid.segment_start.sum() * len(f) - len(columns)
    return Covariance(
        tuple(map(to_text, f)),
        (*names[len(names) - len(fit.support) :], *own),
        (*labels, *own),
        tuple(fit.p[columns].tolist()),
        tuple(map(tuple, (time * root @ root.T).tolist())),
        max(float(spare / time), 1.0),
    )


def _term(dynamics: Dynamics, index: int, p: Array) -> str:
    return to_text(dynamics.with_numbers([dynamics.terms[dynamics.term_of[index]]], p)[0])


def estimates(search: TermSearch, fit: TrajectoryFit, joint: Covariance) -> tuple[Estimate, ...]:
    """Each term's coefficient in each equation. With flows, that may be a sum of fitted numbers."""
    dynamics, size = search.problem.dynamics, len(joint.values)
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


def parameter_estimates(search: TermSearch, fit: TrajectoryFit, joint: Covariance) -> tuple[Estimate, ...]:
    unknown = {name for group in confounded(search, fit, joint) for name in group}
    return tuple(
        Estimate("", name, joint.values[k], np.inf if name in unknown else float(np.sqrt(joint.matrix[k][k])))
        for k, name in list(enumerate(joint.names))[len(fit.support) :]
    )


def confounded(search: TermSearch, fit: TrajectoryFit, joint: Covariance) -> list[list[str]]:
    """Groups of a user's parameters that the data cannot tell apart. One alone has no effect that shows."""
    named, sizes = len(fit.support), _sizes(search, fit)
    if not search.problem.structure.stands_alone or not len(sizes):
        return []
    variances, axes = np.linalg.eigh(np.array(joint.matrix)[named:, named:] / np.outer(sizes, sizes))
    # In units of the parameters' sizes, since a large effect may cancel to no more than its own error.
    design = fit.design[:, named:] * sizes
    cancels = np.linalg.norm(design @ axes, axis=0) < _CANCELS * np.linalg.norm(design, axis=0) @ np.abs(axes)
    flat = axes[:, (variances > _UNDETERMINED**2) | cancels]
    linked = np.abs(flat @ flat.T) > _TAKES_PART**2
    groups: dict[int, list[str]] = defaultdict(list)
    for k, group in enumerate(connected_components(linked, directed=False)[1]):
        if linked[k, k]:
            groups[group].append(joint.names[named + k])
    return list(groups.values())


def rivals(search: TermSearch, fit: TrajectoryFit) -> tuple[Rival, ...]:
    """Free fits of other terms that score about as well. One with more of the same terms is no rival."""
    score = search.score(fit)
    return tuple(
        Rival(short_equations(search.problem.dynamics, other.p), search.score(other) - score)
        for other in search.ranked
        if search.score(other) < score + RIVAL_MARGIN and not set(other.support) >= set(fit.support)
    )[:_MOST_RIVALS]


def short_equations(dynamics: Dynamics, p: Array) -> tuple[str, ...]:
    sides = zip(dynamics.states, dynamics.equations(p), strict=True)
    return tuple(f"{state.name}' = {to_text(rate, _RIVALS_DIGITS)}" for state, rate in sides)
