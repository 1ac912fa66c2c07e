"""The noise study and the complexity sweep: which fits each one runs, and how those are run and kept.

A method is a function from data to a model, and a job is a method with its data. The jobs run in parallel
through joblib, and each gives one `Cell` of the study: a model, or the reason why there is none. The truth is
what the models are compared with.

Each cell is written to a disk cache as soon as it arrives, so that an interrupted study can resume. Its key
covers all that it depends on: the job, lyapsr's source, and the installed packages.
"""

import dataclasses
import functools
import inspect
import itertools
import math
import multiprocessing
import os
import pickle
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from importlib.metadata import distributions
from numbers import Integral
from pathlib import Path
from types import FunctionType, NoneType
from typing import Any, TypeVar

import joblib
import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..core.budget import Budget, Callback
from ..core.checks import non_negative_number, whole_number
from ..core.data import Data, as_data, as_driven_data
from ..core.library import Library
from ..core.names import make_states
from ..core.parsing import ExpressionLike
from ..errors import InfeasibleError, InputError, LyapSRError, LyapSRWarning, NotStableError
from ..fitting.specification import MAX_ORDER
from ..metrics import Truth, true_field
from ..model import Model
from ..systems import System, generate, with_noise
from .results import Cell, ComplexitySweep, NoiseStudy, SettingValue, scored

Method = Callable[[Data], Model]
FitJob = tuple[Method, Data]
Number = TypeVar("Number", int, float)

DEFAULT_CACHE = ".lyapsr-cache"


def noise_study(
    x: System | Data | ArrayLike,
    t: ArrayLike | None = None,
    *,
    noise: Iterable[float],
    seeds: int | Iterable[int] = 5,
    methods: Mapping[str, Callable[..., Model]] | None = None,
    library: Library | Iterable[ExpressionLike] | None = None,
    noise_on: str = "states",
    derivatives: str = "differenced",
    starts: ArrayLike | None = None,
    truth: Truth | None = None,
    n_jobs: int = -1,
    cache: str | os.PathLike[str] | None = DEFAULT_CACHE,
    time_limit: float | None = None,
    progress: Callback | None = None,
) -> NoiseStudy:
    """Fit with every method, at every noise level and seed. All methods get the same noisy data.

    Parameters
    ----------
    x, t : System, Data or array_like
        A system and, if not its own, the sample times. Or trajectories, as for `lyapsr.fit`, to add noise to.
    noise : list of float
        Standard deviations of the Gaussian noise.
    seeds : int or list of int, default 5
        How many draws of the noise, or their seeds.
    methods : dict, optional
        Functions from `Data` to `Model`, by name. By default `lyapsr.fit`, SSR and MIOSR.
    library : library or list of str, optional
        If given, it is passed to every method as ``library=``.
    noise_on, derivatives, starts
        As for `lyapsr.systems.generate`. "exact" derivatives of trajectories are those that they carry.
    truth : System, Model or list of str, optional
        What the models are compared with: by default the system, or for trajectories each method's own
        model of them without added noise.
    n_jobs : int, default -1
        The number of processes; -1 uses all cores.
    cache : str, path-like or None, default ".lyapsr-cache"
        The folder that keeps finished fits, or None to keep none. It keeps those of lyapsr's own methods,
        also under `functools.partial`. A function of yours runs again every time.
    time_limit : float, optional
        Seconds after which the study ends with the fits that are done.
    progress : callable, optional
        Called with the progress as fits finish, in place of the bar. It stops the study by returning True.

    Returns
    -------
    NoiseStudy
        One cell for each method, noise level and seed.

    Examples
    --------
    >>> from lyapsr import fit, studies, systems
    >>> decay = systems.System(["-2*x1"], start=[1], samples=50)
    >>> study = studies.noise_study(decay, noise=[0.001], seeds=2, methods={"fit": fit}, n_jobs=1, cache=None)
    >>> study
    2 cells: 2 true
    """
    budget = Budget(time_limit, progress)
    levels = _distinct_values(noise, "noise", non_negative_number)
    seeds = range(whole_number(seeds, "seeds")) if isinstance(seeds, Integral | int) else seeds
    seeds = _distinct_values(seeds, "seeds", partial(whole_number, minimum=0))
    methods = _checked_methods(methods, library)
    if isinstance(x, System):
        if x.inputs:
            raise InputError(
                "This system has inputs. Pass systems.generate(system, u=...) in its place, and it as truth=."
            )
        clean = generate(x, starts, t, derivatives="exact")
        truth = x if truth is None else truth
    else:
        if starts is not None:
            raise InputError("starts applies to a System, and x holds trajectories. Leave starts out.")
        clean = as_driven_data(x, t)
        if truth is None and 0 not in levels:
            levels.insert(0, 0.0)  # Each method's fit without added noise stands in for the truth.
    data = {
        (level, seed): with_noise(clean, level, noise_on, derivatives, seed)
        for level, seed in itertools.product(levels, seeds)
    }
    _check_truth(truth, clean)
    settings = list(itertools.product(methods, levels, seeds))
    jobs = [(methods[name], data[level, seed]) for name, level, seed in settings]
    results = _run_fits(jobs, _DiskCache(cache), n_jobs, budget, bar=progress is None)
    fits = dict(zip(settings, results, strict=True))
    cells = []
    for (name, level, seed), cell in fits.items():
        reference = fits[name, 0.0, seed].model if truth is None else truth
        with_settings = replace(cell, settings={"method": name, "noise": level, "seed": seed})
        cells.append(scored(with_settings, reference))
    return NoiseStudy(tuple(cells))


