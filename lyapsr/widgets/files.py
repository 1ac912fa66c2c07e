"""A panel that goes from a file to a model that can be downloaded."""

import base64
import html
import inspect
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import ipywidgets

from ..core.budget import Callback
from ..core.data import Data
from ..errors import InputError
from ..io.reading.labels import SECONDS_PER_UNIT
from ..io.reading.read import read, read_tables
from ..io.reading.table import Options, Table
from ..model import Model
from ..plots.style import png
from .controls import arrange, folded, menu, several, text
from .fitting import Order, fit_controls, fit_form, solve_fit, suit
from .panel import Panel
from .previews import column_title, first_rows, preview
from .result import Result
from .script import Script

Keys = Sequence[str | int] | str | int | None

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".lvm", ".xls", ".xlsx", ".mat", ".npy", ".npz", ".tdms")
_UPLOADS = "lyapsr-uploads-"
# Longer lists make the page slow, and nobody reads them.
_MAX_COLUMNS, _MAX_NOTES = 500, 12
_AUTOMATIC = {"automatic": None}
# A larger message would make Jupyter's server drop the connection.
_UPLOAD_HINT = "For a file over 10 MB, drag it into JupyterLab's file list, and press Look again."
_STYLE = """<style>
.lyapsr-step { font-weight: bold; margin-top: 8px; }
.lyapsr-rows { line-height: 1.4; border-collapse: collapse; margin: 4px 0; white-space: nowrap; }
.lyapsr-rows th, .lyapsr-rows td { padding: 1px 10px; text-align: right;
  border-bottom: 1px solid var(--jp-border-color2, #ddd); }
.lyapsr-download a { color: var(--jp-content-link-color, #0072B2); text-decoration: underline; }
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
    """A panel to upload or pick a file, preview it, choose columns and inputs, fit and download the model.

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
        Its value is the model.

    Examples
    --------
    >>> from lyapsr import widgets
    >>> widgets.file_panel().state
    'empty'
    """
    panel = _FilePanel(order)
    if path is not None:
        panel.begin_with(path, columns, inputs, start, stop)
    return panel


class _FilePanel(Panel):
    def __init__(self, order: Order) -> None:
        self._uploads = tempfile.TemporaryDirectory(prefix=_UPLOADS)
        self._files: dict[str, str] = {}
        self._table: Table | None = None
        self._record: Data | None = None
        self._filling = False
        file = menu("file", {"none chosen": None})
        lists = {"columns": several("measured", [], []), "inputs": several("inputs, if any", [], [])}
        time = menu("time", _AUTOMATIC)
        crop = {"start": text("from (s)", "the first sample"), "stop": text("to (s)", "the last sample")}
        self._reading = _reading_controls()
        fitting = fit_controls(order)
        # The cache must not answer for a file that has changed since.
        revision = ipywidgets.Text()
        self._upload = ipywidgets.FileUpload(description="Upload a file", layout={"width": "160px"})
        rescan = ipywidgets.Button(description="Look again", icon="refresh", tooltip=_UPLOAD_HINT)
        self._rows, self._remarks = ipywidgets.HTML(layout={"overflow": "auto"}), ipywidgets.HTML()
        self._picture = ipywidgets.Image(
            layout={"max_width": "100%", "align_self": "center", "display": "none"}
        )
        self._download = ipywidgets.HTML().add_class("lyapsr-download")
        self._more = folded("Reading options", arrange([time, *crop.values(), *self._reading.values()]))
        form = [
            ipywidgets.HTML(_STYLE, layout={"display": "none"}),
            _step("1. Pick a file, or upload one"),
            arrange([file, ipywidgets.HBox([self._upload, rescan])]),
            ipywidgets.HTML(f"<p><small>{_UPLOAD_HINT}</small></p>"),
            self._rows,
            _step("2. Choose the columns (Ctrl-click adds or removes one)"),
            arrange(lists.values()),
            self._picture,
            self._remarks.add_class("lyapsr-remarks"),
            self._more,
            _step("3. Fit"),
            fit_form(fitting),
        ]
        controls = {"file": file, "revision": revision, "time": time}
        controls |= {**self._reading, **lists, **crop, **fitting}
        solve = partial(_solve, tuple(fitting))
        super().__init__(solve, controls, form=ipywidgets.VBox(form), on_result=self._offer, start=False)
        self._result_box.children = (*self._result_box.children, self._download)
        self._follow_ups: dict[object, Callable[[], None]] = {
            file: self._load_new,
            **dict.fromkeys(self._reading.values(), self._load),
            time: self._read,
            lists["columns"]: partial(self._move, "columns", "inputs"),
            lists["inputs"]: partial(self._move, "inputs", "columns"),
            **dict.fromkeys(crop.values(), self._draw),
        }
        self._upload.observe(self.guard(self._uploaded), "value")
        rescan.on_click(self.guard(lambda _: self._fill_form(self._rescan)))
        self._fill_form(self._rescan)

    def begin_with(
        self,
        path: str | os.PathLike[str],
        columns: Keys,
        inputs: Keys,
        start: float | None,
        stop: float | None,
    ) -> None:
        read(path, None, columns, start, stop, inputs=inputs)  # Bad arguments are the caller's to see.
        self._add(os.fspath(path), os.fspath(path))
        assert self._table is not None
        for name, value in (("start", start), ("stop", stop)):
            self.controls[name].value = "" if value is None else str(value)
        for name, given in (("columns", columns), ("inputs", inputs)):
            if given is not None:
                keys = [given] if isinstance(given, str | int) else given
                self.controls[name].value = [
                    _key(self._table, i) for key in keys for i in self._table.find(key)
                ]
        if start is not None or stop is not None:
            self._more.selected_index = 0
        self.solve()

    def _changed(self, change: Mapping[str, object]) -> None:
        """Bring the form up to date first, so that no solve starts on settings that are half filled in."""
        if not self._filling:
            if follow_up := self._follow_ups.get(change["owner"]):
                self._fill_form(follow_up)
            super()._changed(change)

    def _clicked(self, click: object) -> None:
        self._fill_form(self._note_revision)
        super()._clicked(click)

    def _fill_form(self, action: Callable[[], None]) -> None:
        """Let `action` move controls without starting a solve, and show its error in the form."""
        self._filling = True
        try:
            action()
        except InputError as error:
            if self._record is None:  # The file is at fault, not the crop.
                self._more.selected_index = 0
            self._record, self._picture.layout.display = None, "none"
            path = self.controls["file"].value or ""
            message = html.escape(str(error).replace(path, Path(path).name))
            self._remarks.value = f'<div class="lyapsr-error" role="alert">{message}</div>'
        finally:
            self._filling = False

    def _uploaded(self, _: object) -> None:
        uploads = self._upload.value
        # ipywidgets 7, which Colab has, gives a read-only dict by name, and ipywidgets 8 a tuple.
        named = uploads.items() if isinstance(uploads, dict) else [(each["name"], each) for each in uploads]
        for sent_name, upload in named:
            name = Path(sent_name.replace("\\", "/")).name.lstrip(".") or "upload"
            path = Path(tempfile.mkdtemp(dir=self._uploads.name), name)
            path.write_bytes(upload["content"])
            self._add(f"{name} (uploaded)", str(path))
        # Emptied, the control also takes the same file a second time.
        self._upload.set_trait("value", type(uploads)())

    def _add(self, title: str, path: str) -> None:
        self._files[title] = path
        self._fill_form(self._list_files)
        self.controls["file"].value = path

    def _list_files(self) -> None:
        found = sorted(path.name for path in Path().iterdir() if path.suffix.lower() in _SUFFIXES)
        _set_options(self.controls["file"], {"none chosen": None, **{n: n for n in found}, **self._files})

    def _rescan(self) -> None:
        self._list_files()
        self._load()

    def _note_revision(self) -> None:
        path = self.controls["file"].value
        status = os.stat(path) if path and os.path.isfile(path) else None
        self.controls["revision"].value = f"{status.st_mtime_ns} {status.st_size}" if status else ""

    def _load_new(self) -> None:
        for control in (*self._reading.values(), self.controls["start"], self.controls["stop"]):
            control.value = "" if isinstance(control, ipywidgets.Text) else None
        self.controls["time"].value = None
        self.controls["columns"].value = self.controls["inputs"].value = ()
        self._load()

    def _load(self) -> None:
        """List the file's columns, and choose those that `read` would."""
        self._note_revision()
        path, values = self.controls["file"].value, self._settings()[1]
        self._table = self._record = None
        self._rows.value = self._remarks.value = ""
        self._picture.layout.display = "none"
        titles: dict[str, str | int] = {}
        try:
            if path is not None:
                written: dict[str, Any] = {
                    name: values[name] or None for name in ("encoding", "delimiter", "decimal", "sheet")
                }
                wanted = (values["variable"],) if values["variable"] else ()
                self._table = table = read_tables(path, Options(**written, wanted=wanted))[0]
                titles = {
                    column_title(table, i): _key(table, i)
                    for i in range(min(len(table.columns), _MAX_COLUMNS))
                }
                self._rows.value = first_rows(table)
        finally:
            _set_options(self.controls["time"], _AUTOMATIC | titles)
            for name in ("columns", "inputs"):
                _set_options(self.controls[name], titles)
                self.controls[name].rows = min(max(len(titles), 4), 7)
        self._read()

    def _move(self, chosen: str, other: str) -> None:
        """A column is measured or an input, and the later choice counts."""
        taken = self.controls[chosen].value
        self.controls[other].value = [key for key in self.controls[other].value if key not in taken]
        self._read()

    def _read(self) -> None:
        if self._table is None:
            return
        values, self._record = self._settings()[1], None
        self._record = record = read(values["file"], **_read_options(values | {"start": "", "stop": ""}))
        suit(self.controls, record)
        columns = self.controls["columns"]
        if not columns.value and set(record.labels) <= {key for _, key in columns.options}:
            columns.value = record.labels
        self._draw()

    def _draw(self) -> None:
        if self._record is None:
            self._read()
            return
        options = _read_options(self._settings()[1])
        self._picture.value = png(preview(self._record, start=options.get("start"), stop=options.get("stop")))
        self._picture.layout.display = None
        lines = repr(self._record).split("\n  ")
        self._remarks.value = "".join(f"<p>{html.escape(line)}</p>" for line in lines[:_MAX_NOTES])

    def _offer(self, model: Model) -> None:
        content = base64.b64encode(model._to_json()).decode()
        self._download.value = (
            f'<p><b><a download="model.json" href="data:application/json;base64,{content}">Download this '
            "model</a></b>. Check it with <code>lyapsr verify model.json</code>, or open it with "
            "<code>lyapsr.load</code>.</p>"
        )


