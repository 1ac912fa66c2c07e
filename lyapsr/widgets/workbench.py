"""The work behind the panels for your own data: fit, take an alternative, check, and write the report.

All of it runs in the solve's process. It hands back a `FitView`, which `fitting.FitPanel` shows.

The alternatives are the best models of each size. `script.call` calls a function of lyapsr, and writes that
call into the Python that the panel shows. `progress` returns True once the solve is asked to stop.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .. import plots
from ..core.budget import Callback, Progress
from ..core.data import Data
from ..errors import InputError, NotStableError, SolverError
from ..io import advice
from ..model import Model
from ..model.alternatives import Row, html_table
from ..plots import html_report
from ..plots.html_report import Check, describe_signals, download_link
from ..plots.style import png
from ..validation import second_record
from .result import View, collected_warnings, typeset
from .script import Script
from .settings import fit_arguments
from .wording import Wording


@dataclass(frozen=True)
class Records:
    """The data to fit and to check on, and what to call them."""

    data: Data
    name: str  # of the data, such as their file's
    file_stem: str = "lyapsr"  # with which the names of the downloads begin
    files: Sequence[str] = ()  # a line on each file, for the report
    unseen: Data | None = None  # without these, the model is checked on the data that were fitted
    unseen_name: str = ""


Load = Callable[[Script, Mapping[str, Any], Wording], Records]
"""Gets the records for the controls' values, and notes in the script how it did."""


@dataclass(frozen=True)
class Fit:
    """The model that the fit chose, and the lines of warning that came with it."""

    model: Model
    doubts: Sequence[str]


@dataclass(frozen=True)
class FitView(View):
    """A model with its alternatives, its check and its downloads. Its value is the model that is shown."""

    fit: Fit | None = None
    fit_key: str = ""  # that of the settings which the fit depends on
    heading: str = ""
    rows: Sequence[Row] = ()
    shown_row: int = 0
    check: Check = field(default_factory=lambda: Check([]))
    downloads: str = ""


