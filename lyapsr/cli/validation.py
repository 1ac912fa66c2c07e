"""`lyapsr fit --validate`: `Model.validate` on a record that was not fitted.

`second_record` pairs that record's columns with the fitted ones, and lists reasons to doubt the check.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from ..core.data import Data
from ..core.units import percentage
from ..errors import InputError
from ..io.reading.read import read
from ..model import Model
from ..validation import second_record
from ..validation.check import FLATTERED, Validation, require_samples_left
from ..validation.prediction import simulation_errors
from .flags import RECORD, SPELLING, VALIDATION, flag, given, with_flags

_PREFIX = "validate_"


def read_validation(arguments: argparse.Namespace, fitted: Data) -> Data | None:
    """Read the second record, if there is one. This comes before the fit, so that a mistake costs no time.

    The file is taken to be written like the fitted one, so the same options apply unless it has its own.
    """
    if not arguments.validate:
        if stray := list(given(arguments, VALIDATION)):
            raise InputError(f"{flag(stray[0])} describes a second record. Name its file with --validate.")
        return None
    options = given(arguments, ["time", "columns", "inputs", *SPELLING]) | given(arguments, RECORD, _PREFIX)
    try:
        data = second_record.matched_to(fitted, read(arguments.validate, **options))
    except InputError as error:
        raise InputError(f"--validate: {with_flags(str(error), _PREFIX)}") from None
    if arguments.validate_samples is not None:
        require_samples_left(data, arguments.validate_samples, "--validate-samples")
    print(f"To validate on: {with_flags(repr(data), _PREFIX)}", file=sys.stderr)
    return data


def validate(
    model: Model, fitted: Data, data: Data, samples: int | None, figure: Path | None
) -> Validation | None:
    """Print how the model does on `data`. Returns None where it could not be validated."""
    try:
        # Other headers were matched by position, and the user has been told so.
        check = model.validate(second_record.named_like(fitted, data), samples=samples)
    except InputError as error:
        print(f"\nWarning: The model could not be validated. {with_flags(str(error), _PREFIX)}")
        return None
    runs = check._runs
    sizes = " or ".join(map(str, sorted({run.used.stop - run.used.start for run in runs})))
    start, judged = f"the state that the first {sizes} samples give", " after those"
    if all(run.is_fitted for run in runs):
        start, judged = "the fitted first state", ""
    print(f"\nValidation: a free simulation from {start}.")
    for label, rms, share in zip(data.labels, *simulation_errors(runs), strict=True):
        print(f"  Error in {label!r}{judged}: {_in_words(rms, share)}")
    print(with_flags("\n".join(check._verdict()), _PREFIX))
    doubts = dict.fromkeys(
        [*(each for run in runs for each in run.doubts), *second_record.doubts(model, fitted, data)]
    )
    for note in check.notes:
        if note not in doubts and note != FLATTERED:
            print(f"Note: {with_flags(note, _PREFIX)}")
    for doubt in doubts:
        print(f"Warning: {with_flags(doubt, _PREFIX)}")
    if figure:
        from .. import plots

        plots.validation(check).savefig(figure)
        print(f"Saved the validation's figure in {figure}", file=sys.stderr)
    return check


def _in_words(error: float, share: float) -> str:
    """A signal's root mean square error, and that as a share of its standard deviation."""
    if np.isnan(error):
        return "unknown, as no sample is left"
    if np.isinf(error):
        return "infinite, as the simulation failed"
    return f"{error:.3g} (root mean square), {percentage(share)} of the standard deviation"
