"""The panel that goes from a file to a model that was checked, and its preview of a record.

`FitPanel` does the solving. This adds the form for the file, and `_load_records`, which reads the data in the
worker process. There `script.call` calls a function of lyapsr, and also writes that call into the Python that
the panel shows.

A `Table` is a file's cells before any are chosen. A `ColumnKey` names one of its columns, by its header or
its position. A file's revision is its time of change and its length, which show that it was overwritten.
"""

import html
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import ipywidgets
import numpy as np
from matplotlib.figure import Figure

from ..core.data import Data, as_driven_data
from ..errors import InputError
from ..io import user_text
from ..io.reading import read, read_tables
from ..io.reading.labels import SECONDS_PER_UNIT
from ..io.reading.table import ColumnKey, ReadOptions, Table
from ..plots.html_report import describe_file, heading, notes_on_reading, paragraphs
from ..plots.responses import draw_record
from ..plots.style import png, truncated
from ..validation.check import matched_to
from .controls import arrange, folded, menu, multiple_choice, set_options, set_shown, text_field
from .fitting import FitPanel, Records
from .panel import Panel
from .result import Script
from .settings import (
    SECTIONS,
    Controls,
    Order,
    Wording,
    adapt_to_data,
    checked_order,
    fit_controls,
    fit_form,
    show_controls_for_inputs,
)
from .upload import UploadButton, upload_folder

Values = Mapping[str, Any]
"""The controls' values by name, and "must_choose": True while none of a file's several signals is chosen."""
Keys = Sequence[ColumnKey] | ColumnKey | None

# A menu shows a blank for the value None, so an empty text stands for "not chosen".
_AUTOMATIC: dict[str, object] = {"automatic": ""}
_NO_FILE: dict[str, object] = {"none chosen": ""}
_READING_CONTROLS = (
    "time",
    "time_unit",
    "step",
    "runs",
    "sheet",
    "variable",
    "decimal",
    "delimiter",
    "encoding",
    "missing",
    "day_first",
    "repeats",
)
"""The controls for a file that can be read in several ways."""
_CONTROLS_OF_SECOND_FILE = (
    "check_file",
    "check_start",
    "check_stop",
    "check_columns",
    "check_inputs",
    "check_runs",
)
_REQUEST_TO_CHOOSE = (
    "This file has several signals. Under “measured”, choose the one to model, or several that belong to one "
    "plant. Under “inputs”, choose any that drive it."
)

_CHECKS = {"the fitted data": "fitted", "the end, left out of the fit": "end", "a second file": "file"}
# By default, this share of the record is fitted, and the rest is kept for the check.
_FITTED_SHARE = 2 / 3
# The captions of the fields that take a time, without their unit.
_TIME_CAPTIONS = {
    "start": "from",
    "stop": "to",
    "split": "the end begins",
    "check_start": "check from",
    "check_stop": "check to",
}

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".lvm", ".xls", ".xlsx", ".mat", ".npy", ".npz", ".tdms")
# Longer lists make the page slow, and nobody reads them.
_MAX_OFFERED_COLUMNS = 500
_MAX_LISTED_NOTES = 12
# The height of the lists of columns, in lines. A longer list scrolls.
_MIN_LIST_LINES = 3
_MAX_LIST_LINES = 7
# A larger table of the file's first rows would not leave the panel on one screen.
_MAX_SHOWN_ROWS = 4
_MAX_SHOWN_COLUMNS = 12
_MAX_CELL_CHARACTERS = 40
_NO_TIME_UNIT = "The file states no unit of time, so seconds are assumed. To state it, pass time_unit=."
_FILE_PANEL_CSS = """<style>
.lyapsr-request { border-left: 4px solid #0072B2; background: #0072B222; padding: 4px 8px; }
.lyapsr-rows { border-collapse: collapse; margin: 4px 0; white-space: nowrap; }
.lyapsr-rows th, .lyapsr-rows td { padding: 1px 10px; text-align: right; border-bottom: 1px solid #8884; }
</style>"""


