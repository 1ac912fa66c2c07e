"""The paper's method as one call."""

import warnings
from dataclasses import replace
from typing import Any

from ..core.budget import Callback, interruptible
from ..core.checks import choice, count
from ..errors import LyapSRWarning
from ..model import Model
from .callbacks import guarded_budget
from .outcome import solve_task, verdict_on, with_region, with_verdict
from .rounds import STRATEGIES, checked_box, repaired
from .statement import OPTIMAL_GAP
from .task import prepare

__all__ = ["fit_miqcp"]


def fit_miqcp(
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
    repair: str | None = None,
    box: Any = None,
    max_rounds: int = 20,
    prove: bool = True,
    time_limit: float | None = 60.0,
    progress: Callback | None = None,
) -> Model:
    """Learn f and V with Li and Mitrai's mixed-integer program, solved to global optimality.

    It minimises the mean absolute error of the derivatives plus a penalty for each term, while V must
    be positive and decrease at every sample. The penalties are in the units of the derivatives, and
    noise in `x` is differenced with it: for noisy or badly scaled data, `lyapsr.fit` is the better call.

    Parameters
    ----------
    x
        An array `(samples, states)`, a list of such runs, a DataFrame or a `Data`.
    t
        The time step, the sample times, or a list of these with one for each run.
    names
        The states' names; x1, x2, … by default.
    library
        The candidate terms of f, as written. By default `polynomial(3)`.
    lyapunov_library
        The candidate terms of V. Its monomials are in deviations from the equilibrium. By default
        `polynomial(2)` and the potentials of f's terms, such as cos x for sin x and x⁴ for x³.
    equilibrium
        Where f and V vanish; the origin by default.
    x_dot
        The derivatives, shaped like `x`. By default those of a `Data`, or else estimates.
    derivatives
        How to estimate them: "differenced" or "smoothed".
    max_terms, max_lyapunov_terms
        The most terms in all of f together, and in V. No limit by default.
    term_penalty, lyapunov_term_penalty
        The cost of each term of f (ω₁) and of V (ω₂).
    coefficient_bound
        The largest size of a coefficient of f. By default each term may be 100 times the size of
        the derivative that it explains. A coefficient that ends on its bound warns.
    lyapunov_bound
        The largest size of a coefficient of V.
    min_growth
        α₁: V is at least this times the squared distance from the equilibrium. By default a hundredth
        of `lyapunov_bound`, with wider-ranging states shrunk to the range of the narrowest.
    min_decay
        α₂: V̇ is at most minus this times V.
    solver
        "gurobi", "scip", or "auto", which takes Gurobi where its licence serves and SCIP otherwise.
    gap
        Stop when the objective is within this share of its lower bound. "Optimal" means within 1e-4.
    node_limit
        Stop after so many branch-and-bound nodes in all. Like `gap`, and unlike the clock, it repeats.
    repair
        What to do while V is not proved on `box`: "counterexamples", "cuts" or "exclusion".
        By default nothing, as in the paper. `report.rounds` holds the history.
    box
        One `(low, high)` per state, on which V is verified. A repair takes the data's extent by default.
    max_rounds
        The most solves in a repair.
    prove
        Whether to look for a proved region. Without it, `region` is None.
    time_limit
        Seconds, or None for no limit. Then, or on Ctrl-C, the best model so far returns with its gap.
    progress
        A function that is called with a `Progress`, and stops the work by returning True.

    Raises
    ------
    InfeasibleError
        No model meets the conditions within the limits.
    SolverError
        The chosen solver cannot run, or the search ended before it had any model.
    """
    choice(repair, (None, *STRATEGIES), "repair")
    count(max_rounds, "max_rounds")
    with guarded_budget(time_limit, progress) as budget:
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
        bounds = None if box is None and repair is None else checked_box(task, box)
        with interruptible(budget):
            if bounds is not None and repair is not None:
                model = repaired(task, bounds, repair, max_rounds, budget)
            else:
                model = solve_task(task, task.program, budget, exactly=bounds is not None)[0]
                if bounds is not None:
                    model = with_verdict(model, verdict_on(model, task, bounds, budget), bounds)
            if prove:
                model = with_region(model, task, budget)
    for doubt in model.report.warnings:
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    return replace(model, report=replace(model.report, time=budget.elapsed))
