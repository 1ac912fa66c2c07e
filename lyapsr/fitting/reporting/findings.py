"""What a fit found besides the equations, in words: the free motion, disturbances and conserved sums.

`chosen` is the fit that is returned, and `free` is the one that the data alone favour. A fit's `long_run`
says where its simulations end. That has a `line` of directions if the equilibrium is not isolated.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...core.data import Data
from ...core.decimals import exact, in_decimals
from ...core.expressions import numeric, to_text
from ...core.units import with_unit
from ...proof.check.inclusion import Uncertainty
from ...proof.search.setting import conserved_sums
from ..disturbances import descriptions
from ..feedback import has_feedback
from ..refinement import FinalFit
from ..stability.assess import AssessedFit
from ..stability.long_run import briefly
from .rivals import short_equations

# A conserved sum is written with whole weights up to this size, and else with decimals up to 1.
_LARGEST_WHOLE_WEIGHT = 12
# A state is constant along a line of equilibria if it has less than this share in the line's direction.
_NEGLIGIBLE_SHARE = 1e-6


def free_motion(whole: Data, fitted: Data) -> Iterator[str]:
    """Which stretch of each run was fitted. Times count from its first sample, as `start` does."""

    def times(by_run: Mapping[int, float]) -> str:
        parts = [with_unit(f"{time:.4g}", whole.time_unit) for time in by_run.values()]
        if len(whole.t) > 1:
            parts = [f"{part} (run {run})" for part, run in zip(parts, by_run, strict=True)]
        return ", ".join(parts)

    runs = list(enumerate(zip(fitted.t, whole.t, strict=True)))
    if releases := {run: own[0] - t[0] for run, (own, t) in runs if own[0] > t[0]}:
        yield (
            f"The free motion begins at time {times(releases)}, counted from the first sample. Only that was "
            "fitted."
        )
    if ends := {run: own[-1] - t[0] for run, (own, t) in runs if own[-1] < t[-1]}:
        yield f"The free motion ends at time {times(ends)}, as if by braking. What follows was left out."


def disturbances(fit: FinalFit, data: Data) -> Iterator[str]:
    """What the record holds besides the plant's response and white noise."""
    record, states = fit.record, [state.name for state in fit.dynamics.states]
    found = descriptions(fit.likeliest.structure.disturbances, states, data)
    if found:
        yield f"Besides the plant, the record holds {'; '.join(found)}."
    if has_feedback(fit.likeliest):
        yield "The record was taken under feedback: an input reacts to the signals. The fit allows for that."
    if record.is_driven and len(gaps := np.flatnonzero(record.follows_gap)):
        end = with_unit(f"{record.t[gaps[0]]:.6g}", data.time_unit)
        first = f"from time {record.t[gaps[0] - 1]:.6g} to {end}"
        where = f"a gap {first}" if len(gaps) == 1 else f"{len(gaps)} gaps, the first {first}"
        yield f"The log has {where}, in which the inputs are unknown."


def lines_of_equilibria(chosen: AssessedFit, starts: Sequence[Sequence[float]]) -> Iterator[str]:
    """Where a model with a line of equilibria rests, and the sums that it conserves from these starts."""
    states, end = chosen.fit.dynamics.states, chosen.long_run
    if end.line is None or end.equilibrium is None:
        return
    f = list(map(exact, chosen.f))
    sums = [] if end.is_driven else conserved_sums(Uncertainty().inclusion(f, states))
    for total in sums:
        largest = max(map(abs, total.as_coefficients_dict().values()))
        shown = total if largest <= _LARGEST_WHOLE_WEIGHT else in_decimals(total / largest)
        values = dict.fromkeys(f"{value:.4g}" for value in numeric([shown], states)(starts)[:, 0])
        yield f"{to_text(shown)} is conserved, at {', '.join(values)}."
    if end.fault:
        return
    constant = np.flatnonzero(np.abs(end.line / chosen.fit.scale).max(axis=0) < _NEGLIGIBLE_SHARE).tolist()
    if constant and len(constant) + len(end.line) == len(states):
        place = ", ".join(f"{states[i]} = {end.equilibrium[i] + 0:.4g}" for i in constant)
    else:
        place = f"a {'line' if len(end.line) == 1 else 'surface'} through {briefly(end.equilibrium)}"
    yield f"The model has a line of equilibria: it rests anywhere on {place}, depending on its start."


def notes(free: AssessedFit, chosen: AssessedFit) -> Iterator[str]:
    """Lesser remarks, which stand with the details of the fit."""
    record = chosen.fit.record
    if outliers := record.spikes + len(chosen.fit.structure.outliers):
        yield f"Values left out as outliers: {outliers}."
    if record.count.max() > 1:
        yield f"Dense or resting samples were averaged, to {len(record.t):,} points."
    if chosen is not free:
        equations = "; ".join(short_equations(free.fit.dynamics, free.fit.p))
        yield f"The Lyapunov conditions changed the model. Without them it would be {equations}."
