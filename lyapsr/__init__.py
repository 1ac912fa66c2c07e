"""Learn short differential equations with a Lyapunov function, and prove where they converge."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    from .data import Data
    from .fitting.fit import fit
    from .library import polynomial, trigonometric
    from .model import Model
    from .program.fit import fit_miqcp
    from .proof.attraction import region_of_attraction
    from .proof.grid import check_grid
    from .proof.region import Region
    from .proof.verify import Verdict, verify
    from .reading.read import read
    from .storage import load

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
    "Data": "data",
    "Model": "model",
    "Region": "proof.region",
    "Verdict": "proof.verify",
    "check_grid": "proof.grid",
    "fit": "fitting.fit",
    "fit_miqcp": "program.fit",
    "load": "storage",
    "polynomial": "library",
    "read": "reading.read",
    "region_of_attraction": "proof.attraction",
    "trigonometric": "library",
    "verify": "proof.verify",
}
_PUBLIC_MODULES = ("baselines", "metrics", "plots", "repair", "studies", "systems", "widgets")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in _PUBLIC_MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module 'lyapsr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PUBLIC_MODULES])
