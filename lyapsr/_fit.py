"""`fit`: it joins the estimation from trajectories to the Lyapunov constraints and the proof.

A `Specification` is what the user has said of the model. Its `equations` are those of a `System`, or None. A
`Record` is the data as they are fitted, and a `Task` joins the two with a time budget. The search gives a
`Shortlist` of fits. An `Assessor` simulates a fit and proves its region, and a `Stabiliser` imposes the
Lyapunov conditions where that fails.
"""

import warnings
from dataclasses import replace

import numpy as np

from ._fit_arguments import (
    Delay,
    Order,
    StatedBounds,
    checked_delays,
    checked_feedthrough,
    checked_integrating,
    checked_library,
    operating_range,
    specify,
    with_bounds,
)
from .core.budget import Budget, Callback, interruptible
from .core.checks import PerState, choice, count
from .core.data import Data, RunsLike, as_driven_data
from .core.library import LibraryLike
from .core.names import NamesLike
from .errors import InputError, LyapSRWarning, SolverError
from .fitting.compilation import compile_kernels
from .fitting.estimation import POOR_FIT, systematic_error
from .fitting.preprocessing import input_ranges, make_record
from .fitting.reporting import contradictions
from .fitting.selection import Shortlist, require_explanation, shortlist
from .fitting.settling import is_pushed_periodically, settling
from .fitting.specification import Switch, Task
from .fitting.stability.assess import Assessor
from .fitting.stability.stabilise import Stabiliser, not_stable
from .model import Model
from .model.from_fit import make_model
from .systems import System

# The search gets this share of the time limit. The remainder is kept for stability and its proof.
_SEARCH_SHARE = 0.7
# An equilibrium that lies this far from the data is a mistake of units. A scale is half of a signal's range.
_NOWHERE_NEAR_IN_SCALES = 1e6
_DEFAULT_LYAPUNOV_LIBRARY = "quadratics, then longer forms as needed (the default)"


