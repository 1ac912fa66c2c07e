"""Learn short differential equations with a Lyapunov function, and prove where they converge."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _moved  # noqa: F401
from .errors import (
    InfeasibleError,
    InputError,
    LyapSRError,
    LyapSRWarning,
    NotProvedError,
    NotStableError,
    SolverError,
)

if TYPE_CHECKING:
    from ._fit import fit
    from ._fit_miqcp import fit_miqcp
    from ._load import load
    from .core.data import Data
    from .core.library import polynomial, trigonometric
    from .io.reading import read
    from .loops.closing import feedback
    from .model import Model
    from .proof.attraction import region_of_attraction
    from .proof.check.conditions import Verdict
    from .proof.check.region import Region
    from .proof.verify import check_grid, verify

__version__ = "0.1.0"
__all__ = [
    "Data",
    "InfeasibleError",
    "InputError",
    "LyapSRError",
    "LyapSRWarning",
    "Model",
    "NotProvedError",
    "NotStableError",
    "Region",
    "SolverError",
    "Verdict",
    "check_grid",
    "feedback",
    "fit",
    "fit_miqcp",
    "load",
    "polynomial",
    "read",
    "region_of_attraction",
    "trigonometric",
    "verify",
]

# Each name is imported on first use, so that `import lyapsr` and `lyapsr --help` are immediate.
_HOMES = {
    "Data": "core.data",
    "Model": "model",
    "Region": "proof.check.region",
    "Verdict": "proof.verify",
    "check_grid": "proof.verify",
    "feedback": "loops.closing",
    "fit": "_fit",
    "fit_miqcp": "_fit_miqcp",
    "load": "_load",
    "polynomial": "core.library",
    "read": "io.reading",
    "region_of_attraction": "proof.attraction",
    "trigonometric": "core.library",
    "verify": "proof.verify",
}
_PUBLIC_MODULES = ("baselines", "metrics", "plots", "repair", "studies", "systems", "widgets")


def __getattr__(name: str) -> Any:
    """Import a public name or module when it is first asked for."""
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in _PUBLIC_MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module 'lyapsr' has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the public names for completion, also those that are not imported yet."""
    return sorted([*__all__, *_PUBLIC_MODULES])
