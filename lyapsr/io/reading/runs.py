"""The runs in a table, which are its separate experiments, and the samples of each.

Runs may stand side by side, below each other, or in several files. The columns of later runs are matched to
those of the first. Within a run the times must rise strictly, so repeated times are merged or spread.

A key is a column's name or position as the user gives it. A column's `variable` is the MATLAB or NumPy array
that it comes from, and is empty for other files. `table.title` and `table.locate` name a column and some rows
for a message, and `table.notes` tells the user what was dropped or assumed.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.data import MIN_SAMPLES
from ...errors import InputError
from .columns import Selection
from .labels import (
    RUN_NAME,
    caseless,
    conversion_exponent,
    fill_forward,
    is_unit,
    names_time,
    stated_unit,
    without_unit,
)
from .table import CellKind, Column, ColumnKey, ReadOptions, Table, column_values, flag_meanings, quoted
from .times import Times

# A few repeated times are slips. More than this share come from a coarse clock, or are replicates.
_MAX_SHARE_OF_SLIPS = 0.2
_CROP_TOLERANCE_IN_STEPS = 1e-6  # It keeps a sample at either end although 0.3 - 0.1 < 0.2 in floats.

# 'Hot: Time (s)' and 'Time (s) Hot' belong to a run that the user named.
_USERS_RUN_NAME = re.compile(r"^[^:(\[]+(?=:)|(?<=[)\]] )[^(\[]+$")
# Channels were recorded together, so they are states of one run.
_CHANNEL_NAME = re.compile(r"(ch|channel|kanal|sensor|probe|input|ai|c)[ _#]*([0-9]+|[a-z])", re.I)


class RunSamples(NamedTuple):
    """The samples of one experiment."""

    t: Array
    values: Array  # A column for each state, and then for each input.


# Runs side by side, as PASCO's and Vernier's programs export them


def split_side_by_side(
    table: Table,
    state_keys: Sequence[ColumnKey] | None,
    input_keys: Sequence[ColumnKey],
    options: ReadOptions,
) -> list[tuple[Table, ReadOptions]]:
    """A table for each run that stands side by side in this one, with the options to read it.

    A table without such runs comes back alone. The columns of other runs are blanked and not removed, so that
    the positions which the user gives still count through the whole file.
    """
    labels, runs = _columns_of_runs(table)
    if not runs:
        return [(table, options)]

    # If particular columns were asked for, they are one run. An input that all runs share is not particular.
    own_inputs = [i for i in _positions_of_keys(table, input_keys) if not all(i in run for run in runs)]
    if chosen := _positions_of_keys(table, state_keys or ()) + own_inputs:
        owners = [run for run in runs if set(chosen) <= set(run)]
        if len(owners) == 1 and options.time is None:  # They take the time of their own run.
            table = _table_of_run(table, owners[0], [column.label for column in table.columns])
        return [(table, options)]

    # A time that was chosen in one run stands for the column of that name in each.
    if options.time is not None and (time_positions := _positions_of_keys(table, [options.time])):
        options = replace(options, time=labels[time_positions[0]])
    tables = [_table_of_run(table, run, labels) for run in runs]
    kept = [run for run in tables if len(run.row_numbers) >= MIN_SAMPLES] or tables
    note = f"Read {len(kept)} runs side by side. If they are one run, give its columns by position."
    if len(kept) < len(tables):
        note += f" Left out {len(tables) - len(kept)} with fewer than {MIN_SAMPLES} samples."
    return [
        (replace(run, source=f"{table.source}, run {k}", notes=[*table.notes, note]), options)
        for k, run in enumerate(kept)
    ]


def _columns_of_runs(table: Table) -> tuple[list[str], list[list[int]]]:
    """The labels without the names of runs, and the positions of each run's columns.

    Both are empty if the table holds a single run. A column that belongs to no run, such as a shared time, is
    listed in each.
    """
    if any(column.variable for column in table.columns):  # MATLAB and NumPy files have their runs apart.
        return [], []
    run_names, labels = _run_names([column.label for column in table.columns])
    runs = [name for name in dict.fromkeys(run_names) if name]
    runs_with_time = {name for name, label in zip(run_names, labels, strict=True) if names_time(label)}
    are_numbered = all(map(RUN_NAME.fullmatch, runs))
    if runs_with_time >= set(runs):
        run_names = fill_forward(run_names)  # A column without a run's name belongs to the run on its left.
    elif not are_numbered:  # 'Left: x' and 'Right: x' beside one time are two states.
        return [], []

    # They are runs only if some state is measured in more than one. 'Run 2' may have it in another unit.
    run_and_state_names = set()
    for name, label, column in zip(run_names, labels, table.columns, strict=True):
        if name and column.label and not names_time(label):
            ignores_unit = are_numbered and is_unit(stated_unit(label))
            run_and_state_names.add((name, caseless(without_unit(label) if ignores_unit else label)))
    is_measured_twice = len({state for _, state in run_and_state_names}) < len(run_and_state_names)
    if not is_measured_twice or any(map(_CHANNEL_NAME.fullmatch, runs)):
        return [], []
    return labels, [[i for i, name in enumerate(run_names) if name in (run, "")] for run in runs]


def _run_names(labels: list[str]) -> tuple[Sequence[str], list[str]]:
    """For each column, the name of its run or an empty string, and its label without that name."""
    run_names, bare_labels = zip(*map(_split_run_name, labels), strict=True)
    if len(set(run_names) - {""}) > 1:
        return run_names, list(bare_labels)
    # Without names, a run begins wherever the first repeated label stands. pandas writes it as 'Time.1'.
    stems = [re.sub(r"\.[0-9]+$", "", label) for label in labels]
    restored = [stem if stem in labels else label for stem, label in zip(stems, labels, strict=True)]
    opening = next((label for label, count in Counter(restored).items() if label and count > 1), None)
    run_numbers = accumulate(int(label == opening) for label in restored)
    return [str(number) if number else "" for number in run_numbers], restored


def _split_run_name(label: str) -> tuple[str, str]:
    """Split 'Run 2: Time (s)' into 'run 2' and 'Time (s)'."""
    name = RUN_NAME.search(label) or _USERS_RUN_NAME.search(label)
    if not name:
        return "", label
    remainder = re.sub(r"\(\s*\)|\[\s*\]", "", label[: name.start()] + label[name.end() :])
    return caseless(name[0]), " ".join(remainder.strip(" :_-,").split())


def _positions_of_keys(table: Table, keys: Sequence[ColumnKey]) -> list[int]:
    """The positions that the keys choose in the whole table, or none if a key is unknown or ambiguous.

    That is no error yet: a name such as 'Speed' may stand in every run, and be unique within each.
    """
    try:
        return [position for key in keys for position in table.find(key)]
    except InputError:
        return []


def _table_of_run(table: Table, positions: list[int], labels: list[str]) -> Table:
    """The table of the run whose columns have these positions. All other columns are blanked.

    Runs differ in length, so its rows end with the last one in which the run has more than a time.
    """
    is_kept = np.any([table.columns[i].is_filled for i in positions], axis=0)
    if filled_by_state := [table.columns[i].is_filled for i in positions if not names_time(labels[i])]:
        last_row = np.flatnonzero(np.any(filled_by_state, axis=0)).max(initial=-1)
        is_kept[last_row + 1 :] = False
    columns = [Column.blank(int(is_kept.sum()))] * len(labels)
    for i in positions:
        columns[i] = Column(labels[i], table.columns[i].cells[is_kept])
    return replace(table, columns=columns, row_numbers=table.row_numbers[is_kept])


# Matching the columns of a later run to those of the first


def matched_values(
    first: Selection, selection: Selection, options: ReadOptions, *, are_states_guessed: bool
) -> Array:
    """A table's states and then its inputs as one matrix, arranged and scaled like the first table's."""
    table, _, states, inputs = selection
    if selection is first:
        return np.column_stack([_noted_values(table, position, options) for position in states + inputs])
    if are_states_guessed or len(states) != len(first.states):
        states = _matched_states(first.table, first.states, table, states)
    if len(inputs) != len(first.inputs):
        raise table.column_error(
            f"It has {len(inputs)} inputs, and {first.table.source} has {len(first.inputs)}."
        )
    pairs = zip(first.states + first.inputs, states + inputs, strict=True)
    return np.column_stack([_values_in_unit_of(first.table, i, table, k, options) for i, k in pairs])


def _noted_values(table: Table, position: int, options: ReadOptions) -> Array:
    """A chosen column's values, with notes on how they were read and where they are missing."""
    column, title = table.columns[position], table.title(position)
    values, unit_in_cells = column_values(table, position, options)
    if unit_in_cells:
        table.notes.append(f"Read {title} without the unit {unit_in_cells!r} in its cells.")
    if column.kind is CellKind.FLAG and (meanings := flag_meanings(column)):
        table.notes.append(f"In {title}, read {meanings}.")
    gaps = np.flatnonzero(np.isnan(values))
    if len(gaps):
        ends_early = len(gaps) > 1 and gaps[0] == len(values) - len(gaps)
        where = f"from {table.locate(gaps[0])} on" if ends_early else f"on {table.locate(gaps)}"
        table.notes.append(f"There is no finite value in {title} {where}.")
    return values


