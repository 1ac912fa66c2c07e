"""First models, from a regression on the integrated equations (the weak form, with box windows)."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares

from ..core.checks import Array, Indices, Mask
from ..core.dynamics import Dynamics
from .grid import ShootingGrid
from .prior import degree
from .structure import ModelStructure
from .subsets import best_subsets, triangular_factor

# In radians of the characteristic frequency: long enough to average the noise, and under a period.
_RADIANS_PER_WINDOW = 4.0
# Noise in the terms correlates this regression's errors, so the number of independent rows is unknown.
# Each guess at it gives one model, from short to long.
_EFFECTIVE_SAMPLES = (8, 25, 80, 400)
# What a term costs beside its prior, in place of the Occam factor; and the most terms in an equation.
_TERM_COST, _MAX_TERMS = 3.0, 15
_VISITS = 6
# Laws are compared at so many rows. The best so many get a start, if they score within this of the powers.
_SAMPLES_FOR_LAWS, _LAWS_STARTED, _HOPELESS = 25, 4, 12.0
# An interval counts half at this quadrature error, or at so many times the median one if that is more.
_RESOLVED, _RESOLVED_MEDIANS = 0.003, 5.0
# A state that was simulated from an unknown start is not trusted for this share of a segment.
_OPENING = 0.1
# The parameters stay near their guesses where the regression says nothing: one step of φ costs this share.
_PULL_TO_GUESS = 1e-3
_MAX_EVALUATIONS = 60


def first_models(structure: ModelStructure, grid: ShootingGrid, most: int) -> list[Array]:
    """The p of a few sparse models, then of the linear one, and of the best that each likely law gives."""
    dynamics, weak = structure.dynamics, _WeakForm(structure, grid)
    if not weak.segments or (structure.simulated_states and structure.simulated_states == dynamics.learned):
        return [structure.guess]
    models = []
    p = structure.guess
    if structure.stands_alone:
        p = _fitted_parameters(structure, weak)
        models += [p, structure.guess]
    if not dynamics.coefficient_count:
        return models
    laws = [k for k, term in enumerate(dynamics.terms) if term in structure.laws]
    p = _best_trials(structure, weak, p, laws, most)
    regressions = _regressions(structure, weak, p, most)
    # Sparse regression takes a law in place of powers too readily, so the plain models come first.
    plain = ~np.isin(dynamics.term_of, laws)
    sparse = [[each.sparse(samples, plain)[1] for each in regressions] for samples in _EFFECTIVE_SAMPLES]
    linear = _is_linear(dynamics)
    if 0 < (linear & structure.allowed).sum() <= most:
        sparse.append([each.columns[linear[each.columns]] for each in regressions])
    started = []
    for i, each in enumerate(regressions if laws else ()):
        powers = each.sparse(_SAMPLES_FOR_LAWS, plain)[0]
        for column in each.columns[~plain[each.columns]]:
            score, chosen = each.sparse(_SAMPLES_FOR_LAWS, _companions(structure, column), column)
            if score < powers + _HOPELESS:
                started.append((score - powers, [*sparse[1][:i], chosen, *sparse[1][i + 1 :]]))
    started.sort(key=lambda entry: entry[0])
    for choice in (*sparse, *(choice for _, choice in started[:_LAWS_STARTED])):
        models.append(p.copy())
        for each, chosen in zip(regressions, choice, strict=True):
            models[-1][chosen] = each.coefficients(chosen)
    return list({model.tobytes(): model for model in models}.values())


class _WeakForm:
    """Integrals over time, each less its moving mean, which removes the constant of integration."""

    def __init__(self, structure: ModelStructure, grid: ShootingGrid) -> None:
        self.dynamics, self.grid = structure.dynamics, grid
        self.segments = [segment for segment in grid.segments if segment.stop - segment.start >= 4]
        judged = [term not in structure.laws or term in structure.unrequested for term in self.dynamics.terms]
        self.points = grid.points(grid.guess)
        values = np.hstack([self.dynamics.term_values(self.points, structure.guess)[:, judged], grid.guess])
        usual, self._weights = np.abs(values).max(axis=0) / grid.frequency + 1e-300, []
        for segment in self.segments:
            # An interval that the samples do not resolve would spoil every window that holds it. The
            # trapezoidal rule disagrees with the spline there, and the interval gets a Cauchy weight.
            t, terms = grid.t[segment], values[segment]
            trapezoids = (terms[1:] + terms[:-1]) / 2 * np.diff(t)[:, None]
            error = (np.abs(_integrals(t, terms) - trapezoids) / usual).max(axis=1)
            self._weights.append(
                1 / (1 + (error / max(_RESOLVED, _RESOLVED_MEDIANS * np.median(error))) ** 2)
            )
            if structure.simulated_states:
                self._weights[-1][: int(_OPENING * len(t))] = 0.0
        self.states = self._windowed([np.diff(grid.guess[segment], axis=0) for segment in self.segments])

    def integrated(self, values: Array) -> Array:
        """From `(nodes, columns)` to `(rows, columns)`."""
        return self._windowed([_integrals(self.grid.t[s], values[s]) for s in self.segments])

    def table(self, p: Array) -> tuple[Array, Array]:
        """The terms' columns, and what the known part leaves of each state."""
        columns, terms = (
            self.integrated(self.dynamics.part_values(self.points, p)),
            len(self.dynamics.terms),
        )
        return columns[:, :terms], self.states - columns[:, terms:]

    def _windowed(self, increments: list[Array]) -> Array:
        blocks = []
        for segment, steps, weight in zip(self.segments, increments, self._weights, strict=True):
            block = np.vstack([0 * steps[:1], np.cumsum(steps * weight[:, None], axis=0)])
            window = window_length(self.grid.t[segment], self.grid)
            blocks.append(block - uniform_filter1d(block, window, axis=0, mode="mirror"))
        return np.vstack(blocks) if blocks else np.empty((0, 0))


