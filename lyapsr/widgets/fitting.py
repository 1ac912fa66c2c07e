"""A panel for any trajectories."""

from typing import Any

from ipywidgets import ValueWidget
from numpy.typing import ArrayLike

from .. import plots
from ..core.budget import Callback
from ..core.checks import choice
from ..core.data import Data, as_data
from ..core.library import Library
from ..core.names import NamesLike
from .controls import menu, steps, text
from .panel import Panel
from .result import Result
from .script import Script

_AUTOMATIC = {"auto": 0}


def fit_panel(
    x: Data | ArrayLike, t: ArrayLike | None = None, *, names: NamesLike = None, order: int = 1
) -> Panel:
    """A panel that runs `lyapsr.fit` on your data, with controls for the library and the term limits.

    Parameters
    ----------
    x, t, names, order
        As for `lyapsr.fit`.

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
    data = as_data(x, t, names, missing=True)
    source = "data" if isinstance(x, Data) else "x" if t is None else "x, t"
    if names is not None:
        source += f", names={list(data.names)!r}"

    def solve(progress: Callback, **settings: Any) -> Result:
        script = Script(progress)
        return solve_fit(script, script.name(source, data), **settings)

    return Panel(solve, fit_controls(order, data.names[0]))


def fit_controls(order: int, name: str = "x") -> dict[str, ValueWidget]:
    """The controls that `solve_fit` reads. `name` is the state in the example of further terms."""
    return {
        "order": menu("measured", {"all states": 1, "positions only": 2}, choice(order, (1, 2), "order")),
        "degree": steps("degree of f", 0, _AUTOMATIC | {str(n): n for n in range(1, 8)}),
        "waves": menu("sin and cos", {"no": False, "yes": True}),
        "extra": text("more terms", f"exp(-{name}), tanh({name})"),
        "max_terms": steps("most terms in f", 0, _AUTOMATIC | {str(n): n for n in range(1, 31)}),
        "max_lyapunov_terms": steps("most terms in V", 0, _AUTOMATIC | {str(n): n for n in range(1, 16)}),
        "constrain": menu("constrain", {"True": True, "False": False}),
    }


def solve_fit(
    script: Script,
    data: Data,
    *,
    order: int,
    degree: int,
    waves: bool,
    extra: str,
    constrain: bool,
    **limits: int,
) -> Result:
    """Fit with the values of `fit_controls`. What is left on "auto" stays out of the code that is shown."""
    terms = tuple(term.strip() for term in extra.split(",") if term.strip())
    # Further terms need a polynomial to join, and a cubic is the usual one.
    library = Library(degree or 3, waves, terms) if degree or waves or terms else None
    options = {"library": library, "order": order if order > 1 else None, **limits}
    given = {name: value for name, value in options.items() if value}
    model = script.call("model", "fit", data, **given, **({} if constrain else {"constrain": False}))
    return Result(model, plots.fit(model, data), [f"Library: {model.report.library}"], script.text)
