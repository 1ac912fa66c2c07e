"""Many fits at once: on all cores or a Dask cluster, with a disk cache so that a study resumes."""

from .designs import complexity_sweep, noise_study
from .results import Cell, ComplexitySweep, NoiseStudy

__all__ = ["Cell", "ComplexitySweep", "NoiseStudy", "complexity_sweep", "noise_study"]
