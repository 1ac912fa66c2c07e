"""How well the data determine a fit: its standard errors and its rivals."""

from collections import defaultdict

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from ...core.checks import Array
from ...core.decimals import decimal
from ...core.dynamics import Dynamics
from ...core.expressions import to_text
from ...core.names import unused
from ...report import Covariance, Estimate, Rival
from ..refinement import SENSITIVITY_ERROR, FinalFit, covariance_root, parameter_sizes, regularised_design
from ..score import RIVAL_MARGIN
from ..selection import Shortlist
from .freedom import effective_freedom, spare_values
from .restatement import restates

_MOST_RIVALS = 5
_RIVALS_DIGITS = 4
# A combination of the parameters is not determined if its standard error is a factor of e or more.
_UNDETERMINED_IN_E_FOLDINGS = 1.0
# A parameter takes part in such a combination from this share on.
_TAKES_PART = 0.1


def covariance(fit: FinalFit) -> Covariance:
    """The inverse of Fisher's information, given the terms and the disturbances. The support comes first.

    Where the reported numbers are not the likeliest, it is widened along the difference to cover both.
    """
    dynamics, likeliest = fit.dynamics, fit.likeliest
    columns = fit.structure.columns
    parameters = [
        dynamics.parameters[k - dynamics.coefficient_count] for k in columns[len(fit.active_terms) :]
    ]
    names = [symbol.name for symbol in (*dynamics.variables, *parameters)]
    f, labels = list(dynamics.known), []
    for number, index in enumerate(fit.active_terms, start=1):
        names.append(unused(f"c{number}", names))
        term = dynamics.terms[dynamics.term_of[index]]
        for i, weight in enumerate(dynamics.directions[dynamics.row_of[index]]):
            f[i] += decimal(weight) * sympy.Symbol(names[-1]) * term
        labels.append(
            f"{dynamics.states[dynamics.equation_of[index]].name}': {_term(dynamics, index, fit.p)}"
        )
    root, own = covariance_root(regularised_design(likeliest)), [symbol.name for symbol in parameters]
    freedom, used_up = effective_freedom(likeliest), likeliest.regression.values - spare_values(likeliest)
    difference = (fit.p - likeliest.structure.p)[columns]
    # The likeliest variance of the noise is too small by the share of the values that the fit has used up.
    matrix = (1 + used_up / freedom) * root @ root.T + np.outer(difference, difference)
    return Covariance(
        tuple(map(to_text, f)),
        (*names[len(names) - len(fit.active_terms) :], *own),
        (*labels, *own),
        tuple(fit.p[columns].tolist()),
        tuple(map(tuple, matrix.tolist())),
        freedom,
    )


def named_outputs(fit: FinalFit) -> tuple[str, ...]:
    """The outputs with the covariance's names, and without the entries of D that are not fitted."""
    dynamics = fit.dynamics
    absent = (
        np.delete(fit.model_set.feedthrough_columns, list(fit.structure.feedthrough_entries))
        - dynamics.coefficient_count
    )
    zeros = {dynamics.parameters[k]: sympy.S.Zero for k in absent.tolist()}
    return tuple(to_text(output.xreplace(zeros)) for output in dynamics.outputs)


def named_delays(fit: FinalFit) -> tuple[str, ...]:
    """For each input, the covariance's name for its dead time, or "" if that was not fitted."""
    dynamics, delayed = fit.dynamics, fit.structure.delayed
    symbols = dynamics.parameters[len(dynamics.parameters) - len(dynamics.inputs) :]
    return tuple(symbol.name if j in delayed else "" for j, symbol in enumerate(symbols))


def _term(dynamics: Dynamics, index: int, p: Array) -> str:
    return to_text(dynamics.with_numbers([dynamics.terms[dynamics.term_of[index]]], p)[0])


def estimates(fit: FinalFit, joint: Covariance) -> tuple[Estimate, ...]:
    """Each term's coefficient in each equation. With flows, that may be a sum of fitted numbers."""
    dynamics, size = fit.dynamics, len(joint.values)
    sums: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(size))
    for k, index in enumerate(fit.active_terms):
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
        for k, name in list(enumerate(joint.names))[len(fit.active_terms) :]
    )


def confounded(fit: FinalFit, joint: Covariance) -> list[list[str]]:
    """Groups of a user's parameters that the data cannot tell apart. One alone has no effect that shows."""
    named, sizes = len(fit.active_terms), parameter_sizes(fit.likeliest)
    if not fit.model_set.is_grey_box or not len(sizes):
        return []
    variances, axes = np.linalg.eigh(np.array(joint.matrix)[named:, named:] / np.outer(sizes, sizes))
    # In units of the parameters' sizes, since a large effect may cancel to no more than its own error.
    design = fit.likeliest.regression.design[:, named:] * sizes
    cancels = np.linalg.norm(design @ axes, axis=0) < SENSITIVITY_ERROR * np.linalg.norm(
        design, axis=0
    ) @ np.abs(axes)
    flat = axes[:, (variances > _UNDETERMINED_IN_E_FOLDINGS**2) | cancels]
    linked = np.abs(flat @ flat.T) > _TAKES_PART**2
    groups: dict[int, list[str]] = defaultdict(list)
    for k, group in enumerate(connected_components(linked, directed=False)[1]):
        if linked[k, k]:
            groups[group].append(joint.names[named + k])
    return list(groups.values())


def rivals(shortlist: Shortlist, fit: FinalFit, equilibrium: Array | None) -> tuple[Rival, ...]:
    """Free fits of other terms that score about as well. One that adds or restates terms is no rival."""
    score = shortlist.ranked[0].score + fit.score - shortlist.best.score
    return tuple(
        Rival(short_equations(fit.dynamics, other.structure.p), other.score - score)
        for other in shortlist.ranked
        if other.score < score + RIVAL_MARGIN
        and not set(other.structure.active_terms) >= set(fit.active_terms)
        and not restates(other.structure, fit, equilibrium)
    )[:_MOST_RIVALS]


def short_equations(dynamics: Dynamics, p: Array) -> tuple[str, ...]:
    sides = zip(dynamics.states, dynamics.equations(p), strict=True)
    return tuple(f"{state.name}' = {to_text(rate, _RIVALS_DIGITS)}" for state, rate in sides)