@dataclass(frozen=True)
class Request:
    """One press of Solve. With an `earlier` fit of the same data and settings, nothing is fitted again."""

    load: Load
    values: Mapping[str, Any]
    changed: Sequence[str]  # the settings that differ from the defaults, in words
    wording: Wording
    fit_key: str
    earlier: Fit | None

    def run(self, progress: Callback) -> FitView:
        script = Script(progress)
        records = self.load(script, self.values, self.wording)
        fit = self._fit(script, records.data)
        if progress(Progress("comparing shorter and longer models", 0.0)):
            return self._hurried_view(records, fit, script.text)
        row = self._row_to_show(fit.model)
        model, doubts = fit.model, fit.doubts
        if row != fit.model.alternatives.chosen:
            progress(Progress("proving this alternative", 0.0))
            model, doubts = fit.model.alternatives[row], []
            if self.values["stable_on"].strip():
                doubts = ["Warning: stable_on applies to the chosen model only, and not to this one."]
            script.add(f"model = model.alternatives[{row}]")
        progress(Progress("checking", 0.0))
        check = self._check(script, model, records)
        progress(Progress("drawing", 0.0))
        return self._view(records, fit, row, doubts, check, script.text)

    def _fit(self, script: Script, data: Data) -> Fit:
        """Fit the data, or reuse the earlier fit. The call is written into the script either way."""
        arguments = fit_arguments(script, data, self.values)
        if self.earlier is not None:
            script.write_call("model", "fit", data, **arguments)
            return self.earlier
        try:
            with collected_warnings() as doubts:
                model = script.call("model", "fit", data, **arguments)
        except (NotStableError, SolverError) as error:
            # A stray column is a likely cause, so the message says which columns were fitted.
            raise advice.naming_the_columns(error, data) from None
        return Fit(model, doubts)

    def _row_to_show(self, chosen: Model) -> int:
        row, table = self.values["alternative"], chosen.alternatives
        if row is None:
            return table.chosen
        if row >= len(table):
            raise InputError(f"There is no alternative {row}. Choose one from 0 to {len(table) - 1}.")
        return int(row)

    def _check(self, script: Script, model: Model, records: Records) -> Check:
        """Validate the model on the unseen data, or else on the fitted ones. A failure is only a warning."""
        if records.unseen is None:
            lines = html_report.check_on_fitted(model, records.data)
            if "check" in self.wording.places:
                lines.append("To check on data that were not fitted, change “check on”.")
            # The picture of the fit already shows this simulation and its residuals.
            return Check([self.wording.reworded(line) for line in lines])
        try:
            return self._check_on_unseen(script, model, records, records.unseen)
        except InputError as error:
            return Check([self.wording.of_second_file().reworded(html_report.not_checked(error))])

    def _check_on_unseen(self, script: Script, model: Model, records: Records, unseen: Data) -> Check:
        fitted, name = records.data, script.source_of(unseen)
        if (unseen.labels, unseen.input_labels) == (fitted.labels, fitted.input_labels):
            script.add(f"check = model.validate({name})")
            validation = model.validate(unseen)
        else:
            # Plain arrays are matched by position, whatever their headers were.
            inputs = f", u=list({name}.u)" if unseen.u else ""
            script.add(f"check = model.validate(list({name}.x), list({name}.t){inputs})")
            validation = model.validate(list(unseen.x), list(unseen.t), u=unseen.u and list(unseen.u))
        doubts = second_record.doubts(model, fitted, unseen)
        lines = html_report.check_on_unseen(records.unseen_name, validation, doubts)
        wording = self.wording.of_second_file()
        return Check([wording.reworded(line) for line in lines], png(plots.validation(validation)))

    def _view(
        self, records: Records, fit: Fit, row: int, doubts: Sequence[str], check: Check, code: str
    ) -> FitView:
        """Draw the alternative in this `row`, and write the report on it."""
        table = fit.model.alternatives
        model, rows = table[row], table._rows()
        layout = html_report.reworded_layout(
            model, self.wording.reworded, [*_parameter_lines(model), *doubts]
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
            alternatives=html_table(rows, marked=row),
            recipe=code,
        )
        return FitView(
            model,
            typeset(model),
            layout.html_of_words(),
            picture,
            code,
            fit=fit,
            fit_key=self.fit_key,
            heading=self._heading(records),
            rows=rows,
            shown_row=row,
            check=check,
            downloads=_model_link(records.file_stem, model) + _report_link(records.file_stem, report),
        )

    def _hurried_view(self, records: Records, fit: Fit, code: str) -> FitView:
        """After Cancel, there is no time for pictures, nor for the alternatives, which pickling finishes."""
        model = replace(fit.model, _runners_up=None)
        text = html_report.reworded_layout(model, self.wording.reworded, fit.doubts).html_of_words()
        heading, downloads = self._heading(records), _model_link(records.file_stem, model)
        return FitView(model, typeset(model), text, code=code, heading=heading, downloads=downloads)

    def _heading(self, records: Records) -> str:
        title = html_report.heading(f"Result for {records.name}: {describe_signals(records.data)}")
        return title + html_report.paragraphs([self._settings_line()])

    def _settings_line(self) -> str:
        return f"Settings: {'; '.join(self.changed) or 'the defaults'}."


def _parameter_lines(model: Model) -> list[str]:
    """The numbers that were estimated in the user's own equations."""
    lines = []
    for estimate in model.report.parameters:
        if estimate.term in model.parameters:
            error = "" if estimate.standard_error is None else f" ± {estimate.standard_error:.2g}"
            lines.append(f"{estimate.term} = {estimate.value:.6g}{error}")
    return lines


def _model_link(stem: str, model: Model) -> str:
    link = download_link("Download this model", f"{stem}-model.json", "application/json", model._to_json())
    return f"<p>{link}, to open with <code>lyapsr.load</code> or check with <code>lyapsr verify</code>.</p>"


def _report_link(stem: str, report: bytes) -> str:
    link = download_link("Download the report", f"{stem}-report.html", "text/html", report)
    return f"<p>{link}, one page for a colleague, with the data's source, the plots and the proof.</p>"
