"""f and its derivatives at many points at once, also where dry friction sticks.

sign(s) is a mode of -1 or 1 on either side of the surface s = 0. Where both sides push towards the surface,
the state slides along it, with the value between them that keeps s at 0 (A. F. Filippov). That mode is 0.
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

NOTHING: Indices = np.arange(0)
# In the states' scales: a state so near a surface is on it.
_ON_SURFACE = 1e-11


class Linearisation(NamedTuple):
    """The last axis of each array runs over the points."""

    f: Array
    by_x: Array
    by_mode: Array
    by_p: Array  # ∂f[rows]/∂p[wrt[columns]], with `rows` and `columns` of the `VectorField`; the rest is 0
    modes: Array  # with the values that keep a state on its surface
    projection: Array | None = None  # `(states, states, points)`: it keeps any change along those surfaces


class Crossing(NamedTuple):
    """A change δs of the surface, where the state meets it, moves the later states by `saltation` δs."""

    modes: Array
    saltation: Array  # (states, points)
    surface: Array  # (points,): s
    normal: Array  # (states + parameters, points): its gradient


class VectorField:
    """x' = f(x, u, p), with x as `(states, points)`, u as `(inputs, points)`, and modes as `(modes, points)`.

    `wrt` are the positions in p by which f is differentiated. Of a large library, only the terms in use are
    differentiated by x. `widths` soften the edges.
    """

    def __init__(
        self, dynamics: Dynamics, p: Array, wrt: Indices = NOTHING, widths: Array | None = None
    ) -> None:
        self.dynamics, self.p, smooth_form, size = dynamics, p, dynamics.smooth_form, len(dynamics.states)
        self._widths = [NO_WIDTH] * len(smooth_form.widths) if widths is None else widths.tolist()
        # A known right-hand side is one more term, with the coefficient 1 in its own equation.
        known = np.diag([float(rate != 0) for rate in dynamics.known])
        self._weights = np.hstack([dynamics.directions.T @ dynamics.coefficients(p), known])
        self._used = np.flatnonzero(self._weights.any(axis=0)).tolist()
        self._variables = size + len(dynamics.parameters) + len(smooth_form.modes)
        self._functions = [
            _with_gradient(smooth_form.expressions[k], dynamics.arguments, self._variables)
            for k in self._used
        ]
        self._equations = [np.flatnonzero(self._weights[:, k]).tolist() for k in self._used]
        symbols = set().union(*(smooth_form.expressions[k].free_symbols for k in self._used))
        self.switches: Indices = np.flatnonzero([mode in symbols for mode in smooth_form.modes])
        self.edges: Indices = np.flatnonzero([width in symbols for width in smooth_form.widths])
        # ∂f/∂p is sparse: a coefficient acts on few equations, and a named parameter may act on all.
        linear, named = (
            np.flatnonzero(side)
            for side in (wrt < dynamics.coefficient_count, wrt >= dynamics.coefficient_count)
        )
        directions = dynamics.directions[dynamics.row_of[wrt[linear]]]
        which, rows = np.nonzero(directions)
        self._terms = dynamics.term_of[wrt[linear[which]]]
        self._factors = None if dynamics.flows is None else directions[which, rows][:, None]
        self._named = size + wrt[named] - dynamics.coefficient_count
        self._needs_all_terms = not np.isin(self._terms, self._used).all()
        self.rows = np.concatenate([rows, np.repeat(np.arange(size), len(named))])
        self.columns = np.concatenate([linear[which], np.tile(named, size)])

    def __call__(self, x: Array, u: Array, modes: Array) -> Linearisation:
        local = self.with_modes(x, u, modes)
        if not len(self.switches) or (sliding := modes[self.switches] == 0).sum() == 0:
            return local
        # With the normals N and G = ∂f/∂modes, the modes that make N f = 0 are -(N G)⁻¹ N f.
        normals = self._normals(x)[:, :, : len(x)] * sliding.T[:, :, None]
        pushes = local.by_mode[:, self.switches].transpose(2, 0, 1) * sliding.T[:, None, :]
        matrix = normals @ pushes + np.eye(len(sliding)) * ~sliding.T[:, :, None]
        # A surface that no longer holds at all is left at once.
        solved = np.linalg.solve(matrix - NO_WIDTH * np.eye(len(sliding)), normals)
        held = modes.copy()
        held[self.switches] -= np.einsum("bki,ib->kb", solved, local.f)
        projection = (np.eye(len(x)) - pushes @ solved).transpose(1, 2, 0)
        return self.with_modes(x, u, held)._replace(projection=projection)

    def with_modes(self, x: Array, u: Array, modes: Array) -> Linearisation:
        """With the modes taken as they are, also where they lie between -1 and 1."""
        (size, count), theta = x.shape, self.dynamics.theta(self.p)
        arguments = (*x, *theta, *modes, *self._widths, *u)
        values, slopes = np.zeros((self._weights.shape[1], count)), np.zeros((size, self._variables, count))
        if self._needs_all_terms:
            for k, value in enumerate(self.dynamics.smooth_function(*arguments)):
                values[k] = value
        for k, (function, by), equations in zip(self._used, self._functions, self._equations, strict=True):
            values[k], *gradient = function(*arguments)
            for i in equations:
                for j, derivative in zip(by, gradient, strict=True):
                    slopes[i, j] += self._weights[i, k] * derivative
        by_p = values[self._terms] if self._factors is None else values[self._terms] * self._factors
        if len(self._named):
            by_p = np.vstack([by_p, slopes[:, self._named].reshape(-1, count)])
        f = self._weights[:, self._used] @ values[self._used]
        return Linearisation(f, slopes[:, :size], slopes[:, size + len(theta) :], by_p, modes)

    def sides(self, x: Array) -> Array:
        """The modes that hold off the surfaces."""
        return np.sign(self.dynamics.surfaces(x.T, self.p)).T

    def first_modes(self, x: Array, u: Array, scale: Array) -> Array:
        """The modes in which trajectories leave these states, which may lie on a surface."""
        modes = self.sides(x)
        if len(self.switches):
            near = _ON_SURFACE * np.abs(self._normals(x)[:, :, : len(x)]) @ scale
            on = (np.abs(self.dynamics.surfaces(x.T, self.p)[:, self.switches]) <= near).T
            modes[self.switches] = np.where(on, 1.0, modes[self.switches])
            for k, points in enumerate(on):
                if points.any():
                    hit = np.full(points.sum(), k)
                    modes[:, points] = self.cross(x[:, points], u[:, points], modes[:, points], hit).modes
        return modes

    def margins(self, x: Array, u: Array, modes: Array) -> Array:
        """`(switches, points)`. Each is positive for as long as its mode holds."""
        own = modes[self.switches]
        margins = own * self.dynamics.surfaces(x.T, self.p).T[self.switches]
        return (
            margins
            if own.all()
            else np.where(own, margins, 1 - np.abs(self(x, u, modes).modes[self.switches]))
        )

    def cross(self, x: Array, u: Array, modes: Array, hit: Indices) -> Crossing:
        """What follows where each point's margin `hit` has run out."""
        points = np.arange(x.shape[1])
        at, normal = (self.switches[hit], points), self._normals(x)[points, hit].T

        def rates(mode: Array | float) -> tuple[Array, Array, Array]:
            trial = modes.copy()
            trial[at] = mode
            f = self(x, u, trial).f
            return trial, f, np.sum(normal[: len(x)] * f, axis=0)

        (_, _, above), (_, _, below), (_, before, speed) = rates(1.0), rates(-1.0), rates(modes[at])
        sticks = (modes[at] != 0) & (above <= 0) & (below >= 0) & (above < below)
        new, after, _ = rates(np.where(sticks, 0.0, np.where(above + below < 0, -1.0, 1.0)))
        # f does not jump where sliding ends.
        saltation = np.divide(
            after - before, speed, out=np.zeros_like(x), where=(modes[at] != 0) & (speed != 0)
        )
        return Crossing(new, saltation, self.dynamics.surfaces(x.T, self.p)[points, at[0]], normal)

    def _normals(self, x: Array) -> Array:
        """`(points, switches, states + parameters)`."""
        return self.dynamics.surfaces.jacobian(x.T, self.p)[:, self.switches]


def edge_sizes(dynamics: Dynamics, p: Array, x: Array, scale: Array) -> Array:
    """How much each edge changes about the state x, as the states change by their scales."""
    moved = dynamics.edges(x + np.vstack([np.diag(scale), -np.diag(scale)]), p)
    return np.abs(moved - dynamics.edges(x, p)).max(axis=0) + NO_WIDTH


@lru_cache(maxsize=4_096)
def _with_gradient(
    term: sympy.Expr, arguments: Symbols, variables: int
) -> tuple[Callable[..., list[Array]], list[int]]:
    """A function that gives the term and then its derivatives, and their positions among the arguments."""
    gradient = jacobian([term], arguments[:variables])[0]
    by = [j for j, entry in enumerate(gradient) if entry != 0]
    return compiled([term, *(gradient[j] for j in by)], arguments), by
