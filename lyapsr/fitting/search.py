"""The one search: apply each move to the best candidate, until no move finds a better one.

Some moves keep the form of the equations, and change their terms, their timing or the disturbances. Others
propose a new form, which is first improved by the former before it has to compete.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial

import numpy as np

from .estimation import estimate
from .moves.cascade import add_cascade
from .moves.centre import recentre
from .moves.conservation import conserve
from .moves.given_equations import try_other_guesses
from .moves.noise import change_disturbances, change_outliers
from .moves.order import change_order, first_structures
from .moves.release import move_release, takes_a_push_for_noise
from .moves.terms import change_terms, try_friction, try_laws
from .moves.timing import retime
from .score import RIVAL_MARGIN, Candidate, is_better
from .structure import Structure
from .task import Task

Move = Callable[[Candidate, Task], Iterable[Structure]]
Judge = Callable[[Iterable[Structure], Candidate], Candidate | None]

# In a form that is behind the best one, a move only counts if it closes this share of the gap.
_CATCHING_UP = 0.25

WITHIN_A_FORM: tuple[Move, ...] = (
    change_terms,
    try_laws,
    try_friction,
    move_release,
    retime,
    change_disturbances,
    change_outliers,
    try_other_guesses,
)
BETWEEN_FORMS: tuple[Move, ...] = (conserve, recentre, change_order, add_cascade)


def _score_wanted(score: float, score_to_beat: float) -> float:
    """What a move must reach from this score to be of any use."""
    return score + RIVAL_MARGIN - _CATCHING_UP * max(score - score_to_beat, 0.0)


class Search:
    """Every structure is fitted once, and kept."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self._fits: dict[Hashable, Candidate | None] = {}
        self._tried: set[tuple[Move, Candidate]] = set()

    @property
    def ranked(self) -> list[Candidate]:
        """The candidates that the user's limit on terms allows, the best first."""
        found = [each for each in dict.fromkeys(self._fits.values()) if each and self._is_allowed(each)]
        return sorted(found, key=lambda candidate: candidate.score)

    def run(self) -> list[Candidate]:
        if (first := self._best_form(first_structures(self.task), None)) is not None:
            self._climb(first, BETWEEN_FORMS, self._best_form)
        return self.ranked

    def improve(
        self, candidate: Candidate, moves: Sequence[Move], rival: Candidate | None = None
    ) -> Candidate:
        """By moves that keep its form. It is given up if it does not catch up with the `rival`."""
        score_to_beat = np.inf if rival is None else rival.score
        return self._climb(
            candidate, moves, partial(self._best_fit, score_to_beat=score_to_beat), score_to_beat
        )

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
            group = structure.form, structure.record
            leader = leaders.get(group)
            found = self._best_fit([structure], leader)
            leaders[group] = found if found and self._beats(found, leader) else leader
        best = None
        for leader in sorted(filter(None, leaders.values()), key=lambda candidate: candidate.score):
            rival = min(filter(None, [incumbent, best]), key=lambda candidate: candidate.score, default=None)
            improved = self.improve(
                leader, WITHIN_A_FORM, rival if rival and self._is_allowed(rival) else None
            )
            best = improved if self._beats(improved, best) else best
        return best

    def _best_fit(
        self, structures: Iterable[Structure], incumbent: Candidate | None, score_to_beat: float = np.inf
    ) -> Candidate | None:
        """The best of these structures' fits. One that cannot come near the best so far is cut short."""
        best = None
        for structure in structures:
            if self.task.budget.spent and any(self._fits.values()):
                break
            scores = [each.score for each in (incumbent, best) if each and self._is_allowed(each)]
            found = self._fit(structure, _score_wanted(min(scores), score_to_beat) if scores else np.inf)
            best = found if found and self._beats(found, best) else best
        return best

    def _fit(self, structure: Structure, ceiling: float) -> Candidate | None:
        if structure.key in self._fits:
            return self._fits[structure.key]
        if (found := estimate(structure, self.task.budget, ceiling)) is None:
            self._fits[structure.key] = None
            return None
        # The fit may have dropped a disturbance, and then it is that of another structure.
        known = self._fits.get(found.structure.key)
        better = self._fits[found.structure.key] = (
            found if known is None or is_better(found, known) else known
        )
        return better

    def _is_allowed(self, candidate: Candidate) -> bool:
        structure = candidate.structure
        if takes_a_push_for_noise(candidate, self.task):
            return False
        if structure.leaves_error and not structure.form.is_given and candidate.has_unresolved_modes:
            return self.task.wanted.order is not None
        return len(structure.support) <= self.task.most_terms(structure)

    def _beats(self, candidate: Candidate, other: Candidate | None) -> bool:
        """A first guess may have more terms than the user allows, and then it only serves as a start."""
        if other is not None and self._is_allowed(candidate) != self._is_allowed(other):
            return self._is_allowed(candidate)
        return is_better(candidate, other)
