"""A model's equilibrium under constant inputs, and its matrices there."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, schur, solve_sylvester
from scipy.optimize import root

from ..errors import InputError
from .checks import Array, Indices
from .dynamics import NO_PARAMETERS, Dynamics
from .expressions import numeric, numeric_jacobian, show
from .simulation import simulate

# The equilibrium is followed from the known one, in so many steps of the input.
_STEPS = 8
# f vanishes where it is below this share of what its linear terms contribute.
_VANISHING = 1e-8
# Where Newton's method fails, the model runs for so many of its slowest time constants first.
_TIME_CONSTANTS = 50


# A pole, or an effect of an input, below this share of the largest possible one is rounding error.
_ROUNDING_SHARE = 1e-9
# Rounding splits a repeated pole into a pair. Below this share of its size, an imaginary part counts as that.
_SPLIT_SHARE = 1e-4


def equilibrium_at(model: Dynamics, u: Array, known: Array, known_u: Array) -> Array:
    """By continuation from a state that is an equilibrium under `known_u`."""
    f, slopes = numeric(model.known, model.variables), numeric_jacobian(model.known, model.variables)
    x, size = known, len(known)

    def solved(start: Array, now: Array) -> Array | None:
        def equations(x: Array) -> tuple[Array, Array]:
            return f(np.append(x, now)), slopes(np.append(x, now))[:, :size]

        found = np.append(root(equations, start, jac=True, tol=1e-14).x, now)
        parts = np.nan_to_num(np.abs(slopes(found)), posinf=0) @ np.abs([*known, *known_u] + np.abs(found))
        return found[:size] if np.all(np.abs(f(found)) <= _VANISHING * parts) else None

    for now in np.linspace(known_u, u, _STEPS + 1)[1:] if np.any(u != known_u) else ():
        if (found := solved(x, now)) is None:
            rates = np.abs(np.linalg.eigvals(np.nan_to_num(slopes(np.append(x, now))[:, :size], posinf=0)))
            times = np.array([0, _TIME_CONSTANTS / (rates.min() or rates.max() or 1.0)])
            found = solved(simulate(model.fixed(NO_PARAMETERS, now), x, times, tolerance=1e-6)[0][-1], now)
        if found is None:
            raise InputError(f"No equilibrium was found for u = {show(u)}. Pass inputs nearer to the data's.")
        x = found
    return x


def state_space_matrices(model: Dynamics, x: Array, u: Array) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D. Without inputs, B and D have one column of zeros, as SciPy needs one."""
    slopes = numeric_jacobian((*model.known, *model.outputs), model.variables)(np.append(x, u))
    if not np.isfinite(slopes).all():
        raise InputError(f"The model has no slope at {show(x)}, as at a root's edge. Choose another input.")
    slopes, size = np.pad(slopes, ((0, 0), (0, int(not len(u))))), len(x)
    return slopes[:size, :size], slopes[:size, size:], slopes[size:, :size], slopes[size:, size:]


def nonzero_poles(A: Array) -> NDArray[np.complex128]:
    """From the slowest to the fastest. Those of integrators and of conserved sums are left out."""
    poles = np.linalg.eigvals(A).astype(complex)
    sizes = np.abs(poles)
    poles.imag[np.abs(poles.imag) < _SPLIT_SHARE * sizes] = 0
    order = np.argsort(sizes, kind="stable")
    return poles[order[sizes[order] > _ROUNDING_SHARE * sizes.max()]]


def gain_series(slopes: Array, size: int, slowest: float) -> Array:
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


def integrator_counts(terms: Array) -> Indices:
    """For each output and input, the last of these gain_series that is not zero. It outgrows the others."""
    return np.asarray((np.arange(len(terms))[:, None, None] * (terms != 0)).max(axis=0))
