"""The file panel's controls for reading and checking, and the records that their values give.

`Values` are the controls' values by name. The panel adds "must_choose", which is True while a file has
several signals and the user has chosen none. `script.call` calls a function of lyapsr, and also writes that
call into the Python that the panel shows.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import ipywidgets

from ..core.data import Data
from ..errors import InputError
from ..io import typed
from ..io.reading.labels import SECONDS_PER_UNIT
from ..io.reading.read import read
from ..io.reading.table import Options
from ..plots.html_report import describe_file
from ..validation import second_record
from .controls import menu, several, text
from .script import Script
from .settings import Controls
from .wording import Wording
from .workbench import Records

Values = Mapping[str, Any]

# A menu shows a blank for the value None, so an empty text stands for "not chosen".
AUTOMATIC: dict[str, object] = {"automatic": ""}
NO_FILE: dict[str, object] = {"none chosen": ""}
READING = (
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
OF_SECOND_FILE = ("check_file", "check_start", "check_stop", "check_columns", "check_inputs", "check_runs")
CHOOSE = (
    "This file has several signals. Under “measured”, choose the one to model, or several that belong to one "
    "plant. Under “inputs”, choose any that drive it."
)

_CHECKS = {"the fitted data": "fitted", "the end, left out of the fit": "end", "a second file": "file"}
# By default, this share of the record is fitted, and the rest is kept for the check.
_FITTED_SHARE = 2 / 3
_TIMES = {
    "start": "from",
    "stop": "to",
    "split": "the end begins",
    "check_start": "check from",
    "check_stop": "check to",
}


def file_controls() -> dict[str, ipywidgets.ValueWidget]:
    """The controls that `load_records` reads, each at its default."""
    return _data_controls() | _reading_controls() | _check_controls()


def _data_controls() -> dict[str, ipywidgets.ValueWidget]:
    return {
        "file": menu("file", NO_FILE),
        "columns": several("measured", [], [], hint="The signals to model. Ctrl-click adds or removes one."),
        "inputs": several("inputs", [], [], hint="What drives them, if anything: a heater, a pump, a force."),
        "start": text("from (s)", "the first sample"),
        "stop": text("to (s)", "the last sample"),
    }


def _reading_controls() -> dict[str, ipywidgets.ValueWidget]:
    delimiters = {"comma": ",", "semicolon": ";", "tab": "\t", "spaces": " "}
    repeats = {"keep the first": "first", "take the mean": "mean", "spread them out": "spread"}
    return {
        "time": menu("time column", AUTOMATIC, hint="The column of times or of clock readings."),
        "time_unit": menu(
            "time unit",
            AUTOMATIC | {unit: unit for unit in SECONDS_PER_UNIT},
            hint="That of the file's times. They are converted to seconds.",
        ),
        "step": text("time step", hint="The time between samples, for a file without times."),
        "runs": text("runs", "such as 0 2", hint="The runs to keep, counted from 0."),
        "sheet": text("sheet", hint="The sheet of a workbook, or the group of a TDMS file."),
        "variable": text("variable", hint="The array to read from a .mat or .npz file."),
        "decimal": menu(
            "decimal mark", AUTOMATIC | {"point": ".", "comma": ","}, hint="Settles what 1,250 means."
        ),
        "delimiter": menu("delimiter", AUTOMATIC | delimiters, hint="What stands between the cells."),
        "encoding": text("encoding", "such as cp1251", hint="Set it if the headers look garbled."),
        "missing": text("missing", "such as OVER -9999", hint="How the file marks a missing value."),
        "day_first": menu(
            "day first", AUTOMATIC | {"yes": True, "no": False}, hint="Whether 01/02/2024 is in February."
        ),
        "repeats": menu("repeated times", AUTOMATIC | repeats, hint="What to do with rows of the same time."),
    }


def _check_controls() -> dict[str, ipywidgets.ValueWidget]:
    return {
        "check": menu("check on", _CHECKS, hint="Data that the fit has not seen make the better check."),
        "split": text(
            "the end begins (s)", "after two thirds", hint="Only what comes before this is fitted."
        ),
        "check_file": menu("second file", NO_FILE),
        "check_start": text("check from (s)", "the first sample"),
        "check_stop": text("check to (s)", "the last sample"),
        "check_columns": text("its measured", "as above", hint="Its columns, if they have other headers."),
        "check_inputs": text("its inputs", "as above", hint="Commas stand between several."),
        "check_runs": text("its runs", "all", hint="The runs to check on, counted from 0."),
    }


def state_time_unit(controls: Controls, unit: str) -> None:
    """Times are in seconds, unless the file counts in a unit of no fixed length, such as years."""
    for name, label in _TIMES.items():
        controls[name].description = f"{label} ({unit})"


def table_options(values: Values) -> Options:
    """What it takes to list the file's columns."""
    written: dict[str, Any] = {
        name: values[name] or None for name in ("encoding", "delimiter", "decimal", "sheet")
    }
    return Options(**written, wanted=(values["variable"],) if values["variable"] else ())


