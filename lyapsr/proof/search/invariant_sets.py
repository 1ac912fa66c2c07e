"""Invariant ellipsoids and boxes, the simplest proofs that a plant with bounded signals stays bounded.

They need no linear program, and take a fraction of a second in many states and at any stiffness. Each is a
level set of a V: a quadratic for an ellipsoid, and a weighted maximum of distances for a box. The core is a
lower level set of the same V, which all trajectories reach, and the target is a box around the core.

A box is an array `(states, 2)` here, and points are rows. A barrier is a face that no trajectory crosses
whatever V does, such as an empty tank's level.

`FaceFlows` and `Embedding` (in `boxes.py`) sample the flow through a box's faces, and move the faces out
until the flow enters all of them. `OUTWARDS` is (-1, 1), the directions of a lower and an upper face.
`shortest(x, tolerance)` is the decimal of fewest digits within that tolerance of x.

Boxes that no trajectory leaves, and the narrowing of a target by a sequence of such boxes.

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

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import root

from ...core.budget import Budget
from ...core.checks import Array, Box, Mask
from ...core.exact_numbers import decimal, decimals, rounded, shortest, to_float
from ...core.expressions import numeric
from ...core.symbolic import Max, substitute
from ...errors import NotProvedError
from ..check.branch_and_bound import BoxBudget
from ..check.equilibrium import slowest_decay_rate
from ..check.inclusion import Inclusion
from ..check.invariance import LinearPart, Narrowing, least_invariant_level, reachable_box, to_float_matrix
from ..check.region import MAX_STAGES, Region, narrowed, uncertainty_of
from .given_v import establish
from .problem import Setting, is_linear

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
        self._f = numeric(inclusion.f, (*inclusion.states, *inclusion.perturbations))
        self._balls, self._axes = inclusion.ball_axes, self.size + len(inclusion.perturbations)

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
    if not uncertainty_of(region) or region.conserved:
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


# The number of boxes that a proof by halving may examine.
_BOXES = 20_000
# A region reaches this factor beyond the points that it is to hold, and a core beyond its least size.
_ROOM_FACTOR = 1.05
# Without a box, a region may reach this multiple of the points' distance from the equilibrium.
_OPEN_REACH_FACTOR = 1e6
# Rounding V may widen its region by this factor.
_MAX_ROUNDING_FACTOR = 1.1

# An ellipsoid is shaped for each of these rates of V, as shares of the highest that the linear part allows.
_RATE_SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
# Its shape is that of the reachable set, plus a round shape with each of these weights.
_ROUND_WEIGHTS = (1e-3, 0.03, 0.3, 3.0, 100.0)
# The nonlinear terms are bounded on a box that must hold the ellipsoid. That box is enlarged this often.
_ENLARGEMENTS = 3

# The margins of the faces first widen a region's box by this share, which lets V have few digits.
_WIDE_MARGIN_SHARE = 0.3
# A box that cannot hold all that is wanted is found by halving the difference this often.
_BISECTIONS = 6
# The levels at which the core of a box is tried, where the region's level is 1.
_CORE_LEVELS = (0.3, 0.6, 0.8, 0.9, 0.97, 0.995, 0.9995, 0.99995, 0.999995)


class InvariantSetSearch:
    """Seeks an invariant ellipsoid and box that hold the request's points, or without points are large."""

    def __init__(self, setting: Setting, budget: Budget) -> None:
        request = setting.request
        self.setting, self.inclusion, self.budget = setting, setting.inclusion, budget
        self.centre, self.extent = setting.rest.position, np.array(setting.extent)
        # An ellipsoid may have to be far wider than the points, in a fast state above all.
        self.limits = np.array(
            setting.cut_to_domain(request.box or request.around(setting.centre, _OPEN_REACH_FACTOR))
        )
        self.points = request.holding
        if self.points is not None:
            self.points = np.vstack([self.centre, self.points[_within(self.points, self.limits)]])

    def regions(self) -> Iterator[Region]:
        """Yield those that are proved, the ellipsoid first."""
        for claim in itertools.chain(self._ellipsoids(), self._boxes()):
            if self.budget.tell("Proving a region"):
                return
            with suppress(NotProvedError):
                yield establish(
                    self.setting.request.f, claim, BoxBudget(self.budget, _BOXES, "Proving a region")
                )

    def holds_all(self, region: Region) -> bool:
        """Return whether there are points, and the region holds all of them that lie within the limits."""
        return self.points is not None and bool(np.all(region.contains(self.points)))

    def _ellipsoids(self) -> Iterator[Region]:
        """Yield at most one claim. The box on which f's nonlinear terms are bounded must grow to hold it."""
        box = self._within_limits(self.extent)
        for _ in range(_ENLARGEMENTS):
            if (claim := self._ellipsoid_on(box)) is None:
                return
            needed = np.array(claim.box)
            fits_in_box = ((needed - box) * OUTWARDS <= 0).all()
            if fits_in_box or is_linear(self.inclusion):
                yield claim
                return
            box = self._within_limits(
                self.centre[:, None] + _ROOM_FACTOR**3 * (needed - self.centre[:, None])
            )

    def _ellipsoid_on(self, box: Array) -> Region | None:
        """Return the best ellipsoid for f's linear part on this box, with the rest of f as a signal."""
        system = self.inclusion.scaled(
            sympy.S.Zero, as_tuples(box), decimals(self.centre), budget=self.budget
        )
        try:
            part = LinearPart.of(self.inclusion, system, BoxBudget(self.budget, _BOXES, "Proving a region"))
        except NotProvedError:
            return None
        scale = system.scale[: len(self.centre)]
        # `part` writes f as A z + offset + B w, with each entry of w within its radius of its middle.
        design = _EllipsoidDesign(
            to_float_matrix(part.A),
            to_float_matrix(part.offset + part.B * part.middles),
            to_float_matrix(part.B) * [float(radius) for radius in part.radii],
            (self.limits - self.centre[:, None]) / scale[:, None],
            None if self.points is None else (self.points - self.centre) / scale,
        )
        if (best := design.best()) is None:
            return None
        return self._rounded_ellipsoid(design, best, scale)

    def _rounded_ellipsoid(
        self, design: "_EllipsoidDesign", best: "_Ellipsoid", scale: Array
    ) -> Region | None:
        """Return the ellipsoid's claim in x, with the fewest digits that keep it about as good."""
        pairs = list(itertools.combinations_with_replacement(range(len(scale)), 2))
        off_diagonal_twice = 2 - np.eye(len(scale))
        coefficients = off_diagonal_twice * best.P / np.outer(scale, scale)
        coefficients /= coefficients[0, 0]
        for digits in range(1, 15):
            short = np.vectorize(rounded)(coefficients, digits)
            diagonal_sizes = np.sqrt(np.outer(short.diagonal(), short.diagonal()))
            is_negligible = np.abs(short) < 0.1 ** (digits + 1) * diagonal_sizes
            short[is_negligible] = 0.0
            tolerances = 0.1 ** (digits + 2) * best.half_widths * scale
            middle = np.vectorize(shortest)(self.centre, tolerances)
            found = design.sized(
                short / off_diagonal_twice * np.outer(scale, scale), (middle - self.centre) / scale
            )
            if found is not None and found.cost < best.cost + math.log(_MAX_ROUNDING_FACTOR):
                deviations = [x - c for x, c in zip(self.inclusion.states, decimals(middle), strict=True)]
                V = sympy.Add(*(decimal(short[i, j]) * (deviations[i] * deviations[j]) for i, j in pairs))
                core_widths = found.half_widths * math.sqrt(found.core / found.level)
                around = self._box_around(middle, found.half_widths * scale)
                core = self._box_around(middle, core_widths * scale)
                return self.setting.claim(V, found.level, around, core)
        return None

    def _box_around(self, middle: Array, half_widths: Array) -> Box:
        """Return a box that is a little wider than asked, has short ends, and lies within the limits."""
        ends = middle[:, None] + 1.02 * OUTWARDS * half_widths[:, None]
        short = np.vectorize(shortest)(ends, 0.01 * half_widths[:, None])
        return as_tuples(self._within_limits(short))

    def _boxes(self) -> Iterator[Region]:
        """Yield claims for the least invariant box around the points, or else the largest one found."""
        flows, extent = FaceFlows(self.inclusion), self._within_limits(self.extent)
        if not (np.diagonal(flows.secants(extent)) < 0).all():
            # The flow leaves through the faces of a state whose rate does not fall with it, like a position.
            return
        # A wide margin needs few digits. It also makes the region larger, for which there may be no room.
        embedding = Embedding.around(flows, extent, _WIDE_MARGIN_SHARE)
        box = None if self.points is None else self._invariant_box(embedding, 1.0)
        if box is None:
            embedding = Embedding.around(flows, extent, NARROW_MARGIN_SHARE)
            if (box := self._largest_invariant_box(embedding)) is None:
                return
        if len(box) == 1:
            yield self._interval(embedding, box)
        yield from self._with_box_function(embedding, box)

    def _invariant_box(self, embedding: Embedding, share: float) -> Array | None:
        """Return the least invariant box that goes this share of the way to the points, or to the limits."""
        centre, wanted = self.centre[:, None], self.limits
        if self.points is not None:
            around_points = np.column_stack([self.points.min(axis=0), self.points.max(axis=0)])
            wanted = centre + _ROOM_FACTOR * (around_points - centre)
        seed = np.where(self._barriers, self.limits, centre + share * (self._within_limits(wanted) - centre))
        box = embedding.invariant_hull(seed, self.limits)
        is_closed = embedding.flows_inwards(embedding.flows.worst_outflows(box)) | self._barriers
        return box if is_closed.all() else None

    def _largest_invariant_box(self, embedding: Embedding) -> Array | None:
        """Bisect for the invariant box that goes furthest towards the points, or towards the limits."""
        if (box := self._invariant_box(embedding, 1.0)) is not None:
            return box
        if (best := self._invariant_box(embedding, 0.0)) is None:
            return None
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = (low + high) / 2
            if (box := self._invariant_box(embedding, share)) is None:
                high = share
            else:
                best, low = box, share
        return best

    @cached_property
    def _barriers(self) -> Mask:
        """The faces of the limits that are barriers, as an empty tank is.

        A state that could rest on its barrier for ever, as an extinct population does, is kept off it.
        """
        is_barrier = self.setting.barriers(as_tuples(self.limits))
        for axis, end in np.argwhere(is_barrier):
            edge = self.limits[axis, end]
            rate = substitute(self.inclusion.f[axis], {self.inclusion.states[axis]: decimal(edge)})
            is_barrier[axis, end] = rate != 0 or self.centre[axis] == edge
        return is_barrier

    def _within_limits(self, box: Array) -> Array:
        return box.clip(self.limits[:, :1], self.limits[:, 1:])

    def _interval(self, embedding: Embedding, box: Array) -> Region:
        """Return the claim for an interval in one state, with a square as V. Both ends are barriers."""
        least = embedding.invariant_hull(np.tile(self.centre[:, None], 2), box)
        middle = shortest(self.centre[0], 1e-4 * np.ptp(least))
        radius, core_radius = (_ROOM_FACTOR * np.abs(sides - middle).max() for sides in (box, least))
        short = np.array(embedding.rounded(box, self.limits))
        core = np.clip(self._box_around(np.array([middle]), np.array([core_radius])), *short[0])
        V = (self.inclusion.states[0] - decimal(middle)) ** 2
        return self.setting.claim(V, radius**2, as_tuples(short), as_tuples(core))

    def _with_box_function(self, embedding: Embedding, box: Array) -> Iterator[Region]:
        """Yield the claim for an invariant box, with the fewest digits in V that keep it invariant.

        V is the greatest distance of a state from a middle, as a share of the way to the face in that
        direction. A barrier needs no term in V, and serves as its state's middle.
        """
        is_barrier = self._barriers
        if is_barrier.all():
            return
        for digits in range(2, 12):
            middle = np.vectorize(shortest)(self.centre, 0.1**digits * np.ptp(box, axis=1))
            middle = np.select(list(is_barrier.T), list(box.T), middle)[:, None]
            distances = np.where(is_barrier, np.inf, np.abs(box - middle))
            if not distances.all():
                return
            # Two sides that agree to these digits share one term, an absolute value.
            is_symmetric = np.isclose(distances, distances[:, ::-1], rtol=5 * 0.1**digits, atol=0)
            distances = np.where(is_symmetric, distances.min(axis=1, keepdims=True), distances)
            # Rounding a weight up keeps the level set within the box.
            weights = np.vectorize(_rounded_up)(1 / distances, digits)
            if (claim := self._box_claim(embedding, box, middle, weights)) is not None:
                yield claim
                return

    def _box_claim(self, embedding: Embedding, box: Array, middle: Array, weights: Array) -> Region | None:
        """Return the claim with the lowest core for the V of these weights, if samples support any."""
        flows, is_barrier = embedding.flows, self._barriers

        def level_set(level: float) -> Array:
            return np.where(is_barrier, box, middle + OUTWARDS * level / np.where(is_barrier, 1, weights))

        def is_closed(outflows: Array) -> bool:
            return bool((embedding.flows_inwards(outflows) | is_barrier).all())

        region = level_set(1.0)
        if self._count_held(region) < self._count_held(box) or not is_closed(flows.worst_outflows(region)):
            return None
        for level in _CORE_LEVELS:
            core = level_set(level)
            if is_closed(flows.path_outflows(region, core)) and _within(self.centre[None], core)[0]:
                V = _box_function(self.inclusion, middle[:, 0], weights)
                padded = self._box_around(region.mean(axis=1), np.ptp(region, axis=1) / 2)
                return self.setting.claim(
                    V, 1.0, as_tuples(np.where(is_barrier, box, padded)), as_tuples(core)
                )
        return None

    def _count_held(self, box: Array) -> int:
        return 0 if self.points is None else int(_within(self.points, box).sum())


