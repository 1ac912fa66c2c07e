"""What simulations show of a fit's stability: where its runs lead, and whether it returns from beyond them.

`long_run` follows the runs past their ends, and looks for one stable equilibrium there. An `OperatingRange`
is a box of starts from which the model should converge, and its `escape` looks for one that does not. Nothing
here is a proof. The prover checks afterwards what these simulations suggest.

A state's scale is half of its range in the data, and a scaled state z is the state over its scale. A time in
radians is a time multiplied by the record's characteristic `frequency`. A scaled rate is in scales per
radian.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from scipy.optimize import root

from ...core import sampling
from ...core.checks import Array, Indices, Mask
from ...core.dynamics import NO_PARAMETERS, Dynamics, VectorField, edge_scales
from ...core.expressions import numeric, numeric_jacobian, point_text
from ...core.simulation import Failure, FailureCause, simulate, within_domain
from ...core.tolerances import (
    BRIEF_DIGITS,
    LAST_DIGITS_ERROR,
    NUMERICAL_FLOOR,
    ROUNDING_ERROR,
    SAMPLES_PER_BOX,
    SMALLEST_MAGNITUDE,
)
from ...proof.check.equilibrium import has_kink
from ...report import listed
from ..free_response import SUSTAINED_SHARE
from ..moves.terms import ROUGH_POSITION_ERROR_IN_SCALES
from ..selection import FinalFit

SAME_POINT_IN_SCALES = 1e-3
"""Two states within this distance are the same point, which no plot would tell apart."""

# The faces of a box are sampled in this number of directions from its middle.
_DIRECTION_COUNT = 240
# To limit the work, a model is followed from at most this number of runs, or of a box's corners.
_MAX_TRAJECTORIES = 8
# A run is followed past its end for this time, which is about 25 periods, or far more than a settling time.
_SETTLING_IN_RADIANS = 150.0
# The prover has to hold each sample of such a trajectory, so there are few.
_TRAJECTORY_SAMPLES = 80
# The integrator gives up after this number of its steps, since a dry tank would take it endless ones.
_MAX_INTEGRATOR_STEPS = 4_000
# Its relative tolerance where only the course of a motion matters, and not its exact end.
_ROUGH_TOLERANCE = 1e-4
# A trajectory is judged by comparing parts of its duration, of which it has this number.
_PARTS_COMPARED = 4

# f vanishes below this scaled rate. The prover has the last word.
_VANISHING_RATE = 1e-5
# With a faster decay than this, a trajectory has had ample time to converge.
_WELL_DAMPED_DECAY_PER_RADIAN = 0.1
# Rounding moves an equilibrium, so the model need only settle within this distance of one that the user gave.
_NEAR_GIVEN_IN_SCALES = 1e-2
# An equilibrium is solved for to this tolerance, since it is reported with all of its digits.
_EQUILIBRIUM_TOLERANCE = 1e-14
# A coordinate of it that is smaller than this may be exactly zero, and is tried as that.
_NEAR_ZERO_IN_SCALES = 1e-4
# A line of equilibria is tested at this distance, where even a high power of a state no longer vanishes.
_ALONG_LINE_IN_SCALES = 0.1
# From the end of a trajectory, Newton's method needs only a few of these iterations.
_MAX_NEWTON_ITERATIONS = 12
# It moves a state sooner than the value of a sign that sticks, whose columns get this weight.
_SIGN_WEIGHT = 1e-4
# It needs a finite slope at the edge of a root, which is therefore softened over this share of its range.
_NEWTON_SOFTENING_SHARE = 1e-7
_LIMIT_CYCLE = "keeps moving, as on a limit cycle"


@dataclass(frozen=True)
class LongRun:
    """What a fitted model does after the record ends, with any inputs constant at their means."""

    equilibrium: Array | None
    trajectories: Array  # (points, states): on the way there
    fault: str | None  # why that is not one stable equilibrium, as the end of "The model ..."
    other_equilibria: tuple[Array, ...] = ()  # separate ones, to which other runs go
    line: Array | None = None  # (directions, states): along these there are more equilibria
    sticks: bool = False  # whether dry friction keeps it at rest
    is_in_basin: Mask | None = None  # for each run, whether it goes to `equilibrium`; None if all do
    is_driven: bool = False
    integrates: bool = False  # whether a constant input moves it for ever

    @property
    def is_continuum(self) -> bool:
        """Whether the equilibrium lies on a whole line or surface of them."""
        return self.line is not None

    @property
    def explains_scattered_ends(self) -> bool:
        """Whether the model itself says why runs come to rest in different positions."""
        return self.fault is None and (self.sticks or self.is_continuum or bool(self.other_equilibria))


@dataclass(frozen=True)
class _Destination:
    """An equilibrium z, and the trajectory that led to it, both in scaled states."""

    z: Array
    trajectory: Array
    stuck: Indices  # the terms sign(s) on whose surface s = 0 it sticks
    line: Array  # (directions, states): along these there are more equilibria

    @property
    def is_on_line(self) -> bool:
        """Whether it is one point of a whole line or surface of equilibria."""
        return bool(len(self.line))


def long_run(fit: FinalFit) -> LongRun:
    """Follow the runs past their ends, and look for one stable equilibrium there.

    This tells the prover where to prove a region, and rules an unstable fit out before any proof is tried.
    """
    record, given, scale = fit.record, fit.model_set.equilibrium, fit.scale
    if record.is_driven and (drifting := _names_of_integrating_states(fit)):
        why = f"integrates its input: nothing pulls {drifting} back, so a constant input leaves any bound"
        return LongRun(None, fit.states[:0], why, is_driven=True, integrates=True)
    model = fit.at_mean_input()
    ends = within_domain(model, fit.states[[samples[-1] for samples in record.runs]])
    field = _ScaledField(model, scale, record.frequency, ends[0])
    trajectories, fault = _trajectories_from(ends, field)
    with np.errstate(all="ignore"):
        destinations = [found for each in trajectories if (found := field.destination_of(each)) is not None]
    if len(destinations) < len(trajectories):
        fault = fault or "has no equilibrium where the runs lead"
    if not destinations:
        return LongRun(given, np.vstack(trajectories) * scale, fault, is_driven=record.is_driven)

    main = destinations[0]
    if given is not None:
        main = min(destinations, key=lambda each: distance(each.z, given / scale))
    others = _other_equilibria(main, destinations)
    position = brief_text(main.z * scale)
    if given is None and others:
        other_position = brief_text(others[0] * scale)
        fault = fault or f"takes the runs to different equilibria, such as {position} and {other_position}"
    if given is not None and distance(main.z, given / scale) > _NEAR_GIVEN_IN_SCALES and not main.is_on_line:
        fault = fault or f"settles at {position}, and not at the equilibrium given"
    in_basin = [each for each in destinations if _is_apart(each.z, others)]
    # Each run counts for the equilibrium that is nearest to its end.
    distances = np.array([np.abs(ends / scale - z).max(axis=1) for z in (main.z, *others)])
    return LongRun(
        equilibrium=main.z * scale if given is None else given,
        trajectories=np.vstack([each.trajectory for each in in_basin]) * scale,
        fault=fault or field.instability(main, in_basin),
        other_equilibria=tuple(z * scale for z in others),
        line=main.line * scale if main.is_on_line else None,
        sticks=bool(len(main.stuck)),
        is_in_basin=distances.argmin(axis=0) == 0 if others else None,
        is_driven=record.is_driven,
    )


def follow(
    model: Dynamics, start: Array, t: Array, tolerance: float = _ROUGH_TOLERANCE
) -> tuple[Array, Failure | None]:
    """Simulate with the limited effort that a model deserves while it may yet prove unstable."""
    return simulate(model, start, t, tolerance=tolerance, max_steps=_MAX_INTEGRATOR_STEPS)


def _settling_times(frequency: float) -> Array:
    """Return times over which a model settles. They are densest at first, where the motion is fastest."""
    return np.linspace(0, 1, _TRAJECTORY_SAMPLES) ** 2 * _SETTLING_IN_RADIANS / frequency


def distance(one: Array, other: Array) -> float:
    """Return the largest difference between two points in any one scaled state."""
    return float(np.abs(one - other).max())


def evenly_sampled(points: Array) -> Array:
    """Return evenly chosen rows of `points`, so that the work does not grow with the record's length."""
    return points[:: math.ceil(len(points) / SAMPLES_PER_BOX)]


