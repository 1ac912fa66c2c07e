"""The Model that `fit` returns, with its report."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ..core.checks import Array
from ..core.data import Data
from ..core.expressions import numeric, to_text
from ..core.simulation import integrate
from ..model import Model
from ..printing import region_sentence
from ..report import Report
from .doubts import doubts
from .search import Search
from .settling import Ending
from .stability import Assessed
from .trust import estimates, rivals

_CHUNK = 100_000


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
        proof = region_sentence("fit", region.level, None)
    coverage = None if region is None else _coverage(data, search, chosen)
    report = Report(
        method="fit",
        status=status,
        objective=search.score(candidate),
        solver=chosen.solver or "none needed",
        loss=candidate.misfit / search.inflation,
        library=basis.name,
        estimates=estimates(search, candidate),
        coverage=coverage,
        stability_cost=max(cost, 0.0),
        noise=tuple(_residual_deviations(data, search, chosen).tolist()),
        starts=tuple(_starts(data, search, chosen)),
        rivals=rivals(search, candidate),
        proof=proof,
        notes=(*data.notes, *_notes(search, free, chosen)),
        warnings=tuple(doubts(search, free, chosen, ending, status, coverage)),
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
        inside += int(np.sum(chosen.region.contains(states)))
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
