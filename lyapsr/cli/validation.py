"""`lyapsr fit --validate`: `Model.validate` on a record that was not fitted."""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.data import MIN_SAMPLES, Data
from ..errors import InputError
from ..io.reading.read import read
from ..model import Model
from ..printing import percentage
from ..validation.check import FLATTERED, require_samples_left
from ..validation.prediction import simulation_errors
from .flags import RECORD, SPELLING, VALIDATION, flag, given, with_flags

_PREFIX = "validate_"


def read_validation(arguments: argparse.Namespace, fitted: Data) -> Data | None:
    """Before the fit, so that a mistake costs no time. It is written like the fitted record."""
    if not arguments.validate:
        if stray := list(given(arguments, VALIDATION)):
            raise InputError(f"{flag(stray[0])} describes a second record. Name its file with --validate.")
        return None
    options = given(arguments, ["time", "columns", "inputs", *SPELLING]) | given(arguments, RECORD, _PREFIX)
    try:
        data = _like(fitted, read(arguments.validate, **options))
    except InputError as error:
        raise InputError(f"--validate: {with_flags(str(error), _PREFIX)}") from None
    if arguments.validate_samples is not None:
        require_samples_left(data, arguments.validate_samples, "--validate-samples")
    print(f"To validate on: {with_flags(repr(data), _PREFIX)}", file=sys.stderr)
    return data


def validate(model: Model, fitted: Data, data: Data, samples: int | None, figure: Path | None) -> None:
    try:
        # Other headers were matched by position, and the user has been told so.
        check = model.validate(_named_like(fitted, data), samples=samples)
    except InputError as error:
        print(f"\nWarning: The model could not be validated. {with_flags(str(error), _PREFIX)}")
        return
    runs = check._runs
    sizes = " or ".join(map(str, sorted({run.used.stop - run.used.start for run in runs})))
    start, judged = f"the state that the first {sizes} samples give", " after those"
    if all(run.is_fitted for run in runs):
        start, judged = "the fitted first state", ""
    print(f"\nValidation: a free simulation from {start}.")
    for label, rms, share in zip(data.labels, *simulation_errors(runs), strict=True):
        print(f"  Error in {label!r}{judged}: {_in_words(rms, share)}")
    print(*check._verdict(), sep="\n")
    doubts = dict.fromkeys([*(each for run in runs for each in run.doubts), *_doubts(model, fitted, data)])
    for note in check.notes:
        if note not in doubts and note != FLATTERED:
            print(f"Note: {note}")
    for doubt in doubts:
        print(f"Warning: {with_flags(doubt, _PREFIX)}")
    if figure:
        from .. import plots

        plots.validation(check).savefig(figure)
        print(f"Saved the validation's figure in {figure}", file=sys.stderr)


def _named_like(fitted: Data, data: Data) -> Data:
    data = replace(data, names=fitted.names, labels=fitted.labels)
    if sorted(data.input_labels) == sorted(fitted.input_labels):
        return data
    return replace(data, input_names=fitted.input_names, input_labels=fitted.input_labels)


def _in_words(error: float, share: float) -> str:
    if np.isnan(error):
        return "unknown, as no sample is left"
    if np.isinf(error):
        return "infinite, as the simulation failed"
    return f"{error:.3g} (root mean square), {percentage(share)} of the standard deviation"


def _like(fitted: Data, data: Data) -> Data:
    """Columns count by their headers where these agree, and else by position."""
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


def _doubts(model: Model, fitted: Data, data: Data) -> Iterator[str]:
    for own_t, own_x in zip(fitted.t, fitted.x, strict=True):
        for t, x in zip(data.t, data.x, strict=True):
            _, rows, own_rows = np.intersect1d(t, own_t, return_indices=True)
            if len(rows) >= MIN_SAMPLES and np.array_equal(x[rows], own_x[own_rows], equal_nan=True):
                yield "Some of these samples were fitted, which flatters the model. Crop them with start=."
    waited = any(first > t[0] for (first, _), t in zip(model.report.fitted, fitted.t, strict=False))
    if waited and not (model.inputs or data.has_start):
        yield "The fitted record began before its release. If this one does too, give its release as start=."
