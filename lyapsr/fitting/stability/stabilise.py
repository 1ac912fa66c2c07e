"""Prove a fit's region, and replace the fit by a stable one that is about as good where that fails.

The free fit is the one that the search chose, with no regard to stability. The `Assessor` simulates a fit,
and proves a region over its data and its operating range. That range is a box of starts: the user's
`stable_on`, or else one that reaches beyond the data. The `Stabiliser` replaces the free fit if it does not
converge, if its region misses the data, or if it escapes from a start in the range. The replacements are the
search's rivals, and the solutions of the paper's program, `ConstrainedFit`, which chooses f and V together.

A fit's `long_run` simulates the runs past their ends. It has a `fault`, in words, if they do not reach one
stable equilibrium. `settling` judges the record itself, without a model, and has an `objection` if that does
not seem to settle. With inputs or friction, a region has a target, which is a box that trajectories approach
in place of a point. A state's scale is half of its range, and a time in radians is a time multiplied by the
record's `frequency`. A score is -2 log of a posterior probability.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import sympy

from ...core.budget import Budget
from ...core.checks import Array
from ...core.dynamics import Dynamics
from ...core.exact_numbers import decimals
from ...core.library import Library
from ...core.tolerances import ROUNDING_ERROR
from ...errors import NotProvedError, NotStableError
from ...miqcp.task import energy_library
from ...proof.check.region import Region, holds_box, wide_target
from ...proof.search.given_v import counterexamples_in_level_set
from ...proof.search.regions import find_region
from ..estimation import evaluate_structure, systematic_error
from ..free_response import APART_IN_SCALES, Settling, settling
from ..moves.noise import EXACT_ERROR_IN_SCALES
from ..moves.terms import ROUGH_POSITION_ERROR_IN_SCALES
from ..score import MAX_CONTENDERS, RIVAL_SCORE_GAP
from ..selection import FinalFit, Shortlist
from .constrained import ConstrainedFit, StableFit
from .long_run import (
    Escape,
    LongRun,
    OperatingRange,
    brief_text,
    distance,
    evenly_sampled,
    follow,
    long_run,
)

# With more states, a search for another V seldom gains what it costs.
_MAX_STATES_TO_IMPROVE = 4
# To limit the work, the responses to at most this number of extreme inputs are simulated.
_MAX_STEP_RESPONSES = 16
# A constrained fit is only just stable, so rounding may change its coefficients by no more than this share.
_CONSTRAINED_ROUNDING_SHARE = 1e-4
# The operating range is widened by this factor, since V may bulge between the points on its faces.
_WIDENING_FACTOR = 1.01
# A response that the region must hold is followed for this time, by which it has passed its peak.
_RESPONSE_IN_RADIANS = 100.0
# Each of its samples slows the prover, so it has only this number.
_RESPONSE_SAMPLES = 40
_NOT_ISOLATED = "no equilibrium attracts its neighbours, since those are equilibria too."


@dataclass(frozen=True)
class AssessedFit:
    """A fit with its coefficients rounded, and what is known of its stability."""

    fit: FinalFit
    f: tuple[sympy.Expr, ...]
    long_run: LongRun
    solver: str  # that of the constrained program which made it, or "" for a free fit
    operating_range: OperatingRange | None
    escape: Escape | None = None  # a start in that range from which a simulation does not come back
    why_no_region: str = ""
    region: Region | None = None
    proved_share_of_data: float = 0.0  # of the fitted states, which lies in the region
    proved_share_of_range: float = 0.0  # of the range's surface; for `stable_on`, 1 only if all is proved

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

        Rounding comes before the proof, so that the model shown is the model proved. `solver` is only named
        for a fit that the constrained program made.
        """
        fit = fit.rounded(_CONSTRAINED_ROUNDING_SHARE) if solver else fit.rounded()
        f, outcome = fit.dynamics.equations(fit.p), long_run(fit)
        if outcome.fault or outcome.equilibrium is None:
            reason = f"the model {outcome.fault}."
            return AssessedFit(fit, f, outcome, solver, self.stable_on, why_no_region=reason)
        box = self.stable_on
        if box is None:
            visited = _states_in_basin(fit, outcome)
            box = OperatingRange.beyond(visited, outcome.equilibrium, fit.at_mean_input())
        # A linear model that converges does so from everywhere, however slowly. Once the work is stopped, no
        # region will be claimed, and the report says that it was cut short.
        escape = None if self.budget.spent or fit.is_linear else box.escape(fit, outcome)
        return AssessedFit(fit, f, outcome, solver, box, escape)

    def proved(self, assessed: AssessedFit, guess: sympy.Expr | None = None) -> AssessedFit:
        """Add a region that holds the data, and as much of the operating range as can be proved.

        The search starts from the `guess` at V, where the constrained program has found one. A fit that does
        not converge comes back unchanged, and one whose proof fails has the reason in `why_no_region`.
        """
        fit, outcome, box = assessed.fit, assessed.long_run, assessed.operating_range
        if assessed.why_no_region or outcome.equilibrium is None or box is None:
            return assessed
        step_responses = self._step_responses(fit, outcome.equilibrium)
        data = np.vstack([_data_to_hold(assessed), outcome.trajectories, *step_responses])
        edge = outcome.equilibrium + _WIDENING_FACTOR * (box.surface - outcome.equilibrium)
        data_and_box = np.vstack([data, edge])
        must_hold_box = self.stable_on is not None and assessed.escape is None
        if must_hold_box:
            # A box may be flat, and the motion from it shows how far the region must reach across that.
            data_and_box = np.vstack([data_and_box, *self._trajectories(fit.at_mean_input(), box.starts)])
        try:
            best = self._with_region(assessed, data_and_box if must_hold_box else data, guess=guess)
        except NotProvedError as error:
            return replace(assessed, why_no_region=_NOT_ISOLATED if outcome.is_continuum else str(error))
        # A driven model's target matters more than its reach, and a larger region would widen that.
        if self.input_ranges or best.region is None:
            return best

        # The same V is the shortest, and often holds far beyond the points that it was made for.
        best = _without_refuted_escape(self._enlarged(best, data_and_box, V=best.region.V))
        may_grow = (
            best.proved_share_of_data == 1 and best.escape is None and len(best.f) <= _MAX_STATES_TO_IMPROVE
        )
        if may_grow and best.proved_share_of_range < 1 and not must_hold_box:
            # A longer V is only worth its length if it holds the whole range.
            longer = self._enlarged(best, data_and_box)
            return longer if longer.proved_share_of_range == 1 else best
        return best

    def lyapunov_terms(self, equilibrium: Array) -> tuple[sympy.Expr, ...]:
        """Return the candidate terms of V: the user's, or else quadratics and integrals of f's terms.

        Those integrals are potential energies, such as the cosine for a pendulum's sine.
        """
        best, dynamics, library = self.best, self.best.dynamics, self.lyapunov_library
        if library is None:
            terms = [dynamics.terms[k] for k in np.unique(dynamics.term_of[list(best.active_terms)])]
            used = dynamics.with_numbers([term for term in terms if not term.has(*dynamics.inputs)], best.p)
            library = energy_library(Library(degree=0, expressions=used), dynamics.states, equilibrium)
        return library.terms(dynamics.states, [sympy.Float(x) if x else 0 for x in equilibrium.tolist()])

    def _enlarged(self, assessed: AssessedFit, points: Array, V: sympy.Expr | None = None) -> AssessedFit:
        """Seek a region that holds these points, with this V or a new one. It is kept if it is larger."""
        region = assessed.region
        assert region is not None
        # A higher level would only widen the target of a region that already holds the range.
        if self.budget.spent or (assessed.proved_share_of_range == 1 and region.target is not None):
            return assessed
        try:
            other = self._with_region(assessed, points, V=V)
        except NotProvedError:
            return assessed
        gain_in_range = other.proved_share_of_range - assessed.proved_share_of_range
        if gain_in_range < 0 or other.proved_share_of_data < assessed.proved_share_of_data:
            return assessed
        # Levels only compare for the same V.
        has_higher_level = V is not None and other.region is not None and other.region.level > region.level
        return other if has_higher_level or gain_in_range > 0 else assessed

    def _with_region(
        self,
        assessed: AssessedFit,
        points: Array,
        V: sympy.Expr | None = None,
        guess: sympy.Expr | None = None,
    ) -> AssessedFit:
        """Call the prover for a region around these points, and measure what that holds.

        A given `V` is kept, and a `guess` is only the search's start. Raises `NotProvedError` if it fails.
        """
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
        proved_share_of_data = float(np.mean(region.contains(_data_to_hold(assessed))))
        proved_share_of_range = float(np.mean(region.contains(box.surface)))
        if proved_share_of_range == 1 and self.stable_on is not None and not holds_box(region, box.ranges):
            # The samples missed a part of the box that is not proved, which then counts as one of them.
            proved_share_of_range = 1 - 1 / len(box.surface)
        return replace(
            assessed,
            region=region,
            proved_share_of_data=proved_share_of_data,
            proved_share_of_range=proved_share_of_range,
        )

    def _step_responses(self, fit: FinalFit, equilibrium: Array) -> Iterator[Array]:
        """Yield the responses to extreme inputs. Any region must hold them, even far beyond the data."""
        if not self.input_ranges:
            return
        extremes = itertools.product(*self.input_ranges.values())
        for u in itertools.islice(extremes, _MAX_STEP_RESPONSES):
            yield from self._trajectories(fit.dynamics.fixed(fit.p, np.array(u)), equilibrium[None])

    def _trajectories(self, model: Dynamics, starts: Array) -> Iterator[Array]:
        """Yield the states along a simulation from each start, unless that fails.

        A region is invariant, so it must hold these too, and they show the prover how far it has to reach.
        """
        # The times are densest at first, where the motion is fastest and overshoots most.
        t = np.linspace(0, 1, _RESPONSE_SAMPLES) ** 3 * _RESPONSE_IN_RADIANS / self.best.record.frequency
        for start in starts:
            trajectory, failure = follow(model, start, t)
            if not failure:
                yield trajectory


