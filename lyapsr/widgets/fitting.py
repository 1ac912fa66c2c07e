"""The panel that fits your own data, with its alternatives, its check and its downloads."""

import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import ipywidgets
from numpy.typing import ArrayLike

from ..core.budget import Callback
from ..core.data import Data, RunsLike, as_driven_data
from ..core.names import NamesLike, make_states
from ..model.alternatives import HEADINGS, Row
from ..plots.html_report import heading, paragraphs
from .controls import is_shown, menu, show
from .panel import Panel
from .result import View
from .script import Script
from .settings import SECTIONS, Controls, Order, checked_order, fit_controls, fit_form, suit
from .wording import Wording
from .workbench import FitView, Load, Records, Request

# No table of alternatives is longer.
_MOST_ALTERNATIVES = 20
_ON_ALTERNATIVES = "The error is that of a free simulation of the fitted data. Click a model to show it."
_STYLE = """<style>
.lyapsr-panel h3 { font-size: 14px; font-weight: bold; margin: 12px 0 2px; }
.lyapsr-result h3 { border-top: 1px solid #8884; padding-top: 8px; }
.lyapsr-changed { border-left: 4px solid #0072B2; background: #0072B222; margin-top: 8px; padding-left: 6px;
  align-items: center; }
.lyapsr-row { display: grid; grid-template-columns: 48px 48px 72px minmax(0, 1fr); gap: 0 8px;
  padding: 4px 8px; }
.lyapsr-row code { white-space: pre-wrap; background: none; padding: 0; font-size: 12px; }
.lyapsr-shown { background: #0072B222; }
.lyapsr-downloads a { color: var(--jp-content-link-color, #0072B2); text-decoration: underline;
  font-weight: bold; }
</style>"""


def fit_panel(
    x: Data | ArrayLike,
    t: ArrayLike | None = None,
    *,
    names: NamesLike = None,
    order: Order = "auto",
    u: RunsLike | None = None,
    input_names: NamesLike = None,
) -> Panel:
    """A panel that fits data which you have loaded, checks the model, and offers it for download.

    Parameters
    ----------
    x, t, names, u, input_names
        As for `lyapsr.fit`.
    order : {"auto", 1, 2, 3, 4}, default "auto"
        The states for each measured signal.

    Returns
    -------
    Panel
        It starts to solve at once. Its value is the model that is shown.

    Examples
    --------
    >>> from lyapsr import systems, widgets
    >>> data = systems.generate(systems.System(["-2*x"], ["x"], start=[1], samples=50))
    >>> widgets.fit_panel(data).run({"degree": 1}).report.library
    'polynomial(1)'
    """
    data = as_driven_data(x, t, u, input_names)
    # The Python that the panel shows takes the caller's variables to be named like these arguments.
    given = ["data"] if isinstance(x, Data) else ["x"] if t is None else ["x", "t"]
    if u is not None:
        given.append("u=u")
    if names is not None:
        own = tuple(state.name for state in make_states(names, len(data.names)))
        data = replace(data, names=own, labels=own if data.labels == data.names else data.labels)
        given.append(f"names={list(own)!r}")
    if input_names is not None:
        given.append(f"input_names={list(data.input_names)!r}")

    controls = fit_controls()
    suit(controls, data, data.time_unit or "as t")
    load = partial(_given_records, data, ", ".join(given))
    panel = FitPanel(load, controls, fit_form(controls))
    controls["order"].value = checked_order(order)
    panel.solve()
    return panel


def _given_records(data: Data, source: str, script: Script, *_: object) -> Records:
    """The panel's `Load` for data in memory. `source` is how the Python that is shown names them."""
    return Records(script.name(source, data), "your data")


