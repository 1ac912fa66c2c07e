"""How the fitted trajectory moves when its first state and its coefficients move.

This is multiple shooting with a node at every sample. SciPy integrates all intervals at once, each from
its own node, and one banded solve chains them. So a poor model never drifts away from the data, and no
Python loop runs over time.
"""

import numpy as np
from scipy.integrate import DOP853, RK45
from scipy.linalg.lapack import dtbtrs

from ..core.checks import Array
from .basis import Basis
from .record import Record

_VALUES_PER_BATCH = 100_000
_MAX_STEPS = 250
_SENSITIVITY_TOLERANCE = 1e-4


class Diverged(Exception):
    """The model cannot be followed from one node to the next."""


def sensitivities(
    basis: Basis,
    record: Record,
    c: Array,
    nodes: Array,
    columns: np.ndarray,
    natural: Array,
    tolerance: float,
) -> Array:
    """`(nodes, states, 1 + states + columns)`, in units of each state's scale.

    The last axis holds the shift that closes the gaps between intervals, then the derivatives by the
    first state of the node's piece, then those by the coefficients in `columns`.
    """
    size, n = nodes.shape
    result = np.zeros((size, n, 1 + n + len(columns)))
    ends = np.flatnonzero(~record.first)
    spans = record.t[ends] - record.t[ends - 1]
    field = _Variational(basis, c, columns, record.scale)
    with np.errstate(all="ignore"):
        per_batch = max(8, _VALUES_PER_BATCH // result[0].size)
        # Intervals of like difficulty share a batch, so that a few hard ones do not slow all the rest.
        difficulty = np.abs(field.parts(nodes[ends - 1] / record.scale)[1]).sum(axis=(1, 2)) * spans
        ranked = np.argsort(difficulty, kind="stable")
        easy = int(np.searchsorted(difficulty[ranked], max(1.0, 3 * np.median(difficulty))))
        for group in (ranked[:easy], ranked[easy:]):
            for start in range(0, len(group), per_batch):
                batch = group[start : start + per_batch]
                origins = nodes[ends[batch] - 1] / record.scale
                result[ends[batch]] = field.across(origins, spans[batch], 1 / natural, tolerance)
        result[ends, :, 0] -= nodes[ends] / record.scale
        return _chain(result, record.first)


class _Variational:
    """The model and its variational equations, in scaled states."""

    def __init__(self, basis: Basis, c: Array, columns: np.ndarray, scale: Array) -> None:
        self.basis, self.scale, self.columns = basis, scale, columns
        self.weights = c.reshape(basis.learned, -1) / scale[basis.known :, None]
        self.active = np.flatnonzero(self.weights.any(axis=0)).tolist()
        self.all_terms = not np.isin(basis.term[columns], self.active).all()

    def parts(self, z: Array) -> tuple[Array, Array, Array]:
        """The field, its Jacobian, and the terms' values."""
        basis, scale, known = self.basis, self.scale, self.basis.known
        x = np.ascontiguousarray((z * scale).T)
        values = basis.values(x.T).T if self.all_terms else np.zeros((len(basis.terms), len(z)))
        rate, slope = np.zeros((len(scale), len(z))), np.zeros((len(scale), len(scale), len(z)))
        for i in range(known):
            rate[i], slope[i, known + i] = x[known + i] / scale[i], scale[known + i] / scale[i]
        for k in self.active:
            function, by = basis.with_gradient(k)
            values[k], *gradient = function(*x)
            for i in np.flatnonzero(self.weights[:, k]).tolist():
                for j, derivative in zip(by, gradient, strict=True):
                    slope[known + i, j] += self.weights[i, k] * scale[j] * derivative
        rate[known:] = self.weights[:, self.active] @ values[self.active]
        return rate.T, slope.transpose(2, 0, 1), values

    def across(self, origins: Array, spans: Array, units: Array, tolerance: float) -> Array:
        """End states and their derivatives, after each interval's own span of time."""
        count, n = origins.shape
        equations, terms = self.basis.equation[self.columns], self.basis.term[self.columns]
        slots = 1 + n + np.arange(len(self.columns))
        start = np.zeros((n, 1 + n + len(slots), count))
        start[:, 0] = origins.T
        start[np.arange(n), 1 + np.arange(n)] = 1.0

        def derivative(_: float, flat: Array) -> Array:
            state = flat.reshape(start.shape)
            rate, slope, values = self.parts(state[:, 0].T)
            change = np.einsum("ijb,jcb->icb", slope.transpose(1, 2, 0), state)
            change[:, 0] = rate.T
            change[equations, slots] += values[terms] / self.scale[equations, None]
            change *= spans
            return change.ravel()

        # The integrator's error norm is a mean over all components, which dilutes the states' share.
        allowed = np.concatenate(
            [[tolerance / np.sqrt(start.shape[1])], _SENSITIVITY_TOLERANCE * np.append(np.ones(n), units)]
        )
        atol = np.broadcast_to(allowed[:, None], start.shape).ravel()
        method = RK45 if tolerance > 1e-8 else DOP853
        stepper = method(derivative, 0.0, start.ravel(), 1.0, first_step=1.0, rtol=1e-13, atol=atol)
        if not np.isfinite(stepper.f).all():
            raise Diverged
        for _ in range(_MAX_STEPS):
            stepper.step()
            if stepper.status == "finished":
                return stepper.y.reshape(start.shape).transpose(2, 0, 1)
            strayed = np.abs(stepper.y.reshape(start.shape)[:, 0] - origins.T).max()
            if stepper.status == "failed" or not strayed < 10:
                break
        raise Diverged


def _chain(steps: Array, first: np.ndarray) -> Array:
    """Solve s[j] = transition[j] s[j - 1] + steps[j], a unit lower triangular band system."""
    size, n, _ = steps.shape
    band = np.zeros((size, n, 2 * n))
    for i in range(n):
        for j in range(n):
            band[:-1, j, n + i - j] = -steps[1:, i, 1 + j]
    steps[:, :, 1 : 1 + n] = 0.0
    steps[first, :, 1 : 1 + n] = np.eye(n)
    chained, _ = dtbtrs(band.reshape(-1, 2 * n).T, steps.reshape(size * n, -1), uplo="L", diag="U")
    if not np.abs(chained[:, : 1 + n]).max() < 1e8 or not np.isfinite(chained).all():
        raise Diverged
    return np.ascontiguousarray(chained).reshape(steps.shape)
