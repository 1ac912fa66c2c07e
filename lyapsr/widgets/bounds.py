"""The panel of the notebook on inputs: the bounds that are proved for a range of each input."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.ticker import MaxNLocator

import lyapsr

from ..core.budget import Callback
from ..errors import InputError
from ..model import Model
from .controls import slider, steps
from .panel import Panel
from .result import Result
from .script import Script

# The simulation's length in the slowest time constants, and its samples in each.
_DURATION, _SAMPLES = 20, 20
# A slider has at most so many notches, and reaches past the fitted range by this share of it.
_NOTCHES, _BEYOND = 20, 0.4


def bound_panel(model: Model) -> Panel:
    """A driven model's proved bounds for a range of each input, and inputs that switch between its ends.

    Parameters
    ----------
    model : Model
        A model from `fit`, with inputs and a proved region.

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
    >>> panel = lessons.bound_panel(fit(data, library=["x", "u"], order=1, hold="step", delay=0))
    >>> panel.controls["range of u"].value
    (0.4, 0.6)
    >>> panel.close()
    """
    if not (isinstance(model, Model) and model.report.input_ranges and model.region is not None):
        raise InputError("This panel needs a fitted model with inputs and a proved region.")
    controls = {}
    for signal, (low, high) in zip(model.inputs, model.report.input_ranges, strict=True):
        width, label = high - low, f"range of {signal}"
        locator = MaxNLocator(_NOTCHES, steps=[1, 2, 2.5, 5, 10])
        notches = np.array(
            [_short(v) for v in locator.tick_values(low - _BEYOND * width, high + _BEYOND * width)]
        )
        # It opens on the notches around the middle fifth of the fitted range.
        ends = notches[notches <= low + 0.4 * width][-1], notches[notches >= high - 0.4 * width][0]
        controls[label] = slider(label, ends, notches[0], notches[-1], _short(notches[1] - notches[0]))
    controls["dwell"] = steps("switch every", 5, {f"{n:g} τ": n for n in (0.25, 0.5, 1, 2, 5)})
    return Panel(partial(_solve, model), controls, live=True)


def _solve(model: Model, *, progress: Callback, dwell: float, **sliders: tuple[float, float]) -> Result:
    script = Script(progress)
    ranges = {str(u): tuple(map(_short, sliders[f"range of {u}"])) for u in model.inputs}
    region = script.call("region", "region_of_attraction", script.name("model", model), uncertain=ranges)
    tau = 1 / np.abs(np.linalg.eigvals(model.linearize(pade=0).A).real).min()
    samples = np.arange(_DURATION * _SAMPLES)
    low, high = np.transpose(list(ranges.values()))
    is_low = samples[:, None] // round(dwell * _SAMPLES) % 2 == 1
    u = np.asarray(np.where(is_low, low, high), dtype=float)
    # A spline through these samples would overshoot the range.
    bounded, t = replace(model, region=region, hold="step"), tau / _SAMPLES * samples
    figure = lyapsr.plots.bounds(bounded, t, u)
    y = bounded._respond(region.equilibrium, t, u).y
    given = " and ".join(f"{a:g} <= {name} <= {b:g}" for name, (a, b) in ranges.items())
    notes = [
        f"Proved for all signals with {given}: {name} approaches the range from {a!r} to "
        f"{b!r}. In this simulation it spans {values.min():.3g} to {values.max():.3g}."
        for name, (a, b), values in zip(model._signals, bounded.output_bounds or (), y.T, strict=True)
    ]
    return Result(region, figure, [*notes, f"τ = {tau:.2g} is the slowest time constant."], script.text)


def _short(value: float) -> float:
    """Without the rounding error that a slider's steps leave."""
    return float(f"{value:.12g}")