class FitPanel(Panel):
    """A panel whose solve is a `workbench.Request`. The controls' first values are their defaults.

    A control that is hidden counts as being at its default, so that nothing applies unseen.
    """

    _sections: Mapping[str, Sequence[str]] = SECTIONS
    # These say which data are meant. They are no settings, and so are neither listed nor reset.
    _of_the_data: Sequence[str] = ()

    def __init__(self, load: Load, controls: Controls, form: Sequence[ipywidgets.Widget]) -> None:
        self._load = load
        self._is_filling = False
        # This control is not in the form. The buttons of the table of alternatives set it.
        rows = {"chosen": None} | {f"Model {row}": row for row in range(_MOST_ALTERNATIVES)}
        controls = {**controls, "alternative": menu("shown", rows)}
        self._defaults = {name: control.value for name, control in controls.items()}
        self._changed_text = ipywidgets.HTML(layout={"flex": "1 1 auto"})
        self._reset_button = ipywidgets.Button(description="Reset", icon="undo", layout={"flex": "0 0 90px"})
        self._changed_line = ipywidgets.HBox([self._changed_text, self._reset_button])
        self._changed_line.add_class("lyapsr-changed")
        style = ipywidgets.HTML(_STYLE, layout={"display": "none"})
        whole_form = ipywidgets.VBox([style, *form, self._changed_line])
        super().__init__(Request.run, controls, form=whole_form, start=False)
        self._reset_button.on_click(self.guard(self._reset_clicked))
        self._key_of_last_fit = self._fit_key(self._values())
        self._list_changed_settings()

    # The settings

    def _values(self) -> dict[str, Any]:
        values = super()._values()
        return values | {name: self._defaults[name] for name in values if not is_shown(self.controls[name])}

    def _values_of_fit(self, values: dict[str, Any]) -> dict[str, Any]:
        """Those values on which the fit depends. Another alternative or check needs no new fit."""
        return {name: value for name, value in values.items() if name != "alternative"}

    def _fit_key(self, values: dict[str, Any]) -> str:
        """A text that is the same for all settings that share one fit."""
        return repr(self._values_of_fit(values))

    def _changed_settings(self, values: dict[str, Any]) -> list[str]:
        """The settings that differ from their defaults, in words."""
        wording = self._wording()
        names = [name for name in self._settings_names() if values[name] not in (self._defaults[name], None)]
        return [wording.setting(name, values[name]) for name in names]

    def _settings_names(self) -> list[str]:
        return [name for name in self.controls if name not in self._of_the_data]

    def _list_changed_settings(self) -> None:
        changed = "; ".join(self._changed_settings(self._values()))
        self._changed_text.value = f"<b>Changed from the defaults:</b> {html.escape(changed)}"
        show(self._changed_line, bool(changed))

    def _wording(self) -> Wording:
        return Wording.of(self.controls, self._sections)

    def _reworded(self, message: str) -> str:
        return self._wording().reworded(message)

    # Changes

    def _changed(self, change: Mapping[str, object]) -> None:
        """Bring the form up to date first, so that no solve starts on settings that are half filled in."""
        if not self._is_filling:
            self._fill_form(partial(self._follow_up, change["owner"]))
            super()._changed(change)

    def _follow_up(self, control: object) -> None:
        """Adjust the rest of the form to a control that the user has moved."""

    def _fill_form(self, action: Callable[[], None]) -> None:
        """Let `action` move controls without starting a solve."""
        self._is_filling = True
        try:
            action()
            if (key := self._fit_key(self._values())) != self._key_of_last_fit:
                # Another fit has other alternatives.
                self.controls["alternative"].value, self._key_of_last_fit = None, key
        finally:
            self._is_filling = False
            self._list_changed_settings()

    def _reset(self) -> None:
        for name in self._settings_names():
            self.controls[name].value = self._defaults[name]

    def _reset_clicked(self, button: object) -> None:
        self._fill_form(self._reset)
        self._changed({"owner": button})

    def _show_alternative(self, row: Row, _: object) -> None:
        """Show the model of the row that was clicked. The fit's own choice is the control's default, None."""
        wanted = None if row.is_chosen else row.number
        self._fill_form(partial(setattr, self.controls["alternative"], "value", wanted))
        self.solve()

    # The result

    def _work(self, values: dict[str, Any]) -> Callable[[Callback], View]:
        """The request for these settings. It reuses a cached fit if only the alternative or the check
        differs.
        """
        key = self._fit_key(values)
        cached = [view for view in self._views.values() if isinstance(view, FitView)]
        earlier = next((view.fit for view in cached if view.fit_key == key), None)
        request = Request(self._load, values, self._changed_settings(values), self._wording(), key, earlier)
        return partial(self._solve, request)

    def _build_result(self) -> list[ipywidgets.Widget]:
        model, code = super()._build_result()
        self._heading = ipywidgets.HTML().add_class("lyapsr-heading")
        self._check = ipywidgets.HTML().add_class("lyapsr-check")
        self._check_image = ipywidgets.Image(layout={"max_width": "100%", "align_self": "flex-start"})
        show(self._check_image, False)
        self._table = _AlternativesTable(self.guard(self._show_alternative))
        self._downloads = ipywidgets.HTML().add_class("lyapsr-downloads")
        # The table stands between the equations and the picture, so that a click shows its effect on both.
        model.children = [self._words]
        self._words.layout.align_items = self._image.layout.align_self = "flex-start"
        check = [self._check, self._check_image]
        return [self._heading, model, self._table, self._image, *check, self._downloads, code]

    def _fill_result(self, result: View) -> None:
        super()._fill_result(result)
        view = result if isinstance(result, FitView) else FitView()
        self._heading.value = view.heading
        self._check.value = (heading("The check") + paragraphs(view.check.lines)) if view.check.lines else ""
        self._check_image.value = view.check.png
        show(self._check_image, bool(view.check.png))
        self._table.fill(view.rows, view.shown_row)

    def _mark_result(self, is_current: bool) -> None:
        """A result for other settings cannot be downloaded, and its alternatives cannot be taken."""
        super()._mark_result(is_current)
        view = self._view if isinstance(self._view, FitView) else FitView()
        self._downloads.value = ""
        if is_current and view.downloads:
            self._downloads.value = heading("Take away") + view.downloads
        self._table.enable(view.fit_key == self._fit_key(self._values()))


