"""The move of where the free motion begins and ends, after a wait, a hold or a push, and before braking.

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
from ..record import Record
from ..score import TYPICAL_TERM_COST, Candidate
from ..settling import MIN_FREE_SAMPLES, resting_level, settling, surely_free, waits_or_brakes
from ..specification import Task
from ..structure import Structure

# What it takes to describe a stretch that is not free: its end, its level and its slope.
_STRETCH_COST = 2.5 * TYPICAL_TERM_COST
# A model holds while its squared errors average less than this number of variances. No error counts for
# more than the second number, so that a glitch is bridged.
_HOLDS_IN_VARIANCES = 4.0
_WORST_IN_VARIANCES = 12.0
# No model is trusted to go on more exactly than this share of the scale.
_LEAST_ERROR = 1e-4


def free_stretches(task: Task) -> list[Record]:
    """The part of the record that is surely free, if there is a sign of any other, and then the whole."""
    return task.cached("free stretches", lambda: [*_surely_free_part(task), task.record])


def with_resting_level(task: Task) -> Task:
    """A level at which the runs wait, and to which they creep back, is their equilibrium.

    A motion that goes one way says little about where it ends, and the wait is left out of the fit.
    """
    spec = task.spec
    if not spec.find_release or spec.equilibrium is not None or spec.equations is not None:
        return task
    level = resting_level(task.record)
    if level is None or settling(free_stretches(task)[0]).reverses:
        return task
    return replace(task, spec=replace(spec, equilibrium=level))


def takes_a_push_for_noise(candidate: Candidate, task: Task) -> bool:
    """Whether it keeps the whole of a record that seems to be pushed, and needs noise to follow it."""
    keeps_all = candidate.structure.record is task.record and len(free_stretches(task)) > 1
    if not (keeps_all and candidate.structure.may_have_model_error):
        return False
    # A slow load can follow any braking, and a slow start alone is only a weak sign of a push.
    return task.cached("waits or brakes", lambda: waits_or_brakes(task.record)) or not follows_record(
        candidate
    )


def _surely_free_part(task: Task) -> Iterator[Record]:
    if task.spec.find_release and (spans := surely_free(task.record)) is not None:
        part = _window(task, spans)
        ending = settling(part)
        # A stretch cut from a driven or sustained motion must not pass as a decay.
        is_decay = ending.is_fading or ending.has_died_down or not (ending.objection or ending.reverses)
        if is_decay and part is not task.record:
            yield part


def move_release(best: Candidate, task: Task) -> Iterator[Structure]:
    """The same structure on the longer stretches that its model also follows."""
    structure, whole = best.structure, task.record
    record = structure.record
    if record is whole:
        return
    forwards = structure.dynamics.fixed(structure.p)
    backwards = replace(forwards, known=tuple(-rate for rate in forwards.known))
    spans, starts = [], structure.starts.copy()
    for run, (own, rows) in enumerate(zip(record.runs, whole.runs, strict=True)):
        first, last = np.searchsorted(whole.t[rows], record.t[own[[0, -1]]]).tolist()
        # What the plant alone leaves, since a hum or an offset goes on outside the stretch too.
        residuals = np.where(
            structure.is_used[own], record.y[own] - forwards.observe(best.states[own]), np.nan
        )
        before, starts[run] = _followed(backwards, best.states[own[0]], whole, rows[first::-1], residuals)
        after, _ = _followed(forwards, best.states[own[-1]], whole, rows[last:], residuals)
        spans.append((first - before, last + after + 1))
    if (longer := _window(task, spans)) is not record:
        yield structure.but(record=longer, starts=starts, outliers=())


def on_record(structure: Structure, task: Task) -> Structure:
    """The structure on the same stretches of the task's record, which has the same runs and is finer."""
    own, whole = structure.record, task.record
    if not own.left_out:
        return structure.but(record=whole)
    spans = []
    for own_rows, rows in zip(own.runs, whole.runs, strict=True):
        first, last = np.searchsorted(whole.t[rows], own.t[own_rows[[0, -1]]]).tolist()
        spans.append((first, last + 1))
    return structure.but(record=_window(task, spans))


def _followed(
    model: Dynamics, x0: Array, whole: Record, rows: Indices, residuals: Array
) -> tuple[int, Array]:
    """For how many nodes after the first the model holds, by a cumulative sum test; and its state there.

    `residuals` are those of the stretch that was fitted, with NaN for the values that were not used.
    """
    offset = np.nanmean(residuals, axis=0)
    squares = np.nan_to_num(residuals - offset) ** 2
    # Errors are often largest at first, where the motion is.
    fitted = np.maximum(squares.mean(axis=0), squares[: len(squares) // 10 + MIN_FREE_SAMPLES].mean(axis=0))
    variance = np.maximum(fitted, whole.noise**2 / np.maximum(whole.count[rows], 1))
    variance += whole.added_variance[rows] + (_LEAST_ERROR * whole.y_scale) ** 2
    path = simulate(model, x0, np.abs(whole.t[rows] - whole.t[rows[0]]), tolerance=1e-7, max_steps=20_000)[0]
    errors = np.fmin((whole.y[rows] - offset - model.observe(path)) ** 2 / variance, _WORST_IN_VARIANCES)
    excess = ((errors - _HOLDS_IN_VARIANCES) * (whole.count[rows] > 0)).sum(axis=1)
    held = int(np.argmin(np.append(0.0, np.cumsum(excess[1:]))))
    return held, path[held]


def _window(task: Task, spans: list[tuple[int, int]]) -> Record:
    """The record with each run cut to its span of nodes."""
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
    """-2 log-likelihood of the nodes as white noise on a curve whose slope is a random walk.

    The cosine transform makes such values independent, with variances that fall with the frequency.
    """
    if not len(rows):
        return 0.0
    total = _STRETCH_COST
    bending = (2 - 2 * np.cos(np.pi * np.arange(0.5, len(rows)) / len(rows))) ** 2
    shapes = 1 + np.append(0, np.logspace(-12, 6, 37))[:, None] / bending
    for signal in range(record.signals):
        y = record.y[rows, signal]
        noise = record.noise[signal] ** 2 / record.count[rows, signal].max(initial=1)
        blur = record.added_variance[rows, signal].mean()
        least = max(record.rounding_variance[signal], noise) + blur
        powers = dct(y - y.mean(), norm="ortho") ** 2 + blur
        variances = shapes * np.maximum((powers / shapes).mean(axis=1, keepdims=True), least)
        share_present = np.mean(record.count[rows, signal] > 0)
        total += share_present * (np.log(variances) + np.maximum(powers / variances, 0)).sum(axis=1).min()
    return float(total)
