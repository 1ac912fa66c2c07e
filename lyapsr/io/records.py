"""Dataclasses as JSON values, and back with every type checked. Saved models are written this way.

Here a record is the JSON form of a value, as in `Region.to_record`.
"""

import math
from dataclasses import MISSING, fields, is_dataclass
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from ..errors import InputError

# JSON has no such numbers, so they are written as text.
_NOT_FINITE = ("inf", "-inf", "nan")
_MAX_QUOTED_CHARACTERS = 60  # A damaged file may have a very long name for an entry.
_TYPE_DESCRIPTIONS = {
    str: "text",
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    dict: "an object",
}


def to_record(value: Any) -> Any:
    """The value in dicts, lists, text and plain numbers, which `json.dumps` can write."""
    if is_dataclass(value):
        return {field.name: to_record(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple | list):
        return [to_record(item) for item in value]
    if isinstance(value, Real) and not isinstance(value, bool):
        if isinstance(value, Integral):
            return int(value)
        return float(value) if math.isfinite(value) else repr(float(value))
    return value


def from_record(record: Any, kind: Any, place: str) -> Any:
    """The value of the annotated type `kind` that the record holds. `place` names the record in errors."""
    if isinstance(kind, UnionType):  # The only unions in use are of the form `X | None`.
        [other] = set(get_args(kind)) - {NoneType}
        return None if record is None else from_record(record, other, place)
    if get_origin(kind) is tuple:
        if not isinstance(record, list):
            raise InputError(f"{place} must be a list.")
        return tuple(from_record(item, get_args(kind)[0], f"{place}[{i}]") for i, item in enumerate(record))
    if isinstance(kind, type) and is_dataclass(kind):
        return _dataclass_from(from_record(record, dict, place), kind, place)
    if kind is float and (type(record) in (int, float) or record in _NOT_FINITE):
        return float(record)
    if type(record) is not kind:
        raise InputError(f"{place} must be {_TYPE_DESCRIPTIONS[kind]}.")
    return record


def _dataclass_from(record: dict[str, Any], kind: Any, place: str) -> Any:
    """Build a dataclass from its entries, and refuse one that is unknown or missing.

    A field with a default may be left out, so that files from before it was added still load.
    """
    hints = get_type_hints(kind)
    if unknown := sorted(set(record) - set(hints)):
        raise InputError(f"{place} has the unknown entry {unknown[0][:_MAX_QUOTED_CHARACTERS]!r}.")
    for field in fields(kind):
        if field.name not in record and field.default is MISSING:
            raise InputError(f"{place} lacks the entry {field.name!r}.")
    return kind(
        **{name: from_record(value, hints[name], f"{place}.{name}") for name, value in record.items()}
    )
