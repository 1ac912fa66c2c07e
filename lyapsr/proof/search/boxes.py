"""Boxes that no trajectory leaves, and the narrowing of a target by a sequence of such boxes.

The faces of a box move outwards for as long as the worst state and signals on them carry a trajectory out.
That is the embedding system of mixed monotonicity. Where it comes to rest, the box is invariant. This suits
networks of lags, tanks and heat capacities.

A target is a box that all trajectories of a region reach. It is narrowed in stages: each stage is a smaller
box that trajectories reach from the one before. All boxes here are guesses, which `proof.check` then proves.

A box is an array `(states, 2)`, with the lower and the upper face of each state. A place on a face has an
entry from -1 to 1 for each state and each signal, which are the `axes`.

An `Inclusion` is the equations with their inputs and uncertain numbers written as signals. These lie in unit
balls, and `ball_axes` lists the axes of each ball. A `Narrowing` is the checker's list of the `stages` that
are proved so far. Its `add_...` methods try to prove one more, and say whether they did.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

from ...core.balls import to_float
from ...core.budget import Budget
from ...core.checks import Array, Box, Mask
from ...core.decimals import shortest
from ...core.expressions import numeric
from ..check.branch_and_bound import BoxBudget
from ..check.inclusion import Inclusion
from ..check.reachability import Narrowing
from ..check.region import MAX_STAGES, Region, narrowed
from .setting import is_linear

OUTWARDS = np.array([-1.0, 1.0])
"""The direction in which the lower and the upper face move as a box grows."""

NARROW_MARGIN_SHARE = 0.02
"""The share by which the margins of the faces widen a box that has little room to spare."""

# A target's faces first get margins that widen it only by this share.
_TARGET_MARGIN_SHARE = 0.004
# A stage by nested boxes must narrow some state by this share.
_MIN_NESTED_GAIN_SHARE = 0.002
# A stage by an impulse response is dearer, and must narrow some state by this share.
_MIN_IMPULSE_GAIN_SHARE = 0.02
# Where no signal moves the equilibrium, impulse responses would narrow a target for ever, by a fixed factor
# each time. They end once all of its sides are below this share of the first stage's.
_NEGLIGIBLE_SHARE = 2e-4
# No target is narrowed below this share of its first stage.
_NARROWEST_SHARE = 1e-7
# The number of boxes that the proof of a stage may examine.
_BOXES_TO_NARROW = 4_000

# The worst point of a face is sought among these values of each state and signal.
_GRID = np.linspace(-1.0, 1.0, 33)
# The worst points move with the box, so they are sought again, at most this number of times.
_ROUNDS = 4
# The embedding system is followed for this number of time constants of a face.
_SETTLING_TIME = 1e8
# It is frozen after this number of evaluations, which ends the integration.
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
        """Return the outward rates `(..., states, 2)` at one place on each face, `(..., states, 2, axes)`."""
        shares = (places[..., : self.size] + 1) / 2
        # On its own faces, a state is at its lower and its upper end.
        shares[..., np.arange(self.size), :, np.arange(self.size)] = [0.0, 1.0]
        x = (1 - shares) * box[:, 0] + shares * box[:, 1]
        rates = self._f(np.concatenate([x.clip(box[:, 0], box[:, 1]), places[..., self.size :]], axis=-1))
        own_rates = np.einsum("...iei->...ie", rates)
        return np.nan_to_num(own_rates * OUTWARDS, nan=1e300, posinf=1e300, neginf=-1e300)

    def worst_places(self, box: Array) -> Array:
        """Return the place of the greatest outflow on each face, as `(states, 2, axes)`.

        A coordinate search changes one state, or one ball of signals, at a time. It makes two passes, from
        each of two opposite corners.
        """
        places = np.zeros((2, self.size, 2, self._axes))
        places[..., : self.size] = OUTWARDS[:, None, None, None]
        groups = [*self._balls, *([axis] for axis in range(self.size))]
        for group in 2 * groups:
            places[..., group] = self._worst_along(box, places, group)
        is_second_worse = np.diff(self.outflows(box, places), axis=0)[0] > 0
        return np.where(is_second_worse[..., None], places[1], places[0])

    def _worst_along(self, box: Array, places: Array, group: list[int]) -> Array:
        """Return the worst entries for a group of axes: a grid value for one, the steepest way for a ball."""
        options = _GRID[:, None] if len(group) == 1 else np.vstack([np.eye(len(group)), -np.eye(len(group))])
        trials = np.repeat(places[None], len(options), axis=0)
        trials[..., group] = options[:, None, None, None, :]
        outflows = self.outflows(box, trials)
        if len(group) == 1:
            return options[outflows.argmax(axis=0)]
        forwards, backwards = np.split(outflows.clip(-1e150, 1e150), 2)
        slopes = np.moveaxis(forwards - backwards, 0, -1)
        return slopes / (np.linalg.norm(slopes, axis=-1, keepdims=True) + 1e-300)

    def worst_outflows(self, box: Array) -> Array:
        """Return the greatest outflow found on each face. It is negative if all flow is inwards."""
        return self.outflows(box, self.worst_places(box))

    def path_outflows(self, outer: Array, inner: Array) -> Array:
        """Return each face's greatest sampled outflow, over the boxes from the inner to the outer one."""
        places = np.array([self.worst_places(inner), self.worst_places(outer)])
        boxes = ((1 - share) * inner + share * outer for share in _PATH_SHARES)
        return np.max([self.outflows(box, places) for box in boxes], axis=(0, 1))

    def secants(self, box: Array) -> Array:
        """Return how much each rate (row) changes from the lower to the upper face of each state (column)."""
        points = np.zeros((2, self.size, self._axes))
        points[..., : self.size] = box.mean(axis=1)
        points[:, np.arange(self.size), np.arange(self.size)] = box.T
        return np.nan_to_num(np.diff(self._f(points), axis=0)[0].T, posinf=0.0, neginf=0.0)


