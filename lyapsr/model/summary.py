"""A model's summary: what it says, and in which order, as plain text, in a notebook and as LaTeX.

`ModelText` gathers the parts of the summary into a `Layout`, which renders them. The gains and time constants
come from `quantities`, and the sentences on what is proved from `claims`. `PrintedEquations` writes the
equations. The table of a fit's alternatives comes last.

A region's `wide_target` is the box that trajectories approach where they need not converge to one point, as
under varying inputs. It is None where they converge to the equilibrium.
"""

import html
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary

from ..core.exact_numbers import exact, in_decimals, rounded
from ..core.expressions import point_text, to_display, to_text
from ..core.names import NameAndUnit, percentage, unit_of, with_unit
from ..core.symbolic import States
from ..core.tolerances import FULL_DIGITS
from ..proof.check.region import Region, describe_equilibrium, wide_target
from ..report import Report, listed
from ..validation.prediction import ModelLike, Simulator, output_names
from . import claims
from .linearisation import updated_equilibrium
from .quantities import Quantity, SmallSignalResponse, quantity_text


class ModelText:
    """The parts of one model's summary.

    `is_loaded` says that no proof in this process stands behind the text of the model's report, as when that
    was read from a file. Wherever the report says "proved", the summary then says "claimed".
    """

    def __init__(self, model: ModelLike, *, is_loaded: bool) -> None:
        self.model, self.is_loaded = model, is_loaded

    @property
    def equations(self) -> "PrintedEquations":
        """The equations for reading. An output that is just a state needs no line of its own."""
        model = self.model
        outputs = {name: y for name, y in self._outputs_by_name.items() if y not in model.states}
        return PrintedEquations(
            model.states, model.f, model.V, outputs, model.report.symbols, model.equilibrium
        )

    @property
    def layout(self) -> "Layout":
        """What `print(model)` shows: all of the summary but the details of the fit."""
        report, response = self.model.report, self.small_signal_response
        quantities, conditions = response.quantities(), response.conditions()
        if any("+/-" in quantity_text(quantity) for quantity in quantities):
            conditions.append("Error bars are one standard error.")
        equations, long_V = self.equations.with_long_V_apart()
        proof = self._proof_lines({each.name: each.unit for each in (*response.outputs, *response.inputs)})
        return Layout(
            equations,
            errors=_error_lines(report, response.outputs),
            quantities=quantities,
            conditions=conditions,
            verdict=[*proof.brief, *self._from_report(report.findings)],
            warnings=proof.warnings,
            proof=[*long_V, *proof.full],
        )

    def detailed_layout(self, *, with_time: bool) -> "Layout":
        """The `layout` with the details of the fit: how well its numbers are known, and how it searched."""
        report = self.model.report
        details = [*_estimate_lines(report), *report.notes, *_search_lines(report, with_time=with_time)]
        if claims.is_outdated(report):
            details.insert(0, "All of this is from before the model was changed.")
        return replace(self.layout, details=self._from_report(details))

    @property
    def small_signal_response(self) -> SmallSignalResponse:
        """The source of the gains and time constants. It prefers a proved equilibrium to the stored one."""
        model, equilibrium = self.model, self._valid_equilibrium
        region = claims.proved_region(model)
        if region is not None and wide_target(region) is None and not model.inputs:
            equilibrium = region.equilibrium
        return SmallSignalResponse(
            Simulator(model),
            _with_units(output_names(model), model.labels),
            _with_units([u.name for u in model.inputs], model.report.input_labels),
            equilibrium,
        )

    def _from_report(self, lines: Sequence[str]) -> list[str]:
        """Lines that stem from the report, which must not say "proved" if that was only loaded."""
        return [claims.as_claim(line) if self.is_loaded else line for line in lines]

    @property
    def _outputs_by_name(self) -> dict[str, sympy.Expr]:
        return dict(zip(output_names(self.model), self.model.outputs, strict=True))

    @property
    def _valid_equilibrium(self) -> tuple[float, ...] | None:
        """The model's equilibrium, or None if its equations were changed and no longer vanish there."""
        model = self.model
        if model.equilibrium is None or not claims.is_outdated(model.report):
            return model.equilibrium
        found = updated_equilibrium(Simulator(model).dynamics, model.equilibrium, model.report.input_means)
        return found if found == tuple(model.equilibrium) else None

    def _equilibrium_lines(self, region: Region | None) -> list[str]:
        """A line with the proved equilibrium, or else with the model's own, if that still holds."""
        if region is not None and wide_target(region) is None:
            return [f"Equilibrium: {describe_equilibrium(region)}"]
        if (equilibrium := self._valid_equilibrium) is None:
            return []
        # Without a region, the box from the first fitted start to the equilibrium sets the digits.
        starts = self.model.report.starts
        box = np.sort([equilibrium, starts[0]], axis=0).T if starts else None
        return [f"Equilibrium: {point_text(equilibrium, box)}"]

    def _proof_lines(self, units: Mapping[str, str]) -> claims.ProofLines:
        """What is proved, together with the equilibrium and with how the inputs act.

        `units` has the unit of each output and input, by name.
        """
        model, region = self.model, claims.proved_region(self.model)
        on_equilibrium, on_inputs = self._equilibrium_lines(region), _input_lines(model)
        if region is None:
            lines = claims.lines_without_region(model.report, is_loaded=self.is_loaded)
            return lines._replace(brief=[*on_equilibrium, *lines.brief, *on_inputs])
        plain = claims.plain_sentence(region, self._outputs_by_name, units)
        lines = claims.lines_with_region(model, region, plain, is_loaded=self.is_loaded)
        # The region's claim bounds the states. Outputs that are no states get a sentence right after it.
        if model.inputs and self.equations.outputs and (bounds := model.output_bounds):
            lines.full.insert(1, claims.output_sentence(output_names(model), bounds, region))
        if model.hold == "smooth" and region.uncertain:
            on_inputs.append("A spline can overshoot its samples, and is covered only within the range.")
        return lines._replace(full=[*on_equilibrium, *lines.full, *on_inputs])


