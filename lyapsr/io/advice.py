"""Advice in the words of a front end, such as the command line or a panel.

Errors, warnings and notes are written once, for Python. They mention an argument as `order=` or, with a value
that can be pasted, as `order=2`. A name that is no English word, such as `stable_on`, may also stand alone. A
front end supplies a `Spelling`, which says how its users give each argument. Advice that some front end
cannot offer must stand in a sentence of its own, since that front end leaves the sentence out.
"""

import ast
import re
from collections.abc import Callable
from typing import Any

from ..core.data import Data
from ..core.library import polynomial
from ..errors import LyapSRError

Spelling = Callable[[str, Any], str | None]
"""From a name in `NAMES` and its value to the front end's words, or to None if it has no such control.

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
NAMES = tuple(f"{_OF_READ} {_OF_FIT} {_OF_SYSTEM} {_FUNCTIONS}".split())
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
        | (?P<keyword>{"|".join(NAMES)})=(?P<value>{_VALUE})?
        | (?P<alone>{"|".join(name for name in NAMES if "_" in name)})(?![\w'/\\]|\.\w)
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
