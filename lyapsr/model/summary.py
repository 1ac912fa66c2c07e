"""A model's summary: what it says, and in which order, as plain text, in a notebook and as LaTeX.

`ModelText` gathers the parts of a `Model`'s summary into a `Layout`, which renders them. The equations come
from `printing`, the gains and time constants from `quantities`, and what is proved from `claims`.

A region's `_wide_target` is the box that trajectories approach where they need not converge to one point, as
under varying inputs. It is None where they converge to the equilibrium.

Equations as plain text and as LaTeX.
"""

import html
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary

from ..core.checks import Box
from ..core.dynamics import Dynamics
from ..core.exact_numbers import exact, in_decimals, rounded
from ..core.expressions import point_text, to_display, to_text
from ..core.names import Signal, names_from_labels, percentage, unit_of, unused, with_unit
from ..core.symbolic import States
from ..proof.check.region import Region, bounds_on_target, describe_equilibrium, is_proved_for, wide_target
from ..report import Report, listed
from ..validation.prediction import Subject
from . import claims
from .quantities import Quantity, SmallSignalResponse, quantity_text, resting_state

# A constant with more digits than this is long, and is worth writing as a coefficient times the equilibrium.
_MOST_DIGITS_OF_SHORT_CONSTANT = 6
# An equilibrium is found to more than this number of digits.
_DIGITS_OF_EQUILIBRIUM = 11
# A V that needs more characters than one line holds is printed last.
_LINE_IN_CHARACTERS = 100
_LATEX_LINE_IN_CHARACTERS = 90
_LATEX_LINE_IN_TERMS = 5
_LATEX_ESCAPES = {
    **{character: rf"\{character}" for character in "#$%&_{}"},
    "\\": r"\backslash ",
    "^": r"\hat{}",
    "~": r"\sim ",
    "<": "< ",
    ">": "> ",
}


@dataclass(frozen=True)
class Equations:
    """A model's equations for reading. Every digit is shown, so that the model printed is the model proved.

    `outputs` are the signals that are no states, by name. `symbols` are short names for the states.
    """

    states: States
    f: Sequence[sympy.Expr]
    V: sympy.Expr | None = None
    outputs: Mapping[str, sympy.Expr] = field(default_factory=dict)
    symbols: Sequence[str] = ()
    equilibrium: Sequence[float] | None = None

    def lines(self) -> list[str]:
        """One line of plain text for each rate, each output and V, and a legend for any short names."""
        rates = [f"{state.name}' = {to_display(rate)}" for state, rate in self._rates()]
        return [*rates, *(f"{name} = {to_display(side)}" for name, side in self._others()), *self._legend()]

    def latex(self, remarks: Sequence[str] = ()) -> str:
        """An `aligned` environment, with long sums and remarks broken into lines."""
        sides = [(rf"\frac{{d{latex(state)}}}{{dt}}", rate) for state, rate in self._rates()]
        sides += [(latex(name), side) for name, side in self._others()]
        rows = [f"{left} &= {_broken(right)}" for left, right in sides]
        for remark in (*self._legend(), *remarks):
            rows += [f"&{latex_text(line)}" for line in textwrap.wrap(remark, _LATEX_LINE_IN_CHARACTERS)]
        return "\\begin{aligned}\n" + " \\\\[0.8ex]\n".join(rows) + "\n\\end{aligned}"

    def with_long_V_apart(self) -> tuple["Equations", list[str]]:
        """The equations without a V that would dwarf them, and that V's line. A short V stays."""
        line = "" if self.V is None else f"V = {to_display(self.V.xreplace(self._short))}"
        return (self, []) if len(line) <= _LINE_IN_CHARACTERS else (replace(self, V=None), [line])

    @property
    def _short(self) -> dict[sympy.Symbol, sympy.Symbol]:
        """The short name of each state that has one."""
        pairs = zip(self.states, self.symbols, strict=False)
        return {state: sympy.Symbol(symbol) for state, symbol in pairs if symbol != state.name}

    def _rates(self) -> list[tuple[sympy.Symbol, sympy.Expr]]:
        """Each state with its right-hand side, under the short names, and in deviations if that helps."""
        short = self._short
        rates = in_deviations(
            [rate.xreplace(short) for rate in self.f],
            {short.get(x, x): c for x, c in zip(self.states, self.equilibrium or (), strict=False)},
        )
        return [(short.get(state, state), rate) for state, rate in zip(self.states, rates, strict=True)]

    def _others(self) -> list[tuple[sympy.Symbol, sympy.Expr]]:
        """The outputs and V, each with its name."""
        sides = [*self.outputs.items(), *([] if self.V is None else [("V", self.V)])]
        return [(sympy.Symbol(name), side.xreplace(self._short)) for name, side in sides]

    def _legend(self) -> list[str]:
        """A line that says what the short names stand for, or no line if there are none."""
        pairs = [f"{short} is {state}" for state, short in self._short.items()]
        return [f"Here {', '.join(pairs)}."] if pairs else []


