"""How many independent residuals stand behind a fit's error bars.

Error bars rest on the noise at the frequencies at which the plant moves. White noise shows its size there
through every sample. Noise with a memory shows it only once in each stretch of that memory, so the error bars
are themselves uncertain, and the fit has absorbed a larger part of that noise.
"""

from dataclasses import replace

import numpy as np

from ..kalman import Diverged, Innovations, Linearisation
from ..refinement import regularised_design
from ..regression import Regression
from ..score import Candidate

# The relative change by which the noise's numbers are differenced.
_DIFFERENCE = 1e-3
# The approximation fails where the record hardly shows the noise at all. Student's distribution has a
# variance from three degrees of freedom on.
_LEAST_FREEDOM = 3.0
# No number of the noise counts as more uncertain than this number of factors of e.
_MOST_E_FOLDINGS = 3.0


def spare_values(fit: Candidate) -> float:
    """The values that were fitted, less the numbers that were fitted to them."""
    return float(max(fit.regression.values - fit.structure.starts.size - len(fit.structure.columns), 1))


def effective_freedom(fit: Candidate) -> float:
    """Satterthwaite's approximation, for the geometric mean of the variances of the fitted numbers.

    With ν degrees of freedom, the logarithm of an estimated variance has the variance 2/ν. Here that comes
    from Fisher's information on the noise's numbers.
    """
    structure, spare = fit.structure, spare_values(fit)
    if not structure.may_have_model_error or not len(structure.columns):
        return spare
    # The freedom grows in proportion to the record, so a long one's beginnings tell it.
    nodes = len(structure.record.t)
    structure = structure.on_beginnings()
    try:
        linear = Linearisation(structure, structure.columns)
    except Diverged:
        return spare

    def log_variance(innovations: Innovations) -> float:
        regression = Regression(structure, structure.columns, innovations)
        factor = np.asarray(np.linalg.qr(regularised_design(replace(fit, regression=regression)), mode="r"))
        return float(-2 * np.mean(np.log(np.abs(factor.diagonal()) + 1e-300)))

    now = linear.under(structure.disturbances)
    used, before = now.is_used, log_variance(now)
    slopes, rows = [], []
    for k, each in enumerate(structure.disturbances):
        for name in each.fitted if each.is_stochastic else ():
            disturbances = list(structure.disturbances)
            disturbances[k] = replace(each, **{name: getattr(each, name) * (1 + _DIFFERENCE)})
            other = linear.under(disturbances)
            slopes.append(log_variance(other) - before)
            # Each value informs through its mean and through its variance.
            means = (other.errors - now.errors)[used] / np.sqrt(now.variances[used])
            rows.append(np.append(means, (other.variances / now.variances - 1)[used] / np.sqrt(2)))
    gradient, design = np.array(slopes) / _DIFFERENCE, np.array(rows) / _DIFFERENCE
    information = design @ design.T + np.eye(len(design)) / _MOST_E_FOLDINGS**2
    variance = float(gradient @ np.linalg.solve(information, gradient)) * len(structure.record.t) / nodes
    return min(spare, max(2 / variance, _LEAST_FREEDOM)) if variance > 0 else spare
