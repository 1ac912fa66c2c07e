"""The controls for `lyapsr.fit`: what each is called and does, and the arguments that their values give.

The module `typed` turns the text of a field into numbers, ranges or equations. On a slider, 0 stands for
"auto".

Settings and advice in the words of a panel's controls.

The library's messages advise Python arguments, such as "Pass delay=". A panel's user sees only controls, so
`advice.reworded` finds each argument in a message, and `Wording.spelling` names the control for it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import ipywidgets

from ..core.checks import one_of
from ..core.data import Data
from ..core.library import Library, polynomial
from ..errors import InputError
from ..io import user_text
from .controls import arrange, folded, lines, menu, set_options, several, show, steps, text
from .result import Script

Order = int | Literal["auto"]
Controls = Mapping[str, ipywidgets.ValueWidget]

SECTIONS = {
    "What you know": (
        "integrating",
        "stable_on",
        "gains",
        "feedthrough",
        "delay",
        "equilibrium",
    ),
    "Equations that you know": ("equations", "parameters", "outputs", "first_state"),
    "Fitting options": (
        "order",
        "degree",
        "waves",
        "extra",
        "coefficient_bounds",
        "max_terms",
        "find_release",
        "hold",
        "lyapunov_degree",
        "max_lyapunov_terms",
        "constrain",
        "time_limit",
    ),
}
"""The names of the controls in each folded section."""

_UNKNOWN = {"let the data decide": "auto"}
_ORDERS = {"automatic": "auto", "1: all states measured": 1, "2: positions only": 2, "3": 3, "4": 4}
_ONLY_WITH_INPUTS = ("gains", "feedthrough", "delay", "hold")
# Further terms need something to join. Without known equations, that is a polynomial of this degree.
_USUAL_DEGREE = 3
_MOST_ROWS_OF_GAINS = 4


def fit_controls() -> dict[str, ipywidgets.ValueWidget]:
    """The controls of `SECTIONS`, each at its default."""
    return _knowledge_controls() | _equation_controls() | _option_controls()


def fit_form(controls: Controls) -> list[ipywidgets.Widget]:
    """Most records need none of these controls, so they are folded away."""
    return [folded(title, arrange(controls[name] for name in names)) for title, names in SECTIONS.items()]


def checked_order(order: Order) -> Order:
    return one_of(order, list(_ORDERS.values()), "order")


def _knowledge_controls() -> dict[str, ipywidgets.ValueWidget]:
    return {
        "integrating": menu(
            "the plant",
            _UNKNOWN | {"settles": False, "integrates": True},
            hint="A temperature settles under a constant input. A level or a position may keep on moving.",
        ),
        "stable_on": text(
            "stable on",
            "such as -3 3, 0 10",
            hint="A low and a high end for each signal. Every start in that range is to be proved stable.",
        ),
        "gains": several(
            "sign of a gain",
            [],
            [],
            hint="Fixes the sign of the input's linear term. Ctrl-click adds or removes one.",
        ),
        "feedthrough": menu(
            "the output",
            _UNKNOWN | {"jumps with the input": True, "never jumps": False},
            hint="A battery's voltage jumps with its current. A temperature does not jump with the heating.",
        ),
        "delay": text(
            "dead time", "let the data decide", hint="The wait before an input acts: for all, or for each."
        ),
        "equilibrium": text(
            "rests at", "let the data decide", hint="Where each signal ends up, such as room temperature."
        ),
    }


def _equation_controls() -> dict[str, ipywidgets.ValueWidget]:
    return {
        "equations": lines(
            "equations", hint="One to a line. With a library degree, the fit also adds terms that they lack."
        ),
        "parameters": lines(
            "parameters", hint="The numbers to estimate: a guess, or a guess and two bounds."
        ),
        "outputs": text(
            "outputs", "such as min(x, 10)", hint="What each column measures, unless it has a state's name."
        ),
        "first_state": text("first state", hint="A guess at the states where the record begins."),
    }


def _option_controls() -> dict[str, ipywidgets.ValueWidget]:
    def up_to(least: int, most: int) -> dict[str, int]:
        return {"auto": 0} | {str(number): number for number in range(least, most + 1)}

    return {
        "order": menu("order", _ORDERS, hint="States for each signal: 2 for a position and its rate."),
        "degree": steps(
            "library degree", 0, up_to(1, 7), hint="Offers only polynomials of this degree. 1 is linear."
        ),
        "waves": menu(
            "library sin, cos", {"no": False, "yes": True}, hint="Adds each state's sine and cosine."
        ),
        "extra": text("library extras", hint="Adds your own terms to the polynomials."),
        "coefficient_bounds": text(
            "bounds on terms", hint="STATE:TERM=LOW,HIGH. An end may stay empty, and 0,0 forbids the term."
        ),
        "max_terms": steps("most terms in f", 0, up_to(1, 30), hint="In all equations together."),
        "find_release": menu(
            "release",
            {"find it": True, "fit from the first sample": False},
            hint="Finding it leaves out a wait or a push before the free motion.",
        ),
        "hold": menu(
            "between samples",
            {"automatic": "auto", "held": "step", "a line": "linear", "a spline": "smooth"},
            hint="What the inputs do from one sample to the next.",
        ),
        "lyapunov_degree": steps(
            "degree of V", 0, up_to(2, 6), hint="A higher one may prove a larger region, and takes longer."
        ),
        "max_lyapunov_terms": steps("most terms in V", 0, up_to(1, 15), hint="Keeps the proof's V short."),
        "constrain": menu(
            "keep it stable",
            {"yes": True, "no": False},
            hint="With no, you get the best fit even if it is unstable.",
        ),
        "time_limit": text("time limit (s)", "120", hint="After this time, the best model so far is shown."),
    }


def suit(controls: Controls, data: Data, time_unit: str) -> None:
    """Put the data's names in the examples, and show only the controls that apply to the data."""
    x = data.names[0]
    controls["extra"].placeholder = f"such as exp(-{x}), tanh({x})"
    controls["coefficient_bounds"].placeholder = f"such as {x}:{x}=,0; {x}:{x}**2=0,0"
    controls["equations"].placeholder = f"{x}' = v\nv' = -k*{x} - c*v"
    controls["parameters"].placeholder = "k = 40\nc = 1, 0, 10"
    if data.u:
        controls["equations"].placeholder += f" + b*{data.input_names[0]}"
        controls["parameters"].placeholder += "\nb = 1"
    controls["delay"].description = f"dead time ({time_unit})"
    gains = {
        f"more {u} {effect} {y}": (y, u, sign)
        for y in data.names
        for u in data.input_names
        for effect, sign in (("raises", 1), ("lowers", -1))
    }
    set_options(controls["gains"], gains)
    controls["gains"].rows = min(len(gains), _MOST_ROWS_OF_GAINS)
    show_controls_for_inputs(controls, bool(data.u))


