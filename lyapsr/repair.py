"""Repair a V that passes at the samples and fails between them, one round at a time.

`fit_miqcp(..., repair=...)` runs the same loop to its end.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from .core.budget import Callback
from .core.checks import choice, count, positive
from .errors import InfeasibleError, InputError, SolverError
from .miqcp.callbacks import guarded_budget
from .miqcp.rounds import STRATEGIES, checked_box, history
from .miqcp.task import Task, prepare
from .model import Model
from .report import Round

__all__ = ["best_forms", "prepare", "rounds"]


def rounds(
    task: Task,
    box: Any = None,
    *,
    strategy: str = "counterexamples",
    radius: float = 0.25,
    max_rounds: int = 20,
    time_limit: float | None = 60.0,
    progress: Callback | None = None,
) -> Iterator[Model]:
    """Yield one model a round, until its V is proved on the box. Each is solved when it is asked for.

    A model's `report.rounds` is the history so far. It has no `region`. Where a round leaves no model,
    the next raises `InfeasibleError`.

    Parameters
    ----------
    task
        The program, from `prepare`.
    box
        One `(low, high)` per state. By default the data's extent.
    strategy
        How a failed V is ruled out. "counterexamples" imposes the Lyapunov conditions where it failed,
        "cuts" forbids its set of terms, and "exclusion" forbids a neighbourhood of its coefficients.
    radius
        The size of that neighbourhood: some term's share of V must change by so much.
    max_rounds
        The most rounds.
    time_limit
        Seconds for each round.
    progress
        A function that is called with a `Progress`, and stops the work by returning True.
    """
    bounds = checked_box(_checked(task), box)
    choice(strategy, STRATEGIES, "strategy")
    task = replace(task, program=replace(task.program, exclusion_radius=positive(radius, "radius")))
    models = history(task, bounds, strategy, lambda: guarded_budget(time_limit, progress))
    return islice(models, count(max_rounds, "max_rounds"))


def best_forms(
    task: Task,
    box: Any = None,
    *,
    k: int = 5,
    time_limit: float | None = 60.0,
    progress: Callback | None = None,
) -> tuple[Round, ...]:
    """The k best solutions whose V have distinct terms, best first, each with its verdict on the box.

    Fewer return where there are no more, or where the work was stopped: the list holds only solves that
    reached their gap or their node limit.

    Parameters
    ----------
    task
        The program, from `prepare`.
    box
        One `(low, high)` per state. By default the data's extent.
    k
        How many forms.
    time_limit
        Seconds for them all.
    progress
        A function that is called with a `Progress`, and stops the work by returning True.
    """
    bounds = checked_box(_checked(task), box)
    found: tuple[Round, ...] = ()
    with guarded_budget(time_limit, progress) as budget:
        try:
            for model in islice(
                history(task, bounds, "cuts", lambda: budget, past_proof=True), count(k, "k")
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


def _checked(task: Any) -> Task:
    if not isinstance(task, Task):
        raise InputError(f"task must come from repair.prepare(x, t, ...), but is a {type(task).__name__}.")
    return task
