"""A panel for any trajectories."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import ipywidgets
from numpy.typing import ArrayLike

from .. import plots
from ..core.budget import Callback
from ..core.checks import choice
from ..core.data import Data, RunsLike, as_driven_data
from ..core.library import Library
from ..core.names import NamesLike, make_states
from ..io import typed
from .controls import arrange, folded, lines, menu, steps, text
from .panel import Panel
from .result import Result
from .script import Script

Order = int | Literal["auto"]
Controls = Mapping[str, ipywidgets.ValueWidget]

_AUTOMATIC = {"auto": 0}
_ORDERS = {"automatic": "auto", "1: all states measured": 1, "2: positions only": 2, "3": 3, "4": 4}
_HOLDS = {"automatic": "auto", "held": "step", "a line": "linear", "a spline": "smooth"}
_SWITCHES = {"automatic": "auto", "yes": True, "no": False}
_FIRST_VIEW = ("order", "degree")
_OF_INPUTS = ("hold", "delay", "feedthrough")
_KNOWN = ("equations", "parameters", "outputs", "first_state")
_KNOWN_HINT = (
    "<p><small>One equation to a line. Each parameter has a guess, or a guess and two bounds. Outputs say "
    "what each column measures, unless it is named like a state. Set a degree or more terms to have missing "
    "terms found.</small></p>"
)


def fit_panel(
    x: Data | ArrayLike,
    t: ArrayLike | None = None,
    *,
    names: NamesLike = None,
    order: Order = "auto",
    u: RunsLike | None = None,
    input_names: NamesLike = None,
) -> Panel:
    """A panel that runs `lyapsr.fit` on your data, with controls for its options and for known equations.

    Parameters
    ----------
    x, t, names, u, input_names
        As for `lyapsr.fit`.
    order : {"auto", 1, 2, 3, 4}, default "auto"
        The states for each measured signal.

    Returns
    -------
    Panel
        It starts to solve at once. Its value is the model.

    Examples
    --------
    >>> from lyapsr import systems, widgets
    >>> data = systems.generate(systems.System(["-2*x"], ["x"], start=[1], samples=50))
    >>> widgets.fit_panel(data).run({"degree": 1}).report.library
    'polynomial(1)'
    """
    data = as_driven_data(x, t, u, input_names)
    source = ("data" if isinstance(x, Data) else "x" if t is None else "x, t") + ", u=u" * (u is not None)
    if names is not None:
        own = tuple(state.name for state in make_states(names, len(data.names)))
        data = replace(data, names=own, labels=own if data.labels == data.names else data.labels)
        source += f", names={list(own)!r}"
    if input_names is not None:
        source += f", input_names={list(data.input_names)!r}"

    def solve(progress: Callback, **settings: Any) -> Result:
        script = Script(progress)
        return solve_fit(script, script.name(source, data), **settings)

    controls = fit_controls(order)
    suit(controls, data)
    return Panel(solve, controls, form=fit_form(controls))


def fit_controls(order: Order) -> dict[str, ipywidgets.ValueWidget]:
    """The controls that `solve_fit` reads."""
    return {
        "order": menu("order", _ORDERS, choice(order, list(_ORDERS.values()), "order")),
        "degree": steps("degree of f", 0, _AUTOMATIC | {str(n): n for n in range(1, 8)}),
        "find_release": menu("release", {"find it": True, "fit from the first sample": False}),
        "stable_on": text("stable on", "a range for each state: -3 3, 0 10"),
        "hold": menu("between samples", _HOLDS),
        "delay": text("dead time", "automatic"),
        "feedthrough": menu("feedthrough", _SWITCHES),
        "integrating": menu("integrating", _SWITCHES),
        "coefficient_bounds": text("bounds on terms"),
        "waves": menu("sin and cos", {"no": False, "yes": True}),
        "extra": text("more terms"),
        "max_terms": steps("most terms in f", 0, _AUTOMATIC | {str(n): n for n in range(1, 31)}),
        "max_lyapunov_terms": steps("most terms in V", 0, _AUTOMATIC | {str(n): n for n in range(1, 16)}),
        "constrain": menu("constrain", {"True": True, "False": False}),
        "equations": lines("equations"),
        "parameters": lines("parameters"),
        "outputs": text("outputs", "such as min(x, 10)"),
        "first_state": text("first state", "a guess, if states are hidden"),
    }


def fit_form(controls: Controls) -> ipywidgets.Widget:
    """Most records need none of the controls, so all but two are folded away."""
    others = [control for name, control in controls.items() if name not in _FIRST_VIEW + _KNOWN]
    known = arrange(controls[name] for name in _KNOWN)
    return ipywidgets.VBox(
        [
            arrange(controls[name] for name in _FIRST_VIEW),
            folded("Fitting options", arrange(others)),
            folded("Equations that you know", known, ipywidgets.HTML(_KNOWN_HINT)),
        ]
    )


def suit(controls: Controls, data: Data) -> None:
    """Put the data's names in the examples, and show only the controls that apply to them."""
    x = data.names[0]
    controls["extra"].placeholder = f"such as exp(-{x}), tanh({x})"
    controls["coefficient_bounds"].placeholder = f"such as {x}:{x}=,0; {x}:{x}**2=0,0"
    driven = "".join(f" + b*{u}" for u in data.input_names[:1])
    controls["equations"].placeholder = f"{x}' = v\nv' = -k*{x} - c*v{driven}"
    controls["parameters"].placeholder = "k = 40\nc = 1, 0, 10" + "\nb = 1" * bool(driven)
    for name in _OF_INPUTS:
        controls[name].layout.display = None if data.u else "none"
    controls["find_release"].layout.display = "none" if data.u else None


def solve_fit(script: Script, data: Data, **values: Any) -> Result:
    """Fit with the values of `fit_controls`. `fit`'s own defaults stay out of the code that is shown."""
    known = typed.system_arguments(**{name: values[name] for name in _KNOWN}, inputs=data.input_names)
    options = {
        "order": None if known and values["order"] == "auto" else values["order"],
        "system": known and script.call("system", "systems.System", **known),
        "library": _library(values["degree"], values["waves"], values["extra"], bool(known)),
        "stable_on": typed.ranges(typed.numbers(values["stable_on"], "stable_on")),
        "coefficient_bounds": typed.coefficient_bounds([values["coefficient_bounds"]]),
        **{name: values[name] for name in ("max_terms", "max_lyapunov_terms")},
    }
    given = {name: value for name, value in options.items() if value}
    given |= {name: False for name in ("find_release", "constrain") if not values[name]}
    if values["integrating"] != "auto":
        given["integrating"] = values["integrating"]
    if data.u and not (known and values["feedthrough"] == "auto"):
        given["feedthrough"] = values["feedthrough"]
    if data.u:
        timing = {"hold": values["hold"], "delay": typed.delays(values["delay"])}
        given |= {name: value for name, value in timing.items() if value != "auto"}
    model = script.call("model", "fit", data, **given)
    notes = [f"Library: {model.report.library}"] * bool(model.report.library)
    notes += [
        f"{e.term} = {e.value:.6g}" + f" ± {e.standard_error or 0:.2g}" * (e.standard_error is not None)
        for e in model.report.parameters
        if e.term in model.parameters
    ]
    return Result(model, plots.fit(model, data), notes, script.text)


def _library(degree: int, waves: bool, extra: str, has_equations: bool) -> Library | None:
    if not (terms := tuple(typed.entries(extra))) and not degree and not waves:
        return None
    # Further terms need something to join: known equations, or else the usual cubic.
    return Library(degree or (None if has_equations else 3), waves, terms)
