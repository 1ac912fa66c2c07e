"""Where the samples lie among the rows of a text file or a sheet, and what the rows around them say.

Above the samples stand titles, an instrument's settings, and a header with names and units. Below them
stand totals and remarks. Some oscilloscopes also list their settings beside the first samples. A value is a
cell that holds a number or a timestamp, and the value columns are those in which the samples have theirs.

The readers of text files and of workbooks share this. They call `find_block`, and then `read_surroundings`.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

from .labels import (
    RUN_NAME,
    SECONDS_PER_UNIT,
    fill_forward,
    is_unit,
    may_name_time,
    names_time,
    time_unit_named,
)
from .table import VALUE_KINDS, CellKind, Cells, Sampling, cell_text, kind_of, numbered, quoted

RowGetter = Callable[[int], Cells]  # Gives a row by its index, so that only the rows needed are split.

MAX_ROWS_ABOVE_SAMPLES = 2000  # Instruments write up to some hundred.
_MIN_CONSECUTIVE_SAMPLES = 3  # A setting can look like a sample, but not in this many rows on end.
_MAX_ROWS_UP_TO_HEADER = 6  # How far above the samples their names are looked for, in rows that hold text.
_MAX_HEADER_ROWS = 3  # The names, with short names or other descriptions below them.
_MAX_SETTING_ROWS = 100  # Oscilloscopes list a few dozen settings. A longer column is taken for samples.
# Rows vote for the columns that hold values. Settings can outnumber the samples of a short record, but most
# of them hold a single value or open with a word. A row that does neither has its vote multiplied by these.
_VOTE_FOR_SEVERAL_VALUES = 8
_VOTE_FOR_NO_OPENING_WORD = 10

_SUMMARY_ROW = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|min|max|std|mittelwert)\W*", re.I
)
_STEP_NAMES = (
    r"dt|ts|delta.?[tx]|time.?step|[tx].?inc|(?:[tx].?)?increment|t.?interval|h.?resolution"
    r"|sampl(?:e|ing).?(?:interval|period)"
)
_SAMPLING_RATE_NAMES = r"fs|sampl(?:e|ing).?(?:rate|freq(?:uency)?)"
_ORIGIN_NAMES = r"t0|(?:t.?)?start|x.?org|x.?origin"
# A setting is a name at the start of a cell and then a value: 'tInc = 1e-6', 'dt (ms)<tab>5', 'fs: 2 kHz'.
# The lines of a file with one column are not split, so commas and semicolons can end a cell too.
_CELL_START = r"(?:^|[\t,;]) *"
_SETTING = re.compile(
    rf"{_CELL_START}(?:(?P<step>{_STEP_NAMES})|(?P<sampling_rate>{_SAMPLING_RATE_NAMES})"
    rf"|(?P<origin>{_ORIGIN_NAMES}))"
    r" *(?:[(\[](?P<unit_before>[^\t)\]]*)[)\]])?[\s:=,;]+"
    # In '1,000' the comma could mean two things. So that is no value, even if it was split into two cells.
    r"(?![1-9][0-9]{0,2},[0-9]{3}\b|[0-9]+\t[0-9])"
    r"(?P<value>[-+]?[0-9]*[.,]?[0-9]+(?:e[-+]?[0-9]+)?)"
    r"(?:[ \t,;]?(?P<unit_after>[^\W\d][^\t=:,;]*))?(?=\t|$|[,;](?![0-9]))",
    re.I,
)
# A setting of its own for the unit of the time axis: 'Horizontal Units,us', 'X Unit: ms'.
_AXIS_UNIT_SETTING = re.compile(
    rf"{_CELL_START}(?P<axis>horizontal|h|time|x)(?:.?axis)?.?units?[\s:=,;]+(?P<unit>[^\t,;]+)", re.I
)
_SAMPLING_RATE_UNIT = re.compile(r"(?:(?P<prefix>[kKMG]?)(?i:hz|sa?/s|sps))?")
_HERTZ_PER_PREFIX = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


@dataclass(frozen=True)
class Block:
    """The samples are the rows from `first` up to `stop`, and most of them have values in `value_columns`."""

    first: int
    stop: int
    value_columns: tuple[int, ...]


@dataclass(frozen=True)
class Surroundings:
    """What stands above, below and beside the samples."""

    labels: list[str]  # One for each column, or none if there is no header.
    header_rows: list[int]
    setting_columns: list[int]
    sampling: Sampling | None
    time_unit: str | None
    notes: list[str]


# The samples


def find_block(row: RowGetter, row_count: int) -> Block | None:
    """The rows of samples, or None if no row holds a number or a timestamp."""
    top_kinds = [list(map(kind_of, row(i))) for i in range(min(row_count, MAX_ROWS_ABOVE_SAMPLES))]
    filled_rows = [i for i, kinds in enumerate(top_kinds) if set(kinds) - {CellKind.BLANK}]
    filled_kinds = [top_kinds[i] for i in filled_rows]
    columns = _value_columns(filled_kinds)
    if not columns:
        return None
    first = filled_rows[_first_sample_index(filled_kinds, columns)]
    is_top_of_several = first == filled_rows[0] and len(filled_rows) > 1
    if is_top_of_several and _is_header_of_positions(row(first), row(filled_rows[1])):
        first = filled_rows[1]
    elif first > 1 and _is_spoilt_first_sample(row(first - 1), row(first - 2), columns):
        first -= 1  # It counts as a sample, so that the user is told of its bad cell.
    stop = row_count
    while stop > first + 1 and _is_footer(row(stop - 1), columns):
        stop -= 1
    return Block(first, stop, columns)


def _value_columns(rows: Iterable[list[CellKind]]) -> tuple[int, ...]:
    """The columns in which most rows have their values. Each row is given as the kinds of its cells."""
    votes: Counter[tuple[int, ...]] = Counter()
    for kinds in rows:
        columns = tuple(i for i, kind in enumerate(kinds) if kind in VALUE_KINDS)
        if not columns:
            continue
        vote = 1
        if len(columns) > 1:
            vote *= _VOTE_FOR_SEVERAL_VALUES
        if CellKind.TEXT not in kinds[: columns[0]]:
            vote *= _VOTE_FOR_NO_OPENING_WORD
        votes[columns] += vote
    return max(votes, key=lambda columns: (votes[columns], len(columns)), default=())


def _first_sample_index(rows: list[list[CellKind]], columns: tuple[int, ...]) -> int:
    """The index of the first sample among these rows, which are given as the kinds of their cells.

    A setting can look like a sample. So the search starts from a complete row that more samples follow, and
    goes up from there over any incomplete samples.
    """
    complete = [k for k, kinds in enumerate(rows) if set(_in_columns(kinds, columns)) <= set(VALUE_KINDS)]
    followed = (
        k
        for k in complete
        if all(_is_sample(kinds, columns) for kinds in rows[k : k + _MIN_CONSECUTIVE_SAMPLES])
    )
    first = next(followed, complete[0])
    while first > 0 and _is_sample(above := rows[first - 1], columns):
        is_lone_value = sum(kind is not CellKind.BLANK for kind in above) == 1
        if is_lone_value and len(above) <= columns[-1]:  # A date or a count on a short row is a title.
            break
        first -= 1
    return first


def _in_columns(kinds: list[CellKind], columns: tuple[int, ...]) -> list[CellKind]:
    """The kinds of a row's cells in these columns. A row that ends early is blank there."""
    return [kinds[i] if i < len(kinds) else CellKind.BLANK for i in columns]


