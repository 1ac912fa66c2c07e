"""Models as plain text and as LaTeX."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary

from .claims import as_claim, is_outdated
from .core.checks import Array
from .core.decimals import exact, in_decimals, rounded
from .core.expressions import to_display, to_text
from .core.symbolic import States
from .core.units import Signal, with_unit
from .report import Report, listed

# A constant is long beyond the first number of digits. An equilibrium is found to more than the second.
_LONG, _CENTRE_DIGITS = 6, 11
# A V that needs more characters than one line holds is printed last.
_LINE_IN_CHARACTERS = 100
# Significant digits of a quantity with no error bar, and the most that one with an error bar gets.
_USUAL_DIGITS, _MOST_DIGITS = 4, 6
# Between these sizes, a quantity is written without an exponent.
_SMALLEST_PLAIN, _LARGEST_PLAIN = 1e-4, 1e6
# From this share of its value on, a quantity's error bar is no more than a rough guide.
_POORLY_DETERMINED = 0.5
_LATEX_ESCAPES = {
    **{character: rf"\{character}" for character in "#$%&_{}"},
    "\\": r"\backslash ",
    "^": r"\hat{}",
    "~": r"\sim ",
    "<": "< ",
    ">": "> ",
}


@dataclass(frozen=True)
class Quantity:
    """`error` is one standard error, or NaN where none is known. `remark` follows the unit."""

    name: str
    value: float
    error: float = np.nan
    unit: str = ""
    remark: str = ""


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
        rates = [f"{state.name}' = {to_display(rate)}" for state, rate in self._rates()]
        return [*rates, *(f"{name} = {to_display(side)}" for name, side in self._others()), *self._legend()]

    def latex(self, remarks: Sequence[str] = ()) -> str:
        """An `aligned` environment, with long sums and remarks broken into lines."""
        sides = [(rf"\frac{{d{latex(state)}}}{{dt}}", rate) for state, rate in self._rates()]
        sides += [(latex(name), side) for name, side in self._others()]
        rows = [f"{left} &= {_broken(right)}" for left, right in sides]
        remarks = [*self._legend(), *remarks]
        rows += [f"&{latex_text(line)}" for remark in remarks for line in textwrap.wrap(remark, 90)]
        return "\\begin{aligned}\n" + " \\\\[0.8ex]\n".join(rows) + "\n\\end{aligned}"

    def with_long_V_apart(self) -> tuple["Equations", list[str]]:
        """The equations without a V that would dwarf them, and that V's line. A short V stays."""
        line = "" if self.V is None else f"V = {to_display(self.V.xreplace(self._short))}"
        return (self, []) if len(line) <= _LINE_IN_CHARACTERS else (replace(self, V=None), [line])

    @property
    def _short(self) -> dict[sympy.Symbol, sympy.Symbol]:
        pairs = zip(self.states, self.symbols, strict=False)
        return {state: sympy.Symbol(symbol) for state, symbol in pairs if symbol != state.name}

    def _rates(self) -> list[tuple[sympy.Symbol, sympy.Expr]]:
        short = self._short
        rates = in_deviations(
            [rate.xreplace(short) for rate in self.f],
            {short.get(x, x): c for x, c in zip(self.states, self.equilibrium or (), strict=False)},
        )
        return [(short.get(state, state), rate) for state, rate in zip(self.states, rates, strict=True)]

    def _others(self) -> list[tuple[sympy.Symbol, sympy.Expr]]:
        sides = [*self.outputs.items(), *([] if self.V is None else [("V", self.V)])]
        return [(sympy.Symbol(name), side.xreplace(self._short)) for name, side in sides]

    def _legend(self) -> list[str]:
        pairs = [f"{short} is {state}" for state, short in self._short.items()]
        return [f"Here {', '.join(pairs)}."] if pairs else []


