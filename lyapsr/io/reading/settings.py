"""An instrument's settings in a file: the columns that they take up, and the sampling that they state."""

import re
from collections.abc import Callable, Iterable
from itertools import pairwise

from .cells import CellKind, Cells, cell_text, kind_of
from .labels import time_unit_named
from .table import Sampling

# Oscilloscopes list a few dozen settings. Anything longer is taken for samples.
_MAX_SETTINGS = 100
_NAMES = {
    "step": r"dt|ts|delta.?[tx]|time.?step|[tx].?inc|(?:[tx].?)?increment|t.?interval"
    r"|sampl(?:e|ing).?(?:interval|period)",
    "rate": r"fs|sampl(?:e|ing).?(?:rate|freq(?:uency)?)",
    "origin": r"t0|(?:t.?)?start|x.?org|x.?origin",
}
# A file with one column is not split, so commas and semicolons can end a cell too.
# A name at the start of a cell, then its value, as in 'tInc = 1e-6', 'dt (ms)<tab>5' or 'fs: 2<tab>kHz'.
# In '1,000' the comma could mean two things, so that is no value, even if it was split into two cells.
_SETTING = re.compile(
    rf"(?:^|[\t,;]) *(?:{'|'.join(f'(?P<{key}>{names})' for key, names in _NAMES.items())})"
    r" *(?:[(\[](?P<unit>[^\t)\]]*)[)\]])?[\s:=,;]+"
    r"(?![1-9][0-9]{0,2},[0-9]{3}\b|[0-9]+\t[0-9])(?P<value>[-+]?[0-9]*[.,]?[0-9]+(?:e[-+]?[0-9]+)?)"
    r"(?:[ \t,;]?(?P<suffix>[^\W\d][^\t=:,;]*))?(?=\t|$|[,;](?![0-9]))",
    re.I,
)
_RATE_UNIT = re.compile(r"(?:([kKMG]?)(?i:hz|sa?/s|sps))?")
_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def stated_sampling(lines: Iterable[str]) -> Sampling | None:
    """The step or rate among settings, whose cells are joined by tabs. One in an unknown unit is ignored."""
    found: dict[str, tuple[float, str]] = {}
    for setting in (match for line in lines for match in _SETTING.finditer(line)):
        key = next(key for key in _NAMES if setting[key])
        value = float(setting["value"].replace(",", "."))
        unit = (setting["unit"] or setting["suffix"] or "").strip()
        if key == "rate":
            if value > 0 and (hertz := _RATE_UNIT.fullmatch(unit)):
                found.setdefault(key, (1 / (value * _PREFIXES.get(hertz[1], 1)), "s"))
        elif (value > 0 or key == "origin") and (known := time_unit_named(unit or "s")):
            found.setdefault(key, (value, known))
    # A scope may save fewer samples than it took, so its step counts before its rate.
    if not (stated := found.get("step") or found.get("rate")):
        return None
    step, unit = stated
    origin, origin_unit = found.get("origin", (0.0, unit))
    return Sampling(step, origin if origin_unit == unit else 0.0, unit)


def find_settings(
    row: Callable[[int], Cells], samples: range, value_columns: tuple[int, ...]
) -> tuple[list[int], Sampling | None]:
    """The columns that hold settings and no samples, and the sampling stated there or above the samples."""
    top = range(max(samples.start - _MAX_SETTINGS, 0), min(samples.start + _MAX_SETTINGS, samples.stop - 1))
    below = range(samples.stop - 1, top.stop - 1, -(len(samples) // _MAX_SETTINGS + 1))

    def cell(i: int, column: int) -> str:
        return cell_text(row(i)[column]) if 0 <= column < len(row(i)) else ""

    def filled(column: int) -> set[int]:
        return {i for i in (*range(samples.start, top.stop), *below) if cell(i, column)}

    columns: list[int] = []
    above = [i for i in range(top.start, samples.start) if "".join(row(i)).strip()]
    header = [*above[-2:], samples.start]  # Names, units, and the first sample.
    lines = ["\t".join(map(cell_text, row(i))) for i in above]
    for c in sorted(set(range(max(len(row(i)) for i in header))) - set(value_columns)):
        rows = filled(c)
        if c in columns or rows.intersection(below):
            continue
        # Rigol: the header of an otherwise empty column is a setting, or the name of one above its value.
        pairs = [text for i, k in pairwise(header) for text in (cell(i, c), f"{cell(i, c)}\t{cell(k, c)}")]
        if rows <= {samples.start} and (pairs := list(filter(_SETTING.fullmatch, pairs))):
            columns.append(c)
            lines += pairs
        # Tektronix, Siglent: a list of names, values and perhaps units stands beside the first samples.
        names = {cell(i, c) for i in rows if kind_of(cell(i, c)) is CellKind.TEXT}
        if len(names) == len(rows) and not filled(c - 1) and set() < filled(c + 1) <= rows:
            own = [c, c + 1, c + 2] if filled(c + 2) <= rows else [c, c + 1]
            columns += own
            lines += ["\t".join(cell(i, k) for k in own) for i in top]
    return columns, stated_sampling(lines)
