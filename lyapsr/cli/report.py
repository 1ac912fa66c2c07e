"""`lyapsr fit --html`: the same report as the file panel offers."""

import argparse
import shlex
import sys
from pathlib import Path

from .. import plots
from ..core.data import Data
from ..io import storage
from ..model import Model
from ..plots import html_report
from ..plots.html_report import Check
from ..plots.style import png
from ..validation import second_record
from ..validation.check import Validation
from .flags import with_flags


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
    doubts = second_record.doubts(model, data, unseen)
    lines = html_report.check_on_unseen(_names(arguments.validate), validation, doubts)
    return Check([with_flags(line, "validate_") for line in lines], png(plots.validation(validation)))


def _names(files: list[str]) -> str:
    return ", ".join(Path(file).name for file in files)