def _without_refuted_escape(assessed: AssessedFit) -> AssessedFit:
    """Drop an escape whose start lies in the proved region, and look for one among the starts outside it.

    A simulation can mistake a slow or beating motion for one that never settles. The proof overrules it.
    """
    region, box, escape = assessed.region, assessed.operating_range, assessed.escape
    # A region with a target does not prove convergence to a point, and so refutes nothing.
    if region is None or box is None or escape is None or wide_target(region) is not None:
        return assessed
    if not np.all(region.contains(escape.start[None])):
        return assessed
    outside = box.starts[~np.asarray(region.contains(box.starts))]
    escapes = (OperatingRange(start, start).escape(assessed.fit, assessed.long_run) for start in outside)
    return replace(assessed, escape=next(filter(None, escapes), None))


def _states_in_basin(fit: FinalFit, outcome: LongRun) -> Array:
    """Return the fitted states of those runs that go to the equilibrium. No region could hold the others."""
    return fit.states if outcome.is_in_basin is None else fit.states[outcome.is_in_basin[fit.record.run]]


def _data_to_hold(assessed: AssessedFit) -> Array:
    """Return the fitted states that a region should hold, thinned so that the search stays quick.

    Thinning could drop the outermost states. So each state's extremes are added, and the runs' starts.
    """
    record, is_in_basin = assessed.fit.record, assessed.long_run.is_in_basin
    states = _states_in_basin(assessed.fit, assessed.long_run)
    is_start = record.starts_segment
    if is_in_basin is not None:
        is_start = is_start[is_in_basin[record.run]]
    # Each extreme counts, since a driven motion may reach it only once.
    extremes = states[np.append(states.argmin(axis=0), states.argmax(axis=0))]
    return np.vstack([evenly_sampled(states), evenly_sampled(states[is_start]), extremes])


