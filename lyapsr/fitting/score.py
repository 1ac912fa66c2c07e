"""The one score by which structures are compared: -2 log of the posterior probability, up to a constant.

    score = weight × (misfit + cost of the disturbances and outliers) + cost of the plant

The misfit is -2 log-likelihood, and each cost is -2 log of a prior probability. The integrals over the fitted
numbers are Laplace's approximation. The lower score wins. The weight is below 1 for a long record, in which
every small error of the equations would otherwise be significant.

A structure is a choice of terms and disturbances from a model set, and p is the vector of its numbers. It
`may_have_model_error` if it has a disturbance, such as process noise, that a missing term would also cause. A
record `uses_output_error` if it is fitted by plain simulations, and its `frequency` is in radians per unit of
time. A term's strength is how much it varies over the data, as a multiple of the rate that was observed.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from ..core.checks import Array
from ..core.dynamics import Support, VectorField
from ..core.tolerances import ROUNDING_ERROR
from .prior import SIGNIFICANCE_COST
from .record import VISIBLE_SHARE, Record
from .regression import Regression
from .specification import SearchTask
from .structure import Structure

RIVAL_SCORE_GAP = SIGNIFICANCE_COST
"""Scores within this of each other are within odds of 20 to 1, and the data do not tell them apart."""

NEGLIGIBLE_GAIN = 0.2
"""A gain in the score that no choice depends on."""

TYPICAL_TERM_COST = 10.0
"""About what the prior and Occam's factor charge for one term. A hidden state costs as much."""

DECISIVE_GAIN = 4 * TYPICAL_TERM_COST
"""A difference in the score that a few more terms or disturbances would not make up."""

MAX_CONTENDERS = 3
"""Where options have been ranked by a forecast or an earlier score, this number of them is followed up."""

# The cost of each pair of nonlinear terms where the equations may be in error, since any term can patch that.
_NONLINEAR_PAIR_COST = 3.0
# The cost of a parameter that a model set brings with it, such as the pole of a hidden lag.
_BUILT_IN_PARAMETER_COST = 3.0
# The cost of having a dead time, before that of its length.
_DELAY_COST = 4.0
# Occam's factor is log(this + information), so that a number which the data cannot see is not free.
_MIN_INFORMATION = 3.0
# A term with more than this strength must be cancelled by others, which real plants seldom arrange.
_MAX_PLAUSIBLE_STRENGTH = 3.0
# Each factor of e beyond that strength has this cost.
_CANCELLATION_COST = 4.0
# The frequency of a nonlinear mode may change by this share as it dies down.
_FREQUENCY_CHANGE_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Candidate:
    """A structure whose numbers have been fitted."""

    structure: Structure
    misfit: float  # -2 log-likelihood
    regression: Regression  # the fit, linearised about these numbers
    states: Array  # (samples, states): as the filter predicts them
    errors: Array  # (samples, signals): the prediction errors
    variances: Array  # (samples, signals): the variances that the model expects of those errors

    @cached_property
    def score(self) -> float:
        """The number by which the search ranks it. Lower is better."""
        return score(self.misfit, self.regression, self.structure.p, self.structure.active_terms)

    @cached_property
    def room_to_gain(self) -> float:
        """How much lower the score could be, if better equations left nothing but the white noise.

        More states are only worth trying if this would pay for them.
        """
        structure, record = self.structure, self.structure.record
        if not structure.may_have_model_error:
            return 0.0
        excess = np.log(self.variances / structure.white_variances).sum(where=structure.is_used)
        costs = sum(each.cost(record) for each in structure.disturbances if each.may_be_model_error)
        return float(likelihood_weight(record) * (excess + costs))

    @cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues of ∂f/∂x at the mean of the states and inputs. An infinite slope counts as 0."""
        structure = self.structure
        x, u = self.states.mean(axis=0)[:, None], structure.record.u_mean[:, None]
        field = VectorField(structure.dynamics, structure.p)
        with np.errstate(all="ignore"):
            slopes = field.with_modes(x, u, field.modes_by_sign(x)).df_dx[:, :, 0]
        return np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))

    @property
    def has_integrator(self) -> bool:
        """Whether a pole is zero, up to rounding."""
        return bool(np.abs(self.poles).min() < ROUNDING_ERROR * self.structure.record.frequency)

    @cached_property
    def has_aliased_mode(self) -> bool:
        """Whether a mode lies above the Nyquist frequency, where it mimics a slower one."""
        record = self.structure.record
        # A fit only strays that far where the motion is already fast: more than one radian in each step.
        is_coarse = record.frequency * record.step > 1
        return bool(is_coarse and self.poles.imag.max() * record.step > np.pi)

    @cached_property
    def has_unresolved_modes(self) -> bool:
        """Whether two modes, or a mode and a hum, are so close that they may mimic one nonlinear mode."""
        structure, record = self.structure, self.structure.record
        hums = [each.frequency for each in structure.disturbances if each.frequency]
        if record.is_driven:
            # An input tells a mode from a hum, since only the mode answers it.
            hums = []
        max_oscillations = structure.model_set.state_count // 2 + len(hums)
        if max_oscillations < 2:
            # There is no pair, so the poles need not be computed.
            return False
        pairs = itertools.product(hums, self.poles.imag[self.poles.imag > 0])
        is_near_a_hum = any(abs(hum - mode) < _FREQUENCY_CHANGE_SHARE * mode for hum, mode in pairs)
        return is_near_a_hum or are_unresolved(self.poles, record)

    @property
    def relative_errors(self) -> Array:
        """The root mean square of each signal's prediction errors, over half of its range."""
        used = self.structure.is_used
        return np.sqrt((self.errors**2 * used).sum(axis=0) / used.sum(axis=0)) / self.structure.record.y_scale


