"""What a term set costs before any data are seen, as -2 log of its probability."""

from collections.abc import Sequence

import numpy as np
import sympy

from ..core.checks import Array
from ..core.symbolic import States


def degree(term: sympy.Expr, states: States) -> int | None:
    """The total degree of a polynomial term, or None for any other."""
    return int(sympy.total_degree(term, *states)) if term.is_polynomial(*states) else None


class Prior:
    """Terms come in kinds: by degree, by how many states they mix, and by whether one is their equation's.

    Each kind has an unknown rate of use, with a beta prior that favours low degrees and few states. So
    the first term of a kind is dear, the more so the more there are to choose from, and the next is cheaper.
    `guessed` terms are those that nobody asked for, and cost more.
    """

    def __init__(
        self, terms: Sequence[sympy.Expr], states: States, learned: States, guessed: Sequence[sympy.Expr]
    ) -> None:
        shapes = [(degree(term, states), term.free_symbols, term in guessed) for term in terms]
        keys = [(power, len(used), own in used, guess) for own in learned for power, used, guess in shapes]
        kinds = list(dict.fromkeys(keys))
        self._kind = np.array([kinds.index(key) for key in keys])
        self._members = np.bincount(self._kind)[self._kind]
        self._for = np.array([1.0 if power == 1 else 0.5 for power, *_ in keys])
        self._against = np.array(
            [
                (2 if power is None else max(power, 1)) * max(mixed, 1) * (8 if guess else 1)
                for power, mixed, _, guess in keys
            ]
        )

    def cost(self, support: Sequence[int]) -> float:
        chosen = np.array(support, dtype=int)
        earlier = np.tril(self._kind[chosen, None] == self._kind[chosen], -1).sum(axis=1)
        return float(self._after(earlier, chosen).sum())

    def each(self, support: Sequence[int]) -> Array:
        """What each coefficient costs on top of the others in `support`."""
        others = np.bincount(self._kind[list(support)], minlength=self._kind.max() + 1)[self._kind]
        others[list(support)] -= 1
        return self._after(others, np.arange(len(others)))

    def _after(self, others: np.ndarray, index: np.ndarray) -> Array:
        odds = (self._for[index] + others) / (self._against[index] + self._members[index] - 1 - others)
        return np.maximum(-2 * np.log(odds), 0.0)