def file_panel(
    path: str | os.PathLike[str] | None = None,
    *,
    columns: Sequence[str | int] | str | int | None = None,
    inputs: Sequence[str | int] | str | int | None = None,
    start: float | None = None,
    stop: float | None = None,
    order: Order = "auto",
) -> Panel:
    """A panel that goes from a file to a checked model: choose the columns, fit, check and download.

    Parameters
    ----------
    path : str or path-like, optional
        A file to open and fit at once. The list also offers the data files in the working folder.
    columns, inputs, start, stop
        For that file, as for `lyapsr.read`.
    order : {"auto", 1, 2, 3, 4}, default "auto"
        As for `lyapsr.fit`.

    Returns
    -------
    Panel
        Its value is the model that is shown.

    Examples
    --------
    >>> from lyapsr import widgets
    >>> widgets.file_panel().state
    'empty'
    """
    panel = _FilePanel(checked_order(order))
    if path is not None:
        panel.begin_with(os.fspath(path), columns, inputs, start, stop)
    return panel


def preview(data: Data, *, start: float | None = None, stop: float | None = None) -> Figure:
    """The first eight signals and two inputs against the time since each run's first sample.

    Parameters
    ----------
    data : Data
        As `lyapsr.read` returns it.
    start, stop : float, optional
        A crop to try out. What it would cut off is shaded.

    Returns
    -------
    matplotlib.figure.Figure
        One axes for each.

    Examples
    --------
    >>> from lyapsr import systems, widgets
    >>> widgets.preview(systems.generate(systems.PENDULUM), stop=10)
    <Figure: the record against time>
    """
    return draw_record(as_driven_data(data), start, stop)


