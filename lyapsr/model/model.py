"""`Model`, which is the result of every method, and the `Alternatives` that a fit comes with.

A `Model` holds the equations, and hands most of its work on. Its `Simulator` runs it, its `ModelText` prints
it, and its `DelayedDynamics` turn it into the forms that design tools take. The package's other code reaches
these through the functions below the class, so that a user sees only what is public.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..core.checks import Array, Box, PathLike, PerState, real_array
from ..core.data import Data, InputLike, RunsLike, as_driven_data, check_times
from ..core.derivatives import derivative_score, needs_simulation, simulation_score
from ..core.dynamics import ClampedFunction, count_terms
from ..core.expressions import numeric
from ..core.names import as_points, percentage
from ..core.tolerances import DEFAULT_CONFIDENCE
from ..errors import InputError, LyapSRWarning, NotProvedError
from ..io import storage
from ..proof.attraction import region_around_data
from ..proof.check.claim_text import read_confidence
from ..proof.check.region import Region, bounds_on_target, name_equations
from ..report import Report
from ..validation.confidence import UncertainModel, confidence_band
from ..validation.prediction import (
    Simulator,
    fitted_extent,
    in_state_order,
    output_names,
    with_model_columns,
)
from . import claims
from .linearisation import (
    DEFAULT_PADE_ORDER,
    Delay,
    DelayedDynamics,
    EquilibriumFinder,
    control_system,
    state_space_matrices,
)
from .summary import AlternativeRow, ModelText, alternatives_as_html, alternatives_as_text

if TYPE_CHECKING:
    from control import NonlinearIOSystem
    from scipy.signal import StateSpace

    from ..validation.check import Validation


@dataclass(frozen=True, repr=False)
class Model:
    """Learned equations x' = f(x, u), with a Lyapunov function and the region in which they converge.

    Attributes
    ----------
    states : tuple of sympy.Symbol
        The states, as SymPy symbols.
    f : tuple of sympy.Expr
        One expression per state.
    V : sympy.Expr or None
        The Lyapunov function, or None where there is none, as for a baseline.
    equilibrium : tuple of float or None
        Where f vanishes, with any inputs at their mean; or None where that is not known.
    region : Region or None
        Where the model is proved to converge, or None; the summary then says why.
    report : Report
        How the model was found.
    labels : tuple of str
        What the measured signals were called at their source.
    order : int
        The states for each measured signal. With 2, the second half of the states is the signals' rates.
    outputs : tuple of sympy.Expr
        The measured signals, in terms of the states and, with direct feedthrough, of the inputs.
    parameters : dict
        The fitted value of each parameter of a `System`, by name. `f` and `outputs` hold these numbers.
    inputs : tuple of sympy.Symbol
        The inputs that f and the outputs hold.
    hold : {"step", "linear", "smooth"} or None
        How they behave between samples.
    delays : tuple of float
        Their dead times.

    Examples
    --------
    >>> import numpy as np
    >>> import lyapsr
    >>> model = lyapsr.fit(np.exp(-np.arange(50) / 10), 0.1, names=["x"])
    >>> model.predict([2.0]).tolist()
    [-2.0]
    >>> model.simulate([1.0], [0, 1])[-1].round(3).tolist()
    [0.368]
    """

    states: tuple[sympy.Symbol, ...]
    f: tuple[sympy.Expr, ...]
    V: sympy.Expr | None
    equilibrium: tuple[float, ...] | None
    region: Region | None
    report: Report
    labels: tuple[str, ...] = ()
    order: int = 1
    outputs: tuple[sympy.Expr, ...] = field(default=(), kw_only=True)
    parameters: dict[str, float] = field(default_factory=dict, hash=False, kw_only=True)
    inputs: tuple[sympy.Symbol, ...] = field(default=(), kw_only=True)
    hold: str | None = field(default=None, kw_only=True)
    delays: tuple[float, ...] = field(default=(), kw_only=True)
    # The models of other sizes. Pickles hold these last three fields by name.
    _runners_up: "LazyAlternatives | None" = field(default=None, compare=False, kw_only=True)
    # True if no proof in this process stands behind the report's text, which then prints as a claim.
    _loaded: bool = field(default=False, compare=False, kw_only=True)
    # The report's text on the proof, and then the states, f and V that this text is about.
    _subject: tuple[object, ...] = field(default=(), compare=False, kw_only=True)

    def __post_init__(self) -> None:
        """Fill in the default outputs, and mark the report as outdated if it is about other equations.

        `dataclasses.replace` copies `_subject` from the old model. So the new one can tell that its equations
        have changed while the text on the proof has not.
        """
        # The class is frozen, so its fields are set through its dictionary.
        vars(self)["outputs"] = self.outputs or self.states[: len(self.states) // self.order]
        equations = (tuple(self.states), tuple(self.f), self.V)
        has_same_text = self._subject[:1] == (self.report.proof,)
        if has_same_text and self._subject[1:] != equations:
            vars(self).update(report=claims.outdated(self.report), _loaded=True)
        vars(self)["_subject"] = (self.report.proof, *equations)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. An older release stored no `parameters`, and no equations in the region."""
        vars(self).update({"parameters": {}} | state)
        name_equations(self.region, self.f)
        self.__post_init__()

    def __repr__(self) -> str:
        return self._text.layout.text()

    def _repr_markdown_(self) -> str:
        # Without the time taken, a notebook that is run again shows the same.
        return self._text.detailed_layout(with_time=False).markdown()

    def _repr_latex_(self) -> str:
        return f"$${self._text.layout.latex()}$$"

    @property
    def names(self) -> tuple[str, ...]:
        """The states' names."""
        return tuple(state.name for state in self.states)

    @property
    def output_bounds(self) -> Box | None:
        """Each output's `(low, high)` in the region's target, or None where no target is proved."""
        region = claims.proved_region(self)
        return None if region is None else bounds_on_target(region, self.outputs)

    @property
    def alternatives(self) -> "Alternatives":
        """The best model of each size that `fit` came across, this one among them, the shortest first.

        It shows as a table. Each entry is a whole `Model`, whose region is proved when it is first taken.
        """
        return Alternatives(self, self._runners_up)

    def predict(self, x: RunsLike, u: Any = None) -> Array | list[Array]:
        """The derivatives f(x, u).

        Parameters
        ----------
        x : array_like, pandas.DataFrame or list of these
            One state, an array `(samples, states)`, or a list of such arrays.
        u : array_like, pandas.DataFrame or list of these, optional
            The inputs that act on those states, after any dead time; or a constant for each.

        Returns
        -------
        numpy.ndarray or list of numpy.ndarray
            Shaped like `x`.
        """
        is_list_of_runs = isinstance(x, list | tuple) and x and getattr(x[0], "ndim", 0) == 2
        if is_list_of_runs:
            return self._predict_runs(x, u)
        points, state_count = real_array(in_state_order(self, x), "x"), len(self.states)
        # A model with one state also takes its samples as a flat array.
        is_flat = state_count == 1 and points.ndim <= 1
        if not is_flat and points.shape[-1:] != (state_count,):
            raise InputError(
                f"x has shape {points.shape}. Give one column for each of {', '.join(self.names)}."
            )
        samples = points.reshape(-1, state_count)
        if self.inputs or u is not None:
            # The schedule only checks u and gives each sample its inputs, so any times will do.
            schedule = self._simulator.schedule(u, np.arange(len(samples), dtype=float))
            samples = np.hstack([samples, schedule.samples])
        return numeric(self.f, self._simulator.dynamics.variables)(samples).reshape(points.shape)

    def _predict_runs(self, runs: Any, u: Any) -> list[Array]:
        """`predict` for a list of runs. u is a list with the inputs of each, or else serves them all."""
        has_u_per_run = isinstance(u, list | tuple) and len(u) == len(runs) and np.ndim(u[0]) > 0
        inputs = u if has_u_per_run else [u] * len(runs)
        return [np.asarray(self.predict(*pair)) for pair in zip(runs, inputs, strict=True)]

    def simulate(self, x0: PerState, t: ArrayLike, u: InputLike | None = None) -> Array:
        """The trajectory from a first state. If it diverges, a warning says when, and later states are NaN.

        Parameters
        ----------
        x0 : array_like or dict
            The state at the first time. Or the measured signals alone, for a release from rest.
        t : array_like
            Rising times.
        u : array_like, dict or callable, optional
            The inputs: a sample for each time, constants, or a function of time. The model's `hold` and
            `delays` apply. Before the first time, each input has its first value.

        Returns
        -------
        numpy.ndarray
            The states `(times, states)`.
        """
        response = self._simulator.respond(x0, t, u)
        for doubt in response.doubts:
            warnings.warn(doubt, LyapSRWarning, stacklevel=2)
        return response.x

    def observe(self, x: ArrayLike, *, u: InputLike | None = None, t: ArrayLike | None = None) -> Array:
        """The measured signals that states give.

        Parameters
        ----------
        x : array_like or pandas.DataFrame
            One state, or states `(samples, states)` as `simulate` returns them.
        u : array_like, dict or callable, optional
            The inputs, which are needed only where an output holds one. An output sees the same delayed
            input as f does. With `t`, they are as for `simulate`, and the model's `hold` and `delays` apply.
            Without it, they are those that act on the states, after any dead time, as for `predict`.
        t : array_like, optional
            The times of the states. Pass them for a model with feedthrough and a dead time.

        Returns
        -------
        numpy.ndarray
            `(outputs,)` or `(samples, outputs)`.
        """
        dynamics, points = self._simulator.dynamics, as_points(in_state_order(self, x), self.states, "x")
        is_one_state = np.ndim(x) < 2 and points.size == len(self.states)
        if dynamics.feedthrough_indices:
            samples = points.reshape(-1, len(self.states))
            inputs = self._inputs_for_feedthrough(u, t, len(samples))
            points = np.hstack([samples, inputs]).reshape(*points.shape[:-1], -1)
        return dynamics.observe(points.ravel() if is_one_state else points)

    def _inputs_for_feedthrough(self, u: InputLike | None, t: ArrayLike | None, sample_count: int) -> Array:
        """The inputs `(samples, inputs)` after their dead times, from the arguments u and t of `observe`.

        Outputs with direct feedthrough need them. Without the times, no dead time can be applied, so u is
        taken as already delayed, with a warning where that matters.
        """
        feedthrough_indices = self._simulator.dynamics.feedthrough_indices
        if u is None:
            names = ", ".join(self.inputs[j].name for j in feedthrough_indices)
            raise InputError(f"An output of this model holds {names}. Pass the inputs too: observe(x, u=u).")
        if t is not None:
            if len(times := check_times(t, "t")) != sample_count:
                raise InputError(f"t has {len(times)} times for {sample_count} states. Give one for each.")
            return self._simulator.schedule(u, times).delayed_samples
        if callable(u):
            raise InputError("u is a function of time. Pass the times of the states too, as t=.")
        undelayed = Simulator(replace(self, delays=()))
        inputs = undelayed.schedule(u, np.arange(sample_count, dtype=float)).delayed_samples
        if self.delays and any(self.delays[j] and np.ptp(inputs[:, j]) for j in feedthrough_indices):
            warnings.warn(
                "An output holds an input that has a dead time, and u was taken as already delayed. Pass t= "
                "to have the dead time applied.",
                LyapSRWarning,
                stacklevel=3,
            )
        return inputs

    def initial_state(
        self, y: Data | ArrayLike, t: ArrayLike | None = None, u: InputLike | None = None
    ) -> Array:
        """The state at the first time whose simulation follows these measurements best.

        Parameters
        ----------
        y : array_like, pandas.DataFrame or Data
            One run of the measured signals, of five samples or more. NaN marks a missing value.
        t : float or array_like, optional
            The time step or the sample times, as for `fit`.
        u : array_like, dict or callable, optional
            The inputs, as for `simulate`. By default those that `y` holds.

        Returns
        -------
        numpy.ndarray
            One number per state, hidden states included.

        Examples
        --------
        >>> import numpy as np
        >>> import lyapsr
        >>> t = np.linspace(0, 20, 200)
        >>> model = lyapsr.fit(np.exp(-t / 10) * np.cos(2 * t), t)
        >>> model.initial_state(np.exp(-t / 10) * np.sin(2 * t), t).round(3) + 0
        array([0., 2.])
        """
        return self._simulator.initial_state(y, t, u)

    def validate(
        self,
        y: Data | RunsLike,
        t: RunsLike | None = None,
        *,
        u: RunsLike | None = None,
        samples: int | None = None,
    ) -> "Validation":
        """Test the model on a record, which is best one that it was not fitted to.

        A free simulation gives the error. Statistical tests then ask whether the residuals are the noise that
        was fitted. They allow for the model's error bars, and for feedback.

        Parameters
        ----------
        y, t, u : array_like or Data
            One or more runs of the measured signals, their times and any inputs, as for `fit`.
        samples : int, optional
            How many samples set each run's first state. The error is that of the others. By default they span
            a period of the slowest mode, or a tenth of the run if that is less.

        Returns
        -------
        Validation
            It has `error`, `passed`, `findings`, `notes` and `linear_error`. It prints, and
            `lyapsr.plots.validation` draws it.

        Examples
        --------
        >>> import numpy as np
        >>> import lyapsr
        >>> t, noise = np.linspace(0, 10, 100), np.random.default_rng(0).normal(0, 0.01, (2, 100))
        >>> model = lyapsr.fit(np.exp(-t / 2) + noise[0], t)
        >>> model.validate(2 * np.exp(-t / 2) + noise[1], t).passed
        True
        >>> model.validate(2 * np.exp(-t / 3) + noise[1], t).passed
        False
        """
        # This import waits until here, so that the paper's program runs without loading `fitting`.
        from ..validation.check import validate

        return validate(self._simulator, as_driven_data(y, t, u), samples)

    def band(
        self,
        x0: PerState,
        t: ArrayLike,
        u: InputLike | None = None,
        *,
        confidence: float = DEFAULT_CONFIDENCE,
    ) -> tuple[Array, Array]:
        """Where the plant's response without noise lies at each time, as far as the error bars tell.

        It is sampled from the covariance, and not proved. It takes the terms as right and the first state as
        exact. The same call gives the same band.

        Parameters
        ----------
        x0, t, u : array_like
            The first state, the times and the inputs, as for `simulate`.
        confidence : float, default 0.95
            The share of the drawn responses that it holds at each time, up to 0.999.

        Returns
        -------
        low, high : numpy.ndarray
            Each `(times, outputs)`. They are infinite where too many of the drawn models diverge.

        Examples
        --------
        >>> import numpy as np
        >>> import lyapsr
        >>> t, noise = np.linspace(0, 10, 100), np.random.default_rng(0).normal(0, 0.01, 100)
        >>> low, high = lyapsr.fit(np.exp(-t / 2) + noise, t).band([1.0], [0, 2])
        >>> bool(low[1, 0] < np.exp(-1) < high[1, 0])
        True
        """
        simulator = self._simulator
        uncertain, confidence = UncertainModel.from_covariance(simulator), read_confidence(confidence)
        response, schedule = simulator.respond(x0, t, u), simulator.schedule(u, check_times(t, "t"))
        low, high = confidence_band(uncertain, response, schedule, confidence)
        doubts = list(response.doubts)
        if np.isinf([low, high]).any():
            doubts.append("Some models within the error bars diverge, so the band has no limit there.")
        for doubt in doubts:
            warnings.warn(doubt, LyapSRWarning, stacklevel=2)
        return low, high

    def linearize(self, u: PerState | None = None, *, pade: int | None = None) -> "StateSpace":
        """The linear model in deviations from an equilibrium. It leaves out dry friction.

        Parameters
        ----------
        u : array_like or dict, optional
            The constant inputs under which that equilibrium holds. By default their mean in the data.
        pade : int, optional
            The order of a Padé approximant for each dead time, whose states follow the model's. With 0 the
            dead times are left out. So they are by default, with a warning.

        Returns
        -------
        scipy.signal.StateSpace
            For python-control, pass its matrices to `control.ss`. Without inputs, B is one column of zeros.

        Examples
        --------
        >>> import numpy as np
        >>> import lyapsr
        >>> lyapsr.fit(np.exp(-np.arange(50) / 10), 0.1).linearize().A.tolist()
        [[-1.0]]
        """
        from scipy.signal import StateSpace

        delayed, extent = self._delayed_dynamics, fitted_extent(self)
        pade_order = delayed.checked_pade_order(pade, default=0)
        mean_u = np.array(self.report.input_means or [0.0] * len(self.inputs))
        wanted_u = mean_u if u is None else self._simulator.schedule(u, np.zeros(1)).samples[0]
        if self.equilibrium is not None:
            # A dead time does not move an equilibrium.
            finder = EquilibriumFinder(delayed.with_pade(0))
            x = finder.by_continuation(np.array(self.equilibrium), mean_u, wanted_u)
        elif extent is not None and self.inputs:
            x = extent.mean(axis=1)  # A plant that integrates has no one equilibrium.
        else:
            raise InputError("This model has no known equilibrium. Give it one with dataclasses.replace.")
        x = delayed.with_pade_states(x, wanted_u, pade_order)
        return StateSpace(*state_space_matrices(delayed.with_pade(pade_order), x, wanted_u))

    def to_control(self, *, pade: int | None = None) -> "NonlinearIOSystem":
        """The model as a python-control system, with the names of its states, inputs and outputs.

        Parameters
        ----------
        pade : int, optional
            The order of a Padé approximant for each dead time, or 0 to leave them out. By default it is 3,
            with a warning. An approximant's states follow the model's. At rest, its first state equals the
            delayed input and the others are zero.

        Returns
        -------
        control.NonlinearIOSystem
            In continuous time. As in `to_function`, a root is zero past its edge, and nothing sticks.

        Examples
        --------
        >>> import numpy as np
        >>> import lyapsr
        >>> lyapsr.fit(np.exp(-np.arange(50) / 10), 0.1, names=["x"]).to_control().state_labels
        ['x']
        """
        delayed = self._delayed_dynamics
        pade_order = delayed.checked_pade_order(pade, default=DEFAULT_PADE_ORDER)
        return control_system(delayed.with_pade(pade_order), output_names(self))

    def score(
        self,
        x: Data | RunsLike,
        t: RunsLike | None = None,
        *,
        x_dot: RunsLike | None = None,
        u: RunsLike | None = None,
    ) -> float:
        """R² of the predicted derivatives, averaged over the states, as in PySINDy.

        Noise in `x` lowers the score of even the true model; compare `simulate` with such data instead.

        Parameters
        ----------
        x, t : array_like or Data
            Trajectories, as for `fit`. A model with hidden states also takes the signals alone. Where these
            states are not the signals' rates, the derivatives are those of a simulation of each run.
        x_dot : array_like, optional
            Their derivatives. By default they are differenced.
        u : array_like, optional
            Their inputs, as for `fit`.

        Returns
        -------
        float
            1 for a perfect prediction, and 0 for one that is no better than the mean.
        """
        simulator, x_dot = self._simulator, in_state_order(self, x_dot)
        data = as_driven_data(in_state_order(self, x), t, u, x_dot=x_dot, missing=False)
        inputs_and_times = zip(simulator.inputs_of_runs(data), data.t, strict=True)
        inputs = [simulator.schedule(*pair).inputs for pair in inputs_and_times]
        if not needs_simulation(simulator.dynamics, data):
            return derivative_score(simulator.dynamics, data, inputs)
        data = with_model_columns(simulator, data)
        simulated = []
        for y, times, run_inputs in zip(data.x, data.t, simulator.inputs_of_runs(data), strict=True):
            start = simulator.initial_state(y, times, run_inputs)
            simulated.append(simulator.respond(start, times, run_inputs).y)
        return simulation_score(data, simulated)

    def to_function(self) -> Callable[..., Array]:
        """The equations as a plain function.

        Returns
        -------
        callable
            `fun(t, x)`, as `scipy.integrate.solve_ivp` takes it; with inputs, `fun(t, x, u)`. A root is zero
            past its edge, so that a tank can run dry. Dry friction needs `simulate`, which sticks.
        """
        function = ClampedFunction(self.f, self.states, self.inputs)

        def fun(t: float, x: ArrayLike, u: ArrayLike | None = None) -> Array:
            inputs = np.atleast_1d(() if u is None else u)
            if len(inputs) != len(self.inputs):
                raise InputError(self._how_to_pass_inputs(len(inputs)))
            rates = function(np.asarray(x, dtype=float), *inputs)
            return np.array(np.broadcast_arrays(*rates), dtype=float)

        return fun

    def _how_to_pass_inputs(self, given: int) -> str:
        """The message for a call of the function from `to_function` with the wrong number of inputs."""
        if not self.inputs:
            return "This model has no inputs. Call its function as fun(t, x)."
        return (
            f"This model needs a value for each of {', '.join(map(str, self.inputs))}, and got {given}. Call "
            "its function as fun(t, x, u). For solve_ivp, pass args=(u,) or lambda t, x: fun(t, x, u(t))."
        )

    def to_latex(self) -> str:
        """The equations and V as LaTeX.

        Returns
        -------
        str
            An `aligned` environment, for use in math mode.
        """
        return self._text.equations.latex()

    def summary(self) -> str:
        """The equations, their error, gains and time scales, what was proved, and the fit's details.

        Returns
        -------
        str
            Several lines of plain text.
        """
        return self._text.detailed_layout(with_time=True).text()

    def save(self, path: PathLike) -> None:
        """Write the model as JSON, for `lyapsr.load`.

        Parameters
        ----------
        path : str or os.PathLike
            The file. It is replaced whole or not at all.
        """
        storage.write(file_content(self), path)

    # The `Model` of a closed loop overrides these four, above all where a dead time lies inside the loop.

    @property
    def _simulator(self) -> Simulator:
        return Simulator(self)

    @property
    def _text(self) -> ModelText:
        return ModelText(self, is_loaded=self._loaded)

    @property
    def _delayed_dynamics(self) -> DelayedDynamics:
        """The equations together with the dead time of each input that has one."""
        pairs = zip(self.inputs, self.delays, strict=False)
        delays = [Delay(symbol=u, source=u, dead_time=dead_time) for u, dead_time in pairs if dead_time]
        return DelayedDynamics(Simulator(self).dynamics, delays)

    @property
    def _saved_fields(self) -> storage.ModelFields:
        """What is saved of the model, in a plain tuple, since `storage` cannot import this class."""
        return storage.ModelFields(*(getattr(self, name) for name in storage.ModelFields._fields))