# Replacing a fit

NEAR_DATA_IN_SCALES = 0.3
"""The data show an equilibrium within this distance of them. Further out, it is only extrapolated."""

# With this gap in the score, the data favour an unstable model by millions to one.
_CONTRADICTING_SCORE_GAP = 30.0
# A stable model with a larger systematic error does not follow a sustained motion.
_SUSTAINED_ERROR_IN_SCALES = 0.05
# A worse fit is only taken if its region holds this much more of the data, which is more than a few samples.
_MIN_GAIN_IN_SHARE_OF_DATA = 0.002
# Beyond the data less is at stake, so there it must hold this much more of the operating range.
_MIN_GAIN_IN_SHARE_OF_RANGE = 0.1
# To limit the work, at most these numbers of rivals and of continuations are simulated in place of one fit.
_MAX_RIVALS_SIMULATED = 20
_MAX_CONTINUATIONS = 16
# For `stable_on`, the constrained fit is repeated with new counterexamples, up to this number of times.
_MAX_ROUNDS_FOR_STABLE_ON = 3
# Runs that have settled show their equilibrium, so one may be imposed only this far from where they end.
_MAX_DISTANCE_IF_STEADY_IN_SCALES = 0.1
# Runs that still move may have most of their way before them.
_MAX_DISTANCE_IF_MOVING_IN_SCALES = 5.0


