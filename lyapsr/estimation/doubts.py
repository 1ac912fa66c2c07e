"""Reasons not to trust a fit, in words."""

from collections.abc import Iterator

import numpy as np

from ..core.expressions import numeric
from .noise import structure
from .prior import degree
from .search import Search
from .settling import Ending, shown
from .stability import Assessed
from .trust import rivals

_CLOSE_RIVAL = 2.0
_EXACT = 1e-5


def doubts(
    search: Search, free: Assessed, chosen: Assessed, ending: Ending, status: str, coverage: float | None
) -> Iterator[str]:
    if status != "converged":
        yield f"The fit was cut short ({status}), so better terms or a larger region may exist."
    yield from _of_stability(free, chosen, coverage)
    yield from _of_the_record(search, chosen, ending)
    yield from _of_the_terms(search, chosen)


def _of_stability(free: Assessed, chosen: Assessed, coverage: float | None) -> Iterator[str]:
    if fault := free.destination.fault:
        imposed = " Stability was imposed, and the data do not show it." if chosen is not free else ""
        yield f"The model that fits best {fault}.{imposed}"
    elif chosen is not free and free.region is None:
        yield "The model that fits best has no proved region, so stability was imposed."
    elif chosen.region is None:
        yield "No region of attraction was proved, so the model may not be stable."
    if coverage is not None and coverage < 0.5:
        yield "Most samples lie outside the proved region, and nothing is proved about them."


def _of_the_record(search: Search, chosen: Assessed, ending: Ending) -> Iterator[str]:
    basis, record, nodes = search.problem.basis, search.problem.record, chosen.candidate.nodes
    if ending.doubt and not ending.fading:
        yield f"The data may not settle to one equilibrium: {ending.doubt}. Record for longer."
    elif chosen.region is not None:
        V = numeric([chosen.region.V], chosen.region.states)
        if all(V(nodes[rows[-1]]) > 0.8 * V(nodes[rows[0]]) for rows in record.runs):
            yield "The motion hardly decays within the record, so stability rests on little evidence."
    if (rest := chosen.destination.equilibrium) is not None and chosen.region is not None:
        outside = np.maximum(nodes.min(axis=0) - rest, rest - nodes.max(axis=0)) / record.scale
        # A curve that merely approximates the rate can cross zero anywhere; a line or an exact fit cannot.
        linear = all(degree(rate, basis.states) in (0, 1) for rate in chosen.f)
        exact = search.problem.relative_error(nodes).max() < _EXACT
        if outside.max() > (2 if linear or exact else 0.3):
            yield f"The equilibrium {shown(rest)} lies outside the data, so it is only extrapolated."
    if len(basis.states) == 1 and ending.reverses:
        yield "The record rises and falls, which one state cannot do. If it is a position, pass order=2."
    elif basis.known and not ending.reverses and chosen.region is None:
        yield "The record never turns back, so order=1 may describe it."


def _of_the_terms(search: Search, chosen: Assessed) -> Iterator[str]:
    if sum(rival.excess < _CLOSE_RIVAL for rival in rivals(search, chosen.candidate)) >= 3:
        yield "The data do not determine the terms: summary() lists others that fit as well."
    record, found = search.problem.record, structure(search.problem, chosen.candidate.nodes)
    # An instrument's last digit leaves steps in the residuals, which no term can mend.
    rounding = (record.digit / record.scale[: len(record.digit)]).max() / 3
    if found.share > 0.05 and found.size > max(_EXACT, rounding):
        yield (
            f"The residuals are not noise: a systematic error of about {100 * found.size / 2:.2g}% of the "
            "range is left. The library may lack a term, a state may be unmeasured, the record may begin "
            "before the release, or the noise may be correlated."
        )
    if search.cut:
        yield "No model followed whole runs, so they were fitted in pieces. Long simulations will drift."