def are_unresolved(poles: np.ndarray, record: Record) -> bool:
    """True if two modes are too close to show a beat before the record ends or they die down."""
    # This is Rayleigh's criterion.
    resolution = 2 * np.pi / record.duration
    pairs = itertools.combinations(poles[poles.imag > 0], 2)
    return any(abs(a.imag - b.imag) < max(resolution, abs(a.real + b.real)) for a, b in pairs)


def is_better(candidate: Candidate, other: Candidate | None) -> bool:
    """True if there is no other, or the candidate beats it by more than the fits' convergence explains."""
    return other is None or candidate.score < other.score - 2 * NEGLIGIBLE_GAIN


def has_zero_prior(candidate: Candidate, task: SearchTask) -> bool:
    """True for a model that must not win, however well it fits.

    Its score stays finite all the same, because the search may pass through it on the way to one that may.
    """
    structure, model_set = candidate.structure, candidate.structure.model_set
    if not model_set.is_grey_box:
        if candidate.has_aliased_mode:
            return True
        # Two close modes would only be patching an error of the equations, unless the user asked for them.
        if task.spec.order is None and structure.may_have_model_error and candidate.has_unresolved_modes:
            return True
    if model_set.is_empirical[list(structure.active_terms)].sum() > task.max_empirical_terms:
        return True
    return len(structure.active_terms) > task.term_limit(structure)


def score(misfit: float, regression: Regression, p: Array, active_terms: Support) -> float:
    """Return the score of the regression's structure, if it had these terms, this p and this misfit.

    The search passes other terms than the structure's own, to forecast their score without a fit.
    """
    structure = regression.structure
    record = structure.record
    disturbances = sum(each.cost(record) for each in structure.disturbances)
    # Samples that were cut off as a push or as braking have a cost too, so that all scores are of one record.
    of_the_data = misfit + disturbances + _outlier_cost(structure) + record.left_out_cost
    of_the_plant = _plant_cost(regression, p, active_terms)
    return float(likelihood_weight(record) * of_the_data + of_the_plant + _offset_cost(structure))


def likelihood_weight(record: Record) -> float:
    """Return the factor by which a long record counts for no more than `max_effective_samples`."""
    return min(1.0, record.max_effective_samples / record.total_samples)


