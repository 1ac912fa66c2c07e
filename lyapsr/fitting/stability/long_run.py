"""Where a model takes the runs after they end. It is simulated, and proves nothing."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

from ...core.checks import Array, Indices, Mask
from ...core.dynamics import NO_PARAMETERS, Dynamics
from ...core.expressions import numeric_jacobian, show
from ...core.simulation import Cause, simulate, within_domain
from ...core.vector_field import VectorField, edge_sizes
from ..refinement import FinalFit

# Distances are in units of the states' scales, and rates in those of the characteristic frequency.
# These limit the work of following a model from the ends of the runs.
_RUNS_FOLLOWED = 8
_RADIANS_FOLLOWED = 150.0
_STEPS_FOLLOWED = 4_000
_POINTS_FOLLOWED = 80
# f vanishes below this rate. The prover has the last word.
_VANISHING_RATE = 1e-5
# A coordinate of an equilibrium below this distance may be exactly zero.
_NEAR_ZERO = 1e-4
# Two equilibria within the first distance are one. The user's is only asked to be within the second.
_SAME_PLACE = 1e-3
_AS_GIVEN = 1e-2
# A smaller real part of an eigenvalue may be rounding.
_NEUTRAL_RATE = 1e-9
# With a faster decay, a path has had ample time to converge.
_WELL_DAMPED_RATE = 0.1
# A path approaches once it is within this share of its earlier distance.
_CLOSER = 0.9
# A line of equilibria is followed for this distance.
_ALONG_THE_LINE = 0.1
_NEWTON_STEPS = 12
# Newton's method ignores singular values below this share of the largest.
_RANK_TOLERANCE = 1e-9
# It moves a state sooner than the value of a `sign` that sticks, whose columns get this weight.
_MODE_WEIGHT = 1e-4
# The edge of a root is softened over this share of its range.
_SOFTENING = 1e-7


@dataclass(frozen=True)
class LongRun:
    equilibrium: Array | None
    paths: Array  # states on the way there, after the runs end
    fault: str | None  # why that is not one stable equilibrium, as the end of a sentence
    others: tuple[Array, ...] = ()  # separate equilibria, to which other runs go
    line: Array | None = None  # (directions, states): along these there are more equilibria
    sticks: bool = False
    runs: Mask | None = None  # those that go to the equilibrium, where others do not
    is_driven: bool = False  # then all of this is with the inputs at their mean
    integrates: bool = False

    @property
    def is_continuum(self) -> bool:
        return self.line is not None

    @property
    def has_many_rests(self) -> bool:
        """Whether the model itself says why runs come to rest in different places."""
        return self.fault is None and (self.sticks or self.is_continuum or bool(self.others))


def long_run(fit: FinalFit) -> LongRun:
    """Follow the runs past their ends, and look for one stable equilibrium there."""
    record, given, scale = fit.record, fit.model_set.equilibrium, fit.scale
    if record.is_driven and (drifting := _integrating(fit)):
        why = f"integrates its input: nothing pulls {drifting} back, so a constant input leaves any bound"
        return LongRun(None, fit.states[:0], why, is_driven=True, integrates=True)
    model = fit.dynamics.fixed(fit.p, record.u_mean)
    ends = within_domain(model, fit.states[[rows[-1] for rows in record.runs]])
    field = _ScaledField(model, scale, record.frequency, ends[0])
    # The runs that end farthest out in each state are the likeliest to part ways.
    chosen = list(dict.fromkeys([0, *ends.argmin(axis=0), *ends.argmax(axis=0), *range(len(ends))]))
    t = np.linspace(0, 1, _POINTS_FOLLOWED) ** 2 * _RADIANS_FOLLOWED / record.frequency
    paths, rests, fault = [], [], None
    for end in ends[chosen[:_RUNS_FOLLOWED]]:
        path, failure = simulate(model, end, t, tolerance=1e-6, max_steps=_STEPS_FOLLOWED)
        if failure:
            fault = str(failure.cause) if failure.cause == Cause.DIVERGES or not fault else fault
        path = end[None] if failure else path
        paths.append(path / scale)
        with np.errstate(all="ignore"):
            rests.append(field.rest_after(paths[-1]))
        fault = fault or (None if rests[-1] else "has no equilibrium where the runs lead")
    found = [(rest, path) for rest, path in zip(rests, paths, strict=True) if rest]
    if not found:
        return LongRun(given, np.vstack(paths) * scale, fault, is_driven=record.is_driven)
    rest = (
        found[0][0] if given is None else min((r for r, _ in found), key=lambda r: _apart(r.z, given / scale))
    )
    others: list[Array] = []
    for other, _ in found:
        if not (rest.is_on_line and other.is_on_line) and all(
            _apart(other.z, z) > _SAME_PLACE for z in (rest.z, *others)
        ):
            others.append(other.z)
    if given is None and others:
        pair = f"{briefly(rest.z * scale)} and {briefly(others[0] * scale)}"
        fault = fault or f"takes the runs to different equilibria, such as {pair}"
    elif given is not None and _apart(rest.z, given / scale) > _AS_GIVEN and not rest.is_on_line:
        fault = fault or f"settles at {briefly(rest.z * scale)}, and not at the equilibrium given"
    own = [(r, path) for r, path in found if all(_apart(r.z, z) > _SAME_PLACE for z in others)]
    fault = fault or field.instability(rest, own)
    distances = np.array([np.abs(ends / scale - z).max(axis=1) for z in (rest.z, *others)])
    return LongRun(
        rest.z * scale if given is None else given,
        np.vstack([path for _, path in own]) * scale,
        fault,
        tuple(z * scale for z in others),
        rest.line * scale if rest.is_on_line else None,
        bool(len(rest.held)),
        distances.argmin(axis=0) == 0 if others else None,
        record.is_driven,
    )


def _integrating(fit: FinalFit) -> str | None:
    """Which states nothing pulls back, where an input moves them. ∂f/∂x is then singular all along."""
    record, model = fit.record, fit.dynamics.fixed(fit.p)
    rows = np.arange(0, len(fit.states), 1 + len(fit.states) // _POINTS_FOLLOWED)
    points, size = (
        np.hstack([fit.states[rows], fit.structure.inputs(record.input_times[rows]).T]),
        len(model.states),
    )
    slopes = np.nan_to_num(numeric_jacobian(model.known, model.variables)(points), posinf=0, neginf=0)
    slopes *= np.append(fit.scale, np.ptp(points[:, size:], axis=0)) / fit.scale[:, None] / record.frequency
    left, values, right = np.linalg.svd(slopes[:, :, :size])
    driven = np.abs(np.einsum("pi,pij->pj", left[:, :, -1], slopes[:, :, size:]))
    if values[:, -1].max() > _NEUTRAL_RATE or driven.max() < _VANISHING_RATE:
        return None
    drifting = np.abs(right[:, -1]).max(axis=0) > _SAME_PLACE
    return " and ".join(state.name for state, drifts in zip(model.states, drifting, strict=True) if drifts)


def briefly(state: Array) -> str:
    return show(state, digits=4)


def _apart(one: Array, other: Array) -> float:
    return float(np.abs(one - other).max())


@dataclass(frozen=True)
class _Rest:
    z: Array
    held: Indices  # the surfaces on which it sticks
    line: Array  # (directions, states)

    @property
    def is_on_line(self) -> bool:
        return bool(len(self.line))


class _ScaledField:
    """The model in scaled states z and scaled time."""

    def __init__(self, model: Dynamics, scale: Array, frequency: float, near: Array) -> None:
        self.model, self.scale, self.frequency = model, scale, frequency
        widths = _SOFTENING * edge_sizes(model, NO_PARAMETERS, near, scale)
        self.field = VectorField(model, NO_PARAMETERS, widths=widths)

    def rest_after(self, path: Array) -> _Rest | None:
        """The equilibrium that the path leads to or circles. For dry friction, the middle of its band."""
        late, size = path[len(path) // 2 :], path.shape[1]
        held = np.arange(0)
        if self.model.smooth_form.surfaces:
            sides = self._surfaces(late)[0]
            held = np.flatnonzero((sides.min(axis=0) < _SAME_PLACE) & (sides.max(axis=0) > -_SAME_PLACE))
        z, left = self._newton(path[-1], held)
        line = (
            self._line(z, held) if left < _VANISHING_RATE and _apart(z, path[-1]) < 1 else np.empty((0, size))
        )
        if not len(line) and len(held):
            z, left = self._newton(late.mean(axis=0), held)
        elif not len(line):
            found = root(lambda z: self._equations(z, held)[:2], late.mean(axis=0), jac=True, tol=1e-14)
            z, left = found.x, np.abs(found.fun).max()
        if not left < _VANISHING_RATE:
            return None
        # Newton's method only creeps up on a zero that is not simple, so try the exact one too.
        snapped = np.where(np.abs(z) < _NEAR_ZERO, 0.0, z)
        return _Rest(snapped if self._left(snapped, held) <= max(left, 1e-14) else z, held, line)

    def instability(self, rest: _Rest, paths: list[tuple[_Rest, Array]]) -> str | None:
        _, by_z, by_mode = self._equations(rest.z, rest.held)
        size = len(rest.z)
        distances = [np.linalg.norm(path - own.z, axis=1) for own, path in paths]
        late, early = np.array([(d[-10:].max(), d[: len(d) // 2 + 1].max()) for d in distances]).T
        if len(rest.held):
            # Friction alone loses little in each swing, and ends anywhere in its band.
            opposes = np.all(np.diag(by_z[size:] @ by_mode[:size]) < 0)
            return (
                None
                if opposes and np.all(late <= early / _CLOSER + _SAME_PLACE)
                else "keeps moving, as on a limit cycle"
            )
        eigenvalues = np.linalg.eigvals(np.nan_to_num(by_z))
        eigenvalues = eigenvalues[np.argsort(np.abs(eigenvalues))[len(rest.line) :]]
        leading = eigenvalues[eigenvalues.real.argmax()] if len(eigenvalues) else 0.0
        if leading.real > _NEUTRAL_RATE:
            place, eigenvalue = briefly(rest.z * self.scale), leading * self.frequency
            return f"has an unstable equilibrium at {place}, with an eigenvalue of {eigenvalue:.3g}"
        if (
            np.all(late < np.maximum(_CLOSER * early, _SAME_PLACE))
            or -_WELL_DAMPED_RATE <= leading.real <= -_NEUTRAL_RATE
        ):
            return None
        return "is undamped" if leading.real > -_NEUTRAL_RATE else "keeps moving, as on a limit cycle"

    def _surfaces(self, z: Array) -> tuple[Array, Array]:
        """The distances from the surfaces, and their gradients."""
        slopes = self.model.surfaces.jacobian(z * self.scale) * self.scale
        lengths = np.linalg.norm(slopes, axis=-1) + 1e-300
        return self.model.surfaces(z * self.scale) / lengths, slopes / lengths[..., None]

    def _equations(self, z: Array, held: Indices) -> tuple[Array, Array, Array]:
        """f with the `held` modes at 0, then their surfaces; and the derivatives by z and by those modes."""
        x, rate = (z * self.scale)[:, None], self.scale * self.frequency
        modes = self.field.sides(x)
        modes[held] = 0.0
        local = self.field.with_modes(x, x[:0], modes)
        values, by_z = local.f[:, 0] / rate, local.by_x[:, :, 0] * self.scale / rate[:, None]
        by_mode = np.pad(local.by_mode[:, held, 0] / rate[:, None], ((0, len(held)), (0, 0)))
        if len(held):
            distances, slopes = self._surfaces(z)
            values, by_z = np.append(values, distances[held]), np.vstack([by_z, slopes[held]])
        return values, by_z, by_mode

    def _left(self, z: Array, held: Indices) -> float:
        """What is left of the equations, where the modes do what they can."""
        values, _, by_mode = self._equations(z, held)
        if len(held) and np.isfinite(values).all():
            values = values - by_mode @ np.linalg.lstsq(by_mode, values)[0].clip(-1, 1)
        return float(np.abs(values).max())

    def _newton(self, z: Array, held: Indices, across: Array | None = None) -> tuple[Array, float]:
        """Steps of least length, which end on the nearest of many zeros. None goes along `across`."""
        for _ in range(_NEWTON_STEPS):
            values, by_z, by_mode = self._equations(z, held)
            by_z = by_z if across is None else by_z - np.outer(by_z @ across, across)
            if not np.isfinite(matrix := np.hstack([by_z, _MODE_WEIGHT * by_mode, values[:, None]])).all():
                return z, np.inf
            step = np.linalg.lstsq(matrix[:, :-1], values, rcond=_RANK_TOLERANCE)[0][: len(z)]
            if np.abs(step).max() < 1e-15:
                break
            z = z - step
        return z, self._left(z, held)

    def _line(self, z: Array, held: Indices) -> Array:
        """The directions in which other equilibria adjoin this one."""
        _, values, axes = np.linalg.svd(np.nan_to_num(self._equations(z, held)[1]))
        return np.array(
            [
                axis
                for axis in axes[values < _VANISHING_RATE]
                if any(
                    self._newton(z + side * _ALONG_THE_LINE * axis, held, axis)[1] < 1e-13 for side in (1, -1)
                )
            ]
        ).reshape(-1, len(z))