def read_arguments(values: Values) -> dict[str, Any]:
    """The keywords of `read`, without those that are at their defaults."""
    start, stop = crop(values)
    arguments = {name: values[name] for name in READING if name != "variable"} | {
        "columns": list(values["columns"]) or values["variable"],
        "inputs": list(values["inputs"]),
        "start": start,
        "stop": stop,
        "step": _optional_number(values["step"], "step="),
        "missing": values["missing"].split(),
        "runs": _runs(values["runs"]),
    }
    return {name: value for name, value in arguments.items() if value not in (None, "", [])}


def crop(values: Values) -> tuple[float | None, float | None]:
    """The times between which the record is kept. None is an open end."""
    start, stop = _optional_number(values["start"], "start="), _optional_number(values["stop"], "stop=")
    if stop is not None and stop <= (start or 0):
        raise InputError(f"stop={stop:g} must come after start={start or 0:g}.")
    return start, stop


def split_time(values: Values, whole: Data) -> float | None:
    """When the stretch that is left out of the fit begins, or None if none is. `whole` is not cropped."""
    if values["check"] != "end":
        return None
    start, stop = crop(values)
    shortest_run = min(t[-1] - t[0] for t in whole.t)
    first, last = start or 0.0, min(stop or shortest_run, shortest_run)
    split = _optional_number(values["split"], "The beginning of the end")
    if split is None:
        if last <= first:
            raise InputError(f"start={first:g} lies after the end of the record, which is at {last:g}.")
        # It is rounded to a hundredth of the record or less, so that it reads well.
        places = 2 - math.floor(math.log10(last - first))
        split = round(float(first + _FITTED_SHARE * (last - first)), places)
    if not first < split < last:
        raise InputError(
            f"The end that is left out must begin between {first:g} and {last:g}, not at {split:g}."
        )
    return split


def load_records(script: Script, values: Values, wording: Wording) -> Records:
    """Read the data to fit and those to check on. Both come first, so that a mistake costs no fit."""
    if not (path := values["file"]):
        raise InputError("No file is chosen. Pick one from the list, or upload one.")
    if values["must_choose"]:
        raise InputError(CHOOSE)
    arguments, name = read_arguments(values), Path(path).name
    if values["check"] == "end":
        whole = read(path, **read_arguments({**values, "start": "", "stop": ""}))
        split = split_time(values, whole)
        data = script.call("data", "read", path, **arguments | {"stop": split})
        unseen = script.call("unseen", "read", path, **arguments | {"start": split})
        unseen_name = f"{name} from {split:g} {whole.time_unit or 's'} on, which was not fitted"
        return Records(data, name, Path(path).stem, [describe_file(path)], unseen, unseen_name)
    data = script.call("data", "read", path, **arguments)
    if values["check"] != "file":
        return Records(data, name, Path(path).stem, [describe_file(path)])
    if not (second := values["check_file"]):
        raise InputError("No second file is chosen. Pick one, upload one, or check on the fitted data.")
    try:
        unseen = script.call("unseen", "read", second, **read_arguments(_of_second_file(values)))
        # This raises an error if the second record's columns cannot be paired with the first's.
        second_record.matched_to(data, unseen)
    except InputError as error:
        raise InputError(f"The second file: {wording.of_second_file().reworded(str(error))}") from None
    files = [describe_file(path)]
    if second != path:
        files.append(f"For the check. {describe_file(second)}")
    unseen_name = f"{', '.join(unseen.labels)} in {Path(second).name}"
    return Records(data, name, Path(path).stem, files, unseen, unseen_name)


def _of_second_file(values: Values) -> Values:
    """The second file is taken to be written like the first. Its crop and its columns may differ."""
    own = {name: values[f"check_{name}"] for name in ("start", "stop", "runs")}
    for name in ("columns", "inputs"):
        own[name] = typed.entries(values[f"check_{name}"]) or values[name]
    return {**values, **own}


def _optional_number(typed_text: str, what: str) -> float | None:
    return typed.number(typed_text, what) if typed_text.strip() else None


def _runs(typed_text: str) -> list[int]:
    """The run numbers in a text such as "0 2" or "0, 2"."""
    try:
        return [int(run) for run in typed_text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"runs= must be written in figures, not as {typed_text!r}.") from None
