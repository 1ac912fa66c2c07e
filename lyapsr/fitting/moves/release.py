"""The move of where a free response begins and ends, after a wait, a hold or a push, and before braking.

The part of each run that is surely free is fitted first. Its model is then followed outwards, for as long as
the record agrees with it. What is left out is not free of charge: it is described as a smooth curve with
noise, so that fits of different stretches are fits of the same data, and their scores compare.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.fft import dct

from ...core.checks import Array, Indices
from ...core.dynamics import Dynamics
from ...core.simulation import simulate
from ..estimation import follows_record
from ..record import MIN_STRETCH_SAMPLES, Record
from ..score import TYPICAL_TERM_COST, Candidate
from ..settling import resting_level, settling, surely_free, waits_or_brakes
from ..signals import RESOLUTION
from ..specification import Task
from ..structure import Structure

# The cost, in -2 log-likelihood, of describing a stretch that is not free: its end, its level and its slope.
_STRETCH_COST = 2.5 * TYPICAL_TERM_COST
# A model agrees with the record while its squared errors average less than this number of variances.
_MAX_MEAN_SQUARE_IN_VARIANCES = 4.0
# No single squared error counts for more than this, so that a glitch is bridged.
_MAX_SQUARE_IN_VARIANCES = 12.0
# No model is expected to go on more exactly than this share of half of the signal's range.
_MIN_ERROR_IN_SCALES = 1e-4


def free_stretches(task: Task) -> list[Record]:
    """Return the part of the record that is surely free, if any other seems not to be, and then the whole."""
    return task.cached("free stretches", lambda: [*_surely_free_part(task), task.record])


def with_resting_level(task: Task) -> Task:
    """Take a level at which the runs wait, and to which they creep back, as the equilibrium.

    A monotone motion says little about where it ends, and the wait is about to be left out of the fit.
    """
    spec = task.spec
    if not spec.find_release or spec.equilibrium is not None or spec.equations is not None:
        return task
    level = resting_level(task.record)
    if level is None or settling(free_stretches(task)[0]).reverses:
        return task
    return replace(task, spec=replace(spec, equilibrium=level))


def takes_a_push_for_noise(candidate: Candidate, task: Task) -> bool:
    """True if it keeps all of a record that seems pushed or braked, and calls that a disturbance."""
    structure = candidate.structure
    if structure.record is not task.record or len(free_stretches(task)) == 1:
        return False
    if not structure.may_have_model_error:
        return False
    # A slow load can follow any wait or braking. A slow start alone is only a weak sign of a push, and then
    # the model is in doubt only if its plain simulation fails.
    return task.cached("waits or brakes", lambda: waits_or_brakes(task.record)) or not follows_record(
        candidate
    )


def _surely_free_part(task: Task) -> Iterator[Record]:
    """Yield the record without its waits, pushes and braking, if it has any and what is left is a decay."""
    if not task.spec.find_release or (spans := surely_free(task.record)) is None:
        return
    part = _cropped(task, spans)
    ending = settling(part)
    # A stretch cut from a driven or sustained motion must not pass as a decay.
    creeps_to_rest = not (ending.objection or ending.reverses)
    if part is not task.record and (ending.is_fading or ending.has_died_down or creeps_to_rest):
        yield part


def move_release(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose the same structure on longer stretches, as far as its model follows the record either way."""
    structure, whole = best.structure, task.record
    record = structure.record
    if record is whole:
        return
    forwards = structure.dynamics.fixed(structure.p)
    backwards = replace(forwards, known=tuple(-rate for rate in forwards.known))
    spans, starts = [], structure.starts.copy()
    for run, (own, rows) in enumerate(zip(record.runs, whole.runs, strict=True)):
        first, last = np.searchsorted(whole.t[rows], record.t[own[[0, -1]]]).tolist()
        # These are the residuals of the plant alone, since a hum or an offset goes on outside the stretch
        # too.
        residuals = record.y[own] - forwards.observe(best.states[own])
        residuals = np.where(structure.is_used[own], residuals, np.nan)
        before, starts[run] = _agreement(backwards, best.states[own[0]], whole, rows[first::-1], residuals)
        after, _ = _agreement(forwards, best.states[own[-1]], whole, rows[last:], residuals)
        spans.append((first - before, last + after + 1))
    if (longer := _cropped(task, spans)) is not record:
        yield structure.but(record=longer, starts=starts, outliers=())


