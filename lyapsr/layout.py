"""The order in which a result is read, as plain text, for a notebook, and as LaTeX."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass

from .printing import Equations, Quantity, quantity_text

_PROOF_TITLE = "Stability in detail"
_DETAILS_TITLE = "The fit in detail"
_WARNING_STYLE = "border-left: 4px solid #E69F00; padding-left: 8px"
_CELL_STYLE = "text-align: left; line-height: 1.4; padding: 2px 12px 2px 4px"
_FOLDED_STYLE = "white-space: pre-wrap; word-break: normal; margin: 4px 0 8px 16px"


@dataclass(frozen=True)
class Layout:
    """What the user came for stands first. The `proof` and the `details` go last, or fold away.

    All but the equations and the quantities are lines of plain text.
    """

    equations: Equations
    errors: Sequence[str]
    quantities: Sequence[Quantity]
    conditions: Sequence[str]  # under which the quantities hold
    verdict: Sequence[str]
    warnings: Sequence[str]
    proof: Sequence[str]
    details: Sequence[str] = ()

    def text(self) -> str:
        width = max((len(quantity.name) for quantity in self.quantities), default=0)
        table = [f"{quantity.name:<{width}}  {quantity_text(quantity)}" for quantity in self.quantities]
        paragraphs = [
            [*self.equations.lines(), *self.errors],
            [*table, *self._conditions],
            [*self.verdict, *self.warnings],
            *([f"{title}:", *lines] for title, lines in self._appendices),
        ]
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)

    def markdown(self) -> str:
        """More notebook viewers typeset formulas in Markdown than in HTML. The rest is one block of HTML."""
        return f"$$\n{self.equations.latex()}\n$$\n\n{self.html_of_words()}\n"

    def html_of_words(self) -> str:
        """All but the equations, on one line."""
        parts = [f"<p>{_escaped(line)}</p>" for line in self.errors]
        if self.quantities:
            parts.append(_table(self.quantities))
        parts += [f"<p>{_escaped(line)}</p>" for line in (*self._conditions, *self.verdict)]
        parts += [f'<p style="{_WARNING_STYLE}">{_escaped(line)}</p>' for line in self.warnings]
        for title, lines in self._appendices:
            folded = f'<pre style="{_FOLDED_STYLE}">{"<br>".join(map(_escaped, lines))}</pre>'
            parts.append(f"<details><summary>{title}</summary>{folded}</details>")
        return f"<div>{''.join(parts)}</div>"

    def latex(self) -> str:
        table = [f"{quantity.name}: {quantity_text(quantity)}" for quantity in self.quantities]
        words = [*self.errors, *table, *self._conditions, *self.verdict, *self.warnings]
        for title, lines in self._appendices:
            words += [f"{title}:", *lines]
        return self.equations.latex(words)

    @property
    def _conditions(self) -> list[str]:
        return [" ".join(self.conditions)] if self.conditions else []

    @property
    def _appendices(self) -> list[tuple[str, Sequence[str]]]:
        parts = [(_PROOF_TITLE, self.proof), (_DETAILS_TITLE, self.details)]
        return [(title, lines) for title, lines in parts if lines]


def _table(quantities: Sequence[Quantity]) -> str:
    rows = []
    for quantity in quantities:
        cells = (quantity.name, quantity_text(quantity).replace("+/-", "±"))
        rows.append("".join(f'<td style="{_CELL_STYLE}">{_escaped(cell)}</td>' for cell in cells))
    return f'<table style="margin: 0 0 8px">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


def _escaped(text: str) -> str:
    """Text that stays text in HTML, in Markdown and under MathJax.

    A line break could end Markdown's block of HTML. What could open a formula stands in an element of its
    own, since MathJax finds no delimiter across elements.
    """
    one_line = html.escape(" ".join(text.splitlines()), quote=False)
    return re.sub(r"[$\\`@]", lambda found: f"<span>&#{ord(found[0])};</span>", one_line)
