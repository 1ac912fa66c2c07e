"""The commands `lyapsr fit` and `lyapsr verify`. Each returns its exit code.

`arguments` holds the flags of `flags.py`, whose groups have names in capitals. `given` picks those of a group
that the user set, and `with_flags` rewords a message so that it names flags in place of Python's keywords.
The unseen record is that of --validate, which is not fitted.

Results go to standard output, and notes to standard error. The reader, the fit, the validation and the plots
are slow to load, so they are imported where they are needed.
"""

import argparse
import shlex
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.budget import Budget
from ..core.data import Data
from ..core.library import Library, polynomial
from ..core.names import percentage
from ..errors import InputError, LyapSRWarning, NotProvedError, NotStableError, SolverError
from ..io import storage, user_text
from ..loops.loop import as_loop, with_dead_time_covered
from ..model import Model, output_names, text_of
from ..model.claims import output_sentence
from ..proof.attraction import reprove
from ..proof.check.claim_text import inequalities
from ..proof.check.region import holds_box
from ..systems import System
from .flags import (
    EQUATIONS,
    INPUTS,
    MODEL,
    RECORD,
    SPELLING,
    VALIDATION,
    VALIDATION_PREFIX,
    Exit,
    flag,
    given,
    with_flags,
)

if TYPE_CHECKING:
    from ..plots.html_report import Check
    from ..validation.check import Validation


# lyapsr fit


def run_fit(arguments: argparse.Namespace) -> Exit:
    """Read, fit, save and print. The exit code says whether the region that was asked for is proved."""
    from ..io.reading import read

    _check_output_paths(arguments)
    if arguments.delimiter == "\\t":  # A tab is hard to type in a shell.
        arguments.delimiter = "\t"
    data = read(arguments.files, **given(arguments, [*RECORD, *SPELLING]))
    print(with_flags(repr(data)), file=sys.stderr)
    options = _fit_options(arguments, data)
    unseen = _read_unseen(arguments, data)

    model, doubts = _fit_with_warnings(data, options, are_columns_chosen=bool(arguments.columns))
    try:
        _save_model_and_figure(arguments, model, data)
    finally:  # A full disk must not cost the user the result.
        # The notes on the data were printed when they were read.
        unsaid = tuple(note for note in model.report.notes if note not in data.notes)
        print(with_flags(replace(model, report=replace(model.report, notes=unsaid)).summary()), flush=True)
    for doubt in doubts:
        if doubt not in model.report.warnings:  # The summary has shown those.
            print(f"Warning: {with_flags(doubt)}", file=sys.stderr)

    validation = None if unseen is None else _validate_and_print(arguments, model, data, unseen)
    if arguments.html:
        _write_report(arguments, model, data, unseen, validation)
    box = _stable_on_box(model)
    is_proved = model.region is not None and (not box or holds_box(model.region, box))
    return Exit.OK if is_proved else Exit.NOT_PROVED


def _stable_on_box(model: Model) -> tuple[tuple[float, float], ...]:
    """The ranges of --stable-on, which the region is to hold. There are none without that flag."""
    return tuple((low, high) for low, high in model.report.stable_on)


def _check_output_paths(arguments: argparse.Namespace) -> None:
    """Refuse, before the long fit, output files that cannot be written or would overwrite another file."""
    taken = [Path(file).resolve() for file in (*arguments.files, *(arguments.validate or ()))]
    outputs = [
        ("--out", arguments.out),
        ("--html", arguments.html),
        ("--plot", arguments.plot),
        ("--plot", _validation_figure_path(arguments)),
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


def _fit_options(arguments: argparse.Namespace, data: Data) -> dict[str, Any]:
    """The keywords of `fit`, from the flags."""
    options = given(arguments, [*MODEL, *INPUTS])
    if arguments.stable_on:
        options["stable_on"] = user_text.paired_ends(arguments.stable_on)
    if arguments.delay:
        options["delay"] = user_text.parse_delays(" ".join(arguments.delay))
    if arguments.coefficient_bounds:
        options["coefficient_bounds"] = user_text.parse_coefficient_bounds(arguments.coefficient_bounds)
    texts = {name: "\n".join(getattr(arguments, name) or ()) for name in EQUATIONS}
    if system_keywords := user_text.parse_system(**texts, inputs=arguments.input_names or data.input_names):
        options["system"] = System(**system_keywords)
    if arguments.degree is not None or arguments.trigonometric or arguments.terms:
        library = Library(trigonometric=arguments.trigonometric, expressions=tuple(arguments.terms))
        # Further terms need something to join: known equations, or else linear ones.
        degree = 1 if arguments.degree is None and not system_keywords else arguments.degree
        options["library"] = library if degree is None else polynomial(degree) + library
    if arguments.without:
        if "library" not in options:
            raise InputError(
                "--without takes terms out of those that you choose. Add --degree, or forbid a term of the "
                "default library with --coefficient-bounds STATE:TERM=0,0."
            )
        options["library"] -= arguments.without
    return options


def _fit_with_warnings(
    data: Data, options: dict[str, Any], *, are_columns_chosen: bool
) -> tuple[Model, list[str]]:
    """Fit the data, and collect the distinct warnings, so that they can be reworded and printed last."""
    from .. import fit

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LyapSRWarning)
        try:
            model = fit(data, **options)
        except (NotStableError, SolverError) as refusal:
            # Where the user chose no columns, a stray one is the likely cause.
            raise (refusal if are_columns_chosen else user_text.naming_the_columns(refusal, data)) from None
    messages = [str(each.message) for each in caught if issubclass(each.category, LyapSRWarning)]
    return model, list(dict.fromkeys(messages))


