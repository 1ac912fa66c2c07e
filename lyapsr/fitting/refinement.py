"""From the winner of the search to the numbers that are reported, by a fit to the whole record."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.checks import Array
from ..core.dynamics import Dynamics, Support
from .disturbances import Drift, Offset
from .estimation import MAX_ITERATIONS, estimate, loosened
from .forms import ROUGH
from .free_run import GUIDED_STEPS, fit_numbers
from .guesses.observer import states_with_rates
from .moves.noise import change_disturbances, change_outliers
from .moves.release import free_stretches, move_release, on_record
from .moves.terms import change_terms
from .record import EXCERPT_NODES, Record
from .score import Candidate
from .search import Move, Search
from .structure import Form, Structure
from .task import Task

# On a long record, a fit that only gives error bars takes this number of steps.
_STEPS_FOR_ERROR_BARS = 2


@dataclass(frozen=True, eq=False)
class FinalFit:
    """`fit` has the numbers that are reported. `searched` is the likelihood's best in the same form."""

    fit: Candidate
    searched: Candidate
    whole: Task

    @cached_property
    def likeliest(self) -> Candidate:
        """The fit with all disturbances, for the error bars. It differs where `fit` is a simulation."""
        if not self.record.is_simulated:
            return self.fit
        searched, task = self.searched.structure, self.whole
        if searched.leaves_error:
            task = replace(task, record=replace(task.record, added_noise=searched.record.added_noise))
            found_later = self.structure.kinds - searched.kinds
            new = [each for each in self.structure.disturbances if (type(each), each.target) in found_later]
            disturbed = on_record(self.structure, task).but(disturbances=(*searched.disturbances, *new))
        else:
            disturbed = _with_its_disturbances(on_record(self.structure, task), task)
            if disturbed.kinds == self.structure.kinds:
                return self.fit
        steps = _STEPS_FOR_ERROR_BARS if len(self.record.t) > EXCERPT_NODES else MAX_ITERATIONS
        return estimate(disturbed, task.budget, most_steps=steps) or self.fit

    @property
    def score(self) -> float:
        return self.fit.score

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

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        """The `(low, high)` of each state along the fitted trajectories."""
        return tuple(zip(self.states.min(axis=0).tolist(), self.states.max(axis=0).tolist(), strict=True))

    @property
    def spread(self) -> Array:
        """Each signal's standard deviation, without its outliers."""
        return self.record.y.std(axis=0, where=self.structure.is_used)

    def with_numbers(self, p: Array) -> "FinalFit":
        """After rounding, which is too small to move the states."""
        return replace(self, fit=replace(self.fit, structure=self.structure.but(p=p)))


def refined(
    candidate: Candidate, searched: Candidate, whole: Task, *, is_rival: bool = False
) -> FinalFit | None:
    """`whole` has the entire record. None if the model cannot be followed through that."""
    structure, budget = candidate.structure, whole.budget
    seen = structure.record
    if seen.is_simulated and searched.structure.leaves_error and not seen.is_driven:
        # The error is smooth, so samples closer than those of the search add nothing but work.
        stride = round(seen.step / whole.record.step)
        whole = whole.once(("thinned", stride), lambda: replace(whole, record=whole.record.thinned(stride)))
    if structure.leaves_error and seen.is_blurred:
        # The equations may be in error, and then what no plot would show must not decide their numbers.
        blurred = replace(whole.record, added_noise=seen.added_noise)
        whole = whole.once("blurred", lambda: replace(whole, record=blurred))
    task = whole.judged_like(seen)
    moves: list[Move] = []
    if seen.nodes_in_all == len(whole.record.t):
        longer = on_record(structure, task)
    else:
        longer = _beyond_the_excerpt(candidate, task)
        moves = [move_release, change_outliers] if structure.outliers else [move_release]
        is_longer_decay = not seen.is_driven and longer.record.duration > seen.duration
        if seen.is_simulated and is_longer_decay and not is_rival:
            # A small term may only show in the phase of a long decay.
            moves.append(change_terms)
    # Blur and thinning hide noise with a short memory.
    is_finer = seen.is_blurred != longer.record.is_blurred or longer.record.step < seen.step
    if not seen.is_simulated and (is_finer or longer.disturbances != structure.disturbances):
        longer = _with_its_disturbances(longer, task)
    fit = fit_numbers(longer, budget, is_final=True)
    if fit is not None and (moved := Search(task, moves).improve(fit)) is not fit:
        fit = fit_numbers(moved.structure, budget, is_final=True)
    if fit is None and seen.nodes_in_all == len(whole.record.t):
        fit = candidate
    return None if fit is None else FinalFit(fit, searched, whole)


def _with_its_disturbances(structure: Structure, task: Task) -> Structure:
    """With the disturbances chosen again. In a long record they are chosen on the beginnings of its runs."""
    part = structure.on_beginnings()
    search = Search(task, [change_disturbances])
    if (first := search.fit(part)) is None:
        return structure
    found = search.improve(first).structure
    if part is structure:
        return found
    # An offset or a drift hardly shows in the beginnings, so the search's verdict on those stands.
    steady = [each for each in structure.disturbances if isinstance(each, (Offset, Drift))]
    others = [each for each in found.disturbances if not isinstance(each, (Offset, Drift))]
    return structure.but(disturbances=(*others, *steady))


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
    if not is_new or record.is_driven:
        return longer
    # Without inputs, nothing but process noise keeps a long simulation in phase with the data.
    longer = loosened(longer, ROUGH / 10)
    guided = estimate(longer, whole.budget, most_steps=GUIDED_STEPS) if record.is_simulated else None
    return longer if guided is None else guided.structure


def _beginnings(record: Record) -> list[tuple[int, float]]:
    """The run and the time at which each segment begins."""
    return list(zip(record.run[record.is_first].tolist(), record.t[record.is_first].tolist(), strict=True))