class _FilePanel(FitPanel):
    """A `FitPanel` whose form chooses a file, shows what is in it, and says how to check the model.

    Another file starts afresh: the result goes, and every setting returns to its default. Whatever moves
    controls runs inside `_update_form`, so that no solve starts on a form that is half filled in.
    """

    _sections = {**SECTIONS, "Reading options": _READING_CONTROLS}
    _data_control_names = ("file", "columns", "inputs")

    def __init__(self, order: Order) -> None:
        self._initial_order = order  # The control returns to it with each new file.
        self._given_files: list[str] = []  # from the caller, and perhaps not in the working folder
        self._file_table: Table | None = None
        self._record: Data | None = None  # the chosen columns, before any crop
        self._loaded_revision: tuple[int, int] | None = None
        self._must_choose = False
        controls = _data_controls() | _reading_controls() | _check_controls() | fit_controls()
        super().__init__(_load_records, controls, self._build_form(controls))
        self._update_form(self._list_files)
        self._update_form(self._open_new_file)

    def begin_with(
        self, path: str, columns: Keys, inputs: Keys, start: float | None, stop: float | None
    ) -> None:
        """Open a file with the arguments of `read`, and solve."""
        # This is outside `_update_form`, so that a bad argument is raised to the caller and not only shown.
        data = read(path, columns=columns, start=start, stop=stop, inputs=inputs)
        self._given_files.append(path)

        def fill() -> None:
            self._list_files()
            self.controls["file"].value = path
            self._list_columns()
            for name, value in (("start", start), ("stop", stop)):
                self.controls[name].value = "" if value is None else str(value)
            self.controls["inputs"].value = self._entries_for_keys(inputs)
            self.controls["columns"].value = (
                self._entries_for_labels(data.labels) if columns is None else self._entries_for_keys(columns)
            )
            self._read_record()

        self._update_form(fill)
        self.solve()

    def _build_form(self, controls: dict[str, ipywidgets.ValueWidget]) -> list[ipywidgets.Widget]:
        """Lay out the three parts of the form: the data, what the user knows, and the check."""

        def grid(*names: str) -> ipywidgets.Widget:
            return arrange(controls[name] for name in names)

        self._upload = UploadButton("Upload a file", partial(self._choose_upload, "file"), self.guard)
        self._second_upload = UploadButton(
            "Upload a second file", partial(self._choose_upload, "check_file"), self.guard
        )
        self._look_again = ipywidgets.Button(
            description="Look again", icon="refresh", tooltip="List the folder and read the file again"
        )
        self._look_again.on_click(self.guard(lambda button: self._on_control_moved({"owner": button})))
        self._first_rows_box = ipywidgets.HTML(layout={"overflow": "auto"})
        self._picture = ipywidgets.Image(layout={"max_width": "100%", "align_self": "flex-start"})
        self._remarks = ipywidgets.HTML().add_class("lyapsr-remarks")
        self._request_to_choose = ipywidgets.HTML(_REQUEST_TO_CHOOSE).add_class("lyapsr-request")
        self._reading_options = folded("Reading options", grid(*_READING_CONTROLS))
        file_menu, *fields = (controls[name] for name in _CONTROLS_OF_SECOND_FILE)
        self._second_file = ipywidgets.VBox([arrange([file_menu, self._second_upload]), arrange(fields)])
        # These parts appear once there is a file.
        self._form_below_file = ipywidgets.VBox(
            [
                self._request_to_choose,
                grid("columns", "inputs"),
                grid("start", "stop"),
                self._picture,
                self._remarks,
                self._reading_options,
                ipywidgets.HTML(heading("2. Say what you know, if anything")),
                *fit_form(controls),
                ipywidgets.HTML(heading("3. Choose a check, and solve")),
                grid("check", "split"),
                self._second_file,
            ]
        )
        return [
            ipywidgets.HTML(_FILE_PANEL_CSS + heading("1. Choose the data")),
            arrange([controls["file"], ipywidgets.HBox([self._upload, self._look_again])]),
            self._first_rows_box,
            self._form_below_file,
        ]

    # The settings

    def _values(self) -> dict[str, Any]:
        """Add each file's revision, so that the cache never answers for a file that has changed since."""
        values = super()._values()
        revisions = {"revision": _revision(values["file"]), "check_revision": _revision(values["check_file"])}
        return values | revisions | {"must_choose": self._must_choose}

    def _values_of_fit(self, values: dict[str, Any]) -> dict[str, Any]:
        """The values on which the fit depends, so that another check can reuse a fit.

        Of the check's settings, it only matters whether the record's end is kept back, and from when.
        """
        of_the_check = ("check", "check_revision", *_CONTROLS_OF_SECOND_FILE)
        kept = {name: value for name, value in values.items() if name not in of_the_check}
        return super()._values_of_fit(kept) | {"leaves_out_the_end": values["check"] == "end"}

    def _reworded(self, message: str) -> str:
        """A message in the controls' words. An upload is named without its folder, which nobody chose."""
        return super()._reworded(message.replace(f"{upload_folder()}{os.sep}", ""))

    # Changes

    def _on_solve_clicked(self, button: object) -> None:
        """Answer the Solve button, but first read the file again if it has been overwritten."""
        self._update_form(partial(self._adjust_form_to, button))
        super()._on_solve_clicked(button)

    def _adjust_form_to(self, control: object) -> None:
        """Redo as much as the moved control affects: open the file, read its columns, or only redraw."""
        name = next((name for name, each in self.controls.items() if each is control), None)
        if name == "file":
            self._open_new_file()
            return
        if control is self._look_again:
            self._list_files()
        was_overwritten = _revision(self.controls["file"].value) != self._loaded_revision
        if was_overwritten:
            self._discard_result()
            self._open_file()
        elif name in _READING_CONTROLS or control is self._reset_button:
            self._open_file()
        elif name in ("columns", "inputs"):
            # A column is measured or an input, and the later choice counts.
            other = self.controls["inputs" if name == "columns" else "columns"]
            other.value = [key for key in other.value if key not in self.controls[name].value]
            self._read_record()
        elif name in ("start", "stop", "check", "split"):
            self._show_record()

    def _update_form(self, action: Callable[[], None]) -> None:
        """Let `action` move controls without starting a solve, and then show the controls that apply.

        A fault in the file or in the crop is shown in the form, beside the controls that mend it.
        """

        def attempt() -> None:
            self._show_controls_of_check()  # `action` reads the values, which depend on what is shown.
            try:
                action()
            except InputError as error:
                if self._record is None:  # The file is at fault, not the crop, so unfold its options.
                    self._reading_options.selected_index = 0
                set_shown(self._picture, False)
                self._remarks.value = self._error_as_html(error)
            self._show_controls_of_check()
            set_shown(self._request_to_choose, self._must_choose)

        super()._update_form(attempt)

    def _show_controls_of_check(self) -> None:
        """Show only the chosen check's controls. A hidden control counts as being at its default."""
        check = self.controls["check"].value
        set_shown(self.controls["split"], check == "end")
        for widget in (self._second_file, *(self.controls[name] for name in _CONTROLS_OF_SECOND_FILE)):
            set_shown(widget, check == "file")

    def _choose_upload(self, name: str, path: str) -> None:
        """Choose a file that has arrived in the menu of this name. The error of an earlier upload goes."""
        self._clear_callback_error()
        self._update_form(self._list_files)
        self.controls[name].value = path

    # The file

    def _list_files(self) -> None:
        """Offer the data files in the working folder, the file that the caller gave, and all uploads."""
        found = sorted(path.name for path in Path().iterdir() if path.suffix.lower() in _SUFFIXES)
        files = _NO_FILE | {name: name for name in (*found, *self._given_files)}
        files |= {f"{path.name} (uploaded)": str(path) for path in sorted(upload_folder().glob("*"))}
        for name in ("file", "check_file"):
            set_options(self.controls[name], files)

    def _open_new_file(self) -> None:
        """Drop the result and the settings of the last file, and open the one that is chosen now."""
        self._discard_result()
        self._reset()
        self.controls["order"].value = self._initial_order
        self.controls["columns"].value = self.controls["inputs"].value = ()
        show_controls_for_inputs(self.controls, has_inputs=False)
        self._open_file()

    def _open_file(self) -> None:
        """Read the chosen file anew, with the settings as they are."""
        self._list_columns()
        self._read_record()

    def _list_columns(self) -> None:
        """Forget the last record, read the file's table, show its first rows, and offer its columns."""
        path = self.controls["file"].value
        self._loaded_revision = _revision(path)
        self._file_table = self._record = None
        self._must_choose = False
        self._first_rows_box.value = self._remarks.value = ""
        set_shown(self._picture, False)
        set_shown(self._form_below_file, bool(path))
        if not path:
            return
        # Some formats have a table for each run, and the first stands for all.
        self._file_table = table = read_tables(path, _table_options(self._values()))[0]
        self._first_rows_box.value = _first_rows(table)
        positions = range(min(len(table.columns), _MAX_OFFERED_COLUMNS))
        titles = {_column_title(table, position): _column_key(table, position) for position in positions}
        set_options(self.controls["time"], _AUTOMATIC | titles)
        for name in ("columns", "inputs"):
            set_options(self.controls[name], titles)
            self.controls[name].rows = min(max(len(titles), _MIN_LIST_LINES), _MAX_LIST_LINES)

    def _read_record(self) -> None:
        """Read the chosen columns, adapt the form to them, and draw them.

        With none chosen, all are read. They become the choice if they belong together, and else the user is
        asked to choose.
        """
        if self._file_table is None:
            return  # No file is chosen, or it could not be read.
        values, columns = self._values(), self.controls["columns"]
        self._record, self._must_choose = None, False
        self._record = record = _read_uncropped(values)
        if not columns.value and (keys := self._entries_for_labels(record.labels)):
            self._must_choose = not _belong_together(self._file_table, keys)
            columns.value = () if self._must_choose else keys
        unit = record.time_unit or "s"
        adapt_to_data(self.controls, record, unit)
        _show_time_unit(self.controls, unit)
        self._show_record()

    def _show_record(self) -> None:
        """Show the record with its crop, and the notes on how it was read."""
        if self._record is None:
            return
        self._show_controls_of_check()
        values = self._values()
        start, stop = _crop(values)
        split = _split_time(values, self._record)
        self._picture.value = png(draw_record(self._record, start, stop, split))
        set_shown(self._picture, True)
        notes = notes_on_reading(self._record)[:_MAX_LISTED_NOTES]
        if not self._record.time_unit:
            notes.append(_NO_TIME_UNIT)
        self._remarks.value = paragraphs(map(self._reworded, notes))

    def _entries_for_keys(self, given: Keys) -> list[ColumnKey]:
        """The entries of the list of columns for names or positions as `read` takes them."""
        table = self._file_table
        if given is None or table is None:
            return []
        keys = [given] if isinstance(given, str | int) else given
        return [_column_key(table, position) for key in keys for position in table.find(key)]

    def _entries_for_labels(self, labels: Sequence[str]) -> list[ColumnKey]:
        """The entries of the list of columns for a record's labels, or none unless each label is an entry.

        A file whose runs stand side by side gives a record whose labels are not those of its columns.
        """
        offered = {key for _, key in self.controls["columns"].options}
        return list(labels) if set(labels) <= offered else []


