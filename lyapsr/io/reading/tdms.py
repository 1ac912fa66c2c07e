"""Tables in LabVIEW's TDMS files. A group is like a sheet, and its channels are the columns."""

from pathlib import Path

import numpy as np
from nptdms import TdmsChannel, TdmsFile, TdmsGroup

from ...core.data import MIN_SAMPLES
from ...errors import InputError
from .labels import time_unit_named
from .table import Column, Options, Sampling, Table, caseless, chosen_sheets, quoted, without_unit


def read_tdms(path: Path, source: str, options: Options) -> list[Table]:
    """Groups with the same channels are runs."""
    with path.open("rb") as stream:
        file = TdmsFile.read(stream)
    names = chosen_sheets([group.name for group in file.groups()], options.sheet, source)
    groups = {name: channels for name in names if (channels := _channels(file[name], source, options))}
    if not groups:
        raise InputError(f"{source} holds no channel with {MIN_SAMPLES} or more samples.")
    if len({frozenset(channel.name for channel in channels) for channels in groups.values()}) > 1:
        raise InputError(
            f"{source} has samples in the groups {', '.join(map(quoted, groups))}. Choose one with sheet=."
        )
    notes = [f"Read the groups {', '.join(map(quoted, groups))} as runs."] if len(groups) > 1 else []
    if file.file_status.incomplete_final_segment:
        notes.append("The file breaks off. Read the samples up to there.")
    tables = []
    for name, channels in groups.items():
        rows = np.arange(max(map(len, channels)))
        columns = [_column(channel, len(rows)) for channel in channels]
        where = f"{source}, group {quoted(name)}" if len(groups) > 1 else source
        table = Table(where, columns, rows, "sample", [*notes], sampling=_sampling(channels[0]))
        if others := {channel.name for channel in file[name].channels()} - {c.name for c in channels}:
            table.notes.append(f"Left out the channels {', '.join(map(quoted, sorted(others)))}.")
        tables.append(table)
    return tables


def _channels(group: TdmsGroup, source: str, options: Options) -> list[TdmsChannel]:
    """The channels that were sampled at the same times as those asked for."""
    channels = [channel for channel in group.channels() if len(channel) >= MIN_SAMPLES]
    asked = {caseless(without_unit(name)) for name in options.wanted}
    named = [channel for channel in channels if caseless(without_unit(channel.name)) in asked] or channels
    if not all(_simultaneous(channel, named[0]) for channel in named):
        raise InputError(
            f"{source}: The channels {', '.join(quoted(channel.name) for channel in named)} were sampled at "
            "different times. Name channels that go together in columns=."
        )
    return [channel for channel in channels if _simultaneous(channel, named[0])]


def _simultaneous(first: TdmsChannel, second: TdmsChannel) -> bool:
    """A multiplexer starts its channels within one step. A plain list of values goes with any waveform."""
    sampling, other = _sampling(first), _sampling(second)
    if not (sampling and other):
        return sampling == other or len(first) == len(second)
    starts = [channel.properties.get("wf_start_time") for channel in (first, second)]
    lag = 0 if None in starts else abs(starts[0] - starts[1]) / np.timedelta64(1, "s")
    return sampling == other and lag < sampling.step


def _sampling(channel: TdmsChannel) -> Sampling | None:
    properties = channel.properties
    unit = time_unit_named(properties.get("wf_xunit_string") or "s")
    if not unit or not properties.get("wf_increment", 0) > 0:
        return None
    return Sampling(properties["wf_increment"], properties.get("wf_start_offset", 0.0), unit)


def _column(channel: TdmsChannel, length: int) -> Column:
    cells = channel[:]
    if cells.dtype.kind not in "iufM":  # Text, flags and complex numbers are no states.
        cells = cells.astype(str).astype(object)
    if len(cells) < length:
        gap = np.datetime64("NaT", "us") if cells.dtype.kind == "M" else np.nan
        cells = np.concatenate([cells, np.full(length - len(cells), gap)])
    unit = channel.properties.get("unit_string")
    return Column(f"{channel.name} ({unit})" if unit else channel.name, cells)
