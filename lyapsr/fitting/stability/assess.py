"""Assess the stability of one fit: simulate it, and prove a region over its data and its operating range.

The operating range is a box of starts: the user's `stable_on`, or else one that reaches beyond the data.
`long_run` simulates the runs past their ends, and has a `fault` if they do not reach one stable equilibrium.
With inputs or friction, a region has a target, a box that trajectories approach in place of a point. One
radian is the time 1 / `frequency` of the record.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ...core.budget import Budget
from ...core.checks import Array
from ...core.decimals import decimals
from ...core.dynamics import Dynamics
from ...core.library import Library
from ...core.simulation import simulate
from ...errors import NotProvedError
from ...miqcp.task import energy_library
from ...proof.check.region import Region, holds_box
from ...proof.search.regions import find_region
from ..prior import degree
from ..refinement import FinalFit, rounded_numbers
from .long_run import LongRun, long_run
from .operating_range import Escape, OperatingRange

# The region must hold up to this number of the fitted states, and this number of the runs' first states.
_MOST_STATES_TO_HOLD = 2_000
_MOST_STARTS_TO_HOLD = 200
# With more states, a search for another V seldom gains what it costs.
MAX_STATES_TO_IMPROVE = 4
# The largest share by which rounding changes a coefficient. A constrained fit is only just stable.
_ROUNDING_SHARE = 0.02
_ROUNDING_SHARE_IF_CONSTRAINED = 1e-4
# The operating range is widened by this factor, since V may bulge between the points on its faces.
_WIDENING_FACTOR = 1.01
# Limits on the simulated paths that a region must hold. A dry tank would take the integrator endless steps.
_MOST_STEP_RESPONSES = 16
_PATH_LENGTH_IN_RADIANS = 100.0
_POINTS_PER_PATH = 40
_MOST_STEPS_PER_PATH = 3_000
_NOT_ISOLATED = "no equilibrium attracts its neighbours, since those are equilibria too."


def rounded(fit: FinalFit, share: float = _ROUNDING_SHARE) -> FinalFit:
    """The fit with no more digits than the data fix. No coefficient moves by more than this share."""
    return fit.with_numbers(fit.structure.within_limits(rounded_numbers(fit.fit, share)))


@dataclass(frozen=True)
class AssessedFit:
    """A fit with its coefficients rounded, and what is known of its stability."""

    fit: FinalFit
    f: tuple[sympy.Expr, ...]
    long_run: LongRun
    solver: str  # that of the constrained program which made it, or "" for a free fit
    why_no_region: str = ""
    operating_range: OperatingRange | None = None
    escape: Escape | None = None  # a start in that range from which a simulation does not come back
    region: Region | None = None
    share_of_data: float = 0.0  # of the fitted states, which lies in the region
    share_of_range: float = 0.0  # of the range's surface. For `stable_on` it is 1 only if that is proved.

    @property
    def comes_back(self) -> bool:
        """Whether no simulated start escapes. An angle that only settles whole turns away has come back."""
        return self.escape is None or self.escape.is_a_turn


@dataclass(frozen=True)
class Assessor:
    """Simulates fits of one record, and proves their regions.

    `best` is the free fit, `stable_on` the user's operating range, and `input_ranges` are those of the data.
    """

    best: FinalFit
    lyapunov_library: Library | None
    max_lyapunov_terms: int | None
    stable_on: OperatingRange | None
    input_ranges: dict[str, tuple[float, float]]
    budget: Budget

    def simulated(self, fit: FinalFit, solver: str = "") -> AssessedFit:
        """Round a fit, and simulate it from the ends of the runs and from the edge of the operating range.

        Rounding comes before the proof, so that the model shown is the model proved.
        """
        fit = rounded(fit, _ROUNDING_SHARE_IF_CONSTRAINED if solver else _ROUNDING_SHARE)
        f, end = fit.dynamics.equations(fit.p), long_run(fit)
        if end.fault or end.equilibrium is None:
            return AssessedFit(fit, f, end, solver, f"the model {end.fault}.", self.stable_on)
        box = self.stable_on
        if box is None:
            box = OperatingRange.beyond(_states_in_basin(fit, end), end.equilibrium, self.at_mean_input(fit))
        # Once the work is stopped, no region will be claimed, and the report says that it was cut short.
        if self.budget.spent or _is_linear(f, fit.dynamics):
            # A linear model that converges does so from everywhere, however slowly.
            return AssessedFit(fit, f, end, solver, "", box)
        return AssessedFit(fit, f, end, solver, "", box, box.escape(fit, end))

    def at_mean_input(self, fit: FinalFit) -> Dynamics:
        """The fit's equations, with each input held at its mean."""
        return fit.dynamics.fixed(fit.p, fit.record.u_mean)

    def proved(self, assessed: AssessedFit, guess: sympy.Expr | None = None) -> AssessedFit:
        """Add a region that holds the data, and as much of the operating range as can be proved.

        The search starts from the `guess` at V, where the constrained program has found one.
        """
        fit, end, box = assessed.fit, assessed.long_run, assessed.operating_range
        if assessed.why_no_region or end.equilibrium is None or box is None:
            return assessed
        data = np.vstack([_data_to_hold(assessed), end.paths, *self._step_responses(fit, end.equilibrium)])
        edge = end.equilibrium + _WIDENING_FACTOR * (box.surface - end.equilibrium)
        data_and_box = np.vstack([data, edge])
        must_hold_box = self.stable_on is not None and assessed.escape is None
        if must_hold_box:
            # A box may be flat, and the motion from it shows how far the region must reach across that.
            data_and_box = np.vstack([data_and_box, *self._paths(self.at_mean_input(fit), box.starts)])
        try:
            best = self._with_region(assessed, data_and_box if must_hold_box else data, guess=guess)
        except NotProvedError as error:
            return replace(assessed, why_no_region=_NOT_ISOLATED if end.is_continuum else str(error))
        # A driven model's target matters more than its reach, and a larger region would widen that.
        if self.input_ranges or best.region is None:
            return best

        # The same V is the shortest, and often holds far beyond the points that it was made for.
        best = _without_refuted_escape(self._enlarged(best, data_and_box, V=best.region.V))
        may_grow = best.share_of_data == 1 and best.escape is None and len(best.f) <= MAX_STATES_TO_IMPROVE
        if may_grow and best.share_of_range < 1 and not must_hold_box:
            # A longer V is only worth its length if it holds the whole range.
            longer = self._enlarged(best, data_and_box)
            return longer if longer.share_of_range == 1 else best
        return best

    def lyapunov_terms(self, equilibrium: Array) -> tuple[sympy.Expr, ...]:
        """The candidate terms of V: the user's, or else quadratics and the energies of the fit's terms."""
        best, dynamics, library = self.best, self.best.dynamics, self.lyapunov_library
        if library is None:
            terms = [dynamics.terms[k] for k in np.unique(dynamics.term_of[list(best.active_terms)])]
            used = dynamics.with_numbers([term for term in terms if not term.has(*dynamics.inputs)], best.p)
            library = energy_library(Library(0, expressions=used), dynamics.states, equilibrium)
        return library.terms(dynamics.states, [sympy.Float(x) if x else 0 for x in equilibrium.tolist()])

    def _enlarged(self, assessed: AssessedFit, points: Array, V: sympy.Expr | None = None) -> AssessedFit:
        """Seek a region that holds these points, with this V or a new one. It is kept if it is larger."""
        region = assessed.region
        assert region is not None
        # A higher level would only widen the target of a region that already holds the range.
        if self.budget.spent or (assessed.share_of_range == 1 and region.target is not None):
            return assessed
        try:
            other = self._with_region(assessed, points, V=V)
        except NotProvedError:
            return assessed
        if other.share_of_data < assessed.share_of_data or other.share_of_range < assessed.share_of_range:
            return assessed
        has_higher_level = V is not None and other.region is not None and other.region.level > region.level
        return other if has_higher_level or other.share_of_range > assessed.share_of_range else assessed

    def _with_region(
        self,
        assessed: AssessedFit,
        points: Array,
        V: sympy.Expr | None = None,
        guess: sympy.Expr | None = None,
    ) -> AssessedFit:
        """Call the prover for a region around these points, and measure what that holds."""
        equilibrium, box = assessed.long_run.equilibrium, assessed.operating_range
        assert equilibrium is not None
        assert box is not None
        dynamics = self.best.dynamics
        outputs = dynamics.with_numbers(dynamics.outputs, assessed.fit.p)
        used = {symbol.name for each in (*assessed.f, *outputs) for symbol in each.free_symbols}
        region = find_region(
            assessed.f,
            dynamics.states,
            decimals(equilibrium),
            self.budget,
            holding=points,
            V=V,
            guess=guess,
            terms=None if self.lyapunov_library is None else self.lyapunov_terms(equilibrium),
            max_terms=self.max_lyapunov_terms,
            uncertain={name: ends for name, ends in self.input_ranges.items() if name in used},
        )
        share_of_data = float(np.mean(region.contains(_data_to_hold(assessed))))
        share_of_range = float(np.mean(region.contains(box.surface)))
        if share_of_range == 1 and self.stable_on is not None and not holds_box(region, box.box):
            # The samples missed a part of the box that is not proved.
            share_of_range = 1 - 1 / len(box.surface)
        return replace(assessed, region=region, share_of_data=share_of_data, share_of_range=share_of_range)

    def _step_responses(self, fit: FinalFit, equilibrium: Array) -> Iterator[Array]:
        """The responses to extreme inputs. Any region must hold them, and they may go far beyond the data."""
        if not self.input_ranges:
            return
        extremes = itertools.product(*self.input_ranges.values())
        for u in itertools.islice(extremes, _MOST_STEP_RESPONSES):
            yield from self._paths(fit.dynamics.fixed(fit.p, np.array(u)), equilibrium[None])

    def _paths(self, model: Dynamics, starts: Array) -> Iterator[Array]:
        """The states along a simulation from each start, unless that fails. Early times are the densest."""
        t = np.linspace(0, 1, _POINTS_PER_PATH) ** 3 * _PATH_LENGTH_IN_RADIANS / self.best.record.frequency
        for start in starts:
            path, failure = simulate(model, start, t, tolerance=1e-4, max_steps=_MOST_STEPS_PER_PATH)
            if not failure:
                yield path


