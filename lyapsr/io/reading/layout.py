"""Where the samples lie among a file's rows, and which row names them. Text and spreadsheets share this."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from .cells import VALUES, CellKind, Cells, kind_of
from .labels import RUN_NAME, fill_forward, is_unit, may_name_time, names_time, time_unit_named
from .settings import find_settings
from .table import Sampling, places, quoted

HEAD_ROWS = 2000  # The samples must begin within these. Instruments write up to some hundred rows above.
_SAMPLES_ON_END = 3  # Metadata can look like a sample, but not for this many rows on end.
_HEADER_REACH = 6  # How far above the samples their names are looked for, in rows that hold text.
_HEADER_DEPTH = 3  # Names can have short names and other descriptions below them, in this many rows in all.
# Votes for where the values stand. Metadata can have more rows than a short record has, but those mostly
# hold a single value or open with a word.
_SEVERAL_VALUES_WEIGHT, _NO_OPENING_WORD_WEIGHT = 8, 10
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|min|max|std|mittelwert)\W*", re.I)


@dataclass(frozen=True)
class Block:
    """The samples are the rows `first` to `stop`, and most of them have values in `value_columns`."""

    first: int
    stop: int
    value_columns: tuple[int, ...]


@dataclass(frozen=True)
class Margins:
    """What stands above, below and beside the samples."""

    labels: list[str]  # One per column, or none if there is no header.
    header_rows: list[int]
    settings: list[int]  # The columns that hold settings.
    sampling: Sampling | None
    notes: list[str]


def find_block(row: Callable[[int], Cells], count: int) -> Block | None:
    """The rows of samples, without what stands above and below them."""
    head = {i: [kind_of(cell) for cell in row(i)] for i in range(min(count, HEAD_ROWS))}
    head = {i: kinds for i, kinds in head.items() if any(kind is not CellKind.BLANK for kind in kinds)}
    if not (columns := _value_columns(list(head.values()))):
        return None

    def in_columns(kinds: list[CellKind]) -> list[CellKind]:
        return [kinds[i] if i < len(kinds) else CellKind.BLANK for i in columns]

    def is_sample(kinds: list[CellKind]) -> bool:
        own = in_columns(kinds)
        return own[0] is not CellKind.TEXT and sum(kind in VALUES for kind in own) >= max(
            1, own.count(CellKind.TEXT)
        )

    order = list(head)
    full = [k for k, i in enumerate(order) if all(kind in VALUES for kind in in_columns(head[i]))]
    k = next((k for k in full if all(is_sample(head[i]) for i in order[k : k + _SAMPLES_ON_END])), full[0])
    while k and is_sample(above := head[order[k - 1]]):
        # A lone date or count above the samples is a title.
        if sum(kind is not CellKind.BLANK for kind in above) == 1 and len(above) <= columns[-1]:
            break
        k -= 1
    first = order[k]
    if k == 0 and len(order) > 1 and _counts_columns(row(first), row(order[1])):
        first = order[1]
    stop = count
    while stop > first + 1:
        last = row(stop - 1)
        opening = next((cell.strip() for cell in last if cell.strip()), "")
        if is_sample([kind_of(cell) for cell in last]) and not _SUMMARY.fullmatch(opening):
            break
        stop -= 1
    return Block(first, stop, columns)


def read_margins(row: Callable[[int], Cells], count: int, block: Block, word: str) -> Margins:
    """`word` is what the notes call a row."""
    settings, sampling = find_settings(row, range(block.first, block.stop), block.value_columns)
    labels, header_rows = _header(
        lambda i: ["" if column in settings else cell for column, cell in enumerate(row(i))], block
    )
    notes = [f"Skipped the settings in {places('column', settings)}."] if settings else []
    for where, span in (("above", range(block.first)), ("below", range(block.stop, count))):
        if skipped := [i for i in span if "".join(row(i)).strip() and i not in header_rows]:
            # The nearest row is quoted if it holds numbers, as it could be a damaged sample.
            nearest = [cell.strip() for cell in row(skipped[-1] if where == "above" else skipped[0])]
            doubtful = any(kind_of(cell) is CellKind.NUMBER for cell in nearest)
            quote = f" (the nearest: {quoted(' '.join(nearest))})" if doubtful else ""
            notes.append(f"Skipped {places(word, [i + 1 for i in skipped])} {where} the samples{quote}.")
    if labels and any(kind_of(row(header_rows[0])[c]) in VALUES for c in block.value_columns):
        notes.append(f"Took {word} {header_rows[0] + 1} as the header, although it holds numbers.")
    return Margins(labels, header_rows, settings, sampling, notes)


def _header(row: Callable[[int], Cells], block: Block) -> tuple[list[str], list[int]]:
    """The names, joined with the units below and the runs above them, and the rows that they came from."""
    candidates = _header_candidates(row, block)
    if not candidates:
        return [], []
    worded = [i for i in candidates if not _are_units(row(i))] or candidates[-1:]
    timed = [
        i for i in worded[:_HEADER_DEPTH] if any(names_time(c) and not time_unit_named(c) for c in row(i))
    ]
    names = (timed or worded)[0]
    labels = [" ".join(cell.split()) for cell in row(names)]
    if units := [i for i in candidates if i > names][-1:]:
        for column, unit in enumerate(row(units[0])[: len(labels)]):
            if unit := unit.strip().strip("()[]").strip("-– "):
                labels[column] = f"{labels[column]} ({unit})".strip()
    above = next((i for i in reversed(range(names)) if "".join(row(i)).strip()), None)
    if above is not None and (with_runs := _with_run_names(labels, row(above))):
        return with_runs, [names, *units, above]
    return labels, [names, *units]


def _header_candidates(row: Callable[[int], Cells], block: Block) -> list[int]:
    """The rows of words that span the samples' columns, nearest first, or else a row of column numbers."""
    worded: list[int] = []
    numbered: list[int] = []
    above = [i for i in range(block.first - 1, -1, -1) if any(re.search(r"[^-=_+|:\s]", c) for c in row(i))]
    for i in above[:_HEADER_REACH]:
        cells = [row(i)[c].strip() if c < len(row(i)) else "" for c in block.value_columns]
        filled = sum(map(bool, cells))
        is_long = len(row(i)) > block.value_columns[-1]
        is_setting = re.search(r":\s*([,;]|$)", cells[0]) is not None  # As in 'Date:,12 March'.
        spans = is_long and not is_setting and (2 * filled > len(cells) or (filled and not cells[0]))
        # Channels can be named by numbers, which shows when a row of units stands below them.
        above_units = len(worded) == 1 and _are_units(row(worded[0])) and kind_of(cells[0]) is CellKind.TEXT
        is_text = not any(kind_of(cell) in VALUES and cell != "1" for cell in cells)
        if spans and (is_text or (above_units and all(map(str.isdigit, cells[1:])) and len(cells) > 2)):
            worded.append(i)
        elif worded:
            break
        elif spans:
            numbered.append(i)
        elif filled and is_long and _are_units(row(i)):
            worded.append(i)
    if numbered and numbered[0] == above[0] and (not worded or any(map(may_name_time, row(above[0])))):
        return numbered[:1]
    return worded