def _save_model_and_figure(arguments: argparse.Namespace, model: Model, data: Data) -> None:
    """Write the files of --out and --plot, where they were asked for."""
    if arguments.out:
        model.save(arguments.out)
        print(f"Saved the model in {arguments.out}", file=sys.stderr)
    if arguments.plot:
        from .. import plots

        plots.fit(model, data).savefig(arguments.plot)
        print(f"Saved the figure in {arguments.plot}", file=sys.stderr)


# lyapsr fit --validate


def _read_unseen(arguments: argparse.Namespace, fitted: Data) -> Data | None:
    """Read the second record, if there is one. This comes before the fit, so that a mistake costs no time.

    It is taken to be written like the fitted one, so the same options apply unless it has its own. Only
    --start, --stop and --runs are not passed on, since they pick a part of one particular record.
    """
    from ..io.reading import read
    from ..validation.check import matched_to, require_samples_left

    if not arguments.validate:
        if stray := list(given(arguments, VALIDATION)):
            raise InputError(f"{flag(stray[0])} describes a second record. Name its file with --validate.")
        return None
    options = given(arguments, ["time", "columns", "inputs", *SPELLING])
    options |= given(arguments, RECORD, VALIDATION_PREFIX)
    try:
        data = matched_to(fitted, read(arguments.validate, **options))
    except InputError as error:
        raise InputError(f"--validate: {with_flags(str(error), VALIDATION_PREFIX)}") from None
    if arguments.validate_samples is not None:
        require_samples_left(data, arguments.validate_samples, "--validate-samples")
    print(f"To validate on: {with_flags(repr(data), VALIDATION_PREFIX)}", file=sys.stderr)
    return data


def _validate_and_print(
    arguments: argparse.Namespace, model: Model, fitted: Data, unseen: Data
) -> "Validation | None":
    """Validate the model on the unseen record, print the outcome, and save its figure if --plot was given.

    A failure only gives a warning and None, since the model itself is still of use.
    """
    from ..validation.check import named_like

    try:
        # Other headers were matched by position, and the user has been told so.
        validation = model.validate(named_like(fitted, unseen), samples=arguments.validate_samples)
    except InputError as error:
        print(f"\nWarning: The model could not be validated. {with_flags(str(error), VALIDATION_PREFIX)}")
        return None
    _print_validation(validation, model, fitted, unseen)
    if figure_path := _validation_figure_path(arguments):
        from .. import plots

        plots.validation(validation).savefig(figure_path)
        print(f"Saved the validation's figure in {figure_path}", file=sys.stderr)
    return validation


def _print_validation(validation: "Validation", model: Model, fitted: Data, unseen: Data) -> None:
    """Print each signal's simulation error, the verdict on the residuals, and any reasons to doubt them."""
    from ..validation.check import FLATTERED, evidence_of, reasons_for_doubt, verdict_lines
    from ..validation.prediction import simulation_errors

    # The samples that a run has `used` to estimate its first state do not count in its error.
    runs = evidence_of(validation).runs
    if all(run.is_fitted for run in runs):  # The file is the fitted one, so its first state is known.
        start, which_samples = "the fitted first state", ""
    else:
        used_counts = " or ".join(map(str, sorted({run.used.stop - run.used.start for run in runs})))
        start, which_samples = f"the state that the first {used_counts} samples give", " after those"
    print(f"\nValidation: a free simulation from {start}.")
    for label, rms, share in zip(unseen.labels, *simulation_errors(runs), strict=True):
        print(f"  Error in {label!r}{which_samples}: {_error_in_words(rms, share)}")
    print(with_flags("\n".join(verdict_lines(validation)), VALIDATION_PREFIX))

    doubts = [doubt for run in runs for doubt in run.doubts] + list(reasons_for_doubt(model, fitted, unseen))
    for note in validation.notes:
        # `FLATTERED` is the note that some of these samples were fitted, which the doubts already say.
        if note not in doubts and note != FLATTERED:
            print(f"Note: {with_flags(note, VALIDATION_PREFIX)}")
    for doubt in dict.fromkeys(doubts):
        print(f"Warning: {with_flags(doubt, VALIDATION_PREFIX)}")


