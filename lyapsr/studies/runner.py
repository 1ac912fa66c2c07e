"""Run a study's fits in parallel through joblib, and keep each result on disk as soon as it arrives.

A result is kept under a key that covers all that it depends on, so that an interrupted study can resume.
"""

import dataclasses
import functools
import math
import multiprocessing
import os
import pickle
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import replace
from importlib.metadata import distributions
from pathlib import Path
from types import FunctionType, NoneType

import joblib
import numpy as np
import sympy

from ..core.budget import Budget
from ..core.data import Data
from ..errors import InfeasibleError, InputError, LyapSRError, LyapSRWarning, NotStableError
from ..model import Model
from .results import Cell

Method = Callable[[Data], Model]
Task = tuple[Method, Data]


def run(tasks: Sequence[Task], cache: "Cache", n_jobs: int, budget: Budget, *, bar: bool) -> list[Cell]:
    """Run each task's method on its data, and return a cell for each, as yet without settings or truth.

    Equal tasks are solved once, and cached ones not at all. If the budget or Ctrl-C ends the work, the cells
    that are missing are "not run". With `bar`, a progress bar is shown.
    """
    from tqdm.auto import tqdm

    if not isinstance(n_jobs, int) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}.")
    # A method that cannot be cached is known by its identity, which holds for this call alone.
    keys = [joblib.hash((method if _is_cacheable(method) else id(method), data)) for method, data in tasks]
    distinct = dict(zip(keys, tasks, strict=True))
    # This has an entry for each task that may be cached, which is None if the cache does not hold it yet.
    stored = {key: cache.get(key) for key, (method, _) in distinct.items() if _is_cacheable(method)}
    cells = {key: replace(found, cached=True) for key, found in stored.items() if isinstance(found, Cell)}
    waiting = {key: task for key, task in distinct.items() if key not in cells}
    # For tqdm, None shows the bar in Jupyter and on a terminal, and keeps it out of logs.
    hides_bar = None if bar and not os.environ.get("TQDM_DISABLE") else True
    with (
        tqdm(total=len(distinct), initial=len(cells), unit="fit", leave=False, disable=hides_bar) as meter,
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
    """Yield the key and the cell of each task as it finishes. A crashed worker costs only its own cell."""

    def solve(keys: list[str]) -> Iterator[tuple[str, Cell]]:
        """Yield the results of these tasks from one pool of workers, within the budget."""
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
    """Run one fit in a worker. Any exception becomes the cell's outcome, so that the study goes on."""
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


class Cache:
    """A folder of results. Only the calling process touches it, so workers need no shared disk."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._folder = None if folder is None else Path(folder)
        if self._folder is not None:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"cache={folder!r} is no usable folder ({error}). Pass another, or None."
                ) from None

    def get(self, key: str) -> object:
        """Return the stored result, or None."""
        if self._folder is None:
            return None
        try:
            return pickle.loads((self._folder / _file_name(key)).read_bytes())
        except Exception:  # An entry that is missing or damaged is computed again.
            return None

    def put(self, key: str, result: object) -> None:
        """Store a result. It is renamed into place, so that no interruption leaves half a file."""
        if self._folder is None:
            return
        try:
            with tempfile.NamedTemporaryFile(dir=self._folder, suffix=".part", delete=False) as file:
                pickle.dump(result, file)
            os.replace(file.name, self._folder / _file_name(key))
        except OSError as error:
            message = f"The cache cannot be written ({error}), so this study will not resume."
            warnings.warn(message, LyapSRWarning, stacklevel=2)
            self._folder = None


def _is_cacheable(value: object) -> bool:
    """Return whether `value` holds only plain data and lyapsr's own functions, so that its hash fixes it.

    Anyone else's function can read a class attribute, another module or a file, which no hash covers. The
    types are compared exactly, because a subclass can bring such code too.
    """
    kind = type(value)
    if isinstance(value, FunctionType):
        # Its `__module__` would not do, since `functools.wraps` copies that to a wrapper.
        return _package(value.__globals__.get("__name__")) == "lyapsr" and value.__closure__ is None
    if type(value) is functools.partial:
        return _is_cacheable((value.func, value.args, value.keywords))
    if type(value) is dict:
        return _is_cacheable(list(value.items()))
    if type(value) is list or type(value) is tuple:
        return all(map(_is_cacheable, value))
    if type(value) is np.ndarray or isinstance(value, np.number):
        return not value.dtype.hasobject
    if isinstance(value, sympy.Basic):
        return _package(kind.__module__) == "sympy" and _is_cacheable(value.args)
    if dataclasses.is_dataclass(kind):
        return _package(kind.__module__) == "lyapsr" and _is_cacheable(vars(value))
    return kind in (NoneType, bool, int, float, str)


def _package(module: str | None) -> str:
    """Return the top-level package of a module's name."""
    return (module or "").partition(".")[0]


def _file_name(key: str) -> str:
    """Return the name of a key's file, which changes with any change to the installation."""
    return f"{joblib.hash((_installation(), key))}.pickle"


@functools.cache
def _installation() -> str:
    """Return a hash of lyapsr's source, and of the versions of Python and of every installed package."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = sorted({f"{package.name} {package.version}" for package in distributions()})
    return str(joblib.hash((sources, sys.version, versions)))
