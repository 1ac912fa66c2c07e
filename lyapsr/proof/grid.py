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

# More samples than this would take gigabytes of memory.
_MAX_SAMPLES = 10_000_000
# A grid with fewer points along each state than this is replaced by evenly spread points.
_MIN_POINTS_PER_AXIS = 5
# A sample within this share of the box is the equilibrium itself, where V and V' are zero.
_EQUILIBRIUM_SHARE = 1e-9
# A positive V' below this share of its greatest size is rounding.
_ROUNDING_SHARE = 1e-12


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
    # A missing V is read as empty text, so that the parser's error says what is wrong.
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
    return _check_samples(system, samples)


def _check_samples(system: ScaledSystem, samples: int) -> GridCheck:
    """Evaluate V and W = -V' on a grid in z, the deviation from the equilibrium scaled to the box."""
    per_axis = round(samples ** (1 / system.size))
    box = system.to_z(system.bounds[:, :1]), system.to_z(system.bounds[:, 1:])
    is_grid = per_axis >= _MIN_POINTS_PER_AXIS
    z = sampling.lattice(box, per_axis) if is_grid else sampling.kronecker(box, samples)
    z = z[:, np.abs(z).max(axis=0) > _EQUILIBRIUM_SHARE]
    values = system.values.estimate(z)
    V_min, W_min = np.nanmin(values, axis=1, initial=np.inf).tolist()

    # V and W are compared as shares of their greatest sizes. Where either is undefined, it fails worst.
    sizes = np.nanmax(np.abs(values), axis=1, initial=1e-300)[:, None]
    V_shares, W_shares = np.nan_to_num(values / sizes, nan=-np.inf)
    fails = (V_shares <= 0) | (W_shares < -_ROUNDING_SHARE)
    worst = None
    if fails.any():
        index = np.where(fails, np.minimum(V_shares, W_shares), np.inf).argmin()
        worst = tuple(system.to_x(z)[:, index].tolist())
    return GridCheck(worst is None, V_min, -W_min, worst, z.shape[1])