# The controls


def _data_controls() -> dict[str, ipywidgets.ValueWidget]:
    """The controls that every file needs: which file, which of its columns, and which stretch of time."""
    return {
        "file": menu("file", _NO_FILE),
        "columns": multiple_choice(
            "measured", [], [], hint="The signals to model. Ctrl-click adds or removes one."
        ),
        "inputs": multiple_choice(
            "inputs", [], [], hint="What drives them, if anything: a heater, a pump, a force."
        ),
        "start": text_field("from (s)", "the first sample"),
        "stop": text_field("to (s)", "the last sample"),
    }


def _reading_controls() -> dict[str, ipywidgets.ValueWidget]:
    """The controls for `read`'s options. They are needed only where it cannot tell how a file is written."""
    delimiters = {"comma": ",", "semicolon": ";", "tab": "\t", "spaces": " "}
    repeats = {"keep the first": "first", "take the mean": "mean", "spread them out": "spread"}
    return {
        "time": menu("time column", _AUTOMATIC, hint="The column of times or of clock readings."),
        "time_unit": menu(
            "time unit",
            _AUTOMATIC | {unit: unit for unit in SECONDS_PER_UNIT},
            hint="That of the file's times. They are converted to seconds.",
        ),
        "step": text_field("time step", hint="The time between samples, for a file without times."),
        "runs": text_field("runs", "such as 0 2", hint="The runs to keep, counted from 0."),
        "sheet": text_field("sheet", hint="The sheet of a workbook, or the group of a TDMS file."),
        "variable": text_field("variable", hint="The array to read from a .mat or .npz file."),
        "decimal": menu(
            "decimal mark", _AUTOMATIC | {"point": ".", "comma": ","}, hint="Settles what 1,250 means."
        ),
        "delimiter": menu("delimiter", _AUTOMATIC | delimiters, hint="What stands between the cells."),
        "encoding": text_field("encoding", "such as cp1251", hint="Set it if the headers look garbled."),
        "missing": text_field("missing", "such as OVER -9999", hint="How the file marks a missing value."),
        "day_first": menu(
            "day first", _AUTOMATIC | {"yes": True, "no": False}, hint="Whether 01/02/2024 is in February."
        ),
        "repeats": menu(
            "repeated times", _AUTOMATIC | repeats, hint="What to do with rows of the same time."
        ),
    }


