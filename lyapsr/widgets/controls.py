"""Controls in one style. None of them reports a value while it is still being dragged or typed."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import ipywidgets


def _look(label: str) -> dict[str, Any]:
    return {"description": label, "style": {"description_width": "120px"}, "layout": {"width": "auto"}}


def _listed(options: Sequence[object] | Mapping[str, object]) -> list[object]:
    """Not every release of ipywidgets takes a mapping."""
    return list(options.items() if isinstance(options, Mapping) else options)


def slider(label: str, value: Any, low: float, high: float, step: float = 1) -> Any:
    """Whole numbers where `step` is one. A pair as `value` gives a range."""
    kind = f"{'Int' if isinstance(step, int) else 'Float'}{'Range' * isinstance(value, tuple)}Slider"
    return getattr(ipywidgets, kind)(
        value=value, min=low, max=high, step=step, continuous_update=False, **_look(label)
    )


def steps(label: str, value: Any, options: Sequence[Any] | Mapping[str, Any]) -> Any:
    """A slider over listed values."""
    return ipywidgets.SelectionSlider(
        options=_listed(options), value=value, continuous_update=False, **_look(label)
    )


def menu(label: str, options: Sequence[Any] | Mapping[str, Any], value: Any = None) -> Any:
    """One of `options`; by default the first."""
    return ipywidgets.Dropdown(
        options=_listed(options), **({} if value is None else {"value": value}), **_look(label)
    )


def several(label: str, options: Sequence[Any], value: Sequence[Any]) -> Any:
    """Any of `options`."""
    return ipywidgets.SelectMultiple(options=options, value=value, rows=min(len(options), 6), **_look(label))


def text(label: str, placeholder: str = "") -> Any:
    return ipywidgets.Text(placeholder=placeholder, continuous_update=False, **_look(label))


def arrange(controls: Iterable[Any]) -> Any:
    """As many columns as the page has room for."""
    columns = "repeat(auto-fill, minmax(min(320px, 100%), 1fr))"
    return ipywidgets.GridBox(list(controls), layout={"grid_template_columns": columns, "grid_gap": "0 12px"})
