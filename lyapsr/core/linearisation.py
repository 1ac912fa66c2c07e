"""A model's equilibrium under constant inputs, and the matrices, poles and gains of its linearisation.

`Model.linearize` and the gains and time constants of a model's summary rest on these. Each `model` here has
all of its numbers written in, so `model.known` is the whole of f. `model.variables` are its states and then
its inputs.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, schur, solve_sylvester
from scipy.optimize import root

from ..errors import InputError
from .checks import Array, Indices
from .dynamics import NO_PARAMETERS, Dynamics
from .expressions import numeric, numeric_jacobian, show
from .simulation import simulate

# The equilibrium is followed from the known one, in this number of equal steps of the input.
_CONTINUATION_STEPS = 8
# The root finder goes on until its relative step is this small.
_ROOT_TOLERANCE = 1e-14
# f vanishes where it is below this share of what its linear terms contribute.
_ROOT_RESIDUAL_SHARE = 1e-8
# Where the root finder fails, the model is first simulated for this long, and to this relative tolerance.
_SIMULATED_TIME_CONSTANTS = 50
_SETTLING_TOLERANCE = 1e-6
# A pole, or an effect of an input, below this share of the largest possible one is rounding error.
_ZERO_POLE_OR_GAIN_SHARE = 1e-9
# Rounding splits a repeated pole into a pair. Below this share of its size, an imaginary part counts as that.
_SPLIT_SHARE = 1e-4


def equilibrium_at(model: Dynamics, u: Array, known: Array, known_u: Array) -> Array:
    """Return the equilibrium under the constant inputs u, given the state `known` at rest under `known_u`.

    The input moves there in small steps, so that the result lies on the same branch of equilibria.
    """
    if np.all(u == known_u):
        return known
    f = numeric(model.known, model.variables)
    slopes = numeric_jacobian(model.known, model.variables)
    size = len(known)

    def find_root(start: Array, inputs: Array) -> Array | None:
        """Return the equilibrium that the root finder reaches from this start, or None."""

        def equations(x: Array) -> tuple[Array, Array]:
            point = np.append(x, inputs)
            return f(point), slopes(point)[:, :size]

        found = np.append(root(equations, start, jac=True, tol=_ROOT_TOLERANCE).x, inputs)
        sizes = np.abs([*known, *known_u] + np.abs(found))
        linear_parts = np.nan_to_num(np.abs(slopes(found)), posinf=0) @ sizes
        return found[:size] if np.all(np.abs(f(found)) <= _ROOT_RESIDUAL_SHARE * linear_parts) else None

    def settle(start: Array, inputs: Array) -> Array:
        """Simulate for many of the slowest time constants, which brings a stable model near its rest."""
        A = np.nan_to_num(slopes(np.append(start, inputs))[:, :size], posinf=0)
        rates = np.abs(np.linalg.eigvals(A))
        times = np.array([0, _SIMULATED_TIME_CONSTANTS / (rates.min() or rates.max() or 1.0)])
        path, _ = simulate(model.fixed(NO_PARAMETERS, inputs), start, times, tolerance=_SETTLING_TOLERANCE)
        return path[-1]

    x = known
    for inputs in np.linspace(known_u, u, _CONTINUATION_STEPS + 1)[1:]:
        found = find_root(x, inputs)
        if found is None:
            found = find_root(settle(x, inputs), inputs)
        if found is None:
            raise InputError(f"No equilibrium was found for u = {show(u)}. Pass inputs nearer to the data's.")
        x = found
    return x


def state_space_matrices(model: Dynamics, x: Array, u: Array) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of the linearisation at the state x and the inputs u."""
    slopes = numeric_jacobian((*model.known, *model.outputs), model.variables)(np.append(x, u))
    if not np.isfinite(slopes).all():
        raise InputError(f"The model has no slope at {show(x)}, as at a root's edge. Choose another input.")
    if not len(u):
        slopes = np.pad(slopes, ((0, 0), (0, 1)))  # SciPy needs an input, so B and D get a column of zeros.
    size = len(x)
    return slopes[:size, :size], slopes[:size, size:], slopes[size:, :size], slopes[size:, size:]


def nonzero_poles(A: Array) -> NDArray[np.complex128]:
    """Return the eigenvalues of A, the slowest first, without those of integrators and conserved sums."""
    poles = np.linalg.eigvals(A).astype(complex)
    sizes = np.abs(poles)
    poles.imag[np.abs(poles.imag) < _SPLIT_SHARE * sizes] = 0
    order = np.argsort(sizes, kind="stable")
    return poles[order[sizes[order] > _ZERO_POLE_OR_GAIN_SHARE * sizes.max()]]


def gain_series(slopes: Array, size: int, slowest: float) -> Array:
    """Expand the transfer function around s = 0: C (sI - A)⁻¹ B + D = K[0] + K[1]/s + K[2]/s² + …

    Returns K as `(terms, outputs, inputs)`. K[0] is the steady-state gain, and K[1] the rate at which an
    integrator's output changes. `slopes` is [[A, B], [C, D]], with `size` states. Poles well below the rate
    `slowest` count as zero.
    """
    A, scaling = matrix_balance(slopes[:size, :size], permute=False)
    B = slopes[:size, size:] / np.diag(scaling)[:, None]
    C = slopes[size:, :size] @ scaling
    # An ordered Schur form puts the integrators first, and a Sylvester equation decouples them.
    T, Z, count = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) < slowest / 2)
    integrating, settling = T[:count, :count], T[count:, count:]
    coupling = np.zeros((count, size - count))
    if coupling.size:
        coupling = solve_sylvester(integrating, -settling, -T[:count, count:])
    B_integrating, B_settling = np.vsplit(Z.T @ B, [count])
    C_integrating, C_settling = np.hsplit(C @ Z, [count])
    B_integrating = B_integrating - coupling @ B_settling
    C_settling = C_settling + C_integrating @ coupling

    terms = [slopes[size:, size:] - C_settling @ np.linalg.solve(settling, B_settling)]
    terms += [C_integrating @ np.linalg.matrix_power(integrating, k) @ B_integrating for k in range(count)]
    # A gain far below what B and C could produce is rounding error, and becomes zero.
    largest = np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(B, axis=0))
    rate = np.linalg.norm(A) or 1.0
    floors = [_ZERO_POLE_OR_GAIN_SHARE * largest * rate ** (k - 1) for k in range(len(terms))]
    return np.where(np.abs(terms) > floors, terms, 0.0)


def integrator_counts(terms: Array) -> Indices:
    """Return the number of integrators from each input to each output, given their `gain_series`.

    It is the place of the last gain that is not zero, whose effect outgrows the others.
    """
    return np.asarray((np.arange(len(terms))[:, None, None] * (terms != 0)).max(axis=0))
