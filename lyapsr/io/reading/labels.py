"""What a column's label says: its name, its unit, and whether the column is a time or an index.

A label is a column's header, such as 'Speed (m/s)' or 'Zeit / min'. Instruments and people write labels in
many ways and languages, and these functions let the reader tell the roles of columns without being told.
"""

import re
import unicodedata
from collections.abc import Iterable
from itertools import accumulate

SECONDS_PER_UNIT = {
    "ps": 1e-12,
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
_TIME_UNIT_SPELLINGS = {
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
_CALENDAR_UNIT_SPELLINGS = {
    "year": r"years?|yrs?|jahre?|ann[ée]es?|a[ñn]os?|ann[oi]|год|年",
    "month": r"months?|monate?|mois|mes(es)?",
    "week": r"weeks?|wochen?|semaines?|semanas?",
    "generation": r"generations?",
}

# Words for the time, in several languages. "tout" is Simulink's.
_TIME_WORDS = (
    r"time|timestamp|datetime|tout|date|datum|fecha|elapsed|clock|epoch|zeit|zeitstempel|temps|tiempo|tempo"
    r"|tijd|tid|czas|čas|aika|heure|hora|dauer|время"
)
_MENTIONS_TIME = re.compile(rf"\b({_TIME_WORDS}|\w*time|time\w*|\w*zeit)\b|時間|时间|時刻|시간")
# Beside one of those, these words still mean the time of a sample. "Rise" or "dead" would not.
_SAMPLE_TIME_WORD = re.compile(
    rf"{_TIME_WORDS}|t|stamp|in|rel|relative|abs|absolute|[0-9]+|時間|时间|時刻|시간"
)
_INDEX_NAME = re.compile(r"|#|i|k|n|nr|no|id|idx|index|row|line|samples?|point|count|sequence|step|unnamed 0")
# The name of one experiment among several, such as 'Run #2'. Vernier calls the newest 'Latest'.
RUN_NAME = re.compile(
    r"(?<![^\W_])(?:(?:run|trial|data ?set|experiment|replicate|versuch|lauf|durchgang|messung|essai|ensayo)"
    r"[ _#]*[0-9]+|latest(?=:|$))(?![^\W_])",
    re.I,
)

_ANY_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–1%]|°.?"  # Anything in brackets, the signs for no unit, and degrees.
    r"|(?i:deg\w*|volts?|amp\w*|rad\w*|rpm|bar|psi|ppm|a\.?u\.?|units?|counts|met(er|re)s?)"
    r"|(?i:sequence|counter)"  # Rigol's unit for the number of a sample.
    r"|[kMmμunc]?(m|g|V|A|K|C|N|W|J|L|l|M|Pa|Hz|Ω|mol|Nm)"
    r"|\S{1,4}/\S{1,4}"  # A quotient, such as rad/s.
)
# The units that runs are converted between, by their symbols.
_BASE_UNIT_SPELLINGS = {
    "V": r"V|(?i:volts?)",
    "A": r"A|(?i:amps?|amp[eè]res?)",
    "Ω": r"Ω|(?i:ohms?)",
    "W": r"W|(?i:watts?)",
    "J": r"J|(?i:joules?)",
    "N": r"N|(?i:newtons?)",
    "Nm": r"N[ ·*.-]?m",
    "m": r"m|(?i:met(er|re)s?)",
    "g": r"g|(?i:grams?)",
    "s": r"s|(?i:secs?|seconds?)",
    "L": r"(?i:l|lit(er|re)s?)",
    "Pa": r"Pa|(?i:pascals?)",
    "bar": r"(?i:bar)",
    "Hz": r"(?i:hz|hertz)",
    "mol": r"mol",
    "M": r"M",
    "K": r"K|(?i:kelvin)",
    "°C": r"(?i:(°|o|deg(rees?)?)? ?c(elsius)?)",
    "°F": r"(?i:(°|o|deg(rees?)?)? ?f(ahrenheit)?)",
    "°": r"°|(?i:deg(rees?)?)",
    "rad": r"(?i:rad(ians?)?)",
    "%": r"%|(?i:percent|pct)",
}
_PREFIX_EXPONENTS = {
    **{"": 0, "p": -12, "n": -9, "μ": -6, "u": -6, "m": -3, "c": -2, "h": 2, "k": 3, "M": 6, "G": 9},
    **{"micro": -6, "milli": -3, "centi": -2, "kilo": 3},
}


def normalized(text: str) -> str:
    """The text in a form in which a name that the user types equals the label that looks the same.

    Runs of spaces become one, and Unicode's variants are unified: the micro sign becomes μ, and ² becomes 2.
    """
    return " ".join(unicodedata.normalize("NFKC", text).split())


def caseless(text: str) -> str:
    """The form in which names are compared where neither capitals nor spacing should matter."""
    return normalized(text).casefold()


