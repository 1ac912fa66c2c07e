"""The moves that keep the states, but write the library in another way.

`recentre` takes powers of the deviations from the equilibrium. Those suit a spring with an offset, whereas
powers of the states themselves suit mass action. `conserve` takes flows between the states, where a weighted
sum of the signals stays constant. A state's scale is half of its range.

`spec.frame(order)` is the equations with that number of states for each signal, and no library yet.
`inheriting` gives a new structure what the best one has learned of the sensors and the inputs' hold.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy
from scipy.linalg import qr

from ...core.checks import Array
from ...core.decimals import NUMERICAL_FLOOR, decimal, rounded
from ...core.library import polynomial
from ..default_library import MAX_VARIABLES_FOR_CUBIC_PRODUCTS
from ..model_sets import empty_model_set, first_structure, inheriting, with_library, with_sensor_limits
from ..record import Record
from ..score import Candidate
from ..settling import settling
from ..specification import Task
from ..structure import ModelSet, Structure

# Farther from zero than this, plain powers are too alike over the data to be told apart.
_FAR_FROM_ZERO_IN_SCALES = 10.0
# A centre that is nearer to zero than this is taken as zero.
_NEGLIGIBLE_CENTRE_IN_SCALES = 0.05
# A centre that is not fitted is rounded to this number of decimal places below its state's scale.
_CENTRE_DIGITS = 3

# A sum is constant if its variance is below this multiple of that of its noise, which is only estimated.
_MAX_VARIANCE_RATIO = 1.5
# Simpler weights are taken unless they raise -2 log-likelihood by more than this: one time in a thousand.
_MAX_MISFIT_OF_SIMPLER_WEIGHTS = 11.0
# Stoichiometric weights are whole numbers up to this.
_MAX_WHOLE_WEIGHT = 6
# More states have too many flows between them.
_MAX_STATES_FOR_FLOWS = 6


def first_centre(empty: ModelSet, record: Record) -> Array | None:
    """Return a centre for the library's powers if some state stays far from zero, and otherwise None."""
    distances = np.abs(empty.points[:, : len(empty.scale)]).min(axis=0)
    if np.all(distances <= _FAR_FROM_ZERO_IN_SCALES * empty.scale):
        return None
    return _centre(empty, record)


