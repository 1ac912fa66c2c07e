"""The best model of one order: which libraries to search, on how much of the record, in what segments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from ..core.budget import Budget
from ..core.checks import Array
from ..core.dynamics import Dynamics
from ..core.library import Library, polynomial
from ..core.limits import MAX_COEFFICIENTS
from ..errors import InputError
from . import modes
from .cascade import CascadeForm
from .cascade_search import likely_cascade
from .conservation import flows
from .grid import ShootingGrid
from .input_terms import clipped, with_inputs
from .input_timing import Timings, with_delays
from .laws import default_polynomial, default_structure
from .long_run import long_run
from .observer import state_guesses
from .prior import degree
from .record import Record
from .residuals import POOR_FIT, Autocorrelation, autocorrelation
from .specification import KnownEquations, Specification
from .structure import ModelStructure
from .term_selection import RIVAL_MARGIN, TYPICAL_TERM_COST, TermSearch

# The search sees at most so many nodes, and fewer where its sensitivities would exceed so many values.
_SEARCH_NODES, _LEAST_SEARCH_NODES, _SEARCH_VALUES = 6_000, 500, 30_000_000
# In units of the states' scales. Beyond the first, plain powers are too alike over the data to be told
# apart. Within the second, a centre is as good as zero.
_FAR_FROM_ZERO, _NEAR_ZERO = 10.0, 0.05
# A centre that is not fitted is written to so many digits of its state's scale.
_CENTRE_DIGITS = 3
# Runs that no model follows are split into segments, which stay if they cut the error by this factor.
_WORTH_SPLITTING = 3.0
# A segment is about a period long. Shorter ones, in nodes, are tried while no model converges at all.
_RADIANS_PER_SEGMENT, _LEAST_SEGMENT, _SHORT_SEGMENTS = 6.0, 20, (8, 4)
# A model explains nothing if it leaves this share of every variance, and gains less than so many terms cost.
_UNEXPLAINED, _LEAST_GAIN = 0.7, 4 * TYPICAL_TERM_COST
# A driven search is given up if each of its first models errs so many times as much as a known model.
_MAX_ERROR_RATIO = 3.0
# With more states, there are too many flows for cubic terms.
_MAX_STATES_FOR_CUBIC_FLOWS = 3


@dataclass(frozen=True)
class Selection:
    """A finished search that found a model. It may have seen only a part of `grid`."""

    search: TermSearch
    grid: ShootingGrid
    is_split: bool  # whether the runs had to be fitted in segments

    @cached_property
    def residuals(self) -> Autocorrelation:
        return autocorrelation(self.search.problem, self.search.best)

    @property
    def errors(self) -> Array:
        """Over the signals' scales."""
        return self.search.problem.relative_error(self.search.best.y)

    @property
    def order(self) -> int:
        return -(-len(self.grid.scale) // len(self.grid.y_scale))

    @property
    def nonlinear_terms(self) -> list[sympy.Expr]:
        dynamics = self.search.problem.dynamics
        used = (dynamics.terms[k] for k in dynamics.term_of[list(self.search.best.support)])
        return [term for term in used if degree(term, dynamics.variables) not in (0, 1)]

    def complexity(self, judge: TermSearch) -> float:
        """By another search's criterion. Models with other states differ in their first states too."""
        criterion, best = judge.criterion, self.search.best
        own = criterion.complexity(self.search.problem, best.p, best.information)
        # Many runs add little evidence where the error is systematic, and so they add little to the cost.
        segments = self.search.problem.grid.segment_start.sum()
        return own + float(criterion.occam(best.start_information).sum()) / min(segments, criterion.inflation)

    def extended(self) -> "Selection | None":
        """With the leaders refitted to the whole record."""
        if len(self.grid.t) > len(self.search.problem.grid.t):
            # Correlated residuals tell no more for being sampled densely.
            self.search.extend(self.grid.thinned(self.search.inflation))
        return replace(self, grid=self.search.problem.grid) if self.search.ranked else None


def advantage(second: Selection, first: Selection | None) -> float:
    """How much better the second scores. The one that follows the data more closely judges both."""
    if first is None:
        return np.inf
    if second.is_split != first.is_split:
        whole, split = (first, second) if second.is_split else (second, first)
        worth_it = _WORTH_SPLITTING * split.residuals.systematic_error < whole.residuals.systematic_error
        return np.inf if worth_it == second.is_split else -np.inf

    def misfit(search: TermSearch, judge: TermSearch) -> float:
        own = judge if judge.problem.weight.shape == search.problem.weight.shape else search
        variance = replace(search.problem, weight=own.problem.weight).variance(search.best.y)
        return float(judge.problem.observed @ np.log(variance * search.problem.grid.y_scale**2))

    judge = min(first.search, second.search, key=lambda search: misfit(search, first.search))
    scores = [
        misfit(each.search, judge) / judge.inflation + each.complexity(judge) for each in (first, second)
    ]
    return scores[0] - scores[1]


def better(first: Selection | None, second: Selection | None, handicap: float = 0.0) -> Selection | None:
    return second if second is not None and advantage(second, first) > handicap else first


@dataclass(frozen=True)
class Selector:
    """Searches on one record. With `split`, runs that no model follows are cut into segments."""

    record: Record
    specification: Specification
    budget: Budget
    split: bool = True
    max_errors: Array | float = np.inf  # errors, over the signals' scales, from which no search recovers

    def for_more_states(self, best: Selection | None) -> "Selector":
        """For models with more states, which are of use only if they beat this one."""
        if best is None or not best.grid.is_driven:
            return replace(self, split=False)
        return replace(self, split=False, max_errors=_MAX_ERROR_RATIO * best.errors)

    def of_equations(self, equations: KnownEquations) -> Selection | None:
        """With the library's terms, if any. Small ones show only once the equations themselves are fitted."""
        library = self.specification.library
        best = self.from_guesses(equations, library)
        if library is None or self.budget.spent or (best is not None and best.residuals.share == 0):
            return best
        alone = self.from_guesses(equations, None)
        return better(best, alone and self.with_terms(equations, alone, library))

    def from_guesses(self, equations: KnownEquations, library: Library | None) -> Selection | None:
        """From each guess at the states in turn, until only noise is left, or a driven record is followed."""
        wanted, best = self.specification, None
        plain = self.record.driven_grid(len(equations.dynamics.states)) if wanted.inputs else self.record.grid
        for guess in state_guesses(equations.dynamics, equations.guess, plain, equations.start):
            if best is None or (not follows(best) if wanted.inputs else best.residuals.share > 0):
                grid = plain.with_guess(guess)
                best = better(
                    best, self._search(equations.structure(grid, library, wanted.equilibrium), grid)
                )
        return best

    def with_terms(self, equations: KnownEquations, found: Selection, library: Library) -> Selection | None:
        """With a library's terms added, from the parameters, states and timing that were found without."""
        problem, fit = found.search.problem, found.search.best
        inputs = problem.grid.inputs_for(problem.dynamics, fit.p)
        grid = replace(problem.grid, inputs=inputs).with_guess(fit.nodes)
        fitted = equations.with_guesses(problem.dynamics.theta(fit.p))
        selector = replace(self, record=replace(self.record, hold=inputs.hold or "auto"))
        structure = fitted.structure(grid, library, self.specification.equilibrium)
        more = selector._search(replace(structure, simulated_states=structure.dynamics.learned), grid)
        # That search saw only the part of the record, and the segments, that the first one did.
        return more and replace(more, grid=found.grid, is_split=more.is_split or found.is_split)

    def of_order(self, order: int, library: Library | None) -> Selection | None:
        """With so many states for each signal. No library means the default."""
        frame = self.specification.frame(order)
        if frame.inputs:
            frame, grid = clipped(frame, self.record.grid), self.record.driven_grid(len(frame.states))
            if order > 1:
                grid = grid.with_guess(self.record.linear_response(len(frame.states)).states(order))
        elif order > 2:
            return self._from_poles(frame, library)
        else:
            grid = self.record.grid if order == 1 else self.record.grid_with_rates
        if order > 1 or not len(sums := self.record.conserved_sums):
            return self._in_frame(frame, grid, library)
        directions = flows(sums)
        balanced = replace(frame, flows=directions, learned=tuple((directions != 0).argmax(axis=1).tolist()))
        fewer = polynomial(2) if len(frame.states) > _MAX_STATES_FOR_CUBIC_FLOWS else None
        conserving = self._in_frame(balanced, grid, library or fewer)
        if conserving is not None and conserving.residuals.share == 0:
            return conserving
        return better(conserving, self._in_frame(frame, grid, library))

    def of_cascade(self) -> Selection | None:
        """With hidden stages between an input and the signals, where the record hints at any."""
        wanted, grid = self.specification, self.record.driven_grid(self.specification.signals)
        if (cascade := likely_cascade(grid, self.record.delays)) is None:
            return None
        form = CascadeForm(clipped(wanted.frame(1), grid), cascade, cascade.first_grid(grid))
        if wanted.equilibrium is not None:
            wanted = replace(wanted, equilibrium=form.at_rest(wanted.equilibrium))
        selector = replace(self, specification=wanted)
        return selector._in_frame(form.frame, form.grid, wanted.library, form.connected)

    def _from_poles(self, frame: Dynamics, library: Library | None) -> Selection | None:
        """Third rates are too noisy to guess by differences, so a linear model guesses the states."""
        grid, wanted, size = self.record.grid, self.specification, len(frame.states)
        if (found := modes.poles_and_gains(grid, size)) is None:
            return None
        poles, gains = found
        level = (
            self.record.settling.final_state
            if wanted.equilibrium is None
            else wanted.equilibrium[: wanted.signals]
        )
        names_rates = len(wanted.names) > wanted.signals or (library is not None and library.expressions)
        if names_rates or not modes.has_modes(poles, wanted.signals):
            guess = modes.states_in_windows(
                grid, modes.companion_matrix(poles, gains), np.eye(size)[: len(level)], level
            )
            guess[:, : len(level)] += level
            return self._in_frame(frame, grid.with_guess(guess), library)
        offset = level if wanted.equilibrium is not None else _short(_off_zero(level, grid), grid)
        frame, matrix = modes.modal_frame(poles, offset[0], wanted.names)
        outputs = frame.observe.jacobian(np.zeros(size))
        grid = grid.with_guess(modes.states_in_windows(grid, matrix, outputs, level))
        library = library or default_polynomial(size)
        dynamics, excluded = modes.uncoupled(frame, library.terms(frame.states))
        equilibrium = None if wanted.equilibrium is None else np.zeros(size)
        return self._search(ModelStructure(dynamics, repr(library), equilibrium, excluded=excluded), grid)

    def _in_frame(
        self,
        frame: Dynamics,
        grid: ShootingGrid,
        library: Library | None,
        connected: Callable[[ModelStructure], ModelStructure] = with_inputs,
    ) -> Selection | None:
        """`connected` says in which equations the inputs and the library's terms may stand."""
        states, equilibrium = frame.states, self.specification.equilibrium_of(len(frame.states))
        if library is not None:
            terms = library.terms(frame.variables)
            if self.specification.order is None:
                # The user could not name the rates that the data have called for.
                terms = tuple(dict.fromkeys([*terms, *states[len(frame.outputs) :]]))
            structure = ModelStructure(replace(frame, terms=terms), repr(library), equilibrium)
            return self._search(connected(structure), grid)

        def search(centre: Array | None, *, fit_centre: bool = False) -> Selection | None:
            labels = self.record.data.labels
            structure = default_structure(frame, grid, labels, equilibrium, centre, fit_centre=fit_centre)
            return self._search(connected(structure), grid)

        if frame.flows is not None:
            return search(None)  # A centre could lie anywhere on the line of equilibria.
        is_far = np.any(np.abs(grid.guess).min(axis=0) > _FAR_FROM_ZERO * grid.scale)
        if is_far and equilibrium is not None:
            return search(equilibrium)
        final = np.pad(self.record.settling.final_state, (0, len(states) - len(frame.outputs)))
        first = search(_short(_off_zero(final, grid), grid) if is_far else None)
        if first is None or self.budget.spent or frame.inputs:
            return first
        structure = first.search.problem.structure
        if not is_far and set(first.nonlinear_terms) <= set(structure.laws) - set(structure.unrequested):
            return first
        # Powers of the states suit mass action, and powers of the deviations suit a spring with an offset.
        end = long_run(first.search.problem, first.search.best)
        if end.fault or end.equilibrium is None or end.is_continuum:
            return first
        if not (centre := _off_zero(end.equilibrium, grid)).any():
            return first
        # A centre that was only read off the data hides a number that the fit should pay for.
        handicap = -TYPICAL_TERM_COST - RIVAL_MARGIN if is_far else 0.0
        return better(first, search(centre, fit_centre=equilibrium is None), handicap)

    def _search(self, structure: ModelStructure, grid: ShootingGrid) -> Selection | None:
        """On a bounded part of the record."""
        count, size = int(structure.allowed.sum()), len(structure.dynamics.states)
        if count > MAX_COEFFICIENTS:
            raise InputError(
                f"The library gives {count:,} coefficients, and fit takes {MAX_COEFFICIENTS:,}. "
                "Lower its degree, or list the terms that you expect."
            )
        nodes = min(_SEARCH_NODES, max(_LEAST_SEARCH_NODES, _SEARCH_VALUES // ((count + size) * size)))

        structure = with_delays(structure, grid, self.record.delays) if grid.is_driven else structure

        def run(on: ShootingGrid) -> Selection | None:
            wholes = {hold: replace(on, inputs=inputs.delayed(on.inputs.delays)) for hold, inputs in holds}
            parts = {hold: whole.at_most(nodes) for hold, whole in wholes.items()}
            for part in parts.values():
                search = TermSearch(structure, part, self.specification.max_terms, self.budget)
                search.run(Timings(parts, self.record.delays) if grid.is_driven else None, self.max_errors)
                if search.ranked:
                    return Selection(search, wholes[search.problem.grid.inputs.hold], on is not grid)
                # A spline may overshoot into values of the input at which the equations are undefined.
                if np.isfinite(
                    structure.dynamics.part_values(part.points(part.guess), structure.guess)
                ).all():
                    break
            return None

        holds = list(self.record.inputs.items()) if grid.is_driven else [("", grid.inputs)]
        best = run(grid)
        # A driven motion forgets its start, so pieces of it are no easier to follow.
        if not self.split or follows(best) or (best is not None and grid.is_driven):
            return best
        usual = max(_LEAST_SEGMENT, int(_RADIANS_PER_SEGMENT / grid.radians_per_step))
        # Chaos, or disturbances, keep any model from following a whole run.
        for length in (usual, *_SHORT_SEGMENTS):
            split = grid.split(length)
            if split.segment_start.sum() > grid.segment_start.sum() and not self.budget.spent:
                best = better(best, run(split))
            if best is not None:
                break
        return best


def follows(selection: Selection | None) -> bool:
    return selection is not None and selection.residuals.systematic_error <= POOR_FIT


def require_fit(search: TermSearch) -> None:
    """Refuse data that no model explains better than a constant does."""
    problem, grid = search.problem, search.problem.grid
    deviations = (grid.y - np.average(grid.y, axis=0, weights=problem.weight)) / grid.y_scale
    about_mean = (problem.weight * deviations**2).sum(axis=0) / problem.observed
    unexplained = problem.variance(search.best.y) / about_mean
    if -problem.observed @ np.log(unexplained) < _LEAST_GAIN and unexplained.min() > _UNEXPLAINED:
        raise InputError(
            "No model explains the data better than a constant does. Crop any part that is driven, pass "
            "order='auto' if some states were not measured, or try another library."
        )


def _off_zero(state: Array, grid: ShootingGrid) -> Array:
    return np.where(np.abs(state) > _NEAR_ZERO * grid.scale, state, 0.0)


def _short(state: Array, grid: ShootingGrid) -> Array:
    places = (_CENTRE_DIGITS - np.floor(np.log10(grid.scale))).astype(int).tolist()
    return np.array([round(value, place) for value, place in zip(state.tolist(), places, strict=True)])
