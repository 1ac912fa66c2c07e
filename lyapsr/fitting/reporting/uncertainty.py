"""How well the data determine a fit's numbers: their covariance, and the noise model behind it.

A `FinalFit` has the reported numbers. Its `likeliest` is the maximum-likelihood fit with all disturbances,
from which the error bars come. The vector p holds a coefficient for each term in each equation, and then the
parameters, of which the last are the dead times. `active_terms` are the coefficients in use. D is the matrix
of direct feedthrough in y = x + D u.

The covariance names each fitted number, and writes the model in those names. That lets a saved model draw
other plausible models, for the band of a response or for a region that holds with a given confidence.
"""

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
from ...core.tolerances import SMALLEST_MAGNITUDE
from ...report import Covariance, Estimate, NoiseModel, NoisePart
from ..disturbances import KINDS, Disturbance, SensorNoise, Skew, UnknownInput
from ..experiment import MIN_SHARE_IN_COMBINATION
from ..likelihood import Diverged, FilterPass, Innovations
from ..regression import Regression
from ..score import Candidate
from ..selection import SENSITIVITY_ERROR, FinalFit, covariance_root, parameter_magnitudes, regularised_design
from ..structure import Structure

SAVED_KINDS = {kind.__name__: kind for kind in (SensorNoise, *KINDS, Skew) if kind is not UnknownInput}
"""The kinds of disturbance by their names in a file. An input that was not logged belongs to one record."""

# A number of the noise model moves by this share in a finite difference, far above the filter's own error.
_NOISE_INCREMENT_SHARE = 1e-3
# Student's distribution has a variance from three degrees of freedom on.
_MIN_DEGREES_OF_FREEDOM = 3.0
# No number of the noise model counts as more uncertain than this, or one that has no effect would dominate.
_MAX_NOISE_ERROR_IN_E_FOLDINGS = 3.0


def covariance(fit: FinalFit, *, is_constrained: bool = False) -> Covariance:
    """Return the covariance of a fit's numbers, given its terms and its disturbances.

    Where the reported numbers are not the likeliest, it is widened along the difference, to cover both. A fit
    `is_constrained` if stability has moved its numbers. A free Gauss-Newton update then finds the likeliest.
    """
    likeliest = fit.likeliest
    best = likeliest.regression.solve(fit.active_terms) if is_constrained else likeliest.structure.p
    difference = (fit.p - best)[fit.structure.estimated_indices]
    freedom = _effective_freedom(likeliest)
    matrix = _inverse_information(likeliest, freedom) + np.outer(difference, difference)
    return _with_names(fit.structure, matrix, freedom)


def rival_covariance(rival: Candidate, freedom: float) -> Covariance:
    """Return the covariance of a fit with other terms. It shares the chosen fit's degrees of `freedom`."""
    return _with_names(rival.structure, _inverse_information(rival, freedom), freedom)


def _inverse_information(fit: Candidate, freedom: float) -> Array:
    """Return the inverse of Fisher's information, which is the covariance of maximum-likelihood estimates.

    The likeliest variance of the noise is too small, because the fitted numbers have used up some of the
    values. It is corrected for that, as a sample variance is with n - 1.
    """
    root = covariance_root(regularised_design(fit))
    used_up = fit.regression.value_count - _spare_values(fit)
    return (1 + used_up / freedom) * root @ root.T


def _with_names(structure: Structure, matrix: Array, freedom: float) -> Covariance:
    """Return the covariance `matrix` with a name for each fitted number, and the equations in those names.

    The coefficients are c1, c2, …, and come before the parameters.
    """
    dynamics, terms, indices = structure.dynamics, structure.active_terms, structure.estimated_indices
    parameters = [dynamics.parameters[k - dynamics.coefficient_count].name for k in indices[len(terms) :]]
    taken = [*(symbol.name for symbol in dynamics.variables), *parameters]
    f, names, labels = list(dynamics.known_part), list[str](), []
    for number, index in enumerate(terms, start=1):
        names.append(unused(f"c{number}", [*taken, *names]))
        term = dynamics.terms[dynamics.term_of[index]]
        # A term adds to one state's rate, or to several where it is a flow that conserves a sum.
        for i, weight in enumerate(dynamics.directions[dynamics.row_of[index]]):
            f[i] += decimal(weight) * sympy.Symbol(names[-1]) * term
        state = dynamics.states[dynamics.equation_of[index]]
        labels.append(f"{state.name}': {_term_text(dynamics, index, structure.p)}")
    return Covariance(
        f=tuple(map(to_text, f)),
        names=(*names, *parameters),
        labels=(*labels, *parameters),
        values=tuple(structure.p[indices].tolist()),
        matrix=tuple(map(tuple, matrix.tolist())),
        freedom=freedom,
    )


def _term_text(dynamics: Dynamics, index: int, p: Array) -> str:
    """Write the term of this coefficient as a label, with the fitted values of any parameters in it."""
    return to_text(dynamics.with_numbers([dynamics.terms[dynamics.term_of[index]]], p)[0])


def _spare_values(fit: Candidate) -> float:
    """Return the residuals' degrees of freedom: the measured values, less the numbers fitted to them."""
    fitted_numbers = fit.structure.initial_states.size + len(fit.structure.estimated_indices)
    return float(max(fit.regression.value_count - fitted_numbers, 1))


