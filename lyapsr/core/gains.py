"""The poles of a linear model, and what a constant input does to its outputs in the long run."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, schur, solve_sylvester

from .checks import Array, Indices

# A pole, or an effect of an input, below this share of the largest possible one is rounding error.
_ROUNDING_SHARE = 1e-9
# Rounding splits a repeated pole into a pair. Below this share of its size, an imaginary part counts as that.
_SPLIT_SHARE = 1e-4


def nonzero_poles(A: Array) -> NDArray[np.complex128]:
    """From the slowest to the fastest. Those of integrators and of conserved sums are left out."""
    poles = np.linalg.eigvals(A).astype(complex)
    sizes = np.abs(poles)
    poles.imag[np.abs(poles.imag) < _SPLIT_SHARE * sizes] = 0
    order = np.argsort(sizes, kind="stable")
    return poles[order[sizes[order] > _ROUNDING_SHARE * sizes.max()]]


def gains(slopes: Array, size: int, slowest: float) -> Array:
    """The K of C (sI - A)⁻¹ B + D = K[0] + K[1]/s + K[2]/s² + …, around s = 0, as `(terms, outputs, inputs)`.

    `slopes` is [[A, B], [C, D]], with `size` states. Poles well below `slowest` count as zero. K[0] is the
    steady-state gain, and K[1] the rate at which an integrator's output changes.
    """
    A, scaling = matrix_balance(slopes[:size, :size], permute=False)
    B, C = slopes[:size, size:] / np.diag(scaling)[:, None], slopes[size:, :size] @ scaling
    # An ordered Schur form puts the integrators first, and a Sylvester equation decouples them.
    T, Z, count = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) < slowest / 2)
    integrating, settling = T[:count, :count], T[count:, count:]
    coupling = np.zeros((count, size - count))
    if coupling.size:
        coupling = solve_sylvester(integrating, -settling, -T[:count, count:])
    (B0, B1), (C0, C1) = np.vsplit(Z.T @ B, [count]), np.hsplit(C @ Z, [count])
    B0, C1 = B0 - coupling @ B1, C1 + C0 @ coupling

    terms = [slopes[size:, size:] - C1 @ np.linalg.solve(settling, B1)]
    terms += [C0 @ np.linalg.matrix_power(integrating, k) @ B0 for k in range(count)]
    largest = np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(B, axis=0))
    rate = np.linalg.norm(A) or 1.0
    floors = [_ROUNDING_SHARE * largest * rate ** (k - 1) for k in range(len(terms))]
    return np.where(np.abs(terms) > floors, terms, 0.0)


def integrations(terms: Array) -> Indices:
    """For each output and input, the last of these gains that is not zero. It outgrows the others."""
    return np.asarray((np.arange(len(terms))[:, None, None] * (terms != 0)).max(axis=0))
