"""Run independent fits through joblib, keeping every result as soon as it arrives."""

import math
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import dataclass, replace

import joblib

from ..core.budget import Budget
from ..core.data import Data
from ..errors import InfeasibleError, InputError, LyapSRError, LyapSRWarning, NotStableError
from ..model import Model
from .cache import Cache, is_cacheable

Method = Callable[[Data], Model]
Task = tuple[Method, Data]


@dataclass(frozen=True)
class Answer:
    """How one fit ended."""

    outcome: str
    model: Model | None = None
    message: str = ""
    cached: bool = False


def run(tasks: Sequence[Task], cache: Cache, n_jobs: int, budget: Budget, *, bar: bool) -> list[Answer]:
    """One answer per task. Equal tasks are solved once, and what is stopped early is "not run"."""
    from tqdm.auto import tqdm

    if not isinstance(n_jobs, int) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}.")
    # A method that cannot be cached is known by its identity, which holds for this call alone.
    keys = [joblib.hash((method if is_cacheable(method) else id(method), data)) for method, data in tasks]
    distinct = dict(zip(keys, tasks, strict=True))
    stored = {name: cache.get(name) for name, (method, _) in distinct.items() if is_cacheable(method)}
    answers = {
        name: replace(found, cached=True) for name, found in stored.items() if isinstance(found, Answer)
    }
    waiting = {name: task for name, task in distinct.items() if name not in answers}
    # None shows the bar in Jupyter and on a terminal, and keeps it out of logs.
    hidden = None if bar and not os.environ.get("TQDM_DISABLE") else True
    with (
        tqdm(total=len(distinct), initial=len(answers), unit="fit", leave=False, disable=hidden) as meter,
        warnings.catch_warnings(),
        closing(_solve_all(waiting, n_jobs, budget)) as arrivals,  # type: ignore[type-var]
    ):
        # joblib warns of the tasks that are left when a study stops early.
        warnings.filterwarnings("ignore", category=UserWarning, module="joblib.parallel")
        try:
            while not budget.tell(f"{len(answers)} of {len(distinct)} fits done"):
                name, answer = next(arrivals)
                if name in stored and answer.model and answer.model.report.status == "interrupted":
                    break  # The fit took the Ctrl-C that was meant for the study, and is unfinished.
                answers[name] = answer
                # A failure may be the machine's fault, so the next run tries again.
                if name in stored and answer.outcome != "failed":
                    cache.put(name, answer)
                meter.update()
        except (StopIteration, KeyboardInterrupt, TimeoutError, multiprocessing.TimeoutError):
            pass
    if len(answers) < len(distinct):
        message = f"The study stopped after {len(answers)} of {len(distinct)} fits. The rest are 'not run'."
        warnings.warn(message, LyapSRWarning, stacklevel=3)
    return [answers.get(name, Answer("not run")) for name in keys]


def _solve_all(waiting: dict[str, Task], n_jobs: int, budget: Budget) -> Iterator[tuple[str, Answer]]:
    def solve(names: list[str]) -> Iterator[tuple[str, Answer]]:
        pool = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        arrivals = pool(joblib.delayed(_solve_one)(name, *waiting[name]) for name in names)
        for _ in names:
            # joblib's timeout holds for each wait, and the budget for them all.
            pool.timeout = budget.remaining if math.isfinite(budget.remaining) else None
            yield next(arrivals)
        # Left unfinished, the generator would kill the warm workers.
        yield from arrivals

    left = list(waiting)
    while left:
        try:
            for name, answer in solve(list(left)):
                left.remove(name)
                yield name, answer
        except BrokenExecutor:
            # A solver that crashes takes its whole pool along. Only alone does a fit show it was the one.
            suspect = left.pop(0)
            try:
                yield from solve([suspect])
            except BrokenExecutor:
                yield suspect, Answer("failed", message="Its process crashed, or ran out of memory.")


def _solve_one(name: str, method: Method, data: Data) -> tuple[str, Answer]:
    try:
        with warnings.catch_warnings():
            # The model's report keeps them, and a study would repeat each one many times.
            warnings.simplefilter("ignore", LyapSRWarning)
            model = method(data)
        if not isinstance(model, Model):
            raise InputError(f"A method must return a lyapsr Model, not {type(model).__name__}.")
        return name, Answer("fitted", model)
    except InfeasibleError as error:
        return name, Answer("infeasible", message=str(error))
    except NotStableError as error:
        return name, Answer("not stable", message=str(error))
    except Exception as error:
        kind = "" if isinstance(error, LyapSRError) else f"{type(error).__name__}: "
        return name, Answer("failed", message=f"{kind}{error}")
