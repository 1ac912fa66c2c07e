"""The `Model` that every method returns: what it can do, what it claims, and how it prints.

`from_fit` and `from_miqcp` build one from the result of each method.
"""

from .model import Model

__all__ = ["Model"]
