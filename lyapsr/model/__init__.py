"""The `Model` that every method returns: what it can do, what it claims, and how it prints.

`from_fit` and `from_miqcp` build one from the result of each method. The functions that are listed here give
the package's other code what it needs of a `Model` beyond its public members.
"""

from ..validation.prediction import fitted_extent, output_names
from .claims import proved_region
from .model import Model, file_content, simulator_of, text_of

__all__ = [
    "Model",
    "file_content",
    "fitted_extent",
    "output_names",
    "proved_region",
    "simulator_of",
    "text_of",
]