def _check_controls() -> dict[str, ipywidgets.ValueWidget]:
    """The controls that say on which data the model is checked."""
    return {
        "check": menu("check on", _CHECKS, hint="Data that the fit has not seen make the better check."),
        "split": text_field(
            "the end begins (s)", "after two thirds", hint="Only what comes before this is fitted."
        ),
        "check_file": menu("second file", _NO_FILE),
        "check_start": text_field("check from (s)", "the first sample"),
        "check_stop": text_field("check to (s)", "the last sample"),
        "check_columns": text_field(
            "its measured", "as above", hint="Its columns, if they have other headers."
        ),
        "check_inputs": text_field("its inputs", "as above", hint="Commas stand between several."),
        "check_runs": text_field("its runs", "all", hint="The runs to check on, counted from 0."),
    }


def _show_time_unit(controls: Controls, unit: str) -> None:
    """Put the record's unit in the caption of each field that takes a time.

    It is the second, unless the file counts in a unit of no fixed length, such as years.
    """
    for name, label in _TIME_CAPTIONS.items():
        controls[name].description = f"{label} ({unit})"


# From the controls' values to records


def _load_records(script: Script, values: Values, wording: Wording) -> Records:
    """Read the data to fit and those to check on. Both are read before the fit, so mistakes show at once."""
    if not (path := values["file"]):
        raise InputError("No file is chosen. Pick one from the list, or upload one.")
    if values["must_choose"]:
        raise InputError(_REQUEST_TO_CHOOSE)
    arguments, name, stem = _read_arguments(values), Path(path).name, Path(path).stem
    if values["check"] == "end":
        whole = _read_uncropped(values)
        split = _split_time(values, whole)
        data = script.call("data", "read", path, **arguments | {"stop": split})
        unseen = script.call("unseen", "read", path, **arguments | {"start": split})
        unseen_name = f"{name} from {split:g} {whole.time_unit or 's'} on, which was not fitted"
        return Records(data, name, stem, [describe_file(path)], unseen, unseen_name)
    data = script.call("data", "read", path, **arguments)
    if values["check"] != "file":
        return Records(data, name, stem, [describe_file(path)])
    if not (second := values["check_file"]):
        raise InputError("No second file is chosen. Pick one, upload one, or check on the fitted data.")
    try:
        unseen = script.call("unseen", "read", second, **_read_arguments(_values_for_second_file(values)))
        # This raises an error if the second record's columns cannot be paired with the first's.
        matched_to(data, unseen)
    except InputError as error:
        raise InputError(f"The second file: {wording.of_second_file().reworded(str(error))}") from None
    files = [describe_file(path)]
    if second != path:
        files.append(f"For the check. {describe_file(second)}")
    unseen_name = f"{', '.join(unseen.labels)} in {Path(second).name}"
    return Records(data, name, stem, files, unseen, unseen_name)


