"""LabVIEW's measurement files: .lvm, which is text, and TDMS, which is binary.

Both formats define the time of each sample, so no channel is guessed to be the time. The rules for .lvm
follow NI's "Specification for the LabVIEW Measurement File (.lvm)". There the times are called x-values, and
a header gives their start as X0 and their step as Delta_X. In a TDMS file, a waveform is a channel whose
properties state its start and its step.

A table's `sampling` is its stated time step, and `format_defines_time` keeps `columns.py` from guessing the
time. `options.wanted` holds the names that the user asked for. A column that is not read is blanked and not
removed, so that the others keep their positions.
"""

import datetime
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...core.checks import Array
from ...core.data import MIN_SAMPLES
from ...errors import InputError
from .labels import (
    SECONDS_PER_UNIT,
    caseless,
    labelled,
    names_sample_time,
    names_time,
    time_unit_named,
    without_last_bracket,
)
from .layout import MAX_ROWS_ABOVE_SAMPLES
from .table import (
    CellKind,
    Column,
    ReadOptions,
    Sampling,
    Table,
    check_cells,
    chosen_sheets,
    column_values,
    infer_decimal_mark,
    kind_of,
    numbered,
    probed_rows,
    quoted,
    sheets_with_columns,
)
from .text import read_columns, split_line

if TYPE_CHECKING:
    from nptdms import TdmsChannel

# LabVIEW writes this step for values that came without any timing.
_MADE_UP_STEP = 1.0
# An .lvm file writes its step with six decimals, so it can be wrong by half of the last.
_DELTA_X_ROUNDING_ERROR = 5e-7

_END_OF_HEADER = "***end_of_header***"
_X_VALUE = "x_value"
# The row of channel names. The character after its first name is the delimiter.
_NAMES_ROW = re.compile(r' *"?X_Value"? *(?P<delimiter>[\t,;|])', re.I)
# In a name, a backslash and a character code stand for a tab, a line break, a comma or a backslash.
_ESCAPE = re.compile(r"\\(09|0A|0D|2C|5C)")


# What the two formats share


def _table_of_labels(labels: Sequence[str]) -> Table:
    """A table without rows, whose method `named` says which of these channels a name of the user's means.

    That decides which channels make up the real table, so it must be known before that table is built.
    """
    return Table.for_lookup([Column(label, cells=np.empty(0)) for label in labels])


def _asked_for(labels: Sequence[str], options: ReadOptions) -> list[int]:
    """The indices of the channels that the user named, or of all if the names match none of them."""
    table = _table_of_labels(labels)
    return sorted({i for name in options.wanted for i in table.named(name)}) or list(range(len(labels)))


def _sampled_together(
    labels: Sequence[str], are_simultaneous: Callable[[int, int], bool], source: str, options: ReadOptions
) -> list[int]:
    """The indices of the channels that share their times with those asked for.

    A table has one time for each row, so asking for channels with different times is refused.
    """
    asked = _asked_for(labels, options)
    if not all(are_simultaneous(i, asked[0]) for i in asked):
        listing = ", ".join(quoted(without_last_bracket(labels[i])) for i in asked)
        raise InputError(
            f"{source}: The channels {listing} were sampled at different times. Name channels that go "
            "together in columns=."
        )
    return [i for i in range(len(labels)) if are_simultaneous(i, asked[0])]


def _clock_channel(table: Table) -> int | None:
    """The position of the first channel in which a program logged the time itself, if there is one."""
    for position, column in enumerate(table.columns):
        is_named_time = column.kind is CellKind.NUMBER and names_sample_time(column.label)
        if is_named_time or column.kind is CellKind.TIMESTAMP:
            return position
    return None


def _note_unused_clock(table: Table, clock: int, options: ReadOptions) -> None:
    """Tell the user that a channel looks like the time and was passed over, unless they chose the time."""
    if options.time is None and options.step is None:
        table.notes.append(
            f"Took the times that the file states, and not those in {table.title(clock)}. Choose that with "
            "time= if it is right."
        )


# .lvm files. After the file's header come segments. Each has a header of tags, a row of names, and samples.


