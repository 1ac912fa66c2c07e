"""From the winner of the search to the numbers that are reported.

The winner is fitted to the whole record. Where it has random disturbances, these may really be the plant's
own error, and a fit of the plain simulation may then predict better. Stretches that are left out decide.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array
from ..core.dynamics import Dynamics, Support
from .disturbances import SensorNoise
from .estimation import estimate, loosened
from .feedback import has_feedback
from .forms import ROUGH
from .guesses.observer import states_with_rates
from .kalman import Diverged, Linearisation
from .moves.noise import change_disturbances, change_outliers
from .moves.release import free_stretches, move_release, on_record
from .record import Record
from .score import Candidate
from .search import Move, Search
from .structure import Form, Structure
from .task import Task

# Cross-validation cuts the record into this number of stretches.
_FOLDS = 5
# On the way to a plain simulation, the random disturbances are first shrunk by this factor in variance.
_SHRINKING = 1e-3


@dataclass(frozen=True, eq=False)
class FinalFit:
    """`fit` has the numbers that are reported. `likeliest` differs where those fit the plain simulation."""

    fit: Candidate
    likeliest: Candidate

    @property
    def score(self) -> float:
        return self.likeliest.score

    @property
    def structure(self) -> Structure:
        return self.fit.structure

    @property
    def form(self) -> Form:
        return self.structure.form

    @property
    def record(self) -> Record:
        return self.structure.record

    @property
    def dynamics(self) -> Dynamics:
        return self.structure.dynamics

    @property
    def support(self) -> Support:
        return self.structure.support

    @property
    def p(self) -> Array:
        return self.structure.p

    @property
    def states(self) -> Array:
        return self.fit.states

    @cached_property
    def scale(self) -> Array:
        """Half of each state's range, or for one that hardly moves the form's."""
        half = np.ptp(self.states, axis=0) / 2
        return np.where(half > 1e-6 * self.form.scale, half, self.form.scale)

    def with_numbers(self, p: Array) -> "FinalFit":
        """After rounding, which is too small to move the states."""
        return replace(self, fit=replace(self.fit, structure=self.structure.but(p=p)))


def refined(candidate: Candidate, whole: Task) -> FinalFit | None:
    """`whole` has the entire record. None if the model cannot be followed through that."""
    if (likeliest := _on_whole_record(candidate, whole)) is None:
        return None
    disturbances = likeliest.structure.disturbances
    if any(each.may_be_model_error for each in disturbances) and not (
        whole.budget.spent or has_feedback(likeliest)
    ):
        simulated = _by_simulation_error(likeliest, whole.budget)
        if simulated is not None and _predicts_better(simulated, likeliest):
            return FinalFit(simulated, likeliest)
    return FinalFit(likeliest, likeliest)


def _on_whole_record(candidate: Candidate, whole: Task) -> Candidate | None:
    """Blur and thinning hide noise with a short memory, so the disturbances may have to be chosen again."""
    structure, budget = candidate.structure, whole.budget
    seen = structure.record
    moves: list[Move] = []
    if seen.nodes_in_all == len(whole.record.t):
        longer = on_record(structure, whole) if seen.is_altered else structure
    else:
        longer = _beyond_the_excerpt(candidate, whole)
        moves += [move_release, change_outliers] if structure.outliers else [move_release]
    is_finer = seen.is_altered or longer.record.step < seen.step
    if is_finer or longer.disturbances != structure.disturbances:
        moves.append(change_disturbances)
    if (fit := estimate(longer, budget, is_final=not moves)) is None:
        return candidate if longer is structure else None
    if not moves:
        return fit
    return estimate(Search(whole).improve(fit, moves).structure, budget, is_final=True)


def _beyond_the_excerpt(candidate: Candidate, whole: Task) -> Structure:
    """Runs that the search has seen keep their first states. For the others, the signals give a guess."""
    structure = candidate.structure
    excerpt = structure.record
    record = free_stretches(whole)[0] if excerpt.left_out else whole.record
    seen = dict(zip(_beginnings(excerpt), structure.starts, strict=True))
    signals, typical = record.smooth[record.is_first], candidate.states.mean(axis=0)
    guesses = states_with_rates(structure.dynamics, structure.p, signals, typical, record.y_scale)
    starts = [seen.get(key, guess) for key, guess in zip(_beginnings(record), guesses, strict=True)]
    longer = structure.but(record=record, starts=np.array(starts), outliers=())
    is_new = not set(_beginnings(record)) <= set(seen) or record.duration > excerpt.duration
    # Without inputs, nothing but process noise keeps a long simulation in phase with the data.
    return loosened(longer, ROUGH / 10) if is_new and not record.is_driven else longer


def _beginnings(record: Record) -> list[tuple[int, float]]:
    """The run and the time at which each segment begins."""
    return list(zip(record.run[record.is_first].tolist(), record.t[record.is_first].tolist(), strict=True))


def _by_simulation_error(likeliest: Candidate, budget: Budget) -> Candidate | None:
    """A long simulation may have lost the phase, so the disturbances are taken away in two steps."""
    structure = likeliest.structure
    shrunk = tuple(
        each.scaled(_SHRINKING) if each.may_be_model_error else each for each in structure.disturbances
    )
    if (halfway := estimate(structure.but(disturbances=shrunk), budget, hold_disturbances=True)) is None:
        return None
    variances = (halfway.relative_errors * structure.record.y_scale) ** 2
    kept = [
        replace(each, variance=max(each.variance, variances[each.target]))
        if isinstance(each, SensorNoise)
        else each
        for each in structure.disturbances
        if not each.may_be_model_error
        and not (each.is_white and not each.is_load and not isinstance(each, SensorNoise))
    ]
    found = estimate(halfway.structure.but(disturbances=tuple(kept)), budget, is_final=True)
    return (
        None
        if found is None or any(each.may_be_model_error for each in found.structure.disturbances)
        else found
    )


def _predicts_better(simulated: Candidate, likeliest: Candidate) -> bool:
    """Whether its free simulation errs less on stretches that are left out of the fit."""
    plain = likeliest.structure.but(disturbances=simulated.structure.disturbances)
    try:
        own, other = _fold_products(simulated.structure), _fold_products(likeliest.structure)
        return _held_out_squares(own, own) < _held_out_squares(other, _fold_products(plain))
    except Diverged:
        return False


def _fold_products(structure: Structure) -> Array:
    """For each fold, the products of the regression's columns, with the errors first and no first states."""
    table = Linearisation(structure, structure.columns).innovations.table
    size = len(structure.form.scale)
    parts = []
    for segment in structure.record.segments:
        rows = table[segment].reshape(-1, table.shape[2])
        by_start = rows[:, 1 : 1 + size] * structure.form.scale
        rest = np.delete(rows, np.s_[1 : 1 + size], axis=1)
        parts.append(rest - by_start @ np.linalg.lstsq(by_start, rest, rcond=1e-8)[0])
    return np.array([fold.T @ fold for fold in np.array_split(np.vstack(parts), _FOLDS)])


def _held_out_squares(fitted: Array, judged: Array) -> float:
    """The sum over the folds of `judged`, each after one Gauss-Newton step on the other folds of `fitted`."""
    total, norms = 0.0, np.sqrt(fitted.sum(axis=0).diagonal()[1:]) + 1e-300
    for others, own in zip(fitted.sum(axis=0) - fitted, judged, strict=True):
        step = (
            -np.linalg.lstsq(others[1:, 1:] / np.outer(norms, norms), others[1:, 0] / norms, rcond=1e-10)[0]
            / norms
        )
        total += np.append(1, step) @ own @ np.append(1, step)
    return float(total)
