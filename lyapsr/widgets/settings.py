"""The controls for `lyapsr.fit`, and the translation between them and its arguments, in both directions.

`fit_arguments` turns the controls' values into arguments. The module `user_text` parses what is typed in a
field, and on a slider 0 stands for "auto".

`Wording` goes the other way. The package's messages advise Python's arguments, as in "Pass delay=", but a
panel's user sees only controls. So each argument in a message is replaced by the control that sets it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import ipywidgets

from ..core.checks import one_of
from ..core.data import Data
from ..core.library import Library, polynomial
from ..errors import InputError
from ..io import user_text
from .controls import (
    arrange,
    folded,
    menu,
    multiple_choice,
    selection_slider,
    set_options,
    set_shown,
    text_area,
    text_field,
)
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

_LET_THE_DATA_DECIDE = {"let the data decide": "auto"}
_ORDERS = {"automatic": "auto", "1: all states measured": 1, "2: positions only": 2, "3": 3, "4": 4}
_ONLY_WITH_INPUTS = ("gains", "feedthrough", "delay", "hold")
# If the user adds sines or extra terms, but gives no degree and no equations, the polynomials have this one.
_USUAL_DEGREE = 3
# The list of the gains' signs scrolls if it is longer than this.
_MAX_VISIBLE_GAINS = 4


def fit_controls() -> dict[str, ipywidgets.ValueWidget]:
    """The controls of `SECTIONS`, each at its default."""
    return _knowledge_controls() | _equation_controls() | _option_controls()


def fit_form(controls: Controls) -> list[ipywidgets.Widget]:
    """The controls in their sections. Most records need none of them, so each section is folded away."""
    return [folded(title, arrange(controls[name] for name in names)) for title, names in SECTIONS.items()]


def checked_order(order: Order) -> Order:
    """The caller's `order`, which must be one that the menu offers."""
    return one_of(order, list(_ORDERS.values()), "order")


def _knowledge_controls() -> dict[str, ipywidgets.ValueWidget]:
    """The controls for what a user may know about the plant without knowing its equations."""
    return {
        "integrating": menu(
            "the plant",
            _LET_THE_DATA_DECIDE | {"settles": False, "integrates": True},
            hint="A temperature settles under a constant input. A level or a position may keep on moving.",
        ),
        "stable_on": text_field(
            "stable on",
            "such as -3 3, 0 10",
            hint="A low and a high end for each signal. Every start in that range is to be proved stable.",
        ),
        "gains": multiple_choice(
            "sign of a gain",
            [],
            [],
            hint="Fixes the sign of the input's linear term. Ctrl-click adds or removes one.",
        ),
        "feedthrough": menu(
            "the output",
            _LET_THE_DATA_DECIDE | {"jumps with the input": True, "never jumps": False},
            hint="A battery's voltage jumps with its current. A temperature does not jump with the heating.",
        ),
        "delay": text_field(
            "dead time", "let the data decide", hint="The wait before an input acts: for all, or for each."
        ),
        "equilibrium": text_field(
            "rests at", "let the data decide", hint="Where each signal ends up, such as room temperature."
        ),
    }


def _equation_controls() -> dict[str, ipywidgets.ValueWidget]:
    """The fields in which a user writes equations whose numbers are to be estimated."""
    return {
        "equations": text_area(
            "equations", hint="One to a line. With a library degree, the fit also adds terms that they lack."
        ),
        "parameters": text_area(
            "parameters", hint="The numbers to estimate: a guess, or a guess and two bounds."
        ),
        "outputs": text_field(
            "outputs", "such as min(x, 10)", hint="What each column measures, unless it has a state's name."
        ),
        "first_state": text_field("first state", hint="A guess at the states where the record begins."),
    }