@dataclass
class _Segment:
    """One header of an .lvm file, with the samples that follow it."""

    tags: dict[str, list[str]]  # The cells of each row of its header, by the first of them in lower case.
    names: list[str]  # 'X_Value', one for each channel, and 'Comment'. Each channel may have its own X_Value.
    lines: list[int] = field(default_factory=list)  # The indices of its samples.

    @property
    def channels(self) -> list[int]:
        """The positions of the columns that hold measurements. The header says how many there are."""
        named = [i for i, name in enumerate(self.names) if caseless(name) not in (_X_VALUE, "comment", "")]
        count = self.tag_text("channels")
        return named[: int(count)] if count.isdecimal() else named

    @property
    def layout(self) -> list[tuple[int, str]]:
        """The position and label of each channel. Only segments that agree in these can be one run."""
        labels = self.labels
        return [(i, labels[i]) for i in self.channels]

    @property
    def labels(self) -> list[str]:
        """Each column's name, with the unit that the header gives it."""
        return [labelled(name, self.tag_text("y_unit_label", i)) for i, name in enumerate(self.names)]

    def tag_text(self, tag: str, column: int = 1) -> str:
        """A tag's text in a channel's column, or "". A tag that all channels share has it in column 1."""
        cells = self.tags.get(tag, [])
        return cells[column] if 0 < column < len(cells) else ""

    def tag_number(self, tag: str, column: int) -> float:
        """A tag's value as a number, or NaN if it has none."""
        try:
            return float(self.tag_text(tag, column).replace(",", "."))
        except ValueError:
            return math.nan

    def start_time(self, column: int) -> datetime.datetime | None:
        """When a channel's first sample was taken, if the header says."""
        try:
            day = datetime.datetime.strptime(self.tag_text("date", column), "%Y/%m/%d")
            hours, minutes, seconds = map(float, self.tag_text("time", column).replace(",", ".").split(":"))
            return day + datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        except (ValueError, OverflowError):
            return None


def lvm_delimiter(lines: list[str]) -> str | None:
    """The delimiter if these are the lines of an .lvm file with its headers, and otherwise None."""
    has_header = False
    for line in lines[:MAX_ROWS_ABOVE_SAMPLES]:
        has_header = has_header or _END_OF_HEADER in line.lower()
        if has_header and (names_row := _NAMES_ROW.match(line)):
            return names_row["delimiter"]
    return None


def read_lvm(
    lines: list[str], delimiter: str, source: str, options: ReadOptions, notes: list[str]
) -> list[Table]:
    """A table for each run in the lines of an .lvm file. Segments that continue each other are one run."""
    notes = list(notes)
    segments = _segments(lines, delimiter, source, notes)
    if not segments:
        raise InputError(f"{source} holds no rows of numbers. Check that it is the file of measurements.")
    last = segments[-1]
    lacks_line_end = last.lines[-1] == len(lines) - 1
    lacks_last_channel = len(split_line(lines[-1], delimiter)) <= last.channels[-1]
    if lacks_line_end and lacks_last_channel and len(last.lines) > 1:
        notes.append(f"Dropped line {last.lines.pop() + 1}, where the file breaks off.")
    segments = _segments_over_time(segments, source, options, notes)

    runs = []
    for _, group in groupby(segments, key=lambda segment: segment.layout):
        alike = list(group)
        rows = [i for segment in alike for i in segment.lines]
        stated_mark = alike[0].tag_text("decimal_separator")
        cells = [split_line(lines[i], delimiter) for i in probed_rows(rows)]
        decimal = infer_decimal_mark(cells, stated_mark if stated_mark in (".", ",") else None)
        line_numbers = np.array(rows) + 1
        table = Table(source, [], line_numbers, row_word="line", notes=[*notes], decimal=decimal)
        table.columns = read_columns(table, [lines[i] for i in rows], alike[0].labels, delimiter, options)
        runs += _timed_runs(table, alike, options)
    if len(runs) > 1:
        for k, run in enumerate(runs):
            run.source = f"{source}, run {k}"
            run.notes.append(f"Read {len(runs)} runs, since not every segment continues the one before.")
    return runs