def simulator_of(model: Model) -> Simulator:
    """The model's simulator. Unlike `Model.simulate`, it gives the outputs too, and never warns."""
    return model._simulator


def text_of(model: Model) -> ModelText:
    """The parts from which this model is printed, for a front end that arranges them in its own way."""
    return model._text


def delayed_dynamics_of(model: Model) -> DelayedDynamics:
    """The model's equations with all of its dead times, for an analysis by Padé approximants."""
    return model._delayed_dynamics


def file_content(model: Model) -> bytes:
    """The JSON that `Model.save` writes. The alternatives go without regions, so saving proves nothing."""
    others = () if model._runners_up is None else model._runners_up.unproved
    return storage.to_json(model._saved_fields, [other._saved_fields for other in others])


def without_region(model: Model, proof_text: str) -> Model:
    """The model with this text on why nothing is proved, and with no region or share of samples in one."""
    return replace(model, region=None, report=replace(model.report, proof=proof_text, coverage=None))


def without_alternatives(model: Model) -> Model:
    """The model alone, so that saving or showing it spends no time on fitting the models of other sizes."""
    return replace(model, _runners_up=None)


def total_terms(model: Model) -> int:
    """The number of terms in a model's equations and outputs, which is its size among the alternatives."""
    return count_terms(model.f, model.outputs)


