"""The move to powers of the deviations from the equilibrium.

Powers of the states themselves suit mass action, and powers of the deviations suit a spring with an offset.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy
from scipy.linalg import qr

from ...core.checks import Array
from ...core.decimals import decimal, rounded
from ...core.library import polynomial
from ..model_sets import clipped, empty_model_set, first_structure, inheriting, with_library
from ..record import Record
from ..score import Candidate
from ..settling import settling
from ..specification import Task
from ..structure import ModelSet, Structure

# In the states' scales. Farther from zero than the first, plain powers are too alike over the data to be told
# apart. Within the second, a centre is as good as zero.
_FAR_FROM_ZERO = 10.0
_NEAR_ZERO = 0.05
# A centre that is not fitted is written to this number of digits of its state's scale.
_DIGITS = 3


def first_centre(bare: ModelSet, record: Record) -> Array | None:
    """Where the data are far from zero, a centre among them."""
    size = len(bare.scale)
    if np.all(np.abs(bare.points[:, :size]).min(axis=0) <= _FAR_FROM_ZERO * bare.scale):
        return None
    return _end(bare, record) if bare.equilibrium is None else bare.equilibrium


def recentre(best: Candidate, task: Task) -> Iterator[Structure]:
    """For a free decay whose default library gave powers, or had a centre that was only read off."""
    structure, spec = best.structure, task.spec
    model_set, record = structure.model_set, structure.record
    frame = spec.frame(model_set.order)
    if record.is_driven or spec.library or model_set.is_grey_box or model_set.dynamics.flows is not None:
        return
    has_powers = not set(structure.nonlinear_terms) <= set(model_set.laws) - set(model_set.speculative)
    if model_set.dynamics.states != frame.states or not (has_powers or model_set.numbers_read_off):
        return
    bare = empty_model_set(frame, record, best.states, model_set.equilibrium)
    centre = _end(bare, record) if model_set.equilibrium is None else model_set.equilibrium
    if centre.any() and task.is_first_time(("centre", model_set.order, record)):
        centred = with_library(bare, record, spec, centre, fit_centre=model_set.equilibrium is None)
        yield inheriting(first_structure(centred, record, spec, structure.starts), structure)


def short_centre(state: Array, scale: Array) -> Array:
    places = (_DIGITS - np.floor(np.log10(scale))).astype(int).tolist()
    rounded = [round(value, place) for value, place in zip(state.tolist(), places, strict=True)]
    return np.where(np.abs(state) > _NEAR_ZERO * scale, rounded, 0.0)


def _end(bare: ModelSet, record: Record) -> Array:
    """Where the signals end, with their rates at zero."""
    final = settling(record).final_state
    return short_centre(np.pad(final, (0, len(bare.scale) - len(final))), bare.scale)


# A sum is constant if its variance is below this multiple of that of its noise, which is only estimated.
_CONSTANT = 1.5
# Of each signal's scale: exact data have the integrator's error.
_LEAST_NOISE = 1e-6
# Simple weights are taken unless they raise -2 log-likelihood by more than this: one time in a thousand.
_SAME_FIT = 11.0
# Stoichiometric weights are whole numbers up to this.
_LARGEST_WHOLE = 6
# More states have too many flows between them.
_MAX_STATES = 6
_MAX_STATES_FOR_CUBIC_FLOWS = 3


def conserve(best: Candidate, task: Task) -> Iterator[Structure]:
    """The form in which each term moves an amount between states, so that the sums are conserved exactly."""
    model_set, record, spec = best.structure.model_set, best.structure.record, task.spec
    # Two signals that have only begun to move lie on some line in any case.
    has_moved = settling(record).has_died_down or len(record.runs) > 1 or record.is_driven
    if (
        model_set.order > 1
        or model_set.is_grey_box
        or not has_moved
        or not task.is_first_time(("flows", record))
    ):
        return
    # A coefficient is then a sum of several flows, of which only the signs can be bounded.
    if any(np.isfinite(end) and end for ends in spec.bounds.values() for end in ends):
        return
    if not len(sums := conserved_sums(record)):
        return
    directions = flows(sums)
    learned = tuple((directions != 0).argmax(axis=1).tolist())
    frame = replace(clipped(spec.frame(1), record), flows=directions, learned=learned)
    if len(frame.states) > _MAX_STATES_FOR_CUBIC_FLOWS:
        spec = replace(spec, library=spec.library or polynomial(2))
    balanced = with_library(
        empty_model_set(frame, record, record.smooth, model_set.equilibrium), record, spec
    )
    first = first_structure(balanced, record, spec, best.structure.starts, best.structure.delays)
    # Some flows are sums of others, and with all of them the first fit would have no single answer.
    independent = qr(directions.T, pivoting=True)[2][: len(frame.states) - len(sums)]
    active_terms = tuple(k for k in first.active_terms if balanced.dynamics.row_of[k] in independent)
    yield inheriting(first.but(active_terms=active_terms), best.structure)


def conserved_sums(record: Record) -> Array:
    """`(sums, signals)`: weights with which the signals add up to a constant in each run.

    Total least squares finds them. Two signals that merely decay at one rate have a constant difference too,
    so there must be a sum without negative weights, as a balance of mass or energy is.
    """
    size, complete = len(record.y_scale), record.count.min(axis=1) > 0
    if not 2 <= size <= _MAX_STATES or complete.sum() < 10 * size:
        return np.empty((0, size))
    noise = np.maximum(record.noise, _LEAST_NOISE * record.y_scale)
    runs = [rows[complete[rows]] for rows in record.runs if complete[rows].any()]
    weight = record.count.min(axis=1)
    z = np.vstack(
        [
            (record.y[rows] - np.average(record.y[rows], axis=0, weights=weight[rows]))
            * np.sqrt(weight[rows, None])
            for rows in runs
        ]
    )
    _, deviations, axes = np.linalg.svd(z / noise / np.sqrt(len(z)), full_matrices=False)
    basis = axes[deviations**2 < _CONSTANT]
    if not 0 < len(basis) < size:
        return np.empty((0, size))

    def misfit(weights: Array) -> float:
        return float(len(z) * np.log(np.mean((z @ weights) ** 2) / np.sum((weights * noise) ** 2) + 1e-2))

    # In reduced echelon form, so that each sum has as few signals as it can.
    pivots = qr(basis, pivoting=True)[2][: len(basis)]
    echelon = np.linalg.solve(basis[:, pivots], basis) / noise
    sums = np.array(
        [
            next(w for w in _simpler(row, record.y_scale) if misfit(w) < misfit(row) + _SAME_FIT)
            for row in echelon
        ]
    )
    signs = itertools.product((1, 0, -1), repeat=len(sums))
    balances = (np.array(each) @ sums for each in signs if any(each))
    return (
        sums if any(total.min() >= 0 and (total > 0).sum() > 1 for total in balances) else np.empty((0, size))
    )


def _simpler(weights: Array, scale: Array) -> Iterator[Array]:
    """Small whole numbers, then ever more digits, and at last the weights themselves."""
    leading = weights / weights[np.abs(weights).argmax()]
    for largest in range(1, _LARGEST_WHOLE + 1):
        yield np.round(leading * largest)
    shares = np.abs(weights) * scale / (np.abs(weights) * scale).max()
    for digits in range(1, 16):
        yield np.array(
            [rounded(w, digits) * (share > 10.0**-digits) for w, share in zip(leading, shares, strict=True)]
        )
    yield leading


def flows(sums: Array) -> Array:
    """`(flows, states)`: the changes of as few states as possible that keep all sums, as exact decimals.

    They are the elementary vectors of the null space. For one sum, each moves an amount between two states.
    """
    matrix, found = sympy.Matrix(sums.tolist()).applyfunc(decimal), []
    for length in range(1, len(sums) + 2):
        for subset in itertools.combinations(range(sums.shape[1]), length):
            null = matrix[:, list(subset)].nullspace()
            if len(null) == 1 and all(null[0]):
                whole = null[0] * sympy.ilcm(1, *(entry.q for entry in null[0]))
                found.append(np.zeros(sums.shape[1]))
                found[-1][list(subset)] = list(whole / 10 ** (len(str(max(abs(whole)))) - 1))
    return np.array(found)