def _with_run_names(labels: list[str], above: Cells) -> list[str] | None:
    """Labels such as 'Run 2: Time', if the row above tells the repeats of a label apart."""
    cells = [cell.strip() for cell in above] + [""] * len(labels)
    runs = fill_forward(cells[: len(labels)])  # A merged cell has its text in its first column.
    joined = [f"{run}: {label}" if run and label else label for run, label in zip(runs, labels, strict=True)]
    counts = Counter(filter(None, labels))
    is_repeated = any(count > 1 and names_time(label) for label, count in counts.items())
    if not (is_repeated or any(map(RUN_NAME.fullmatch, runs))):
        return None
    tells_apart = len(set(filter(None, joined))) == counts.total()
    return joined if tells_apart and len(set(runs) - {""}) == max(counts.values(), default=0) > 1 else None


def _value_columns(rows: list[list[CellKind]]) -> tuple[int, ...]:
    """The columns in which most rows have their values."""
    votes: Counter[tuple[int, ...]] = Counter()
    for kinds in rows:
        if pattern := tuple(i for i, kind in enumerate(kinds) if kind in VALUES):
            weight = _SEVERAL_VALUES_WEIGHT if len(pattern) > 1 else 1
            votes[pattern] += weight * (
                1 if CellKind.TEXT in kinds[: pattern[0]] else _NO_OPENING_WORD_WEIGHT
            )
    return max(votes, key=lambda pattern: (votes[pattern], len(pattern)), default=())


def _counts_columns(cells: Cells, following: Cells) -> bool:
    """Whether a row is the header 0, 1, 2, … of an unnamed DataFrame, and not a sample at time 0."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if filled != [str(i) for i in range(len(filled))]:
        return False
    time_rises = re.match(r"\+?[0.,]*[1-9]", following[0].strip()) is not None
    return len(cells) > 1 and not (cells[0].strip() and time_rises)


def _are_units(cells: Cells) -> bool:
    return all(is_unit(cell) for cell in cells if cell.strip())