def outermost(z: Array, direction_count: int) -> Indices:
    """Return the rows of `z` that lie furthest out in some direction, and so outline all of the points."""
    return np.unique([np.argmax(z @ each) for each in sampling.directions(z.shape[1], direction_count).T])


def brief_text(state: Array) -> str:
    """Write a state with few digits, for a message."""
    return point_text(state, digits=BRIEF_DIGITS)


def _trajectories_from(ends: Array, field: "_ScaledField") -> tuple[list[Array], str | None]:
    """Simulate from the ends of some runs. Return the scaled trajectories, and why any simulation failed.

    A failed one is only its start, near which there may still be an equilibrium. Of several failures, a
    divergence is reported.
    """
    # The runs that end farthest out in each state are the likeliest to part ways.
    chosen = list(dict.fromkeys([0, *ends.argmin(axis=0), *ends.argmax(axis=0), *range(len(ends))]))
    trajectories, fault = [], None
    for end in ends[chosen[:_MAX_TRAJECTORIES]]:
        trajectory, failure = follow(field.model, end, _settling_times(field.frequency), NUMERICAL_FLOOR)
        if failure and (fault is None or failure.cause == FailureCause.DIVERGES):
            fault = str(failure.cause)
        trajectories.append((end[None] if failure else trajectory) / field.scale)
    return trajectories, fault


