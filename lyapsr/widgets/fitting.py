"""The panel that fits your own data, with the model's alternatives, its check and its downloads.

`FitPanel` lives in the kernel. Each press of Solve sends a `_FitRequest` to the worker process, which fits,
checks, draws and writes the report, and hands back a `_FitView` to be shown.

The alternatives are the best models of each size, one to a row of a table. `script.call` calls a function of
lyapsr, and writes that call into the Python that the panel shows. A `Wording` puts messages in the words of
the controls. `progress` returns True once the solve is asked to stop.
"""

import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import ipywidgets
from numpy.typing import ArrayLike

from .. import plots
from ..core.budget import Callback, Progress
from ..core.data import Data, RunsLike, as_driven_data
from ..core.names import NamesLike, make_states
from ..core.tolerances import FULL_DIGITS
from ..errors import InputError, NotStableError, SolverError
from ..io import user_text
from ..model import Model, file_content
from ..model.model import table_rows, without_alternatives
from ..model.summary import ALTERNATIVE_HEADINGS, AlternativeRow, alternatives_as_html
from ..plots import html_report
from ..plots.html_report import Check, describe_signals, download_link, heading, paragraphs
from ..plots.style import png
from ..validation.check import reasons_for_doubt
from .controls import hidden_style, is_shown, menu, set_shown
from .panel import Panel
from .result import Script, View, collected_warnings, typeset
from .settings import (
    SECTIONS,
    Controls,
    Order,
    Wording,
    adapt_to_data,
    checked_order,
    fit_arguments,
    fit_controls,
    fit_form,
)

# The menu is made before any fit, so it has more entries than a table of alternatives ever has rows.
_ALTERNATIVES_IN_MENU = 20
_ON_ALTERNATIVES = "The error is that of a free simulation of the fitted data. Click a model to show it."
_FIT_PANEL_CSS = """<style>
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
    argument_texts = ["x"] if t is None else ["x", "t"]
    if isinstance(x, Data):
        argument_texts = ["data"]
    if u is not None:
        argument_texts.append("u=u")
    if names is not None:
        new_names = tuple(state.name for state in make_states(names, len(data.names)))
        # Labels that came from a file's headers stay. Any others only repeat the names.
        has_headers = data.labels != data.names
        data = replace(data, names=new_names, labels=data.labels if has_headers else new_names)
        argument_texts.append(f"names={list(new_names)!r}")
    if input_names is not None:
        argument_texts.append(f"input_names={list(data.input_names)!r}")

    controls = fit_controls()
    adapt_to_data(controls, data, data.time_unit or "as t")
    load = partial(_given_records, data, ", ".join(argument_texts))
    panel = FitPanel(load, controls, fit_form(controls))
    controls["order"].value = checked_order(order)
    panel.solve()
    return panel


# What passes between the panel and its solve


@dataclass(frozen=True)
class Records:
    """The data to fit and to check on, and what to call them."""

    data: Data
    name: str  # of the data, such as their file's
    file_stem: str = "lyapsr"  # with which the names of the downloads begin
    files: Sequence[str] = ()  # a line on each file, for the report
    unseen: Data | None = None  # without these, the model is checked on the data that were fitted
    unseen_name: str = ""


RecordLoader = Callable[[Script, Mapping[str, Any], Wording], Records]
"""Gets the records for the controls' values, and notes in the script how it did."""


@dataclass(frozen=True)
class _FinishedFit:
    """The model that the fit chose, and the lines of warning that came with it."""

    model: Model
    warning_lines: Sequence[str]


@dataclass(frozen=True)
class _FitView(View):
    """A model with its alternatives, its check and its downloads. Its value is the model that is shown."""

    fit: _FinishedFit | None = None
    fit_key: str = ""  # that of the settings which the fit depends on
    heading: str = ""
    rows: Sequence[AlternativeRow] = ()
    shown_number: int = 0
    check: Check = field(default_factory=lambda: Check([]))
    downloads: str = ""


def _given_records(data: Data, source: str, script: Script, *_: object) -> Records:
    """With `data` and `source` bound, the `RecordLoader` of `fit_panel`. `source` is their Python text."""
    return Records(script.name(source, data), "your data")


