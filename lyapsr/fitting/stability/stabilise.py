"""From the best free fit to one that is proved over the operating range, or to why there is none."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...core.budget import Budget
from ...core.checks import Array
from ...errors import NotStableError
from ...proof.search.refutation import counterexamples
from ..estimation import systematic_error
from ..refinement import FinalFit
from ..score import RIVAL_MARGIN
from ..selection import Shortlist
from ..settling import APART_IN_SCALES, Settling, settling
from .assess import MAX_STATES_TO_IMPROVE, AssessedFit, Assessor
from .constrained import ConstrainedFit, StableFit
from .long_run import LongRun, briefly, long_run
from .operating_range import OperatingRange

# With this gap in the score, the data favour an unstable model by millions to one.
_CONTRADICTION = 30.0
# A stable model with a larger systematic error does not follow a sustained motion.
_SUSTAINED_ERROR_IN_SCALES = 0.05
# A worse fit must have this much more of the data, or of the operating range, in its region.
_MORE_OF_THE_DATA = 0.002
_MORE_OF_THE_RANGE = 0.1
# Free rivals that converge compete with the program's choice. These are limits on that work.
_RIVALS_TRIED = 20
_RIVALS_KEPT = 3
# Data with a smaller error pin the coefficients, so the constraints cannot improve them.
_EXACT_IN_SCALES = 1e-4
# An equilibrium may be imposed this far from where the runs end, if they have settled and if not.
_REACH_IF_STEADY_IN_SCALES = 0.1
_REACH_IN_SCALES = 5.0
_SAME_PLACE_IN_SCALES = 0.05
# The data show an equilibrium if a run comes this near to it.
_SEEN_IN_SCALES = 0.3
# For the user's range, the program is solved this number of times, with the prover's counterexamples.
_REPAIRS = 3


@dataclass(frozen=True)
class Stabiliser:
    assessor: Assessor
    shortlist: Shortlist
    solver: str

    @property
    def settling(self) -> Settling:
        return settling(self.shortlist.best.record)

    @property
    def budget(self) -> Budget:
        return self.assessor.budget

    def impose(self, free: AssessedFit) -> AssessedFit:
        """The best fit with a Lyapunov function over the data and beyond, if the data allow one."""
        fit, settling, fault = free.fit, self.settling, free.long_run.fault
        if free.long_run.others and fault and settling.is_scattered:
            raise _several_equilibria(free.long_run)
        if settling.objection and fault:
            raise not_stable(f"{settling.objection}, and the best model {fault}")
        if settling.objection and not self._follows(fit):
            raise not_stable(f"{settling.objection}, and no stable model follows it")
        if self.assessor.stable_on is not None:
            return self._on_the_users_range(free, self.assessor.stable_on)
        if free.long_run.integrates and self.shortlist.whole.spec.integrating is not False:
            return free
        improvable = len(free.f) <= MAX_STATES_TO_IMPROVE and fit.fit.relative_errors.max() > _EXACT_IN_SCALES
        # A line of equilibria is an answer, where the runs are seen to reach it. So is a user's own model.
        on_a_line = free.long_run.is_continuum and not fault
        is_final = (on_a_line and settling.has_died_down) or (fit.model_set.is_grey_box and not fault)
        # A bound in so many states is seldom found, and each rival would take as long to fail.
        is_too_large = fit.record.is_driven and len(free.f) >= MAX_STATES_TO_IMPROVE
        if (
            is_final
            or (is_too_large and not (fault or free.escape))
            or (free.region is not None and not improvable)
        ):
            return free
        best = free if free.held == 1 else self._over_the_data(free)
        # Where the runs plainly die down together, the fault is the model's and not the data's.
        settles = settling.is_steady or (settling.has_died_down and not free.long_run.others)
        if best is free and fault and not (settles or self.budget.spent or fit.record.is_driven):
            if free.long_run.others:
                raise _several_equilibria(free.long_run)
            raise not_stable(f"the best model {fault}, and no stable one was found that fits nearly as well")
        return self._beyond_the_data(best)

    def _follows(self, fit: FinalFit) -> bool:
        """Whether the plant explains a record that does not seem to settle, without a hum or a drift.

        Offsets may explain why the runs end apart, unless they are large enough to hide other basins.
        """
        scale = fit.record.y_scale
        offsets = fit.structure.offsets
        are_small = all(each.variance**0.5 < APART_IN_SCALES * scale[each.target] for each in offsets)
        is_explained = self.settling.is_scattered and bool(offsets) and are_small
        errors = systematic_error(fit.fit, fit.likeliest, plant_only=not is_explained)
        return bool((errors / scale).max() <= _SUSTAINED_ERROR_IN_SCALES)

    def _over_the_data(self, free: AssessedFit) -> AssessedFit:
        fault, best = free.long_run.fault, free
        # A model that converges is given up only for one that the data cannot tell from it.
        converges = not fault and (free.region is not None or free.long_run.is_continuum)
        allowed = RIVAL_MARGIN if converges or free.fit.record.is_driven else _CONTRADICTION
        for option in self._options(free, np.inf if self.settling.is_steady and fault else allowed, None):
            if self.budget.spent or best.held == 1:
                break
            other = self.assessor.proved(self.assessor.simulated(option.fit, option.solver), option.V)
            # A proof that misses the data is worth a worse fit only where the free one is unstable.
            if other.region is not None and (
                other.held > best.held + _MORE_OF_THE_DATA or (fault and best.region is None)
            ):
                best = other
        return best

    def _beyond_the_data(self, best: AssessedFit) -> AssessedFit:
        """Of the fits that the data cannot tell from this one, that which is proved furthest.

        Where this one comes back in simulation it stays, since then it is the prover that falls short.
        """
        escape, end = best.escape, best.long_run
        if escape is None or escape.is_a_turn or best.region is None or end.others or self.budget.spent:
            return best
        for option in self._options(best, RIVAL_MARGIN, best.operating_range):
            if self.budget.spent or (best.escape is None and best.covered == 1):
                break
            if (other := self.assessor.simulated(option.fit, option.solver)).escape is None:
                other = self.assessor.proved(other, option.V)
                is_further = best.escape is not None or other.covered > best.covered + _MORE_OF_THE_RANGE
                if other.region is not None and other.held >= best.held and is_further:
                    best = other
        return best

    def _on_the_users_range(self, free: AssessedFit, wanted: OperatingRange) -> AssessedFit:
        """The best fit that is proved on all of it. Failing that, the one that is proved on most of it."""
        best, lead, failures = free, free, np.empty((0, len(free.f)))
        ceiling = free.fit.score + _CONTRADICTION
        for _ in range(_REPAIRS):
            if best.covered == 1 or self.budget.spent:
                break
            known, first = len(failures), lead
            for option in self._options(first, ceiling - first.fit.score, wanted, failures):
                if best.covered == 1 or self.budget.spent:
                    break
                if (other := self.assessor.simulated(option.fit, option.solver)).escape is None:
                    other = self.assessor.proved(other, option.V)
                best = other if other.covered > best.covered else best
                if other.covered < 1 and option.V is not None and other.long_run.equilibrium is not None:
                    model, centre = self.assessor.at_mean_input(other.fit), other.long_run.equilibrium
                    found = counterexamples(
                        model.known, option.V, model.states, centre, wanted.surface, self.budget
                    )
                    failures, lead = np.vstack([failures, found]), other if lead is first else lead
            if len(failures) == known:
                break
        why = free.long_run.fault or free.escape
        comes_back = best.region is not None and best.escape is None
        if why and not (comes_back or self.budget.spent):
            raise NotStableError(
                f"The data contradict stable_on: the model that fits best {why}, and none was found that is "
                "stable on the whole box and fits nearly as well. Check the box and its units, shrink it, "
                "or pass a library with the terms that keep the plant stable."
            )
        return best

    def _options(
        self, lead: AssessedFit, allowed: float, wanted: OperatingRange | None, failures: Array | None = None
    ) -> list[StableFit]:
        """The program's choices and the free rivals that converge, best first, within `allowed` in score."""
        options, ceiling = list[StableFit](), lead.fit.score + allowed
        leads = [(lead.fit, equilibrium) for equilibrium in self._equilibria(lead)]
        rivals = self.shortlist.rivals(ceiling - self.shortlist.best.score)
        for rival in islice(rivals, _RIVALS_TRIED if failures is None or not len(failures) else 0):
            end = long_run(rival)
            if end.fault or end.equilibrium is None or rival.active_terms == lead.fit.active_terms:
                continue
            if wanted is None or wanted.escape(rival, end) is None:
                # An unstable fit is a poor place to linearise, so the best stable rival is a second one.
                leads += [(rival, end.equilibrium)] if lead.long_run.fault and not options else []
                options.append(StableFit(rival))
            if len(options) == _RIVALS_KEPT:
                break
        share, dynamics, least = self.budget.part(self.budget.remaining / 2), lead.fit.dynamics, ceiling
        for fit, equilibrium in leads if dynamics.terms and dynamics.flows is None else ():
            if not share.spent:
                found = self._program(fit, equilibrium, wanted).solve(
                    self.solver, share, least - fit.score, failures
                )
                options += found
                least = min([least, *(each.fit.score for each in found)])
        options.sort(key=lambda option: option.fit.score)
        return [option for option in options if option.fit.score <= ceiling]

    def _program(self, lead: FinalFit, equilibrium: Array, wanted: OperatingRange | None) -> ConstrainedFit:
        assessor = self.assessor
        terms, ranges = assessor.lyapunov_terms(equilibrium), np.array(list(assessor.input_ranges.values()))
        return ConstrainedFit(
            self.shortlist, lead, equilibrium, terms, assessor.max_lyapunov_terms, wanted, ranges
        )

    def _equilibria(self, free: AssessedFit) -> Iterator[Array]:
        """The program needs its equilibrium: the one given or seen, or else each likely one in turn."""
        fit, end, nodes = free.fit, free.long_run, free.fit.states
        final = np.pad(self.settling.final_state, (0, len(free.f) - fit.record.signals))
        if fit.dynamics.outputs != fit.dynamics.states[: fit.record.signals]:
            final = nodes.mean(axis=0) if fit.record.is_driven else nodes[-1]
        nearest = np.inf if end.equilibrium is None else np.abs((nodes - end.equilibrium) / fit.scale)
        is_seen = not end.fault and np.min(np.atleast_2d(nearest).max(axis=1)) < _SEEN_IN_SCALES
        is_known = (
            is_seen or fit.model_set.equilibrium is not None or (fit.record.is_driven and not end.fault)
        )
        if end.equilibrium is not None and is_known:
            yield end.equilibrium
            return
        reach, scale = _REACH_IF_STEADY_IN_SCALES if self.settling.is_steady else _REACH_IN_SCALES, fit.scale
        tried: list[Array] = []
        for place in (np.zeros(len(scale)), end.equilibrium, final):
            is_own = place is end.equilibrium and not end.fault
            # Where the runs still move, their end is the last resort.
            if place is final and tried and not (end.fault and self.settling.is_steady):
                return
            if place is None or (np.abs((place - final) / scale).max() > reach and not is_own):
                continue
            if all(np.abs((place - other) / scale).max() > _SAME_PLACE_IN_SCALES for other in tried):
                tried.append(place)
                yield place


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
        "it for longer, crop any driven part or pass its input as u=, or fit each basin on its own. To see "
        "the best model regardless, pass constrain=False."
    )
