"""The one search: apply each move to the best candidate, until no move finds a better one.

Some moves keep the form of the equations, and change their terms, their timing or the disturbances. Others
propose a new form, which is first improved by the former before it has to compete.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial

import numpy as np

from .estimation import EarlyStop, fit_numbers
from .moves.cascade import add_cascade
from .moves.coordinates import conserve, recentre
from .moves.grey_box import try_other_guesses
from .moves.inputs import change_feedthrough, retime
from .moves.noise import add_loud_hum, change_disturbances, change_outliers, try_offsets
from .moves.order import change_order, drop_integrator, first_structures
from .moves.release import move_release, takes_a_push_for_noise
from .moves.terms import change_terms, try_friction, try_laws, try_lower_degree
from .score import RIVAL_MARGIN, Candidate, is_better
from .specification import Task
from .structure import Structure

Move = Callable[[Candidate, Task], Iterable[Structure]]
Judge = Callable[[Iterable[Structure], Candidate], Candidate | None]

# In a form that is behind the best one, a move only counts if it closes this share of the gap.
_CATCHING_UP = 0.25
# A fit is given up if this number of steps like its last one would not reach the score that it needs.
_STEPS_FOR_A_MOVE = 3
_STEPS_FOR_A_FORM = 20

MOVES_WITHIN_MODEL_SET: tuple[Move, ...] = (
    add_loud_hum,
    change_feedthrough,
    change_terms,
    try_laws,
    retime,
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


def _score_wanted(score: float, score_to_beat: float) -> float:
    """What a move must reach from this score to be of any use."""
    return score + RIVAL_MARGIN - _CATCHING_UP * max(score - score_to_beat, 0.0)


class Search:
    """Every structure is fitted once, and kept. `moves` are those that keep a form."""

    def __init__(self, task: Task, moves: Sequence[Move] | None = None) -> None:
        self.task = task
        self.moves = MOVES_WITHIN_MODEL_SET if moves is None else moves
        self._fits: dict[Hashable, Candidate | None] = {}
        self._tried: set[tuple[Move, Candidate]] = set()

    @property
    def ranked(self) -> list[Candidate]:
        """The candidates that are allowed, the best first."""
        found = [each for each in dict.fromkeys(self._fits.values()) if each and self._is_allowed(each)]
        return sorted(found, key=lambda candidate: candidate.score)

    def run(self) -> list[Candidate]:
        if (first := self._best_form(first_structures(self.task), None)) is not None:
            self.explore(first, MOVES_BETWEEN_MODEL_SETS)
        return self.ranked

    def explore(self, candidate: Candidate, moves: Sequence[Move]) -> Candidate:
        """Improve it by moves whose proposals are themselves improved before they have to compete."""
        return self._climb(candidate, moves, self._best_form)

    def improve(self, candidate: Candidate, rival: Candidate | None = None) -> Candidate:
        """Improve it within its form. It is given up if it does not catch up with the `rival`."""
        score_to_beat = self._least_score(rival)
        judge = partial(self._best_fit, score_to_beat=score_to_beat)
        return self._climb(candidate, self.moves, judge, score_to_beat)

    def fit(self, structure: Structure, rival: Candidate | None = None) -> Candidate | None:
        """The first fit of a form. Moves may yet improve it, so it is only cut short if it crawls."""
        return self._fit(structure, EarlyStop(self._least_score(rival), _STEPS_FOR_A_FORM))

    def _climb(
        self, best: Candidate, moves: Sequence[Move], judge: Judge, score_to_beat: float = np.inf
    ) -> Candidate:
        """Take the moves in turn, and repeat each for as long as it helps."""
        turn = failures = 0
        while failures < len(moves) and not self.task.budget.spent:
            move, before = moves[turn % len(moves)], best
            if (move, best) not in self._tried:
                self._tried.add((move, best))
                found = judge(move(best, self.task), best)
                best = found if found is not None and self._beats(found, best) else best
            if best is not before and best.score < _score_wanted(before.score, score_to_beat):
                failures = 0
            else:
                turn, failures = turn + 1, failures + 1
        return best

    def _best_form(self, structures: Iterable[Structure], incumbent: Candidate | None) -> Candidate | None:
        """For each form among these structures, improve its best one. Returns the best result."""
        leaders: dict[Hashable, Candidate | None] = {}
        for structure in structures:
            group = structure.model_set, structure.record
            leader = leaders.get(group)
            found = self._best_fit([structure], leader) if leader else self.fit(structure, incumbent)
            leaders[group] = found if found and self._beats(found, leader) else leader
        best = None
        for leader in sorted(filter(None, leaders.values()), key=lambda candidate: candidate.score):
            rival = min(filter(None, [incumbent, best]), key=lambda candidate: candidate.score, default=None)
            improved = self.improve(leader, rival)
            best = improved if self._beats(improved, best) else best
        return best

    def _best_fit(
        self, structures: Iterable[Structure], incumbent: Candidate | None, score_to_beat: float = np.inf
    ) -> Candidate | None:
        """The best of these structures' fits. One that cannot come near the best so far is cut short."""
        best = None
        for structure in structures:
            least = self._least_score(incumbent, best)
            needed = _score_wanted(least, score_to_beat) if np.isfinite(least) else np.inf
            found = self._fit(structure, EarlyStop(needed, _STEPS_FOR_A_MOVE))
            best = found if found and self._beats(found, best) else best
            if self.task.budget.spent:
                break
        return best

    def _fit(self, structure: Structure, hurdle: EarlyStop) -> Candidate | None:
        if not structure.model_set.is_possible:
            return None
        structure = structure.obeying_rules()
        if structure.key in self._fits:
            return self._fits[structure.key]
        if self.task.budget.spent and any(self._fits.values()):
            return None
        found = fit_numbers(structure, self.task.budget, hurdle)
        plainer = found and found.structure.without_degenerate_laws().without_idle_terms()
        if found and plainer and plainer is not found.structure:
            found = self._fit(plainer, hurdle)
        if found is not None:
            # The fit may have dropped a disturbance, and then it is that of another structure too.
            known = self._fits.get(found.structure.key)
            found = self._fits[found.structure.key] = found if is_better(found, known) else known
        self._fits[structure.key] = found
        return found

    def _least_score(self, *candidates: Candidate | None) -> float:
        return min((each.score for each in candidates if each and self._is_allowed(each)), default=np.inf)

    def _is_allowed(self, candidate: Candidate) -> bool:
        structure = candidate.structure
        if takes_a_push_for_noise(candidate, self.task):
            return False
        if candidate.has_aliased_mode and not structure.model_set.is_grey_box:
            return False
        if (
            structure.may_have_model_error
            and not structure.model_set.is_grey_box
            and candidate.has_unresolved_modes
        ):
            return self.task.spec.order is not None
        if (
            structure.model_set.is_empirical[list(structure.active_terms)].sum()
            > self.task.max_empirical_terms
        ):
            return False
        return len(structure.active_terms) <= self.task.most_terms(structure)

    def _beats(self, candidate: Candidate, other: Candidate | None) -> bool:
        """A first guess may have more terms than the user allows, and then it only serves as a start."""
        if other is not None and self._is_allowed(candidate) != self._is_allowed(other):
            return self._is_allowed(candidate)
        return is_better(candidate, other)
