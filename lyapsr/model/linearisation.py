"""A model's linearisation, and how the uncertainty of its fitted numbers moves that.

`quantities.py` reads gains and time constants with their error bars from this. A `Family` is the set of
models that the fit's error bars allow. Its `dynamics` have the fitted numbers as parameters, with the values
`p`, and their `known` part is all of f. p[`columns`] are uncertain, with the covariance `root @ root.T`. So
each column of `root` is a change of one standard error in an independent direction.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy
from scipy.linalg import matrix_balance, null_space

from ..core.checks import Array
from ..core.expressions import numeric_jacobian
from ..core.symbolic import EXTREMA, FUNCTIONS, States
from ..validation.confidence import Family

# Slopes are compared at these two distances on either side of the point, as shares of each variable's range.
_NEAR, _FAR = 1e-7, 1e-5
# A slope that jumps by less than this share of its size is continuous.
_SMALLEST_JUMP = 1e-6
# The step of a difference by the fitted numbers, in standard errors.
_STEP = 1e-3


@dataclass(frozen=True)
class LinearModel:
    """`slopes` is [[A, B], [C, D]], with `size` states.

    `changes` has their first-order change for one standard error along each principal axis of the covariance.
    It is None where the model has no covariance.
    """

    slopes: Array
    size: int
    changes: Array | None = None

    @property
    def A(self) -> Array:
        """The slopes of f by the states, whose eigenvalues are the poles."""
        return self.slopes[: self.size, : self.size]

    def with_error_bars(self, family: Family, point: Array, *, is_at_rest: bool) -> "LinearModel":
        """With the `changes` over this family. A point that `is_at_rest` moves with the numbers too."""
        general, count = family.dynamics, len(point)
        slopes = numeric_jacobian(
            (*general.known, *general.outputs), (*general.variables, *general.parameters)
        )
        centre = np.append(point, family.p)
        # Each row moves the numbers by one standard error. `pushes` are the changes of f that this causes.
        moves = np.zeros((len(family.columns), len(centre)))
        moves[:, count + family.columns] = family.root.T
        pushes = slopes(centre)[: self.size, count:] @ moves[:, count:].T
        if not np.isfinite(pushes).all():
            return self
        if is_at_rest:
            moves[:, : self.size] = _shifts(self.A, pushes).T
        differences = slopes(centre + _STEP * moves) - slopes(centre - _STEP * moves)
        changes = differences[..., :count] / (2 * _STEP)
        return replace(self, changes=changes) if changes.size and np.isfinite(changes).all() else self

    def standard_errors(self, measure: Callable[[Array], Array], step: float) -> Array:
        """Of a function of the slopes, by central differences with a `step` in standard errors. Or NaN."""
        if self.changes is None:
            return np.full(np.shape(measure(self.slopes)), np.nan)
        differences = [
            measure(self.slopes + step * change) - measure(self.slopes - step * change)
            for change in self.changes
        ]
        return np.asarray(np.linalg.norm(differences, axis=0) / (2 * step))


def is_differentiable(expression: sympy.Expr, variables: States) -> bool:
    """Whether lyapsr knows all of its symbols and functions. A model built by hand may have others.

    Such a model must still print, so its summary then leaves out the gains and time constants.
    """
    functions = {node.func for node in expression.atoms(sympy.core.function.Application)}
    return expression.free_symbols <= set(variables) and functions <= {*FUNCTIONS, *EXTREMA}


def smooth_slopes(
    sides: Sequence[sympy.Expr], variables: States, point: Array, ranges: Array
) -> Array | None:
    """The Jacobian, or None at a kink or at the edge of a root, where it would hold on one side at most."""
    slopes = numeric_jacobian(sides, variables)
    # Unequal weights keep the direction off a kink such as that of abs(x - y).
    direction = ranges * np.sqrt(np.linspace(1, 2, len(point)))
    near, far = (np.abs(slopes(point + d * direction) - slopes(point - d * direction)) for d in (_NEAR, _FAR))
    found = slopes(point)
    if not (np.isfinite(found).all() and np.isfinite(near).all()):
        return None
    # The change of a continuous slope shrinks with the distance, and a jump does not.
    jumps = (near > far / 2) & (near > _SMALLEST_JUMP * np.abs(found))
    return None if jumps.any() else found


def _shifts(A: Array, pushes: Array) -> Array:
    """How far the equilibrium moves for each column of changes in the rates. Conserved sums stay."""
    balanced, scaling = matrix_balance(A, permute=False)
    scales = np.diag(scaling)[:, None]
    conserved = np.linalg.norm(balanced) * null_space(balanced.T).T
    wanted = np.vstack([-pushes / scales, np.zeros((len(conserved), pushes.shape[1]))])
    return np.asarray(scales * np.linalg.lstsq(np.vstack([balanced, conserved]), wanted)[0])
