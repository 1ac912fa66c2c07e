"""Controls in one style. None of them reports a value while it is still being dragged or typed.

Each takes a `hint`, which is a sentence on what the control does. `arrange` shows it below the control.
"""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import ipywidgets
from matplotlib.ticker import MaxNLocator

from ..core.exact_numbers import rounded

Choices = Sequence[object] | Mapping[str, object]
"""The values that a control offers, or a mapping from the words that it shows to those values."""

# A slider over a range of the user's numbers has about this number of notches at most.
MAX_NOTCHES = 20
# A slider's increments leave errors, as in 0.30000000000000004, which rounding to these digits removes.
_SLIDER_DIGITS = 12
# A notch that is a multiple of another number is rounded to these digits, so that its label is short.
_NOTCH_DIGITS = 3


def slider(
    label: str,
    value: float | tuple[float, float],
    low: float,
    high: float,
    increment: float = 1,
    *,
    hint: str = "",
) -> ipywidgets.ValueWidget:
    """A slider, over whole numbers if `increment` is an integer. A pair as `value` gives it two handles."""
    if isinstance(value, tuple):
        kind = ipywidgets.IntRangeSlider if isinstance(increment, int) else ipywidgets.FloatRangeSlider
    else:
        kind = ipywidgets.IntSlider if isinstance(increment, int) else ipywidgets.FloatSlider
    return _control(
        kind, label, hint, value=value, min=low, max=high, step=increment, continuous_update=False
    )


def selection_slider(
    label: str, value: object, options: Choices, *, hint: str = ""
) -> ipywidgets.ValueWidget:
    """A slider over listed values."""
    kind = ipywidgets.SelectionSlider
    return _control(kind, label, hint, options=options, value=value, continuous_update=False)


def slider_of_multiples(label: str, value: float, factors: tuple[float, ...]) -> ipywidgets.ValueWidget:
    """A slider over rounded multiples of the value. It opens on the value itself, which is not rounded."""
    values = [value if factor == 1 else rounded(factor * value, _NOTCH_DIGITS) for factor in factors]
    return selection_slider(label, value, {f"{each:g}": each for each in values})


def round_notches(low: float, high: float, spacings: list[float]) -> list[float]:
    """Round numbers from at most `low` to at least `high`, one of `spacings` times a power of ten apart."""
    return [tidied(value) for value in MaxNLocator(MAX_NOTCHES, steps=spacings).tick_values(low, high)]


def tidied(value: float) -> float:
    """A slider's value without its rounding error, which would show in the Python and in the claims."""
    return rounded(value, _SLIDER_DIGITS)


def menu(label: str, options: Choices, value: object = None, *, hint: str = "") -> ipywidgets.ValueWidget:
    """A menu from which one option is chosen, by default the first."""
    chosen = {} if value is None else {"value": value}
    return _control(ipywidgets.Dropdown, label, hint, options=options, **chosen)


def multiple_choice(
    label: str, options: Sequence[object], value: Sequence[object], *, hint: str = ""
) -> ipywidgets.ValueWidget:
    """A list from which any number of options is chosen."""
    return _control(ipywidgets.SelectMultiple, label, hint, options=options, value=value, rows=len(options))


def text_field(label: str, placeholder: str = "", *, hint: str = "") -> ipywidgets.ValueWidget:
    """A field for one line of text."""
    return _control(ipywidgets.Text, label, hint, placeholder=placeholder, continuous_update=False)


def text_area(label: str, *, hint: str = "") -> ipywidgets.ValueWidget:
    """A field for several lines of text."""
    return _control(ipywidgets.Textarea, label, hint, rows=3, continuous_update=False)


def folded(title: str, *parts: ipywidgets.Widget) -> ipywidgets.Accordion:
    """A section that is closed until its title is clicked."""
    section = ipywidgets.Accordion([ipywidgets.VBox(parts)], selected_index=None)
    section.set_title(0, title)
    return section


def arrange(controls: Iterable[ipywidgets.Widget]) -> ipywidgets.GridBox:
    """The controls with their hints, in as many columns as the page has room for."""
    layout = {
        "grid_template_columns": "repeat(auto-fill, minmax(min(320px, 100%), 1fr))",
        "grid_gap": "0 12px",
    }
    return ipywidgets.GridBox([_with_hint(control) for control in controls], layout=layout)


def is_shown(widget: ipywidgets.Widget) -> bool:
    return bool(widget.layout.display != "none")


def set_shown(widget: ipywidgets.Widget, shown: bool) -> None:
    """Show or hide a widget. A control's hint goes with it."""
    widget.layout.display = None if shown else "none"


def hidden_style(css: str) -> ipywidgets.HTML:
    """A widget that takes no room, and only brings a `<style>` element into the page."""
    return ipywidgets.HTML(css, layout={"display": "none"})


def set_options(control: ipywidgets.ValueWidget, options: Mapping[str, object]) -> None:
    """Replace a menu's or a list's entries. A choice stays if it can, and else a menu takes its first."""
    before, values = control.value, list(options.values())
    if list(options.items()) == list(control.options):
        return  # Setting them anew would clear the choice for a moment, which counts as a change.
    control.options = list(options.items())
    if isinstance(control, ipywidgets.SelectMultiple):
        control.value = [value for value in before if value in values]
    else:
        control.index = values.index(before) if before in values else 0


def _control(kind: type, label: str, hint: str, **settings: Any) -> ipywidgets.ValueWidget:
    """Make a widget of this kind. It carries its hint as an attribute, which `arrange` reads."""
    look = {"style": {"description_width": "120px"}, "layout": {"width": "auto"}}
    control = kind(description=label, **look, **settings)
    control.hint = hint
    return control


def _with_hint(control: ipywidgets.Widget) -> ipywidgets.Widget:
    """The control above its hint, in a box that is hidden whenever the control is."""
    if not (hint := getattr(control, "hint", "")):
        return control
    caption = ipywidgets.HTML(html.escape(hint)).add_class("lyapsr-hint")
    both = ipywidgets.VBox([control, caption])
    ipywidgets.dlink((control.layout, "display"), (both.layout, "display"))
    return both
