"""What the words of a header say about a column."""

import re

from .table import folded, tidy, without_unit

SECONDS = {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_SPELLINGS = {
    "ps": r"ps|picoseconds?",
    "ns": r"ns|nsecs?|nanos|nanoseconds?",
    "us": r"[uμ]s|[uμ]secs?|micros|microseconds?",
    "ms": r"ms|msecs?|millis|millise[ck]\w*",
    "s": r"s|se[ckg]s?|seconds?|secondes|sekunden?|segundos?|secondi|秒|с|сек",
    "min": r"mins?|minutes?|minuten|minutos|minuti|分|мин",
    "h": r"h|hrs?|hours?|std|stunden?|heures?|horas?|ч",
    "d": r"d|days?|tage?|jours?|d[ií]as?",
}
_TIME = re.compile(
    r"\b(\w*time|time\w*|date|datum|fecha|elapsed|clock|epoch|\w*zeit|zeitstempel|temps|tiempo|tempo|tijd|tid"
    r"|czas|čas|aika|heure|hora|dauer|время)\b|時間|时间|時刻|시간"
)
_INDEX = re.compile(r"|#|i|k|n|nr|no|id|idx|index|row|line|samples?|point|count|sequence|step|unnamed 0")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–1%]|°.?|(?i:deg\w*|volts?|amp\w*|rad\w*|rpm|bar|psi|ppm|a\.?u\.?|units?|counts|met(er|re)s?)"
    r"|[kMmμunc]?(m|g|V|A|K|C|N|W|J|L|l|M|Pa|Hz|Ω|mol|Nm)|\S{1,4}/\S{1,4}"
)


def words(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|[0-9]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", label)))


def time_unit_named(text: str) -> str | None:
    text = folded(text).strip("()[]. ").removeprefix("in ")
    return next((unit for unit, spelling in _UNIT_SPELLINGS.items() if re.fullmatch(spelling, text)), None)


def stated_unit(label: str) -> str:
    """What stands in brackets or after a slash."""
    found = re.search(r"\((.*?)\)|\[(.*?)\]|/(.*)", tidy(label))
    return found[found.lastindex or 0].strip() if found else ""


def time_unit_of(label: str) -> str | None:
    """The unit of a time column: 'Time (ms)', 't / min', 'time_ms' or just 'hours'."""
    last = words(without_unit(label))[-1:]
    if len(tidy(label)) == 1:  # A lone h or d is a name.
        return None
    return time_unit_named(stated_unit(label)) or (time_unit_named(last[0]) if last else None)


def time_likeness(label: str) -> int:
    """3 for 'Time', 2 for 't' or 'seconds', 1 for 'T' or 'X (ms)', which could be something else, or 0."""
    parts, unit = words(without_unit(label)), stated_unit(label)
    if _TIME.search(" ".join(parts)):
        return 3
    if unit and not time_unit_named(unit) and is_unit(unit):
        return 0
    if parts[:1] == ["t"] and all(time_unit_named(p) or p in ("id", "in") or p.isdigit() for p in parts[1:]):
        return 2 if tidy(label)[0] == "t" or time_unit_of(label) else 1
    if len(parts) == 1 and time_unit_named(parts[0]):
        return 2 if len(parts[0]) > 1 else int(parts == ["s"])
    return int(time_unit_named(unit) is not None)


def is_index(label: str) -> bool:
    return _INDEX.fullmatch(" ".join(words(label))) is not None


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(tidy(text)) or time_unit_named(text))
