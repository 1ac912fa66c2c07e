"""The result of a fit.

`ModelText`, in `summary.py`, is the part of `Model` that prints it. It also supplies `_signals`, which are
the outputs' names, `_output_bounds` and `_printed`.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..core.checks import Array, Box, PathLike, PerState, as_point, by_name, entry_count, real_array
from ..core.data import Data, InputLike, RunsLike, as_driven_data, check_times
from ..core.derivatives import derivative_score, needs_simulation, simulation_score
from ..core.dynamics import NO_PARAMETERS, ClampedFunction, Dynamics
from ..core.expressions import numeric
from ..core.names import as_points
from ..core.simulation import InputSchedule
from ..errors import InputError, LyapSRWarning, NotProvedError
from ..io import storage
from ..proof.attraction import region_around_data
from ..proof.check.claim_text import read_confidence
from ..proof.check.region import Region, name_equations
from ..report import Report
from ..validation.confidence import fitted_family, sampled_band
from ..validation.prediction import Response, matched
from . import claims, linearisation
from .alternatives import Alternatives, RunnersUp
from .linearisation import equilibrium_at, state_space_matrices
from .summary import ModelText

if TYPE_CHECKING:
    from control import NonlinearIOSystem
    from scipy.signal import StateSpace

    from ..validation.check import Validation

# A spline's overshoot is sought at this number of points between each two samples.
_POINTS_PER_SPLINE_PIECE = 8


@dataclass(frozen=True, repr=False)
class Model(ModelText):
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
        The signals from outside that f and the outputs hold.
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
    _runners_up: "RunnersUp[Model] | None" = field(default=None, compare=False, kw_only=True)
    # Whether no proof in this process stands behind the report's text.
    _loaded: bool = field(default=False, compare=False, kw_only=True)
    # The report's text on the proof, and the states, f and V that it is about. `dataclasses.replace` copies
    # this, so a new model can tell that its equations have changed under the same text.
    _subject: tuple[object, ...] = field(default=(), compare=False, kw_only=True)

    def __post_init__(self) -> None:
        # The class is frozen, so these fields are set through its dictionary.
        vars(self)["outputs"] = self.outputs or self.states[: len(self.states) // self.order]
        subject = (tuple(self.states), tuple(self.f), self.V)
        if self._subject[:1] == (self.report.proof,) and self._subject[1:] != subject:
            vars(self).update(report=claims.outdated(self.report), _loaded=True)
        vars(self)["_subject"] = (self.report.proof, *subject)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"parameters": {}} | state)
        # A region from an older pickle may not hold the equations that it is about.
        name_equations(self.region, self.f)
        self.__post_init__()

    @property
    def names(self) -> tuple[str, ...]:
        """The states' names."""
        return tuple(state.name for state in self.states)

    @property
    def output_bounds(self) -> Box | None:
        """Each output's `(low, high)` in the region's target, or None where no target is proved."""
        return self._output_bounds

    @property
    def alternatives(self) -> "Alternatives[Model]":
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
        if isinstance(x, list | tuple) and x and getattr(x[0], "ndim", 0) == 2:
            each = u if isinstance(u, list | tuple) and len(u) == len(x) and np.ndim(u[0]) else [u] * len(x)
            return [np.asarray(self.predict(*run)) for run in zip(x, each, strict=True)]
        points, size = real_array(self._in_order(x), "x"), len(self.states)
        if size > 1 and points.shape[-1:] != (size,) or points.ndim > 1 and points.shape[-1] != size:
            raise InputError(
                f"x has shape {points.shape}. Give one column for each of {', '.join(self.names)}."
            )
        rows = points.reshape(-1, size)
        if self.inputs or u is not None:
            rows = np.hstack([rows, self._schedule(u, np.arange(len(rows), dtype=float)).samples])
        return numeric(self.f, self._dynamics.variables)(rows).reshape(points.shape)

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
        response = self._respond(x0, t, u)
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
        points = as_points(self._in_order(x), self.states, "x")
        is_one = np.ndim(x) < 2 and points.size == len(self.states)
        if self._dynamics.feedthrough_indices:
            rows = points.reshape(-1, len(self.states))
            acting = self._acting_inputs(u, t, len(rows))
            points = np.hstack([rows, acting]).reshape(*points.shape[:-1], -1)
        return self._dynamics.observe(points.ravel() if is_one else points)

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
        data = as_driven_data(self._signals_in_order(y), t)
        if len(data.x) > 1 or len(data.names) != len(self.outputs):
            raise InputError(
                f"y has {len(data.x)} runs of {len(data.names)} signals. Give one run, with a column for "
                f"each of {', '.join(self._signals)}."
            )
        inputs = self._schedule(self._inputs_of(data)[0] if u is None else u, data.t[0]).inputs
        from ..fitting.initial_state import initial_state  # The paper's path does not load the filter.

        return initial_state(self._dynamics, data.x[0], data.t[0], inputs, self._extent, self.report.noise)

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
        from ..validation.check import validate

        return validate(self, as_driven_data(y, t, u), samples)

    def band(
        self, x0: PerState, t: ArrayLike, u: InputLike | None = None, *, confidence: float = 0.95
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
        family, share, response = fitted_family(self), read_confidence(confidence), self._respond(x0, t, u)
        low, high = sampled_band(family, response, self._schedule(u, check_times(t, "t")), share)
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

        order = linearisation.pade_order(pade, self._delayed, default=0)
        plain = self._with_pade(0).dynamics
        mean = np.array(self.report.input_means or [0.0] * len(self.inputs))
        wanted = mean if u is None else self._schedule(u, np.zeros(1)).samples[0]
        if self.equilibrium is not None:
            x = equilibrium_at(plain, wanted, np.array(self.equilibrium), mean)
        elif self._extent is not None and self.inputs:
            x = self._extent.mean(axis=1)  # A plant that integrates has no one equilibrium.
        else:
            raise InputError("This model has no known equilibrium. Give it one with dataclasses.replace.")
        rational = self._with_pade(order)
        return StateSpace(*state_space_matrices(rational.dynamics, rational.at_rest(x, wanted), wanted))

    def to_control(self, *, pade: int | None = None) -> "NonlinearIOSystem":
        """The model as a python-control system, with the names of its states, inputs and outputs.

        Parameters
        ----------
        pade : int, optional
            The order of a Padé approximant for each dead time, or 0 to leave them out. By default it is 3,
            with a warning. An approximant's states follow the model's. At rest, its first state equals the
            delayed signal and the others are zero.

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
        order = linearisation.pade_order(pade, self._delayed, default=linearisation.DEFAULT_PADE_ORDER)
        return linearisation.to_control(self._with_pade(order).dynamics, self._signals)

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
        data = as_driven_data(self._in_order(x), t, u, x_dot=self._in_order(x_dot), missing=False)
        inputs = [self._schedule(*run).inputs for run in zip(self._inputs_of(data), data.t, strict=True)]
        if not needs_simulation(self._dynamics, data):
            return derivative_score(self._dynamics, data, inputs)
        data = matched(self, data)
        runs = zip(data.x, data.t, self._inputs_of(data), strict=True)
        return simulation_score(
            data, [self._respond(self.initial_state(y, t, u), t, u).y for y, t, u in runs]
        )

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
        return self._printed.latex()

    def summary(self) -> str:
        """The equations, their error, gains and time scales, what was proved, and the fit's details.

        Returns
        -------
        str
            Several lines of plain text.
        """
        return self._summary()

    def save(self, path: PathLike) -> None:
        """Write the model as JSON, for `lyapsr.load`.

        Parameters
        ----------
        path : str or os.PathLike
            The file. It is replaced whole or not at all.
        """
        storage.write(self._to_json(), path)

    def _to_json(self) -> bytes:
        """The content of the model's file. Its alternatives are saved without regions, so none is proved."""
        others = () if self._runners_up is None else self._runners_up.unproved
        return storage.to_json(self._fields, [other._fields for other in others])

    @property
    def _fields(self) -> storage.ModelFields:
        """What is saved of the model, in a plain tuple, since `storage` cannot import this class."""
        return storage.ModelFields(*(getattr(self, name) for name in storage.ModelFields._fields))

    def _proved_around_data(self) -> "Model":
        """This alternative with a proved region, or with a report that says why it has none."""
        if self.equilibrium is None or not self.report.extent:
            return self
        used = sympy.Tuple(*self.f, *self.outputs).free_symbols
        pairs = zip(self.inputs, self.report.input_ranges, strict=False)
        ranges = {u.name: (low, high) for u, (low, high) in pairs if u in used}
        try:
            region = region_around_data(self.f, self.states, self.equilibrium, self.report, ranges)
        except NotProvedError as error:
            return replace(self, report=replace(self.report, proof=f"Nothing is proved: {error}"))
        report = replace(self.report, proof=claims.region_sentence(region, None))
        # With a target, the region's own point is only one within that.
        equilibrium = self.equilibrium if self.inputs else region.equilibrium
        return replace(self, V=region.V, region=region, equilibrium=equilibrium, report=report)

    @property
    def _dynamics(self) -> Dynamics:
        """The equations as the simulator takes them. All of f is their `known` part."""
        return Dynamics(self.states, self.f, inputs=self.inputs, outputs=self.outputs)

    @property
    def _delayed(self) -> list[linearisation.Delayed]:
        """The signals that act after a dead time."""
        pairs = zip(self.inputs, self.delays, strict=False)
        return [linearisation.Delayed(u, u, delay) for u, delay in pairs if delay]

    def _with_pade(self, order: int) -> linearisation.PadeModel:
        """The equations with a Padé approximant of this order for each dead time. Order 0 drops them."""
        return linearisation.PadeModel(self._dynamics, self._delayed, order)

    @property
    def _extent(self) -> Array | None:
        """Each state's `(low, high)` along the fitted trajectories, or None if the report has none."""
        return np.array(self.report.extent) if len(self.report.extent) == len(self.states) else None

    def _schedule(self, u: InputLike | None, t: Array) -> InputSchedule:
        """A user's `u` at the times t, checked, and with the model's hold and dead times."""
        delays = np.array(self.delays or [0.0] * len(self.inputs))
        return InputSchedule.from_argument(
            u, t, self.inputs, self.report.input_labels, self.hold or "step", delays
        )

    def _respond(self, x0: PerState, t: ArrayLike, u: InputLike | None = None) -> Response:
        """A simulation with its outputs. The arguments are those of `simulate`, and nothing is warned of."""
        dynamics, schedule = self._dynamics, self._schedule(u, check_times(t, "t"))
        x, failure = schedule.simulate(dynamics, self._start(x0, schedule))
        y = schedule.observe(dynamics, x)
        doubts = self._extrapolated_inputs(schedule) or self._inputs_beyond_proof(schedule, y)
        if failure:
            doubts.append(f"The simulation {failure}. Later states are NaN.")
        return Response(x, y, tuple(doubts))

    def _extrapolated_inputs(self, schedule: InputSchedule) -> list[str]:
        """A warning for each input whose samples leave the range in which it was fitted."""
        signals = zip(self.inputs, schedule.samples.T, self.report.input_ranges, strict=False)
        return [
            f"The input {u} spans {np.nanmin(values):.4g} to {np.nanmax(values):.4g}, and was fitted from "
            f"{low:g} to {high:g}. Outside that, the model is extrapolated. Fit a record that covers it."
            for u, values, (low, high) in signals
            if np.nanmin(values) < low or np.nanmax(values) > high
        ]

    def _inputs_beyond_proof(self, schedule: InputSchedule, y: Array) -> list[str]:
        """A warning for each input that leaves its proved range, if the outputs y then leave their bounds.

        A spline does so between samples that are all within the range.
        """
        if self.region is None or not self.inputs:
            return []
        values = schedule.samples
        if self.hold == "smooth" and schedule.function is None:
            shares = np.linspace(0, 1, _POINTS_PER_SPLINE_PIECE, endpoint=False)
            times = (schedule.t[:-1, None] + np.diff(schedule.t)[:, None] * shares).ravel()
            values = np.vstack([values, schedule.inputs(schedule.inputs.common_time(times)).T])
        doubts = []
        for u, least, most in zip(self.inputs, np.nanmin(values, 0), np.nanmax(values, 0), strict=True):
            low, high = self.region.uncertain.get(u.name, (-np.inf, np.inf))
            if least < low or most > high:
                between = " with the spline between its samples" if values is not schedule.samples else ""
                doubts.append(
                    f"The response leaves output_bounds, which hold for {u} from {low:g} to {high:g}. This "
                    f"input spans {least:.4g} to {most:.4g}{between}. Prove a wider range with "
                    "region_of_attraction."
                )
        if not doubts or (bounds := self.output_bounds) is None:
            return []
        lowest, highest = np.transpose(bounds)
        is_outside = ((y < lowest) | (y > highest)).any(axis=1)
        # A start outside the bounds is only a transient, which the claim allows.
        leaves = np.any(is_outside[1:] & ~is_outside[:-1])
        return doubts if leaves else []

    def _acting_inputs(self, u: InputLike | None, t: ArrayLike | None, samples: int) -> Array:
        """The inputs `(samples, inputs)` after their dead times, from the arguments of `observe`."""
        fed = list(self._dynamics.feedthrough_indices)
        if u is None:
            names = ", ".join(self.inputs[j].name for j in fed)
            raise InputError(f"An output of this model holds {names}. Pass the inputs too: observe(x, u=u).")
        if t is not None:
            if len(times := check_times(t, "t")) != samples:
                raise InputError(f"t has {len(times)} times for {samples} states. Give one for each.")
            return self._schedule(u, times).delayed_samples
        if callable(u):
            raise InputError("u is a function of time. Pass the times of the states too, as t=.")
        schedule = replace(self, delays=())._schedule(u, np.arange(samples, dtype=float))
        acting = schedule.delayed_samples
        if any(self.delays[j] and np.ptp(acting[:, j]) for j in fed if self.delays):
            warnings.warn(
                "An output holds an input that has a dead time, and u was taken as already delayed. Pass t= "
                "to have the dead time applied.",
                LyapSRWarning,
                stacklevel=3,
            )
        return acting

    def _inputs_of(self, data: Data) -> list[Any]:
        """Each run's inputs in the model's order. They are matched by name, or else by position."""
        for own in (tuple(map(str, self.inputs)), self.report.input_labels):
            for theirs in (data.input_names, data.input_labels):
                if data.u and own and sorted(own) == sorted(theirs):
                    return [run[:, list(map(theirs.index, own))] for run in data.u]
        return list(data.u or [None] * len(data.x))

    def _start(self, x0: PerState, schedule: InputSchedule) -> Array:
        """The whole first state. Where only the signals are given, they are released from rest."""
        if entry_count(x0) == len(self.outputs) < len(self.states):
            y = as_point(self._signals_in_order(x0), self._signals, "x0")
            from ..fitting.initial_state import released_from_rest  # The paper's path does not load it.

            held = self._dynamics.fixed(NO_PARAMETERS, schedule.inputs(np.zeros(1))[:, 0])
            return released_from_rest(held, y, self._extent)
        return as_point(self._in_order(x0), self.states, f"x0 ({', '.join(self.names)})")

    def _signals_in_order(self, y: Any) -> Any:
        """A DataFrame or Series that bears the outputs' names or labels, in the outputs' order."""
        return by_name(y, self._signals, "y", self.labels) if hasattr(y, "axes") else y

    def _in_order(self, x: Any) -> Any:
        """A DataFrame or Series that bears the states' names or labels, in the states' order."""
        if isinstance(x, list | tuple) and x and hasattr(x[0], "columns"):
            return [self._in_order(run) for run in x]
        return by_name(x, self.names, "x", self.labels) if hasattr(x, "axes") else x
