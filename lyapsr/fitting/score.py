"""The one score by which structures are compared: -2 log of the posterior probability, up to a constant.

    score = weight × (misfit + what the disturbances and outliers cost) + what the plant costs

The integrals over the fitted numbers are Laplace's approximation. The lower score wins.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from ..core.checks import Array
from ..core.dynamics import Support
from ..core.vector_field import VectorField
from .record import VISIBLE_SHARE, Record
from .regression import Regression
from .structure import Structure

RIVAL_MARGIN = 6.0
"""Scores within this of each other are within odds of 20 to 1, and the data do not tell them apart."""

NEGLIGIBLE_GAIN = 0.2
"""A gain in the score that no choice depends on."""

TYPICAL_TERM_COST = 10.0
"""About what the prior and the Occam factor charge for one term."""

# Each cost is -2 log of the prior odds of having:
_STATE_COST = 10.0  # a hidden state
_NONLINEAR_COST = 6.0  # any nonlinear term
_PATCH_COST = 3.0  # a pair of nonlinear terms, where the equations may be in error
_CONSTANT_COST = 3.0  # a constant that a form brings with it
_DELAY_COST = 4.0  # a dead time
_HOLD_COST = 6.0  # a hold other than the likeliest
_FEEDTHROUGH_COST = 6.0  # an input in an output
_OUTLIER_COST = 6.0  # any outlier
# An Occam factor is log(this + information), so that a number which the data cannot see is not free.
_LEAST_INFORMATION = 3.0
# A term that varies by more than this multiple of the observed rates must be cancelled by others. Each
# factor of e beyond it has this cost.
_PLAUSIBLE_STRENGTH = 3.0
_CANCELLATION_COST = 4.0
# The frequency of a nonlinear mode may change by this share as it dies down.
_HUM_APART = 0.2


@dataclass(frozen=True, eq=False)
class Candidate:
    """A structure whose numbers have been fitted."""

    structure: Structure
    misfit: float  # -2 log-likelihood
    regression: Regression  # about these numbers
    states: Array  # (nodes, states): as the filter predicts them
    errors: Array  # (nodes, signals): the prediction errors
    variances: Array  # and those that the model expects of them

    @cached_property
    def score(self) -> float:
        return score(self.misfit, self.regression, self.structure.p, self.structure.active_terms)

    @cached_property
    def room_to_gain(self) -> float:
        """How much lower the score could be, if better equations left nothing but the white noise."""
        structure = self.structure
        record = structure.record
        excess = np.log(self.variances / structure.white_variances).sum(where=structure.is_used)
        costs = sum(each.cost(record) for each in structure.disturbances if each.may_be_model_error)
        return float(likelihood_weight(record) * (excess + costs)) if structure.may_have_model_error else 0.0

    @cached_property
    def poles(self) -> np.ndarray:
        """Of the equations' linearisation at the mean of the states and inputs."""
        structure = self.structure
        x, u = self.states.mean(axis=0)[:, None], structure.record.u_mean[:, None]
        field = VectorField(structure.dynamics, structure.p)
        with np.errstate(all="ignore"):
            slopes = field.with_modes(x, u, field.sides(x)).by_x[:, :, 0]
        return np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))

    @property
    def has_integrator(self) -> bool:
        """Whether a pole is zero, up to rounding."""
        return bool(np.abs(self.poles).min() < 1e-9 * self.structure.record.frequency)

    @cached_property
    def has_aliased_mode(self) -> bool:
        """Whether a mode lies above the Nyquist frequency, where it mimics a slower one."""
        record = self.structure.record
        # A fit only strays that far where the motion is already fast for the samples.
        is_coarse = record.frequency * record.step > 1
        return bool(is_coarse and self.poles.imag.max() * record.step > np.pi)

    @cached_property
    def has_unresolved_modes(self) -> bool:
        """Whether two modes, or a mode and a hum, are so close that they may mimic one nonlinear mode."""
        record = self.structure.record
        # An input tells a mode from a hum, since only the mode answers it.
        hums = [
            each.frequency for each in self.structure.disturbances if each.frequency and not record.is_driven
        ]
        if len(self.structure.model_set.scale) + 2 * len(hums) < 4:
            return False
        pairs = itertools.product(hums, self.poles.imag[self.poles.imag > 0])
        is_near_a_hum = any(abs(hum - mode) < _HUM_APART * mode for hum, mode in pairs)
        return is_near_a_hum or are_unresolved(self.poles, record)

    @property
    def relative_errors(self) -> Array:
        """The root mean square of each signal's prediction errors, over its scale."""
        used = self.structure.is_used
        return np.sqrt((self.errors**2 * used).sum(axis=0) / used.sum(axis=0)) / self.structure.record.y_scale


