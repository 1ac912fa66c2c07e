"""The flags of `lyapsr fit`, and messages that name them in place of Python's keywords."""

import argparse
import re
from collections.abc import Iterable
from typing import Any

Flags = dict[str, dict[str, Any]]


def _order(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


# Each option is the keyword of `read` or `fit` with the same name.
RECORD: Flags = {
    "time": {"metavar": "C", "help": "the time column, by name or by position from 0 (default: recognised)"},
    "columns": {"metavar": "C", "nargs": "+", "help": "the states (default: every column of measurements)"},
    "inputs": {"metavar": "C", "nargs": "+", "help": "the columns that drive the system (default: none)"},
    "start": {"metavar": "S", "type": float, "help": "keep from S seconds after each run's first sample"},
    "stop": {"metavar": "S", "type": float, "help": "keep up to S seconds after each run's first sample"},
    "runs": {"metavar": "N", "type": int, "nargs": "+", "help": "the runs to keep, by position from 0"},
}
MODEL: Flags = {
    "order": {
        "type": _order,
        "choices": ("auto", 1, 2, 3, 4),
        "default": "auto",
        "help": "the states for each measured signal, such as 2 for a ring-down (default: auto)",
    },
    "find_release": {
        "action": argparse.BooleanOptionalAction,
        "help": "leave out a wait or a push before the free motion (the default)",
    },
    "stable_on": {
        "metavar": "LOW HIGH",
        "type": float,
        "nargs": "+",
        "help": "a range for each state or signal, from which the model must be proved to converge",
    },
    "names": {"metavar": "NAME", "nargs": "+", "help": "names for the states (default: from the header)"},
    "equilibrium": {"metavar": "X", "type": float, "nargs": "+", "help": "the rest state (default: found)"},
    "integrating": {
        "action": argparse.BooleanOptionalAction,
        "help": "nothing pulls a signal back, as for a level; or the plant settles (default: found)",
    },
    "coefficient_bounds": {
        "metavar": "STATE:TERM=LOW,HIGH",
        "nargs": "+",
        "help": "on a term in a state's equation: T:Q=0, is not negative, and 'T:Q**2=0,0' is forbidden",
    },
    "max_terms": {"metavar": "N", "type": int, "help": "the most terms in all equations together"},
    "constrain": {"action": argparse.BooleanOptionalAction, "help": "keep the model stable (the default)"},
    "time_limit": {"metavar": "S", "type": float, "help": "stop after S seconds, with the best model so far"},
}
SPELLING: Flags = {
    "step": {"metavar": "S", "type": float, "help": "the time between samples, for a file without times"},
    "time_unit": {"metavar": "U", "help": "ps, ns, us, ms, s, min, h or d (default: the header's, or s)"},
    "day_first": {"action": argparse.BooleanOptionalAction, "help": "whether 01/02/2024 is in February"},
    "repeats": {"choices": ("first", "mean", "spread"), "help": "what to do where a time repeats"},
    "missing": {"metavar": "TEXT", "nargs": "+", "help": "more marks of a missing value, such as -9999"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: a point or a comma"},
    "delimiter": {"metavar": "CHAR", "help": "the character between cells"},
    "encoding": {"metavar": "NAME", "help": "the text encoding, such as cp1251"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook, by name or by position from 0"},
}
# The others are put together from text.
INPUTS: Flags = {
    "input_names": {"metavar": "NAME", "nargs": "+", "help": "names for them (default: from the header)"},
    "hold": {"choices": ("auto", "step", "linear", "smooth"), "help": "their course between samples"},
    "delay": {"metavar": "S", "nargs": "+", "help": "the dead time of all or of each, or auto (the default)"},
    "feedthrough": {
        "action": argparse.BooleanOptionalAction,
        "default": "auto",
        "help": "a signal jumps with an input, or none does (default: found)",
    },
}
EQUATIONS: Flags = {
    "equations": {
        "metavar": "EQ",
        "nargs": "+",
        "help": 'one for each state, such as "h\' = b*u - a*sqrt(h)"',
    },
    "parameters": {"metavar": "P", "nargs": "+", "help": "to estimate: a=GUESS, or a=GUESS,LOW,HIGH"},
    "outputs": {"metavar": "Y", "nargs": "+", "help": "what each column measures, such as 'min(h, 10)'"},
    "first_state": {"metavar": "X", "nargs": "+", "help": "a guess at the states where the record begins"},
}
LIBRARY: Flags = {
    "degree": {"metavar": "N", "type": int, "help": "all monomials up to this degree"},
    "trigonometric": {"action": "store_true", "help": "the sine and cosine of each state"},
    "terms": {"metavar": "TERM", "nargs": "+", "default": [], "help": "your own, such as 'exp(-x)'"},
    "without": {"metavar": "TERM", "nargs": "+", "help": "terms to take out of those, such as 'Q**3'"},
}
VALIDATION: Flags = {
    "validate": {
        "metavar": "FILE",
        "nargs": "+",
        "help": "simulate this record freely, and report the error",
    },
    "validate_samples": {"metavar": "N", "type": int, "help": "its first N samples set the first state"},
    **{
        f"validate_{name}": settings | {"help": f"as --{name}, for that record"}
        for name, settings in RECORD.items()
    },
}
GROUPS = {
    "the record": RECORD,
    "the model": MODEL,
    "the inputs": INPUTS,
    "equations that you know (candidate terms, if given, add what they lack)": EQUATIONS,
    "candidate terms (default: chosen to suit the data)": LIBRARY,
    "a record that is not fitted": VALIDATION,
    "where a file is ambiguous": SPELLING,
}
_PHRASES = {
    "library=": "--degree, --trigonometric or --terms",
    "Pass their samples as u=": "Name their columns with --inputs",
    "System(..., outputs=[...])": "--outputs",
    "a start for the states": "--first-state for the states",
    "(set them with names=)": "(set them with --names or --input-names, and list any --parameters)",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(arguments: argparse.Namespace, names: Iterable[str], prefix: str = "") -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, prefix + name)) is not None}


def with_flags(message: str, record_prefix: str = "") -> str:
    """Messages name Python's keywords, and here the user needs the flags."""
    for switch in ("day_first", "constrain", "find_release", "integrating", "feedthrough"):
        message = message.replace(f"{switch}=True", flag(switch))
        message = message.replace(f"{switch}=False", flag(f"no_{switch}"))
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    keywords = "|".join([*RECORD, *MODEL, *INPUTS, *SPELLING])
    pattern = rf"(?<![\w'])({keywords})=(?=(['\"\d-])?)"
    message = re.sub(
        pattern,
        lambda found: flag(record_prefix * (found[1] in RECORD) + found[1]) + " " * bool(found[2]),
        message,
    )
    return re.sub(r"\b(stable_on|coefficient_bounds)\b", lambda found: flag(found[1]), message)
