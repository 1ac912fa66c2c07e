"""From the best free fit to one with a proved region over the data, or to the reason why there is none."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy

from .core.budget import Budget
from .core.checks import Array
from .core.decimals import decimals
from .core.library import Library
from .errors import NotProvedError, NotStableError
from .estimation.constrained import ConstrainedFit, StableFit
from .estimation.long_run import LongRun, briefly, long_run, share_escaping
from .estimation.residuals import autocorrelation
from .estimation.shooting import TrajectoryFit
from .estimation.steady_state import Settling
from .estimation.term_selection import RIVAL_MARGIN, TermSearch
from .estimation.uncertainty import rounded_numbers
from .miqcp.basis import energy_library
from .proof.check.region import Region
from .proof.search.regions import find_region

# In the score's units, -2 log odds: the data then favour an unstable model by millions to one.
_CONTRADICTION = 30.0
# A stable model with a larger systematic error, over the outputs' scale, does not follow a sustained motion.
_POOR_FIT = 0.05
# The region is to hold so many of the fitted nodes, and so many first states.
_NODES_TO_HOLD, _STARTS_TO_HOLD = 2_000, 200
# A worse fit must hold this much more of them.
_MORE_HELD = 0.002
# Of so many free rivals, so many that converge compete with the program's choice.
_RIVALS_TRIED, _RIVALS_KEPT = 20, 3
# Exact data pin the coefficients; and with more states it is the prover that falls short, not the model.
_EXACT, _MAX_STATES_TO_IMPROVE = 1e-4, 4
# In the states' scales: how far from the runs' end an equilibrium may be imposed, where they have settled
# and where not; and within what distance two places are one.
_REACH_IF_STEADY, _REACH, _SAME_PLACE = 0.1, 5.0, 0.02
_NOT_ISOLATED = "no equilibrium attracts its neighbours, since those are equilibria too."
# The most that rounding changes a coefficient. A constrained fit is only just stable.
_ROUNDING, _ROUNDING_IF_CONSTRAINED = 0.02, 1e-4


@dataclass(frozen=True)
class AssessedFit:
    """A fit with its coefficients rounded, and what could be proved of it."""

    fit: TrajectoryFit
    f: tuple[sympy.Expr, ...]
    long_run: LongRun
    solver: str
    region: Region | None = None
    held: float = 0.0  # the share of the fitted trajectories in the region
    reason: str = ""  # why there is no region


@dataclass(frozen=True)
class Stabiliser:
    search: TermSearch
    settling: Settling
    lyapunov_library: Library | None
    max_lyapunov_terms: int | None
    solver: str
    budget: Budget

    def assess(self, fit: TrajectoryFit, V: sympy.Expr | None = None, solver: str = "") -> AssessedFit:
        """Round first and prove afterwards, so that the model shown is the model proved.

        The search for a region starts from `V`, where the program has found one.
        """
        problem = self.search.problem
        fit = replace(
            fit, p=rounded_numbers(self.search, fit, _ROUNDING_IF_CONSTRAINED if solver else _ROUNDING)
        )
        f, end = problem.dynamics.equations(fit.p), long_run(problem, fit)
        if end.fault or end.equilibrium is None:
            return AssessedFit(fit, f, end, solver, reason=f"the model {end.fault}.")
        own = np.ones(len(fit.nodes), bool) if end.runs is None else end.runs[problem.grid.run]
        nodes, starts = fit.nodes[own], fit.nodes[own & problem.grid.segment_start]
        fitted = np.vstack([nodes[:: -(-len(nodes) // _NODES_TO_HOLD)], starts[:_STARTS_TO_HOLD]])
        try:
            region = find_region(
                f,
                problem.dynamics.states,
                decimals(end.equilibrium),
                self.budget,
                holding=np.vstack([fitted, end.paths]),
                guess=V,
                terms=None if self.lyapunov_library is None else self._lyapunov_terms(end.equilibrium),
                max_terms=self.max_lyapunov_terms,
            )
        except NotProvedError as error:
            return AssessedFit(fit, f, end, solver, reason=_NOT_ISOLATED if end.is_continuum else str(error))
        return AssessedFit(fit, f, end, solver, region, float(np.mean(region.contains(fitted))))

    def impose(self, free: AssessedFit) -> AssessedFit:
        """The best fit with a Lyapunov function over the data, if the data allow one."""
        problem, settling, fault = self.search.problem, self.settling, free.long_run.fault
        if free.long_run.others and fault and settling.is_scattered:
            raise _several_equilibria(free.long_run)
        if settling.objection and fault:
            raise not_stable(f"{settling.objection}, and the best model {fault}")
        if settling.objection and autocorrelation(problem, free.fit).systematic_error > _POOR_FIT:
            raise not_stable(f"{settling.objection}, and no stable model follows it")
        improvable = (
            len(free.f) <= _MAX_STATES_TO_IMPROVE and problem.relative_error(free.fit.y).max() > _EXACT
        )
        # A line of equilibria is an answer, where the runs are seen to reach it. So is a user's own model.
        on_a_line = free.long_run.is_continuum and not fault
        is_final = (on_a_line and settling.has_died_down) or (problem.structure.stands_alone and not fault)
        if is_final or (free.region is not None and not improvable):
            return free
        if free.held == 1:
            return self._safest(free)
        # A model that converges is given up only for one that the data cannot tell from it.
        allowed = RIVAL_MARGIN if free.region is not None or on_a_line else _CONTRADICTION
        best = free
        for option in self._alternatives(free, np.inf if settling.is_steady and fault else allowed):
            if self.budget.spent or best.held == 1:
                break
            other = self.assess(*option)
            # A proof that misses the data is worth a worse fit only where the free one is unstable.
            if other.region is not None and (
                other.held > best.held + _MORE_HELD or (fault and best.region is None)
            ):
                best = other
        # Where the runs plainly die down together, the fault is the model's and not the data's.
        settles = settling.is_steady or (settling.has_died_down and not free.long_run.others)
        if best is free and fault and not settles and not self.budget.spent:
            if free.long_run.others:
                raise _several_equilibria(free.long_run)
            raise not_stable(f"the best model {fault}, and no stable one was found that fits nearly as well")
        return self._safest(free) if best is free and free.region is not None else best

    def _safest(self, free: AssessedFit) -> AssessedFit:
        """Among fits that the data cannot tell apart, one that comes back from beyond the data is likelier.

        One that always does is taken to be 20 times as likely beforehand as one that never does.
        """
        search, problem = self.search, self.search.problem
        if free.long_run.equilibrium is None or self.budget.spent:
            return free
        rivals = [
            fit
            for fit in search.ranked[1:_RIVALS_TRIED]
            if search.score(fit) < search.score(free.fit) + RIVAL_MARGIN
        ]
        if not rivals or not (escaping := share_escaping(problem, free.fit, free.long_run.equilibrium)):
            return free
        safest, least = None, search.score(free.fit) + RIVAL_MARGIN * escaping
        for rival in rivals:
            if (
                search.score(rival) < least
                and not (end := long_run(problem, rival)).fault
                and end.equilibrium is not None
            ):
                share = share_escaping(problem, rival, end.equilibrium)
                if share < escaping and (score := search.score(rival) + RIVAL_MARGIN * share) < least:
                    safest, least = rival, score
        other = free if safest is None else self.assess(safest)
        return other if other.held >= free.held and other.region is not None else free

    def _alternatives(self, free: AssessedFit, allowed: float) -> list[StableFit]:
        """The program's choices and the free rivals that converge, best first, within `allowed` in score."""
        search = self.search
        options: list[StableFit] = []
        ceiling = search.score(free.fit) + allowed
        leads = [(free.fit, equilibrium) for equilibrium in self._equilibria(free)]
        for rival in search.ranked[1:_RIVALS_TRIED]:
            if len(options) < _RIVALS_KEPT and search.score(rival) <= ceiling:
                end = long_run(search.problem, rival)
                if not end.fault and end.equilibrium is not None:
                    # An unstable fit is a poor place to linearise, so the best stable rival is a second one.
                    leads += [(rival, end.equilibrium)] if free.long_run.fault and not options else []
                    options.append(StableFit(rival))
        share = self.budget.part(self.budget.remaining / 2)
        dynamics = search.problem.dynamics
        for lead, equilibrium in leads if dynamics.terms and dynamics.flows is None else ():
            if not share.spent:
                terms = self._lyapunov_terms(equilibrium)
                program = ConstrainedFit(search, lead, equilibrium, terms, self.max_lyapunov_terms)
                options += program.solve(self.solver, share, ceiling - search.score(lead))
        options.sort(key=lambda option: search.score(option.fit))
        return [option for option in options if search.score(option.fit) <= ceiling]

    def _equilibria(self, free: AssessedFit) -> Iterator[Array]:
        """The program needs its equilibrium: the one given, or else each likely one in turn."""
        problem, end = self.search.problem, free.long_run
        final = np.pad(self.settling.final_state, (0, len(free.f) - len(problem.grid.y_scale)))
        if problem.dynamics.outputs != problem.dynamics.states[: len(problem.grid.y_scale)]:
            final = free.fit.nodes[-1]
        if end.equilibrium is not None and (not end.fault or problem.structure.equilibrium is not None):
            yield end.equilibrium
            return
        reach, scale = _REACH_IF_STEADY if self.settling.is_steady else _REACH, problem.grid.scale
        tried: list[Array] = []
        for place in (np.zeros(len(scale)), end.equilibrium, final):
            if place is None or np.abs((place - final) / scale).max() > reach:
                continue
            if all(np.abs((place - other) / scale).max() > _SAME_PLACE for other in tried):
                tried.append(place)
                yield place

    def _lyapunov_terms(self, equilibrium: Array) -> tuple[sympy.Expr, ...]:
        dynamics, library = self.search.problem.dynamics, self.lyapunov_library
        if library is None:
            best = self.search.best
            terms = [dynamics.terms[k] for k in np.unique(dynamics.term_of[list(best.support)])]
            used = dynamics.with_numbers(terms, best.p)
            library = energy_library(Library(expressions=used), dynamics.states, equilibrium)
        return library.terms(dynamics.states, [sympy.Float(x) if x else 0 for x in equilibrium.tolist()])


def _several_equilibria(end: LongRun) -> NotStableError:
    places = [place for place in (end.equilibrium, *end.others) if place is not None]
    options = " or ".join(
        f"equilibrium={briefly(place).replace(')', ',)') if len(place) == 1 else briefly(place)}"
        for place in places
    )
    return NotStableError(
        f"The data do not settle to one stable equilibrium: the best model {end.fault}. Fit the runs of each "
        f"basin on their own, or pass {options} for a model of all runs and the region around that one."
    )


def not_stable(reason: str) -> NotStableError:
    return NotStableError(
        f"The data do not settle to one stable equilibrium: {reason}. If the system does settle, record "
        "it for longer, crop any driven part, or fit each basin on its own. To see the best model "
        "regardless, pass constrain=False."
    )
