"""A record's columns, matched to a model's signals and inputs."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.data import Data
from ..errors import InputError
from .subject import Subject

# What a column is called when nobody has named it. Such a name says nothing about what it holds.
_UNNAMED = re.compile(r"[xyu]?\d*")


def matched(model: Subject, data: Data) -> Data:
    """With the model's columns alone, in its order and under its names.

    Columns count by name where the data have the model's names, and by position where one side has none.
    """
    signals, inputs = model._signals, tuple(u.name for u in model._dynamics.inputs)
    input_labels = model.report.input_labels or inputs
    if inputs and not data.u:
        # A table that was read without `inputs=` has them among its other columns.
        if (found := _by_name((input_labels, inputs), (data.labels, data.names))) is None:
            raise InputError(f"This model needs its inputs. Pass u=, with {', '.join(inputs)}.")
        data = _with_inputs_apart(data, found)
    if data.u and not inputs:
        raise InputError(
            f"The data are driven by {', '.join(data.input_labels)}, and this model has no inputs. Leave "
            "them out."
        )
    order = _positions("signals", (model.labels, signals), (data.labels, data.names))
    labels = tuple(data.labels[k] for k in order)
    x_dot = data.x_dot and tuple(run[:, order] for run in data.x_dot)
    data = replace(data, x=tuple(run[:, order] for run in data.x), x_dot=x_dot, names=signals, labels=labels)
    if not data.u:
        return data
    order = _positions("inputs", (input_labels, inputs), (data.input_labels, data.input_names))
    u = tuple(run[:, order] for run in data.u)
    return replace(data, u=u, input_names=inputs, input_labels=input_labels)


def _by_name(wanted: Sequence[Sequence[str]], given: Sequence[Sequence[str]]) -> list[int] | None:
    """Each side has the headers of its columns, and then their names."""
    for own in wanted:
        for theirs in given:
            if len(set(own)) == len(wanted[-1]) and set(own) <= set(theirs):
                return [theirs.index(name) for name in own]
    return None


def _positions(what: str, wanted: Sequence[Sequence[str]], given: Sequence[Sequence[str]]) -> list[int]:
    if (found := _by_name(wanted, given)) is not None:
        return found
    own, theirs = wanted[0] or wanted[-1], given[0]
    is_unnamed = any(all(map(_UNNAMED.fullmatch, side)) for side in (own, theirs))
    if len(theirs) == len(wanted[-1]) and (is_unnamed or tuple(own) == tuple(theirs)):
        return list(range(len(theirs)))
    raise InputError(
        f"The data's {what} are {list(theirs)}, and the model's are {list(own)}. Give one column for each of "
        "the model's: under its name, or in its order as a plain array."
    )


def _with_inputs_apart(data: Data, columns: list[int]) -> Data:
    others = [k for k in range(len(data.names)) if k not in columns]
    return replace(
        data,
        x=tuple(np.delete(run, columns, axis=1) for run in data.x),
        x_dot=None,
        names=tuple(data.names[k] for k in others),
        labels=tuple(data.labels[k] for k in others),
        u=tuple(run[:, columns] for run in data.x),
        input_names=tuple(data.names[k] for k in columns),
        input_labels=tuple(data.labels[k] for k in columns),
    )
