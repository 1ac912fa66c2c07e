"""The panels of the notebooks. Each is a table of controls and one solve."""

import shutil
import tempfile
import warnings
import weakref
from functools import partial

import ipywidgets

import lyapsr

from .. import metrics
from ..core.budget import Callback
from ..core.library import polynomial, trigonometric
from ..errors import InfeasibleError, InputError, LyapSRError, LyapSRWarning
from ..model import Model
from ..systems import OSCILLATOR, PENDULUM, System
from .bounds import bound_panel
from .controls import arrange, menu, several, slider, steps
from .extrapolation import extrapolation_panel
from .loop import loop_panel
from .panel import Panel
from .result import Result
from .rounding import equations
from .script import Script

__all__ = [
    "bound_panel",
    "extrapolation_panel",
    "loop_panel",
    "noise_panel",
    "oscillator_panel",
    "pendulum_panel",
    "repair_panel",
    "sweep_panel",
]

_LIBRARIES = {
    "degree 2, sin, cos": polynomial(2) + trigonometric(),
    "degree 1, sin, cos": polynomial(1) + trigonometric(),
    "degree 2": polynomial(2),
    "degree 3": polynomial(3),
    "degree 4": polynomial(4),
}
_PENALTIES = (0.0001, 0.001, 0.005, 0.02, 0.1, 0.5)
_PENDULUM_BOX = [(-5, 5), (-5, 5)]
_OSCILLATOR_BOX = [(-2.5, 2.5), (-2.5, 2.5)]
_PAPER = {"coefficient_bound": 5, "min_growth": 0.05}
_METHODS = {"fit_miqcp": "fit_miqcp", "fit": "fit", "SSR": "baselines.ssr", "MIOSR": "baselines.miosr"}


def pendulum_panel() -> Panel:
    """The paper's program on the damped pendulum.

    Returns
    -------
    Panel
        Its value is the model.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.pendulum_panel()
    >>> panel.controls["samples"].value
    400
    >>> panel.close()
    """
    controls = {
        "angle": slider("start: angle", -2.0, -3.0, 3.0, 0.25),
        "rate": slider("start: rate", -1.5, -3.0, 3.0, 0.25),
        "samples": slider("samples", 400, 20, 800, 20),
        "solver": menu("solver", ["auto", "gurobi", "scip"]),
        "library": menu("library of f", list(_LIBRARIES)),
        "lyapunov_library": menu("library of V", list(_LIBRARIES)),
        "term_penalty": steps("penalty ω₁ on f", 0.005, _PENALTIES),
        "lyapunov_term_penalty": steps("penalty ω₂ on V", 0.005, _PENALTIES),
        "min_growth": steps("growth α₁", 0.2, (0.01, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)),
    }
    return Panel(_pendulum, controls)


def _pendulum(
    *,
    progress: Callback,
    angle: float,
    rate: float,
    samples: int,
    library: str,
    lyapunov_library: str,
    **options: object,
) -> Result:
    script = Script(progress)
    times = script.times(0.05, samples)
    data = script.call("data", "systems.generate", PENDULUM, (angle, rate), times, derivatives="exact")
    model = script.call(
        "model",
        "fit_miqcp",
        data,
        library=_LIBRARIES[library],
        lyapunov_library=_LIBRARIES[lyapunov_library],
        max_terms=5,
        max_lyapunov_terms=5,
        coefficient_bound=1.5,
        **options,
    )
    return Result(
        model, lyapsr.plots.proof(model, data, box=_PENDULUM_BOX), _remarks(model, PENDULUM), script.text
    )


def oscillator_panel() -> Panel:
    """Four methods on the cross-coupled oscillator, without noise.

    Returns
    -------
    Panel
        Its value is the model.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.oscillator_panel()
    >>> panel.controls["method"].value
    'fit_miqcp'
    >>> panel.close()
    """
    controls = {
        "x1": slider("start: x1", 2.0, -2.5, 2.5, 0.25),
        "x2": slider("start: x2", 1.5, -2.5, 2.5, 0.25),
        "degree": slider("degree of f", 3, 1, 4),
        "max_terms": slider("most terms in f", 6, 2, 10),
        "lyapunov_degree": slider("degree of V", 4, 2, 6, 2),
        "max_lyapunov_terms": slider("most terms in V", 5, 1, 6),
        "method": menu("method", list(_METHODS)),
    }
    return Panel(_oscillator, controls)