def are_unresolved(poles: np.ndarray, record: Record) -> bool:
    """Whether two modes are too close for the record to show a beat (Rayleigh's criterion)."""
    least_gap = 2 * np.pi / record.duration
    pairs = itertools.combinations(poles[poles.imag > 0], 2)
    return any(abs(a.imag - b.imag) < max(least_gap, abs(a.real + b.real)) for a, b in pairs)


def is_better(candidate: Candidate, other: Candidate | None) -> bool:
    """The only comparison of two structures. A gain that is a matter of convergence does not count."""
    return other is None or candidate.score < other.score - 2 * NEGLIGIBLE_GAIN


def score(misfit: float, regression: Regression, p: Array, active_terms: Support) -> float:
    """For the regression's structure with these terms and numbers. A forecast `misfit` gives a forecast."""
    structure = regression.structure
    record = structure.record
    weight = likelihood_weight(record)
    disturbances = sum(each.cost(record) for each in structure.disturbances)
    evidence = misfit + disturbances + outlier_cost(structure) + record.left_out_cost
    return float(weight * evidence + _plant_cost(regression, p, active_terms) + _offset_cost(structure))


def _offset_cost(structure: Structure) -> float:
    """The runs' offsets are independent, however little a simulation's other errors count for.

    Without this cost, large offsets would stand in for the constant term.
    """
    record = structure.record
    offsets = structure.offsets if record.uses_output_error else []
    sizes = [each.variance / (VISIBLE_SHARE * record.y_scale[each.target]) ** 2 for each in offsets]
    return len(record.runs) * float(np.log1p(sizes).sum())


def _plant_cost(regression: Regression, p: Array, active_terms: Support) -> float:
    """-2 log of the prior probability of the equations, and of the Occam factors of their numbers."""
    structure = regression.structure
    model_set, record = structure.model_set, structure.record
    strengths = model_set.strengths(p)
    excess = np.maximum(1, strengths / _PLAUSIBLE_STRENGTH)
    # Where the evidence of many runs is discounted, so is the cost of their many first states.
    start_weight = max(likelihood_weight(record), 1 / len(structure.starts))
    return float(
        model_set.prior.cost(active_terms)
        + (model_set.law_prior.cost(active_terms, strengths) if model_set.is_default else 0.0)
        + occam_factors(regression.information(active_terms), record).sum()
        + start_weight * occam_factors(regression.start_information, record).sum()
        + _CANCELLATION_COST * np.log(excess).sum()
        + TYPICAL_TERM_COST * model_set.numbers_read_off
        + _STATE_COST * max(len(model_set.scale) - record.signals, 0)
        + _CONSTANT_COST * len(model_set.acting_parameters(()))
        + nonlinearity_cost(structure, int(np.sum(~model_set.is_linear[list(active_terms)])))
        + _dead_time_cost(structure)
        + _FEEDTHROUGH_COST * len(structure.feedthrough_entries)
        + _HOLD_COST * (structure.hold != record.holds[0])
    )


def nonlinearity_cost(structure: Structure, terms: int) -> float:
    """Of this number of nonlinear terms, on top of each one's own.

    Most plants look linear over the range of a record, unless the user expects otherwise. And where the
    equations may be in error, any further term can patch that a little, so each costs more than the last.
    """
    patches = (
        terms * (terms - 1) / 2
        if structure.may_have_model_error or structure.record.uses_output_error
        else 0.0
    )
    return _NONLINEAR_COST * (terms > 0 and structure.model_set.is_default) + _PATCH_COST * patches


def _dead_time_cost(structure: Structure) -> float:
    """Beyond its natural size, a dead time's prior density falls in proportion to its length."""
    columns = structure.dynamics.delay_columns[list(structure.delayed)]
    if not len(columns):
        return 0.0
    lengths = structure.p[columns] / structure.model_set.natural_sizes(structure.p)[columns]
    return float(np.sum(_DELAY_COST + 2 * np.log1p(lengths)))


def likelihood_weight(record: Record) -> float:
    return min(1.0, record.max_effective_samples / record.total_samples)


def occam_factors(information: Array, record: Record) -> Array:
    """The more sharply the data fix a number, the smaller the share of its prior range that fits."""
    return np.log(_LEAST_INFORMATION + likelihood_weight(record) * information)


def outlier_cost(structure: Structure) -> float:
    """Each value is an outlier with one probability, and an outlier lies anywhere in its signal's range."""
    if not structure.outliers:
        return 0.0
    record, count = structure.record, len(structure.outliers)
    values = int((record.count > 0).sum())
    which = -2 * (xlogy(count, count / values) + xlogy(values - count, 1 - count / values))
    # The misfit leaves out the 2π of each Gaussian value, so this does too.
    where = structure.is_outlier.sum(axis=0) @ np.log(np.ptp(record.y, axis=0) ** 2 / (2 * np.pi))
    return float(_OUTLIER_COST + which + where)