def _option_controls() -> dict[str, ipywidgets.ValueWidget]:
    """The controls for the library, the limits on terms and time, and the rest of the fit's options."""

    def auto_or(low: int, high: int) -> dict[str, int]:
        """The notches of a slider: "auto", whose value is 0, and then the whole numbers from low to high."""
        return {"auto": 0} | {str(number): number for number in range(low, high + 1)}

    return {
        "order": menu("order", _ORDERS, hint="States for each signal: 2 for a position and its rate."),
        "degree": selection_slider(
            "library degree", 0, auto_or(1, 7), hint="Offers only polynomials of this degree. 1 is linear."
        ),
        "waves": menu(
            "library sin, cos", {"no": False, "yes": True}, hint="Adds each state's sine and cosine."
        ),
        "extra": text_field("library extras", hint="Adds your own terms to the polynomials."),
        "coefficient_bounds": text_field(
            "bounds on terms", hint="STATE:TERM=LOW,HIGH. An end may stay empty, and 0,0 forbids the term."
        ),
        "max_terms": selection_slider(
            "most terms in f", 0, auto_or(1, 30), hint="In all equations together."
        ),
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
        "lyapunov_degree": selection_slider(
            "degree of V", 0, auto_or(2, 6), hint="A higher one may prove a larger region, and takes longer."
        ),
        "max_lyapunov_terms": selection_slider(
            "most terms in V", 0, auto_or(1, 15), hint="Keeps the proof's V short."
        ),
        "constrain": menu(
            "keep it stable",
            {"yes": True, "no": False},
            hint="With no, you get the best fit even if it is unstable.",
        ),
        "time_limit": text_field(
            "time limit (s)", "120", hint="After this time, the best model so far is shown."
        ),
    }


def adapt_to_data(controls: Controls, data: Data, time_unit: str) -> None:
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
    controls["gains"].rows = min(len(gains), _MAX_VISIBLE_GAINS)
    show_controls_for_inputs(controls, bool(data.u))


def show_controls_for_inputs(controls: Controls, has_inputs: bool) -> None:
    """Show the controls for a driven plant, or else the one for a free motion, which has a release."""
    for name in _ONLY_WITH_INPUTS:
        set_shown(controls[name], has_inputs)
    set_shown(controls["find_release"], not has_inputs)


# From the controls' values to the arguments of `fit`


