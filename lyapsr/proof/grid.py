"""The quick check of the Lyapunov conditions on a grid. It is sampled, and proves nothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import count
from ..core.expressions import show
from ..errors import InputError, NotProvedError
from . import equilibria, sampling
from .problem import Problem
from .verify import read_conditions

__all__ = ["GridCheck", "check_grid"]

_MAX_SAMPLES = 10_000_000


@dataclass(frozen=True, repr=False)
class GridCheck:
    """What `check_grid` saw at its samples. V may still fail between them.

    Attributes
    ----------
    passed
        Whether V > 0 and V' <= 0, up to rounding, at every sample but the equilibrium.
    V_min, Vdot_max
        The least V and the greatest V' at those samples.
    worst
        The sample that fails most, or None.
    samples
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
    f: Any, V: Any, names: Any, box: Any, *, equilibrium: Any = None, samples: int = 10_000
) -> GridCheck:
    """Sample the Lyapunov conditions on a grid. Use `verify` for a proof.

    Parameters
    ----------
    f, V, names, box, equilibrium
        As for `verify`.
    samples
        About how many grid points to take. Where that leaves under five an axis, they are spread evenly.
    """
    field, candidate, states, bounds, centre = read_conditions(f, V, names, box, equilibrium)
    if count(samples, "samples", least=2) > _MAX_SAMPLES:
        raise InputError(f"samples is {samples:,}. Use at most {_MAX_SAMPLES:,}.")
    try:
        centre = centre or equilibria.locate(field, states, bounds, candidate, edge=True)
        problem = Problem(field, candidate, states, bounds, centre)
    except NotProvedError as error:
        raise InputError(str(error)) from None
    side = round(samples ** (1 / len(states)))
    ends = problem.to_z(problem.bounds[:, :1]), problem.to_z(problem.bounds[:, 1:])
    z = sampling.lattice(ends, side) if side >= 5 else sampling.spread(ends, samples)
    z = z[:, np.abs(z).max(axis=0) > 1e-9]
    values = problem.values.estimate(z)
    sizes = np.nanmax(np.abs(values), axis=1, initial=1e-300)[:, None]
    shortfall = np.nan_to_num(values / sizes, nan=-np.inf)
    failing = (shortfall[0] <= 0) | (shortfall[1] < -1e-12)
    worst = problem.to_x(z)[:, np.where(failing, shortfall.min(axis=0), np.inf).argmin()]
    V_min, W_min = np.nanmin(values, axis=1, initial=np.inf).tolist()
    passed = not failing.any()
    return GridCheck(passed, V_min, -W_min, None if passed else tuple(worst.tolist()), z.shape[1])
