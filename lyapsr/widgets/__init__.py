"""Panels for Jupyter, and the parts to build your own."""

try:
    import ipywidgets  # noqa: F401
except ImportError as error:
    raise ImportError("Panels need Jupyter. Install lyapsr with its `notebooks` extra.") from error

from .files import file_panel, preview
from .fitting import fit_panel
from .panel import Panel
from .result import Result, equations

__all__ = ["Panel", "Result", "equations", "file_panel", "fit_panel", "preview"]