def _other_equilibria(main: _Destination, destinations: list[_Destination]) -> list[Array]:
    """Return the distinct equilibria besides the main one. Those on a line of equilibria count as one."""
    others: list[Array] = []
    for each in destinations:
        if not (main.is_on_line and each.is_on_line) and _is_apart(each.z, [main.z, *others]):
            others.append(each.z)
    return others


def _is_apart(z: Array, points: list[Array]) -> bool:
    """Whether z is far enough from each of these points to be another equilibrium."""
    return all(distance(z, point) > SAME_POINT_IN_SCALES for point in points)


def _names_of_integrating_states(fit: FinalFit) -> str | None:
    """Name the states that an input moves and nothing pulls back, or return None. No bound exists for those.

    ∂f/∂x is then singular all along the data, and an input acts in the direction that it lacks.
    """
    record, model, state_count = fit.record, fit.dynamics.fixed(fit.p), len(fit.dynamics.states)
    u = fit.structure.inputs(evenly_sampled(record.input_times)).T
    points = np.hstack([evenly_sampled(fit.states), u])
    slopes = np.nan_to_num(numeric_jacobian(model.f, model.variables)(points), posinf=0, neginf=0)
    units = np.append(fit.scale, np.ptp(points[:, state_count:], axis=0))
    scaled_slopes = slopes * units / fit.scale[:, None] / record.frequency
    by_state, by_input = np.split(scaled_slopes, [state_count], axis=2)
    left, singular_values, right = np.linalg.svd(by_state)
    # At each point: the combination of rates that no state affects, and the motion that changes no rate.
    unaffected_rates, free_motion = left[:, :, -1], right[:, -1]
    input_effects = np.abs(np.einsum("pi,pij->pj", unaffected_rates, by_input))
    if singular_values[:, -1].max() > ROUNDING_ERROR or input_effects.max() < _VANISHING_RATE:
        return None
    drifts = np.abs(free_motion).max(axis=0) > SAME_POINT_IN_SCALES
    return listed([model.states[i].name for i in np.flatnonzero(drifts)])


class _ValuesAndSlopes(NamedTuple):
    """What must vanish at an equilibrium, and its derivatives by the scaled states and by the stuck signs."""

    values: Array
    by_z: Array
    by_sign: Array