def equation_lines(states: States, f: Sequence[sympy.Expr], V: sympy.Expr | None = None) -> list[str]:
    """The lines of plain text for equations that belong to no `Model`, such as the demo's true system."""
    return Equations(states, f, V).lines()


def in_deviations(f: Sequence[sympy.Expr], equilibrium: Mapping[sympy.Symbol, float]) -> list[sympy.Expr]:
    """The same sums, with a*(x - c) in place of a*x where that shortens the constant term.

    SymPy multiplies a*(x - c) out, which leaves a constant with many digits. The centre c is one that other
    terms already hold, as in (x - c)**2, or else the equilibrium.
    """
    inner_sums = set().union(*(rate.atoms(sympy.Add) - {rate} for rate in f))
    shifts = sorted((node.as_coeff_Add() for node in inner_sums), key=str)
    centres = {x: -constant for constant, x in shifts if x.is_Symbol}
    if centres:
        return [_regrouped(rate, centres) for rate in f]
    at_rest = {x: sympy.Float(rounded(c, _DIGITS_OF_EQUILIBRIUM)) for x, c in equilibrium.items() if c}
    return [_regrouped(rate, at_rest) if _has_long_constant(rate) else rate for rate in f]


def _has_long_constant(rate: sympy.Expr) -> bool:
    constant = float(rate.as_coeff_Add()[0])
    return rounded(constant, _MOST_DIGITS_OF_SHORT_CONSTANT) != constant


