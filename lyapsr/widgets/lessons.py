"""The panels of the notebooks, in the notebooks' order.

Those defined here fit simulated records of the pendulum and the oscillator, and compare with the truth. The
two that take the reader's own model are defined in `plant_panels`. "The program" is the paper's
mixed-integer program, which `fit_miqcp` solves for the equations f and the Lyapunov function V together.

Each panel has a public function that lays out its controls, and a private one that solves for their values
in the panel's worker process. That calls lyapsr through a `Script`, which keeps the Python that the panel
shows: `script.call(variable, function, ...)` does the call, and writes it down.

The numbers in the controls and the calls are the lessons' settings. The notebooks' exercises quote them.
"""

import shutil
import tempfile
import warnings
import weakref
from dataclasses import replace
from functools import partial

import ipywidgets
import joblib
import numpy as np

import lyapsr

from .. import metrics
from ..core.budget import Callback, Progress
from ..core.library import polynomial, trigonometric
from ..errors import InfeasibleError, InputError, LyapSRError, LyapSRWarning, NotProvedError
from ..model import Model
from ..systems import OSCILLATOR, PENDULUM, System
from .controls import (
    arrange,
    menu,
    multiple_choice,
    selection_slider,
    slider,
)
from .panel import Panel
from .plant_panels import bound_panel, loop_panel
from .result import Result, Script, equations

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

Options = dict[str, object]

# The notches of the sliders for the price of a term.
_PENALTIES = (0.0001, 0.001, 0.005, 0.02, 0.1, 0.5)
# The function in lyapsr behind each method's name.
_METHODS = {"fit_miqcp": "fit_miqcp", "fit": "fit", "SSR": "baselines.ssr", "MIOSR": "baselines.miosr"}
_PAPER_OPTIONS_FOR_PENDULUM = {"coefficient_bound": 1.5, "min_growth": 0.2}
_PAPER_OPTIONS_FOR_OSCILLATOR = {"coefficient_bound": 5, "min_growth": 0.05}
_OSCILLATOR_BOX = [(-2.5, 2.5), (-2.5, 2.5)]
# The ends of the error maps' colour scale. It is fixed, so that a colour means the same under any settings.
# The true terms err by about 0.1 in the box, and the worst wrong ones by about 100.
_FIELD_ERROR_SCALE = (0.01, 100.0)


# Notebook 1: the pendulum

_PENDULUM_BOX: list[tuple[float, float]] = [(-5, 5), (-5, 5)]
_LIBRARIES = {
    "degree 2, sin, cos": polynomial(2) + trigonometric(),
    "degree 1, sin, cos": polynomial(1) + trigonometric(),
    "degree 2": polynomial(2),
    "degree 3": polynomial(3),
    "degree 4": polynomial(4),
}
_OVER_THE_TOP = (
    "The pendulum went over the top, so it comes to rest a full turn away from the angle 0, where the "
    "program is told that it rests. No true model has a V that leads this motion to 0, so expect wrong "
    "equations or a useless V, and further warnings. Start with a lower rate."
)


def pendulum_panel(*, start: bool = True) -> Panel:
    """The paper's program on the damped pendulum.

    Parameters
    ----------
    start : bool, default True
        Whether to solve for the opening settings at once.

    Returns
    -------
    Panel
        Its value is the model.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.pendulum_panel(start=False)
    >>> panel.controls["samples"].value
    400
    """
    controls = {
        "angle": slider("start: angle", -2.0, -3.0, 3.0, 0.25, hint="In radians. The top is at ±3.14."),
        "rate": slider("start: rate", -1.5, -3.0, 3.0, 0.25, hint="In radians per second."),
        "samples": slider("samples", 400, 20, 800, 20, hint="There are 20 in a second."),
        "solver": menu("solver", ["auto", "gurobi", "scip"], hint="auto takes Gurobi if it is there."),
        "library": menu("library of f", list(_LIBRARIES), hint="The terms that the equations may use."),
        "lyapunov_library": menu("library of V", list(_LIBRARIES), hint="The terms that V may use."),
        **_penalty_controls(),
        "min_growth": selection_slider(
            "growth α₁", 0.2, (0.01, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6), hint="min_growth: V must exceed α₁‖x‖²."
        ),
    }
    return Panel(_solve_pendulum, controls, start=start)