def on_record(structure: Structure, task: Task) -> Structure:
    """Move the structure to the same stretches of the task's record, which has the same runs."""
    own, whole = structure.record, task.record
    if not own.left_out:
        return structure.but(record=whole)
    spans = []
    for own_rows, rows in zip(own.runs, whole.runs, strict=True):
        first, last = np.searchsorted(whole.t[rows], own.t[own_rows[[0, -1]]]).tolist()
        spans.append((first, last + 1))
    return structure.but(record=_cropped(task, spans))


def _agreement(
    model: Dynamics, x0: Array, whole: Record, rows: Indices, residuals: Array
) -> tuple[int, Array]:
    """Simulate from x0 along these rows. Return for how many steps the record agrees, and the state there.

    The agreement ends where a cumulative sum test finds a change. The errors are measured against the
    `residuals` of the stretch that was fitted, which have NaN for the values that were not used.
    """
    offset = np.nanmean(residuals, axis=0)
    squares = np.nan_to_num(residuals - offset) ** 2
    # Errors are often largest at first, where the motion is.
    early = squares[: len(squares) // 10 + MIN_STRETCH_SAMPLES]
    variance = np.maximum(squares.mean(axis=0), early.mean(axis=0))
    variance = np.maximum(variance, whole.noise**2 / np.maximum(whole.count[rows], 1))
    variance += whole.added_variance[rows] + (_MIN_ERROR_IN_SCALES * whole.y_scale) ** 2
    times = np.abs(whole.t[rows] - whole.t[rows[0]])
    path = simulate(model, x0, times, tolerance=RESOLUTION, max_steps=20_000)[0]
    errors = np.fmin((whole.y[rows] - offset - model.observe(path)) ** 2 / variance, _MAX_SQUARE_IN_VARIANCES)
    excess = ((errors - _MAX_MEAN_SQUARE_IN_VARIANCES) * (whole.count[rows] > 0)).sum(axis=1)
    # The sum falls while the errors are small, and rises from where the record leaves the model.
    steps = int(np.argmin(np.append(0.0, np.cumsum(excess[1:]))))
    return steps, path[steps]


def _cropped(task: Task, spans: list[tuple[int, int]]) -> Record:
    """Return the task's record with each run cut to its `(first, end)`, and with the cost of the rest."""
    whole = task.record

    def cut() -> Record:
        kept, cost = [], 0.0
        for rows, (first, end) in zip(whole.runs, spans, strict=True):
            kept.append(rows[first:end])
            cost += _description_length(whole, rows[:first]) + _description_length(whole, rows[end:])
        part = whole.only(np.concatenate(kept))
        left_out = len(whole.t) - len(part.t)
        return replace(part, left_out=left_out, left_out_cost=cost) if left_out else whole

    return task.cached(("window", *spans), cut)


def _description_length(record: Record, rows: Indices) -> float:
    """Return -2 log-likelihood of these samples, as white noise on a curve whose slope is a random walk.

    The cosine transform makes such values independent, with variances that fall with the frequency.
    """
    if not len(rows):
        return 0.0
    total = _STRETCH_COST
    # Each row of `spectra` is one ratio of the walk to the noise. The likeliest is taken for each signal.
    second_difference_gain = (2 - 2 * np.cos(np.pi * np.arange(0.5, len(rows)) / len(rows))) ** 2
    spectra = 1 + np.append(0, np.logspace(-12, 6, 37))[:, None] / second_difference_gain
    for signal in range(record.signals):
        y = record.y[rows, signal]
        noise = record.noise[signal] ** 2 / record.count[rows, signal].max(initial=1)
        added = record.added_variance[rows, signal].mean()
        min_variance = max(record.rounding_variance[signal], noise) + added
        powers = dct(y - y.mean(), norm="ortho") ** 2 + added
        variances = spectra * np.maximum((powers / spectra).mean(axis=1, keepdims=True), min_variance)
        share_present = np.mean(record.count[rows, signal] > 0)
        total += share_present * (np.log(variances) + powers / variances).sum(axis=1).min()
    return float(total)
