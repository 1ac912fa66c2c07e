"""What a fit found besides the equations, in words: the free motion, disturbances and conserved sums.

`chosen` is the fit that is returned, and `free` is the one that the data alone favour. A fit's `long_run`
says where its simulations end. That has a `line` of directions if the equilibrium is not isolated.

What a fit's report says of its stability, and of the part that stability played in choosing it.

`free` is always the fit that the data alone favour, and `chosen` the one that is returned.

A fit's `long_run` says where its simulations end, and has a `fault` if that is not one stable equilibrium.
Its `escape` is a start beyond the data from which it does not come back. `stable_on` is the box of starts
that the user says is stable. A continuation of a fit has other terms, which equal that fit's on the data.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...core import sampling
from ...core.data import Data
from ...core.exact_numbers import exact, in_decimals, shortened_range
from ...core.expressions import numeric, to_text
from ...core.names import with_unit
from ...core.simulation import within_domain
from ...proof.check.inclusion import Uncertainty
from ...proof.search.problem import conserved_sums
from ..disturbances import descriptions
from ..experiment import has_feedback
from ..selection import FinalFit
from ..stability.long_run import OperatingRange, briefly
from ..stability.stabilise import AssessedFit, is_continuation
from .alternatives import short_equations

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
    if outliers := record.spike_count + len(chosen.fit.structure.outliers):
        yield f"Values left out as outliers: {outliers}."
    if record.reading_counts.max() > 1:
        yield f"Dense or resting samples were averaged, to {len(record.t):,} points."
    if chosen is not free:
        equations = "; ".join(short_equations(free.fit.dynamics, free.fit.p))
        yield f"The Lyapunov conditions changed the model. Without them it would be {equations}."


# The reach is sought up to this multiple of the data's extent, from this number of the outermost samples.
_LARGEST_REACH = 10.0
_DIRECTIONS = 100
_MOST_STATES_EXAMINED = 20_000
# A sample within this share of the data's extent from the equilibrium does not count for the reach. Noise
# carries a motion a little past the edge of a root, where no region goes.
_NEAR_EQUILIBRIUM_SHARE = 0.1
# The proved share of a box is sampled at this number of points.
_POINTS_IN_A_BOX = 4_000


def reach(chosen: AssessedFit) -> float | None:
    """The factor by which the fitted motion could be stretched, and still lie in the region.

    It is sampled, and rounded down to a tenth.
    """
    region, equilibrium = chosen.region, chosen.long_run.equilibrium
    if region is None or equilibrium is None or chosen.share_of_data < 1 or region.conserved:
        return None
    offsets = chosen.fit.states - equilibrium
    extent = np.abs(offsets).max(axis=0)
    z = offsets[:: 1 + len(offsets) // _MOST_STATES_EXAMINED] / (extent + 1e-300)
    outermost = z[np.unique((z @ sampling.directions(z.shape[1], _DIRECTIONS)).argmax(axis=0))]
    outermost = outermost[np.abs(outermost).max(axis=1) > _NEAR_EQUILIBRIUM_SHARE]
    rays = (_LARGEST_REACH * extent * outermost).T
    shares = sampling.extent_along_rays(
        lambda x: np.asarray(region.contains(equilibrium + x.T)), rays, 1 / _LARGEST_REACH
    )
    return float(np.floor(10 * _LARGEST_REACH * shares.min() + 1e-9) / 10)


def stability_findings(
    free: AssessedFit, chosen: AssessedFit, stable_on: OperatingRange | None
) -> Iterator[str]:
    """Remarks that print with the model, and are no reason to doubt it."""
    if chosen is not free and stable_on is not None:
        yield (
            "This model rests on your statement that the plant is stable in the box. The data alone favour "
            f"another, which {_fate(free)}."
        )
    elif chosen is not free and is_continuation(chosen, free):
        equations = "; ".join(short_equations(free.fit.dynamics, free.fit.p))
        yield (
            f"On the data this model equals {equations}, which {_fate(free)}. Stability decided how the "
            "terms go on beyond the data."
        )
    if chosen.escape is not None and chosen.escape.is_a_turn:
        yield f"Whole turns are other equilibria: the model {chosen.escape}."


def _fate(free: AssessedFit) -> str:
    """Why the free fit was replaced, as the end of a sentence."""
    if free.long_run.fault:
        return free.long_run.fault
    if free.escape is not None:
        return str(free.escape)
    return "has no proved region" if free.region is None else "is proved on a smaller region"


def stability_warnings(
    free: AssessedFit, chosen: AssessedFit, stable_on: OperatingRange | None, coverage: float | None
) -> Iterator[str]:
    """`coverage` is the share of the samples that lie in the proved region."""
    end, box = chosen.long_run, chosen.operating_range
    if end.integrates:
        return
    if stable_on is not None and chosen.share_of_range < 1:
        yield _box_is_not_proved(chosen, stable_on)
    if chosen is free:
        yield from _lack_of_proof(chosen)
    elif _choice_is_in_doubt(free, chosen, stable_on):
        yield _choice_by_stability(free)
    if stable_on is None and box is not None and not chosen.comes_back and not end.others:
        yield (
            f"The model {chosen.escape}, which is within twice the data's extent. If the plant is stable "
            f"there, pass stable_on={_advised_box(chosen, box)}."
        )
    if coverage is not None and coverage < 0.5 and not end.others:
        yield (
            "Most samples lie outside the proved region, and nothing is proved about them. "
            "region_of_attraction searches longer."
        )


def _advised_box(chosen: AssessedFit, box: OperatingRange) -> list[tuple[float, float]]:
    """The box in short numbers. It is rounded outwards, to hold the escaping start, but not past a root."""
    fit = chosen.fit
    rounded = np.transpose([shortened_range(low, high, outwards=True) for low, high in box.box])
    low, high = within_domain(fit.dynamics.fixed(fit.p, fit.record.u_mean), rounded).tolist()
    return list(zip(low, high, strict=True))


def _box_is_not_proved(chosen: AssessedFit, stable_on: OperatingRange) -> str:
    """The warning for a region that misses a part of `stable_on`. The share is never shown as 100%."""
    share = 0.0
    if chosen.region is not None:
        share = float(np.mean(chosen.region.contains(stable_on.filled(_POINTS_IN_A_BOX))))
    fate = f" The model {chosen.escape}." if chosen.escape else ""
    return (
        f"Only {min(int(100 * share), 99)}% of stable_on is proved (a sampled share).{fate} Shrink the box, "
        "or raise time_limit. A lyapunov_library with more terms may also help."
    )


def _record_longer(fit: AssessedFit) -> str:
    """The advice on what to record so that the data show whether the plant is stable."""
    if fit.long_run.is_driven:
        return "Record a stretch in which it settles."
    return "Record until the motion has died down."


def _lack_of_proof(free: AssessedFit) -> Iterator[str]:
    """Warn if a free fit that is returned as it is does not settle, or has no proved region."""
    end = free.long_run
    if end.fault:
        yield f"The model that fits best {end.fault}. {_record_longer(free)}"
    elif free.region is None and end.is_driven:
        yield "No bound was proved for the inputs' whole range. region_of_attraction can try a narrower one."
    elif free.region is None and not end.is_continuum:
        yield "No region of attraction was proved, so the model may not be stable. Simulate it before use."


def _choice_is_in_doubt(free: AssessedFit, chosen: AssessedFit, stable_on: OperatingRange | None) -> bool:
    """Whether replacing the free fit calls for a warning, and not only for a remark."""
    if stable_on is not None:
        return bool(free.long_run.fault)  # Beyond the data, the user has asked for just this.
    return not is_continuation(chosen, free)


def _choice_by_stability(free: AssessedFit) -> str:
    """Say that stability, and not the data, decided against the free fit."""
    if free.long_run.fault:
        return (
            f"The model that fits best {free.long_run.fault}. Stability was imposed, and the data do not "
            f"show it. {_record_longer(free)}"
        )
    if free.region is None:
        escapes = "" if free.comes_back else f" It {free.escape}."
        return (
            f"The model that fits best has no proved region, so stability was imposed.{escapes} "
            f"{_record_longer(free)}"
        )
    if not free.comes_back:
        return (
            f"Stability beyond the data decided this model: another fits at least as well, and "
            f"{free.escape}. Record from near that start to tell them apart, or pass constrain=False to get "
            "the other."
        )
    return (
        "The proof decided this model: another fits at least as well and also converges in simulation, but "
        "its proved region holds less of the data. Pass constrain=False to get the other."
    )
