"""The `lyapsr` command. Heavy modules are imported by the command that needs them, so help is immediate."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from pathlib import Path
from typing import Any

from . import __version__
from .errors import (
    InfeasibleError,
    InputError,
    LyapSRError,
    LyapSRWarning,
    NotProvedError,
    NotStableError,
)


class Exit(IntEnum):
    OK = 0
    NOT_PROVED = 1
    BAD_INPUT = 2
    NOT_STABLE = 3
    FAILED = 4
    INTERRUPTED = 130


_EXIT_CODES = """exit codes:
  0    done; for fit and verify, a region of attraction is proved
  1    no region is proved (fit still prints and saves its model)
  2    an argument or a file cannot be used
  3    the data contradict a stable equilibrium, or no stable model fits the limits
  4    a solver failed, or stopped before it had a model
  130  interrupted"""
_EXAMPLES = """examples:
  lyapsr fit cooling.csv
  lyapsr fit swing.xlsx --columns angle --start 1.5 --order 2 --out model.json --plot fit.png
  lyapsr verify model.json"""

# Each option is the keyword of `read` or `fit` with the same name.
_RECORD: dict[str, dict[str, Any]] = {
    "time": {"metavar": "C", "help": "the time column, by name or by position from 0 (default: recognised)"},
    "columns": {"metavar": "C", "nargs": "+", "help": "the states (default: every column of measurements)"},
    "start": {"metavar": "S", "type": float, "help": "keep from S seconds after each run's first sample"},
    "stop": {"metavar": "S", "type": float, "help": "keep up to S seconds after each run's first sample"},
    "runs": {"metavar": "N", "type": int, "nargs": "+", "help": "the runs to keep, by position from 0"},
}
_MODEL: dict[str, dict[str, Any]] = {
    "order": {"type": int, "choices": (1, 2), "help": "2 if only positions were measured, as in a ring-down"},
    "names": {"metavar": "NAME", "nargs": "+", "help": "names for the states (default: from the header)"},
    "equilibrium": {"metavar": "X", "type": float, "nargs": "+", "help": "the rest state (default: found)"},
    "max_terms": {"metavar": "N", "type": int, "help": "the most terms in all equations together"},
    "constrain": {"action": argparse.BooleanOptionalAction, "help": "keep the model stable (the default)"},
    "time_limit": {"metavar": "S", "type": float, "help": "stop after S seconds, with the best model so far"},
}
_SPELLING: dict[str, dict[str, Any]] = {
    "step": {"metavar": "S", "type": float, "help": "the time between samples, for a file without times"},
    "time_unit": {"metavar": "U", "help": "ps, ns, us, ms, s, min, h or d (default: the header's, or s)"},
    "day_first": {"action": argparse.BooleanOptionalAction, "help": "whether 01/02/2024 is in February"},
    "repeats": {"choices": ("first", "mean", "spread"), "help": "what to do where a time repeats"},
    "missing": {"metavar": "TEXT", "nargs": "+", "help": "more marks of a missing value, such as -9999"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: a point or a comma"},
    "delimiter": {"metavar": "CHAR", "help": "the character between cells"},
    "encoding": {"metavar": "NAME", "help": "the text encoding, such as cp1251"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook, by name or by position from 0"},
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A header can hold what the terminal cannot.
    arguments = _parser().parse_args(argv)
    try:
        code = arguments.run(arguments)
        sys.stdout.flush()
        return int(code)
    except LyapSRError as error:
        print(f"lyapsr: {_with_flags(str(error))}", file=sys.stderr)
        if isinstance(error, NotStableError | InfeasibleError):
            return Exit.NOT_STABLE
        if isinstance(error, NotProvedError):
            return Exit.NOT_PROVED
        return Exit.BAD_INPUT if isinstance(error, InputError) else Exit.FAILED
    except KeyboardInterrupt:
        print("\nlyapsr: interrupted", file=sys.stderr)
        return Exit.INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or the last flush fails too.
        return Exit.INTERRUPTED
    except OSError as error:
        print(f"lyapsr: {error}", file=sys.stderr)
        return Exit.BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    style["epilog"] = f"{_EXAMPLES}\n\n{_EXIT_CODES}"
    summary = "Learn short differential equations from measurements, and prove where they converge."
    parser = argparse.ArgumentParser(prog="lyapsr", description=summary, **style)
    parser.add_argument("--version", action="version", version=f"lyapsr {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Any, text: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", **style)
        own.set_defaults(run=run)
        return own

    fit = command("fit", _fit, "learn equations, a Lyapunov function and a proved region from files")
    fit.add_argument(
        "files", metavar="FILE", nargs="+", help="CSV or other text, xlsx, xls, MAT, TDMS, npy or npz"
    )
    fit.add_argument("--out", metavar="model.json", type=Path, help="save the model")
    fit.add_argument("--plot", metavar="fit.png", type=Path, help="save a figure of the fit and the region")
    groups = {"the record": _RECORD, "the model": _MODEL, "where a file is ambiguous": _SPELLING}
    for title, options in groups.items():
        group = fit.add_argument_group(title)
        for name, settings in options.items():
            group.add_argument(_flag(name), **settings)
    library = fit.add_argument_group("candidate terms (default: chosen to suit the data)")
    library.add_argument("--degree", metavar="N", type=int, help="all monomials up to this degree")
    library.add_argument("--trigonometric", action="store_true", help="the sine and cosine of each state")
    library.add_argument("--terms", metavar="TERM", nargs="+", default=[], help="your own, such as 'exp(-x)'")

    verify = command("verify", _verify, "prove a saved model's region again, trusting no stored verdict")
    verify.add_argument("model", metavar="model.json", help="a file saved by lyapsr")
    verify.add_argument("--time-limit", metavar="S", type=float, help="give up after S seconds")

    notebooks = command("notebooks", _notebooks, "copy the notebooks into a folder, overwriting nothing")
    notebooks.add_argument("folder", metavar="DIR", type=Path, help="made if it does not exist")
    return parser


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _with_flags(message: str) -> str:
    """Messages name Python's keywords, and here the user needs the flags."""
    for switch in ("day_first", "constrain"):
        message = message.replace(f"{switch}=True", _flag(switch))
        message = message.replace(f"{switch}=False", _flag(f"no_{switch}"))
    message = message.replace("library=", "--degree, --trigonometric or --terms")
    keywords = "|".join([*_RECORD, *_MODEL, *_SPELLING])
    pattern = rf"(?<![\w'])({keywords})=(?=(['\"\d-])?)"
    return re.sub(pattern, lambda found: _flag(found[1]) + " " * bool(found[2]), message)


