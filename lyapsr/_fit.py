"""`fit`: it checks its arguments, estimates a model from trajectories, and imposes and proves stability.

A `Specification` is what the user has said of the model. Its `equations` are those of a `System`, or None,
and its `bare_dynamics` are the states and outputs without any term of a library. A `Record` is the data as
they are fitted, and a `SearchTask` joins the two with a time budget. The search gives a `Shortlist` of fits.
An `Assessor` simulates a fit and proves its region, and a `Stabiliser` imposes the Lyapunov conditions where
that fails.

The order is the number of states for each measured signal. Hidden states are the signals' derivatives, such
as x_dot and x_ddot. A `ModelSet` is the candidate terms among which the search chooses at one order.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import sympy

from .core.budget import Budget, Callback, interruptible
from .core.checks import (
    Array,
    Box,
    PerState,
    as_box,
    as_point,
    by_name,
    entry_count,
    non_negative_number,
    one_of,
    whole_number,
)
from .core.data import HOLDS, Data, RunsLike, as_driven_data, require_motion
from .core.dynamics import Dynamics
from .core.exact_numbers import exact
from .core.expressions import to_text
from .core.library import Library, LibraryLike, as_library, term_values
from .core.names import NamesLike, make_states
from .core.parsing import parse
from .core.tolerances import MAX_QUOTED_CHARACTERS, NUMERICAL_FLOOR
from .errors import InputError, LyapSRWarning, SolverError
from .fitting.default_library import default_polynomial
from .fitting.estimation import NOISE_PAST_A_ROOT_IN_RANGES, POOR_FIT_IN_SCALES, systematic_error
from .fitting.experiment import recorded_input_ranges, require_excitation
from .fitting.free_response import is_pushed_periodically, settling
from .fitting.initial_state import released_from_rest
from .fitting.moves.order import model_set_of_order
from .fitting.preprocessing import make_record
from .fitting.prior import as_written, without_centre
from .fitting.reporting import diagnostics
from .fitting.search import compile_kernels
from .fitting.selection import Shortlist, require_explanation, select_model
from .fitting.specification import (
    FIT_TIME_LIMIT_IN_SECONDS,
    MAX_ORDER,
    GreyBox,
    SearchTask,
    Specification,
    Switch,
    companion_states,
)
from .fitting.stability.long_run import OperatingRange
from .fitting.stability.stabilise import Assessor, Stabiliser, not_stable
from .fitting.structure import ModelSet
from .model import Model
from .model.from_fit import make_model
from .systems import System, with_pinned_parameters

OrderLike = int | Literal["auto"] | None
DelayLike = float | str | Sequence[float | str] | Mapping[str, float | str]
StatedBounds = Mapping[Any, Mapping[Any, Sequence[float | None]]]
"""`coefficient_bounds` as a user gives it: by equation, and then by term."""

# The search gets this share of the time limit. The remainder is kept for stability and its proof.
_SEARCH_SHARE = 0.7
_DEFAULT_LYAPUNOV_LIBRARY = "quadratics, then longer forms as needed (the default)"
_BOUNDS_EXAMPLE = "{'T': {'Q': (0, None)}}"


def fit(
    x: Data | RunsLike,
    t: RunsLike | None = None,
    *,
    names: NamesLike = None,
    u: RunsLike | None = None,
    input_names: NamesLike = None,
    hold: str = "auto",
    delay: DelayLike = "auto",
    feedthrough: Switch | None = None,
    integrating: Switch = "auto",
    library: LibraryLike | None = None,
    coefficient_bounds: StatedBounds | None = None,
    lyapunov_library: LibraryLike | None = None,
    equilibrium: PerState | None = None,
    order: OrderLike = None,
    system: System | None = None,
    stable_on: PerState | None = None,
    find_release: bool = True,
    max_terms: int | None = None,
    max_lyapunov_terms: int | None = None,
    constrain: bool = True,
    solver: str = "auto",
    time_limit: float | None = FIT_TIME_LIMIT_IN_SECONDS,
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
        one_of(constrain, (True, False), "constrain")
        one_of(find_release, (True, False), "find_release")
        one_of(solver, ("auto", "gurobi", "scip"), "solver")
        if stable_on is not None and not constrain:
            raise InputError("stable_on needs the constraints. Leave out constrain=False.")
        data = as_driven_data(x, t, u, input_names)
        data, spec = _specify(data, names, order, library, system, equilibrium, max_terms, stable_on)
        # Only a free response has a release, and none is sought where the user has chosen its start.
        seeks_release = find_release and not (data.has_start or data.u)
        spec = replace(spec, delays=_checked_delays(data, hold, delay), find_release=seeks_release)
        spec = replace(
            spec,
            feedthrough=_checked_feedthrough(spec, feedthrough),
            integrating=_checked_integrating(spec, integrating),
        )
        max_terms_of_V = (
            None if max_lyapunov_terms is None else whole_number(max_lyapunov_terms, "max_lyapunov_terms")
        )
        terms_of_V = None
        if lyapunov_library is not None:
            bare = spec.bare_dynamics()
            terms_of_V = _checked_library(lyapunov_library, data, bare.states, bare.outputs)

        record = make_record(data, hold)
        with budget.paused():
            compile_kernels()
        if coefficient_bounds is not None:
            spec = _with_bounds(SearchTask(record, spec, budget), coefficient_bounds)
        task = SearchTask(record, spec, budget.part(_SEARCH_SHARE * budget.remaining))
        shortlist = _search_or_refuse(task, order, constrain)
        search_ran_out_of_time = task.budget.spent
        # From here on, the rest of the time is for stability and its proof.
        shortlist = shortlist.with_budget(budget)
        best, box = shortlist.best, None
        if stable_on is not None:
            box = _operating_range(stable_on, best.at_mean_input(), data, np.array(best.extent))
        assessor = Assessor(best, terms_of_V, max_terms_of_V, box, recorded_input_ranges(data), budget)
        # The program's own "auto" is Gurobi, with SCIP and a note to that effect where Gurobi cannot serve.
        stabiliser = Stabiliser(assessor, shortlist, "auto" if solver == "gurobi" else "scip")
        free = assessor.proved(assessor.simulated(best))
        chosen = stabiliser.impose(free) if constrain else free

        status = "converged"
        if budget.cancelled:
            status = "interrupted"
        elif search_ran_out_of_time or budget.spent:
            status = "time limit"
        has_own_names = names is not None or system is not None
        model = make_model(
            data, shortlist, assessor, free, chosen, status, may_shorten_names=not has_own_names
        )
        doubts = [
            *diagnostics.knowledge_warnings(shortlist, budget),
            *diagnostics.unclear_feedthrough_warnings(shortlist),
            *(diagnostics.missing_feedthrough_warnings(shortlist, budget) if feedthrough is None else ()),
            *model.report.warnings,
            *dict.fromkeys(stabiliser.solver_notes),
        ]
    for doubt in doubts:
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    library_text = _DEFAULT_LYAPUNOV_LIBRARY if terms_of_V is None else repr(terms_of_V)
    report = replace(model.report, warnings=tuple(doubts), lyapunov_library=library_text, time=budget.elapsed)
    return replace(model, report=report)


def _search_or_refuse(task: SearchTask, order: OrderLike, constrain: bool) -> Shortlist:
    """Return the search's best fit with its rivals, or raise an error that says why there is none."""
    record, spec = task.record, task.spec
    if spec.equilibrium is not None and spec.equations is None:
        # If the signals' whole motion is negligible beside this distance, the units must be wrong.
        last_values, half_ranges = record.smooth[-1], record.y_scale
        distances = np.abs(spec.equilibrium[: spec.signal_count] - last_values)
        if np.any(half_ranges < NUMERICAL_FLOOR * distances):
            raise InputError(
                f"equilibrium={spec.equilibrium.tolist()} is nowhere near the data. Check its units."
            )
    if (found := _best_shortlist(task, order)) is not None:
        best = found.best
        if spec.equations is None:
            require_explanation(best)
        # Process noise can absorb a periodic push, so the plant is judged by a simulation without it.
        if constrain and not record.is_driven and is_pushed_periodically(best.record):
            errors = systematic_error(best.candidate, best.likeliest, plant_only=True)
            if (errors / record.y_scale).max() > POOR_FIT_IN_SCALES:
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