def _effective_freedom(fit: Candidate) -> float:
    """How many independent residuals stand behind the error bars, by Satterthwaite's approximation.

    White noise shows its variance in every sample. Noise with a memory shows it only once in each stretch of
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
        filter_pass = FilterPass(structure, structure.estimated_indices)
    except Diverged:
        return spare

    def log_variance(innovations: Innovations) -> float:
        """The mean logarithm of the fitted numbers' variances, from the determinant of the information."""
        regression = Regression(structure, structure.estimated_indices, innovations)
        factor = np.asarray(np.linalg.qr(regularised_design(replace(fit, regression=regression)), mode="r"))
        return float(-2 * np.mean(np.log(np.abs(factor.diagonal()) + SMALLEST_MAGNITUDE)))

    now = filter_pass.innovations_under(structure.disturbances)
    used, before = now.is_used, log_variance(now)
    # Each number of the noise model is moved a little, to see what it does to the error bars and the fit.
    changes, sensitivities = [], []
    for k, each in enumerate(structure.disturbances):
        for name in each.fitted if each.is_stochastic else ():
            disturbances = list(structure.disturbances)
            disturbances[k] = replace(each, **{name: getattr(each, name) * (1 + _NOISE_INCREMENT_SHARE)})
            other = filter_pass.innovations_under(disturbances)
            changes.append(log_variance(other) - before)
            # Each value informs through its mean and through its variance.
            of_means = (other.errors - now.errors)[used] / np.sqrt(now.variances[used])
            of_variances = (other.variances / now.variances - 1)[used] / np.sqrt(2)
            sensitivities.append(np.append(of_means, of_variances))
    gradient = np.array(changes) / _NOISE_INCREMENT_SHARE
    design = np.array(sensitivities) / _NOISE_INCREMENT_SHARE
    information = design @ design.T + np.eye(len(design)) / _MAX_NOISE_ERROR_IN_E_FOLDINGS**2
    variance = float(gradient @ np.linalg.solve(information, gradient)) * len(structure.record.t) / samples
    return min(spare, max(2 / variance, _MIN_DEGREES_OF_FREEDOM)) if variance > 0 else spare


def named_outputs(fit: FinalFit) -> tuple[str, ...]:
    """Write the outputs in the covariance's names, without the entries of D that are not fitted."""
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
    """Return each term's coefficient in each equation with its standard error, for the report's table.

    Where a sum is conserved, one fitted number acts in two equations, and a coefficient may be a sum of them.
    """
    dynamics, number_count = fit.dynamics, len(joint.values)
    # For each state and term: the weights with which the fitted numbers add up to its coefficient.
    sums: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(number_count))
    for k, index in enumerate(fit.active_terms):
        direction = dynamics.directions[dynamics.row_of[index]]
        for i in np.flatnonzero(direction).tolist():
            sums[i, int(dynamics.term_of[index])][k] = direction[i]
    return tuple(
        Estimate(
            dynamics.states[i].name,
            _term_text(dynamics, term, fit.p),
            float(combination @ joint.values),
            float(np.sqrt(combination @ joint.matrix @ combination)),
        )
        for (i, term), combination in sorted(sums.items())
    )


def parameter_estimates(fit: FinalFit, joint: Covariance) -> tuple[Estimate, ...]:
    """Return the fitted parameters for the report. One that is not determined has an infinite error."""
    undetermined = {name for group in confounded(fit, joint) for name in group}
    found = []
    for k in range(len(fit.active_terms), len(joint.names)):
        error = np.inf if joint.names[k] in undetermined else float(np.sqrt(joint.matrix[k][k]))
        found.append(Estimate("", joint.names[k], joint.values[k], error))
    return tuple(found)


def confounded(fit: FinalFit, joint: Covariance) -> list[list[str]]:
    """Return the groups of a user's parameters that the data cannot tell apart, for a warning.

    A parameter that is alone in its group has no visible effect. A combination of parameters is not
    determined if its standard error exceeds their natural magnitude, which is usually their own value.
    """
    first, magnitudes = len(fit.active_terms), parameter_magnitudes(fit.likeliest)
    if not fit.model_set.is_grey_box or not len(magnitudes):
        return []
    relative_covariance = np.array(joint.matrix)[first:, first:] / np.outer(magnitudes, magnitudes)
    variances, axes = np.linalg.eigh(relative_covariance)
    # Large effects may cancel to no more than the error of their own computation.
    design = fit.likeliest.regression.design[:, first:] * magnitudes
    separate_effects = np.linalg.norm(design, axis=0) @ np.abs(axes)
    cancels = np.linalg.norm(design @ axes, axis=0) < SENSITIVITY_ERROR * separate_effects
    flat_axes = axes[:, (variances > 1) | cancels]
    # Two parameters are linked if both have a part in the combinations that are not determined. Each entry is
    # a product of two parts, hence the square.
    are_linked = np.abs(flat_axes @ flat_axes.T) > MIN_SHARE_IN_COMBINATION**2
    groups: dict[int, list[str]] = defaultdict(list)
    for k, group in enumerate(connected_components(are_linked, directed=False)[1]):
        if are_linked[k, k]:
            groups[group].append(joint.names[first + k])
    return list(groups.values())


def noise_model(fit: Candidate) -> NoiseModel:
    """Return the fitted disturbances as plain values, which are saved for tests on other records."""
    record = fit.structure.record
    parts = tuple(
        NoisePart(kind, int(each.target), float(each.variance), float(each.rate), float(each.frequency))
        for each in fit.structure.disturbances
        if (kind := type(each).__name__) in SAVED_KINDS
    )
    added_noise = [0.0] * record.signal_count if record.added_noise is None else record.added_noise.tolist()
    return NoiseModel(parts, tuple(added_noise), _spare_values(fit) / record.signal_count)


def disturbances_of(noise: NoiseModel) -> tuple[Disturbance, ...]:
    """Rebuild the disturbances that `noise_model` has saved, so that a filter can run on another record."""
    return tuple(
        SAVED_KINDS[part.kind](part.target, part.variance, part.rate, part.frequency) for part in noise.parts
    )
