"""Finished fits on disk, under a key that covers all that they depend on."""

import dataclasses
import functools
import os
import pickle
import sys
import tempfile
import warnings
from importlib.metadata import distributions
from pathlib import Path
from types import FunctionType, NoneType

import joblib
import numpy as np
import sympy

from ..errors import InputError, LyapSRWarning


class Cache:
    """A folder of results. Only the calling process touches it, so workers need no shared disk."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._folder = None if folder is None else Path(folder)
        if self._folder is not None:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"cache={folder!r} is no usable folder ({error}). Pass another, or None."
                ) from None

    def get(self, key: str) -> object:
        """The stored result, or None."""
        if self._folder is None:
            return None
        try:
            return pickle.loads((self._folder / _file_name(key)).read_bytes())
        except Exception:  # An entry that is missing or damaged is computed again.
            return None

    def put(self, key: str, result: object) -> None:
        if self._folder is None:
            return
        try:
            with tempfile.NamedTemporaryFile(dir=self._folder, suffix=".part", delete=False) as file:
                pickle.dump(result, file)
            os.replace(file.name, self._folder / _file_name(key))
        except OSError as error:
            message = f"The cache cannot be written ({error}), so this study will not resume."
            warnings.warn(message, LyapSRWarning, stacklevel=2)
            self._folder = None


def is_cacheable(value: object) -> bool:
    """Whether `value` is made of plain data and lyapsr's own functions, so that its hash fixes what it does.

    Anyone else's function can read a class attribute, another module or a file, which no hash covers.
    The types are compared exactly, because a subclass can bring such code too.
    """
    kind = type(value)
    if isinstance(value, FunctionType):
        # Not `__module__`, which `functools.wraps` copies to a wrapper.
        return _package(value.__globals__.get("__name__")) == "lyapsr" and value.__closure__ is None
    if type(value) is functools.partial:
        return is_cacheable((value.func, value.args, value.keywords))
    if type(value) is dict:
        return is_cacheable(list(value.items()))
    if type(value) is list or type(value) is tuple:
        return all(map(is_cacheable, value))
    if type(value) is np.ndarray or isinstance(value, np.number):
        return not value.dtype.hasobject
    if isinstance(value, sympy.Basic):
        return _package(kind.__module__) == "sympy" and is_cacheable(value.args)
    if dataclasses.is_dataclass(kind):
        return _package(kind.__module__) == "lyapsr" and is_cacheable(vars(value))
    return kind in (NoneType, bool, int, float, str)


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _file_name(key: str) -> str:
    return f"{joblib.hash((_installation(), key))}.pickle"


@functools.cache
def _installation() -> str:
    """A hash of lyapsr's source, and of the versions of Python and of every installed package."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = sorted({f"{package.name} {package.version}" for package in distributions()})
    return str(joblib.hash((sources, sys.version, versions)))
