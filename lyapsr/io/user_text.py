"""Python's arguments in the words of a front end, which is the command line or a panel.

What users type there is text. The `parse_` functions turn the text of one option into the value that `fit`
takes, and never run it as code. An argument named `what` is what an error message calls that text.

`reworded` translates in the other direction. Errors, warnings and notes are written once, for Python. They
mention an argument as `order=` or, with a value that can be pasted, as `order=2`. A name that is no English
word, such as `stable_on`, may also stand alone. A front end supplies a `Spelling`, which says how its users
give each argument. Advice that some front end cannot offer must stand in a sentence of its own, since that
front end leaves the sentence out.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

from ..core.data import Data
from ..core.library import polynomial
from ..core.tolerances import MAX_QUOTED_CHARACTERS
from ..errors import InputError, LyapSRError

# From typed text to arguments

_EQUATION = re.compile(r"(?:(\w+)\s*['′’]|d\s*(\w+)\s*/\s*dt)\s*=(.*)", re.DOTALL)
_COEFFICIENT_BOUND = re.compile(r"(\w+)\s*['′’]?\s*:([^=]+)=([^,]*),([^,]*)")


def split_entries(text: str) -> list[str]:
    """Split a typed list at semicolons, line breaks, and commas that are not in brackets as in min(x, 10)."""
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
        raise InputError(f"{what} must be written in figures, not as {_in_quotes(text)}.") from None


def parse_numbers(text: str, what: str) -> list[float]:
    """Numbers between spaces, commas, semicolons or brackets. Commas that may be decimal are refused."""
    try:
        found = [float(word) for word in re.findall(r"[^\s,;()\[\]]+", text.replace("−", "-"))]
    except ValueError:
        raise InputError(f"{what} must be written in figures, not as {_in_quotes(text)}.") from None
    if _may_have_decimal_commas(text):
        raise InputError(
            f"{what} is ambiguous as {_in_quotes(text)}, since a comma may be a decimal mark or stand "
            "between two numbers. Write decimals with a point, and put spaces between the numbers."
        )
    return found


def _may_have_decimal_commas(text: str) -> bool:
    """True for "-3,5 3,5": commas stand between digits, although something else parts the numbers."""
    if "." in text:  # Nobody uses both decimal marks at once.
        return False
    lists = [part.strip(" \t\n,;") for part in re.split(r"[()\[\]]", text)]
    return any(re.search(r"\d,\d", each) and re.search(r"[\s;]", each) for each in lists)


def paired_ends(ends: Sequence[float]) -> list[tuple[float, float]]:
    """The box of `stable_on`, with a `(low, high)` for each two numbers."""
    if len(ends) % 2:
        raise InputError(f"stable_on needs a low and a high end for each range, and has {len(ends)} numbers.")
    return list(zip(ends[::2], ends[1::2], strict=True))


def parse_delays(text: str) -> float | str | list[float | str]:
    """The argument `delay`: one dead time for all inputs, or a list. Each is a time or "auto"."""
    words = re.findall(r"[^\s,;]+", text)
    found: list[float | str] = []
    for word in words:
        found += [word] if word == "auto" else parse_numbers(word, "The dead time")
    if not found:
        return "auto"
    return found[0] if len(found) == 1 else found


def parse_coefficient_bounds(texts: Sequence[str]) -> dict[str, dict[str, tuple[float | None, float | None]]]:
    """Bounds by state and term, from texts such as 'T:Q=0,', which gives {"T": {"Q": (0.0, None)}}.

    Semicolons or line breaks part several bounds in one text.
    """
    found: dict[str, dict[str, tuple[float | None, float | None]]] = {}
    for text in filter(str.strip, re.split(r"[;\n]", "\n".join(texts))):
        parts = _COEFFICIENT_BOUND.fullmatch(text.strip())
        ends = [parse_numbers(end, "A bound") for end in parts.groups()[2:]] if parts else []
        if not parts or any(len(end) > 1 for end in ends):
            raise InputError(
                f"The bound {_in_quotes(text)} must be written as STATE:TERM=LOW,HIGH. An end may be left "
                "empty, as in T:Q=0, for a coefficient that is not negative."
            )
        state, term = parts[1], parts[2].strip()
        if term in found.setdefault(state, {}):
            raise InputError(f"The term {_in_quotes(term)} is bounded twice for {state}. Leave one out.")
        low, high = (end[0] if end else None for end in ends)
        found[state][term] = low, high
    return found


def parse_system(
    equations: str, parameters: str, outputs: str, first_state: str, inputs: Sequence[str]
) -> dict[str, Any]:
    """The keywords of a `System`, from the texts that state known equations. Without equations, it is {}."""
    if not equations.strip():
        if (parameters + outputs + first_state).strip():
            raise InputError(
                "Parameters, outputs and a first state belong to known equations. Give those too."
            )
        return {}
    entries = split_entries(equations) or [equations]  # A lone ";" is then refused as an equation.
    names, f = zip(*map(_parse_equation, entries), strict=True)
    optional = {
        "inputs": list(inputs),
        "parameters": _parse_parameters(parameters),
        "outputs": split_entries(outputs),
        "start": parse_numbers(first_state, "The first state"),
    }
    return {"f": list(f), "names": list(names)} | {name: value for name, value in optional.items() if value}


def _parse_equation(text: str) -> tuple[str, str]:
    """The state's name and the right-hand side of an equation such as "x' = -x" or "dx/dt = -x"."""
    if not (found := _EQUATION.fullmatch(text)):
        raise InputError(
            f'The equation {_in_quotes(text)} must give one rate, as in "x\' = v" or "dv/dt = -k*x". '
            "Write a second derivative as two such equations, and decimals with a point."
        )
    name_before_prime, name_in_derivative, right_side = found.groups()
    return name_before_prime or name_in_derivative, right_side.strip()


