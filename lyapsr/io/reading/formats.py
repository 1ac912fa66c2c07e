"""Which reader a file needs. Its first bytes decide, since instruments choose extensions freely."""

import os
import zipfile
from pathlib import Path

from ...errors import InputError
from .table import Options, Table, check_bytes
from .text import read_text

_ZIP, _NUMPY, _XLS, _TDMS = b"PK\x03\x04", b"\x93NUMPY", b"\xd0\xcf\x11\xe0", b"TDSm"
_MATLAB = (b"MATLAB 5.0", b"MATLAB 7.0", b"MATLAB 7.3")
_REFUSED = {
    b"\x89HDF": "an HDF5 file, but no MAT file. Export it as CSV",
    b"TDSh": "the index of a TDMS file. Name the .tdms file itself",
    b"\x1f\x8b": "compressed. Unpack it first",
}
_OPTIONAL_LIBRARIES = {"h5py": "a version 7.3 MAT file", "nptdms": "a TDMS file", "xlrd": "an xls workbook"}


def read_tables(path: str | os.PathLike[str], options: Options) -> list[Table]:
    """The tables of one file: one, or one per run of a MATLAB, NumPy or TDMS file."""
    source = os.fspath(path)
    try:
        return _read(Path(path).expanduser(), source, options)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{source} does not exist. Check the name and the folder.") from None
    except MemoryError:
        raise InputError(f"{source} needs more memory than there is. Save a part of it.") from None
    except ModuleNotFoundError as error:
        if error.name not in _OPTIONAL_LIBRARIES:
            raise
        raise InputError(
            f"{source} is {_OPTIONAL_LIBRARIES[error.name]}, and reading it needs {error.name}. Run "
            f"'pip install {error.name}', or install lyapsr with its extra 'formats'."
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{source} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def _read(path: Path, source: str, options: Options) -> list[Table]:
    check_bytes(path.stat().st_size, f"{source} has")
    if not path.is_file():
        raise InputError(f"{source} is a folder or a device. Name a file, or a list of files.")
    with path.open("rb") as file:
        head = file.read(16)
    for magic, advice in _REFUSED.items():
        if head.startswith(magic):
            raise InputError(f"{source} is {advice}.")
    is_version_4 = path.suffix.lower() == ".mat" and 0 in head  # Those MAT files have no signature.
    if not (is_version_4 or head.startswith((_ZIP, _NUMPY, _XLS, _TDMS, *_MATLAB))):
        return [read_text(path.read_bytes(), source, options)]
    try:
        return _read_binary(path, head, source, options)
    except (InputError, MemoryError, ModuleNotFoundError):
        raise
    except Exception as error:  # What these libraries raise for a damaged file is not documented.
        raise InputError(f"{source} is damaged ({type(error).__name__}: {error}). Save it again.") from error


def _read_binary(path: Path, head: bytes, source: str, options: Options) -> list[Table]:
    """The readers are imported here, as their libraries are slow to load or optional."""
    from .arrays import array_tables, load_numpy
    from .matlab import load_matlab

    if head.startswith(_TDMS):
        from .tdms import read_tdms

        return read_tdms(path, source, options)
    if head.startswith(_XLS):
        from .spreadsheet import read_xls

        return read_xls(path, source, options)
    if head.startswith(_ZIP):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        check_bytes(sum(member.file_size for member in members), f"{source} unpacks to")
        if any(member.filename.startswith("xl/") for member in members):
            from .spreadsheet import read_xlsx

            return read_xlsx(path, source, options)
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError(
                f"{source} is an archive, but no xlsx or .npz file. Unpack it, or save it as CSV."
            )
    load = load_numpy if head.startswith((_ZIP, _NUMPY)) else load_matlab
    return array_tables(load(path, source), source, options)