def _regrouped(rate: sympy.Expr, centres: Mapping[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    """Exactly the same rate with its linear terms about these centres, if its constant is then shorter."""
    constant, rest = rate.as_coeff_Add()
    remainder, terms = exact(constant), []
    for term in sympy.Add.make_args(rest):
        factor, x = term.as_coeff_Mul()
        if x in centres:
            remainder += exact(factor) * exact(centres[x])
            term = sympy.Mul(factor, x - centres[x], evaluate=False)
        terms.append(term)
    if remainder == exact(constant) or len(to_text(in_decimals(remainder))) >= len(to_text(constant)):
        return rate
    if remainder:
        terms.append(in_decimals(remainder))
    return sympy.Add(*terms, evaluate=False)


def latex(expression: sympy.Expr) -> str:
    """One expression, for math mode."""
    text = str(_Latex({"mul_symbol": r"\,"}).doprint(expression))
    return re.sub(r"(?<![\d.])1\.0\\,", "", text)


def latex_text(text: str) -> str:
    """Text for math mode that stays text. Special characters stand outside `\\text`, where TeX and
    MathJax agree on their escapes."""
    pieces = re.split(r"([#$%&_{}\\^~<>])", " ".join(text.split()))
    return "".join(_LATEX_ESCAPES.get(piece) or rf"\text{{{piece}}}" for piece in pieces if piece)


def _broken(expression: sympy.Expr) -> str:
    """A sum in LaTeX, broken into lines."""
    terms = [latex(term) for term in expression.as_ordered_terms()]
    signed = [terms[0], *(term if term.startswith("-") else f"+ {term}" for term in terms[1:])]
    starts = range(0, len(signed), _LATEX_LINE_IN_TERMS)
    return r" \\ &\quad ".join(" ".join(signed[i : i + _LATEX_LINE_IN_TERMS]) for i in starts)


class _Latex(LatexPrinter):
    """SymPy's printer, with every digit of a float, and with x_dot as a dotted x. SymPy fixes the names."""

    def _print_Float(self, number: sympy.Float) -> str:
        mantissa, _, exponent = to_display(number).partition("e")
        return mantissa + (rf" \cdot 10^{{{int(exponent)}}}" if exponent else "")

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        rate = re.fullmatch(r"(.+)_(d{1,3})ot", symbol.name)
        signal = self._print_Symbol(sympy.Symbol(rate[1])) if rate else ""
        # A dot over a whole word is too easily missed, so a word keeps its ending.
        if rate and not signal.startswith(r"\mathrm"):
            # The dots go over the letter, and its index stays outside.
            letter, mark, index = signal.rpartition("_{")
            letter, index = (letter, mark + index) if mark else (index, "")
            return rf"\{rate[2]}ot{{{letter}}}{index}"
        # SymPy's own rules read a name such as "lambdabar" or "xdot" as an accent.
        stem, index = re.fullmatch(r"(.+?)_?(\d*)", symbol.name).groups()  # type: ignore[union-attr]
        if stem in greek_letters_set or stem in tex_greek_dictionary:
            stem = "{" + tex_greek_dictionary.get(stem, f"\\{stem}") + "}"
        elif len(stem) > 1 or stem == "_":
            stem = r"\mathrm{" + stem.replace("_", r"\_") + "}"
        return f"{stem}_{{{index}}}" if index else stem


_PROOF_TITLE = "Stability in detail"
_DETAILS_TITLE = "The fit in detail"
_WARNING_STYLE = "border-left: 4px solid #E69F00; background: #E69F0022; padding: 2px 8px"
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
        parts = [(_PROOF_TITLE, self.proof), (_DETAILS_TITLE, self.details)]
        return [(title, lines) for title, lines in parts if lines]


def _table(quantities: Sequence[Quantity]) -> str:
    """The quantities as an HTML table of names and values."""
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


class ModelText:
    """The part of `Model` that prints it. Its attributes are those of `Model`."""

    states: tuple[sympy.Symbol, ...]
    f: tuple[sympy.Expr, ...]
    V: sympy.Expr | None
    equilibrium: tuple[float, ...] | None
    region: Region | None
    report: Report
    labels: tuple[str, ...]
    outputs: tuple[sympy.Expr, ...]
    inputs: tuple[sympy.Symbol, ...]
    hold: str | None
    delays: tuple[float, ...]
    _loaded: bool

    @property
    def _signals(self) -> tuple[str, ...]:
        """The outputs' names: a state's own, or else one from the label that no state has."""
        taken, numbered = [x.name for x in self.states], [f"y{k + 1}" for k in range(len(self.outputs))]
        names = names_from_labels(self.labels if len(self.labels) == len(self.outputs) else numbered)
        own = [unused(f"{name}_measured", taken) if name in taken else name for name in names]
        return tuple(y.name if y in self.states else name for y, name in zip(self.outputs, own, strict=True))

    @property
    def _output_bounds(self) -> Box | None:
        """Each output's `(low, high)` in the proved target, or None where no target is proved."""
        region = self._proved_region
        return None if region is None else bounds_on_target(region, self.outputs)

    @property
    def _printed(self) -> Equations:
        """The equations for reading. An output that is just a state needs no line of its own."""
        measured = {
            name: y for name, y in zip(self._signals, self.outputs, strict=True) if y not in self.states
        }
        return Equations(self.states, self.f, self.V, measured, self.report.symbols, self.equilibrium)

    @property
    def _proved_region(self) -> Region | None:
        """The region, if a proof in this process covers these very equations."""
        return self.region if is_proved_for(self.region, self.f, self.states) else None

    @property
    def _true_equilibrium(self) -> tuple[float, ...] | None:
        """The model's equilibrium, unless its equations were changed and no longer vanish there."""
        if self.equilibrium is None or not claims.is_outdated(self.report):
            return self.equilibrium
        dynamics = Dynamics(self.states, tuple(self.f), inputs=self.inputs)
        found = resting_state(dynamics, self.equilibrium, self.report.input_means)
        return found if found == tuple(self.equilibrium) else None

    def _sentence(self, region: Region) -> str:
        """The region's claim in full, which names its V if that is not the model's."""
        same_V = self.V is not None and exact(self.V) == exact(region.V)
        return claims.region_sentence(region, None if same_V else region.V, self.f)

    @property
    def _response(self) -> SmallSignalResponse:
        """The source of the gains and time constants. It prefers a proved equilibrium to the stored one."""
        region, equilibrium = self._proved_region, self._true_equilibrium
        if region is not None and wide_target(region) is None and not self.inputs:
            equilibrium = region.equilibrium
        return SmallSignalResponse(
            cast(Subject, self),
            _with_units(self._signals, self.labels),
            _with_units([u.name for u in self.inputs], self.report.input_labels),
            equilibrium,
        )

    def _equilibrium_lines(self, region: Region | None) -> list[str]:
        """A line with the proved equilibrium, or else with the model's own, if that still holds."""
        if region is not None and wide_target(region) is None:
            return [f"Equilibrium: {describe_equilibrium(region)}"]
        if self._true_equilibrium is None or self.equilibrium is None:
            return []
        # Without a region, the box from the first start to the equilibrium sets the digits.
        box = np.sort([self.equilibrium, *self.report.starts[:1]], axis=0).T
        return [f"Equilibrium: {point_text(self.equilibrium, box if self.report.starts else None)}"]

    def _proof_lines(self, signals: Sequence[Signal]) -> claims.ProofLines:
        """What is proved, together with the equilibrium and with how the inputs act."""
        region = self._proved_region
        setting = _input_lines(self)
        equilibrium = self._equilibrium_lines(region)
        if region is None:
            lines = claims.without_region(self.report, loaded=self._loaded)
            return lines._replace(brief=[*equilibrium, *lines.brief, *setting])
        outputs = dict(zip(self._signals, self.outputs, strict=True))
        plain = claims.plain_sentence(region, outputs, {signal.name: signal.unit for signal in signals})
        lines = claims.with_region(self.report, region, plain, self._sentence(region), loaded=self._loaded)
        if self.inputs and self._printed.outputs and (bounds := self._output_bounds):
            lines.full.insert(1, claims.output_sentence(self._signals, bounds, region))
        if self.hold == "smooth" and region.uncertain:
            setting.append("A spline can overshoot its samples, and is covered only within the range.")
        return lines._replace(full=[*equilibrium, *lines.full, *setting])

    @property
    def _layout(self) -> Layout:
        """All parts of the summary but the fit's details, which only the longer forms add."""
        response = self._response
        quantities = response.quantities()
        equations, long_V = self._printed.with_long_V_apart()
        proof = self._proof_lines([*response.outputs, *response.inputs])
        conditions = response.conditions()
        if any("+/-" in quantity_text(quantity) for quantity in quantities):
            conditions.append("Error bars are one standard error.")
        findings = [claims.as_claim(line) if self._loaded else line for line in self.report.findings]
        return Layout(
            equations,
            errors=_error_lines(self.report, response.outputs),
            quantities=quantities,
            conditions=conditions,
            verdict=[*proof.brief, *findings],
            warnings=proof.warnings,
            proof=[*long_V, *proof.full],
        )

    def __repr__(self) -> str:
        return self._layout.text()

    def _summary(self) -> str:
        details = report_lines(self.report, loaded=self._loaded, with_time=True)
        return replace(self._layout, details=details).text()

    def _repr_markdown_(self) -> str:
        # Without the time taken, a notebook that is run again shows the same.
        details = report_lines(self.report, loaded=self._loaded, with_time=False)
        return replace(self._layout, details=details).markdown()

    def _repr_latex_(self) -> str:
        return f"$${self._layout.latex()}$$"


def _with_units(names: Sequence[str], labels: Sequence[str]) -> list[Signal]:
    """Each signal with the unit in its label. Without a label for each, none gets a unit."""
    units = map(unit_of, labels) if len(labels) == len(names) else [""] * len(names)
    return [Signal(name, unit) for name, unit in zip(names, units, strict=True)]


def _error_lines(report: Report, signals: Sequence[Signal]) -> list[str]:
    """The error of the free simulation, for each signal."""
    if not report.error:
        return []
    parts, has_several = [percentage(error) for error in report.error], len(report.error) > 1
    for k, (signal, noise) in enumerate(zip(signals[: len(parts)], report.noise, strict=False)):
        size = f"{noise:.2g}" if noise < 10 else f"{rounded(noise, 2):g}"
        place = f"in {signal.name}" if has_several else "of the standard deviation"
        parts[k] += f" {place} (RMS {with_unit(size, signal.unit)})"
    when = ", before the model was changed" if claims.is_outdated(report) else ""
    basis = ", each over its standard deviation" if has_several else ""
    return [f"Error of a free simulation{when}: {', '.join(parts)}{basis}"]


def _input_lines(model: ModelText) -> list[str]:
    """How the inputs act: their dead times, their course between samples, and their means."""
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


def report_lines(report: Report, *, loaded: bool, with_time: bool) -> list[str]:
    """What `Model.summary` adds: how well the numbers are known, and then the search's records."""
    lines = [*_estimate_lines(report), *report.notes, *_search_lines(report, with_time=with_time)]
    if claims.is_outdated(report):
        lines.insert(0, "All of this is from before the model was changed.")
    return [claims.as_claim(line) if loaded else line for line in lines]


def _estimate_lines(report: Report) -> list[str]:
    """The table of standard errors, and the rivals."""
    lines = []
    if estimates := [e for e in (*report.parameters, *report.estimates) if e.standard_error is not None]:
        lines.append(
            f"{'Fitted numbers' if report.parameters else 'Coefficients'} and their standard errors:"
        )
        places = [f"{e.state}': {e.term}" if e.state else e.term for e in estimates]
        width = max(map(len, places))
        for place, e in zip(places, estimates, strict=True):
            lines.append(f"  {place:<{width}}  {e.value:>12.6g} +/- {e.standard_error:.2g}")
    if report.noise and not report.error:
        lines.append(f"Residual standard deviation: {', '.join(f'{value:.3g}' for value in report.noise)}")
    if report.rivals:
        lines.append("Other terms that fit about as well (information criterion above this model's):")
        lines += [f"  {rival.excess:+.1f}: {'; '.join(rival.equations)}" for rival in report.rivals]
    return lines


def _search_lines(report: Report, *, with_time: bool) -> list[str]:
    """How the search ended, its libraries, and the rounds of any repair."""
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
    for number, step in enumerate(report.rounds, start=1):
        lines.append(f"Round {number}: V = {step.V} is {step.verdict}. {step.action}".rstrip())
    return lines