def _is_linear(f: Sequence[sympy.Expr], dynamics: Dynamics) -> bool:
    """Whether the equations are linear in the states, for any constant input."""
    return all(degree(rate, dynamics.states) in (0, 1) for rate in f)


def _without_refuted_escape(assessed: AssessedFit) -> AssessedFit:
    """A simulation can mistake a slow or beating motion for one that never settles. The proof overrules it.

    The starts that the region does not hold are then simulated one by one.
    """
    region, box, escape = assessed.region, assessed.operating_range, assessed.escape
    # A region with a `_wide_target` does not prove convergence to a point, and so refutes nothing.
    if region is None or box is None or escape is None or region._wide_target is not None:
        return assessed
    if not np.all(region.contains(escape.start[None])):
        return assessed
    outside = box.starts[~np.asarray(region.contains(box.starts))]
    escapes = (OperatingRange(start, start).escape(assessed.fit, assessed.long_run) for start in outside)
    return replace(assessed, escape=next(filter(None, escapes), None))


def _states_in_basin(fit: FinalFit, end: LongRun) -> Array:
    """The fitted states of those runs that go to the equilibrium."""
    return fit.states if end.runs is None else fit.states[end.runs[fit.record.run]]


def _data_to_hold(assessed: AssessedFit) -> Array:
    """A sample of those states, with the runs' first ones and each state's extremes."""
    record, runs = assessed.fit.record, assessed.long_run.runs
    states = _states_in_basin(assessed.fit, assessed.long_run)
    starts = states[record.starts_segment if runs is None else record.starts_segment[runs[record.run]]]
    # Each extreme counts, since a driven motion may reach it only once.
    extremes = states[np.append(states.argmin(axis=0), states.argmax(axis=0))]
    stride = math.ceil(len(states) / _MOST_STATES_TO_HOLD)
    return np.vstack([states[::stride], starts[:_MOST_STARTS_TO_HOLD], extremes])
