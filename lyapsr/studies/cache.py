"""Finished cells on disk, under a key that changes whenever the answer could."""

import functools
import hashlib
import os
import pickle
import sys
import tempfile
import types
import warnings
from pathlib import Path
from typing import Any

import joblib

from ..core.library import Library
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

    def get(self, key: str) -> Any:
        """The stored result, or None."""
        if self._folder is None:
            return None
        try:
            return pickle.loads((self._folder / f"{key}.pickle").read_bytes())
        except Exception:  # An entry that is missing or damaged is computed again.
            return None

    def put(self, key: str, result: Any) -> None:
        if self._folder is None:
            return
        try:
            with tempfile.NamedTemporaryFile(dir=self._folder, suffix=".part", delete=False) as file:
                pickle.dump(result, file)
            os.replace(file.name, self._folder / f"{key}.pickle")
        except OSError as error:
            message = f"The cache cannot be written ({error}), so this study will not resume."
            warnings.warn(message, LyapSRWarning, stacklevel=2)
            self._folder = None


def key(*parts: Any) -> str:
    """A digest of data and functions, and of lyapsr's own code."""
    return str(joblib.hash((_own_code(), _describe(parts, ()))))


@functools.cache
def _own_code() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _describe(value: Any, seen: tuple[Any, ...]) -> Any:
    """Plain values in place of functions.

    joblib alone knows a function by its name, and would serve old results after a notebook redefines
    it or a variable that it reads.
    """
    if isinstance(value, functools.partial):
        return _describe((value.func, value.args, value.keywords), seen)
    if isinstance(value, list | tuple):
        return [_describe(item, seen) for item in value]
    if isinstance(value, dict):
        return {repr(name): _describe(item, seen) for name, item in value.items()}
    if isinstance(value, Library):
        return repr(value)
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, _describe(value.co_consts, seen)]
    if isinstance(value, types.FunctionType):
        return _describe_function(value, seen)
    try:
        return joblib.hash(value)
    except Exception:  # What cannot be hashed is never taken for something else.
        return os.urandom(16)


def _describe_function(function: types.FunctionType, seen: tuple[Any, ...]) -> Any:
    package = (function.__module__ or "").partition(".")[0]
    version = getattr(sys.modules.get(package), "__version__", None)
    # A versioned package is not followed further, or one function would lead through all of NumPy.
    if (version is not None and package != "__main__") or function in seen:
        return [function.__module__, function.__qualname__, version, function.__code__.co_code]
    read = {
        name: function.__globals__[name] for name in _names(function.__code__) & set(function.__globals__)
    }
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    parts = (function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, read)
    return _describe(parts, (*seen, function))


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, types.CodeType)))
