"""A record that is read to check a model, compared with the record that was fitted.

The command line and the panel use this, since they still hold the fitted data, which a `Model` does not keep.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.data import MIN_SAMPLES, Data
from ..errors import InputError
from .prediction import Subject


def matched_to(fitted: Data, data: Data) -> Data:
    """Return the record with a column for each fitted one: by header if those agree, or by position."""
    if len(set(fitted.labels)) == len(fitted.labels) and set(fitted.labels) <= set(data.labels):
        order = [data.labels.index(label) for label in fitted.labels]
        data = replace(data, x=tuple(x[:, order] for x in data.x), names=fitted.names, labels=fitted.labels)
    for option, own, wanted in (
        ("columns", data.labels, fitted.labels),
        ("inputs", data.input_labels, fitted.input_labels),
    ):
        if len(own) != len(wanted):
            raise InputError(
                f"Its {option} are {list(own)}, and the fit's are {list(wanted)}. Choose with {option}=."
            )
        if sorted(own) != sorted(wanted):
            data = replace(data, notes=(*data.notes, f"Took {list(own)} for {list(wanted)}."))
    return data


def named_like(fitted: Data, data: Data) -> Data:
    """Return a matched record under the fitted headers, so that `Model.validate` accepts its columns."""
    data = replace(data, names=fitted.names, labels=fitted.labels)
    if sorted(data.input_labels) == sorted(fitted.input_labels):
        return data
    return replace(data, input_names=fitted.input_names, input_labels=fitted.input_labels)


def doubts(model: Subject, fitted: Data, data: Data) -> Iterator[str]:
    """Yield reasons why a check on this record may mislead: it was fitted too, or may open with a wait."""
    for own_t, own_x in zip(fitted.t, fitted.x, strict=True):
        for t, x in zip(data.t, data.x, strict=True):
            _, rows, own_rows = np.intersect1d(t, own_t, return_indices=True)
            if len(rows) >= MIN_SAMPLES and np.array_equal(x[rows], own_x[own_rows], equal_nan=True):
                yield "Some of these samples were fitted, which flatters the model. Crop them with start=."
    # `report.fitted` has the first and the last time that the fit used of each run.
    waited = any(first > t[0] for (first, _), t in zip(model.report.fitted, fitted.t, strict=False))
    if waited and not (fitted.u or data.has_start):
        yield "The fitted record began before its release. If this one does too, give its release as start=."
