"""Models as JSON files. What a file says is only a claim, and `lyapsr.load` proves it again.

`_Contents` lists the entries of a file. It and the dataclasses inside it are written as JSON values, and read
back with every type checked, since a file may be damaged or come from anyone. Expressions are stored as
text, which is parsed and never run. A model's alternatives are the fitted models with fewer or more terms.
"""

import hashlib
import json
import math
import os
import re
import secrets
import shutil
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields, is_dataclass
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

import sympy

from .. import __version__
from ..core.checks import MAX_MODEL_BYTES, PathLike, as_point, non_negative_number, one_of, positive_number
from ..core.data import HOLDS
from ..core.exact_numbers import exact, in_decimals
from ..core.expressions import to_text
from ..core.names import make_states
from ..core.parsing import parse, parse_field
from ..core.tolerances import MAX_QUOTED_CHARACTERS
from ..errors import InputError
from ..proof.check.region import Region
from ..report import Covariance, NoiseModel, Report

FORMAT = "lyapsr model"
VERSION = 3

_CHECKSUM_DIGITS = 16  # Enough to notice an edit. Saved files have this number, so it cannot change.
_DRAFT_NAME_BYTES = 8  # Random names of this length do not collide, and keep the path short.
# JSON has no such numbers, so they are written as text.
_NOT_FINITE = ("inf", "-inf", "nan")
_TYPE_DESCRIPTIONS = {
    str: "text",
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    dict: "an object",
}


@dataclass(frozen=True)
class _Contents:
    """The entries of a file, as they are written. Those with a default were added in later formats."""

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
    outputs: tuple[str, ...] = ()
    parameters: dict | None = None
    inputs: tuple[str, ...] = ()
    hold: str | None = None
    delays: tuple[float, ...] = ()


class ModelFields(NamedTuple):
    """The fields of a `Model`, in their sequence. That class imports this file, so it cannot be used here."""

    states: tuple[sympy.Symbol, ...]
    f: tuple[sympy.Expr, ...]
    V: sympy.Expr | None
    equilibrium: tuple[float, ...] | None
    region: Region | None
    report: Report
    labels: tuple[str, ...]
    order: int
    outputs: tuple[sympy.Expr, ...]
    parameters: dict[str, float]
    inputs: tuple[sympy.Symbol, ...]
    hold: str | None
    delays: tuple[float, ...]


class SavedFile(NamedTuple):
    """What a file states, with no region proved yet. It `is_edited` if its checksum does not match."""

    model: ModelFields
    alternatives: tuple[ModelFields, ...]
    is_edited: bool


# Saving


def to_json(model: ModelFields, alternatives: Sequence[ModelFields]) -> bytes:
    """The bytes of a model's file: its entries, those of its alternatives, and a checksum over both."""
    entries = _model_entries(model)
    entries["alternatives"] = list(map(_model_entries, alternatives))
    entries["checksum"] = checksum(entries)
    text = json.dumps(entries, indent=2, ensure_ascii=False, allow_nan=False)
    # A list of numbers reads better on one line. No string holds a line break, so none is touched.
    text = re.sub(r"\[\n[-+.,e\d\s]+\]", lambda found: json.dumps(json.loads(found[0])), text)
    return f"{text}\n".encode(errors="backslashreplace")


def write(content: bytes, path: PathLike) -> None:
    """Write a draft beside the file and then rename it, so that the file is replaced whole or not at all."""
    target = _checked_path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a folder or a device. Name a file.")
    # The name is random, so that two programs that save in one folder do not share a draft.
    draft = target.with_name(f".lyapsr-{secrets.token_hex(_DRAFT_NAME_BYTES)}.tmp")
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


def _model_entries(model: ModelFields) -> dict[str, Any]:
    """One model as JSON values, with its expressions as text."""
    contents = _Contents(
        format=FORMAT,
        version=VERSION,
        written_by=f"lyapsr {__version__}",
        states=tuple(state.name for state in model.states),
        f=tuple(map(to_text, model.f)),
        V=None if model.V is None else to_text(model.V),
        equilibrium=model.equilibrium,
        region=None,  # It is filled in below.
        order=model.order,
        labels=model.labels,
        report=model.report,
        outputs=tuple(map(to_text, model.outputs)),
        parameters=model.parameters,
        inputs=tuple(u.name for u in model.inputs),
        hold=model.hold,
        delays=model.delays,
    )
    entries: dict[str, Any] = _json_value(contents)
    if model.region is not None:
        # What the region shares with the model is written once, so that an edit cannot part them.
        own = model.region.to_record()
        entries["region"] = {key: value for key, value in own.items() if value != entries.get(key)}
    return entries


# Reading