def _is_sample(kinds: list[CellKind], columns: tuple[int, ...]) -> bool:
    """Whether a row is a sample, perhaps with gaps or remarks. Only its value columns are judged.

    It must have a value, no more words than values, and no word in front, as a setting or a total has.
    """
    own = _in_columns(kinds, columns)
    value_count = sum(kind in VALUE_KINDS for kind in own)
    return own[0] is not CellKind.TEXT and value_count >= max(1, own.count(CellKind.TEXT))


def _is_spoilt_first_sample(cells: Cells, cells_above: Cells, columns: tuple[int, ...]) -> bool:
    """Whether a row under a header is a sample with a remark in its first value, as in 'about 0.0'.

    It would otherwise pass for the header, and the sample would be lost unnoticed.
    """
    first, *others = _in_columns(list(map(kind_of, cells)), columns)
    if first is not CellKind.TEXT or not others or not set(others) <= set(VALUE_KINDS):
        return False
    is_under_header = set(_in_columns(list(map(kind_of, cells_above)), columns)) == {CellKind.TEXT}
    parts = re.split(r"[\s~≈<>?*]+", cells[columns[0]])
    return is_under_header and any(kind_of(part) in VALUE_KINDS for part in parts)


def _is_footer(cells: Cells, columns: tuple[int, ...]) -> bool:
    """Whether a row at the end of the file is a total, a remark or blank."""
    opening = next((cell.strip() for cell in cells if cell.strip()), "")
    return bool(_SUMMARY_ROW.fullmatch(opening)) or not _is_sample(list(map(kind_of, cells)), columns)