def _error_in_words(error: float, share: float) -> str:
    """A signal's root mean square error, and that as a share of its standard deviation."""
    if np.isnan(error):
        return "unknown, as no sample is left"
    if np.isinf(error):
        return "infinite, as the simulation failed"
    return f"{error:.3g} (root mean square), {percentage(share)} of the standard deviation"


def _validation_figure_path(arguments: argparse.Namespace) -> Path | None:
    """Where the validation's figure goes: beside that of --plot."""
    plot: Path | None = arguments.plot
    return plot.parent / f"{plot.stem}-validation{plot.suffix}" if plot and arguments.validate else None


# lyapsr fit --html


def _write_report(
    arguments: argparse.Namespace,
    model: Model,
    data: Data,
    unseen: Data | None,
    validation: "Validation | None",
) -> None:
    """Save the page of --html, which is the same report as the file panel offers."""
    from .. import plots
    from ..plots import html_report
    from ..plots.style import png

    files = [html_report.describe_file(file) for file in arguments.files]
    files += [f"For the check. {html_report.describe_file(file)}" for file in arguments.validate or ()]
    page = html_report.report_page(
        model,
        html_report.reworded_layout(model, with_flags),
        subject=f"{html_report.describe_signals(data)}, from {_file_names(arguments.files)}",
        source=[*files, *map(with_flags, html_report.describe_data(data))],
        fit_png=png(plots.fit(model, data)),
        check=_check_section(arguments, model, data, unseen, validation),
        alternatives=model.alternatives._repr_html_(),
        recipe=shlex.join(["lyapsr", *arguments.words]),
    )
    storage.write(page, arguments.html)
    print(f"Saved the report in {arguments.html}", file=sys.stderr)


def _check_section(
    arguments: argparse.Namespace,
    model: Model,
    data: Data,
    unseen: Data | None,
    validation: "Validation | None",
) -> "Check":
    """The report's section on how well the model predicts the unseen record, or else the fitted one."""
    from .. import plots
    from ..plots import html_report
    from ..plots.style import png
    from ..validation.check import reasons_for_doubt

    if unseen is None:
        return html_report.Check(
            [with_flags(line) for line in html_report.describe_check_on_fitted(model, data)]
        )
    if validation is None:
        return html_report.Check(
            [f"Warning: The model could not be checked on {_file_names(arguments.validate)}."]
        )
    doubts = reasons_for_doubt(model, data, unseen)
    lines = html_report.describe_check_on_unseen(_file_names(arguments.validate), validation, doubts)
    return html_report.Check(
        [with_flags(line, VALIDATION_PREFIX) for line in lines], png(plots.validation(validation))
    )


def _file_names(files: list[str]) -> str:
    return ", ".join(Path(file).name for file in files)


# lyapsr verify


def run_verify(arguments: argparse.Namespace) -> Exit:
    """Print the saved equations, prove the saved region for them, and print that claim.

    Nothing that the file says about a proof is trusted, so this checks a model that came from someone else.
    """
    fields, _, is_edited = storage.read_claim(arguments.model)
    model = Model(**fields._asdict())
    if is_edited:
        print(f"{arguments.model} was edited after it was saved.", file=sys.stderr)
    # V and the equilibrium wait for the proof. The states keep their full names, as they do in the region.
    equations = replace(text_of(model).equations, V=None, symbols=(), equilibrium=None)
    print(*equations.lines(), sep="\n", flush=True)
    if model.region is None:
        raise NotProvedError("Not proved: the file claims no region of attraction.")
    try:
        with Budget(arguments.time_limit) as budget:
            region = reprove(model.region, model.f, budget, model.report)
            # Only a closed loop has a wiring. A dead time inside the loop needs a further proof.
            if model.report.wiring is not None:
                region = with_dead_time_covered(region, as_loop(model), budget)
    except NotProvedError as error:
        raise NotProvedError(f"Not proved: {error}") from None
    print(region)
    if model.inputs and (bounds := replace(model, region=region).output_bounds):
        print(output_sentence(output_names(model), bounds, region))
    if box := _stable_on_box(model):
        sides = inequalities(model.states, box)
        print(f"The region is {'proved' if holds_box(region, box) else 'not shown'} to hold {sides}.")
    return Exit.OK
