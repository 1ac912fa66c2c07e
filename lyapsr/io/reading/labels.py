"""What the words of a column's label say about it."""

import re
from collections.abc import Iterable
from itertools import accumulate

from .table import caseless, normalized, without_unit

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
# These have no fixed length in seconds, or are not thought of in seconds, so times stay as written.
_CALENDAR_SPELLINGS = {
    "year": r"years?|yrs?|jahre?|ann[ée]es?|a[ñn]os?|ann[oi]|год|年",
    "month": r"months?|monate?|mois|mes(es)?",
    "week": r"weeks?|wochen?|semaines?|semanas?",
    "generation": r"generations?",
}
RUN_NAME = re.compile(
    r"(?<![^\W_])(?:(?:run|trial|data ?set|experiment|replicate|versuch|lauf|durchgang|messung|essai|ensayo)"
    r"[ _#]*[0-9]+|latest(?=:|$))(?![^\W_])",
    re.I,
)
_TIME = re.compile(
    r"\b(\w*time|time\w*|date|datum|fecha|elapsed|clock|epoch|\w*zeit|zeitstempel|temps|tiempo|tempo|tijd|tid"
    r"|czas|čas|aika|heure|hora|dauer|время)\b|時間|时间|時刻|시간"
)
_INDEX = re.compile(r"|#|i|k|n|nr|no|id|idx|index|row|line|samples?|point|count|sequence|step|unnamed 0")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–1%]|°.?|(?i:deg\w*|volts?|amp\w*|rad\w*|rpm|bar|psi|ppm|a\.?u\.?|units?|counts|met(er|re)s?)"
    r"|(?i:sequence|counter)"  # Rigol's unit for the number of a sample.
    r"|[kMmμunc]?(m|g|V|A|K|C|N|W|J|L|l|M|Pa|Hz|Ω|mol|Nm)|\S{1,4}/\S{1,4}"
)


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|[0-9]+", caseless(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", label)))


def time_unit_named(text: str) -> str | None:
    text = caseless(text).strip("()[]. ").removeprefix("in ")
    return next((unit for unit, spelling in _UNIT_SPELLINGS.items() if re.fullmatch(spelling, text)), None)


def stated_unit(label: str) -> str:
    """What stands in brackets or after a slash. In 'X(CH1) (s)', it is the part that is known as a unit."""
    parts = ["".join(found).strip() for found in re.findall(r"\((.*?)\)|\[(.*?)\]|/(.*)", normalized(label))]
    return next(filter(is_unit, parts), parts[0] if parts else "")


def time_unit_of(label: str) -> str | None:
    """The unit of a time column: 'Time (ms)', 't / min', 'time_ms' or just 'hours'."""
    last = _words(without_unit(label))[-1:]
    if len(normalized(label)) == 1:  # A lone h or d is a name.
        return None
    return time_unit_named(stated_unit(label)) or (time_unit_named(last[0]) if last else None)


def calendar_unit_of(label: str) -> str | None:
    """The unit of 'Year', 'Age (months)' or 'time_weeks'."""
    for text in (caseless(stated_unit(label)), *_words(without_unit(label))[-1:]):
        for unit, spelling in _CALENDAR_SPELLINGS.items():
            if re.fullmatch(spelling, text):
                return unit
    return None


def names_time(label: str) -> bool:
    """Whether a label can only mean the time, as 'Time', 't', 'T (ms)' and 'seconds' do."""
    words = _words(without_unit(label))
    if _TIME.search(" ".join(words)):
        return True
    if _has_other_unit(label):
        return False
    if _is_t(words):
        return normalized(label)[0] == "t" or time_unit_of(label) is not None
    return len(words) == 1 and len(words[0]) > 1 and time_unit_named(words[0]) is not None


def may_name_time(label: str) -> bool:
    """Also true for 'T', 's' and 'X (ms)', which could be a temperature, a distance and a delay."""
    words = _words(without_unit(label))
    hinted = _is_t(words) or words == ["s"] or time_unit_named(stated_unit(label)) is not None
    return names_time(label) or (hinted and not _has_other_unit(label))


def _is_t(words: list[str]) -> bool:
    """As in 't', 't_ms', 't2' and 't in s'."""
    return words[:1] == ["t"] and all(
        time_unit_named(w) or w in ("id", "in") or w.isdigit() for w in words[1:]
    )


def _has_other_unit(label: str) -> bool:
    unit = stated_unit(label)
    return bool(unit) and is_unit(unit) and not time_unit_named(unit)


def fill_forward(names: Iterable[str]) -> tuple[str, ...]:
    """Each empty name takes the one before it."""
    return tuple(accumulate(names, lambda before, name: name or before))


def is_index(label: str) -> bool:
    return _INDEX.fullmatch(" ".join(_words(label))) is not None


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(normalized(text)) or time_unit_named(text))