def _read_uncropped(values: Values) -> Data:
    """The chosen columns in full, on which the crop is drawn and the end for the check is measured."""
    return read(values["file"], **_read_arguments({**values, "start": "", "stop": ""}))


def _table_options(values: Values) -> ReadOptions:
    """Those reading options that turn a file into a table, so that its columns can be offered."""
    written: dict[str, Any] = {
        name: values[name] or None for name in ("encoding", "delimiter", "decimal", "sheet")
    }
    return ReadOptions(**written, wanted=(values["variable"],) if values["variable"] else ())


def _read_arguments(values: Values) -> dict[str, Any]:
    """The keywords of `read`. Those at their defaults are left out, to keep the shown Python short."""
    start, stop = _crop(values)
    arguments = {name: values[name] for name in _READING_CONTROLS if name != "variable"} | {
        # `read` has no keyword for an array of a .mat or .npz file, and takes its name as a column.
        "columns": list(values["columns"]) or values["variable"],
        "inputs": list(values["inputs"]),
        "start": start,
        "stop": stop,
        "step": _optional_number(values["step"], "step="),
        "missing": values["missing"].split(),
        "runs": _run_numbers(values["runs"]),
    }
    return {name: value for name, value in arguments.items() if value not in (None, "", [])}


def _crop(values: Values) -> tuple[float | None, float | None]:
    """The times between which the record is kept. None is an open end."""
    start, stop = _optional_number(values["start"], "start="), _optional_number(values["stop"], "stop=")
    if stop is not None and stop <= (start or 0):
        raise InputError(f"stop={stop:g} must come after start={start or 0:g}.")
    return start, stop