def _solve_pendulum(
    *,
    progress: Callback,
    angle: float,
    rate: float,
    samples: int,
    library: str,
    lyapunov_library: str,
    **options: object,
) -> Result:
    """Solve the paper's program for a swing from this start. `options` has the solver and the penalties."""
    script = Script(progress)
    times = script.times(PENDULUM.step, samples)
    data = script.call("data", "systems.generate", PENDULUM, (angle, rate), times, derivatives="exact")
    model = script.call(
        "model",
        "fit_miqcp",
        data,
        library=_LIBRARIES[library],
        lyapunov_library=_LIBRARIES[lyapunov_library],
        max_terms=5,
        max_lyapunov_terms=5,
        coefficient_bound=_PAPER_OPTIONS_FOR_PENDULUM["coefficient_bound"],
        **options,
    )
    box = _PENDULUM_BOX
    angles = data.samples[:, 0]
    if np.abs(angles).max() > np.pi:
        model = _with_first_warning(model, _OVER_THE_TOP)
        # Shift the picture by half a turn, so that it holds both equilibria.
        shift = np.sign(angles[-1]) * np.pi
        (low, high), rate_limits = box
        box = [(low + shift, high + shift), rate_limits]
    return Result(
        model, lyapsr.plots.proof(model, data, box=box), _comparison_with_truth(model, PENDULUM), script.text
    )


# Notebook 2: the oscillator, by four methods


def oscillator_panel(*, start: bool = True) -> Panel:
    """Four methods on the cross-coupled oscillator, without noise.

    Parameters
    ----------
    start : bool, default True
        Whether to solve for the opening settings at once.

    Returns
    -------
    Panel
        Its value is the model.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.oscillator_panel(start=False)
    >>> panel.controls["method"].value
    'fit_miqcp'
    """
    controls = {
        "x1": slider("start: x1", 2.0, -2.5, 2.5, 0.25),
        "x2": slider("start: x2", 1.5, -2.5, 2.5, 0.25),
        "degree": slider("degree of f", 3, 1, 4, hint="The truth is cubic."),
        "max_terms": slider("most terms in f", 6, 2, 10, hint="The truth has six. SSR picks its own number."),
        "lyapunov_degree": slider("degree of V", 4, 2, 6, 2, hint="For fit_miqcp and fit."),
        "max_lyapunov_terms": slider("most terms in V", 5, 1, 6, hint="For fit_miqcp and fit."),
        "method": menu("method", list(_METHODS), hint="MIOSR needs Gurobi."),
    }
    return Panel(_solve_oscillator, controls, start=start)


