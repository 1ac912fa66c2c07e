"""Reasons to doubt a fit that lie in the record or in the terms, in words."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from ..core.checks import Array
from ..core.expressions import numeric
from ..report import Rival
from .model_selection import Selection
from .prior import degree
from .residuals import autocorrelation
from .shooting import ShootingProblem, TrajectoryFit
from .steady_state import Settling, briefly

# With a smaller relative error, the data are exact.
_EXACT = 1e-5
# Motion that keeps more than this share of V has hardly decayed.
_HARDLY_DECAYS = 0.8
# In the states' scales, how far outside the data an equilibrium may lie. A curve that only approximates the
# rate can cross zero anywhere, but a line or an exact fit extrapolates further.
_EXTRAPOLATION, _LINEAR_EXTRAPOLATION = 0.3, 2.0
# So many rivals within odds of e to 1 leave the terms open.
_MANY_RIVALS, _CLOSE_RIVAL = 3, 2.0
# Residuals are not noise once neighbours have this share of their variance in common.
_CORRELATED_SHARE = 0.05


def of_the_record(
    problem: ShootingProblem,
    fit: TrajectoryFit,
    settling: Settling,
    V: sympy.Expr | None,
    equilibrium: Array | None,
) -> Iterator[str]:
    """`V` is None where the fit has no proved region."""
    dynamics, grid, nodes = problem.dynamics, problem.grid, fit.nodes
    if settling.objection and not settling.is_fading:
        yield f"The data may not settle to one equilibrium: {settling.objection}. Record for longer."
    elif V is not None:
        first, last = numeric([V], dynamics.states)(nodes[[rows[[0, -1]] for rows in grid.runs]])[:, :, 0].T
        if (last > _HARDLY_DECAYS * first).all():
            yield "The motion hardly decays within the record, so stability rests on little evidence."
    if equilibrium is not None and V is not None:
        outside = np.maximum(nodes.min(axis=0) - equilibrium, equilibrium - nodes.max(axis=0)) / grid.scale
        linear = all(degree(rate, dynamics.states) in (0, 1) for rate in dynamics.equations(fit.c))
        exact = problem.relative_error(nodes).max() < _EXACT
        if outside.max() > (_LINEAR_EXTRAPOLATION if linear or exact else _EXTRAPOLATION):
            yield f"The equilibrium {briefly(equilibrium)} lies outside the data, so it is only extrapolated."
    if len(dynamics.states) == 1 and settling.reverses:
        yield "The record rises and falls, which one state cannot do. If it is a position, pass order=2."
    elif len(dynamics.states) > len(dynamics.outputs) and not settling.reverses and V is None:
        yield "The record never turns back, so order=1 may describe it."


def of_the_terms(selection: Selection, fit: TrajectoryFit, rivals: Sequence[Rival]) -> Iterator[str]:
    if sum(rival.excess < _CLOSE_RIVAL for rival in rivals) >= _MANY_RIVALS:
        yield "The data do not determine the terms: summary() lists others that fit as well."
    grid, found = selection.search.problem.grid, autocorrelation(selection.search.problem, fit.nodes)
    # Quantisation leaves steps in the residuals, of about a third of its own, which no term can mend.
    rounding = (grid.quantum / grid.y_scale).max() / 3
    if found.share > _CORRELATED_SHARE and found.systematic_error > max(_EXACT, rounding):
        yield (
            f"The residuals are not noise: a systematic error of about {50 * found.systematic_error:.2g}% of "
            "the range is left. The library may lack a term, a state may be unmeasured, the record may "
            "begin before the release, or the noise may be correlated."
        )
    if selection.is_split:
        yield "No model followed whole runs, so they were fitted in pieces. Long simulations will drift."
