"""Works a lesson's panel as a reader does, with or without Gurobi, and reads what the panel then shows.

The panel, its controls and its worker process are the real ones. Only the figure is not turned into pixels,
which takes longer than most solves: a line of text stands for it. The browser tests see the pixels.
"""

import gc
import html
import re
import sys
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from unittest import mock

from lyapsr.widgets import Panel, lessons, plant_panels

_ASKED_FOR_GUROBI = "(Gurobi was asked for.)"


@dataclass(frozen=True)
class Shown:
    """A panel's value, all its text, and its "Python for this result"."""

    value: object
    text: str
    code: str

    def run_code(self, **names):
        """The variables after the Python is pasted into a cell that knows `names`."""
        exec(self.code, names)
        return names


class Reader:
    """A reader whose `solver` is "gurobi", or "scip" for one who has no Gurobi."""

    # What was shown without anything asking for Gurobi. It is the same for all readers, and is solved once.
    _without_any_solver = {}

    def __init__(self, solver):
        self.solver = solver

    def open(self, make_panel):
        """The panel, before its first solve."""

        def watched_panel(solve, controls, **options):
            return Panel(partial(_solve_in_worker, solve, self.solver), controls, **options)

        with (
            mock.patch.object(lessons, "Panel", watched_panel),
            mock.patch.object(plant_panels, "Panel", watched_panel),
        ):
            return make_panel(start=False)

    def solve(self, make_panel, **settings):
        """Open the panel, move these controls, press Solve, and read the result."""
        key = make_panel, frozenset(settings.items())
        if key in self._without_any_solver:
            return self._without_any_solver[key]
        panel = self.open(make_panel)
        panel.run(settings)
        shown = read(panel)
        if self.solver == "scip" and _ASKED_FOR_GUROBI not in shown.text:
            self._without_any_solver[key] = shown
        return shown


def read(panel):
    markup = "\n".join(_markup(panel))
    code = re.search("Python for this result.*?<pre[^>]*>(.*?)</pre>", markup, re.DOTALL)
    text = re.sub("<[^>]*>", "", markup.replace("</p>", "\n"))
    return Shown(panel.value, html.unescape(text), html.unescape(code[1]) if code else "")


def widgets_in(widget):
    yield widget
    for child in getattr(widget, "children", ()):
        yield from widgets_in(child)


def _markup(panel):
    return [each.value for each in widgets_in(panel) if type(each).__name__ in ("HTML", "HTMLMath")]


# The rest runs in the panel's worker process.

_latest_solver = None


def _solve_in_worker(solve, solver, /, **settings):
    global _latest_solver
    gc.set_threshold(50_000)  # As in tests/conftest.py, which this process does not read.
    # One reader must not get what the other's solver has found.
    lessons._finished_fits.clear()
    if solver != _latest_solver:
        lessons._repairs.clear()
        _latest_solver = solver
    if solver == "gurobi":
        return _with_figure_in_words(solve(**settings))
    with _gurobi_hidden() as finder:
        result = solve(**settings)
    if finder.was_asked:
        result = replace(result, notes=[*result.notes, _ASKED_FOR_GUROBI])
    return _with_figure_in_words(result)


def _with_figure_in_words(result):
    figure = result.figure
    words = [f"Legend: {text.get_text()}" for legend in figure.legends for text in legend.get_texts()]
    for axes in figure.axes:
        words.append(f"Title: {axes.get_title()}")
        words += ["Colours from {:g} to {:g}.".format(*image.get_clim()) for image in axes.images]
    return replace(result, figure=None, notes=[*result.notes, *(" ".join(line.split()) for line in words)])


class _NoGurobi:
    """An import hook under which gurobipy is not installed."""

    was_asked = False

    def find_spec(self, name, path, target=None):
        if name == "gurobipy":
            self.was_asked = True
            raise ModuleNotFoundError(name=name)


@contextmanager
def _gurobi_hidden():
    # PySINDy looks for Gurobi once, as it is imported, and must find it for the next reader.
    import_module("pysindy")
    names = [name for name in sys.modules if re.fullmatch(r"gurobipy|lyapsr\..*gurobi", name)]
    hidden = {name: sys.modules.pop(name) for name in names}
    sys.meta_path.insert(0, finder := _NoGurobi())
    try:
        yield finder
    finally:
        sys.meta_path.remove(finder)
        sys.modules.update(hidden)