def window_length(t: Array, grid: ShootingGrid) -> int:
    """An odd number of these times."""
    radians = grid.frequency * np.median(np.diff(t))
    return int(np.clip(_RADIANS_PER_WINDOW / radians, 5, max(5, len(t) // 3))) | 1


def _integrals(t: Array, values: Array) -> Array:
    """Over each interval. A value that is undefined counts as zero."""
    return np.diff(CubicSpline(t, np.where(np.isfinite(values), values, 0.0)).antiderivative()(t), axis=0)


class _Regression:
    """One equation, or all that flows tie together, on the coefficients `columns`."""

    def __init__(
        self,
        table: Array,
        columns: Indices,
        penalty: Array,
        longest: int,
        rows: int,
        is_optional: bool = False,
    ) -> None:
        self.is_optional = is_optional
        factor = triangular_factor(table)
        self.design, self.target = factor[:-1, :-1], factor[:-1, -1]
        self.unexplained = factor[-1, -1] ** 2 + 1e-14 * (factor[:, -1] ** 2).sum() + 1e-300
        self.columns, self.penalty, self.longest, self.rows = columns, penalty[columns], longest, rows

    def sparse(self, samples: int, candidates: Mask, law: int | None = None) -> tuple[float, Indices]:
        """The best subset's score and coefficients. With a `law`, the best that holds that coefficient."""
        usable = np.flatnonzero(candidates[self.columns] | (self.columns == law))
        held = np.flatnonzero(self.columns[usable] == law).tolist()
        penalty = self.penalty[usable]
        refund, penalty[held] = penalty[held].sum(), 0.0
        ranked = best_subsets(
            self.design[:, usable],
            self.target,
            self.unexplained,
            samples=min(samples, self.rows),
            penalty=penalty,
            most=self.longest,
            seeds=[tuple(held)] * len(held),
            visits=_VISITS,
        )
        usual = ((s, c) for s, c in ranked if (c or self.is_optional) and set(held) <= set(c))
        score, chosen = next(usual, (np.inf, ()))
        return score + refund, self.columns[usable[list(chosen)]]

    def coefficients(self, chosen: Indices) -> Array:
        design = self.design[:, np.searchsorted(self.columns, chosen)]
        norms = np.linalg.norm(design, axis=0)
        norms[norms == 0] = 1.0
        return np.linalg.lstsq(design / norms, self.target)[0] / norms


def _regressions(structure: ModelStructure, weak: _WeakForm, p: Array, most: int) -> list[_Regression]:
    dynamics, (terms, targets) = structure.dynamics, weak.table(p)
    penalty, rows, equations = (
        structure.prior.marginal_costs(()) + _TERM_COST,
        len(terms),
        len(dynamics.learned) - len(structure.simulated_states),
    )
    if dynamics.flows is not None:
        # All states at once, each in its own scale. The triangular factor stands for the many rows.
        factor, scale = triangular_factor(np.hstack([terms, targets])), weak.grid.scale
        design = np.kron((dynamics.flows / scale).T, factor[:, : terms.shape[1]])
        table = np.column_stack(
            [design[:, structure.allowed], (factor[:, terms.shape[1] :] / scale).T.ravel()]
        )
        return [_Regression(table, np.flatnonzero(structure.allowed), penalty, min(most, _MAX_TERMS), rows)]
    longest, regressions = max(1, min(most // equations, rows // 4, _MAX_TERMS)), []
    for row, state in enumerate(dynamics.learned):
        if state in structure.simulated_states:
            continue
        columns = np.flatnonzero(structure.allowed & (dynamics.row_of == row))
        table = np.column_stack([terms[:, dynamics.term_of[columns]], targets[:, state]])
        # An equation that names a rate is whole without a term.
        is_optional = dynamics.known[state] in dynamics.states
        regressions.append(_Regression(table, columns, penalty, longest, rows, is_optional))
    return regressions


def _companions(structure: ModelStructure, column: int) -> Mask:
    """The coefficients that may join a law in its first model. No other law with a constant may.

    With one signal, powers could stand in for any change of the law's constant, so they stay out too.
    """
    dynamics, has_constant = structure.dynamics, np.array(structure.parameters_in_terms.any(axis=0))
    is_law = np.array([term in structure.laws for term in dynamics.terms])
    if has_constant[dynamics.term_of[column]] and len(dynamics.outputs) == 1:
        return _is_linear(dynamics)
    return ~(is_law & has_constant)[dynamics.term_of]


def _is_linear(dynamics: Dynamics) -> Mask:
    """For each coefficient."""
    return np.array([degree(term, dynamics.variables) in (0, 1) for term in dynamics.terms])[dynamics.term_of]


def _best_trials(structure: ModelStructure, weak: _WeakForm, p: Array, laws: list[int], most: int) -> Array:
    """p with the trial value for each law's constant that gives the best sparse model with that law."""
    dynamics, count = structure.dynamics, structure.dynamics.coefficient_count
    best, result = np.full(len(structure.parameters), np.inf), p.copy()
    tried = [j for j, parameter in enumerate(structure.parameters) if parameter.trials]
    for moved in structure.trials(p):
        for each in _regressions(structure, weak, moved, most):
            powers = each.sparse(_SAMPLES_FOR_LAWS, ~np.isin(dynamics.term_of, laws))[0]
            for j in tried:
                own = structure.parameters_in_terms[j, dynamics.term_of] & np.isin(dynamics.term_of, laws)
                for column in each.columns[own[each.columns]]:
                    score = each.sparse(_SAMPLES_FOR_LAWS, _companions(structure, column), column)[0] - powers
                    if score < best[j]:
                        best[j], result[count + j] = score, moved[count + j]
    return result


def _fitted_parameters(structure: ModelStructure, weak: _WeakForm) -> Array:
    """Those of a user's equations, by nonlinear least squares on the weak form. That cannot diverge."""
    guess, count = structure.guess, structure.dynamics.coefficient_count
    sizes, size = structure.sizes(guess), np.linalg.norm(weak.states, axis=0) + 1e-300

    # The weak form has its dead times built in.
    own = len(sizes) - len(structure.dynamics.delay_columns)

    def at(phi: Array) -> Array:
        return structure.moved(guess, np.pad(phi * sizes[:own], (count, len(sizes) - own)))

    def residuals(phi: Array) -> Array:
        return np.append((weak.table(at(phi))[1] / size).ravel(), _PULL_TO_GUESS * phi)

    if not own:
        return guess
    with np.errstate(all="ignore"):
        # Each step is then of about one in φ.
        bounds = tuple(limit[:own] for limit in structure.limits(guess))
        found = least_squares(residuals, np.zeros(own), bounds=bounds, max_nfev=_MAX_EVALUATIONS)
    return at(found.x)
