"""Where the samples lie among a file's rows, and which row names them. Text and spreadsheets share this."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .cells import VALUES, Kind, kind_of
from .headings import is_unit, time_likeness, time_unit_named
from .table import places, shown

HEAD_ROWS = 2000
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|min|max|std|mittelwert)\W*", re.I)

Row = Sequence[str]


@dataclass(frozen=True)
class Block:
    """The samples are the rows `first` to `stop`, and most of them have values in the columns `core`."""

    first: int
    stop: int
    core: tuple[int, ...]


@dataclass(frozen=True)
class Header:
    """One label per column, and the rows that they came from."""

    labels: list[str]
    rows: tuple[int, ...]


def find_block(row: Callable[[int], Row], count: int) -> Block | None:
    """The rows of samples, without what stands above and below them."""
    head = {i: [kind_of(cell) for cell in row(i)] for i in range(min(count, HEAD_ROWS))}
    head = {i: kinds for i, kinds in head.items() if any(kind is not Kind.BLANK for kind in kinds)}
    if not (core := _core(list(head.values()))):
        return None

    def in_core(kinds: list[Kind]) -> list[Kind]:
        return [kinds[i] if i < len(kinds) else Kind.BLANK for i in core]

    def is_sample(kinds: list[Kind]) -> bool:
        own = in_core(kinds)
        return own[0] is not Kind.TEXT and sum(kind in VALUES for kind in own) >= max(1, own.count(Kind.TEXT))

    order = list(head)
    full = [k for k, i in enumerate(order) if all(kind in VALUES for kind in in_core(head[i]))]
    # Metadata can look like a sample, but not for three rows on end.
    k = next((k for k in full if all(is_sample(head[i]) for i in order[k : k + 3])), full[0])
    while k and is_sample(above := head[order[k - 1]]):
        # A lone date or count above the samples is a title.
        if sum(kind is not Kind.BLANK for kind in above) == 1 and len(above) <= core[-1]:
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
    return Block(first, stop, core)


def find_header(row: Callable[[int], Row], block: Block) -> Header | None:
    """The row of names above the samples, joined with a row of units where there is one."""
    named: list[int] = []
    numbered: list[int] = []
    above = [i for i in range(block.first - 1, -1, -1) if any(re.search(r"[^-=_+|:\s]", c) for c in row(i))]
    for i in above[:6]:
        cells = [row(i)[c].strip() if c < len(row(i)) else "" for c in block.core]
        filled = sum(map(bool, cells))
        wide = len(row(i)) > block.core[-1] and (2 * filled > len(cells) or (filled and not cells[0]))
        wide = wide and not cells[0].endswith(":")
        # Channels can be named by numbers, which shows when a row of units stands below them.
        above_units = len(named) == 1 and _are_units(row(named[0])) and kind_of(cells[0]) is Kind.TEXT
        is_text = not any(kind_of(cell) in VALUES and cell != "1" for cell in cells)
        if wide and (is_text or (above_units and all(map(str.isdigit, cells[1:])) and len(cells) > 2)):
            named.append(i)
        elif named:
            break
        elif wide:
            numbered.append(i)
        elif filled and _are_units(row(i)) and len(row(i)) > block.core[-1]:
            named.append(i)
    if numbered and numbered[0] == above[0] and (not named or any(map(time_likeness, row(above[0])))):
        named = numbered[:1]
    if not named:
        return None
    plain = [i for i in named if not _are_units(row(i))] or named[-1:]
    timed = [i for i in plain[:3] if any(time_likeness(c) > 1 and not time_unit_named(c) for c in row(i))]
    names = (timed or plain)[0]
    labels = [" ".join(cell.split()) for cell in row(names)]
    below = [i for i in named if i > names][-1:]
    for column, unit in enumerate(row(below[0])[: len(labels)] if below else ()):
        if unit := unit.strip().strip("()[]").strip("-– "):
            labels[column] = f"{labels[column]} ({unit})".strip()
    return Header(labels, (names, *below))


def margin_notes(
    row: Callable[[int], Row], count: int, block: Block, header: Header | None, word: str
) -> list[str]:
    """What was left out above and below the samples."""
    notes = []
    for where, span in (("above", range(block.first)), ("below", range(block.stop, count))):
        skipped = [i for i in span if "".join(row(i)).strip() and not (header and i in header.rows)]
        if skipped:
            # The nearest row is quoted if it holds numbers, as it could be a damaged sample.
            nearest = [cell.strip() for cell in row(skipped[-1] if where == "above" else skipped[0])]
            doubtful = any(kind_of(cell) is Kind.NUMBER for cell in nearest)
            quoted = f" (the nearest: {shown(' '.join(nearest))})" * doubtful
            notes.append(f"Skipped {places(word, [i + 1 for i in skipped])} {where} the samples{quoted}.")
    if header and any(kind_of(row(header.rows[0])[c]) in VALUES for c in block.core):
        notes.append(f"Took {word} {header.rows[0] + 1} as the header, although it holds numbers.")
    return notes


def _core(rows: list[list[Kind]]) -> tuple[int, ...]:
    """The usual places of values. Rows that open with a word count for less, as metadata do that."""
    votes: Counter[tuple[int, ...]] = Counter()
    for kinds in rows:
        if pattern := tuple(i for i, kind in enumerate(kinds) if kind in VALUES):
            votes[pattern] += min(len(pattern), 2) ** 3 * (1 if Kind.TEXT in kinds[: pattern[0]] else 10)
    return max(votes, key=lambda pattern: (votes[pattern], len(pattern)), default=())


def _counts_columns(cells: Row, following: Row) -> bool:
    """Whether a row is the header 0, 1, 2, … of an unnamed DataFrame, and not a sample at time 0."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if filled != [str(i) for i in range(len(filled))]:
        return False
    time_rises = re.match(r"\+?[0.,]*[1-9]", following[0].strip()) is not None
    return len(cells) > 1 and not (cells[0].strip() and time_rises)


def _are_units(cells: Row) -> bool:
    return all(is_unit(cell) for cell in cells if cell.strip())