def read_claim(path: PathLike) -> SavedFile:
    """Read a model's file, and check its form and its checksum. Nothing is proved, or run as code."""
    entries = _read_json(_checked_path(path))
    if not isinstance(entries, dict) or entries.get("format") != FORMAT:
        raise InputError(f"{path} is no lyapsr model. Name a file that Model.save or lyapsr fit --out wrote.")
    if type(version := entries.get("version")) is int and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and lyapsr {__version__} reads up to version {VERSION}. "
            "Upgrade lyapsr."
        )
    saved_checksum = entries.pop("checksum", None)
    try:
        is_edited = saved_checksum != checksum(entries)
        others = _typed_value(entries.pop("alternatives", []), tuple[_Contents, ...], "alternatives")
        return SavedFile(
            _parse_model(_typed_value(entries, _Contents, "model")),
            tuple(map(_parse_alternative, others)),
            is_edited,
        )
    except (ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error} Restore it, or save the model again.") from None


def _parse_alternative(contents: _Contents) -> ModelFields:
    """Parse one of the saved models with fewer or more terms, which must come without a region."""
    if contents.region is not None:
        raise InputError("An alternative has a region, although that is only proved when it is taken.")
    return _parse_model(contents)


def _parse_model(contents: _Contents) -> ModelFields:
    """Parse a file's entries, and check that they fit together."""
    one_of(contents.version, range(1, VERSION + 1), "version")
    states = make_states(contents.states)
    if contents.outputs:
        # The order is the number of states for each output.
        orders = [math.ceil(len(states) / len(contents.outputs))]
    else:
        # Format 1 has no outputs: they are the states, or the first half of them.
        orders = [1] if len(states) % 2 else [1, 2]
    one_of(contents.order, orders, "order")
    parameters = {
        name: _typed_value(value, float, f"parameters[{name[:MAX_QUOTED_CHARACTERS]!r}]")
        for name, value in (contents.parameters or {}).items()
    }
    inputs = _parse_inputs(contents, states)
    outputs = tuple(parse(output, (*states, *inputs), what="The output") for output in contents.outputs)
    _check_report(contents.report, len(states), len(outputs))
    if contents.equilibrium is not None:
        as_point(contents.equilibrium, states, "equilibrium")  # It raises unless there is a number per state.
    V = None
    if contents.V is not None:
        V = _unrounded(parse(contents.V, states, what="V"), parse(contents.V, states, what="V", exactly=True))
    region = None
    if contents.region is not None:
        shared = {"V": contents.V, "equilibrium": contents.equilibrium}
        region = Region.from_record(shared | contents.region, states)
    in_floats = parse_field(contents.f, states, others=inputs, exactly=False)
    in_fractions = parse_field(contents.f, states, others=inputs, exactly=True)
    f = tuple(map(_unrounded, in_floats, in_fractions))
    return ModelFields(
        states,
        f,
        V,
        contents.equilibrium,
        region,
        contents.report,
        contents.labels,
        contents.order,
        outputs,
        parameters,
        inputs,
        contents.hold,
        contents.delays,
    )


def _parse_inputs(contents: _Contents, states: tuple[sympy.Symbol, ...]) -> tuple[sympy.Symbol, ...]:
    """The inputs' symbols, once the hold, the dead times and the report are seen to agree with them."""
    inputs = make_states(contents.inputs, what="signal") if contents.inputs else ()
    one_of(contents.hold, HOLDS if inputs else [None], "hold")
    if set(inputs) & set(states):
        raise InputError("An input has the name of a state.")
    for delay in contents.delays:
        non_negative_number(delay, "Each of delays")
    if len(contents.delays) != len(inputs):
        raise InputError("delays must hold one number per input.")
    for what in ("input_ranges", "input_means", "input_labels", "covariance_delays"):
        if len(getattr(contents.report, what)) not in (0, len(inputs)):
            raise InputError(f"report.{what} must hold one entry per input.")
    return inputs


def _check_report(report: Report, state_count: int, output_count: int) -> None:
    """Check that the report's entries have the lengths that these numbers of states and outputs call for."""
    if report.symbols:  # The short names under which the states print. This raises if they are not valid.
        make_states(report.symbols, state_count)
    for what in ("fitted", "extent", "stable_on", "input_ranges"):
        if any(len(pair) != 2 for pair in getattr(report, what)):
            raise InputError(f"Each of report.{what} must hold two numbers.")
    for what in ("extent", "stable_on"):
        if len(getattr(report, what)) not in (0, state_count):
            raise InputError(f"report.{what} must hold one range per state.")
    if any(len(start) != state_count for start in report.starts):
        raise InputError("Each of report.starts must hold one number per state.")
    if not 0 <= (report.coverage or 0) <= 1:
        raise InputError("report.coverage must lie between 0 and 1.")
    if len(report.covariance_outputs) not in (0, output_count):
        raise InputError("report.covariance_outputs must hold one expression per output.")
    if report.covariance is not None:
        _check_covariance(report.covariance, "report.covariance")
    for rival in report.rivals:
        if rival.covariance is not None:
            _check_covariance(rival.covariance, "The covariance of a rival")
    if report.noise_model is not None:
        _check_noise(report.noise_model, state_count)