def _oscillator(
    *,
    progress: Callback,
    method: str,
    x1: float,
    x2: float,
    degree: int,
    max_terms: int,
    lyapunov_degree: int,
    max_lyapunov_terms: int,
) -> Result:
    script = Script(progress)
    data = script.call("data", "systems.generate", OSCILLATOR, (x1, x2))
    # Each method gets those of the settings that it has.
    options: dict[str, object] = {} if method == "SSR" else {"max_terms": max_terms}
    if method.startswith("fit"):
        options |= {"lyapunov_library": polynomial(lyapunov_degree), "max_lyapunov_terms": max_lyapunov_terms}
    if method == "fit_miqcp":
        options |= _PAPER
    model = script.call("model", _METHODS[method], data, library=polynomial(degree), **options)
    figure = lyapsr.plots.field_error(model, OSCILLATOR, data, box=_OSCILLATOR_BOX)
    return Result(model, figure, _remarks(model, OSCILLATOR), script.text)


def noise_panel() -> Panel:
    """One draw of noise on the oscillator, and what each method makes of it.

    Returns
    -------
    Panel
        Its value is the models, by method.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.noise_panel()
    >>> panel.controls["noise"].value
    0.03
    >>> panel.close()
    """
    controls = {
        "noise": steps("noise σ", 0.03, (0.0, 0.003, 0.01, 0.03, 0.05, 0.1)),
        "noise_on": menu("noise enters the", ["states", "derivatives"]),
        "derivatives": menu("derivatives are", ["differenced", "smoothed", "exact"]),
        "seed": slider("seed", 0, 0, 19),
        "methods": several("methods", list(_METHODS), ["fit_miqcp", "fit"]),
    }
    return Panel(_noise, controls)


def _noise(
    *, progress: Callback, noise: float, noise_on: str, derivatives: str, seed: int, methods: tuple[str, ...]
) -> Result:
    if not methods:
        raise InputError("No method is chosen. Click one, and Ctrl-click for more.")
    script = Script(progress)
    data = script.call(
        "data",
        "systems.generate",
        OSCILLATOR,
        noise=noise,
        noise_on=noise_on,
        derivatives=derivatives,
        seed=seed,
    )
    options: dict[str, dict[str, object]] = {
        "fit_miqcp": {
            **_PAPER,
            "lyapunov_library": polynomial(4),
            "max_terms": 6,
            "max_lyapunov_terms": 5,
            "node_limit": 100,
            "prove": False,
        },
        "MIOSR": {"max_terms": 6},
    }
    models, notes, failure = {}, [], None
    for method in methods:
        try:
            # Its warnings stand in its own note.
            with warnings.catch_warnings(action="ignore", category=LyapSRWarning):
                settings = {"library": polynomial(3), **options.get(method, {})}
                models[method] = model = script.call(
                    f"by_{method.lower()}", _METHODS[method], data, **settings
                )
            rates = "; ".join(repr(equations(model)).splitlines()[:2])
            notes.append(
                " ".join([f"{method}:", *_remarks(model, OSCILLATOR), f"{rates}.", *model.report.warnings])
            )
        except LyapSRError as error:
            notes.append(f"{method}: {error}")
            failure = error
    if failure is not None and not models:
        raise failure
    if "fit" in models and (noise_on == "derivatives" or derivatives != "differenced"):
        notes.append("fit reads the states alone: nothing that is done to the derivatives reaches it.")
    return Result(
        models, lyapsr.plots.error_maps(models, OSCILLATOR, data, box=_OSCILLATOR_BOX), notes, script.text
    )


def sweep_panel() -> Panel:
    """The pendulum's map over both term limits, and the model of one cell.

    Returns
    -------
    Panel
        Its value is the sweep.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.sweep_panel()
    >>> panel.controls["terms"].value
    (1, 4)
    >>> panel.close()
    """
    controls = {
        "terms": slider("range for f", (1, 4), 1, 6),
        "lyapunov_terms": slider("range for V", (1, 3), 1, 5),
        "term_penalty": steps("penalty ω₁ on f", 0.005, _PENALTIES),
        "lyapunov_term_penalty": steps("penalty ω₂ on V", 0.005, _PENALTIES),
        "column": slider("cell: terms in f", 3, 1, 6),
        "row": slider("cell: terms in V", 2, 1, 5),
    }
    folder = tempfile.mkdtemp(prefix="lyapsr-sweep-")
    panel = Panel(partial(_sweep, folder), controls, live=True)
    weakref.finalize(panel, shutil.rmtree, folder, ignore_errors=True)
    return panel