def _with_units(names: Sequence[str], labels: Sequence[str]) -> list[NameAndUnit]:
    """Each name with the unit in its label, as in "T (°C)". Without a label for each, none gets a unit."""
    units = map(unit_of, labels) if len(labels) == len(names) else [""] * len(names)
    return [NameAndUnit(name, unit) for name, unit in zip(names, units, strict=True)]


def _error_lines(report: Report, signals: Sequence[NameAndUnit]) -> list[str]:
    """A line with each signal's error in a free simulation of the fitted data, if the report has that.

    `report.noise` has the root mean square errors, and `report.error` the same over the standard deviations.
    """
    if not report.error:
        return []
    has_several = len(report.error) > 1
    parts = [percentage(error) for error in report.error]
    # A report that was built by hand may lack the root mean squares.
    for k, (signal, rms) in enumerate(zip(signals[: len(parts)], report.noise, strict=False)):
        of_what = f"in {signal.name}" if has_several else "of the standard deviation"
        rms_text = with_unit(f"{rounded(rms, 2):g}", signal.unit)
        parts[k] += f" {of_what} (RMS {rms_text})"
    when = ", before the model was changed" if claims.is_outdated(report) else ""
    basis = ", each over its standard deviation" if has_several else ""
    return [f"Error of a free simulation{when}: {', '.join(parts)}{basis}"]


def _input_lines(model: ModelLike) -> list[str]:
    """A line on how the inputs act: their dead times, their course between samples, and their means."""
    names = [u.name for u in model.inputs]
    if not names:
        return []
    delays = zip(names, model.delays, strict=False)
    sentences = [f"{name} acts after a dead time of {delay:.12g}." for name, delay in delays if delay]
    course = {"linear": "a line", "smooth": "a cubic spline"}.get(model.hold or "", "constant")
    sentences.append(f"Between samples, {listed(names)} {'are' if len(names) > 1 else 'is'} {course}.")
    means = [f"{name} = {mean:.6g}" for name, mean in zip(names, model.report.input_means, strict=False)]
    if means:
        sentences.append(f"The mean input is {', '.join(means)}.")
    return [" ".join(sentences)]