def complexity_sweep(
    x: Data | ArrayLike,
    t: ArrayLike | None = None,
    *,
    max_terms: Iterable[int],
    max_lyapunov_terms: Iterable[int],
    options: Mapping[str, Any] | None = None,
    method: Callable[..., Model] | None = None,
    truth: Truth | None = None,
    n_jobs: int = -1,
    cache: str | os.PathLike[str] | None = DEFAULT_CACHE,
    time_limit: float | None = None,
    progress: Callback | None = None,
) -> ComplexitySweep:
    """Fit the same data under every pair of limits on the terms of f and of V.

    Parameters
    ----------
    x, t : Data or array_like
        Trajectories, as for `lyapsr.fit`.
    max_terms, max_lyapunov_terms : list of int
        The limits to try.
    options : dict, optional
        The method's other keywords, such as its libraries and its own `time_limit`.
    method : callable, optional
        `lyapsr.fit_miqcp` by default. It may be any function of `Data` that takes both limits.
    truth : System, Model or list of str, optional
        With it, cells are told apart as "true" and "wrong".
    n_jobs, cache, time_limit, progress
        As for `noise_study`.

    Returns
    -------
    ComplexitySweep
        One cell for each pair of limits.

    Examples
    --------
    >>> from lyapsr import studies, systems
    >>> cubic = systems.System(["-x1 - x1**3"], start=[2], samples=40)
    >>> data = systems.generate(cubic, derivatives="exact")
    >>> options = {"library": ["x1", "x1**3"], "prove": False}
    >>> sweep = studies.complexity_sweep(
    ...     data, max_terms=[1, 2], max_lyapunov_terms=[1], options=options, truth=cubic, n_jobs=1, cache=None
    ... )
    >>> sweep
    2 cells: 1 true, 1 wrong
    """
    budget = Budget(time_limit, progress)
    options = dict(options or {})
    # The default method takes no inputs. `as_data` then refuses them at once, and not in every cell.
    if isinstance(x, Data) and x.u and method is not None:
        data = as_driven_data(x, t)
    else:
        data = as_data(x, t, options.get("names"), missing=True)
    if method is None:
        from .. import fit_miqcp

        method = fit_miqcp
    _check_truth(truth, data)
    f_limits = sorted(_distinct_values(max_terms, "max_terms", whole_number))
    V_limits = sorted(_distinct_values(max_lyapunov_terms, "max_lyapunov_terms", whole_number))
    limits: list[dict[str, SettingValue]] = [
        {"max_terms": i, "max_lyapunov_terms": j} for i in f_limits for j in V_limits
    ]
    jobs = [(_with_options(method, options | limit, "method"), data) for limit in limits]
    fits = _run_fits(jobs, _DiskCache(cache), n_jobs, budget, bar=progress is None)
    cells = [replace(cell, settings=limit) for cell, limit in zip(fits, limits, strict=True)]
    return ComplexitySweep(tuple(scored(cell, truth) for cell in cells))