def _reading_controls() -> dict[str, ipywidgets.ValueWidget]:
    return {
        "decimal": menu("decimal mark", _AUTOMATIC | {"point": ".", "comma": ","}),
        "delimiter": menu(
            "delimiter", _AUTOMATIC | {"comma": ",", "semicolon": ";", "tab": "\t", "spaces": " "}
        ),
        "encoding": text("encoding", "such as cp1251"),
        "missing": text("missing", "such as OVER -9999"),
        "step": text("step (s)", "if there is no time column"),
        "time_unit": menu("time unit", _AUTOMATIC | {unit: unit for unit in SECONDS_PER_UNIT}),
        "day_first": menu("day first", _AUTOMATIC | {"yes": True, "no": False}),
        "repeats": menu("repeats", _AUTOMATIC | {how: how for how in ("first", "mean", "spread")}),
        "sheet": text("sheet", "of a workbook"),
        "variable": text("variable", "of a .mat or .npz file"),
        "runs": text("runs", "such as 0 2"),
    }


def _step(title: str) -> ipywidgets.HTML:
    return ipywidgets.HTML(title).add_class("lyapsr-step")


def _set_options(
    control: ipywidgets.Dropdown | ipywidgets.SelectMultiple, options: Mapping[str, object]
) -> None:
    """Replace a list's entries, and keep what was chosen where it is still there."""
    before = control.value
    control.options = list(options.items())
    if isinstance(before, tuple):
        control.value = [key for key in before if key in options.values()]
    else:
        control.index = list(options.values()).index(before) if before in options.values() else 0