def equation_lines(states: States, f: Sequence[sympy.Expr], V: sympy.Expr | None = None) -> list[str]:
    return Equations(states, f, V).lines()


def in_deviations(f: Sequence[sympy.Expr], equilibrium: Mapping[sympy.Symbol, float]) -> list[sympy.Expr]:
    """The same sums with a*(x - c) for a*x, where other terms hold x - c. SymPy would multiply that out.

    A long constant that is only a*c, for the equilibrium c, is written so too.
    """
    sums = set().union(*(rate.atoms(sympy.Add) - {rate} for rate in f))
    centres = {x: -c for c, x in sorted((node.as_coeff_Add() for node in sums), key=str) if x.is_Symbol}
    rests = {x: sympy.Float(rounded(c, _CENTRE_DIGITS)) for x, c in equilibrium.items() if c}
    is_long = [rounded(constant := float(rate.as_coeff_Add()[0]), _LONG) != constant for rate in f]
    return [
        _regrouped(rate, centres or (rests if long else {})) for rate, long in zip(f, is_long, strict=True)
    ]


def _regrouped(rate: sympy.Expr, centres: Mapping[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    constant, rest = rate.as_coeff_Add()
    left, terms = exact(constant), []
    for term in sympy.Add.make_args(rest):
        factor, x = term.as_coeff_Mul()
        if x in centres:
            left += exact(factor) * exact(centres[x])
            term = sympy.Mul(factor, x - centres[x], evaluate=False)
        terms.append(term)
    # Only the constant's own digits are worth saving.
    if left == exact(constant) or len(to_text(in_decimals(left))) >= len(to_text(constant)):
        return rate
    return sympy.Add(*terms, *([in_decimals(left)] if left else []), evaluate=False)


def percentage(error: float) -> str:
    return f"{100 * error:.2g}%" if error < 0.995 else "over 100%"


def error_lines(report: Report, signals: Sequence[Signal]) -> list[str]:
    if not report.error:
        return []
    sizes = [f"{noise:.2g}" if noise < 10 else f"{rounded(noise, 2):g}" for noise in report.noise]
    parts = [percentage(error) for error in report.error]
    for k, (signal, size) in enumerate(zip(signals[: len(parts)], sizes, strict=False)):
        place = f" in {signal.name}" if len(parts) > 1 else " of the standard deviation"
        parts[k] += f"{place} (RMS {with_unit(size, signal.unit)})"
    subject = ", before the model was changed" if is_outdated(report) else ""
    basis = ", each over its standard deviation" if len(parts) > 1 else ""
    return [f"Error of a free simulation{subject}: {', '.join(parts)}{basis}"]


def quantity_text(quantity: Quantity) -> str:
    """Such as "147 +/- 12 s". The error has two digits, and the value ends at the same place."""
    value, error, remarks = quantity.value, quantity.error, [quantity.remark] if quantity.remark else []
    if not (np.isfinite(error) and np.isfinite(value) and value):
        text = _number(value, _USUAL_DIGITS, keep_zeros=False)
    elif error < abs(value) * 10.0**-_MOST_DIGITS:
        # The data are exact, and such an error bar would only show the integrator's tolerance.
        text = _number(value, _MOST_DIGITS, keep_zeros=False)
    else:
        error = rounded(error, 2)
        digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
        text = f"{_number(value, min(max(digits, 2), _MOST_DIGITS))} +/- {_number(error, 2)}"
        if error > _POORLY_DETERMINED * abs(value):
            remarks.append("poorly determined")
    return with_unit(text, quantity.unit) + (f" ({'; '.join(remarks)})" if remarks else "")


def error_bar_lines(quantities: Sequence[Quantity]) -> list[str]:
    has_error_bars = any("+/-" in quantity_text(quantity) for quantity in quantities)
    return ["Error bars are one standard error."] if has_error_bars else []


def _number(value: float, digits: int, *, keep_zeros: bool = True) -> str:
    """With these significant digits. Zeros at the end say how exact a number is."""
    value = rounded(value, digits)
    if not value or not np.isfinite(value):
        return f"{value + 0.0:g}"
    if _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        places = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
        return f"{value:.{places}f}" if keep_zeros else f"{value:g}"
    return f"{value:.{digits - 1}e}" if keep_zeros else np.format_float_scientific(value, trim="-")


def input_lines(
    inputs: States, hold: str | None, delays: Sequence[float], means: Sequence[float]
) -> list[str]:
    if not inputs:
        return []
    parts = [f"{u} acts after a dead time of {d:.12g}." for u, d in zip(inputs, delays, strict=False) if d]
    between = {"linear": "a line", "smooth": "a cubic spline"}.get(hold or "", "constant")
    parts.append(
        f"Between samples, {listed(list(map(str, inputs)))} {'are' if inputs[1:] else 'is'} {between}."
    )
    mean = ", ".join(f"{u} = {value:.6g}" for u, value in zip(inputs, means, strict=False))
    return [" ".join(parts + [f"The mean input is {mean}."] * bool(mean))]


def outside_lines(inputs: States, samples: Array, ranges: Sequence[Sequence[float]]) -> list[str]:
    """For each input that leaves the range in which it was fitted."""
    return [
        f"The input {u} spans {np.nanmin(values):.4g} to {np.nanmax(values):.4g}, and was fitted from "
        f"{low:g} to {high:g}. Outside that, the model is extrapolated. Fit a record that covers it."
        for u, values, (low, high) in zip(inputs, samples.T, ranges, strict=False)
        if np.nanmin(values) < low or np.nanmax(values) > high
    ]


def report_lines(report: Report, *, loaded: bool, with_time: bool) -> list[str]:
    """What `Model.summary` adds: how well the numbers are known, and then the search's records."""
    lines = [*_estimate_lines(report), *report.notes, *_search_lines(report, with_time=with_time)]
    return [as_claim(line) if loaded else line for line in lines]


def _estimate_lines(report: Report) -> list[str]:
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


def latex(expression: sympy.Expr) -> str:
    """One expression, for math mode."""
    text = str(_Latex({"mul_symbol": r"\,"}).doprint(expression))
    return re.sub(r"(?<![\d.])1\.0\\,", "", text)


def latex_text(text: str) -> str:
    """Text for math mode that stays text. Special characters stand outside `\\text`, where TeX and
    MathJax agree on their escapes."""
    pieces = re.split(r"([#$%&_{}\\^~<>])", " ".join(text.split()))
    return "".join(_LATEX_ESCAPES.get(piece) or rf"\text{{{piece}}}" for piece in pieces if piece)


def _broken(expression: sympy.Expr, per_line: int = 5) -> str:
    terms = [latex(term) for term in expression.as_ordered_terms()]
    signed = [terms[0], *(term if term.startswith("-") else f"+ {term}" for term in terms[1:])]
    return r" \\ &\quad ".join(" ".join(signed[i : i + per_line]) for i in range(0, len(signed), per_line))


class _Latex(LatexPrinter):
    def _print_Float(self, number: sympy.Float) -> str:
        mantissa, _, exponent = to_display(number).partition("e")
        return mantissa + (rf" \cdot 10^{{{int(exponent)}}}" if exponent else "")

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        # SymPy's own rules read a name such as "lambdabar" or "xdot" as an accent.
        stem, index = re.fullmatch(r"(.+?)_?(\d*)", symbol.name).groups()  # type: ignore[union-attr]
        if stem in greek_letters_set or stem in tex_greek_dictionary:
            stem = "{" + tex_greek_dictionary.get(stem, f"\\{stem}") + "}"
        elif len(stem) > 1 or stem == "_":
            stem = r"\mathrm{" + stem.replace("_", r"\_") + "}"
        return f"{stem}_{{{index}}}" if index else stem