def recentre(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose the default library about the equilibrium of a free response, which is then fitted too.

    That may help if the best model has nonlinear terms that are no law, or a centre that was only read off.
    """
    structure, spec = best.structure, task.spec
    model_set, record = structure.model_set, structure.record
    if record.is_driven or spec.library or model_set.is_grey_box:
        return
    frame = spec.frame(model_set.order)
    if model_set.dynamics.flows is not None or model_set.dynamics.states != frame.states:
        # Flows and modes have no centre.
        return
    suggested_laws = set(model_set.laws) - set(model_set.speculative)
    if set(structure.nonlinear_terms) <= suggested_laws and not model_set.numbers_read_off:
        return
    empty = empty_model_set(frame, record, best.states, model_set.equilibrium)
    centre = _centre(empty, record)
    if centre.any() and task.is_first_time(("centre", model_set.order, record)):
        centred = with_library(empty, record, spec, centre, fit_centre=model_set.equilibrium is None)
        yield inheriting(first_structure(centred, record, spec, structure.starts), structure)


def rounded_centre(state: Array, scale: Array) -> Array:
    """Round a centre to a few digits of each state's scale, and to zero where it is near zero."""
    decimals = (_CENTRE_DIGITS - np.floor(np.log10(scale))).astype(int).tolist()
    short = [round(value, digits) for value, digits in zip(state.tolist(), decimals, strict=True)]
    return np.where(np.abs(state) > _NEGLIGIBLE_CENTRE_IN_SCALES * scale, short, 0.0)


def _centre(empty: ModelSet, record: Record) -> Array:
    """Return the given equilibrium, or else the state in which the signals end and their rates are zero."""
    if empty.equilibrium is not None:
        return empty.equilibrium
    final = settling(record).final_state
    return rounded_centre(np.pad(final, (0, len(empty.scale) - len(final))), empty.scale)


def conserve(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose a model in which each term moves an amount between states, and so conserves the sums."""
    model_set, record, spec = best.structure.model_set, best.structure.record, task.spec
    if model_set.order > 1 or model_set.is_grey_box:
        return
    # Two signals that have only begun to move lie on some line in any case.
    has_moved = settling(record).has_died_down or len(record.runs) > 1 or record.is_driven
    if not has_moved or not task.is_first_time(("flows", record)):
        return
    # A printed coefficient is then a sum of several flows, of which only the signs can be bounded.
    bounds_a_size = any(np.isfinite(end) and end != 0 for ends in spec.bounds.values() for end in ends)
    if bounds_a_size or (sums := _conserved_sums(record)) is None:
        return
    directions = _flows(sums)
    learned = tuple((directions != 0).argmax(axis=1).tolist())
    frame = replace(with_sensor_limits(spec.frame(1), record), flows=directions, learned=learned)
    if len(frame.states) > MAX_VARIABLES_FOR_CUBIC_PRODUCTS:
        spec = replace(spec, library=spec.library or polynomial(2))
    balanced = with_library(
        empty_model_set(frame, record, record.smooth, model_set.equilibrium), record, spec
    )
    first = first_structure(balanced, record, spec, best.structure.starts, best.structure.delays)
    # Some flows are sums of others, and with all of them the first fit would have no single answer.
    independent = qr(directions.T, pivoting=True)[2][: len(frame.states) - len(sums)]
    active_terms = tuple(k for k in first.active_terms if balanced.dynamics.row_of[k] in independent)
    yield inheriting(first.but(active_terms=active_terms), best.structure)


def _conserved_sums(record: Record) -> Array | None:
    """Return `(sums, signals)` weights with which the signals add up to a constant in each run, or None.

    Total least squares finds them. Two signals that merely decay at one rate have a constant difference too,
    so there must be a sum without negative weights, as a balance of mass or energy is.
    """
    readings = record.count.min(axis=1)
    is_complete = readings > 0
    if not 2 <= record.signals <= _MAX_STATES_FOR_FLOWS or is_complete.sum() < 10 * record.signals:
        return None
    noise = np.maximum(record.noise, NUMERICAL_FLOOR * record.y_scale)
    parts = []
    for run in record.runs:
        if len(rows := run[is_complete[run]]):
            mean = np.average(record.y[rows], axis=0, weights=readings[rows])
            parts.append((record.y[rows] - mean) * np.sqrt(readings[rows, None]))
    variations = np.vstack(parts)
    _, deviations, axes = np.linalg.svd(variations / noise / np.sqrt(len(variations)), full_matrices=False)
    basis = axes[deviations**2 < _MAX_VARIANCE_RATIO]
    if not 0 < len(basis) < record.signals:
        return None

    def misfit(weights: Array) -> float:
        """Return -2 log-likelihood, up to a constant, of the claim that this sum varies only by noise."""
        variance_ratio = np.mean((variations @ weights) ** 2) / np.sum((weights * noise) ** 2)
        # A sum that varies far less than its noise is no better for it.
        return float(len(variations) * np.log(variance_ratio + 1e-2))

    def simplest(weights: Array) -> Array:
        """Return the shortest rounding of the weights that the data cannot tell from them."""
        acceptable = misfit(weights) + _MAX_MISFIT_OF_SIMPLER_WEIGHTS
        return next(each for each in _roundings(weights, record.y_scale) if misfit(each) < acceptable)

    # In reduced echelon form, each sum has as few signals as it can.
    pivots = qr(basis, pivoting=True)[2][: len(basis)]
    sums = np.array([simplest(row) for row in np.linalg.solve(basis[:, pivots], basis) / noise])
    for signs in itertools.product((1, 0, -1), repeat=len(sums)):
        combined = np.array(signs) @ sums
        if combined.min() >= 0 and (combined > 0).sum() > 1:
            return sums
    return None


def _roundings(weights: Array, scale: Array) -> Iterator[Array]:
    """Yield the weights as small whole numbers, then with ever more digits, and at last as they are."""
    relative = weights / weights[np.abs(weights).argmax()]
    for largest in range(1, _MAX_WHOLE_WEIGHT + 1):
        yield np.round(relative * largest)
    # A signal whose part in the sum is below the last digit is left out.
    shares = np.abs(weights) * scale / (np.abs(weights) * scale).max()
    for digits in range(1, 16):
        yield np.array([rounded(weight, digits) for weight in relative]) * (shares > 10.0**-digits)
    yield relative


def _flows(sums: Array) -> Array:
    """Return `(flows, states)`: the changes of as few states as possible that keep all sums.

    They are the elementary vectors of the null space. For one sum, each moves an amount between two states.
    Their entries are exact decimals, so that the printed equations conserve the sums exactly.
    """
    matrix, found = sympy.Matrix(sums.tolist()).applyfunc(decimal), []
    for length in range(1, len(sums) + 2):
        for subset in itertools.combinations(range(sums.shape[1]), length):
            null = matrix[:, list(subset)].nullspace()
            if len(null) == 1 and all(null[0]):
                whole = null[0] * sympy.ilcm(1, *(entry.q for entry in null[0]))
                digits = len(str(max(abs(whole))))
                flow = np.zeros(sums.shape[1])
                flow[list(subset)] = list(whole / 10 ** (digits - 1))
                found.append(flow)
    return np.array(found)
