"""Arguments of `fit` as people type them, on the command line or in a panel. None of it is run as code."""

import re
from collections.abc import Sequence
from typing import Any

from ..errors import InputError

_EQUATION = re.compile(r"(?:(\w+)\s*['′’]|d\s*(\w+)\s*/\s*dt)\s*=(.*)", re.DOTALL)
_BOUND = re.compile(r"(\w+)\s*['′’]?\s*:([^=]+)=([^,]*),([^,]*)")
_SHOWN_CHARACTERS = 60


def entries(text: str) -> list[str]:
    """Parted by semicolons, line breaks, and commas that are not within brackets as in min(x, 10)."""
    found, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character in ";\n" or (character == "," and depth <= 0):
            found, depth = [*found, ""], 0
        else:
            found[-1] += character
    return [entry.strip() for entry in found if entry.strip()]


def numbers(text: str, what: str) -> list[float]:
    """Parted by spaces, commas, semicolons or brackets."""
    try:
        return [float(word) for word in re.findall(r"[^\s,;()\[\]]+", text.replace("−", "-"))]
    except ValueError:
        raise InputError(f"{what} must be written in figures, not as {_shown(text)}.") from None


def ranges(ends: Sequence[float]) -> list[tuple[float, float]]:
    if len(ends) % 2:
        raise InputError(f"stable_on needs a low and a high end for each range, and has {len(ends)} numbers.")
    return list(zip(ends[::2], ends[1::2], strict=True))


def delays(text: str) -> float | str | list[float | str]:
    """One for all inputs, or one for each. Each is a time or "auto"."""
    words = re.findall(r"[^\s,;]+", text)
    found = [each for word in words for each in ([word] if word == "auto" else numbers(word, "delay"))]
    return found[0] if len(found) == 1 else found or "auto"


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
    if not (found := _EQUATION.fullmatch(text)):
        raise InputError(
            f'The equation {_shown(text)} must give one rate, as in "x\' = v" or "dv/dt = -k*x". '
            "Write a second derivative as two such equations, and decimals with a point."
        )
    return found[1] or found[2], found[3].strip()


def _parameters(text: str) -> dict[str, float | tuple[float, ...]]:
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
    return repr(text.strip()[:_SHOWN_CHARACTERS])
