"""`lyapsr fit`: from files to a summary, a saved model and figures."""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.data import Data
from ..core.library import Library, polynomial
from ..errors import InputError, LyapSRWarning, NotStableError, SolverError
from ..io import advice, typed
from ..io.reading.read import read
from ..proof.check.region import holds_box
from ..systems import System
from .flags import EQUATIONS, INPUTS, MODEL, RECORD, SPELLING, Exit, given, with_flags
from .validation import read_validation, validate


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
            raise (refusal if arguments.columns else advice.naming_the_columns(refusal, data)) from None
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
        from .report import write_report

        write_report(arguments, model, data, other, check)
    box, region = tuple((low, high) for low, high in model.report.stable_on), model.region
    return Exit.OK if region is not None and (not box or holds_box(region, box)) else Exit.NOT_PROVED


def _options(arguments: argparse.Namespace, data: Data) -> dict[str, Any]:
    """The keywords of `fit`, from the flags."""
    options = given(arguments, [*MODEL, *INPUTS])
    if arguments.stable_on:
        options["stable_on"] = typed.ranges(arguments.stable_on)
    if arguments.delay:
        options["delay"] = typed.delays(" ".join(arguments.delay))
    if arguments.coefficient_bounds:
        options["coefficient_bounds"] = typed.coefficient_bounds(arguments.coefficient_bounds)
    texts = {name: "\n".join(getattr(arguments, name) or ()) for name in EQUATIONS}
    if known := typed.system_arguments(**texts, inputs=arguments.input_names or data.input_names):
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
    for flag, path in outputs:
        if path is None:
            continue
        if path.resolve() in taken:
            raise InputError(f"{flag} {path} would overwrite another of this command's files. Rename it.")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"{flag} {path} must name a file in a folder that exists.")
        taken.append(path.resolve())
    if arguments.plot and arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"--plot {arguments.plot} must end in .png, .pdf, .svg or .jpg.")