@dataclass(frozen=True)
class Embedding:
    """The motion of the faces, in units of the `widths` of a box of about the expected size.

    A state's leak is how much its own rate falls across that box. A state without any, such as a position,
    has no face on which all flow is inwards. The flow must enter each face at least at the rate in `margins`,
    which leaves the proof room.
    """

    flows: FaceFlows
    widths: Array
    leaks: Array
    margins: Array

    @classmethod
    def around(cls, flows: FaceFlows, box: Array, widening_share: float) -> "Embedding":
        """Take the units from this box, with margins that widen a box by about `widening_share` of it."""
        secants = flows.secants(box)
        leaks = (-np.diagonal(secants)).clip(min=0)
        leaky = np.ix_(leaks > 0, leaks > 0)
        # A face that moves out pushes its neighbours out. Where little leaks from a group, that adds up.
        coupling = np.abs(secants[leaky]) / leaks[leaks > 0, None]
        # The diagonal of `coupling` is 1, so this solves: growth = 1 + coupling to the others · growth.
        spread = np.linalg.lstsq(2 * np.eye(len(coupling)) - coupling, np.ones(len(coupling)))[0]
        share = 1 / spread.max() if spread.size and spread.min() > 0 else _FALLBACK_MARGIN_FACTOR
        return cls(
            flows, np.ptp(box, axis=1)[:, None], leaks[:, None], widening_share * share * leaks[:, None]
        )

    def flows_inwards(self, outflows: Array) -> Mask:
        """Return which faces the flow enters with at least a quarter of their margin."""
        return np.asarray((outflows < -self.margins / 4) & (self.leaks > 0))

    def invariant_hull(self, seed: Array, limits: Array) -> Array:
        """Return the least box around the seed whose faces the flow enters, unless they are at the limits."""
        seed = np.where(self.leaks > 0, seed, limits)
        # The unknown is each face's growth from the seed, in widths. It runs from 0 to this room.
        room = (limits - seed) * OUTWARDS / self.widths

        def box_after(growth: Array) -> Array:
            grown = seed + np.reshape(growth, room.shape).clip(0) * OUTWARDS * self.widths
            return grown.clip(limits[:, :1], limits[:, 1:])

        def speeds(growth: Array) -> Array:
            outflows = self.flows.outflows(box_after(growth), places)
            with np.errstate(over="ignore"):
                push = (outflows + self.margins) / np.where(self.leaks > 0, self.leaks, 1.0)
            return np.clip(push.ravel(), -growth, room.ravel() - growth)

        # A face counts as at rest once its speed is far below the least margin.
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

    def rounded(self, box: Array, limits: Array) -> Box:
        """Round the box to as few digits as the margins allow. A face at its limit stays there."""
        tolerances = 0.1 * self.widths * self.margins / np.where(self.leaks > 0, self.leaks, 1.0)
        # Faces are rounded outwards. Next to a root's edge, a tiny step inwards costs the whole margin.
        # `shortest(x, tolerance)` is the decimal of fewest digits within that tolerance of x.
        shortened = np.vectorize(shortest)(box + OUTWARDS * tolerances, tolerances)
        shortened = shortened.clip(limits[:, :1], limits[:, 1:])
        return as_tuples(np.where(box == limits, limits, shortened))

    def inner_box(self, outer: Array, least: Array) -> Array | None:
        """Return the smallest box around `least` such that the flow enters all boxes on the way to it.

        Only the faces that the flow enters on the outer box can move. The others may follow in a later stage.
        """
        can_move = self.flows_inwards(self.flows.worst_outflows(outer))
        if not can_move.any():
            return None
        seed = np.where(can_move, least, outer)
        for _ in range(_HALVINGS):
            inner = self.invariant_hull(seed, outer)
            if (self.flows_inwards(self.flows.path_outflows(outer, inner)) | (inner == outer)).all():
                return inner
            seed = (inner + outer) / 2
        return None