def _estimate_lines(report: Report) -> list[str]:
    """The fitted numbers with their standard errors, and the rivals: other terms that fit about as well."""
    lines = []
    if estimates := [e for e in (*report.parameters, *report.estimates) if e.standard_error is not None]:
        what = "Fitted numbers" if report.parameters else "Coefficients"
        lines.append(f"{what} and their standard errors:")
        # A coefficient is named by its equation and its term. A parameter has no equation.
        names = [f"{e.state}': {e.term}" if e.state else e.term for e in estimates]
        width = max(map(len, names))
        for name, e in zip(names, estimates, strict=True):
            lines.append(f"  {name:<{width}}  {e.value:>12.6g} +/- {e.standard_error:.2g}")
    if report.noise and not report.error:
        lines.append(f"Residual standard deviation: {', '.join(f'{value:.3g}' for value in report.noise)}")
    if report.rivals:
        lines.append("Other terms that fit about as well (information criterion above this model's):")
        lines += [f"  {rival.excess:+.1f}: {'; '.join(rival.equations)}" for rival in report.rivals]
    return lines


def _search_lines(report: Report, *, with_time: bool) -> list[str]:
    """How the search for the model ended, the libraries it chose from, and the rounds of any repair of V."""
    facts = [f"{report.method}: {report.status}"]
    if report.objective is not None:
        facts.append(f"objective {report.objective:.6g}")
    if report.gap is not None:
        facts.append(f"gap {report.gap:.2%}")
    if report.solver not in ("", "none needed"):
        facts.append(f"solver {report.solver}")
    if with_time:
        facts.append(f"{report.time:.2f} s")
    lines = [", ".join(facts)]
    if report.library:
        lines.append(f"Library: {report.library}")
    if report.lyapunov_library:
        lines.append(f"Lyapunov library: {report.lyapunov_library}")
    if report.sampled_decay_rate is not None:
        lines.append(f"Decay rate of V at the samples (sampled, not proved): {report.sampled_decay_rate:.3g}")
    if report.stability_cost is not None:
        lines.append(f"Cost in fit of imposing stability: {report.stability_cost:.3g}")
    for number, each in enumerate(report.rounds, start=1):
        lines.append(f"Round {number}: V = {each.V} is {each.verdict}. {each.action}".rstrip())
    return lines


# Arranging the summary

_WARNING_STYLE = "border-left: 4px solid #E69F00; background: #E69F0022; padding: 2px 8px"
_QUANTITY_STYLE = "text-align: left; line-height: 1.4; padding: 2px 12px 2px 4px"
_FOLDED_STYLE = "white-space: pre-wrap; word-break: normal; margin: 4px 0 8px 16px"


@dataclass(frozen=True)
class Layout:
    """The parts of a summary in the order in which they show, and the three ways to render them.

    What the user came for stands first. The `proof` and the `details` go last, or fold away. All but the
    equations and the quantities are lines of plain text.
    """

    equations: "PrintedEquations"
    errors: Sequence[str]  # how well the equations follow the data
    quantities: Sequence[Quantity]
    conditions: Sequence[str]  # under which the quantities hold
    verdict: Sequence[str]  # what is proved, in brief, and what else the fit found
    warnings: Sequence[str]
    proof: Sequence[str]  # what is proved, with V and every digit
    details: Sequence[str] = ()  # of the fit

    def text(self) -> str:
        """The summary in paragraphs of plain text, for a terminal."""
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
        """The summary for a notebook: the equations as a formula, and all else as one block of HTML.

        More viewers typeset formulas in Markdown than in HTML.
        """
        return f"$$\n{self.equations.latex()}\n$$\n\n{self.html_of_words()}\n"

    def html_of_words(self) -> str:
        """All but the equations as HTML. It is on one line, since a blank one would end Markdown's block."""
        parts = [f"<p>{_escaped(line)}</p>" for line in self.errors]
        if self.quantities:
            parts.append(_quantities_as_html(self.quantities))
        parts += [f"<p>{_escaped(line)}</p>" for line in (*self._conditions, *self.verdict)]
        parts += [f'<p style="{_WARNING_STYLE}">{_escaped(line)}</p>' for line in self.warnings]
        for title, lines in self._appendices:
            folded = f'<pre style="{_FOLDED_STYLE}">{"<br>".join(map(_escaped, lines))}</pre>'
            parts.append(f"<details><summary>{title}</summary>{folded}</details>")
        return f"<div>{''.join(parts)}</div>"

    def latex(self) -> str:
        """The summary as one LaTeX environment, for viewers that show no Markdown."""
        table = [f"{quantity.name}: {quantity_text(quantity)}" for quantity in self.quantities]
        words = [*self.errors, *table, *self._conditions, *self.verdict, *self.warnings]
        for title, lines in self._appendices:
            words += [f"{title}:", *lines]
        return self.equations.latex(words)

    @property
    def _conditions(self) -> list[str]:
        """The conditions joined into one line, or no line if there are none."""
        return [" ".join(self.conditions)] if self.conditions else []

    @property
    def _appendices(self) -> list[tuple[str, Sequence[str]]]:
        """The title and the lines of each closing section that has anything to say."""
        parts = [("Stability in detail", self.proof), ("The fit in detail", self.details)]
        return [(title, lines) for title, lines in parts if lines]