def _distinct_values(values: object, what: str, check: Callable[[object, str], Number]) -> list[Number]:
    """Check one value or several of a setting, and return each once, in the given order."""
    found = [check(value, what) for value in (values if isinstance(values, Iterable) else [values])]
    if not found:
        raise InputError(f"{what} is empty. Give at least one value.")
    return list(dict.fromkeys(found))


def _checked_methods(
    methods: Mapping[str, Callable[..., Model]] | None, library: object
) -> dict[str, Method]:
    """Return the methods by name, or the default ones, each with the library if one is given."""
    if methods is None:
        from .. import baselines, fit

        methods = {"fit": fit, "SSR": baselines.ssr, "MIOSR": baselines.miosr}
    if not isinstance(methods, Mapping) or not methods:
        raise InputError(
            f"methods must map names to functions, as in {{'fit': lyapsr.fit}}, not {methods!r}."
        )
    options = {} if library is None else {"library": library}
    return {
        str(name): _with_options(method, options, f"The method {name!r}") for name, method in methods.items()
    }


def _with_options(method: Callable[..., Model], options: Mapping[str, object], what: str) -> Method:
    """Return the method with these keywords. A misspelt one is refused here, and not in every cell."""
    try:
        inspect.signature(method).bind(None, **options)
    except TypeError as error:
        given = "".join(f", {name}=…" for name in options)
        raise InputError(f"{what} cannot be called with (data{given}): {error}.") from None
    return partial(method, **options)


def _check_truth(truth: Truth | None, data: Data) -> None:
    """Raise `InputError` before any fit, if no model of these data could be compared with the truth."""
    if truth is None:
        return
    states = make_states(data.names)
    if isinstance(truth, System | Model):
        # A fit may add hidden states, so the truth may have more states than the data have signals.
        measures_the_signals = len(truth.outputs) == len(states)
        order, remainder = divmod(len(truth.states), len(states))
        is_of_higher_order = remainder == 0 and order <= MAX_ORDER
        if measures_the_signals or is_of_higher_order:
            states = truth.states
    # This raises if the truth cannot be written in these states and inputs.
    true_field(truth, states, make_states(data.input_names) if data.u else ())


