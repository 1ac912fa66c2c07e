"""The method of Li and Mitrai's paper as one call.

It learns the vector field f of ẋ = f(x) together with a Lyapunov function V. `prepare` states the program,
`solved_model` or `repaired` solves it, and the prover then looks for a region of attraction.
"""

import warnings
from dataclasses import replace

from .core.budget import Budget, Callback, interruptible
from .core.checks import PerState, one_of, whole_number
from .core.data import Data, RunsLike
from .core.library import LibraryLike
from .core.names import NamesLike
from .errors import InputError, LyapSRWarning
from .miqcp.decomposition import SOLUTION_METHODS
from .miqcp.program import OPTIMAL_GAP
from .miqcp.task import DEFAULT_MIN_DECAY, DEFAULT_TERM_PENALTY, prepare
from .model import Model
from .model.from_miqcp import solved_model, verdict_on, with_region_if_provable, with_verdict
from .repair import DEFAULT_MAX_ROUNDS, DEFAULT_PROGRAM_SECONDS, STRATEGIES, repaired


def fit_miqcp(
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
    term_penalty: float = DEFAULT_TERM_PENALTY,
    lyapunov_term_penalty: float = DEFAULT_TERM_PENALTY,
    coefficient_bound: float | None = None,
    lyapunov_bound: float = 1.0,
    min_growth: float | None = None,
    min_decay: float = DEFAULT_MIN_DECAY,
    method: str = "decomposed",
    solver: str = "auto",
    gap: float = OPTIMAL_GAP,
    node_limit: int | None = None,
    repair: str | None = None,
    box: PerState | None = None,
    max_rounds: int = DEFAULT_MAX_ROUNDS,
    prove: bool = True,
    time_limit: float | None = DEFAULT_PROGRAM_SECONDS,
    progress: Callback | None = None,
) -> Model:
    """Learn f and V with Li and Mitrai's mixed-integer program, solved to global optimality.

    It minimises the mean absolute error of the derivatives plus a penalty for each term, while V must
    be positive and decrease at every sample. The penalties are in the units of the derivatives, and
    noise in `x` is differenced with it: for noisy or badly scaled data, `lyapsr.fit` is the better call.

    Parameters
    ----------
    x : array_like, list of array_like, DataFrame or Data
        One run `(samples, states)`, or several.
    t : float, array_like or list, optional
        The time step, the sample times, or a list of these with one for each run.
    names : list of str, optional
        The states' names; x1, x2, … by default.
    library : Library or list of str, optional
        The candidate terms of f, as written. By default `polynomial(3)`.
    lyapunov_library : Library or list of str, optional
        The candidate terms of V. Its monomials are in deviations from the equilibrium. By default
        `polynomial(2)` and the potentials of f's terms, such as cos x for sin x and x⁴ for x³.
    equilibrium : array_like, optional
        Where f and V vanish; the origin by default.
    x_dot : array_like or list of array_like, optional
        The derivatives, shaped like `x`. By default those of a `Data`, or else estimates.
    derivatives : {"differenced", "smoothed"}
        How to estimate them. Differences suit clean data, and smoothing suits noisy data.
    max_terms, max_lyapunov_terms : int, optional
        The most terms in all of f together, and in V. No limit by default.
    term_penalty, lyapunov_term_penalty : float
        The cost of each term of f (ω₁) and of V (ω₂).
    coefficient_bound : float, optional
        The largest magnitude of a coefficient of f. By default each term may be 100 times as large as
        the derivative that it explains. A coefficient that ends on its bound warns.
    lyapunov_bound : float
        The largest magnitude of a coefficient of V.
    min_growth : float, optional
        α₁: V is at least this times the squared distance from the equilibrium. By default a hundredth
        of `lyapunov_bound`, with wider-ranging states shrunk to the range of the narrowest.
    min_decay : float
        α₂: V̇ is at most minus this times V.
    method : {"decomposed", "direct"}
        "direct" hands the program to the solver in one piece, as the paper prints it. "decomposed"
        reaches the same optimum in parts, and far sooner. Only that one can `repair`.
    solver : {"auto", "gurobi", "scip"}
        "auto" takes Gurobi where its licence serves and SCIP otherwise.
    gap : float
        Stop when the objective is within this share of its lower bound. "Optimal" means within 1e-4.
    node_limit : int, optional
        Stop after this number of branch-and-bound nodes. Like `gap`, and unlike the clock, it repeats.
    repair : {"counterexamples", "cuts", "exclusion"}, optional
        What to do while V is not proved on `box`: impose the conditions where it failed, forbid its set of
        terms, or forbid coefficients near its own. By default nothing. `report.rounds` holds the history.
    box : list of (float, float), optional
        One `(low, high)` per state, on which V is verified. A repair takes the data's extent by default.
    max_rounds : int
        The most solves in a repair.
    prove : bool
        Whether to look for a proved region. Without it, `region` is None.
    time_limit : float or None
        Seconds, or None for no limit. Then, or on Ctrl-C, the best model so far returns with its gap.
    progress : callable, optional
        A function that is called with a `Progress`, and stops the work by returning True.

    Returns
    -------
    Model
        f, V and the proved region. `report.status` and `report.gap` say how the search ended.

    Raises
    ------
    InfeasibleError
        No model meets the conditions within the limits.
    SolverError
        The chosen solver cannot run, or the search ended before it had any model.

    References
    ----------
    Z. Li and I. Mitrai, "Learning interpretable and stable dynamical models via mixed-integer
    Lyapunov-constrained optimization".

    Examples
    --------
    >>> from lyapsr import fit_miqcp
    >>> from lyapsr.systems import PENDULUM, generate
    >>> model = fit_miqcp(generate(PENDULUM, derivatives="exact"), library=["x1", "x2", "sin(x1)"])
    >>> model.f, model.report.status
    ((x2, -x2 - sin(x1)), 'optimal')
    """
    one_of(repair, (None, *STRATEGIES), "repair")
    whole_number(max_rounds, "max_rounds")
    if one_of(method, SOLUTION_METHODS, "method") == "direct" and repair is not None:
        raise InputError("method='direct' is the paper's program alone. For a repair, leave method out.")
    with Budget(time_limit, progress) as budget:
        task = prepare(
            x,
            t,
            names=names,
            library=library,
            lyapunov_library=lyapunov_library,
            equilibrium=equilibrium,
            x_dot=x_dot,
            derivatives=derivatives,
            max_terms=max_terms,
            max_lyapunov_terms=max_lyapunov_terms,
            term_penalty=term_penalty,
            lyapunov_term_penalty=lyapunov_term_penalty,
            coefficient_bound=coefficient_bound,
            lyapunov_bound=lyapunov_bound,
            min_growth=min_growth,
            min_decay=min_decay,
            solver=solver,
            gap=gap,
            node_limit=node_limit,
        )
        bounds = None if box is None and repair is None else task.checked_box(box)
        with interruptible(budget):
            if bounds is not None and repair is not None:
                model = repaired(task, bounds, repair, max_rounds, budget)
            else:
                # A verdict on a box needs f and V to vanish exactly at the equilibrium.
                model, _, _ = solved_model(task, task.program, budget, method, exactly=bounds is not None)
                if bounds is not None:
                    model = with_verdict(model, verdict_on(model, task, bounds, budget), bounds)
            if prove:
                model = with_region_if_provable(model, task, budget, keep_verdict=bounds is not None)
    for message in model.report.warnings:
        warnings.warn(message, LyapSRWarning, stacklevel=2)
    return replace(model, report=replace(model.report, time=budget.elapsed))
