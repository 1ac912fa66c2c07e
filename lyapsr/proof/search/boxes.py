"""Guesses at boxes that no trajectory leaves, for plants such as networks of lags, tanks and heat capacities.

The faces of a box move outwards for as long as the worst state and signals on them carry a trajectory out.
That is the embedding system of mixed monotonicity. Where it comes to rest, the box is invariant.

A box is an array `(states, 2)` here, with the lower and the upper face of each state.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

from ...core.checks import Array, Box, Mask
from ...core.decimals import shortest
from ...core.expressions import numeric
from ..check.inclusion import Inclusion

OUTWARDS = np.array([-1.0, 1.0])
"""The direction in which the lower and the upper face move as a box grows."""

# The worst point of a face is sought among this number of values of each state and signal.
_GRID = np.linspace(-1.0, 1.0, 33)
# The worst points move with the box, so they are sought again, at most this number of times.
_ROUNDS = 4
# The embedding system is followed for this number of time constants of a face, with this number of steps.
_SETTLING_TIME = 1e8
_MAX_EVALUATIONS = 3_000
# The margin of a face, as a share of its width, where the coupling of the states does not tell what it costs.
_FALLBACK_MARGIN_FACTOR = 0.1
# Where no straight line leads to an inner box, the way is halved, at most this number of times.
_HALVINGS = 6
# The places between two boxes at which the flow is sampled. Roots bend most at the ends.
_PATH_SHARES = np.array([0.0, 0.02, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95, 0.99, 1.0])


class FaceFlows:
    """The rate at which f carries states out through each face of a box, at the face's worst point."""

    def __init__(self, inclusion: Inclusion) -> None:
        self.size = len(inclusion.states)
        self._f = numeric(inclusion.f, (*inclusion.states, *inclusion.signals))
        self._balls, self._axes = inclusion.ball_axes, self.size + len(inclusion.signals)

    def outflows(self, box: Array, places: Array) -> Array:
        """`(..., states, 2)` for `places` `(..., states, 2, axes)`, whose entries run from -1 to 1."""
        shares = (places[..., : self.size] + 1) / 2
        shares[..., np.arange(self.size), :, np.arange(self.size)] = [0.0, 1.0]
        x = (1 - shares) * box[:, 0] + shares * box[:, 1]
        rates = self._f(np.concatenate([x.clip(box[:, 0], box[:, 1]), places[..., self.size :]], axis=-1))
        own_rates = np.einsum("...iei->...ie", rates)
        return np.nan_to_num(own_rates * OUTWARDS, nan=1e300, posinf=1e300, neginf=-1e300)

    def worst_places(self, box: Array) -> Array:
        """`(states, 2, axes)`, by a search along each axis or ball in turn, from two opposite corners."""
        places = np.zeros((2, self.size, 2, self._axes))
        places[..., : self.size] = OUTWARDS[:, None, None, None]
        groups = [*self._balls, *([axis] for axis in range(self.size))]
        for group in 2 * groups:
            places[..., group] = self._worst_along(box, places, group)
        is_second_worse = np.diff(self.outflows(box, places), axis=0)[0] > 0
        return np.where(is_second_worse[..., None], places[1], places[0])

    def _worst_along(self, box: Array, places: Array, group: list[int]) -> Array:
        """For one axis the worst value of a grid, and for a ball the direction of the steepest rise."""
        options = _GRID[:, None] if len(group) == 1 else np.vstack([np.eye(len(group)), -np.eye(len(group))])
        trials = np.repeat(places[None], len(options), axis=0)
        trials[..., group] = options[:, None, None, None, :]
        outflows = self.outflows(box, trials)
        if len(group) == 1:
            return options[outflows.argmax(axis=0)]
        slopes = np.moveaxis(np.subtract(*np.split(outflows.clip(-1e150, 1e150), 2)), 0, -1)
        return slopes / (np.linalg.norm(slopes, axis=-1, keepdims=True) + 1e-300)

    def worst_outflows(self, box: Array) -> Array:
        return self.outflows(box, self.worst_places(box))

    def path_outflows(self, outer: Array, inner: Array) -> Array:
        """The greatest sampled outflow through each face, over the boxes from the inner to the outer."""
        places = np.array([self.worst_places(inner), self.worst_places(outer)])
        boxes = ((1 - share) * inner + share * outer for share in _PATH_SHARES)
        return np.max([self.outflows(box, places) for box in boxes], axis=(0, 1))

    def secants(self, box: Array) -> Array:
        """How much each rate `(rows)` changes from the lower to the upper face of each state `(columns)`."""
        points = np.zeros((2, self.size, self._axes))
        points[..., : self.size] = box.mean(axis=1)
        points[:, np.arange(self.size), np.arange(self.size)] = box.T
        return np.nan_to_num(np.diff(self._f(points), axis=0)[0].T, posinf=0.0, neginf=0.0)


