"""The arguments of `fit_miqcp`, checked and turned into a program."""

from dataclasses import dataclass

import numpy as np

from ..core.checks import Array, Box, PerState, as_box, choice, count, point, positive
from ..core.data import Data, RunsLike, as_data, require_motion
from ..core.derivatives import DERIVATIVE_METHODS, differentiate
from ..core.library import Library, LibraryLike, as_library, polynomial, term_values
from ..core.names import NamesLike, make_states
from ..errors import InputError
from .basis import BasisFunctions, energy_library, make_basis
from .losses import AbsoluteLoss
from .program import OPTIMAL_GAP, Program
from .solvers import SOLVERS

# Beyond so many numbers in its arrays, or coefficients in f, the program outgrows a laptop's memory.
_MAX_ENTRIES, _MAX_COEFFICIENTS = 300_000_000, 2_000
# The default bounds let a term be this much larger than the rate that it explains, so that they seldom bind.
_HEADROOM = 100.0
# The default α₁, as a share of V's bound: small enough for a lopsided V, and far above the tolerances.
_GROWTH_SHARE = 0.01
# The default box reaches at least this share of the data's extent past the equilibrium on every side.
_BOX_MARGIN = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class ProgramTask:
    """A stated program, and how to solve it. `prepare` makes one."""

    basis: BasisFunctions
    program: Program
    data: Data
    libraries: tuple[Library, Library]
    solver: str
    gap: float
    node_limit: int | None
    notes: tuple[str, ...]

    def checked_box(self, box: PerState | None) -> Box:
        """The user's box, or the least one around the equilibrium that holds the samples."""
        centre, margin = np.array(self.basis.equilibrium), _BOX_MARGIN * self.basis.extent
        if box is None:
            ends = np.vstack([self.data.samples, centre - margin, centre + margin])
            box = np.column_stack([ends.min(axis=0), ends.max(axis=0)])
        bounds = as_box(box, self.basis.states)
        if not all(low <= value <= high for value, (low, high) in zip(centre, bounds, strict=True)):
            raise InputError(f"box must hold the equilibrium {self.basis.equilibrium}. Widen it.")
        return bounds


