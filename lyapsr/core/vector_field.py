"""The right-hand side f and its derivatives at many points at once, also where dry friction sticks.

Each sign(s) in f is replaced by a mode, which is -1 or 1 on either side of the switching surface s = 0. Where
both sides push towards the surface, the state slides along it, with the value between -1 and 1 that keeps s
at 0 (A. F. Filippov). A mode of 0 stands for that.

A `Dynamics` writes f as its `known` right-hand sides plus coefficients times library terms. Its `directions`
say on which equations each row of coefficients acts, and its `smooth_form` has the expressions with the modes
in them.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from .checks import Array, Indices
from .dynamics import NO_WIDTH, Dynamics, Symbols
from .expressions import compiled
from .symbolic import jacobian

_NO_POSITIONS: Indices = np.arange(0)
# A state within this share of its scale of a surface counts as on it.
_ON_SURFACE_SHARE = 1e-11
# This is added to a matrix that may be singular, and changes no other.
_TINY_RIDGE = 1e-100


class FieldValues(NamedTuple):
    """f and its derivatives. The last axis of each array runs over the points."""

    f: Array  # (states, points)
    by_x: Array  # (states, states, points)
    by_mode: Array  # (states, modes, points)
    by_p: Array  # (entries, points); see `VectorField.rows`
    modes: Array  # for a sliding mode, the value that keeps the state on its surface
    projection: Array | None = None  # (states, states, points); it keeps a change along those surfaces


class Crossing(NamedTuple):
    """What follows a switch. A state that has passed the surface is put right by `saltation * surface`."""

    modes: Array
    saltation: Array  # (states, points): the jump in f, over the speed at which the state arrives
    surface: Array  # (points,): the value of s


class VectorField:
    """f(x, u, p), with x as `(states, points)`, u as `(inputs, points)`, and modes as `(modes, points)`.

    p holds the coefficients of the terms, and then the parameters. f is differentiated by the positions `wrt`
    in it. `widths` soften the edges of the roots' domains. Of a large library, only the terms in use are
    differentiated by x.
    """

    def __init__(
        self, dynamics: Dynamics, p: Array, wrt: Indices = _NO_POSITIONS, widths: Array | None = None
    ) -> None:
        self.dynamics = dynamics
        self.p = p
        form, size = dynamics.smooth_form, len(dynamics.states)
        self._widths = [NO_WIDTH] * len(form.widths) if widths is None else widths.tolist()

        # f = weights @ terms, where a known right-hand side is one more term, with the weight 1.
        known = np.diag([float(rate != 0) for rate in dynamics.known])
        self._weights = np.hstack([dynamics.directions.T @ dynamics.coefficients(p), known])
        self._used = np.flatnonzero(self._weights.any(axis=0)).tolist()
        self._gradient_size = size + len(dynamics.parameters) + len(form.modes)
        self._functions = [
            _with_gradient(form.expressions[k], dynamics.arguments, self._gradient_size) for k in self._used
        ]
        self._equations = [np.flatnonzero(self._weights[:, k]).tolist() for k in self._used]

        # These are the modes and the edges that the terms in use hold.
        symbols = set().union(*(form.expressions[k].free_symbols for k in self._used))
        self.switches: Indices = np.flatnonzero([mode in symbols for mode in form.modes])
        self.edges: Indices = np.flatnonzero([width in symbols for width in form.widths])

        # ∂f/∂p is sparse: a coefficient acts on few equations, while a parameter may act on all. Entry e of
        # `by_p` is the derivative of f[rows[e]] by p[wrt[columns[e]]], and all other derivatives are zero.
        of_coefficients = np.flatnonzero(wrt < dynamics.coefficient_count)
        of_parameters = np.flatnonzero(wrt >= dynamics.coefficient_count)
        directions = dynamics.directions[dynamics.row_of[wrt[of_coefficients]]]
        which, rows = np.nonzero(directions)
        self.rows = np.concatenate([rows, np.repeat(np.arange(size), len(of_parameters))])
        self.columns = np.concatenate([of_coefficients[which], np.tile(of_parameters, size)])
        self._wrt_terms = dynamics.term_of[wrt[of_coefficients[which]]]
        self._wrt_factors = None if dynamics.flows is None else directions[which, rows][:, None]
        self._wrt_parameters = size + wrt[of_parameters] - dynamics.coefficient_count
        self._needs_all_terms = not np.isin(self._wrt_terms, self._used).all()

    def __call__(self, x: Array, u: Array, modes: Array) -> FieldValues:
        """Evaluate f, with each mode of 0 replaced by the value that keeps the state on its surface."""
        values = self.with_modes(x, u, modes)
        is_sliding = modes[self.switches] == 0
        if not is_sliding.any():
            return values
        # With the surfaces' normals N and G = ∂f/∂modes, the modes that make N f = 0 are -(N G)⁻¹ N f.
        normals = self._normals(x) * is_sliding.T[:, :, None]
        pushes = values.by_mode[:, self.switches].transpose(2, 0, 1) * is_sliding.T[:, None, :]
        identity = np.eye(len(is_sliding))
        matrix = normals @ pushes + identity * ~is_sliding.T[:, :, None]
        # Where a mode has no effect across its surface, its value comes out huge, and so the sliding ends.
        solved = np.linalg.solve(matrix - _TINY_RIDGE * identity, normals)
        sliding_modes = modes.copy()
        sliding_modes[self.switches] -= np.einsum("bki,ib->kb", solved, values.f)
        projection = (np.eye(len(x)) - pushes @ solved).transpose(1, 2, 0)
        return self.with_modes(x, u, sliding_modes)._replace(projection=projection)

    def with_modes(self, x: Array, u: Array, modes: Array) -> FieldValues:
        """Evaluate f and its derivatives with the modes as they are given, also between -1 and 1."""
        size, count = x.shape
        theta = self.dynamics.theta(self.p)
        arguments = (*x, *theta, *modes, *self._widths, *u)
        terms = np.zeros((self._weights.shape[1], count))
        slopes = np.zeros((size, self._gradient_size, count))  # by the states, the parameters and the modes
        if self._needs_all_terms:
            for k, value in enumerate(self.dynamics.smooth_function(*arguments)):
                terms[k] = value
        for k, (function, by), equations in zip(self._used, self._functions, self._equations, strict=True):
            terms[k], *gradient = function(*arguments)
            for i in equations:
                for j, derivative in zip(by, gradient, strict=True):
                    slopes[i, j] += self._weights[i, k] * derivative
        by_p = terms[self._wrt_terms]
        if self._wrt_factors is not None:
            by_p = by_p * self._wrt_factors
        if len(self._wrt_parameters):
            by_p = np.vstack([by_p, slopes[:, self._wrt_parameters].reshape(-1, count)])
        f = self._weights[:, self._used] @ terms[self._used]
        return FieldValues(f, slopes[:, :size], slopes[:, size + len(theta) :], by_p, modes)

    def sides(self, x: Array) -> Array:
        """Return the side of each surface that the states lie on, which is its mode away from the surface."""
        return np.sign(self.dynamics.surfaces(x.T, self.p)).T

    def first_modes(self, x: Array, u: Array, scale: Array) -> Array:
        """Return the modes in which trajectories leave these states. On a surface, the forces decide."""
        modes = self.sides(x)
        if not len(self.switches):
            return modes
        tolerances = _ON_SURFACE_SHARE * np.abs(self._normals(x)) @ scale
        is_on_surface = (np.abs(self.dynamics.surfaces(x.T, self.p)[:, self.switches]) <= tolerances).T
        # Such a state is treated as if it had just arrived from the positive side.
        modes[self.switches] = np.where(is_on_surface, 1.0, modes[self.switches])
        for k, points in enumerate(is_on_surface):
            if points.any():
                switch = np.full(points.sum(), k)
                modes[:, points] = self.cross(x[:, points], u[:, points], modes[:, points], switch).modes
        return modes

    def margins(self, x: Array, u: Array, modes: Array) -> Array:
        """Return numbers `(switches, points)` that are positive for as long as each mode holds.

        A moving state keeps its mode until s changes sign. A sliding one breaks free where the mode that
        would hold it on the surface leaves the range from -1 to 1.
        """
        in_use = modes[self.switches]
        margins = in_use * self.dynamics.surfaces(x.T, self.p).T[self.switches]
        if in_use.all():
            return margins
        sliding_margins = 1 - np.abs(self(x, u, modes).modes[self.switches])
        return np.where(in_use != 0, margins, sliding_margins)

    def cross(self, x: Array, u: Array, modes: Array, switch: Indices) -> Crossing:
        """Choose the next modes, where each point has used up the margin of its entry of `switch`."""
        points = np.arange(x.shape[1])
        ended = self.switches[switch], points  # the places of those modes
        normal = self._normals(x)[points, switch].T

        def try_mode(mode: Array | float) -> tuple[Array, Array, Array]:
            """Return all modes with this one in place of the ended one, f, and the rate of s."""
            trial = modes.copy()
            trial[ended] = mode
            f = self(x, u, trial).f
            return trial, f, np.sum(normal * f, axis=0)

        _, _, rate_above = try_mode(1.0)
        _, _, rate_below = try_mode(-1.0)
        _, f_before, arrival_rate = try_mode(modes[ended])
        was_moving = modes[ended] != 0
        both_sides_push_back = (rate_above <= 0) & (rate_below >= 0) & (rate_above < rate_below)
        side = np.where(rate_above + rate_below < 0, -1.0, 1.0)
        new_modes, f_after, _ = try_mode(np.where(was_moving & both_sides_push_back, 0.0, side))
        # f does not jump where sliding ends.
        jumps = was_moving & (arrival_rate != 0)
        saltation = np.divide(f_after - f_before, arrival_rate, out=np.zeros_like(x), where=jumps)
        return Crossing(new_modes, saltation, self.dynamics.surfaces(x.T, self.p)[points, ended[0]])

    def _normals(self, x: Array) -> Array:
        """Return the gradient of each surface in use, as `(points, switches, states)`."""
        return self.dynamics.surfaces.jacobian(x.T, self.p)[:, self.switches][:, :, : len(x)]


def edge_sizes(dynamics: Dynamics, p: Array, x: Array, scale: Array) -> Array:
    """Return how much each root's argument changes as the states move from x by their scales.

    The width over which a root is softened, and how far a state may pass its edge, are shares of this.
    """
    moved = dynamics.edges(x + np.vstack([np.diag(scale), -np.diag(scale)]), p)
    return np.abs(moved - dynamics.edges(x, p)).max(axis=0) + NO_WIDTH


@lru_cache(maxsize=4_096)
def _with_gradient(
    term: sympy.Expr, arguments: Symbols, gradient_size: int
) -> tuple[Callable[..., list[Array]], list[int]]:
    """Compile a term together with its derivatives by the first `gradient_size` arguments.

    The function gives the term, and then the derivatives that are not zero. The list says which those are.
    """
    gradient = jacobian([term], arguments[:gradient_size])[0]
    by = [j for j, entry in enumerate(gradient) if entry != 0]
    return compiled([term, *(gradient[j] for j in by)], arguments), by
