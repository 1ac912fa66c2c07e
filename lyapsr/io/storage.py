"""Models as JSON files. A file is only a claim: its region counts once it has been proved again."""

import hashlib
import json
import os
import re
import secrets
import shutil
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import sympy

from .. import __version__
from ..core.budget import Budget, Callback
from ..core.checks import choice, point
from ..core.decimals import exact, in_decimals
from ..core.expressions import show, to_text
from ..core.limits import MAX_MODEL_BYTES
from ..core.names import make_states
from ..core.parsing import parse, parse_field
from ..errors import InputError, LyapSRWarning, NotProvedError
from ..model import Model
from ..printing import as_claim, region_sentence
from ..proof.attraction import reprove
from ..proof.check.region import Region
from ..report import Report
from .records import from_record, to_record

__all__ = ["load"]

FORMAT = "lyapsr model"
VERSION = 1
_EDITED = "The file was edited after it was saved. Its report describes the model as it was fitted."

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class _Contents:
    """The entries of a file, in their order."""

    format: str
    version: int
    written_by: str
    states: tuple[str, ...]
    f: tuple[str, ...]
    V: str | None
    equilibrium: tuple[float, ...] | None
    region: dict | None
    order: int
    labels: tuple[str, ...]
    report: Report


def save(model: Model, path: PathLike) -> None:
    """Write the model. The file is replaced whole or not at all."""
    _write(to_json(model), _path(path))


def to_json(model: Model) -> bytes:
    contents = _Contents(
        FORMAT,
        VERSION,
        f"lyapsr {__version__}",
        model.names,
        tuple(map(to_text, model.f)),
        None if model.V is None else to_text(model.V),
        model.equilibrium,
        None,
        model.order,
        model.labels,
        model.report,
    )
    record = to_record(contents)
    if model.region is not None:
        # What the region shares with the model is written once, so that an edit cannot part them.
        own = model.region.to_record()
        record["region"] = {key: value for key, value in own.items() if value != record.get(key)}
    record["checksum"] = _checksum(record)
    text = json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False)
    # A list of numbers reads better on one line. No string holds a line break, so none is touched.
    text = re.sub(r"\[\n[-+.,e\d\s]+\]", lambda found: json.dumps(json.loads(found[0])), text)
    return f"{text}\n".encode(errors="backslashreplace")


def load(
    path: PathLike, *, prove: bool = True, time_limit: float | None = None, progress: Callback | None = None
) -> Model:
    """Read a model that `Model.save` wrote. Nothing in the file is run as code.

    Its region is proved again. If that fails, as it may after an edit, a warning says why, and the model
    comes back without a region.

    Parameters
    ----------
    path
        The file.
    prove
        With False, the proof is skipped, and the model has no region.
    time_limit
        Seconds for the proof. No limit by default.
    progress
        A function that is called with a `Progress`, and stops the proof by returning True.
    """
    model, edited = read_claim(path)
    report, region = model.report, model.region
    doubts = [_EDITED] if edited else []
    report = replace(report, coverage=None) if edited or region is None else report
    if region is None:
        report = replace(report, proof="Nothing is proved." if edited else as_claim(report.proof))
    else:
        try:
            if not prove:
                raise NotProvedError("it was loaded with prove=False.")
            with Budget(time_limit, progress) as budget:
                region = reprove(region, model.f, budget)
            if not _same_place(model.equilibrium, region):
                model = replace(model, equilibrium=region.equilibrium)
            same_V = model.V is not None and exact(model.V) == exact(region.V)
            sentence = region_sentence(report.method, region.level, None if same_V else region.V)
            # The file may have said more than that, such as a verdict on a box.
            more = report.proof.removesuffix(sentence) if report.proof.endswith(sentence) else ""
            report = replace(report, proof=as_claim(more) + sentence)
        except NotProvedError as error:
            region, report = None, replace(report, proof=f"Nothing is proved: {error}", coverage=None)
            doubts += [f"The saved region could not be proved again: {error}"] * bool(prove)
    for doubt in doubts:
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    if edited and _EDITED not in report.warnings:
        report = replace(report, warnings=(*report.warnings, _EDITED))
    return replace(model, region=region, report=report, _loaded=True)


def _same_place(equilibrium: tuple[float, ...] | None, region: Region) -> bool:
    """The proof is about the region's equilibrium, and the model's is the one that is printed."""
    return equilibrium is not None and show(equilibrium, region.box) == show(region.equilibrium, region.box)


def read_claim(path: PathLike) -> tuple[Model, bool]:
    """The model as the file states it, with its region not yet proved, and whether the file was edited."""
    record = _read(_path(path))
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path} is no lyapsr model. Name a file that Model.save or lyapsr fit --out wrote.")
    if type(version := record.get("version")) is int and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and lyapsr {__version__} reads up to version {VERSION}. "
            "Upgrade lyapsr."
        )
    checksum = record.pop("checksum", None)
    try:
        return _model(from_record(record, _Contents, "model")), checksum != _checksum(record)
    except (ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error} Restore it, or save the model again.") from None


def _model(contents: _Contents) -> Model:
    choice(contents.version, range(1, VERSION + 1), "version")
    states = make_states(contents.states)
    choice(contents.order, (1, 2) if len(states) % 2 == 0 else (1,), "order")
    if contents.equilibrium is not None:
        point(contents.equilibrium, states, "equilibrium")
    for start in contents.report.starts:
        if len(start) != len(states):
            raise InputError("Each of report.starts must hold one number per state.")
    if not 0 <= (contents.report.coverage or 0) <= 1:
        raise InputError("report.coverage must lie between 0 and 1.")
    V = None
    if contents.V is not None:
        V = _unrounded(*(parse(contents.V, states, what="V", exactly=way) for way in (False, True)))
    region = None
    if contents.region is not None:
        shared = {"V": contents.V, "equilibrium": contents.equilibrium}
        region = Region.from_record(shared | contents.region, states)
    f = tuple(map(_unrounded, parse_field(contents.f, states), parse_field(contents.f, states, exactly=True)))
    return Model(states, f, V, contents.equilibrium, region, contents.report, contents.labels, contents.order)


def _unrounded(in_floats: sympy.Expr, spelled: sympy.Expr) -> sympy.Expr:
    """What the text spells. Its floats stay as they were written, unless arithmetic on them has rounded."""
    return in_floats if exact(in_floats) == spelled else in_decimals(spelled)


def _checksum(record: dict[str, Any]) -> str:
    """This tells an edit from a change of layout. No proof rests on it."""
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:16]


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"path must be the name of a file, not {path!r}.")
    return Path(path).expanduser()


def _read(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_MODEL_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the name and the folder.") from None
    if len(raw) > MAX_MODEL_BYTES:
        raise InputError(f"{path} has over {MAX_MODEL_BYTES:,} bytes, which is more than any lyapsr model.")
    try:
        return json.loads(raw, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is no lyapsr model: {error}. Restore it, or save the model again."
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Of two entries with one name, a person would read the first and the program the last."""
    if len(record := dict(pairs)) < len(pairs):
        raise ValueError("an entry is given twice")
    return record


def _write(content: bytes, path: Path) -> None:
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a folder or a device. Name a file.")
    draft = target.with_name(f".lyapsr-{secrets.token_hex(8)}.tmp")
    try:
        file = draft.open("xb")
        try:
            with file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
