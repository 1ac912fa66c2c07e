"""Arguments of `fit` as people type them, on the command line or in a panel. None of it is run as code.

Each function turns the text of one option into the value that `fit` takes. An argument named `what` is what
an error message calls that text.

Advice in the words of a front end, such as the command line or a panel.

Errors, warnings and notes are written once, for Python. They mention an argument as `order=` or, with a value
that can be pasted, as `order=2`. A name that is no English word, such as `stable_on`, may also stand alone. A
front end supplies a `Spelling`, which says how its users give each argument. Advice that some front end
cannot offer must stand in a sentence of its own, since that front end leaves the sentence out.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

from ..core.data import Data
from ..core.library import polynomial
from ..errors import InputError, LyapSRError

_EQUATION = re.compile(r"(?:(\w+)\s*['′’]|d\s*(\w+)\s*/\s*dt)\s*=(.*)", re.DOTALL)
_BOUND = re.compile(r"(\w+)\s*['′’]?\s*:([^=]+)=([^,]*),([^,]*)")
_SHOWN_CHARACTERS = 60


def split_entries(text: str) -> list[str]:
    """The parts between semicolons, line breaks, and commas that are not in brackets as in min(x, 10)."""
    found, depth = [""], 0
    for character in text:
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        if character in ";\n" or (character == "," and depth <= 0):
            found, depth = [*found, ""], 0
        else:
            found[-1] += character
    return [entry.strip() for entry in found if entry.strip()]


def parse_number(text: str, what: str) -> float:
    """One number. A comma in it can only be a decimal mark."""
    try:
        return float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        raise InputError(f"{what} must be written in figures, not as {_shown(text)}.") from None


def parse_numbers(text: str, what: str) -> list[float]:
    """Numbers between spaces, commas, semicolons or brackets. Commas that may be decimal are refused."""
    try:
        found = [float(word) for word in re.findall(r"[^\s,;()\[\]]+", text.replace("−", "-"))]
    except ValueError:
        raise InputError(f"{what} must be written in figures, not as {_shown(text)}.") from None
    if _may_have_decimal_commas(text):
        raise InputError(
            f"{what} is ambiguous as {_shown(text)}, since a comma may be a decimal mark or stand between "
            "two numbers. Write decimals with a point, and put spaces between the numbers."
        )
    return found


def _may_have_decimal_commas(text: str) -> bool:
    """True for "-3,5 3,5": commas stand between digits, although something else parts the numbers."""
    if "." in text:
        return False
    lists = [part.strip(" \t\n,;") for part in re.split(r"[()\[\]]", text)]
    return any(re.search(r"\d,\d", each) and re.search(r"[\s;]", each) for each in lists)


def paired_ends(ends: Sequence[float]) -> list[tuple[float, float]]:
    """The box of `stable_on`, with a `(low, high)` for each two numbers."""
    if len(ends) % 2:
        raise InputError(f"stable_on needs a low and a high end for each range, and has {len(ends)} numbers.")
    return list(zip(ends[::2], ends[1::2], strict=True))


def parse_delays(text: str) -> float | str | list[float | str]:
    """A dead time for all inputs, or one for each. Each is a time or "auto"."""
    words = re.findall(r"[^\s,;]+", text)
    found: list[float | str] = []
    for word in words:
        found += [word] if word == "auto" else parse_numbers(word, "The dead time")
    if not found:
        return "auto"
    return found[0] if len(found) == 1 else found


def parse_coefficient_bounds(texts: Sequence[str]) -> dict[str, dict[str, tuple[float | None, float | None]]]:
    """Each text is STATE:TERM=LOW,HIGH, in which an end may be left empty. Semicolons part several."""
    found: dict[str, dict[str, tuple[float | None, float | None]]] = {}
    for text in filter(str.strip, re.split(r"[;\n]", "\n".join(texts))):
        parts = _BOUND.fullmatch(text.strip())
        ends = [parse_numbers(end, "A bound") for end in parts.groups()[2:]] if parts else []
        if not parts or any(len(end) > 1 for end in ends):
            raise InputError(
                f"The bound {_shown(text)} must be written as STATE:TERM=LOW,HIGH. An end may be left empty, "
                "as in T:Q=0, for a coefficient that is not negative."
            )
        terms, term = found.setdefault(parts[1], {}), parts[2].strip()
        if term in terms:
            raise InputError(f"The term {_shown(term)} is bounded twice for {parts[1]}. Leave one out.")
        low, high = (end[0] if end else None for end in ends)
        terms[term] = low, high
    return found


def parse_system(
    equations: str, parameters: str, outputs: str, first_state: str, inputs: Sequence[str]
) -> dict[str, Any]:
    """The keywords of a `System`, or none where nothing was typed."""
    if not equations.strip():
        if (parameters + outputs + first_state).strip():
            raise InputError(
                "Parameters, outputs and a first state belong to known equations. Give those too."
            )
        return {}
    names, f = zip(*map(_equation, split_entries(equations) or [equations]), strict=True)
    optional = {
        "inputs": list(inputs),
        "parameters": _parameters(parameters),
        "outputs": split_entries(outputs),
        "start": parse_numbers(first_state, "The first state"),
    }
    return {"f": list(f), "names": list(names)} | {name: value for name, value in optional.items() if value}


def _equation(text: str) -> tuple[str, str]:
    """The name of the state, and the right-hand side."""
    if not (found := _EQUATION.fullmatch(text)):
        raise InputError(
            f'The equation {_shown(text)} must give one rate, as in "x\' = v" or "dv/dt = -k*x". '
            "Write a second derivative as two such equations, and decimals with a point."
        )
    return found[1] or found[2], found[3].strip()


def _parameters(text: str) -> dict[str, float | tuple[float, ...]]:
    """A guess, or a guess and two bounds, by name."""
    before, *parts = re.split(r"(\w+)\s*=", text)
    remedy = "Write each as k=0.5, or with bounds as k=0.5,0,10 for the guess, the low and the high end."
    if before.strip():
        raise InputError(f"The parameter {_shown(before)} has no guess. {remedy}")
    found: dict[str, float | tuple[float, ...]] = {}
    for name, typed in zip(parts[::2], parts[1::2], strict=True):
        if name in found:
            raise InputError(f"The parameter {name} is given twice. Leave one out.")
        if len(values := parse_numbers(typed, f"The parameter {name}")) not in (1, 3):
            raise InputError(f"The parameter {name} has {len(values)} numbers. {remedy}")
        found[name] = values[0] if len(values) == 1 else tuple(values)
    return found


def _shown(text: str) -> str:
    """The user's text in quotes, cut to a length that suits an error message."""
    return repr(text.strip()[:_SHOWN_CHARACTERS])