@dataclass(frozen=True)
class Stabiliser:
    """Imposes stability on the search's result. `solver_notes` gathers what the solver says of itself."""

    assessor: Assessor
    shortlist: Shortlist
    solver: str
    solver_notes: list[str] = field(default_factory=list)

    @property
    def settling(self) -> Settling:
        """How the record itself ends, whatever the model."""
        return settling(self.shortlist.best.record)

    @property
    def budget(self) -> Budget:
        return self.assessor.budget

    def impose(self, free: AssessedFit) -> AssessedFit:
        """Return the best fit with a Lyapunov function over the data and beyond, or else the free fit.

        Raises `NotStableError` where the data contradict a single stable equilibrium.
        """
        self._require_settling(free)
        if self.assessor.stable_on is not None:
            return self._stable_on_box(free, self.assessor.stable_on)
        if self._is_final(free):
            return free
        best = free
        if free.proved_share_of_data < 1:
            best = self._stable_continuation(free) or self._stable_over_data(free)
        if best is free and free.long_run.fault:
            self._refuse_if_data_are_unstable(free)
        return self._stable_beyond_data(best)

    def _require_settling(self, free: AssessedFit) -> None:
        """Refuse a record that does not seem to settle, unless a stable model explains it."""
        objection, fault = self.settling.objection, free.long_run.fault
        if fault and free.long_run.other_equilibria and self.settling.is_scattered:
            raise _several_equilibria(free.long_run)
        if objection and fault:
            raise not_stable(f"{objection}, and the best model {fault}")
        if objection and not self._explains_record(free.fit):
            raise not_stable(f"{objection}, and no stable model follows it")

    def _explains_record(self, fit: FinalFit) -> bool:
        """Whether the plant follows the record without the help of a hum or a drift.

        Those could carry a sustained motion, and make an unstable plant look stable. Offsets may explain why
        the runs end apart, unless they are large enough to hide other basins.
        """
        scale, offsets = fit.record.y_scale, fit.structure.offsets
        are_small = all(each.variance**0.5 < APART_IN_SCALES * scale[each.target] for each in offsets)
        offsets_explain = self.settling.is_scattered and bool(offsets) and are_small
        errors = systematic_error(fit.candidate, fit.likeliest, plant_only=not offsets_explain)
        return bool((errors / scale).max() <= _SUSTAINED_ERROR_IN_SCALES)

    def _is_final(self, free: AssessedFit) -> bool:
        """Whether the free fit is the answer, so that no other need be tried."""
        fit, outcome, state_count = free.fit, free.long_run, len(free.f)
        # An integrator is no fault of the fit, unless the user has said that the plant settles.
        if outcome.integrates and self.shortlist.whole_task.spec.integrating is not False:
            return True
        if outcome.fault:
            return False
        # A user's own equations are an answer. So is a line of equilibria that the runs are seen to reach.
        if fit.model_set.is_grey_box or (outcome.is_continuum and self.settling.has_died_down):
            return True
        # A bound for a large driven plant is seldom found, and each rival would take as long to fail.
        if fit.record.is_driven and state_count >= _MAX_STATES_TO_IMPROVE and not free.escape:
            return True
        # Exact data pin the coefficients, so the constraints cannot improve them.
        is_exact = fit.candidate.relative_errors.max() <= EXACT_ERROR_IN_SCALES
        return free.region is not None and (is_exact or state_count > _MAX_STATES_TO_IMPROVE)

    def _refuse_if_data_are_unstable(self, free: AssessedFit) -> None:
        """Refuse an unstable fit for which no replacement was found, unless the data are not to blame.

        They are not if the runs are seen to settle, if time ran out, or if inputs drive the plant, which may
        then have been in a closed loop. The fit is then returned with a warning.
        """
        outcome = free.long_run
        dies_down_in_one_basin = self.settling.has_died_down and not outcome.other_equilibria
        runs_settle = self.settling.is_steady or dies_down_in_one_basin
        if runs_settle or self.budget.spent or free.fit.record.is_driven:
            return
        if outcome.other_equilibria:
            raise _several_equilibria(outcome)
        raise not_stable(
            f"the best model {outcome.fault}, and no stable one was found that fits nearly as well"
        )

    def _stable_continuation(self, free: AssessedFit) -> AssessedFit | None:
        """For an unstable fit, return a stable one with the very same rates over the data, or None.

        A coast-down has only positive speeds, at which 1 is sign(v) and v**2 is v*abs(v). Only the second
        pair stops the motion. Of several such fits, the one that rests nearest to the data is taken.
        """
        if not free.long_run.fault:
            return None
        stable = []
        for fit in _continuations(free.fit):
            other = self.assessor.simulated(fit)
            if not other.long_run.fault and other.comes_back and other.long_run.equilibrium is not None:
                to_data = distance(other.long_run.equilibrium / fit.scale, fit.states[-1] / fit.scale)
                stable.append((to_data, other))
        if not stable:
            return None
        nearest = self.assessor.proved(min(stable, key=lambda pair: pair[0])[1])
        return nearest if nearest.proved_share_of_data == 1 else None

    def _stable_over_data(self, free: AssessedFit) -> AssessedFit:
        """Return the best fit whose proved region holds all of the data, or failing that most of them."""
        best, fault = free, free.long_run.fault
        for option in self._options(free, self._allowed_loss(free), box=None):
            if self.budget.spent or best.proved_share_of_data == 1:
                break
            other = self.assessor.proved(self.assessor.simulated(option.fit, option.solver), option.V)
            holds_more = other.proved_share_of_data > best.proved_share_of_data + _MIN_GAIN_IN_SHARE_OF_DATA
            # A proof that misses the data is worth a worse fit only where the free one is unstable.
            is_first_stable = bool(fault) and best.region is None
            if other.region is not None and (holds_more or is_first_stable):
                best = other
        return best

    def _allowed_loss(self, free: AssessedFit) -> float:
        """Return by how much a fit that is proved over the data may score worse than the free one."""
        outcome = free.long_run
        if outcome.fault and self.settling.is_steady:
            return np.inf  # The runs are seen to rest, so an unstable model is simply wrong.
        # A model that converges is given up only for one that the data cannot tell from it.
        converges = not outcome.fault and (free.region is not None or outcome.is_continuum)
        return RIVAL_SCORE_GAP if converges or free.fit.record.is_driven else _CONTRADICTING_SCORE_GAP

    def _stable_beyond_data(self, base: AssessedFit) -> AssessedFit:
        """Replace a fit that escapes from the operating range by one that the data cannot tell from it.

        Of those that come back, one that is proved clearly further wins. A pendulum that goes over the top
        cannot be proved on the whole range, and is not given up for a polynomial that can.
        """
        if base.comes_back or base.region is None or base.long_run.other_equilibria or self.budget.spent:
            return base
        best = base
        for option in self._options(base, RIVAL_SCORE_GAP, base.operating_range):
            goes_over_the_top = best.escape is not None and best.escape.is_a_turn
            holds_all = best is not base and best.proved_share_of_range == 1
            if self.budget.spent or goes_over_the_top or holds_all:
                break
            other = self.assessor.simulated(option.fit, option.solver)
            if not other.comes_back:
                continue
            other = self.assessor.proved(other, option.V)
            share_to_beat = best.proved_share_of_range + _MIN_GAIN_IN_SHARE_OF_RANGE
            holds_data = other.region is not None and other.proved_share_of_data >= best.proved_share_of_data
            if holds_data and (best is base or other.proved_share_of_range > share_to_beat):
                best = other
        return best

    def _stable_on_box(self, free: AssessedFit, box: OperatingRange) -> AssessedFit:
        """Return the best fit that is proved on all of the user's box, or failing that on most of it.

        Where the prover rejects the program's V, the points at which it fails join the next round, which is
        linearised about the best of the rejected fits. Raises `NotStableError` if the free fit escapes from
        the box and no replacement is found.
        """
        best, next_base, failures = free, free, np.empty((0, len(free.f)))
        worst_score = free.fit.score + _CONTRADICTING_SCORE_GAP
        for _ in range(_MAX_ROUNDS_FOR_STABLE_ON):
            if best.proved_share_of_range == 1 or self.budget.spent:
                break
            base, failures_before = next_base, len(failures)
            for option in self._options(base, worst_score - base.fit.score, box, failures):
                if best.proved_share_of_range == 1 or self.budget.spent:
                    break
                other = self.assessor.simulated(option.fit, option.solver)
                if other.escape is None:
                    other = self.assessor.proved(other, option.V)
                if other.proved_share_of_range > best.proved_share_of_range:
                    best = other
                equilibrium = other.long_run.equilibrium
                if other.proved_share_of_range < 1 and option.V is not None and equilibrium is not None:
                    model = other.fit.at_mean_input()
                    found = counterexamples_in_level_set(
                        model.f, option.V, model.states, equilibrium, box.surface, self.budget
                    )
                    failures = np.vstack([failures, found])
                    if next_base is base:
                        next_base = other
            if len(failures) == failures_before:
                break  # Another round would only solve the same program.
        fate = free.long_run.fault or free.escape
        is_stable = best.region is not None and best.escape is None
        if fate and not is_stable and not self.budget.spent:
            raise NotStableError(
                f"The data contradict stable_on: the model that fits best {fate}, and none was found that is "
                "stable on the whole box and fits nearly as well. Check the box and its units, shrink it, "
                "or offer the terms that keep the plant stable with library=."
            )
        return best

    def _options(
        self, base: AssessedFit, max_loss: float, box: OperatingRange | None, failures: Array | None = None
    ) -> list[StableFit]:
        """Return stable rivals and the program's solutions that score within `max_loss` of `base`.

        The best comes first. With a `box`, they must also come back from that. `failures` are the prover's
        counterexamples.
        """
        worst_score = base.fit.score + max_loss
        # A round with counterexamples is a later one, and the rivals have been tried in the first.
        is_repair = failures is not None and len(failures) > 0
        rivals = [] if is_repair else self._stable_rivals(base, worst_score, box)
        options = [StableFit(rival) for rival, _ in rivals]

        expansion_points = [(base.fit, equilibrium) for equilibrium in self._likely_equilibria(base)]
        if base.long_run.fault:
            # An unstable fit is a poor point at which to linearise, so the best stable rival is a second one.
            expansion_points += rivals[:1]
        # The program chooses among a library's terms, and knows nothing of conserved sums.
        if base.fit.dynamics.terms and base.fit.dynamics.flows is None:
            # The other half of the time is kept for proving the results.
            budget, score_to_beat = self.budget.part(self.budget.remaining / 2), worst_score
            for fit, equilibrium in expansion_points:
                if budget.spent:
                    break
                program = self._program(fit, equilibrium, box)
                found = program.solve(self.solver, budget, score_to_beat - fit.score, failures)
                self.solver_notes.extend(program.solver_notes)
                options += found
                score_to_beat = min([score_to_beat, *(each.fit.score for each in found)])
        options.sort(key=lambda option: option.fit.score)
        return [option for option in options if option.fit.score <= worst_score]

    def _stable_rivals(
        self, base: AssessedFit, worst_score: float, box: OperatingRange | None
    ) -> list[tuple[FinalFit, Array]]:
        """Return a few free fits of other terms that converge in simulation, each with its equilibrium."""
        found = []
        rivals = self.shortlist.rivals(worst_score - self.shortlist.best.score)
        for rival in itertools.islice(rivals, _MAX_RIVALS_SIMULATED):
            outcome = long_run(rival)
            if outcome.fault or outcome.equilibrium is None or rival.active_terms == base.fit.active_terms:
                continue
            escape = None if box is None else box.escape(rival, outcome)
            # By default a pendulum may go over the top. In the user's own box it may not.
            if escape is None or (escape.is_a_turn and self.assessor.stable_on is None):
                found.append((rival, outcome.equilibrium))
            if len(found) == MAX_CONTENDERS:
                break
        return found

    def _program(self, fit: FinalFit, equilibrium: Array, box: OperatingRange | None) -> ConstrainedFit:
        """Set up the constrained program about this fit, for a V with its minimum at this equilibrium."""
        terms, term_limit = self.assessor.lyapunov_terms(equilibrium), self.assessor.max_lyapunov_terms
        input_ranges = np.array(list(self.assessor.input_ranges.values()))
        return ConstrainedFit(self.shortlist, fit, equilibrium, terms, term_limit, box, input_ranges)

    def _likely_equilibria(self, base: AssessedFit) -> Iterator[Array]:
        """Yield the equilibria to try, since the program must be told where V has its minimum.

        One that the user gave or the data show is the only one. Otherwise they are the origin and the fit's
        own, if these are near enough to where the runs end, and at last that end itself.
        """
        fit, outcome = base.fit, base.long_run
        if outcome.equilibrium is not None and _is_given_or_seen(outcome.equilibrium, base):
            yield outcome.equilibrium
            return
        last, is_steady = self._last_state(fit), self.settling.is_steady
        max_distance = _MAX_DISTANCE_IF_STEADY_IN_SCALES if is_steady else _MAX_DISTANCE_IF_MOVING_IN_SCALES

        def are_within(limit: float, one: Array, other: Array) -> bool:
            return distance(one / fit.scale, other / fit.scale) <= limit

        origin, own = np.zeros(len(last)), outcome.equilibrium
        guesses = [origin] if are_within(max_distance, origin, last) else []
        if own is not None and (not outcome.fault or are_within(max_distance, own, last)):
            guesses.append(own)
        # Where the runs still move, their end is the last resort.
        if not guesses or (outcome.fault and is_steady):
            guesses.append(last)
        tried: list[Array] = []
        for guess in guesses:
            if not any(are_within(ROUGH_POSITION_ERROR_IN_SCALES, guess, other) for other in tried):
                tried.append(guess)
                yield guess

    def _last_state(self, fit: FinalFit) -> Array:
        """Return where the runs end, with any rates at zero, as a guess at the equilibrium.

        If the signals are not the first states, the fitted states tell: the last ones, or their mean where
        inputs keep them moving.
        """
        signal_count, states = fit.record.signal_count, fit.dynamics.states
        if fit.dynamics.outputs == states[:signal_count]:
            return np.pad(self.settling.final_state, (0, len(states) - signal_count))
        return np.asarray(fit.states.mean(axis=0) if fit.record.is_driven else fit.states[-1])