def _sweep(
    folder: str,
    *,
    progress: Callback,
    terms: tuple[int, int],
    lyapunov_terms: tuple[int, int],
    column: int,
    row: int,
    **penalties: float,
) -> Result:
    script = Script(progress)
    data = script.call("data", "systems.generate", PENDULUM, t=script.times(0.2, 60), derivatives="exact")
    options = {
        "library": ["x1", "x2", "sin(x1)"],
        "lyapunov_library": ["x1**2", "x1*x2", "x2**2", "1", "cos(x1)"],
        **penalties,
        "coefficient_bound": 1.5,
        "min_growth": 0.2,
        "prove": False,
        # A count, unlike the clock, gives the same map on every machine.
        "node_limit": 10_000,
        "time_limit": None,
    }
    sweep = script.call(
        "sweep",
        "studies.complexity_sweep",
        data,
        max_terms=range(terms[0], terms[1] + 1),
        max_lyapunov_terms=range(lyapunov_terms[0], lyapunov_terms[1] + 1),
        options=options,
        truth=PENDULUM,
        # These cells solve faster than further processes start.
        n_jobs=1,
        cache=script.name("None", folder),
    )
    if not (terms[0] <= column <= terms[1] and lyapunov_terms[0] <= row <= lyapunov_terms[1]):
        notes = [f"The cell ({column}, {row}) is off the map. Pick another, or widen the ranges."]
        return Result(sweep, lyapsr.plots.complexity_map(sweep), notes, script.text)
    cell = sweep[column, row]
    notes = [f"Cell ({column}, {row}): {cell.outcome}. {cell.message}"]
    notes += _remarks(cell.model, PENDULUM) if cell.model else []
    figure = lyapsr.plots.complexity_map(sweep, chosen=(column, row))
    return Result(sweep, figure, notes, f"{script.text}\nmodel = sweep[{column}, {row}].model", cell.model)


def repair_panel() -> Panel:
    """The repair of a V from a short swing of the pendulum, one round at a time.

    Returns
    -------
    Panel
        Its value is the last round's model.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.repair_panel()
    >>> panel.controls["strategy"].value
    'cuts'
    >>> panel.close()
    """
    controls = {
        "strategy": menu("strategy", ["cuts", "counterexamples", "exclusion"]),
        "half_width": slider("box: half-width", 2.0, 0.5, 3.5, 0.25),
        "round": slider("round", 1, 1, 12),
    }
    step = ipywidgets.Button(description="Next round", icon="step-forward")

    def offer_next(model: Model) -> None:
        step.disabled = model.report.rounds[-1].verdict == "proved"

    def advance(_: object) -> None:
        controls["round"].value += 1
        panel.solve()

    panel = Panel(
        _repair, controls, form=arrange([*controls.values(), step]), on_result=offer_next, live=True
    )
    step.on_click(panel.guard(advance))
    return panel


def _repair(*, progress: Callback, strategy: str, half_width: float, round: int) -> Result:
    script = Script(progress)
    data = script.call(
        "data", "systems.generate", PENDULUM, (-1.5, 2), script.times(0.05, 30), derivatives="exact"
    )
    libraries = {"library": polynomial(1) + trigonometric(), "lyapunov_library": polynomial(2)}
    task = script.call("task", "repair.prepare", data, **libraries, coefficient_bound=1.5, min_growth=0.2)
    box = [(-half_width, half_width)] * 2
    history = script.call("history", "repair.rounds", task, box, strategy=strategy, max_rounds=round)
    models, ending = [], []
    try:
        for model in history:
            models.append(model)
    except InfeasibleError:
        ending = ["No V is left to try. Change the strategy, or shrink the box."]
    model, rounds = models[-1], models[-1].report.rounds
    notes = [f"Round {i}: V = {r.V} is {r.verdict}. {r.action}" for i, r in enumerate(rounds, start=1)]
    if rounds[-1].verdict == "proved":
        ending = ["The proof is about the learned model, not the pendulum that was measured."]
    figure = lyapsr.plots.proof(model, data, box=box, counterexamples=rounds[-1].counterexample)
    return Result(
        model,
        figure,
        notes + ending,
        f"{script.text}\nfor _ in range({len(rounds)}):\n    model = next(history)",
    )


def _remarks(model: Model, truth: System) -> list[str]:
    """How the model compares with the truth, and how its solve ended."""
    terms = "True" if metrics.has_true_terms(model, truth) else "Wrong"
    lines = [f"{terms} terms, coefficient error {round(metrics.coefficient_error(model, truth), 6):.2g}."]
    if model.report.method == "fit_miqcp":
        report = model.report
        lines.append(f"Objective {report.objective:.4g} ({report.status}, {report.solver}).")
    return lines
