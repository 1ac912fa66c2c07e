"""The panel of the notebook on feedback: a PI loop around a fitted plant, its step response and region."""

from functools import partial

import ipywidgets
import numpy as np
from matplotlib.ticker import MaxNLocator

import lyapsr

from ..core.budget import Callback
from ..core.checks import positive_number
from ..core.exact_numbers import rounded
from ..errors import InputError
from ..model import Model, fitted_extent, output_names, simulator_of
from .controls import slider, steps
from .panel import Panel
from .result import Result, Script

# The sliders of the gain and of the integral time have these multiples of the values that they open on.
_GAIN_FACTORS = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 10)
_INTEGRAL_TIME_FACTORS = (0.05, 0.125, 0.25, 0.5, 1, 2, 4)
# The other sliders have at most this number of notches.
_NOTCHES = 20
# The step response lasts this number of the first integral time, and has this number of samples.
_DURATION_IN_INTEGRAL_TIMES, _SAMPLES = 5, 400
_CONFIDENCE = 0.95


def loop_panel(
    model: Model,
    gain: float,
    integral_time: float,
    setpoint: float,
    limits: tuple[float, float],
    *,
    start: bool = True,
) -> Panel:
    """A PI loop around a fitted plant: its gains, limits and set point, its step response and its region.

    Parameters
    ----------
    model : Model
        A model from `fit`, with one input and one output.
    gain, integral_time : float
        The panel opens on the controller gain × (1 + 1/(integral_time × s)).
    setpoint : float
        The set point that it opens on.
    limits : (low, high)
        The actuator's whole range, which the panel can narrow.
    start : bool, default True
        Whether to solve at once.

    Returns
    -------
    Panel
        Its value is the loop. The controls are called "gain", "integral_time", "limits", "setpoint" and
        "error_bars".
    """
    is_fitted = isinstance(model, Model) and fitted_extent(model) is not None and model.report.starts
    if not (is_fitted and len(model.inputs) == len(model.outputs) == 1):
        raise InputError("This panel needs a fitted model with one input and one output.")
    integral_time = positive_number(integral_time, "integral_time")
    # Closing the loop once checks the other arguments, and shows the set points that the data span.
    controller = ([gain, gain / integral_time], [1, 0])
    first = lyapsr.feedback(model, controller, setpoint=setpoint, limits=limits, prove=False)
    if not np.isfinite(np.array(limits, dtype=float)).all() or np.ndim(setpoint):
        raise InputError("This panel needs one set point, and finite limits.")
    at_rest = first.observe(np.reshape(first.report.starts, (-1, len(first.states))))
    setpoints = sorted({setpoint, *_notches(at_rest.min(initial=setpoint), at_rest.max(initial=setpoint))})
    low, high = map(float, limits)
    controls = {
        "gain": _multiples("gain", gain, _GAIN_FACTORS),
        "integral_time": _multiples("integral time", integral_time, _INTEGRAL_TIME_FACTORS),
        "limits": slider("limits", (low, high), low, high, (high - low) / _NOTCHES),
        "setpoint": steps("set point", setpoint, {f"{value:g}": value for value in setpoints}),
        "error_bars": ipywidgets.Checkbox(
            False, description="Prove it within the 95% error bars", indent=False
        ),
    }
    solve = partial(_solve, model, _DURATION_IN_INTEGRAL_TIMES * integral_time)
    return Panel(solve, controls, live=True, start=start)


def _multiples(label: str, value: float, factors: tuple[float, ...]) -> ipywidgets.ValueWidget:
    """A slider over rounded multiples of the value. It opens on the value itself, which is not rounded."""
    values = [value if factor == 1 else rounded(factor * value, 3) for factor in factors]
    return steps(label, value, {f"{each:g}": each for each in values})


def _notches(low: float, high: float) -> list[float]:
    """Round numbers that span the range."""
    return [rounded(value, 12) for value in MaxNLocator(_NOTCHES, steps=[1, 2, 5, 10]).tick_values(low, high)]


def _solve(
    model: Model,
    duration: float,
    *,
    progress: Callback,
    gain: float,
    integral_time: float,
    limits: tuple[float, float],
    setpoint: float,
    error_bars: bool,
) -> Result:
    """Close the loop for the controls' values, and simulate it for `duration`, in the model's unit."""
    script = Script(progress)
    controller = script.name(
        f"([{gain}, {gain} / {integral_time}], [1, 0])", ([gain, gain / integral_time], [1, 0])
    )
    # A slider's steps leave rounding errors.
    options = {"setpoint": setpoint, "limits": tuple(rounded(limit, 12) for limit in limits)}
    options |= {"confidence": _CONFIDENCE} if error_bars else {}
    loop = script.call("loop", "feedback", script.name("model", model), controller, **options)

    # A loop that comes to rest from nowhere starts as the record did, with its controller at zero.
    start = loop.report.starts[0] if loop.report.starts else (*model.report.starts[0], 0.0)
    t = np.linspace(0, duration, _SAMPLES)
    figure = lyapsr.plots.step_response(loop, t, x0=start)
    y = simulator_of(loop).respond(start, t).y[:, 0]
    step = setpoint - y[0]
    overshoot = max(0.0, np.nanmax((y - setpoint) / step)) if step else 0.0
    note = (
        f"In this simulation {output_names(loop)[0]} overshoots by {overshoot:.0%}, and ends at {y[-1]:.3g}."
    )
    return Result(loop, figure, [note], script.text)