def _is_given_or_seen(equilibrium: Array, assessed: AssessedFit) -> bool:
    """Whether the user gave this equilibrium of a fit, or the data show it, so that it is the only one."""
    fit = assessed.fit
    if fit.model_set.equilibrium is not None:
        return True
    nearest_approach = np.abs((fit.states - equilibrium) / fit.scale).max(axis=1).min()
    is_seen = fit.record.is_driven or nearest_approach < NEAR_DATA_IN_SCALES
    return bool(is_seen and not assessed.long_run.fault)


def _equal_terms(fit: FinalFit) -> list[list[tuple[int, float]]]:
    """For each term of the fit, list the coefficients whose terms equal it on the data, each with its sign.

    The term itself is the first. The data cannot choose among them, so stability may.
    """
    dynamics = fit.dynamics
    points = np.hstack([fit.states, fit.record.input_values(fit.structure.delays)])
    values = dynamics.term_values(points, fit.p)
    groups = []
    for own in fit.active_terms:
        group, own_values = [(own, 1.0)], values[:, dynamics.term_of[own]]
        in_same_equation = fit.model_set.allowed & (dynamics.row_of == dynamics.row_of[own])
        for other in np.setdiff1d(np.flatnonzero(in_same_equation), fit.active_terms).tolist():
            other_values = values[:, dynamics.term_of[other]]
            for sign in (1.0, -1.0):
                if np.allclose(sign * other_values, own_values, rtol=ROUNDING_ERROR, atol=0):
                    group.append((other, sign))
        groups.append(group)
    return groups


