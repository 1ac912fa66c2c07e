"""The panel of the notebook on short records: what three models do from starts far from the data."""

import warnings
from dataclasses import replace

import numpy as np

import lyapsr

from .. import metrics
from ..core.budget import Callback
from ..core.library import polynomial
from ..errors import LyapSRError, LyapSRWarning, NotProvedError
from ..model import Model
from ..systems import OSCILLATOR
from .controls import menu, slider, steps
from .panel import Panel
from .result import Result
from .rounding import equations
from .script import Script

# The corners of a box, and the middles of its sides.
_EDGE = np.array([(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b])
# Dense at first, where the cubic terms make the motion fast.
_TIMES = 10 * np.linspace(0, 1, 600) ** 3


def extrapolation_panel() -> Panel:
    """A short record of the oscillator, fitted by PySINDy, without constraints, and with `stable_on`.

    Returns
    -------
    Panel
        Its value is the models, by method. One that failed is left out.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.extrapolation_panel()
    >>> panel.controls["samples"].value
    150
    >>> panel.close()
    """
    controls = {
        "samples": steps("samples", 150, (60, 100, 150, 300, 600)),
        "noise": steps("noise σ", 0.05, (0.01, 0.03, 0.05, 0.1)),
        "seed": slider("seed", 0, 0, 19),
        "half_width": slider("box: half-width", 3.0, 2.0, 5.0, 0.5),
        "confidence": menu("error bars", {"left out": 0.0, "95%": 0.95, "99.9%": 0.999}),
    }
    return Panel(_solve, controls)


def _solve(
    *, progress: Callback, samples: int, noise: float, seed: int, half_width: float, confidence: float
) -> Result:
    script, box = Script(progress), [(-half_width, half_width)] * 2
    times = script.times(OSCILLATOR.step, samples)
    data = script.call("data", "systems.generate", OSCILLATOR, t=times, noise=noise, seed=seed)
    methods: dict[str, tuple[str, str, dict[str, object]]] = {
        "PySINDy": ("sindy", "baselines.ssr", {"weak": True}),
        "unconstrained": ("free", "fit", {"constrain": False}),
        "stable_on": ("model", "fit", {"stable_on": box}),
    }
    models, notes, starts = {}, [], half_width * _EDGE
    for method, (name, function, options) in methods.items():
        try:
            # Its warnings stand in its own note.
            with warnings.catch_warnings(action="ignore", category=LyapSRWarning):
                models[method] = model = script.call(name, function, data, library=polynomial(3), **options)
            notes.append(" ".join([f"{method}:", _describe(model, box), *model.report.warnings]))
        except LyapSRError as error:
            notes.append(f"{method}: {error}")
            if not models and method == "stable_on":
                raise
    shown = dict(models)
    if confidence and "stable_on" in models:
        try:
            region = script.call("region", "region_of_attraction", models["stable_on"], confidence=confidence)
            shown["with error bars"] = replace(models["stable_on"], region=region)
            held = f"{np.sum(region.contains(starts))} of the {len(starts)} starts"
            notes.append(f"For all models within the error bars, the region holds {held}.")
            notes += repr(region).splitlines()
        except NotProvedError as error:
            notes.append(str(error))
    return Result(models, lyapsr.plots.releases(shown, starts, _TIMES, data), notes, script.text)


def _describe(model: Model, box: list[tuple[float, float]]) -> str:
    rates = "; ".join(repr(equations(model, digits=2)).splitlines()[:2])
    terms = "True" if metrics.has_true_terms(model, OSCILLATOR) else "Wrong"
    error = np.median(metrics.vector_field_error(model, OSCILLATOR, box))
    return f"{terms} terms, median field error {error:.2g} on the box. {rates}."
