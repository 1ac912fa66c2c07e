"""A panel for any trajectories."""

from functools import partial
from typing import Any

from ..core.budget import Callback
from ..core.checks import choice
from ..core.data import Data, as_data
from ..core.library import Library
from .controls import menu, steps, text
from .panel import Panel
from .result import IMPORTS, Result, call

_AUTOMATIC = {"auto": 0}


def fit_panel(x: Any, t: Any = None, *, names: Any = None, order: int = 1) -> Panel:
    """A panel that runs `lyapsr.fit` on your data, with controls for the library and the term limits.

    Parameters
    ----------
    x, t, names, order
        As for `lyapsr.fit`.
    """
    data = as_data(x, t, names, missing=True)
    arguments = ["data"] if isinstance(x, Data) else ["x"] if t is None else ["x", "t"]
    if names is not None:
        arguments.append(f"names={list(data.names)!r}")
    return Panel(partial(solve_fit, data, arguments), fit_controls(order, data.names[0]))


def fit_controls(order: int, name: str = "x") -> dict[str, Any]:
    """The controls that `solve_fit` reads. `name` is the state in the example of further terms."""
    return {
        "order": menu("measured", {"all states": 1, "positions only": 2}, choice(order, (1, 2), "order")),
        "degree": steps("degree of f", 0, _AUTOMATIC | {str(n): n for n in range(1, 8)}),
        "waves": menu("sin and cos", {"no": False, "yes": True}),
        "extra": text("more terms", f"exp(-{name}), tanh({name})"),
        "max_terms": steps("most terms in f", 0, _AUTOMATIC | {str(n): n for n in range(1, 31)}),
        "max_lyapunov_terms": steps("most terms in V", 0, _AUTOMATIC | {str(n): n for n in range(1, 16)}),
    }


def solve_fit(
    data: Data,
    arguments: list[str],
    setup: str = "",
    *,
    progress: Callback,
    order: int,
    degree: int,
    waves: bool,
    extra: str,
    max_terms: int,
    max_lyapunov_terms: int,
) -> Result:
    """`arguments` spell the data in the code that is shown, and the lines of `setup` come before it."""
    from .. import fit, plots

    terms = tuple(term.strip() for term in extra.split(",") if term.strip())
    chosen = {
        # Further terms need a polynomial to join, and a cubic is the usual one.
        "library": Library(degree or 3, waves, terms) if degree or waves or terms else None,
        "order": order if order > 1 else None,
        "max_terms": max_terms,
        "max_lyapunov_terms": max_lyapunov_terms,
    }
    options: dict[str, Any] = {name: value for name, value in chosen.items() if value}
    model = fit(data, progress=progress, **options)
    code = "\n".join(
        [IMPORTS, *setup.splitlines(), f"model = {call('lyapsr.fit', *arguments, options=options)}"]
    )
    return Result(model, plots.fit(model, data), [f"Library: {model.report.library}"], code)