Spelling = Callable[[str, Any], str | None]
"""From an argument's name and value to the front end's words, or to None if it has no such control.

The value is None where the message gives none.
"""

_OF_READ = (
    "time columns start stop inputs runs step time_unit day_first repeats missing decimal delimiter encoding "
    "sheet"
)
_OF_FIT = (
    "names u input_names hold delay feedthrough integrating library coefficient_bounds lyapunov_library "
    "equilibrium order system stable_on find_release max_terms max_lyapunov_terms constrain solver time_limit"
)
_OF_SYSTEM = "outputs"
_FUNCTIONS = "summary region_of_attraction"
ARGUMENT_NAMES = tuple(f"{_OF_READ} {_OF_FIT} {_OF_SYSTEM} {_FUNCTIONS}".split())
"""All that a message may mention."""

_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_NUMBER = r"-?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?"
_FLAT_LIST = r"[(\[][^()\[\]\n]*[)\]]"
_LIST = rf"[(\[](?:[^()\[\]\n]|{_FLAT_LIST})*[)\]]"
_VALUE = rf"{_QUOTED}|{_NUMBER}|{_LIST}|True|False|polynomial\(\d+\)"
_MENTION = re.compile(
    rf"""(?<![\w/\\.-])(?:
        (?:{_QUOTED})(?!\w)  # the user's own text, such as a column's header
        | System\(\.\.\.,\ (?P<of_system>inputs|outputs)=\[\.\.\.\]\)
        | (?P<keyword>{"|".join(ARGUMENT_NAMES)})=(?P<value>{_VALUE})?
        | (?P<alone>{"|".join(name for name in ARGUMENT_NAMES if "_" in name)})(?![\w'/\\]|\.\w)
        | (?P<called>summary)\(\)
    )""",
    re.VERBOSE,
)
# This marks a sentence that is to be left out. It is one of Unicode's noncharacters, which no text holds.
_UNAVAILABLE = "\ufdd0"


def reworded(message: str, spelling: Spelling) -> str:
    """The message with each mention of an argument in the front end's words. Quoted text stays as it is."""

    def respell(mention: re.Match[str]) -> str:
        """The front end's words for one mention, or the mark that drops its sentence."""
        name = mention["keyword"] or mention["alone"] or mention["called"]
        if mention["of_system"]:
            name = "input_names" if mention["of_system"] == "inputs" else "outputs"
        if name is None:
            return mention[0]
        words = spelling(name, _value(mention["value"]))
        return _UNAVAILABLE if words is None else words

    lines = _MENTION.sub(respell, message).split("\n")
    return "\n".join(map(_without_unavailable, lines))


def naming_the_columns(refusal: LyapSRError, data: Data) -> LyapSRError:
    """The refusal of a fit, led by the columns if there are several. A wrong choice is its usual cause."""
    if len(data.labels) == 1:
        return refusal
    return type(refusal)(
        f"All of the columns {', '.join(map(repr, data.labels))} were taken as signals of one plant. Choose "
        f"those to model with columns=, and any that drive them with inputs=. {refusal}"
    )


def _value(text: str | None) -> Any:
    """What a Python literal spells. Nothing is run as code."""
    if text is None:
        return None
    if degree := re.fullmatch(r"polynomial\((\d+)\)", text):
        return polynomial(int(degree[1]))
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return None


def _without_unavailable(line: str) -> str:
    """The line without the sentences that advise an argument which the front end does not offer."""
    sentences = re.split(r"(?<=\.) ", line)
    return " ".join(sentence for sentence in sentences if _UNAVAILABLE not in sentence)