def _continuations(fit: FinalFit) -> Iterator[FinalFit]:
    """Yield other fits with the same rates over the data, which differ from this one only beyond them."""
    choices = itertools.product(*_equal_terms(fit))
    # The first choice is the fit itself.
    for choice in itertools.islice(choices, 1, 1 + _MAX_CONTINUATIONS):
        p, terms = fit.p.copy(), tuple(sorted({term for term, _ in choice}))
        p[list(fit.active_terms)] = 0.0
        for own, (term, sign) in zip(fit.active_terms, choice, strict=True):
            p[term] += sign * fit.p[own]
        structure = fit.structure.with_changes(p=p, active_terms=terms)
        is_allowed = structure.obeys_rules and np.array_equal(structure.within_limits(p), p)
        if is_allowed and (candidate := evaluate_structure(structure)) is not None:
            yield replace(fit, candidate=candidate)


def is_continuation(other: AssessedFit, free: AssessedFit) -> bool:
    """Whether a fit only has other terms in place of some of the free fit's that equal them on the data.

    Such a replacement costs the fit nothing, so it calls for a remark and not for a warning.
    """
    terms = set(other.fit.active_terms)
    if other.solver or len(terms) != len(free.fit.active_terms):
        return False
    return all(any(term in terms for term, _ in group) for group in _equal_terms(free.fit))


def _several_equilibria(outcome: LongRun) -> NotStableError:
    """Return the refusal of runs that end in different equilibria. It offers each as `equilibrium=`."""
    texts = [
        brief_text(each) for each in (outcome.equilibrium, *outcome.other_equilibria) if each is not None
    ]
    # In Python, a tuple of one number needs a comma.
    literals = [text if "," in text else text.replace(")", ",)") for text in texts]
    choices = " or ".join(f"equilibrium={literal}" for literal in literals)
    return NotStableError(
        f"The data do not settle to one stable equilibrium: the best model {outcome.fault}. Fit the runs of "
        f"each basin on their own, or pass {choices} for a model of all runs and the region around that one."
    )


def not_stable(reason: str) -> NotStableError:
    """Return the refusal of data that do not settle, with its remedies."""
    return NotStableError(
        f"The data do not settle to one stable equilibrium: {reason}. If the system does settle, record "
        "it for longer, crop any driven part or pass its input as u=, or fit each basin on its own. To see "
        "the best model regardless, pass constrain=False."
    )
