"""Repair a V that passes at the samples and fails between them, one round at a time.

`fit_miqcp(..., repair=...)` runs the same loop to its end. Each round solves Li and Mitrai's program, asks
the prover about V on a box, and adds constraints that rule out a V which failed. Remark 3 of their paper
names three ways: add the points at which V failed, forbid its set of terms, or forbid a neighbourhood of its
coefficients.

In a solution, c holds the coefficients of the vector field f, and v those of the Lyapunov function V. The
program asks for V ≥ α₁·r² and V̇ ≤ -α₂·V at its constraint points, with r the distance from the equilibrium,
α₁ = `min_growth` and α₂ = `min_decay`. The `basis` holds the terms of f and V: `basis.at` evaluates them at
points, and `basis.usable` drops the points at which that cannot be done. `basis.extent` is how far the
samples reach from the equilibrium.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import islice

import numpy as np

from .core.budget import Budget, Callback
from .core.checks import Array, Box, PerState, one_of, positive_number, whole_number
from .core.dynamics import support_of
from .core.expressions import to_text
from .errors import InfeasibleError, InputError, SolverError
from .miqcp.program import DEFAULT_EXCLUSION_RADIUS, Program
from .miqcp.task import BasisFunctions, ProgramTask, prepare
from .model import Model
from .model.from_miqcp import solved_model, verdict_on, with_verdict
from .proof.check.conditions import Status
from .report import Round

__all__ = ["best_forms", "prepare", "rounds"]

STRATEGIES = ("counterexamples", "cuts", "exclusion")

DEFAULT_MAX_ROUNDS = 20
"""A repair ends after this number of rounds, since nothing guarantees that it ever finds a provable V."""

DEFAULT_PROGRAM_SECONDS = 60.0
"""The time limit of a call that solves the program. A good model usually comes far sooner."""

# V must be positive at this number of random points of the box. Each is a constraint in all later rounds.
_POSITIVE_POINTS = 200
# Few random points lie near the equilibrium, so each is repeated at this share of its distance from it.
_INNER_POINT_SHARE = 0.25
# This number of counterexamples joins the prover's. Each may save a round, but more would lie close together.
_EXTRA_COUNTEREXAMPLES = 4
# They are sought among this number of random points of the box.
_SCANNED_POINTS = 2048
# Nearer to the equilibrium than this, floats cannot tell the terms apart, so no counterexample lies there.
_MIN_DISTANCE_IN_EXTENTS = 1e-4
# A V that only just passes at the new points would fail beside them, round after round. So there it
# must decay at this share of its median decay rate.
_DECAY_MARGIN_SHARE = 0.02


def rounds(
    task: ProgramTask,
    box: PerState | None = None,
    *,
    strategy: str = "counterexamples",
    radius: float = DEFAULT_EXCLUSION_RADIUS,
    max_rounds: int = DEFAULT_MAX_ROUNDS,
    time_limit: float | None = DEFAULT_PROGRAM_SECONDS,
    progress: Callback | None = None,
) -> Iterator[Model]:
    """Yield one model a round, until its V is proved on the box. Each is solved when it is asked for.

    Parameters
    ----------
    task : ProgramTask
        The program, from `prepare`.
    box : list of (float, float), optional
        One `(low, high)` per state. By default the data's extent.
    strategy : {"counterexamples", "cuts", "exclusion"}
        How a failed V is ruled out. "counterexamples" imposes the Lyapunov conditions where it failed,
        "cuts" forbids its set of terms, and "exclusion" forbids a neighbourhood of its coefficients.
    radius : float
        The radius of that neighbourhood: some term's share of V must change by this much.
    max_rounds : int
        The most rounds.
    time_limit : float or None
        Seconds for each round.
    progress : callable, optional
        A function that is called with a `Progress`, and stops the work by returning True.

    Returns
    -------
    iterator of Model
        Each has the history so far in `report.rounds`, and no `region`. Where a round leaves no model,
        the next raises `InfeasibleError`.

    References
    ----------
    Z. Li and I. Mitrai, "Learning interpretable and stable dynamical models via mixed-integer
    Lyapunov-constrained optimization", Remark 3.

    Examples
    --------
    >>> from lyapsr.repair import prepare, rounds
    >>> from lyapsr.systems import PENDULUM, generate
    >>> data = generate(PENDULUM, (-1.5, 2), [k / 20 for k in range(30)], derivatives="exact")
    >>> task = prepare(data, library=["x1", "x2", "sin(x1)"], min_growth=0.2)
    >>> [model.report.rounds[-1].verdict for model in rounds(task, [(-2, 2), (-2, 2)])]
    ['refuted', 'refuted', 'proved']
    """
    bounds = _checked_task(task).checked_box(box)
    one_of(strategy, STRATEGIES, "strategy")
    task = replace(task, program=replace(task.program, exclusion_radius=positive_number(radius, "radius")))
    models = _solve_in_rounds(task, bounds, strategy, lambda: Budget(time_limit, progress))
    return islice(models, whole_number(max_rounds, "max_rounds"))


def best_forms(
    task: ProgramTask,
    box: PerState | None = None,
    *,
    k: int = 5,
    time_limit: float | None = DEFAULT_PROGRAM_SECONDS,
    progress: Callback | None = None,
) -> tuple[Round, ...]:
    """The k best solutions whose V have distinct terms, best first, each with its verdict on the box.

    Parameters
    ----------
    task : ProgramTask
        The program, from `prepare`.
    box : list of (float, float), optional
        One `(low, high)` per state. By default the data's extent.
    k : int
        How many solutions.
    time_limit : float or None
        Seconds for them all.
    progress : callable, optional
        A function that is called with a `Progress`, and stops the work by returning True.

    Returns
    -------
    tuple of Round
        Fewer than k where there are no more, or where the work was stopped: only solves that reached
        their gap or their node limit count.

    Examples
    --------
    >>> from lyapsr.repair import best_forms, prepare
    >>> from lyapsr.systems import System, generate
    >>> data = generate(System(["-x1"], start=[1], step=0.1, samples=20), derivatives="exact")
    >>> task = prepare(data, library=["x1"], lyapunov_library=["x1**2"])
    >>> [(entry.V, entry.verdict) for entry in best_forms(task)]
    [('x1**2', 'proved')]
    """
    bounds = _checked_task(task).checked_box(box)
    found: tuple[Round, ...] = ()
    with Budget(time_limit, progress) as budget:
        models = _solve_in_rounds(task, bounds, "cuts", lambda: budget, stop_at_proof=False)
        try:
            for model in islice(models, whole_number(k, "k")):
                if model.report.status in ("time limit", "interrupted"):
                    break
                found = model.report.rounds
        except InfeasibleError:
            if not found:  # Otherwise there are just fewer than k solutions.
                raise
        except SolverError:
            if not (found and budget.spent):  # Otherwise the time ran out in a later round.
                raise
    return tuple(replace(entry, action="") for entry in found)


def repaired(task: ProgramTask, box: Box, strategy: str, max_rounds: int, budget: Budget) -> Model:
    """Run a whole repair for `fit_miqcp`, and return its last model.

    If the repair ends before V is proved, the model's report gets a warning that says why.
    """
    models = _solve_in_rounds(task, box, strategy, lambda: budget)
    model = next(models)
    while model.report.rounds[-1].verdict != Status.PROVED:
        try:
            if budget.spent:
                why = "it was interrupted" if budget.cancelled else "the time ran out (raise time_limit)"
            elif len(model.report.rounds) >= max_rounds:
                why = "the rounds ran out (raise max_rounds)"
            else:
                model = next(models)
                continue
        except InfeasibleError:
            why = "no model is left (allow V more terms, or shrink the box)"
        except SolverError as error:
            why = f"a round failed: {str(error).rstrip('.')}"
        doubt = f"The repair ended before V was proved on the box, because {why}."
        return replace(model, report=replace(model.report, warnings=(*model.report.warnings, doubt)))
    return model


def _solve_in_rounds(
    task: ProgramTask,
    box: Box,
    strategy: str,
    round_budget: Callable[[], AbstractContextManager[Budget]],
    *,
    stop_at_proof: bool = True,
) -> Iterator[Model]:
    """Counterexample-guided synthesis: solve, verify, rule out the solution, and solve again.

    It yields each round's model, with all rounds so far in its report. `round_budget` gives a round its time.
    Without `stop_at_proof`, a V that is proved is ruled out too, which lists the next best solutions.
    """
    basis, program = task.basis, task.program
    history: tuple[Round, ...] = ()
    while True:
        with round_budget() as budget:
            model, c, v = solved_model(task, program, budget, "decomposed", exactly=True)
            verdict = verdict_on(model, task, box, budget)
        finished = stop_at_proof and verdict.status == Status.PROVED
        action = ""
        if not finished:
            # After the first round, V must also be flat at the equilibrium, and for a repair positive all
            # over the box. Every provable V is, so this spares rounds.
            if not history:
                program = basis.flat_at_equilibrium(program)
                if stop_at_proof:
                    program = _positive_on(box, basis, program)
            program, action = _ruled_out(basis, program, c, v, strategy, verdict.counterexample, box)
        f, V = tuple(map(to_text, model.f)), to_text(model.V)
        objective = model.report.objective or 0.0
        history += (Round(f, V, objective, str(verdict.status), verdict.counterexample, action),)
        yield with_verdict(replace(model, report=replace(model.report, rounds=history)), verdict, box)
        if finished or budget.cancelled:
            return


def _checked_task(task: object) -> ProgramTask:
    """Return the task, or refuse what `prepare` did not make, such as the data themselves."""
    if not isinstance(task, ProgramTask):
        raise InputError(f"task must come from repair.prepare(x, t, ...), but is a {type(task).__name__}.")
    return task


def _positive_on(box: Box, basis: BasisFunctions, program: Program) -> Program:
    """Return the program with V required to be positive at points all over the box.

    That spares the rounds which would go to V that cannot be proved, whatever f is.
    """
    centre, ends = np.array(basis.equilibrium), np.array(box).T
    # These are where the axes through the equilibrium meet the faces of the box.
    on_axes = [np.where(np.eye(len(centre)), end, centre) for end in ends]
    offsets = np.vstack([*on_axes, _scattered_points(box)[:_POSITIVE_POINTS]]) - centre
    points = basis.at(basis.usable(centre + np.vstack([offsets, _INNER_POINT_SHARE * offsets])))
    rows = replace(program, points=points).growth_rows  # `rows @ v` is V/r² at these points.
    return replace(program, positive_rows=rows if len(rows) else None)


def _ruled_out(
    basis: BasisFunctions,
    program: Program,
    c: Array,
    v: Array,
    strategy: str,
    counterexample: tuple[float, ...] | None,
    box: Box,
) -> tuple[Program, str]:
    """Return a program that no longer allows this V, and a sentence that says what was done.

    `counterexample` is the point at which the prover saw V fail, if there is one. Where that gives no point
    to add, the strategy "counterexamples" falls back on "exclusion".
    """
    if strategy == "cuts":
        terms = ", ".join(to_text(basis.lyapunov_terms[k]) for k in support_of(v))
        cuts = (*program.cut_supports, support_of(v))
        return replace(program, cut_supports=cuts), f"Cut the form {{{terms}}}."
    if strategy == "counterexamples" and counterexample not in (None, basis.equilibrium):
        points = _spread_counterexamples(basis, program, c, v, np.array(counterexample), box)
        if len(points):
            margin = _DECAY_MARGIN_SHARE * float(np.median(program.decay_rates(c, v)))
            noun = "counterexample" if len(points) == 1 else "counterexamples"
            action = f"Added {len(points)} {noun} to the constraint points."
            return program.with_points(basis.at(points), margin), action
    opening = "Excluded" if strategy == "exclusion" else "There is no counterexample to add, so excluded"
    action = f"{opening} the coefficients within {program.exclusion_radius:g} of this V's."
    return replace(program, excluded=(*program.excluded, v)), action


def _spread_counterexamples(
    basis: BasisFunctions, program: Program, c: Array, v: Array, first: Array, box: Box
) -> Array:
    """Return the prover's counterexample `first`, and a few more that lie far from it and each other.

    The others are random points of the box at which V is negative or rises, chosen farthest first.
    """
    offset = first - basis.equilibrium
    # If it is too near the equilibrium, it moves outwards. The same ray fails a little further out too.
    factor = max(1.0, _MIN_DISTANCE_IN_EXTENTS / np.abs(offset / basis.extent).max())
    chosen = (basis.equilibrium + offset * factor)[None]
    points = basis.usable(_scattered_points(box))
    signs_only = replace(program, min_growth=0, min_decay=0)  # It asks just for V ≥ 0 and V̇ ≤ 0.
    failing = points[signs_only.violated_at(basis.at(points), c, v)]
    for _ in range(min(_EXTRA_COUNTEREXAMPLES, len(failing))):
        distances = np.linalg.norm((failing[:, None] - chosen) / np.ptp(box, axis=1), axis=2).min(axis=1)
        chosen = np.vstack([chosen, failing[distances.argmax()]])
    return basis.usable(chosen)


def _scattered_points(box: Box) -> Array:
    """Return points that are spread over the box at random, and are the same in every round."""
    low, high = np.array(box).T
    return np.random.default_rng(0).uniform(low, high, (_SCANNED_POINTS, len(box)))