# The panel, in the kernel


class FitPanel(Panel):
    """A panel whose solve is a `_FitRequest`. The controls' first values are their defaults.

    It extends `Panel`, which solves for `_values`, sends `_task_for_worker` to the worker process, keeps
    results in `_cache`, and shows one with `_fill_result`.
    """

    _sections: Mapping[str, Sequence[str]] = SECTIONS
    # These say which data are meant. They are no settings, and so are neither listed nor reset.
    _data_control_names: Sequence[str] = ()

    def __init__(self, load: RecordLoader, controls: Controls, form: Sequence[ipywidgets.Widget]) -> None:
        self._load = load
        self._is_updating_form = False  # True while the panel itself moves controls.
        # This control is not in the form. The buttons of the table of alternatives set it.
        entries = {"chosen": None} | {f"Model {number}": number for number in range(_ALTERNATIVES_IN_MENU)}
        controls = {**controls, "alternative": menu("shown", entries)}
        self._defaults = {name: control.value for name, control in controls.items()}
        self._changed_text = ipywidgets.HTML(layout={"flex": "1 1 auto"})
        self._reset_button = ipywidgets.Button(description="Reset", icon="undo", layout={"flex": "0 0 90px"})
        self._changed_line = ipywidgets.HBox([self._changed_text, self._reset_button])
        self._changed_line.add_class("lyapsr-changed")
        whole_form = ipywidgets.VBox([hidden_style(_FIT_PANEL_CSS), *form, self._changed_line])
        super().__init__(_FitRequest.run, controls, form=whole_form, start=False)
        self._reset_button.on_click(self.guard(self._on_reset_clicked))
        self._key_of_last_fit = self._fit_key(self._values())
        self._list_changed_settings()

    # The settings

    def _values(self) -> dict[str, Any]:
        """The controls' values. A hidden one counts as being at its default, so nothing applies unseen."""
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
        names = [name for name in self._setting_names() if values[name] not in (self._defaults[name], None)]
        return [wording.describe_setting(name, values[name]) for name in names]

    def _setting_names(self) -> list[str]:
        """The controls that Reset restores: all but those that say which data are meant."""
        return [name for name in self.controls if name not in self._data_control_names]

    def _list_changed_settings(self) -> None:
        """List the changed settings above Solve, since a folded section would hide that they apply."""
        changed = "; ".join(self._changed_settings(self._values()))
        self._changed_text.value = f"<b>Changed from the defaults:</b> {html.escape(changed)}"
        set_shown(self._changed_line, bool(changed))

    def _wording(self) -> Wording:
        """The controls' present names. They are read anew, since captions change with the file's unit."""
        return Wording.of(self.controls, self._sections)

    def _reworded(self, message: str) -> str:
        """An error's message with the controls in place of Python's arguments, for `Panel` to show."""
        return self._wording().reworded(message)

    # Changes

    def _on_control_moved(self, change: Mapping[str, object]) -> None:
        """Bring the form up to date first, so that no solve starts on settings that are half filled in."""
        if not self._is_updating_form:
            self._update_form(partial(self._adjust_form_to, change["owner"]))
            super()._on_control_moved(change)

    def _adjust_form_to(self, control: object) -> None:
        """Adjust the rest of the form to a control that the user has moved. Only the file panel needs to."""

    def _update_form(self, action: Callable[[], None]) -> None:
        """Let `action` move controls without starting a solve, and then list the settings that differ."""
        self._is_updating_form = True
        try:
            action()
            if (key := self._fit_key(self._values())) != self._key_of_last_fit:
                # Another fit has other alternatives.
                self.controls["alternative"].value, self._key_of_last_fit = None, key
        finally:
            self._is_updating_form = False
            self._list_changed_settings()

    def _reset(self) -> None:
        """Return each setting to its default. The choice of the data stays."""
        for name in self._setting_names():
            self.controls[name].value = self._defaults[name]

    def _on_reset_clicked(self, button: object) -> None:
        """Restore all defaults, and treat that as one change, so that at most one solve follows."""
        self._update_form(self._reset)
        self._on_control_moved({"owner": button})

    def _show_alternative(self, row: AlternativeRow, _: object) -> None:
        """Show the model of the row that was clicked. The fit's own choice is the control's default, None."""
        wanted = None if row.is_chosen else row.number
        self._update_form(partial(setattr, self.controls["alternative"], "value", wanted))
        self.solve()

    # The result

    def _task_for_worker(self, values: dict[str, Any]) -> Callable[[Callback], View]:
        """The worker's task. It reuses a cached fit if only the alternative or the check differs."""
        key = self._fit_key(values)
        cached = [view for view in self._cache.values() if isinstance(view, _FitView)]
        earlier = next((view.fit for view in cached if view.fit_key == key), None)
        request = _FitRequest(
            self._load, values, self._changed_settings(values), self._wording(), key, earlier
        )
        return partial(self._solve, request)  # `_solve` is `_FitRequest.run`.

    def _build_result(self) -> list[ipywidgets.Widget]:
        """Add a heading, the alternatives, the check and the downloads to `Panel`'s widgets for a result.

        Those are a box with the model's `_words` and its `_image`, and the Python.
        """
        model_box, code = super()._build_result()
        self._heading = ipywidgets.HTML().add_class("lyapsr-heading")
        self._check = ipywidgets.HTML().add_class("lyapsr-check")
        self._check_image = ipywidgets.Image(layout={"max_width": "100%", "align_self": "flex-start"})
        set_shown(self._check_image, False)
        self._table = _AlternativesTable(self.guard(self._show_alternative))
        self._downloads = ipywidgets.HTML().add_class("lyapsr-downloads")
        # The table stands between the equations and the picture, so that a click shows its effect on both.
        model_box.children = [self._words]
        self._words.layout.align_items = self._image.layout.align_self = "flex-start"
        check = [self._check, self._check_image]
        return [self._heading, model_box, self._table, self._image, *check, self._downloads, code]

    def _fill_result(self, result: View) -> None:
        """Fill the added widgets too. A plain `View`, with which `Panel` clears the result, empties them."""
        super()._fill_result(result)
        view = result if isinstance(result, _FitView) else _FitView()
        self._heading.value = view.heading
        self._check.value = (heading("The check") + paragraphs(view.check.lines)) if view.check.lines else ""
        self._check_image.value = view.check.png
        set_shown(self._check_image, bool(view.check.png))
        self._table.fill(view.rows, view.shown_number)

    def _mark_result(self, is_current: bool) -> None:
        """A result for other settings cannot be downloaded, and its alternatives cannot be taken."""
        super()._mark_result(is_current)
        view = self._view if isinstance(self._view, _FitView) else _FitView()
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
        self._rows: Sequence[AlternativeRow] = ()
        self.buttons: list[ipywidgets.Button] = []
        self._cells: list[ipywidgets.HTML] = []
        self._lines: list[ipywidgets.HBox] = []
        titles = "".join(f"<b>{title}</b>" for title in ALTERNATIVE_HEADINGS)
        self._head = ipywidgets.HTML(
            heading("Shorter and longer models")
            + paragraphs([_ON_ALTERNATIVES])
            + f'<div class="lyapsr-row" style="margin-left: 144px">{titles}</div>'
        )

    def fill(self, rows: Sequence[AlternativeRow], shown_number: int) -> None:
        """List these alternatives, and mark the one that the panel shows. Earlier lines are used again."""
        self._rows = rows
        while len(self._lines) < len(rows):
            self._add_line()
        for row, button, cells in zip(rows, self.buttons, self._cells, strict=False):
            is_current = row.number == shown_number
            button.description = f"Model {row.number} (chosen)" if row.is_chosen else f"Model {row.number}"
            button.button_style = "primary" if is_current else ""
            numbers = "".join(
                f"<span>{html.escape(cell)}</span>" for cell in (row.states, row.terms, row.error)
            )
            classes = "lyapsr-row lyapsr-shown" if is_current else "lyapsr-row"
            cells.value = f'<div class="{classes}">{numbers}<code>{html.escape(row.equations)}</code></div>'
        self.children = [self._head, *self._lines[: len(rows)]]
        # With one model there is nothing to choose.
        set_shown(self, len(rows) > 1)

    def enable(self, is_enabled: bool) -> None:
        """Allow clicks or forbid them. The table of another fit's models must not be chosen from."""
        for button in self.buttons:
            button.disabled = not is_enabled

    def _add_line(self) -> None:
        """Add an empty line. Its button looks its row up when it is clicked, so it serves every later fit."""
        number = len(self._lines)
        button = ipywidgets.Button(layout={"flex": "0 0 140px"})
        button.on_click(lambda button: self._on_click(self._rows[number], button))
        self.buttons.append(button)
        self._cells.append(ipywidgets.HTML(layout={"flex": "1 1 auto"}))
        self._lines.append(ipywidgets.HBox([button, self._cells[-1]]))


