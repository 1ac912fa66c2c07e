"""Panels for Jupyter, and the parts to build your own."""

from .brief import equations
from .files import file_panel
from .own_data import fit_panel
from .panel import Panel
from .previews import preview
from .result import Result

__all__ = ["Panel", "Result", "equations", "file_panel", "fit_panel", "preview"]