def _within(points: Array, box: Array) -> Mask:
    """Return which of the points `(count, states)` lie in the box or on its faces."""
    return np.asarray(((box[:, 0] <= points) & (points <= box[:, 1])).all(axis=1))


def _rounded_up(value: float, digits: int) -> float:
    """Round a value that is not negative upwards, to this number of significant digits."""
    nearest = rounded(value, digits)
    if nearest >= value:
        return nearest
    return rounded(nearest + 10.0 ** (math.floor(math.log10(value)) + 1 - digits), digits)


def _box_function(inclusion: Inclusion, middle: Array, weights: Array) -> sympy.Expr:
    """Return the maximum of the weighted distances below and above the middle. A weight of 0 has no term."""
    terms = []
    for state, centre, (below, above) in zip(inclusion.states, decimals(middle), weights, strict=True):
        if below == above != 0:
            terms.append(decimal(above) * sympy.Abs(state - centre))
        else:
            terms += [decimal(weight) * (state - centre) for weight in (above, -below) if weight]
    return Max(*terms)


class _Ellipsoid(NamedTuple):
    """The matrix P of V = z'Pz, the levels of the core and of the region, and the region's half-widths."""

    P: Array
    core: float
    level: float
    half_widths: Array
    cost: float  # the logarithm of a length, which is lower for a better ellipsoid


