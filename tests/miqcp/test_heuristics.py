"""Backward elimination, which gives the search its first terms."""

import numpy as np

from lyapsr.miqcp.heuristics import backward_elimination


def test_backward_elimination_agrees_with_refitting_at_every_step():
    random = np.random.default_rng(0)
    design, target = random.normal(size=(30, 7)) * np.geomspace(1e-4, 1e4, 7), random.normal(size=30)

    def squares(columns):
        return np.sum((design[:, columns] @ np.linalg.lstsq(design[:, columns], target)[0] - target) ** 2)

    supports = list(backward_elimination(design, target, ridge=1e-10))
    assert [len(kept) for kept in supports] == list(range(7, -1, -1))
    for before, kept in zip(supports, supports[1:], strict=False):
        assert kept == min(([k for k in before if k != dropped] for dropped in before), key=squares)


def test_backward_elimination_takes_equal_and_zero_columns():
    x = np.linspace(1, 2, 9)
    design = np.column_stack([x, 0 * x, x, x**2])
    *_, kept, _ = backward_elimination(design, 3 * x, ridge=1e-10)
    assert kept in ([0], [2])
