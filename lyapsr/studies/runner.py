"""Run independent fits through joblib, keeping every result as soon as it arrives."""

import math
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import replace

import joblib

from ..core.budget import Budget
from ..core.data import Data
from ..errors import InfeasibleError, InputError, LyapSRError, LyapSRWarning, NotStableError
from ..model import Model
from .cache import Cache, is_cacheable
from .results import Cell

Method = Callable[[Data], Model]
Task = tuple[Method, Data]


def run(tasks: Sequence[Task], cache: Cache, n_jobs: int, budget: Budget, *, bar: bool) -> list[Cell]:
    """One cell per task, as yet without settings or truth. Equal tasks are solved once."""
    from tqdm.auto import tqdm

    if not isinstance(n_jobs, int) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}.")
    # A method that cannot be cached is known by its identity, which holds for this call alone.
    keys = [joblib.hash((method if is_cacheable(method) else id(method), data)) for method, data in tasks]
    distinct = dict(zip(keys, tasks, strict=True))
    stored = {key: cache.get(key) for key, (method, _) in distinct.items() if is_cacheable(method)}
    cells = {key: replace(found, cached=True) for key, found in stored.items() if isinstance(found, Cell)}
    waiting = {key: task for key, task in distinct.items() if key not in cells}
    # None shows the bar in Jupyter and on a terminal, and keeps it out of logs.
    hidden = None if bar and not os.environ.get("TQDM_DISABLE") else True
    with (
        tqdm(total=len(distinct), initial=len(cells), unit="fit", leave=False, disable=hidden) as meter,
        warnings.catch_warnings(),
        budget,
        closing(_solve_all(waiting, n_jobs, budget)) as arrivals,  # type: ignore[type-var]
    ):
        # joblib warns of the tasks that are left when a study stops early.
        warnings.filterwarnings("ignore", category=UserWarning, module="joblib.parallel")
        try:
            while not budget.tell(f"{len(cells)} of {len(distinct)} fits done"):
                key, cell = next(arrivals)
                if key in stored and cell.model and cell.model.report.status == "interrupted":
                    break  # The fit took the Ctrl-C that was meant for the study, and is unfinished.
                cells[key] = cell
                # A failure may be the machine's fault, so the next run tries again.
                if key in stored and cell.outcome != "failed":
                    cache.put(key, cell)
                meter.update()
        except (StopIteration, KeyboardInterrupt, TimeoutError, multiprocessing.TimeoutError):
            pass
    if len(cells) < len(distinct):
        message = f"The study stopped after {len(cells)} of {len(distinct)} fits. The rest are 'not run'."
        warnings.warn(message, LyapSRWarning, stacklevel=3)
    return [cells.get(key, Cell({}, "not run")) for key in keys]


def _solve_all(waiting: dict[str, Task], n_jobs: int, budget: Budget) -> Iterator[tuple[str, Cell]]:
    def solve(keys: list[str]) -> Iterator[tuple[str, Cell]]:
        pool = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        arrivals = pool(joblib.delayed(_solve_one)(key, *waiting[key]) for key in keys)
        for _ in keys:
            # joblib's timeout holds for each wait, and the budget for them all.
            pool.timeout = budget.remaining if math.isfinite(budget.remaining) else None
            yield next(arrivals)
        # Left unfinished, the generator would kill the warm workers.
        yield from arrivals

    left = list(waiting)
    while left:
        try:
            for key, cell in solve(list(left)):
                left.remove(key)
                yield key, cell
        except BrokenExecutor:
            # A solver that crashes takes its whole pool along. To find the fit at fault, run one alone.
            suspect = left.pop(0)
            try:
                yield from solve([suspect])
            except BrokenExecutor:
                yield suspect, Cell({}, "failed", message="Its process crashed, or ran out of memory.")


def _solve_one(key: str, method: Method, data: Data) -> tuple[str, Cell]:
    try:
        with warnings.catch_warnings():
            # The model's report keeps them, and a study would repeat each one many times.
            warnings.simplefilter("ignore", LyapSRWarning)
            model = method(data)
        if not isinstance(model, Model):
            raise InputError(f"A method must return a lyapsr Model, not {type(model).__name__}.")
        return key, Cell({}, "fitted", model)
    except InfeasibleError as error:
        return key, Cell({}, "infeasible", message=str(error))
    except NotStableError as error:
        return key, Cell({}, "not stable", message=str(error))
    except Exception as error:
        kind = "" if isinstance(error, LyapSRError) else f"{type(error).__name__}: "
        return key, Cell({}, "failed", message=f"{kind}{error}")
