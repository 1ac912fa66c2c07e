"""`lyapsr fit`: from files to a summary, a saved model and figures.

`lyapsr fit --html`: the same report as the file panel offers.

`lyapsr fit --validate`: `Model.validate` on a record that was not fitted.

`second_record` pairs that record's columns with the fitted ones, and lists reasons to doubt the check.
"""

import argparse
import shlex
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from ..core.data import Data
from ..core.library import Library, polynomial
from ..core.names import percentage
from ..errors import InputError, LyapSRWarning, NotStableError, SolverError
from ..io import storage, user_text
from ..io.reading import read
from ..model import Model
from ..plots import html_report
from ..plots.html_report import Check
from ..plots.style import png
from ..proof.check.region import holds_box
from ..systems import System
from ..validation.check import (
    FLATTERED,
    Validation,
    matched_to,
    named_like,
    reasons_for_doubt,
    require_samples_left,
)
from ..validation.prediction import simulation_errors
from .flags import EQUATIONS, INPUTS, MODEL, RECORD, SPELLING, VALIDATION, Exit, flag, given, with_flags


def write_report(
    arguments: argparse.Namespace,
    model: Model,
    data: Data,
    unseen: Data | None,
    validation: Validation | None,
) -> None:
    """`unseen` is the record of --validate, if there is one, and `validation` is the outcome on it."""
    files = [html_report.describe_file(file) for file in arguments.files]
    files += [f"For the check. {html_report.describe_file(file)}" for file in arguments.validate or ()]
    page = html_report.report_page(
        model,
        html_report.reworded_layout(model, with_flags),
        subject=f"{html_report.describe_signals(data)}, from {_names(arguments.files)}",
        source=[*files, *map(with_flags, html_report.describe_data(data))],
        fit_png=png(plots.fit(model, data)),
        check=_check(arguments, model, data, unseen, validation),
        alternatives=model.alternatives._repr_html_(),
        recipe=shlex.join(["lyapsr", *arguments.words]),
    )
    storage.write(page, arguments.html)
    print(f"Saved the report in {arguments.html}", file=sys.stderr)


def _check(
    arguments: argparse.Namespace,
    model: Model,
    data: Data,
    unseen: Data | None,
    validation: Validation | None,
) -> Check:
    """The report's section on the check: on the record of --validate, or else on the fitted data."""
    if unseen is None:
        return Check([with_flags(line) for line in html_report.check_on_fitted(model, data)])
    if validation is None:
        return Check([f"Warning: The model could not be checked on {_names(arguments.validate)}."])
    doubts = reasons_for_doubt(model, data, unseen)
    lines = html_report.check_on_unseen(_names(arguments.validate), validation, doubts)
    return Check([with_flags(line, "validate_") for line in lines], png(plots.validation(validation)))


def _names(files: list[str]) -> str:
    return ", ".join(Path(file).name for file in files)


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
        data = matched_to(fitted, read(arguments.validate, **options))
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
        check = model.validate(named_like(fitted, data), samples=samples)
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
        [*(each for run in runs for each in run.doubts), *reasons_for_doubt(model, fitted, data)]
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


def run(arguments: argparse.Namespace) -> Exit:
    """Read, fit, save and print. The exit code says whether the region that was asked for is proved."""
    from .. import fit

    _check_outputs(arguments)
    if arguments.delimiter == "\\t":
        arguments.delimiter = "\t"
    data = read(arguments.files, **given(arguments, [*RECORD, *SPELLING]))
    print(with_flags(repr(data)), file=sys.stderr)
    options, other = _options(arguments, data), read_validation(arguments, data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LyapSRWarning)
        try:
            model = fit(data, **options)
        except (NotStableError, SolverError) as refusal:
            raise (refusal if arguments.columns else user_text.naming_the_columns(refusal, data)) from None
    doubts = [str(each.message) for each in caught if issubclass(each.category, LyapSRWarning)]
    try:
        if arguments.out:
            model.save(arguments.out)
            print(f"Saved the model in {arguments.out}", file=sys.stderr)
        if arguments.plot:
            from .. import plots

            plots.fit(model, data).savefig(arguments.plot)
            print(f"Saved the figure in {arguments.plot}", file=sys.stderr)
    finally:  # A full disk must not cost the user the result.
        # The notes on the data were printed when they were read.
        unsaid = tuple(note for note in model.report.notes if note not in data.notes)
        print(with_flags(replace(model, report=replace(model.report, notes=unsaid)).summary()), flush=True)
    for doubt in dict.fromkeys(doubts):
        if doubt not in model.report.warnings:
            print(f"Warning: {with_flags(doubt)}", file=sys.stderr)
    check = None
    if other is not None:
        check = validate(model, data, other, arguments.validate_samples, _validation_figure(arguments))
    if arguments.html:
        write_report(arguments, model, data, other, check)
    box, region = tuple((low, high) for low, high in model.report.stable_on), model.region
    return Exit.OK if region is not None and (not box or holds_box(region, box)) else Exit.NOT_PROVED


def _options(arguments: argparse.Namespace, data: Data) -> dict[str, Any]:
    """The keywords of `fit`, from the flags."""
    options = given(arguments, [*MODEL, *INPUTS])
    if arguments.stable_on:
        options["stable_on"] = user_text.paired_ends(arguments.stable_on)
    if arguments.delay:
        options["delay"] = user_text.parse_delays(" ".join(arguments.delay))
    if arguments.coefficient_bounds:
        options["coefficient_bounds"] = user_text.parse_coefficient_bounds(arguments.coefficient_bounds)
    texts = {name: "\n".join(getattr(arguments, name) or ()) for name in EQUATIONS}
    if known := user_text.parse_system(**texts, inputs=arguments.input_names or data.input_names):
        options["system"] = System(**known)
    if arguments.degree is not None or arguments.trigonometric or arguments.terms:
        library = Library(trigonometric=arguments.trigonometric, expressions=tuple(arguments.terms))
        # Further terms need something to join: known equations, or else linear ones.
        degree = 1 if arguments.degree is None and not known else arguments.degree
        options["library"] = library if degree is None else polynomial(degree) + library
    if arguments.without:
        if "library" not in options:
            raise InputError(
                "--without takes terms out of those that you choose. Add --degree, or forbid a term of the "
                "default library with --coefficient-bounds STATE:TERM=0,0."
            )
        options["library"] -= arguments.without
    return options


def _validation_figure(arguments: argparse.Namespace) -> Path | None:
    """Where the validation's figure goes: beside that of --plot."""
    plot: Path | None = arguments.plot
    return plot.parent / f"{plot.stem}-validation{plot.suffix}" if plot and arguments.validate else None


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse before the fit what could only fail, or do harm, after it."""
    taken = [Path(file).resolve() for file in (*arguments.files, *(arguments.validate or ()))]
    outputs = [
        ("--out", arguments.out),
        ("--html", arguments.html),
        ("--plot", arguments.plot),
        ("--plot", _validation_figure(arguments)),
    ]
    for option, path in outputs:
        if path is None:
            continue
        if path.resolve() in taken:
            raise InputError(f"{option} {path} would overwrite another of this command's files. Rename it.")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"{option} {path} must name a file in a folder that exists.")
        taken.append(path.resolve())
    if arguments.plot and arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"--plot {arguments.plot} must end in .png, .pdf, .svg or .jpg.")