def _matched_states(first: Table, first_states: list[int], table: Table, states: list[int]) -> list[int]:
    """The positions of a later table's states, arranged like the first table's by their labels.

    Files of one experiment need not list their columns alike. Labels are compared whole, and then without
    their units. A table without a header is taken as it stands.
    """
    for simplified in (caseless, _name_without_unit):
        wanted = [simplified(first.columns[i].label) for i in first_states]
        own = [simplified(table.columns[i].label) for i in states]
        lacks_header = not any(own) or not any(wanted)
        if own == wanted or (lacks_header and len(own) == len(wanted)):
            return states
        if sorted(own) == sorted(wanted) and len(set(own)) == len(own):
            return [states[own.index(label)] for label in wanted]
    titles = ", ".join(first.title(i) for i in first_states)
    raise table.column_error(
        f"Its states differ from those of {first.source} ({titles}). Choose with columns=."
    )


def _values_in_unit_of(
    first: Table, first_position: int, table: Table, position: int, options: ReadOptions
) -> Array:
    """The values of a later table's column, in the unit of the column that it continues in the first table.

    Units that differ by an SI prefix are converted, and other differences are refused.
    """
    values, title = _noted_values(table, position, options), table.title(position)
    counterpart = f"{first.title(first_position)} of {first.source}"
    unit, target = _column_unit(table, position, options), _column_unit(first, first_position, options)
    label, first_label = table.columns[position].label, first.columns[first_position].label
    if unit and target:
        exponent = conversion_exponent(unit, target)
        if exponent is None and (is_unit(unit) or is_unit(target)):  # Brackets can also hold remarks.
            raise table.error(
                f"{title} is in {quoted(unit)}, but {counterpart} is in {quoted(target)}. Save all runs in "
                "one unit, and spell it alike."
            )
    else:  # The last word may be a unit, as in 'y_mV'. It counts only if it is convertible.
        unit, target = (text.replace(" ", "_").rpartition("_")[2] for text in (label, first_label))
        have_same_name = label.removesuffix(unit) == first_label.removesuffix(target) != ""
        exponent = conversion_exponent(unit, target) if have_same_name else None
    if exponent:
        table.notes.append(f"Converted {title} from {unit} to {target}, the unit of {counterpart}.")
        # Dividing by 1000 rounds once, and multiplying by 0.001 twice.
        return values * 10.0**exponent if exponent > 0 else values / 10.0**-exponent
    if caseless(label) != caseless(first_label):
        table.notes.append(f"Took {title} for {counterpart}.")
    return values


