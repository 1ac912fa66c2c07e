"""Settings and advice in the words of a panel's controls.

The library's messages advise Python arguments, such as "Pass delay=". A panel's user sees only controls, so
`advice.reworded` finds each argument in a message, and `Wording.spelling` names the control for it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import ipywidgets

from ..core.library import Library
from ..io import advice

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
        message = advice.reworded(message, self.spelling)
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
