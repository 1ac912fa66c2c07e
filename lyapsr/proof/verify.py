"""Whether V is a Lyapunov function on a whole box: `verify` proves it, and `check_grid` only samples.

The search suggests an equilibrium, counterexamples and decay rates, and `LyapunovConditions` decides each of
them. W stands for -V', so that both V and W must be positive. The centre is the equilibrium in exact numbers.
A `ScaledSystem` has V and W in z, the deviation from the centre scaled to the box. A proof halves boxes in z,
and its `BoxBudget` limits their number. `find_squares` is a solver for sums of squares, where there is one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ..core import sampling
from ..core.budget import Budget, Callback
from ..core.checks import Box, PerState, whole_number
from ..core.exact_numbers import exact, to_float
from ..core.expressions import point_text
from ..core.names import NamesLike
from ..core.parsing import ExpressionLike
from ..core.symbolic import States
from ..core.tolerances import LAST_DIGITS_ERROR, ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ..errors import InputError, NotProvedError
from .arguments import EquationsLike, read_proof_arguments
from .check.branch_and_bound import BOXES_FOR_A_LONG_PROOF, BOXES_FOR_A_PROOF, BoxBudget
from .check.conditions import LyapunovConditions, Status, Verdict
from .check.equilibrium import Centre, centred_on_V, vanishes, with_exact_centre
from .check.inclusion import ScaledSystem
from .search import equilibria
from .search.given_v import BoxSamples
from .search.semidefinite import squares_for

__all__ = ["GridCheck", "Status", "Verdict", "check_grid", "verify"]

# The default time limit. Most verdicts take under a second, and a user can still wait for one that does not.
VERDICT_TIME_LIMIT_IN_SECONDS = 30.0
# More samples than this would take gigabytes of memory.
_MAX_GRID_SAMPLES = 10_000_000
# A grid with fewer points along each state than this misses too much, and evenly spread points replace it.
_MIN_POINTS_PER_AXIS = 5


def verify(
    f: EquationsLike,
    V: ExpressionLike,
    names: NamesLike,
    box: PerState,
    *,
    equilibrium: PerState | None = None,
    time_limit: float | None = VERDICT_TIME_LIMIT_IN_SECONDS,
    progress: Callback | None = None,
) -> Verdict:
    """Prove or refute that V is a Lyapunov function of x' = f(x) on a box.

    Parameters
    ----------
    f : sequence or dict of str or sympy.Expr
        One expression per state. A decimal means exactly what it spells.
    V : str or sympy.Expr
        The candidate, which must be zero at the equilibrium.
    names : sequence of str
        The states' names.
    box : array_like or dict
        One `(low, high)` per state.
    equilibrium : sequence or dict, optional
        Numbers, or constants such as "pi/3". By default the origin if f vanishes there, and otherwise an
        equilibrium found in the box.
    time_limit : float or None, default 30
        Seconds, after which the answer is "unknown".
    progress : callable, optional
        Called with a `Progress` now and then. It stops the work by returning True.

    Returns
    -------
    Verdict
        Its `status` is "proved", "weak", "refuted" or "unknown", and its `reason` says why.

    References
    ----------
    H. K. Khalil, *Nonlinear Systems*, chapter 4, for the conditions. R. E. Moore, R. B. Kearfott and
    M. J. Cloud, *Introduction to Interval Analysis*, for branch and bound on intervals.

    Examples
    --------
    A pendulum's energy never rises, but it is constant for a moment at each turn:

    >>> import lyapsr
    >>> pendulum, box = ["y", "-sin(x) - y"], [(-3, 3), (-3, 3)]
    >>> print(lyapsr.verify(pendulum, "1 - cos(x) + y**2/2", ["x", "y"], box).status)
    weak
    """
    # A missing V is read as empty text, so that the parser's error says what is wrong.
    given = read_proof_arguments(f, "" if V is None else V, names, box, equilibrium)
    with Budget(time_limit, progress) as budget:
        return decide(given.f, given.V, given.states, given.box, given.equilibrium, budget)


def decide(
    f: Sequence[sympy.Expr], V: sympy.Expr, states: States, box: Box, centre: Centre | None, budget: Budget
) -> Verdict:
    """Do the work of `verify`, for callers that already have expressions and a budget, as `load` has.

    Without a `centre`, one is sought in the box or on its edge. The answer is "unknown" if none is found.
    """
    f, V = [exact(rate) for rate in f], exact(V)
    try:
        if centre is None:
            centre = equilibria.default_equilibrium(f, states, box, V, allows_edge=True)
        elif not vanishes(f, states, centre):
            # The given floats may stand for exact numbers, such as pi or 1/3.
            centre = equilibria.recognise(f, states, centre, scale=np.ptp(box, axis=1), V=V) or centre
        if not vanishes(f, states, centre):
            # The equilibrium has no closed form, but V may be centred on all its digits.
            f, centre = centred_on_V(f, V, states, centre)
        V, remark = with_exact_centre(V, states, centre)
        verdict = _verdict(LyapunovConditions(f, V, states, box, centre, budget))
    except NotProvedError as error:
        return Verdict(Status.UNKNOWN, str(error))
    return replace(verdict, reason=verdict.reason + remark, equilibrium=tuple(map(to_float, centre)))


def _verdict(conditions: LyapunovConditions) -> Verdict:
    """Try a short proof, then seek a counterexample, and then try a long proof."""
    system, budget = conditions.system, conditions.budget
    samples, find_squares = BoxSamples(system), squares_for(system.axis_count)

    def prove(boxes: int) -> Verdict | None:
        """Try a proof with this number of boxes. If V' < 0, add a decay rate that the samples suggest."""
        verdict = conditions.prove(BoxBudget(budget, boxes, find_squares=find_squares))
        if verdict is None or verdict.status == Status.WEAK:
            return verdict
        proved = (
            decay_rate
            for decay_rate in samples.decay_rates()
            if conditions.decays_at(decay_rate, find_squares)
        )
        return replace(verdict, decay_rate=next(proved, None))

    # A proof is only worth trying first if no sample violates the conditions.
    if samples.passed and (verdict := prove(BOXES_FOR_A_PROOF)):
        return verdict

    # Counterexamples are likeliest where V or W is least. The samples hold V in row 0 and W in row 1.
    V_min, lowest_V = conditions.minimum(system.V, samples.lowest(0), samples.scales[0])
    W_min, lowest_W = conditions.minimum(system.W, samples.lowest(1), samples.scales[1])
    # The short proof may have shown V > 0, which gives better bounds on the least V.
    if conditions.V_is_positive:
        V_min = conditions.zero_minimum
    Vdot_max = (-W_min[1], -W_min[0])
    suspects = samples.suspects(np.hstack([lowest_W, lowest_V]))
    refutations = filter(None, map(conditions.refute, suspects))
    if verdict := next(refutations, None) or conditions.refute_at_centre():
        return replace(verdict, V_min=V_min, Vdot_max=Vdot_max)

    # The long proof is skipped where it cannot succeed. An obstacle is a sentence on what rules out any
    # proof, such as a pole in the box.
    reason = conditions.obstacle
    if reason is None and not budget.spent and (other := equilibria.other_equilibrium(system, conditions.f)):
        position = point_text(other, conditions.box)
        reason = f"f seems to vanish at {position} too, where V' cannot be negative. Shrink the box."
    if reason is None:
        if verdict := prove(BOXES_FOR_A_LONG_PROOF):
            return verdict
        reason = "V > 0 is proved, but the sign of V' is" if conditions.V_is_positive else "The sign of V is"
        reason += " not decided, and no counterexample was found."
    if budget.spent:
        reason += " The work was stopped." if budget.cancelled else " Raise time_limit, or shrink the box."
    return Verdict(Status.UNKNOWN, reason, V_min=V_min, Vdot_max=Vdot_max)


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
        outcome = "passes" if self.worst is None else f"fails, worst at {point_text(self.worst)}"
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
    field, candidate, states, bounds, centre = read_proof_arguments(
        f, "" if V is None else V, names, box, equilibrium
    )
    if whole_number(samples, "samples", minimum=2) > _MAX_GRID_SAMPLES:
        raise InputError(f"samples is {samples:,}. Use at most {_MAX_GRID_SAMPLES:,}.")
    try:
        centre = centre or equilibria.default_equilibrium(field, states, bounds, candidate, allows_edge=True)
        system = ScaledSystem(field, candidate, states, bounds, centre)
    except NotProvedError as error:
        raise InputError(str(error)) from None
    return _check_samples(system, samples)


