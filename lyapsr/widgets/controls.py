"""Controls in one style. None of them reports a value while it is still being dragged or typed."""

from collections.abc import Iterable, Mapping, Sequence

import ipywidgets

Options = Sequence[object] | Mapping[str, object]


def _look(label: str) -> dict[str, object]:
    return {"description": label, "style": {"description_width": "120px"}, "layout": {"width": "auto"}}


def slider(
    label: str, value: float | tuple[float, float], low: float, high: float, step: float = 1
) -> ipywidgets.ValueWidget:
    """Whole numbers where `step` is one. A pair as `value` gives a range."""
    kind = f"{'Int' if isinstance(step, int) else 'Float'}{'Range' * isinstance(value, tuple)}Slider"
    return getattr(ipywidgets, kind)(
        value=value, min=low, max=high, step=step, continuous_update=False, **_look(label)
    )


def steps(label: str, value: object, options: Options) -> ipywidgets.ValueWidget:
    """A slider over listed values."""
    return ipywidgets.SelectionSlider(options=options, value=value, continuous_update=False, **_look(label))


def menu(label: str, options: Options, value: object = None) -> ipywidgets.ValueWidget:
    """One of `options`; by default the first."""
    return ipywidgets.Dropdown(options=options, **({} if value is None else {"value": value}), **_look(label))


def several(label: str, options: Sequence[object], value: Sequence[object]) -> ipywidgets.ValueWidget:
    """Any of `options`."""
    return ipywidgets.SelectMultiple(options=options, value=value, rows=min(len(options), 6), **_look(label))


def text(label: str, placeholder: str = "") -> ipywidgets.ValueWidget:
    return ipywidgets.Text(placeholder=placeholder, continuous_update=False, **_look(label))


def lines(label: str) -> ipywidgets.ValueWidget:
    """Text of several lines."""
    return ipywidgets.Textarea(rows=3, continuous_update=False, **_look(label))


def folded(title: str, *parts: ipywidgets.Widget) -> ipywidgets.Accordion:
    """Closed until its title is clicked."""
    section = ipywidgets.Accordion([ipywidgets.VBox(parts)], selected_index=None)
    section.set_title(0, title)
    return section


def arrange(controls: Iterable[ipywidgets.Widget]) -> ipywidgets.GridBox:
    """As many columns as the page has room for."""
    columns = "repeat(auto-fill, minmax(min(320px, 100%), 1fr))"
    return ipywidgets.GridBox(list(controls), layout={"grid_template_columns": columns, "grid_gap": "0 12px"})
