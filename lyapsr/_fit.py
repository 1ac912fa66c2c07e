"""`fit`: it joins the estimation from trajectories to the Lyapunov constraints and the proof."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy

from ._fit_model import make_model
from ._stabilise import Stabiliser, not_stable
from .core.budget import Budget, Callback, interruptible
from .core.checks import Array, PerState, choice, count, point
from .core.data import Data, RunsLike, as_data, require_motion
from .core.library import Library, LibraryLike, as_library, term_values
from .core.names import NamesLike, make_states
from .errors import InputError, LyapSRWarning, SolverError
from .estimation.model_selection import require_fit, select
from .estimation.preprocessing import make_grid
from .estimation.steady_state import settling
from .model import Model

# Of the time limit. The remainder is kept for stability and its proof.
_SEARCH_SHARE = 0.7
# In the states' scales. An equilibrium so far from the data is a mistake of units.
_NOWHERE_NEAR = 1e6
_DEFAULT_LYAPUNOV_LIBRARY = "quadratics, then longer forms as needed (the default)"


def fit(
    x: Data | RunsLike,
    t: RunsLike | None = None,
    *,
    names: NamesLike = None,
    library: LibraryLike | None = None,
    lyapunov_library: LibraryLike | None = None,
    equilibrium: PerState | None = None,
    order: int = 1,
    max_terms: int | None = None,
    max_lyapunov_terms: int | None = None,
    constrain: bool = True,
    solver: str = "auto",
    time_limit: float | None = 120.0,
    progress: Callback | None = None,
) -> Model:
    """Learn short equations from trajectories, with a Lyapunov function and a proved region.

    Simulated trajectories are fitted to the measured ones, so noise is never differenced. The data
    choose the number of terms. The same input gives the same model, unless the time limit ends the work.

    Parameters
    ----------
    x : array_like, pandas.DataFrame, list of these, or Data
        An array `(samples, states)`, a 1-D array, a DataFrame, a list of such runs, or a `Data`.
        NaN marks a missing value.
    t : float, array_like, list of these, or str, optional
        The time step, the sample times, a list of these with one for each run, or a DataFrame's column.
    names : sequence of str, optional
        The states' names; x1, x2, … by default. With `order=2` the rates are named x1_dot, x2_dot, …
        unless their names follow those of the positions.
    library : Library or list of str, optional
        The candidate terms of f. By default polynomials, with the sine and cosine of each state whose
        range could be that of an angle. The summary names the library used.
    lyapunov_library : Library or list of str, optional
        The candidate terms of V, with monomials in deviations from the equilibrium. By default
        quadratics, and longer forms only where these cannot cover the data.
    equilibrium : array_like or dict, optional
        The state at which f must vanish. By default it is found from the data.
    order : {1, 2}, default 1
        2 if only positions were measured. Their rates then become states too.
    max_terms, max_lyapunov_terms : int, optional
        The most learned terms in all of f together, and the most terms in V. No limit by default.
    constrain : bool, default True
        Whether the Lyapunov conditions may change the model. With False, the best free model comes
        back even where it is unstable, with a warning in place of `NotStableError`.
    solver : {"auto", "scip", "gurobi"}, default "auto"
        "scip" or "gurobi", for the constrained program where that is needed. "auto" takes SCIP, so that
        the model does not depend on a licence.
    time_limit : float or None, default 120
        Seconds, or None for no limit. Then, or on Ctrl-C, the best model so far returns with a warning.
    progress : callable, optional
        A function that is called with a `Progress`, and stops the work by returning True.

    Returns
    -------
    Model
        The equations, V and the proved region. `Model.summary` says how far to trust them.

    Raises
    ------
    NotStableError
        The data contradict a single stable equilibrium.
    SolverError
        No model could be fitted at all.

    References
    ----------
    Z. Li and I. Mitrai, *Learning interpretable and stable dynamical models via mixed-integer
    Lyapunov-constrained optimization*, for the constraints. The fit is H. G. Bock's multiple shooting.

    Examples
    --------
    >>> import numpy as np
    >>> import lyapsr
    >>> t = np.linspace(0, 10, 100)
    >>> model = lyapsr.fit(20 + 60 * np.exp(-t / 4), t, names=["T"])
    >>> model.f
    (5.0 - 0.25*T,)
    >>> model.region.contains([80.0]).tolist()
    [True]
    """
    with Budget(time_limit, progress) as budget, interruptible(budget):
        choice(order, (1, 2), "order")
        choice(constrain, (True, False), "constrain")
        choice(solver, ("auto", "gurobi", "scip"), "solver")
        data, states = _data_and_states(x, t, names, order)
        given = None if equilibrium is None else _equilibrium(equilibrium, states, order)
        most = None if max_terms is None else count(max_terms, "max_terms", least=len(data.names))
        most_in_V = None if max_lyapunov_terms is None else count(max_lyapunov_terms, "max_lyapunov_terms")
        terms = None if library is None else _checked(library, data, states)
        terms_of_V = None if lyapunov_library is None else _checked(lyapunov_library, data, states)

        grid = make_grid(data, order)
        if given is not None and np.any(np.abs(given - grid.guess[-1]) > _NOWHERE_NEAR * grid.scale):
            raise InputError(f"equilibrium={equilibrium!r} is nowhere near the data. Check its units.")
        ending, share = settling(grid), budget.part(_SEARCH_SHARE * budget.remaining)
        selection = select(grid, ending, states, order, terms, given, most, share)
        if selection is None:
            if ending.objection and constrain:
                raise not_stable(f"{ending.objection}, and no model follows it")
            if share.spent:
                raise SolverError("The work was stopped before any model was fitted. Allow more time.")
            raise SolverError(
                "No model could be fitted to these data. Try another library, pass order=2 if only "
                "positions were measured, or sample fast motion more densely."
            )
        require_fit(selection.search)
        hurried, solver = share.spent, "scip" if solver == "auto" else solver

        stabiliser = Stabiliser(selection.search, ending, terms_of_V, most_in_V, solver, budget)
        free = stabiliser.assess(selection.search.best)
        chosen = stabiliser.impose(free) if constrain else free
        status = (
            "interrupted" if budget.cancelled else "time limit" if hurried or budget.spent else "converged"
        )
        model = make_model(data, selection, free, chosen, ending, status)
    for doubt in model.report.warnings:
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    named = _DEFAULT_LYAPUNOV_LIBRARY if terms_of_V is None else repr(terms_of_V)
    return replace(model, report=replace(model.report, lyapunov_library=named, time=budget.elapsed))


def _data_and_states(
    x: Data | RunsLike, t: RunsLike | None, names: NamesLike, order: int
) -> tuple[Data, tuple[sympy.Symbol, ...]]:
    data = as_data(x, t, missing=True)
    measured = len(data.names)
    given = [state.name for state in make_states(data.names if names is None else names)]
    if order == 2 and len(given) == measured:
        for name in given[:measured]:
            rate = f"{name}_dot"
            while rate in given:
                rate += "_"
            given.append(rate)
    states = make_states(given, order * measured)
    own = tuple(given[:measured])
    data = replace(data, names=own, labels=own if data.labels == data.names else data.labels)
    require_motion(data)
    return data, states


def _equilibrium(given: PerState, states: tuple[sympy.Symbol, ...], order: int) -> Array:
    """For order 2 the positions are enough: the rates are zero."""
    positions = states[: len(states) // order]
    if (len(given) if isinstance(given, Mapping) else np.size(np.array(given, dtype=object))) == len(
        positions
    ):
        return np.pad(point(given, positions, "equilibrium"), (0, len(states) - len(positions)))
    return point(given, states, "equilibrium")


def _checked(source: LibraryLike, data: Data, states: tuple[sympy.Symbol, ...]) -> Library:
    """A library whose terms can be read, and are defined at every sample."""
    library = as_library(source)
    measured = states[: len(data.names)]
    risky = [
        term
        for term in library.terms(states)
        if not term.is_polynomial(*states) and term.free_symbols <= set(measured)
    ]
    if risky:
        samples = data.samples
        term_values(risky, measured, np.where(np.isnan(samples), np.nanmedian(samples, axis=0), samples))
    return library
