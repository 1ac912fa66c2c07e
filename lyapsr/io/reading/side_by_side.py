"""Runs that stand side by side in one table, as PASCO and Vernier software export them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from ...core.data import MIN_SAMPLES
from ...errors import InputError
from .labels import RUN_NAME, fill_forward, names_time
from .table import Column, Key, Options, Table, caseless

# 'Hot: Time (s)' and 'Time (s) Hot' belong to a run that the user named.
_FREE_RUN_NAME = re.compile(r"^[^:(\[]+(?=:)|(?<=[)\]] )[^(\[]+$")
# Channels were recorded together, so they are states of one run.
_CHANNEL = re.compile(r"(ch|channel|kanal|sensor|probe|input|ai|c)[ _#]*([0-9]+|[a-z])", re.I)


def split_side_by_side(
    table: Table, keys: Sequence[Key] | None, inputs: Sequence[Key], options: Options
) -> list[tuple[Table, Options]]:
    """A table per run, with the options to read it. Columns keep the positions that they have in the file."""
    labels, runs = _find_runs(table)
    if not runs:
        return [(table, options)]
    # An input that all runs share singles out none of them.
    own_inputs = [i for i in _positions(table, inputs) if not all(i in run for run in runs)]
    if chosen := _positions(table, keys or ()) + own_inputs:
        # Particular columns were asked for. They take their own run's time, unless that is given too.
        owners = [run for run in runs if set(chosen) <= set(run)]
        if len(owners) == 1 and options.time is None:
            table = _select(table, owners[0], [column.label for column in table.columns])
        return [(table, options)]
    if options.time is not None and (time := _positions(table, [options.time])):
        options = replace(options, time=labels[time[0]])
    tables = [_select(table, run, labels) for run in runs]
    kept = [run for run in tables if len(run.rows) >= MIN_SAMPLES] or tables
    note = f"Read {len(kept)} runs side by side. If they are one run, give its columns by position."
    if len(kept) < len(tables):
        note += f" Left out {len(tables) - len(kept)} with fewer than {MIN_SAMPLES} samples."
    return [
        (replace(run, source=f"{table.source}, run {k}", notes=[*table.notes, note]), options)
        for k, run in enumerate(kept)
    ]


def _find_runs(table: Table) -> tuple[list[str], list[list[int]]]:
    """The labels without the names of runs, and each run's columns. Those of no run belong to all."""
    labels = [column.label for column in table.columns]
    if any(column.variable for column in table.columns):
        return labels, []
    names, bare = zip(*map(_split_label, labels), strict=True)
    if len(set(names) - {""}) > 1:
        labels = list(bare)
    else:
        # A run begins wherever the first repeated label comes again. pandas writes the repeat as 'Time.1'.
        labels = [stem if (stem := re.sub(r"\.[0-9]+$", "", label)) in labels else label for label in labels]
        first = next((label for label, count in Counter(labels).items() if label and count > 1), None)
        names = tuple(str(count or "") for count in accumulate(int(label == first) for label in labels))
    distinct = [name for name in dict.fromkeys(names) if name]
    timed = {name for name, label in zip(names, labels, strict=True) if names_time(label)}
    if timed >= set(distinct):
        names = fill_forward(names)
    elif not all(map(RUN_NAME.fullmatch, distinct)):
        return labels, []
    states = {
        (name, caseless(label))
        for name, label, column in zip(names, labels, table.columns, strict=True)
        if name and column.label and not names_time(label)
    }
    if len({label for _, label in states}) == len(states) or any(map(_CHANNEL.fullmatch, distinct)):
        return labels, []  # No state is measured twice.
    return labels, [[i for i, name in enumerate(names) if name in (run, "")] for run in distinct]


def _split_label(label: str) -> tuple[str, str]:
    """'Run 2: Time (s)' as 'run 2' and 'Time (s)'."""
    name = RUN_NAME.search(label) or _FREE_RUN_NAME.search(label)
    if not name:
        return "", label
    rest = re.sub(r"\(\s*\)|\[\s*\]", "", label[: name.start()] + label[name.end() :])
    return caseless(name[0]), " ".join(rest.strip(" :_-,").split())


def _positions(table: Table, keys: Sequence[Key]) -> list[int]:
    """Empty if a key, such as a name that every run has, singles out no column."""
    try:
        return [position for key in keys for position in table.find(key)]
    except InputError:
        return []


def _select(table: Table, positions: list[int], labels: list[str]) -> Table:
    """These columns, up to the last row in which a state has a cell. The other columns are blanked."""
    measured = [table.columns[i].filled for i in positions if not names_time(labels[i])]
    rows = np.any([table.columns[i].filled for i in positions], axis=0)
    if measured:
        rows[np.flatnonzero(np.any(measured, axis=0)).max(initial=-1) + 1 :] = False
    columns = [Column.blank(int(rows.sum()))] * len(labels)
    for i in positions:
        columns[i] = Column(labels[i], table.columns[i].cells[rows])
    return replace(table, columns=columns, rows=table.rows[rows])