def _plant_cost(regression: Regression, p: Array, active_terms: Support) -> float:
    """Return -2 log of the prior probability of the equations, and of Occam's factors of their numbers."""
    structure = regression.structure
    model_set, record = structure.model_set, structure.record
    strengths = model_set.strengths(p)
    excess_strengths = np.maximum(1, strengths / _MAX_PLAUSIBLE_STRENGTH)
    hidden_states = max(model_set.state_count - record.signal_count, 0)
    nonlinear_count = int(np.sum(~model_set.is_linear[list(active_terms)]))
    # The record lists the ways in which its inputs may behave between samples, the likeliest first.
    has_unlikely_hold = structure.hold != record.holds[0]
    # Where the likelihood of many runs is discounted, so is the cost of their many initial states.
    initial_state_weight = max(likelihood_weight(record), 1 / len(structure.initial_states))
    return float(
        model_set.prior.cost(active_terms)
        + (model_set.law_prior.cost(active_terms, strengths) if model_set.is_default else 0.0)
        + occam_factors(regression.information(active_terms), record).sum()
        + initial_state_weight * occam_factors(regression.initial_state_information, record).sum()
        + _CANCELLATION_COST * np.log(excess_strengths).sum()
        + TYPICAL_TERM_COST * model_set.numbers_read_off  # from the data without a fit, such as a centre
        + TYPICAL_TERM_COST * hidden_states
        + _BUILT_IN_PARAMETER_COST * len(model_set.acting_parameters(active_terms=()))
        + nonlinearity_cost(structure, nonlinear_count)
        + _dead_time_cost(structure)
        + SIGNIFICANCE_COST * len(structure.feedthrough_entries)
        + SIGNIFICANCE_COST * has_unlikely_hold
    )


def nonlinearity_cost(structure: Structure, term_count: int) -> float:
    """Return the cost of having this number of nonlinear terms, on top of each one's own.

    Most plants look linear over the range of a record, so the first one costs extra unless the user gave a
    library. Where the equations may be in error, any further term can patch that a little, so each costs more
    than the last.
    """
    cost = SIGNIFICANCE_COST if term_count and structure.model_set.is_default else 0.0
    if structure.may_have_model_error or structure.record.uses_output_error:
        pairs = term_count * (term_count - 1) / 2
        cost += _NONLINEAR_PAIR_COST * pairs
    return cost


def _dead_time_cost(structure: Structure) -> float:
    """Return the cost of the fitted dead times.

    Beyond its natural magnitude, a dead time's prior density falls in proportion to its length.
    """
    indices = structure.dynamics.delay_indices[list(structure.delayed_inputs)]
    if not len(indices):
        return 0.0
    lengths = structure.p[indices] / structure.model_set.natural_magnitudes(structure.p)[indices]
    return float(np.sum(_DELAY_COST + 2 * np.log1p(lengths)))


def occam_factors(information: Array, record: Record) -> Array:
    """Return the cost of each fitted number, from the eigenvalues of Fisher's information.

    The more sharply the data fix a number, the smaller the share of its prior range that fits.
    """
    return np.log(_MIN_INFORMATION + likelihood_weight(record) * information)


def _offset_cost(structure: Structure) -> float:
    """Return Occam's factors of the runs' offsets, in a fit by output error.

    The misfit holds them already, but there it is discounted heavily, because a simulation's errors are
    correlated. The offsets are independent, and without their full cost they would replace the constant term.
    """
    record = structure.record
    if not record.uses_output_error:
        return 0.0
    # Each run's offset is taken to be fixed to within what a plot would show.
    visible = VISIBLE_SHARE * record.y_scale
    variance_ratios = [each.variance / visible[each.target] ** 2 for each in structure.offsets]
    return len(record.runs) * float(np.log1p(variance_ratios).sum())


def _outlier_cost(structure: Structure) -> float:
    """Return the cost of the outliers: of having any, of which values they are, and of where they lie.

    Each value is an outlier with one and the same probability, and then lies anywhere in its signal's range.
    """
    if not structure.outliers:
        return 0.0
    record, count = structure.record, len(structure.outliers)
    value_count = int((record.reading_counts > 0).sum())
    probability = count / value_count
    which = -2 * (xlogy(count, probability) + xlogy(value_count - count, 1 - probability))
    # The misfit leaves out the 2π of each Gaussian value, so this does too.
    where = structure.is_outlier.sum(axis=0) @ np.log(np.ptp(record.y, axis=0) ** 2 / (2 * np.pi))
    return float(SIGNIFICANCE_COST + which + where)