def _segments(lines: list[str], delimiter: str, source: str, notes: list[str]) -> list[_Segment]:
    """Split the lines into the segments that hold samples. Each inherits the tags of the file's header."""
    segments: list[_Segment] = []
    file_tags: dict[str, list[str]] = {}
    segment_tags: dict[str, list[str]] = {}
    names: list[str] = []
    unfinished_header: dict[int, list[str]] = {}  # The rows of words since the last sample or header.
    skipped: list[int] = []
    is_special = False  # Whether the line is within a special block.
    starts_segment = False  # Whether the next sample is the first after a header.
    padding = f' \t"{delimiter}'
    for i, line in enumerate(lines):
        if not line.strip(padding):
            continue
        # Most lines begin with a digit. They are samples, and need not be split here.
        cells = [""] if line[0].isdigit() else [cell.strip() for cell in split_line(line, delimiter)]
        tag = cells[0].lower()
        if is_special or tag == "***start_special***":  # Such a block holds a program's own data.
            is_special = tag != "***end_special***"
        elif tag == _END_OF_HEADER:
            tags = {row[0].lower(): row for row in unfinished_header.values()}
            if "channels" in tags:  # Only a segment's header counts its channels.
                segment_tags = tags
            else:
                file_tags = tags
            unfinished_header, starts_segment = {}, True
        elif tag == _X_VALUE:
            new_names = [_ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell) for cell in cells]
            starts_segment = starts_segment or new_names != names
            names = new_names
        elif kind_of(tag) is CellKind.TEXT or not (names or segment_tags):
            unfinished_header[i] = cells
        elif not names:
            raise InputError(
                f"{source}: The samples from line {i + 1} on have no row of names that begins with X_Value "
                "above them. Mend that row."
            )
        else:  # A sample. So the rows of words before it were no header.
            if starts_segment:
                segments.append(_Segment(file_tags | segment_tags, names))
            segments[-1].lines.append(i)
            skipped += unfinished_header
            unfinished_header, starts_segment = {}, False
    skipped += unfinished_header
    if skipped:
        notes.append(f"Skipped text among the samples: {numbered('line', [i + 1 for i in skipped])}.")
    return [segment for segment in segments if segment.channels]


def _segments_over_time(
    segments: list[_Segment], source: str, options: ReadOptions, notes: list[str]
) -> list[_Segment]:
    """The segments whose x-axis is a time, and not a frequency, for example.

    If there is none, the user must say where the times come from, and then all segments are kept.
    """
    dimensions = [segment.tag_text("x_dimension") or "Time" for segment in segments]
    timed = [segment for segment, name in zip(segments, dimensions, strict=True) if names_time(name)]
    if timed and len(timed) < len(segments):
        notes.append(f"Left out {len(segments) - len(timed)} of the segments, whose x-axis is no time.")
    if not timed and options.time is None and options.step is None:
        raise InputError(
            f"{source} has the x-axis {quoted(dimensions[0])}, and not a time. Save the signals over time, "
            "or pass time= or step=."
        )
    return timed or segments


def _timed_runs(table: Table, segments: list[_Segment], options: ReadOptions) -> list[Table]:
    """Put the times in the first column of a table of segments, and split it where they do not continue."""
    first = segments[0]
    bounds = np.cumsum([0, *(len(segment.lines) for segment in segments)])
    spans = [slice(start, stop) for start, stop in pairwise(bounds)]
    channels = [i for i in first.channels if table.columns[i].kind is not CellKind.BLANK]
    if options.step is not None or not channels:  # The file's own times are not needed.
        _blank_spare_columns(table, first.names, options)
        table.time_column = 0
        return [table]

    times_by_channel = {i: _channel_times(table, segments, spans, i, options) for i in channels}
    if options.time is None:
        channels = _keep_simultaneous(table, times_by_channel, options)
    x = np.fmin.reduce([times_by_channel[i] for i in channels])  # NaN only where no channel has a time.
    _blank_spare_columns(table, first.names, options)
    unit = _x_unit(table, first, channels[0], options)
    run_starts = _join_segments(x, segments, spans, channels[0], SECONDS_PER_UNIT[unit])
    _set_lvm_timing(table, x, first.tag_number("delta_x", channels[0]), unit, options)
    return [_rows_of(table, slice(start, stop)) for start, stop in pairwise([*run_starts, len(x)])]


def _blank_spare_columns(table: Table, names: list[str], options: ReadOptions) -> None:
    """Blank an empty column of comments, and the later columns of x-values unless the user chooses a time."""
    for i, name in enumerate(names):
        is_spare_x_column = i > 0 and caseless(name) == _X_VALUE and options.time is None
        is_empty_comment = caseless(name) == "comment" and table.columns[i].kind is CellKind.BLANK
        if is_spare_x_column or is_empty_comment:
            table.columns[i] = Column.blank(len(table.row_numbers))


