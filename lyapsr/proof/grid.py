"""The quick check of the Lyapunov conditions on a grid. It is sampled, and proves nothing."""

from dataclasses import dataclass

import numpy as np

from ..core import sampling
from ..core.checks import PerState, count
from ..core.expressions import show
from ..core.names import NamesLike
from ..core.parsing import ExpressionLike
from ..errors import InputError, NotProvedError
from .arguments import EquationsLike, read_arguments
from .check.inclusion import ScaledSystem
from .search import equilibria

__all__ = ["GridCheck", "check_grid"]

_MAX_SAMPLES = 10_000_000


@dataclass(frozen=True, repr=False)
class GridCheck:
    """What `check_grid` saw at its samples. V may still fail between them.

    Attributes
    ----------
    passed : bool
        Whether V > 0 and V' <= 0, up to rounding, at every sample but the equilibrium.
    V_min, Vdot_max : float
        The least V and the greatest V' at those samples.
    worst : tuple of float or None
        The sample that fails most, or None.
    samples : int
        How many there were.
    """

    passed: bool
    V_min: float
    Vdot_max: float
    worst: tuple[float, ...] | None
    samples: int

    def __repr__(self) -> str:
        outcome = "passes" if self.worst is None else f"fails, worst at {show(self.worst)}"
        return (
            f"Sampled at {self.samples:,} points, which is no proof: V {outcome}.\n"
            f"Least sampled V: {self.V_min:.4g}. Greatest sampled V': {self.Vdot_max + 0.0:.4g}."
        )


def check_grid(
    f: EquationsLike,
    V: ExpressionLike,
    names: NamesLike,
    box: PerState,
    *,
    equilibrium: PerState | None = None,
    samples: int = 10_000,
) -> GridCheck:
    """Sample the Lyapunov conditions on a grid. Use `verify` for a proof.

    Parameters
    ----------
    f, V, names, box, equilibrium
        As for `verify`.
    samples : int, default 10000
        About how many grid points to take. Where that leaves under five an axis, they are spread evenly.

    Returns
    -------
    GridCheck
        With `passed`, the least sampled `V_min`, the greatest `Vdot_max`, and the `worst` failing sample.

    Examples
    --------
    >>> import lyapsr
    >>> lyapsr.check_grid(["x**3 - x"], "x**2", ["x"], [(-2, 2)]).worst
    (-2.0,)
    """
    field, candidate, states, bounds, centre = read_arguments(
        f, "" if V is None else V, names, box, equilibrium
    )
    if count(samples, "samples", least=2) > _MAX_SAMPLES:
        raise InputError(f"samples is {samples:,}. Use at most {_MAX_SAMPLES:,}.")
    try:
        centre = centre or equilibria.locate(field, states, bounds, candidate, edge=True)
        system = ScaledSystem(field, candidate, states, bounds, centre)
    except NotProvedError as error:
        raise InputError(str(error)) from None
    side = round(samples ** (1 / len(states)))
    ends = system.to_z(system.bounds[:, :1]), system.to_z(system.bounds[:, 1:])
    z = sampling.lattice(ends, side) if side >= 5 else sampling.kronecker(ends, samples)
    z = z[:, np.abs(z).max(axis=0) > 1e-9]
    values = system.values.estimate(z)
    sizes = np.nanmax(np.abs(values), axis=1, initial=1e-300)[:, None]
    shortfall = np.nan_to_num(values / sizes, nan=-np.inf)
    failing = (shortfall[0] <= 0) | (shortfall[1] < -1e-12)
    worst = system.to_x(z)[:, np.where(failing, shortfall.min(axis=0), np.inf).argmin()]
    V_min, W_min = np.nanmin(values, axis=1, initial=np.inf).tolist()
    passed = not failing.any()
    return GridCheck(passed, V_min, -W_min, None if passed else tuple(worst.tolist()), z.shape[1])