def _check_samples(system: ScaledSystem, samples: int) -> GridCheck:
    """Test V > 0 and W >= 0 at about this number of points, on a grid unless there are too many states."""
    per_axis = round(samples ** (1 / system.axis_count))
    box = system.to_z(system.bounds[:, :1]), system.to_z(system.bounds[:, 1:])
    is_grid = per_axis >= _MIN_POINTS_PER_AXIS
    z = sampling.lattice(box, per_axis) if is_grid else sampling.kronecker(box, samples)
    # The equilibrium itself is left out, since V and W are zero there.
    z = z[:, np.abs(z).max(axis=0) > ROUNDING_ERROR]
    values = system.values.estimate(z)
    V_min, W_min = np.nanmin(values, axis=1, initial=np.inf).tolist()

    # V and W are compared as shares of their greatest magnitudes. Where either is undefined, it fails worst.
    magnitudes = np.nanmax(np.abs(values), axis=1, initial=SMALLEST_MAGNITUDE)[:, None]
    V_shares, W_shares = np.nan_to_num(values / magnitudes, nan=-np.inf)
    fails = (V_shares <= 0) | (W_shares < -LAST_DIGITS_ERROR)
    worst = None
    if fails.any():
        index = np.where(fails, np.minimum(V_shares, W_shares), np.inf).argmin()
        worst = tuple(system.to_x(z)[:, index].tolist())
    return GridCheck(worst is None, V_min, -W_min, worst, z.shape[1])