def _check_covariance(covariance: Covariance, what: str) -> None:
    """Check that the matrix is square, with a distinct name and a value for each of its rows."""
    lists = (covariance.names, covariance.values, covariance.matrix, *covariance.matrix)
    if any(len(each) != len(set(covariance.names)) for each in lists):
        raise InputError(f"{what} must hold a name, a value, a row and a column for each number.")
    positive_number(covariance.freedom, f"{what}.freedom")


def _check_noise(noise: NoiseModel, state_count: int) -> None:
    """Check that each part of the noise is of a known kind, and acts on a state or signal that exists."""
    # Only the models of `fit` have a noise model, so the paper's path never loads this.
    from ..fitting.reporting.uncertainty import SAVED_KINDS

    positive_number(noise.freedom, "report.noise_model.freedom")
    for blur in noise.blur:
        non_negative_number(blur, "Each of report.noise_model.blur")
    for part in noise.parts:
        kind = SAVED_KINDS[one_of(part.kind, list(SAVED_KINDS), "The kind of a part of report.noise_model")]
        # A load drives a state, and any other part is added to a signal. `blur` has an entry for each signal.
        target_count = state_count if kind.is_load else len(noise.blur)
        one_of(part.target, range(target_count), f"The target of {part.kind}")
        for name in ("variance", "rate", "frequency"):
            check = positive_number if name in kind.fitted else non_negative_number
            check(getattr(part, name), f"The {name} of {part.kind}")


def _unrounded(in_floats: sympy.Expr, in_fractions: sympy.Expr) -> sympy.Expr:
    """The expression that a saved text states, given that text as parsed in floats and as parsed exactly.

    The floats are kept where they equal the exact reading, so that a model loads as it was saved. Arithmetic
    in an edited text, such as 0.1*3, rounds in floats, and a proof would then be about another model than the
    file's.
    """
    return in_floats if exact(in_floats) == in_fractions else in_decimals(in_fractions)


def checksum(entries: dict[str, Any]) -> str:
    """A digest of the entries, which an edit changes and a new layout does not. No proof rests on it."""
    return hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()[:_CHECKSUM_DIGITS]


def _checked_path(path: object) -> Path:
    """The user's file name as a path, with ~ for the home folder."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"path must be the name of a file, not {path!r}.")
    return Path(path).expanduser()


def _read_json(path: Path) -> Any:
    """The JSON value in a file. One that is too large is refused before it is parsed."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_MODEL_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the name and the folder.") from None
    if len(raw) > MAX_MODEL_BYTES:
        raise InputError(f"{path} has over {MAX_MODEL_BYTES:,} bytes, which is more than any lyapsr model.")
    try:
        return json.loads(raw, object_pairs_hook=_dict_of_distinct_names)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is no lyapsr model: {error}. Restore it, or save the model again."
        ) from None


def _dict_of_distinct_names(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object as a dict, unless it has a name twice.

    Of two entries with one name, a person would read the first and the program the last.
    """
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError("an entry is given twice")
    return entries


# Dataclasses as JSON values, and back


def _json_value(value: Any) -> Any:
    """The value in dicts, lists, text and plain numbers, which `json.dumps` can write."""
    if is_dataclass(value):
        return {field.name: _json_value(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple | list):
        return [_json_value(item) for item in value]
    if isinstance(value, Real) and not isinstance(value, bool):
        if isinstance(value, Integral):
            return int(value)
        return float(value) if math.isfinite(value) else repr(float(value))
    return value


def _typed_value(entry: Any, kind: Any, where: str) -> Any:
    """A JSON value as the annotated type `kind`, or an error. `where` names the entry in that error."""
    if isinstance(kind, UnionType):  # The only unions in use are of the form `X | None`.
        [other] = set(get_args(kind)) - {NoneType}
        return None if entry is None else _typed_value(entry, other, where)
    if get_origin(kind) is tuple:
        if not isinstance(entry, list):
            raise InputError(f"{where} must be a list.")
        return tuple(_typed_value(item, get_args(kind)[0], f"{where}[{i}]") for i, item in enumerate(entry))
    if isinstance(kind, type) and is_dataclass(kind):
        return _dataclass_from(_typed_value(entry, dict, where), kind, where)
    if kind is float and (type(entry) in (int, float) or entry in _NOT_FINITE):
        return float(entry)
    if type(entry) is not kind:
        raise InputError(f"{where} must be {_TYPE_DESCRIPTIONS[kind]}.")
    return entry


def _dataclass_from(entries: dict[str, Any], kind: Any, where: str) -> Any:
    """Build a dataclass from its entries, and refuse one that is unknown or missing.

    A field with a default may be left out, so that files from before it was added still load.
    """
    hints = get_type_hints(kind)
    if unknown := sorted(set(entries) - set(hints)):
        raise InputError(f"{where} has the unknown entry {unknown[0][:MAX_QUOTED_CHARACTERS]!r}.")
    for field in fields(kind):
        if field.name not in entries and field.default is MISSING:
            raise InputError(f"{where} lacks the entry {field.name!r}.")
    return kind(
        **{name: _typed_value(value, hints[name], f"{where}.{name}") for name, value in entries.items()}
    )
