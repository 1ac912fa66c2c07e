"""Which reader a file needs. Its first bytes decide, since instruments choose extensions freely."""

import os
import zipfile
from pathlib import Path

from ...core.limits import MAX_FILE_BYTES
from ...errors import InputError
from .table import Options, Table

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as xlsx or CSV",
    b"\x89HDF": "an HDF5 file. Export it as CSV, or from MATLAB with '-v7'",
    b"\x1f\x8b": "compressed. Unpack it first",
}


def read_tables(path: str | os.PathLike[str], options: Options) -> list[Table]:
    """The tables of one file: one, or one per run of a MATLAB or NumPy file."""
    source = os.fspath(path)
    try:
        return _read(Path(path).expanduser(), source, options)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{source} does not exist. Check the name and the folder.") from None
    except MemoryError:
        raise InputError(f"{source} needs more memory than there is. Save a part of it.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{source} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def _read(path: Path, source: str, options: Options) -> list[Table]:
    _check_size(path.stat().st_size, f"{source} has")
    if not path.is_file():
        raise InputError(f"{source} is a folder or a device. Name a file, or a list of files.")
    with path.open("rb") as file:
        head = file.read(16)
    for magic, advice in _REFUSED.items():
        if head.startswith(magic):
            raise InputError(f"{source} is {advice}.")
    is_matlab = head.startswith((b"MATLAB 5.0", b"MATLAB 7.3")) or (
        path.suffix.lower() == ".mat" and 0 in head
    )
    if not (is_matlab or head.startswith((b"PK\x03\x04", b"\x93NUMPY"))):
        from .text import read_text

        return [read_text(path.read_bytes(), source, options)]
    try:
        return _read_binary(path, source, options, is_matlab)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # What these libraries raise for a damaged file is not documented.
        raise InputError(f"{source} is damaged ({type(error).__name__}: {error}). Save it again.") from error


def _read_binary(path: Path, source: str, options: Options, is_matlab: bool) -> list[Table]:
    from .arrays import read_matlab, read_numpy

    if is_matlab:
        return read_matlab(path, source, options)
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return read_numpy(path, source, options)
        members = zipfile.ZipFile(file).infolist()
    _check_size(sum(member.file_size for member in members), f"{source} unpacks to")
    if all(member.filename.endswith(".npy") for member in members):
        return read_numpy(path, source, options)
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError(f"{source} is an archive, but no xlsx or .npz file. Unpack it, or save it as CSV.")
    from .spreadsheet import read_spreadsheet

    return [read_spreadsheet(path, source, options)]


def _check_size(size: int, what: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{what} {size:,} bytes, and lyapsr reads up to {MAX_FILE_BYTES:,}. Save a part of it."
        )
