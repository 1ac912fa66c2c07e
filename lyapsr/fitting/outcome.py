"""The Model that `fit` returns, with its report and its doubts."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ..checks import Array
from ..data import Data
from ..expressions import numeric, to_text
from ..model import Model
from ..report import Report
from ..simulation import integrate
from .noise import structure
from .search import Search
from .settling import Ending, shown
from .stability import Assessed
from .trust import estimates, rivals

_CHUNK = 100_000
_CLOSE_RIVAL = 2.0


def make_model(
    data: Data, search: Search, free: Assessed, chosen: Assessed, ending: Ending, status: str
) -> Model:
    problem, candidate, region = search.problem, chosen.candidate, chosen.region
    basis = problem.basis
    cost = search.score(candidate) - search.score(free.candidate)
    rest = chosen.destination.equilibrium if region is None else np.array(region.equilibrium)
    if region is None:
        proof = f"Nothing is proved: {chosen.reason}"
    else:
        proof = (
            f"Proved: every start in the region V <= {region.level!r} around the equilibrium converges to it."
        )
    report = Report(
        method="fit",
        status=status,
        objective=search.score(candidate),
        solver=chosen.solver or "none needed",
        loss=candidate.misfit / search.inflation,
        library=basis.name,
        estimates=estimates(search, candidate),
        coverage=None if region is None else _coverage(data, search, chosen),
        stability_cost=max(cost, 0.0),
        noise=tuple(_residual_deviations(data, search, chosen).tolist()),
        starts=tuple(_starts(data, search, chosen)),
        rivals=rivals(search, candidate),
        proof=proof,
        notes=(*data.notes, *_notes(search, free, chosen)),
        warnings=tuple(_doubts(search, free, chosen, ending, status)),
    )
    return Model(
        states=basis.states,
        f=chosen.f,
        V=None if region is None else region.V,
        equilibrium=None if rest is None else tuple(rest.tolist()),
        region=region,
        report=report,
        labels=data.labels,
        order=2 if basis.known else 1,
    )


def _fitted(data: Data, search: Search, chosen: Assessed) -> Iterator[tuple[Array, Array]]:
    """Blocks of samples, each with the fitted states at their times."""
    record, field = search.problem.record, numeric(chosen.f, search.problem.basis.states)
    for rows, x, t in zip(record.runs, data.x, data.t, strict=True):
        nodes, times = chosen.candidate.nodes[rows], record.t[rows]
        path = CubicHermiteSpline(times, nodes, field(nodes))
        for first in range(0, len(t), _CHUNK):
            yield x[first : first + _CHUNK], path(t[first : first + _CHUNK].clip(times[0], times[-1]))


def _coverage(data: Data, search: Search, chosen: Assessed) -> float:
    """The share of the samples in the region. What was not measured is taken from the fit."""
    assert chosen.region is not None
    inside = 0
    for x, states in _fitted(data, search, chosen):
        np.copyto(states[:, : x.shape[1]], x, where=np.isfinite(x))
        inside += int(chosen.region.contains(states).sum())
    return inside / sum(map(len, data.x))


def _residual_deviations(data: Data, search: Search, chosen: Assessed) -> Array:
    errors = np.vstack([x - states[:, : x.shape[1]] for x, states in _fitted(data, search, chosen)])
    return np.sqrt(np.nanmean(errors**2, axis=0))


def _starts(data: Data, search: Search, chosen: Assessed) -> Iterator[tuple[float, ...]]:
    """At each run's first time, even where its first values are missing."""
    record, states = search.problem.record, search.problem.basis.states
    for rows, t in zip(record.runs, data.t, strict=True):
        start, lead = chosen.candidate.nodes[rows[0]], record.t[rows[0]] - t[0]
        if lead > 0:
            back, failure = integrate([-rate for rate in chosen.f], states, start, np.array([0, lead]))
            start = start if failure else back[-1]
        yield tuple(start.tolist())


def _notes(search: Search, free: Assessed, chosen: Assessed) -> Iterator[str]:
    record, basis = search.problem.record, search.problem.basis
    if outliers := record.spikes + int(np.sum((search.problem.weight == 0) & (record.count > 0))):
        yield f"Values left out as outliers: {outliers}."
    if record.count.max() > 1:
        yield f"Dense or resting samples were averaged, to {len(record.t):,} points."
    if chosen is not free:
        equations = "; ".join(
            f"{s.name}' = {to_text(e, 4)}" for s, e in zip(basis.states, free.f, strict=True)
        )
        yield f"The Lyapunov conditions changed the model. Without them it would be {equations}."


def _doubts(search: Search, free: Assessed, chosen: Assessed, ending: Ending, status: str) -> Iterator[str]:
    record, nodes = search.problem.record, chosen.candidate.nodes
    if status != "converged":
        yield f"The fit was cut short ({status}), so better terms or a larger region may exist."
    if fault := free.destination.fault:
        imposed = " Stability was imposed, and the data do not show it." if chosen is not free else ""
        yield f"The model that fits best {fault}.{imposed}"
    elif chosen is not free and free.region is None:
        yield "The model that fits best has no proved region, so stability was imposed."
    elif chosen.region is None:
        yield "No region of attraction was proved, so the model may not be stable."
    if ending.doubt and not ending.fading:
        yield f"The data may not settle to one equilibrium: {ending.doubt}. Record for longer."
    elif chosen.region is not None:
        V = numeric([chosen.region.V], chosen.region.states)
        if all(V(nodes[rows[-1]]) > 0.8 * V(nodes[rows[0]]) for rows in record.runs):
            yield "The motion hardly decays within the record, so stability rests on little evidence."
    if (rest := chosen.destination.equilibrium) is not None:
        outside = np.maximum(nodes.min(axis=0) - rest, rest - nodes.max(axis=0)) / record.scale
        if outside.max() > 2:
            yield f"The equilibrium {shown(rest)} lies far outside the data, and is extrapolated."
    if sum(rival.excess < _CLOSE_RIVAL for rival in rivals(search, chosen.candidate)) >= 3:
        yield "The data do not determine the terms: summary() lists others that fit as well."
    if len(record.scale) == 1 and ending.reverses:
        yield "The record oscillates, which one state cannot do. If it is a position, pass order=2."
    found = structure(search.problem, nodes)
    if found.share > 0.05 and found.size > 1e-5:
        yield (
            f"The residuals are not noise: a systematic error of about {100 * found.size / 2:.2g}% of the "
            "range is left. The library may lack a term, a state may be unmeasured, or the noise may be "
            "correlated. Try another library."
        )
    if search.cut:
        yield "No model followed whole runs, so they were fitted in pieces. Long simulations will drift."