# The solve, in the worker process


@dataclass(frozen=True)
class _FitRequest:
    """One press of Solve. With an `earlier` fit of the same data and settings, nothing is fitted again."""

    load: RecordLoader
    values: Mapping[str, Any]
    changed: Sequence[str]  # the settings that differ from the defaults, in words
    wording: Wording
    fit_key: str  # the same for all settings that share one fit
    earlier: _FinishedFit | None

    def run(self, progress: Callback) -> _FitView:
        """Read the records, fit them, take the alternative that was asked for, and check and draw it."""
        script = Script(progress)
        records = self.load(script, self.values, self.wording)
        fit = self._fit(script, records.data)
        # The kernel keeps the clock, so each stage is reported with a time of 0.
        is_cancelled = progress(Progress("comparing shorter and longer models", 0.0))
        if is_cancelled:
            return self._view_after_cancel(records, fit, script.text)
        number = self._number_to_show(fit.model)
        model, warning_lines = fit.model, fit.warning_lines
        if number != fit.model.alternatives.chosen:
            progress(Progress("proving this alternative", 0.0))
            model, warning_lines = fit.model.alternatives[number], []
            if self.values["stable_on"].strip():
                warning_lines = ["Warning: stable_on applies to the chosen model only, and not to this one."]
            script.add(f"model = model.alternatives[{number}]")
        progress(Progress("checking", 0.0))
        check = self._check(script, model, records)
        progress(Progress("drawing", 0.0))
        return self._view(records, fit, number, warning_lines, check, script.text)

    def _fit(self, script: Script, data: Data) -> _FinishedFit:
        """Fit the data, or reuse the earlier fit. The call is written into the script either way."""
        arguments = fit_arguments(script, data, self.values)
        if self.earlier is not None:
            script.write_call("model", "fit", data, **arguments)
            return self.earlier
        try:
            with collected_warnings() as warning_lines:
                model = script.call("model", "fit", data, **arguments)
        except (NotStableError, SolverError) as error:
            # A stray column is a likely cause, so the message says which columns were fitted.
            raise user_text.naming_the_columns(error, data) from None
        return _FinishedFit(model, warning_lines)

    def _number_to_show(self, fitted: Model) -> int:
        """The position of the alternative that the user clicked, or else that of the model the fit chose."""
        number, table = self.values["alternative"], fitted.alternatives
        if number is None:
            return table.chosen
        if number >= len(table):
            raise InputError(f"There is no alternative {number}. Choose one from 0 to {len(table) - 1}.")
        return int(number)

    def _check(self, script: Script, model: Model, records: Records) -> Check:
        """Validate the model on the unseen data, or else on the fitted ones. A failure is only a warning."""
        if records.unseen is None:
            lines = html_report.describe_check_on_fitted(model, records.data)
            if "check" in self.wording.controls:  # Only the file panel has that control.
                lines.append("To check on data that were not fitted, change “check on”.")
            # The picture of the fit already shows this simulation and its residuals.
            return Check([self.wording.reworded(line) for line in lines])
        try:
            return self._check_on_unseen(script, model, records, records.unseen)
        except InputError as error:
            return Check([self.wording.of_second_file().reworded(html_report.not_checked(error))])

    def _check_on_unseen(self, script: Script, model: Model, records: Records, unseen: Data) -> Check:
        """Validate the model on data that it was not fitted to, and draw its prediction of them."""
        fitted, name = records.data, script.source_of(unseen)
        if (unseen.labels, unseen.input_labels) == (fitted.labels, fitted.input_labels):
            script.add(f"check = model.validate({name})")
            validation = model.validate(unseen)
        else:
            # Plain arrays are matched by position, whatever their headers were.
            inputs = f", u=list({name}.u)" if unseen.u else ""
            script.add(f"check = model.validate(list({name}.x), list({name}.t){inputs})")
            validation = model.validate(list(unseen.x), list(unseen.t), u=unseen.u and list(unseen.u))
        doubts = reasons_for_doubt(model, fitted, unseen)
        lines = html_report.describe_check_on_unseen(records.unseen_name, validation, doubts)
        wording = self.wording.of_second_file()
        return Check([wording.reworded(line) for line in lines], png(plots.validation(validation)))

    def _view(
        self,
        records: Records,
        fit: _FinishedFit,
        number: int,
        warning_lines: Sequence[str],
        check: Check,
        code: str,
    ) -> _FitView:
        """All that the panel shows for the alternative of this `number`: text, picture and downloads."""
        table = fit.model.alternatives
        model, rows = table[number], table_rows(table)
        layout = html_report.reworded_layout(
            model, self.wording.reworded, [*_parameter_lines(model), *warning_lines]
        )
        picture = png(plots.fit(model, records.data))
        source = [*records.files, *map(self.wording.reworded, html_report.describe_data(records.data))]
        report = html_report.report_page(
            model,
            layout,
            subject=f"{describe_signals(records.data)}, from {records.name}",
            source=[*source, self._settings_line()],
            fit_png=picture,
            check=check,
            alternatives=alternatives_as_html(rows, marked=number),
            recipe=code,
        )
        return _FitView(
            model,
            typeset(model),
            layout.html_of_words(),
            picture,
            code,
            fit=fit,
            fit_key=self.fit_key,
            heading=self._heading(records),
            rows=rows,
            shown_number=number,
            check=check,
            downloads=_model_link(records.file_stem, model) + _report_link(records.file_stem, report),
        )

    def _view_after_cancel(self, records: Records, fit: _FinishedFit, code: str) -> _FitView:
        """The model alone, for a solve that was cancelled and has only a moment left.

        There is no time for pictures. Nor is there for the alternatives, which would be fitted as the model
        is pickled for the kernel, so they are taken off it.
        """
        model = without_alternatives(fit.model)
        text = html_report.reworded_layout(model, self.wording.reworded, fit.warning_lines).html_of_words()
        link = _model_link(records.file_stem, model)
        return _FitView(
            model, typeset(model), text, code=code, heading=self._heading(records), downloads=link
        )

    def _heading(self, records: Records) -> str:
        """HTML that names the data and the settings, so that the result is not taken for that of others."""
        title = heading(f"Result for {records.name}: {describe_signals(records.data)}")
        return title + paragraphs([self._settings_line()])

    def _settings_line(self) -> str:
        return f"Settings: {'; '.join(self.changed) or 'the defaults'}."


def _parameter_lines(model: Model) -> list[str]:
    """A line for each parameter that was estimated in the user's own equations, with its standard error."""
    lines = []
    for estimate in model.report.parameters:
        if estimate.term in model.parameters:
            error = "" if estimate.standard_error is None else f" ± {estimate.standard_error:.2g}"
            lines.append(f"{estimate.term} = {estimate.value:.{FULL_DIGITS}g}{error}")
    return lines


def _model_link(stem: str, model: Model) -> str:
    """A paragraph with a link that downloads the model, as `Model.save` would write it."""
    link = download_link("Download this model", f"{stem}-model.json", "application/json", file_content(model))
    return f"<p>{link}, to open with <code>lyapsr.load</code> or check with <code>lyapsr verify</code>.</p>"


def _report_link(stem: str, report: bytes) -> str:
    link = download_link("Download the report", f"{stem}-report.html", "text/html", report)
    return f"<p>{link}, one page for a colleague, with the data's source, the plots and the proof.</p>"