class LazyAlternatives:
    """The models of other sizes. Few users look at them, so they are only made, and proved, on demand."""

    def __init__(self, make: Callable[[], Iterable[Model]]) -> None:
        self._make: Callable[[], Iterable[Model]] | None = make
        self._unproved: tuple[Model, ...] = ()
        self._proved: dict[int, Model] = {}

    @property
    def unproved(self) -> tuple[Model, ...]:
        """The models without their regions. They are made on the first call, and then kept."""
        if (make := self._make) is not None:
            self._unproved, self._make = tuple(make()), None
        return self._unproved

    def proved(self, index: int) -> Model:
        """One of the models after the attempt to prove its region, which is made only once."""
        if index not in self._proved:
            self._proved[index] = _with_region_around_data(self.unproved[index])
        return self._proved[index]

    def __getstate__(self) -> dict[str, Any]:
        """Pickling finishes the models, because the function that makes them holds much of the search."""
        return {"_unproved": self.unproved, "_make": None, "_proved": self._proved}


def _with_region_around_data(model: Model) -> Model:
    """Prove an alternative's region as `fit` does for its choice, or say in the report why there is none.

    The proof is for the range that each input had in the data.
    """
    if model.equilibrium is None or not model.report.extent:
        return model  # There is no point to converge to, or no extent of the data to prove a region around.
    used_symbols = sympy.Tuple(*model.f, *model.outputs).free_symbols
    pairs = zip(model.inputs, model.report.input_ranges, strict=False)
    ranges = {u.name: (low, high) for u, (low, high) in pairs if u in used_symbols}
    try:
        region = region_around_data(model.f, model.states, model.equilibrium, model.report, ranges)
    except NotProvedError as error:
        return without_region(model, f"Nothing is proved: {error}")
    report = replace(model.report, proof=claims.region_sentence(region))
    # Under varying inputs the state approaches a box, and the region's own point is only one within that.
    equilibrium = model.equilibrium if model.inputs else region.equilibrium
    return replace(model, V=region.V, region=region, equilibrium=equilibrium, report=report)