def _run_fits(
    jobs: Sequence[FitJob], cache: "_DiskCache", n_jobs: int, budget: Budget, *, bar: bool
) -> list[Cell]:
    """Run each job's method on its data, and return a cell for each, as yet without settings or truth.

    Equal jobs are run once, and cached ones not at all. If the budget or Ctrl-C ends the work, the cells
    that are missing are "not run". With `bar`, a progress bar is shown.
    """
    from tqdm.auto import tqdm

    if not isinstance(n_jobs, int) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}.")
    # A method that cannot be cached is known by its identity, which holds for this call alone.
    keys = [joblib.hash((method if _is_cacheable(method) else id(method), data)) for method, data in jobs]
    distinct = dict(zip(keys, jobs, strict=True))
    cacheable = {key for key, (method, _) in distinct.items() if _is_cacheable(method)}
    cells = {
        key: replace(found, cached=True) for key in cacheable if isinstance(found := cache.get(key), Cell)
    }
    waiting = {key: job for key, job in distinct.items() if key not in cells}
    # For tqdm, None shows the bar in Jupyter and on a terminal, and keeps it out of logs.
    hides_bar = None if bar and not os.environ.get("TQDM_DISABLE") else True
    with (
        tqdm(total=len(distinct), initial=len(cells), unit="fit", leave=False, disable=hides_bar) as meter,
        warnings.catch_warnings(),
        budget,
        closing(_fit_all(waiting, n_jobs, budget)) as arrivals,  # type: ignore[type-var]
    ):
        # joblib warns of the jobs that are left when a study stops early.
        warnings.filterwarnings("ignore", category=UserWarning, module="joblib.parallel")
        try:
            # `tell` reports the progress, and is true once the time is up or the user has cancelled.
            while not budget.tell(f"{len(cells)} of {len(distinct)} fits done"):
                key, cell = next(arrivals)
                if key in cacheable and cell.model and cell.model.report.status == "interrupted":
                    break  # The fit took the Ctrl-C that was meant for the study, and is unfinished.
                cells[key] = cell
                # A failure may be the machine's fault, so the next run tries again.
                if key in cacheable and cell.outcome != "failed":
                    cache.put(key, cell)
                meter.update()
        except (StopIteration, KeyboardInterrupt, TimeoutError, multiprocessing.TimeoutError):
            pass  # All jobs are done, or the study ends with those that are.
    if len(cells) < len(distinct):
        message = f"The study stopped after {len(cells)} of {len(distinct)} fits. The rest are 'not run'."
        warnings.warn(message, LyapSRWarning, stacklevel=3)  # It points at the user's call of the study.
    return [cells.get(key, Cell({}, "not run")) for key in keys]


def _fit_all(waiting: dict[str, FitJob], n_jobs: int, budget: Budget) -> Iterator[tuple[str, Cell]]:
    """Yield the key and the cell of each job as it finishes. A crashed worker costs only its own cell."""

    def fit_in_pool(keys: list[str]) -> Iterator[tuple[str, Cell]]:
        """Yield the results of these jobs from one pool of workers, within the budget."""
        pool = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        arrivals = pool(joblib.delayed(_fit_one)(key, *waiting[key]) for key in keys)
        for _ in keys:
            # joblib's timeout holds for each wait, and the budget for them all.
            pool.timeout = budget.remaining if math.isfinite(budget.remaining) else None
            yield next(arrivals)
        # Left unfinished, the generator would kill the warm workers.
        yield from arrivals

    left = list(waiting)
    while left:
        try:
            for key, cell in fit_in_pool(list(left)):
                left.remove(key)
                yield key, cell
        except BrokenExecutor:
            # A solver that crashes takes its whole pool along. To find the fit at fault, run one alone.
            suspect = left.pop(0)
            try:
                yield from fit_in_pool([suspect])
            except BrokenExecutor:
                yield suspect, Cell({}, "failed", message="Its process crashed, or ran out of memory.")


def _fit_one(key: str, method: Method, data: Data) -> tuple[str, Cell]:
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


class _DiskCache:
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
        """Return the result that an earlier study stored under this key, or None."""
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
    """Return whether a method holds only plain data and lyapsr's own functions, so that its hash fixes it.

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
    """Return the top-level package of a module's name, which tells lyapsr's own code from a user's."""
    return (module or "").partition(".")[0]


def _file_name(key: str) -> str:
    """Return the name of a key's file, which changes with any change to the installation."""
    return f"{joblib.hash((_installation(), key))}.pickle"


@functools.cache
def _installation() -> str:
    """Return a hash of lyapsr's source, and of the versions of Python and of every installed package.

    Any of these can change a fit, so a result is only reused while they all stay the same.
    """
    package_folder = Path(__file__).parents[1]
    sources = [path.read_bytes() for path in sorted(package_folder.rglob("*.py"))]
    versions = sorted({f"{package.name} {package.version}" for package in distributions()})
    return str(joblib.hash((sources, sys.version, versions)))
