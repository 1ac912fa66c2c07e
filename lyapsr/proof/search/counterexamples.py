"""Samples of V and V' on a box. They say where the Lyapunov conditions may fail, and how fast V may decay."""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import sympy

from ...core import sampling
from ...core.balls import to_float
from ...core.checks import Array
from ...core.decimals import rounded
from ..check.equilibrium import Centre, in_box
from ..check.inclusion import ScaledSystem
from . import equilibria

# Below this share of its largest size, a negative V or W may be rounding.
_ROUNDING = 1e-9
# A least decay rate below this share of the greatest is taken for none.
_LEAST_RATE = 1e-7
# In z. A zero of f that is closer to the centre may be the centre itself, found badly.
_DISTINCT = 0.02


class BoxSamples:
    """Points all over the box, and on rays that close in on the equilibrium. `values` holds V and W there."""

    def __init__(self, system: ScaledSystem) -> None:
        self.system = system
        rays = [sampling.directions(system.size, 64)]
        rays += [sampling.principal_axes(system.curvature(poly)) for poly in (system.V, system.W)]
        self.rays = sampling.to_edge(np.hstack(rays), system.box)
        inwards = sampling.along_rays(self.rays, np.geomspace(1, 2.0**-15, 16))
        self.z = np.hstack([sampling.kronecker(system.box, 2_000), inwards])
        self.values = system.values.estimate(self.z)
        self.scales = np.where(np.abs(self.values) < 1e300, np.abs(self.values), 0.0).max(axis=1)

    @property
    def passed(self) -> bool:
        return not (self.values < -_ROUNDING * self.scales[:, None]).any()

    def lowest(self, row: int) -> Array:
        """The sample with the least V (row 0) or W (row 1)."""
        return self.z[:, [np.nan_to_num(self.values[row], nan=np.inf).argmin()]]

    def decay_rates(self) -> list[float]:
        """Rates worth trying, from just below the least sampled -V'/V downwards."""
        with np.errstate(all="ignore"):
            ratios = np.where(self.values[0] > 0, self.values[1] / self.values[0], np.nan)
        least = np.nanmin(ratios, initial=np.inf)
        if not _LEAST_RATE * np.nanmax(ratios, initial=0.0) < least < np.inf:
            return []
        return [rounded(share * least, 2) for share in (0.95, 0.7, 0.3, 0.03)]

    def suspects(self, minima: Array) -> list[tuple[float, ...]]:
        """Points in x: the `minima` `(states, points)` in z, then places where floats may miss a fault."""
        system, size, eye = self.system, self.system.size, np.eye(self.system.size)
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
        principal = sampling.along_rays(self.rays[:, -4 * size :], radii)
        near = sampling.along_rays(self.rays, 0.1 ** np.arange(0, 16, 0.5))
        with np.errstate(all="ignore"):
            low, high = system.values(near, near)
            least_positive = np.nan_to_num(high / (high - low), nan=np.inf).min(axis=0).argsort()[:8]
        z = np.hstack([minima, axes, *diagonals, principal, near[:, least_positive]])
        ends = np.array([(_inwards(a, b), _inwards(b, a)) for a, b in system.bounds.tolist()])
        x = np.clip(system.to_x(z), ends[:, :1], ends[:, 1:])
        return list(dict.fromkeys(tuple(p) for p in x.T.tolist() if p != system.origin.tolist()))


def other_equilibrium(system: ScaledSystem, f: Sequence[sympy.Expr]) -> Centre | None:
    """A second zero of f in the box, if a search finds one."""
    zeros = equilibria.zeros_in_box(system)
    for z in zeros[:, np.abs(zeros).max(axis=0, initial=0.0) > _DISTINCT].T[:8]:
        other = equilibria.polish(system, f, z)
        if other is not None and in_box(other, system.bounds):
            x = np.array([to_float(value) for value in other])
            if np.abs(system.to_z(x[:, None])).max() > _DISTINCT:
                return other
    return None


def _inwards(end: float, other: float) -> float:
    """A box's end, or the next float inwards where it lies beyond the decimal that it spells."""
    beyond = (Fraction(end) - Fraction(repr(end))) * (1 if end > other else -1) > 0
    return math.nextafter(end, other) if beyond else end