def _name_without_unit(label: str) -> str:
    """A label as it is compared between runs in different units. Brackets that hold no unit stay."""
    return caseless(without_unit(label) or label) if is_unit(stated_unit(label)) else caseless(label)


def _column_unit(table: Table, position: int, options: ReadOptions) -> str:
    """The unit that is typed in a column's cells, or else stated in its label."""
    _, unit_in_cells = column_values(table, position, options)
    return unit_in_cells or stated_unit(table.columns[position].label)


# Runs below each other


def split_at_restarts(table: Table, times: Times, values: Array, repeats: str | None) -> list[RunSamples]:
    """Split a table's samples into runs whose times rise strictly.

    `values` has a row for each of the table's. A new run begins wherever the time returns to its first value,
    and any other step backwards is refused. `repeats` is the argument of `read`.
    """
    t = times.seconds
    rows = np.flatnonzero(np.isfinite(t))
    untimed_rows = np.flatnonzero(~np.isfinite(t) & np.isfinite(values).any(axis=1))
    if len(untimed_rows):
        table.notes.append(f"Dropped {table.locate(untimed_rows)}, where the time is missing.")
    steps = np.diff(t[rows])
    if (steps <= 0).all() and (steps < 0).any():
        table.notes.append("The rows run from the last sample to the first. Reversed them.")
        rows = rows[::-1]

    restarts = np.flatnonzero(np.diff(t[rows]) < 0) + 1
    rows_by_run = np.split(rows, restarts)
    for before, after in pairwise(rows_by_run):
        if t[after[0]] != t[rows[0]] or min(len(before), len(after)) < MIN_SAMPLES:
            raise table.column_error(
                f"Time runs backwards on {table.locate(after[0])} ({t[before[-1]]:.9g} s, then "
                f"{t[after[0]]:.9g} s). Sort the rows, put each run in its own file, or choose another "
                "column with time=."
            )
    if len(restarts):
        table.notes.append(
            f"Time starts again on {table.locate(rows[restarts])}. Read {len(rows_by_run)} runs."
        )
    return [
        _with_distinct_times(table, own, RunSamples(t[own], values[own]), times.from_timestamps, repeats)
        for own in rows_by_run
    ]