def _split_time(values: Values, whole: Data) -> float | None:
    """When the stretch that is left out of the fit begins, or None if none is. `whole` is not cropped."""
    if values["check"] != "end":
        return None
    start, stop = _crop(values)
    shortest_run = min(t[-1] - t[0] for t in whole.t)
    first, last = start or 0.0, min(stop or shortest_run, shortest_run)
    split = _optional_number(values["split"], "The beginning of the end")
    if split is None:
        if last <= first:
            raise InputError(f"start={first:g} lies after the end of the record, which is at {last:g}.")
        # The last digit is worth at most a hundredth of the record's length, so that the time reads well.
        decimals = 2 - math.floor(math.log10(last - first))
        split = round(float(first + _FITTED_SHARE * (last - first)), decimals)
    if not first < split < last:
        raise InputError(
            f"The end that is left out must begin between {first:g} and {last:g}, not at {split:g}."
        )
    return split


def _values_for_second_file(values: Values) -> Values:
    """The values with which to read the file of the check.

    It is taken to be written like the first. It has its own crop and runs, and its own columns if any are
    typed.
    """
    own = {name: values[f"check_{name}"] for name in ("start", "stop", "runs")}
    for name in ("columns", "inputs"):
        own[name] = user_text.split_entries(values[f"check_{name}"]) or values[name]
    return {**values, **own}


def _optional_number(typed_text: str, what: str) -> float | None:
    """The number in a text field, or None if it is empty. `what` names the field in an error."""
    return user_text.parse_number(typed_text, what) if typed_text.strip() else None


def _run_numbers(typed_text: str) -> list[int]:
    """The run numbers in a text such as "0 2" or "0, 2"."""
    try:
        return [int(run) for run in typed_text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"runs= must be written in figures, not as {typed_text!r}.") from None


# The file's columns


def _first_rows(table: Table) -> str:
    """The first rows as an HTML table, by which the user sees whether the file was understood."""
    columns = table.columns[:_MAX_SHOWN_COLUMNS]
    # The first column has the file's own numbers, under its word for them, such as "line".
    titles = [table.row_word, *(_column_title(table, i) for i in range(len(columns)))]
    markup = _html_row("th", titles)
    for i, number in enumerate(table.row_numbers[:_MAX_SHOWN_ROWS]):
        markup += _html_row("td", [str(number), *(_cell_for_display(column.cells[i]) for column in columns)])
    return f'<table class="lyapsr-rows">{markup}</table>'


def _html_row(tag: str, cells: Sequence[str]) -> str:
    """A row of an HTML table. Its cells are escaped, so that all of the file's text stays text."""
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _column_title(table: Table, position: int) -> str:
    """A column's position and header, as in "2: level". The position tells equal headers apart."""
    return f"{position}: {truncated(table.columns[position].label or 'no name', _MAX_CELL_CHARACTERS)}"


def _cell_for_display(cell: object) -> str:
    """A cell as it is shown. A missing number is blank, and ten digits show a time stamp to the second."""
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else f"{cell:.10g}"
    return truncated(str(cell), _MAX_CELL_CHARACTERS)


def _belong_together(table: Table, keys: Sequence[ColumnKey]) -> bool:
    """True if these columns can be modelled together without asking the user.

    That holds for one column, and for the columns of one array, which were saved as one state vector.
    """
    # A column's `variable` is the name of its array, and is empty in a file without arrays.
    arrays = {table.columns[position].variable for key in keys for position in table.find(key)}
    return len(keys) == 1 or (len(arrays) == 1 and "" not in arrays)


def _column_key(table: Table, position: int) -> ColumnKey:
    """What names a column to `read`: its label if no other has the same, and else its position."""
    label = table.columns[position].label
    is_unique = [column.label for column in table.columns].count(label) == 1
    return label if label and is_unique else position


def _revision(path: str | None) -> tuple[int, int] | None:
    """What changes when a file is overwritten: its time of change and its size."""
    path = os.path.expanduser(path or "")  # as `read` does
    if not os.path.isfile(path):
        return None
    status = os.stat(path)
    return status.st_mtime_ns, status.st_size
