"""Results as HTML. All text is escaped, since file names and headers are the user's."""

import html
from collections.abc import Iterable, Sequence
from dataclasses import replace

from .layout import Layout

_WARNING = "Warning:"
_WARNING_STYLE = "border-left: 4px solid #E69F00; background: #E69F0022; padding: 2px 8px"


def paragraphs(lines: Iterable[str]) -> str:
    """A paragraph for each line. Those that begin with "Warning:" are marked."""
    parts = []
    for line in filter(None, lines):
        style = f' style="{_WARNING_STYLE}"' if line.startswith(_WARNING) else ""
        parts.append(f"<p{style}>{html.escape(line)}</p>")
    return "".join(parts)


def folded_text(title: str, text: str) -> str:
    """Text of fixed width, which is hidden until its title is clicked."""
    return f"<details><summary>{title}</summary><pre>{html.escape(text)}</pre></details>"


def with_remarks(layout: Layout, lines: Sequence[str]) -> Layout:
    """A model's text with further lines after its verdict. Warnings join its own, and none is said twice."""
    notes = [line for line in lines if not line.startswith(_WARNING)]
    doubts = [line for line in lines if line.startswith(_WARNING)]
    warnings = list(dict.fromkeys([*layout.warnings, *doubts]))
    return replace(layout, verdict=[*layout.verdict, *notes], warnings=warnings)
