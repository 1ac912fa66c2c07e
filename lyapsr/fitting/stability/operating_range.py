"""A box of starts from which a model should converge, and where it does not. This proves nothing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from ...core import sampling
from ...core.checks import Array
from ...core.dynamics import Dynamics
from ...core.expressions import numeric, show
from ...core.simulation import Cause, simulate, within_domain
from ..refinement import FinalFit
from .long_run import LongRun, briefly

BEYOND = 2.0
"""By default, the box reaches this multiple of the data's distance from the equilibrium."""

# The model is started from the middles of the faces, and from at most this number of corners.
_CORNERS = 8
# The region must hold this number of points on the box.
_POINTS = 240
# These limit the work of following one start.
_RADIANS = 200.0
_STEPS = 3_000
_SAMPLES = 800
# A start is back once its distance from the equilibrium is below this share of the data's.
_BACK = 0.5
# It is on its way while each quarter of the time leaves less than this share of that distance.
_ON_ITS_WAY = 0.995
# It rests elsewhere if it moves by less than this share of the data's distance.
_AT_REST = 1e-3
# It also comes to rest elsewhere if each quarter leaves less than this share of a small motion.
_DYING = 0.5


@dataclass(frozen=True)
class Escape:
    """A start that does not come back. It prints as the end of a sentence."""

    start: Array
    fate: str
    is_a_turn: bool = False  # whether an angle only comes to rest whole turns away

    def __str__(self) -> str:
        return f"{self.fate} from {briefly(self.start)}"


@dataclass(frozen=True)
class OperatingRange:
    low: Array
    high: Array

    @classmethod
    def beyond(cls, nodes: Array, equilibrium: Array, model: Dynamics) -> "OperatingRange":
        """Around the data. An amount that cannot pass zero stays positive, and friction acts both ways."""
        least, most = np.minimum(nodes.min(axis=0), equilibrium), np.maximum(nodes.max(axis=0), equilibrium)
        low, high = (equilibrium + BEYOND * (end - equilibrium) for end in (least, most))
        f, off_axis = numeric(model.known, model.states), 1 - np.eye(len(most))
        at_zero = np.array([np.diagonal(f(others * off_axis)) for others in (most, least)])
        # Below zero, the flow that a lag passes on would drain a tank out of its domain.
        is_amount = ~(np.abs(at_zero[0]) > 0) | (_has_domain(model) & ~(at_zero < 0).any(axis=0))
        low = np.where((least >= 0) & is_amount, np.maximum(low, least / BEYOND), low)
        is_speed = np.array([state in model.smooth_form.surfaces for state in model.states])
        low, high = (
            np.where(is_speed, np.minimum(low, -high), low),
            np.where(is_speed, np.maximum(high, -low), high),
        )
        return cls(*within_domain(model, np.array([low, high])))

    @property
    def box(self) -> tuple[tuple[float, float], ...]:
        return tuple(zip(self.low.tolist(), self.high.tolist(), strict=True))

    @cached_property
    def starts(self) -> Array:
        """Corners, and then the middles of the faces."""
        size = len(self.low)
        faces = 0.5 + np.vstack([np.eye(size), -np.eye(size)]) / 2
        points = self.low + np.vstack([self._corners(_CORNERS), faces]) * (self.high - self.low)
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]

    @cached_property
    def surface(self) -> Array:
        """Points all over its faces."""
        rays = sampling.directions(len(self.low), _POINTS)
        shares = np.vstack([self._corners(_POINTS), 0.5 + (rays / np.abs(rays).max(axis=0)).T / 2])
        return np.clip(self.low + shares * (self.high - self.low), self.low, self.high)

    def filled(self, count: int) -> Array:
        return sampling.kronecker((self.low[:, None], self.high[:, None]), count).T

    def _corners(self, most: int) -> Array:
        size = len(self.low)
        unit = np.zeros((size, 1)), np.ones((size, 1))
        return (sampling.lattice(unit, 2) if 2**size <= most else sampling.kronecker(unit, most).round()).T

    def escape(self, fit: FinalFit, end: LongRun) -> Escape | None:
        """The first start from which the simulation does not come back. A turn counts last."""
        if (equilibrium := end.equilibrium) is None:
            return None
        model = fit.dynamics.fixed(fit.p, fit.record.u_mean)
        t, turn = np.linspace(0, _RADIANS / fit.record.frequency, _SAMPLES), None
        angles = set().union(*(n.free_symbols for f in model.known for n in f.atoms(sympy.sin, sympy.cos)))
        is_angle = np.array([state in angles for state in model.states])
        for start in self.starts:
            path, failure = simulate(model, start, t, tolerance=1e-4, max_steps=_STEPS)
            if failure and failure.cause != Cause.TOO_FAST:
                # An exponential blows up too fast for the integrator to see it far out.
                return Escape(start, str(failure.cause if _has_domain(model) else Cause.DIVERGES))
            z = (path[np.isfinite(path).all(axis=1)] - equilibrium) / fit.scale
            if len(z) < _SAMPLES // 10:
                continue
            _, _, earlier, last = np.array_split(z, 4)
            distance, place = np.abs(last).max(), last.mean(axis=0)
            motion, earlier_motion = (np.ptp(part, axis=0).max() for part in (last, earlier))
            is_at_rest = motion < max(_AT_REST, min(_DYING * earlier_motion, _BACK * np.abs(place).max()))
            is_on_its_way = distance < _ON_ITS_WAY * np.abs(earlier).max() and not is_at_rest
            if distance < _BACK or is_on_its_way or (is_at_rest and end.is_continuum):
                continue
            if not is_at_rest:
                return Escape(start, "does not settle")
            is_a_turn = bool(np.all(np.abs(place[~is_angle]) < _BACK))
            shown = show(np.where(np.abs(place) < _BACK / 10, 0, place) * fit.scale + equilibrium, digits=3)
            found = Escape(start, f"settles near {shown}", is_a_turn)
            if not found.is_a_turn:
                return found
            turn = turn or found
        return turn


def _has_domain(model: Dynamics) -> bool:
    f = sympy.Tuple(*model.known)
    return f.has(sympy.log, sympy.tan) or not all(n.exp.is_Integer and n.exp > 0 for n in f.atoms(sympy.Pow))
