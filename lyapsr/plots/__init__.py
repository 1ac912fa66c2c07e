"""Figures in one look. Each function returns a matplotlib `Figure`, and leaves pyplot alone."""

from .comparison import complexity_map, error_maps, field_error, noise_errors, noise_maps
from .portraits import phase_portrait, proof, rounds
from .residuals import validation
from .responses import bounds, releases
from .simulations import fit
from .sizes import alternatives

__all__ = [
    "alternatives",
    "bounds",
    "complexity_map",
    "error_maps",
    "field_error",
    "fit",
    "noise_errors",
    "noise_maps",
    "phase_portrait",
    "proof",
    "releases",
    "rounds",
    "validation",
]