def _with_distinct_times(
    table: Table, rows: NDArray[np.intp], run: RunSamples, from_timestamps: bool, repeats: str | None
) -> RunSamples:
    """The run with one sample at each time, since a fit needs times that rise strictly.

    `repeats` is "first" or "mean" to merge the samples of one time, "spread" to give each its own, or None to
    choose here. `rows` are the samples' rows in the table, for messages.
    """
    repeated = np.flatnonzero(np.diff(run.t) == 0) + 1
    if not len(repeated):
        return run
    where = table.locate(rows[repeated])
    by_time = pd.DataFrame(run.values).groupby(run.t)
    if repeats is None:
        values_differ = (by_time.max() > by_time.min()).any(axis=None)
        if not values_differ or len(repeated) <= _MAX_SHARE_OF_SLIPS * len(run.t):
            repeats = "first"
        elif from_timestamps:
            repeats = "spread"
        else:
            raise table.column_error(
                f"Times repeat with different values, on {where}. Pass repeats='spread' if the clock is "
                "coarser than the sampling, repeats='mean' for replicates, or another time=."
            )
    if repeats == "spread":
        table.notes.append(f"Times repeat on {where}. Spread the samples evenly between the clock's ticks.")
        return RunSamples(_spread_between_ticks(table, run.t), run.values)
    merged = by_time.mean() if repeats == "mean" else by_time.first()
    action = "Averaged their values" if repeats == "mean" else "Kept the first value at each time"
    table.notes.append(f"Times repeat on {where}. {action}.")
    return RunSamples(merged.index.to_numpy(dtype=float), merged.to_numpy(dtype=float))