def words_of(label: str) -> list[str]:
    """The words and numbers of a label, in lower case: 'StepTime_2' gives 'step', 'time' and '2'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", label)
    return re.findall(r"[^\W\d_]+|[0-9]+", caseless(spaced))


def fill_forward(names: Iterable[str]) -> tuple[str, ...]:
    """Replace each empty name by the one before it, as a merged cell of a spreadsheet spans its columns."""
    return tuple(accumulate(names, lambda before, name: name or before))


# Units


def labelled(name: str, unit: str) -> str:
    """A label such as 'Speed (rpm)', for a channel whose file stores its name and its unit apart."""
    if not unit or stated_unit(name) == normalized(unit):
        return name
    return f"{name} ({unit})"


def without_unit(label: str) -> str:
    """The quantity's name in a label: 'Speed' for 'Speed (m/s)', 'Speed [rpm]' and 'Speed / rpm'.

    Users choose a column by this name, and its words tell a time. All brackets go, even those with a remark.
    """
    return re.sub(r"\(.*?\)|\[.*?\]|/.*", " ", normalized(label)).strip()


def without_last_bracket(label: str) -> str:
    """The name in a label that `labelled` made. It may hold a slash or brackets, as 'Dev1/ai0' does."""
    return re.sub(r"\s*\([^()]*\)$", "", label)


def stated_unit(label: str) -> str:
    """What stands in a label's brackets or after its slash, or an empty string. It may only be a remark.

    Of several such parts, a known unit is preferred, so 'X(CH1) (s)' gives 's'.
    """
    matches = re.findall(r"\((.*?)\)|\[(.*?)\]|/([^(\[]+)", normalized(label))
    parts = ["".join(groups).strip() for groups in matches]
    return next(filter(is_unit, parts), parts[0] if parts else "")


def is_unit(text: str) -> bool:
    """Whether the text reads as a unit. This tells a row of units from names, and '(V)' from a remark."""
    return bool(_ANY_UNIT.fullmatch(normalized(text)) or time_unit_named(text))


def conversion_exponent(unit: str, target: str) -> int | None:
    """The power of ten that takes values from `unit` to `target`: -3 from 'mV' to 'V', 0 from 'Volt' to 'V'.

    It is None if the units differ by more than their spelling or an SI prefix.
    """
    exponent, base = _split_prefix(unit)
    target_exponent, target_base = _split_prefix(target)
    if caseless(unit) == caseless(target):
        # 'RPM' is 'rpm'. But 'MV' beside 'mV' may be megavolts, or a header in capitals.
        is_doubtful = base == target_base and exponent != target_exponent
        return None if is_doubtful else 0
    return exponent - target_exponent if base == target_base else None


def _split_prefix(unit: str) -> tuple[int, str]:
    """A unit as the exponent of its SI prefix and its base in one spelling: 'mm/sec' gives -3, 'm/s'."""
    numerator, slash, denominator = normalized(unit).removeprefix("in ").replace("^", "").partition("/")
    divisor = slash + (time_unit_named(denominator) or denominator)
    for prefix, exponent in _PREFIX_EXPONENTS.items():
        for symbol, spelling in _BASE_UNIT_SPELLINGS.items():
            if re.fullmatch(f"{prefix}(?:{spelling})", numerator):
                return exponent, symbol + divisor
    return 0, numerator + divisor


# Times


def time_unit_named(text: str) -> str | None:
    """The key of `SECONDS_PER_UNIT` that the text spells, such as 'ms' for '[msec]'."""
    text = caseless(text).strip("()[]. ").removeprefix("in ")
    for unit, spelling in _TIME_UNIT_SPELLINGS.items():
        if re.fullmatch(spelling, text):
            return unit
    return None


def time_unit_of(label: str) -> str | None:
    """The unit in the label of a time column: 'Time (ms)', 't / min', 'time_ms' or just 'hours'."""
    if len(normalized(label)) == 1:  # A lone h or d is a name.
        return None
    last_word = "".join(words_of(without_unit(label))[-1:])
    if last_word == "tag":  # A time tag is English, and no German day.
        last_word = ""
    return time_unit_named(stated_unit(label)) or time_unit_named(last_word)


def calendar_unit_of(label: str) -> str | None:
    """The calendar unit, such as 'month', in a label such as 'Year', 'Age (months)' or 'time_weeks'."""
    for text in (caseless(stated_unit(label)), *words_of(without_unit(label))[-1:]):
        for unit, spelling in _CALENDAR_UNIT_SPELLINGS.items():
            if re.fullmatch(spelling, text):
                return unit
    return None


def names_time(label: str) -> bool:
    """Whether a label names some kind of time, as 'Time', 'Step time', 't', 'T (ms)' and 'seconds' do."""
    words = words_of(without_unit(label))
    if _MENTIONS_TIME.search(" ".join(words)):
        return True
    if _has_other_unit(label):
        return False
    if _is_letter_t(words):
        # A capital T is a temperature, unless it has a unit of time.
        return normalized(label)[0] == "t" or time_unit_of(label) is not None
    return len(words) == 1 and len(words[0]) > 1 and time_unit_named(words[0]) is not None


def names_sample_time(label: str) -> bool:
    """Whether a label can only mean the time of each sample. 'Elapsed time' does; 'Rise time' does not."""
    words = words_of(without_unit(label))
    return names_time(label) and all(_SAMPLE_TIME_WORD.fullmatch(w) or time_unit_named(w) for w in words)


def may_name_time(label: str) -> bool:
    """Like `names_time`, but also true for 'T', 's' and 'X (ms)', which could be other quantities."""
    if names_time(label):
        return True
    words = words_of(without_unit(label))
    has_hint = _is_letter_t(words) or words == ["s"] or time_unit_named(stated_unit(label)) is not None
    return has_hint and not _has_other_unit(label)


def names_index(label: str) -> bool:
    """Whether a label is empty, or is a usual name for the number of a row, such as 'Sample' or 'No'."""
    return _INDEX_NAME.fullmatch(" ".join(words_of(label))) is not None


def _is_letter_t(words: list[str]) -> bool:
    """Whether the words are those of a label such as 't', 't_ms', 't2' or 't in s'."""
    if words[:1] != ["t"]:
        return False
    return all(time_unit_named(word) or word in ("id", "in") or word.isdigit() for word in words[1:])


def _has_other_unit(label: str) -> bool:
    """Whether the label states a unit that is no unit of time, so that 't (°C)' is not taken for a time."""
    unit = stated_unit(label)
    return bool(unit) and is_unit(unit) and not time_unit_named(unit)
