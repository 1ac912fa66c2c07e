"""Guesses at where the Lyapunov conditions fail for a given V, and at how fast it decays where they hold.

W is -V', so the conditions are V > 0 and W > 0 away from the equilibrium. z is the deviation from the
equilibrium, scaled to the box, and points in z are the columns of an array.
"""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np
import sympy

from ...core import sampling
from ...core.budget import Budget
from ...core.checks import Array
from ...core.exact_numbers import exact, rounded, to_float
from ...core.expressions import numeric
from ...core.symbolic import States
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.equilibrium import Centre, in_box
from ..check.inclusion import ScaledSystem
from ..check.region import Region
from . import equilibria
from .levels import BOX_FACTOR, REACH_FACTOR, establish

# Below this share of its largest size, a negative V or W may be rounding.
_ROUNDING_SHARE = 1e-9
# A least decay rate below this share of the greatest is taken for none.
_LEAST_RATE_SHARE = 1e-7
# A zero of f that is closer to the equilibrium than this may be the equilibrium itself, found badly.
_DISTINCT_DISTANCE_IN_Z = 0.02
# The number of boxes that the prover may examine while it seeks counterexamples.
_BOXES = 40_000
# The number of rays along which a level set is measured.
_RAYS = 200


class BoxSamples:
    """Points `z` all over the box, and on rays that close in on the equilibrium.

    `values` has V at them in row 0 and W in row 1, and `scales` has the greatest size of each.
    """

    def __init__(self, system: ScaledSystem) -> None:
        self.system = system
        rays = [sampling.directions(system.axis_count, 64)]
        rays += [sampling.principal_axes(system.curvature(poly)) for poly in (system.V, system.W)]
        self.rays = sampling.to_edge(np.hstack(rays), system.box)
        inwards = sampling.along_rays(self.rays, np.geomspace(1, 2.0**-15, 16))
        self.z = np.hstack([sampling.kronecker(system.box, 2_000), inwards])
        self.values = system.values.estimate(self.z)
        self.scales = np.where(np.abs(self.values) < 1e300, np.abs(self.values), 0.0).max(axis=1)

    @property
    def passed(self) -> bool:
        """Whether neither V nor W is negative at any sample, up to rounding."""
        return not (self.values < -_ROUNDING_SHARE * self.scales[:, None]).any()

    def lowest(self, row: int) -> Array:
        """Return the sample with the least V (row 0) or W (row 1)."""
        return self.z[:, [np.nan_to_num(self.values[row], nan=np.inf).argmin()]]

    def decay_rates(self) -> list[float]:
        """Return rates r for which W >= r V is worth a proof, from just below the least sampled W/V down."""
        with np.errstate(all="ignore"):
            ratios = np.where(self.values[0] > 0, self.values[1] / self.values[0], np.nan)
        least = np.nanmin(ratios, initial=np.inf)
        if not _LEAST_RATE_SHARE * np.nanmax(ratios, initial=0.0) < least < np.inf:
            return []
        # Samples overestimate the least rate, and a lower rate is easier to prove.
        return [rounded(share * least, 2) for share in (0.95, 0.7, 0.3, 0.03)]

    def suspects(self, minima: Array) -> list[tuple[float, ...]]:
        """Return points in x at which the conditions should be checked in exact arithmetic.

        They are the `minima` `(states, points)`, given in z, and then places where floats may miss a fault.
        """
        system, size, eye = self.system, self.system.axis_count, np.eye(self.system.axis_count)
        # V may be exactly zero on an axis or a diagonal, where a power of two keeps the point exact.
        axes = sampling.to_edge(np.hstack([eye, -eye]), system.box)
        length = 2.0 ** math.floor(math.log2(system.scale.min() / 2))
        diagonals = [
            (length * (eye[i] + side * eye[j]) / system.scale)[:, None]
            for j, i in itertools.combinations(range(min(size, 4)), 2)
            for side in (1, -1)
        ]
        # A violation may also be confined to a tiny ball around the equilibrium.
        radii = 0.1 ** np.array([0, 2, 4, 6, 8, 10, 13, 30, 60])
        principal_axes_of_V_and_W = self.rays[:, -4 * size :]
        principal = sampling.along_rays(principal_axes_of_V_and_W, radii)
        near = sampling.along_rays(self.rays, 0.1 ** np.arange(0, 16, 0.5))
        with np.errstate(all="ignore"):
            # These points have the lowest upper bound on V or W, in units of that bound's own uncertainty.
            low, high = system.values(near, near)
            least_positive = np.nan_to_num(high / (high - low), nan=np.inf).min(axis=0).argsort()[:8]
        z = np.hstack([minima, axes, *diagonals, principal, near[:, least_positive]])
        ends = np.array([(_inwards(a, b), _inwards(b, a)) for a, b in system.bounds.tolist()])
        x = np.clip(system.to_x(z), ends[:, :1], ends[:, 1:])
        return list(dict.fromkeys(tuple(p) for p in x.T.tolist() if p != system.origin.tolist()))


def other_equilibrium(system: ScaledSystem, f: Sequence[sympy.Expr]) -> Centre | None:
    """Return a second zero of f in the box, if a search finds one. No V can fall there."""
    zeros = equilibria.zeros_in_box(system)
    is_distinct = np.abs(zeros).max(axis=0, initial=0.0) > _DISTINCT_DISTANCE_IN_Z
    for z in zeros[:, is_distinct].T[: equilibria.MAX_ZEROS_TO_POLISH]:
        other = equilibria.polish(system, f, z)
        if other is not None and in_box(other, system.bounds):
            x = np.array([to_float(value) for value in other])
            if np.abs(system.to_z(x[:, None])).max() > _DISTINCT_DISTANCE_IN_Z:
                return other
    return None


def _inwards(end: float, other_end: float) -> float:
    """Return a box's end, or the next float inwards if it lies outside the decimal that it prints as.

    The checker reads a box's ends as the decimals that they print as, and a point as its exact float. The
    float 0.1 is slightly above one tenth, so a counterexample there would lie outside a box that ends at 0.1.
    """
    excess = Fraction(end) - Fraction(repr(end))
    is_outside = excess > 0 if end > other_end else excess < 0
    return math.nextafter(end, other_end) if is_outside else end


def counterexamples(
    f: Sequence[sympy.Expr], V: sympy.Expr, states: States, equilibrium: Array, points: Array, budget: Budget
) -> Array:
    """Return states `(count, states)` where V fails to fall, in the least level set around the points.

    They are the ones that the prover meets when it tries to prove that region.
    """
    value, centre = numeric([V], states), equilibrium[:, None]
    level = float(value(points).max())
    extents = np.abs(points - equilibrium).max(axis=0)
    extents = np.where(extents > 0, extents, extents.max())
    # The rays reach well past the points. The claim's box is `BOX_FACTOR` wider than the level set.
    rays = REACH_FACTOR * extents[:, None] * sampling.directions(len(states), _RAYS)
    shares = sampling.extent_along_rays(lambda offsets: value((centre + offsets).T)[:, 0] <= level, rays)
    edge = centre + BOX_FACTOR * rays * shares
    box = tuple(zip(edge.min(axis=1).tolist(), edge.max(axis=1).tolist(), strict=True))
    claim = Region(V, level, tuple(states), box, tuple(equilibrium.tolist()))
    work = BoxBudget(budget, _BOXES, "Seeking counterexamples")
    with suppress(NotProvedError):
        establish(list(map(exact, f)), claim, work)
    return np.reshape([found[: len(states), 0] for found in work.counterexamples], (-1, len(states)))
