"""The variables of a MAT file of any version, in the form that SciPy's `loadmat` gives them."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from scipy.io import matlab

from .table import check_bytes

if TYPE_CHECKING:
    import h5py

_BYTES_PER_NUMBER = 8
_NUMERIC_CLASSES = (b"double", b"single", b"int", b"uint", b"logical")


def load_matlab(path: Path, source: str) -> dict[str, object]:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern variables that are left out, with a note.
        version = matlab.matfile_version(file)[0]  # 0 is version 4, 1 is versions 5 to 7, and 2 is 7.3.
        if version == 2:
            return _load_hdf5(path, source)
        # One variable at a time, since SciPy lists no object and calls each of them 'None'.
        parts = [part for _, part in matlab.varmats_from_mat(file)] if version == 1 else [file]
        check_bytes(sum(map(_unpacked_size, parts)), f"{source} unpacks to")
        variables: dict[str, object] = {}
        for part in parts:
            for name, value in matlab.loadmat(part).items():
                if name == "None" and isinstance(value, matlab.MatlabOpaque):
                    name = value.item(0)[0].decode("latin-1")
                if not name.startswith("__"):
                    variables[name] = value
    return variables


def _unpacked_size(part: BinaryIO) -> int:
    try:
        return sum(_BYTES_PER_NUMBER * math.prod(shape) for _, shape, _ in matlab.whosmat(part))
    except TypeError:  # A string, datetime or table is an object, which has no shape.
        return 0


def _load_hdf5(path: Path, source: str) -> dict[str, object]:
    import h5py

    with h5py.File(path, "r") as file:
        sizes: list[int] = []
        file.visititems(lambda _, node: sizes.append(_BYTES_PER_NUMBER * (getattr(node, "size", 0) or 0)))
        check_bytes(sum(sizes), f"{source} unpacks to")
        return _members(file)


def _members(group: "h5py.Group") -> dict[str, object]:
    """Names that begin with # are MATLAB's own. Links to other files are not followed."""
    import h5py

    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: _value(group[name]) for name in names if not name.startswith("#")}


def _value(node: "h5py.Group | h5py.Dataset") -> object:
    """Numbers, a structure or a cell array, or else None. HDF5 lists MATLAB's axes in reverse."""
    import h5py

    kind = np.bytes_(node.attrs.get("MATLAB_class", "cell"))  # The fields of a structure array have none.
    if isinstance(node, h5py.Group):
        if kind != b"struct" or not (fields := _members(node)):
            return None
        structure = np.empty(1, dtype=[(name, object) for name in fields])
        for name, value in fields.items():
            structure[name][0] = value
        return structure
    if node.attrs.get("MATLAB_empty") or node.external or node.is_virtual:
        return None
    if h5py.check_ref_dtype(node.dtype):
        references = node[()].T
        cells = np.empty(references.shape, dtype=object)
        for index, reference in np.ndenumerate(references):
            cells[index] = _value(node.file[reference])
        return cells
    # A complex array is stored as a compound of two parts.
    return node[()].T if kind.startswith(_NUMERIC_CLASSES) and not node.dtype.names else None
