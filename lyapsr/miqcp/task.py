"""The arguments of `fit_miqcp`, checked and turned into a program."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import Array, choice, count, point, positive
from ..core.data import as_data, require_motion
from ..core.derivatives import METHODS, differentiate
from ..core.library import as_library, polynomial
from ..core.names import make_states
from ..errors import InputError
from .basis import Basis, energy_library, make_basis, make_program
from .solvers import SOLVERS
from .statement import OPTIMAL_GAP, Program

# The program's arrays hold about this many numbers at most.
_MAX_ENTRIES = 300_000_000
_MAX_COEFFICIENTS = 2_000


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    """A stated program, and how to solve it. `prepare` makes one."""

    basis: Basis
    program: Program
    samples: Array
    labels: tuple[str, ...]
    library: str
    lyapunov_library: str
    solver: str
    gap: float
    node_limit: int | None
    notes: tuple[str, ...]


def prepare(
    x: Any,
    t: Any = None,
    *,
    names: Any = None,
    library: Any = None,
    lyapunov_library: Any = None,
    equilibrium: Any = None,
    x_dot: Any = None,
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
) -> Task:
    """State the program of `fit_miqcp` without solving it.

    Parameters
    ----------
    x, t, names, x_dot, derivatives
        The data, as for `fit_miqcp`.
    library, lyapunov_library, equilibrium, max_terms, max_lyapunov_terms
        The models to choose from, as for `fit_miqcp`.
    term_penalty, lyapunov_term_penalty, coefficient_bound, lyapunov_bound, min_growth, min_decay
        The program's constants, as for `fit_miqcp`.
    solver, gap, node_limit
        How each solve runs, as for `fit_miqcp`.
    """
    choice(derivatives, METHODS, "derivatives")
    choice(solver, SOLVERS, "solver")
    if positive(gap, "gap", zero=True) >= 1:
        raise InputError(f"gap is a share of the objective and must be below 1, not {gap!r}. 1% is 0.01.")
    data = as_data(x, t, names, x_dot=x_dot)
    require_motion(data)
    states, samples = make_states(data.names), data.samples
    rest = np.zeros(len(states)) if equilibrium is None else point(equilibrium, states, "equilibrium")
    library = polynomial(3) if library is None else as_library(library)
    if lyapunov_library is None:
        lyapunov_library = energy_library(library, states, rest)
    lyapunov_library = as_library(lyapunov_library)
    basis = make_basis(states, samples, rest, library, lyapunov_library, scaled_sizes=min_growth is None)
    _require_moderate(basis, len(samples))
    rates = data.x_dot or [differentiate(run, t, derivatives) for run, t in zip(data.x, data.t, strict=True)]
    program = make_program(
        basis,
        samples,
        np.concatenate(rates),
        coefficient_bound=_optional(positive, coefficient_bound, "coefficient_bound"),
        lyapunov_bound=positive(lyapunov_bound, "lyapunov_bound"),
        min_growth=_optional(positive, min_growth, "min_growth"),
        min_decay=positive(min_decay, "min_decay", zero=True),
        term_penalty=positive(term_penalty, "term_penalty", zero=True),
        lyapunov_term_penalty=positive(lyapunov_term_penalty, "lyapunov_term_penalty", zero=True),
        max_terms=_optional(count, max_terms, "max_terms"),
        max_lyapunov_terms=_optional(count, max_lyapunov_terms, "max_lyapunov_terms"),
    )
    notes = data.notes
    if equilibrium is None:
        notes += ("The equilibrium was taken to be the origin. Pass equilibrium= if it is elsewhere.",)
    return Task(
        basis,
        program,
        samples,
        data.labels,
        repr(library),
        repr(lyapunov_library),
        solver,
        float(gap),
        _optional(count, node_limit, "node_limit"),
        notes,
    )


def _optional(check: Any, value: Any, what: str) -> Any:
    return None if value is None else check(value, what)


def _require_moderate(basis: Basis, samples: int) -> None:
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