def _set_lvm_timing(table: Table, x: Array, step: float, unit: str, options: ReadOptions) -> None:
    """Time the table by its x-values, unless they only count the samples and a channel holds the time.

    `step` is the header's Delta_X. The table is changed in place, and a note says what was assumed.
    """
    had_x_values = table.columns[0].kind is not CellKind.BLANK
    table.columns[0] = Column(table.columns[0].label, x)
    table.format_defines_time, table.time_column, table.time_unit = True, 0, unit
    if step > 0 and step != _MADE_UP_STEP:
        table.sampling = Sampling(step, unit=unit)
    if options.time is not None:
        return

    only_counts = step == _MADE_UP_STEP and (x[np.isfinite(x)] % _MADE_UP_STEP == 0).all()
    clock = _clock_channel(table)
    if clock is not None and only_counts:
        table.columns[0] = Column.blank(len(x))
        table.time_column, table.time_unit = clock, None
    elif clock is not None:
        _note_unused_clock(table, clock, options)
    elif only_counts:
        table.notes.append(
            f"Took the stored time step, 1 {unit}. LabVIEW also writes that where it does not know the "
            "step; pass step= in that case."
        )
    elif not had_x_values:
        table.notes.append(f"Took the stored time step, {step:g} {unit}.")


def _channel_times(
    table: Table, segments: list[_Segment], spans: list[slice], channel: int, options: ReadOptions
) -> Array:
    """The x-value of each row for one channel, from a column of x-values or else from X0 and Delta_X.

    Channels may be sampled at different steps, so each needs its own. `spans` holds the rows of each segment.
    """
    names = segments[0].names
    x_column = max(i for i in range(channel) if caseless(names[i]) == _X_VALUE)
    x = column_values(table, x_column, options)[0].copy()
    has_own_x_column = sum(caseless(name) == _X_VALUE for name in names) > 1
    if has_own_x_column:
        return x

    is_filled = table.columns[channel].is_filled
    for segment, rows in zip(segments, spans, strict=True):
        has_x_values = np.isfinite(x[rows]).any()
        if has_x_values and caseless(segment.tag_text("x_columns")) == "no":
            raise table.error(
                "The header says X_Columns No, but the first column has values from "
                f"{table.locate(rows.start)} on. Save the file from LabVIEW again, or mend the header."
            )
        # A single column of x-values belongs to the first channel with the most samples. A channel with one
        # value in each segment has no step of its own.
        longest = max(segment.channels, key=lambda i: np.nan_to_num(segment.tag_number("samples", i)))
        shared_step_text = segment.tag_text("delta_x", longest)
        has_other_step = segment.tag_text("delta_x", channel) not in ("", shared_step_text)
        has_own_step = has_other_step and segment.tag_number("samples", channel) > 1
        if has_x_values and not has_own_step:
            continue
        owner = channel if has_own_step else longest
        origin, step = segment.tag_number("x0", owner), segment.tag_number("delta_x", owner)
        if not (math.isfinite(origin) and 0 < step < math.inf):
            if options.time is None:
                raise table.column_error(
                    f"The samples from {table.locate(rows.start)} on have no times, and their header states "
                    "no X0 and Delta_X. Give the time between samples with step=."
                )
        elif has_own_step:  # Its samples fill only some of the rows.
            x[rows] = np.where(is_filled[rows], origin + (np.cumsum(is_filled[rows]) - 1) * step, np.nan)
        else:
            x[rows] = origin + np.arange(len(segment.lines)) * step
    return x


def _keep_simultaneous(table: Table, times_by_channel: dict[int, Array], options: ReadOptions) -> list[int]:
    """Blank the channels that were not sampled with those asked for, and return the others' positions."""
    positions, times = list(times_by_channel), list(times_by_channel.values())

    def are_simultaneous(i: int, k: int) -> bool:
        """A multiplexer takes its channels one after another, but all within one step."""
        steps = np.diff(times[k][np.isfinite(times[k])])
        lags = np.abs(times[i] - times[k])
        return not len(steps) or not ((lags > 0) & (lags >= np.median(np.abs(steps)))).any()

    labels = [table.columns[i].label for i in positions]
    kept = [positions[i] for i in _sampled_together(labels, are_simultaneous, table.source, options)]
    for position in positions:
        if position not in kept:
            table.notes.append(f"Left out {table.title(position)}, which was sampled at other times.")
            table.columns[position] = Column.blank(len(table.row_numbers))
    return kept


def _x_unit(table: Table, segment: _Segment, channel: int, options: ReadOptions) -> str:
    """The unit of a channel's x-values: the user's `time_unit`, or else the header's, or else seconds."""
    written = segment.tag_text("x_unit_label", channel)
    unit = options.time_unit or time_unit_named(written or "s")
    if unit is None and options.time is None:
        raise table.error(f"Its times are in {quoted(written)}, which lyapsr does not know. Pass time_unit=.")
    return unit or "s"