def show_controls_for_inputs(controls: Controls, has_inputs: bool) -> None:
    for name in _ONLY_WITH_INPUTS:
        show(controls[name], has_inputs)
    show(controls["find_release"], not has_inputs)


def fit_arguments(script: Script, data: Data, values: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `fit`. Its own defaults are left out, which keeps the Python that is shown short."""
    texts = {name: values[name] for name in SECTIONS["Equations that you know"]}
    known = user_text.parse_system(**texts, inputs=data.input_names)
    optional = {
        "library": _library(values, has_equations=bool(known)),
        "stable_on": user_text.paired_ends(user_text.parse_numbers(values["stable_on"], "stable_on")),
        "equilibrium": _one_for_each(values["equilibrium"], len(data.names), "equilibrium="),
        "coefficient_bounds": _coefficient_bounds(values),
        "max_terms": values["max_terms"],
        "max_lyapunov_terms": values["max_lyapunov_terms"],
    }
    arguments: dict[str, Any] = {}
    if known:
        arguments["system"] = script.call("system", "systems.System", **known)
    # Left out, these two do not mean "auto" in Python. Known equations settle both.
    for name in ("order", "feedthrough") if data.u else ("order",):
        if not known or values[name] != "auto":
            arguments[name] = values[name]
    arguments |= {name: value for name, value in optional.items() if value}
    arguments |= {name: False for name in ("find_release", "constrain") if not values[name]}
    arguments |= {name: values[name] for name in ("integrating", "hold") if values[name] != "auto"}
    if values["delay"].strip():
        arguments["delay"] = _dead_times(values["delay"], len(data.input_names))
    if values["lyapunov_degree"]:
        arguments["lyapunov_library"] = polynomial(values["lyapunov_degree"])
    if values["time_limit"].strip():
        arguments["time_limit"] = user_text.parse_number(values["time_limit"], "time_limit")
    return arguments


def _library(values: Mapping[str, Any], *, has_equations: bool) -> Library | None:
    """The candidate terms that the user chose, or None to leave the choice to the fit."""
    terms = tuple(user_text.split_entries(values["extra"]))
    if not (values["degree"] or values["waves"] or terms):
        return None
    return Library(values["degree"] or (None if has_equations else _USUAL_DEGREE), values["waves"], terms)


def _coefficient_bounds(values: Mapping[str, Any]) -> dict[str, dict[str, tuple[float | None, float | None]]]:
    """The bounds that were typed, and one on the input's linear term for each gain whose sign is known."""
    bounds = user_text.parse_coefficient_bounds([values["coefficient_bounds"]])
    for signal, u, sign in values["gains"]:
        if u in bounds.setdefault(signal, {}):
            raise InputError(
                f"The effect of {u} on {signal} is stated twice. Keep one entry for it, under “sign of a "
                "gain” or under “bounds on terms”."
            )
        bounds[signal][u] = (0, None) if sign > 0 else (None, 0)
    return bounds


def _one_for_each(typed_text: str, count: int, what: str) -> list[float]:
    """Where one number is expected, "0,5" is a half. Where several are, it could as well be 0 and 5."""
    if count == 1 and re.fullmatch(r"\s*-?\d+,\d+\s*", typed_text):
        return [user_text.parse_number(typed_text, what)]
    if re.search(r"\d,\d", typed_text) and "." not in typed_text:
        raise InputError(f"For {what}, write decimals with a point, and put spaces between the numbers.")
    return user_text.parse_numbers(typed_text, what)


def _dead_times(typed_text: str, inputs: int) -> float | str | list[float | str]:
    """The argument `delay`: one dead time for all inputs, or one for each. Any of them may be "auto"."""
    if "auto" in typed_text:
        return user_text.parse_delays(typed_text)
    times = _one_for_each(typed_text, inputs, "delay=")
    return times[0] if len(times) == 1 else list(times)


# These arguments are given through controls of other names. Advice names the one in use, or else the first.
_CONTROLS_OF = {
    "u": ("inputs",),
    "input_names": ("inputs",),
    "system": ("equations",),
    "library": ("degree", "extra", "waves"),
    "coefficient_bounds": ("coefficient_bounds", "gains"),
    "lyapunov_library": ("lyapunov_degree",),
}
# Python's users pass arguments and leave them out. These patterns find such verbs before a control's name.
_VERBS = {
    r"pass ([^.,“]+) as (?=“)": r"enter \1 under ",
    r"pass (?=“|an? |another )": "use ",
    r"leave out (?=“)": "do not use ",
}


@dataclass(frozen=True)
class _Place:
    """Where a user finds a control. `choices` pairs the entries of a menu with their values."""

    label: str
    section: str
    choices: Sequence[tuple[str, object]]
    is_in_use: bool


@dataclass(frozen=True)
class Wording:
    """The names of a panel's controls. It holds no widget, so that it can go to the solve's process."""

    places: Mapping[str, _Place]

    @classmethod
    def of(
        cls, controls: Mapping[str, ipywidgets.ValueWidget], sections: Mapping[str, Sequence[str]]
    ) -> "Wording":
        """`sections` has the names of the controls under each title that must be clicked to see them."""
        section_of = {name: title for title, names in sections.items() for name in names}
        places = {
            name: _Place(
                control.description, section_of.get(name, ""), _choices(control), bool(control.value)
            )
            for name, control in controls.items()
        }
        return cls(places)

    def of_second_file(self) -> "Wording":
        """Advice on the file of the check names that file's own controls, where it has them."""
        own = {
            name.removeprefix("check_"): place
            for name, place in self.places.items()
            if name.startswith("check_")
        }
        return replace(self, places={**self.places, **own})

    def setting(self, name: str, value: object) -> str:
        """Such as "the plant: settles"."""
        place = self.places[name]
        # Only a list from which several entries can be chosen has a tuple as its value.
        entries = value if isinstance(value, tuple) else [value]
        return f"{place.label}: {', '.join(_entry(place, each) for each in entries)}"

    def reworded(self, message: str) -> str:
        """A message that was written for Python, with the controls in place of the arguments."""
        message = user_text.reworded(message, self.spelling)
        for pattern, words in _VERBS.items():
            message = re.sub(rf"\b{pattern}", words, message)
            message = re.sub(rf"\b{pattern[0].upper()}{pattern[1:]}", words.capitalize(), message)
        return message

    def spelling(self, name: str, value: Any) -> str | None:
        """The words for an argument and any value that is advised for it, or None if no control sets it."""
        if name == "summary":
            return "“The fit in detail”"
        if name == "names":
            return "the columns' headers"
        places = [self.places[each] for each in _CONTROLS_OF.get(name, [name]) if each in self.places]
        if not places:
            # A panel for data in memory has no lists of columns, and takes its inputs as Python does.
            return f"{name}=" if name in ("u", "input_names") else None
        in_use = [place for place in places if place.is_in_use]
        place = in_use[0] if in_use and value is None else places[0]
        control = f"“{place.label}” (in {place.section})" if place.section else f"“{place.label}”"
        if value is None:
            return control
        entry = _entry(place, value.degree if isinstance(value, Library) else value)
        return f"“{entry}” under {control}"


def _choices(control: ipywidgets.ValueWidget) -> list[tuple[str, object]]:
    options = getattr(control, "options", ())
    return list(options.items() if isinstance(options, Mapping) else options)


def _entry(place: _Place, value: object) -> str:
    """What a user chooses or types to give this value."""
    for entry, meaning in place.choices:
        if meaning == value:
            return entry
    return _typed(value)


def _typed(value: object) -> str:
    """A value as one line of a text field, such as "-2 2, 0 5" for two ranges."""
    if isinstance(value, list | tuple):
        is_nested = any(isinstance(each, list | tuple) for each in value)
        return (", " if is_nested else " ").join(map(_typed, value))
    if isinstance(value, float):
        return f"{value:.12g}"
    return "; ".join(str(value).strip().splitlines())
