"""The few loops that Numba compiles. They are compiled on first use, and then kept on disk."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Numba's cache notices a change only in the file of the function that it holds, and not in the files of the
# functions that this one calls. So their checksum goes into every cached name.
_CALLED_FILES = ("tape.py", "integrator.py")
_CHECKSUM = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _CALLED_FILES))
# The loops allocate nothing, so they need no reference counts, which would cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "_nrt": False}
# A function that Python never calls compiles faster without the code that converts its arguments.
_WITHOUT_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls."""
    function.__qualname__ += f"_{_CHECKSUM:x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # No folder can be written, so each process compiles for itself.
        return numba.njit(**_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**_OPTIONS, **_WITHOUT_WRAPPERS)(function)
