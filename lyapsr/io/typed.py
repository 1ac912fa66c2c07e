"""Arguments of `fit` as people type them, on the command line or in a panel. None of it is run as code.

Each function turns the text of one option into the value that `fit` takes. An argument named `what` is what
an error message calls that text.
"""

import re
from collections.abc import Sequence
from typing import Any

from ..errors import InputError

_EQUATION = re.compile(r"(?:(\w+)\s*['′’]|d\s*(\w+)\s*/\s*dt)\s*=(.*)", re.DOTALL)
_BOUND = re.compile(r"(\w+)\s*['′’]?\s*:([^=]+)=([^,]*),([^,]*)")
_SHOWN_CHARACTERS = 60


def entries(text: str) -> list[str]:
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


def number(text: str, what: str) -> float:
    """One number. A comma in it can only be a decimal mark."""
    try:
        return float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        raise InputError(f"{what} must be written in figures, not as {_shown(text)}.") from None


def numbers(text: str, what: str) -> list[float]:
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


def ranges(ends: Sequence[float]) -> list[tuple[float, float]]:
    """The box of `stable_on`, with a `(low, high)` for each two numbers."""
    if len(ends) % 2:
        raise InputError(f"stable_on needs a low and a high end for each range, and has {len(ends)} numbers.")
    return list(zip(ends[::2], ends[1::2], strict=True))


def delays(text: str) -> float | str | list[float | str]:
    """A dead time for all inputs, or one for each. Each is a time or "auto"."""
    words = re.findall(r"[^\s,;]+", text)
    found: list[float | str] = []
    for word in words:
        found += [word] if word == "auto" else numbers(word, "The dead time")
    if not found:
        return "auto"
    return found[0] if len(found) == 1 else found


def coefficient_bounds(texts: Sequence[str]) -> dict[str, dict[str, tuple[float | None, float | None]]]:
    """Each text is STATE:TERM=LOW,HIGH, in which an end may be left empty. Semicolons part several."""
    found: dict[str, dict[str, tuple[float | None, float | None]]] = {}
    for text in filter(str.strip, re.split(r"[;\n]", "\n".join(texts))):
        parts = _BOUND.fullmatch(text.strip())
        ends = [numbers(end, "A bound") for end in parts.groups()[2:]] if parts else []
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


def system_arguments(
    equations: str, parameters: str, outputs: str, first_state: str, inputs: Sequence[str]
) -> dict[str, Any]:
    """The keywords of a `System`, or none where nothing was typed."""
    if not equations.strip():
        if (parameters + outputs + first_state).strip():
            raise InputError(
                "Parameters, outputs and a first state belong to known equations. Give those too."
            )
        return {}
    names, f = zip(*map(_equation, entries(equations) or [equations]), strict=True)
    optional = {
        "inputs": list(inputs),
        "parameters": _parameters(parameters),
        "outputs": entries(outputs),
        "start": numbers(first_state, "The first state"),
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
        if len(values := numbers(typed, f"The parameter {name}")) not in (1, 3):
            raise InputError(f"The parameter {name} has {len(values)} numbers. {remedy}")
        found[name] = values[0] if len(values) == 1 else tuple(values)
    return found


def _shown(text: str) -> str:
    """The user's text in quotes, cut to a length that suits an error message."""
    return repr(text.strip()[:_SHOWN_CHARACTERS])