def _join_segments(
    x: Array, segments: list[_Segment], spans: list[slice], channel: int, seconds_per_unit: float
) -> list[int]:
    """Shift `x` in place so that it rises through each run, and return the first row of each run.

    The x-values either count on from segment to segment, or start again in each. In the second case, the
    date and time in the headers say whether a segment follows the one before it without a gap.
    """
    timed = [
        (segment, rows) for segment, rows in zip(segments, spans, strict=True) if np.isfinite(x[rows]).any()
    ]
    run_starts, shift = [0], 0.0
    for (before, rows_before), (segment, rows) in pairwise(timed):
        start_before, end_before = np.nanmin(x[rows_before]), np.nanmax(x[rows_before])
        own_start = np.nanmin(x[rows])
        if own_start + shift <= end_before:  # The x-values start again.
            clock, clock_before = segment.start_time(channel), before.start_time(channel)
            elapsed = (clock - clock_before).total_seconds() if clock and clock_before else math.nan
            start = start_before + elapsed / seconds_per_unit
            step = before.tag_number("delta_x", channel)
            tolerance = step / 2 + len(before.lines) * _DELTA_X_ROUNDING_ERROR
            if start > end_before and min(len(before.lines), len(segment.lines)) < MIN_SAMPLES:
                shift = start - own_start  # These are single readings, and too few to be runs.
            elif abs(start - (end_before + step)) <= tolerance:  # It follows one step after the last sample.
                shift = end_before + step - own_start
            else:  # There was a pause, or the headers do not tell.
                shift = 0.0
                run_starts.append(rows.start)
        x[rows] += shift
    return run_starts


def _rows_of(table: Table, rows: slice) -> Table:
    """These rows as a table for one run, with its own copy of the notes."""
    columns = [Column(column.label, column.cells[rows]) for column in table.columns]
    return replace(table, columns=columns, row_numbers=table.row_numbers[rows], notes=[*table.notes])


# TDMS files. A group is like a sheet, and its channels are the columns.


def read_tdms(path: Path, source: str, options: ReadOptions) -> list[Table]:
    """A table for each run in a TDMS file. Groups with the same channels are runs. Others need sheet=."""
    from nptdms import TdmsFile

    with path.open("rb") as stream:
        file = TdmsFile.read(stream)
    notes = []
    names = chosen_sheets([group.name for group in file.groups()], options.sheet, source)
    # SignalExpress adds coarser copies of each recording, for drawing.
    previews = [name for name in names if file[name].properties.get("DecimationLevel")]
    if 0 < len(previews) < len(names):
        names = [name for name in names if name not in previews]
        notes.append(f"Left out the groups {', '.join(map(quoted, previews))}, which are decimated copies.")

    sampled = {name: [c for c in file[name].channels() if len(c) >= MIN_SAMPLES] for name in names}
    headers = {
        name: _table_of_labels(list(map(_channel_label, channels)))
        for name, channels in sampled.items()
        if channels
    }
    if not headers:
        raise InputError(f"{source} holds no channel with {MIN_SAMPLES} or more samples.")
    groups = {
        name: _simultaneous_channels(sampled[name], source, options)
        for name in sheets_with_columns(headers, options.wanted)
    }
    listing = ", ".join(map(quoted, groups))
    if len({frozenset(channel.name for channel in channels) for channels in groups.values()}) > 1:
        raise InputError(f"{source} has samples in the groups {listing}. Choose one with sheet=.")
    if len(groups) > 1:
        notes.append(f"Read the groups {listing} as runs.")
    elif len(headers) > 1:
        notes.append(f"Read the group {listing}, the only one with the columns asked for.")
    if file.file_status.incomplete_final_segment:
        notes.append("The file breaks off. Read the samples up to there.")

    tables = []
    for name, channels in groups.items():
        where = f"{source}, group {quoted(name)}" if len(groups) > 1 else source
        row_count = max(map(len, channels))
        check_cells(where, row_count, len(channels))  # With its padding, a table can outgrow its file.
        columns = [
            Column(_channel_label(channel), _channel_cells(channel, row_count)) for channel in channels
        ]
        table = Table(where, columns, np.arange(row_count), "sample", [*notes])
        if others := {channel.name for channel in file[name].channels()} - {c.name for c in channels}:
            table.notes.append(f"Left out the channels {', '.join(map(quoted, sorted(others)))}.")
        _set_tdms_timing(table, channels, options)
        tables.append(table)
    return tables


