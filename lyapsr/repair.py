"""Repair a V that passes at the samples and fails between them, one round at a time.

`fit_miqcp(..., repair=...)` runs the same loop to its end.

The program is Li and Mitrai's. In its solution, c holds the coefficients of f, and v those of V.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import islice

from .core.budget import Budget, Callback
from .core.checks import Box, PerState, one_of, positive_number, whole_number
from .core.expressions import to_text
from .errors import InfeasibleError, InputError, SolverError
from .miqcp.task import STRATEGIES, ProgramTask, positive_on, prepare, ruled_out
from .model import Model
from .model.from_miqcp import solved_model, verdict_on, with_verdict
from .proof.check.conditions import Status
from .report import Round

__all__ = ["best_forms", "prepare", "rounds"]


def rounds(
    task: ProgramTask,
    box: PerState | None = None,
    *,
    strategy: str = "counterexamples",
    radius: float = 0.25,
    max_rounds: int = 20,
    time_limit: float | None = 60.0,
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
        The size of that neighbourhood: some term's share of V must change by this much.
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
    models = _history(task, bounds, strategy, lambda: Budget(time_limit, progress))
    return islice(models, whole_number(max_rounds, "max_rounds"))


def best_forms(
    task: ProgramTask,
    box: PerState | None = None,
    *,
    k: int = 5,
    time_limit: float | None = 60.0,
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
        try:
            for model in islice(
                _history(task, bounds, "cuts", lambda: budget, past_proof=True), whole_number(k, "k")
            ):
                if model.report.status in ("time limit", "interrupted"):
                    break
                found = model.report.rounds
        except InfeasibleError:
            if not found:
                raise
        except SolverError:
            if not (found and budget.spent):
                raise
    return tuple(replace(entry, action="") for entry in found)


def repaired(task: ProgramTask, box: Box, strategy: str, max_rounds: int, budget: Budget) -> Model:
    """For `fit_miqcp`: the last model of the history, with a warning if it is not proved."""
    models = _history(task, box, strategy, lambda: budget)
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


def _history(
    task: ProgramTask,
    box: Box,
    strategy: str,
    budget: Callable[[], AbstractContextManager[Budget]],
    past_proof: bool = False,
) -> Iterator[Model]:
    """Counterexample-guided synthesis: solve, verify, rule out the solution, and solve again.

    Each round asks `budget` for its time. With `past_proof`, a V that is proved is ruled out too.
    """
    basis, program = task.basis, task.program
    history: tuple[Round, ...] = ()
    while True:
        with budget() as allowed:
            model, c, v = solved_model(task, program, allowed, "decomposed", exactly=True)
            verdict = verdict_on(model, task, box, allowed)
        finished, action = verdict.status == Status.PROVED and not past_proof, ""
        if not finished:
            # After the first round, V must also be flat at the equilibrium, and for a repair positive all
            # over the box. Every provable V is, so this spares rounds.
            if not history:
                program = basis.flat_at_equilibrium(program)
                program = program if past_proof else positive_on(box, basis, program)
            program, action = ruled_out(basis, program, c, v, strategy, verdict.counterexample, box)
        f, V, objective = tuple(map(to_text, model.f)), to_text(model.V), model.report.objective or 0.0
        history += (Round(f, V, objective, str(verdict.status), verdict.counterexample, action),)
        yield with_verdict(replace(model, report=replace(model.report, rounds=history)), verdict, box)
        if finished or allowed.cancelled:
            return


def _checked_task(task: object) -> ProgramTask:
    """Return the task, or refuse what `prepare` did not make, such as the data themselves."""
    if not isinstance(task, ProgramTask):
        raise InputError(f"task must come from repair.prepare(x, t, ...), but is a {type(task).__name__}.")
    return task