def _spread_between_ticks(table: Table, t: Array) -> Array:
    """Distinct times from a clock that is coarser than the sampling: 0, 0, 1, 1, 2 gives 0, 0.5, 1, 1.5, 2.

    The clock ticks where its reading changes, and the first sample after a tick is taken to be on time. If
    one steady step meets every tick to within a step, all samples get their times from that.
    """
    tick_indices = np.flatnonzero(np.diff(t) > 0) + 1
    if len(tick_indices) < 2:
        raise table.column_error("The clock hardly moves. Give the time between samples with step=.")
    step, offset = np.polyfit(tick_indices, t[tick_indices] - t[0], deg=1)
    steady = t[0] + offset + step * np.arange(len(t))
    if np.abs(steady[tick_indices] - t[tick_indices]).max() <= step:
        return np.asarray(steady)
    return _spread_within_readings(t, tick_indices)


def _spread_within_readings(t: Array, tick_indices: NDArray[np.intp]) -> Array:
    """Distinct times where sampling is not steady: the samples of each clock reading divide its duration."""
    first_indices = np.concatenate([[0], tick_indices])
    sample_counts = np.diff(first_indices, append=len(t))
    # A reading lasts until the next, but no longer than usual, so that a pause stays a pause.
    durations = np.minimum(np.diff(t[first_indices], append=np.inf), np.median(np.diff(t[tick_indices])))
    # The record holds only the end of its first reading and the start of its last. So those two are divided
    # into at least the usual number of slots, and the samples of the first take its last slots.
    slot_counts = sample_counts.astype(float)
    slot_counts[[0, -1]] = np.maximum(slot_counts[[0, -1]], np.median(sample_counts))
    slot_of_sample = (np.arange(len(t)) - np.repeat(first_indices, sample_counts)).astype(float)
    slot_of_sample[: tick_indices[0]] += slot_counts[0] - sample_counts[0]
    return np.asarray(t + slot_of_sample * np.repeat(durations / slot_counts, sample_counts))


def cropped_run(
    table: Table, run: RunSamples, start: float | None, stop: float | None, state_count: int
) -> RunSamples:
    """The samples from `start` to `stop`, in seconds from the run's first, without the rows that are empty.

    A row with only an input is kept, since the input acts on later states. A run that is left too short is
    refused.
    """
    t, values = run
    is_kept = np.ones(len(t), dtype=bool)
    if len(t) > 1 and (start is not None or stop is not None):
        elapsed = t - t[0]
        subtraction_error = 2 * np.spacing(np.abs(t).max())  # It matters for large times, such as Unix times.
        slack = _CROP_TOLERANCE_IN_STEPS * np.median(np.diff(t)) + subtraction_error
        is_kept = (elapsed >= (start or 0) - slack) & (elapsed <= (stop or np.inf) + slack)
        if is_kept.sum() < MIN_SAMPLES <= len(t):
            raise table.error(
                f"start= and stop= leave {is_kept.sum()} samples, and a run needs {MIN_SAMPLES}. They count "
                f"seconds from the first sample, and this record lasts {elapsed[-1]:.6g} s."
            )
        if not is_kept.all():
            table.notes.append(f"Cropped to {is_kept.sum():,} of {len(t):,} samples.")
    is_empty = is_kept & np.isnan(values).all(axis=1)
    if is_empty.any():
        table.notes.append(
            f"Dropped {is_empty.sum():,} of {is_kept.sum():,} rows, which have no value in the chosen "
            f"columns (the first at t = {t[is_empty][0]:.9g})."
        )
        is_kept &= ~is_empty
    measured_count = np.isfinite(values[is_kept, :state_count]).any(axis=1).sum()
    if measured_count < MIN_SAMPLES:
        raise table.column_error(
            f"There are {measured_count} samples with values, and a run needs {MIN_SAMPLES}."
        )
    if not np.isfinite(values[is_kept, state_count:]).any(axis=0).all():
        raise table.column_error("An input has no value in the rows that are kept. Choose other inputs=.")
    return RunSamples(t[is_kept], values[is_kept])