def _parse_parameters(text: str) -> dict[str, float | tuple[float, ...]]:
    """Each parameter's guess, or its guess and two bounds, from a text such as 'a=1 b=0.5,0,10'."""
    before, *parts = re.split(r"(\w+)\s*=", text)
    remedy = "Write each as k=0.5, or with bounds as k=0.5,0,10 for the guess, the low and the high end."
    if before.strip():
        raise InputError(f"The parameter {_in_quotes(before)} has no guess. {remedy}")
    found: dict[str, float | tuple[float, ...]] = {}
    for name, typed_numbers in zip(parts[::2], parts[1::2], strict=True):
        if name in found:
            raise InputError(f"The parameter {name} is given twice. Leave one out.")
        if len(values := parse_numbers(typed_numbers, f"The parameter {name}")) not in (1, 3):
            raise InputError(f"The parameter {name} has {len(values)} numbers. {remedy}")
        found[name] = values[0] if len(values) == 1 else tuple(values)
    return found


def _in_quotes(text: str) -> str:
    """The user's text in quotes, cut to a length that suits an error message."""
    return repr(text.strip()[:MAX_QUOTED_CHARACTERS])


# From messages for Python to messages for a front end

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
"""The arguments, and two functions, that a message may mention."""

# The values that a message may give an argument, as Python writes them.
_TEXT_LITERAL = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_NUMBER_LITERAL = r"-?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?"
_FLAT_LIST = r"[(\[][^()\[\]\n]*[)\]]"
_LIST = rf"[(\[](?:[^()\[\]\n]|{_FLAT_LIST})*[)\]]"
_LITERAL = rf"{_TEXT_LITERAL}|{_NUMBER_LITERAL}|{_LIST}|True|False|polynomial\(\d+\)"
_MENTION = re.compile(
    rf"""(?<![\w/\\.-])(?:
        (?:{_TEXT_LITERAL})(?!\w)  # the user's own text, such as a column's header
        | System\(\.\.\.,\ (?P<of_system>inputs|outputs)=\[\.\.\.\]\)
        | (?P<keyword>{"|".join(ARGUMENT_NAMES)})=(?P<value>{_LITERAL})?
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
        if name is None:  # It is quoted text.
            return mention[0]
        words = spelling(name, _literal_value(mention["value"]))
        return _UNAVAILABLE if words is None else words

    lines = _MENTION.sub(respell, message).split("\n")
    return "\n".join(map(_without_unavailable, lines))


def _literal_value(text: str | None) -> Any:
    """The value that a message gives an argument, or None if it gives none. Nothing is run as code."""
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


def naming_the_columns(refusal: LyapSRError, data: Data) -> LyapSRError:
    """The error of a fit that was refused, with a list of the fitted columns in front if there are several.

    The reader takes every column of measurements by default, so a stray one is the usual cause of a refusal.
    """
    if len(data.labels) == 1:
        return refusal
    return type(refusal)(
        f"All of the columns {', '.join(map(repr, data.labels))} were taken as signals of one plant. Choose "
        f"those to model with columns=, and any that drive them with inputs=. {refusal}"
    )
