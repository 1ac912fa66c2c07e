"""How well the data determine a fit's numbers: their covariance, and the noise model behind it."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from ...core.checks import Array
from ...core.dynamics import Dynamics
from ...core.exact_numbers import decimal
from ...core.expressions import to_text
from ...core.names import unused
from ...report import Covariance, Estimate, NoiseModel, NoisePart
from ..disturbances import KINDS, Disturbance, SensorNoise, Skew, UnknownInput
from ..likelihood import Diverged, FilterPass, Innovations, Regression
from ..score import Candidate
from ..selection import SENSITIVITY_ERROR, FinalFit, covariance_root, parameter_sizes, regularised_design
from ..structure import Structure

SAVED_KINDS = {kind.__name__: kind for kind in (SensorNoise, *KINDS, Skew) if kind is not UnknownInput}
"""The kinds of disturbance by their names in a file. An input that was not logged belongs to one record."""

# A combination of the parameters is not determined if its standard error is a factor of e or more.
_UNDETERMINED_IN_E_FOLDINGS = 1.0
# A parameter takes part in such a combination if it has at least this share in its direction.
_LEAST_SHARE_IN_COMBINATION = 0.1
# The relative step by which the numbers of the noise model are differenced.
_RELATIVE_STEP = 1e-3
# Student's distribution has a variance from three degrees of freedom on.
_LEAST_FREEDOM = 3.0
# No number of the noise model counts as more uncertain than this.
_LARGEST_ERROR_IN_E_FOLDINGS = 3.0


def covariance(fit: FinalFit, *, is_bent: bool = False) -> Covariance:
    """The covariance of a fit's numbers, given its terms and its disturbances.

    Where the reported numbers are not the likeliest, it is widened along the difference, to cover both.
    A fit `is_bent` if stability has moved its numbers. A free Gauss-Newton step then finds the likeliest.
    """
    likeliest = fit.likeliest
    best = likeliest.regression.solve(fit.active_terms) if is_bent else likeliest.structure.p
    difference = (fit.p - best)[fit.structure.estimated_indices]
    freedom = _effective_freedom(likeliest)
    matrix = _inverse_information(likeliest, freedom) + np.outer(difference, difference)
    return _with_names(fit.structure, matrix, freedom)


def rival_covariance(rival: Candidate, freedom: float) -> Covariance:
    """The same for a free fit of other terms. It shares the model's noise, and so its degrees of freedom."""
    return _with_names(rival.structure, _inverse_information(rival, freedom), freedom)


def _inverse_information(fit: Candidate, freedom: float) -> Array:
    """The inverse of Fisher's information, corrected for the values that the fit has used up.

    The likeliest variance of the noise is too small by that share.
    """
    root = covariance_root(regularised_design(fit))
    used_up = fit.regression.value_count - _spare_values(fit)
    return (1 + used_up / freedom) * root @ root.T


def _with_names(structure: Structure, matrix: Array, freedom: float) -> Covariance:
    """Write the equations with a name for each fitted number. The coefficients come before the parameters."""
    dynamics, terms, columns = structure.dynamics, structure.active_terms, structure.estimated_indices
    parameters = [dynamics.parameters[k - dynamics.coefficient_count].name for k in columns[len(terms) :]]
    taken = [*(symbol.name for symbol in dynamics.variables), *parameters]
    f, names, labels = list(dynamics.known_part), list[str](), []
    for number, index in enumerate(terms, start=1):
        names.append(unused(f"c{number}", [*taken, *names]))
        term = dynamics.terms[dynamics.term_of[index]]
        for i, weight in enumerate(dynamics.directions[dynamics.row_of[index]]):
            f[i] += decimal(weight) * sympy.Symbol(names[-1]) * term
        state = dynamics.states[dynamics.equation_of[index]]
        labels.append(f"{state.name}': {_term_text(dynamics, index, structure.p)}")
    return Covariance(
        f=tuple(map(to_text, f)),
        names=(*names, *parameters),
        labels=(*labels, *parameters),
        values=tuple(structure.p[columns].tolist()),
        matrix=tuple(map(tuple, matrix.tolist())),
        freedom=freedom,
    )


def _term_text(dynamics: Dynamics, index: int, p: Array) -> str:
    """The term of this coefficient as text, with the fitted values of any parameters in it."""
    return to_text(dynamics.with_numbers([dynamics.terms[dynamics.term_of[index]]], p)[0])


def _spare_values(fit: Candidate) -> float:
    """The values that were fitted, less the numbers that were fitted to them."""
    return float(
        max(
            fit.regression.value_count
            - fit.structure.initial_states.size
            - len(fit.structure.estimated_indices),
            1,
        )
    )