def _solve_oscillator(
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
    """Fit a clean run from (x1, x2) by one method, and map the error of its vector field."""
    script = Script(progress)
    data = script.call("data", "systems.generate", OSCILLATOR, (x1, x2))
    # Each method gets those of the settings that it has.
    options: Options = {} if method == "SSR" else {"max_terms": max_terms}
    if method in ("fit", "fit_miqcp"):
        options |= {"lyapunov_library": polynomial(lyapunov_degree), "max_lyapunov_terms": max_lyapunov_terms}
    if method == "fit_miqcp":
        options |= _PAPER_OPTIONS_FOR_OSCILLATOR
    model = script.call("model", _METHODS[method], data, library=polynomial(degree), **options)
    figure = lyapsr.plots.field_error(model, OSCILLATOR, data, box=_OSCILLATOR_BOX, scale=_FIELD_ERROR_SCALE)
    return Result(model, figure, _comparison_with_truth(model, OSCILLATOR), script.text)


# Notebook 3: noise

_OPTIONS_UNDER_NOISE: dict[str, Options] = {
    "fit_miqcp": {
        **_PAPER_OPTIONS_FOR_OSCILLATOR,
        "lyapunov_library": polynomial(4),
        "max_terms": 6,
        "max_lyapunov_terms": 5,
        "node_limit": 100,
        "prove": False,
    },
    "MIOSR": {"max_terms": 6},
}


def noise_panel(*, start: bool = True) -> Panel:
    """One draw of noise on the oscillator, and what each method makes of it.

    Parameters
    ----------
    start : bool, default True
        Whether to solve for the opening settings at once.

    Returns
    -------
    Panel
        Its value is the models, by method.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.noise_panel(start=False)
    >>> panel.controls["noise"].value
    0.03
    """
    controls = {
        "noise": selection_slider(
            "noise σ", 0.03, (0.0, 0.003, 0.01, 0.03, 0.05, 0.1), hint="Its standard deviation."
        ),
        "seed": _seed_control(0),
        "noise_on": menu("noise enters the", ["states", "derivatives"], hint="A sensor measures states."),
        "derivatives": menu(
            "derivatives are",
            ["differenced", "smoothed", "exact"],
            hint="The exact ones come from the clean run.",
        ),
        "methods": multiple_choice(
            "methods", list(_METHODS), ["fit_miqcp", "fit"], hint="Ctrl-click for more. MIOSR needs Gurobi."
        ),
    }
    return Panel(_solve_noise, controls, start=start)


def _solve_noise(
    *, progress: Callback, noise: float, noise_on: str, derivatives: str, seed: int, methods: tuple[str, ...]
) -> Result:
    """Fit one noisy record by each of the chosen methods, and map their errors side by side."""
    if not methods:
        raise InputError("No method is chosen. Click one, and Ctrl-click for more.")
    script = Script(progress)
    noise_options = {"noise": noise, "noise_on": noise_on, "derivatives": derivatives, "seed": seed}
    data = script.call("data", "systems.generate", OSCILLATOR, **noise_options)
    calls = {
        method: (f"by_{method.lower()}", _METHODS[method], _OPTIONS_UNDER_NOISE.get(method, {}))
        for method in methods
    }
    models, notes = _fit_by_each_method(script, data, calls, _OSCILLATOR_BOX)
    if "fit" in models and (noise_on == "derivatives" or derivatives != "differenced"):
        notes.append("fit reads the states alone: nothing that is done to the derivatives reaches it.")
    figure = lyapsr.plots.error_maps(models, OSCILLATOR, data, box=_OSCILLATOR_BOX, scale=_FIELD_ERROR_SCALE)
    return Result(models, figure, notes, script.text)


# Notebook 4: the map over both term limits


def sweep_panel(*, start: bool = True) -> Panel:
    """The pendulum's map over both term limits, and the model of one cell.

    Parameters
    ----------
    start : bool, default True
        Whether to solve for the opening settings at once.

    Returns
    -------
    Panel
        Its value is the sweep.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.sweep_panel(start=False)
    >>> panel.controls["terms"].value
    (1, 4)
    """
    controls = {
        "terms": slider("range for f", (1, 4), 1, 6, hint="The map's columns: the most terms in f."),
        "lyapunov_terms": slider("range for V", (1, 3), 1, 5, hint="The map's rows: the most terms in V."),
        **_penalty_controls(),
        "column": slider("cell: terms in f", 3, 1, 6, hint="The column of the model that is shown."),
        "row": slider("cell: terms in V", 2, 1, 5, hint="The row of the model that is shown."),
    }
    # The sweep keeps its finished cells in this folder, for as long as the panel lives.
    folder = tempfile.mkdtemp(prefix="lyapsr-sweep-")
    panel = Panel(partial(_solve_sweep, folder), controls, live=True, start=start)
    weakref.finalize(panel, shutil.rmtree, folder, ignore_errors=True)
    return panel


def _solve_sweep(
    folder: str,
    *,
    progress: Callback,
    terms: tuple[int, int],
    lyapunov_terms: tuple[int, int],
    column: int,
    row: int,
    **penalties: float,
) -> Result:
    """Solve the program for each pair of term limits, and show the model of the cell at (column, row).

    `terms` and `lyapunov_terms` are the ranges of the limits. Finished cells are cached in `folder`.
    """
    script = Script(progress)
    data = script.call("data", "systems.generate", PENDULUM, t=script.times(0.2, 60), derivatives="exact")
    options = {
        "library": ["x1", "x2", "sin(x1)"],
        "lyapunov_library": ["x1**2", "x1*x2", "x2**2", "1", "cos(x1)"],
        **penalties,
        **_PAPER_OPTIONS_FOR_PENDULUM,
        "prove": False,
        # A count, unlike the clock, gives the same map on every machine.
        "node_limit": 10_000,
        "time_limit": None,
    }
    columns, rows = range(terms[0], terms[1] + 1), range(lyapunov_terms[0], lyapunov_terms[1] + 1)
    sweep = script.call(
        "sweep",
        "studies.complexity_sweep",
        data,
        max_terms=columns,
        max_lyapunov_terms=rows,
        options=options,
        truth=PENDULUM,
        # These cells solve faster than further processes start.
        n_jobs=1,
        # The folder is the panel's own, so the Python that is shown keeps no cache.
        cache=script.name("None", folder),
    )
    if column not in columns or row not in rows:
        notes = [f"The cell ({column}, {row}) is off the map. Pick another, or widen the ranges."]
        return Result(sweep, lyapsr.plots.complexity_map(sweep), notes, script.text)
    cell = sweep[column, row]
    notes = [f"Cell ({column}, {row}): {cell.outcome}. {cell.message}"]
    if cell.model is not None:
        notes += _comparison_with_truth(cell.model, PENDULUM)
    figure = lyapsr.plots.complexity_map(sweep, chosen=(column, row))
    return Result(sweep, figure, notes, f"{script.text}\nmodel = sweep[{column}, {row}].model", cell.model)


# Notebook 5: the repair of V, round by round

_MAX_ROUNDS = 12  # the end of the slider
# Coefficients that have moved by less than this share of their size differ only by the solver's tolerance.
_UNCHANGED_SHARE = 1e-4


def repair_panel(*, start: bool = True) -> Panel:
    """The repair of a V from a short swing of the pendulum, one round at a time.

    Parameters
    ----------
    start : bool, default True
        Whether to solve for the opening settings at once.

    Returns
    -------
    Panel
        Its value is the last round's model.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.repair_panel(start=False)
    >>> panel.controls["strategy"].value
    'cuts'
    """
    controls = {
        "strategy": menu(
            "strategy", ["cuts", "counterexamples", "exclusion"], hint="How a failed V is ruled out."
        ),
        "half_width": slider("box: half-width", 2.0, 0.5, 3.5, 0.25, hint="V must hold on all of this box."),
        "round": slider("round", 1, 1, _MAX_ROUNDS, hint="Rounds that are solved already are kept."),
    }
    next_round = ipywidgets.Button(description="Next round", icon="step-forward")

    def offer_next_round(model: Model) -> None:
        """Disable the button once V is proved, or the repair or the slider has no further round."""
        rounds = model.report.rounds
        has_run_out = len(rounds) < controls["round"].value or len(rounds) == _MAX_ROUNDS
        next_round.disabled = has_run_out or rounds[-1].verdict == "proved"

    def advance(_: object) -> None:
        controls["round"].value += 1
        panel.solve()

    form = arrange([*controls.values(), next_round])
    panel = Panel(_solve_repair, controls, form=form, on_result=offer_next_round, live=True, start=start)
    next_round.on_click(panel.guard(advance))
    return panel


class _Repair:
    """A repair in progress, which solves a further round only when that is asked for.

    Each round solves the program, checks its V on the whole box, and rules that V out if it fails.
    """

    def __init__(self, strategy: str, half_width: float, progress: Callback) -> None:
        self.progress = progress
        self.was_stopped = self.is_infeasible = False
        self.models: list[Model] = []
        self.box = [(-half_width, half_width)] * 2
        self.script = script = Script(self._pass_on_progress)
        times = script.times(PENDULUM.step, 30)
        self.data = script.call("data", "systems.generate", PENDULUM, (-1.5, 2), times, derivatives="exact")
        task = script.call(
            "task",
            "repair.prepare",
            self.data,
            # With more candidates, a round in which the equations bend would take many times as long.
            library=["x1", "x2", "sin(x1)"],
            lyapunov_library=polynomial(2),
            **_PAPER_OPTIONS_FOR_PENDULUM,
        )
        self._remaining = script.call("history", "repair.rounds", task, self.box, strategy=strategy)

    def first_rounds(self, count: int) -> list[Model]:
        """The models of the first `count` rounds, or of all if the repair ends sooner."""
        try:
            while len(self.models) < count and (model := next(self._remaining, None)) is not None:
                self.models.append(model)
        except InfeasibleError:
            self.is_infeasible = True
        return self.models[:count]

    def _pass_on_progress(self, progress: Progress) -> bool:
        """Pass the progress on to the solve that is running now, which need not be the one that began."""
        if self.progress(progress):
            self.was_stopped = True
        return self.was_stopped


# The worker process outlives a solve, and keeps its repairs here, by strategy and half-width.
_repairs: dict[tuple[str, float], _Repair] = {}


def _solve_repair(*, progress: Callback, strategy: str, half_width: float, round: int) -> Result:
    """Show a repair up to this round, with a line on each round. Earlier rounds are not solved again."""
    # A repair that is stopped or fails cannot go on, so it is put back only after it has done neither.
    repair = _repairs.pop((strategy, half_width), None) or _Repair(strategy, half_width, progress)
    repair.progress = progress
    models = repair.first_rounds(round)
    if not repair.was_stopped:
        _repairs[strategy, half_width] = repair

    first, model = models[0], models[-1]
    rounds = model.report.rounds
    notes = [
        f"Round {number}: objective {each.objective:.4f}, and V = {each.V} is {each.verdict}. {each.action}"
        for number, each in enumerate(rounds, start=1)
    ]
    if rounds[-1].verdict == "proved":
        notes.append("The proof is about the learned model, not the pendulum that was measured.")
    elif repair.is_infeasible and len(models) < round:
        notes.append("No V is left to try. Change the strategy, or shrink the box.")
    if metrics.coefficient_error(model, first) > _UNCHANGED_SHARE:
        bent = (
            f"The repair has bent the equations to suit V. Round 1 had {_rates_text(first)}. The new ones "
            f"miss the data by a loss of {model.report.loss:.2g}, which has raised the objective."
        )
        model = _with_first_warning(model, bent)
    figure = lyapsr.plots.proof(model, repair.data, box=repair.box, counterexamples=rounds[-1].counterexample)
    # The script serves later solves too, so these lines are not written into it.
    code = f"{repair.script.text}\nfor _ in range({len(rounds)}):\n    model = next(history)"
    return Result(model, figure, notes, code)


# Notebook 7: starts far from the data

# The corners of the box from -1 to 1, and the middles of its sides.
_STARTS_ON_UNIT_BOX = [(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1) if (a, b) != (0, 0)]
# The times of each simulation. They are dense at first, where the cubic terms make the motion fast.
_RELEASE_TIMES = 10 * np.linspace(0, 1, 600) ** 3


def extrapolation_panel(*, start: bool = True) -> Panel:
    """A short record of the oscillator, fitted by PySINDy, without constraints, and with `stable_on`.

    Parameters
    ----------
    start : bool, default True
        Whether to solve for the opening settings at once.

    Returns
    -------
    Panel
        Its value is the models, by method. One that failed is left out.

    Examples
    --------
    >>> from lyapsr.widgets import lessons
    >>> panel = lessons.extrapolation_panel(start=False)
    >>> panel.controls["samples"].value
    150
    """
    controls = {
        "samples": selection_slider(
            "samples", 150, (60, 100, 150, 300, 600), hint="A full swing takes about 360."
        ),
        "noise": selection_slider("noise σ", 0.05, (0.01, 0.03, 0.05, 0.1), hint="Its standard deviation."),
        # The panel opens on the record of the notebook, on which the three models differ.
        "seed": _seed_control(18),
        "half_width": slider(
            "box: half-width", 3.0, 2.0, 5.0, 0.5, hint="The box of stable_on and the starts."
        ),
        "confidence": menu(
            "error bars",
            {"left out": 0.0, "95%": 0.95, "99.9%": 0.999},
            hint="Also prove all models within them.",
        ),
    }
    return Panel(_solve_extrapolation, controls, start=start)


def _solve_extrapolation(
    *, progress: Callback, samples: int, noise: float, seed: int, half_width: float, confidence: float
) -> Result:
    """Fit a short record in three ways, and simulate each model from the edge of a box far beyond the data.

    A `confidence` other than 0 adds the region that holds for all models within the error bars.
    """
    script = Script(progress)
    box = [(-half_width, half_width)] * 2
    starts = [(half_width * a, half_width * b) for a, b in _STARTS_ON_UNIT_BOX]
    times = script.times(OSCILLATOR.step, samples)
    data = script.call("data", "systems.generate", OSCILLATOR, t=times, noise=noise, seed=seed)
    calls: dict[str, tuple[str, str, Options]] = {
        "PySINDy": ("sindy", "baselines.ssr", {"weak": True}),
        "unconstrained": ("free", "fit", {"constrain": False}),
        "stable_on": ("model", "fit", {"stable_on": box}),
    }
    models, notes = _fit_by_each_method(script, data, calls, box)

    drawn = dict(models)
    if confidence and "stable_on" in models:
        model = models["stable_on"]
        try:
            region = script.call(
                "region", "region_of_attraction", model, confidence=confidence, holding=starts
            )
        except NotProvedError as error:
            notes.append(f"With error bars: {error}")
        else:
            drawn["with error bars"] = replace(model, region=region)
            inside = f"{np.sum(region.contains(starts))} of the {len(starts)} starts"
            notes.append(f"For all models within the error bars, the region holds {inside}.")
            notes += repr(region).splitlines()
    return Result(models, lyapsr.plots.releases(drawn, starts, _RELEASE_TIMES, data), notes, script.text)


# What several lessons share

# The worker process keeps its models here. They are small, and the sliders have few notches.
_finished_fits: dict[str, Model] = {}


def _penalty_controls() -> dict[str, ipywidgets.ValueWidget]:
    """The sliders for what a term costs in the program's objective, in f and in V."""
    return {
        "term_penalty": selection_slider(
            "penalty ω₁ on f", 0.005, _PENALTIES, hint="The price of a term in f."
        ),
        "lyapunov_term_penalty": selection_slider(
            "penalty ω₂ on V", 0.005, _PENALTIES, hint="The price of a term in V."
        ),
    }


def _seed_control(seed: int) -> ipywidgets.ValueWidget:
    return slider("seed", seed, 0, 19, hint="Each gives another draw of the noise.")


def _fit_by_each_method(
    script: Script, data: object, calls: dict[str, tuple[str, str, Options]], box: list[tuple[float, float]]
) -> tuple[dict[str, Model], list[str]]:
    """Fit the oscillator's record with cubic terms. Returns the models by method, and notes on each.

    `calls` has each method's variable in the script, its function in lyapsr, and its options. A method that
    fails gets a note that says why. If they all fail, the last error is raised.
    """
    models, notes, errors = {}, [], []
    for method, (variable, function, options) in calls.items():
        try:
            model = _fit_or_reuse(script, variable, function, data, {"library": polynomial(3), **options})
        except LyapSRError as error:
            notes.append(str(error) if str(error).startswith(method) else f"{method}: {error}")
            errors.append(error)
            continue
        models[method] = model
        field_error = np.median(metrics.vector_field_error(model, OSCILLATOR, box))
        comparison = " ".join(_comparison_with_truth(model, OSCILLATOR))
        notes.append(f"{method}: {comparison} Median field error {_error_text(field_error)}.")
        notes.append(_rates_text(model))
        if model.report.warnings:
            notes.append(f"Warning: {method}: {' '.join(model.report.warnings)}")
    if not models:
        raise errors[-1]
    return models, notes


def _fit_or_reuse(script: Script, variable: str, function: str, data: object, options: Options) -> Model:
    """As `Script.call`, but a fit that this worker process has finished before is not done again.

    So a further method, or the error bars, cost only their own time.
    """
    key = joblib.hash((function, data, repr(options)))
    if key in _finished_fits:
        script.write_call(variable, function, data, **options)
        return script.name(variable, _finished_fits[key])
    # The report keeps the warnings, which are shown under the method's name.
    with warnings.catch_warnings(action="ignore", category=LyapSRWarning):
        model: Model = script.call(variable, function, data, **options)
    if model.report.status not in ("interrupted", "time limit"):
        _finished_fits[key] = model
    return model


def _comparison_with_truth(model: Model, truth: System) -> list[str]:
    """Sentences on how the model compares with the truth, and on how the program's solve ended."""
    terms = "True" if metrics.has_true_terms(model, truth) else "Wrong"
    lines = [f"{terms} terms, coefficient error {_error_text(metrics.coefficient_error(model, truth))}."]
    report = model.report
    if report.method == "fit_miqcp":
        lines.append(f"Objective {report.objective:.4g} ({report.status}, {report.solver}).")
    return lines


def _error_text(error: float) -> str:
    """An error to two digits and without an exponent. One below a millionth is rounding, and shows as 0."""
    return np.format_float_positional(round(error, 6), precision=2, fractional=False, trim="-")


def _rates_text(model: Model) -> str:
    """The model's rounded equations on one line. V is printed after them, and is left out."""
    return "; ".join(repr(equations(model)).splitlines()[: len(model.states)])


def _with_first_warning(model: Model, warning: str) -> Model:
    """The model with a warning that is shown before its others, since it explains them."""
    return replace(model, report=replace(model.report, warnings=(warning, *model.report.warnings)))