def prepare(
    x: Data | RunsLike,
    t: RunsLike | None = None,
    *,
    names: NamesLike = None,
    library: LibraryLike | None = None,
    lyapunov_library: LibraryLike | None = None,
    equilibrium: PerState | None = None,
    x_dot: RunsLike | None = None,
    derivatives: str = "differenced",
    max_terms: int | None = None,
    max_lyapunov_terms: int | None = None,
    term_penalty: float = 0.005,
    lyapunov_term_penalty: float = 0.005,
    coefficient_bound: float | None = None,
    lyapunov_bound: float = 1.0,
    min_growth: float | None = None,
    min_decay: float = 1e-5,
    solver: str = "auto",
    gap: float = OPTIMAL_GAP,
    node_limit: int | None = None,
) -> ProgramTask:
    """State the program of `fit_miqcp` without solving it.

    Parameters
    ----------
    x, t, x_dot : array_like
    names : list of str
    derivatives : str
        The data, as for `fit_miqcp`.
    library, lyapunov_library : Library or list of str
    equilibrium : array_like
    max_terms, max_lyapunov_terms : int
        The models to choose from, as for `fit_miqcp`.
    term_penalty, lyapunov_term_penalty, coefficient_bound, lyapunov_bound, min_growth, min_decay : float
        The program's constants, as for `fit_miqcp`.
    solver : str
    gap : float
    node_limit : int
        How each solve runs, as for `fit_miqcp`.

    Returns
    -------
    ProgramTask
        What `repair.rounds` and `repair.best_forms` take. Each has an example.
    """
    choice(derivatives, DERIVATIVE_METHODS, "derivatives")
    choice(solver, SOLVERS, "solver")
    if positive(gap, "gap", zero=True) >= 1:
        raise InputError(f"gap is a share of the objective and must be below 1, not {gap!r}. 1% is 0.01.")
    data = as_data(x, t, names, x_dot=x_dot)
    require_motion(data)
    states, samples = make_states(data.names), data.samples
    centre = np.zeros(len(states)) if equilibrium is None else point(equilibrium, states, "equilibrium")
    library = polynomial(3) if library is None else as_library(library)
    if lyapunov_library is None:
        lyapunov_library = energy_library(library, states, centre)
    libraries = library, as_library(lyapunov_library)
    basis = make_basis(states, samples, centre, *libraries, scaled=min_growth is None)
    _require_moderate(basis, len(samples))
    rates = data.x_dot or [differentiate(run, t, derivatives) for run, t in zip(data.x, data.t, strict=True)]
    loss = AbsoluteLoss(term_values(basis.terms, states, samples), np.concatenate(rates))
    at_equilibrium = basis.at_equilibrium(basis.terms)
    upper = _coefficient_bounds(loss, at_equilibrium, coefficient_bound)
    v_bound = positive(lyapunov_bound, "lyapunov_bound")
    program = Program(
        loss=loss,
        points=basis.at(samples),
        terms_at_equilibrium=at_equilibrium,
        lyapunov_terms_at_equilibrium=basis.at_equilibrium(basis.lyapunov_terms),
        lower=0.0 - upper,
        upper=upper,
        lyapunov_bound=v_bound,
        min_growth=_GROWTH_SHARE * v_bound if min_growth is None else positive(min_growth, "min_growth"),
        min_decay=positive(min_decay, "min_decay", zero=True),
        term_penalty=positive(term_penalty, "term_penalty", zero=True),
        lyapunov_term_penalty=positive(lyapunov_term_penalty, "lyapunov_term_penalty", zero=True),
        max_terms=_limit(max_terms, "max_terms"),
        max_lyapunov_terms=_limit(max_lyapunov_terms, "max_lyapunov_terms"),
    )
    notes = data.notes
    if equilibrium is None:
        notes += ("The equilibrium was taken to be the origin. Pass equilibrium= if it is elsewhere.",)
    return ProgramTask(
        basis, program, data, libraries, solver, float(gap), _limit(node_limit, "node_limit"), notes
    )


def _limit(value: int | None, what: str) -> int | None:
    return None if value is None else count(value, what)


def _coefficient_bounds(loss: AbsoluteLoss, at_equilibrium: Array, given: float | None) -> Array:
    """The largest size of each coefficient, `(states, terms)`."""
    bounds = np.zeros((loss.rates.shape[1], len(at_equilibrium)))
    if given is not None:
        bounds += positive(given, "coefficient_bound")
    else:
        sizes = np.abs(loss.design - at_equilibrium).mean(axis=0)
        moving = sizes > 0
        bounds[:, moving] = _HEADROOM * np.outer(np.abs(loss.rates).mean(axis=0), 1 / sizes[moving])
        # A constant may cancel all other terms at the equilibrium.
        constant = ~moving & (at_equilibrium != 0)
        bounds[:, constant] = np.outer(bounds @ np.abs(at_equilibrium), 1 / np.abs(at_equilibrium[constant]))
    # A term that is alone in not vanishing at the equilibrium has nothing to cancel it.
    if np.count_nonzero(at_equilibrium) == 1:
        bounds[:, at_equilibrium != 0] = 0
    return bounds


def _require_moderate(basis: BasisFunctions, samples: int) -> None:
    states, terms, lyapunov_terms = len(basis.states), len(basis.terms), len(basis.lyapunov_terms)
    if states * terms > _MAX_COEFFICIENTS:
        raise InputError(
            f"f has {states * terms:,} candidate coefficients, and fit_miqcp takes {_MAX_COEFFICIENTS:,}. "
            "Use a smaller library."
        )
    if samples * states * (terms + lyapunov_terms) > _MAX_ENTRIES:
        raise InputError(
            f"{samples:,} samples are too many for libraries of this size. Pass fewer samples, use smaller "
            "libraries, or use lyapsr.fit."
        )
