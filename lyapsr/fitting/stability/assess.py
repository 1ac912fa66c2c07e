"""What can be proved of one fit: over its data first, and then over the operating range."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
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
from ...proof.check.containment import holds_box
from ...proof.check.region import Region
from ...proof.search.regions import find_region
from ..refinement import FinalFit, rounded_numbers
from .long_run import LongRun, long_run
from .operating_range import Escape, OperatingRange

# The region must hold a sample of the fitted nodes, and of the runs' first states.
_NODES_TO_HOLD = 2_000
_STARTS_TO_HOLD = 200
# With more states, a search for another V seldom gains what it costs.
MAX_STATES_TO_IMPROVE = 4
# The largest share by which rounding changes a coefficient. A constrained fit is only just stable.
_ROUNDING = 0.02
_ROUNDING_IF_CONSTRAINED = 1e-4
# A box is widened by this factor, since V may bulge between the points on its faces.
_ROOM = 1.01
# Limits on the simulated paths that a region must hold. A dry tank would take the integrator endless steps.
_MOST_STEP_RESPONSES = 16
_PATH_RADIANS = 100.0
_PATH_POINTS = 40
_PATH_INTEGRATION_STEPS = 3_000
_NOT_ISOLATED = "no equilibrium attracts its neighbours, since those are equilibria too."


def rounded(fit: FinalFit, most: float = _ROUNDING) -> FinalFit:
    """With no more digits than the data fix. No coefficient moves by more than the share `most`."""
    return fit.with_numbers(fit.structure.within_limits(rounded_numbers(fit.fit, most)))


@dataclass(frozen=True)
class AssessedFit:
    """A fit with its coefficients rounded, and what is known of its stability."""

    fit: FinalFit
    f: tuple[sympy.Expr, ...]
    long_run: LongRun
    solver: str
    reason: str = ""  # why there is no region
    operating_range: OperatingRange | None = None
    escape: Escape | None = None  # from that range, as simulated
    region: Region | None = None
    held: float = 0.0  # the share of the fitted trajectories in the region
    covered: float = 0.0  # that of the range's surface. It is 1 for the user's range only if that is proved.


@dataclass(frozen=True)
class Assessor:
    """`stable_on` is the user's range, and `input_ranges` are those of the data."""

    best: FinalFit
    lyapunov_library: Library | None
    max_lyapunov_terms: int | None
    stable_on: OperatingRange | None
    input_ranges: dict[str, tuple[float, float]]
    budget: Budget

    def simulated(self, fit: FinalFit, solver: str = "") -> AssessedFit:
        """Round first and prove afterwards, so that the model shown is the model proved."""
        fit = rounded(fit, _ROUNDING_IF_CONSTRAINED if solver else _ROUNDING)
        f, end = fit.dynamics.equations(fit.p), long_run(fit)
        if end.fault or end.equilibrium is None:
            return AssessedFit(fit, f, end, solver, f"the model {end.fault}.", self.stable_on)
        model = self.at_mean_input(fit)
        wanted = self.stable_on or OperatingRange.beyond(self._own_nodes(fit, end), end.equilibrium, model)
        # Once the work is stopped, no region will be claimed, and the report says that it was cut short.
        escape = None if self.budget.spent else wanted.escape(fit, end)
        return AssessedFit(fit, f, end, solver, "", wanted, escape)

    def at_mean_input(self, fit: FinalFit) -> Dynamics:
        return fit.dynamics.fixed(fit.p, fit.record.u_mean)

    def proved(self, fit: AssessedFit, V: sympy.Expr | None = None) -> AssessedFit:
        """With its region. The search starts from `V`, where the program has found one."""
        end, wanted = fit.long_run, fit.operating_range
        if fit.reason or end.equilibrium is None or wanted is None:
            return fit
        data = np.vstack([self._to_hold(fit), end.paths, *self._step_responses(fit.fit, end.equilibrium)])
        both = np.vstack([data, end.equilibrium + _ROOM * (wanted.surface - end.equilibrium)])
        if is_asked := self.stable_on is not None and fit.escape is None:
            # A box may be flat, and the motion from it shows how far the region must reach across that.
            both = np.vstack([both, *self._paths(self.at_mean_input(fit.fit), wanted.starts)])
        try:
            best = self._with_region(fit, both if is_asked else data, guess=V)
        except NotProvedError as error:
            return replace(fit, reason=_NOT_ISOLATED if end.is_continuum else str(error))
        # A driven model's target matters more than its reach, and a larger region would widen that.
        if self.input_ranges or best.region is None:
            return best
        # The same V is the shortest, and often holds far beyond the points that it was made for.
        best = self._further(best, both, V=best.region.V)
        can_grow = best.held == 1 and fit.escape is None and len(fit.f) <= MAX_STATES_TO_IMPROVE
        if can_grow and best.covered < 1 and not is_asked:
            other = self._further(best, both)
            return other if other.covered == 1 else best
        return best

    def lyapunov_terms(self, equilibrium: Array) -> tuple[sympy.Expr, ...]:
        dynamics, library = self.best.dynamics, self.lyapunov_library
        if library is None:
            best = self.best
            terms = [dynamics.terms[k] for k in np.unique(dynamics.term_of[list(best.active_terms)])]
            used = dynamics.with_numbers([term for term in terms if not term.has(*dynamics.inputs)], best.p)
            library = energy_library(Library(0, expressions=used), dynamics.states, equilibrium)
        return library.terms(dynamics.states, [sympy.Float(x) if x else 0 for x in equilibrium.tolist()])

    def _further(self, fit: AssessedFit, holding: Array, V: sympy.Expr | None = None) -> AssessedFit:
        assert fit.region is not None
        if not self.budget.spent and (fit.covered < 1 or fit.region.target is None):
            with suppress(NotProvedError):
                other = self._with_region(fit, holding, V=V)
                is_higher = (
                    V is not None and other.region is not None and other.region.level > fit.region.level
                )
                if other.held >= fit.held and (other.covered, is_higher) > (fit.covered, False):
                    return other
        return fit

    def _with_region(
        self, fit: AssessedFit, holding: Array, V: sympy.Expr | None = None, guess: sympy.Expr | None = None
    ) -> AssessedFit:
        equilibrium, wanted, dynamics = (
            fit.long_run.equilibrium,
            fit.operating_range,
            self.best.dynamics,
        )
        assert equilibrium is not None
        assert wanted is not None
        outputs = dynamics.with_numbers(dynamics.outputs, fit.fit.p)
        used = {symbol.name for each in (*fit.f, *outputs) for symbol in each.free_symbols}
        region = find_region(
            fit.f,
            dynamics.states,
            decimals(equilibrium),
            self.budget,
            holding=holding,
            V=V,
            guess=guess,
            terms=None if self.lyapunov_library is None else self.lyapunov_terms(equilibrium),
            max_terms=self.max_lyapunov_terms,
            uncertain={name: ends for name, ends in self.input_ranges.items() if name in used},
        )
        held, covered = (float(np.mean(region.contains(x))) for x in (self._to_hold(fit), wanted.surface))
        if covered == 1 and self.stable_on is not None and not holds_box(region, wanted.box):
            covered = 1 - 1 / len(wanted.surface)
        return replace(fit, region=region, held=held, covered=covered)

    def _step_responses(self, fit: FinalFit, equilibrium: Array) -> Iterator[Array]:
        """To extreme inputs. Any region must hold them, and they may go far beyond the data."""
        ranges = self.input_ranges.values()
        for u in itertools.islice(itertools.product(*ranges), _MOST_STEP_RESPONSES) if ranges else ():
            yield from self._paths(fit.dynamics.fixed(fit.p, np.array(u)), equilibrium[None])

    def _paths(self, model: Dynamics, starts: Array) -> Iterator[Array]:
        t = np.linspace(0, 1, _PATH_POINTS) ** 3 * _PATH_RADIANS / self.best.record.frequency
        for start in starts:
            path, failure = simulate(model, start, t, tolerance=1e-4, max_steps=_PATH_INTEGRATION_STEPS)
            yield path[: 0 if failure else None]

    def _own_nodes(self, fit: FinalFit, end: LongRun) -> Array:
        """Those of the runs that go to the equilibrium."""
        return fit.states if end.runs is None else fit.states[end.runs[fit.record.run]]

    def _to_hold(self, fit: AssessedFit) -> Array:
        record, runs, nodes = (
            fit.fit.record,
            fit.long_run.runs,
            self._own_nodes(fit.fit, fit.long_run),
        )
        starts = nodes[record.starts_segment if runs is None else record.starts_segment[runs[record.run]]]
        # Each extreme counts, since a driven motion may reach it only once.
        extremes = nodes[np.append(nodes.argmin(axis=0), nodes.argmax(axis=0))]
        return np.vstack([nodes[:: -(-len(nodes) // _NODES_TO_HOLD)], starts[:_STARTS_TO_HOLD], extremes])
