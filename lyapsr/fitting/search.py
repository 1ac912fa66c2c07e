"""The search over structures: apply each move to the best candidate, until no move finds a better one.

A structure is one choice of terms, dead times and disturbances, and a candidate is a structure with fitted
numbers. Its score is -2 log of its posterior probability, so the lower one is better. A model set is all
structures that have the same states and the same library.

A move proposes structures that differ a little from the best one. Some moves stay within its model set, and
change the terms, the inputs' timing or the disturbances. Others propose a new model set. Such a proposal is
first improved by the former moves, before it has to compete.

A candidate is admissible if it may be the result. The search may pass through one that is not, such as a
first guess with more terms than the user allows.
"""

import sys
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, partial

import numpy as np
import sympy

from ..core.data import NO_INPUTS
from ..core.dynamics import NO_PARAMETERS, Dynamics
from ..core.simulation import simulate_driven
from .disturbances import SensorNoise
from .estimation import EarlyStop, fit_numbers
from .likelihood import FilterPass
from .moves.cascade import add_cascade
from .moves.inputs import change_feedthrough, change_timing
from .moves.noise import (
    add_loud_hum,
    change_disturbances,
    change_outliers,
    move_release,
    takes_a_push_for_noise,
    try_offsets,
)
from .moves.order import change_order, drop_integrator, first_structures, try_other_guesses
from .moves.terms import change_terms, conserve, recentre, try_friction, try_laws, try_lower_degree
from .preprocessing import plain_record
from .record import MIN_STRETCH_SAMPLES
from .score import RIVAL_SCORE_GAP, Candidate, has_zero_prior, is_better
from .specification import SearchTask, empty_model_set
from .structure import Structure
from .vector_fitting import first_order_response

Move = Callable[[Candidate, SearchTask], Iterable[Structure]]
"""A function from the best candidate so far to the structures that are worth fitting next."""

_Evaluator = Callable[[Iterable[Structure], Candidate], Candidate | None]
"""A function from a move's proposals, and the candidate that they are to beat, to the best of their fits."""

# A fit is given up if this number of iterations like its last would not reach the score that it needs.
_LOOKAHEAD_ITERATIONS = 3

# The first fit of a model set gets more iterations, since later moves may yet improve it.
_LOOKAHEAD_ITERATIONS_OF_A_FIRST_FIT = 20
# In a model set that is behind the best one, a move only counts if it closes this share of the gap. That ends
# the work on a model set that is hopeless.
_CATCH_UP_SHARE = 0.25
# Loading the compiled loops from a cache takes less time than this. After it, the user is told why they wait.
_MAX_LOADING_SECONDS = 3.0

MOVES_WITHIN_MODEL_SET: tuple[Move, ...] = (
    add_loud_hum,
    change_feedthrough,
    change_terms,
    try_laws,
    change_timing,
    change_disturbances,
    change_outliers,
    move_release,
    try_other_guesses,
)
MOVES_BETWEEN_MODEL_SETS: tuple[Move, ...] = (
    try_offsets,
    conserve,
    recentre,
    try_friction,
    change_order,
    drop_integrator,
    add_cascade,
    try_lower_degree,
)