def fit(
    x: Data | RunsLike,
    t: RunsLike | None = None,
    *,
    names: NamesLike = None,
    u: RunsLike | None = None,
    input_names: NamesLike = None,
    hold: str = "auto",
    delay: Delay = "auto",
    feedthrough: Switch | None = None,
    integrating: Switch = "auto",
    library: LibraryLike | None = None,
    coefficient_bounds: StatedBounds | None = None,
    lyapunov_library: LibraryLike | None = None,
    equilibrium: PerState | None = None,
    order: Order = None,
    system: System | None = None,
    stable_on: PerState | None = None,
    find_release: bool = True,
    max_terms: int | None = None,
    max_lyapunov_terms: int | None = None,
    constrain: bool = True,
    solver: str = "auto",
    time_limit: float | None = 120.0,
    progress: Callback | None = None,
) -> Model:
    """Learn short equations from trajectories, with a Lyapunov function and a proved region.

    Simulated trajectories are fitted to the measured ones, so noise is never differenced. The data
    choose the terms, and also the disturbances, such as a drift, a hum, a load or outliers. The
    same input gives the same model, unless the time limit ends the work.

    Parameters
    ----------
    x : array_like, pandas.DataFrame, list of these, or Data
        An array `(samples, states)`, a 1-D array, a DataFrame, a list of such runs, or a `Data`.
        NaN marks a missing value.
    t : float, array_like, list of these, or str, optional
        The time step, the sample times, a list of these with one for each run, or a DataFrame's column.
    names : sequence of str, optional
        The signals' names; x1, x2, … by default. Their rates are named x1_dot, x1_ddot, … unless names
        for them follow.
    u : array_like, pandas.DataFrame, list of these, or str, optional
        The inputs at the same times, shaped like `x`; or the names of a DataFrame's columns.
    input_names : sequence of str, optional
        By default a DataFrame's or a `System`'s, or else u, or u1, u2, …
    hold : {"auto", "step", "linear", "smooth"}, default "auto"
        How the inputs behave between samples: held, on a line, or on a cubic spline.
    delay : float, sequence or dict, default "auto"
        The dead time of all inputs, or of each, in units of time. "auto" finds it.
    feedthrough : {"auto", True, False}, optional
        Whether an output may hold an input, as a cell's voltage jumps with its current. "auto" lets the data
        choose. Left out, it is False, and a warning says where it would fit decisively better.
    integrating : {"auto", True, False}, default "auto"
        True if nothing pulls a signal back, as for a level or a position. False if the plant settles.
    library : Library or list of str, optional
        The candidate terms of f. By default polynomials, and the laws that each signal could obey, such
        as friction, drag, outflow, saturation and sines. The summary names the library used.
        Terms can be subtracted, as in ``polynomial(3) - ["Q**3"]``.
    coefficient_bounds : dict, optional
        A `(low, high)` by equation and then by term, such as ``{"T": {"Q": (0, None)}}``. None is an open
        end. `(0, 0)` forbids the term there, and a range without zero requires it. A warning says where
        the data contradict these bounds, `integrating` or a subtraction.
    lyapunov_library : Library or list of str, optional
        The candidate terms of V, with monomials in deviations from the equilibrium. By default
        quadratics, and longer forms only where these cannot cover the data.
    equilibrium : array_like or dict, optional
        The state at which f must vanish. By default it is found from the data. Where runs end in different
        basins, it says which is wanted.
    order : {"auto", 1, 2, 3, 4}, optional
        The states for each measured signal, such as 2 for a position and its rate. "auto" lets the data
        choose. Left out, it is 1 wherever that can follow a record without inputs, and else chosen.
    system : System, optional
        Equations that you know, whose parameters are then estimated. With `library`, terms that they lack
        are found too.
    stable_on : array_like or dict, optional
        A `(low, high)` for each state, or for each signal and releases from rest. The model is chosen so
        that the proved region holds this box. A warning says how much, if that is not all.
    find_release : bool, default True
        Whether to leave out a wait, hold or push before the free motion. `report.fitted` has the times
        that were used. Data that were read with `start` are always fitted from there.
    max_terms, max_lyapunov_terms : int, optional
        The most learned terms in all of f together, and the most terms in V. No limit by default.
    constrain : bool, default True
        Whether the Lyapunov conditions may change the model. With False, the best free model comes
        back even where it is unstable, with a warning in place of `NotStableError`. With True, the printed
        model says so wherever stability has decided among models that fit equally well.
    solver : {"auto", "scip", "gurobi"}, default "auto"
        "scip" or "gurobi", for the constrained program where that is needed. "auto" takes SCIP, so that
        the model does not depend on a licence. Where Gurobi cannot serve, SCIP does, with a warning.
    time_limit : float or None, default 120
        Seconds, or None for no limit. Then, or on Ctrl-C, the best model so far returns with a warning.
        The first fit after an installation also compiles, which does not count.
    progress : callable, optional
        A function that is called with a `Progress`, and stops the work by returning True.

    Returns
    -------
    Model
        The equations, V and the proved region. `Model.summary` says how far to trust them.

    Raises
    ------
    NotStableError
        The data contradict a single stable equilibrium, or `stable_on`.
    SolverError
        No model could be fitted at all.

    References
    ----------
    Z. Li and I. Mitrai, *Learning interpretable and stable dynamical models via mixed-integer
    Lyapunov-constrained optimization*, for the constraints. The fit is the prediction-error method
    of L. Ljung's *System Identification*.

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
        choice(constrain, (True, False), "constrain")
        choice(find_release, (True, False), "find_release")
        choice(solver, ("auto", "gurobi", "scip"), "solver")
        if stable_on is not None and not constrain:
            raise InputError("stable_on needs the constraints. Leave out constrain=False.")
        data = as_driven_data(x, t, u, input_names)
        data, spec = specify(data, names, order, library, system, equilibrium, max_terms, stable_on)
        may_wait = find_release and not (data.has_start or data.u)
        spec = replace(spec, delays=checked_delays(data, hold, delay), find_release=may_wait)
        spec = replace(
            spec,
            feedthrough=checked_feedthrough(spec, feedthrough),
            integrating=checked_integrating(spec, integrating),
        )
        most_in_V = None if max_lyapunov_terms is None else count(max_lyapunov_terms, "max_lyapunov_terms")
        terms_of_V = None
        if lyapunov_library is not None:
            frame = spec.frame()
            terms_of_V = checked_library(lyapunov_library, data, frame.states, frame.outputs)

        record = make_record(data, hold)
        with budget.paused():
            compile_kernels()
        if coefficient_bounds is not None:
            spec = with_bounds(Task(record, spec, budget), coefficient_bounds)
        task = Task(record, spec, budget.part(_SEARCH_SHARE * budget.remaining))
        found = _searched(task, order, constrain)
        search_ran_out_of_time = task.budget.spent
        # From here on, the rest of the time is for stability and its proof.
        found = found.with_budget(budget)
        best, box = found.best, None
        if stable_on is not None:
            extent = np.array(best.extent)
            box = operating_range(stable_on, best.dynamics.fixed(best.p, best.record.u_mean), data, extent)
        assessor = Assessor(best, terms_of_V, most_in_V, box, input_ranges(data), budget)
        # The program's own "auto" is Gurobi, with SCIP and a note to that effect where Gurobi cannot serve.
        stabiliser = Stabiliser(assessor, found, "auto" if solver == "gurobi" else "scip")
        free = assessor.proved(assessor.simulated(best))
        chosen = stabiliser.impose(free) if constrain else free

        status = "converged"
        if budget.cancelled:
            status = "interrupted"
        elif search_ran_out_of_time or budget.spent:
            status = "time limit"
        has_own_names = names is not None or system is not None
        model = make_model(data, found, assessor, free, chosen, status, may_shorten_names=not has_own_names)
        doubts = [
            *contradictions.knowledge_warnings(found, budget),
            *contradictions.unclear_feedthrough_warnings(found),
            *(contradictions.missing_feedthrough_warnings(found, budget) if feedthrough is None else ()),
            *model.report.warnings,
            *dict.fromkeys(stabiliser.solver_notes),
        ]
    for doubt in doubts:
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    named = _DEFAULT_LYAPUNOV_LIBRARY if terms_of_V is None else repr(terms_of_V)
    report = replace(model.report, warnings=tuple(doubts), lyapunov_library=named, time=budget.elapsed)
    return replace(model, report=report)


def _shortlist(task: Task, order: Order) -> Shortlist | None:
    """Run the search. `integrating=True` does not say which signal integrates, so each then has its own."""
    spec, found = task.spec, []
    if spec.integrating is not True:
        return shortlist(task, prefer_one_state=order is None)
    for signal in range(spec.signals):
        share = task.budget.part(task.budget.remaining / (spec.signals - signal))
        own = Task(task.record, replace(spec, integrator=signal), share)
        found.append(shortlist(own, prefer_one_state=order is None))
    return min(filter(None, found), key=lambda each: each.leader.score, default=None)


def _searched(task: Task, order: Order, constrain: bool) -> Shortlist:
    """The best fit and its rivals, or an error that says why there is none."""
    record, spec = task.record, task.spec
    if spec.equilibrium is not None and spec.equations is None:
        # `record.smooth[-1]` is the last sample with less noise, and `y_scale` is half of each signal's
        # range.
        distances = np.abs(spec.equilibrium[: spec.signals] - record.smooth[-1]) / record.y_scale
        if distances.max() > _NOWHERE_NEAR_IN_SCALES:
            raise InputError(
                f"equilibrium={spec.equilibrium.tolist()} is nowhere near the data. Check its units."
            )
    if (found := _shortlist(task, order)) is not None:
        best = found.best
        if spec.equations is None:
            require_explanation(best)
        # Process noise would hide the pushes.
        if constrain and not record.is_driven and is_pushed_periodically(best.record):
            errors = systematic_error(best.fit, best.likeliest, plant_only=True)
            if (errors / record.y_scale).max() > POOR_FIT:
                raise not_stable("the record seems to hold several pushes, and no model follows them")
        return found
    # No model was found. An objection says how the record itself fails to settle, which is the likely cause.
    if (objection := settling(record).objection) and constrain:
        raise not_stable(f"{objection}, and no model follows it")
    if task.budget.spent:
        raise SolverError("The work was stopped before any model was fitted. Allow more time.")
    if spec.equations is not None:
        raise SolverError(
            "The system's equations could not be fitted from their guesses. Give nearer guesses or bounds "
            "for the parameters, and a start for the states that were not measured."
        )
    if spec.bounds or spec.integrating != "auto":
        raise SolverError(
            "No model could be fitted that obeys what you stated. Loosen coefficient_bounds, or leave out "
            "integrating=."
        )
    raise SolverError(
        "No model could be fitted to these data. Offer other terms with library=, pass order='auto' if "
        "some states were not measured, or sample fast motion more densely."
    )
