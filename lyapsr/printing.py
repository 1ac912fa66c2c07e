"""Models as plain text and as LaTeX."""

import re
import textwrap
from collections.abc import Sequence

import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary

from .claims import as_claim
from .core.expressions import to_text
from .core.symbolic import States
from .report import Report

_LATEX_ESCAPES = {
    **{character: rf"\{character}" for character in "#$%&_{}"},
    "\\": r"\backslash ",
    "^": r"\hat{}",
    "~": r"\sim ",
    "<": "< ",
    ">": "> ",
}


def equation_lines(states: States, f: Sequence[sympy.Expr], V: sympy.Expr | None = None) -> list[str]:
    """Every digit is shown, so that the model printed is the model proved."""
    lines = [f"{state.name}' = {to_text(rate)}" for state, rate in zip(states, f, strict=True)]
    return lines if V is None else [*lines, f"V = {to_text(V)}"]


def report_lines(report: Report, *, loaded: bool) -> list[str]:
    """The details that `Model.summary` adds."""
    facts = [f"{report.method}: {report.status}"]
    if report.objective is not None:
        facts.append(f"objective {report.objective:.6g}")
    if report.gap is not None:
        facts.append(f"gap {report.gap:.2%}")
    if report.solver:
        facts.append(f"solver {report.solver}")
    lines = ["", ", ".join([*facts, f"{report.time:.2f} s"])]
    if report.library:
        lines.append(f"Library: {report.library}")
    if report.lyapunov_library:
        lines.append(f"Lyapunov library: {report.lyapunov_library}")
    if report.sampled_decay_rate is not None:
        lines.append(f"Decay rate of V at the samples (sampled, not proved): {report.sampled_decay_rate:.3g}")
    if report.noise:
        lines.append(f"Residual standard deviation: {', '.join(f'{value:.3g}' for value in report.noise)}")
    if report.stability_cost is not None:
        lines.append(f"Cost in fit of imposing stability: {report.stability_cost:.3g}")
    if estimates := [e for e in report.estimates if e.standard_error is not None]:
        lines.append("Coefficients and their standard errors:")
        places = [f"{e.state}': {e.term}" for e in estimates]
        width = max(map(len, places))
        for place, e in zip(places, estimates, strict=True):
            lines.append(f"  {place:<{width}}  {e.value:>12.6g} +/- {e.standard_error:.2g}")
    if report.rivals:
        lines.append("Other terms that fit about as well (information criterion above this model's):")
        lines += [f"  {rival.excess:+.1f}: {'; '.join(rival.equations)}" for rival in report.rivals]
    for number, step in enumerate(report.rounds, start=1):
        lines.append(f"Round {number}: V = {step.V} is {step.verdict}. {step.action}".rstrip())
    return [as_claim(line) if loaded else line for line in (*lines, *report.notes)]


def latex(expression: sympy.Expr) -> str:
    """One expression, for math mode."""
    return str(_Latex({"mul_symbol": r"\,"}).doprint(expression))


def latex_text(text: str) -> str:
    """Text for math mode that stays text. Special characters stand outside `\\text`, where TeX and
    MathJax agree on their escapes."""
    pieces = re.split(r"([#$%&_{}\\^~<>])", " ".join(text.split()))
    return "".join(_LATEX_ESCAPES.get(piece) or rf"\text{{{piece}}}" for piece in pieces if piece)


def latex_equations(
    states: States, f: Sequence[sympy.Expr], V: sympy.Expr | None, remarks: Sequence[str] = ()
) -> str:
    """An `aligned` environment, with long sums and remarks broken into lines."""
    sides = [(rf"\frac{{d{latex(state)}}}{{dt}}", rate) for state, rate in zip(states, f, strict=True)]
    rows = [f"{left} &= {_broken(right)}" for left, right in sides + ([] if V is None else [("V", V)])]
    rows += [f"&{latex_text(line)}" for remark in remarks for line in textwrap.wrap(remark, 90)]
    return "\\begin{aligned}\n" + " \\\\[0.8ex]\n".join(rows) + "\n\\end{aligned}"


def _broken(expression: sympy.Expr, per_line: int = 5) -> str:
    terms = [latex(term) for term in expression.as_ordered_terms()]
    signed = [terms[0], *(term if term.startswith("-") else f"+ {term}" for term in terms[1:])]
    return r" \\ &\quad ".join(" ".join(signed[i : i + per_line]) for i in range(0, len(signed), per_line))


class _Latex(LatexPrinter):
    def _print_Float(self, number: sympy.Float) -> str:
        mantissa, _, exponent = repr(float(number)).partition("e")
        return mantissa + (rf" \cdot 10^{{{int(exponent)}}}" if exponent else "")

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        # SymPy's own rules read a name such as "lambdabar" or "xdot" as an accent.
        stem, index = re.fullmatch(r"(.+?)_?(\d*)", symbol.name).groups()  # type: ignore[union-attr]
        if stem in greek_letters_set or stem in tex_greek_dictionary:
            stem = "{" + tex_greek_dictionary.get(stem, f"\\{stem}") + "}"
        elif len(stem) > 1 or stem == "_":
            stem = r"\mathrm{" + stem.replace("_", r"\_") + "}"
        return f"{stem}_{{{index}}}" if index else stem
