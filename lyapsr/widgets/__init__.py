"""Panels for Jupyter, and the parts to build your own."""

from .brief import equations
from .own_data import fit_panel
from .panel import Panel
from .result import Result

__all__ = ["Panel", "Result", "equations", "fit_panel"]