@dataclass(frozen=True)
class _EllipsoidDesign:
    """Invariant ellipsoids for z' = A z + offset + pushes · v, where each entry of v lies between -1 and 1.

    z is the scaled deviation from the equilibrium. The `limits` and the `points` to hold are in z too.
    """

    A: Array
    offset: Array
    pushes: Array
    limits: Array
    points: Array | None

    def best(self) -> _Ellipsoid | None:
        """Return the ellipsoid of least cost among a few shapes, or None if none fits within the limits.

        Each shape is a sum of two controllability Gramians. That of the pushes follows the reachable set, and
        a round one keeps the ellipsoid from being flat.
        """
        size, decay = len(self.A), slowest_decay_rate(self.A)
        pushes, options = np.hstack([self.offset, self.pushes]), []
        for share in _RATE_SHARES if decay else ():
            shifted = self.A + share * decay * np.eye(size)
            reached = solve_continuous_lyapunov(shifted, -pushes @ pushes.T)
            round_part = _round_gramian(shifted)
            reached = reached / (reached.diagonal().max() or 1.0)
            for roundness in _ROUND_WEIGHTS:
                P = np.linalg.pinv(reached + roundness * round_part, hermitian=True)
                options.append(self.sized((P + P.T) / 2, np.zeros(size)))
        # Costs that differ by less than a percent are tied, so that rounding errors do not choose.
        return min(filter(None, options), key=lambda option: round(option.cost, 2), default=None)

    def sized(self, P: Array, middle: Array) -> _Ellipsoid | None:
        """Choose the levels for this shape and middle, or return None if its core does not fit the limits.

        The region's level is the least that holds the points, or without points the highest within the
        limits.
        """
        pushes = np.hstack([self.offset + self.A @ middle[:, None], self.pushes])
        # The core must be a level set that the pushes cannot leave, and must hold the equilibrium.
        core = _ROOM_FACTOR * max(least_invariant_level(self.A, P, pushes)[0], float(middle @ P @ middle))
        if not 0 < core < math.inf:
            return None
        unit_half_widths = np.sqrt(np.linalg.inv(P).diagonal())
        room = ((self.limits - middle[:, None]) * OUTWARDS).min(axis=1).clip(0)
        highest = float((room / unit_half_widths).min()) ** 2 / 1.001
        if highest < _ROOM_FACTOR * core:
            return None
        if self.points is None:
            volume = np.log(highest) - np.linalg.slogdet(P)[1] / len(P)
            return _Ellipsoid(P, core, highest, math.sqrt(highest) * unit_half_widths, -volume / 2)
        offsets = self.points - middle
        level = _ROOM_FACTOR * max(core, np.einsum("pi,ij,pj->p", offsets, P, offsets).max())
        # A region that the limits keep from holding the points is worse than any that holds them.
        cost = np.log(math.sqrt(level) * unit_half_widths).mean() + 100 * math.log(max(1.0, level / highest))
        level = min(level, highest)
        return _Ellipsoid(P, core, level, math.sqrt(level) * unit_half_widths, cost)


def _round_gramian(A: Array) -> Array:
    """Return the Gramian of pushes on all states, weighted so that it about fills the unit cube."""
    parts = np.array([solve_continuous_lyapunov(A, -np.diag(axis)) for axis in np.eye(len(A))])
    weights = 1 / np.einsum("kii->ki", parts).max(axis=1)
    # Each pass brings the diagonal closer to 1. Only the rough shape matters, so a few will do.
    for _ in range(3):
        weights /= np.tensordot(weights, parts, 1).diagonal()
    gramian = np.tensordot(weights, parts, 1)
    return np.asarray(gramian / gramian.diagonal().max())


def linear_response(inclusion: Inclusion, centre: Array, scale: Array, budget: Budget) -> Array | None:
    """Return the box that the signals can reach in the linearisation at the centre, or None if that grows.

    The linearisation is taken as f's linear part on a tiny box, a millionth of the states' `scale`.
    """
    tiny = as_tuples(centre[:, None] + 1e-6 * scale[:, None] * OUTWARDS)
    try:
        return np.vectorize(to_float)(
            reachable_box(inclusion, tiny, centre.tolist(), BoxBudget(budget, _BOXES))
        )
    except NotProvedError:
        return None