class _AlternativesTable(ipywidgets.VBox):
    """A row for the best model of each size, with a button that calls `on_click(row, button)`."""

    def __init__(self, on_click: Callable[..., None]) -> None:
        super().__init__(layout={"display": "none", "margin": "0 0 8px"})
        self.add_class("lyapsr-alternatives")
        self._on_click = on_click
        self._rows: Sequence[Row] = ()
        self.buttons: list[ipywidgets.Button] = []
        self._cells: list[ipywidgets.HTML] = []
        self._lines: list[ipywidgets.HBox] = []
        titles = "".join(f"<b>{title}</b>" for title in HEADINGS)
        self._head = ipywidgets.HTML(
            heading("Shorter and longer models")
            + paragraphs([_ON_ALTERNATIVES])
            + f'<div class="lyapsr-row" style="margin-left: 144px">{titles}</div>'
        )

    def fill(self, rows: Sequence[Row], shown: int) -> None:
        self._rows = rows
        while len(self._lines) < len(rows):
            self._add_line()
        for row, button, cells in zip(rows, self.buttons, self._cells, strict=False):
            is_current = row.number == shown
            button.description = f"Model {row.number} (chosen)" if row.is_chosen else f"Model {row.number}"
            button.button_style = "primary" if is_current else ""
            numbers = "".join(
                f"<span>{html.escape(cell)}</span>" for cell in (row.states, row.terms, row.error)
            )
            classes = "lyapsr-row lyapsr-shown" if is_current else "lyapsr-row"
            cells.value = f'<div class="{classes}">{numbers}<code>{html.escape(row.equations)}</code></div>'
        self.children = [self._head, *self._lines[: len(rows)]]
        # With one model there is nothing to choose.
        show(self, len(rows) > 1)

    def enable(self, is_enabled: bool) -> None:
        for button in self.buttons:
            button.disabled = not is_enabled

    def _add_line(self) -> None:
        number = len(self._lines)
        button = ipywidgets.Button(layout={"flex": "0 0 140px"})
        button.on_click(lambda button: self._on_click(self._rows[number], button))
        self.buttons.append(button)
        self._cells.append(ipywidgets.HTML(layout={"flex": "1 1 auto"}))
        self._lines.append(ipywidgets.HBox([button, self._cells[-1]]))