@dataclass(frozen=True)
class Embedding:
    """The motion of the faces, in units taken from a box of about the size that is expected.

    A state's `leak` is how much its own rate falls across that box. A state without any, such as a position,
    has no face that holds. Each face must flow inwards by its `margin`, which leaves the proof room.
    """

    flows: FaceFlows
    widths: Array
    leaks: Array
    margins: Array

    @classmethod
    def around(cls, flows: FaceFlows, box: Array, cost_of_margins: float) -> "Embedding":
        """The margins widen the invariant box by about the share `cost_of_margins` of this one."""
        secants = flows.secants(box)
        leaks = (-np.diagonal(secants)).clip(min=0)
        leaky = np.ix_(leaks > 0, leaks > 0)
        # A face that moves out pushes its neighbours out. Where little leaks from a group, that adds up.
        coupling = np.abs(secants[leaky]) / leaks[leaks > 0, None]
        spread = np.linalg.lstsq(2 * np.eye(len(coupling)) - coupling, np.ones(len(coupling)))[0]
        share = 1 / spread.max() if spread.size and spread.min() > 0 else _FALLBACK_MARGIN_FACTOR
        return cls(
            flows, np.ptp(box, axis=1)[:, None], leaks[:, None], cost_of_margins * share * leaks[:, None]
        )

    def holds(self, outflows: Array) -> Mask:
        """Which faces keep a good part of their margin."""
        return np.asarray((outflows < -self.margins / 4) & (self.leaks > 0))

    def invariant_hull(self, seed: Array, limits: Array) -> Array:
        """The least box around the seed whose faces hold, or else stop at the limits."""
        seed = np.where(self.leaks > 0, seed, limits)
        room = (limits - seed) * OUTWARDS / self.widths

        def box_after(growth: Array) -> Array:
            grown = seed + np.reshape(growth, room.shape).clip(0) * OUTWARDS * self.widths
            return grown.clip(limits[:, :1], limits[:, 1:])

        def speeds(growth: Array) -> Array:
            outflows = self.flows.outflows(box_after(growth), places)
            with np.errstate(over="ignore"):
                push = (outflows + self.margins) / np.where(self.leaks > 0, self.leaks, 1.0)
            return np.clip(push.ravel(), -growth, room.ravel() - growth)

        tolerance = 0.01 * (self.margins[self.leaks > 0] / self.leaks[self.leaks > 0]).min(initial=1.0)
        growth = np.zeros(room.size)
        places = self.flows.worst_places(box_after(np.minimum(0.5, room)))
        for _ in range(_ROUNDS):
            growth = _come_to_rest(speeds, growth, tolerance)
            places = self.flows.worst_places(box_after(growth))
            if np.abs(speeds(growth)).max() < 10 * tolerance:
                break
        is_at_limit = np.reshape(growth, room.shape) > room - tolerance
        return np.where(is_at_limit, limits, box_after(growth))

    def short(self, box: Array, limits: Array) -> Box:
        """With as few digits as the margins allow. A face at its limit stays there."""
        tolerances = 0.1 * self.widths * self.margins / np.where(self.leaks > 0, self.leaks, 1.0)
        shortened = np.vectorize(shortest)(box, tolerances).clip(limits[:, :1], limits[:, 1:])
        return as_tuples(np.where(box == limits, limits, shortened))

    def inner_box(self, outer: Array, least: Array) -> Array | None:
        """The smallest box around `least` to which the samples lead from the outer one in a straight line.

        Only the faces that hold on the outer box can move. The others may follow in a later stage.
        """
        can_move = self.holds(self.flows.worst_outflows(outer))
        seed = np.where(can_move, least, outer)
        for _ in range(_HALVINGS if can_move.any() else 0):
            inner = self.invariant_hull(seed, outer)
            if (self.holds(self.flows.path_outflows(outer, inner)) | (inner == outer)).all():
                return inner
            seed = (inner + outer) / 2
        return None


def _come_to_rest(speeds: Callable[[Array], Array], start: Array, tolerance: float) -> Array:
    """A zero of the speeds. Newton's method is quick, and following the motion is sure."""
    with np.errstate(all="ignore"):
        found = root(speeds, start, method="hybr", options={"xtol": 1e-12, "eps": 1e-12})
        if np.abs(found.fun).max() < tolerance:
            return np.asarray(found.x)
        evaluations = 0

        def motion(_: float, growth: Array) -> Array:
            nonlocal evaluations
            evaluations += 1
            return speeds(growth) * (evaluations < _MAX_EVALUATIONS)

        run = solve_ivp(motion, (0, _SETTLING_TIME), start, method="LSODA", rtol=1e-4, atol=tolerance)
    return np.nan_to_num(run.y[:, -1])


def as_tuples(box: Array) -> Box:
    return tuple((low, high) for low, high in box.tolist())