class Alternatives(Sequence[Model]):
    """The best model of each size, the shortest first. It shows as a table.

    Taking a model, as in `alternatives[0]`, proves its region, which may take some seconds.

    Attributes
    ----------
    chosen : int
        The position of the model that these are the alternatives to.
    """

    def __init__(self, model: Model, others: LazyAlternatives | None) -> None:
        self._others = others
        # Each number of terms has one model, with its index among the `others`. The chosen model has None.
        by_terms: dict[int, tuple[int | None, Model]] = {total_terms(model): (None, model)}
        for index, other in enumerate(() if others is None else others.unproved):
            by_terms.setdefault(total_terms(other), (index, other))
        # For each row of the table, these are that index and the model.
        self._numbers = [by_terms[terms][0] for terms in sorted(by_terms)]
        self._unproved = [by_terms[terms][1] for terms in sorted(by_terms)]
        self.chosen = self._numbers.index(None)

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> Model: ...

    @overload
    def __getitem__(self, index: slice) -> list[Model]: ...

    def __getitem__(self, index: int | slice) -> Model | list[Model]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no alternative {index}. Choose one from 0 to {len(self) - 1}.")
        index_among_others = self._numbers[index]
        if index_among_others is None or self._others is None:
            return self._unproved[index]
        return self._others.proved(index_among_others)

    def __repr__(self) -> str:
        return alternatives_as_text(table_rows(self))

    def _repr_html_(self) -> str:
        return alternatives_as_html(table_rows(self), marked=self.chosen)


def unproved_models(alternatives: Alternatives) -> list[Model]:
    """The alternatives as they are, for a table or a plot. Taking them by index would prove each region."""
    return alternatives._unproved


def table_rows(alternatives: Alternatives) -> list[AlternativeRow]:
    """One row of text for each alternative. Its equations go without V, which only the chosen model has."""
    return [
        AlternativeRow(
            number,
            is_chosen=number == alternatives.chosen,
            states=str(len(model.f)),
            terms=str(total_terms(model)),
            error=", ".join(map(percentage, model.report.error)) or "unknown",
            equations="\n".join(replace(text_of(model).equations, V=None).lines()),
        )
        for number, model in enumerate(unproved_models(alternatives))
    ]
