"""Sparse regression without stability, by PySINDy's own optimisers, to compare with.

They keep PySINDy's defaults where those are no handicap. The models have no V, no equilibrium and no region.
They take free motion in which every state was measured.
"""

import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning

from .core.checks import Array, non_negative_number, positive_number, whole_number
from .core.data import MIN_SAMPLES, Data, as_data, require_motion
from .core.expressions import to_text
from .core.library import Library, as_library, combine, polynomial, term_values
from .core.names import NamesLike, make_states
from .core.parsing import ExpressionLike
from .errors import InputError, SolverError
from .model import Model
from .report import Estimate, Report

if TYPE_CHECKING:
    import gurobipy
    from pysindy import BaseOptimizer

__all__ = ["miosr", "ssr"]

# The weak form integrates over this number of windows in each run, which is far more than there are terms.
_WEAK_WINDOWS = 400
# By default each window is this share of its run, which is long enough to average the noise.
_WEAK_WINDOW_SHARE = 0.1
# A window must be longer than this. PySINDy draws windows until each holds two samples, for ever if none can.
_MIN_WEAK_WINDOW_IN_STEPS = 3
# By default the smoothing filter spans as many samples as PySINDy's does.
_SMOOTHING_SAMPLES = 11
# PySINDy draws from NumPy's global generator and uses Gurobi's global environment. Both are swapped
# for the length of a fit, so fits on threads take turns.
_GLOBAL_STATE_LOCK = threading.RLock()


def ssr(
    x: Data | ArrayLike,
    t: ArrayLike | None = None,
    *,
    names: NamesLike = None,
    library: Library | Iterable[ExpressionLike] | None = None,
    x_dot: ArrayLike | None = None,
    smooth: bool | int = False,
    weak: bool | float = False,
    ensemble: int = 0,
    ridge: float | None = None,
    seed: int = 0,
) -> Model:
    """Stepwise sparse regression: drop the smallest term, refit, and stop before the error jumps.

    Parameters
    ----------
    x, t, names : array_like
        Trajectories and the names of their states, as for `lyapsr.fit`.
    library : library or list of str, optional
        The candidate terms; ``polynomial(2)`` by default.
    x_dot : array_like, optional
        Derivatives. By default those that `x` carries, or else second-order differences.
    smooth : bool or int, default False
        Smooth the states with a Savitzky-Golay filter, and difference those in place of `x_dot`. True
        filters over 11 samples, and a whole number sets another length.
    weak : bool or float, default False
        Regress on integrals over 400 random windows a run, which needs no derivatives. True makes each
        window a tenth of its run, and a number below 1 that share.
    ensemble : int, default 0
        Take the median coefficients of this number of fits, each to a bootstrap sample.
    ridge : float, optional
        The weight on the squared coefficients. By default PySINDy's, and none in the weak form, whose
        integrals are so small that PySINDy's would swamp them.
    seed : int, default 0
        The same seed gives the same windows and bootstrap samples.

    Returns
    -------
    Model
        Equations without V, equilibrium or region.

    References
    ----------
    Boninsegna, Nüske and Clementi, "Sparse learning of stochastic dynamical equations", Journal of
    Chemical Physics 148, 241723 (2018).

    Examples
    --------
    >>> from lyapsr import baselines, metrics, polynomial, systems
    >>> model = baselines.ssr(systems.generate(systems.OSCILLATOR), library=polynomial(3))
    >>> metrics.has_true_terms(model, systems.OSCILLATOR)
    True
    """

    class CompleteSSR(_pysindy().SSR):  # type: ignore[misc]
        """PySINDy's SSR, mended so that it can end on any number of terms, from one to all."""

        def _reduce(self, x: Array, y: Array) -> None:
            """Choose the terms for the features x and the derivatives y. PySINDy fixes this name."""
            # PySINDy's default stops after 20 terms are dropped, however many remain.
            self.max_iter = x.shape[1]
            super()._reduce(x, y)
            # PySINDy takes the model before the error's largest jump. If that is the full one, it returns
            # the last one by mistake, which is right only where dropping that too would jump further.
            errors = np.array([*self.err_history_, np.sum(y**2)])  # The last is that of no terms at all.
            with np.errstate(all="ignore"):
                needs_all_terms = np.nanargmax(errors[1:] / errors[:-1]) == 0
                if needs_all_terms:
                    self.coef_ = self._regress(x, y)

    optimiser = CompleteSSR(**_ridge_option(ridge, weak))
    return _fit_baseline(
        "SSR", optimiser, as_data(x, t, names, x_dot=x_dot), library, smooth, weak, ensemble, seed
    )