def _quantities_as_html(quantities: Sequence[Quantity]) -> str:
    """The quantities as an HTML table of names and values."""
    rows = []
    for quantity in quantities:
        cells = (quantity.name, quantity_text(quantity).replace("+/-", "±"))
        rows.append("".join(f'<td style="{_QUANTITY_STYLE}">{_escaped(cell)}</td>' for cell in cells))
    return f'<table style="margin: 0 0 8px">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


def _escaped(text: str) -> str:
    """Escape text, such as a header from a file, so that no viewer takes it for HTML, Markdown or a formula.

    A line break could end Markdown's block of HTML. What could open a formula stands in an element of its
    own, since MathJax finds no delimiter across elements.
    """
    one_line = html.escape(" ".join(text.splitlines()), quote=False)
    return re.sub(r"[$\\`@]", lambda found: f"<span>&#{ord(found[0])};</span>", one_line)


# Equations as plain text and as LaTeX

# A V whose line is longer than this would dwarf the equations, and is printed last.
_MAX_V_LINE_IN_CHARACTERS = 100
# LaTeX does not wrap an `aligned` environment. Lines of these lengths fit the width of a notebook.
_LATEX_LINE_IN_CHARACTERS = 90
_LATEX_LINE_IN_TERMS = 5
# Rounding an equilibrium to this number of digits removes the error of finding it, and leaves a round number.
_RELIABLE_EQUILIBRIUM_DIGITS = 11
_LATEX_ESCAPES = {
    **{character: rf"\{character}" for character in "#$%&_{}"},
    "\\": r"\backslash ",
    "^": r"\hat{}",
    "~": r"\sim ",
    "<": "< ",
    ">": "> ",
}


@dataclass(frozen=True)
class PrintedEquations:
    """A model's equations for reading. Every digit is shown, so that the model printed is the model proved.

    `outputs` has those that are no states, by name. `symbols` are short names for the states, which are
    printed in place of long ones. The `equilibrium` only serves to shorten constant terms.
    """

    states: States
    f: Sequence[sympy.Expr]
    V: sympy.Expr | None = None
    outputs: Mapping[str, sympy.Expr] = field(default_factory=dict)
    symbols: Sequence[str] = ()
    equilibrium: Sequence[float] | None = None

    def lines(self) -> list[str]:
        """One line of plain text for each rate, each output and V, and a legend for any short names."""
        lines = [f"{state.name}' = {to_display(rate)}" for state, rate in self._state_equations()]
        lines += [f"{name} = {to_display(side)}" for name, side in self._outputs_and_V()]
        return lines + self._legend()

    def latex(self, remarks: Sequence[str] = ()) -> str:
        """An `aligned` environment, with long sums and remarks broken into lines."""
        sides = [(rf"\frac{{d{latex(state)}}}{{dt}}", rate) for state, rate in self._state_equations()]
        sides += [(latex(name), side) for name, side in self._outputs_and_V()]
        rows = [f"{left} &= {_latex_in_lines(right)}" for left, right in sides]
        for remark in (*self._legend(), *remarks):
            rows += [f"&{_latex_text(line)}" for line in textwrap.wrap(remark, _LATEX_LINE_IN_CHARACTERS)]
        return "\\begin{aligned}\n" + " \\\\[0.8ex]\n".join(rows) + "\n\\end{aligned}"

    def with_long_V_apart(self) -> tuple["PrintedEquations", list[str]]:
        """The equations without a V that would dwarf them, and that V's line. A short V stays."""
        line = "" if self.V is None else f"V = {to_display(self.V.xreplace(self._short_names))}"
        return (self, []) if len(line) <= _MAX_V_LINE_IN_CHARACTERS else (replace(self, V=None), [line])

    @property
    def _short_names(self) -> dict[sympy.Symbol, sympy.Symbol]:
        """The short name of each state that has one."""
        pairs = zip(self.states, self.symbols, strict=False)
        return {state: sympy.Symbol(symbol) for state, symbol in pairs if symbol != state.name}

    def _state_equations(self) -> list[tuple[sympy.Symbol, sympy.Expr]]:
        """Each state with its right-hand side, under the short names, and in deviations if that helps."""
        short_names = self._short_names
        states = [short_names.get(state, state) for state in self.states]
        f = [rate.xreplace(short_names) for rate in self.f]
        equilibrium = dict(zip(states, self.equilibrium or (), strict=False))
        return list(zip(states, _in_deviations(f, equilibrium), strict=True))

    def _outputs_and_V(self) -> list[tuple[sympy.Symbol, sympy.Expr]]:
        """The outputs and V, each as its name and its right-hand side under the short names."""
        sides = [*self.outputs.items(), *([] if self.V is None else [("V", self.V)])]
        return [(sympy.Symbol(name), side.xreplace(self._short_names)) for name, side in sides]

    def _legend(self) -> list[str]:
        """A line that says what the short names stand for, or no line if there are none."""
        pairs = [f"{short} is {state}" for state, short in self._short_names.items()]
        return [f"Here {', '.join(pairs)}."] if pairs else []