class Search:
    """A greedy search that fits each structure once, and keeps all fits.

    `run` is the whole search. A caller that has a start of its own calls `fit` on it, and then `improve` to
    apply `moves`, which stay within the model set, or `explore` to try other model sets.
    """

    def __init__(self, task: SearchTask, moves: Sequence[Move] = MOVES_WITHIN_MODEL_SET) -> None:
        self.task, self.moves = task, moves
        self._fits: dict[Hashable, Candidate | None] = {}
        self._tried: set[tuple[Move, Candidate]] = set()

    @property
    def ranked(self) -> list[Candidate]:
        """All admissible candidates so far, the best first."""
        found = [each for each in dict.fromkeys(self._fits.values()) if each and self._is_admissible(each)]
        return sorted(found, key=lambda candidate: candidate.score)

    def run(self) -> list[Candidate]:
        """Search from the simplest model sets on, and return the ranked candidates."""
        if (first := self._best_model_set(first_structures(self.task), None)) is not None:
            self.explore(first, MOVES_BETWEEN_MODEL_SETS)
        return self.ranked

    def explore(self, candidate: Candidate, moves: Sequence[Move]) -> Candidate:
        """Improve a candidate by moves whose proposals are themselves improved before they compete."""
        return self._climb(candidate, moves, self._best_model_set)

    def improve(self, candidate: Candidate, rival: Candidate | None = None) -> Candidate:
        """Improve a candidate within its model set. It is given up if it does not catch up with `rival`."""
        score_to_beat = self._best_score(rival)
        evaluate = partial(self._best_fit, score_to_beat=score_to_beat)
        return self._climb(candidate, self.moves, evaluate, score_to_beat)

    def fit(self, structure: Structure, rival: Candidate | None = None) -> Candidate | None:
        """Make the first fit of a model set. It is only cut short if it is hopelessly behind `rival`."""
        return self._fit(structure, EarlyStop(self._best_score(rival), _LOOKAHEAD_ITERATIONS_OF_A_FIRST_FIT))

    def _climb(
        self, best: Candidate, moves: Sequence[Move], evaluate: _Evaluator, score_to_beat: float = np.inf
    ) -> Candidate:
        """Take the moves in turn, and repeat each for as long as it helps. Stop once all have failed.

        This is hill climbing. `score_to_beat` is that of another model set, with which this one must catch
        up. A move that gains too little on it counts as failed, although its result is kept.
        """
        turn = failures = 0
        while failures < len(moves) and not self.task.budget.spent:
            move, before = moves[turn % len(moves)], best
            if (move, best) not in self._tried:
                self._tried.add((move, best))
                found = evaluate(move(best, self.task), best)
                if found is not None and self._beats(found, best):
                    best = found
            if best is not before and best.score < _score_needed(before.score, score_to_beat):
                failures = 0
            else:
                turn, failures = turn + 1, failures + 1
        return best

    def _best_model_set(
        self, structures: Iterable[Structure], incumbent: Candidate | None
    ) -> Candidate | None:
        """Fit the structures, improve the best of each model set among them, and return the best result.

        A first guess in a new model set seldom has the right terms, so it could not compete as it is.
        """
        best_starts: dict[Hashable, Candidate | None] = {}
        for structure in structures:
            group = structure.model_set, structure.record
            start = best_starts.setdefault(group, None)
            # A model set's first start has to approach the incumbent, and a later one to beat the first.
            found = self._best_fit([structure], start) if start else self.fit(structure, incumbent)
            if found and self._beats(found, start):
                best_starts[group] = found
        best = None
        for start in sorted(filter(None, best_starts.values()), key=lambda candidate: candidate.score):
            rival = min(filter(None, [incumbent, best]), key=lambda candidate: candidate.score, default=None)
            improved = self.improve(start, rival)
            if self._beats(improved, best):
                best = improved
        return best

    def _best_fit(
        self, structures: Iterable[Structure], incumbent: Candidate | None, score_to_beat: float = np.inf
    ) -> Candidate | None:
        """Fit the structures, and return the best of them, which may be worse than `incumbent`.

        A fit is cut short if it cannot come near the best so far, or gain on another model set's score.
        """
        best = None
        for structure in structures:
            so_far = self._best_score(incumbent, best)
            needed = _score_needed(so_far, score_to_beat) if np.isfinite(so_far) else np.inf
            found = self._fit(structure, EarlyStop(needed, _LOOKAHEAD_ITERATIONS))
            if found and self._beats(found, best):
                best = found
            if self.task.budget.spent:
                break
        return best

    def _fit(self, structure: Structure, early_stop: EarlyStop) -> Candidate | None:
        """Return the fit of one structure, from the cache if it has been made before. None if it fails."""
        # The user's bounds may require a term that this model set lacks, or that this structure must add.
        if not structure.model_set.is_possible:
            return None
        structure = structure.obeying_rules()
        if structure.key in self._fits:
            return self._fits[structure.key]
        # Once the time is up, a structure is only fitted if there is no model at all yet.
        if self.task.budget.spent and any(self._fits.values()):
            return None
        found = fit_numbers(structure, self.task.budget, early_stop)
        if found is not None:
            # A law may have turned into a step or a line, and a bound may keep a term at zero.
            plainer = found.structure.without_degenerate_laws().without_idle_terms()
            if plainer is not found.structure:
                found = self._fit(plainer, early_stop)
        if found is not None:
            # The fit may have dropped a disturbance, and then it is that of another structure too.
            key = found.structure.key
            if is_better(found, self._fits.get(key)):
                self._fits[key] = found
            found = self._fits[key]
        self._fits[structure.key] = found
        return found

    def _best_score(self, *candidates: Candidate | None) -> float:
        """Return the lowest score of those candidates that are admissible, or else infinity."""
        return min((each.score for each in candidates if each and self._is_admissible(each)), default=np.inf)

    def _is_admissible(self, candidate: Candidate) -> bool:
        """False for a model that the prior rules out, or that explains a push on the plant away as noise."""
        return not (takes_a_push_for_noise(candidate, self.task) or has_zero_prior(candidate, self.task))

    def _beats(self, candidate: Candidate, other: Candidate | None) -> bool:
        """True if the candidate is better than the other. An admissible one beats any that is not."""
        if other is not None and self._is_admissible(candidate) != self._is_admissible(other):
            return self._is_admissible(candidate)
        return is_better(candidate, other)


def _score_needed(score: float, score_to_beat: float) -> float:
    """Return what a move must reach from `score` to be of use, while another model set has `score_to_beat`.

    It must close a share of the gap. Without one, it is enough to come near, since rivals are reported too.
    """
    return score + RIVAL_SCORE_GAP - _CATCH_UP_SHARE * max(score - score_to_beat, 0.0)


@cache
def compile_kernels() -> None:
    """Run each of Numba's loops on a tiny record, so that compiling does not use up the time limit of a fit.

    The first call after an installation compiles the loops. Later processes only load them from a cache.
    """
    notice = threading.Timer(_MAX_LOADING_SECONDS, _tell_terminal)
    notice.start()
    try:
        t, x = np.arange(MIN_STRETCH_SAMPLES, dtype=float), sympy.Symbol("x")
        record = plain_record(np.exp(-t)[:, None], t)
        model_set = empty_model_set(Dynamics((x,), (-x,), outputs=(x,)), record, record.y, None)
        structure = Structure(model_set, record, (), NO_PARAMETERS, record.y[:1], (SensorNoise(0, 1.0),))
        FilterPass(structure, structure.estimated_indices).innovations_under(structure.disturbances)
        model_set.natural_magnitudes(NO_PARAMETERS)
        simulate_driven(model_set.dynamics, record.y[0], t, NO_INPUTS, is_long=True)
        first_order_response(record.y, np.array([-1.0]), 1.0)
    finally:
        notice.cancel()


def _tell_terminal() -> None:
    """Explain the wait, but only to a person at a terminal."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("lyapsr is compiling its numerical loops. This happens once.", file=sys.stderr, flush=True)