def _effective_freedom(fit: Candidate) -> float:
    """How many independent residuals stand behind the error bars, by Satterthwaite's approximation.

    White noise shows its size through every sample. Noise with a memory shows it only once in each stretch of
    that memory, so the error bars are themselves uncertain. With ν degrees of freedom, the logarithm of an
    estimated variance has the variance 2/ν. Here that variance comes from Fisher's information on the numbers
    of the noise model, and is that of the geometric mean of the fitted numbers' variances.
    """
    structure, spare = fit.structure, _spare_values(fit)
    if not structure.may_have_model_error or not len(structure.estimated_indices):
        return spare
    # The freedom grows in proportion to the record, so a long one's beginnings tell it.
    samples = len(structure.record.t)
    structure = structure.on_beginnings()
    try:
        linear = FilterPass(structure, structure.estimated_indices)
    except Diverged:
        return spare

    def log_variance(innovations: Innovations) -> float:
        """The mean logarithm of the fitted numbers' variances, from the determinant of the information."""
        regression = Regression(structure, structure.estimated_indices, innovations)
        factor = np.asarray(np.linalg.qr(regularised_design(replace(fit, regression=regression)), mode="r"))
        return float(-2 * np.mean(np.log(np.abs(factor.diagonal()) + 1e-300)))

    now = linear.innovations_under(structure.disturbances)
    used, before = now.is_used, log_variance(now)
    changes, rows = [], []
    for k, each in enumerate(structure.disturbances):
        for name in each.fitted if each.is_stochastic else ():
            disturbances = list(structure.disturbances)
            disturbances[k] = replace(each, **{name: getattr(each, name) * (1 + _RELATIVE_STEP)})
            other = linear.innovations_under(disturbances)
            changes.append(log_variance(other) - before)
            # Each value informs through its mean and through its variance.
            means = (other.errors - now.errors)[used] / np.sqrt(now.variances[used])
            rows.append(np.append(means, (other.variances / now.variances - 1)[used] / np.sqrt(2)))
    gradient, design = np.array(changes) / _RELATIVE_STEP, np.array(rows) / _RELATIVE_STEP
    information = design @ design.T + np.eye(len(design)) / _LARGEST_ERROR_IN_E_FOLDINGS**2
    variance = float(gradient @ np.linalg.solve(information, gradient)) * len(structure.record.t) / samples
    return min(spare, max(2 / variance, _LEAST_FREEDOM)) if variance > 0 else spare


def named_outputs(fit: FinalFit) -> tuple[str, ...]:
    """The outputs with the covariance's names, and without the entries of D that are not fitted."""
    dynamics = fit.dynamics
    absent = np.delete(fit.model_set.feedthrough_indices, list(fit.structure.feedthrough_entries))
    zeros = {dynamics.parameters[k - dynamics.coefficient_count]: sympy.S.Zero for k in absent.tolist()}
    return tuple(to_text(output.xreplace(zeros)) for output in dynamics.outputs)


def named_delays(fit: FinalFit) -> tuple[str, ...]:
    """For each input, the covariance's name for its dead time, or "" if that was not fitted."""
    dynamics, delayed = fit.dynamics, fit.structure.delayed_inputs
    symbols = dynamics.parameters[len(dynamics.parameters) - len(dynamics.inputs) :]
    return tuple(symbol.name if j in delayed else "" for j, symbol in enumerate(symbols))


def estimates(fit: FinalFit, joint: Covariance) -> tuple[Estimate, ...]:
    """Each term's coefficient in each equation, with its standard error.

    Where a sum is conserved, one fitted number acts in two equations, and a coefficient may be a sum of them.
    """
    dynamics, size = fit.dynamics, len(joint.values)
    sums: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(size))
    for k, index in enumerate(fit.active_terms):
        direction = dynamics.directions[dynamics.row_of[index]]
        for i in np.flatnonzero(direction).tolist():
            sums[i, int(dynamics.term_of[index])][k] = direction[i]
    return tuple(
        Estimate(
            dynamics.states[i].name,
            _term_text(dynamics, term, fit.p),
            float(weights @ joint.values),
            float(np.sqrt(weights @ joint.matrix @ weights)),
        )
        for (i, term), weights in sorted(sums.items())
    )


def parameter_estimates(fit: FinalFit, joint: Covariance) -> tuple[Estimate, ...]:
    """The fitted numbers that are no coefficients. One that is not determined has an infinite error."""
    undetermined = {name for group in confounded(fit, joint) for name in group}
    found = []
    for k in range(len(fit.active_terms), len(joint.names)):
        error = np.inf if joint.names[k] in undetermined else float(np.sqrt(joint.matrix[k][k]))
        found.append(Estimate("", joint.names[k], joint.values[k], error))
    return tuple(found)


def confounded(fit: FinalFit, joint: Covariance) -> list[list[str]]:
    """Groups of a user's parameters that the data cannot tell apart. A group of one has no visible effect."""
    first, sizes = len(fit.active_terms), parameter_sizes(fit.likeliest)
    if not fit.model_set.is_grey_box or not len(sizes):
        return []
    variances, axes = np.linalg.eigh(np.array(joint.matrix)[first:, first:] / np.outer(sizes, sizes))
    # Large effects may cancel to no more than the error of their own computation.
    design = fit.likeliest.regression.design[:, first:] * sizes
    separate_effects = np.linalg.norm(design, axis=0) @ np.abs(axes)
    cancels = np.linalg.norm(design @ axes, axis=0) < SENSITIVITY_ERROR * separate_effects
    flat_axes = axes[:, (variances > _UNDETERMINED_IN_E_FOLDINGS**2) | cancels]
    are_linked = np.abs(flat_axes @ flat_axes.T) > _LEAST_SHARE_IN_COMBINATION**2
    groups: dict[int, list[str]] = defaultdict(list)
    for k, group in enumerate(connected_components(are_linked, directed=False)[1]):
        if are_linked[k, k]:
            groups[group].append(joint.names[first + k])
    return list(groups.values())


def noise_model(fit: Candidate) -> NoiseModel:
    """The fitted disturbances as the plain values of a report."""
    record = fit.structure.record
    parts = tuple(
        NoisePart(kind, int(each.target), float(each.variance), float(each.rate), float(each.frequency))
        for each in fit.structure.disturbances
        if (kind := type(each).__name__) in SAVED_KINDS
    )
    blur = [0.0] * record.signal_count if record.added_noise is None else record.added_noise.tolist()
    return NoiseModel(parts, tuple(blur), _spare_values(fit) / record.signal_count)


def disturbances_of(noise: NoiseModel) -> tuple[Disturbance, ...]:
    """The reverse of `noise_model`."""
    return tuple(
        SAVED_KINDS[part.kind](part.target, part.variance, part.rate, part.frequency) for part in noise.parts
    )