def miosr(
    x: Data | ArrayLike,
    t: ArrayLike | None = None,
    *,
    names: NamesLike = None,
    library: Library | Iterable[ExpressionLike] | None = None,
    max_terms: int = 5,
    x_dot: ArrayLike | None = None,
    smooth: bool | int = False,
    weak: bool | float = False,
    ensemble: int = 0,
    ridge: float | None = None,
    seed: int = 0,
    time_limit: float = 10.0,
) -> Model:
    """Mixed-integer sparse regression: least squares over every choice of terms. It needs Gurobi.

    Parameters
    ----------
    x, t, names, library, x_dot, smooth, weak, ensemble, ridge, seed
        As for `ssr`.
    max_terms : int, default 5
        The most terms in all equations together.
    time_limit : float, default 10
        Seconds for each regression.

    Returns
    -------
    Model
        Equations without V, equilibrium or region.

    Raises
    ------
    SolverError
        Gurobi is missing, or its licence has expired or is too small. The message says which.

    References
    ----------
    Bertsimas and Gurnee, "Learning sparse nonlinear dynamics via mixed-integer optimization",
    arXiv:2206.00176 (2022).

    Examples
    --------
    >>> from lyapsr import baselines, metrics, polynomial, systems
    >>> model = baselines.miosr(systems.generate(systems.OSCILLATOR), library=polynomial(3), max_terms=6)
    >>> metrics.has_true_terms(model, systems.OSCILLATOR)
    True
    """
    data = as_data(x, t, names, x_dot=x_dot)
    with _quiet_gurobi() as programs:
        optimiser = _pysindy().MIOSR(
            target_sparsity=whole_number(max_terms, "max_terms"),
            regression_timeout=positive_number(time_limit, "time_limit"),
            **_ridge_option(ridge, weak),
        )
        model = _fit_baseline("MIOSR", optimiser, data, library, smooth, weak, ensemble, seed)
        return replace(model, report=replace(model.report, status=_status_of_programs(programs)))


def _status_of_programs(programs: list["gurobipy.Model"]) -> str:
    """Return the report's status, from how Gurobi ended each regression of a fit."""
    from gurobipy import GRB

    endings = {program.Status for program in programs}
    if endings == {GRB.OPTIMAL}:
        return "finished"
    return "interrupted" if GRB.INTERRUPTED in endings else "time limit"


def _pysindy() -> ModuleType:
    """Import PySINDy, which is optional and slow to load."""
    try:
        import pysindy
    except ImportError as error:
        raise SolverError(
            f"The baselines need PySINDy, which cannot be imported ({error}). Run `pip install pysindy`."
        ) from None
    return pysindy


def _ridge_option(ridge: float | None, weak: bool | float) -> dict[str, float]:
    """Return the optimiser's keyword for the ridge weight. PySINDy's default would swamp the weak form."""
    if ridge is None:
        return {"alpha": 0.0} if weak else {}
    return {"alpha": non_negative_number(ridge, "ridge")}


