"""Results as HTML: the parts that panels show, and the report, which is one page that needs no other file.

The panels and the command line both write the report, so the sentences that they share are made here too.
All text is escaped, since the names of files and columns are the user's.

A `Layout` is a model's printed text in parts: its equations, and lines for its verdict, warnings, proof and
details. Its `html_of_words` gives all but the equations.
"""

import base64
import datetime
import hashlib
import html
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .. import __version__
from ..core.checks import PathLike
from ..core.data import Data
from ..errors import InputError
from ..model import Model, file_content, text_of
from ..model.summary import Layout
from ..validation.check import Validation
from .style import GREEN, ORANGE, RED

_WARNING = "Warning:"
# A line that begins with one of these words is marked in that colour.
_MARKS = {_WARNING: ORANGE, "Not passed": RED, "Passed": GREEN}
# The page may show its own pictures and styles. It can neither run a script nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PAGE_STYLE = """
:root { color-scheme: light dark; }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 900px; margin: 2em auto; padding: 0 1em;
  overflow-wrap: anywhere; }
h1 { font-size: 1.6em; }
h2 { font-size: 1.2em; margin: 1.6em 0 0.5em; border-bottom: 1px solid #8886; break-after: avoid; }
p { margin: 0 0 0.4em; }
img { max-width: 100%; margin-top: 0.5em; }
pre { white-space: pre-wrap; font-size: 13px; }
section > pre { padding: 8px; background: #8882; }
table { border-collapse: collapse; }
th, td { padding: 3px 10px; border-bottom: 1px solid #8884; vertical-align: top; }
.equations p { font: 1.2em/1.5 Georgia, serif; padding-left: 3em; text-indent: -2em; }
.equations { margin-bottom: 0.8em; }
footer { margin-top: 2em; font-size: 13px; opacity: 0.7; }
"""


@dataclass(frozen=True)
class Check:
    """The outcome of a validation, as lines of plain text and a picture, which may be empty."""

    lines: Sequence[str]
    png: bytes = b""


def report_page(
    model: Model,
    layout: Layout,
    *,
    subject: str,
    source: Sequence[str],
    fit_png: bytes,
    check: Check,
    alternatives: str,
    recipe: str,
) -> bytes:
    """The report for a colleague.

    `layout` is the model's text, `subject` says what was modelled, and `source` has lines on the data and
    the settings. `alternatives` is their table in HTML, and `recipe` is the Python or the command that makes
    the model again.
    """
    title = f"A model of {subject}"
    equations = "".join(f"<p>{_formula(line)}</p>" for line in layout.equations.lines())
    words = replace(layout, proof=(), details=()).html_of_words()
    link = download_link("Download the model", "model.json", "application/json", file_content(model))
    sections = {
        "The model": f'<div class="equations">{equations}</div>{words}'
        + _picture(fit_png, "The simulation over the data, its residuals, and the proved region"),
        "The check": paragraphs(check.lines)
        + _picture(check.png, "The prediction over the data of the check, and its residuals"),
        "The proof": paragraphs(layout.proof or ["Nothing is proved for this model."])
        + f"<p>{link}. The command <code>lyapsr verify model.json</code> checks any proof again.</p>",
        "The data": paragraphs(source),
        "Shorter and longer models": alternatives,
        "The fit in detail": _preformatted("\n".join(layout.details)),
        "To make this model again": _preformatted(recipe),
    }
    body = "\n".join(
        f"<section><h2>{name}</h2>{content}</section>" for name, content in sections.items() if content
    )
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{html.escape(title)}</title>
<style>{_PAGE_STYLE}</style>
</head>
<body>
<h1>{html.escape(title)}</h1>
{body}
<footer>Made with lyapsr {__version__} on {datetime.date.today()}.</footer>
</body>
</html>
"""
    # A file name may hold bytes that are no text in any encoding.
    return page.encode(errors="replace")


# The sentences of a report


def describe_check_on_fitted(model: Model, data: Data) -> list[str]:
    """Validate the model on the data that it was fitted to, and return the lines that say how it did.

    A pass there shows little, so its line avoids the opening "Passed", which `paragraphs` would mark green.
    """
    try:
        validation = model.validate(data)
    except InputError as error:
        return [not_checked(error)]
    verdict = "On the fitted data, the residuals pass all tests."
    if not validation.passed:
        verdict = "Not passed, even on the fitted data."
    return [verdict, *validation.findings, *(f"Note: {note}" for note in validation.notes)]


def describe_check_on_unseen(subject: str, validation: Validation, doubts: Iterable[str]) -> list[str]:
    """What the model was checked on, how it did, and reasons to doubt the check."""
    outcome = [line.strip() for line in repr(validation).splitlines()]
    return [f"Checked on {subject}.", *outcome, *(f"{_WARNING} {doubt}" for doubt in dict.fromkeys(doubts))]


def not_checked(error: InputError) -> str:
    """A check that cannot be made is only a warning, as it must not cost the user the model."""
    return f"{_WARNING} The model could not be checked. {error}"


def describe_file(path: PathLike) -> str:
    """A file's name with its size and checksum, by which a reader can tell it from any other."""
    path = Path(path).expanduser()  # as `lyapsr.read` does
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return f"File: {path.name} ({path.stat().st_size:,} bytes, SHA-256 {digest})"


def describe_signals(data: Data) -> str:
    """What a model is about, for a title: the measured signals and any inputs, as in "T1, driven by Q1"."""
    measured = ", ".join(data.labels)
    return f"{measured}, driven by {', '.join(data.input_labels)}" if data.u else measured


def describe_data(data: Data) -> list[str]:
    """The columns, the number of samples, and what was dropped or assumed while they were read."""
    lines = [f"Measured: {', '.join(data.labels)}"]
    if data.u:
        lines.append(f"Inputs: {', '.join(data.input_labels)}")
    return [*lines, *notes_on_reading(data)]


def notes_on_reading(data: Data) -> list[str]:
    """A line on the record's samples, and one for each note on how it was read, cut from its printed text."""
    return repr(data).split("\n  ")


def reworded_layout(model: Model, reword: Callable[[str], str], remarks: Sequence[str] = ()) -> Layout:
    """All of a model's text, with the fit's details and any further `remarks`.

    The text advises Python's arguments. `reword` turns them into a front end's flags or controls, and returns
    an empty line where its user could not follow the advice. Such a line is dropped.
    """
    layout = with_remarks(text_of(model).detailed_layout(with_time=False), remarks)
    parts = ("verdict", "warnings", "proof", "details")
    reworded: dict[str, Any] = {
        part: list(filter(None, map(reword, getattr(layout, part)))) for part in parts
    }
    return replace(layout, **reworded)


def with_remarks(layout: Layout, lines: Sequence[str]) -> Layout:
    """A model's text with further lines after its verdict. Warnings join its own, and none is said twice."""
    notes = [line for line in lines if not line.startswith(_WARNING)]
    further_warnings = [line for line in lines if line.startswith(_WARNING)]
    warnings = list(dict.fromkeys([*layout.warnings, *further_warnings]))
    return replace(layout, verdict=[*layout.verdict, *notes], warnings=warnings)


# The parts of a page, which the panels use too


def heading(title: str) -> str:
    return f"<h3>{html.escape(title)}</h3>"


def paragraphs(lines: Iterable[str]) -> str:
    """A paragraph for each line. Warnings and the verdict of a check are marked."""
    parts = []
    for line in filter(None, lines):
        style = ""
        for opening, colour in _MARKS.items():
            if line.startswith(opening):
                style = f' style="border-left: 4px solid {colour}; background: {colour}22; padding: 2px 8px"'
        parts.append(f"<p{style}>{html.escape(line)}</p>")
    return "".join(parts)


def folded_text(title: str, text: str) -> str:
    """Text of fixed width, which is hidden until its title is clicked."""
    return f"<details><summary>{title}</summary>{_preformatted(text)}</details>"


def download_link(text: str, file_name: str, media_type: str, content: bytes) -> str:
    """A link that holds the file itself, and so works without a server."""
    return f'<a download="{html.escape(file_name)}" href="{_data_url(media_type, content)}">{text}</a>'


def _formula(line: str) -> str:
    """A printed equation with raised powers and proper signs. It keeps every digit, and needs no MathJax."""
    text = html.escape(line, quote=False).replace("'", "′")
    text = re.sub(r"\*\*(\d+(?:\.\d+)?)(?![\w.])", r"<sup>\1</sup>", text)
    return text.replace("**", "^").replace("*", "·").replace("-", "−")


def _picture(png: bytes, description: str) -> str:
    """An image that holds its own data, so that the report needs no other file. It is empty without any."""
    return f'<img alt="{description}" src="{_data_url("image/png", png)}">' if png else ""


def _preformatted(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>"


def _data_url(media_type: str, content: bytes) -> str:
    """An address that holds the content itself, so that a page needs no other file."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
