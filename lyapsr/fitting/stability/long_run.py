"""Where a model takes the runs after they end. It is simulated, and proves nothing.

The box of starts from which a model should converge, and a search by simulation for one that does not.

This proves nothing. Distances from the equilibrium are in units of the data's own scale in each state.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from scipy.optimize import root

from ...core import sampling
from ...core.checks import Array, Indices, Mask
from ...core.dynamics import NO_PARAMETERS, Dynamics, VectorField, edge_scales
from ...core.expressions import numeric, numeric_jacobian, point_text
from ...core.simulation import FailureCause, simulate, within_domain
from ...proof.check.equilibrium import has_kink
from ...report import listed
from ..selection import FinalFit

# A scaled state z is the state over its scale, which is half of its range in the data. Time is in radians of
# the record's characteristic frequency, and so a rate is in scales per radian.
# These limit the work of following a model from the ends of the runs.
_MOST_RUNS_FOLLOWED = 8
_RADIANS_FOLLOWED = 150.0
_MOST_STEPS_PER_PATH = 4_000
_POINTS_PER_PATH = 80
# f vanishes below this rate. The prover has the last word.
_VANISHING_RATE = 1e-5
# A coordinate of an equilibrium that is smaller than this may be exactly zero.
_NEAR_ZERO_IN_SCALES = 1e-4
# Two equilibria within this distance are one.
_SAME_PLACE_IN_SCALES = 1e-3
# The model need only settle within this distance of an equilibrium that the user gave.
_NEAR_GIVEN_IN_SCALES = 1e-2
# A smaller real part of an eigenvalue may be rounding.
_NEUTRAL_RATE = 1e-9
# With a faster decay, a path has had ample time to converge.
_WELL_DAMPED_RATE = 0.1
# A path approaches once it is within this share of its earlier distance.
_APPROACHING_SHARE = 0.9
# A line of equilibria is followed for this distance.
_ALONG_LINE_IN_SCALES = 0.1
_NEWTON_STEPS = 12
# Newton's method ignores singular values below this share of the largest.
_RANK_TOLERANCE = 1e-9
# It moves a state sooner than the value of a `sign` that sticks, whose columns get this weight.
_SIGN_WEIGHT = 1e-4
# The edge of a root is softened over this share of its range.
_SOFTENING_SHARE = 1e-7
_LIMIT_CYCLE = "keeps moving, as on a limit cycle"


@dataclass(frozen=True)
class LongRun:
    """What a fitted model does after the record ends. Any inputs are held at their means."""

    equilibrium: Array | None
    paths: Array  # states on the way there
    fault: str | None  # why that is not one stable equilibrium, as the end of "The model ..."
    others: tuple[Array, ...] = ()  # separate equilibria, to which other runs go
    line: Array | None = None  # (directions, states): along these there are more equilibria
    sticks: bool = False  # whether dry friction holds it at rest
    runs: Mask | None = None  # those that go to the equilibrium, where others do not
    is_driven: bool = False
    integrates: bool = False  # whether a constant input moves it for ever

    @property
    def is_continuum(self) -> bool:
        """Whether the equilibrium lies on a whole line or surface of them."""
        return self.line is not None

    @property
    def has_many_rests(self) -> bool:
        """Whether the model itself says why runs come to rest in different places."""
        return self.fault is None and (self.sticks or self.is_continuum or bool(self.others))


@dataclass(frozen=True)
class _Rest:
    """An equilibrium in scaled states, and the path that led to it."""

    z: Array
    path: Array
    stuck: Indices  # the terms sign(s) on whose surface s = 0 it sticks
    line: Array  # (directions, states): along these there are more equilibria

    @property
    def is_on_line(self) -> bool:
        return bool(len(self.line))


def long_run(fit: FinalFit) -> LongRun:
    """Follow the runs past their ends, and look for one stable equilibrium there."""
    record, given, scale = fit.record, fit.model_set.equilibrium, fit.scale
    if record.is_driven and (drifting := _integrating_states(fit)):
        why = f"integrates its input: nothing pulls {drifting} back, so a constant input leaves any bound"
        return LongRun(None, fit.states[:0], why, is_driven=True, integrates=True)
    model = fit.dynamics.fixed(fit.p, record.u_mean)
    ends = within_domain(model, fit.states[[rows[-1] for rows in record.runs]])
    field = _ScaledField(model, scale, record.frequency, ends[0])
    paths, fault = _paths_from(ends, field)
    with np.errstate(all="ignore"):
        rests = [rest for path in paths if (rest := field.rest_after(path)) is not None]
    if len(rests) < len(paths):
        fault = fault or "has no equilibrium where the runs lead"
    if not rests:
        return LongRun(given, np.vstack(paths) * scale, fault, is_driven=record.is_driven)

    main = rests[0] if given is None else min(rests, key=lambda rest: _distance(rest.z, given / scale))
    others = _other_equilibria(main, rests)
    place = briefly(main.z * scale)
    if given is None and others:
        other_place = briefly(others[0] * scale)
        fault = fault or f"takes the runs to different equilibria, such as {place} and {other_place}"
    if given is not None and _distance(main.z, given / scale) > _NEAR_GIVEN_IN_SCALES and not main.is_on_line:
        fault = fault or f"settles at {place}, and not at the equilibrium given"
    in_basin = [rest for rest in rests if _is_apart(rest.z, others)]
    distances = np.array([np.abs(ends / scale - z).max(axis=1) for z in (main.z, *others)])
    return LongRun(
        equilibrium=main.z * scale if given is None else given,
        paths=np.vstack([rest.path for rest in in_basin]) * scale,
        fault=fault or field.instability(main, in_basin),
        others=tuple(z * scale for z in others),
        line=main.line * scale if main.is_on_line else None,
        sticks=bool(len(main.stuck)),
        runs=distances.argmin(axis=0) == 0 if others else None,
        is_driven=record.is_driven,
    )


def _paths_from(ends: Array, field: "_ScaledField") -> tuple[list[Array], str | None]:
    """Simulate from the ends of some runs. Return the scaled paths, and why any simulation failed."""
    # The runs that end farthest out in each state are the likeliest to part ways.
    chosen = list(dict.fromkeys([0, *ends.argmin(axis=0), *ends.argmax(axis=0), *range(len(ends))]))
    t = np.linspace(0, 1, _POINTS_PER_PATH) ** 2 * _RADIANS_FOLLOWED / field.frequency
    paths, fault = [], None
    for end in ends[chosen[:_MOST_RUNS_FOLLOWED]]:
        path, failure = simulate(field.model, end, t, tolerance=1e-6, max_steps=_MOST_STEPS_PER_PATH)
        if failure and (fault is None or failure.cause == FailureCause.DIVERGES):
            fault = str(failure.cause)
        paths.append((end[None] if failure else path) / field.scale)
    return paths, fault


def _other_equilibria(main: _Rest, rests: list[_Rest]) -> list[Array]:
    """The distinct equilibria besides the main one. Those on a line of equilibria count as one."""
    others: list[Array] = []
    for rest in rests:
        if not (main.is_on_line and rest.is_on_line) and _is_apart(rest.z, [main.z, *others]):
            others.append(rest.z)
    return others


def _integrating_states(fit: FinalFit) -> str | None:
    """Name the states that an input moves and nothing pulls back. ∂f/∂x is then singular all along."""
    record, model, size = fit.record, fit.dynamics.fixed(fit.p), len(fit.dynamics.states)
    rows = np.arange(0, len(fit.states), 1 + len(fit.states) // _POINTS_PER_PATH)
    points = np.hstack([fit.states[rows], fit.structure.inputs(record.input_times[rows]).T])
    slopes = np.nan_to_num(numeric_jacobian(model.f, model.variables)(points), posinf=0, neginf=0)
    slopes *= np.append(fit.scale, np.ptp(points[:, size:], axis=0)) / fit.scale[:, None] / record.frequency
    left, singular_values, right = np.linalg.svd(slopes[:, :, :size])
    input_effects = np.abs(np.einsum("pi,pij->pj", left[:, :, -1], slopes[:, :, size:]))
    if singular_values[:, -1].max() > _NEUTRAL_RATE or input_effects.max() < _VANISHING_RATE:
        return None
    drifts = np.abs(right[:, -1]).max(axis=0) > _SAME_PLACE_IN_SCALES
    return listed([model.states[i].name for i in np.flatnonzero(drifts)])


def briefly(state: Array) -> str:
    """A state for a message, with four digits."""
    return point_text(state, digits=4)


def _distance(one: Array, other: Array) -> float:
    """The largest difference in any one scaled state."""
    return float(np.abs(one - other).max())


def _is_apart(z: Array, places: list[Array]) -> bool:
    """Whether z is far enough from each of these places to be another equilibrium."""
    return all(_distance(z, place) > _SAME_PLACE_IN_SCALES for place in places)


class _ScaledField:
    """The model in scaled states z and scaled time, for finding its equilibria.

    Dry friction is a term sign(s). A state can stick on the surface s = 0, and the sign then takes whichever
    value between -1 and 1 holds it there. Such a term is called stuck.
    """

    def __init__(self, model: Dynamics, scale: Array, frequency: float, near: Array) -> None:
        self.model, self.scale, self.frequency = model, scale, frequency
        widths = _SOFTENING_SHARE * edge_scales(model, NO_PARAMETERS, near, scale)
        self.field = VectorField(model, NO_PARAMETERS, widths=widths)

    def rest_after(self, path: Array) -> _Rest | None:
        """The equilibrium that the path leads to or circles. For dry friction, the middle of its band."""
        late = path[len(path) // 2 :]
        stuck = np.arange(0)
        if self.model.smooth_form.surfaces:
            sides, near = self._surfaces(late)[0], _SAME_PLACE_IN_SCALES
            stuck = np.flatnonzero((sides.min(axis=0) < near) & (sides.max(axis=0) > -near))
        z, residual = self._newton(path[-1], stuck)
        line = np.empty((0, len(z)))
        if residual < _VANISHING_RATE and _distance(z, path[-1]) < 1:
            line = self._line_through(z, stuck)
        # On a line of equilibria the path's end counts. Otherwise its mean does, as it may still swing.
        if not len(line) and len(stuck):
            z, residual = self._newton(late.mean(axis=0), stuck)
        elif not len(line):
            found = root(lambda z: self._equations(z, stuck)[:2], late.mean(axis=0), jac=True, tol=1e-14)
            z, residual = found.x, np.abs(found.fun).max()
        if not residual < _VANISHING_RATE:
            return None
        # Newton's method only creeps up on a zero that is not simple, so try the exact one too.
        snapped = np.where(np.abs(z) < _NEAR_ZERO_IN_SCALES, 0.0, z)
        if self._residual(snapped, stuck) <= max(residual, 1e-14):
            z = snapped
        return _Rest(z, path, stuck, line)

    def instability(self, main: _Rest, in_basin: list[_Rest]) -> str | None:
        """Why the main equilibrium does not attract, by its eigenvalues and by the paths. None if it does."""
        _, by_z, by_sign = self._equations(main.z, main.stuck)
        size = len(main.z)
        distances = [np.linalg.norm(rest.path - rest.z, axis=1) for rest in in_basin]
        early = np.array([each[: len(each) // 2 + 1].max() for each in distances])
        late = np.array([each[-_POINTS_PER_PATH // 8 :].max() for each in distances])
        if len(main.stuck):
            # Friction alone loses little in each swing, and ends anywhere in its band.
            opposes_motion = np.all(np.diag(by_z[size:] @ by_sign[:size]) < 0)
            grows = np.any(late > early / _APPROACHING_SHARE + _SAME_PLACE_IN_SCALES)
            return None if opposes_motion and not grows else _LIMIT_CYCLE

        approaches = np.all(late < np.maximum(_APPROACHING_SHARE * early, _SAME_PLACE_IN_SCALES))
        has_slopes = not has_kink(lambda step: self._equations(main.z + step, main.stuck)[1], size)
        if approaches and not has_slopes:
            return None  # At a kink the eigenvalues hold on one side at most, so the paths decide.
        eigenvalues = np.linalg.eigvals(np.nan_to_num(by_z))
        # Each direction of a line of equilibria has an eigenvalue of zero, which says nothing.
        eigenvalues = eigenvalues[np.argsort(np.abs(eigenvalues))[len(main.line) :]]
        leading = eigenvalues[eigenvalues.real.argmax()] if len(eigenvalues) else 0.0
        if leading.real > _NEUTRAL_RATE and has_slopes:
            place, eigenvalue = briefly(main.z * self.scale), leading * self.frequency
            return f"has an unstable equilibrium at {place}, with an eigenvalue of {eigenvalue:.3g}"
        decays_slowly = -_WELL_DAMPED_RATE <= leading.real <= -_NEUTRAL_RATE
        if approaches or decays_slowly:
            return None
        return "is undamped" if abs(leading.real) < _NEUTRAL_RATE else _LIMIT_CYCLE

    def _surfaces(self, z: Array) -> tuple[Array, Array]:
        """The signed distances from the surfaces on which a sign switches, and their gradients."""
        slopes = self.model.surfaces.jacobian(z * self.scale) * self.scale
        lengths = np.linalg.norm(slopes, axis=-1) + 1e-300
        return self.model.surfaces(z * self.scale) / lengths, slopes / lengths[..., None]

    def _equations(self, z: Array, stuck: Indices) -> tuple[Array, Array, Array]:
        """What must vanish at an equilibrium, and its derivatives by z and by the stuck signs.

        That is f with the stuck signs at 0, followed by the distances from their surfaces.
        """
        x, rate = (z * self.scale)[:, None], self.scale * self.frequency
        signs = self.field.modes_by_sign(x)
        signs[stuck] = 0.0
        local = self.field.with_modes(x, x[:0], signs)
        values, by_z = local.f[:, 0] / rate, local.df_dx[:, :, 0] * self.scale / rate[:, None]
        by_sign = np.pad(local.df_dmode[:, stuck, 0] / rate[:, None], ((0, len(stuck)), (0, 0)))
        if len(stuck):
            distances, slopes = self._surfaces(z)
            values, by_z = np.append(values, distances[stuck]), np.vstack([by_z, slopes[stuck]])
        return values, by_z, by_sign

    def _residual(self, z: Array, stuck: Indices) -> float:
        """The largest of those equations, once the stuck signs have cancelled what they can."""
        values, _, by_sign = self._equations(z, stuck)
        if len(stuck) and np.isfinite(values).all():
            values = values - by_sign @ np.linalg.lstsq(by_sign, values)[0].clip(-1, 1)
        return float(np.abs(values).max())

    def _newton(self, z: Array, stuck: Indices, frozen: Array | None = None) -> tuple[Array, float]:
        """Newton's method with steps of least length, which end on the nearest of many zeros.

        No step goes along the direction `frozen`. Returns the last point and its residual.
        """
        for _ in range(_NEWTON_STEPS):
            values, by_z, by_sign = self._equations(z, stuck)
            if frozen is not None:
                by_z = by_z - np.outer(by_z @ frozen, frozen)
            matrix = np.hstack([by_z, _SIGN_WEIGHT * by_sign])
            if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
                return z, np.inf
            step = np.linalg.lstsq(matrix, values, rcond=_RANK_TOLERANCE)[0][: len(z)]
            if np.abs(step).max() < 1e-15:
                break
            z = z - step
        return z, self._residual(z, stuck)

    def _line_through(self, z: Array, stuck: Indices) -> Array:
        """The directions `(count, states)` in which other equilibria adjoin this one."""

        def has_equilibria_along(axis: Array) -> bool:
            neighbours = (z + side * _ALONG_LINE_IN_SCALES * axis for side in (1, -1))
            return any(self._newton(start, stuck, frozen=axis)[1] < 1e-13 for start in neighbours)

        _, singular_values, axes = np.linalg.svd(np.nan_to_num(self._equations(z, stuck)[1]))
        flat_axes = axes[singular_values < _VANISHING_RATE]
        return np.reshape([axis for axis in flat_axes if has_equilibria_along(axis)], (-1, len(z)))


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
        f, off_axis = numeric(model.f, model.states), 1 - np.eye(len(most))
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
        angles = set().union(*(n.free_symbols for f in model.f for n in f.atoms(sympy.sin, sympy.cos)))
        is_angle = np.array([state in angles for state in model.states])

        first_turn = None
        for start in self.starts:
            path, failure = simulate(model, start, t, tolerance=_INTEGRATOR_TOLERANCE, max_steps=_MAX_STEPS)
            if failure and failure.cause != FailureCause.TOO_FAST:
                # A model that is defined everywhere can only fail by diverging, though an exponential may
                # blow up too fast for the integrator to see that.
                return Escape(
                    start, str(failure.cause if _may_be_undefined(model) else FailureCause.DIVERGES)
                )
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
            found = Escape(start, f"settles near {point_text(rest, digits=3)}", is_a_turn)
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
    f = sympy.Tuple(*model.f)
    return f.has(sympy.log, sympy.tan) or not all(n.exp.is_Integer and n.exp > 0 for n in f.atoms(sympy.Pow))