def equation_lines(states: States, f: Sequence[sympy.Expr], V: sympy.Expr | None = None) -> list[str]:
    """The lines of plain text for equations that belong to no `Model`, such as the demo's true system."""
    return PrintedEquations(states, f, V).lines()


def _in_deviations(f: Sequence[sympy.Expr], equilibrium: Mapping[sympy.Symbol, float]) -> list[sympy.Expr]:
    """The same sums, with a*(x - centre) in place of a*x where that shortens the constant term.

    SymPy multiplies a*(x - centre) out, which leaves a constant with many digits. The centre is one that
    other terms already hold, as (x - 3)**2 does, or else the equilibrium.
    """
    inner_sums = set().union(*(rate.atoms(sympy.Add) - {rate} for rate in f))
    # Each is split into its constant and the remainder. Sorting makes the choice between two centres repeat.
    splits = sorted((node.as_coeff_Add() for node in inner_sums), key=str)
    if centres := {remainder: -constant for constant, remainder in splits if remainder.is_Symbol}:
        return [_about_centres(rate, centres) for rate in f]
    for x, value in equilibrium.items():
        if value:
            centres[x] = sympy.Float(rounded(value, _RELIABLE_EQUILIBRIUM_DIGITS))
    return [_about_centres(rate, centres) if _has_long_constant(rate) else rate for rate in f]


def _has_long_constant(rate: sympy.Expr) -> bool:
    """Whether the constant term has more digits than a fitted number, as a product of two such has."""
    constant = float(rate.as_coeff_Add()[0])
    return rounded(constant, FULL_DIGITS) != constant