@contextmanager
def _quiet_gurobi() -> Iterator[list["gurobipy.Model"]]:
    """Make PySINDy use a Gurobi environment that prints no banner and repeats its results.

    Yields a list that fills with the programs that it solves. Gurobi's errors become `SolverError`s.
    """
    absent = "MIOSR is absent: PySINDy solves it with Gurobi alone, and"
    try:
        import gurobipy
    except ImportError:
        raise SolverError(f"{absent} gurobipy is not installed. Run `pip install gurobipy`.") from None
    module = _pysindy().optimizers.miosr
    programs: list[gurobipy.Model] = []
    try:
        with _GLOBAL_STATE_LOCK, gurobipy.Env(params={"OutputFlag": 0, "Threads": 1}) as environment:

            def new_program() -> gurobipy.Model:
                """Make a program in the quiet environment, and keep it so that its status can be read."""
                programs.append(gurobipy.Model(env=environment))
                return programs[-1]

            # PySINDy's module calls gurobipy `gp`, and has no argument for an environment.
            module.gp = SimpleNamespace(Model=new_program, GRB=gurobipy.GRB)
            try:
                yield programs
            finally:
                module.gp = gurobipy
    except gurobipy.GurobiError as error:
        if programs and error.errno == gurobipy.GRB.Error.DATA_NOT_AVAILABLE:
            raise SolverError("MIOSR stopped before it had any model. Raise time_limit.") from None
        raise SolverError(f"{absent} Gurobi refused ({error}). Check its licence, or use ssr.") from None


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator within the `with` block, and put its state back afterwards.

    PySINDy draws its windows and bootstrap samples from that generator, and takes no seed.
    """
    with _GLOBAL_STATE_LOCK:
        before = np.random.get_state()  # noqa: NPY002
        np.random.seed(whole_number(seed, "seed", minimum=0))  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(before)  # noqa: NPY002


def _fit_baseline(
    method: str,
    optimiser: "BaseOptimizer",
    data: Data,
    library: Library | Iterable[ExpressionLike] | None,
    smooth: bool | int,
    weak: bool | float,
    ensemble: int,
    seed: int,
) -> Model:
    """Regress the derivatives on the library's terms with this optimiser, and return the `Model`.

    `method` is its name in the report. The other options are those of `ssr`.
    """
    began = time.perf_counter()
    require_motion(data)
    library = polynomial(2) if library is None else as_library(library)
    states = make_states(data.names)
    terms = library.terms(states)
    if whole_number(ensemble, "ensemble", minimum=0):
        optimiser = _pysindy().EnsembleOptimizer(optimiser, bagging=True, n_models=ensemble)
    features, targets = [], []
    with _seeded(seed), warnings.catch_warnings():
        # Libraries are often nearly collinear on one trajectory, and every iteration of SSR would say so.
        warnings.simplefilter("ignore", LinAlgWarning)
        warnings.simplefilter("ignore", _pysindy().utils._axes.AxesWarning)
        for i, (run, times) in enumerate(zip(data.x, data.t, strict=True)):
            if smooth:
                run, rates = _savitzky_golay(run, times, _SMOOTHING_SAMPLES if smooth is True else smooth)
            elif data.x_dot:
                rates = data.x_dot[i]
            else:
                rates = _pysindy().FiniteDifference()(run, times)
            values = term_values(terms, states, run)
            if weak:
                share = _WEAK_WINDOW_SHARE if weak is True else weak
                values, rates = _weak_form(values, run, times, share)
            features.append(np.asarray(values))
            targets.append(np.asarray(rates))
        coefficients = np.asarray(optimiser.fit(np.vstack(features), np.vstack(targets)).coef_)
    variants = {"smoothed": smooth, "weak form": weak, f"ensemble of {ensemble}": ensemble}
    report = Report(
        method=", ".join([method, *(name for name, used in variants.items() if used)]),
        status="finished",
        solver="PySINDy",
        time_unit=data.time_unit,
        time=time.perf_counter() - began,
        library=repr(library),
        estimates=tuple(
            Estimate(data.names[i], to_text(terms[k]), float(coefficients[i, k]))
            for i, k in np.argwhere(coefficients)
        ),
        proof="Nothing is proved: this method takes no account of stability.",
    )
    f = tuple(combine(row, terms) for row in coefficients)
    return Model(states, f, V=None, equilibrium=None, region=None, report=report, labels=data.labels)


def _savitzky_golay(run: Array, times: Array, samples: int) -> tuple[Array, Array]:
    """Return a run after a Savitzky-Golay filter over this number of samples, and its derivatives."""
    if whole_number(samples, "smooth", minimum=MIN_SAMPLES) > len(run):
        raise InputError(f"smooth spans {samples} samples, and a run has only {len(run)}. Lower it.")
    method = _pysindy().SmoothedFiniteDifference(smoother_kws={"window_length": samples})
    rates = method(run, times)
    return np.asarray(method.smoothed_x_), rates


def _weak_form(values: Array, run: Array, times: Array, share: float) -> tuple[Array, Array]:
    """Return the terms' `values` and the run's derivatives, each integrated against test functions.

    The test functions are PySINDy's, on random windows that each cover this share of the run. Integration by
    parts moves the derivative onto them, so the noisy run is never differentiated.
    """
    width = positive_number(share, "weak") * (times[-1] - times[0])
    if share >= 1 or width <= _MIN_WEAK_WINDOW_IN_STEPS * np.median(np.diff(times)):
        raise InputError(
            f"weak={share} is the share of a run in each window. It must be below 1, and cover more than "
            f"three of this run's {len(times)} samples."
        )
    pysindy = _pysindy()
    form = pysindy.WeakPDELibrary(
        function_library=pysindy.IdentityLibrary(), spatiotemporal_grid=times, K=_WEAK_WINDOWS, H_xt=width / 2
    )
    return form.fit_transform(values), form.convert_u_dot_integral(run)
