"""The two studies: which fits each one runs, and what they are compared with."""

import inspect
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from ..core.budget import Budget, Callback
from ..core.checks import count, positive
from ..core.data import Data, as_data, as_driven_data
from ..core.library import Library
from ..core.names import make_states
from ..core.parsing import ExpressionLike
from ..errors import InputError
from ..fitting.specification import MAX_ORDER
from ..metrics import Truth, true_field
from ..model import Model
from ..systems import System, generate, with_noise
from .results import ComplexitySweep, NoiseStudy, Setting, scored
from .runner import Cache, Method, run

DEFAULT_CACHE = ".lyapsr-cache"

Number = TypeVar("Number", int, float)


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
    levels = _distinct_values(noise, "noise", partial(positive, zero=True))
    seeds = range(count(seeds, "seeds")) if isinstance(seeds, Integral | int) else seeds
    seeds = _distinct_values(seeds, "seeds", partial(count, least=0))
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
    tasks = [(methods[name], data[level, seed]) for name, level, seed in settings]
    fits = dict(zip(settings, run(tasks, Cache(cache), n_jobs, budget, bar=progress is None), strict=True))
    cells = []
    for (name, level, seed), cell in fits.items():
        reference = fits[name, 0.0, seed].model if truth is None else truth
        cells.append(
            scored(replace(cell, settings={"method": name, "noise": level, "seed": seed}), reference)
        )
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
    rows = sorted(_distinct_values(max_terms, "max_terms", count))
    columns = sorted(_distinct_values(max_lyapunov_terms, "max_lyapunov_terms", count))
    limits: list[dict[str, Setting]] = [
        {"max_terms": i, "max_lyapunov_terms": j} for i in rows for j in columns
    ]
    tasks = [(_with_options(method, options | limit, "method"), data) for limit in limits]
    fits = run(tasks, Cache(cache), n_jobs, budget, bar=progress is None)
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
    true_field(truth, states, make_states(data.input_names) if data.u else ())