def _channel_label(channel: "TdmsChannel") -> str:
    """A channel's name, with the unit that its properties give it."""
    return labelled(channel.name, str(channel.properties.get("unit_string") or ""))


def _channel_cells(channel: "TdmsChannel", length: int) -> np.ndarray:
    """A channel's values, filled up with missing ones to the length of the table."""
    cells = channel[:]
    if cells.dtype.kind not in "iufM":  # Text, booleans and complex numbers become cells of text.
        cells = cells.astype(str).astype(object)
    missing = np.datetime64("NaT", "us") if cells.dtype.kind == "M" else np.nan
    return np.concatenate([cells, np.full(length - len(cells), missing)]) if len(cells) < length else cells


def _waveform_sampling(channel: "TdmsChannel") -> Sampling | None:
    """The timing of a channel that is a waveform over time. A plain list of values has none."""
    properties = channel.properties
    unit = time_unit_named(properties.get("wf_xunit_string") or "s")
    if not unit or not properties.get("wf_increment", 0) > 0:
        return None
    return Sampling(properties["wf_increment"], properties.get("wf_start_offset", 0.0), unit)


def _simultaneous_channels(
    channels: list["TdmsChannel"], source: str, options: ReadOptions
) -> list["TdmsChannel"]:
    """The channels that were sampled at the same times as those asked for."""
    labels = [_channel_label(channel) for channel in channels]
    asked_first = [channels[i] for i in _asked_for(labels, options)] + channels
    # A plain list of values takes the timing of a waveform of its length.
    timed_by = []
    for channel in channels:
        alike = (other for other in (channel, *asked_first) if len(other) == len(channel))
        timed_by.append(next(filter(_waveform_sampling, alike), channel))

    def are_simultaneous(i: int, k: int) -> bool:
        """A multiplexer takes its channels one after another, but all within one step."""
        sampling, other = _waveform_sampling(timed_by[i]), _waveform_sampling(timed_by[k])
        if sampling is None or other is None:  # Two plain lists are paired by position.
            return sampling == other
        start, other_start = (timed_by[each].properties.get("wf_start_time") for each in (i, k))
        has_starts = start is not None and other_start is not None
        lag_seconds = abs(start - other_start) / np.timedelta64(1, "s") if has_starts else 0
        return sampling == other and lag_seconds < sampling.step_in_seconds

    return [channels[i] for i in _sampled_together(labels, are_simultaneous, source, options)]


def _set_tdms_timing(table: Table, channels: list["TdmsChannel"], options: ReadOptions) -> None:
    """Time the table by its waveforms, unless they lack real timing and a channel holds the time."""
    waveform = next(filter(_waveform_sampling, channels), None)
    clock = _clock_channel(table)
    if waveform is None:  # The file states no timing, so the time is guessed later, as in a CSV file.
        _note_unequal_lengths(table, channels, reference=clock or 0)
        return
    table.sampling = _waveform_sampling(waveform)
    table.format_defines_time = True
    if clock is None:
        return
    # Values that are written one at a time get a step that LabVIEW makes up.
    is_made_up = (
        waveform.properties["wf_increment"] == _MADE_UP_STEP or waveform.properties.get("wf_samples") == 1
    )
    is_own_axis = table.columns[clock].kind is CellKind.TIMESTAMP or not _waveform_sampling(channels[clock])
    if is_made_up or is_own_axis:
        table.time_column = clock
    else:
        _note_unused_clock(table, clock, options)


def _note_unequal_lengths(table: Table, channels: list["TdmsChannel"], reference: int) -> None:
    """Add a note for each channel whose length differs from that of the channel at `reference`.

    Channels that are no waveforms are paired from their first values, and nothing in the file confirms that.
    A first value far from the others suggests that the longer channel begins with something that is no
    sample.
    """
    for position, channel in enumerate(channels):
        surplus = len(channel) - len(channels[reference])
        if surplus == 0:
            continue
        note = (
            f"There are {len(channel):,} values in {table.title(position)} and "
            f"{len(channels[reference]):,} in {table.title(reference)}. Paired them from their first values."
        )
        if surplus > 0 and table.columns[position].kind is CellKind.NUMBER and channel.dtype.kind in "iuf":
            first, paired = float(channel[0]), channel[surplus:].astype(float)
            distance_from_others = max(first - paired.max(), paired.min() - first)
            if distance_from_others > np.ptp(paired):
                note += (
                    f" The first in {table.title(position)}, {first:g}, lies far from the others. If it is "
                    "no sample, the others are paired with times that are too late."
                )
        table.notes.append(note)