def _is_header_of_positions(cells: Cells, next_cells: Cells) -> bool:
    """Whether a row is the header 0, 1, 2, … of an unnamed DataFrame, and not a sample at time 0."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if len(cells) < 2 or filled != [str(i) for i in range(len(filled))]:
        return False
    next_time_is_positive = re.match(r"\+?[0.,]*[1-9]", next_cells[0].strip()) is not None
    has_unnamed_index = not cells[0].strip()
    return has_unnamed_index or not next_time_is_positive  # After a sample at time 0, the time would rise.


# The header


def read_surroundings(row: RowGetter, row_count: int, block: Block, row_word: str) -> Surroundings:
    """The header and the settings around a block, with notes on the rows that are skipped."""
    setting_columns, setting_lines = _find_settings(row, block)

    def row_without_settings(i: int) -> Cells:
        return ["" if column in setting_columns else cell for column, cell in enumerate(row(i))]

    labels, header_rows = _read_header(row_without_settings, block)
    notes = []
    if setting_columns:
        notes.append(f"Skipped the settings in {numbered('column', setting_columns)}.")
    for where, span in (("above", range(block.first)), ("below", range(block.stop, row_count))):
        skipped = [i for i in span if _has_text(row(i)) and i not in header_rows]
        if not skipped:
            continue
        note = f"Skipped {numbered(row_word, [i + 1 for i in skipped])} {where} the samples"
        nearest = [cell.strip() for cell in row(skipped[-1] if where == "above" else skipped[0])]
        if any(kind_of(cell) is CellKind.NUMBER for cell in nearest):  # It could be a damaged sample.
            note += f" (the nearest: {quoted(' '.join(nearest))})"
        notes.append(f"{note}.")
    if labels and any(kind_of(row(header_rows[0])[i]) in VALUE_KINDS for i in block.value_columns):
        notes.append(f"Took {row_word} {header_rows[0] + 1} as the header, although it holds numbers.")
    sampling, time_unit = stated_timing(setting_lines)
    return Surroundings(labels, header_rows, setting_columns, sampling, time_unit, notes)


def _read_header(row: RowGetter, block: Block) -> tuple[list[str], list[int]]:
    """The labels, and the rows that they came from. There are none if the samples have no header.

    A label takes in the unit below its name, and the name of a run above it, as in 'Run 2: Speed (rpm)'.
    """
    candidates = _header_candidates(row, block)
    if not candidates:
        return [], []
    # Of several rows of words, the names are in the one that names the time, or else in the nearest.
    worded = [i for i in candidates if not _are_units(row(i))] or candidates[-1:]
    naming_time = [
        i
        for i in worded[:_MAX_HEADER_ROWS]
        if any(names_time(cell) and not time_unit_named(cell) for cell in row(i))  # 'Second' is only a unit.
    ]
    names_row = (naming_time or worded)[0]
    labels = [" ".join(cell.split()) for cell in row(names_row)]
    header_rows = [names_row]

    units_row = min((i for i in candidates if i > names_row), default=None)
    if units_row is not None:
        header_rows.append(units_row)
        for column, cell in enumerate(row(units_row)[: len(labels)]):
            if unit := cell.strip().strip("()[]").strip("-– "):
                labels[column] = f"{labels[column]} ({unit})".strip()

    row_above = next((i for i in reversed(range(names_row)) if _has_text(row(i))), None)
    if row_above is not None and (with_runs := _with_run_names(labels, row(row_above))):
        return with_runs, [*header_rows, row_above]
    return labels, header_rows


def _header_candidates(row: RowGetter, block: Block) -> list[int]:
    """The rows above the samples that may hold their names or units, the nearest first.

    These are adjoining rows of words that span the value columns. A row with numbers among its names counts
    only right above the samples, and is then the only candidate.
    """
    # Blank rows and rules such as '-----' do not count.
    above = [i for i in reversed(range(block.first)) if re.search(r"[^-=_+|:\s]", "".join(row(i)))]
    worded: list[int] = []
    with_numbers: list[int] = []
    for i in above[:_MAX_ROWS_UP_TO_HEADER]:
        cells = [row(i)[column].strip() if column < len(row(i)) else "" for column in block.value_columns]
        is_long_enough = len(row(i)) > block.value_columns[-1]
        spans_columns = is_long_enough and _could_name_columns(cells)
        has_only_words = not any(kind_of(cell) in VALUE_KINDS and cell != "1" for cell in cells)  # 1: no unit
        is_above_units = len(worded) == 1 and _are_units(row(worded[0]))
        if spans_columns and (has_only_words or (is_above_units and _are_channel_numbers(cells))):
            worded.append(i)
        elif worded:
            break
        elif spans_columns:
            with_numbers.append(i)
        elif is_long_enough and any(cells) and _are_units(row(i)):  # Units for only some of the columns.
            worded.append(i)
    # A row such as 'time,1,2' is the header if it stands right above the samples.
    nearest_has_numbers = bool(with_numbers) and with_numbers[0] == above[0]
    if nearest_has_numbers and (not worded or any(map(may_name_time, row(above[0])))):
        return above[:1]
    return worded


def _could_name_columns(cells: Cells) -> bool:
    """Whether enough of a row's cells are filled for it to be a header, and not a title or a setting.

    Most must be, or some beside an unnamed index. A first cell that ends in a colon, as 'Date:' does, names a
    setting.
    """
    if re.search(r":\s*([,;]|$)", cells[0]):
        return False
    filled = sum(map(bool, cells))
    return filled > len(cells) / 2 or (filled > 0 and not cells[0])


def _are_channel_numbers(cells: Cells) -> bool:
    """Whether a header names its channels by number, as Keysight's 'x-axis,1,2' does."""
    return len(cells) > 2 and kind_of(cells[0]) is CellKind.TEXT and all(map(str.isdigit, cells[1:]))


