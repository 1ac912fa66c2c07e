"""The command line's flags and exit codes, and advice that names flags in place of Python's keywords."""

import argparse
import shlex
from collections.abc import Iterable, Iterator
from enum import IntEnum
from functools import partial
from typing import Any

Flags = dict[str, dict[str, Any]]
"""For each option, the keywords of argparse's `add_argument`."""


class Exit(IntEnum):
    """The exit codes, by which a script can tell the outcome. `EXIT_CODES` explains them in the help."""

    OK = 0
    NOT_PROVED = 1
    BAD_INPUT = 2
    NOT_STABLE = 3
    FAILED = 4
    INTERRUPTED = 130  # As shells report Ctrl-C.


EXIT_CODES = """exit codes:
  0    done; for fit and verify, a region of attraction is proved
  1    no region is proved, or it does not hold --stable-on (fit still prints and saves its model)
  2    an argument or a file cannot be used
  3    the data contradict a stable equilibrium, or no stable model fits the limits
  4    a solver failed, or stopped before it had a model
  130  interrupted"""


def _number_or_word(text: str) -> int | str:
    """Read --order as a number if it is one, so that argparse can compare it with the choices."""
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
        "type": _number_or_word,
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
# Some of the following are typed as text, which `io.user_text` reads.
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
VALIDATION_PREFIX = "validate_"  # It turns an option of the fitted record into one of the unseen record.
VALIDATION: Flags = {
    "validate": {
        "metavar": "FILE",
        "nargs": "+",
        "help": "simulate this record freely, and report the error",
    },
    "validate_samples": {"metavar": "N", "type": int, "help": "its first N samples set the first state"},
    **{
        VALIDATION_PREFIX + name: settings | {"help": f"as --{name}, for that record"}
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
# The flags for those of Python's arguments that have no flag of the same name.
_FLAGS_OF_OTHER_NAME = {"u": "--inputs", "system": "--equations"}
# Where the two interfaces differ in more than a name, a part of a sentence is replaced.
_PHRASES = {
    "Pass their samples as u=": "Name their columns with inputs=",
    "a start for the states": "--first-state for the states",
    "(set them with names=)": "(set them with names= or input_names=, and list any --parameters)",
    "Leave out library=": "Leave out --degree, --trigonometric and --terms",
}


def flag(name: str) -> str:
    """The flag for one of Python's keywords, such as --time-limit for time_limit."""
    return "--" + name.replace("_", "-")


def given(arguments: argparse.Namespace, names: Iterable[str], prefix: str = "") -> dict[str, Any]:
    """The keywords for `read` or `fit`: the `names` that have a value. The others keep their default.

    With the `prefix` "validate_", the value of `time` comes from --validate-time.
    """
    return {name: value for name in names if (value := getattr(arguments, prefix + name)) is not None}


def with_flags(message: str, record_prefix: str = "") -> str:
    """Reword a message that was written for Python, so that it advises flags, as in --order 2 for order=2.

    `record_prefix` is put before the flags that choose a record, where the message is about that of
    --validate.
    """
    from ..io import user_text  # It loads SymPy, for which --help must not wait.

    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return user_text.reworded(message, partial(_flag_spelling, record_prefix=record_prefix))


def _flag_spelling(name: str, value: Any, record_prefix: str = "") -> str | None:
    """An argument of Python as it is typed in a shell, or None if the command line has no such option."""
    if name == "library":  # The only value that messages give it is polynomial(degree).
        return "--degree, --trigonometric or --terms" if value is None else f"--degree {value.degree}"
    if name in _FLAGS_OF_OTHER_NAME:
        return _FLAGS_OF_OTHER_NAME[name]
    settings = next((options[name] for options in GROUPS.values() if name in options), None)
    if settings is None:
        return None
    if settings.get("action") is argparse.BooleanOptionalAction and value is not None:
        # Such a flag has no word for "auto", which is what leaving it out means.
        return {True: flag(name), False: flag(f"no_{name}")}.get(value)
    own_flag = flag(record_prefix + name if name in RECORD else name)
    words = list(_shell_words(value))
    if isinstance(value, str) and words[0].lstrip("'").startswith("-"):
        return f"{own_flag}={words[0]}"  # After a space, text such as '-x' would be taken for a flag.
    return " ".join([own_flag, *words])


def _shell_words(value: Any) -> Iterator[str]:
    """A Python value as words of a shell. Lists are flattened, and text other than one word is quoted."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _shell_words(item)
    elif isinstance(value, str):
        quoted = shlex.quote(value)
        # A lone point or comma needs no quotes in a shell, but could not be seen in a sentence.
        yield f"'{value}'" if quoted == value and not value.isalnum() else quoted
    elif value is not None:
        yield repr(value).removesuffix(".0")
