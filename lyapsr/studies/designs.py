"""The two studies: which fits each one runs, and what they are compared with."""

import inspect
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ..core.budget import Budget, Callback
from ..core.checks import choice, count, positive
from ..core.data import Data, as_data
from ..core.derivatives import METHODS, differentiate
from ..core.names import make_states
from ..errors import InputError
from ..metrics import true_field
from ..model import Model
from ..systems import System, generate
from .cache import Cache
from .results import ComplexitySweep, NoiseStudy, judged
from .runner import run

DEFAULT_CACHE = ".lyapsr-cache"


def noise_study(
    x: Any,
    t: Any = None,
    *,
    noise: Iterable[float],
    seeds: int | Iterable[int] = 5,
    methods: Mapping[str, Callable[..., Model]] | None = None,
    library: Any = None,
    noise_on: str = "states",
    derivatives: str = "differenced",
    starts: Any = None,
    truth: Any = None,
    n_jobs: int = -1,
    cache: str | os.PathLike[str] | None = DEFAULT_CACHE,
    time_limit: float | None = None,
    progress: Callback | None = None,
) -> NoiseStudy:
    """Fit with every method, at every noise level and seed. All methods get the same noisy data.

    Parameters
    ----------
    x, t
        A `System` and, if not its own, the sample times. Or trajectories, as for `fit`, to add noise to.
    noise
        Standard deviations of the Gaussian noise.
    seeds
        How many draws of the noise, or their seeds.
    methods
        Functions from `Data` to `Model`, by name. By default `fit`, SSR and MIOSR.
    library
        If given, it is passed to every method as `library=`.
    noise_on, derivatives, starts
        As for `systems.generate`. "exact" derivatives of trajectories are those that they carry.
    truth
        What the models are compared with: by default the `System`, or for trajectories each method's own
        model of them without added noise.
    n_jobs
        The number of processes; -1 uses all cores.
    cache
        The folder that keeps finished fits, or None to keep none.
    time_limit
        Seconds after which the study ends with the fits that are done.
    progress
        Called with a `Progress` as fits finish, in place of the bar. It stops the study by returning True.
    """
    budget = Budget(time_limit, progress)
    levels = _distinct(noise, "noise", lambda value: positive(value, "noise", zero=True))
    seeds = range(count(seeds, "seeds")) if isinstance(seeds, Integral | int) else seeds
    seeds = _distinct(seeds, "seeds", lambda value: count(value, "A seed", least=0))
    methods = _methods(methods, library)
    measure: Callable[..., Data]
    if isinstance(x, System):
        measure, truth = partial(generate, x, starts, t), x if truth is None else truth
    else:
        if starts is not None:
            raise InputError("starts applies to a System, and x holds trajectories. Leave starts out.")
        measure = partial(_with_noise, as_data(x, t, missing=True))
        if truth is None and 0 not in levels:
            levels.insert(0, 0.0)
    data = {
        (level, seed): measure(noise=level, noise_on=noise_on, derivatives=derivatives, seed=seed)
        for level, seed in itertools.product(levels, seeds)
    }
    _check_truth(truth, data[levels[0], seeds[0]])
    places = list(itertools.product(methods, levels, seeds))
    tasks = [(methods[name], data[level, seed]) for name, level, seed in places]
    answers = dict(zip(places, run(tasks, Cache(cache), n_jobs, budget, bar=progress is None), strict=True))
    return NoiseStudy(
        tuple(
            judged(
                {"method": name, "noise": level, "seed": seed},
                answer,
                answers[name, 0.0, seed].model if truth is None else truth,
            )
            for (name, level, seed), answer in answers.items()
        )
    )