def _with_run_names(labels: list[str], row_above: Cells) -> list[str] | None:
    """Labels such as 'Run 2: Time', if the row above has one name for each repeat of the labels.

    Some programs put runs side by side under the same labels, and name the runs in a row of its own. The
    result is None for any other row.
    """
    padded = [cell.strip() for cell in row_above] + [""] * len(labels)
    runs = fill_forward(padded[: len(labels)])
    repeats = Counter(filter(None, labels))
    time_repeats = any(count > 1 and names_time(label) for label, count in repeats.items())
    if not time_repeats and not any(map(RUN_NAME.fullmatch, runs)):
        return None
    run_count = len(set(runs) - {""})
    if run_count < 2 or run_count != max(repeats.values(), default=0):
        return None
    joined = [f"{run}: {label}" if run and label else label for run, label in zip(runs, labels, strict=True)]
    are_distinct = len(set(filter(None, joined))) == repeats.total()
    return joined if are_distinct else None


def _are_units(cells: Cells) -> bool:
    """Whether a row holds nothing but units, as the one below the names often does."""
    return all(is_unit(cell) for cell in cells if cell.strip())


def _has_text(cells: Cells) -> bool:
    return bool("".join(cells).strip())


# An instrument's settings


def stated_timing(lines: Iterable[str]) -> tuple[Sampling | None, str | None]:
    """The sampling and the unit of time that settings state. Each line has its cells joined by tabs.

    A step or a sampling rate in an unknown unit is ignored, so that the user is asked for the step.
    """
    lines = list(lines)
    axis_unit = _axis_unit(lines)
    steps: list[tuple[float, str]] = []
    steps_from_sampling_rates: list[tuple[float, str]] = []
    origins: list[tuple[float, str]] = []
    for setting in (match for line in lines for match in _SETTING.finditer(line)):
        value = float(setting["value"].replace(",", "."))
        written_unit = (setting["unit_before"] or setting["unit_after"] or "").strip()
        unit = time_unit_named(written_unit or axis_unit or "s")
        if setting["sampling_rate"] and value > 0 and (found := _SAMPLING_RATE_UNIT.fullmatch(written_unit)):
            hertz = value * _HERTZ_PER_PREFIX.get(found["prefix"], 1)
            steps_from_sampling_rates.append((1 / hertz, "s"))
        elif setting["step"] and value > 0 and unit:
            steps.append((value, unit))
        elif setting["origin"] and unit:
            origins.append((value, unit))
    time_unit = time_unit_named(axis_unit)
    if not steps and not steps_from_sampling_rates:
        return None, time_unit
    # An oscilloscope may save fewer samples than it took, so its step counts before its sampling rate.
    step, step_unit = (steps or steps_from_sampling_rates)[0]
    origin, origin_unit = origins[0] if origins else (0.0, step_unit)
    origin *= SECONDS_PER_UNIT[origin_unit] / SECONDS_PER_UNIT[step_unit]
    return Sampling(step, origin, step_unit), time_unit