def _about_centres(rate: sympy.Expr, centres: Mapping[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    """Exactly the same rate with a*(x - centre) for each a*x, if its constant term is then shorter."""
    old_constant, variable_part = rate.as_coeff_Add()
    constant, terms = exact(old_constant), []
    for term in sympy.Add.make_args(variable_part):
        factor, x = term.as_coeff_Mul()
        if x in centres:
            constant += exact(factor) * exact(centres[x])
            term = sympy.Mul(factor, x - centres[x], evaluate=False)
        terms.append(term)
    if constant == exact(old_constant) or len(to_text(in_decimals(constant))) >= len(to_text(old_constant)):
        return rate
    if constant:
        terms.append(in_decimals(constant))
    return sympy.Add(*terms, evaluate=False)


def latex(expression: sympy.Expr) -> str:
    """One expression for math mode, without any factors of 1.0."""
    text = str(_Latex({"mul_symbol": r"\,"}).doprint(expression))
    return re.sub(r"(?<![\d.])1\.0\\,", "", text)


def _latex_text(text: str) -> str:
    """Write prose in math mode, escaped so that none of it is taken for a LaTeX command.

    Special characters stand outside `\\text`, where TeX and MathJax agree on their escapes.
    """
    pieces = re.split(r"([#$%&_{}\\^~<>])", " ".join(text.split()))
    return "".join(_LATEX_ESCAPES.get(piece) or rf"\text{{{piece}}}" for piece in pieces if piece)


def _latex_in_lines(expression: sympy.Expr) -> str:
    """A sum in LaTeX, broken into lines of a few terms each so that it fits the page."""
    terms = [latex(term) for term in expression.as_ordered_terms()]
    signed = [terms[0], *(term if term.startswith("-") else f"+ {term}" for term in terms[1:])]
    starts = range(0, len(signed), _LATEX_LINE_IN_TERMS)
    return r" \\ &\quad ".join(" ".join(signed[i : i + _LATEX_LINE_IN_TERMS]) for i in starts)


class _Latex(LatexPrinter):
    """SymPy's printer, with every digit of a float, and with x_dot as a dotted x.

    SymPy calls `_print_X` for each node of the type X.
    """

    def _print_Float(self, number: sympy.Float) -> str:
        mantissa, _, exponent = to_display(number).partition("e")
        return mantissa + (rf" \cdot 10^{{{int(exponent)}}}" if exponent else "")

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        """A name in LaTeX: x1_ddot with two dots and an index, theta as a Greek letter, a word upright."""
        derivative = re.fullmatch(r"(?P<of>.+)_(?P<accent>d{1,3}ot)", symbol.name)
        undotted = self._print_Symbol(sympy.Symbol(derivative["of"])) if derivative else ""
        # A dot over a whole word is too easily missed, so a word keeps its ending.
        if derivative and not undotted.startswith(r"\mathrm"):
            # The dots go over the letter, and its index stays outside.
            letter, opening, index = undotted.rpartition("_{")
            letter, subscript = (letter, opening + index) if opening else (undotted, "")
            return rf"\{derivative['accent']}{{{letter}}}{subscript}"
        # SymPy's own rules are not used, since they read a name such as "lambdabar" as having an accent.
        stem, index = re.fullmatch(r"(.+?)_?(\d*)", symbol.name).groups()  # type: ignore[union-attr]
        if stem in greek_letters_set or stem in tex_greek_dictionary:
            stem = "{" + tex_greek_dictionary.get(stem, f"\\{stem}") + "}"
        elif len(stem) > 1 or stem == "_":
            stem = r"\mathrm{" + stem.replace("_", r"\_") + "}"
        return f"{stem}_{{{index}}}" if index else stem


# The table of alternatives

ALTERNATIVE_HEADINGS = ("States", "Terms", "Error", "Equations")
_ALTERNATIVE_STYLE = "text-align: left; white-space: nowrap"
_EQUATIONS_STYLE = "margin: 0; white-space: pre-wrap; word-break: normal; background: none"


class AlternativeRow(NamedTuple):
    """One model in the table. The last four fields are the text under the `ALTERNATIVE_HEADINGS`."""

    number: int  # the index under which the model is taken from `Model.alternatives`
    is_chosen: bool  # whether the fit chose it
    states: str
    terms: str
    error: str
    equations: str

    @property
    def cells(self) -> tuple[str, ...]:
        """The text of each column, led by the model's number."""
        label = f"chosen {self.number}" if self.is_chosen else str(self.number)
        return label, self.states, self.terms, self.error, self.equations


def alternatives_as_text(rows: Sequence[AlternativeRow]) -> str:
    """The table in aligned columns. The equations come last, and take one line each."""
    table = [("", *ALTERNATIVE_HEADINGS), *(row.cells for row in rows)]
    *widths, _ = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = []
    for *cells, equations in table:
        start = "  ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True)) + "  "
        lines.append(start + equations.replace("\n", "\n" + " " * len(start)))
    return "\n".join(lines)


def alternatives_as_html(rows: Sequence[AlternativeRow], marked: int) -> str:
    """The table for a notebook or a report, with the row of the number `marked` in bold."""
    head = "".join(f'<th style="{_ALTERNATIVE_STYLE}">{each}</th>' for each in ("", *ALTERNATIVE_HEADINGS))
    lines = [f"<tr>{head}</tr>"]
    for row in rows:
        *numbers, equations = map(html.escape, row.cells)
        cells = [*numbers, f'<pre style="{_EQUATIONS_STYLE}">{equations}</pre>']
        font_weight = "bold" if row.number == marked else "normal"
        content = "".join(f'<td style="{_ALTERNATIVE_STYLE}">{cell}</td>' for cell in cells)
        lines.append(f'<tr style="font-weight: {font_weight}">{content}</tr>')
    return f"<table>{''.join(lines)}</table>"
