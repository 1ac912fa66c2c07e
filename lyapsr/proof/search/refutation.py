"""The prover's counterexamples to a region that was to hold given points."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array
from ...core.decimals import exact
from ...core.expressions import numeric
from ...core.symbolic import States
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.region import Region
from .levels import BOX_MARGIN, REACH, establish

_BOXES, _RAYS = 40_000, 200


def counterexamples(
    f: Sequence[sympy.Expr], V: sympy.Expr, states: States, equilibrium: Array, points: Array, budget: Budget
) -> Array:
    """`(count, states)`: where V fails to fall, within the lowest level that holds the points."""
    value, centre = numeric([V], states), equilibrium[:, None]
    level, sizes = float(value(points).max()), np.abs(points - equilibrium).max(axis=0)
    rays = REACH * np.where(sizes > 0, sizes, sizes.max())[:, None] * sampling.directions(len(states), _RAYS)
    edge = BOX_MARGIN * rays * sampling.reach(lambda x: value((centre + x).T)[:, 0] <= level, rays)
    box = tuple(zip((centre + edge).min(axis=1).tolist(), (centre + edge).max(axis=1).tolist(), strict=True))
    work = BoxBudget(budget, _BOXES, "Seeking counterexamples")
    with suppress(NotProvedError):
        establish(
            list(map(exact, f)), Region(V, level, tuple(states), box, tuple(equilibrium.tolist())), work
        )
    return np.reshape([found[: len(states), 0] for found in work.counterexamples], (-1, len(states)))
