"""Figures in one look. Each function returns a matplotlib `Figure`, and leaves pyplot alone."""

from .comparison import alternatives, complexity_map, error_maps, field_error, noise_errors, noise_maps
from .portraits import phase_portrait, proof, releases, rounds
from .responses import bounds, fit, step_response, validation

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
    "step_response",
    "validation",
]