def _come_to_rest(speeds: Callable[[Array], Array], start: Array, tolerance: float) -> Array:
    """Return a zero of the speeds. Root finding is quick, and where it fails the motion is integrated."""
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
    """Convert an array `(states, 2)` to the tuples that a `Region` holds."""
    return tuple((low, high) for low, high in box.tolist())


def with_narrow_target(region: Region, budget: Budget) -> Region:
    """Return the same region, with its target narrowed as far as nested boxes and impulse responses go."""
    if not region._uncertainty or region.conserved:
        return region
    return narrowed(region, _add_stages, BoxBudget(budget, _BOXES_TO_NARROW, "Narrowing the target"))


def _add_stages(narrowing: Narrowing) -> None:
    """Add ever smaller boxes that trajectories reach: by nested boxes, or else by impulse responses."""
    if is_linear(narrowing.inclusion) and _add_impulse_stage(narrowing):
        return  # That bound is exact, and does not depend on the box before it.
    flows = FaceFlows(narrowing.inclusion)
    # Each proof that fails shows that the faces need a wider margin. After the last, no box is tried.
    margins = [_TARGET_MARGIN_SHARE, NARROW_MARGIN_SHARE]
    while len(narrowing.stages) < MAX_STAGES and not narrowing.work.budget.spent:
        if margins and (inner := _next_box(narrowing, flows, margins[0])) is not None:
            if not narrowing.add_by_nested_boxes(inner):
                margins.pop(0)
        # In one state the faces lead to the exact bound.
        elif flows.size == 1 or not _add_impulse_stage(narrowing):
            return


def _next_box(narrowing: Narrowing, flows: FaceFlows, margin: float) -> Box | None:
    """Return the smallest box to which samples of the flow lead from the last stage, if it gains enough."""
    outer = np.array(narrowing.stages[-1])
    if not np.ptp(outer, axis=1).all():
        return None
    embedding = Embedding.around(flows, outer, margin)
    inner = embedding.inner_box(outer, _least_target(narrowing))
    if inner is None or _gain(outer, inner) < _MIN_NESTED_GAIN_SHARE:
        return None
    return embedding.rounded(inner, outer)


def _add_impulse_stage(narrowing: Narrowing) -> bool:
    """Add the box that the linear part's impulse response bounds, and return whether that was done."""
    first_widths, last_widths = (np.ptp(narrowing.stages[k], axis=1) for k in (0, -1))
    if np.all(last_widths < _NEGLIGIBLE_SHARE * first_widths):
        return False
    if (reachable := narrowing.reachable_box()) is None:
        return False
    outer, ends = np.array(narrowing.stages[-1]), np.vectorize(to_float)(reachable)
    # The pad lets a second proof bound the nonlinear terms a little differently.
    least = _least_target(narrowing)
    pad = _TARGET_MARGIN_SHARE * np.maximum(np.ptp(ends, axis=1), np.ptp(least, axis=1))[:, None]
    wanted = OUTWARDS * np.maximum(OUTWARDS * ends + pad, OUTWARDS * least)
    inner = np.vectorize(shortest)(wanted, pad / 4).clip(outer[:, :1], outer[:, 1:])
    if _gain(outer, inner) < _MIN_IMPULSE_GAIN_SHARE:
        return False
    return narrowing.add_by_impulse_response(as_tuples(inner))


def _least_target(narrowing: Narrowing) -> Array:
    """Return a tiny box around the equilibrium. It ends the narrowing of a state that no signal reaches."""
    first, last = np.array(narrowing.stages[0]), np.array(narrowing.stages[-1])
    half_widths = _NARROWEST_SHARE * np.ptp(first, axis=1, keepdims=True)
    return (np.array(narrowing.equilibrium)[:, None] + OUTWARDS * half_widths).clip(last[:, :1], last[:, 1:])


def _gain(outer: Array, inner: Array) -> float:
    """Return the greatest share by which a state's range is narrower in the inner box."""
    return float(1 - (np.ptp(inner, axis=1) / np.ptp(outer, axis=1)).min())