def fit_arguments(script: Script, data: Data, values: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `fit`. Its own defaults are left out, which keeps the Python that is shown short."""
    texts = {name: values[name] for name in SECTIONS["Equations that you know"]}
    system_arguments = user_text.parse_system(**texts, inputs=data.input_names)
    optional = {
        "library": _library(values, has_equations=bool(system_arguments)),
        "stable_on": user_text.paired_ends(user_text.parse_numbers(values["stable_on"], "stable_on")),
        "equilibrium": _unambiguous_numbers(values["equilibrium"], len(data.names), "equilibrium="),
        "coefficient_bounds": _coefficient_bounds(values),
        "max_terms": values["max_terms"],
        "max_lyapunov_terms": values["max_lyapunov_terms"],
    }
    arguments: dict[str, Any] = {}
    if system_arguments:
        arguments["system"] = script.call("system", "systems.System", **system_arguments)
    # For these two, "auto" is not the default of `fit`, and must be passed, unless equations settle them.
    for name in ("order", "feedthrough") if data.u else ("order",):
        if not system_arguments or values[name] != "auto":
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
    degree = values["degree"] or (None if has_equations else _USUAL_DEGREE)
    return Library(degree, trigonometric=values["waves"], expressions=terms)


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


def _unambiguous_numbers(typed_text: str, expected_count: int, what: str) -> list[float]:
    """The numbers in a field where a comma might be a decimal mark. `what` names the field in an error.

    If one number is expected, "0,5" is a half. If several are, it could as well be 0 and 5, and is refused.
    How many numbers there are is left for `fit` to check.
    """
    if expected_count == 1 and re.fullmatch(r"\s*-?\d+,\d+\s*", typed_text):
        return [user_text.parse_number(typed_text, what)]
    if re.search(r"\d,\d", typed_text) and "." not in typed_text:
        raise InputError(f"For {what}, write decimals with a point, and put spaces between the numbers.")
    return user_text.parse_numbers(typed_text, what)


def _dead_times(typed_text: str, input_count: int) -> float | str | list[float | str]:
    """The argument `delay`: one dead time for all inputs, or one for each. Any of them may be "auto"."""
    if "auto" in typed_text:
        return user_text.parse_delays(typed_text)
    times = _unambiguous_numbers(typed_text, input_count, "delay=")
    return times[0] if len(times) == 1 else list(times)


# Messages in the words of the controls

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
class _ControlText:
    """What a user sees of one control, by which a message can point to it."""

    label: str
    section: str  # the title under which it is folded away, if it is
    choices: Sequence[tuple[str, object]]  # the entries of a menu, with their values
    is_in_use: bool  # False while it is empty, zero or "no"

    def entry_for(self, value: object) -> str:
        """What a user chooses or types in this control to give it this value."""
        for entry, meaning in self.choices:
            if meaning == value:
                return entry
        return _as_typed(value)


@dataclass(frozen=True)
class Wording:
    """Puts settings and advice in the words of a panel's controls.

    It holds no widget, so that it can go to the solve's process.
    """

    controls: Mapping[str, _ControlText]

    @classmethod
    def of(cls, controls: Controls, sections: Mapping[str, Sequence[str]]) -> "Wording":
        """The wording for these controls as they stand. `sections` names those under each folded title."""
        section_of = {name: title for title, names in sections.items() for name in names}
        texts = {}
        for name, control in controls.items():
            options = getattr(control, "options", ())
            choices = list(options.items() if isinstance(options, Mapping) else options)
            section = section_of.get(name, "")
            texts[name] = _ControlText(control.description, section, choices, is_in_use=bool(control.value))
        return cls(texts)

    def of_second_file(self) -> "Wording":
        """The wording for advice on the file that a model is checked on.

        That file has some controls of its own, such as "check_start", which then take the role of "start".
        """
        own = {
            name.removeprefix("check_"): control
            for name, control in self.controls.items()
            if name.startswith("check_")
        }
        return Wording({**self.controls, **own})

    def describe_setting(self, name: str, value: object) -> str:
        """A control with its value, as in "the plant: settles", for the list of changed settings."""
        control = self.controls[name]
        # Only a list from which several entries can be chosen has a tuple as its value.
        values = value if isinstance(value, tuple) else [value]
        return f"{control.label}: {', '.join(map(control.entry_for, values))}"

    def reworded(self, message: str) -> str:
        """A message that was written for Python, with the controls in place of the arguments."""
        message = user_text.reworded(message, self.spelling)
        for pattern, words in _VERBS.items():
            at_start_of_sentence = pattern[0].upper() + pattern[1:]
            message = re.sub(rf"\b{pattern}", words, message)
            message = re.sub(rf"\b{at_start_of_sentence}", words.capitalize(), message)
        return message

    def spelling(self, name: str, value: Any) -> str | None:
        """The words that replace one argument in a message, such as "“settles” under “the plant”".

        `value` is what the message advises for it, or None. If no control sets the argument, the result is
        None, and the sentence with that advice is dropped.
        """
        # No control sets these two, but the user can see what they stand for.
        if name == "summary":
            return "“The fit in detail”"
        if name == "names":
            return "the columns' headers"
        controls = [self.controls[each] for each in _CONTROLS_OF.get(name, [name]) if each in self.controls]
        if not controls:
            # A panel for data in memory has no lists of columns, and takes its inputs as Python does.
            return f"{name}=" if name in ("u", "input_names") else None
        in_use = [control for control in controls if control.is_in_use]
        control = in_use[0] if in_use and value is None else controls[0]
        where = f"“{control.label}” (in {control.section})" if control.section else f"“{control.label}”"
        if value is None:
            return where
        entry = control.entry_for(value.degree if isinstance(value, Library) else value)
        return f"“{entry}” under {where}"


def _as_typed(value: object) -> str:
    """A value as one line of a text field, such as "-2 2, 0 5" for two ranges."""
    if isinstance(value, list | tuple):
        is_nested = any(isinstance(each, list | tuple) for each in value)
        return (", " if is_nested else " ").join(map(_as_typed, value))
    if isinstance(value, float):
        return f"{value:.12g}"
    return "; ".join(str(value).strip().splitlines())