class _ScaledField:
    """The model in scaled states z and scaled time, for finding its equilibria.

    Dry friction is a term sign(s). A state can stick on the surface s = 0, and the sign then takes whichever
    value between -1 and 1 holds it there. Such a term is called stuck.
    """

    def __init__(self, model: Dynamics, scale: Array, frequency: float, near: Array) -> None:
        """Soften the edge of each root a little. The roots' ranges are measured at the state `near`."""
        self.model, self.scale, self.frequency = model, scale, frequency
        widths = _NEWTON_SOFTENING_SHARE * edge_scales(model, NO_PARAMETERS, near, scale)
        self.field = VectorField(model, NO_PARAMETERS, widths=widths)

    def destination_of(self, trajectory: Array) -> _Destination | None:
        """Find the equilibrium that the trajectory leads to or circles, or return None if there is none.

        Dry friction can stop a motion anywhere in a band, and the result is then the middle of that.
        """
        late = trajectory[len(trajectory) // 2 :]
        stuck = np.arange(0)
        if self.model.smooth_form.surfaces:
            sides, _ = self._surfaces(late)
            # A sign may stick if the late motion touches or crosses its surface.
            lowest, highest = sides.min(axis=0), sides.max(axis=0)
            stuck = np.flatnonzero((lowest < SAME_POINT_IN_SCALES) & (highest > -SAME_POINT_IN_SCALES))
        z, residual = self._newton(trajectory[-1], stuck)
        line = np.empty((0, len(z)))
        # An equilibrium that is more than a scale away is not where the trajectory has stopped.
        if residual < _VANISHING_RATE and distance(z, trajectory[-1]) < 1:
            line = self._line_through(z, stuck)
        # On a line of equilibria the trajectory's end counts. Otherwise its mean does, as it may still swing.
        if not len(line) and len(stuck):
            z, residual = self._newton(late.mean(axis=0), stuck)
        elif not len(line):
            # With `jac`, SciPy takes the values and their derivatives as a pair.
            found = root(
                lambda z: self._equations(z, stuck)[:2],
                late.mean(axis=0),
                jac=True,
                tol=_EQUILIBRIUM_TOLERANCE,
            )
            z, residual = found.x, np.abs(found.fun).max()
        if not residual < _VANISHING_RATE:
            return None
        # Newton's method only creeps up on a zero that is not simple, so try the exact one too.
        snapped = np.where(np.abs(z) < _NEAR_ZERO_IN_SCALES, 0.0, z)
        if self._residual(snapped, stuck) <= max(residual, _EQUILIBRIUM_TOLERANCE):
            z = snapped
        return _Destination(z, trajectory, stuck, line)

    def instability(self, main: _Destination, in_basin: list[_Destination]) -> str | None:
        """Say why the main equilibrium does not attract, or return None if it does.

        The eigenvalues decide where they can. With dry friction, at a kink, or where they are zero, the
        trajectories decide.
        """
        _, by_z, by_sign = self._equations(main.z, main.stuck)
        state_count = len(main.z)
        early, late = np.transpose([_early_and_late_distance(each) for each in in_basin])
        if len(main.stuck):
            # Friction alone loses little in each swing, and ends anywhere in its band.
            opposes_motion = np.all(np.diag(by_z[state_count:] @ by_sign[:state_count]) < 0)
            grows = np.any(late > early / SUSTAINED_SHARE + SAME_POINT_IN_SCALES)
            return None if opposes_motion and not grows else _LIMIT_CYCLE

        approaches = np.all(late < np.maximum(SUSTAINED_SHARE * early, SAME_POINT_IN_SCALES))
        is_smooth = not has_kink(
            lambda offset: self._equations(main.z + offset, main.stuck).by_z, state_count
        )
        if approaches and not is_smooth:
            return None  # At a kink the eigenvalues hold on one side at most.
        eigenvalues = np.linalg.eigvals(np.nan_to_num(by_z))
        # Each direction of a line of equilibria has an eigenvalue of zero, which says nothing.
        eigenvalues = eigenvalues[np.argsort(np.abs(eigenvalues))[len(main.line) :]]
        leading = eigenvalues[eigenvalues.real.argmax()] if len(eigenvalues) else 0.0
        if leading.real > ROUNDING_ERROR and is_smooth:
            position, eigenvalue = brief_text(main.z * self.scale), leading * self.frequency
            return f"has an unstable equilibrium at {position}, with an eigenvalue of {eigenvalue:.3g}"
        # A slow decay may not show within the simulated time. A fast one that does not show is only local.
        decays_slowly = -_WELL_DAMPED_DECAY_PER_RADIAN <= leading.real <= -ROUNDING_ERROR
        if approaches or decays_slowly:
            return None
        return "is undamped" if abs(leading.real) < ROUNDING_ERROR else _LIMIT_CYCLE

    def _surfaces(self, z: Array) -> tuple[Array, Array]:
        """Return z's signed distances from the surfaces on which a sign switches, and their gradients."""
        slopes = self.model.surfaces.jacobian(z * self.scale) * self.scale
        lengths = np.linalg.norm(slopes, axis=-1) + SMALLEST_MAGNITUDE
        return self.model.surfaces(z * self.scale) / lengths, slopes / lengths[..., None]

    def _equations(self, z: Array, stuck: Indices) -> _ValuesAndSlopes:
        """Return f at z with the stuck signs at 0, followed by the distances from their surfaces."""
        x, rate_unit = (z * self.scale)[:, None], self.scale * self.frequency
        signs = self.field.modes_by_sign(x)
        signs[stuck] = 0.0
        no_inputs = x[:0]
        local = self.field.with_modes(x, no_inputs, signs)
        values, by_z = local.f[:, 0] / rate_unit, local.df_dx[:, :, 0] * self.scale / rate_unit[:, None]
        by_sign = np.pad(local.df_dmode[:, stuck, 0] / rate_unit[:, None], ((0, len(stuck)), (0, 0)))
        if len(stuck):
            distances, slopes = self._surfaces(z)
            values, by_z = np.append(values, distances[stuck]), np.vstack([by_z, slopes[stuck]])
        return _ValuesAndSlopes(values, by_z, by_sign)

    def _residual(self, z: Array, stuck: Indices) -> float:
        """Return how far z is from being an equilibrium, as the largest of `_equations` there.

        Each stuck sign first takes the value between -1 and 1 that cancels the most.
        """
        values, _, by_sign = self._equations(z, stuck)
        if len(stuck) and np.isfinite(values).all():
            values = values - by_sign @ np.linalg.lstsq(by_sign, values)[0].clip(-1, 1)
        return float(np.abs(values).max())

    def _newton(self, z: Array, stuck: Indices, frozen: Array | None = None) -> tuple[Array, float]:
        """Run Newton's method from z, and return its last point with the residual there.

        Its updates have the least length, so that they end on the nearest of many equilibria. None of them
        goes along the direction `frozen`.
        """
        for _ in range(_MAX_NEWTON_ITERATIONS):
            values, by_z, by_sign = self._equations(z, stuck)
            if frozen is not None:
                by_z = by_z - np.outer(by_z @ frozen, frozen)
            matrix = np.hstack([by_z, _SIGN_WEIGHT * by_sign])
            if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
                return z, np.inf
            update = np.linalg.lstsq(matrix, values, rcond=ROUNDING_ERROR)[0][: len(z)]
            if np.abs(update).max() < _EQUILIBRIUM_TOLERANCE:
                break
            z = z - update
        return z, self._residual(z, stuck)

    def _line_through(self, z: Array, stuck: Indices) -> Array:
        """Return the directions `(count, states)` in which other equilibria adjoin this one.

        Only a direction in which f is flat can be one. Since -x**3 is flat too, each is tested at a distance.
        """

        def has_equilibria_along(axis: Array) -> bool:
            """Whether there is another equilibrium a clear distance away along this axis, on either side."""
            neighbours = (z + side * _ALONG_LINE_IN_SCALES * axis for side in (1, -1))
            solutions = (self._newton(start, stuck, frozen=axis) for start in neighbours)
            return any(residual < LAST_DIGITS_ERROR for _, residual in solutions)

        _, singular_values, axes = np.linalg.svd(np.nan_to_num(self._equations(z, stuck).by_z))
        flat_axes = axes[singular_values < _VANISHING_RATE]
        return np.reshape([axis for axis in flat_axes if has_equilibria_along(axis)], (-1, len(z)))


def _early_and_late_distance(destination: _Destination) -> tuple[float, float]:
    """Return a trajectory's largest distance from its equilibrium in the first and the last part of its time.

    Their ratio shows whether the motion decays, also where it swings.
    """
    distances = np.linalg.norm(destination.trajectory - destination.z, axis=1)
    # A simulation that failed has only its start.
    t = _settling_times(frequency=1.0)[: len(distances)]
    part = t[-1] / _PARTS_COMPARED
    return float(distances[t <= part].max()), float(distances[t >= t[-1] - part].max())


# The operating range

OPERATING_RANGE_FACTOR = 2.0
"""By default, the box reaches this multiple of the data's distance from the equilibrium."""

# A start in the box has further to go than the end of a run, and is followed for this time.
_ESCAPE_IN_RADIANS = 200.0
# Its trajectory has this number of even samples, so that they show the peak of each swing.
_ESCAPE_SAMPLES = 800
# If the integrator gives up before this number of them, the trajectory is too short to be judged.
_MIN_ESCAPE_SAMPLES = 80
# It is back once it stays within this distance of the equilibrium, which is well inside the data.
_BACK_IN_SCALES = 0.5
# It is on its way back if its last part keeps less than this share of the distance in the part before. The
# share is near 1, since a lightly damped motion is no escape.
_RETURNING_SHARE = 0.995
# It is coming to rest if its motion is below this share of both the earlier motion and its distance.
_DYING_MOTION_SHARE = 0.5


@dataclass(frozen=True)
class Escape:
    """A start that does not come back. It prints as the end of a sentence."""

    start: Array
    fate: str
    is_a_turn: bool = False  # whether an angle only comes to rest whole turns away

    def __str__(self) -> str:
        return f"{self.fate} from {brief_text(self.start)}"


@dataclass(frozen=True)
class OperatingRange:
    """A box of starts from which a model should converge, with the `low` and the `high` end of each state."""

    low: Array
    high: Array

    @classmethod
    def beyond(cls, visited: Array, equilibrium: Array, model: Dynamics) -> "OperatingRange":
        """Return the default box, which reaches beyond the states that the data `visited`.

        An amount that cannot pass zero, such as a level or a population, stays positive. A speed on which dry
        friction acts gets both signs.
        """
        lowest = np.minimum(visited.min(axis=0), equilibrium)
        highest = np.maximum(visited.max(axis=0), equilibrium)
        low, high = (equilibrium + OPERATING_RANGE_FACTOR * (end - equilibrium) for end in (lowest, highest))

        # Each state's rate where it is zero itself, with the others at their highest and at their lowest.
        f, off_axis = numeric(model.f, model.states), 1 - np.eye(len(highest))
        rates_at_zero = np.array([np.diagonal(f(others * off_axis)) for others in (highest, lowest)])
        stops_at_zero = (rates_at_zero[0] == 0) | np.isnan(rates_at_zero[0])
        # Below zero, the flow that a lag passes on would drain a tank out of its domain.
        may_feed_a_tank = _may_be_undefined(model) & ~(rates_at_zero < 0).any(axis=0)
        is_amount = (lowest >= 0) & (stops_at_zero | may_feed_a_tank)
        low = np.where(is_amount, np.maximum(low, lowest / OPERATING_RANGE_FACTOR), low)

        # The `surfaces` are the arguments of all sign(...) in the equations.
        is_speed = np.array([state in model.smooth_form.surfaces for state in model.states])
        top_speed = np.maximum(high, -low)
        low, high = np.where(is_speed, -top_speed, low), np.where(is_speed, top_speed, high)
        return cls(*within_domain(model, np.array([low, high])))

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """One `(low, high)` per state."""
        return tuple(zip(self.low.tolist(), self.high.tolist(), strict=True))

    @cached_property
    def starts(self) -> Array:
        """The starts `(points, states)` to simulate: corners and then the middles of the faces, each once."""
        state_count = len(self.low)
        faces = 0.5 + np.vstack([np.eye(state_count), -np.eye(state_count)]) / 2
        points = self.low + np.vstack([self._corners(_MAX_TRAJECTORIES), faces]) * (self.high - self.low)
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]

    @cached_property
    def surface(self) -> Array:
        """Points `(points, states)` all over the faces, on which it is measured how much a region holds."""
        rays = sampling.directions(len(self.low), _DIRECTION_COUNT)
        shares = np.vstack([self._corners(_DIRECTION_COUNT), 0.5 + (rays / np.abs(rays).max(axis=0)).T / 2])
        return np.clip(self.low + shares * (self.high - self.low), self.low, self.high)

    def filled(self, count: int) -> Array:
        """Return points `(count, states)` that are spread evenly through the box."""
        return sampling.kronecker((self.low[:, None], self.high[:, None]), count).T

    def _corners(self, max_count: int) -> Array:
        """Return all corners of the unit cube, or an even choice if there are more than `max_count`."""
        state_count = len(self.low)
        cube = np.zeros((state_count, 1)), np.ones((state_count, 1))
        if 2**state_count <= max_count:
            return sampling.lattice(cube, 2).T
        return sampling.kronecker(cube, max_count).round().T

    def escape(self, fit: FinalFit, outcome: LongRun) -> Escape | None:
        """Return the first start from which the simulation does not come back, or None.

        A start that only comes to rest whole turns of an angle away is returned if there is no other.
        """
        if (equilibrium := outcome.equilibrium) is None:
            return None
        model = fit.at_mean_input()
        t = np.linspace(0, _ESCAPE_IN_RADIANS / fit.record.frequency, _ESCAPE_SAMPLES)
        # A state counts as an angle if it stands in a sine or a cosine.
        angles = sympy.Tuple(*sympy.Tuple(*model.f).atoms(sympy.sin, sympy.cos)).free_symbols
        is_angle = np.array([state in angles for state in model.states])

        first_turn = None
        for start in self.starts:
            trajectory, failure = follow(model, start, t)
            # A motion that has only used up the integrator's steps is judged as far as it got.
            if failure and failure.cause != FailureCause.TOO_FAST:
                # A model that is defined everywhere can only fail by diverging, though an exponential may
                # blow up too fast for the integrator to see that.
                cause = failure.cause if _may_be_undefined(model) else FailureCause.DIVERGES
                return Escape(start, str(cause))
            deviations = (trajectory[np.isfinite(trajectory).all(axis=1)] - equilibrium) / fit.scale
            if len(deviations) < _MIN_ESCAPE_SAMPLES:
                continue

            *_, earlier, last = np.array_split(deviations, _PARTS_COMPARED)
            last_distance, offset = np.abs(last).max(), last.mean(axis=0)
            is_at_rest = _comes_to_rest(earlier, last)
            is_on_its_way = last_distance < _RETURNING_SHARE * np.abs(earlier).max() and not is_at_rest
            if last_distance < _BACK_IN_SCALES or is_on_its_way:
                continue
            if not is_at_rest:
                return Escape(start, "does not settle")
            if outcome.is_continuum:
                # With a whole line of equilibria, it is no fault to rest on another point.
                continue

            is_a_turn = bool(np.all(np.abs(offset[~is_angle]) < _BACK_IN_SCALES))
            offset = np.where(np.abs(offset) < ROUGH_POSITION_ERROR_IN_SCALES, 0, offset)
            position = point_text(equilibrium + offset * fit.scale, digits=3)
            found = Escape(start, f"settles near {position}", is_a_turn)
            if not is_a_turn:
                return found
            first_turn = first_turn or found
        return first_turn


def _comes_to_rest(earlier: Array, last: Array) -> bool:
    """Whether a trajectory has stopped or is dying out, given its scaled deviations in its last two parts.

    That tells a motion that ends at another equilibrium from one that is still on its way, or never settles.
    """
    motion, earlier_motion = np.ptp(last, axis=0).max(), np.ptp(earlier, axis=0).max()
    mean_distance = np.abs(last.mean(axis=0)).max()
    return bool(motion < max(SAME_POINT_IN_SCALES, _DYING_MOTION_SHARE * min(earlier_motion, mean_distance)))


def _may_be_undefined(model: Dynamics) -> bool:
    """Whether the equations hold a logarithm, a tangent, a root or a quotient, which has a limited domain."""
    f = sympy.Tuple(*model.f)
    return f.has(sympy.log, sympy.tan) or not all(n.exp.is_Integer and n.exp > 0 for n in f.atoms(sympy.Pow))
