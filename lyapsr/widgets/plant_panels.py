"""Two panels for any fitted plant with inputs: its proved bounds, and a PI loop around it.

Users import them from `lessons`. Each has a public function that lays out its controls, and a private one
that solves for their values in the panel's worker process. There `script.call(variable, function, ...)` calls
a function of lyapsr and writes the call into the Python that the panel shows, and `script.name(text, value)`
says how a value is written in it.
"""

from dataclasses import replace
from functools import partial

import ipywidgets
import numpy as np

import lyapsr

from ..core.budget import Callback
from ..core.checks import Array, positive_number
from ..core.tolerances import DEFAULT_CONFIDENCE
from ..errors import InputError
from ..model import Model, fitted_extent, output_names, simulator_of
from .controls import MAX_NOTCHES, round_notches, selection_slider, slider, slider_of_multiples, tidied
from .panel import Panel
from .result import Result, Script

# Notebook 8: the bounds for a range of each input

# The simulation's length and sampling, in terms of the model's slowest time constant.
_TIME_CONSTANTS_SIMULATED = 20
_SAMPLES_PER_TIME_CONSTANT = 20
# A slider reaches past each end of the fitted range by this share of that range.
_SHARE_BEYOND_FITTED_RANGE = 0.4
# It opens with each handle within that range by this share of it.
_SHARE_WITHIN_FITTED_RANGE = 0.4


def bound_panel(model: Model, *, start: bool = True) -> Panel:
    """A driven model's proved bounds for a range of each input, and inputs that switch between its ends.

    Parameters
    ----------
    model : Model
        A model from `fit`, with inputs and a proved region.
    start : bool, default True
        Whether to solve for the opening settings at once.

    Returns
    -------
    Panel
        Its value is the region. The control of an input u is called "range of u".

    Examples
    --------
    >>> from lyapsr import fit, systems
    >>> from lyapsr.widgets import lessons
    >>> lag = systems.System(["u - x"], ["x"], inputs=["u"], start=[0], step=0.2, samples=60)
    >>> data = systems.generate(lag, u=[1] * 30 + [0] * 30, noise=0.001)
    >>> model = fit(data, library=["x", "u"], order=1, hold="step", delay=0)
    >>> panel = lessons.bound_panel(model, start=False)
    >>> panel.controls["range of u"].value
    (0.4, 0.6)
    """
    if not (isinstance(model, Model) and model.report.input_ranges and model.region is not None):
        raise InputError("This panel needs a fitted model with inputs and a proved region.")
    controls = {}
    for u, (low, high) in zip(model.inputs, model.report.input_ranges, strict=True):
        controls[f"range of {u}"] = _range_slider(f"range of {u}", low, high)
    controls["dwell"] = selection_slider(
        "switch every",
        5,
        {f"{count:g} τ": count for count in (0.25, 0.5, 1, 2, 5)},
        hint="It changes the simulation, and not the proof.",
    )
    return Panel(partial(_solve_bounds, model), controls, live=True, start=start)


def _range_slider(label: str, fitted_low: float, fitted_high: float) -> ipywidgets.ValueWidget:
    """A slider for an input's range. It reaches beyond the fitted one, and opens on its middle fifth."""
    width = fitted_high - fitted_low
    beyond, within = _SHARE_BEYOND_FITTED_RANGE * width, _SHARE_WITHIN_FITTED_RANGE * width
    notches = round_notches(fitted_low - beyond, fitted_high + beyond, spacings=[1, 2, 2.5, 5, 10])
    low = max(notch for notch in notches if notch <= fitted_low + within)
    high = min(notch for notch in notches if notch >= fitted_high - within)
    hint = f"The fit saw {fitted_low:.3g} to {fitted_high:.3g}."
    return slider(label, (low, high), notches[0], notches[-1], tidied(notches[1] - notches[0]), hint=hint)


def _solve_bounds(
    model: Model, *, progress: Callback, dwell: float, **sliders: tuple[float, float]
) -> Result:
    """Prove bounds for the inputs' ranges on the `sliders`, and put them to the test in a simulation.

    In it the inputs jump between the ends of their ranges, every `dwell` time constants.
    """
    script = Script(progress)
    ranges = {}
    for symbol in model.inputs:
        low, high = sliders[f"range of {symbol}"]
        ranges[symbol.name] = (tidied(low), tidied(high))
    region = script.call("region", "region_of_attraction", script.name("model", model), uncertain=ranges)

    # With pade=0, a dead time adds no poles of its own.
    poles = np.linalg.eigvals(model.linearize(pade=0).A)
    time_constant = 1 / np.abs(poles.real).min()
    u = _square_waves(list(ranges.values()), dwell)
    t = np.arange(len(u)) * time_constant / _SAMPLES_PER_TIME_CONSTANT
    # The input is held between samples, since a spline through them would overshoot its range.
    bounded = replace(model, region=region, hold="step")
    figure = lyapsr.plots.bounds(bounded, t, u)
    outputs = simulator_of(bounded).respond(region.equilibrium, t, u).y.T

    given = " and ".join(f"{low:g} <= {name} <= {high:g}" for name, (low, high) in ranges.items())
    notes = []
    for name, (low, high), y in zip(output_names(model), bounded.output_bounds or (), outputs, strict=True):
        notes.append(
            f"Proved for all signals with {given}: {name} approaches the range from {low!r} to {high!r}. "
            f"In this simulation it spans {y.min():.3g} to {y.max():.3g}."
        )
    notes.append(f"τ = {time_constant:.2g} is the slowest time constant.")
    return Result(region, figure, notes, script.text)


