"""The box of starts from which a model should converge, and a search by simulation for one that does not.

This proves nothing. Distances from the equilibrium are in units of the data's own scale in each state.
"""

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
_MAX_CORNERS = 8
# The number of points on the faces that a region is asked to hold, and the most corners among them.
_SURFACE_POINTS = 240

# Each start is followed for this angle at the record's own frequency, within these limits on work.
_DURATION_IN_RADIANS = 200.0
_MAX_STEPS = 3_000
_INTEGRATOR_TOLERANCE = 1e-4
# A path has this number of samples. If the simulation gives up before a tenth of them, it is not judged.
_PATH_SAMPLES = 800
_MIN_PATH_SAMPLES = _PATH_SAMPLES // 10

# A path is judged by its last two quarters. It is back if the last stays within this distance.
_BACK_DISTANCE = 0.5
# It is on its way back if the last quarter leaves less than this share of the distance in the one before.
_APPROACH_SHARE = 0.995
# It is at rest if it moves by less than this distance in the last quarter.
_REST_DISTANCE = 1e-3
# It is coming to rest if its motion is below this share of both the earlier motion and its distance.
_DYING_MOTION_SHARE = 0.5
# A state that rests within this distance of its equilibrium is printed as being there.
_PRINTED_AS_ZERO_DISTANCE = 0.05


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
    """A box of states, with the `low` and the `high` end of each."""

    low: Array
    high: Array

    @classmethod
    def beyond(cls, nodes: Array, equilibrium: Array, model: Dynamics) -> "OperatingRange":
        """Return the default box, which reaches beyond the states `nodes` that the data visited.

        An amount that cannot pass zero, such as a level or a population, stays positive. A speed on which dry
        friction acts gets both signs.
        """
        least = np.minimum(nodes.min(axis=0), equilibrium)
        most = np.maximum(nodes.max(axis=0), equilibrium)
        low, high = (equilibrium + BEYOND * (end - equilibrium) for end in (least, most))

        # The rate of each state where it is zero itself, with the others at their most and at their least.
        f, off_axis = numeric(model.known, model.states), 1 - np.eye(len(most))
        rates_at_zero = np.array([np.diagonal(f(others * off_axis)) for others in (most, least)])
        stops_at_zero = ~(np.abs(rates_at_zero[0]) > 0)
        # Below zero, the flow that a lag passes on would drain a tank out of its domain.
        may_feed_a_tank = _may_be_undefined(model) & ~(rates_at_zero < 0).any(axis=0)
        is_amount = (least >= 0) & (stops_at_zero | may_feed_a_tank)
        low = np.where(is_amount, np.maximum(low, least / BEYOND), low)

        is_speed = np.array([state in model.smooth_form.surfaces for state in model.states])
        low, high = (
            np.where(is_speed, np.minimum(low, -high), low),
            np.where(is_speed, np.maximum(high, -low), high),
        )
        return cls(*within_domain(model, np.array([low, high])))

    @property
    def box(self) -> tuple[tuple[float, float], ...]:
        """One `(low, high)` per state."""
        return tuple(zip(self.low.tolist(), self.high.tolist(), strict=True))

    @cached_property
    def starts(self) -> Array:
        """The starts `(points, states)` to simulate: corners and then the middles of the faces, each once."""
        size = len(self.low)
        faces = 0.5 + np.vstack([np.eye(size), -np.eye(size)]) / 2
        points = self.low + np.vstack([self._corners(_MAX_CORNERS), faces]) * (self.high - self.low)
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]

    @cached_property
    def surface(self) -> Array:
        """Points `(points, states)` all over the faces, corners included."""
        rays = sampling.directions(len(self.low), _SURFACE_POINTS)
        shares = np.vstack([self._corners(_SURFACE_POINTS), 0.5 + (rays / np.abs(rays).max(axis=0)).T / 2])
        return np.clip(self.low + shares * (self.high - self.low), self.low, self.high)

    def filled(self, count: int) -> Array:
        """Return points `(count, states)` that are spread evenly through the box."""
        return sampling.kronecker((self.low[:, None], self.high[:, None]), count).T

    def _corners(self, most: int) -> Array:
        """Return all corners of the unit cube, or an even choice if there are more than `most`."""
        size = len(self.low)
        unit = np.zeros((size, 1)), np.ones((size, 1))
        return (sampling.lattice(unit, 2) if 2**size <= most else sampling.kronecker(unit, most).round()).T

    def escape(self, fit: FinalFit, end: LongRun) -> Escape | None:
        """Return the first start from which the simulation does not come back, or None.

        A start that only comes to rest whole turns of an angle away is returned if there is no other.
        """
        if (equilibrium := end.equilibrium) is None:
            return None
        model = fit.dynamics.fixed(fit.p, fit.record.u_mean)
        t = np.linspace(0, _DURATION_IN_RADIANS / fit.record.frequency, _PATH_SAMPLES)
        angles = set().union(*(n.free_symbols for f in model.known for n in f.atoms(sympy.sin, sympy.cos)))
        is_angle = np.array([state in angles for state in model.states])

        first_turn = None
        for start in self.starts:
            path, failure = simulate(model, start, t, tolerance=_INTEGRATOR_TOLERANCE, max_steps=_MAX_STEPS)
            if failure and failure.cause != Cause.TOO_FAST:
                # A model that is defined everywhere can only fail by diverging, though an exponential may
                # blow up too fast for the integrator to see that.
                return Escape(start, str(failure.cause if _may_be_undefined(model) else Cause.DIVERGES))
            deviations = (path[np.isfinite(path).all(axis=1)] - equilibrium) / fit.scale
            if len(deviations) < _MIN_PATH_SAMPLES:
                continue

            _, _, earlier, last = np.array_split(deviations, 4)
            distance, place = np.abs(last).max(), last.mean(axis=0)
            is_at_rest = _comes_to_rest(earlier, last)
            is_on_its_way = distance < _APPROACH_SHARE * np.abs(earlier).max() and not is_at_rest
            if distance < _BACK_DISTANCE or is_on_its_way:
                continue
            if not is_at_rest:
                return Escape(start, "does not settle")
            if end.is_continuum:
                # With a whole line of equilibria, it is no fault to rest on another point.
                continue

            is_a_turn = bool(np.all(np.abs(place[~is_angle]) < _BACK_DISTANCE))
            rest = np.where(np.abs(place) < _PRINTED_AS_ZERO_DISTANCE, 0, place) * fit.scale + equilibrium
            found = Escape(start, f"settles near {show(rest, digits=3)}", is_a_turn)
            if not is_a_turn:
                return found
            first_turn = first_turn or found
        return first_turn


def _comes_to_rest(earlier: Array, last: Array) -> bool:
    """Whether a path has stopped or is dying out, given its deviations in its last two quarters."""
    motion, earlier_motion = np.ptp(last, axis=0).max(), np.ptp(earlier, axis=0).max()
    distance = np.abs(last.mean(axis=0)).max()
    return bool(motion < max(_REST_DISTANCE, _DYING_MOTION_SHARE * min(earlier_motion, distance)))


def _may_be_undefined(model: Dynamics) -> bool:
    """Whether the equations hold a logarithm, a tangent, a root or a quotient."""
    f = sympy.Tuple(*model.known)
    return f.has(sympy.log, sympy.tan) or not all(n.exp.is_Integer and n.exp > 0 for n in f.atoms(sympy.Pow))