def complexity_sweep(
    x: Any,
    t: Any = None,
    *,
    max_terms: Iterable[int],
    max_lyapunov_terms: Iterable[int],
    options: Mapping[str, Any] | None = None,
    method: Callable[..., Model] | None = None,
    truth: Any = None,
    n_jobs: int = -1,
    cache: str | os.PathLike[str] | None = DEFAULT_CACHE,
    time_limit: float | None = None,
    progress: Callback | None = None,
) -> ComplexitySweep:
    """Fit the same data under every pair of limits on the terms of f and of V.

    Parameters
    ----------
    x, t
        Trajectories, as for `fit`.
    max_terms, max_lyapunov_terms
        The limits to try.
    options
        The method's other keywords, such as its libraries and its own `time_limit`.
    method
        `fit_miqcp` by default. It may be `fit`, or any function of `Data` that takes both limits.
    truth
        A `System`, a `Model` or expressions. With it, cells are told apart as "true" and "wrong".
    n_jobs, cache, time_limit, progress
        As for `noise_study`.
    """
    budget = Budget(time_limit, progress)
    if method is None:
        from .. import fit_miqcp

        method = fit_miqcp
    options = dict(options or {})
    data = as_data(x, t, options.get("names"), missing=True)
    _check_truth(truth, data)
    limits = [
        {"max_terms": terms, "max_lyapunov_terms": lyapunov_terms}
        for terms in sorted(_distinct(max_terms, "max_terms", partial(count, what="max_terms")))
        for lyapunov_terms in sorted(
            _distinct(max_lyapunov_terms, "max_lyapunov_terms", partial(count, what="max_lyapunov_terms"))
        )
    ]
    tasks = [(_bound(method, options | limit, "method"), data) for limit in limits]
    answers = run(tasks, Cache(cache), n_jobs, budget, bar=progress is None)
    return ComplexitySweep(tuple(judged(*pair, truth) for pair in zip(limits, answers, strict=True)))


def _distinct(values: Any, what: str, check: Callable[[Any], Any]) -> list[Any]:
    found = list(dict.fromkeys(map(check, values if isinstance(values, Iterable) else [values])))
    if not found:
        raise InputError(f"{what} is empty. Give at least one value.")
    return found


def _methods(methods: Any, library: Any) -> dict[str, Callable[[Data], Model]]:
    if methods is None:
        from .. import baselines, fit

        methods = {"fit": fit, "SSR": baselines.ssr, "MIOSR": baselines.miosr}
    if not isinstance(methods, Mapping) or not methods:
        raise InputError(
            f"methods must map names to functions, as in {{'fit': lyapsr.fit}}, not {methods!r}."
        )
    options = {} if library is None else {"library": library}
    return {str(name): _bound(method, options, f"The method {name!r}") for name, method in methods.items()}


def _bound(method: Any, options: dict[str, Any], what: str) -> Callable[[Data], Model]:
    """A misspelt option is refused here, and not once in every cell."""
    try:
        inspect.signature(method).bind(None, **options)
    except TypeError as error:
        given = "".join(f", {name}=…" for name in options)
        raise InputError(f"{what} cannot be called with (data{given}): {error}.") from None
    return partial(method, **options)


def _check_truth(truth: Any, data: Data) -> None:
    # A fit of order 2 doubles the states.
    if truth is not None and not (isinstance(truth, System | Model) and len(truth.f) == 2 * len(data.names)):
        true_field(truth, make_states(data.names))


def _with_noise(data: Data, *, noise: float, noise_on: str, derivatives: str, seed: int) -> Data:
    on_states = choice(noise_on, ("states", "derivatives"), "noise_on") == "states"
    if choice(derivatives, ("exact", *METHODS), "derivatives") == "exact" and data.x_dot is None:
        raise InputError("These trajectories carry no exact derivatives. Use 'differenced' or 'smoothed'.")
    random = np.random.default_rng(seed)
    errors = [noise * random.standard_normal(run.shape) for run in data.x]
    runs = tuple(run + on_states * error for run, error in zip(data.x, errors, strict=True))
    if np.isnan(data.samples).any():
        if not on_states:
            raise InputError("Trajectories with missing values have no derivatives. Use noise_on='states'.")
        return replace(data, x=runs, x_dot=None)
    rates = data.x_dot or ()
    if derivatives != "exact":
        rates = tuple(differentiate(run, times, derivatives) for run, times in zip(runs, data.t, strict=True))
    return replace(
        data, x=runs, x_dot=tuple(r + (not on_states) * e for r, e in zip(rates, errors, strict=True))
    )