def _square_waves(ranges: list[tuple[float, float]], dwell: float) -> Array:
    """Inputs `(samples, inputs)` that jump between the ends of their ranges every `dwell` time constants."""
    samples = np.arange(_TIME_CONSTANTS_SIMULATED * _SAMPLES_PER_TIME_CONSTANT)
    jumps_so_far = samples // round(dwell * _SAMPLES_PER_TIME_CONSTANT)
    lows, highs = np.transpose(ranges)
    return np.asarray(np.where(jumps_so_far[:, None] % 2 == 0, highs, lows), dtype=float)


# Notebook 9: a PI loop around a fitted plant

# The sliders of the gain and of the integral time have these multiples of the values that they open on.
_GAIN_FACTORS = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 10)
_INTEGRAL_TIME_FACTORS = (0.05, 0.125, 0.25, 0.5, 1, 2, 4)
# The step response has one length under all settings, in terms of the first integral time.
_DURATION_IN_INTEGRAL_TIMES = 5
_SAMPLES_OF_STEP_RESPONSE = 400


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
    controller = _pi_controller(gain, integral_time)
    opening_loop = lyapsr.feedback(model, controller, setpoint=setpoint, limits=limits, prove=False)
    if not np.isfinite(np.array(limits, dtype=float)).all() or np.ndim(setpoint):
        raise InputError("This panel needs one set point, and finite limits.")
    # The report's starts have the output at either end of the data, which gives the set points' range.
    starts = np.reshape(opening_loop.report.starts, (-1, len(opening_loop.states)))
    outputs = np.append(opening_loop.observe(starts), setpoint)
    setpoints = sorted({setpoint, *round_notches(outputs.min(), outputs.max(), spacings=[1, 2, 5, 10])})
    low, high = map(float, limits)
    controls = {
        "gain": slider_of_multiples("gain", gain, _GAIN_FACTORS),
        "integral_time": slider_of_multiples("integral time", integral_time, _INTEGRAL_TIME_FACTORS),
        "limits": slider("limits", (low, high), low, high, (high - low) / MAX_NOTCHES),
        "setpoint": selection_slider("set point", setpoint, {f"{value:g}": value for value in setpoints}),
        "error_bars": ipywidgets.Checkbox(
            False, description=f"Prove it within the {DEFAULT_CONFIDENCE:.0%} error bars", indent=False
        ),
    }
    solve = partial(_solve_loop, model, _DURATION_IN_INTEGRAL_TIMES * integral_time)
    return Panel(solve, controls, live=True, start=start)


def _pi_controller(gain: float, integral_time: float) -> tuple[list[float], list[float]]:
    """The numerator and the denominator of gain × (1 + 1/(integral_time × s)), by falling powers of s."""
    return [gain, gain / integral_time], [1, 0]


def _solve_loop(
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
    controller = _pi_controller(gain, integral_time)
    script.name(f"([{gain}, {gain} / {integral_time}], [1, 0])", controller)
    options: dict[str, object] = {"setpoint": setpoint, "limits": tuple(map(tidied, limits))}
    if error_bars:
        options["confidence"] = DEFAULT_CONFIDENCE
    loop = script.call("loop", "feedback", script.name("model", model), controller, **options)

    # The report lists only starts from which the loop comes to rest. Without any, as for an unstable loop,
    # the plant starts as its record did, and the controller's integral at zero.
    start = loop.report.starts[0] if loop.report.starts else (*model.report.starts[0], 0.0)
    t = np.linspace(0, duration, _SAMPLES_OF_STEP_RESPONSE)
    figure = lyapsr.plots.step_response(loop, t, x0=start)
    y = simulator_of(loop).respond(start, t).y[:, 0]
    rise = setpoint - y[0]
    overshoot = max(0.0, np.nanmax((y - setpoint) / rise)) if rise else 0.0
    note = (
        f"In this simulation {output_names(loop)[0]} overshoots by {overshoot:.0%}, and ends at {y[-1]:.3g}."
    )
    return Result(loop, figure, [note], script.text)