def _given(arguments: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _fit(arguments: argparse.Namespace) -> Exit:
    from . import fit, read
    from .core.library import Library, polynomial

    _check_outputs(arguments)
    options = _given(arguments, _MODEL)
    if arguments.degree is not None or arguments.trigonometric or arguments.terms:
        more = Library(trigonometric=arguments.trigonometric, expressions=tuple(arguments.terms))
        options["library"] = polynomial(1 if arguments.degree is None else arguments.degree) + more
    if arguments.delimiter == "\\t":
        arguments.delimiter = "\t"
    data = read(arguments.files, **_given(arguments, [*_RECORD, *_SPELLING]))
    print(_with_flags(repr(data)), file=sys.stderr)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LyapSRWarning)
        model = fit(data, **options)
    doubts = [str(each.message) for each in caught if issubclass(each.category, LyapSRWarning)]
    try:
        if arguments.out:
            model.save(arguments.out)
            print(f"Saved the model in {arguments.out}", file=sys.stderr)
        if arguments.plot:
            from . import plots

            plots.fit(model, data).savefig(arguments.plot)
            print(f"Saved the figure in {arguments.plot}", file=sys.stderr)
    finally:  # A full disk must not cost the user the result.
        unsaid = tuple(note for note in model.report.notes if note not in data.notes)
        print(_with_flags(replace(model, report=replace(model.report, notes=unsaid)).summary()))
    for doubt in dict.fromkeys(doubts):
        if doubt not in model.report.warnings:
            print(f"Warning: {_with_flags(doubt)}", file=sys.stderr)
    return Exit.NOT_PROVED if model.region is None else Exit.OK


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse before the fit what could only fail, or do harm, after it."""
    taken = [Path(file).resolve() for file in arguments.files]
    for flag, path in (("--out", arguments.out), ("--plot", arguments.plot)):
        if path is None:
            continue
        if path.resolve() in taken:
            raise InputError(f"{flag} {path} would overwrite another of this command's files. Rename it.")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"{flag} {path} must name a file in a folder that exists.")
        taken.append(path.resolve())
    if arguments.plot and arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"--plot {arguments.plot} must end in .png, .pdf, .svg or .jpg.")


def _verify(arguments: argparse.Namespace) -> Exit:
    from .core.budget import Budget
    from .io.storage import read_claim
    from .printing import equation_lines
    from .proof.attraction import reprove

    model, edited = read_claim(arguments.model)
    if edited:
        print(f"{arguments.model} was edited after it was saved.", file=sys.stderr)
    print(*equation_lines(model.states, model.f), sep="\n", flush=True)
    if model.region is None:
        raise NotProvedError("Not proved: the file claims no region of attraction.")
    try:
        with Budget(arguments.time_limit) as budget:
            region = reprove(model.region, model.f, budget, model.report)
    except NotProvedError as error:
        raise NotProvedError(f"Not proved: {error}") from None
    print(region)
    return Exit.OK


def _notebooks(arguments: argparse.Namespace) -> Exit:
    package = Path(__file__).parent
    # A wheel carries them inside the package. In a clone they lie beside it.
    home = package / "notebooks" if (package / "notebooks").is_dir() else package.parent / "notebooks"
    sources = sorted([*home.glob("*.ipynb"), *home.glob("*.csv")])
    if not sources:
        raise LyapSRError("This installation holds no notebooks. Install lyapsr again.")
    if arguments.folder.exists() and not arguments.folder.is_dir():
        raise InputError(f"{arguments.folder} is a file. Name a folder.")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        target = arguments.folder / source.name
        try:
            with target.open("xb") as file:
                file.write(source.read_bytes())
        except FileExistsError:
            print(f"Kept your {target}")
        else:
            print(f"Copied {target}")
    print(f"To open them, with lyapsr's notebooks extra installed: jupyter lab {arguments.folder}")
    return Exit.OK