def _axis_unit(lines: list[str]) -> str:
    """The unit that a setting gives to the time axis, as it is written, or an empty string."""
    for setting in (match for line in lines for match in _AXIS_UNIT_SETTING.finditer(line)):
        # 'X unit: mm' describes a position, and says nothing about the time.
        if setting["axis"].lower() in ("horizontal", "time") or time_unit_named(setting["unit"]):
            return setting["unit"].strip()
    return ""


def _find_settings(row: RowGetter, block: Block) -> tuple[list[int], list[str]]:
    """The columns that hold settings and no samples, and all settings there or above as lines of text.

    Oscilloscopes list settings in columns beside the first samples. Those columns must not become states, and
    their lines may state the time step.
    """
    # The last sample is never among the top rows, so that at least one lower row is left.
    top_rows = range(
        max(block.first - _MAX_SETTING_ROWS, 0), min(block.first + _MAX_SETTING_ROWS, block.stop - 1)
    )
    # A column of settings is empty further down. A spread of those rows is enough to show that.
    stride = (block.stop - block.first) // _MAX_SETTING_ROWS + 1
    lower_rows = range(block.stop - 1, top_rows.stop - 1, -stride)

    def cell(i: int, column: int) -> str:
        return cell_text(row(i)[column]) if 0 <= column < len(row(i)) else ""

    def filled_rows(column: int) -> set[int]:
        """Those of the inspected rows of samples in which this column holds anything."""
        return {i for i in (*range(block.first, top_rows.stop), *lower_rows) if cell(i, column)}

    rows_above = [i for i in range(top_rows.start, block.first) if _has_text(row(i))]
    lines = ["\t".join(map(cell_text, row(i))) for i in rows_above]
    names_units_and_first_sample = [*rows_above[-2:], block.first]
    setting_columns: list[int] = []
    for column in range(max(len(row(i)) for i in names_units_and_first_sample)):
        if column in block.value_columns or column in setting_columns:
            continue
        filled = filled_rows(column)
        if filled.intersection(lower_rows):
            continue

        # Rigol heads an otherwise empty column with a setting, or with the name of one above its value.
        if filled <= {block.first}:
            texts = []
            for upper, lower in pairwise(cell(i, column) for i in names_units_and_first_sample):
                texts += [upper, f"{upper}\t{lower}"]
            if settings := [text for text in texts if _SETTING.fullmatch(text)]:
                setting_columns.append(column)
                lines += settings

        # Tektronix and Siglent put distinct names, their values and perhaps units beside the first samples.
        names = {cell(i, column) for i in filled if kind_of(cell(i, column)) is CellKind.TEXT}
        holds_only_distinct_names = len(names) == len(filled)
        is_set_apart = not filled_rows(column - 1)  # Text right beside a sample may be a remark on it.
        if not (holds_only_distinct_names and is_set_apart):
            continue
        rows_with_values = filled_rows(column + 1)
        if rows_with_values and rows_with_values <= filled:
            has_units = filled_rows(column + 2) <= filled
            own = [column, column + 1, column + 2] if has_units else [column, column + 1]
            setting_columns += own
            lines += ["\t".join(cell(i, k) for k in own) for i in top_rows]
    return setting_columns, lines