def _best_shortlist(task: SearchTask, order: OrderLike) -> Shortlist | None:
    """Run the search, or with `integrating=True` one search for each signal, and return the best outcome.

    That argument does not say which signal integrates, so each is tried in that role, in its share of the
    time. The result is None if no model could be fitted.
    """
    spec, found = task.spec, []
    if spec.integrating is not True:
        return select_model(task, prefer_one_state=order is None)
    for signal in range(spec.signal_count):
        share = task.budget.part(task.budget.remaining / (spec.signal_count - signal))
        signal_task = SearchTask(task.record, replace(spec, integrator=signal), share)
        found.append(select_model(signal_task, prefer_one_state=order is None))
    return min(filter(None, found), key=lambda each: each.best_by_likelihood.score, default=None)


# The arguments that describe the model


def _specify(
    data: Data,
    names: NamesLike,
    order: OrderLike,
    library: LibraryLike | None,
    system: System | None,
    equilibrium: PerState | None,
    max_terms: int | None,
    stable_on: PerState | None,
) -> tuple[Data, Specification]:
    """Check these arguments of `fit`. Return the data under the signals' names, and the specification.

    An order that is left open may be implied by the other arguments, if they name or count hidden states.
    """
    one_of(order, (None, "auto", *range(1, MAX_ORDER + 1)), "order")
    signal_count, fixed_order = len(data.names), None if isinstance(order, str) else order
    all_names = tuple(state.name for state in make_states(data.names if names is None else names))
    if len(all_names) != signal_count:
        # Names for the derivatives say how many there are. `make_states` refuses any other count.
        implies_order = len(all_names) % signal_count == 0 and len(all_names) <= MAX_ORDER * signal_count
        fixed_order = fixed_order or (len(all_names) // signal_count if implies_order else 1)
        make_states(all_names, fixed_order * signal_count)
    labels = all_names[:signal_count] if data.labels == data.names else data.labels
    data = replace(data, names=all_names[:signal_count], labels=labels)
    require_motion(data)
    data = _with_inputs_of(system, data)
    require_excitation(data)
    inputs = tuple(map(sympy.Symbol, data.input_names))

    equations = None
    if system is None:
        if fixed_order is None:
            fixed_order = _implied_order(data.names, inputs, equilibrium, stable_on, library)
        states = companion_states(all_names, signal_count, fixed_order or 1, data.input_names)
        measured = make_states(data.names)
    else:
        if fixed_order is not None:
            raise InputError("system has its own states. Leave out order=, and name only the signals.")
        data, equations = _as_grey_box(data, system)
        states, measured = system.states, equations.dynamics.outputs
    if shared := sorted(set(data.input_names) & {state.name for state in states}):
        raise InputError(f"The name {shared[0]} is given to a state and to an input. Rename one.")

    if stable_on is not None:
        # A malformed box is refused now, and not after the search.
        _checked_box(stable_on, states, data)
    terms = None if library is None else _checked_library(library, data, (*states, *inputs), measured)
    if max_terms is not None:
        max_terms = whole_number(max_terms, "max_terms", minimum=signal_count if system is None else 1)
    at_rest = None
    if equilibrium is not None:
        # Values for the signals alone will do, since their derivatives are zero there.
        is_of_signals = system is None and entry_count(equilibrium) == signal_count
        at_rest = as_point(equilibrium, states[:signal_count] if is_of_signals else states, "equilibrium")
    return data, Specification(
        all_names, signal_count, fixed_order, terms, equations, at_rest, max_terms, inputs, data.labels
    )


def _implied_order(
    signal_names: tuple[str, ...],
    inputs: tuple[sympy.Symbol, ...],
    equilibrium: PerState | None,
    stable_on: PerState | None,
    library: LibraryLike | None,
) -> int | None:
    """Return the order that an equilibrium's length, a box's or a library's names call for, or None.

    A user who gives values for hidden states, or names them, then need not pass `order` as well.
    """
    signal_count = len(signal_names)
    for entries in (0 if equilibrium is None else entry_count(equilibrium), _count_ranges(stable_on)):
        if signal_count < entries <= MAX_ORDER * signal_count:
            return entries // signal_count
    if library is None:
        return None
    terms = as_library(library).terms
    return _order_needed(lambda order: terms((*companion_states(signal_names, signal_count, order), *inputs)))


def _order_needed(read: Callable[[int], object]) -> int | None:
    """Return the least order at which `read` raises no `InputError` for an unknown name.

    The result is None if order 1 will do, so that the data may still choose, and also if no order will.
    """
    for order in range(1, MAX_ORDER + 1):
        with suppress(InputError):
            read(order)
            return order if order > 1 else None
    return None


def _checked_delays(data: Data, hold: str, delay: DelayLike) -> Array:
    """Check `hold` and `delay`. Return one dead time for each input, with NaN where it is to be found."""
    one_of(hold, ("auto", *HOLDS), "hold")
    given = by_name(delay, data.input_names, "delay", data.input_labels)
    entries = np.atleast_1d(np.array(given, dtype=object)).tolist()
    if not data.u and (hold != "auto" or entries != ["auto"]):
        raise InputError("hold and delay describe inputs, but there are none. Pass their samples as u=.")
    if len(entries) not in (1, len(data.input_names)):
        raise InputError(f"delay must be 'auto', a time, or one for each of {', '.join(data.input_names)}.")
    delays = np.array([np.nan if d == "auto" else non_negative_number(d, "delay") for d in entries])
    if np.any(delays >= max(t[-1] - t[0] for t in data.t)):
        raise InputError(f"delay={delay!r} is longer than the record. Give it in the units of t.")
    delays = np.resize(delays, len(data.input_names))
    # Only an input that changes within a run can show its dead time. A guess would excuse the transient.
    for j in np.flatnonzero(np.isnan(delays)).tolist():
        if all(np.nanmin(run[:, j]) == np.nanmax(run[:, j]) for run in data.u or ()):
            delays[j] = 0.0
    return delays


def _checked_switch(value: Switch, what: str) -> Switch:
    """Check an argument that is True, False or "auto", and make NumPy's bool a plain one. `what` names it."""
    one_of(bool(value) if isinstance(value, np.bool_) else value, ("auto", True, False), what)
    return "auto" if isinstance(value, str) else bool(value)


def _checked_feedthrough(spec: Specification, feedthrough: Switch | None) -> Switch:
    """Check `feedthrough`. Left out it is False, so that the model's outputs follow from its states alone."""
    feedthrough = False if feedthrough is None else _checked_switch(feedthrough, "feedthrough")
    if feedthrough is True and not spec.inputs:
        raise InputError("feedthrough=True needs inputs, but there are none. Pass their samples as u=.")
    if feedthrough is True and spec.equations is not None and not spec.equations.dynamics.feedthrough_indices:
        raise InputError(
            "feedthrough=True does not change a system's outputs. Write the input into them with "
            "System(..., outputs=[...])."
        )
    return feedthrough


def _checked_integrating(spec: Specification, integrating: Switch) -> Switch:
    """Check `integrating`, which a user's own equations leave no room for."""
    integrating = _checked_switch(integrating, "integrating")
    if integrating != "auto" and spec.equations is not None:
        raise InputError("A system's own equations say whether it integrates. Leave out integrating=.")
    return integrating


def _checked_library(
    source: LibraryLike, data: Data, states: tuple[sympy.Symbol, ...], measured: tuple[sympy.Expr, ...]
) -> Library:
    """Return the library, once its terms can be read and are defined at every sample or within noise of it.

    `measured` has the expression behind each column of the data.
    """
    library, signal_indices = as_library(source), [k for k, output in enumerate(measured) if output in states]
    measured_states = [measured[k] for k in signal_indices]
    # A polynomial is defined everywhere, and a term in a hidden state has no samples to be checked at.
    risky = [
        term
        for term in library.terms(states)
        if not term.is_polynomial(*states) and term.free_symbols <= set(measured_states)
    ]
    if risky:
        samples = data.samples[:, signal_indices]
        samples = np.where(np.isnan(samples), np.nanmedian(samples, axis=0), samples)
        # Noise may carry the extreme samples just out of a term's domain, so those are moved inwards.
        slack = NOISE_PAST_A_ROOT_IN_RANGES * np.ptp(samples, axis=0)
        samples = samples.clip(samples.min(axis=0) + slack, samples.max(axis=0) - slack)
        # This raises `InputError` for a term that is not defined at some sample.
        term_values(risky, measured_states, samples)
    return library


def _operating_range(stable_on: PerState, model: Dynamics, data: Data, extent: Array) -> OperatingRange:
    """Return `stable_on` as a box in the model's states.

    Ranges of the signals alone stand for releases from rest, with the inputs at their mean. The box then
    spans the states of such releases, which are sought from `extent`, each fitted state's `(low, high)`.
    """
    box = OperatingRange(*np.transpose(_checked_box(stable_on, model.states, data)))
    if len(box.low) < len(model.states):
        starts = np.array([released_from_rest(model, y, extent) for y in box.starts])
        return OperatingRange(starts.min(axis=0), starts.max(axis=0))
    return box


def _checked_box(stable_on: PerState, states: tuple[sympy.Symbol, ...], data: Data) -> Box:
    """Check `stable_on`, which has one range for each state or else one for each signal."""
    is_of_signals = _count_ranges(stable_on) == len(data.names) < len(states)
    return as_box(stable_on, data.names if is_of_signals else states, "stable_on")


def _count_ranges(box: PerState | None) -> int:
    """Return the number of `(low, high)` pairs in a box, which shows whether it includes hidden states."""
    if box is None:
        return 0
    return len(box) if isinstance(box, Mapping) else entry_count(box) // 2


def _with_inputs_of(system: System | None, data: Data) -> Data:
    """Arrange the data's inputs as a system has them: by name if all names agree, or else by position."""
    if not isinstance(system, System):
        return data
    names = tuple(u.name for u in system.inputs)
    if len(names) != len(data.input_names):
        raise InputError(
            f"The system has {len(names)} inputs, and the data have {len(data.input_names)}. Name them with "
            "System(..., inputs=[...]), and pass a column for each as u=."
        )
    column_names = data.input_names if set(data.input_names) == set(names) else names
    permutation = [column_names.index(name) for name in names]
    labels = tuple(data.input_labels[j] for j in permutation)
    return replace(
        data, u=data.u and tuple(u[:, permutation] for u in data.u), input_names=names, input_labels=labels
    )


def _as_grey_box(data: Data, system: System) -> tuple[Data, GreyBox]:
    """Decide what a system's measured outputs are, and return its equations with their free parameters.

    Columns that bear the names of states are those states. Others are the system's outputs, in their order.
    A parameter whose bounds are equal is fixed at that value.
    """
    if not isinstance(system, System):
        raise InputError(f"system must be a lyapsr.systems.System, not {type(system).__name__}.")
    named = {state.name: state for state in system.states}
    outputs = system.outputs
    if set(data.names) <= set(named):
        named_states = tuple(named[name] for name in data.names)
        # x1, x2, … may be the default names, and then they say nothing against outputs that were given.
        if outputs == system.states or set(outputs) == set(named_states):
            outputs = named_states
    if len(outputs) != len(data.names):
        raise InputError(
            f"The data have {len(data.names)} signals, and the system has {len(outputs)} outputs. Say what "
            f"was measured with System(..., outputs=[...]), in terms of {', '.join(named)}."
        )
    free = {
        sympy.Symbol(name): (guess, *system.bounds[name])
        for name, guess in system.parameters.items()
        if system.bounds[name][0] < system.bounds[name][1]
    }
    f, outputs = (with_pinned_parameters(system, part) for part in (system.f, outputs))
    dynamics = Dynamics(system.states, f, inputs=system.inputs, parameters=tuple(free), outputs=outputs)
    if data.labels == data.names and set(outputs) <= set(system.states):
        data = replace(data, labels=tuple(map(str, outputs)))
    return data, GreyBox(dynamics, free, None if system.start is None else np.array(system.start))


# Bounds on coefficients


def _with_bounds(task: SearchTask, stated: StatedBounds) -> Specification:
    """Check `coefficient_bounds`, and return the task's specification with them.

    Derivatives that the bounds name fix the order, as those in a library do.
    """
    spec = task.spec
    if not isinstance(stated, Mapping) or not all(isinstance(each, Mapping) for each in stated.values()):
        raise InputError(
            f"coefficient_bounds must be a dict by equation and then by term, as {_BOUNDS_EXAMPLE}."
        )
    entries = [(str(x), text, ends) for x, terms in stated.items() for text, ends in terms.items()]
    if not entries:
        return spec
    if spec.equations is not None and spec.library is None:
        raise InputError(
            "coefficient_bounds is about a library's terms. Give a system's parameters their own bounds, "
            "as (guess, low, high)."
        )

    def read_names(order: int) -> None:
        """Raise `InputError` if a bound names a state that a model of this order does not have."""
        bare = task.spec.bare_dynamics(order)
        for name, text, _ in entries:
            parse(name.rstrip("'"), bare.states)
            parse(text, bare.variables)

    if spec.order is None and spec.equations is None:
        spec = replace(spec, order=_order_needed(read_names))
    available = _AvailableTerms(replace(task, spec=spec))
    bounds: dict[tuple[sympy.Symbol, sympy.Expr], tuple[float, float]] = {}
    for name, text, ends in entries:
        state, term = available.state(name), available.term(text)
        if (state, term) in bounds:
            raise InputError(f"coefficient_bounds names {to_text(term)} twice for {state}. Leave one out.")
        bounds[state, term] = _checked_ends(ends, f"The bounds on {to_text(term)} in the equation of {state}")
    required = {key: (low, high) for key, (low, high) in bounds.items() if not low <= 0 <= high}
    for (state, term), ends in required.items():
        available.require(state, term, ends)
    if spec.max_terms is not None and len(required) > spec.max_terms:
        raise InputError(
            f"coefficient_bounds requires {len(required)} terms. Raise max_terms to at least that."
        )
    return replace(spec, bounds=bounds)


def _checked_ends(given: Any, what: str) -> tuple[float, float]:
    """Check one bound, and return it as `(low, high)`, with infinity for an end that is None."""

    def is_end(end: Any) -> bool:
        return end is None or (isinstance(end, Real) and not np.isnan(float(end)))

    pair = given.tolist() if isinstance(given, np.ndarray) else given
    if not (isinstance(pair, list | tuple) and len(pair) == 2 and all(map(is_end, pair))):
        raise InputError(f"{what} are {given!r}. Give (low, high), with None for an end that is open.")
    low = -np.inf if pair[0] is None else float(pair[0])
    high = np.inf if pair[1] is None else float(pair[1])
    if low > high or low == np.inf or high == -np.inf:
        raise InputError(f"{what} are crossed: no number lies from {low:g} up to {high:g}. Give (low, high).")
    return low, high


class _AvailableTerms:
    """The equations and terms that a bound may name: those of the model sets that the search begins with."""

    def __init__(self, task: SearchTask) -> None:
        self.task, self.spec = task, task.spec
        self.bare_dynamics = task.spec.bare_dynamics()

    def state(self, name: str) -> sympy.Symbol:
        """Return the state whose equation this name stands for. It may be written as T or as T'."""
        states = {state.name: state for state in self.bare_dynamics.states}
        if (state := states.get(name.rstrip("'"))) is None:
            raise InputError(
                f"coefficient_bounds names the equation of {name[:MAX_QUOTED_CHARACTERS]!r}, but there are "
                f"only those of {', '.join(states)}. Name a state, and then a term, as in {_BOUNDS_EXAMPLE}."
            )
        return state

    def term(self, text: Any) -> sympy.Expr:
        """Read a term, and refuse it if the library does not have it."""
        model_sets = list(self._model_sets(self.spec))
        # A law is named as the summary's library names it, with its constants.
        constants = [
            symbol
            for model_set in model_sets
            if model_set.is_default
            for symbol in model_set.dynamics.parameters
        ]
        what = "In coefficient_bounds, the term"
        try:
            term = exact(parse(text, tuple(dict.fromkeys([*self.bare_dynamics.variables, *constants]))))
        except InputError:
            # Fail again without the constants, so that the message only offers names that the user knows.
            term = exact(parse(text, self.bare_dynamics.variables, what=what))
        if term not in set(self._terms(model_sets)):
            library = self.spec.library or model_sets[0].description
            raise InputError(
                f"{what} {to_text(term)} is not in the library, which is {library}. Name one of its terms, "
                "or pass a library that has this one."
            )
        return term

    def require(self, state: sympy.Symbol, term: sympy.Expr, ends: tuple[float, float]) -> None:
        """Refuse a bound that excludes zero, if the fit could not put its term into that equation."""
        # An equation such as x' = x_dot only defines a hidden state, and takes no terms.
        rate = self.bare_dynamics.known_part[self.bare_dynamics.states.index(state)]
        is_definition = rate in self.bare_dynamics.states
        model_sets = list(self._model_sets(replace(self.spec, bounds={(state, term): ends})))
        # A user's own equations take a library's terms wherever they are more than a definition.
        is_possible = any(each.is_possible for each in model_sets) if model_sets else not is_definition
        if not is_possible:
            remedy = f"Bound it in the equation of {rate}." if is_definition else "Pass a library with it."
            raise InputError(
                f"coefficient_bounds requires {to_text(term)} in the equation of {state}, where the fit "
                f"does not offer it. {remedy}"
            )

    def _model_sets(self, spec: Specification) -> Iterator[ModelSet]:
        """Yield the first model set, and that of order 2 if it has laws of its own, such as friction.

        A user's own equations yield none, since all of their terms come from the user's library.
        """
        task = replace(self.task, spec=spec)
        if spec.equations is None:
            yield model_set_of_order(task, task.record, spec.order or 1)
            if spec.order is None and spec.library is None and spec.signal_count == 1:
                yield model_set_of_order(task, task.record, 2)

    def _terms(self, model_sets: list[ModelSet]) -> Iterator[sympy.Expr]:
        """Yield each term that a bound may name, as a user would write it."""
        # Whether the default has a monomial depends on the record, which should not make its name an error.
        library = self.spec.library or default_polynomial(len(self.bare_dynamics.states))
        yield from map(exact, library.terms(self.bare_dynamics.variables))
        for model_set in model_sets:
            dynamics = model_set.dynamics
            for term in dynamics.terms:
                yield as_written(without_centre(term, dynamics) if model_set.is_default else term, dynamics)