def _key(table: Table, position: int) -> str | int:
    """A column's label where that tells it from the others, as it reads better than a position."""
    label = table.columns[position].label
    return label if label and [column.label for column in table.columns].count(label) == 1 else position


def _read_options(values: dict[str, Any]) -> dict[str, Any]:
    """The controls' values as arguments of `read`."""
    names = list(inspect.signature(read).parameters)[1:]
    options = {name: values[name] for name in names if values[name] not in (None, "", ())}
    if "columns" in options or values["variable"]:
        options["columns"] = list(values["columns"]) or values["variable"]
    if "inputs" in options:
        options["inputs"] = list(options["inputs"])
    if "missing" in options:
        options["missing"] = options["missing"].split()
    for name in {"start", "stop", "step", "runs"} & set(options):
        typed = options[name].replace(",", " " if name == "runs" else ".")
        try:
            options[name] = [int(run) for run in typed.split()] if name == "runs" else float(typed)
        except ValueError:
            raise InputError(f"{name} must be written in figures, not as {options[name]!r}.") from None
    return options


def _solve(fit_settings: tuple[str, ...], *, progress: Callback, file: str | None, **values: Any) -> Result:
    if file is None:
        raise InputError("No file is chosen. Pick one from the list, or upload one.")
    script = Script(progress)
    shown = Path(file).name if Path(file).parent.parent.name.startswith(_UPLOADS) else file
    data = script.call("data", "read", script.name(repr(shown), file), **_read_options(values))
    return solve_fit(script, data, **{name: values[name] for name in fit_settings})
