"""Many short trajectories at once, with their forward sensitivities. SciPy steps them as one system."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, RK45, OdeSolver, Radau
from scipy.linalg.lapack import dtbtrs

from .checks import Array, Indices, Mask
from .dynamics import Dynamics
from .inputs import NO_INPUTS, Inputs, Polynomials
from .simulation import steps
from .vector_field import VectorField, edge_sizes

# Limits on work, so that a hopeless model ends in a report and not in a hang.
_MAX_STEPS, _MAX_SWITCHES, _MAX_CHORDS = 250, 12, 4
# In units of the states' scales. No model that is near the data moves so far between two samples.
_MAX_MOVE = 10.0
# Gauss-Newton needs the states accurately, and their derivatives only roughly. These jump at each kink, which
# a driven state passes again and again, so there they may also err so many times as much as the states.
_SENSITIVITY_TOLERANCE, _ROUGHER = 1e-4, 300.0
# From this tolerance on, a method of higher order is faster.
_FINE = 1e-8
# An edge is softened over so many times the tolerance. It errs near the edge alone, and does not add up.
_SOFTENING, _LEAST_SOFTENING = 300.0, 1e-6
# A state that left a surface and is back within one step is first stopped after this share of the step.
_SHORT_HOP = 0.5


class Diverged(Exception):
    """The model cannot be followed across some interval."""


class _Ending(NamedTuple):
    """For each interval: the margin that runs out first, or -1; about when; and its slope there."""

    hit: Indices
    time: Array
    slope: Array


def shoot(
    dynamics: Dynamics,
    starts: Array,
    times: tuple[Array, Array],
    p: Array,
    wrt: Indices,
    inputs: Inputs = NO_INPUTS,
    *,
    scale: Array,
    p_scale: Array,
    tolerance: float,
    is_coarse: bool = False,
) -> Array:
    """Integrate many intervals at once, each from its own start, with the forward sensitivity equations.

    With z = x / scale, the result `(intervals, states, 1 + states + wrt)` holds z at each interval's end,
    its derivatives by z at the start, and those by p[wrt]. `p_scale` is the usual size of each of those.
    Intervals that are `is_coarse` beside the motion are crossed by a method of higher order.
    """
    count, size = starts.shape
    softening = max(_SOFTENING * tolerance, _LEAST_SOFTENING)
    field = VectorField(dynamics, p, wrt, softening * edge_sizes(dynamics, p, starts[0], scale))
    # The intervals are the last axis, so that NumPy's loops are long.
    state = np.zeros((size, 1 + size + len(wrt), count))
    state[:, 0] = (starts / scale).T
    state[np.arange(size), 1 + np.arange(size)] = 1.0
    method = DOP853 if is_coarse or tolerance <= _FINE else RK45
    with np.errstate(all="ignore"):
        try:
            for rows, begin, end, u in inputs.stages(*times):
                batch = _Batch(field, wrt, u, scale, p_scale, tolerance, method)
                own = slice(None) if len(rows) == count else rows
                state[:, :, own] = batch.across(state[:, :, own], begin, end)
        except np.linalg.LinAlgError:
            raise Diverged from None
    return state.transpose(2, 0, 1)


def chain(steps: Array, segment_start: Mask) -> Array:
    """Join the results of `shoot`: s[j] = transition[j] s[j - 1] + steps[j], a triangular band system."""
    size, n, _ = steps.shape
    band = np.zeros((size, n, 2 * n))
    for i in range(n):
        for j in range(n):
            band[:-1, j, n + i - j] = -steps[1:, i, 1 + j]
    steps[:, :, 1 : 1 + n] = 0.0
    steps[segment_start, :, 1 : 1 + n] = np.eye(n)
    chained, _ = dtbtrs(band.reshape(-1, 2 * n).T, steps.reshape(size * n, -1), uplo="L", diag="U")
    return np.ascontiguousarray(chained).reshape(steps.shape)


@dataclass(frozen=True)
class _Batch:
    """Each `state` is `(states, 1 + states + wrt, intervals)`: z and its derivatives."""

    field: VectorField
    wrt: Indices
    u: Polynomials
    scale: Array
    p_scale: Array
    tolerance: float
    method: type[RK45 | DOP853]

    def across(self, state: Array, begin: Array, end: Array) -> Array:
        """Intervals in which a mode ends are integrated again up to there, and go on in the next mode."""
        modes = self.field.first_modes(self._x(state), self.u(begin), self.scale)
        if not len(self.field.switches):
            return self._last(state, begin, end, modes)
        for k, sliding in enumerate(modes[self.field.switches] == 0):
            if sliding.any():
                # A small step off the surface is taken back at once, as if the state arrived from there.
                arriving = modes[:, sliding]
                arriving[self.field.switches[k]] = 1.0
                hit = np.full(sliding.sum(), k)
                crossed = self._only(sliding)._cross(state[:, :, sliding], begin[sliding], arriving, hit)
                state[:, :, sliding] = crossed[0]
        result, pending, batch = np.empty_like(state), np.arange(len(begin)), self
        for _ in range(_MAX_SWITCHES):
            result[:, :, pending], ending = batch._watch(state, begin, end, modes)
            if not (ends := ending.hit >= 0).any():
                return result
            pending, end, modes, batch = pending[ends], end[ends], modes[:, ends], batch._only(ends)
            ending = _Ending(ending.hit[ends], ending.time[ends], ending.slope[ends])
            state, begin = batch._reach(state[:, :, ends], begin[ends], end, modes, ending)
            state, modes = batch._cross(state, begin, modes, ending.hit)
        raise Diverged

    def _only(self, kept: Mask) -> "_Batch":
        return replace(self, u=self.u.only(kept))

    def _x(self, state: Array) -> Array:
        return state[:, 0] * self.scale[:, None]

    def _watch(self, state: Array, begin: Array, end: Array, modes: Array) -> tuple[Array, _Ending]:
        """The last state, and about where each interval's modes end."""
        ending = _Ending(np.full(len(begin), -1), end.copy(), np.zeros(len(begin)))
        earlier, before = begin, self.field.margins(self._x(state), self.u(begin), modes)
        for s, reached in self._steps(state, begin, end, modes):
            now = begin + s * (end - begin)
            after = self.field.margins(self._x(reached), self.u(now), modes)
            share = np.where(before > 0, before / (before - after), _SHORT_HOP)
            share = np.where(after < np.minimum(before, 0), share, np.inf)
            new = np.flatnonzero((ending.hit < 0) & np.isfinite(share).any(axis=0))
            hit, step = share.argmin(axis=0)[new], (now - earlier)[new]
            ending.hit[new], ending.time[new] = hit, earlier[new] + share[hit, new] * step
            ending.slope[new] = np.where(before > 0, after - before, -np.inf)[hit, new] / step
            earlier, before = now, after
        return reached, ending

    def _reach(
        self, state: Array, begin: Array, end: Array, modes: Array, ending: _Ending
    ) -> tuple[Array, Array]:
        """The state and the time at which the margin is zero, by the chord method."""
        now, time = begin, ending.time
        for _ in range(_MAX_CHORDS):
            state, now = self._last(state, now, time, modes), time
            margins = self.field.margins(self._x(state), self.u(now), modes)
            time = np.clip(now - margins[ending.hit, np.arange(len(now))] / ending.slope, begin, end)
            # What the crossing then neglects is of second order.
            if np.all((time - now) ** 2 <= self.tolerance * (end - begin) ** 2):
                break
        return state, now

    def _cross(self, state: Array, time: Array, modes: Array, hit: Indices) -> tuple[Array, Array]:
        """The saltation matrix. It also corrects z itself, where the surface was not met exactly."""
        crossing, size = self.field.cross(self._x(state), self.u(time), modes, hit), len(state)
        change = np.einsum("ib,icb->cb", crossing.normal[:size] * self.scale[:, None], state)
        change[0] = crossing.surface
        named = np.flatnonzero((theta := self.wrt - self.field.dynamics.coefficient_count) >= 0)
        change[1 + size + named] += crossing.normal[size + theta[named]]
        return state + (crossing.saltation / self.scale[:, None])[:, None] * change, crossing.modes

    def _last(self, state: Array, begin: Array, end: Array, modes: Array) -> Array:
        return deque(self._steps(state, begin, end, modes), maxlen=1)[0][1]

    def _steps(self, first: Array, begin: Array, end: Array, modes: Array) -> Iterator[tuple[float, Array]]:
        """The state after each step, in fixed modes. Each interval runs from s = 0 to 1."""
        field, scale, spans, size = self.field, self.scale, end - begin, len(first)
        rescale = (scale / scale[:, None])[:, :, None]

        def rates(s: float, flat: Array) -> Array:
            """z' = f and S' = (∂f/∂x) S + ∂f/∂p, all scaled."""
            state = flat.reshape(first.shape)
            local = field(self._x(state), self.u(begin + s * spans), modes)
            change = np.einsum("ijb,jcb->icb", local.by_x * rescale, state)
            change[:, 0] = local.f / scale[:, None]
            change[field.rows, 1 + size + field.columns] += local.by_p / scale[field.rows, None]
            if local.projection is not None:
                change = np.einsum("ijb,jcb->icb", local.projection * rescale, change)
            change *= spans
            return change.ravel()

        def jacobians(s: float, flat: Array) -> Array:
            x = self._x(flat.reshape(first.shape))
            return field(x, self.u(begin + s * spans), modes).by_x * rescale * spans

        def newton_matrix(s: float, flat: Array) -> sparse.csc_array:
            """∂f/∂x for every column alike, as in the simultaneous corrector of Maly and Petzold."""
            blocks = np.tile(jacobians(s, flat), first.shape[1])
            return sparse.block_array([[sparse.diags_array(d) for d in row] for row in blocks], format="csc")

        def implicit_if_stiff(solver: OdeSolver) -> OdeSolver | None:
            """Stiff: the steps would run out, and it is a fast decay that keeps them short."""
            if 1 - solver.t < _MAX_STEPS * solver.step_size:
                return None
            decay = -np.linalg.eigvals(np.nan_to_num(jacobians(solver.t, solver.y).T)).real.min()
            stiff = decay * solver.step_size > 1
            return Radau(rates, solver.t, solver.y, jac=newton_matrix, **settings) if stiff else None

        # The integrator's error norm is a mean over all components, which dilutes the states' share.
        slack = _ROUGHER * self.tolerance if self.u.parts else 0.0
        rough = max(_SENSITIVITY_TOLERANCE, slack) * np.append(np.ones(size), 1 / self.p_scale)
        atol = np.append(self.tolerance / np.sqrt(first.shape[1]), rough)[:, None]
        settings = {"t_bound": 1.0, "rtol": 1e-13, "atol": np.broadcast_to(atol, first.shape).ravel()}
        # An explicit method crosses most intervals in one step.
        explicit = self.method(rates, 0.0, first.ravel(), first_step=1.0, **settings)
        limit = _MAX_STEPS if np.isfinite(explicit.f).all() else 0
        for solver in islice(steps(explicit, implicit_if_stiff, every=50), limit):
            state = solver.y.reshape(first.shape)
            yield solver.t, state
            if solver.status == "finished":
                return
            if not np.abs(state[:, 0] - first[:, 0]).max() < _MAX_MOVE:
                break
        raise Diverged
